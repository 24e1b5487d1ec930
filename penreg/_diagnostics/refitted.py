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

    def __init__(self, stepped: Cases, rows: Array) -> None:
        super().__init__(stepped.fit)
        self._stepped, self.exact = stepped, len(rows) == stepped.n
        self._rows = np.setdiff1d(rows, stepped.unit_leverage)
        self._found = self.fit.refits(self._rows[:, None])

    @property
    def failed(self) -> Array:
        """The rows without which the fit does not converge."""
        return self._rows[np.isnan(self._found.edf)]

    def _mended(self, values: Array, exact: Array) -> Array:
        values = values.copy()
        values[self._rows] = exact
        return values

    @property
    def press_resid(self) -> Array:
        return self._mended(self._stepped.press_resid, self._found.pearson)

    @property
    def edf_without(self) -> Array:
        return self._mended(self._stepped.edf_without, self._found.edf)

    @property
    def df_without(self) -> Array:
        return self.n - 1 - self.edf_without

    def sums_without(self) -> tuple[Array, Array]:
        return self._mended(
            self._stepped.sums_without()[0], self._found.rss
        ), self.df_without

    @property
    def standard_resid(self) -> Array:
        return self._stepped.standard_resid

    @property
    def student_resid(self) -> Array:
        return self.standard_resid * np.sqrt(self.divisor / self.divisor_without)

    @property
    def _variance(self) -> Array:
        """That of the refitted rows' own linear predictors, at unit scale."""
        weights = cast(Array, self.smoother.problem.weights)
        return np.maximum(self.smoother.diagonals.h / weights, 1e-300)[self._rows]

    @property
    def dffits_internal(self) -> Array:
        moves = np.abs(self._found.eta_move) / np.sqrt(self._variance * self.divisor)
        signs = np.sign(self.standard_resid[self._rows])
        return self._mended(self._stepped.dffits_internal, signs * moves)

    @property
    def dffits(self) -> Array:
        return self.dffits_internal * np.sqrt(self.divisor / self.divisor_without)

    @property
    def cooks_d(self) -> Array:
        return self._mended(self._stepped.cooks_d, self.cook(self._found.displacement))

    def leading(self, top: int) -> Array:
        """Among the refitted, and those of leverage 1."""
        rows = np.union1d(self._rows, self.unit_leverage)
        return rows[largest(self.cooks_d[rows], top)]

    @property
    def _scale_ratio(self) -> Array:
        return self.scale_without[self._rows] / self.divisor

    @property
    def cov_ratio(self) -> Array:
        ratio = self._scale_ratio**self.fit.edf * np.exp(-self._found.log_det)
        return self._mended(self._stepped.cov_ratio, ratio)

    @property
    def fvaratio(self) -> Array:
        ratio = self._scale_ratio * self._found.eta_variance / self._variance
        return self._mended(self._stepped.fvaratio, ratio)

    def shifts(self, readout: Readout, factor: Array | float = 1.0) -> Array:
        shifts = self._mended(
            self._stepped.shifts(readout), readout.moved(self._found.moves)
        )
        return scale_rows(shifts, np.broadcast_to(factor, self.n))
