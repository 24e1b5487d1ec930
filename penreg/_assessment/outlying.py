"""Look for outliers that mask each other, by bending the fit and swelling its scale."""

import numpy as np
from scipy import special, stats

from penreg import _thresholds
from penreg._assessment import departures, predictors
from penreg._fitting.fit import Fit
from penreg._record.record import FitRecord
from penreg._types import Array

_FAR = 3.0  # robust standard deviations, past which a row is kept out of the fit
_STEPS = 10


def masked(record: FitRecord, fit: Fit) -> tuple[float, float, Array] | None:
    """The residuals' s.d. over a robust one, p for two outliers, and the far rows.

    None means that the fit is robust already, or that so many responses are tied that
    a robust scale would describe only those.
    """
    rows = predictors.some_rows(fit.n, _thresholds.CHECKED_ROWS)
    rows = rows[fit.smoother.diagonals.m[rows] > 1e-6]
    if fit.robust or len(rows) < 20 or fit.df_resid < 5:
        return None
    if np.unique(record.data.y[rows], return_counts=True)[1].max() > 0.3 * len(rows):
        return None
    resid = _unmasked(fit, rows)
    z = resid / _robust_scale(resid)
    if (abs(z) > _FAR).sum() > 1:
        z /= _local_scale(z, list(predictors.noise_may_follow(record, rows).values()))
    far = np.argsort(-abs(z), kind="stable")
    # The scale's own error is allowed for by t on half of the degrees of freedom.
    df = fit.smoother.diagonals.m[rows].sum() / 2
    p = min(len(z) * special.stdtr(df, -abs(z[far[1]])), 1.0)
    return float(np.sqrt(np.mean(z**2))), float(p), rows[far[abs(z[far]) > _FAR + 1]]


def _robust_scale(resid: Array) -> float:
    """The root mean square of residuals within `_FAR` s.d., judged by their median."""
    size = abs(resid)
    near = size[size <= _FAR * np.median(size) / special.ndtri(0.75)]
    return max(np.sqrt(np.mean(near**2)) / 0.985, 1e-8 * size.max(), 1e-300)


def _unmasked(fit: Fit, rows: Array) -> Array:
    """Each row's standardized residual, when the other outliers are out of the fit.

    An outlier is replaced by its fitted value, step by step. On a sample of many rows,
    where that would be slow, the residuals are only centred at their median.
    """
    h, m, _, c, _, _ = fit.smoother.diagonals
    e, taken = fit.deviance_residuals, np.zeros(fit.n)
    now, unit = e, np.sqrt(np.maximum(c[rows], m[rows] ** 2))
    for _ in range(_STEPS):
        resid = (now[rows] - h[rows] * taken[rows]) / unit
        resid -= np.median(resid)
        far = rows[abs(resid) > _FAR * _robust_scale(resid)]
        if len(far) < 2 or fit.n > _thresholds.CHECKED_ROWS:
            break
        taken = np.zeros(fit.n)
        taken[far] = now[far]
        now = e + fit.smoother.smooth(taken)
    return resid


def _local_scale(z: Array, along: list[Array]) -> Array | float:
    """The relative noise about each row, so that uneven noise is no outlier."""
    size = np.minimum(abs(z), 2 * _FAR)
    _, p, j = departures.spread(stats.rankdata(size), along)
    if p > 0.05:
        return 1.0
    powers = np.vander(stats.rankdata(along[j]) / len(z), 3)
    trend = powers @ np.linalg.lstsq(powers, size, rcond=None)[0]
    return np.maximum(trend / np.sqrt(2 / np.pi), 1.0)
