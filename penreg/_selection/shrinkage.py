"""Obenchain's family of ridge paths, and the most likely point in it."""

from typing import NamedTuple

import numpy as np

from penreg._solvers.dense.smoother import DenseProblem
from penreg._types import Array
from penreg.errors import NotDefinedError

SHAPES = np.arange(-10, 11) / 2


class MostLikely(NamedTuple):
    """A point on a path. The best shape maximizes `crl`, Obenchain's curlicue."""

    crl: float
    extent: float
    lam: float
    chisq: float


def principal_values(ridge: DenseProblem) -> Array:
    """The eigenvalues of the scaled X'X, from the spectrum of ordinary ridge."""
    return 1 / ridge.eigenvalues[ridge.null_dim :]


def with_shape(ridge: DenseProblem, shape: float) -> DenseProblem:
    """The spectrum whose shrinkage factors are 1 / (1 + lam * value^(shape - 1))."""
    return ridge.with_eigenvalues(principal_values(ridge) ** (shape - 1))


def with_factors(ridge: DenseProblem, factors: Array) -> DenseProblem:
    """The spectrum that has these shrinkage factors at lam = 1."""
    with np.errstate(divide="ignore"):
        return ridge.with_eigenvalues((1 - factors) / factors)


def _averaged_over_ties(values: Array, squares: Array) -> Array:
    """Axes of equal eigenvalue can be rotated at will, so they share their squares."""
    tie = np.cumsum(np.abs(np.diff(np.log(values), prepend=np.inf)) > 1e-9) - 1
    return (np.bincount(tie, squares) / np.bincount(tie))[tie]


def most_likely(ridge: DenseProblem, shape: float) -> MostLikely:
    """The point on the path of this shape that is most likely to have least risk."""
    if ridge.rank >= ridge.n or ridge.least_rss <= 0 or ridge.rank == ridge.null_dim:
        raise NotDefinedError(
            "The most likely shrinkage needs a least-squares fit with predictors and "
            "residuals, so more rows than columns. Choose lam by 'gcv' or 'reml'."
        )
    values = principal_values(ridge)
    scores = np.sqrt(_averaged_over_ties(values, ridge.scores[ridge.null_dim :] ** 2))
    v = values ** ((1 - shape) / 2)
    unit = v / np.linalg.norm(v)
    # In sums of squares, R^2 crl^2 is `explained` over the total. The remainder
    # is summed directly, which avoids cancellation when crl is near 1.
    explained = float(scores @ unit) ** 2
    missed = float(np.square(scores - unit * (scores @ unit)).sum())
    rest = missed + ridge.least_rss
    lam = float(v @ v) * rest / (ridge.n * explained) if explained else np.inf
    extent = with_shape(ridge, shape).factors(np.array([lam]))[1].sum()
    crl = np.sqrt(explained / (explained + missed)) if explained else 0.0
    chisq = ridge.n * np.log1p(missed / ridge.least_rss)
    return MostLikely(float(crl), float(extent), lam, float(chisq))


def most_likely_shape(ridge: DenseProblem) -> float:
    crl = np.round([most_likely(ridge, q).crl for q in SHAPES], 12)
    # With one predictor all shapes tie, and ordinary ridge is the plain answer.
    return float(min(SHAPES[crl == crl.max()], key=abs))


class Risk(NamedTuple):
    """Estimated mean squared errors over sigma^2, of the scaled coefficients."""

    scaled: Array
    excess: Array  # eigenvalues of least squares' matrix less this fit's, ascending
    inferior: Array  # the eigenvector of a negative one, or zeros


def risk(ridge: DenseProblem, directions: Array, delta: Array) -> Risk:
    """Obenchain's unbiased estimate, with no variance let below its known part."""
    df, values = ridge.n - ridge.rank, principal_values(ridge)
    if df < 3 or ridge.least_rss <= 0 or not len(values):
        raise NotDefinedError(
            "The risk of shrinkage needs predictors, and a least-squares fit with at "
            "least three residual degrees of freedom."
        )
    t = ridge.scores[ridge.null_dim :] / np.sqrt(ridge.least_rss / df)
    bias, variance = (1 - delta) * t / np.sqrt(values), delta**2 / values
    matrix = (df - 2) / df * np.outer(bias, bias) + np.diag((2 * delta - 1) / values)
    matrix += np.diag(
        np.maximum(variance - _averaged_over_ties(values, matrix.diagonal()), 0.0)
    )
    scaled = np.einsum("ij,ij->i", directions @ matrix, directions)
    excess, vectors = np.linalg.eigh(np.diag(1 / values) - matrix)
    worse = excess[0] < -1e-13 * np.abs(excess).max()
    return Risk(
        np.maximum(scaled, directions**2 @ variance),
        excess,
        directions @ vectors[:, 0] * worse,
    )
