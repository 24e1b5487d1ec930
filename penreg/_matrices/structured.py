"""A design X = Z T, where Z has few nonzeros in a row and T is small or sparse."""

import numpy as np
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._blocks import reduce_blocks
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._matrices.nonzeros import Compressed, Nonzeros, dense
from penreg._matrices.sets import Groups
from penreg._types import Array, Matrix

_CANCELLED = 1e-3  # centring must leave this share of a column's sum of squares


def worth_it(n: int, p: int, nonzeros: float) -> bool:
    """Whether an n-by-p design with these `nonzeros` in a row is better held sparse."""
    return (
        n * p > _thresholds.STRUCTURED_CELLS
        and nonzeros <= _thresholds.STRUCTURED_SHARE * p
    )


def indicator_block(matrix: Matrix) -> slice:
    """The longest run of columns in which no row of a CSR matrix has two nonzeros."""
    p, at = matrix.shape[1], matrix.indices
    same_row = np.ones(len(at), bool)
    same_row[matrix.indptr[:-1][np.diff(matrix.indptr) > 0]] = False
    stops = np.full(p, p)
    np.minimum.at(stops, at[:-1][same_row[1:]], at[1:][same_row[1:]])
    stops = np.minimum.accumulate(stops[::-1])[::-1]
    start = int((stops - np.arange(p)).argmax())
    return slice(start, int(stops[start]))


class StructuredDesign(DesignMatrix):
    """X = Z T, where T is `mixing`. Products with X are taken through the sparse Z.

    Z holds the raw bases, such as B-splines and dummies, and T their constraints and
    reparameterizations. In the columns `block`, each row has at most one nonzero.
    """

    structured = True

    def __init__(
        self,
        z: Nonzeros,
        mixing: Matrix,
        block: slice,
        weights: Array | None = None,
        intercept: int | None = None,
        constants: dict[int, float] | None = None,
    ) -> None:
        self._z, self._uncentred, self.block = z, sparse.csr_array(mixing), block
        self.weights, self.intercept, self._constants = weights, intercept, constants
        self.n, self.p = z.shape[0], mixing.shape[1]
        self.centre, self._mixing = np.zeros(self.p), self._uncentred
        if intercept is not None:
            w = np.ones(self.n) if weights is None else weights
            self.centre = self._z.transpose_times(w) @ self._uncentred / w.sum()
            self.centre[list(self.constants)] = list(self.constants.values())
            self.centre[intercept] = 0.0
            ones = self._uncentred[:, [intercept]] / self.constants[intercept]
            self._mixing = self._uncentred - ones @ sparse.csr_array(self.centre[None])
        if max(mixing.shape) <= _thresholds.DENSE_SIDE:
            self._mixing = dense(self._mixing)

    @classmethod
    def of_sparse(cls, matrix: Matrix) -> "StructuredDesign":
        block = indicator_block(matrix)
        if block.stop - block.start < _thresholds.ABSORBED_LEVELS:
            block = slice(0, 0)
        return cls(Compressed(matrix), sparse.eye_array(matrix.shape[1]), block)

    @property
    def constants(self) -> dict[int, float]:
        """The value of each constant column, other than columns of zeros."""
        if self._constants is None:
            some = self.sparse(slice(None, None, max(self.n // 16, 1)))
            candidates = np.flatnonzero((some != 0).sum(axis=0) == some.shape[0])
            candidates = candidates[np.ptp(some[:, candidates].toarray(), axis=0) == 0]
            columns = (
                (j, self._z.times(dense(self._uncentred[:, [j]])[:, 0]))
                for j in candidates
            )
            self._constants = {int(j): v[0] for j, v in columns if not np.ptp(v)}
        return self._constants

    def sparse(
        self, rows: slice | Array = slice(None), columns: slice | Array = slice(None)
    ) -> Matrix:
        """Part of X as a CSR matrix, without weights or centring."""
        return sparse.csr_array(self._z.rows(rows) @ self._uncentred[:, columns])

    def whitened(
        self, weights: Array | None, intercept: int | None
    ) -> "StructuredDesign":
        return StructuredDesign(
            self._z, self._uncentred, self.block, weights, intercept, self._constants
        )

    def subset(self, keep: Array) -> "StructuredDesign":
        return StructuredDesign(self._z.subset(keep), self._uncentred, self.block)

    def __mul__(self, factors: Array) -> "StructuredDesign":
        return StructuredDesign(self._z, self._uncentred * factors, self.block)

    def __getitem__(self, which: slice | Array) -> Array:
        block = dense(self._z.rows(which) @ self._mixing)
        return block if self.root is None else scale_rows(block, self.root[which])

    def columns(self, which: slice | Array) -> Array:
        mixing = self._uncentred[:, which]
        _limits.check_cells(
            "Some columns of the design", self.n, mixing.shape[1], "Use fewer."
        )
        if isinstance(self._z, Compressed) and self.n < 8 * self._z.shape[1]:
            block = (self._z.by_column @ mixing.tocsc()).toarray()
        elif isinstance(self._z, Compressed):
            used = np.flatnonzero(np.diff(mixing.indptr))
            block = self._z.matrix[:, used] @ mixing[used].toarray()
        else:
            block = self._z.times(mixing.toarray())
        block -= self.centre[which]
        return self.whiten(block)

    @cached_property
    def _raw_squares(self) -> Array:
        w = np.ones(self.n) if self.weights is None else self.weights
        if self.p <= _thresholds.DENSE_SIDE and not isinstance(self._z, Compressed):
            return (self._uncentred * (self._weighted_gram @ self._uncentred)).sum(
                axis=0
            )
        # A smooth fills its columns of X, however few nonzeros it has in Z.
        width = 2 + self.sparse(slice(0, 1)).nnz // 8
        return reduce_blocks(lambda b: w[b] @ self.sparse(b).power(2), self.n, width)

    @cached_property
    def _weighted_gram(self) -> Array:
        return self._z.gram(self.weights)

    @cached_property
    def _cancelled(self) -> Array:
        """The columns whose centring would cancel most of the digits of Z'Z.

        If there are any, the products fall back on dense blocks of centred rows.
        """
        if self.intercept is None:
            return np.empty(0, int)
        total = self.n if self.weights is None else self.weights.sum()
        # A shift that is stored in T is not in Z'Z, and so cannot cancel there.
        ones = self._uncentred[:, [self.intercept]].nonzero()[0][0]
        shift = dense(self._uncentred[[ones]])[0]
        spread = self._raw_squares - total * self.centre**2
        offset = (self.centre - shift) ** 2 * (self.centre != 0)
        return np.flatnonzero(spread < _CANCELLED * total * offset)

    def column_squares(self) -> Array:
        total = self.n if self.weights is None else self.weights.sum()
        out = self._raw_squares - self.centre**2 * total
        for j in np.flatnonzero(out < 0.01 * self._raw_squares):
            out[j] = np.square(self.columns(np.array([j]))).sum()
        return out

    def times(self, c: Array) -> Array:
        if len(self._cancelled):
            return super().times(c)
        product = self._z.times(self._mixing @ c)
        if self.root is not None:
            np.multiply(product.T, self.root, out=product.T)
        return product

    def transpose_times(self, v: Array) -> Array:
        if len(self._cancelled):
            return super().transpose_times(v)
        return self._mixing.T @ self._z.transpose_times(self.whiten(v))

    def gram(self, d: Array | None = None, *vectors: Array) -> Array:
        if len(self._cancelled):
            return super().gram(d, *vectors)
        if d is None:
            inner = self._weighted_gram
        else:
            inner = self._z.gram(d if self.weights is None else d * self.weights)
        gram = self._mixing.T @ (inner @ self._mixing)
        return np.vstack([(gram + gram.T) / 2, *map(self.transpose_times, vectors)])

    def quadratic_forms(self, middle: Array) -> Array:
        if len(self._cancelled):
            return super().quadratic_forms(middle)
        inner = self._mixing @ (self._mixing @ middle).T
        forms = self._z.quadratic_forms((inner + inner.T) / 2)
        return forms if self.weights is None else forms * self.weights

    def by_group(self, d: Array, groups: Groups) -> Array:
        if len(self._cancelled):
            return super().by_group(d, groups)
        return dense(self._z.by_group(self.whiten(d), groups) @ self._mixing)

    def gram_of(self, rows: Array) -> Array:
        if len(self._cancelled):
            return super().gram_of(rows)
        weights = None if self.weights is None else self.weights[rows]
        return self._mixing.T @ (self._z.subset(rows).gram(weights) @ self._mixing)
