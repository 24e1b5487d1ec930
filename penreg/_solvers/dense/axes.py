"""The orthonormal axes U along which a penalty shrinks a fit (Demmler and Reinsch)."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from penreg import _thresholds
from penreg._blocks import fill_blocks, in_threads, reduce_blocks
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix, gram_of, scale_rows
from penreg._matrices.sets import Groups, RowSets, Windows
from penreg._types import Array, Matrix


class Axes(Protocol):
    """How the axes read at points other than the rows of the data."""

    def level(self, points: Matrix) -> Array:
        """The part of the fit that was taken out of the response beforehand."""

    def loadings(self, points: Matrix, c: Array | None = None) -> Array:
        """Each axis at each point; times `c`, if given."""

    def unseen(self, points: Matrix, full: bool) -> Array | float:
        """Prior variance, at lam = 1, in directions that no row informs."""

    def points(self) -> Array | None:
        """The points whose loadings are the unit vectors, if the axes have such."""

    def column_root(self, columns: slice) -> Array:
        """Some R whose R'R is X'X of these columns."""

    def column_edf(self, delta: Array) -> Array:
        """Each coefficient's share of the edf, if the axes are shrunk by `delta`."""


class Orthonormal:
    """U = design @ transform, formed block by block when it is large.

    It need not be formed at all if the design is structured and its Gram matrix `safe`.
    """

    def __init__(
        self, design: DesignMatrix, transform: Array | None = None, safe: bool = False
    ) -> None:
        small = (
            0 < design.n * design.p <= _thresholds.STORED_AXES_CELLS
            and not design.remote
        )
        if transform is not None and small:
            design, transform = DenseDesign(design.times(transform)), None
        self._design, self._transform = design, transform
        self.n, self.implicit = design.n, safe and design.structured
        self._sums: tuple[Any, ...] = None, None, None
        self._grams: tuple[Groups | None, Array] = None, np.empty(0)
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

    def row_squares(self, weights: Array, out: Sequence[Array]) -> None:
        """Write ``weights @ (U * U).T`` of an implicit U, in rank(weights) passes."""
        assert self._transform is not None
        mix, sizes, basis = np.linalg.svd(weights, full_matrices=False)
        seen, t = sizes > 1e-14 * sizes[0], self._transform
        for row in out:
            row[:] = 0.0
        for v, shares in zip(basis[seen], (mix * sizes).T[seen], strict=True):
            forms = self._design.quadratic_forms(t * v @ t.T)
            for row, share in zip(out, shares, strict=True):
                row += share * forms

    def _on_axes(self, columns: Array) -> Array:
        return columns if self._transform is None else columns @ self._transform

    def group_sums(self, d: Array, groups: Groups) -> Array:
        """For each group, U'd over its rows."""
        return self._on_axes(self._design.by_group(np.ascontiguousarray(d), groups))

    def by_group(self, d: Array, groups: Groups) -> Array:
        """`group_sums`, of which the last is kept."""
        if self._sums[0] is not d or self._sums[1] is not groups:
            self._sums = d, groups, self.group_sums(d, groups)
        return self._sums[2]

    def expand_by_group(self, c: Array, groups: Groups) -> Array:
        """Each row of U, times the row of c for its group."""
        c = c if self._transform is None else c @ self._transform.T

        def product(b: slice) -> Array:
            return np.einsum("ij,ij->i", self._design[b], c[groups.codes[b]])

        return fill_blocks(product, np.empty(self.n), self.rank)

    def pairs(self, d: Array, sets: RowSets) -> Array:
        """The sum of d_i d_j u_i u_j' over rows that are left out together."""
        if isinstance(sets, Groups):
            sums = self.by_group(d, sets)
            return sums.T @ sums
        assert isinstance(sets, Windows)

        def product(b: slice) -> Array:
            first, last = sets.starts[b.start], sets.stops[b.stop - 1]
            rows = sets.order[first:last]
            x = scale_rows(self[rows], d[rows])
            running = np.vstack([np.zeros(self.rank), np.cumsum(x, axis=0)])
            around = running[sets.stops[b] - first] - running[sets.starts[b] - first]
            return x[b.start - first : b.stop - first].T @ around

        total = reduce_blocks(product, self.n, self.rank)
        return (total + total.T) / 2

    def some_grams(self, groups: Groups, which: Array) -> Array:
        """U'U over the rows of each of these groups."""

        def gram(g: int) -> Array:
            rows, t = groups.members(g), self._transform
            if self.implicit and t is not None:
                return t.T @ self._design.gram_of(rows) @ t
            return gram_of(self.__getitem__, rows)

        return np.reshape(in_threads(gram, list(which)), (-1, self.rank, self.rank))

    def group_grams(self, groups: Groups) -> Array:
        """U'U of every group. It is the same at every lam, and is kept."""
        if self._grams[0] is not groups:
            self._grams = groups, self.some_grams(groups, np.arange(len(groups)))
        return self._grams[1]

    def gram(self, d: Array) -> Array:
        """U' diag(d) U."""
        if self._transform is None:
            return self._design.gram(d)
        if self.implicit:
            return self._transform.T @ self._design.gram(d) @ self._transform
        signed = bool((d < 0).any())

        def product(b: slice) -> Array:
            if signed:
                u = self[b]
                return u.T @ scale_rows(u, d[b])
            u = scale_rows(self[b], np.sqrt(d[b]))
            return u.T @ u

        return reduce_blocks(product, self.n, self.rank)
