"""Weighted least squares on the columns of a design, under any diagonal penalty."""

from dataclasses import replace

import numpy as np

from penreg._lazy import cached_property
from penreg._matrices.design import triangle
from penreg._solvers.dense.decompose import (
    decompose,
    free_columns,
    gram_log_det,
    require_full_rank,
)
from penreg._solvers.dense.factor import Factor
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.deviance import GaussianDeviance
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Smoother, require_spare_rows
from penreg._types import Array
from penreg.errors import IdentifiabilityError


class DenseSolver:
    """A `Solver` that decomposes the whole design."""

    gaussian_log_det = 0.0  # its deviance has the unpenalized columns projected out

    def __init__(self, data: Observations, total: Penalty) -> None:
        self.data, self.total = data, total

    @cached_property
    def _factor(self) -> Factor:
        return self.data.factor(self.total)

    def problem(self, weights: Array | None = None) -> DenseProblem:
        if weights is None:  # any penalty will do; this one suits each column's size
            weights = (self._factor.column_norms**2 + 1e-300) * (self.total.weights > 0)
        penalty = replace(self.total, weights=weights)
        problem = decompose(self._factor, penalty, self.data.names)
        require_spare_rows(problem)
        return problem

    def _identified(self) -> Array:
        """The unpenalized columns, after the refusals of `problem` but not its SVD."""
        x0 = free_columns(self._factor, self.total, self.data.names)
        if self.data.n <= x0.shape[1]:
            require_spare_rows(self.problem())
        return x0

    def gaussian(self, penalties: Array) -> GaussianDeviance:
        self._identified()
        factor = self._factor
        return GaussianDeviance(factor.r, factor.z, factor.rss, self.data.n, penalties)

    def iteration_rows(self, penalties: Array) -> tuple[Observations, Array, float]:
        factor, total = self._factor, self.total
        # IRLS needs only the factor's columns, so the response's memory is freed.
        self._factor = replace(factor, y=np.empty(0))
        direct = self.data.x.structured and total.rotation is None and factor.by_gram
        if len(penalties) == 1 and not direct:
            # On its own axes a wide or rotated design is narrow and well conditioned.
            problem = self.problem(total.weights)
            return self.data.on_axes(problem), problem.eigenvalues[None], 0.0
        log_det = gram_log_det(triangle(self._identified()))
        return self.data.centred(factor.design), penalties, log_det

    def require_unique(self, weights: Array) -> None:
        if weights.any():
            decompose(
                self._factor, replace(self.total, weights=weights), self.data.names
            )
        else:
            require_least_squares(self._factor, self.data)

    def smoother(
        self, weights: Array, lam: float, working: Observations | None = None
    ) -> Smoother:
        factor = self._factor if working is None else working.factor(self.total)
        penalty = replace(self.total, weights=weights)
        return decompose(factor, penalty, self.data.names).at(lam)

    def is_accurate(self, smoother: Smoother) -> bool:
        return True


def require_least_squares(factor: Factor, data: Observations) -> None:
    """Refuse lam = 0 where least squares is not unique, or leaves no residual."""
    require_full_rank(factor, data.names)
    if factor.wide:
        raise IdentifiabilityError(
            f"There are too few rows: at lam = 0, {factor.design.n} rows leave no "
            f"residual for {factor.design.p} coefficients. Use lam > 0."
        )
