"""The covariance types, and the reference distribution for intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from penreg._arguments import one_of
from penreg._diagnostics import sandwich
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.dependence import LeftOut
from penreg._diagnostics.jackknife import EachRow
from penreg._matrices.sets import Groups, RowSets
from penreg._solvers.protocol import Readout
from penreg._types import Array
from penreg.errors import ArgumentError

COV_TYPES = ("bayes", "sampling", "jackknife", "jackknife-bias")


def checked_type(given: Any, sets: RowSets | None) -> str:
    """The covariance type that was asked for, if a model with these sets has it."""
    spelled = {kind.lower(): kind for kind in (*COV_TYPES, *sandwich.KINDS)}
    if isinstance(given, str) and given.lower() in spelled:
        cov_type = spelled[given.lower()]
    else:
        cov_type = one_of("cov_type", given, list(spelled.values()))
    if cov_type == "cluster" and not isinstance(sets, Groups):
        raise ArgumentError(
            "cov_type='cluster' needs groups. Give them to the model, as in "
            "groups='firm'."
        )
    return cov_type


def variance(
    cases: Cases,
    readout: Readout,
    cov_type: str,
    full: bool = False,
    left_out: LeftOut | None = None,
    unseen: Callable[[Readout, bool], Array] | None = None,
) -> Array:
    """The variances of a readout or, with `full`, its covariance matrix.

    `unseen` gives the squared bias, if the jackknife already holds a part of it.
    """
    if cov_type == "bayes":
        return cases.scale * readout.posterior(full)
    if cov_type == "sampling":
        return cases.scale * readout.sandwich(None, full)
    sums = EachRow(cases, readout) if left_out is None else left_out.jackknife(readout)
    if cov_type == "jackknife":
        return sums.variance(full)
    scale = cases.scale if left_out is None else left_out.bias_scale
    if unseen is not None:
        return sums.variance(full) + scale * unseen(readout, full)
    return sums.variance(full) + scale * squared_bias(readout, full)


def squared_bias(readout: Readout, full: bool) -> Array:
    """The squared bias of shrinkage that the prior expects, at unit scale."""
    bias = readout.posterior(full) - readout.sandwich(None, full)
    return bias if full else np.maximum(bias, 0.0)


def reference_df(df: Any) -> Any:
    """Below one degree of freedom, near interpolation, t points overflow."""
    return np.clip(df, 1.0, 1e18)


def critical(alpha: float, df: Any) -> Any:
    """The two-sided t point; the normal one at infinite `df`."""
    normal = -special.ndtri(alpha / 2)
    return np.where(np.isinf(df), normal, -special.stdtrit(reference_df(df), alpha / 2))


def two_sided(t: Array, df: Any) -> Array:
    return 2 * special.stdtr(reference_df(df), -np.abs(t))
