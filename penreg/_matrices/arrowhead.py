"""A design with one large factor, whose Gram matrix is diagonal in its levels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg._blocks import fill_blocks, slices
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import scale_rows
from penreg._matrices.nonzeros import Compressed, dense
from penreg._matrices.structured import StructuredDesign
from penreg._types import Array, Matrix


def weighted_gram(border: Array, weights: Array) -> Array:
    """border' diag(weights) border."""
    if border.shape[1] < 100 or (weights < 0).any():
        blocks = slices(len(border), 2**15 // (border.shape[1] + 1) + 500)
        return np.sum(
            [border[b].T @ scale_rows(border[b], weights[b]) for b in blocks],
            axis=0,
        )
    scaled = scale_rows(border, np.sqrt(weights))
    return scaled.T @ scaled


@dataclass(frozen=True)
class Arrowhead:
    """A symmetric matrix [[diag(levels), border], [border', corner]].

    `block` is where the factor's levels stand among the columns. A Gram matrix has
    exactly this form. Of its inverse, only these entries are kept.
    """

    block: slice
    levels: Array
    border: Array
    corner: Array

    def split(self, v: Array) -> tuple[Array, Array]:
        """The rows of v that belong to the factor's levels, and the other rows."""
        return v[self.block], np.delete(v, self.block, axis=0)

    def joined(self, levels: Array, rest: Array) -> Array:
        """Undo `split`."""
        return np.concatenate(
            [rest[: self.block.start], levels, rest[self.block.start :]]
        )

    @cached_property
    def within(self) -> Array:
        """The Schur complement of the levels, for any lam that spares them."""
        inverse = 1 / np.where(self.levels > 0, self.levels, np.inf)
        return self.corner - weighted_gram(self.border, inverse)

    def diagonal(self) -> Array:
        return self.joined(self.levels, self.corner.diagonal())

    def __matmul__(self, v: Array) -> Array:
        """The product with v, taking the levels' block to be diagonal."""
        own, rest = self.split(v)
        return self.joined(
            scale_rows(own, self.levels) + self.border @ rest,
            self.border.T @ own + self.corner @ rest,
        )


@dataclass(frozen=True)
class LevelRows:
    """A model matrix split into one factor's columns and the `rest`.

    Within the factor's `block`, row i holds only ``values[i]``, at level ``codes[i]``.
    """

    block: slice
    codes: Array
    values: Array
    rest: Matrix

    @classmethod
    def of(cls, block: slice, inside: Matrix, rest: Matrix) -> "LevelRows":
        codes, values = np.zeros(inside.shape[0], np.intp), np.zeros(inside.shape[0])
        rows = np.flatnonzero(np.diff(inside.indptr))
        codes[rows], values[rows] = inside.indices, inside.data
        return cls(block, codes, values, rest)

    @property
    def n(self) -> int:
        return len(self.codes)

    @property
    def p(self) -> int:
        return self.rest.shape[1] + self._levels

    @property
    def _levels(self) -> int:
        return self.block.stop - self.block.start

    def __getitem__(self, rows: slice | Array) -> "LevelRows":
        return LevelRows(
            self.block, self.codes[rows], self.values[rows], self.rest[rows]
        )

    def _by_level(self, d: Array | float = 1.0) -> Matrix:
        """Z' diag(d), where Z holds the factor's columns."""
        return sparse.csc_array(
            (d * self.values, self.codes, np.arange(self.n + 1)), (self._levels, self.n)
        )

    @cached_property
    def _summing(self) -> Matrix:
        return self._by_level()

    @cached_property
    def levels_first(self) -> Matrix:
        """The rows as one CSR matrix, which begins with the factor's columns."""
        return sparse.hstack([self._summing.T, self.rest], format="csr")

    @cached_property
    def _rest(self) -> Compressed | DenseDesign:
        return (Compressed if sparse.issparse(self.rest) else DenseDesign)(self.rest)

    def times(self, b: Array) -> Array:
        out = self.rest @ np.delete(b, self.block, axis=0)
        out += self._summing.T @ b[self.block]
        return out

    def transpose_times(self, v: Array) -> Array:
        rest, start = self.rest.T @ v, self.block.start
        return np.concatenate([rest[:start], self._summing @ v, rest[start:]])

    def summed(self, summing: Matrix, b: Array) -> Array:
        """``summing @ X @ b``, which forms X b only if b has few columns."""
        if b.size <= 4 * len(b):
            return summing @ self.times(b)
        summing = summing.tocsr()
        inside, rest = summing @ self._summing.T, summing @ self.rest
        return inside @ b[self.block] + rest @ np.delete(b, self.block, axis=0)

    def normal_equations(
        self, d: Array, *vectors: Array
    ) -> tuple[Arrowhead, list[Array]]:
        """X' diag(d) X, and X'v for each of `vectors`."""
        levels = np.bincount(self.codes, d * self.values**2, self._levels)
        corner = self._rest.gram(d) if self.rest.shape[1] else np.empty((0, 0))
        border = dense(self._by_level(d).tocsr() @ self.rest)
        gram = Arrowhead(self.block, levels, border, corner)
        return gram, list(map(self.transpose_times, vectors))

    def quadratic_forms(self, middle: Arrowhead) -> Array:
        """diag(X middle X'). A row has one level, so the arrowhead is enough."""
        own = self.values * middle.levels[self.codes]
        if not self.rest.shape[1]:
            return self.values * own
        if sparse.issparse(self.rest):
            rest = sparse.csr_array(self.rest)
            starts = np.repeat(self.codes * rest.shape[1], np.diff(rest.indptr))
            terms = rest.data * middle.border.take(starts + rest.indices)
            parts = terms, rest.indices, rest.indptr
            cross = sparse.csr_array(parts, rest.shape) @ np.ones(rest.shape[1])
        else:
            cross = fill_blocks(
                lambda b: np.einsum(
                    "ij,ij->i", self.rest[b], middle.border.take(self.codes[b], axis=0)
                ),
                np.empty(self.n),
                self.rest.shape[1],
            )
        corner = self._rest.quadratic_forms(middle.corner)
        return self.values * (own + 2 * cross) + corner


class LevelDesign:
    """A design prepared for absorbing its largest factor.

    If there is an unpenalized `intercept`, the other columns that are mostly nonzero
    are centred. Centring a sparse column would fill it in.
    """

    def __init__(self, x: StructuredDesign, intercept: int | None) -> None:
        self._x, self.block = x, x.block
        self.others = np.delete(np.arange(x.p), x.block)
        free = intercept is not None and intercept in self.others
        self.intercept = intercept if free else None
        self.centre = np.zeros(len(self.others))
        some = x.sparse(slice(None, None, x.n // 2_000 + 1), self.others)
        filled = np.bincount(some.indices, minlength=some.shape[1]) / some.shape[0]
        if self.intercept is not None:  # any point near the mean will do
            self.centre = some.mean(axis=0) * (
                (filled > 0.5) & (self.others != intercept)
            )
        if 3 * filled.sum() >= len(filled):
            rest = x.columns(self.others)
            rest -= self.centre
        else:
            rest = self._centred(x.sparse(columns=self.others))
        self.rows = LevelRows.of(x.block, x.sparse(columns=x.block), rest)

    def share(self, points: Matrix) -> Array:
        """The multiple of the intercept's column that each point holds."""
        if self.intercept is None:
            return np.zeros(points.shape[0])
        column = dense(points[:, [self.intercept]])[:, 0]
        return column / self._x.constants[self.intercept]

    def _centred(self, rest: Matrix) -> Matrix:
        share = np.zeros((rest.shape[0], 1))
        if self.intercept is not None:
            column = int(np.searchsorted(self.others, self.intercept))
            share = rest[:, [column]].toarray() / self._x.constants[self.intercept]
        if 3 * rest.nnz >= np.prod(rest.shape):
            return rest.toarray() - share * self.centre
        return sparse.csr_array(
            rest - sparse.csr_array(share) @ sparse.csr_array(self.centre[None])
        )

    def parts(self, points: Matrix) -> tuple[Matrix, Matrix]:
        """New rows or contrasts, as the factor's columns and the centred rest."""
        return points[:, self.block], self._centred(points[:, self.others])
