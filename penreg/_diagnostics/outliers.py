"""How far out each response lies, on the scale of a studentized residual."""

import numpy as np
from scipy import special

from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._types import Array


def scores(fit: Fit, student: Array, rows: Array) -> Array:
    """An outlier statistic for these rows, which is `student` in least squares.

    For a likelihood it is the normal quantile of the response's mid-p tail, under the
    fit without its own row.
    """
    if not isinstance(fit, LikelihoodFit) or fit.family.normal:
        return student[rows]
    at, family, m = fit.likelihood, fit.family, fit.smoother.diagonals.m
    if not family.has_likelihood:  # there are no tails, so deviance residuals serve
        squares = fit.deviance_residuals**2 / np.where(m > 0, m, np.nan)
        rest = np.maximum(fit.deviance - squares, 1e-300) / max(fit.df_resid - 1, 1)
        return (np.sign(student) * np.sqrt(squares / rest))[rows]
    mu, (low, high) = at.mean(fit.deleted_eta)[rows], family.range
    # One step can overshoot the range, where the tails are not defined.
    mu = np.where((low < mu) & (mu < high), mu, at.mean(fit.eta)[rows])
    scales = fit.held_scale or _deleted_scales(fit, rows)
    below, above = family.tails(at.y[rows], mu, at.weights[rows] / scales)
    z = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    # The deleted mean is itself an estimate, which widens the spread by 1 / m.
    z *= np.where(below < above, 1, -1) * np.sqrt(m[rows])
    return np.where(np.isnan(student[rows]), np.nan, z)


def _deleted_scales(fit: LikelihoodFit, rows: Array) -> Array:
    """The scale without each row, by likelihood. Pearson's is too noisy for a tail."""
    m, squares = fit.smoother.diagonals.m[rows], fit.deviance_residuals[rows] ** 2
    whole = max(fit.deviance, 1e-200)
    rest = np.maximum(whole - squares / np.maximum(m, 1e-8), 1e-8 * whole)
    if fit.df_resid <= 1.5:
        return rest
    grid = np.geomspace(rest.min(initial=whole), whole, 20)
    scales = [fit.irls.restricted(deviance, fit.edf + 1)[1] for deviance in grid]
    return np.exp(np.interp(np.log(rest), np.log(grid), np.log(scales)))
