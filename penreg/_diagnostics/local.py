"""Local influence (Wei and Kosorok): the reweightings that move a fit most."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from penreg import _thresholds
from penreg._diagnostics.cases import Cases
from penreg._fitting.fit import Fit
from penreg._matrices.design import scale_rows, triangle, white_noise
from penreg._solvers.protocol import LinearMap, Readout
from penreg._types import Array
from penreg.errors import NotDefinedError


class Directions(NamedTuple):
    """Unit perturbations of the weights, and how fast each moves the statistic."""

    rates: Array
    vectors: Array  # rows by directions
    statistic: Callable[[Array], Any]  # of a refit, given as its shift


class Block(NamedTuple):
    """Some coefficients, of which a move t has the length |root' t|."""

    readout: Readout
    root: Array


class _Derivative:
    """A linear map of the fit under the observed information, which derivatives follow.

    With R the ratio of observed to expected weights and Ho the hat matrix under the
    former, it is ``L (I - (R - 1) Ho)``.
    """

    def __init__(self, fit: Fit, expected: LinearMap) -> None:
        self._fit, self._expected, self._excess = fit, expected, fit.weight_ratio - 1
        self.differs = bool(np.any(self._excess))

    def apply(self, v: Array) -> Array:
        if self.differs:
            v = v - self._excess * self._fit.observed_smooth(v)
        return self._expected.apply(v)

    def adjoint(self, a: Array) -> Array:
        v = self._expected.adjoint(a)
        return (
            v - self._fit.observed_smooth((v.T * self._excess).T) if self.differs else v
        )


def overall(cases: Cases, metric: str, count: int, block: Block | None) -> Directions:
    """Directions for the squared distance that the coefficients move.

    With that distance written |B'L shift|^2, they are the leading eigenvectors of
    ``diag(e) L'B B'L diag(e)``.
    """
    fit, e = cases.fit, cases.smoother.diagonals.e
    moved, root = (fit.smoother.coordinates(metric), None) if block is None else block
    unit = cases.scale if metric == "cov" else 1.0
    slope = _Derivative(fit, moved)

    def statistic(shift: Array) -> float:
        move = moved.apply(shift)
        return float(np.square(move if root is None else move @ root).sum() / unit)

    def normal(v: Array) -> Array:
        move = slope.apply(e * v)
        return e * slope.adjoint(move if root is None else root @ (move @ root))

    if slope.differs or (root is None and moved.size >= cases.n):
        rates, vectors = _leading(normal, cases.n, count)
        return _normalized(rates / unit, vectors, statistic)
    # The n-by-n problem has the nonzero eigenvalues of a k-by-k one.
    mix = np.eye(moved.size) if root is None else root
    rates, vectors = np.linalg.eigh(mix.T @ moved.sandwich(e**2, full=True) @ mix)
    rates, vectors = rates[::-1][:count], vectors[:, ::-1][:, :count]
    return _normalized(
        rates / unit, scale_rows(slope.adjoint(mix @ vectors), e), statistic
    )


def gram_root(x: Array) -> Array:
    """The root of the metric X'X."""
    return triangle(x).T


def precision_root(readout: Readout) -> Array:
    """The root of the metric of the inverse sampling covariance, at unit scale."""
    spread = readout.sampling_root().T
    norms = np.linalg.norm(spread, axis=0)
    norms[norms == 0] = 1.0
    _, singular, vt = np.linalg.svd(spread / norms, full_matrices=False)
    seen = singular > 1e-12 * singular[0]
    return vt[seen].T / singular[seen] / norms[:, None]


def gradients(fit: Fit, readout: Readout, rows: Array) -> Array:
    """The derivative of each of ``rows @ readout.value`` in each relative weight."""
    return scale_rows(
        _Derivative(fit, readout).adjoint(rows.T), fit.smoother.diagonals.e
    )


def first_order(fit: Fit, readout: Readout, rows: Array, count: int) -> Directions:
    """The directions in which several statistics move fastest (their equation 10)."""
    vectors, singular, _ = np.linalg.svd(gradients(fit, readout, rows), False)
    return _normalized(
        singular[:count] ** 2,
        vectors[:, :count],
        lambda shift: rows @ (readout.value - readout.apply(shift)),
    )


def second_order(fit: Fit, readout: Readout, a: Array, count: int) -> Directions:
    """Directions of greatest curvature of the statistic `a @ readout.value`."""
    e, u = fit.smoother.diagonals.e, _Derivative(fit, readout).adjoint(a)
    observed_u = u * fit.weight_ratio

    def hessian(v: Array) -> Array:
        moved = fit.observed_smooth(e * v)
        return -observed_u * moved - e * fit.observed_smooth(
            observed_u * v + u * fit.skew * moved
        )

    gradient = u * e
    stretch = np.sqrt(1 + gradient @ gradient)

    def unstretch(v: Array) -> Array:
        """(I + f f')^(-1/2) v."""
        return v - np.multiply.outer(gradient, gradient @ v) / (stretch * (stretch + 1))

    rates, vectors = _leading(lambda v: unstretch(hessian(unstretch(v))), len(e), count)
    return _normalized(
        rates,
        unstretch(vectors),
        lambda shift: float(a @ (readout.value - readout.apply(shift))),
    )


def along(fit: Fit, v: Array, reach: float) -> Callable[[float], Array]:
    """The shift of the refit under weights 1 - a v, for steps a of size up to `reach`.

    In least squares it is the sum of a^k (V H)^(k - 1) V e. Where a few terms take
    that series to rounding, they serve every step. Otherwise each step is a refit.
    """

    def refitted(a: float) -> Array:
        return fit.reweight(np.maximum(1 - a * v, 0.0)).shift

    if not fit.exact or not 0 < reach * np.abs(v).max() < 1:
        return refitted
    terms = [reach * v * fit.smoother.diagonals.e]
    while np.linalg.norm(terms[-1]) > 1e-14 * np.linalg.norm(terms[0]):
        if len(terms) >= _thresholds.SERIES_TERMS:
            return refitted
        terms.append(reach * v * fit.smoother.smooth(terms[-1]))
    series, powers = np.array(terms), 1 + np.arange(len(terms))
    return lambda a: (a / reach) ** powers @ series


def _leading(
    product: Callable[[Array], Array], n: int, count: int
) -> tuple[Array, Array]:
    """The eigenpairs of largest size of a symmetric operator."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if n <= max(_thresholds.FORMED_ROWS, 2 * count + 1):
        values, vectors = np.linalg.eigh(np.array([product(v) for v in np.eye(n)]))
    else:
        start = white_noise(n)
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


def _normalized(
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
