"""A penalized likelihood fit, seen through its last working problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from penreg import _limits
from penreg._fitting.refits import BatchNewton
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._solvers.absorbed.smoother import AbsorbedProblem, AbsorbedSmoother
from penreg._solvers.base import BaseSmoother
from penreg._solvers.dense.smoother import DenseProblem, DenseSmoother
from penreg._solvers.deviance import Irls, Solution
from penreg._solvers.hessian import ArrowheadHessian
from penreg._solvers.protocol import Change, Refits, Undetermined
from penreg._types import Array


class Working(BaseSmoother):
    """A `Smoother` whose closed forms are one-step values. `reweight` is exact.

    It is mixed with a least-squares fit to the working response.
    """

    exact = False
    edf: Any
    df_resid: Any

    def _bind(self, irls: Irls, solution: Solution) -> tuple[Array, Array]:
        """The working weights and response."""
        self.irls, self.solution, self.likelihood = irls, solution, irls.likelihood
        score, self.weights = self.likelihood.score_and_information(solution.eta)
        self.known_scale, self.converged = (
            self.likelihood.known_scale,
            solution.converged,
        )
        return self.weights, solution.eta + score / self.weights

    @property
    def means(self) -> Array:
        return self.likelihood.mean(self.solution.eta)

    @property
    def deviance(self) -> float:
        return self.solution.deviance

    @property
    def pearson(self) -> Array:
        if not self.likelihood.has_units:  # only a power link can fall
            return self.diagonals.e
        return self.diagonals.e * np.sign(self.likelihood.slope(self.solution.eta))

    @property
    def deviance_residuals(self) -> Array:
        return self.likelihood.deviance_residuals(self.solution.eta)

    def log_likelihood(self, scale: float) -> float:
        return self.likelihood.log_likelihood(self.solution.eta, scale)

    def deleted_deviance(self, d: Array | None = None) -> float:
        eta = self._deleted_eta()
        if d is not None:
            eta = self.solution.eta - (d - self.diagonals.e) / np.sqrt(self.weights)
        return min(self.likelihood.deviance(eta) / len(eta), 1e300)

    def _deleted_eta(self) -> Array:
        h, m, _, _, e, _ = self.diagonals
        return self.solution.eta - h * e / np.where(m > 0, m, np.inf) / np.sqrt(
            self.weights
        )

    def outlier_scores(self, student: Array, rows: Array) -> Array:
        """The normal quantile of each response's mid-p tail, without its own row."""
        at, family, m = self.likelihood, self.likelihood.family, self.diagonals.m
        if family.name == "Gaussian":
            return student[rows]
        if family.quasi:
            squares = self.deviance_residuals**2 / np.where(m > 0, m, np.nan)
            rest = np.maximum(self.deviance - squares, 1e-300) / max(
                self.df_resid - 1, 1
            )
            return (np.sign(student) * np.sqrt(squares / rest))[rows]
        y, weights, m = at.y[rows], at.weights[rows], m[rows]
        mu, (low, high) = at.mean(self._deleted_eta())[rows], family.range
        # One step can overshoot the range, where the tails are not defined.
        mu = np.where((low < mu) & (mu < high), mu, at.mean(self.solution.eta)[rows])
        if not family.known_scale:
            weights = weights / self._gamma_scales(rows)
        below, above = family.tails(y, mu, weights)
        z = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        # The deleted mean is itself an estimate, which widens the spread by 1 / m.
        z *= np.where(below < above, 1, -1) * np.sqrt(m)
        return np.where(np.isnan(student[rows]), np.nan, z)

    def _gamma_scales(self, rows: Array) -> Array:
        """The scale without each row, by likelihood. Pearson's is too noisy here."""
        m, squares = self.diagonals.m[rows], self.deviance_residuals[rows] ** 2
        whole = max(self.deviance, 1e-200)
        rest = np.maximum(whole - squares / np.maximum(m, 1e-8), 1e-8 * whole)
        if self.df_resid <= 1.5:
            return rest
        grid = np.geomspace(rest.min(initial=whole), whole, 20)
        scales = [self._scale_at(v) for v in grid]
        return np.exp(np.interp(np.log(rest), np.log(grid), np.log(scales)))

    def _scale_at(self, deviance: float) -> float:
        return self.likelihood.restricted(deviance, self.edf + 1)[1]

    @cached_property
    def separated(self) -> Array:
        if self.converged or not self.likelihood.can_separate:
            return np.empty(0, int)
        at = self.likelihood
        gap = np.abs(at.y - at.mean(self.solution.eta))
        return np.flatnonzero(np.isin(at.y, at.family.range) & (gap < 1e-6))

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

    @cached_property
    def _score(self) -> Array:
        return self.likelihood.score_and_information(self.solution.eta)[0]

    def _refit(self, factor: Array) -> tuple[Change, Solution, Any]:
        """With the new solution, and its expected curvature."""
        likelihood, old = self.likelihood.reweighted(factor), self.solution
        irls = Irls(self.irls.design, likelihood, self.irls.penalties)
        new = irls.solve(old.penalty, old.b)
        if old.converged and not new.converged:
            raise Undetermined(np.flatnonzero(factor != 1), diverged=True)
        score, weights = likelihood.score_and_information(new.eta)
        # Both fits satisfy X'score = P b, so A (b - b_new) is X' times this.
        pull = self.weights * (old.eta - new.eta) + self._score - score
        expected = irls.expected(new)
        edf = len(new.b) - float(new.penalty @ expected.inverse.diagonal())
        kept = factor > 0
        pearson = float((score[kept] ** 2 / weights[kept]).sum())
        return (
            Change(pull / np.sqrt(self.weights), pearson, kept.sum() - edf, edf),
            new,
            expected,
        )

    def null_deviance(self, total: float) -> float:
        constant = Irls(
            DenseDesign(np.ones((self.problem.n, 1))), self.likelihood, np.zeros((1, 1))
        )
        return constant.solve(np.zeros(1)).deviance

    @cached_property
    def weight_ratio(self) -> Array:
        return self.likelihood.curvature(self.solution.eta) / self.weights

    @cached_property
    def skew(self) -> Array:
        slope = self.likelihood.weight_slope(self.solution.eta, observed=True)
        return slope / self.weights**1.5


class WorkingFit(Working, DenseSmoother):
    def __init__(
        self,
        irls: Irls,
        solution: Solution,
        least_squares: Callable[[Array, Array], DenseProblem],
        lam: float,
    ) -> None:
        DenseSmoother.__init__(self, least_squares(*self._bind(irls, solution)), lam)

    def reweight(self, factor: Array) -> Change:
        DenseSmoother.reweight(
            self, factor
        )  # refuses what the other rows cannot determine
        return self._refit(factor)[0]

    @cached_property
    def sensitivity(self) -> Array:
        """K with ``X A^-1 X' = U K U'`` when A has the observed information."""
        if self.likelihood.canonical:
            return np.diag(self.delta)
        excess = self.weight_ratio - 1
        root = np.outer(np.sqrt(self.delta), np.sqrt(self.delta))
        return root * np.linalg.inv(np.eye(self.u.rank) + root * self.u.gram(excess))

    def observed_smooth(self, v: Array) -> Array:
        return self.u.expand(self.sensitivity @ self.u.project(v))

    def refits(self, sets: Array) -> Refits:
        root = np.sqrt(self.delta)

        def carefully(factor: Array) -> Array:
            try:
                return root * self.u.project(self.reweight(factor).shift)
            except Undetermined:
                return np.full(len(root), np.nan)

        z = self.u[:] * root / np.sqrt(self.weights)[:, None]
        newton = BatchNewton(z, self.shrinkage, self.likelihood, self.solution.eta)
        return newton.refits(sets, carefully)


class LevelWorkingFit(Working, AbsorbedSmoother):
    def __init__(
        self,
        irls: Irls,
        solution: Solution,
        least_squares: Callable[[Array, Array], AbsorbedProblem],
        lam: float,
    ) -> None:
        AbsorbedSmoother.__init__(self, least_squares(*self._bind(irls, solution)), lam)

    def reweight(self, factor: Array) -> Change:
        AbsorbedSmoother.reweight(self, factor)
        return self._refit(factor)[0]

    def group_scales(self, groups: Groups, d: Array) -> Array:
        return AbsorbedSmoother(self.problem, self.lam).group_scales(
            groups, d
        )  # one step

    @cached_property
    def observed_curvature(self) -> ArrowheadHessian:
        if self.likelihood.canonical:
            return self.hessian
        gram, _ = self.rows.normal_equations(self.weights * self.weight_ratio)
        return ArrowheadHessian(gram, self.penalty)

    def refits(self, sets: Array) -> Refits:
        _limits.check_cells(
            "The refits", len(sets), self.rows.p, "Use delete() for some rows."
        )
        old, at = self.solution, self.likelihood
        moves, found = (
            np.full((len(sets), self.rows.p), np.nan),
            np.full((8, len(sets)), np.nan),
        )
        for k in progress(range(len(sets)), "refitting"):
            factor, i = np.ones(self.rows.n), sets[k, 0]
            factor[sets[k]] = 0.0
            try:
                AbsorbedSmoother.reweight(self, factor)
                change, new, expected = self._refit(factor)
            except Undetermined:
                continue
            move = moves[k] = old.b - new.b
            score, weights = at.score_and_information(new.eta)
            own = self.rows[sets[k, :1]].transpose_times(np.ones(1))
            found[:, k] = (
                move @ (self.hessian.gram @ move + self.penalty * move),
                old.deviance - new.deviance + old.penalty @ (old.b**2 - new.b**2),
                change.rss,
                change.edf,
                expected.log_det - self.hessian.log_det,
                score[i] / np.sqrt(weights[i]) * np.sign(at.slope(new.eta)[i]),
                old.eta[i] - new.eta[i],
                own @ expected.solve(own),
            )
        return Refits(moves, *found)
