"""R's meaning for &, |, ! and arithmetic on logicals, inside an expression."""

import ast
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penreg._formulas.syntax import PLACEHOLDER

_OPERATOR = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|([&|])""")
COUNTED, POWER, NUMBER, TRUTH = "_counted_", "_power_", "_number_", "_truth_"
_ARITHMETIC = {  # the functions and methods that compute, beside NumPy's ufuncs
    *("center", "standardize", "scale", "bs", "cr", "cc", "round", "around", "clip"),
    *("diff", "ediff1d", "gradient", "pct_change", "ptp", "quantile", "percentile"),
    *("sub", "mul", "div", "truediv", "floordiv", "pow", "dot", "convolve", "sinc"),
}


def counted(value: Any) -> Any:
    """A logical as an integer, since True + True is 2 in R but True in NumPy."""
    return value.astype(int) if getattr(value, "dtype", None) == "bool" else value


def _kind(value: Any) -> str:
    typed = isinstance(value, np.ndarray | np.generic | pd.Series)
    return value.dtype.kind if typed else "O"


def number(value: Any, real: bool = False) -> Any:
    """Convert a logical, or a short integer such as a year, to 64 bits.

    NumPy would take the log of a logical in half precision, and let a short integer
    overflow. Powers overflow even 64 bits, so they ask for `real` (float) columns.
    """
    if _kind(value) not in "biu":
        return value
    whole = isinstance(value.dtype, np.dtype) and not (real and value.ndim)
    return value.astype(np.int64 if whole else float)


def truth(value: Any) -> Any:
    """An integer such as a + b as a logical, since NumPy's & and | act on bits."""
    return value != 0 if _kind(value) in "iu" else value


def named(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    """The object that a name such as f or np.log refers to, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(named(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def power(base: Any, exponent: Any) -> Any:
    """base ** exponent, as a float if huge: the exact 9^9^9 would take hours."""
    if isinstance(base, int) and isinstance(exponent, int):
        return (
            base**exponent
            if abs(float(base) ** exponent) < 2**63
            else float(base) ** exponent
        )
    return base**exponent


def tree_of(code: str) -> ast.expr:
    """Parse an expression with R's precedence for & and |.

    They are read as Python's `and` and `or`, which bind less tightly than comparisons.
    """
    words = {"&": " and ", "|": " or "}
    written = _OPERATOR.sub(lambda found: words.get(found[1], found[0]), code)
    tree = ast.parse(written.strip(), mode="eval").body
    if any(map(_reads_labels, ast.walk(tree))):
        raise ValueError(
            "a formula does not see row labels. Compute the value beforehand, or pick "
            "a row by position, as in x.iloc[0]."
        )
    return tree


def as_python(code: str, dialect: int, scope: Mapping[str, Any]) -> str:
    """Python code that computes what the expression would compute in R."""
    tree = tree_of(code)
    if dialect > 2:
        tree = _Numeric(scope).visit(tree)
    return ast.unparse(_Elementwise().visit(tree))


def _reads_labels(node: ast.AST) -> bool:
    """Whether a node indexes a column by label, which a formula refuses.

    x[1] is the first row in R and a label in pandas; here it would be neither.
    """
    match node:
        case ast.Subscript(slice=ast.Compare() | ast.BoolOp() | ast.Slice()):
            return False
        case ast.Subscript(ast.Name(name)) | ast.Attribute(
            ast.Name(name), "loc" | "at" | "index"
        ):
            return bool(PLACEHOLDER.fullmatch(name))
    return False


def _call(name: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(args), [])


class _Numeric(ast.NodeTransformer):
    """Casts the operands of arithmetic to numbers, and those of logic to logicals."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self._scope = scope

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        if not any(isinstance(v, ast.Constant) for v in node.values):  # a bit mask
            node.values = [_call(TRUTH, value) for value in node.values]
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        signed = isinstance(node.op, ast.USub | ast.UAdd)
        node.operand = _call(NUMBER if signed else TRUTH, self.visit(node.operand))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        real = ast.Constant(isinstance(node.op, ast.Pow))
        node.left = _call(NUMBER, self.visit(node.left), real)
        node.right = _call(NUMBER, self.visit(node.right), real)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        ufunc = any(
            isinstance(f, np.ufunc) and not f.__name__.startswith(("bitwise", "invert"))
            for f in (named(node.func, self._scope), vars(np).get(name))
        )
        self.generic_visit(node)
        if name in ("where", "mask"):
            node.args[:1] = [_call(TRUTH, arg) for arg in node.args[:1]]
        elif ufunc or name in _ARITHMETIC:
            real = ast.Constant(name in ("pow", "power"))
            node.args = [
                v if isinstance(v, ast.Starred) else _call(NUMBER, v, real)
                for v in node.args
            ]
            match node.func:  # the column that a method is called on
                case ast.Attribute(ast.Call(ast.Attribute(_, "groupby") as link)) | (
                    ast.Attribute() as link
                ):
                    link.value = _call(NUMBER, link.value, real)
        return node


class _Elementwise(ast.NodeTransformer):
    """Turns `and`, `or` and `not` back into operators that act on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        parts: list[ast.expr] = [self.visit(value) for value in node.values]
        return functools.reduce(lambda a, b: ast.BinOp(a, op, b), parts)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return ast.Compare(operand, [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, operand)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow):
            return _call(POWER, left, right)
        if isinstance(node.op, ast.Add | ast.Sub):
            right = _call(COUNTED, right)
        return ast.BinOp(left, node.op, right)
