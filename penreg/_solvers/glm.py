"""A penalized likelihood fit, seen through its last working problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from penreg._matrices.dense import DenseDesign
from penreg._solvers.dense import DenseFit, DenseProblem
from penreg._solvers.newton import Curvature, Irls, Solution
from penreg._solvers.protocol import Change, Undetermined
from penreg._types import Array


class WorkingFit(DenseFit):
    """A `Smoother` whose closed forms are one-step values. `reweight` is exact."""

    exact = False

    def __init__(
        self,
        irls: Irls,
        solution: Solution,
        least_squares: Callable[[Array, Array], DenseProblem],
        lam: float,
    ) -> None:
        self.irls, self.solution, self.likelihood = irls, solution, irls.likelihood
        self.score, self.weights = self.likelihood.score_and_information(solution.eta)
        response = solution.eta + self.score / self.weights
        super().__init__(least_squares(self.weights, response), lam)
        self.known_scale = self.likelihood.known_scale
        self.converged = solution.converged

    @property
    def deviance(self) -> float:
        return self.solution.deviance

    @property
    def pearson(self) -> Array:
        return -self.diagonals.e if self.likelihood.falls else self.diagonals.e

    @property
    def deviance_residuals(self) -> Array:
        return self.likelihood.deviance_residuals(self.solution.eta)

    def log_likelihood(self, scale: float) -> float:
        return self.likelihood.log_likelihood(self.solution.eta, scale)

    def deleted_deviance(self) -> float:
        h, m, _, _, e, _ = self.diagonals
        move = h * e / np.where(m > 0, m, np.inf) / np.sqrt(self.weights)
        return min(self.likelihood.deviance(self.solution.eta - move) / len(h), 1e300)

    def why_unconverged(self) -> list[str]:
        if self.converged:
            return []
        said = ["The fit did not converge."]
        if self.likelihood.can_separate:
            said.append(
                "The data may be separated: a term, such as a level without events, "
                "predicts some rows perfectly. Penalize it more, or remove it."
            )
        if self.likelihood.fragile_link:
            said.append("The log or logit link may be steadier than this one.")
        return said

    def observed_smooth(self, v: Array) -> Array:
        return self.u.expand(self.sensitivity @ self.u.project(v))

    def reweight(self, factor: Array) -> Change:
        super().reweight(factor)  # refuses what the remaining rows cannot determine
        likelihood, old = self.likelihood.reweighted(factor), self.solution
        irls = Irls(self.irls.design, likelihood, self.irls.penalties)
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

    def null_deviance(self, total: float) -> float:
        constant = Irls(
            DenseDesign(np.ones((self.u.n, 1))), self.likelihood, np.zeros((1, 1))
        )
        return constant.solve(np.zeros(1)).deviance

    @cached_property
    def weight_ratio(self) -> Array:
        return self.likelihood.curvature(self.solution.eta) / self.weights

    @cached_property
    def sensitivity(self) -> Array:
        if self.likelihood.canonical:
            return np.diag(self.delta)
        excess = self.weight_ratio - 1
        root = np.outer(np.sqrt(self.delta), np.sqrt(self.delta))
        return root * np.linalg.inv(np.eye(self.u.rank) + root * self.u.gram(excess))

    @cached_property
    def skew(self) -> Array:
        slope = self.likelihood.weight_slope(self.solution.eta, observed=True)
        return slope / self.weights**1.5
