"""Tensor products of bases, and the indicator basis of a random effect."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from penreg._bases import Basis
from penreg._matrices.band import Band
from penreg._types import Array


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

    def raw_norm(self, x: Array) -> Array:
        norms = [margin.raw_norm(x[:, [j]]) for j, margin in enumerate(self.margins)]
        return np.prod(norms, axis=0)


class LevelBasis(Basis):
    """An indicator for each level, all under the same ridge penalty."""

    def __init__(self, levels: int) -> None:
        self.penalties = np.ones((1, levels))
        self.mixing = sparse.eye_array(levels, format="csr")

    def local(self, x: Array) -> Band:
        return Band.indicator(x[:, 0], self.penalties.shape[1])
