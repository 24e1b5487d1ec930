"""The leave-set-out error at other lams, with no further pass over the rows.

Leaving out a set of little leverage raises the error by about 2 s'V s, where s is the
set's score at a pilot lam and V the posterior covariance. One cluster-robust meat
matrix then stands for all such sets. Groups of high leverage ("heavy" ones) are left
out exactly, by their Gram matrices.
"""

from typing import Any

import numpy as np

from penreg import _thresholds
from penreg._matrices.sets import Groups, RowSets
from penreg._solvers import set_deletion
from penreg._solvers.protocol import QuickError, Smoother
from penreg._types import Array

_FEW = 64  # groups up to which all count as heavy
_HEAVY = 0.1  # a bound on the eigenvalues of a set's block of H, past which it is heavy


def _heavy_groups(
    pilot: Any, groups: Groups, fixed_weights: bool
) -> tuple[Array, Array] | None:
    """The heavy groups and their Gram matrices; None if the rows are cheaper."""
    u, few = pilot.u, len(groups) <= _FEW and fixed_weights
    which = np.flatnonzero(few | (groups.totals(pilot.diagonals.h) > _HEAVY))
    if 2 * len(which) * u.rank > u.n:
        return None
    whole = len(which) > 0 and set_deletion.worth_condensing(groups, u.rank)
    grams = u.group_grams(groups)[which] if whole else u.some_grams(groups, which)
    heavy = few | (np.square(grams) @ pilot.delta @ pilot.delta > _HEAVY**2)
    return which[heavy], grams[heavy]


def expanded_error(pilot: Any, sets: RowSets, fixed_weights: bool) -> QuickError | None:
    """`Smoother.quick_error` of a `DenseSmoother`."""
    u = pilot.u
    if u.n < _thresholds.APPROXIMATE_CV_ROWS:
        return None
    (h, *_, e, _), points = pilot.diagonals, pilot.problem.axes.points()
    if points is None:
        return None
    heavy = (
        _heavy_groups(pilot, sets, fixed_weights) if isinstance(sets, Groups) else None
    )
    # The Gram matrices of other families change with lam.
    if heavy is None or (len(heavy[0]) and not fixed_weights):
        if not set_deletion.is_slight(sets, h):
            return None
        grams, meat = np.empty(0), u.pairs(e, sets)
    else:
        which, grams = heavy
        sums = u.by_group(e, sets)
        light, scores = np.delete(sums, which, axis=0), sums[which]
        meat = light.T @ light
    at_pilot = pilot.readout(points).value

    def error(smoother: Smoother, deviance: float | None) -> float:
        readout = smoother.readout(points)
        cov = readout.posterior(True)
        rise = 2 * np.vdot(cov, meat)
        if len(grams):
            rise += _exact_rise(cov, grams, scores - grams @ (readout.value - at_pilot))
        return ((smoother.rss if deviance is None else deviance) + float(rise)) / u.n

    return error


def _exact_rise(cov: Array, grams: Array, scores: Array) -> float:
    """The rise in the sum of squares when each heavy group is left out in turn."""
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(np.maximum(values, 0))
    inner, scores = root.T @ grams @ root, scores @ root
    moves = set_deletion.by_grams(inner, scores)[0]
    return float(np.vdot(moves, 2 * scores + (inner @ moves[..., None])[..., 0]))
