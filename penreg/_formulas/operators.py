"""R's meaning for &, |, ! and sums of logicals, inside an expression."""

import ast
import functools
import re
from typing import Any

from penreg._formulas.syntax import PLACEHOLDER

_OPERATOR = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|([&|])""")
COUNTED, POWER = "_counted_", "_power_"


def counted(value: Any) -> Any:
    """True + True is 2 in R, and True in NumPy."""
    return value.astype(int) if getattr(value, "dtype", None) == "bool" else value


def power(base: Any, exponent: Any) -> Any:
    """Python would spend hours on every digit of 9^9^9."""
    if isinstance(base, int) and isinstance(exponent, int):
        return (
            base**exponent
            if abs(float(base) ** exponent) < 2**63
            else float(base) ** exponent
        )
    return base**exponent


def tree_of(code: str) -> ast.expr:
    """Python's `and`, `or` and `not` bind as R's operators do, so they parse it."""
    words = {"&": " and ", "|": " or "}
    spelt = _OPERATOR.sub(lambda found: words.get(found[1], found[0]), code)
    tree = ast.parse(spelt.strip(), mode="eval").body
    if any(map(_reads_labels, ast.walk(tree))):
        raise ValueError(
            "a formula does not see row labels. Compute the value beforehand, or pick "
            "a row by position, as in x.iloc[0]."
        )
    return tree


def as_python(code: str) -> str:
    return ast.unparse(_Elementwise().visit(tree_of(code)))


def _reads_labels(node: ast.AST) -> bool:
    """x[1] is the first row in R and a label in pandas; here it would be neither."""
    match node:
        case ast.Subscript(slice=ast.Compare() | ast.BoolOp() | ast.Slice()):
            return False
        case ast.Subscript(ast.Name(name)) | ast.Attribute(
            ast.Name(name), "loc" | "at" | "index"
        ):
            return bool(PLACEHOLDER.fullmatch(name))
    return False


class _Elementwise(ast.NodeTransformer):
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
            return ast.Call(ast.Name(POWER), [left, right], [])
        if isinstance(node.op, ast.Add | ast.Sub):
            right = ast.Call(ast.Name(COUNTED), [right], [])
        return ast.BinOp(left, node.op, right)
