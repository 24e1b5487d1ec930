"""Telling a function that fills gaps, as impute(x) does, from one that hides them.

np.where(v > 3, 1, 0) also has a value at a gap, but only because every comparison
with NaN is false. Its row must be dropped like any other that is incomplete.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from penreg._data import columns
from penreg._formulas import namespace, operators
from penreg._formulas.evaluation import Evaluator, has_rows
from penreg._formulas.reading import Chunk
from penreg.errors import PenregError

_OF_GAPS = re.compile(r"fillna|isnan?|notna|(is|not)null|isfinite|combine_first|nan\w+")


def may_fill(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Whether it runs the caller's own code, or replaces values."""
    if isinstance(call.func, ast.Attribute) and call.func.attr == "replace":
        return True
    return any(_own_functions(call, scope))


def is_written_to_fill(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Whether the caller's code asks about gaps, with fillna, isna or the like."""
    names = [name for code in _own_functions(call, scope) for name in _names(code)]
    return any(map(_OF_GAPS.fullmatch, names))


def fills(evaluate: Evaluator, complete: Chunk, written_to: bool) -> bool:
    """Whether it means to give a value at a gap, as shown by one that is planted.

    So a function is read alike whether or not the rows at hand have a gap.
    """
    own = complete.columns
    if not own or not has_rows(evaluate.untidied(complete), len(complete.index)):
        return False
    if not (written_to or any(evaluate.gives(complete, c, c) for c in own.values())):
        return False
    rows = np.r_[0, : min(len(complete.index), 2_000)]
    some, kept = complete.subset(rows, list(own)), np.arange(len(rows)) > 0
    for j, column in some.columns.items():
        planted = {**some.columns, j: columns.padded(column[kept], kept)}
        try:
            value = evaluate(Chunk(some.index, planted))
        except PenregError:
            continue
        if not isinstance(value, namespace.Categories) and not np.any(
            pd.isna(value[0])
        ):
            return True
    return False


def _own_functions(call: ast.Call, scope: Mapping[str, Any]) -> Iterator[Any]:
    """The one that is called, or those that are passed, as in x.pipe(impute)."""
    for node in (call.func, *call.args):
        if callable(function := operators.named(node, scope)):
            library = str(getattr(function, "__module__", "numpy")).partition(".")[0]
            if library not in ("numpy", "pandas", "patsy", "penreg", "builtins"):
                yield function


def _names(function: Any) -> Iterator[str]:
    code = getattr(function, "__code__", function)
    yield from getattr(code, "co_names", ())
    for inner in getattr(code, "co_consts", ()):
        yield from _names(inner)
