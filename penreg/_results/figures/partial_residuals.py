"""What a partial residual adds to a term's curve, in still and live plots alike."""

from typing import cast

import numpy as np

from penreg._fitting.fit import LikelihoodFit
from penreg._record.record import FitRecord
from penreg._types import Array


def residuals(record: FitRecord) -> Array:
    """The residuals of the rows with weight, on the scale of the link."""
    if record.fit.robust:  # its working residuals are bounded, and hide the outliers
        at = (fit := cast(LikelihoodFit, record.fit)).likelihood
        return (at.y - at.mean(fit.eta)) / at.slope(fit.eta)
    # The working residuals of rare events would swamp the curve.
    root = record.root if record.fit.exact else np.maximum(record.root, 1.0)
    return record.smoother.diagonals.e / root


def per_unit(by: Array) -> Array:
    """The multipliers of the residuals, for a curve that is the effect of one unit."""
    return np.sign(by) / np.maximum(np.abs(by), np.abs(by).mean() / 2)
