"""The numbers that let one recursion carry derivatives, and run for many lams at once.

A *dual* is a number with its derivative. A *lanes* value is LANES duals. A *work
matrix* is a small square array of floats, duals or lanes.

These are the forms that Python runs, and `simd` has those that are compiled. The two
must do the same operations in the same order, so that they round alike.
"""

import math
from typing import Any

from penreg._jit import Function, replace_when_compiling
from penreg._types import Array


class _Dual:
    """A value and its derivative: two floats or, for lanes, two arrays.

    It has no ``__init__``, since calling one would cost more than the arithmetic.
    """

    __slots__ = "slope", "value"
    __array_ufunc__ = None  # NumPy's scalars then leave the arithmetic to this class
    value: Any
    slope: Any

    def __add__(self, other: Any) -> "_Dual":
        out = _Dual()
        if type(other) is _Dual:
            out.value, out.slope = self.value + other.value, self.slope + other.slope
        else:
            out.value, out.slope = self.value + other, self.slope
        return out

    def __sub__(self, other: Any) -> "_Dual":
        out = _Dual()
        if type(other) is _Dual:
            out.value, out.slope = self.value - other.value, self.slope - other.slope
        else:
            out.value, out.slope = self.value - other, self.slope
        return out

    def __rsub__(self, other: float) -> "_Dual":
        return _joined(other - self.value, -self.slope)

    def __mul__(self, other: Any) -> "_Dual":
        out = _Dual()
        if type(other) is _Dual:
            a, b = self.value, other.value
            out.value, out.slope = a * b, self.slope * b + a * other.slope
        else:
            out.value, out.slope = self.value * other, self.slope * other
        return out

    __radd__, __rmul__ = __add__, __mul__


def _joined(value: Any, slope: Any) -> _Dual:
    out = _Dual()
    out.value, out.slope = value, slope
    return out


def _primitive(function: Function) -> Any:
    """Mark a function whose compiled form is its namesake in `simd`."""

    def intrinsic() -> Any:
        from penreg._solvers.spline import simd

        return getattr(simd, function.__name__)

    replace_when_compiling(function, intrinsic)
    return function


@_primitive
def inverse(a: Any) -> Any:
    """1 / a, which is infinite at zero."""
    if type(a) is _Dual:
        result = inverse(a.value)
        return _joined(result, -(a.slope * result * result))
    try:
        return 1.0 / a
    except ZeroDivisionError:
        return math.copysign(math.inf, a)


@_primitive
def dual(a: Any) -> Any:
    """Read a complex number as a value and its derivative. A float is unchanged."""
    return _joined(float(a.real), float(a.imag)) if isinstance(a, complex) else float(a)


@_primitive
def plain(a: Any) -> Any:
    """Write a dual as a complex number. A float is unchanged."""
    return complex(a.value, a.slope) if type(a) is _Dual else a


@_primitive
def load(array: Array) -> Any:
    """Lanes from a contiguous 2-by-LANES array of values and derivatives."""
    return _joined(array[0].copy(), array[1].copy())


@_primitive
def store(array: Array, lanes: Any) -> None:
    """Write lanes to the first two rows of an array, as `load` reads them."""
    array[0], array[1] = lanes.value, lanes.slope


@_primitive
def work_matrix(order: tuple[int, ...], like: Any) -> Any:
    """An unset matrix, len(order) + 1 square, for entries of the type of `like`."""
    return {"order": len(order)}  # the entries are keyed by (row, column)


@_primitive
def order_of(matrix: Any) -> int:
    """The order m of a work matrix's spline. It is a constant when compiling."""
    return matrix["order"]
