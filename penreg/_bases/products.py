"""Tensor products of bases, and the indicator basis of a random effect."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from penreg._bases import Basis
from penreg._matrices.band import Band, row_products
from penreg._types import Array, Matrix


class TensorBasis(Basis):
    """All products of the margins' functions, with one penalty for each margin."""

    def __init__(self, margins: Sequence[Basis]) -> None:
        self.margins = margins
        self.mixing = functools.reduce(np.kron, (margin.mixing for margin in margins))
        weights = [margin.penalties[0] for margin in margins]
        self.penalties = np.array(
            [g.ravel() for g in np.meshgrid(*weights, indexing="ij")]
        )

    def local(self, x: Array) -> Band:
        parts = (margin.local(x[:, [j]]) for j, margin in enumerate(self.margins))
        return functools.reduce(operator.mul, parts)

    def raw(self, x: Array) -> Matrix:
        parts = (margin.raw(x[:, [j]]) for j, margin in enumerate(self.margins))
        return functools.reduce(
            row_products, (sparse.csr_array(p).toarray() for p in parts)
        )


class LevelBasis(Basis):
    """A random effect: indicators of levels times any numbers, under one ridge.

    `counts` has the number of levels of each variable, and None for a number.
    """

    def __init__(self, counts: Sequence[int | None]) -> None:
        self._counts, size = counts, math.prod(count or 1 for count in counts)
        self.penalties = np.ones((1, size))
        self.mixing = sparse.eye_array(size, format="csr")

    def local(self, x: Array) -> Band:
        parts = (
            Band.dense(x[:, [j]]) if count is None else Band.indicator(x[:, j], count)
            for j, count in enumerate(self._counts)
        )
        return functools.reduce(operator.mul, parts)
