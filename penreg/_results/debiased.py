"""Debiased coefficients: an `Effect` in which each has a fit of its own."""

import copy
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits
from penreg._arguments import known_keywords, level, listing, warn
from penreg._assessment import debiasing
from penreg._diagnostics import inference
from penreg._diagnostics.dependence import EachWindow
from penreg._diagnostics.jackknife import EachRow, EachSet
from penreg._lazy import cached_property
from penreg._progress import progress
from penreg._record.estimands import Estimand, Pairs
from penreg._record.record import FitRecord
from penreg._results.caching import cached, made_by
from penreg._results.effect import Effect
from penreg._results.jackknife import Jackknife
from penreg._types import Array, ByRow, Names
from penreg.errors import (
    ArgumentError,
    ConvergenceWarning,
    NotDefinedError,
    UndefinedValueWarning,
)

_NOTE = (
    "Each coefficient comes from a fit of its own, in which neither it nor what the "
    "other columns predict of its column is penalized. Deletions hold that prediction."
)


def debiased(record: FitRecord, names: Names | None) -> "Debiased":
    debiasing.require_columns(record)
    labels = record.coefficients.names
    if names is None:
        which = debiasing.usual_columns(record)
    else:
        which = record.coefficients.positions(names)
        if len(basis := np.setdiff1d(which, record.ordinary_columns)):
            raise ArgumentError(
                f"{listing(labels[basis])} belong to a smooth or a random effect. Name "
                "ordinary terms or coefficients."
            )
    if debiasing.is_penalized(record):
        each = progress(which.tolist(), "debiasing")
        lost = np.array([debiasing.freed(record, j) is None for j in each], bool)
        said = (
            f"The other columns reproduce {listing(labels[which[lost]])}, which only "
            "the penalty tells from them, so there is no debiased estimate."
        )
        if lost.any() and (names is not None or lost.all()):
            raise NotDefinedError(f"{said} Remove the aliased columns.")
        if lost.any():
            warn(f"{said} They are left out.", UndefinedValueWarning)
        which = which[~lost]
    if not len(which):
        raise NotDefinedError("This model has only smooths, so nothing to debias.")
    return Debiased(record, which)


def _coefficients(record: FitRecord, which: Array, what: str) -> Estimand:
    k, p = len(which), record.data.x.p
    rows = sparse.eye_array(p, format="csr")[record.coefficients.reported[which]]
    pairs = Pairs(sparse.eye_array(k, format="csr"), sparse.csr_array((k, p)), rows)
    names = record.coefficients.names[which]
    return Estimand(names, lambda f: f(pairs), what=what, note=_NOTE)


class Debiased(Effect):
    """Coefficients with intervals that allow for shrinkage, from ``results.debiased``.

    The fit behind each is as large as the model's, so it is made again when needed.
    """

    def __init__(self, record: FitRecord, which: Array) -> None:
        self._fit, self._which = record, which
        self._record = copy.copy(record)
        self._record.cov_type = debiasing.COV_TYPE
        what = "The debiased coefficient" + "s" * (len(which) > 1)
        self._estimand = _coefficients(record, which, what)

    def _each(self) -> Iterator[Effect]:
        for j in progress(self._which, "debiasing"):
            own = debiasing.fit_for(self._fit, j)
            name = own.coefficients.names[j]
            if not own.converged:
                said = f"The fit that debiases {name} did not converge."
                warn(said, ConvergenceWarning)
            what = f"The debiased coefficient for {name}"
            yield Effect(own, _coefficients(own, np.array([j]), what))

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = []
        for one in self._each():
            frame, df = one.summary_frame(), one._record.df(one._readout)
            exact_df = frame.attrs.get("exact_df", True)
            rows.append([*frame.iloc[0], np.min(df), exact_df])
        return pd.DataFrame(rows, self._estimand.names, [*frame, "df", "exact_df"])

    @cached
    def estimate(self) -> pd.Series:
        """The debiased coefficients."""
        return self._table["estimate"]

    @cached
    def std_err(self) -> pd.Series:
        """Their standard errors, of the type "jackknife-bias"."""
        return self._table["std_err"]

    @known_keywords
    def summary_frame(
        self, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """As for any effect, but simultaneous intervals are Bonferroni's."""
        frame = self._table.drop(columns=["df", "exact_df"])
        alpha = level(alpha) / (len(frame) if simultaneous else 1)
        reach = frame["std_err"] * inference.critical(alpha, self._table["df"].values)
        frame["ci_lower"] = frame["estimate"] - reach
        frame["ci_upper"] = frame["estimate"] + reach
        if not self._table["exact_df"].all():
            frame.attrs["exact_df"] = False
        return frame

    def _check_size(self, what: str) -> None:
        size = self._record.labels.n, len(self._which)
        _limits.check_cells(what, *size, "Name fewer coefficients.", copies=2)

    @known_keywords
    def influence(self, groups: ByRow | None = None) -> pd.DataFrame:
        """The estimate less that without each row or group, as for any effect."""
        self._check_size("The influence on effects")
        return pd.concat([one.influence(groups) for one in self._each()], axis=1)

    @known_keywords
    def jackknife(self, groups: ByRow | None = None) -> Jackknife:
        """The jackknife of the debiased coefficients, as for any effect."""
        self._check_size("The jackknife of effects")
        parts, df, exact_df = [], [], True
        for one in self._each():
            view = one.jackknife(groups)
            sums = view._sums
            parts.append((sums.readout.value, sums.shifts, sums.variance()))
            df.append(np.min(view._df))
            exact_df &= view._exact_df
        if len(parts) > 1:
            if isinstance(sums, EachRow):
                view._units = self._record.labels.of(np.arange(sums.count))
            view._sums, view._names = _SideBySide(sums, parts), self._estimand.names
            view._df, view._exact_df = np.array(df), exact_df
        return made_by(view, self, "jackknife", self._record.reusable(groups))

    def _alone(self) -> Effect:
        return next(self._each())

    def _part(self, picks: Array) -> Effect:
        return Debiased(self._fit, self._which[picks])

    def _require_differences(self) -> None:
        raise NotDefinedError(
            "Each debiased coefficient has a fit of its own, so they are not "
            "subtracted or averaged. Code the contrast as a coefficient."
        )


class _SideBySide(EachSet):
    """The jackknives of several fits, over the same sets as the one `like`."""

    def __init__(self, like: EachSet, parts: list[tuple[Array, Array, Array]]) -> None:
        self.count, self.inflation = like.count, like.inflation
        self._by_window = isinstance(like, EachWindow)
        value, self.shifts, self._variance = map(np.hstack, zip(*parts, strict=True))
        self.readout = cast(Any, SimpleNamespace(value=value))

    def variance(self, full: bool = False) -> Array:
        if full and self._by_window:
            raise NotDefinedError(
                "With a window, each debiased coefficient has a variance, but the "
                "covariances between their fits are not computed. Use bse."
            )
        return super().variance(True) if full else self._variance
