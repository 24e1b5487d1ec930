"""Wald's test of several linear hypotheses at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg._diagnostics.dependence import LeftOut
from penreg._solvers.protocol import Readout
from penreg._types import Array

UNSUPPORTED = "the groups or windows are too few to test so many coefficients at once"


class Joint(NamedTuple):
    """An F test. `f` and `df` are NaN if the sets of rows cannot support it."""

    f: float
    rank: int
    df: float
    exact: bool = True  # whether `df` was found without approximation


def _whitening(cov: Array) -> Array:
    """W with ``W cov W' = I``, and a row for each direction that has variance."""
    sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    seen = values > 1e-12 * values[-1]
    return (vectors[:, seen] / np.sqrt(values[seen])).T / sd


def wald(effect: Array, cov: Array, df: float) -> Joint:
    """Wald's F test for independent rows, where `df` is that of the scale."""
    z = _whitening(cov) @ effect
    return Joint(float(z @ z) / len(z), len(z), df)


def clustered(effect: Array, cov: Array, posterior: Array, count: int) -> Joint:
    """Wald's F test on ``count - 1`` df, if the groups can test every hypothesis.

    The number of hypotheses is read from their `posterior` covariance.
    """
    unit = _whitening(posterior)
    values = np.linalg.eigvalsh(unit @ cov @ unit.T)
    if len(unit) >= count or values[0] <= 1e-12 * values[-1]:
        return Joint(np.nan, len(unit), np.nan)
    return wald(unit @ effect, unit @ cov @ unit.T, count - 1.0)


def mixed(effect: Array, cov: Array, df_of: Callable[[Array], Array]) -> Joint:
    """Wald's F test under random effects (Fai and Cornelius 1996).

    It is the mean of independent squared t ratios, whose df `df_of` gives from their
    contrasts. The F distribution is matched to that mean's expectation, if it has one.
    """
    each = np.clip(df_of(_whitening(cov)), 1.0, 1e18)
    df = each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2))
    return wald(effect, cov, float(df))


def hotelling(
    effect: Array, cov: Array, left_out: LeftOut, readout: Readout, mix: Array
) -> Joint:
    """Hotelling's test of `mix` times the readout, for dependent rows.

    The number of hypotheses is read from the posterior, since a jackknife over few
    groups has too low a rank to tell.
    """
    unit = _whitening(mix @ readout.posterior(True) @ mix.T)
    rank = len(unit)
    values, vectors = np.linalg.eigh(unit @ cov @ unit.T)
    if rank >= len(left_out.sets) or values[0] <= 1e-12 * values[-1]:
        return Joint(np.nan, rank, np.nan)
    axes = vectors.T @ unit  # no recoding of the hypotheses changes these
    df, exact = left_out.joint_df(readout, axes @ mix)
    rest = df - rank + 1
    if rest <= 1e-8:
        return Joint(np.nan, rank, np.nan, exact)
    f = float(np.square(axes @ effect) @ (1 / values)) / rank
    return Joint(f * rest / df, rank, rest, exact)
