"""The global minima of smooth curves in log lam: one curve, or one for each row.

A grid finds every valley. Each valley that could hold the lowest point is then
interpolated at Chebyshev nodes. The criteria are analytic in log lam, so this
gives the minimizer to more digits than comparing values can, and all curves share
the same few evaluations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from penreg._types import Array

_NODES = chebyshev.chebpts1(15)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_PROBES = np.linspace(-1, 1, 17)
_AT_PROBES = chebyshev.chebvander(_PROBES, len(_NODES) - 1)
_SLOPE = np.pad(chebyshev.chebder(np.eye(len(_NODES))), ((0, 1), (0, 0)))
_TIE = 1e-12  # criteria are logs, so this is a relative difference


class Minima(NamedTuple):
    log_lam: Array
    edge: Array  # -1 or 1 at an end of the range, else 0
    values: Array  # the criterion and its companions there, a row for each


def grid(log_range: tuple[float, float], step: float) -> Array:
    low, high = log_range
    return np.linspace(low, high, max(int(np.ceil((high - low) / step)), 2) + 1)


def minimize(
    evaluate: Callable[[Array, Array | None], Array],
    log_range: tuple[float, float],
    step: float,
) -> Minima:
    """Minimize every curve.

    ``evaluate(log_lams, None)`` gives the criterion on `grid`, lams by curves.
    ``evaluate(log_lams, which)`` gives it for some curves, stacked on any
    companions that should be read off at the minimum.
    """
    points = grid(log_range, step)
    f = evaluate(points, None)
    best, last = f.min(axis=0), len(points) - 1
    first_best = f.argmin(axis=0)
    log_lam, values = points[first_best], None

    # Every valley is at most as high as its neighbours, which rules out most points.
    dips = np.ones(f.shape, bool)
    dips[1:] &= ~(f[1:] > f[:-1])
    dips[:-1] &= ~(f[:-1] > f[1:])
    for i in np.flatnonzero(dips.any(axis=1)).tolist():
        before, after = max(i - 1, 0), min(i + 1, last)
        rise = np.maximum(f[before], f[after]) - f[i]
        valley = dips[i] & (rise > _TIE)
        which = np.flatnonzero((first_best == i) | (valley & (f[i] - rise <= best)))
        if not len(which):
            continue
        middle = (points[after] + points[before]) / 2
        half = (points[after] - points[before]) / 2
        samples = evaluate(middle + half * _NODES, which)
        # Rounding in the series then scales with the variation, not the level.
        level = samples[:, 0]
        series = _TO_SERIES @ (samples - level[:, None])
        t = _lowest(series[0])
        found = level + _at(series, t)
        if values is None:
            values = np.full((len(found), len(best)), np.inf)
        better = found[0] < values[0, which]
        values[:, which[better]] = found[:, better]
        log_lam[which[better]] = middle + half * t[better]

    assert values is not None
    edge = np.zeros(len(best), int)
    # On a tie the smoother end wins, so it is tried last.
    for side, end in ((-1, 0), (1, last)):
        near = np.abs(log_lam - points[end]) < 1e-6
        which = np.flatnonzero(near | (f[end] <= np.minimum(values[0], best) + _TIE))
        if len(which):
            edge[which], log_lam[which] = side, points[end]
            values[:, which] = evaluate(points[[end]], which)[:, 0]
    return Minima(log_lam, edge, values)


def _at(series: Array, t: Array) -> Array:
    """Stacks of Chebyshev series, with each column summed at its own t in [-1, 1]."""
    terms = np.cos(np.arange(len(_NODES))[:, None] * np.arccos(t))
    return np.einsum("dkj,kj->dj", series, terms)


def _lowest(series: Array) -> Array:
    """Where each Chebyshev series is least on [-1, 1]."""
    t = _PROBES[(_AT_PROBES @ series).argmin(axis=0)]
    width = _PROBES[1] - _PROBES[0]
    low, high = np.maximum(t - width, -1), np.minimum(t + width, 1)
    slope = _SLOPE @ series
    both = np.stack([slope, _SLOPE @ slope])
    for _ in range(5):
        first, second = _at(both, t)
        step = first / np.where(second > 0, second, np.inf)
        t = np.clip(t - step, low, high)
        if np.abs(step).max() < 1e-9:  # the next step would be about its square
            break
    return t
