"""A design matrix that is held as one array."""

from typing import Any

import numpy as np

from penreg import _limits
from penreg._blocks import map_blocks, reduce_blocks, slices, small_algebra
from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._types import Array


def column_sums(x: Array, source: Array | None = None) -> Array:
    """Two rows: the sum of each column of x, and its sum of squares.

    If `source` is given, it is copied into x in the same pass over the memory.
    """

    def sums(b: Any) -> Array:
        block = x[b]
        if source is not None:
            block[:] = source[b]
        return np.stack(
            [np.ones(len(block)) @ block, np.einsum("ij,ij->j", block, block)]
        )

    n, p = x.shape
    with small_algebra(min(n, p)), np.errstate(all="ignore"):
        if n >= p:
            return reduce_blocks(sums, n, p)
        return np.hstack(map_blocks(lambda b: sums(np.s_[:, b]), p, n // 4 + 1))


class DenseDesign(DesignMatrix):
    """A design in one array, whose blocks are centred and weighted as they are read.

    The array is never copied. `sums` are its unweighted `column_sums`, if known.
    """

    def __init__(
        self,
        x: Array,
        weights: Array | None = None,
        intercept: int | None = None,
        constants: dict[int, float] | None = None,
        sums: Array | None = None,
    ) -> None:
        self.x, self.weights, self.intercept, self._sums = x, weights, intercept, sums
        self.n, self.p = x.shape
        self.centre, self._constants = np.zeros(self.p), constants
        if intercept is not None:
            w = np.ones(self.n) if weights is None else weights
            self.centre = self._weighted_sums(w) / w.sum()
            self.centre[list(self.constants)] = list(self.constants.values())
            self.centre[intercept] = 0.0

    def _weighted_sums(self, w: Array) -> Array:
        if self._sums is not None and self.weights is None:
            return self._sums[0]
        with small_algebra(min(self.shape)):  # BLAS's threads would spin on afterwards
            return reduce_blocks(lambda b: w[b] @ self.x[b], self.n, self.p)

    @property
    def constants(self) -> dict[int, float]:
        if self._constants is None:
            x = self.x
            # A few rows rule out most columns.
            candidates = (x[:: max(len(x) // 16, 1)] == x[0]).all(axis=0)
            self._constants = {
                int(j): x[0, j]
                for j in np.flatnonzero(candidates)
                if (x[:, j] == x[0, j]).all()
            }
        return self._constants

    def whitened(self, weights: Array | None, intercept: int | None) -> "DenseDesign":
        return DenseDesign(self.x, weights, intercept, self._constants, self._sums)

    def subset(self, keep: Array) -> "DenseDesign":
        rows = len(self.x[keep, :0])
        _limits.check_memory("A refit", rows * (self.p + 12), "Use get_influence().")
        return DenseDesign(self.x[keep])

    def __getitem__(self, which: slice | Array) -> Array:
        block = self.x[which]
        if self.intercept is not None:
            block = block - self.centre
        return block if self.root is None else scale_rows(block, self.root[which])

    def columns(self, which: slice | Array) -> Array:
        block = self.x[:, which] - self.centre[which]
        return block if self.root is None else scale_rows(block, self.root)

    def column_squares(self) -> Array:
        # Use sum(w x^2) - sum(w) mean^2, and centre only the columns where it cancels.
        x, w = self.x, self.weights
        if w is not None:
            raw = np.einsum("i,ij,ij->j", w, x, x)
        else:
            if self._sums is None:
                self._sums = column_sums(x)
            raw = self._sums[1]
        out = raw - self.centre**2 * (self.n if w is None else w.sum())
        cancelled = np.flatnonzero(~(out > 0.01 * raw))
        for part in slices(len(cancelled), 1024):
            out[cancelled[part]] = np.square(self.columns(cancelled[part])).sum(axis=0)
        return out
