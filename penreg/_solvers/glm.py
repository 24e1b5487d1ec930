"""A penalized likelihood fit, seen through its last working problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from penreg._solvers.dense import DenseFit
from penreg._solvers.newton import Curvature, Irls, Solution
from penreg._solvers.protocol import Change, Undetermined
from penreg._solvers.rows import Rows
from penreg._solvers.spectrum import Spectrum
from penreg._types import Array


class WorkingFit(DenseFit):
    """A `Smoother` whose closed forms are one-step values. `reweight` is exact."""

    def __init__(
        self,
        irls: Irls,
        solution: Solution,
        least_squares: Callable[[Array, Array], Spectrum],
        lam: float,
    ) -> None:
        self.irls, self.solution, self.likelihood = irls, solution, irls.likelihood
        self.score, self.weights = self.likelihood.score_and_information(solution.eta)
        response = solution.eta + self.score / self.weights
        super().__init__(least_squares(self.weights, response), lam)

    def reweight(self, factor: Array) -> Change:
        super().reweight(factor)  # refuses what the remaining rows cannot determine
        likelihood, old = self.likelihood.reweighted(factor), self.solution
        irls = Irls(self.irls.rows, likelihood, self.irls.penalties)
        new = irls.solve(old.penalty, old.b)
        if old.converged and not new.converged:
            raise Undetermined(np.flatnonzero(factor != 1), diverged=True)
        score, weights = likelihood.score_and_information(new.eta)
        # Both fits satisfy X'score = P b, so A (b - b_new) is X' times this.
        pull = self.weights * (old.eta - new.eta) + self.score - score
        expected: Curvature = irls.expected(new)
        edf = float((expected.inverse * expected.gram).sum())
        kept = factor > 0
        pearson = float((score[kept] ** 2 / weights[kept]).sum())
        return Change(pull / np.sqrt(self.weights), pearson, kept.sum() - edf, edf)

    def null_deviance(self) -> float:
        """The deviance of an intercept and the offset alone."""
        constant = Irls(Rows(np.ones((self.u.n, 1))), self.likelihood, np.zeros((1, 1)))
        return constant.solve(np.zeros(1)).deviance

    @cached_property
    def curvature_ratio(self) -> Array:
        """Observed over expected weights; 1 for a canonical link."""
        return self.likelihood.curvature(self.solution.eta) / self.weights

    @cached_property
    def sensitivity(self) -> Array:
        """K with ``X A^-1 X' = U K U'`` when A has the observed weights."""
        if self.likelihood.canonical:
            return np.diag(self.delta)
        excess = self.curvature_ratio - 1
        root = np.outer(np.sqrt(self.delta), np.sqrt(self.delta))
        return root * np.linalg.inv(np.eye(self.u.rank) + root * self.u.gram(excess))

    @cached_property
    def skew(self) -> Array:
        """The third derivative of minus the log likelihood, whitened."""
        slope = self.likelihood.weight_slope(self.solution.eta, observed=True)
        return slope / self.weights**1.5
