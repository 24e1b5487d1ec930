"""Penalized regression with exact case-deletion diagnostics."""

from penreg import datasets, errors, penalties, results
from penreg._foreign.dispatch import from_fitted
from penreg._models.comparing import compare
from penreg._models.functions import load
from penreg._models.gam import GAM, gam
from penreg._models.penalized import PenalizedRegression, penalized
from penreg._models.ridge import Ridge, ridge
from penreg._models.splines import (
    SmoothingSpline,
    ThinPlateSpline,
    smoothing_spline,
    thin_plate_spline,
)
from penreg._models.unpenalized import GLM, OLS, glm, ols
from penreg.errors import PenregError, PenregWarning

__version__ = "0.1.0"

__all__ = [
    "GAM",
    "GLM",
    "OLS",
    "PenalizedRegression",
    "PenregError",
    "PenregWarning",
    "Ridge",
    "SmoothingSpline",
    "ThinPlateSpline",
    "compare",
    "datasets",
    "errors",
    "from_fitted",
    "gam",
    "glm",
    "load",
    "ols",
    "penalized",
    "penalties",
    "results",
    "ridge",
    "smoothing_spline",
    "thin_plate_spline",
]
