"""Compiled loops over the rows of `Banded`. Unsigned places spare a test of sign."""

import numpy as np

from penreg._jit import compiled
from penreg._types import Array


@compiled
def times(first: Array, values: Array, band: Array, offsets: Array, c: Array) -> Array:
    out = np.empty(len(values))
    for i in range(len(values)):
        total = 0.0
        for a in range(len(band)):
            total += values[i, a] * c[first[i, band[a]] + offsets[a]]
        out[i] = total
    return out


@compiled
def transpose_times(
    first: Array, values: Array, band: Array, offsets: Array, v: Array, out: Array
) -> Array:
    for i in range(len(values)):
        for a in range(len(band)):
            out[first[i, band[a]] + offsets[a]] += values[i, a] * v[i]
    return out


@compiled
def half_gram(
    first: Array, values: Array, band: Array, offsets: Array, d: Array, out: Array
) -> Array:
    """A triangle that, added to its transpose, is the Gram matrix."""
    at = np.empty(len(band), np.uint64)
    for i in range(len(values)):
        row = values[i]
        for a in range(len(band)):
            at[a] = first[i, band[a]] + offsets[a]
            line, weight = out[at[a]], d[i] * row[a]
            for b in range(a):
                line[at[b]] += weight * row[b]
            line[at[a]] += 0.5 * weight * row[a]
    return out


@compiled
def quadratic_forms(
    first: Array, values: Array, band: Array, offsets: Array, middle: Array
) -> Array:
    at, out = np.empty(len(band), np.uint64), np.empty(len(values))
    for i in range(len(values)):
        row, total = values[i], 0.0
        for a in range(len(band)):
            at[a] = first[i, band[a]] + offsets[a]
            line = middle[at[a]]
            inner = 0.5 * line[at[a]] * row[a]
            for b in range(a):
                inner += line[at[b]] * row[b]
            total += inner * row[a]
        out[i] = 2 * total
    return out
