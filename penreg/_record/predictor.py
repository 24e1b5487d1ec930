"""The fitted function at the fitted rows, or at new ones."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import one_of, warn
from penreg._data import columns, frames
from penreg._data.sample import NewRows, only_terms
from penreg._record.description import Description
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, NotDefinedError, UndefinedValueWarning


class Predictor:
    def __init__(self, model: Description, fit: Smoother) -> None:
        self.sample, self.family = model.sample, model.family
        self._coefficients, self._fit = model.coefficients, fit

    def at(self, exog: Matrix) -> Readout:
        return self._fit.readout(self._coefficients.points(exog))

    def new_rows(self, new: Any, offset: Any = None, exclude: Any = None) -> NewRows:
        """Rows to predict at, with their whole offset; the fitted rows by default."""
        return self.estimable(self._rows(new, offset, exclude))

    def estimable(self, rows: NewRows) -> NewRows:
        """The rows, of which those whose mean is undetermined count as incomplete."""
        null = self._fit.null_space
        if null is None or (known := ~null.hides(rows.exog)).all():
            return rows
        complete = rows.complete.copy()
        complete[complete] = known
        offset, novel = (
            None if v is None else v[known] for v in (rows.offset, rows.novel)
        )
        exog = rows.exog[np.flatnonzero(known)]
        return NewRows(rows.index, complete, exog, offset, novel)

    def _rows(self, new: Any, offset: Any, exclude: Any) -> NewRows:
        sample, terms = self.sample, None
        if exclude is not None:
            if not self._coefficients.of_columns:
                raise NotDefinedError("A spline is one term, so none can be excluded.")
            terms = sample.terms_but(exclude)
        if new is None:
            if offset is not None:
                raise ArgumentError("offset applies to new rows; pass those too.")
            every = np.ones(len(sample.endog), bool)
            exog = sample.points if terms is None else only_terms(sample.points, terms)
            return NewRows(sample.index.view(), every, exog, sample.offset)
        if offset is not None and not sample.has_offset_argument:
            raise ArgumentError(
                "The model was given no offset argument, so predictions take none. "
                "An offset(...) in the formula is read from the new rows."
            )
        rows = sample.design.rows(new, terms)
        offset = sample.offset_name if offset is None else offset
        if offset is None:
            if sample.has_offset_argument:
                raise ArgumentError(
                    "The model has an offset, so new rows need one: pass offset=..., "
                    "or offset=0 to leave it out."
                )
            return rows
        given = per_row(offset, new, rows.index, "offset")
        known = ~np.isnan(given[rows.complete])
        complete = rows.complete & ~np.isnan(given)
        columns.require_finite(given[complete], "offset", rows.index[complete])
        total = given[complete] + (0 if rows.offset is None else rows.offset[known])
        novel = None if rows.novel is None else rows.novel[known]
        return NewRows(rows.index, complete, rows.exog[known], total, novel)

    def linear(self, rows: NewRows, shift: Array | None = None) -> Array:
        """The linear predictor at the complete rows; with `shift`, that of a refit."""
        if not rows.complete.any():
            return np.empty(0)
        readout = self.at(rows.exog)
        value = readout.value if shift is None else readout.value - readout.apply(shift)
        return value if rows.offset is None else value + rows.offset

    def mean(self, linear: Array) -> Array:
        """NaN, with a warning, where the link leads outside the family's range."""
        if self.family is None:
            return linear
        with np.errstate(all="ignore"):
            mu, (low, high) = self.family.link.inverse(linear), self.family.range
        outside = ~((low <= mu) & (mu <= high) | np.isnan(linear))
        if outside.any():
            warn(
                f"At {outside.sum():,} of {len(mu):,} rows the {self.family.link.name} "
                f"link gives no mean in the {self.family.name} family's range, so they "
                "get NaN. The log and logit links stay within it.",
                UndefinedValueWarning,
            )
        return np.where(outside, np.nan, mu)

    def interval(self, linear: Array, reach: Array, mean: Array) -> Array:
        """The means at ``linear -+ reach``, as two rows with `mean` between them."""
        ends = np.stack([linear - reach, linear + reach])
        if self.family is None:
            return ends
        link = self.family.link
        if link.power not in (None, 1):  # past zero, a power link folds back
            ends = np.where(
                linear < 0, np.minimum(ends, -1e-300), np.maximum(ends, 0.0)
            )
        with np.errstate(all="ignore"):
            ends = np.clip(np.sort(link.inverse(ends), axis=0), *self.family.range)
        return np.where(np.isnan(mean), np.nan, ends)

    def predict(
        self,
        new: Any,
        offset: Any,
        which: str,
        shift: Array | None = None,
        exclude: Any = None,
    ) -> pd.Series:
        one_of("which", which, ("mean", "linear"))
        rows = self.new_rows(new, offset, exclude)
        linear = self.linear(rows, shift)
        values = linear if which == "linear" else self.mean(linear)
        return pd.Series(padded(values, rows.complete), rows.index.view())


def per_row(values: Any, new: Any, index: pd.Index, what: str) -> Array:
    """A number, a column name or a vector, as one float for each new row."""
    if isinstance(values, str):
        column = frames.take(
            frames.as_frame(new, "The new data"), values, "the new data"
        )
    else:
        listed = values if pd.api.types.is_list_like(values) else [values] * len(index)
        column = frames.aligned(listed, index, what, frames.has_labels(new))
    return columns.as_numbers(column, what)


def padded(values: Array, complete: Array) -> Array:
    """Values at the complete rows, with NaN at the others."""
    out = np.full((len(complete), *values.shape[1:]), np.nan)
    out[complete] = values
    return out
