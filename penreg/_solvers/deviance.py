"""The deviance of least squares as a function of the coefficients.

A search for several lams minimizes it under many penalties, on p-by-p matrices alone.
`Irls` offers the same methods for the deviance of a likelihood.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _thresholds
from penreg._matrices.arrowhead import Arrowhead
from penreg._solvers.hessian import ArrowheadHessian, PenalizedHessian
from penreg._types import Array


@dataclass(frozen=True)
class Solution:
    """The coefficients that minimize the deviance plus a diagonal penalty."""

    b: Array
    penalty: Array
    deviance: float
    hessian: Any  # a PenalizedHessian, or an ArrowheadHessian
    at: Any = None  # for a likelihood, the last iterate of IRLS
    converged: bool = True
    observed: bool = True  # False if `hessian` had to fall back on Fisher's weights


class GaussianDeviance:
    """``|z - r b|^2 + rss``, with the unpenalized columns `projected` out."""

    floor, fixed_weights, large, costly = 0.0, True, False, False
    counts: Array | float = 1.0  # the multiplicity of each coefficient, after pooling

    def __init__(
        self,
        r: Array,
        z: Array,
        rss: float,
        n: int,
        penalties: Array,
        known_scale: bool = False,
    ) -> None:
        penalized = penalties.any(axis=0)
        self.n, self.projected = n, int((~penalized).sum())
        self.penalties, self.known_scale = penalties[:, penalized], known_scale
        rest = np.linalg.qr(r[:, ~penalized], mode="complete")[0][:, self.projected :]
        self._r, self._z, self._rss = rest.T @ r[:, penalized], rest.T @ z, rss
        self._gram = self._r.T @ self._r
        self.column_sizes = np.einsum("ij,ij->j", r, r)[penalized]

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        hessian = PenalizedHessian(self._gram, penalty)
        b = hessian.solve(self._z @ self._r)
        resid = self._z - self._r @ b
        return Solution(
            b, penalty, max(self._rss + float(resid @ resid), 1e-300), hessian
        )

    def restricted(self, deviance: float, free: int) -> tuple[float, float]:
        """The part of -2 log REML that holds the scale, and the best scale."""
        if self.known_scale:
            return deviance, 1.0
        scale = max(deviance, 1e-300) / (self.n - free)
        return (self.n - free) * np.log(scale), scale

    def expected(self, at: Solution) -> Any:
        """The penalized Fisher information, which here equals the observed one."""
        return at.hessian

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        """The gradient in b of ``tr(middle X'WX)``. It is zero, since W is fixed."""
        return np.zeros(len(at.b))


class AbsorbedDeviance(GaussianDeviance):
    """The deviance from X'WX, X'Wy and y'Wy, where X'WX is an arrowhead."""

    def __init__(
        self,
        gram: Arrowhead,
        xtwy: Array,
        ytwy: float,
        n: int,
        penalties: Array,
        known_scale: bool = False,
    ) -> None:
        self.gram, self.xtwy, self._ytwy, self.n = gram, xtwy, ytwy, n
        self.projected, self.penalties, self.known_scale = 0, penalties, known_scale
        self.column_sizes = gram.diagonal()
        self.costly = is_costly(len(xtwy), len(gram.corner))

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        return self.at(ArrowheadHessian(self.gram, penalty), penalty)

    def at(self, hessian: ArrowheadHessian, penalty: Array) -> Solution:
        """The solution, from a Hessian that is already factorized."""
        b = hessian.solve(self.xtwy)
        deviance = self._ytwy - b @ (2 * self.xtwy - self.gram @ b)
        return Solution(
            b, penalty, float(max(deviance, 1e-15 * self._ytwy, 1e-300)), hessian
        )


def of_gram(
    gram: Any, xtwy: Array, ytwy: float, n: int, penalties: Array, known_scale: bool
) -> GaussianDeviance:
    """The deviance from X'WX, X'Wy and y'Wy."""
    if isinstance(gram, Arrowhead):
        return AbsorbedDeviance(gram, xtwy, ytwy, n, penalties, known_scale)
    both = np.block([[gram, xtwy[:, None]], [xtwy, ytwy]])
    norms = np.sqrt(np.where(both.diagonal() > 0, both.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(both / np.outer(norms, norms))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * norms
    return GaussianDeviance(root[:, :-1], root[:, -1], 0.0, n, penalties, known_scale)


def is_costly(columns: int, outside: int) -> bool:
    """Whether a grid of lams is too slow, with so many columns `outside` the levels."""
    return columns * outside**2 > _thresholds.LOCAL_SEARCH_WORK
