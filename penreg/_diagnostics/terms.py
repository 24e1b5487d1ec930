"""Tests that a whole term is zero.

Smooths follow Wood (2013, Biometrika 100, 221), and random effects Wood (2013,
Biometrika 100, 1005). `df` is that of the scale: infinite where it is known.
"""

from typing import Any

import numpy as np
from scipy import special

from penreg._solvers.protocol import Readout
from penreg._types import Array

_FORMED = 600  # columns of a random effect up to which its covariance is formed


def wald(
    effect: Array, cov: Array, df: Any, clustered: bool = False
) -> tuple[float, int, float]:
    """F and its degrees of freedom; from few groups, by Hotelling's scaling."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    seen = values > 1e-12 * values[-1]
    rank, df = int(seen.sum()), float(np.mean(df))
    f = float(np.sum((effect / sd @ vectors[:, seen]) ** 2 / values[seen])) / rank
    if not clustered:
        return f, rank, df
    rest = max(df - rank + 1, 0.5)
    return f * rest / df, rank, rest


def mixture_tail(statistic: float, weights: Array, df: float) -> float:
    """P(sum of weights * chi2_1 > statistic * chi2_df / df), by a saddlepoint."""
    from scipy.optimize import brentq

    top = weights.max(initial=0)
    if not (top > 0 and statistic > 1e-12 * top):
        return 1.0
    df, weights = float(np.clip(df, 1, 1e9)), weights[weights > 1e-9 * top] / top
    if np.ptp(weights) < 1e-6:
        return float(special.fdtrc(len(weights), df, statistic / top / len(weights)))
    w = np.append(weights, -statistic / top / df)
    counts = np.append(np.ones(len(weights)), df)
    low = max(0.5 / w[-1], -1e15) * (1 - 1e-14)
    t = brentq(
        lambda t: counts @ (w / (1 - 2 * t * w)), low, 0.5 * (1 - 1e-14), xtol=1e-300
    )
    root = np.sign(t) * np.sqrt(max(counts @ np.log1p(-2 * t * w), 0.0))
    if abs(root) < 1e-3:  # at the mean, where the formula below is 0 / 0
        skew = 8 * counts @ w**3 / (2 * counts @ w**2) ** 1.5
        return float(special.ndtr(-skew / 6))
    spread = t * np.sqrt(2 * counts @ (w / (1 - 2 * t * w)) ** 2)
    return float(special.ndtr(-root - np.log(spread / root) / root))


def smooth(
    b: Array, cov: Array, gram: Array, rank: float, df: float
) -> tuple[float, float]:
    """Wald's test of the curve's values, on a pseudo-inverse of fractional `rank`."""
    values, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    values, vectors = np.linalg.eigh(root @ cov @ root.T)
    seen = values > 1e-14 * values[-1]
    z = ((root @ b) @ vectors[:, seen] / np.sqrt(values[seen]))[::-1]
    k = int(np.clip(rank, 1, len(z)))
    part = rank - k if k < len(z) else 0.0
    whole = float(z[:k] @ z[:k])
    if part <= 0:
        return whole / k, mixture_tail(whole, np.ones(k), df)
    # The last direction counts in part. Its sign is arbitrary, so both are tried.
    middle, cross = (
        whole + part * z[k] ** 2,
        np.sqrt(2 * part * (1 - part)) * z[k - 1] * z[k],
    )
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    weights = np.r_[np.ones(k - 1), larger, 1 + part - larger]
    tails = [mixture_tail(middle + sign * cross, weights, df) for sign in (-1, 1)]
    return middle / rank, float(np.mean(tails))


def reference_edf(readout: Readout, edf: Array) -> float:
    """tr(2F - F F) over columns with diagonal penalties; `edf` is diag(F)."""
    posterior = readout.posterior()
    kept = readout.sandwich() / np.where(posterior > 0, posterior, np.inf)
    return float((1 - (1 - edf) * (1 - kept)).sum())


def random_effect(
    readout: Readout, edf: Array, scale: float, df: float
) -> tuple[float, float]:
    """The test that a wholly penalized term has no variance."""
    variance = readout.posterior()
    if not (variance > 0).all():
        return 0.0, 1.0
    # In units of the prior, the posterior covariance has the diagonal 1 - edf.
    unit = np.sqrt((1 - edf) / variance)
    b = readout.value * unit
    if len(b) > _FORMED:  # the levels are then nearly uncorrelated
        statistic, weights = float(b @ b) / scale, edf * (1 - edf)
    else:
        values, vectors = np.linalg.eigh(readout.posterior(True) * np.outer(unit, unit))
        values = np.clip(values, 1e-15, 1)
        statistic = float((b @ vectors) ** 2 @ (1 / values - 1)) / scale
        weights = (1 - values) ** 2
    return statistic / (weights.sum() or 1.0), mixture_tail(statistic, weights, df)
