"""Rows that hide each other, so that deleting one at a time never finds them.

Five rows with a missing-value code in a control switch that control off. Any one of
them does so too, and nothing moves until the last has gone.
"""

from collections.abc import Iterator

import numpy as np

from penreg._matrices.design import DesignMatrix
from penreg._ranking import largest
from penreg._solvers.protocol import Smoother
from penreg._types import Array

_SEEDS = 6  # rows of most leverage whose companions are looked for
_GAP = 3.0  # the ratio of distances from the median that sets far values apart
_COLUMNS = 500  # that are looked through


def by_leverage(smoother: Smoother) -> Iterator[Array]:
    """Each row of most leverage, with those that share its direction of the fit."""
    h = smoother.diagonals.h * (smoother.diagonals.m > 0)
    least = 2 * h.mean()
    for _ in range(_SEEDS):
        if h[seed := int(h.argmax())] <= least:
            return
        column = smoother.smooth(1.0 * (np.arange(len(h)) == seed))
        rows = np.flatnonzero(np.abs(column) > 0.3 * column[seed])
        if column[rows] @ column[rows] > 0.5 * (column @ column):
            yield rows
        h[rows] = h[seed] = 0.0


def by_values(x: DesignMatrix, y: Array, most: int) -> Iterator[Array]:
    """For each column and the response, up to `most` rows far beyond the others."""
    columns = np.delete(np.arange(x.p), x.block)[:_COLUMNS]
    for j in (*columns, None):
        values = y if j is None else x.columns(slice(j, j + 1))[:, 0]
        sample = values[:: len(values) // 2_000 + 1]
        far = np.abs(values - np.median(sample))
        rows = largest(far, min(most, len(far) // 3) + 1)
        rows = rows[np.argsort(-far[rows], kind="stable")]
        above, below = far[rows[:-1]], far[rows[1:]]
        for k in np.flatnonzero((above > _GAP * below) & (below > 0))[-2:]:
            yield np.sort(rows[: k + 1])
