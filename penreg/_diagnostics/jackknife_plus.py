"""The jackknife+ prediction intervals of Barber, Candès, Ramdas and Tibshirani."""

import math
from collections.abc import Callable

import numpy as np

from penreg import _limits
from penreg._blocks import slices
from penreg._diagnostics.cases import Cases
from penreg._progress import progress
from penreg._solvers.protocol import Readout
from penreg._types import Array

_CELLS = 2**23  # weights that are held at once


def jackknife_plus(
    cases: Cases,
    readout: Readout,
    errors: Array | Callable[[slice], Array],
    alpha: float,
) -> Array:
    """Lower and upper ends, from the sizes of the deleted residuals.

    `errors` gives those in y's units: one for each row, or else a function that gives
    a column for each of some new rows.
    """
    rank = min(math.floor(alpha * (cases.n + 1) + 1e-9), cases.n)
    out = np.tile([-np.inf, np.inf], (readout.size, 1))
    if not rank:
        return out
    rows, d = np.arange(cases.n), cases.d
    if not callable(errors):
        rows, rank = _contenders(cases, readout, _sizes(errors), rank)
    # A part costs one pass for each of these rows, or else one for each new row.
    by_row = len(rows) < min(readout.size, _CELLS // len(rows))
    width = _CELLS // (len(rows) if by_row else 4 * cases.n) + 1
    block = min(width, readout.size) * (len(rows) if by_row else cases.n)
    _limits.check_memory("jackknife_plus", 4 * block, "Ask for fewer rows.")
    for part in progress(slices(readout.size, width), "jackknife+"):
        some = readout.part(part)
        if by_row:
            units = (np.eye(1, cases.n, row)[0] for row in rows.tolist())
            weights = np.array([some.apply(unit) for unit in units])
        else:
            weights = some.weights()[rows]
        moves = weights * d[rows, None]
        reach = _sizes(errors(part) if callable(errors) else errors[rows, None])
        out[part, 0] = some.value - _largest(reach + moves, rank)
        out[part, 1] = some.value + _largest(reach - moves, rank)
    return out


def _sizes(errors: Array) -> Array:
    """A row that the others cannot predict has an infinite error."""
    return np.where(np.isnan(errors), np.inf, errors)


def _largest(values: Array, rank: int) -> Array:
    return np.partition(values, -rank, axis=0)[-rank]


def _contenders(
    cases: Cases, readout: Readout, errors: Array, rank: int
) -> tuple[Array, int]:
    """The rows that may set an end of some interval, and the end's rank among them.

    By Cauchy and Schwarz, a row's weight in a prediction is at most the root of its
    leverage times the prediction's posterior variance. So deleting it moves no
    prediction far, and only the rows with an error near the quantile can change sides.
    """
    variance = readout.posterior().max()
    if not np.isfinite(variance):
        return np.arange(cases.n), rank
    move = 1.001 * np.abs(cases.d) * np.sqrt(cases.smoother.diagonals.h * variance)
    least, most = errors - move, errors + move
    above, below = least > _largest(most, rank), most < _largest(least, rank)
    return np.flatnonzero(~(above | below)), rank - int(above.sum())
