"""Engines: each holds a model's arrays, chooses lam, and solves for the fit.

With a Gaussian response and one penalty, one decomposition serves every lam, and those
engines are here. For several penalties or another family, see `iterative`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._selection import left_out, one_lam, uncertainty
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.decompose import decompose
from penreg._solvers.dense.factor import Factor
from penreg._solvers.dense.solver import require_least_squares
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Problem, require_spare_rows
from penreg._types import Array


class Engine(Protocol):
    data: Observations

    @property
    def closed_form(self) -> bool:
        """Whether the `Problem` of one fit gives the fit at every other lam."""

    def choose(self, criterion: str) -> Choice:
        """The lam that minimizes the criterion."""

    def complete(self, choice: Choice) -> Choice:
        """The choice, with any parameter of the family that goes with its lam."""

    def solve(self, choice: Choice) -> Fit: ...

    def choice_edf(self, choice: Choice, fit: Fit) -> float:
        """The degrees of freedom that it took to choose this fit's lams."""

    def along(self, base: Callable[[], Choice]) -> "PenaltyPath":
        """The fits along lam; with several lams, along multiples of `base`."""

    def subset(self, keep: Array) -> "Engine":
        """An engine with this basis and penalty, on the rows under a mask."""


@dataclass(frozen=True)
class PenaltyPath:
    """The fits as a function of one number t: lam, or a multiplier of several."""

    problem: Problem  # any one fit's, which gives the range of t and of the edf
    choice: Callable[[float], Choice]
    edf: Callable[[Array], Array]
    criteria: Callable[[Array], dict[str, Array]]  # edf, gcv, loocv and reml


def cp_scale(engine: Engine, problem: Problem | None) -> float:
    """The variance that Cp assumes: from least squares, or else from the REML fit."""
    scale = None if problem is None else one_lam.least_squares_scale(problem)
    if scale is None:
        fit = engine.solve(engine.choose("reml"))
        scale = fit.scale
    return scale


class LeastSquares:
    """A Gaussian model with one penalty. `build` makes its problem from data."""

    closed_form = True

    def __init__(
        self, data: Observations, build: Callable[[Observations], Problem]
    ) -> None:
        self.data, self._build = data, build

    @cached_property
    def problem(self) -> Problem:
        problem = self._build(self.data)
        require_spare_rows(problem)
        return problem

    @cached_property
    def _set_error(self) -> left_out.SetError:
        problem = self.problem
        pilot = Fit(problem.at(one_lam.near_reml(problem)))
        return left_out.SetError(self.data, lambda: Fit(problem.at(np.inf)), pilot)

    def choose(self, criterion: str) -> Choice:
        if criterion == "loocv" and self.data.sets is not None:
            return left_out.choose(self.problem, self._set_error)
        scale = cp_scale(self, self.problem) if criterion == "cp" else 1.0
        return one_lam.choose(self.problem, criterion, self.data.rounding, scale)

    def complete(self, choice: Choice) -> Choice:
        return choice

    def solve(self, choice: Choice) -> Fit:
        # A spline is defined at lam = 0 as its limit, the interpolant.
        return Fit(self.problem.at(max(choice.lam, one_lam.TINY)))

    def choice_edf(self, choice: Choice, fit: Fit) -> float:
        return uncertainty.of_one_lam(fit.smoother)

    def along(self, base: Callable[[], Choice]) -> PenaltyPath:
        problem = self.problem

        def edf(lams: Array) -> Array:
            return problem.n - problem.totals(lams).df_resid

        def criteria(lams: Array) -> dict[str, Array]:
            lams = np.maximum(lams, one_lam.TINY)
            t = problem.totals(lams)
            return {
                "edf": problem.n - t.df_resid,
                "gcv": one_lam.gcv(problem.n, t.rss, t.df_resid),
                "loocv": problem.deleted_mean_square(lams)
                if self.data.sets is None
                else np.array(
                    [self._set_error.exact(Fit(problem.at(lam))) for lam in lams]
                ),
                "reml": one_lam.reml(
                    problem.n, problem.null_dim, t.penalized_rss, t.log_det
                ),
            }

        return PenaltyPath(problem, Choice, edf, criteria)

    def subset(self, keep: Array) -> "LeastSquares":
        return LeastSquares(self.data.subset(keep), self._build)


class PenalizedLeastSquares(LeastSquares):
    """Least squares on given columns, where lam = 0 must determine them all."""

    def __init__(
        self, data: Observations, penalty: Penalty, factor: Factor | None = None
    ):
        found = self._found = functools.cache(lambda: factor or data.factor(penalty))
        self.penalty = penalty
        # Closing over `self` would make a cycle, which keeps a large X alive.
        super().__init__(data, lambda _: decompose(found(), penalty, data.names))

    @property
    def factor(self) -> Factor:
        return self._found()

    def solve(self, choice: Choice) -> Fit:
        if choice.lam == 0:
            require_least_squares(self.factor, self.data)
        return Fit(self.problem.at(choice.lam))

    def subset(self, keep: Array) -> "PenalizedLeastSquares":
        return PenalizedLeastSquares(self.data.subset(keep), self.penalty)
