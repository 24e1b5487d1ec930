"""How much wider a band must be to hold a whole curve at once."""

from typing import Any

import numpy as np
from scipy import special

from penreg._blocks import slices
from penreg._diagnostics import inference
from penreg._diagnostics.cases import Cases
from penreg._ranking import largest
from penreg._solvers.protocol import Readout
from penreg._types import Array

_POINTS = 600  # at which the curve is simulated
_DRAWS = 10_000
_CELLS = 2**23  # weights that are held at once


def _picks(errors: Array) -> Array:
    """Points spread over those with an error, and the least certain, as at the ends."""
    known = np.flatnonzero(errors > 0)
    if len(known) <= _POINTS:
        return known
    even = known[np.linspace(0, len(known) - 1, _POINTS).astype(int)]
    return np.union1d(even, known[largest(errors[known], 20)])


def pointwise_level(cov: Array, alpha: float) -> float:
    """The alpha at each point that gives this one over all, for a normal curve."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    seen = values > 1e-6 * values[-1]
    root = vectors[:, seen] * np.sqrt(values[seen])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    draws = np.random.default_rng(0).standard_normal((_DRAWS, int(seen.sum())))
    level = 2 * special.ndtr(
        -np.quantile(np.abs(draws @ root.T).max(axis=1), 1 - alpha)
    )
    # Too few draws reach a far tail, and Bonferroni's bound is safe there.
    least = alpha / len(sd)
    return least if alpha * _DRAWS < 20 else float(np.clip(level, least, alpha))


def _rows_behind(readout: Readout, n: int) -> float:
    """About how many squared residuals a jackknife's variance rests on."""
    total = 0.0
    for part in slices(readout.size, _CELLS // n + 1):
        squares = np.square(readout.part(part).weights())
        total += np.square(squares / squares.sum(axis=0)).sum()
    return float(readout.size / total)


def critical(
    cases: Cases, readout: Readout, alpha: float, df: Any, robust: bool
) -> Array:
    """The multiple of the standard errors, from the posterior's correlations."""
    picks = _picks(readout.posterior())
    if len(picks) < 2:
        return inference.critical(alpha, df)
    if robust:
        few = readout.part(picks[:: len(picks) // 40 + 1])
        if few.sandwich().all():
            df = np.minimum(df, 2.5 * _rows_behind(few, cases.n))
    cov = readout.part(picks).posterior(True)
    return inference.critical(pointwise_level(cov, alpha), df)
