"""The panels that the interactive page gives a spline, or the terms of a model.

Each comes with the rows of the design that give its values, at any lam.
"""

from typing import Any, cast

import numpy as np
from scipy import sparse

from penreg._data.sample import Term
from penreg._formulas.design import FormulaDesign
from penreg._plots.views import Points, View
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._results.figures import grids
from penreg._results.figures.partial_residuals import per_unit
from penreg._results.partial import within
from penreg._types import Array, Matrix

_SIDE = 30  # cells along each side of a surface
_MOST_LEVELS = 250
_MOST_CURVES = 12  # of a factor smooth


def of_spline(record: FitRecord, rows: Array) -> tuple[View, Array]:
    """The curve or surface of a spline in one or two variables."""
    design, x = record.sample.design, record.sample.active(record.sample.points[:])
    if x.shape[1] == 2:
        return _surface(record, "Fitted surface", design.names, x, x[rows])
    at, (name,) = grids.line(x[:, 0]), design.names
    points = Points(x[rows, 0], record.data.response[rows])
    up, dates = label(record.sample.endog_name), (name in design.dates, False)
    view = View("curve", "Fitted curve", label(name), up, at, points, dates=dates)
    return view, at[:, None]


def of_term(record: FitRecord, term: Term, rows: Array) -> tuple[View, Matrix] | None:
    """A smooth term or random effect; None if it has too many variables to draw."""
    smooth, design = term.smooth, cast(FormulaDesign, record.sample.design)
    x, by = map(record.sample.active, design.smooth_inputs(term))
    names = [variable.name for variable in smooth.variables]
    up = f"Effect on {label(record.sample.endog_name)}"
    if record.family is not None:
        up = f"Effect on the {record.family.link.name.lower()} scale"
    points = Points(x[rows, 0], gain=np.ones(len(rows)))
    view = View("curve", term.name, ", ".join(map(label, names)), up, x[:0], points)
    if smooth.call.kind == "re":
        view, block = _levels(record, term, view)
        return view, within(record, term, block)
    if len(names) > 2:
        return None
    drawn = x[rows]
    if smooth.levels is not None and by.any():
        x, drawn = x[by > 0], np.where(by[rows, None] > 0, drawn, np.nan)
    elif smooth.by is not None:
        drawn = np.where(by[rows, None] != 0, drawn, np.nan)
        points = points._replace(gain=per_unit(by)[rows])
    if len(names) == 2 and not smooth.inputs.factors:
        view, at = _surface(record, term.name, names, x, drawn)
        return view, within(record, term, smooth.functions(at, term.name))
    along = 1 - smooth.inputs.factors[0] if len(names) == 2 else 0
    width = (term.columns.stop - term.columns.start) / len(smooth.effects)
    size = 30 if len(names) == 2 else int(np.clip(5 * width, 100, grids.POINTS))
    grid = np.linspace(x[:, along].min(), x[:, along].max(), size)
    at, own = grid[:, None], drawn[:, along]
    place = np.interp(own, grid, np.arange(size))
    if len(names) == 2:
        view, at, grid = _by_level(term, view, grid)
        code = drawn[:, 1 - along]
        own = np.where(code < _MOST_CURVES, own, np.nan)
        place = np.where(code < _MOST_CURVES, place + code * (size + 1), np.nan)
    view = view._replace(
        across=label(names[along]),
        x=grid,
        rows=points._replace(x=own, place=place),
        dates=(names[along] in design.dates, False),
    )
    return view, within(record, term, smooth.functions(at, term.name))


def _by_level(term: Term, view: View, grid: Array) -> tuple[View, Array, Array]:
    """The curves of a factor smooth end to end: their points, and their places."""
    every = term.smooth.effects
    levels, each = every[:_MOST_CURVES], len(grid) + 1
    codes = np.repeat(np.arange(len(levels)), each)
    along = np.tile(np.append(grid, grid[-1]), len(levels))[:, None]
    at = np.insert(along, term.smooth.inputs.factors[0], codes, axis=1)
    view = view._replace(
        kind="curves",
        name=view.name + _some(len(levels), len(every)),
        labels=[label(levels[code]) for code in codes],
    )
    return view, at, np.tile(np.append(grid, np.nan), len(levels))


def _levels(record: FitRecord, term: Term, view: View) -> tuple[View, Matrix]:
    """Random effects in order of size; of very many, some at evenly spaced ranks."""
    smooth, values = term.smooth, record.all_params.value[term.columns]
    count = min(len(values), _MOST_LEVELS)
    ranks = np.linspace(0, len(values) - 1, count).round().astype(int)
    shown, at = np.argsort(values, kind="stable")[ranks], np.arange(count)
    points = None
    if view.rows and len(smooth.variables) == 1 and smooth.inputs.factors:
        places = np.full(len(values), np.nan)
        places[shown] = at
        place = places[view.rows.x.astype(int)]
        if smooth.by is None:
            points = view.rows._replace(x=place, place=place)
    view = view._replace(
        kind="levels",
        name=view.name + _some(count, len(values)),
        across=f"{view.across}, in order of effect",
        x=at.astype(float),
        rows=points,
        labels=list(map(label, smooth.effects[shown])),
    )
    return view, sparse.csr_array((np.ones(count), (at, shown)), (count, len(values)))


def _some(shown: int, levels: int) -> str:
    return f" ({shown} of {levels:,} levels)" * (shown < levels)


def _surface(
    record: FitRecord, name: str, names: Any, x: Array, drawn: Array
) -> tuple[View, Array]:
    at = grids.plane(x[:, 0], x[:, 1], _SIDE)[2]
    first, second = (v in record.sample.design.dates for v in names)
    across, up = map(label, names)
    points = Points(drawn[:, 0], drawn[:, 1])
    view = View("surface", name, across, up, at[:, 0], points, at[:, 1])
    return view._replace(dates=(first, second)), at
