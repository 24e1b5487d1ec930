"""Penalized regression with exact case-deletion diagnostics."""

import importlib as _importlib
import typing as _typing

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

if _typing.TYPE_CHECKING:
    from penreg import estimators as estimators
else:

    def __getattr__(name):
        """Import `estimators` on first use, since it needs scikit-learn."""
        if name == "estimators":
            return _importlib.import_module("penreg.estimators")
        raise AttributeError(f"module 'penreg' has no attribute {name!r}")
