"""Engines: each holds a model's arrays, chooses lam, and solves for the fit.

With a Gaussian response and one penalty, one decomposition serves every lam. With
several, each trial needs a solve of its own. Other families are in `likelihoods`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from penreg._lazy import cached_property
from penreg._progress import progress
from penreg._selection import left_out, one_lam, search, uncertainty
from penreg._selection.criteria import Reml
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.decompose import decompose, require_full_rank
from penreg._solvers.dense.factor import Factor
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.deviance import Deviance, GaussianDeviance
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Problem, Smoother
from penreg._types import Array
from penreg.errors import IdentifiabilityError


class Engine(Protocol):
    data: Observations

    @property
    def closed_form(self) -> bool:
        """Whether the `Problem` of one fit gives the fit at every other lam."""

    def choose(self, criterion: str) -> Choice:
        """The lam that minimizes the criterion."""

    def complete(self, choice: Choice) -> Choice:
        """The choice, with any parameter of the family that goes with its lam."""

    def solve(self, choice: Choice) -> Smoother: ...

    def choice_edf(self, choice: Choice, fit: Smoother) -> float:
        """The degrees of freedom that it took to choose this fit's lams."""

    def along(self, base: Callable[[], Choice]) -> "PenaltyPath":
        """The fits along lam; with several lams, along multiples of `base`."""

    def subset(self, keep: Array) -> "Engine":
        """The same basis and penalty on the rows under a mask."""


@dataclass(frozen=True)
class PenaltyPath:
    """The fits as a function of one number t: lam, or a multiplier of several."""

    problem: Problem  # one of them, which shows the range of t and of the edf
    choice: Callable[[float], Choice]
    edf: Callable[[Array], Array]
    criteria: Callable[[Array], dict[str, Array]]  # edf, gcv, loocv and reml


def require_spare_rows(problem: Problem) -> None:
    if problem.n <= problem.null_dim:
        raise IdentifiabilityError(
            f"There are too few rows: {problem.n} leave no residual once the "
            f"{problem.null_dim} unpenalized coefficients are fitted."
        )


def _cp_scale(engine: Engine, problem: Problem | None) -> float:
    """That of least squares or, failing that, of the REML fit."""
    scale = None if problem is None else one_lam.least_squares_scale(problem)
    if scale is None:
        fit = engine.solve(engine.choose("reml"))
        scale = 1.0 if fit.known_scale else fit.rss / fit.df_resid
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
        assert self.data.sets is not None
        problem = self.problem
        return left_out.SetError(
            self.data.sets,
            lambda: problem.at(np.inf),
            problem.at(one_lam.near_reml(problem)),
        )

    def choose(self, criterion: str) -> Choice:
        if criterion == "loocv" and self.data.sets is not None:
            return left_out.choose(self.problem, self._set_error)
        scale = _cp_scale(self, self.problem) if criterion == "cp" else 1.0
        return one_lam.choose(self.problem, criterion, self.data.rounding, scale)

    def complete(self, choice: Choice) -> Choice:
        return choice

    def solve(self, choice: Choice) -> Smoother:
        # A spline is defined at lam = 0 as its limit, the interpolant.
        return self.problem.at(max(choice.lam, one_lam.TINY))

    def choice_edf(self, choice: Choice, fit: Smoother) -> float:
        return uncertainty.of_one_lam(fit)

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
                else np.array([self._set_error.exact(problem.at(lam)) for lam in lams]),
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

    def solve(self, choice: Choice) -> Smoother:
        if choice.lam == 0:
            require_least_squares(self.factor, self.data.names)
        return self.problem.at(choice.lam)

    def subset(self, keep: Array) -> "PenalizedLeastSquares":
        return PenalizedLeastSquares(self.data.subset(keep), self.penalty)


def require_least_squares(factor: Factor, names: Sequence[Any]) -> None:
    require_full_rank(factor, names)
    if factor.wide:
        raise IdentifiabilityError(
            f"There are too few rows: at lam = 0, {factor.design.n} rows leave no "
            f"residual for {factor.design.p} coefficients. Use lam > 0."
        )


class SeveralPenalties:
    """A Gaussian model with a lam for each of several diagonal penalties.

    `penalties` has a row for each; they act on the coordinates of `rotation`. Lams
    are chosen by Newton's method on their logs (Wood 2011), but for those that are
    `fixed_lams`, which is NaN for the others.
    """

    closed_form = False

    def __init__(
        self,
        data: Observations,
        penalties: Array,
        rotation: Array | None = None,
        fixed_lams: Array | None = None,
    ) -> None:
        self.data, self.penalties = data, penalties
        self.fixed_lams = (
            np.full(len(penalties), np.nan) if fixed_lams is None else fixed_lams
        )
        self._total = Penalty(penalties.sum(axis=0), rotation)

    @cached_property
    def _factor(self) -> Factor:
        return self.data.factor(self._total)

    def _identified(self, weights: Array | None = None) -> DenseProblem:
        """Decompose under some penalty, which names the columns that are aliased."""
        if weights is None:  # one that is in proportion to each column
            weights = (self._factor.column_norms**2 + 1e-300) * (
                self._total.weights > 0
            )
        penalty = replace(self._total, weights=weights)
        problem = decompose(self._factor, penalty, self.data.names)
        require_spare_rows(problem)
        return problem

    @cached_property
    def deviance(self) -> Deviance:
        """The deviance as a function of the coefficients."""
        self._identified()
        factor, n = self._factor, self.data.n
        return GaussianDeviance(factor.r, factor.z, factor.rss, n, self.penalties)

    def _searched_at(self, choice: Choice) -> Deviance:
        """What the criteria see."""
        return self.deviance

    def _bounded(self, lam: Array | float) -> Array:
        """Far beyond its range a lam is at its limit, and is kept finite."""
        low, high = search.log_ranges(self.deviance)
        lam = np.atleast_1d(lam)
        return np.where(lam > 0, np.clip(lam, np.exp(low - 30), np.exp(high + 30)), 0.0)

    def choose(self, criterion: str) -> Choice:
        model = self.deviance
        stiffest = self._bounded(np.full(len(self.penalties), np.inf)) @ model.penalties
        # If the unpenalized part fits exactly, the criteria would only rank rounding.
        if model.solve(stiffest).deviance <= self.data.rounding:
            return self._with_fixed_lams(
                Choice(np.exp(search.log_ranges(model)[1]), criterion, edge=1)
            )
        return self._with_fixed_lams(self._minimize(model, criterion, "gcv"))

    def _with_fixed_lams(self, choice: Choice) -> Choice:
        free = np.isnan(self.fixed_lams)
        choice = replace(choice, lam=np.where(free, choice.lam, self.fixed_lams))
        return choice if free.any() else replace(choice, method="given", edge=0)

    def _minimize(
        self, model: Deviance, criterion: str, start: str, alpha: float | None = None
    ) -> Choice:
        """Leave-one-out has no cheap gradient, so it descends from `start`'s lams."""
        if criterion == "cp":
            problem = self._identified() if model.fixed_weights else None
            return search.choose(
                model, criterion, self.fixed_lams, scale=_cp_scale(self, problem)
            )
        if criterion != "loocv":
            return search.choose(model, criterion, self.fixed_lams)
        first = search.choose(
            model, start if self.data.sets is None else "reml", self.fixed_lams
        )

        def at(lam: Array) -> Smoother:
            return self.solve(Choice(lam, alpha=alpha))

        if self.data.sets is None:
            return search.polish(
                first, model, self.fixed_lams, lambda lam: at(lam).deleted_deviance()
            )
        low, high = search.bounds(model, self.fixed_lams)
        error = left_out.SetError(
            self.data.sets, lambda: at(np.exp(high)), at(first.lam)
        )

        def shifted(by: float) -> Array:
            return np.exp(np.clip(np.log(first.lam) + by, low, high))

        # Dependence misleads REML most about the common level of the lams.
        by, _ = left_out.scan(
            lambda by: error(at(shifted(by))), np.arange(15, -7, -1.5), True
        )
        return search.polish(
            Choice(shifted(by)),
            model,
            self.fixed_lams,
            lambda lam: min(error(at(lam)), 1e300),
        )

    def _penalty(self, choice: Choice) -> Penalty:
        """The sum of the penalties, each times its lam."""
        lams = self._bounded(choice.lam)
        if not lams.any():
            require_least_squares(self._factor, self.data.names)
        return replace(self._total, weights=lams @ self.penalties)

    def complete(self, choice: Choice) -> Choice:
        return choice

    def solve(self, choice: Choice) -> Smoother:
        return decompose(self._factor, self._penalty(choice), self.data.names).at(1.0)

    def choice_edf(self, choice: Choice, fit: Smoother) -> float:
        scale = 1.0 if fit.known_scale else fit.rss / fit.df_resid or np.inf
        lam = self._bounded(choice.lam + one_lam.TINY)
        return uncertainty.of_several(
            self._searched_at(choice), lam, scale, np.isnan(self.fixed_lams)
        )

    def along(self, base: Callable[[], Choice]) -> PenaltyPath:
        return self._path(base().lam, base())

    def _path(self, unit: Array | float, middle: Choice) -> PenaltyPath:
        def choice(t: float) -> Choice:
            several = np.ndim(unit) > 0
            return Choice(
                np.where(np.isnan(self.fixed_lams), t * unit, unit)
                if several
                else t * unit
            )

        def edf(ts: Array) -> Array:
            return np.array([self.solve(choice(t)).edf for t in ts])

        def criteria(ts: Array) -> dict[str, Array]:
            rows = [self._criteria(choice(t)) for t in progress(ts, "path")]
            return dict(
                zip(("edf", "gcv", "loocv", "reml"), np.transpose(rows), strict=True)
            )

        return PenaltyPath(self.solve(middle).problem, choice, edf, criteria)

    @property
    def _free_log_det(self) -> float:
        """The constant that REML gains where the solver keeps the free columns."""
        return 0.0

    def _criteria(self, choice: Choice) -> tuple[float, float, float, float]:
        choice = self.complete(choice)
        fit = self.solve(choice)
        point = Reml(
            self._searched_at(choice), np.log(self._bounded(choice.lam + one_lam.TINY))
        )
        gcv = one_lam.gcv(self.data.n, point.fit.deviance, fit.df_resid)
        reml = point.value - self._free_log_det if point.fit.converged else np.nan
        d = None if self.data.sets is None else fit.without_sets(self.data.sets).d
        return fit.edf, gcv, fit.deleted_deviance(d), reml

    def subset(self, keep: Array) -> Engine:
        rotation = self._total.rotation
        return SeveralPenalties(
            self.data.subset(keep), self.penalties, rotation, self.fixed_lams
        )
