"""A design matrix that is held as one array."""

import numpy as np

from penreg._blocks import reduce_blocks, slices, small_algebra
from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._types import Array


class DenseDesign(DesignMatrix):
    """The array is never copied: each block is centred and weighted as it is read."""

    def __init__(
        self,
        x: Array,
        weights: Array | None = None,
        intercept: int | None = None,
        constants: dict[int, float] | None = None,
    ) -> None:
        self.x, self.weights, self.intercept = x, weights, intercept
        self.n, self.p = x.shape
        self.centre, self._constants = np.zeros(self.p), constants
        if intercept is not None:
            w = np.ones(self.n) if weights is None else weights
            with small_algebra(min(x.shape)):  # BLAS's threads would spin on afterwards
                total = reduce_blocks(lambda b: w[b] @ x[b], self.n, self.p)
            self.centre = total / w.sum()
            self.centre[list(self.constants)] = list(self.constants.values())
            self.centre[intercept] = 0.0

    @property
    def constants(self) -> dict[int, float]:
        if self._constants is None:
            x = self.x
            # A few rows rule out most columns.
            alike = (x[:: max(len(x) // 16, 1)] == x[0]).all(axis=0)
            self._constants = {
                int(j): x[0, j]
                for j in np.flatnonzero(alike)
                if (x[:, j] == x[0, j]).all()
            }
        return self._constants

    def whitened(self, weights: Array | None, intercept: int | None) -> "DenseDesign":
        return DenseDesign(self.x, weights, intercept, self._constants)

    def subset(self, keep: Array) -> "DenseDesign":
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
        # The raw sum less n * mean^2 serves, but where that cancels.
        x, w = self.x, self.weights
        raw = (
            np.einsum("ij,ij->j", x, x)
            if w is None
            else np.einsum("i,ij,ij->j", w, x, x)
        )
        out = raw - self.centre**2 * (self.n if w is None else w.sum())
        cancelled = np.flatnonzero(~(out > 0.01 * raw))
        for part in slices(len(cancelled), 1024):
            out[cancelled[part]] = np.square(self.columns(cancelled[part])).sum(axis=0)
        return out
