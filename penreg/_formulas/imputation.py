"""Tell a function that imputes missing values from one that only hides them.

np.where(v > 3, 1, 0) has a value where v is missing, but only because every comparison
with NaN is false. That row must be dropped like any incomplete row.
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

_MISSING_VALUE_FUNCTIONS = re.compile(
    r"fillna|isnan?|notna|(is|not)null|isfinite|combine_first|nan\w+"
)


def may_impute(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Whether a call could impute: it runs the user's own code, or is replace()."""
    if isinstance(call.func, ast.Attribute) and call.func.attr == "replace":
        return True
    return any(_user_functions(call, scope))


def mentions_missing(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    """Whether the user's code mentions fillna, isna or a similar function."""
    names = [name for code in _user_functions(call, scope) for name in _names(code)]
    return any(map(_MISSING_VALUE_FUNCTIONS.fullmatch, names))


def imputes(evaluate: Evaluator, complete: Chunk, mentions_it: bool) -> bool:
    """Whether a function imputes, as shown by planting a missing value in its input.

    To count, its code must mention missing values (`mentions_it`), or it must leave
    complete rows unchanged. Planting makes the answer the same whether or not the data
    have missing values.
    """
    own = complete.columns
    if not own or not has_rows(evaluate.raw_value(complete), len(complete.index)):
        return False
    if not (mentions_it or any(evaluate.gives(complete, c, c) for c in own.values())):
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


def _user_functions(call: ast.Call, scope: Mapping[str, Any]) -> Iterator[Any]:
    """The user's functions that a call runs or is passed, as in x.pipe(impute)."""
    for node in (call.func, *call.args):
        if callable(function := operators.named(node, scope)):
            library = str(getattr(function, "__module__", "numpy")).partition(".")[0]
            if library not in ("numpy", "pandas", "patsy", "penreg", "builtins"):
                yield function


def _names(function: Any) -> Iterator[str]:
    """The global and attribute names in a function's code, and in code nested in it."""
    code = getattr(function, "__code__", function)
    yield from getattr(code, "co_names", ())
    for inner in getattr(code, "co_consts", ()):
        yield from _names(inner)
