"""Tensor products of bases, and the bases of random effects."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from penreg._bases import Basis
from penreg._matrices.band import Band, row_products
from penreg._matrices.nonzeros import dense
from penreg._types import Array, Matrix


class TensorBasis(Basis):
    """All products of the margins' functions, with one penalty for each margin.

    `variables` has the columns of x that each margin reads. A pure `interaction` has
    no products with a margin's constant, and so no constant of its own.
    """

    def __init__(
        self,
        margins: Sequence[Basis],
        variables: list[list[int]],
        interaction: bool = False,
    ) -> None:
        self._margins = list(zip(margins, variables, strict=True))
        start = int(interaction)
        mixings = (dense(margin.mixing)[:, start:] for margin in margins)
        self.mixing = functools.reduce(np.kron, mixings)
        weights = [margin.penalties[0, start:] for margin in margins]
        self.penalties = np.array(
            [g.ravel() for g in np.meshgrid(*weights, indexing="ij")]
        )

    def local(self, x: Array) -> Band:
        parts = (margin.local(x[:, own]) for margin, own in self._margins)
        return functools.reduce(operator.mul, parts)

    def raw(self, x: Array) -> Matrix:
        parts = (margin.raw(x[:, own]) for margin, own in self._margins)
        return functools.reduce(row_products, map(dense, parts))


class RandomEffectBasis(Basis):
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


class FactorSmoothBasis(Basis):
    """mgcv's "fs" basis: a random curve for each level, coded in column `which` of x.

    The curves share one roughness penalty, and one ridge penalty for each function in
    its null space.
    """

    def __init__(self, curve: Basis, levels: int, which: int) -> None:
        self.curve, self._levels, self._which = curve, levels, which
        weights = curve.penalties[0]
        self.penalties = np.tile(
            np.vstack([weights, np.eye(len(weights))[weights == 0]]), levels
        )
        self.mixing = sparse.csr_array(
            sparse.kron(sparse.eye_array(levels), curve.mixing)
        )

    def local(self, x: Array) -> Band:
        levels = Band.indicator(x[:, self._which], self._levels)
        return levels * self.curve.local(np.delete(x, self._which, axis=1))
