"""The orthonormal axes U along which a penalty shrinks a fit (Demmler and Reinsch)."""

from typing import Protocol

import numpy as np

from penreg._blocks import reduce_blocks
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._types import Array, Matrix

STORED_CELLS = 2**21  # a smaller U is formed once and kept


class Axes(Protocol):
    """How the axes read at points other than the rows of the data."""

    def level(self, points: Matrix) -> Array:
        """The part of the fit that was taken out of the response beforehand."""

    def loadings(self, points: Matrix, c: Array | None = None) -> Array:
        """Each axis at each point; times `c`, if given."""

    def unseen(self, points: Matrix, full: bool) -> Array | float:
        """Prior variance, at lam = 1, in directions that no row informs."""

    def column_edf(self, delta: Array) -> Array:
        """Each coefficient's share of the edf, if the axes are shrunk by `delta`."""


class Orthonormal:
    """U = design @ transform, formed block by block when it is large."""

    def __init__(self, design: DesignMatrix, transform: Array | None = None) -> None:
        if transform is not None and design.n * design.p <= STORED_CELLS:
            design, transform = DenseDesign(design.times(transform)), None
        self._design, self._transform = design, transform
        self.n = design.n
        self.rank = design.p if transform is None else transform.shape[1]

    def __getitem__(self, which: slice | Array) -> Array:
        block = self._design[which]
        return block if self._transform is None else block @ self._transform

    def expand(self, c: Array) -> Array:
        """U c."""
        return self._design.times(c if self._transform is None else self._transform @ c)

    def project(self, v: Array) -> Array:
        """U'v."""
        product = self._design.transpose_times(v)
        return product if self._transform is None else self._transform.T @ product

    def gram(self, d: Array) -> Array:
        """U' diag(d) U."""
        if self._transform is None:
            return self._design.gram(d)
        signed = bool((d < 0).any())

        def product(b: slice) -> Array:
            if signed:
                u = self[b]
                return u.T @ scale_rows(u, d[b])
            u = scale_rows(self[b], np.sqrt(d[b]))
            return u.T @ u

        return reduce_blocks(product, self.n, self.rank)
