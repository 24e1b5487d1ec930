"""Sparse matrices whose rows share one pattern of nonzeros, shifted sideways."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg._types import Array, Matrix

_NARROW = 6  # columns for each nonzero, up to which a dense product is the quicker


@dataclass(frozen=True)
class Band:
    """Row i holds ``values[i]`` in the columns ``first[i] + offsets``.

    Four neighbouring B-splines, an indicator of a level, their products, and dense
    columns all have this form.
    """

    first: Array
    offsets: Array
    values: Array
    width: int

    @classmethod
    def dense(cls, values: Array) -> "Band":
        n, width = values.shape
        return cls(np.broadcast_to(np.int32(0), n), np.arange(width), values, width)

    @classmethod
    def indicator(cls, codes: Array, levels: int) -> "Band":
        """A factor's dummy columns. A negative code is a new level: a row of zeros."""
        ones = np.broadcast_to(1.0, (len(codes), 1))
        if codes.min(initial=0) < 0:
            ones, codes = 1.0 * (codes >= 0)[:, None], np.maximum(codes, 0)
        return cls(codes.astype(np.int32), np.zeros(1, int), ones, levels)

    def __getitem__(self, rows: slice | Array) -> "Band":
        return Band(self.first[rows], self.offsets, self.values[rows], self.width)

    def __mul__(self, other: "Band") -> "Band":
        """The row-wise Kronecker product, as in a tensor product smooth."""
        return Band(
            self.first * np.int32(other.width) + other.first,
            np.add.outer(self.offsets * other.width, other.offsets).ravel(),
            row_products(self.values, other.values),
            self.width * other.width,
        )

    def matrix(self) -> Matrix:
        n, count = self.values.shape
        if count == self.width:
            return self.values
        places = (self.first[:, None] + self.offsets).ravel()
        parts = self.values.ravel(), places, count * np.arange(n + 1)
        return sparse.csr_array(parts, (n, self.width))

    def times(self, c: Matrix) -> Array:
        n, count = self.values.shape
        narrow = count < self.width <= _NARROW * count
        if sparse.issparse(c) or not narrow:
            product = self.matrix() @ c
            return product.toarray() if sparse.issparse(product) else product
        # A narrow band is quicker through BLAS, zeros and all. The product is in
        # Fortran order, as a model matrix is.
        filled = np.zeros(self.width * n)
        places = self.first * np.intp(n) + np.arange(n)
        for offset, column in zip(self.offsets, self.values.T, strict=True):
            filled[offset * n :][places] = column
        return (c.T @ filled.reshape(self.width, n)).T

    def column_sums(self) -> Array:
        first, out = self.first.astype(np.intp), np.zeros(self.width)
        for offset, column in zip(self.offsets, self.values.T, strict=True):
            out[offset:] += np.bincount(first, column, self.width - offset)
        return out


def row_products(left: Array, right: Array) -> Array:
    """The row-wise Kronecker product. The columns of `right` vary fastest."""
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)
