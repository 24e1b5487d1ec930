"""Trying every set of one size, to list those that might overturn theta."""

import numpy as np

from penreg._blocks import slices
from penreg._diagnostics.jackknife import all_subsets
from penreg._diagnostics.overturning import LONE, MOST_LISTED, Statistic, penalized_rss
from penreg._diagnostics.overturning.bounds import Constrained
from penreg._jit import compiled
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._solvers.protocol import Smoother
from penreg._types import Array


def of_rows(fit: Smoother, statistic: Statistic, size: int, multiple: float) -> Array:
    """Sets that leave theta undetermined, or at most ``multiple * sqrt(nu * pss)``.

    pss is the penalized sum of squares. The list stops at MOST_LISTED.
    """
    theta, z, nu = statistic
    root = np.ascontiguousarray(fit.hat_root(np.arange(len(z))))
    start, out = (
        np.array([theta, nu, penalized_rss(fit)]),
        np.empty((MOST_LISTED, size), np.int64),
    )
    return out[: _walk(root, z, fit.diagonals.e, fit.diagonals.m, start, multiple, out)]


@compiled
def _walk(
    root: Array,
    z0: Array,
    e0: Array,
    m0: Array,
    start: Array,
    multiple: float,
    out: Array,
) -> int:
    """Depth first. Each level holds the later rows' values without the rows above."""
    (n, rank), size, found = root.shape, out.shape[1], 0
    z, e, m, columns = np.empty((4, size, n))
    z[0], e[0], m[0] = z0, e0, m0
    totals, chosen, depth = np.empty((size, 3)), np.full(size, -1), 0
    totals[0], slack = (
        start,
        1e-8 * (abs(start[0]) + abs(multiple) * np.sqrt(start[1] * start[2])),
    )
    while depth >= 0:
        chosen[depth] += 1
        i = chosen[depth]
        if i > n - size + depth:
            depth -= 1
            continue
        own, last = m[depth, i], depth == size - 1
        if own < LONE:  # it matters only if theta rests on it
            hit = last and z[depth, i] ** 2 > 1e-10 * totals[depth, 1]
        else:
            theta = totals[depth, 0] - z[depth, i] * e[depth, i] / own
            nu = totals[depth, 1] + z[depth, i] ** 2 / own
            pss = max(totals[depth, 2] - e[depth, i] ** 2 / own, 0.0)
            hit = last and theta <= slack + (
                multiple * np.sqrt(nu * pss) if multiple else 0.0
            )
        if hit:
            out[found], found = chosen, found + 1
            if found == len(out):
                break
        if last or own < LONE:
            continue
        unit = 1 / np.sqrt(own)
        for j in range(i + 1, n):
            entry = 0.0
            for k in range(rank):
                entry += root[i, k] * root[j, k]
            for k in range(depth):
                entry += columns[k, i] * columns[k, j]
            columns[depth, j] = entry = entry * unit
            z[depth + 1, j] = z[depth, j] + entry * unit * z[depth, i]
            e[depth + 1, j] = e[depth, j] + entry * unit * e[depth, i]
            m[depth + 1, j] = m[depth, j] - entry * entry
        depth += 1
        totals[depth, 0], totals[depth, 1], totals[depth, 2], chosen[depth] = (
            theta,
            nu,
            pss,
            i,
        )
    return found


def of_groups(fit: Smoother, statistic: Statistic, size: int, groups: Groups) -> Array:
    """Sets of groups that leave theta undetermined, or at most zero."""
    problem = Constrained(fit, statistic)
    sets = all_subsets(len(groups), size, "")
    root = problem.root(fit.hat_root(np.arange(len(groups.codes))))
    if root is None:
        return sets[:MOST_LISTED]
    grams = np.array(
        [root[rows].T @ root[rows] for rows in map(groups.members, range(len(groups)))]
    )
    z, v = (groups.summing(values) @ root for values in (problem.z, problem.v))
    first, found = groups.totals(problem.first), []
    for part in progress(
        slices(len(sets), 2**20 // (size * grams[0].size) + 1), "sets"
    ):
        some = sets[part]
        values, vectors = np.linalg.eigh(
            np.eye(root.shape[1]) - grams[some].sum(axis=1)
        )
        a, b = ((u[some].sum(axis=1)[:, None] @ vectors)[:, 0] for u in (z, v))
        taken = first[some].sum(axis=1) + (
            a * b / np.where(values > LONE, values, np.inf)
        ).sum(axis=1)
        found.append(some[taken >= problem.theta * (1 - 1e-7)])
    return np.vstack(found)[:MOST_LISTED]
