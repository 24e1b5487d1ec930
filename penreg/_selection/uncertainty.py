"""The degrees of freedom that choosing lam uses up (Wood, Pya and Säfken 2016).

With V the covariance of the log lams, they are the variance that V gives the fitted
values, and the part that it adds through the root of the posterior covariance. The
second is ``sum(V * (edf'' - diag(edf'))) / 8``, in derivatives of the edf.
"""

import numpy as np

from penreg._fitting.irls import Deviance
from penreg._selection import one_lam
from penreg._selection.criteria import Gcv, Reml
from penreg._solvers.absorbed.pooling import pooled
from penreg._solvers.protocol import Smoother
from penreg._types import Array

_STEP = 0.02
_PRIOR_PRECISION = 0.02  # keeps V finite where REML is flat


def of_one_lam(smoother: Smoother) -> float:
    """The correction to the edf for one lam, by differences of the `Totals`."""
    problem = smoother.problem
    totals = problem.totals(smoother.lam * np.exp([-_STEP, 0, _STEP]))
    reml = one_lam.reml(
        problem.n, problem.null_dim, totals.penalized_rss, totals.log_det
    )
    variance = 1 / (max(np.diff(reml, 2)[0] / _STEP**2 / 2, 0) + _PRIOR_PRECISION)
    edf = -totals.df_resid
    curvature = np.diff(edf, 2)[0] / _STEP**2 - (edf[2] - edf[0]) / (2 * _STEP)
    _, moved = smoother.second_moments  # H e is the slope of the fit in log lam
    return float(
        variance
        * (moved * smoother.df_resid / (smoother.rss or np.inf) + curvature / 8)
    )


def of_several(model: Deviance, lam: Array, scale: float, free: Array) -> float:
    """The correction to the edf for those of several lams that are `free`."""
    model = pooled(model)
    point = Reml(model, np.log(lam))
    values, vectors = np.linalg.eigh(point.hessian()[np.ix_(free, free)] / 2)
    vectors = np.eye(len(free))[:, free] @ vectors
    variances = 1 / (np.maximum(values, 0) + _PRIOR_PRECISION)

    def edf(step: Array) -> float:
        return -Gcv(model, point.log_lam + _STEP * step, point.fit).df_resid

    slopes, gram = vectors.T @ point.b_slopes, model.expected(point.fit).gram
    moved = variances @ [slope @ (gram @ slope) for slope in slopes]
    # With V = sum of variance * v v', only derivatives along each v are needed.
    here, own = edf(0 * lam), vectors**2 @ variances
    curvature = variances @ [edf(v) - 2 * here + edf(-v) for v in vectors.T] / _STEP**2
    curvature -= (
        (edf(own / own.max()) - edf(-own / own.max())) * own.max() / (2 * _STEP)
    )
    return float(moved / scale + curvature / 8)
