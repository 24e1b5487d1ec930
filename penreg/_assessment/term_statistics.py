"""Tests that a whole term is zero.

Smooths follow Wood (2013, Biometrika 100, 221), and random effects Wood (2013,
Biometrika 100, 1005). `df` is that of the scale: infinite where it is known.
"""

import numpy as np
from scipy import linalg, special

from penreg import _thresholds
from penreg._solvers.protocol import Readout
from penreg._types import Array


def mixture_tail(
    statistic: float, weights: Array, df: float, counts: Array | float = 1.0
) -> float:
    """P(sum of weights * chi2_counts > statistic * chi2_df / df), by a saddlepoint."""
    from scipy.optimize import brentq

    top = weights.max(initial=0)
    if not (top > 0 and statistic > 1e-12 * top):
        return 1.0
    df, kept = float(np.clip(df, 1, 1e9)), weights > 1e-9 * top
    weights, counts = weights[kept] / top, np.broadcast_to(counts, len(kept))[kept]
    if np.ptp(weights) < 1e-6:
        return float(special.fdtrc(counts.sum(), df, statistic / top / counts.sum()))
    w, counts = np.append(weights, -statistic / top / df), np.append(counts, df)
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
    middle = whole + part * z[k] ** 2
    cross = np.sqrt(2 * part * (1 - part)) * z[k - 1] * z[k]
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
) -> tuple[float, float, bool]:
    """Test that a wholly penalized term has no variance: F, p, and if p is matched.

    Under the null the statistic is a mixture of chi-squares. For many levels that is
    replaced by one with the same six cumulants.
    """
    variance = readout.posterior()
    if not (variance > 0).all():
        return 0.0, 1.0, False
    # In units of the prior, the posterior covariance has the diagonal 1 - edf.
    unit = np.sqrt((1 - edf) / variance)
    b = readout.value * unit
    diagonal, root = readout.split_posterior()
    diagonal, root = diagonal * unit**2, root * unit[:, None]
    counts: Array | float = 1.0
    many = len(b) > max(_thresholds.FORMED_LEVELS, 3 * root.shape[1])
    if matched := many and bool(diagonal.all()):
        scaled = root / diagonal[:, None]
        along = b @ scaled
        core = np.eye(len(along)) + root.T @ scaled
        statistic = b**2 @ (1 / diagonal - 1) - along @ np.linalg.solve(core, along)
        weights, counts = _quadrature_weights(_power_sums(1 - diagonal, root, 12)[1::2])
    else:
        cov = root @ root.T + np.diag(diagonal + 1e-15)
        statistic = b @ np.linalg.solve(cov, b - cov @ b)
        weights = (1 - np.clip(np.linalg.eigvalsh(cov), 0, 1)) ** 2
    statistic = max(float(statistic), 0.0) / scale
    mean = float(np.sum(weights * counts))
    return (
        statistic / (mean or 1.0),
        mixture_tail(statistic, weights, df, counts),
        matched,
    )


def _power_sums(d: Array, root: Array, top: int) -> Array:
    """tr(S), tr(S^2), ... for ``S = diag(d) - root root'``, without forming S.

    They are the Taylor coefficients of the derivative of -log det(I - t S), which the
    determinant lemma reduces to matrices as small as root'root.
    """
    grams = [root.T @ (root * d[:, None] ** k) for k in range(top)]
    series: list[Array] = []
    for k, gram in enumerate(grams):
        series.append((k + 1) * gram - sum(map(np.matmul, grams, series[::-1])))
    return np.array([np.sum(d**k) - np.trace(c) for k, c in enumerate(series, 1)])


def _quadrature_weights(sums: Array) -> tuple[Array, Array]:
    """Up to three weights, with counts, that have the power sums of a whole mixture.

    They are the nodes of Gauss's quadrature, from the Hankel matrices of those sums.
    """
    if sums[0] < 1e-9 or sums[1] <= 0:  # other terms have absorbed this one
        return np.zeros(1), np.ones(1)
    mean = sums[1] / sums[0]
    moments = sums / sums[0] / mean ** np.arange(len(sums))
    for size in (3, 2):
        place = np.add.outer(range(size), range(size))
        if np.linalg.eigvalsh(moments[place])[0] > 1e-8:
            nodes, vectors = linalg.eigh(moments[place + 1], moments[place])
            if nodes[0] > 0:
                shares = np.square(moments[:size] @ vectors)
                return mean * nodes, sums[0] * shares / (mean * nodes)
    return np.array([mean]), np.array([sums[0] / mean])
