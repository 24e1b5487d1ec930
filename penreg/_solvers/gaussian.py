"""The parts of a `Smoother` that are the same for every least-squares fit."""

import abc
from collections.abc import Callable

import numpy as np

from penreg._solvers.protocol import Diagonals, LinearMap, Problem
from penreg._types import Array

SINGULAR = 1e-12  # least eigenvalue of a unit-scale system that is still solved


class GaussianFit(abc.ABC):
    """A base for fits. One to another likelihood overrides what differs."""

    exact, known_scale, converged = True, False, True

    problem: Problem
    lam: float

    @property
    @abc.abstractmethod
    def rss(self) -> float: ...

    @property
    @abc.abstractmethod
    def diagonals(self) -> Diagonals: ...

    @abc.abstractmethod
    def smooth(self, v: Array) -> Array: ...

    @property
    def weight_ratio(self) -> Array | float:
        return 1.0

    @property
    def skew(self) -> Array | float:
        return 0.0

    def observed_smooth(self, v: Array) -> Array:
        return self.smooth(v)

    def coordinates(self, metric: str) -> LinearMap:
        # H0 = X (X'X)^- X' has the norm of the inverse sampling covariance.
        smooth = self.smooth if metric == "fit" else self.problem.at(0.0).smooth
        return _Symmetric(smooth, self.problem.n)

    @property
    def deviance(self) -> float:
        return self.rss

    @property
    def pearson(self) -> Array:
        return self.diagonals.e

    @property
    def deviance_residuals(self) -> Array:
        return self.diagonals.e

    def null_deviance(self, total: float) -> float:
        return total

    def deleted_deviance(self) -> float:
        return float(self.problem.deleted_mean_square(np.array([self.lam]))[0])

    def log_likelihood(self, scale: float) -> float:
        return normal_log_likelihood(self.rss, self.problem.n, self.problem.weights)

    def outlier_scores(self, student: Array, rows: Array) -> Array:
        return student[rows]

    @property
    def separated(self) -> Array:
        return np.empty(0, int)

    def why_unconverged(self) -> list[str]:
        return []


def normal_log_likelihood(rss: float, n: int, weights: Array | None) -> float:
    """At the variance that maximizes it, rss / n."""
    if not rss:
        return np.inf
    log_weights = 0.0 if weights is None else np.log(weights).sum()
    return float(log_weights - n * (np.log(2 * np.pi * rss / n) + 1)) / 2


class _Symmetric:
    """A symmetric n-by-n `LinearMap`, given by its product."""

    def __init__(self, product: Callable[[Array], Array], n: int) -> None:
        self._product, self.size = product, n

    def apply(self, v: Array) -> Array:
        return self._product(v)

    def adjoint(self, a: Array) -> Array:
        return self._product(a)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        matrix = self.apply(np.eye(self.size))
        square = (matrix if d is None else matrix * d) @ matrix
        return square if full else square.diagonal()

    def observed(self) -> "_Symmetric":
        return self


def solve_blocks(blocks: Array, e: Array) -> tuple[Array, Array]:
    """Solve a stack of blocks of M, and say which of them were not singular."""
    m = np.einsum("sii->si", blocks)
    root = np.sqrt(np.where(m > 0, m, np.inf))
    unit = blocks / root[:, :, None] / root[:, None, :]
    solved = np.linalg.eigvalsh(unit)[:, 0] > SINGULAR
    unit[~solved] = np.eye(blocks.shape[1])
    return np.linalg.solve(unit, (e / root)[..., None])[..., 0] / root, solved
