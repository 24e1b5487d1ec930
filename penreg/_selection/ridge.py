"""The engine of Gaussian ridge regression, with Obenchain's shapes and factors."""

from typing import cast

from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._selection import shrinkage
from penreg._selection.engines import PenalizedLeastSquares
from penreg._selection.one_lam import Choice, lam_for_edf
from penreg._solvers.dense.decompose import CoefficientAxes, decompose
from penreg._solvers.dense.factor import Factor
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import require_spare_rows
from penreg._types import Array


class Shrinkage(PenalizedLeastSquares):
    """Ridge whose penalty on a principal axis is its eigenvalue to the `shape`."""

    def __init__(
        self,
        data: Observations,
        penalty: Penalty,
        shape: float | str,
        factor: Factor | None = None,
    ) -> None:
        super().__init__(data, penalty, factor)
        self._shape = shape

    @cached_property
    def ordinary(self) -> DenseProblem:
        """The spectrum of shape 0, whose axes every shape shares."""
        spectrum = decompose(self.factor, self.penalty, self.data.names)
        require_spare_rows(spectrum)
        return spectrum

    @cached_property
    def problem(self) -> DenseProblem:
        if self.shape:
            return shrinkage.with_shape(self.ordinary, self.shape)
        return self.ordinary

    @cached_property
    def shape(self) -> float:
        if isinstance(self._shape, str):
            return shrinkage.most_likely_shape(self.ordinary)
        return self._shape

    @property
    def axes(self) -> int:
        """The number of principal axes, which is the greatest extent."""
        return self.ordinary.rank - self.ordinary.null_dim

    @property
    def directions(self) -> Array:
        """The principal directions of the scaled predictors, as columns."""
        return cast(CoefficientAxes, self.ordinary.axes).directions

    def lam_for_extent(self, extent: float) -> float:
        """The lam that takes `extent` degrees of freedom from least squares."""
        line = self.along(lambda: Choice(1.0))
        return lam_for_edf(line.edf, self.problem, self.problem.rank - extent)

    def choose(self, criterion: str) -> Choice:
        if criterion not in ("ml", "2/p"):
            return super().choose(criterion)
        best = shrinkage.most_likely(self.ordinary, self.shape)
        if criterion == "ml" or self.axes <= 2:
            return Choice(best.lam, criterion)
        return Choice(self.lam_for_extent(best.extent * 2 / self.axes), criterion)

    def solve(self, choice: Choice) -> Fit:
        if choice.factors is None:
            return super().solve(choice)
        if (choice.factors == 1).all():
            return super().solve(Choice(0.0))
        return Fit(shrinkage.with_factors(self.ordinary, choice.factors).at(1.0))

    def under(self, penalty: Penalty) -> "Shrinkage":
        """This engine with another penalty, which must leave the intercept free."""
        return Shrinkage(self.data, penalty, self._shape, self.factor)

    def subset(self, keep: Array) -> "Shrinkage":
        return Shrinkage(self.data.subset(keep), self.penalty, self.shape)
