"""What every view of one fit shares. Views hold this, and users hold the views."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import listing, one_of, warn
from penreg._design import columns, frames
from penreg._design.sample import NewRows
from penreg._diagnostics import inference
from penreg._diagnostics.cases import Cases
from penreg._results.labels import Labels
from penreg._selection.one_lam import Choice
from penreg._solvers.decompose import CoefficientAxes
from penreg._solvers.dense import DenseFit
from penreg._solvers.glm import WorkingFit
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array
from penreg.errors import ArgumentError, NotDefinedError, UndefinedValueWarning

if TYPE_CHECKING:
    from penreg._models.base import Model


class State:
    def __init__(self, model: "Model", fit: Smoother, choice: Choice, cov_type: str):
        self.model, self.fit, self.choice, self.cov_type = model, fit, choice, cov_type
        self.sample, self.family = model._sample, model._family
        self.labels, self.data = Labels(self.sample), model._data
        self.quiet_cases = Cases(fit, self.data.rounding)
        self.said: set[str] = set()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.said:
            self.said.add(topic)
            warn(message, UndefinedValueWarning)

    def warn_if_perfect(self) -> None:
        if self.quiet_cases.perfect:
            self.warn_once(
                "perfect",
                "The fit is perfect, so statistics that divide by its scale are NaN.",
            )

    @property
    def cases(self) -> Cases:
        """The deletion statistics, with one warning if some do not exist."""
        cases = self.quiet_cases
        self.warn_if_perfect()
        if len(cases.lone):
            self.warn_once(
                "lone",
                f"Rows {listing(self.labels.of(cases.lone))} have leverage 1: each "
                "alone determines an unpenalized coefficient. Statistics that need "
                "that coefficient without the row are NaN.",
            )
        if self.fit.df_resid < 1.5 and np.isnan(cases.scale_without).any():
            self.warn_once(
                "spare",
                "With one row fewer no residual would be left, so statistics that "
                "need the deleted scale are NaN.",
            )
        return cases

    @property
    def df(self) -> float:
        """The degrees of freedom of tests and intervals."""
        return np.inf if self.quiet_cases.known_scale else self.fit.df_resid

    @cached_property
    def root(self) -> Array:
        """What whitens each row: the root of its weight, or of its working weight."""
        weights = (
            self.fit.weights if isinstance(self.fit, WorkingFit) else self.data.weights
        )
        return np.ones(self.fit.problem.n) if weights is None else np.sqrt(weights)

    @cached_property
    def coefficients(self) -> Readout:
        return self.model._coefficients(self.fit, scaled=False)

    def coefficient_readout(self, scaled: bool) -> Readout:
        return (
            self.model._coefficients(self.fit, scaled) if scaled else self.coefficients
        )

    def by_coefficient(self, values: Array, name: Any = None) -> pd.Series:
        return pd.Series(values, self.model._param_index.view(), name=name)

    def square(self, what: str, values: Callable[[], Array]) -> pd.DataFrame:
        index = self.model._param_index
        self.check_square(what, len(index))
        return pd.DataFrame(values(), index.view(), index.view())

    def check_square(self, what: str, side: int) -> None:
        instead = "Use bse, or t_test for a few contrasts."
        _limits.check_side(what, side, instead)
        if not isinstance(self.fit, DenseFit):
            _limits.check_cells(f"{what} of a spline", self.labels.n, side, instead)

    def ratio(self, estimate: Array, error: Array) -> Array:
        """A t statistic; 0 where the penalty leaves neither estimate nor error."""
        self.warn_if_perfect()
        if self.quiet_cases.perfect:
            return np.full(len(estimate), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((estimate == 0) & (error == 0), 0.0, estimate / error)

    @cached_property
    def column_edf(self) -> Array:
        """The diagonal of A^-1 X'X."""
        assert isinstance(self.fit, DenseFit)
        axes = self.fit.problem.axes
        assert isinstance(axes, CoefficientAxes)
        return axes.column_edf(self.fit.delta)

    def check_rows_by_coefficients(self, what: str, rows: int | None = None) -> None:
        _limits.check_cells(
            what,
            rows or self.labels.n,
            len(self.model._param_index),
            "Use summary_frame(dfbetas=False), bse, or delete() for chosen rows.",
        )

    def variance(self, readout: Readout, full: bool = False) -> Array:
        cases = self.cases if self.cov_type.startswith("jack") else self.quiet_cases
        return inference.variance(cases, readout, self.cov_type, full)

    def at(self, exog: Array) -> Readout:
        return self.fit.readout(self.model._points(exog))

    def new_rows(self, new: Any, offset: Any = None) -> NewRows:
        """Rows to predict at, with their whole offset; the fitted rows by default."""
        sample = self.sample
        if new is None:
            if offset is not None:
                raise ArgumentError("offset applies to new rows; pass those too.")
            every = np.ones(self.labels.n, bool)
            return NewRows(self.labels.index, every, sample.exog, sample.offset)
        if offset is not None and sample.screen.offset is None:
            raise ArgumentError(
                "The model was given no offset argument, so predictions take none. "
                "An offset(...) in the formula is read from the new rows."
            )
        rows = sample.design.rows(new)
        offset = sample.offset_name if offset is None else offset
        if offset is None:
            if sample.screen.offset is not None:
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
        return NewRows(rows.index, complete, rows.exog[known], total)

    def linear(self, rows: NewRows, shift: Array | None = None) -> Array:
        """The linear predictor at the complete rows; with `shift`, that of a refit."""
        if not len(rows.exog):
            return np.empty(0)
        readout = self.at(rows.exog)
        value = readout.value if shift is None else readout.value - readout.apply(shift)
        return value if rows.offset is None else value + rows.offset

    def mean(self, linear: Array) -> Array:
        if self.family is None:
            return linear
        with np.errstate(over="ignore", divide="ignore"):
            return self.family.link.inverse(linear)

    def predict(
        self, new: Any, offset: Any, which: str, shift: Array | None = None
    ) -> pd.Series:
        one_of("which", which, ("mean", "linear"))
        rows = self.new_rows(new, offset)
        linear = self.linear(rows, shift)
        values = linear if which == "linear" else self.mean(linear)
        return pd.Series(padded(values, rows.complete), rows.index.view())

    @cached_property
    def resid(self) -> Array:
        """Observed less fitted, at all rows."""
        if self.family is None and self.labels.all_active:
            return self.fit.diagonals.e / self.root
        resid = self.sample.endog - self.mean(self.linear(self.new_rows(None)))
        if self.family is None:
            resid[self.labels.active] = self.fit.diagonals.e / self.root
        return resid

    def require_gaussian(self, what: str, instead: str = "") -> None:
        if self.family is not None:
            raise NotDefinedError(
                f"{what} is defined for least squares, not for the "
                f"{type(self.family).__name__} family. {instead}".strip()
            )

    @property
    def full_rank(self) -> bool:
        """Whether the same columns have a least-squares fit with residuals."""
        problem = self.fit.problem
        columns = len(self.model._param_index)
        return not self.model._full_spline and columns == problem.rank < problem.n

    def least_squares(self, what: str) -> Cases:
        self.require_gaussian(what)
        if not self.full_rank:
            raise NotDefinedError(
                f"{what} is scaled by the least-squares fit, which does not exist "
                "here: that needs more rows than columns and no aliased columns, and "
                "a full spline has a column for each distinct x. Use summary_frame()."
            )
        return self._least_squares

    @cached_property
    def _least_squares(self) -> Cases:
        return Cases(self.fit.problem.at(0.0), self.data.rounding)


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
