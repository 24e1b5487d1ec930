"""The engine for several penalties, or for a likelihood, over any `Solver`."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penreg import _limits
from penreg._families.base import Family
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._fitting.irls import Deviance, Irls
from penreg._fitting.rows import Rows
from penreg._lazy import cached_property
from penreg._progress import progress
from penreg._selection import left_out, one_lam, parameters, search, uncertainty
from penreg._selection.criteria import Reml
from penreg._selection.engines import (
    Engine,
    LeastSquares,
    PenalizedLeastSquares,
    PenaltyPath,
    cp_scale,
)
from penreg._selection.one_lam import Choice
from penreg._solvers.absorbed.solver import AbsorbedSolver, can_absorb, require_axes
from penreg._solvers.dense.solver import DenseSolver
from penreg._solvers.observations import Observations, Solver
from penreg._solvers.penalty import Penalty
from penreg._types import Array


class Iterative:
    """Lams are chosen by Newton's method on their logs (Wood 2011).

    `penalties` has a row for each diagonal penalty. With one row, a choice holds a
    number and not an array. `fixed_lams` is NaN for those that are to be chosen.
    `dense` makes the engine that takes over what an absorbing solver cannot do.
    """

    def __init__(
        self,
        solver: Solver,
        penalties: Array,
        family: Family | None,
        fixed_lams: Array,
        dense: Callable[[Observations], Engine],
    ) -> None:
        self.solver, self.data, self.family = solver, solver.data, family
        self.penalties, self.fixed_lams, self._make_dense = penalties, fixed_lams, dense
        self._single, self._free = len(penalties) == 1, np.isnan(fixed_lams)
        self.closed_form = self._single and family is None and bool(self._free.all())

    @cached_property
    def _dense(self) -> Engine:
        require_axes(self.data.x)
        return self._make_dense(self.data)

    @cached_property
    def _prepared(self) -> tuple[Deviance, float]:
        """The deviance, and the constant by which its REML exceeds least squares'."""
        solver = self.solver
        if self.family is None:
            return solver.gaussian(self.penalties), solver.gaussian_log_det
        rows, penalties, constant = solver.iteration_rows(self.penalties)
        found = Rows(rows, self.family)
        if self.family.shifts and self.data.free_intercept(solver.total) is not None:
            # Far from zero, rounding in the residuals would swamp the criterion.
            found = Rows(rows, replace(self.family, origin=found.sums.mean), found.sums)
        return Irls(found, penalties), constant

    @property
    def deviance(self) -> Deviance:
        """The deviance as a function of the coefficients."""
        return self._prepared[0]

    @cached_property
    def _searched(self) -> Deviance:
        """The deviance that chooses lam: with a faint ridge, if there is separation."""
        model = self.deviance
        if not isinstance(model, Irls):
            return model
        return model.steadied(np.exp(search.log_ranges(model)[1]) @ model.penalties)

    def _searched_at(self, choice: Choice) -> Deviance:
        model = self._searched
        if not isinstance(model, Irls):
            return model
        return parameters.under(model, choice.parameters)

    @cached_property
    def _log_ranges(self) -> tuple[Array, Array]:
        return search.log_ranges(self.deviance)

    def _bounded(self, lam: Array | float) -> Array:
        """Each lam, clipped to within a factor e^30 of its search range; 0 stays 0."""
        low, high = self._log_ranges
        lam = np.atleast_1d(lam)
        return np.where(lam > 0, np.clip(lam, np.exp(low - 30), np.exp(high + 30)), 0.0)

    def choose(self, criterion: str) -> Choice:
        if criterion in ("ml", "2/p"):  # Obenchain's ridge rules need the SVD of X
            return self._dense.choose(criterion)
        choice = self._choose(criterion)
        lam = np.where(self._free, choice.lam, self.fixed_lams)
        choice = replace(choice, lam=float(lam[0]) if self._single else lam)
        return choice if self._free.any() else replace(choice, method="given", edge=0)

    def _choose(self, criterion: str) -> Choice:
        model, choice = self._searched, Choice(None)
        if not isinstance(model, Irls):
            stiffest = self._bounded(np.full(len(self._free), np.inf)) @ model.penalties
            # If the unpenalized part fits exactly, criteria would only rank rounding.
            if model.solve(stiffest).deviance <= self.data.rounding:
                return Choice(np.exp(search.log_ranges(model)[1]), criterion, edge=1)
        elif model.family.estimated:
            choice = parameters.choose_with_lam(model, self.fixed_lams)
            if criterion == "reml":  # the others cannot compare parameters of a family
                return choice
            model = self._searched_at(choice)
        if criterion == "loocv":
            return self._by_left_out_error(model, choice)
        scale = 1.0
        if criterion == "cp":
            scale = cp_scale(self, None if self.family else self.solver.problem())
        return search.choose(model, criterion, self.fixed_lams, scale=scale)

    def _by_left_out_error(self, model: Deviance, given: Choice) -> Choice:
        """Left-out error has no cheap gradient, so start at GCV's or REML's lams."""
        fixed, sets = self.fixed_lams, self.data.sets
        start = "gcv" if sets is None and self.family is None else "reml"
        first = search.choose(model, start, fixed)

        def at(lam: Array) -> Fit:
            return self.solve(replace(given, lam=lam))

        if sets is None:
            return search.polish(
                first, model, fixed, lambda v: at(v).deleted_deviance()
            )
        low, high = search.bounds(model, fixed)
        error = left_out.SetError(self.data, lambda: at(np.exp(high)), at(first.lam))

        def shifted(by: float) -> Array:
            return np.exp(np.clip(np.log(first.lam) + by, low, high))

        # Dependent rows mislead REML most about the lams' common factor: scan that.
        shifts = np.arange(15, -7, -1.5)
        by, _ = left_out.scan(lambda by: error(at(shifted(by))), shifts, True)
        return search.polish(
            Choice(shifted(by)), model, fixed, lambda v: min(error(at(v)), 1e300)
        )

    def holding(self, held: Array, lams: Array) -> "Iterative":
        """This engine, with the lams under the mask `held` fixed at these values."""
        other = copy.copy(self)
        other.fixed_lams = np.where(held, lams, self.fixed_lams)
        other._free = np.isnan(other.fixed_lams)
        return other

    def complete(self, choice: Choice) -> Choice:
        """The choice, with the family's parameters estimated if it lacks them."""
        if choice.parameters or not (self.family and self.family.estimated):
            return choice
        with np.errstate(divide="ignore"):
            log_lam = np.log(self._bounded(choice.lam))
        assert isinstance(self._searched, Irls)
        values, _ = parameters.best_values(self._searched, log_lam)
        return replace(choice, parameters=values)

    def solve(self, choice: Choice) -> Fit:
        if choice.factors is not None:
            return self._dense.solve(choice)
        if (stored := self.data.stored_fit(choice, self.solver)) is not None:
            return stored
        lams, solver = self._bounded(choice.lam), self.solver
        diagonal, lam = lams @ self.penalties, 1.0
        if not lams.all():
            solver.require_unique(diagonal)
        if self._single:  # the smoother then serves other lams too
            diagonal, lam = self.penalties[0], float(np.ravel(choice.lam)[0])
        if not isinstance(model := self.deviance, Irls):
            fit = Fit(solver.smoother(diagonal, lam))
        else:
            choice = self.complete(choice)
            model = parameters.under(model, choice.parameters)
            found = model.solve(lams @ model.penalties, model.latest)
            working = model.working_rows(self.data, found)
            fit = LikelihoodFit(solver.smoother(diagonal, lam, working), model, found)
            fit.known.update(working.state(lam=choice.lam, penalty=diagonal))
        if fit.converged and not solver.is_accurate(fit.smoother):
            return self._dense.solve(choice)
        return fit

    def choice_edf(self, choice: Choice, fit: Fit) -> float:
        """The degrees of freedom that account for the lams having been estimated."""
        scale = fit.scale or np.inf
        lam = self._bounded(choice.lam + one_lam.TINY)
        return uncertainty.of_several(self._searched_at(choice), lam, scale, self._free)

    def along(self, base: Callable[[], Choice]) -> PenaltyPath:
        """The path in t: a single lam is t; several free lams are t times `base`'s."""
        if self._single and self.family is None:
            problem = self.solver.problem(self.penalties[0])
            return LeastSquares(self.data, lambda _: problem).along(base)
        if self._single:
            middle = Choice(float(np.exp(self._log_ranges[1][0] - 16)))
        else:
            middle = base()

        def choice(t: float) -> Choice:
            if self._single:
                return Choice(t)
            return Choice(np.where(self._free, t * middle.lam, middle.lam))

        def edf(ts: Array) -> Array:
            return np.array([self.solve(choice(t)).edf for t in ts])

        def criteria(ts: Array) -> dict[str, Array]:
            rows = [self._criteria(choice(t)) for t in progress(ts, "path")]
            names = "edf", "gcv", "loocv", "reml"
            return dict(zip(names, np.transpose(rows), strict=True))

        return PenaltyPath(self.solve(middle).smoother.problem, choice, edf, criteria)

    def _criteria(self, choice: Choice) -> tuple[float, float, float, float]:
        choice, sets = self.complete(choice), self.data.sets
        fit, lam = self.solve(choice), self._bounded(choice.lam + one_lam.TINY)
        point = Reml(self._searched_at(choice), np.log(lam))
        gcv = one_lam.gcv(self.data.n, point.fit.deviance, fit.df_resid)
        reml = point.value - self._prepared[1] if point.fit.converged else np.nan
        d = None if sets is None else fit.smoother.without_sets(sets).d
        return fit.edf, gcv, fit.deleted_deviance(d), reml

    def subset(self, keep: Array) -> "Iterative":
        solver = type(self.solver)(self.data.subset(keep), self.solver.total)
        return Iterative(
            solver, self.penalties, self.family, self.fixed_lams, self._make_dense
        )


def for_penalties(
    data: Observations,
    penalties: Array,
    family: Family | None,
    rotation: Array | None = None,
    fixed_lams: Array | None = None,
    dense: Callable[[Observations], Engine] | None = None,
) -> Engine:
    """The simplest engine for these columns. `dense` replaces the usual dense one."""
    if not len(penalties):
        penalties, fixed_lams = np.zeros((1, data.x.p)), None
    fixed = np.full(len(penalties), np.nan) if fixed_lams is None else fixed_lams
    total = Penalty(penalties.sum(axis=0), rotation)
    dense = dense or functools.partial(_dense_engine, total, penalties, family, fixed)
    if rotation is None and can_absorb(data.x):
        return Iterative(AbsorbedSolver(data, total), penalties, family, fixed, dense)
    _limits.check_side(
        "The factorization", min(data.x.shape), "Use a diagonal penalty.", 10
    )
    return dense(data)


def _dense_engine(
    total: Penalty,
    penalties: Array,
    family: Family | None,
    fixed: Array,
    data: Observations,
) -> Engine:
    if family is None and len(penalties) == 1 and np.isnan(fixed).all():
        return PenalizedLeastSquares(data, total)
    again = functools.partial(_dense_engine, total, penalties, family, fixed)
    return Iterative(DenseSolver(data, total), penalties, family, fixed, again)
