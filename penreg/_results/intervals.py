"""Predictions with intervals."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from penreg._arguments import known_keywords, level
from penreg._data.sample import NewRows
from penreg._diagnostics import inference
from penreg._diagnostics.jackknife import jackknife_plus
from penreg._lazy import cached_property
from penreg._record.baseline import require_gaussian
from penreg._record.predictor import padded, per_row
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._solvers.protocol import Readout
from penreg._types import Array
from penreg.errors import ArgumentError, DataError, NotDefinedError

P = TypeVar("P", bound="Intervals")


class Intervals(View):
    """Fitted means and their uncertainty."""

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
            For a new observation, and not for the mean. Gaussian fits only.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Hold the means of all these rows at once. It is an approximation, by a
            simulation with a fixed seed.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``. For other families they are made on
            the link scale.
        """
        record, se = self._record, self._se
        if obs and simultaneous:
            raise ArgumentError("A simultaneous band is for means, not observations.")
        if obs:
            require_gaussian(record.model, "An interval for an observation")
            weights = np.asarray(self._weights, float)
            noise = record.cases.scale / np.where(weights == 0, 1.0, weights)
            se = np.sqrt(se**2 + np.where(weights == 0, np.inf, noise))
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
            fit, ``obs_ci_lower, obs_ci_upper``.
        """
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
        }
        for kind in ("mean", "obs") if self._record.family is None else ("mean",):
            joint = simultaneous and kind == "mean"
            for end, values in self.conf_int(
                kind == "obs", alpha, simultaneous=joint
            ).items():
                columns[f"{kind}_ci_{end}"] = values.to_numpy()
        return self._intervals(columns)

    @known_keywords
    def jackknife_plus(self, alpha: float = 0.05) -> pd.DataFrame:
        """Jackknife+ intervals of Barber, Candès, Ramdas and Tibshirani (2021).

        They assume exchangeable rows and no form for the noise. The guarantee, a
        coverage of at least ``1 - 2 * alpha``, is for a lam fixed beforehand.

        Parameters
        ----------
        alpha : float
            The nominal error rate. Below ``1 / (n + 1)`` the ends are infinite.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        record, rows, alpha = self._record, self._rows, level(alpha)
        require_gaussian(record.model, "Jackknife+", "Use summary_frame().")
        if record.data.sets is not None:
            raise NotDefinedError(
                "Jackknife+ needs exchangeable rows, and this model's depend on each "
                "other. Use summary_frame()."
            )
        errors = np.abs(record.checked_cases.press_resid) / record.root
        ends = jackknife_plus(
            record.checked_cases, record.predictor.at(rows.exog), errors, alpha
        )
        ends += 0.0 if rows.offset is None else rows.offset[:, None]
        lower, upper = padded(ends, rows.complete).T
        return self._frame({"lower": lower, "upper": upper})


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
    return kind(record, rows, 1.0 if weights is None else weights)
