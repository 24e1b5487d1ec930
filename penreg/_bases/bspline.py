"""Cubic B-splines, recombined so that the integrated squared curvature is diagonal."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from penreg._bases import Basis
from penreg._blocks import fill_blocks
from penreg._matrices.band import Band
from penreg._types import Array, Matrix

_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact to degree 7


class CubicBasis(Basis):
    """k functions on quantile knots, linear beyond the data.

    With `period`, there are k knots and k - 1 functions that join up smoothly.
    """

    def __init__(
        self, distinct: Array, k: int, period: tuple[float, float] | None = None
    ) -> None:
        self.cyclic = period is not None
        low, high = period or (distinct[0], distinct[-1])
        self.low = float(low)
        self.span = high - self.low
        u = self._unit(distinct)
        if self.cyclic:
            knots = _quantiles(np.unique(np.append(u, [0, 1])), k)
            self._knots = np.concatenate([knots[-4:-1] - 1, knots, knots[1:4] + 1])
            self._raw = np.eye(k - 1)[np.arange(k + 2) % (k - 1)]
            null = np.ones((k - 1, 1))
        else:
            knots = _quantiles(u, k - 2)
            self._knots = np.pad(knots, 3, mode="edge")
            self._raw = np.eye(k)
            line = np.convolve(self._knots[1:-1], np.ones(3) / 3, mode="valid")
            null = np.column_stack([np.ones(k), line])
        mixing, weights = _diagonalize(BSpline(self._knots, self._raw, 3), knots, null)
        self._breaks = knots
        self.mixing, self._pieces = self._raw @ mixing, _taylor(self._knots, knots)
        self.penalties = weights[None] / self.span**3

    def _unit(self, x: Array) -> Array:
        u = (x - self.low) / self.span
        return u % 1.0 if self.cyclic else u

    def local(self, x: Array) -> Band:
        u, breaks = self._unit(x[:, 0]), self._breaks
        first, values = np.empty(len(u), np.int32), np.empty((len(u), 4))

        def block(b: slice) -> Array:
            piece = np.searchsorted(breaks, u[b], side="right")
            first[b] = np.clip(piece - 1, 0, len(breaks) - 2)
            t = (u[b] - breaks[np.maximum(piece - 1, 0)])[:, None]
            c0, c1, c2, c3 = (c.take(piece, axis=0) for c in self._pieces)
            return c0 + t * (c1 + t * (c2 + t * c3))

        return Band(first, np.arange(4), fill_blocks(block, values, 8), len(self._raw))

    def raw(self, x: Array) -> Matrix:
        return self.local(x).matrix() @ sparse.csr_array(self._raw)


def _taylor(knots: Array, breaks: Array) -> Array:
    """The four B-splines of each interval as cubics, and as lines beyond either end.

    The axes are the power, the piece and the spline.
    """
    splines = BSpline(knots, np.eye(len(knots) - 4), 3)
    starts = np.r_[breaks[0], breaks]
    first = np.clip(np.arange(len(starts)) - 1, 0, len(breaks) - 2)
    own = np.arange(len(starts))[:, None], first[:, None] + np.arange(4)
    table = np.array([splines(starts, j)[own] / math.factorial(j) for j in range(4)])
    table[2:, [0, -1]] = 0.0
    return table


def _quantiles(ordered: Array, count: int) -> Array:
    last = len(ordered) - 1
    return np.interp(np.linspace(0, last, count), np.arange(last + 1), ordered)


def _diagonalize(splines: Any, knots: Array, null: Array) -> tuple[Array, Array]:
    """Combinations of the splines, and the integrated squared curvature of each.

    They are orthonormal when every knot interval has equal mass, and so nearly
    orthonormal on the data.
    """
    widths = np.diff(knots)[:, None]
    points = (knots[:-1, None] + widths * (_GAUSS + 1) / 2).ravel()
    mass = np.tile(_GAUSS_WEIGHTS / 2 / len(widths), len(widths))
    root = np.linalg.qr(splines(points) * np.sqrt(mass)[:, None], mode="r")
    orthonormal = np.linalg.solve(root, np.linalg.qr(root @ null, mode="complete")[0])
    free, rest = np.split(orthonormal, [null.shape[1]], axis=1)
    length = (widths * _GAUSS_WEIGHTS / 2).ravel()
    curvature = splines(points, nu=2) * np.sqrt(length)[:, None]
    _, singular, vt = np.linalg.svd(curvature @ rest, full_matrices=False)
    mixing = np.hstack([free, rest @ vt[::-1].T])
    weights = np.concatenate([np.zeros(null.shape[1]), singular[::-1] ** 2])
    return mixing * np.where(mixing[-1] < 0, -1, 1), weights


def natural_design(x: Array, order: int) -> Any:
    """The sparse B-spline rows of degree 2 * order - 1, with a knot at each x."""
    degree = 2 * order - 1
    knots = np.pad(np.unique(x), degree, mode="edge")
    # scipy finds each interval by scanning on from the last, so x goes in sorted.
    sort = np.argsort(x)
    return BSpline.design_matrix(x[sort], knots, degree)[np.argsort(sort)]
