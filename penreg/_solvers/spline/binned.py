"""A spline's error without each group or window, approximated to choose lam.

An exact value takes a dozen passes over the rows, and a search needs dozens of values.
So the sets are dealt into folds, and the rows are summed within bins of x. The bins
hold equal shares of a fit's leverage, so they are narrow wherever the curve is free to
bend. Each row keeps its residual from that fit, and moves to its bin's middle.
Everything here is in the `SplineProblem`'s inner units, and by sorted row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._matrices.sets import Groups, RowSets, Windows
from penreg._types import Array

_BINS_AN_EDF, _FEWEST_BINS = 10, 2_000
_FINER = 8  # each set of bins serves this many times the edf of the one before
_CELLS = 500_000  # folds times bins, if that leaves enough folds
_FEWEST_FOLDS, _MOST_FOLDS = 8, 64
_SPACING = 16  # a fold of windows leaves out at most one row in so many
_REACH = 6  # a wider window moves in blocks of rows, and spans this many on each side


class Units(NamedTuple):
    """The units that are dealt into folds: groups, or the centres of windows."""

    numbers: Array  # each row's unit; neighbouring units are consecutive
    total: int
    reach: int = 0  # units on either side that are left out too

    def folds(self, bins: int) -> int:
        span = 2 * self.reach + 1
        fewest = _SPACING * span if self.reach else _FEWEST_FOLDS
        return min(max(min(_CELLS // bins, _MOST_FOLDS * span), fewest), self.total)


def units(problem: Any, sets: RowSets) -> Units:
    if isinstance(sets, Groups):
        return Units(pd.factorize(sets.codes[problem.sort])[0], len(sets))
    assert isinstance(sets, Windows)
    block, numbers = max(-(-sets.width // _REACH), 1), np.empty(problem.n, int)
    numbers[sets.order] = np.arange(problem.n) // block
    return Units(
        numbers[problem.sort], -(-problem.n // block), round(sets.width / block)
    )


def _rise(gap: Array, weight: Array, score: Array) -> float:
    """The rise in a weighted sum of squares when each bin's residuals grow by `gap`."""
    return float(gap @ (2 * score + weight * gap))


class Folds:
    """The cross-validation error on one set of bins, from a pilot fit's residuals."""

    def __init__(self, problem: Any, bins: Array, units: Units, resid: Array) -> None:
        self._problem, w = problem, 1 / problem.noise
        shape = units.folds(bins[-1] + 1), bins[-1] + 1
        cells = units.numbers % shape[0] * shape[1] + bins
        # The weights and the weighted residuals, summed by fold and bin.
        self._own = np.stack(
            [np.bincount(cells, v, math.prod(shape)) for v in (w, w * resid)]
        ).reshape(2, *shape)
        self._all = self._own.sum(axis=1)
        self._kept = self._all[:, None] - self._own
        for shift in (*range(-units.reach, 0), *range(1, units.reach + 1)):
            self._kept -= np.roll(self._own, shift, axis=1)
        # A row stands for its bin, since the mean of a curve's points lies off it.
        counts = np.bincount(bins)
        middle = np.cumsum(counts) - (counts + 1) // 2
        self._curve = problem.y[middle] - resid[middle]
        self._steps = problem.steps_of(problem.x[middle])
        self._squares = float((w * resid) @ resid)
        self._unit = problem.weight_unit / problem.n
        # A fold leaves out more than a set does. Burman's correction makes up for it.
        shares = self._own[0].sum(axis=1) / self._all[0].sum()
        self._excess = shares * (1 - shape[0] / units.total)

    @property
    def determined(self) -> bool:
        """Whether every fold leaves enough distinct bins for the polynomial."""
        left = self._kept[0][:, self._steps > 0] > 1e-9 * self._all[0, self._steps > 0]
        return bool(left.sum(axis=1).min() > self._problem.null_dim)

    def _gap(self, q: float, weight: Array, score: Array) -> Array:
        """The pilot curve, less the fit to these binned weights and scores."""
        seen = weight > 1e-9 * self._all[0]
        noise = np.divide(1, weight, out=np.full(len(weight), np.inf), where=seen)
        y = self._curve + score * np.where(seen, noise, 0.0)
        mean, variance = self._problem.sweep(q, self._steps, y, noise)
        return self._curve - mean - variance / (variance + noise) * (y - mean)

    def meet(self, coarser: "Folds", q: float) -> None:
        """Rescale to match coarser bins at q, so that the join is no false minimum."""
        # Where they differ widely the fits extrapolate wildly, and no valley is near.
        self._unit *= max(coarser(q) / (self(q) or 1.0), 0.8)

    def __call__(self, q: float) -> float:
        """The mean squared error at an intensity."""

        def without(fold: int) -> float:
            gap = self._gap(q, *self._kept[:, fold])
            overall = _rise(gap, *self._all) - whole
            return _rise(gap, *self._own[:, fold]) - self._excess[fold] * overall

        p, folds = self._problem, range(len(self._excess))
        whole = _rise(self._gap(q, *self._all), *self._all)
        wide = len(self._steps) > 4 * _FEWEST_BINS
        rises = p.each(without, folds) if wide else map(without, folds)
        return (self._squares + sum(rises)) * self._unit


class BinnedError:
    """A ladder of ever finer bins, each made when a fit is too rough for the last."""

    def __init__(self, problem: Any, sets: RowSets) -> None:
        self._problem, self._units = problem, units(problem, sets)
        self._grids: dict[float, Folds] = {}  # by the most intensity that each serves
        self._edf, m = _FEWEST_BINS / _BINS_AN_EDF, problem.null_dim
        # This intensity gives that edf on even x, and less on any other.
        scaled = self._edf * 2 * m * math.sin(math.pi / (2 * m))
        self._next: float | None = scaled ** (2 * m) / problem.n

    def __call__(self, q: float) -> float | None:
        """The error at intensity q; None if binning so rough a curve saves little."""
        while max(self._grids, default=-1.0) < q:
            if self._next is None:
                return None
            self._next = self._refine(self._next)
        return self._grids[min(top for top in self._grids if top >= q)](q)

    def _pays(self, edf: float) -> bool:
        """Whether the bins for this edf are cheaper than the exact error."""
        bins = min(max(int(_BINS_AN_EDF * edf), _FEWEST_BINS), self._problem.rank)
        return self._units.folds(bins) * bins <= 4 * self._problem.n

    def _refine(self, q: float) -> float | None:
        """Add the bins for fits up to q, and give the next q if there is one."""
        p = self._problem
        if not self._pays(self._edf):
            return None
        mean, variance = p.sweep(q, p.steps, p.y, p.noise)
        h = variance / (variance + p.noise)
        shares = np.cumsum(h)
        edf = float(shares[-1])
        lossless = p.rank <= max(_BINS_AN_EDF * edf, _FEWEST_BINS)
        if lossless:
            bins = np.cumsum(p.steps > 0)
        else:
            levels = np.floor(shares * max(_BINS_AN_EDF, _FEWEST_BINS / edf))
            bins = np.cumsum(np.diff(levels, prepend=levels[0]) > 0)
        if not self._pays(edf):
            return None
        error = Folds(p, bins, self._units, (1 - h) * (p.y - mean))
        if not error.determined:
            return None
        if self._grids:
            top = max(self._grids)
            error.meet(self._grids[top], top)
        self._grids[np.inf if lossless else q] = error
        self._edf = max(_FINER * edf, _FEWEST_BINS / _BINS_AN_EDF)
        return q * (self._edf / edf) ** (2 * p.null_dim)
