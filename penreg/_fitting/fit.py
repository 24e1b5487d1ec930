"""A fit: a solver's `Smoother`, joined to what depends on the response's family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from penreg._families.base import Family
from penreg._fitting import refits
from penreg._fitting.irls import Irls
from penreg._fitting.likelihood import Likelihood
from penreg._fitting.rows import Rows
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._solvers.deviance import Solution
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Change, Smoother, Undetermined
from penreg._types import Array
from penreg.errors import NotDefinedError


class Fit:
    """A least-squares fit. It is `exact`: its deletion formulas equal refits."""

    exact, known_scale, converged, robust = True, False, True, False
    family: Family | None = None

    def __init__(self, smoother: Smoother) -> None:
        self.smoother, self.lam, self.n = smoother, smoother.lam, smoother.problem.n

    @property
    def edf(self) -> float:
        return self.smoother.edf

    @property
    def df_resid(self) -> float:
        return self.smoother.df_resid

    @property
    def rss(self) -> float:
        """The residual sum of squares; in other families, Pearson's statistic."""
        return self.smoother.rss

    @property
    def held_scale(self) -> float | None:
        """The scale, if it is known or a parameter of the family. Deletions hold it."""
        return None

    @property
    def scale(self) -> float:
        return self.held_scale or self.rss / self.df_resid

    @property
    def deviance(self) -> float:
        return self.rss

    @property
    def means(self) -> Array | None:
        """The fitted means; None for least squares, where the residuals give them."""
        return None

    @property
    def pearson(self) -> Array:
        """The Pearson residuals, positive where the response is above its mean.

        In a `robust` fit they are standardized scores, which fall for a far outlier.
        """
        return self.smoother.diagonals.e

    def residuals(self, move: Array | float = 0.0) -> Array:
        """The residuals to show: `pearson`, or if `robust` the weighted ``y - mu``.

        In a robust fit, `move` is first taken off the linear predictor.
        """
        return self.pearson

    @property
    def deviance_residuals(self) -> Array:
        return self.pearson

    @property
    def separated(self) -> Array:
        """The rows whose fitted means are running to the end of their range."""
        return np.empty(0, int)

    @property
    def weight_ratio(self) -> Array | float:
        """Observed over expected information, by row; 1 for a canonical link."""
        return 1.0

    @property
    def skew(self) -> Array | float:
        """Minus the log likelihood's third derivative in eta, over w^1.5, by row."""
        return 0.0

    @cached_property
    def observed_smooth(self) -> Callable[[Array], Array]:
        """The map v -> H v, for the hat matrix H under the observed information."""
        if np.ndim(ratio := self.weight_ratio):
            return self.smoother.smooth_under(np.asarray(ratio))
        return self.smoother.smooth

    def null_deviance(self, total: float) -> float:
        """The deviance of a constant. For least squares it is the `total` given."""
        return total

    def deleted_deviance(self, d: Array | None = None) -> float:
        """The mean leave-one-out deviance, or that of the deleted residuals `d`."""
        if d is not None:
            return float(d @ d) / self.n
        return float(self.smoother.problem.deleted_mean_square(np.array([self.lam]))[0])

    def log_likelihood(self, scale: float, data: Observations) -> float:
        """For least squares it is at the variance that maximizes it, rss / n."""
        if not self.rss:
            return np.inf
        twice = self.n * (np.log(2 * np.pi * self.rss / self.n) + 1)
        return float(data.log_weights - twice) / 2

    def reweight(self, factor: Array) -> Change:
        """The exact refit with each row's log likelihood times `factor`."""
        return self.smoother.reweight(factor)

    def refits(self, sets: Array) -> refits.Refits:
        """Exact fits without each row of `sets`, for a fit that is not `exact`."""
        raise TypeError("Least squares has closed forms, and needs no refits.")


class LikelihoodFit(Fit):
    """A penalized likelihood fit. Its smoother is that of the last step of IRLS.

    Its deletion formulas are therefore one-step approximations to refits. `known`
    caches totals that need a pass over the rows, so that a saved fit needs no rows.
    """

    exact = False
    family: Family

    def __init__(self, smoother: Smoother, irls: Irls, solution: Solution) -> None:
        super().__init__(smoother)
        self.irls, self.solution, self.family = irls, solution, irls.family
        self.known_scale, self.converged = self.family.known_scale, solution.converged
        self.robust = self.family.redescends
        self.known: dict[str, Any] = {}

    @property
    def held_scale(self) -> float | None:
        if "dispersion" not in self.family.parameters:
            return 1.0 if self.known_scale else None
        if "scale" not in self.known:
            self.known["scale"] = self.family.held_scale(self.irls.rows.sums)
        return self.known["scale"]

    @property
    def likelihood(self) -> Likelihood:
        return self.irls.rows.likelihood

    @property
    def eta(self) -> Array:
        """The linear predictor, without the offset."""
        return self.solution.at.eta(self.irls.rows.data.x)

    @property
    def weights(self) -> Array:
        """The working weights, by whose roots the smoother's rows are whitened."""
        weights = self.smoother.problem.weights
        return self.likelihood.information(self.eta) if weights is None else weights

    @property
    def deviance(self) -> float:
        return self.solution.deviance

    @property
    def means(self) -> Array:
        return self.likelihood.mean(self.eta) + self.family.origin

    @property
    def pearson(self) -> Array:
        e = self.smoother.diagonals.e
        if not self.likelihood.has_units:  # only a power link can be decreasing
            return e
        return e * np.sign(self.likelihood.slope(self.eta))

    def residuals(self, move: Array | float = 0.0) -> Array:
        if not self.robust:
            return self.pearson
        at = self.likelihood
        return np.sqrt(at.weights) * (at.y - at.mean(self.eta - move))

    @property
    def deviance_residuals(self) -> Array:
        return self.likelihood.deviance_residuals(self.eta)

    @cached_property
    def separated(self) -> Array:
        if self.converged:
            return np.empty(0, int)
        y = self.likelihood.y
        at_edge = np.isin(y, self.family.range)
        return np.flatnonzero(at_edge & (np.abs(y - self.means) < 1e-6))

    @cached_property
    def weight_ratio(self) -> Array | float:
        if self.family.canonical:
            return 1.0
        return self.likelihood.curvature(self.eta) / self.weights

    @cached_property
    def skew(self) -> Array:
        return self.likelihood.weight_slope(self.eta, observed=True) / self.weights**1.5

    def null_deviance(self, total: float) -> float:
        if "null" not in self.known:
            rows = self.irls.rows
            ones = rows.data.with_design(lambda x: DenseDesign(np.ones((x.n, 1))))
            constant = Irls(Rows(ones, self.family, rows.sums), np.zeros((1, 1)))
            self.known["null"] = constant.solve(np.zeros(1)).deviance
        return self.known["null"]

    @property
    def deleted_eta(self) -> Array:
        """Each row's linear predictor without that row, by one step."""
        h, m, _, _, e, _ = self.smoother.diagonals
        return self.eta - h * e / np.where(m > 0, m, np.inf) / np.sqrt(self.weights)

    def deleted_deviance(self, d: Array | None = None) -> float:
        if d is None:
            eta = self.deleted_eta
        else:
            eta = self.eta - (d - self.smoother.diagonals.e) / np.sqrt(self.weights)
        return min(self.likelihood.deviance(eta) / self.n, 1e300)

    def log_likelihood(self, scale: float, data: Observations) -> float:
        if not self.family.has_likelihood:
            raise NotDefinedError("A quasi family has no likelihood. Compare gcv.")
        if not (scale := self.family.likelihood_scale(scale, self.deviance, self.n)):
            return np.inf
        if "llf" not in self.known:
            saturated = self.irls.rows.saturated(scale)
            self.known["llf"] = saturated - self.deviance / scale / 2
        return self.known["llf"]

    @cached_property
    def _score(self) -> Array:
        return self.likelihood.score_and_information(self.eta)[0]

    def refit(self, factor: Array) -> tuple[Change, Solution, Any]:
        """`reweight`, with the new solution and its expected Hessian."""
        self.smoother.reweight(factor)  # refuses what the other rows cannot determine
        rows, old = self.irls.rows, self.solution
        irls = Irls(
            Rows(rows.data, self.family, rows.sums, factor), self.irls.penalties
        )
        new = irls.solve(old.penalty, old)
        if old.converged and not new.converged:
            raise Undetermined(np.flatnonzero(factor != 1), diverged=True)
        eta = new.at.eta(rows.data.x)
        score, weights = irls.rows.likelihood.score_and_information(eta)
        # Both fits satisfy X'score = P b, so (X'WX + P)(b - b_new) = X'shift.
        shift = self.weights * (self.eta - eta) + self._score - score
        expected, kept = irls.expected(new), factor > 0
        edf = len(new.b) - float(new.penalty @ expected.inverse.diagonal())
        pearson = float((score[kept] ** 2 / weights[kept]).sum())
        change = Change(shift / np.sqrt(self.weights), pearson, kept.sum() - edf, edf)
        return change, new, expected

    def reweight(self, factor: Array) -> Change:
        return self.refit(factor)[0]

    def refits(self, sets: Array) -> refits.Refits:
        return refits.without_each(self, sets)
