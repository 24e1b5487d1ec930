"""Engines hold a model's arrays, factorize them once, and turn a choice into a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from penreg._progress import progress
from penreg._selection import search, single
from penreg._selection.joint import Deviance, Reml
from penreg._selection.single import Choice
from penreg._solvers.decompose import decompose, require_full_rank
from penreg._solvers.glm import WorkingFit
from penreg._solvers.likelihood import Likelihood
from penreg._solvers.newton import Irls, Quadratic
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Problem, Smoother
from penreg._solvers.rows import Factor, Rows, factorize, find_intercept, weighted_mean
from penreg._solvers.spectrum import Spectrum
from penreg._types import Array
from penreg.errors import IdentifiabilityError


@dataclass(frozen=True)
class Data:
    """The rows that have weight."""

    x: Array
    y: Array
    weights: Array | None
    offset: Array | None
    names: Sequence[Any]

    def subset(self, keep: Array) -> "Data":
        w, offset = (
            None if v is None else v[keep] for v in (self.weights, self.offset)
        )
        return Data(self.x[keep], self.y[keep], w, offset, self.names)

    @property
    def response(self) -> Array:
        """What least squares fits."""
        return self.y if self.offset is None else self.y - self.offset

    @cached_property
    def rounding(self) -> float:
        """A sum of squares so small that it could be rounding alone."""
        y, level = self.response, weighted_mean(self.response, self.weights)
        root = 1.0 if self.weights is None else np.sqrt(self.weights)
        spread, size = (np.linalg.norm(v * root) for v in (y - level, y))
        return float((1e-13 * spread) ** 2 + (4e-16 * size) ** 2)

    def free_intercept(self, penalty: Penalty) -> int | None:
        """The constant column, if the penalty leaves it alone."""
        j = find_intercept(self.x)
        if j is None or penalty.weights[j]:
            return None
        return j if penalty.rotation is None or penalty.rotation[j, j] == 1 else None

    def factor(self, penalty: Penalty) -> Factor:
        rows = Rows(self.x, self.weights, self.free_intercept(penalty))
        return factorize(rows, self.response)


class Engine(Protocol):
    data: Data

    def choose(self, criterion: str) -> Choice: ...

    def solve(self, choice: Choice) -> Smoother: ...

    def along(self, base: Callable[[], Choice]) -> "Line":
        """The fits on one line of penalties; with several lams, through `base`."""

    def without(self, row: int) -> "Engine":
        """The same basis and penalty on the other rows."""


@dataclass(frozen=True)
class Line:
    """A one-parameter family of fits, with a problem that has about their range."""

    problem: Problem
    choice: Callable[[float], Choice]
    edf: Callable[[Array], Array]
    criteria: Callable[[Array], dict[str, Array]]


def _all_but(n: int, row: int) -> Array:
    return np.arange(n) != row


def require_spare_rows(problem: Problem) -> None:
    if problem.n <= problem.null_dim:
        raise IdentifiabilityError(
            f"There are too few rows: {problem.n} leave no residual once the "
            f"{problem.null_dim} unpenalized coefficients are fitted."
        )


class LeastSquares:
    """A Gaussian model with one penalty. `build` makes its problem from data."""

    def __init__(self, data: Data, build: Callable[[Data], Problem]) -> None:
        self.data, self._build = data, build

    @cached_property
    def problem(self) -> Problem:
        problem = self._build(self.data)
        require_spare_rows(problem)
        return problem

    def choose(self, criterion: str) -> Choice:
        return single.choose(self.problem, criterion, self.data.rounding)

    def solve(self, choice: Choice) -> Smoother:
        # A spline is defined at lam = 0 as its limit, the interpolant.
        return self.problem.at(max(choice.lam, single.TINY))

    def along(self, base: Callable[[], Choice]) -> Line:
        problem = self.problem

        def edf(lams: Array) -> Array:
            return problem.n - problem.totals(lams).df_resid

        def criteria(lams: Array) -> dict[str, Array]:
            lams = np.maximum(lams, single.TINY)
            t = problem.totals(lams)
            return {
                "edf": problem.n - t.df_resid,
                "gcv": single.gcv(problem.n, t.rss, t.df_resid),
                "loocv": problem.deleted_mean_square(lams),
                "reml": single.reml(
                    problem.n, problem.null_dim, t.penalized_rss, t.log_det
                ),
            }

        return Line(problem, Choice, edf, criteria)

    def without(self, row: int) -> "LeastSquares":
        return LeastSquares(
            self.data.subset(_all_but(len(self.data.y), row)), self._build
        )


class Linear(LeastSquares):
    """Least squares on given columns, where lam = 0 must determine them all."""

    def __init__(self, data: Data, penalty: Penalty, factor: Factor | None = None):
        found = factor or data.factor(penalty)
        self.penalty, self.factor = penalty, found
        # Closing over `self` would make a cycle, which keeps a large X alive.
        super().__init__(data, lambda _: decompose(found, penalty, data.names))

    def solve(self, choice: Choice) -> Smoother:
        if choice.lam == 0:
            require_least_squares(self.factor, self.data.names)
        return self.problem.at(choice.lam)

    def without(self, row: int) -> "Linear":
        return Linear(self.data.subset(_all_but(len(self.data.y), row)), self.penalty)


def require_least_squares(factor: Factor, names: Sequence[Any]) -> None:
    require_full_rank(factor, names)
    if factor.wide:
        raise IdentifiabilityError(
            f"There are too few rows: at lam = 0, {factor.rows.n} rows leave no "
            f"residual for {factor.rows.p} coefficients. Use lam > 0."
        )


class General:
    """Several diagonal penalties, or a likelihood, or both.

    `penalties` has a row for each; they act on the coordinates of `rotation`. With
    one row, a choice holds a number and not an array.
    """

    def __init__(
        self, data: Data, penalties: Array, family: Any, rotation: Array | None = None
    ) -> None:
        self.data, self.penalties, self.family = data, penalties, family
        self._rotation, self._single = rotation, len(penalties) == 1
        self._total = Penalty(penalties.sum(axis=0), rotation)

    @cached_property
    def _factor(self) -> Factor:
        return self.data.factor(self._total)

    @cached_property
    def deviance(self) -> Deviance:
        data, factor = self.data, self._factor
        # This names the columns that no penalty could separate.
        weights = (
            self._total.weights if self._single else factor.column_norms**2 + 1e-300
        )
        balanced = replace(self._total, weights=weights * (self._total.weights > 0))
        spectrum = decompose(factor, balanced, data.names)
        require_spare_rows(spectrum)
        if self.family is None:
            return Quadratic(
                factor.r, factor.z, factor.rss, len(data.y), self.penalties
            )
        w = np.ones(len(data.y)) if data.weights is None else data.weights
        offset = np.zeros(len(w)) if data.offset is None else data.offset
        likelihood = Likelihood(self.family, data.y, w, offset)
        if self._single:
            # On its own axes a wide or rotated design is narrow and well conditioned.
            axes = Rows(spectrum.u[:] / np.sqrt(w)[:, None])
            return Irls(axes, likelihood, spectrum.eigenvalues[None])
        return Irls(
            Rows(data.x, None, factor.rows.intercept), likelihood, self.penalties
        )

    @cached_property
    def _searched(self) -> Deviance:
        """What the criteria see. A level without events must not stop their search."""
        model = self.deviance
        if isinstance(model, Irls) and model.likelihood.can_separate:
            stiff = model.solve(np.exp(search.log_ranges(model)[1]) @ model.penalties)
            return model if stiff.converged else model.steadied()
        return model

    def choose(self, criterion: str) -> Choice:
        model = self._searched
        if (
            self.family is None
            and model.solve(self._most()).deviance <= self.data.rounding
        ):
            return Choice(np.exp(search.log_ranges(model)[1]), criterion, edge=1)
        if criterion == "loocv":
            start = search.choose(model, "gcv" if self.family is None else "reml")
            choice = search.polish(
                start, model, lambda lam: _loocv(self.solve(Choice(lam)))
            )
        else:
            choice = search.choose(model, criterion)
        return replace(choice, lam=float(choice.lam[0])) if self._single else choice

    def _most(self) -> Array:
        return (
            self._bounded(np.full(len(self.penalties), np.inf))
            @ self.deviance.penalties
        )

    def _bounded(self, lam: Any) -> Array:
        """Far beyond its range a lam is at its limit, and kept finite."""
        low, high = search.log_ranges(self.deviance)
        lam = np.atleast_1d(lam)
        return np.where(lam > 0, np.clip(lam, np.exp(low - 30), np.exp(high + 30)), 0.0)

    def solve(self, choice: Choice) -> Smoother:
        model, lams, names = self.deviance, self._bounded(choice.lam), self.data.names
        if not lams.any():
            require_least_squares(self._factor, names)
        penalty = Penalty(lams @ self.penalties, self._rotation)
        lam = 1.0
        if self._single:
            penalty, lam = self._total, float(np.ravel(choice.lam)[0])
        if isinstance(model, Quadratic):
            return decompose(self._factor, penalty, names).at(lam)
        if not self._single and not lams.all():
            decompose(self._factor, penalty, names)  # names what a zero lam aliases

        def working(weights: Array, response: Array) -> Spectrum:
            rows = Rows(self.data.x, weights, self._factor.rows.intercept)
            return decompose(factorize(rows, response), penalty, names)

        return WorkingFit(model, model.solve(lams @ model.penalties), working, lam)

    def along(self, base: Callable[[], Choice]) -> Line:
        if self._single:
            unit: Any = 1.0
            middle = Choice(float(np.exp(search.log_ranges(self.deviance)[1][0] - 16)))
        else:
            middle = base()
            unit = middle.lam

        def choice(t: float) -> Choice:
            return Choice(t * unit)

        def edf(ts: Array) -> Array:
            return np.array([self.solve(choice(t)).edf for t in ts])

        def criteria(ts: Array) -> dict[str, Array]:
            rows = [self._criteria(choice(t)) for t in progress(ts, "path")]
            return dict(
                zip(("edf", "gcv", "loocv", "reml"), np.transpose(rows), strict=True)
            )

        return Line(self.solve(middle).problem, choice, edf, criteria)

    def _criteria(self, choice: Choice) -> tuple[float, float, float, float]:
        fit = self.solve(choice)
        point = Reml(self._searched, np.log(self._bounded(choice.lam + single.TINY)))
        gcv = single.gcv(len(self.data.y), point.fit.deviance, fit.df_resid)
        return fit.edf, gcv, _loocv(fit), point.value if point.fit.converged else np.nan

    def without(self, row: int) -> "General":
        data = self.data.subset(_all_but(len(self.data.y), row))
        return General(data, self.penalties, self.family, self._rotation)


def _loocv(fit: Smoother) -> float:
    """The mean deleted deviance; for a likelihood, from one-step deletions."""
    if not isinstance(fit, WorkingFit):
        return float(fit.problem.deleted_mean_square(np.array([fit.lam]))[0])
    h, m, _, _, e, _ = fit.diagonals
    move = h * e / np.where(m > 0, m, np.inf) / np.sqrt(fit.weights)
    return min(fit.likelihood.deviance(fit.solution.eta - move) / len(h), 1e300)


def for_penalties(
    data: Data, penalties: Array, family: Any, rotation: Array | None = None
) -> Engine:
    """The simplest engine that can fit these columns."""
    if not len(penalties):
        penalties = np.zeros((1, data.x.shape[1]))
    if family is None and len(penalties) == 1:
        return Linear(data, Penalty(penalties[0], rotation))
    return General(data, penalties, family, rotation)
