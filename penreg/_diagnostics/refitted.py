"""Deleting one row at a time from a likelihood fit, by refits."""

from typing import cast

import numpy as np

from penreg._diagnostics.cases import Cases
from penreg._matrices.design import scale_rows
from penreg._ranking import largest
from penreg._solvers.protocol import Readout
from penreg._types import Array


class RefittedCases(Cases):
    """`Cases` that are exact at `rows`, and one step elsewhere."""

    def __init__(self, one_step: Cases, rows: Array) -> None:
        super().__init__(one_step.fit)
        self._one_step, self.exact = one_step, len(rows) == one_step.n
        self._rows = np.setdiff1d(rows, one_step.unit_leverage)
        self._refits = self.fit.refits(self._rows[:, None])

    @property
    def failed(self) -> Array:
        """The rows without which the fit does not converge."""
        return self._rows[np.isnan(self._refits.edf)]

    def _with_exact(self, values: Array, exact: Array) -> Array:
        """The one-step `values`, with the `exact` ones at the refitted rows."""
        values = values.copy()
        values[self._rows] = exact
        return values

    @property
    def press_resid(self) -> Array:
        if self.fit.robust:
            return super().press_resid
        return self._with_exact(self._one_step.press_resid, self._refits.pearson)

    @property
    def _eta_move(self) -> Array:
        return self._with_exact(self._one_step._eta_move, self._refits.eta_move)

    @property
    def edf_without(self) -> Array:
        return self._with_exact(self._one_step.edf_without, self._refits.edf)

    @property
    def df_without(self) -> Array:
        return self.n - 1 - self.edf_without

    def sums_without(self) -> tuple[Array, Array]:
        return self._with_exact(
            self._one_step.sums_without()[0], self._refits.rss
        ), self.df_without

    @property
    def standard_resid(self) -> Array:
        return self._one_step.standard_resid

    @property
    def student_resid(self) -> Array:
        return self.standard_resid * np.sqrt(self.divisor / self.divisor_without)

    @property
    def _variance(self) -> Array:
        """The variance of each refitted row's linear predictor, at unit scale."""
        weights = cast(Array, self.smoother.problem.weights)
        return np.maximum(self.smoother.diagonals.h / weights, 1e-300)[self._rows]

    @property
    def dffits_internal(self) -> Array:
        moves = np.abs(self._refits.eta_move) / np.sqrt(self._variance * self.divisor)
        signs = np.sign(self.standard_resid[self._rows])
        return self._with_exact(self._one_step.dffits_internal, signs * moves)

    @property
    def dffits(self) -> Array:
        return self.dffits_internal * np.sqrt(self.divisor / self.divisor_without)

    @property
    def cooks_d(self) -> Array:
        return self._with_exact(
            self._one_step.cooks_d, self.cook(self._refits.displacement)
        )

    def leading(self, top: int) -> Array:
        """The rows of most Cook's distance, among those refitted or of leverage 1."""
        rows = np.union1d(self._rows, self.unit_leverage)
        return rows[largest(self.cooks_d[rows], top)]

    @property
    def _scale_ratio(self) -> Array:
        return self.scale_without[self._rows] / self.divisor

    @property
    def cov_ratio(self) -> Array:
        ratio = self._scale_ratio**self.fit.edf * np.exp(-self._refits.log_det)
        return self._with_exact(self._one_step.cov_ratio, ratio)

    @property
    def fvaratio(self) -> Array:
        ratio = self._scale_ratio * self._refits.eta_variance / self._variance
        return self._with_exact(self._one_step.fvaratio, ratio)

    def shifts(self, readout: Readout, factor: Array | float = 1.0) -> Array:
        shifts = self._with_exact(
            self._one_step.shifts(readout), readout.moved(self._refits.moves)
        )
        shifts[:, self.aliased(readout)] = np.nan
        return scale_rows(shifts, np.broadcast_to(factor, self.n))
