"""The deviance of least squares as a function of the coefficients.

A search for several lams minimizes it under many penalties, on p-by-p matrices alone.
`Irls` offers the same methods for the deviance of a likelihood.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _thresholds
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import Arrowhead
from penreg._solvers.hessian import ArrowheadHessian, PenalizedHessian, hessian_of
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


class Sweep:
    """The dense least-squares solutions as one `part` of the penalty is rescaled.

    Let S be that part, A the Hessian `at` the factor 1, and U diag(m) U' the block
    S^1/2 A^-1 S^1/2. At the factor 1 + d, A^-1 loses B diag(d / (1 + d m)) B', where
    B = A^-1 S^1/2 U. Each attribute has a row or an entry for each of the `factors`.
    """

    def __init__(self, at: Solution, part: Array, factors: Array) -> None:
        own, root = part > 0, np.sqrt(part[part > 0])
        columns = at.hessian.inverse[:, own] * root
        m, vectors = np.linalg.eigh(root[:, None] * columns[own])
        m, factors = np.clip(m, 0, 1), factors[:, None]
        growth = 1 - m + factors * m
        self._at, self._axes = at, columns @ vectors
        self._lost, z = (factors - 1) / growth, root * at.b[own] @ vectors
        self.b = at.b - self._lost * z @ self._axes.T
        self.penalty = at.penalty - part + factors * part
        self.log_det = at.hessian.log_det + np.log(growth).sum(axis=1)
        self.penalized = at.deviance + at.penalty @ at.b**2 + self._lost @ z**2

    @cached_property
    def deviance(self) -> Array:
        return self.penalized - (self.penalty * self.b**2).sum(axis=1)

    @cached_property
    def edf(self) -> Array:
        hessian, axes = self._at.hessian, self._axes
        shares = (hessian.gram @ axes * axes).sum(axis=0)
        return (hessian.inverse * hessian.gram).sum() - self._lost @ shares


class GaussianDeviance:
    """``|z - r b|^2 + rss``, with the unpenalized columns `projected` out."""

    fixed_weights, costly = True, False
    floor: Array | float = 0.0  # a penalty that no lam multiplies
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
        self._gram, self._xtwy = self._r.T @ self._r, self._z @ self._r
        self.column_sizes = np.einsum("ij,ij->j", r, r)[penalized]

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        hessian = PenalizedHessian(self._gram, penalty)
        b = hessian.solve(self._xtwy)
        resid = self._z - self._r @ b
        return Solution(
            b, penalty, max(self._rss + float(resid @ resid), 1e-300), hessian
        )

    def restricted(self, deviance: Any, free: int) -> tuple[Any, Any]:
        """The part of -2 log REML that holds the scale, and the best scale."""
        if self.known_scale:
            return deviance, 1.0
        scale = np.maximum(deviance, 1e-300) / (self.n - free)
        return (self.n - free) * np.log(scale), scale

    def expected(self, at: Solution) -> Any:
        """The penalized Fisher information, which here equals the observed one."""
        return at.hessian

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        """The gradient in b of ``tr(middle X'WX)``. It is zero, since W is fixed."""
        return np.zeros(len(at.b))

    def drift(self, b: Array) -> Any:
        """The part of a criterion's trace due to a change of W, at b or each row."""
        return 0.0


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


class WorkingDeviance(GaussianDeviance):
    """A likelihood's deviance to second order about `origin`, from its sums there.

    The weights are held. What their change would add to a criterion's trace enters to
    first order, by that trace's gradient in b, which is the `tilt`.
    """

    def __init__(
        self, model: Any, origin: Array, gram: Any, score: Array, deviance: float
    ) -> None:
        self.n, self.penalties, self.floor = model.n, model.penalties, model.floor
        self.projected, self.known_scale = 0, model.family.known_scale
        self.costly, self.column_sizes = model.costly, gram.diagonal()
        self._origin, self._gram, self._score = origin, gram, score
        self._deviance, self.tilt = deviance, np.zeros(len(origin))

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        hessian = hessian_of(self._gram, penalty)
        step = hessian.solve(self._score - penalty * self._origin)
        deviance = self._deviance - step @ (2 * self._score - self._gram @ step)
        deviance = max(float(deviance), 1e-15 * self._deviance, 1e-300)
        return Solution(self._origin + step, penalty, deviance, hessian)

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        return self.tilt

    def drift(self, b: Array) -> Any:
        return (b - self._origin) @ self.tilt


def is_costly(columns: int, outside: int) -> bool:
    """Whether a grid of lams is too slow, with so many columns `outside` the levels."""
    return columns * outside**2 > _thresholds.LOCAL_SEARCH_WORK
