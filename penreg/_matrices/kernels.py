"""Compiled loops over the rows of `Banded`. Unsigned places spare a test of sign.

The first `fours` entries of a row come in runs of four neighbouring columns.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from penreg._jit import compiled
from penreg._types import Array


@compiled
def times(
    first: Array, values: Array, band: Array, offsets: Array, fours: int, c: Array
) -> Array:
    out = np.empty(len(values))
    for i in range(len(values)):
        total = 0.0
        for a in range(len(band)):
            total += values[i, a] * c[first[i, band[a]] + offsets[a]]
        out[i] = total
    return out


@compiled
def transpose_times(
    first: Array,
    values: Array,
    band: Array,
    offsets: Array,
    fours: int,
    v: Array,
    out: Array,
) -> Array:
    for i in range(len(values)):
        for a in range(len(band)):
            out[first[i, band[a]] + offsets[a]] += values[i, a] * v[i]
    return out


@compiled
def group_sums(
    first: Array,
    values: Array,
    band: Array,
    offsets: Array,
    v: Array,
    codes: Array,
    out: Array,
) -> Array:
    for i in range(len(values)):
        for a in range(len(band)):
            out[codes[i], first[i, band[a]] + offsets[a]] += values[i, a] * v[i]
    return out


@intrinsic
def _add_four(_: Any, out: Any, i: Any, weight: Any, source: Any, j: Any) -> Any:
    """``out[i : i + 4] += weight * source[j : j + 4]``, in one vector instruction."""
    vector = ir.VectorType(ir.DoubleType(), 4)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def place(k: int) -> Any:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            return builder.bitcast(
                builder.gep(data, [args[k + 1]]), vector.as_pointer()
            )

        spread = vector(None)
        for lane in range(4):
            spread = builder.insert_element(spread, args[2], ir.IntType(32)(lane))
        product = builder.fmul(
            spread, builder.load(place(3), align=8), flags=["contract"]
        )
        total = builder.fadd(
            builder.load(place(0), align=8), product, flags=["contract"]
        )
        builder.store(total, place(0), align=8)

    return types.void(out, types.intp, types.float64, source, types.intp), build


@compiled
def half_gram(
    first: Array,
    values: Array,
    band: Array,
    offsets: Array,
    fours: int,
    d: Array,
    out: Array,
) -> Array:
    """A matrix that, added to its transpose, is the Gram matrix."""
    m, width = len(band), len(out)
    at = np.empty(m, np.uint64)
    for i in range(len(values)):
        for a in range(m):
            at[a] = first[i, band[a]] + offsets[a]
        for a in range(m):
            line, weight, own = (
                at[a] * np.uint64(width),
                d[i] * values[i, a],
                min(a & -4, fours),
            )
            for b in range(0, own, 4):
                _add_four(out, line + at[b], weight, values, i * m + b)
            if a < fours:
                _add_four(out, line + at[own], 0.5 * weight, values, i * m + own)
                continue
            for b in range(fours, a):
                out[at[a], at[b]] += weight * values[i, b]
            out[at[a], at[a]] += 0.5 * weight * values[i, a]
    return out


@compiled
def quadratic_forms(
    first: Array, values: Array, band: Array, offsets: Array, fours: int, middle: Array
) -> Array:
    m, width = len(band), len(middle)
    at, inner, out = np.empty(m, np.uint64), np.zeros(m), np.empty(len(values))
    for i in range(len(values)):
        total = 0.0
        for a in range(m):
            at[a] = first[i, band[a]] + offsets[a]
        for a in range(m):
            line, value, own = (
                at[a] * np.uint64(width),
                values[i, a],
                min(a & -4, fours),
            )
            for b in range(0, own, 4):
                _add_four(inner, b, value, middle, line + at[b])
            if a < fours:
                _add_four(inner, own, 0.5 * value, middle, line + at[own])
                continue
            for b in range(fours, a):
                inner[b] += value * middle[at[a], at[b]]
            inner[a] += 0.5 * value * middle[at[a], at[a]]
        for a in range(m):
            total += inner[a] * values[i, a]
            inner[a] = 0.0
        out[i] = 2 * total
    return out
