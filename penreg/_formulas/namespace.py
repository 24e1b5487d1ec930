"""The functions and values that a formula may use beside its columns."""

import contextlib
import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from penreg._arguments import caller, listing
from penreg._formulas import operators, syntax, transforms
from penreg.errors import DataError


@dataclass(frozen=True)
class Categories:
    """The value of C(): values to be read as factor levels, and their contrast."""

    values: Any
    contrast: Any = None
    levels: Any = None
    ordered: bool = False

    def __post_init__(self) -> None:
        if self.levels is not None and not pd.api.types.is_list_like(self.levels):
            raise ValueError(f"levels must be a list; got {self.levels!r}.")

    def as_factor(self, name: str) -> pd.Categorical:
        if self.levels is None:
            return pd.Categorical(self.values)
        others = ~pd.Index(self.values).isin(self.levels)
        if others.any():
            found = listing(pd.unique(self.values[others]))
            raise DataError(f"{name} holds {found}, which is not among its levels.")
        return pd.Categorical(self.values, self.levels)


def values_of(value: Any) -> Any:
    """The values inside C(), or any other value unchanged."""
    return value.values if isinstance(value, Categories) else value


def _factor(values: Any, levels: Any = None, ordered: bool = False) -> Categories:
    return Categories(values, None, levels, ordered)


def _cells(*factors: Any) -> Any:
    """A label such as "Ohio:1990" for each row's combination of levels."""
    labels = []
    for factor in factors:
        codes, levels = pd.factorize(values_of(factor), use_na_sentinel=False)
        plain = (int(v) if isinstance(v, float) and v % 1 == 0 else v for v in levels)
        # Without the escapes, ("a:b", "c") and ("a", "b:c") would be one level.
        names = [str(v).replace("\\", "\\\\").replace(":", "\\:") for v in plain]
        labels.append(np.array(names, object)[codes])
    return functools.reduce(lambda a, b: a + ":" + b, labels)


def _proportion(successes: Any, failures: Any) -> Any:
    """cbind() as a response: the proportion of successes, or 0 with no trials."""
    trials = 1.0 * successes + failures
    return successes / np.where(trials == 0, 1.0, trials)


def _columns(*values: Any, **named: Any) -> Any:
    """cbind() among the terms: a matrix of these columns."""
    parts = [*values, *named.values()]
    rows = max(len(part) for part in parts if np.ndim(part))
    return np.column_stack([v if np.ndim(v) else np.full(rows, v) for v in parts])


def _list(*values: Any, **named: Any) -> Any:
    """Python's list() with one argument, and otherwise R's list()."""
    return named or list(values[0] if len(values) == 1 else values)


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(x) if base is np.e else np.log(x) / np.log(base)


def _of_one(function: Any) -> Any:
    """Allow a ufunc one argument only, since NumPy would write into a second."""
    return lambda x: function(x)


# The caller's own variables cannot shadow these functions.
RESERVED: dict[str, Any] = {
    "C": Categories,
    "I": lambda x: x,
    "s": None,
    "te": None,
    "offset": None,
}

_NUMPY = "log2 log10 log1p exp expm1 sqrt cbrt abs sin cos tan floor ceil"
_PATSY = "center standardize scale bs cr cc Treatment Sum Poly Helmert Diff"
BUILT_IN: dict[str, Any] = {
    **{name: _of_one(getattr(np, name)) for name in _NUMPY.split()},
    "log": _log,
    "round": np.round,
    "pi": np.pi,
    "T": True,
    "F": False,
    operators.COUNTED: operators.counted,
    operators.POWER: operators.power,
    operators.NUMBER: operators.number,
    operators.TRUTH: operators.truth,
    **{name: getattr(patsy.builtins, name) for name in _PATSY.split()},
    **{f.__name__: f for f in (float, int, str, len, range, min, max)},
    "factor": _factor,
    "ordered": functools.partial(_factor, ordered=True),
    "list": _list,
    "cbind": _proportion,
    syntax.COLUMNS: _columns,
    syntax.CELLS: _cells,
    "ti": None,
    "Inf": np.inf,
    "poly": transforms.poly,
    "ns": transforms.ns,
    "cut": transforms.cut,
    "c": lambda *values: list(values),
    "np": np,
}


def capture(outside: Mapping[str, bool]) -> dict[str, Any]:
    """Copy the values that these names have in the scope that called penreg."""
    frame = caller()[0]
    scope = {**frame.f_globals, **frame.f_locals}
    captured = {}
    for name, called in outside.items():
        if name not in scope or (called and name in RESERVED):
            continue
        value = scope[name]
        # math.log cannot take a column, and a number cannot be called.
        scalar_only = getattr(value, "__module__", None) == "math"
        if called and name in BUILT_IN and (scalar_only or not callable(value)):
            continue
        if not callable(value) and not isinstance(value, ModuleType):
            with contextlib.suppress(TypeError, NotImplementedError):
                value = copy.deepcopy(value)
        captured[name] = value
    return captured
