"""The compiled forms of the numbers in `duals`, which says what each function does.

Lanes are held in vector registers, and work matrices on the stack. The compiler does
not vectorize the recursions unaided. No product is fused with a sum, since Python could
not match that rounding.
"""

# Numba calls these functions with types and builders, not with values.

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from penreg._solvers.spline import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Dual(types.Type):
    """The type of one dual number or, if `many`, of LANES of them."""

    def __init__(self, many: bool) -> None:
        self.many = many
        super().__init__(name="penreg.lanes" if many else "penreg.dual")


class _Work(types.Type):
    """The type of a work matrix."""

    def __init__(self, entry: Any, side: int) -> None:
        self.entry, self.side = entry, side
        super().__init__(name=f"penreg.work({entry}, {side})")


_dual, _lanes = _Dual(many=False), _Dual(many=True)


@register_model(_Dual)
class _DualModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        part = _VECTOR if kind.many else ir.DoubleType()
        super().__init__(manager, kind, ir.LiteralStructType([part, part]))


@register_model(_Work)
class _WorkModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        entry = manager.lookup(kind.entry).get_value_type()
        super().__init__(manager, kind, entry.as_pointer())


def _constant(kind: Any, value: float) -> Any:
    return _VECTOR([value] * LANES) if kind.many else ir.DoubleType()(value)


def _split(builder: Any, kind: Any, own: Any, value: Any) -> Any:
    """The value and derivative of an operand of type `own`; None stands for zero."""
    if own == kind:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if not kind.many:
        return value, None
    vector = _constant(kind, 0.0)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector, None


def _join(builder: Any, kind: Any, value: Any, slope: Any) -> Any:
    parts = [value, _constant(kind, 0.0) if slope is None else slope]
    return cgutils.make_anonymous_struct(builder, parts)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    return builder.fadd(a, b)


def _product(builder: Any, a: Any, b: Any) -> Any:
    return None if a is None or b is None else builder.fmul(a, b)


def _add(builder: Any, a: Any, da: Any, b: Any, db: Any) -> Any:
    return _sum(builder, a, b), _sum(builder, da, db)


def _subtract(builder: Any, a: Any, da: Any, b: Any, db: Any) -> Any:
    return _add(
        builder, a, da, builder.fneg(b), None if db is None else builder.fneg(db)
    )


def _multiply(builder: Any, a: Any, da: Any, b: Any, db: Any) -> Any:
    slope = _sum(builder, _product(builder, da, b), _product(builder, a, db))
    return _product(builder, a, b), slope


def _define(rule: Any, *operators: Any) -> None:
    """Overload `operators` for duals by a `rule` on values and derivatives."""

    def typer(a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _Dual) else b
        if not isinstance(kind, _Dual):
            return None
        return kind(*(v if v == kind else types.float64 for v in (a, b)))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, pairs = signature.return_type, zip(signature.args, args, strict=True)
        x, y = (_split(builder, kind, *pair) for pair in pairs)
        return _join(builder, kind, *rule(builder, *x, *y))

    # With `overload`, numba would compile a function for each operator and type.
    for op in operators:
        type_callable(op)(lambda context: typer)
        for kinds in (_Dual, _Dual), (_Dual, types.Float), (types.Float, _Dual):
            lower_builtin(op, *kinds)(build)


_define(_add, operator.add, operator.iadd)
_define(_subtract, operator.sub, operator.isub)
_define(_multiply, operator.mul, operator.imul)


@intrinsic
def inverse(_: Any, a: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if a == types.float64:
            return builder.fdiv(args[0].type(1.0), args[0])
        value, slope = (builder.extract_value(args[0], i) for i in range(2))
        result = builder.fdiv(_constant(a, 1.0), value)
        slope = builder.fneg(builder.fmul(builder.fmul(slope, result), result))
        return cgutils.make_anonymous_struct(builder, [result, slope])

    return a(a), build


def _unchanged(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return args[0]


@intrinsic
def dual(_: Any, a: Any) -> Any:
    return (_dual if a == types.complex128 else a)(a), _unchanged


@intrinsic
def plain(_: Any, a: Any) -> Any:
    return (types.complex128 if a == _dual else a)(a), _unchanged


def _vectors(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.bitcast(data, _VECTOR.as_pointer())
    return first, builder.gep(first, [ir.IntType(32)(1)])


@intrinsic
def load(_: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _vectors(context, builder, array, args[0])
        return _join(builder, _lanes, *(builder.load(p, align=8) for p in places))

    return _lanes(array), build


@intrinsic
def store(_: Any, array: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, place in enumerate(_vectors(context, builder, array, args[0])):
            builder.store(builder.extract_value(args[1], i), place, align=8)

    return types.void(array, value), build


@intrinsic
def work_matrix(_: Any, order: Any, like: Any) -> Any:
    kind = _Work(like, len(order) + 1)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = context.get_value_type(like)
        return cgutils.alloca_once(builder, entry, size=kind.side**2)

    return kind(order, like), build


def _address(builder: Any, kind: Any, matrix: Any, index: Any) -> Any:
    row, column = cgutils.unpack_tuple(builder, index, 2)
    offset = builder.add(builder.mul(row, row.type(kind.side)), column)
    return builder.gep(matrix, [offset])


_INDEX = types.UniTuple(types.intp, 2)


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    def typer(matrix: Any, index: Any) -> Any:
        return matrix.entry(matrix, _INDEX) if isinstance(matrix, _Work) else None

    return typer


@lower_builtin(operator.getitem, _Work, _INDEX)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(builder, signature.args[0], *args))


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(matrix: Any, index: Any, value: Any) -> Any:
        return types.void(matrix, _INDEX, value) if isinstance(matrix, _Work) else None

    return typer


@lower_builtin(operator.setitem, _Work, _INDEX, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> None:
    (matrix, _, value), entry = signature.args, args[2]
    if isinstance(kind := matrix.entry, _Dual):
        entry = _join(builder, kind, *_split(builder, kind, value, entry))
    else:
        entry = context.cast(builder, entry, value, kind)
    builder.store(entry, _address(builder, matrix, *args[:2]))


@intrinsic
def order_of(_: Any, matrix: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, matrix.side - 1)

    return types.intp(matrix), build
