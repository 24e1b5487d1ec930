"""Many Gaussian responses on one decomposition, each with its own lam."""

from dataclasses import replace
from typing import cast

import numpy as np

from penreg._selection import curves, one_lam
from penreg._solvers.dense.decompose import CoefficientAxes
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Totals
from penreg._types import Array


class Responses:
    """The columns of `y`, as responses of a problem that has a column of ones.

    The axes do not depend on the response, so each column needs only its scores.
    """

    def __init__(self, problem: DenseProblem, data: Observations, y: Array) -> None:
        self._problem, self._data, self._y = problem, data, y
        # Measuring from the first row makes the mean of a constant exact.
        centred, w = y - y[0], data.precisions / data.total_weight
        shift = np.ascontiguousarray(w) @ centred
        centred -= shift
        self._levels = y[0] + shift
        if data.weights is not None:
            centred *= np.sqrt(data.weights)[:, None]
        self._centred, self._scores = centred, problem.u.project(centred)
        residuals = problem.u.expand(self._scores)
        residuals -= centred
        self._least_rss = np.einsum("ij,ij->j", residuals, residuals)

    def _totals(self, lams: Array, which: Array | slice) -> Totals:
        """The totals of some responses, with a row for each lam."""
        rss, df_resid, penalized_rss, log_det = self._problem_of(which).totals(lams)
        return Totals(rss, df_resid[:, None], penalized_rss, log_det[:, None])

    def _problem_of(self, which: Array | slice | int) -> DenseProblem:
        """The problem with these responses' scores, from which its totals follow."""
        return replace(
            self._problem,
            scores=self._scores[:, which],
            least_rss=self._least_rss[which],
        )

    def choose(self, criterion: str) -> Array:
        """Each response's lam, by one of `one_lam.CRITERIA`."""
        problem, every = self._problem, slice(None)

        def evaluate(log_lams: Array, which: Array | None) -> Array:
            totals = self._totals(np.exp(log_lams), every if which is None else which)
            f = one_lam.objective(criterion, problem.n, problem.null_dim, totals)
            return f if which is None else f[None]

        lams, singly = np.empty(len(self._levels)), np.ones(len(self._levels), bool)
        if criterion != "loocv":  # which needs the rows, and not only the totals
            found = curves.minimize(evaluate, problem.log_range, problem.log_step)
            lams = np.exp(found.log_lam)
            # A response that may be constant but for rounding needs the test for that.
            spread = self._totals(np.array([np.inf]), every).rss[0]
            singly = spread <= 1e-20 * self._data.total_weight * self._levels**2
        for j in np.flatnonzero(singly).tolist():
            rounding = replace(self._data, y=self._y[:, j]).rounding
            own = replace(self._problem_of(j), y=self._centred[:, j])
            lams[j] = one_lam.choose(own, criterion, rounding).lam
        return lams

    def coefficients(self, lams: Array) -> Array:
        """The coefficients in the data's units, with a row for each response."""
        axes = cast(CoefficientAxes, self._problem.axes)
        design = axes.factor.design
        b = (self._problem.factors(lams)[0] * self._scores.T) @ axes.transform.T
        b[:, design.intercept] += self._levels - b @ design.centre
        return b
