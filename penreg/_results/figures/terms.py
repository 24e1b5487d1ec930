"""The numbers behind the plot of an additive model's terms."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from penreg import _limits
from penreg._arguments import listing
from penreg._data import columns
from penreg._data.sample import Term
from penreg._formulas.design import FormulaDesign
from penreg._plots import canvas, curves
from penreg._plots.inputs import Curves, Dots, Levels, Surface, TermPanel, TermRows
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._results import statistics
from penreg._results.figures import grids, partial_residuals
from penreg._results.figures.curves import (
    Coverage,
    axis_of,
    band_name,
    fit,
    summary_at,
    term_inputs,
)
from penreg._results.figures.rows import drawn
from penreg._results.partial import within
from penreg._solvers.penalty import diagonal_matrix
from penreg._types import Array
from penreg.errors import NotDefinedError

_MARKED = 3  # rows in each panel
_TOO_FAR = 0.1  # from all rows, as a share of each variable's range


class Look(NamedTuple):
    residuals: bool
    shared: bool
    overlay: bool


def terms(record: FitRecord, names: Any, band: Coverage, look: Look, fig: Any) -> Any:
    whole, record = record, record.drawn_rows()
    if names is None:
        chosen = [t for t in record.coefficients.terms if drawable(record, t)]
    else:
        names = names if pd.api.types.is_list_like(names) else [names]
        chosen = [record.sample.term(name) for name in names]
    if not record.coefficients.of_columns:
        return fit(record, band, canvas.panels(fig, 1, 1, (7.0, 4.8))[1][0])
    others = [term.name for term in chosen if not drawable(record, term)]
    if others or not chosen:
        raise NotDefinedError(
            f"Only terms in one or two variables can be drawn, not {listing(others)}."
            if others
            else "There is no term in one or two variables to draw."
        )
    count = len({id(t.smooth or t) for t in chosen}) if look.overlay else len(chosen)
    _limits.check("plot_terms", count, _limits.PANELS, "panels", "Pass terms=.")
    shapes = [term_shape(record, term, band) for term in chosen]
    dotted = [t for t, s in zip(chosen, shapes, strict=True) if _has_rows(record, t, s)]
    grams = statistics.term_grams(whole, dotted)
    panels = [
        TermPanel(
            term.name,
            record.smoother.column_edf[term.columns].sum(),
            shape,
            _rows(record, term, shape, look.residuals, grams.get(term.name)),
        )
        for term, shape in zip(chosen, shapes, strict=True)
    ]
    if look.overlay:
        panels = _overlaid(chosen, panels)
    effect = f"Effect on {label(record.sample.endog_name)}"
    if record.family is not None:
        effect = f"Effect on the {record.family.link.name.lower()} scale"
    caption = band_name(whole, band)
    if record.cases.n < whole.cases.n:
        caption += f"; a sample of {record.cases.n:,} of the {whole.cases.n:,} rows"
    return curves.terms(panels, effect, caption, look.residuals, look.shared, fig)


def _has_rows(record: FitRecord, term: Term, shape: object) -> bool:
    """Whether a term's panel shows the rows."""
    cells = record.cases.n * (term.columns.stop - term.columns.start)
    fits = cells <= 1e8 and not record.cases.perfect
    return fits and isinstance(shape, Curves | Surface)


def _rows(
    record: FitRecord, term: Term, shape: Any, residuals: bool, gram: Array | None
) -> TermRows | None:
    if gram is None:
        return None
    every, own = drawn(record), np.ones(record.cases.n, bool)
    effect = record.data.x.columns(term.columns) @ record.all_params.value[term.columns]
    resid = partial_residuals.residuals(record)
    if _is_curved(term):
        design = cast(FormulaDesign, record.sample.design)
        by = record.sample.active(design.smooth_inputs(term)[1])
        if term.smooth.levels is not None and by.any():
            own = by > 0
        elif term.smooth.by is not None:  # the curve is the effect of one unit
            points = record.sample.active(design.smooth_inputs(term)[0])
            effect = (
                term.smooth.functions(points, term.name)
                @ record.all_params.value[term.columns]
            )
            resid = resid * partial_residuals.per_unit(by)
    bends = np.nan_to_num(statistics.term_influence(record, term.columns, gram))[own]
    marked = np.zeros(len(bends), bool)
    marked[largest(bends, _MARKED)] = True
    x, y = (
        shape.points.T
        if isinstance(shape, Surface)
        else (shape.x, (effect + resid * residuals)[own])
    )
    every = every._replace(labels=every.labels[own], cooks_d=bends)
    return TermRows(every, x, y, marked & (bends > 1e-6))


def _overlaid(chosen: list[Term], panels: list[TermPanel]) -> list[TermPanel]:
    """The curves that one `by` factor makes go into one panel."""
    found: dict[int, TermPanel] = {}
    for term, panel in zip(chosen, panels, strict=True):
        shape, smooth = panel.shape, term.smooth
        if not (smooth and smooth.levels is not None and isinstance(shape, Curves)):
            found[id(term)] = panel
            continue
        name, _, level = term.name[:-1].rpartition("[")
        shape = shape._replace(lines=[(level, *shape.lines[0][1:])])
        rows, first = panel.rows, found.get(id(smooth))
        if first is not None and isinstance(first.shape, Curves):
            shape = Curves(
                shape.axis,
                first.shape.lines + shape.lines,
                np.r_[first.shape.x, shape.x],
            )
            if rows is not None and first.rows is not None:
                rows = _joined(first.rows, rows)
        found[id(smooth)] = TermPanel(
            name, panel.edf + (first.edf if first else 0), shape, rows
        )
    return list(found.values())


def _joined(a: TermRows, b: TermRows) -> TermRows:
    both = a.drawn._replace(
        labels=a.drawn.labels.append(b.drawn.labels),
        cooks_d=np.r_[a.drawn.cooks_d, b.drawn.cooks_d],
    )
    return TermRows(both, *map(np.concatenate, zip(a[1:], b[1:], strict=True)))


def term_shape(
    record: FitRecord, term: Term, band: Coverage
) -> Curves | Surface | Dots | Levels:
    if term.smooth and term.smooth.call.kind == "re" and term.smooth.inputs.factors:
        count = term.columns.stop - term.columns.start
        frame = _partial(record, term, diagonal_matrix(np.ones(count)), band)
        return Levels(
            [v.name for v in term.smooth.variables],
            term.smooth.effects,
            frame,
            True,
            len(term.smooth.variables) > len(term.smooth.inputs.factors),
        )
    if (
        term.smooth
        and term.smooth.call.kind == "fs"
        and len(term.smooth.variables) == 2
    ):
        return _random_curves(record, term, band)
    return (_smooth if _is_curved(term) else _observed)(record, term, band)


def _is_curved(term: Term) -> bool:
    return term.smooth is not None and not term.smooth.random


def drawable(record: FitRecord, term: Term) -> bool:
    if _is_curved(term):
        return len(term.smooth.variables) <= 2
    return 1 <= len(term_inputs(record, [term])) <= 2


def _partial(
    record: FitRecord, term: Term, block: Array, band: Coverage
) -> pd.DataFrame:
    whole = record.part_of or record
    return summary_at(whole, within(record, term, block), band, linear=True)


def _smooth(record: FitRecord, term: Term, band: Coverage) -> Curves | Surface:
    """A smooth on a grid. With a number as `by`, it is the effect of one unit."""
    smooth = term.smooth
    design = cast(FormulaDesign, record.sample.design)
    x, by = map(record.sample.active, design.smooth_inputs(term))
    if smooth.levels is not None and by.any():
        x = x[by > 0]
    names = [variable.name for variable in smooth.variables]
    if len(names) == 1:
        at = grids.line(x[:, 0])
        frame = _partial(record, term, smooth.functions(at[:, None], term.name), band)
        return Curves(axis_of(record, names[0]), [(None, at, frame)], x[:, 0])
    gx, gz, points = grids.plane(*x.T)
    values = smooth.functions(points, term.name) @ record.all_params.value[term.columns]
    unit = np.ptp(x, axis=0)
    near = KDTree(x[canvas.thinned(*x.T)] / unit).query(points / unit)[0] <= _TOO_FAR
    values = np.where(near, values, np.nan)
    return Surface(names, gx, gz, values, x)


def _random_curves(record: FitRecord, term: Term, band: Coverage) -> Curves:
    smooth, design = term.smooth, cast(FormulaDesign, record.sample.design)
    (factor,), points = (
        smooth.inputs.factors,
        record.sample.active(design.smooth_inputs(term)[0]),
    )
    x, lines = points[:, 1 - factor], []
    at = grids.line(x)[::4]
    for code, level in enumerate(smooth.effects[:60]):
        block = smooth.functions(
            np.insert(at[:, None], factor, code, axis=1), term.name
        )
        lines.append((level, at, _partial(record, term, block, band)))
    return Curves(axis_of(record, smooth.variables[1 - factor].name), lines, x)


def _observed(record: FitRecord, term: Term, band: Coverage) -> Curves | Dots | Levels:
    """Any other term, at the values of its variables that the data hold."""
    design, inputs = record.data.x, term_inputs(record, [term])

    def effect(rows: Array) -> pd.DataFrame:
        return _partial(record, term, design[rows][:, term.columns], band)

    numbers = {
        name: columns.as_numbers(column, name)
        for name, column in inputs.items()
        if not columns.is_text(column)
        and not (term.has_levels and len(pd.unique(column)) <= 12)
    }
    groups = [column for name, column in inputs.items() if name not in numbers]
    if len(numbers) == 2:
        values = design.columns(term.columns) @ record.all_params.value[term.columns]
        return Dots(list(numbers), np.column_stack(list(numbers.values())), values)
    key = pd.MultiIndex.from_arrays(groups or [np.zeros(design.n)])
    codes, levels = key.factorize(sort=True)
    if not numbers:
        return Levels(
            list(inputs), levels, effect(np.unique(codes, return_index=True)[1])
        )
    ((name, x),) = numbers.items()
    lines = []
    for code, group in enumerate(levels[:50]):
        rows = np.flatnonzero(codes == code)
        rows = rows[grids.spread(x[rows])]
        lines.append((group if groups else None, x[rows], effect(rows)))
    return Curves(axis_of(record, name), lines, x)
