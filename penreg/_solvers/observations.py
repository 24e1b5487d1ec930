"""The data, as the engines see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _limits
from penreg._data.sample import Sample
from penreg._families.base import Family
from penreg._fitting.likelihood import Likelihood
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix, weighted_mean
from penreg._matrices.sets import RowSets
from penreg._solvers.dense.factor import Factor, factorize
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Smoother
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
    def n(self) -> int:
        return self.x.n

    @property
    def total_weight(self) -> float:
        return float(self.n if self.weights is None else self.weights.sum())

    @property
    def log_weights(self) -> float:
        return 0.0 if self.weights is None else float(np.log(self.weights).sum())

    def squares(self, centred: bool) -> float:
        """The weighted sum of squares of the response, about its mean or about zero."""
        y = self.response - (
            weighted_mean(self.response, self.weights) if centred else 0
        )
        return float(y @ (y if self.weights is None else y * self.weights))

    def holds_constant(self, span: Smoother) -> bool:
        """Whether this fit can reproduce a constant."""
        weights = span.problem.weights
        root = np.ones(self.n) if weights is None else np.sqrt(weights)
        return bool(np.abs(span.residualize(root) / root).max() < 1e-8)

    @property
    def response(self) -> Array:
        """What least squares fits."""
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def rounding(self) -> float:
        """A sum of squares so small that it could be rounding alone."""
        return 1e-26 * self.squares(True) + 16e-32 * self.squares(False)

    def likelihood(self, family: Family) -> Likelihood:
        w = np.broadcast_to(1.0, self.n) if self.weights is None else self.weights
        offset = np.broadcast_to(0.0, self.n) if self.offset is None else self.offset
        return Likelihood(family, self.y, w, offset)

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


def observations(sample: Sample, is_curve: bool = False) -> Observations:
    """The rows with weight. By default, a curve's windows follow its x."""
    x = sample.operator()
    y, weights, offset = map(
        sample.active, (sample.endog, sample.weights, sample.offset)
    )
    along = x[:][:, 0] if is_curve and x.p == 1 else None
    return Observations(
        x, y, weights, offset, sample.design.names, sample.row_sets(along)
    )
