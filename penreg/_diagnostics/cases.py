"""Deleting one row at a time (Eubank and Gunst)."""

from typing import cast

import numpy as np

from penreg._diagnostics import outliers
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._lazy import cached_property
from penreg._ranking import largest
from penreg._solvers.null_space import Estimable
from penreg._solvers.protocol import Readout, Smoother, Undetermined
from penreg._types import Array

_CANCELLED = 1e-6  # a difference this much smaller than its terms is computed afresh
_MOST_REPAIRS = 20


class Cases:
    """The deletion statistics of a fit. NaN marks those that do not exist.

    Most are cheap and are not cached, which keeps a million rows in little memory.
    A sum of squares below `rounding` counts as zero. `rows` is how many rows the
    smoother holds, if it has only one partition of the fit's.
    """

    def __init__(
        self, fit: Fit, rounding: float = 0.0, rows: int | None = None
    ) -> None:
        self.fit, self.smoother = fit, fit.smoother
        self.n = fit.n if rows is None else rows
        self.exact, self.known_scale = fit.exact, fit.known_scale
        self.scale = fit.scale
        self.perfect = self.exact and fit.rss <= rounding * (fit.df_resid / fit.n) ** 2

    @cached_property
    def unit_leverage(self) -> Array:
        """The rows of leverage 1. Deleting one takes away its own parameter."""
        return np.flatnonzero(self.smoother.diagonals.m == 0)

    def _over_m(self, values: Array, at_unit_leverage: float) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = values / self.smoother.diagonals.m
        ratio[self.unit_leverage] = at_unit_leverage
        return ratio

    @property
    def d(self) -> Array:
        """Deleted residuals; 0 at leverage 1, where no other fitted value moves."""
        return self._over_m(self.smoother.diagonals.e, 0.0)

    @property
    def press_resid(self) -> Array:
        if not self.fit.robust:
            return self._over_m(self.fit.pearson, np.nan)
        return self.fit.residuals(self._eta_move)

    @property
    def _eta_move(self) -> Array:
        """The linear predictor of each row less that without it, in a likelihood."""
        weights = cast(LikelihoodFit, self.fit).weights
        return self.odds * self.smoother.diagonals.e / np.sqrt(weights)

    @property
    def odds(self) -> Array:
        """h / (1 - h)."""
        return self._over_m(self.smoother.diagonals.h, np.nan)

    def sums_without(self) -> tuple[Array, Array]:
        """The residual sum of squares and degrees of freedom without each row."""
        fit, d = self.fit, self.d
        rss = fit.rss - d * (
            2 * fit.smoother.diagonals.me - d * fit.smoother.diagonals.c
        )
        df = fit.df_resid - self._over_m(fit.smoother.diagonals.c, 0.0)
        if self.exact and not self.perfect and self.n == fit.n:
            cancelled = (rss < _CANCELLED * fit.rss) | (df < _CANCELLED * fit.df_resid)
            for row in np.flatnonzero(cancelled)[:_MOST_REPAIRS]:
                try:
                    change = fit.reweight(np.arange(self.n) != row)
                except Undetermined:
                    continue
                rss[row], df[row] = change.rss, change.df_resid
        if fit.n - 1 <= fit.smoother.problem.null_dim or (
            fit.lam == 0 and fit.df_resid < 1.5
        ):
            df[fit.smoother.diagonals.m > 0] = 0.0
        return np.maximum(rss, 0.0), np.maximum(df, 0.0)

    @property
    def edf_without(self) -> Array:
        return self.fit.edf - 1 + self._over_m(self.smoother.diagonals.c, 0.0)

    @property
    def df_without(self) -> Array:
        return self.fit.df_resid - self._over_m(self.smoother.diagonals.c, 0.0)

    @cached_property
    def scale_without(self) -> Array:
        if self.fit.held_scale:
            return np.broadcast_to(self.scale, self.n)
        rss, df = self.sums_without()
        return rss / np.where(df > 0, df, np.nan)

    @property
    def divisor(self) -> float:
        """The scale, where a statistic divides by it."""
        return np.nan if self.perfect else self.scale

    @property
    def divisor_without(self) -> Array:
        if self.perfect:
            return np.full(self.n, np.nan)
        # If the other rows fit perfectly, the row is as far out as can be shown.
        return np.maximum(self.scale_without, 1e-32 * self.scale)

    def _studentized(self, residuals: Array, scale: Array | float) -> Array:
        m = self.smoother.diagonals.m
        return self._over_m(residuals, np.nan) * np.sqrt(m / scale)

    @property
    def standard_resid(self) -> Array:
        return self._studentized(self.fit.residuals(), self.divisor)

    @property
    def standard_score(self) -> Array:
        """The studentized score. It differs from `standard_resid` in a robust fit."""
        return self._studentized(self.fit.pearson, self.divisor)

    @property
    def student_resid(self) -> Array:
        return self._studentized(self.fit.residuals(), self.divisor_without)

    def outlier_scores(self, rows: Array | None = None) -> Array:
        """What is referred to t on `df_outlier`: for least squares, `student_resid`."""
        rows = np.arange(self.n) if rows is None else rows
        return outliers.scores(self.fit, self.student_resid, rows)

    @property
    def df_outlier(self) -> Array:
        return np.full(self.n, np.inf) if self.known_scale else self.df_without

    @property
    def dffits(self) -> Array:
        scores = self._studentized(self.fit.pearson, self.divisor_without)
        return scores * np.sqrt(self.odds)

    @property
    def dffits_internal(self) -> Array:
        return self.standard_score * np.sqrt(self.odds)

    @property
    def cooks_d(self) -> Array:
        deleted = self._over_m(self.fit.pearson, np.nan)
        return self.cook(deleted**2 * self.smoother.diagonals.h)

    def leading(self, top: int) -> Array:
        """The rows of largest Cook's distance."""
        return largest(self.cooks_d, top)

    def cook(self, displacement: Array | float) -> Array:
        """Cook's distance from (b - b_J)' A (b - b_J)."""
        return np.asarray(displacement) / (self.divisor * (self.fit.edf or 1.0))

    @property
    def cov_ratio(self) -> Array:
        with np.errstate(over="ignore"):
            power = (self.scale_without / self.divisor) ** self.fit.edf
        return self._over_m(power, np.nan)

    @property
    def fvaratio(self) -> Array:
        return self._over_m(self.scale_without / self.divisor, np.nan)

    def undetermined(self, readout: Readout) -> Array:
        """Which functions rest on a row of leverage 1, or are infinite."""
        return self._rest_on(self.unit_leverage, readout, 1e-14) | self.infinite(
            readout
        )

    def infinite(self, readout: Readout) -> Array:
        """Which functions have no value: they run to infinity, or are `aliased`."""
        return self._rest_on(self.fit.separated, readout, 0.5) | self.aliased(readout)

    def aliased(self, readout: Readout) -> Array:
        """Which functions are not estimable."""
        if isinstance(readout, Estimable):
            return readout.hidden
        return np.zeros(readout.size, bool)

    def _rest_on(self, rows: Array, readout: Readout, share: float) -> Array:
        if not len(rows):
            return np.zeros(readout.size, bool)
        marked = np.bincount(rows, minlength=self.n).astype(float)
        return readout.sandwich(marked) > share * readout.sandwich()

    def shifts(self, readout: Readout, factor: Array | float = 1.0) -> Array:
        """The readout less its value without each row (DFBETA), times `factor`."""
        shifts = readout.weights()
        unit_leverage = np.abs(shifts[self.unit_leverage]) > 1e-7 * np.sqrt(
            readout.sandwich()
        )
        shifts *= (self.d * factor)[:, None]
        shifts[self.unit_leverage] = np.where(unit_leverage, np.nan, 0.0)
        shifts[:, self.aliased(readout)] = np.nan
        return shifts

    def total_shift(self, readout: Readout) -> Array:
        """The sum of `shifts` over the rows, without forming them."""
        return readout.apply(self.d)

    def shift_squares(self, readout: Readout, full: bool) -> Array:
        """The sum of the squares of `shifts`; with `full`, of their products."""
        return readout.sandwich(self.d**2, full)

    def dfbetas(self, readout: Readout) -> Array:
        shifts, root = (
            self.shifts(readout, self.divisor_without**-0.5),
            np.sqrt(readout.posterior()),
        )
        shifts /= np.where(root > 0, root, 1.0)
        return shifts


def leverage_bounds(fit: Smoother) -> tuple[Array, Array]:
    """The leverage of the unpenalized part; and that with the rest least shrunk."""
    free, whole = (fit.problem.at(lam).diagonals.h for lam in (np.inf, 0.0))
    return free, free + fit.largest_factor * (whole - free)


def refit_cost(fit: Smoother) -> int:
    """About how many multiplications one Newton step of a refit takes."""
    return fit.problem.n * (fit.row_cost**2 + 200)
