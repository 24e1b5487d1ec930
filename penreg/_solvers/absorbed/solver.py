"""Weighted least squares with one large factor, in time linear in its levels.

The factor's block of X'WX is diagonal, which makes X'WX an arrowhead matrix. To absorb
the factor is to eliminate that block.
"""

import copy
from typing import cast

import numpy as np

from penreg import _limits
from penreg._arguments import listing
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import LevelDesign
from penreg._matrices.design import DesignMatrix
from penreg._matrices.structured import StructuredDesign
from penreg._solvers.absorbed.equations import MOST_CONDITION
from penreg._solvers.absorbed.smoother import AbsorbedProblem, AbsorbedSmoother
from penreg._solvers.dense.solver import DenseSolver
from penreg._solvers.deviance import GaussianDeviance
from penreg._solvers.hessian import NULL_EIGENVALUE, ArrowheadHessian
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Smoother, require_spare_rows
from penreg._types import Array
from penreg.errors import IdentifiabilityError


def can_absorb(x: DesignMatrix) -> bool:
    """Whether the design has a factor that is worth absorbing."""
    levels = x.block.stop - x.block.start
    rest = x.p - levels
    small = rest <= _limits.SIDE and levels * rest <= _limits.CELLS // 8
    # Near interpolation 1 - h needs the digits of the dense solver.
    tall = x.n >= 1.2 * x.p or min(x.shape) > _limits.SIDE
    return levels > 0 and small and tall


def require_axes(x: DesignMatrix) -> None:
    """Raise if X has too many columns for the dense solver's principal axes."""
    instead = "Give lam, or choose it by 'gcv' or 'reml'."
    _limits.check_side("Ridge's principal axes", x.p, instead)


class AbsorbedSolver:
    """A `Solver` that works on the arrowhead X'WX, by its Schur complement."""

    def __init__(self, data: Observations, total: Penalty) -> None:
        self.data, self.total = data, total

    @cached_property
    def _design(self) -> LevelDesign:
        x = cast(StructuredDesign, self.data.x)
        levels = x.block.stop - x.block.start
        rest = x.p - levels
        # A search for lam holds the arrowhead, its inverse and their derivatives.
        numbers = 5 * levels * rest + 11 * rest**2 + 20 * x.n
        _limits.check_memory("The fit", numbers, "Use factors with fewer levels.")
        return LevelDesign(x, self.data.free_intercept(self.total))

    @cached_property
    def _problem(self) -> AbsorbedProblem:
        data = self.data
        problem = AbsorbedProblem(
            self._design, data.response, data.weights, self.total.weights
        )
        require_spare_rows(problem)
        self._require_definite(
            problem.hessian(np.inf),
            "They are not penalized, so no lam can separate them. Remove or penalize "
            "one.",
        )
        return problem

    def problem(self, weights: Array | None = None) -> AbsorbedProblem:
        return self._problem if weights is None else self._problem.with_penalty(weights)

    @property
    def gaussian_log_det(self) -> float:
        return self._problem.free_log_det

    def gaussian(self, penalties: Array) -> GaussianDeviance:
        sums = copy.copy(self._problem.sums)
        sums.penalties = penalties
        return sums

    def iteration_rows(self, penalties: Array) -> tuple[Observations, Array, float]:
        rows = self.data.with_design(lambda _: self._problem.rows)
        return rows, penalties, self._problem.free_log_det

    def require_unique(self, weights: Array) -> None:
        self._require_definite(
            ArrowheadHessian(self._problem.sums.gram, weights),
            "At lam = 0 the fit is not unique. Use lam > 0, or remove a column.",
        )

    def _require_definite(self, hessian: ArrowheadHessian, advice: str) -> None:
        if hessian.condition < 1 / NULL_EIGENVALUE:
            return
        values, vectors = hessian.spectrum
        null = vectors[:, values < 10 * NULL_EIGENVALUE]
        involved = np.abs(null).max(axis=1, initial=0) > 1e-3
        empty = self._design.block.start + np.flatnonzero(hessian.level_inverse == 0)
        names = [self.data.names[j] for j in (*self._design.others[involved], *empty)]
        raise IdentifiabilityError(
            f"The columns {listing(names)} are constant where rows have weight, or "
            f"aliased, perhaps with the levels of the largest factor. {advice}"
        )

    def smoother(
        self, weights: Array, lam: float, working: Observations | None = None
    ) -> Smoother:
        data, total = working or self.data, self.total
        if working is None:
            problem = self.problem(weights)
        else:
            problem = AbsorbedProblem(
                self._design, data.response, data.weights, weights
            )

        def with_axes() -> Smoother:
            require_axes(data.x)
            return DenseSolver(data, total).smoother(weights, lam)

        return AbsorbedSmoother(problem, lam, with_axes)

    def is_accurate(self, smoother: Smoother) -> bool:
        x, absorbed = self.data.x, cast(AbsorbedSmoother, smoother)
        if x.p > _limits.SIDE or x.n * x.p > _limits.CELLS:
            return True  # no other solver could do better
        hessian = absorbed.factored
        if absorbed.lam < 1e-200:  # where that is a pseudo-inverse
            hessian = ArrowheadHessian(hessian.gram, absorbed.penalty)
        return hessian.condition <= MOST_CONDITION
