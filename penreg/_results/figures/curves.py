"""The numbers behind the plots of the fitted function and of its terms."""

from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import listing
from penreg._dates import as_dates
from penreg._design import columns
from penreg._design.sample import NewRows, Term
from penreg._formulas.design import FormulaDesign
from penreg._plots import canvas, curves
from penreg._plots.inputs import Axis, Curves, Dots, Levels, Surface, TermPanel
from penreg._report.table import label
from penreg._results import notes
from penreg._results.figures import grids
from penreg._results.figures.rows import drawn, flagged
from penreg._results.partial import within
from penreg._results.prediction import Prediction
from penreg._results.record import FitRecord
from penreg._types import Array
from penreg.errors import NotDefinedError, PenregError


class Band(NamedTuple):
    alpha: float
    simultaneous: bool = False


def summary_at(
    record: FitRecord, exog: Array, band: Band, linear: bool
) -> pd.DataFrame:
    rows = NewRows(pd.RangeIndex(len(exog)), np.ones(len(exog), bool), exog)
    return Prediction(record, rows, 1.0, linear).summary_frame(
        band.alpha, simultaneous=band.simultaneous
    )


def _inputs(record: FitRecord, terms: list[Term]) -> dict[Any, Any]:
    """The columns of the data that these terms read, at the rows with weight."""
    return {
        k: v
        for t in terms
        for k, v in record.sample.design.inputs(record.sample, t).items()
    }


def axis_of(record: FitRecord, name: Hashable) -> Axis:
    return Axis(name, record.sample.design.dates.get(name))


def band_name(record: FitRecord, band: Band) -> str:
    kind = "simultaneous" if band.simultaneous else "pointwise"
    sets = f", by {notes.sets_name(record)}" if record.by_sets else ""
    return f"{100 * (1 - band.alpha):g}% {kind} {record.cov_type} band{sets}"


def fit(record: FitRecord, band: Band, ax: Any) -> Any:
    names = record.sample.design.names
    shape: Curves | Surface | Array
    if not record.coefficients.of_columns and len(names) == 2:
        x, z, points = grids.plane(*record.data.x[:].T)
        shape = Surface(
            names, x, z, record.predictor.at(points).value, record.data.x[:]
        )
    elif found := one_predictor(record):
        name, x, at, exog = found
        line = None, at, summary_at(record, exog, band, linear=False)
        shape = Curves(axis_of(record, name), [line], x)
    else:
        shape = record.sample.active(record.fitted)
    marked, text = flagged(record, "dffits", "cooks_d"), band_name(record, band)
    return curves.fit(drawn(record), shape, record.data.y, marked, text, ax)


def one_predictor(record: FitRecord) -> tuple[Any, Array, Array, Array] | None:
    """Its name and values, then places along it and the design there."""
    sample, design = record.sample, record.sample.design
    if not record.coefficients.of_columns:
        x = record.data.x[:][:, 0]
        at = grids.line(x)
        return (design.names[0], x, at, at[:, None]) if record.data.x.p == 1 else None
    found = _inputs(record, design.terms[:100])
    if len(found) != 1 or sample.offset is not None or len(design.terms) > 100:
        return None
    ((name, column),) = found.items()
    if columns.is_text(column):
        return None
    x = columns.as_numbers(column, name)
    if design.text is not None and column.dtype != bool:
        at = grids.line(x)
        new = pd.Series(as_dates(at) if name in design.dates else at)
        if design.dates.get(name) == "aware":
            new = new.dt.tz_localize("UTC").dt.tz_convert(column.tz)
        try:
            return name, x, at, design.rows({name: new}).exog
        except PenregError:
            pass  # the formula has no value between the observed ones
    rows = grids.spread(x)
    return name, x, x[rows], record.data.x[rows]


def terms(record: FitRecord, names: Any, band: Band, fig: Any) -> Any:
    if names is None:
        chosen = [t for t in record.sample.design.terms if drawable(record, t)]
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
    _limits.check("plot_terms", len(chosen), _limits.PANELS, "panels", "Pass terms=.")
    panels = [
        TermPanel(
            term.name,
            record.fit.column_edf[term.columns].sum(),
            term_shape(record, term, band),
        )
        for term in chosen
    ]
    effect = f"Effect on {label(record.sample.endog_name)}"
    if record.family is not None:
        effect = f"Effect on the {record.family.link.name.lower()} scale"
    return curves.terms(panels, effect, band_name(record, band), fig)


def term_shape(
    record: FitRecord, term: Term, band: Band
) -> Curves | Surface | Dots | Levels:
    return (_smooth if _is_curved(term) else _observed)(record, term, band)


def _is_curved(term: Term) -> bool:
    return term.smooth is not None and not term.smooth.random


def drawable(record: FitRecord, term: Term) -> bool:
    if _is_curved(term):
        return len(term.smooth.variables) <= 2
    return 1 <= len(_inputs(record, [term])) <= 2


def _partial(record: FitRecord, term: Term, block: Array, band: Band) -> pd.DataFrame:
    return summary_at(record, within(record, term, block), band, linear=True)


def _smooth(record: FitRecord, term: Term, band: Band) -> Curves | Surface:
    """A smooth on a grid. With a number as `by`, it is the effect of one unit."""
    smooth = term.smooth
    design = cast(FormulaDesign, record.sample.design)
    x, by = map(record.sample.active, design.smooth_inputs(term))
    if smooth.levels is not None and by.any():
        x = x[by > 0]
    names = [variable.name for variable in smooth.variables]
    if len(names) == 1:
        at = grids.line(x[:, 0])
        frame = _partial(record, term, smooth.functions(at[:, None]), band)
        return Curves(axis_of(record, names[0]), [(None, at, frame)], x[:, 0])
    gx, gz, points = grids.plane(*x.T)
    values = smooth.functions(points) @ record.params.value[term.columns]
    return Surface(names, gx, gz, values, x)


def _observed(record: FitRecord, term: Term, band: Band) -> Curves | Dots | Levels:
    """Any other term, at the values of its variables that the data hold."""
    design, inputs = record.data.x, _inputs(record, [term])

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
        values = design.columns(term.columns) @ record.params.value[term.columns]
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
