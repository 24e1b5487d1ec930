"""The recursions for the smoothing spline of order m.

The spline is the posterior mean of an (m - 1)-fold integrated Wiener process with a
diffuse start (Wahba 1978), whose *intensity* q is proportional to 1 / lam. The state at
a knot is the curve and its first m - 1 derivatives.

This is a square-root information filter. The information in the rows on one side of a
knot is held as m independent equations, ``U state = z``, with U unit upper triangular
and one variance for each equation. Rows and process noise enter by square-root-free
Givens rotations, which add variances and never subtract them. Merging the two sides
gives each row's leave-one-out mean and variance, and from those both the leverage h and
1 - h follow without cancellation.

In a work matrix `s`, U lies above the diagonal, the variances on it and z in
column m. Row m is scratch space for the equation being rotated in.

Given complex noise variances, the same code takes the imaginary part as a derivative
and returns that of each result. The arithmetic is that of dual numbers: a complex step
would not stay infinitesimal beside the diffuse variance. `order` is a tuple of length
m, so that m is known when compiling.

Small inputs run this source uncompiled. Python is quicker with its own floats than with
NumPy's, hence the calls of `float`.
"""

import math
from typing import Any

import numpy as np

from penreg._jit import compiled_past, inlined
from penreg._solvers.spline import LANES
from penreg._solvers.spline.duals import (
    dual,
    inverse,
    load,
    order_of,
    plain,
    store,
    work_matrix,
)
from penreg._types import Array

Order = tuple[int, ...]

_HUGE = 1e150


def noise_factor(m: int) -> Array:
    """G and v, with ``G diag(v) G'`` the process covariance over a unit step.

    G is unit upper triangular, so v is returned in its last row.
    """
    power = m - 1 - np.arange(m)
    factorial = np.array([math.factorial(k) for k in power])
    covariance = 1 / ((power[:, None] + power + 1) * np.outer(factorial, factorial))
    upper = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    return np.ascontiguousarray(
        np.vstack([upper / upper.diagonal(), upper.diagonal() ** 2])
    )


@inlined
def _start(s: Any, diffuse: Any) -> None:
    """Set the diffuse prior: m equations, each with the vast variance `diffuse`."""
    m = order_of(s)
    for k in range(m + 1):
        for i in range(m + 1):
            s[k, i] = 0.0
        s[k, k] = diffuse


@inlined
def _predict(s: Any, step: float, q: Any, g: Array) -> None:
    """The prediction step: move the state by a signed `step`, at intensity `q`."""
    m = order_of(s)
    for k in range(m - 1):
        for j in range(m - 1, k, -1):
            total, term = s[k, j], -step
            for i in range(j - 1, k, -1):
                total += s[k, i] * term
                term *= -step / (j - i + 1)
            s[k, j] = total + term
    size = abs(step)
    for j in range(m - 1, -1, -1):
        _add_process_noise(s, j, step, q * (size * float(g[m, j])), g)
        size *= step * step


@inlined
def _add_process_noise(s: Any, j: int, step: float, variance: Any, g: Array) -> None:
    """Add component j of the process noise. The scratch row tracks its estimate."""
    m = order_of(s)
    total = s[j, j] + variance
    scale = inverse(total)
    gain, variance = variance * scale, variance * (s[j, j] * scale)
    s[j, j], s[m, j] = total, gain
    for i in range(j + 1, m + 1):
        s[m, i] = gain * s[j, i]
    for k in range(j - 1, -1, -1):
        weight, power = s[k, j], step
        for i in range(j - 1, k, -1):
            weight += s[k, i] * (float(g[i, j]) * power)
            power *= step
        weight += float(g[k, j]) * power
        total = s[k, k] + weight * weight * variance
        scale = inverse(total)
        gain, keep = weight * variance * scale, s[k, k] * scale
        for i in range(k + 1, m + 1):
            s[k, i], s[m, i] = (
                s[k, i] - weight * s[m, i],
                keep * s[m, i] + gain * s[k, i],
            )
        s[k, k], s[m, k] = total, gain
        variance *= keep


@inlined
def _rotate_in(s: Any, first: int, variance: Any) -> Any:
    """Rotate in the scratch equation, and return the variance of its residual."""
    m = order_of(s)
    for k in range(first, m):
        weight = s[m, k]
        total = variance + weight * weight * s[k, k]
        scale = inverse(total)
        gain, keep = weight * s[k, k] * scale, variance * scale
        for i in range(k + 1, m + 1):
            s[k, i], s[m, i] = (
                keep * s[k, i] + gain * s[m, i],
                s[m, i] - weight * s[k, i],
            )
        s[k, k] = s[k, k] * keep
        variance = total
    return variance


@inlined
def _observe(s: Any, y: float, variance: Any) -> Any:
    """The update step. Leaves the innovation in s[m, m], and returns its variance."""
    m = order_of(s)
    for i in range(1, m):
        s[m, i] = 0.0
    s[m, 0], s[m, m] = 1.0, y
    return _rotate_in(s, 0, variance)


@inlined
def _solve(s: Any) -> None:
    """Solve ``U state = z`` by back-substitution, into the scratch row."""
    m = order_of(s)
    for k in range(m - 1, -1, -1):
        total = s[k, m]
        for i in range(k + 1, m):
            total -= s[k, i] * s[m, i]
        s[m, k] = total


@inlined
def _curve_variance(s: Any) -> Any:
    """The variance of the curve: the first entry of U^-1 diag(variances) U^-T."""
    m = order_of(s)
    variance = s[0, 0]
    for k in range(1, m):
        entry = -1.0 * s[0, k]
        for i in range(1, k):
            entry -= s[m, i] * s[i, k]
        s[m, k] = entry
        variance += entry * entry * s[k, k]
    return variance


def likelihood(
    m: int, steps: Array, y: Array, noise: Array, intensities: Array, diffuse: Array
) -> Array:
    """The terms of the diffuse likelihood, for LANES intensities in one forward pass.

    Returns four rows: the penalized sum of squares, its derivative with respect to the
    log of a common factor on the noise variances, the log determinant, and its
    derivative.
    """
    out, product = np.zeros((4, LANES)), np.ones(LANES)
    lanes = np.zeros((4, 2, LANES))
    lanes[0, 0], lanes[1, 0], lanes[2] = intensities, diffuse, 1.0
    _forward((0,) * m, steps, y, noise, noise_factor(m), *lanes, product, out)
    out[2] = out[2] * np.log(_HUGE) + np.log(product) - m * np.log(diffuse)
    return out


@compiled_past(lambda order, steps, *_: len(steps) * (30 + 28 * len(order) ** 2))
def _forward(
    order: Order,
    steps: Array,
    y: Array,
    noise: Array,
    g: Array,
    intensities: Array,
    diffuse: Array,
    ones: Array,
    pair: Array,
    product: Array,
    out: Array,
) -> None:
    """Sum the `likelihood`. The determinant is left as product * _HUGE ** out[2]."""
    m, q, unit, squares = len(order), load(intensities), load(ones), load(out)
    s = work_matrix(order, q)
    _start(s, load(diffuse))
    for row in range(len(y)):
        _predict(s, float(steps[row]), q, g)
        total = _observe(s, float(y[row]), unit * noise[row])
        squares += s[m, m] * s[m, m] * inverse(total)
        store(pair, total * (1.0 / noise[row]))
        for lane in range(LANES):
            out[3, lane] += pair[1, lane] / pair[0, lane]
            # A running product, since a logarithm for each row would dominate.
            product[lane] *= pair[0, lane]
            if product[lane] > _HUGE:
                product[lane] /= _HUGE
                out[2, lane] += 1.0
    store(out, squares)


def leave_one_out(
    m: int,
    steps: Array,
    y: Array,
    noise: Array,
    intensity: float,
    diffuse: float,
    derivatives: Array,
    states: Array,
) -> tuple[Array, Array]:
    """The curve's mean and variance at each row, given all the other rows.

    A row of infinite noise is a point to predict at. Two outputs are filled unless they
    are empty. `derivatives` receives the 2m derivatives of the fitted curve just right
    of each row. `states` receives two work matrices for each row: one given all rows,
    and one given this row and those to its right.
    """
    # NumPy allocates these, as it asks for huge pages. With numba's own allocation,
    # page faults would double the time.
    stored = np.empty((len(y), m * (m + 3) // 2), noise.dtype)
    mean, variance = np.empty_like(noise), np.empty_like(noise)
    model = (0,) * m, steps, y, noise, intensity, diffuse, noise_factor(m)
    _two_filter(*model, stored, mean, variance, derivatives, states)
    return mean, variance


def _sweep_work(order: Order, steps: Array, y: Array, noise: Array, *_: Any) -> float:
    return len(y) * (8 + 5 * len(order) ** 2) * (3 if noise.dtype.kind == "c" else 1)


@compiled_past(_sweep_work)
def _two_filter(
    order: Order,
    steps: Array,
    y: Array,
    noise: Array,
    intensity: float,
    diffuse: float,
    g: Array,
    stored: Array,
    mean: Array,
    variance: Array,
    derivatives: Array,
    states: Array,
) -> None:
    """The two-filter smoother: store a forward pass, and merge a backward one."""
    m, n = len(order), len(y)
    q = dual(noise.dtype.type(intensity))
    side, both = work_matrix(order, q), work_matrix(order, q)

    _start(side, diffuse)
    for row in range(n):
        _predict(side, float(steps[row]), q, g)
        slot = 0
        for k in range(m):
            for i in range(k, m + 1):
                stored[row, slot] = plain(side[k, i])
                slot += 1
        if noise[row].real < np.inf:
            _observe(side, float(y[row]), dual(noise[row]))

    _start(side, diffuse)
    for row in range(n - 1, -1, -1):
        slot = 0
        for k in range(m):
            for i in range(k, m + 1):
                both[k, i] = dual(stored[row, slot])
                slot += 1
        for k in range(m):
            both[m, k] = 1.0
            for i in range(k + 1, m + 1):
                both[m, i] = side[k, i]
            _rotate_in(both, k, side[k, k])
        variance[row] = plain(_curve_variance(both))
        _solve(both)
        mean[row] = plain(both[m, 0])

        seen = noise[row].real < np.inf
        if seen and len(derivatives) + len(states):
            _observe(both, float(y[row]), dual(noise[row]))
            _solve(both)
        if len(derivatives):
            _write_derivatives(both, side, intensity, derivatives[row])
        if seen:
            _observe(side, float(y[row]), dual(noise[row]))
        for k in range(m if len(states) else 0):
            for i in range(k, m):
                states[row, 0, k, i] = plain(both[k, i]).real
                states[row, 1, k, i] = plain(side[k, i]).real
        _predict(side, -float(steps[row]), q, g)


@inlined
def _write_derivatives(both: Any, right: Any, q: float, out: Array) -> None:
    """Write the state, then the derivatives of orders m to 2m - 1.

    The higher derivatives are q times the score of the rows to the right, up to sign.
    Differencing neighbouring states would lose them when knots are close.
    """
    m = order_of(both)
    for k in range(m):
        out[k], out[m + k] = plain(both[m, k]).real, 0.0
    for k in range(m):
        residual = plain(right[k, m]).real - out[k]
        for i in range(k + 1, m):
            residual -= plain(right[k, i]).real * out[i]
        score = q * residual / plain(right[k, k]).real
        for i in range(k, m):
            entry = 1.0 if i == k else plain(right[k, i]).real
            out[2 * m - 1 - i] += score * entry * (-1.0 if (m - 1 - i) % 2 else 1.0)
