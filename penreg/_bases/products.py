"""Tensor products of bases, and the indicator basis of a random effect."""

import functools
from collections.abc import Sequence

import numpy as np

from penreg._bases import Basis
from penreg._types import Array


def row_products(left: Array, right: Array) -> Array:
    """Each column of `left` times each of `right`; those of `right` vary fastest."""
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)


class TensorBasis:
    """All products of the margins' functions, with one penalty for each margin."""

    def __init__(self, margins: Sequence[Basis]) -> None:
        self.margins = margins
        weights = [margin.penalties[0] for margin in margins]
        self.penalties = np.array(
            [g.ravel() for g in np.meshgrid(*weights, indexing="ij")]
        )

    def evaluate(self, x: Array) -> Array:
        parts = (margin.evaluate(x[:, [j]]) for j, margin in enumerate(self.margins))
        return functools.reduce(row_products, parts)

    def raw_norm(self, x: Array) -> Array:
        norms = [margin.raw_norm(x[:, [j]]) for j, margin in enumerate(self.margins)]
        return np.prod(norms, axis=0)


class LevelBasis:
    """An indicator for each level, all under the same ridge penalty."""

    def __init__(self, levels: int) -> None:
        self.penalties = np.ones((1, levels))

    def evaluate(self, x: Array) -> Array:
        return (x == np.arange(self.penalties.shape[1])).astype(float)

    def raw_norm(self, x: Array) -> Array:
        return np.ones(len(x))
