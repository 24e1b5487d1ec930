"""The rows that are fitted, and what a fit asks of a solver for them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from penreg import _limits
from penreg._blocks import fill_blocks
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix, weighted_mean
from penreg._matrices.sets import RowSets
from penreg._solvers.dense.factor import Factor, factorize
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.deviance import GaussianDeviance
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Problem, Smoother
from penreg._types import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Observations:
    """The arrays that an engine fits: the complete rows that have weight.

    Here they are in memory, as one partition. `penreg._dask` has the subclass whose
    `reduce` visits many.
    """

    in_memory: ClassVar[bool] = True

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
        """The sum of the logs of the weights."""
        return 0.0 if self.weights is None else float(np.log(self.weights).sum())

    def squares(self, centred: bool) -> float:
        """The weighted sum of squares of the response, about its mean or about zero."""
        y = self.response - (
            weighted_mean(self.response, self.weights) if centred else 0
        )
        return float(y @ (y if self.weights is None else y * self.weights))

    def holds_constant(self, span: Smoother) -> bool:
        """Whether the smoother `span` can reproduce a constant."""
        weights = span.problem.weights
        root = np.ones(self.n) if weights is None else np.sqrt(weights)
        return bool(np.abs(span.residualize(root) / root).max() < 1e-8)

    @property
    def response(self) -> Array:
        """What least squares fits: y less the offset."""
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def rounding(self) -> float:
        """A sum of squares so small that it could be rounding alone."""
        return 1e-26 * self.squares(True) + 16e-32 * self.squares(False)

    @property
    def precisions(self) -> Array:
        """The weights, which are ones if none were given."""
        return np.broadcast_to(1.0, self.n) if self.weights is None else self.weights

    def reduce(self, function: Callable[["Observations"], T], add: Any) -> T:
        """One pass: `function` of each partition, combined by `add`."""
        return function(self)

    def with_design(self, function: Callable[[DesignMatrix], Any]) -> "Observations":
        """The same rows, with `function` of each partition's design in its place."""
        return replace(self, x=function(self.x))

    def centred(self, design: DesignMatrix) -> "Observations":
        """The same rows, centred about the intercept of this whitened design."""
        if design.weights is not None:
            design = self.x.whitened(None, design.intercept)
        return replace(self, x=design)

    def on_axes(self, problem: DenseProblem) -> "Observations":
        """The same rows, with the problem's axes as their columns."""
        shape, root = (self.n, problem.u.rank), np.sqrt(self.precisions)[:, None]
        instead = "Use fewer columns."
        _limits.check_cells("The design on its axes", *shape, instead, more=12 * self.n)
        u = fill_blocks(lambda b: problem.u[b] / root[b], np.empty(shape), self.x.p)
        return replace(self, x=DenseDesign(u))

    def working(
        self,
        source: "Observations",
        function: Callable[["Observations"], tuple[Array, Array]],
    ) -> "Observations":
        """These columns, with the response and weights that `function` gives.

        It reads `source`, which holds the same rows under another design.
        """
        y, weights = function(source)
        return replace(self, y=y, weights=weights, offset=None)

    def state(self, **given: Any) -> dict[str, Any]:
        """What `stored_fit` would need of these working rows. In memory, nothing."""
        return {}

    def stored_fit(self, choice: Any, solver: "Solver") -> Any:
        """The fit at this choice, if it was saved in place of the rows."""
        return None

    def free_intercept(self, penalty: Penalty) -> int | None:
        """The constant column, if the penalty leaves it alone."""
        j = self.x.constant
        if j is None or penalty.weights[j]:
            return None
        return j if penalty.rotation is None or penalty.rotation[j, j] == 1 else None

    def factor(self, penalty: Penalty) -> Factor:
        _limits.check_side(
            "The factorization", min(self.x.shape), "Use fewer columns.", 10
        )
        design = self.x.whitened(self.weights, self.free_intercept(penalty))
        return factorize(design, self.response)


class Solver(Protocol):
    """Weighted least squares on the columns of `data`, under diagonal penalties.

    `total` is the sum of the penalties, and so says which columns are free, that is,
    unpenalized. Below, `weights` is a penalty's diagonal, not the rows' weights.
    """

    data: Observations
    total: Penalty

    def __init__(self, data: Observations, total: Penalty) -> None: ...

    def problem(self, weights: Array | None = None) -> Problem:
        """The data under a penalty. It refuses, by name, what no lam could identify."""

    def gaussian(self, penalties: Array) -> GaussianDeviance:
        """The sum of squares, as a function of the coefficients."""

    @property
    def gaussian_log_det(self) -> float:
        """log det X'WX of the free columns, if `gaussian` keeps those; else 0."""

    def iteration_rows(self, penalties: Array) -> tuple[Observations, Array, float]:
        """The rows and penalties in IRLS's coordinates, and REML's log det constant."""

    def require_unique(self, weights: Array) -> None:
        """Refuse a penalty that leaves some columns aliased."""

    def smoother(
        self, weights: Array, lam: float, working: Observations | None = None
    ) -> Smoother:
        """The fit under lam times a penalty; of the `working` rows, if given."""

    def is_accurate(self, smoother: Smoother) -> bool:
        """False if the dense solver would keep more digits of this fit."""


def add_each(a: Sequence[Any], b: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(map(operator.add, a, b))
