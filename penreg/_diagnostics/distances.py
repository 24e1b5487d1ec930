"""Kim's influence curves and distances, and Obenchain's residuals and leverages.

Both authors scale by the least-squares fit, which `least_squares` supplies.

The vectors h, m, g, c, e and me are those of `Diagonals`, and d is the deleted
residuals.
"""

import numpy as np

from penreg._blocks import slices
from penreg._diagnostics.cases import Cases
from penreg._solvers.protocol import Readout
from penreg._types import Array

CURVES = ("empirical", "sample", "sensitivity", "deleted")


def influence_curve(cases: Cases, readout: Readout, kind: str) -> Array:
    """One of the `CURVES` of the readout, with a row for each case."""
    n, fit = cases.n, cases.fit
    _, m, _, c, e, me = fit.smoother.diagonals
    if kind in ("sample", "sensitivity"):
        return cases.shifts(readout, n - 1 if kind == "sample" else n)
    # At the fit, P b = X'e, so A^-1 P b is the readout applied to e.
    weights, shrinkage = readout.weights(), readout.apply(e)
    if kind == "empirical":
        weights *= n * e[:, None]
        weights -= shrinkage
        return weights
    d = cases.d  # in other families, one step
    own = ((n - 1) * d + me - d * c) / np.where(m > 0, m, np.nan)
    for part in slices(readout.size, max(2**20 // n, readout.size // 16, 1)):
        some = weights[:, part].copy()
        moved = fit.smoother.residualize(some) * d[:, None]
        weights[:, part] = some * own[:, None] + moved - shrinkage[part]
    return weights


def kim(cases: Cases, least_squares: Cases) -> dict[str, Array]:
    h, m, g, _, e, _ = cases.smoother.diagonals
    plain = least_squares.smoother.diagonals.m
    resid = e / np.sqrt(np.where(plain > 0, plain, np.nan))
    d, n, p = cases.press_resid, cases.fit.n, least_squares.fit.edf
    spread = np.sqrt(least_squares.divisor_without * np.where(g > 0, g, 1.0))
    welsch_kuh = h * d / spread
    return {
        "welsch_kuh": welsch_kuh,
        "welsch": welsch_kuh * np.sqrt(m),
        "modified_cook": welsch_kuh * np.sqrt((n - p) / p),
        "cook_fit": d**2 * g / (p * least_squares.divisor),
        "cook_cov": d**2
        * least_squares.smoother.diagonals.h
        / (p * least_squares.divisor),
        "standard_resid": resid / np.sqrt(least_squares.divisor),
        "student_resid": resid / np.sqrt(least_squares.divisor_without),
    }


def obenchain(cases: Cases, least_squares: Cases) -> dict[str, Array]:
    _, _, g, c, e, _ = cases.smoother.diagonals
    c = np.where(c > 0, c, np.nan)
    df, p = least_squares.fit.df_resid, least_squares.fit.edf
    resid = e / np.sqrt(least_squares.divisor * c)
    room = df - resid**2
    return {
        "leverage_ratio": g / c,
        "standard_resid": resid,
        "student_resid": resid * np.sqrt((df - 1) / np.where(room > 0, room, np.nan)),
        "cooks_d": resid**2 * (g / c) / p,
    }


def standardized(
    fitted: Array, y: Array, weights: Array
) -> tuple[Array, Array, float, float]:
    """The composite predictor, the response, and the ridge and re-regression slopes."""
    n = np.count_nonzero(weights)
    w = weights * n / weights.sum()
    fitted, y = (v - np.average(v, weights=w) for v in (fitted, y))
    fitted_sd, y_sd = (np.sqrt(w @ v**2 / (n - 1)) for v in (fitted, y))
    # Shrunk all the way, the fit has no direction and both lines are flat.
    composite = fitted / fitted_sd if fitted_sd > 1e-12 * y_sd else np.zeros(len(y))
    response = y / (y_sd or 1.0)
    slope = float(w @ (composite * response) / (n - 1))
    return composite, response, float(fitted_sd / (y_sd or 1.0)), slope
