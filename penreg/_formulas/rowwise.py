"""Tell from an expression's code, without running it, whether it works row by row."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from penreg._formulas import namespace, syntax

_METHODS = {
    *("abs", "add", "sub", "mul", "div", "pow", "round", "clip", "between", "isin"),
    *("eq", "ne", "lt", "le", "gt", "ge", "where", "mask", "to_numpy"),
}
_NUMPY = {"where", "select", "clip", "round", "isin", "column_stack", "sinc"}
_SUMMARIES = {"len", "min", "max", "list", "range", "float", "int", "str"}
_WINDOWS = {
    *("shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "rank"),
    *("rolling", "expanding", "ewm", "groupby", "ffill", "bfill", "interpolate"),
}
_MISSING_VALUE_METHODS = {
    *("fillna", "combine_first", "nan_to_num"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
}
_OPERATIONS = (
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.Name,
)


def _method(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return None


def _has_columns(node: ast.AST) -> bool:
    names = (v.id for v in ast.walk(node) if isinstance(v, ast.Name))
    return any(map(syntax.PLACEHOLDER.fullmatch, names))


def handles_missing(node: ast.AST) -> bool:
    """Whether a call is meant to see missing values, as fillna is."""
    if _method(node) in ("where", "mask", "select"):
        return any(_method(part) in _MISSING_VALUE_METHODS for part in ast.walk(node))
    return _method(node) in _MISSING_VALUE_METHODS


def _windows(node: ast.AST) -> list[Any]:
    return [part for part in ast.walk(node) if _method(part) in _WINDOWS]


def has_window(node: ast.AST) -> bool:
    """Whether the code has a window function, such as shift() or cumsum()."""
    return bool(_windows(node))


def first_window(node: ast.AST) -> ast.Call:
    """The innermost call that looks at other rows."""
    return _windows(node)[-1]


def step_is_rowwise(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    """Whether this step is known to be row-wise, whatever the steps inside it are."""
    if isinstance(node, _OPERATIONS) or not _has_columns(node):
        return True
    if handles_missing(node):
        return False
    match node:
        case ast.Attribute(ast.Attribute(ast.Name(), "dt" | "str")):
            return True
        case ast.Attribute(ast.Name(), "dt" | "str" | "values"):
            return True
        case ast.Call(ast.Name(name)):
            function = scope.get(name)
            ours = {**namespace.BUILT_IN, **namespace.RESERVED}.get(name) is function
            learns = hasattr(function, "__patsy_stateful_transform__")
            return (
                (ours and name not in _SUMMARIES)
                or learns
                or isinstance(function, np.ufunc)
            )
        case ast.Call(ast.Attribute(ast.Name(module), name)) if scope.get(module) is np:
            return name in _NUMPY or isinstance(getattr(np, name, None), np.ufunc)
    return _method(node) in _METHODS


def all_steps_rowwise(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    """Whether every step is known to be row-wise."""
    called = {part.func for part in ast.walk(node) if isinstance(part, ast.Call)}
    steps = (v for v in ast.walk(node) if isinstance(v, ast.expr) and v not in called)
    return all(step_is_rowwise(step, scope) for step in steps)
