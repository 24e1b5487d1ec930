"""The data, as the engines see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _limits
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix, weighted_mean
from penreg._matrices.sets import RowSets
from penreg._solvers.factor import Factor, factorize
from penreg._solvers.penalty import Penalty
from penreg._types import Array


@dataclass(frozen=True)
class Observations:
    """The arrays that an engine fits: the complete rows that have weight."""

    x: DesignMatrix
    y: Array
    weights: Array | None
    offset: Array | None
    names: Sequence[Any]
    sets: RowSets | None = None  # of rows that depend on each other

    def subset(self, keep: Array) -> "Observations":
        w, offset = (
            None if v is None else v[keep] for v in (self.weights, self.offset)
        )
        sets = None if self.sets is None else self.sets.subset(keep)
        return Observations(
            self.x.subset(keep), self.y[keep], w, offset, self.names, sets
        )

    @property
    def response(self) -> Array:
        """What least squares fits."""
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def rounding(self) -> float:
        """A sum of squares so small that it could be rounding alone."""
        y, level = self.response, weighted_mean(self.response, self.weights)
        root = 1.0 if self.weights is None else np.sqrt(self.weights)
        spread, size = (np.linalg.norm(v * root) for v in (y - level, y))
        return float((1e-13 * spread) ** 2 + (4e-16 * size) ** 2)

    def free_intercept(self, penalty: Penalty) -> int | None:
        """The constant column, if the penalty leaves it alone."""
        j = self.x.constant
        if j is None or penalty.weights[j]:
            return None
        return j if penalty.rotation is None or penalty.rotation[j, j] == 1 else None

    def factor(self, penalty: Penalty) -> Factor:
        _limits.check_side("The factorization", min(self.x.shape), "Use fewer columns.")
        design = self.x.whitened(self.weights, self.free_intercept(penalty))
        return factorize(design, self.response)
