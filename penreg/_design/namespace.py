"""The functions and values that a formula may use beside its columns."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from penreg._checks import caller


@dataclass(frozen=True)
class Categories:
    """What C() returns: values to be read as levels, and how to code them."""

    values: Any
    contrast: Any = None
    levels: Any = None


# These mean the same in every formula, whatever the caller has named so.
RESERVED: dict[str, Any] = {
    "C": Categories,
    "I": lambda x: x,
    "s": None,
    "te": None,
    "offset": None,
}

_NUMPY = "log log2 log10 log1p exp expm1 sqrt cbrt abs sin cos tan floor ceil round"
_PATSY = "center standardize scale bs cr cc Treatment Sum Poly Helmert Diff"
BUILT_IN: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: getattr(patsy.builtins, name) for name in _PATSY.split()},
    **{f.__name__: f for f in (float, int, str, len, list, range, min, max)},
    "factor": Categories,
    "c": lambda *values: list(values),
    "np": np,
}


def capture(outside: Mapping[str, bool]) -> dict[str, Any]:
    """The caller's own values for these names, as they are now."""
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
            with contextlib.suppress(TypeError):
                value = copy.deepcopy(value)
        captured[name] = value
    return captured
