"""Trying every set of one size, to list those that might overturn theta.

A set is left off only if it falls short by more than rounding could explain. One that
is nearly singular is listed: a refit can tell what it does, and an update cannot.
"""

from collections.abc import Callable

import numpy as np

from penreg._assessment.overturning import (
    MOST_LISTED,
    Rounding,
    Statistic,
    penalized_rss,
)
from penreg._assessment.overturning.bounds import Constrained
from penreg._blocks import slices
from penreg._diagnostics.jackknife import all_subsets
from penreg._jit import compiled
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._solvers.protocol import Smoother
from penreg._types import Array

_INACCURATE = 1e-3  # a relative error past which an update tells nothing
_NEARLY_SINGULAR = 1e-5  # an eigenvalue of a block of M


def of_rows(
    smoother: Smoother,
    statistic: Statistic,
    rounding: Rounding,
    size: int,
    multiple: float,
    rows: Array,
) -> Array:
    """Sets of `rows` that may leave theta at most ``multiple * sqrt(nu * pss)``.

    pss is the penalized sum of squares. A set that ends in -1 stands for all that
    begin as it does: that beginning is nearly singular. The list stops at MOST_LISTED.
    """
    theta, z, nu = statistic
    root, (_, m, _, _, e, _) = (
        np.ascontiguousarray(smoother.hat_root(rows)),
        smoother.diagonals,
    )
    start = np.array([theta, nu, penalized_rss(smoother), *rounding])
    out = np.full((MOST_LISTED, size), -1, np.int64)
    out = out[: _walk(root, z[rows], e[rows], m[rows], start, multiple, out)]
    return np.where(out < 0, -1, rows[out])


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
    """List the sets depth first, by rank-one updates, and return their number.

    Each depth holds z, e and m at the later rows, without the rows chosen so far.
    """
    (n, rank), size, found = root.shape, out.shape[1], 0
    z, e, m, columns = np.empty((4, size, n))
    z[0], e[0], m[0] = z0, e0, m0
    totals, chosen, depth = np.empty((size, 4)), np.full(size, -1), 0
    totals[0], slack, squares = start[:4], 1e-8 * abs(start[0]), start[4]
    while depth >= 0:
        chosen[depth] += 1
        i = chosen[depth]
        if i > n - size + depth:
            depth -= 1
            continue
        own, last = m[depth, i], depth == size - 1
        error = totals[depth, 3] * (1 + 1 / max(own, 1e-300))
        hit = inaccurate = error > _INACCURATE
        if not inaccurate:
            theta = totals[depth, 0] - z[depth, i] * e[depth, i] / own
            nu = totals[depth, 1] + z[depth, i] ** 2 / own
            pss = totals[depth, 2] - e[depth, i] ** 2 / own
            if last:
                reach = slack + error * np.sqrt(nu * squares)
                if multiple:
                    worst = max(pss + np.sign(multiple) * error * squares, 0.0)
                    reach += multiple * np.sqrt(nu * worst)
                hit = not theta > reach
        if hit:
            out[found, : depth + 1], found = chosen[: depth + 1], found + 1
            if found == len(out):
                break
        if last or inaccurate:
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
        totals[depth, 0], totals[depth, 1] = theta, nu
        totals[depth, 2], totals[depth, 3], chosen[depth] = pss, error, i
    return found


def of_groups(
    smoother: Smoother,
    statistic: Statistic,
    rounding: Rounding,
    size: int,
    groups: Groups,
    nullity: Callable[[int], int],
) -> Array:
    """Sets of groups that may leave theta undetermined, or at most zero.

    `nullity` says how many directions a group is known to inform alone, such as its
    own fixed effect. Only so many eigenvalues are taken for zero. The list stops at
    MOST_LISTED.
    """
    problem = Constrained(smoother, statistic)
    sets = all_subsets(len(groups), size, "")
    root = problem.root(smoother.hat_root(np.arange(len(groups.codes))))
    if root is None:
        return sets[:MOST_LISTED]
    grams = np.array(
        [root[rows].T @ root[rows] for rows in map(groups.members, range(len(groups)))]
    )
    singular = np.linalg.eigvalsh(grams)[:, -1] > 1 - _NEARLY_SINGULAR
    own = np.array([nullity(g) if singular[g] else 0 for g in range(len(groups))])
    z, v = (groups.summing(values) @ root for values in (problem.z, problem.v))
    first, found = groups.totals(problem.first), []
    error = rounding.relative * np.sqrt(
        problem.nu * rounding.squares + problem.theta**2
    )
    for part in progress(
        slices(len(sets), 2**20 // (size * grams[0].size) + 1), "sets"
    ):
        some = sets[part]
        values, vectors = np.linalg.eigh(
            np.eye(root.shape[1]) - grams[some].sum(axis=1)
        )
        values[np.arange(root.shape[1]) < own[some].sum(axis=1)[:, None]] = np.inf
        values = np.maximum(values, _NEARLY_SINGULAR)
        least = values.min(axis=1, initial=1.0)
        a, b = ((u[some].sum(axis=1)[:, None] @ vectors)[:, 0] for u in (z, v))
        taken = first[some].sum(axis=1) + (a * b / values).sum(axis=1)
        short = taken + error / least**2 < problem.theta * (1 - 1e-7)
        found.append(some[~short | (least <= _NEARLY_SINGULAR)])
    return np.vstack(found)[:MOST_LISTED]
