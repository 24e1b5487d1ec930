"""The classes that models and fits return, for annotations and ``isinstance``.

They are made by methods such as ``fit``; their constructors are not public.
"""

from penreg._models.base import Model
from penreg._plots.explorer import Explorer
from penreg._report.summary import Summary
from penreg._report.table import Table
from penreg._results.base import Results
from penreg._results.by_model import (
    GAMResults,
    PenalizedResults,
    RidgeResults,
    SplineResults,
)
from penreg._results.deleted import DeletedFit
from penreg._results.effect import Effect
from penreg._results.influence import Influence
from penreg._results.intervals import Intervals
from penreg._results.jackknife import Jackknife
from penreg._results.local import LocalInfluence
from penreg._results.overturn import Overturn
from penreg._results.path import Path
from penreg._results.prediction import Prediction
from penreg._results.reregression import Reregression

__all__ = [
    "DeletedFit",
    "Effect",
    "Explorer",
    "GAMResults",
    "Influence",
    "Intervals",
    "Jackknife",
    "LocalInfluence",
    "Model",
    "Overturn",
    "Path",
    "PenalizedResults",
    "Prediction",
    "Reregression",
    "Results",
    "RidgeResults",
    "SplineResults",
    "Summary",
    "Table",
]
