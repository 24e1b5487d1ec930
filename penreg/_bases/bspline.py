"""B-splines of one variable, recombined so that their penalty is diagonal."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from penreg._arguments import penalty_unit
from penreg._bases import Basis, diagonalized
from penreg._blocks import map_blocks
from penreg._lazy import cached_property
from penreg._matrices.band import Band
from penreg._types import Array, Matrix

_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


class BSplines(Basis):
    """Splines that are linear beyond the ends, or periodic if `cyclic`.

    The columns of `raw` are their coefficients in the B-splines on `knots`, which are
    scaled so that `ends` are 0 and 1. The penalty is the integrated square of
    derivative `order`, or with `differences`, the P-spline penalty of that order.
    """

    def __init__(
        self,
        ends: tuple[float, float],
        knots: Array,
        raw: Array,
        order: int,
        degree: int = 3,
        cyclic: bool = False,
        differences: bool = False,
    ) -> None:
        self.low, self.span = float(ends[0]), float(ends[1] - ends[0])
        self.cyclic, self._raw = cyclic, raw
        self._breaks = knots[degree : len(knots) - degree]
        self._pieces = _taylor(knots, degree, *self._spans)
        # Gauss quadrature is exact for products of these splines. Knots at quantiles
        # put equal mass in each interval, so the basis is near orthonormal on the data.
        nodes, shares = _gauss_rule(degree + 1)
        widths = (self._breaks[1:] - self._breaks[:-1])[:, None]
        points = (self._breaks[:-1, None] + widths * (nodes + 1) / 2).ravel()
        mass = np.sqrt(np.tile(shares / 2 / len(widths), len(widths)))[:, None]
        splines = BSpline.construct_fast(knots, raw, degree)
        values = splines(points) * mass
        if differences:
            null = np.vander(np.linspace(0, 1, raw.shape[1]), order, True)
            penalty_root = np.diff(np.eye(raw.shape[1]), order, axis=0)
        else:
            powers = np.vander(points, 1 if cyclic else order, True)
            null = np.linalg.lstsq(values, powers * mass, rcond=None)[0]
            root_weights = np.sqrt(widths * shares / 2).reshape(-1, 1)
            penalty_root = splines(points, nu=order) * root_weights
        mixing, weights = diagonalized(values, null, penalty_root)
        self.mixing = raw @ (mixing * np.where(mixing[-1] < 0, -1, 1))
        self.penalties = weights[None] / (
            1 if differences else penalty_unit(self.span, order)
        )

    @property
    def knots(self) -> Array:
        """The knots in the covariate's units, as a column, without a period's end."""
        breaks = self._breaks[:-1] if self.cyclic else self._breaks
        return self.low + self.span * breaks[:, None]

    @cached_property
    def _spans(self) -> tuple[Array, Array]:
        """The start and first B-spline of each piece. One lies beyond each end."""
        breaks = self._breaks
        first = np.arange(-1, len(breaks))
        first[0], first[-1] = 0, first[-2]
        return np.concatenate([breaks[:1], breaks]), first

    def local(self, x: Array) -> Band:
        count, (starts, firsts) = len(self._pieces), self._spans
        first, values = np.empty(len(x), np.int32), np.empty((len(x), count))

        def fill(b: slice) -> None:
            u = (x[b, 0] - self.low) / self.span
            u = u % 1.0 if self.cyclic else u
            piece = _interval_index(self._breaks, u)
            first[b] = firsts.take(piece)
            # Broadcasting along rows this short is slower than repeating.
            t = (u - starts.take(piece)).repeat(count).reshape(-1, count)
            total = self._pieces[-1].take(piece, axis=0, out=values[b], mode="clip")
            for c in self._pieces[-2::-1]:
                total *= t
                total += c.take(piece, axis=0)

        map_blocks(fill, len(x), count)
        return Band(first, np.arange(count), values, len(self._raw))

    def raw(self, x: Array) -> Matrix:
        return self.local(x).matrix() @ sparse.csr_array(self._raw)


def _interval_index(breaks: Array, u: Array) -> Array:
    """The number of breaks at or below each u. Among few, counting beats bisection."""
    if len(breaks) > 64:
        return np.searchsorted(breaks, u, side="right")
    return (u >= breaks[:, None]).sum(axis=0, dtype=np.uint8).astype(np.intp)


def _taylor(knots: Array, degree: int, starts: Array, first: Array) -> Array:
    """The B-splines of each interval as polynomials, and as lines beyond either end.

    The axes are the power, the piece and the spline.
    """
    count = degree + 1
    splines = BSpline.construct_fast(knots, np.eye(len(knots) - count), degree)
    own = np.arange(len(starts))[:, None], first[:, None] + np.arange(count)
    table = np.array(
        [splines(starts, j)[own] / math.factorial(j) for j in range(count)]
    )
    table[2:, [0, -1]] = 0.0
    return table


def quantiles(ordered: Array, count: int) -> Array:
    """`count` evenly spaced quantiles of sorted values, from least to greatest."""
    last = len(ordered) - 1
    return np.interp(np.linspace(0, last, count), np.arange(last + 1), ordered)


def _unit(knots: Array, count: int) -> tuple[tuple[float, float], Array]:
    """The range of sorted values, and `count` of their quantiles scaled to [0, 1]."""
    return (knots[0], knots[-1]), quantiles(
        (knots - knots[0]) / (knots[-1] - knots[0]), count
    )


def _clamped(knots: Array, degree: int) -> Array:
    """The knots, with each end repeated `degree` more times."""
    return np.concatenate([knots[:1].repeat(degree), knots, knots[-1:].repeat(degree)])


def cubic(places: Array, k: int, order: int) -> BSplines:
    """k cubic B-splines, on k - 2 quantiles of the sorted `places`."""
    ends, knots = _unit(places, k - 2)
    return BSplines(ends, _clamped(knots, 3), np.eye(k), order)


def natural(places: Array, k: int, order: int) -> BSplines:
    """mgcv's "cr" basis: natural cubic splines, by their values at k quantiles."""
    ends, knots = _unit(places, k)
    padded = _clamped(knots, 3)
    splines = BSpline(padded, np.eye(k + 2), 3)
    second_derivatives = splines([0, 1], nu=2)
    conditions = np.vstack(
        [
            splines(knots),
            second_derivatives / np.abs(second_derivatives).max(axis=1)[:, None],
        ]
    )
    return BSplines(ends, padded, np.linalg.solve(conditions, np.eye(k + 2, k)), order)


def cyclic(places: Array, k: int, order: int, period: tuple[float, float]) -> BSplines:
    """k - 1 functions on k knots, which join up smoothly at the ends of the period."""
    u = (places - period[0]) / (period[1] - period[0]) % 1.0
    knots = quantiles(np.unique(np.append(u, [0, 1])), k)
    knots = np.concatenate([knots[-4:-1] - 1, knots, knots[1:4] + 1])
    return BSplines(
        period, knots, np.eye(k - 1)[np.arange(k + 2) % (k - 1)], order, cyclic=True
    )


def p_spline(places: Array, k: int, degree: int, order: int, exact: bool) -> BSplines:
    """Eilers and Marx's P-splines, on even knots over the range of `places`.

    If `exact`, `places` are the knots themselves.
    """
    if not exact:
        low, high = places[[0, -1]] + 0.001 * np.ptp(places) * np.array([-1, 1])
        places = low + (high - low) * np.arange(-degree, k + 1) / (k - degree)
    ends = places[degree], places[k]
    knots = (places - ends[0]) / (ends[1] - ends[0])
    return BSplines(ends, knots, np.eye(k), order, degree, differences=True)


def natural_design(x: Array, order: int) -> Any:
    """The sparse B-spline rows of degree 2 * order - 1, with a knot at each x."""
    degree = 2 * order - 1
    knots = _clamped(np.unique(x), degree)
    # scipy finds each interval by scanning on from the last, so x goes in sorted.
    sort = np.argsort(x)
    return BSpline.design_matrix(x[sort], knots, degree)[np.argsort(sort)]


def cardinal_design(knots: Array, x: Array, order: int) -> Array:
    """At x, the natural splines of this order that are 1 at one knot and 0 at the rest.

    With B the B-splines at x and C the banded conditions on their coefficients, these
    are the columns of B C^-1 that belong to the values at the knots.
    """
    from scipy.sparse.linalg import splu

    degree, side = 2 * order - 1, 2 * order
    t, size = np.pad(knots, degree, mode="edge"), len(knots) + degree - 1
    # Only `side` B-splines reach each end. These are their derivatives there.
    left, right = np.zeros((2, degree, size))
    for d in range(degree):
        left[d, :side] = BSpline(t[: 2 * side], np.eye(side), degree)(knots[0], d)
        right[d, -side:] = BSpline(t[-2 * side :], np.eye(side), degree)(knots[-1], d)
    values = BSpline.design_matrix(knots, t, degree)
    conditions = sparse.vstack([left[order:], values, right[order:]], "csc")
    inside = np.clip(x, knots[0], knots[-1])
    rows = BSpline.design_matrix(inside, t, degree).toarray()
    for end, beyond in (left, x < inside), (right, x > inside):  # as a polynomial
        for d in range(1, order):
            rows[beyond] += np.outer(
                (x - inside)[beyond] ** d / math.factorial(d), end[d]
            )
    found = splu(conditions, "NATURAL").solve(rows.T, "T").T
    return found[:, order - 1 : size - order + 1]
