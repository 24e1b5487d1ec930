"""The penalty of statsmodels' ``fit_regularized``, which its results do not record.

At a ridge fit the score is g = penalty * b, column by column, so the penalty can be
read from the coefficients. At a lasso or an elastic net, |g| = a + c |b| with a > 0.
"""

from typing import Any

import numpy as np

from penreg._arguments import listing, warn
from penreg._types import Array
from penreg.errors import ArgumentError, DataError, DataWarning

GTOL = 1e-5  # of scipy's BFGS, on the mean log likelihood


def lasso() -> ArgumentError:
    return ArgumentError(
        "This is a lasso or an elastic net, and penreg has only quadratic penalties. "
        "Use fit_regularized(L1_wt=0) on OLS, WLS or GLM."
    )


def recovered(fit: Any) -> tuple[Array, float | None]:
    """The weight of each squared coefficient beside the deviance.

    The second value is the solver's tolerance on the mean score; None if it is direct.
    """
    model, b = fit.model, np.asarray(fit.params, float)
    if hasattr(fit, "converged"):  # only coordinate descent records it
        raise lasso()
    if hasattr(model, "family"):
        tol = GTOL * float(model.estimate_scale(model.predict(b)))
        score, noise = model.score(b, scale=1.0), np.full(len(b), tol * model.nobs)
    else:
        x, y, tol = model.wexog, model.wendog, None
        size = np.linalg.norm(np.abs(y) + np.abs(x) @ np.abs(b))
        score, noise = x.T @ (y - x @ b), 1e-12 * size * np.linalg.norm(x, axis=0)
    noise = np.maximum(noise, 1e-100)
    felt = np.abs(score) > noise
    if not np.isfinite(score + noise).all() or (b[felt] == 0).any():
        raise lasso() if tol is None else _unconverged()
    if not felt.any():
        return np.zeros(len(b)), tol
    # One alpha is tried on all columns, on all but the constant, and where it shows.
    for shared in (np.ones(len(b), bool), np.ptp(model.exog, axis=0) > 0, felt):
        u = shared * b / noise
        penalty = shared * max(u @ (score / noise) / max(u @ u, 1e-300), 0.0)
        if (shared & felt).sum() > 1 and (abs(score - penalty * b) <= 2 * noise).all():
            return penalty, tol
    # Some vector of alphas explains almost any coefficients, so it proves little.
    penalty, doubt = np.divide(score, b, out=np.zeros(len(b)), where=felt), None
    if tol is not None:
        # With an estimated scale, statsmodels' gradient is not that of its objective.
        if (penalty < 0).any() or tol != GTOL:
            raise _unconverged()
        doubt = "it converged"
    elif type(model).__name__ == "WLS":  # which drops the mark of coordinate descent
        if _has_l1(np.abs(score[felt]), np.abs(b[felt])):
            raise lasso()
        doubt = "L1_wt was 0"
    penalty = np.maximum(penalty, 0.0)
    if doubt:
        total = model.weights.sum() if tol is None else model.nobs
        alphas = [float(f"{v:.3g}") for v in penalty / total]
        warn(
            "statsmodels does not record the penalty of fit_regularized. Its "
            f"coefficients are those of a ridge with alpha = [{listing(alphas)}], "
            f"which is used here. That is your alpha only if {doubt}.",
            DataWarning,
        )
    return penalty, tol


def _unconverged() -> DataError:
    return DataError(
        "These coefficients are not the optimum of a ridge with one alpha, so "
        "fit_regularized probably did not converge, as is common in the Gaussian and "
        "gamma families. Scale the columns, or use penreg.penalized."
    )


def _has_l1(score: Array, b: Array) -> bool:
    """Whether the sizes of the score are constant, or on a line above the origin."""
    if len(b) < 3:
        return len(b) == 2 and bool(np.ptp(score) <= 1e-3 * score.max())
    slope, constant = np.polyfit(b, score, 1)
    return bool(constant > 0 and np.allclose(constant + slope * b, score, 1e-3, 0))
