"""Local influence (Wei and Kosorok): the reweightings that move a fit most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg._diagnostics.cases import Cases
from penreg._solvers.dense import DenseFit, DenseReadout
from penreg._solvers.glm import WorkingFit
from penreg._solvers.protocol import Readout, Smoother
from penreg._solvers.rows import scale_rows
from penreg._types import Array
from penreg.errors import NotDefinedError

_FORMED_UP_TO = 64  # rows for which Lanczos would take more products than columns


class Directions(NamedTuple):
    rates: Array
    vectors: Array  # rows by directions
    statistic: Callable[[Array], float]  # of a refit, given as its shift


class Block(NamedTuple):
    """Some coefficients, and X'X of their columns."""

    readout: DenseReadout
    gram: Array


def overall(cases: Cases, metric: str, count: int, block: Block | None) -> Directions:
    """Directions for the squared distance that the coefficients move."""
    fit = cases.fit
    if isinstance(fit, DenseFit):
        return _by_axes(fit, _metric_root(cases, fit, metric, block), count)
    e, unsmoothed = fit.diagonals.e, fit.problem.at(0.0)

    def root(v: Array) -> Array:
        if metric == "fit":
            return fit.smooth(v)
        return unsmoothed.smooth(v) / np.sqrt(cases.scale)

    rates, vectors = _leading(lambda v: e * root(root(e * v)), cases.n, count)
    return _tidy(rates, vectors, lambda shift: float(np.square(root(shift)).sum()))


def _metric_root(
    cases: Cases, fit: DenseFit, metric: str, block: Block | None
) -> Array:
    """B, such that a move t along the axes has squared length |B't|^2."""
    if block is None:
        moves = fit.delta > 0
        lengths = (
            1 / (fit.delta[moves] * np.sqrt(cases.scale)) if metric == "cov" else 1.0
        )
        return np.eye(fit.u.rank)[:, moves] * lengths
    loadings = block.readout.loadings.T
    if metric == "fit":
        values, vectors = np.linalg.eigh(block.gram)
        return loadings @ vectors * np.sqrt(np.maximum(values, 0.0))
    spread = scale_rows(loadings, fit.delta) * np.sqrt(cases.scale)
    norms = np.linalg.norm(spread, axis=0)
    norms[norms == 0] = 1.0
    _, singular, vt = np.linalg.svd(spread / norms, full_matrices=False)
    seen = singular > 1e-12 * singular[0]
    return loadings / norms @ vt[seen].T / singular[seen]


def _by_axes(fit: DenseFit, root: Array, count: int) -> Directions:
    """The n-by-n eigenproblem has the nonzero eigenvalues of a p-by-p one."""
    e = fit.diagonals.e
    if isinstance(fit, WorkingFit):
        reach = fit.sensitivity @ root
    else:
        reach = scale_rows(root, fit.delta)
    rates, vectors = np.linalg.eigh(reach.T @ fit.u.gram(e**2) @ reach)
    rates, vectors = rates[::-1][:count], vectors[:, ::-1][:, :count]

    def statistic(shift: Array) -> float:
        return float(np.square((fit.delta * fit.u.project(shift)) @ root).sum())

    return _tidy(rates, scale_rows(fit.u.expand(reach @ vectors), e), statistic)


def second_order(fit: Smoother, readout: Readout, a: Array, count: int) -> Directions:
    """Directions of greatest curvature of the statistic `a @ readout.value`."""
    e = fit.diagonals.e
    if isinstance(fit, WorkingFit) and isinstance(readout, DenseReadout):
        u = fit.u.expand(fit.sensitivity @ (a @ readout.loadings))
        pull = u * fit.curvature_ratio

        def hessian(v: Array) -> Array:
            def smooth(z: Array) -> Array:
                return fit.u.expand(fit.sensitivity @ fit.u.project(z))

            moved = smooth(e * v)
            return -pull * moved - e * smooth(pull * v + u * fit.skew * moved)
    else:
        u = readout.weights() @ a

        def hessian(v: Array) -> Array:
            both = fit.smooth(np.column_stack([e * v, u * v]))
            return -u * both[:, 0] - e * both[:, 1]

    gradient = u * e
    stretch = np.sqrt(1 + gradient @ gradient)

    def unstretch(v: Array) -> Array:
        """(I + f f')^(-1/2) v."""
        return v - np.multiply.outer(gradient, gradient @ v) / (stretch * (stretch + 1))

    rates, vectors = _leading(lambda v: unstretch(hessian(unstretch(v))), len(e), count)
    return _tidy(
        rates,
        unstretch(vectors),
        lambda shift: float(a @ (readout.value - readout.apply(shift))),
    )


def _leading(
    product: Callable[[Array], Array], n: int, count: int
) -> tuple[Array, Array]:
    """The eigenpairs of largest size of a symmetric operator."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if n <= max(_FORMED_UP_TO, 2 * count + 1):
        values, vectors = np.linalg.eigh(np.array([product(v) for v in np.eye(n)]))
    else:
        start = np.random.default_rng(0).standard_normal(n)
        # Lanczos stops on an absolute test for tiny eigenvalues, so scale them to 1.
        size = float(np.linalg.norm(product(start)))
        if not size:
            return np.zeros(1), np.zeros((n, 1))
        operator = LinearOperator(
            (n, n), lambda v: product(np.ravel(v)) / size, dtype=float
        )
        values, vectors = eigsh(operator, count, v0=start, tol=1e-12)
        values *= size
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return values[order], vectors[:, order]


def _tidy(
    rates: Array, vectors: Array, statistic: Callable[[Array], float]
) -> Directions:
    """Unit directions whose largest entry is positive; those without effect go."""
    real = np.abs(rates) > 1e-14 * np.abs(rates).max(initial=0)
    if not real.any():
        raise NotDefinedError("No reweighting moves this statistic: the fit ignores y.")
    vectors = vectors[:, real]
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    vectors *= np.sign(largest) / np.linalg.norm(vectors, axis=0)
    return Directions(rates[real], vectors, statistic)
