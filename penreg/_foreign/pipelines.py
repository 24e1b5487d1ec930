"""Taking a scikit-learn pipeline apart, and naming the columns that its steps make."""

import contextlib
from typing import Any

import numpy as np

from penreg._data.steps import transformed
from penreg.errors import ArgumentError


def class_name(estimator: Any) -> str:
    """The name of the estimator's class, or of the nearest in scikit-learn."""
    kinds = type(estimator).__mro__
    own = (
        k for k in kinds if k.__module__.startswith("sklearn.") and hasattr(k, "fit")
    )
    return next(own, kinds[0]).__name__


def flattened(estimator: Any, name: str = "") -> list[tuple[str, Any]]:
    """All named steps in order, with each search replaced by its best estimator."""
    if estimator is None or isinstance(estimator, str):  # "passthrough"
        return []
    kind = class_name(estimator)
    if kind == "Pipeline":
        return [pair for key, step in estimator.steps for pair in flattened(step, key)]
    if kind.endswith("SearchCV"):
        if not hasattr(estimator, "best_estimator_"):
            raise ArgumentError(
                f"This {kind} has no best_estimator_. Fit it first, with refit=True."
            )
        return flattened(estimator.best_estimator_, name)
    return [(name, estimator)]


def run(
    steps: list[tuple[str, Any]], values: Any, names: list[Any]
) -> tuple[Any, list[Any]]:
    """The output of the steps, and the names of its columns."""
    for name, step in steps:
        values = transformed(name, step, values)
        shape: Any = getattr(values, "shape", ())
        if len(shape) == 2:
            own = list(getattr(values, "columns", []))
            names = _names_out(name, step, names, shape[1], own)
    return values, names


def _names_out(
    name: str, step: Any, names: list[Any], width: int, own: list[Any]
) -> list[Any]:
    """The step's names for its columns; failing that, their `own`, or numbered ones."""
    found: list[Any] = []
    for given in (names, None):
        # A step of the user's may lack the method, or fail in it in any way.
        with contextlib.suppress(Exception):
            found = found or list(map(str, step.get_feature_names_out(given)))
    if not found and all(isinstance(v, str) for v in own):
        found = own
    if not found and isinstance(function := getattr(step, "func", None), np.ufunc):
        found = [f"{function.__name__}({v})" for v in names]
    if not found and class_name(step) == "ColumnTransformer":
        prefix = "{}__" if step.verbose_feature_names_out else ""
        for key, part, _ in step.transformers_:
            if count := len(range(width)[step.output_indices_[key]]):
                places = getattr(step, "_transformer_to_input_indices", {}).get(key, [])
                read = [names[j] for j in places]
                made = _names_out("x" if prefix else key, part, read, count, [])
                found += [f"{prefix.format(key)}{v}" for v in made]
    distinct = len(found) == len(set(found)) == width
    return found if distinct else [f"{name}{j}" for j in range(width)]
