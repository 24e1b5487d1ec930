"""Choosing the one lam of a Gaussian problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from penreg._arguments import number
from penreg._selection import curves
from penreg._solvers.protocol import Problem, Totals
from penreg._types import Array

CRITERIA = ("gcv", "loocv", "reml")
TINY = 1e-300


@dataclass(frozen=True)
class Choice:
    """A setting of the penalty, and how it came about."""

    lam: Any  # a number, or an array with one for each penalty of an additive model
    method: str = "given"
    edge: int = 0  # -1 or 1 if the search ended at the lower or upper end
    factors: Array | None = None  # shrinkage factors, which replace lam
    converged: bool = True
    # The estimates of the family's further parameters, such as alpha.
    parameters: Mapping[str, float] = field(default_factory=dict)

    @property
    def from_data(self) -> bool:
        return self.method not in ("given", "edf", "extent", "factors")


def gcv(n: int, rss: Any, df_resid: Any) -> Any:
    return n * (rss / df_resid) / df_resid


def reml(n: int, null_dim: int, penalized_rss: Array, log_det: Array) -> Array:
    """-2 times the restricted log likelihood at its best scale, up to a constant."""
    df = n - null_dim
    return df * np.log(np.maximum(penalized_rss, TINY) / df) + log_det


def objective(criterion: str, n: int, null_dim: int, totals: Totals) -> Array:
    """GCV or REML on a common scale, where a difference is a relative change."""
    if criterion == "reml":
        return reml(n, null_dim, totals.penalized_rss, totals.log_det) / n
    return np.log(np.maximum(gcv(n, totals.rss, totals.df_resid), TINY))


def least_squares_scale(problem: Problem) -> float | None:
    """The variance that Mallows' Cp assumes, if least squares leaves enough for it."""
    df = problem.n - problem.rank
    if df < min(10, problem.n / 4):
        return None
    return float(problem.totals(np.array([TINY])).rss[0]) / df


def choose(
    problem: Problem, criterion: str, rounding: float, scale: float = 1.0
) -> Choice:
    """The global minimum. A sum of squares below `rounding` counts as zero.

    `scale` is the variance that Cp assumes.
    """
    # The grid and infinite lam share one pass, if the criterion is made of totals.
    grid = np.empty(0)
    if criterion != "loocv":
        grid = curves.grid(problem.log_range, problem.log_step)
    scan = problem.totals(np.exp(np.append(grid, np.inf)))
    # If the unpenalized part fits exactly, the criteria would only rank rounding.
    if scan.rss[-1] <= rounding:
        return Choice(float(np.exp(problem.log_range[1])), criterion, edge=1)

    def evaluate(log_lams: Array, which: Array | None) -> Array:
        lams = np.exp(log_lams)
        if criterion == "loocv":
            f = np.log(np.fmax(problem.deleted_mean_square(lams), TINY))
        else:
            totals = scan if which is None else problem.totals(lams)
            if criterion == "cp":
                f = np.log(
                    totals.rss + 2 * scale * (problem.n - totals.df_resid) + TINY
                )
            else:
                f = objective(criterion, problem.n, problem.null_dim, totals)
            f = f[: len(lams)]
        return f[:, None] if which is None else f[None, :, None]

    found = curves.minimize(evaluate, problem.log_range, problem.log_step)
    return Choice(float(np.exp(found.log_lam[0])), criterion, int(found.edge[0]))


def near_reml(problem: Problem) -> float:
    """REML's best lam on a coarse grid, as a pilot value."""
    lams = np.exp(curves.grid(problem.log_range, 2 * problem.log_step))[::-1]
    values = objective("reml", problem.n, problem.null_dim, problem.totals(lams))
    return float(lams[np.argmin(values)])


def lam_for_edf(edf_at: Any, problem: Problem, edf: float) -> float:
    """Invert the falling function `edf_at`, which maps an array of lams to edfs."""
    from scipy.optimize import brentq

    slack = 1e-9 * max(problem.rank, 1)
    if not problem.null_dim - slack <= number("edf", edf) <= problem.rank + slack:
        number("edf", edf, problem.null_dim, problem.rank)
    low, high = problem.log_range
    points = np.linspace(low - 15, high + 15, 15)
    above = int((edf_at(np.exp(points)) > edf).sum())
    if edf <= problem.null_dim or above == len(points):
        return np.inf
    if edf >= problem.rank or above == 0:
        return 0.0

    def gap(log_lam: float) -> float:
        return float(edf_at(np.exp([log_lam]))[0] - edf)

    return float(np.exp(brentq(gap, points[above - 1], points[above], xtol=1e-11)))


def spanning(problem: Problem, count: int) -> Array:
    """Lams with evenly spaced logs, over the range in which the edf changes."""
    points = curves.grid(problem.log_range, max(problem.log_step, 1.0))
    edf = problem.n - problem.totals(np.exp(points)).df_resid
    first = max(int((edf > problem.rank - 0.01).sum()) - 1, 0)
    last = min(int((edf > problem.null_dim + 0.01).sum()), len(points) - 1)
    if first >= last:
        first, last = 0, len(points) - 1
    return np.exp(np.linspace(points[first], points[last], count))
