"""Cubic B-splines, recombined so that the integrated squared curvature is diagonal."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from penreg._types import Array

_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact to degree 7


class CubicBasis:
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
        self._functions = self._pieces(self._raw @ mixing)
        self.penalties = weights[None] / self.span**3

    def _unit(self, x: Array) -> Array:
        u = (x - self.low) / self.span
        return u % 1.0 if self.cyclic else u

    def _pieces(self, coefficients: Array) -> Array:
        """Four Taylor coefficients for each interval, and for a line at either end."""
        splines, starts = BSpline(self._knots, coefficients, 3), np.r_[0, self._breaks]
        table = np.stack([splines(starts, j) / math.factorial(j) for j in range(4)], 1)
        table[[0, -1], 2:] = 0.0
        return table.reshape(-1, coefficients.shape[1])

    def _powers(self, x: Array) -> Any:
        """Sparse rows whose product with `_pieces` evaluates them."""
        u = self._unit(x[:, 0])
        piece = np.searchsorted(self._breaks, u, side="right")
        t = u - np.r_[0, self._breaks][piece]
        powers = np.column_stack([np.ones(len(t)), t, t * t, t * t * t])
        places = 4 * piece[:, None] + np.arange(4)
        parts = powers.ravel(), places.ravel(), 4 * np.arange(len(t) + 1)
        return sparse.csr_array(parts, (len(t), 4 * len(self._breaks) + 4))

    def evaluate(self, x: Array) -> Array:
        return self._powers(x) @ self._functions

    def raw_norm(self, x: Array) -> Array:
        return np.linalg.norm(self._powers(x) @ self._pieces(self._raw), axis=1)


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
