"""The numbers behind the plots of the fitted function and of its terms."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._data import columns
from penreg._data.sample import NewRows, Term
from penreg._dates import as_dates
from penreg._plots import curves
from penreg._plots.inputs import Axis, Curves, Surface
from penreg._record.record import FitRecord
from penreg._results.figures import grids
from penreg._results.figures.rows import drawn, flagged
from penreg._results.intervals import Intervals
from penreg._results.summary import notes
from penreg._types import Array
from penreg.errors import PenregError


class Coverage(NamedTuple):
    alpha: float
    simultaneous: bool = False


def summary_at(
    record: FitRecord, exog: Array, band: Coverage, linear: bool
) -> pd.DataFrame:
    n = exog.shape[0]
    rows = NewRows(pd.RangeIndex(n), np.ones(n, bool), exog)
    return Intervals(record, rows, 1.0, linear).summary_frame(
        band.alpha, simultaneous=band.simultaneous
    )


def term_inputs(record: FitRecord, terms: list[Term]) -> dict[Any, Any]:
    """The columns of the data that these terms read, at the rows with weight."""
    return {
        k: v
        for t in terms
        for k, v in record.sample.design.inputs(record.sample, t).items()
    }


def axis_of(record: FitRecord, name: Hashable) -> Axis:
    return Axis(name, record.sample.design.dates.get(name))


def band_name(record: FitRecord, band: Coverage) -> str:
    kind = "simultaneous" if band.simultaneous else "pointwise"
    sets = f", by {notes.sets_name(record)}" if record.by_sets else ""
    return f"{100 * (1 - band.alpha):g}% {kind} {record.cov_type} band{sets}"


def fit(record: FitRecord, band: Coverage, ax: Any) -> Any:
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
    found = term_inputs(record, design.terms[:100])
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
