"""Compiled products with the matrix Z that `nonzeros.Banded` holds.

Entry a of row i is ``values[i, a]``, in column ``first[i, band[a]] + offsets[a]``. The
indices are unsigned, so that numba does not test them for wrapping around. The first
`fours` entries of a row come in runs of four neighbouring columns, as cubic B-splines
do, and each run takes one SIMD instruction.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from penreg._jit import compiled, inlined
from penreg._types import Array


@compiled
def times(
    first: Array, values: Array, band: Array, offsets: Array, fours: int, c: Array
) -> Array:
    """Z c."""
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
    """Add Z'v to `out`."""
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
    """Add each group's Z'v to its row of `out`."""
    for i in range(len(values)):
        for a in range(len(band)):
            out[codes[i], first[i, band[a]] + offsets[a]] += values[i, a] * v[i]
    return out


_FOUR = ir.VectorType(ir.DoubleType(), 4)
_FUSED = ["contract"]


class _Vectors:
    """Emits SIMD instructions on four doubles, which numba does not do unaided."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self._builder = builder
        self.args = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, args, strict=True)
        ]

    def pointer(self, data: Any, i: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(data, [i]), _FOUR.as_pointer())

    def load(self, data: Any, i: Any) -> Any:
        return self._builder.load(self.pointer(data, i), align=8)

    def broadcast(self, number: Any) -> Any:
        vector = _FOUR(None)
        for lane in range(4):
            vector = self._builder.insert_element(vector, number, ir.IntType(32)(lane))
        return vector

    def plus_product(self, total: Any, a: Any, b: Any) -> Any:
        product = self._builder.fmul(a, b, flags=_FUSED)
        return self._builder.fadd(total, product, flags=_FUSED)


@intrinsic
def _add_four(_: Any, out: Any, i: Any, weight: Any, source: Any, j: Any) -> Any:
    """``out[i : i + 4] += weight * source[j : j + 4]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        out, i, weight, source, j = v.args
        total = v.plus_product(v.load(out, i), v.broadcast(weight), v.load(source, j))
        builder.store(total, v.pointer(out, i), align=8)

    return types.void(out, types.intp, types.float64, source, types.intp), build


@intrinsic
def _add_rows(_: Any, out: Any, j: Any, w: Any, matrix: Any, i: Any, step: Any) -> Any:
    """``out[j : j + 4] += w @ B``, for the 4-by-4 block B that starts at matrix[i]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        out, j, w, matrix, i, step = v.args
        total = v.load(out, j)
        for k in range(4):
            weight = v.broadcast(builder.extract_value(w, k))
            total = v.plus_product(total, weight, v.load(matrix, i))
            i = builder.add(i, step)
        builder.store(total, v.pointer(out, j), align=8)

    return types.void(out, types.intp, w, matrix, types.intp, types.intp), build


@inlined
def _four(values: Array, i: int, a: int, factor: float) -> tuple[float, ...]:
    return (
        factor * values[i, a],
        factor * values[i, a + 1],
        factor * values[i, a + 2],
        factor * values[i, a + 3],
    )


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
    """A matrix A with A + A' = Z' diag(d) Z, which takes half the products."""
    m, width = len(band), np.uint64(len(out))
    at = np.empty(m, np.uint64)
    for i in range(len(values)):
        for a in range(0, fours, 4):
            at[a] = first[i, band[a]] + offsets[a]
            for b in range(0, a + 1, 4):
                w = _four(values, i, a, d[i] if b < a else 0.5 * d[i])
                place = at[a] * width + at[b]
                for k in range(4):
                    _add_four(
                        out, place + np.uint64(k) * width, w[k], values, i * m + b
                    )
        for a in range(fours, m):
            at[a], weight = first[i, band[a]] + offsets[a], d[i] * values[i, a]
            for b in range(0, fours, 4):
                _add_four(out, at[a] * width + at[b], weight, values, i * m + b)
            for b in range(fours, a):
                out[at[a], at[b]] += weight * values[i, b]
            out[at[a], at[a]] += 0.5 * weight * values[i, a]
    return out


@compiled
def quadratic_forms(
    first: Array, values: Array, band: Array, offsets: Array, fours: int, middle: Array
) -> Array:
    """diag(Z middle Z'), for a symmetric `middle`."""
    m, width = len(band), np.uint64(len(middle))
    at, inner, out = np.empty(m, np.uint64), np.zeros(m), np.empty(len(values))
    for i in range(len(values)):
        total = 0.0
        for a in range(0, fours, 4):
            at[a] = first[i, band[a]] + offsets[a]
            w, line = _four(values, i, a, 1.0), at[a] * width
            for b in range(0, a, 4):
                _add_rows(inner, b, w, middle, line + at[b], width)
            _add_rows(inner, a, _four(values, i, a, 0.5), middle, line + at[a], width)
        for a in range(fours, m):
            at[a], value = first[i, band[a]] + offsets[a], values[i, a]
            for b in range(0, fours, 4):
                _add_four(inner, b, value, middle, at[a] * width + at[b])
            for b in range(fours, a):
                inner[b] += value * middle[at[a], at[b]]
            inner[a] += 0.5 * value * middle[at[a], at[a]]
        for a in range(m):
            total += inner[a] * values[i, a]
            inner[a] = 0.0
        out[i] = 2 * total
    return out
