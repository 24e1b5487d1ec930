"""R's meaning for &, |, ! and sums of logicals, inside an expression."""

import ast
import functools
import re
from typing import Any

_OPERATOR = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|([&|])""")
COUNTED = "_counted_"


def counted(value: Any) -> Any:
    """True + True is 2 in R, and True in NumPy."""
    return value.astype(int) if getattr(value, "dtype", None) == "bool" else value


def as_python(code: str) -> str:
    """Python's `and`, `or` and `not` bind as R's operators do, so they parse it."""
    words = {"&": " and ", "|": " or "}
    spelt = _OPERATOR.sub(lambda found: words.get(found[1], found[0]), code)
    return ast.unparse(_Elementwise().visit(ast.parse(spelt, mode="eval")))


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
        if isinstance(node.op, ast.Add | ast.Sub):
            right = ast.Call(ast.Name(COUNTED), [right], [])
        return ast.BinOp(left, node.op, right)
