"""Predictions with intervals."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from penreg._arguments import known_keywords, level, warn
from penreg._blocks import slices
from penreg._data import frames
from penreg._data.sample import NewRows
from penreg._diagnostics import inference
from penreg._diagnostics.jackknife_plus import jackknife_plus
from penreg._diagnostics.noise import relative_errors
from penreg._families.predictive import Predictive
from penreg._lazy import cached_property
from penreg._matrices.nonzeros import dense
from penreg._record.baseline import require_gaussian
from penreg._record.predictor import padded, per_row
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._solvers.protocol import Readout
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, DataError, DataWarning, NotDefinedError

P = TypeVar("P", bound="Intervals")
_MOST_LEVELS = 50  # of a factor whose levels may each have their own noise


class Intervals(View):
    """Fitted means and their uncertainty."""

    _column: Array | None = None  # the new rows' values of the model's weight column
    _unweighted = False  # whether these are new rows, for which no weights were found

    def __init__(
        self,
        record: FitRecord,
        rows: NewRows,
        weights: Array | float,
        linear: bool = False,
    ) -> None:
        self._record, self._rows, self._weights = record, rows, weights
        self._through_link = record.family is not None and not linear

    @cached_property
    def _linear(self) -> Array:
        return padded(self._record.predictor.linear(self._rows), self._rows.complete)

    @cached_property
    def _readout(self) -> Readout:
        return self._record.predictor.at(self._rows.exog)

    @cached_property
    def _se(self) -> Array:
        rows = self._rows
        if not rows.complete.any():
            return np.full(len(rows.complete), np.nan)
        variance = self._record.variance(self._readout)
        if rows.novel is not None:
            variance = variance + rows.novel.power(2) @ self._record.prior_variances
        return padded(np.sqrt(variance), rows.complete)

    @cached_property
    def _df(self) -> Any:
        return self._record.df(self._readout) if self._rows.complete.any() else 1.0

    def _critical(self, alpha: float, simultaneous: bool) -> Array:
        record, complete = self._record, self._rows.complete
        if simultaneous and complete.any():
            found = record.band_critical(self._readout, alpha, self._df)
        else:
            found = inference.critical(alpha, self._df)
        return padded(found, complete) if np.ndim(found) else found

    @cached_property
    def _mean(self) -> Array:
        linear = self._linear
        return self._record.predictor.mean(linear) if self._through_link else linear

    def _frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, self._rows.index.view())

    def _intervals(self, columns: dict[str, Array]) -> pd.DataFrame:
        frame, any_row = self._frame(columns), self._rows.complete.any()
        return self._record.noting_df(frame, self._readout) if any_row else frame

    def _precisions(self) -> Array:
        """The weight of an observation at each row."""
        weights = self._weights if self._column is None else self._column
        if np.any(np.less(weights, 0)):
            raise DataError("weights cannot be negative.")
        return np.broadcast_to(np.asarray(weights, float), len(self._rows.index))

    def _warn_if_unweighted(self) -> None:
        data, family = self._record.data, self._record.family
        if not self._unweighted or not (
            data.weights is not None and (data.weights != 1).any()
            if data.in_memory
            else data.log_weights
        ):
            return
        what = "numbers of trials" if family and family.takes_trials else "weights"
        warn(
            f"The model has {what}, and the new rows have none, so each is taken as 1. "
            "Pass them to get_prediction as weights=..., or pass weights=1.",
            DataWarning,
        )

    def _observations(self, alpha: float) -> Array:
        """The lower and upper ends for a new observation, as two rows."""
        record, family, w = self._record, self._record.family, self._precisions()
        critical = np.broadcast_to(self._critical(alpha, False), len(w))
        if family is None:
            noise = record.cases.scale / np.where(w == 0, 1.0, w)
            reach = critical * np.sqrt(self._se**2 + np.where(w == 0, np.inf, noise))
            return np.stack([self._linear - reach, self._linear + reach])
        if not family.has_likelihood:
            raise NotDefinedError(
                "A quasi family gives a mean and a variance but no distribution, so "
                "it has no interval for an observation. For overdispersed counts, "
                "fit family='nb'."
            )
        ratio, df = record.smoother.rss / record.fit.df_resid, record.fit.df_resid
        counts = family.known_scale and not (family.takes_trials or family.parameters)
        if counts and ratio > max(1.5, 1 + 5 * np.sqrt(2 / df)):
            warn(
                f"The counts vary {ratio:.3g} times as much as the family allows, so "
                "these intervals are too narrow, under any cov_type. Fit family='nb'.",
                DataWarning,
            )
        if family.takes_trials and (np.abs(w - np.round(w)) > 1e-9).any():
            raise DataError(
                "For an interval of a proportion, weights are numbers of trials, and "
                "must be whole. For one trial, pass weights=1 to get_prediction."
            )
        known = np.isfinite(self._mean + self._se + critical + w)
        ends = np.where(known, np.array(family.range)[:, None], np.nan)
        # The tail beyond a t point allows for the error of the scale.
        tail, rows = special.ndtr(-critical), np.flatnonzero(known & (w > 0))
        for part in slices(len(rows), 2**12):
            at = rows[part]
            law = Predictive(
                family, self._linear[at], self._se[at], w[at] / record.cases.scale
            )
            ends[:, at] = law.quantile(tail[at]), law.quantile(1 - tail[at])
        return ends

    @cached
    def predicted_mean(self) -> pd.Series:
        """The fitted mean at each row."""
        return self._frame({"mean": self._mean})["mean"]

    @cached
    def se_mean(self) -> pd.Series:
        """Its standard error; for other families, by the delta method."""
        se = self._se
        if self._through_link and (family := self._record.family):
            with np.errstate(all="ignore"):
                se = se * np.abs(np.nan_to_num(family.link.slope(self._linear)))
            se[np.isnan(self._mean)] = np.nan
        return self._frame({"mean_se": se})["mean_se"]

    @known_keywords
    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Intervals, pointwise by default.

        Parameters
        ----------
        obs : bool
            For a new observation, and not for the mean. It allows for the error of the
            mean, and for each row's weight. For a binomial fit it is a proportion of
            that many trials. A quasi family has no such interval.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Hold the means of all these rows at once. It is an approximation, by a
            simulation with a fixed seed.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``. For other families, those of a mean are
            made on the link scale. Those of an observation are quantiles of the
            family's distribution, averaged over a normal error on that scale.
        """
        record, se = self._record, self._se
        if obs and simultaneous:
            raise ArgumentError("A simultaneous band is for means, not observations.")
        if obs:
            lower, upper = self._observations(level(alpha))
            self._warn_if_unweighted()
            return self._intervals({"lower": lower, "upper": upper})
        reach = self._critical(level(alpha), simultaneous) * se
        lower, upper = self._linear - reach, self._linear + reach
        if self._through_link:
            lower, upper = record.predictor.interval(self._linear, reach, self._mean)
        return self._intervals({"lower": lower, "upper": upper})

    @known_keywords
    def summary_frame(
        self, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Means, standard errors and intervals under the fit's covariance type.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            As in :meth:`conf_int`, for the intervals of the means.

        Returns
        -------
        DataFrame
            ``mean, mean_se, mean_ci_lower, mean_ci_upper`` and, for a Gaussian
            fit, ``obs_ci_lower, obs_ci_upper``. For other families, those take a
            search at each row, and come from ``conf_int(obs=True)``.
        """
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
        }
        for end, values in self.conf_int(
            False, alpha, simultaneous=simultaneous
        ).items():
            columns[f"mean_ci_{end}"] = values.to_numpy()
        if self._record.family is None:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._observations(alpha)
        return self._intervals(columns)

    @known_keywords
    def jackknife_plus(
        self, alpha: float = 0.05, *, local: bool = False
    ) -> pd.DataFrame:
        """Jackknife+ intervals of Barber, Candès, Ramdas and Tibshirani (2021).

        They assume exchangeable rows and no form for the noise. The guarantee, a
        coverage of at least ``1 - 2 * alpha``, is for a lam fixed beforehand.

        Parameters
        ----------
        alpha : float
            The nominal error rate. Below ``1 / (n + 1)`` the ends are infinite.
        local : bool
            Let the width follow the noise: by the rows' weights, and by a smooth fit
            to the sizes of the deleted residuals. That fit uses the same rows, so the
            guarantee is then approximate. By default the width is about the same
            everywhere, whatever the weights, and covers on average over the rows.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        record, rows, alpha = self._record, self._rows, level(alpha)
        require_gaussian(record.model, "Jackknife+", "Use conf_int(obs=True).")
        if record.data.sets is not None:
            raise NotDefinedError(
                "Jackknife+ needs exchangeable rows, and this model's depend on each "
                "other. Use summary_frame()."
            )
        cases, ends = record.checked_cases, np.empty((0, 2))
        plain = np.abs(cases.press_resid) / record.root
        if rows.complete.any():
            errors = self._local_errors() if local else plain
            ends = jackknife_plus(cases, self._readout, errors, alpha)
        ends += 0.0 if rows.offset is None else rows.offset[:, None]
        lower, upper = padded(ends, rows.complete).T
        return self._frame({"lower": lower, "upper": upper})

    def _local_errors(self) -> Callable[[slice], Array]:
        """The sizes of the deleted residuals, rescaled to the noise at these rows.

        The noise may follow the fitted mean, and the columns of the design.
        """
        record, rows, sample = self._record, self._rows, self._record.sample
        errors, w = np.abs(record.cases.press_resid), self._precisions()[rows.complete]
        self._warn_if_unweighted()
        wanted = np.ones(sample.matrix.shape[1], bool)
        for term in sample.design.terms:
            levels = term.smooth.random if term.smooth else term.has_levels
            wanted[term.columns] = (
                not levels or len(wanted[term.columns]) <= _MOST_LEVELS
            )
        columns = np.flatnonzero(wanted)
        # Not the deleted means: where a fit is flat, they give each row's error away.
        fitted = sample.active(record.predictor.linear(record.predictor.new_rows(None)))

        def coordinate(j: int, mean: Array, x: Matrix) -> Array:
            if j == len(columns):
                return mean
            at = columns[j : j + 1]
            return dense(x.columns(at) if hasattr(x, "columns") else x[:, at])[:, 0]

        rescaled = relative_errors(
            errors,
            lambda j: coordinate(j, fitted, record.data.x),
            lambda j: coordinate(j, self._linear[rows.complete], rows.exog),
            len(columns) + 1,
        )
        with np.errstate(divide="ignore"):
            spread = 1 / np.sqrt(w)
        return lambda part: rescaled(part) * spread[part]


def predicted(
    kind: type[P], record: FitRecord, new: Any, offset: Any, weights: Any, exclude: Any
) -> P:
    """What ``get_prediction`` returns."""
    rows = record.predictor.new_rows(new, offset, exclude)
    if weights is not None:
        if new is None and (np.ndim(weights) or isinstance(weights, str)):
            weights = record.sample.by_row(weights, "weights")
        weights = per_row(weights, new, rows.index, "weights")
        if (weights < 0).any():
            raise DataError("weights cannot be negative.")
    elif new is None:
        weights = record.sample.weights
    found = kind(record, rows, 1.0 if weights is None else weights)
    if weights is None and new is not None:
        name = getattr(record.sample.design, "weights_name", None)
        if name and frames.is_table(new) and name in frames.as_frame(new).columns:
            # A zero in the column leaves a row out of the fit, and is no precision.
            column = per_row(name, new, rows.index, "weights")
            found._column = np.where(column == 0, 1.0, column)
        else:
            found._unweighted = True
    return found
