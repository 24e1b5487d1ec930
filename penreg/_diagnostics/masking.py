"""Sets of rows that are influential together, though they hide each other alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg import _limits, _thresholds
from penreg._blocks import slices
from penreg._diagnostics import local
from penreg._diagnostics.cases import Cases, refit_cost
from penreg._diagnostics.jackknife import all_subsets
from penreg._progress import progress
from penreg._solvers.base import solve_definite
from penreg._types import Array

_BEAM = 200  # the best sets of one size, which grow into those of the next
_DIRECTIONS = 4
_MOST_SINGULAR = 100  # sets without a value that an exhaustive search looks into


class Worst(NamedTuple):
    sets: Array
    values: Array
    exhaustive: bool


def set_distance(cases: Cases, shift: Array) -> float:
    """Cook's distance of a refit that is given as its shift."""
    return float(cases.cook(max(float(shift @ cases.smoother.smooth(shift)), 0.0)))


def worst_sets(
    cases: Cases,
    size: int,
    top: int,
    by: str,
    undeletable: Callable[[Array], bool] = lambda rows: False,
) -> Worst:
    """The `top` most influential sets of `size` rows.

    `by` is "cooks_d", or "outlier" for the drop in the penalized deviance. A set that
    is nearly singular, or whose refit fails, gets no value. The search is exhaustive
    only if each such set is known to be `undeletable`.
    """
    n, fit = cases.n, cases.fit
    count = math.comb(n, size)
    if (
        not fit.exact
        and fit.converged
        and count * refit_cost(fit.smoother) <= _thresholds.WORST_SETS_REFIT_WORK
    ):
        every = all_subsets(n, size, "")
        values = _refitted(cases, every, by)
        settled = _all_undeletable(every[np.isnan(values)], undeletable)
        return Worst(*_best(every, values, top), settled)
    listed = count <= _limits.SUBSETS
    exhaustive = size == 1 or (n <= _limits.PAIR_ROWS and (size == 2 or listed))
    # One-step values only nominate; more than `top` of them go on to a refit.
    keep = top if fit.exact else 3 * top + 20
    if size == 1:
        values = _singly(cases, by)
        skipped = np.flatnonzero(np.isnan(values))[:, None]
        sets, values = _best(np.arange(n)[:, None], values, keep)
    else:
        pool = np.arange(n) if exhaustive else _candidates(cases, size, by)
        scorer = _Scorer(cases, pool, by)
        if size > 2 and exhaustive:
            sets, values = scorer.best(all_subsets(n, size, ""), keep)
        else:
            sets, values = scorer.grown(size, keep)
        sets, skipped = pool[sets], np.vstack([sets[:0], *scorer.skipped * exhaustive])
    if not fit.exact and len(sets):
        sets, values = _best(sets, _refitted(cases, sets, by), top)
    exhaustive = exhaustive and fit.exact and _all_undeletable(skipped, undeletable)
    return Worst(np.sort(sets, axis=1), values, exhaustive)


def _all_undeletable(sets: Array, undeletable: Callable[[Array], bool]) -> bool:
    """Whether none of the sets can be deleted. Nor can any that holds such a set."""
    for _ in range(_MOST_SINGULAR):
        if not len(sets) or not undeletable(core := sets[0]):
            break
        for row in sets[0]:
            if len(core) > 1 and undeletable(core[core != row]):
                core = core[core != row]
        sets = sets[np.isin(sets, core).sum(axis=1) < len(core)]
    return not len(sets)


def _singly(cases: Cases, by: str) -> Array:
    """The measure for each row alone."""
    if by == "cooks_d":
        return cases.cooks_d
    if cases.fit.robust:  # the sets' drops are of the working sum of squares
        return cases.standard_score**2 * cases.divisor
    return cases.press_resid * cases.fit.pearson


def _refitted(cases: Cases, sets: Array, by: str) -> Array:
    found = cases.fit.refits(sets)
    return cases.cook(found.displacement) if by == "cooks_d" else found.drop


def set_measures(cases: Cases, rows: Array, drop: float) -> tuple[float, float]:
    """Cook's distance of a set, and its `drop` for each row over the deleted scale."""
    factor = np.ones(cases.n)
    factor[rows] = 0.0
    change = cases.fit.reweight(factor)
    scale = cases.scale
    if not cases.fit.held_scale:
        spare = change.df_resid > 1e-8
        scale = max(change.rss, 1e-300) / change.df_resid if spare else np.nan
    return set_distance(cases, change.shift), drop / len(rows) / scale


def _best(sets: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The largest values in order. NaN marks a set that has none."""
    found = np.flatnonzero(~np.isnan(values))
    if len(found) > count:
        found = found[np.argpartition(-values[found], count)[:count]]
    found = found[np.argsort(-values[found], kind="stable")]
    return sets[found], values[found]


def _candidates(cases: Cases, size: int, by: str) -> Array:
    """Rows that lead a local-influence direction, the measure itself or leverage."""
    most = cases.smoother.cheap_rows
    directions = local.overall(cases, "fit", _DIRECTIONS, None).vectors
    scores = [
        np.nan_to_num(_singly(cases, by)),
        cases.smoother.diagonals.h,
        *np.abs(directions.T),
    ]
    each = min(max(int(most) // len(scores), size), cases.n)
    return np.unique([np.argpartition(-score, each - 1)[:each] for score in scores])


class _Scorer:
    """The measures of sets within a pool of rows, from its block of M."""

    def __init__(self, cases: Cases, pool: Array, by: str) -> None:
        self._outlier = by == "outlier"
        self.skipped: list[Array] = []  # the sets that were too nearly singular
        self.cases, self.block = cases, cases.smoother.residual_block(pool)
        diagonals = cases.smoother.diagonals
        self.e, self.h = diagonals.e[pool], diagonals.h[pool]

    def _distances(self, sets: Array) -> Array:
        blocks = self.block[sets[:, :, None], sets[:, None, :]]
        d, solved = solve_definite(blocks, self.e[sets])
        self.skipped.append(sets[~solved])
        if self._outlier:
            return np.where(solved, (d * self.e[sets]).sum(axis=1), np.nan)
        own = np.arange(sets.shape[1])
        blocks[:, own, own] = -self.h[sets]  # now -H[J, J], without cancellation
        displacement = -np.einsum("si,sij,sj->s", d, blocks, d)
        return np.where(solved, self.cases.cook(displacement), np.nan)

    def best(self, sets: Array, count: int) -> tuple[Array, Array]:
        parts = progress(slices(len(sets), 2**20 // sets.shape[1] ** 2 + 1), "sets")
        return _best(
            sets, np.concatenate([self._distances(sets[p]) for p in parts]), count
        )

    def _pairs(self, count: int) -> tuple[Array, Array]:
        """All pairs, with the two-by-two systems solved in closed form."""
        m, e, h, found = self.block.diagonal(), self.e, self.h, []
        for part in slices(len(m) - 1, 2**19 // len(m) + 1):
            i, j = np.nonzero(np.arange(len(m))[part, None] < np.arange(len(m)))
            i = i + part.start
            m_ij = self.block[i, j]
            det = m[i] * m[j] - m_ij**2
            det[det <= 2e-12 * m[i] * m[j]] = np.nan
            self.skipped.append(np.column_stack([i, j])[np.isnan(det)])
            a, b = (m[j] * e[i] - m_ij * e[j]) / det, (m[i] * e[j] - m_ij * e[i]) / det
            if self._outlier:
                values = a * e[i] + b * e[j]
            else:
                values = self.cases.cook(h[i] * a * a + h[j] * b * b - 2 * m_ij * a * b)
            found.append(_best(np.column_stack([i, j]), values, count))
        sets, values = map(np.concatenate, zip(*found, strict=True))
        return _best(sets, values, count)

    def grown(self, size: int, count: int) -> tuple[Array, Array]:
        """A beam search: start from the best pairs, and add one row at a time."""
        width, pool = max(count, _BEAM), np.arange(len(self.e))
        sets, values = self._pairs(width)
        for _ in progress(range(size - 2), "growing sets"):
            longer = np.column_stack(
                [sets.repeat(len(pool), axis=0), np.tile(pool, len(sets))]
            )
            longer.sort(axis=1)
            longer = np.unique(longer[np.diff(longer, axis=1).all(axis=1)], axis=0)
            if not len(longer):
                return longer, np.empty(0)
            sets, values = self.best(longer, width)
        return sets[:count], values[:count]
