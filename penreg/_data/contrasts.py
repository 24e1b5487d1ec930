"""Linear functions of the coefficients, from text, labels or numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.constraint import linear_constraint
from scipy import sparse

from penreg._arguments import listing, suggestion
from penreg._types import Array
from penreg.errors import ArgumentError


def constraints(spec: Any, names: Sequence[Any]) -> tuple[Array, Array]:
    """R and q of the hypothesis R b = q, in any form that statsmodels accepts.

    A Series is one row of weights by name. A dict is a row for each key, with its q.
    """
    labels = [str(name) for name in names]
    if isinstance(spec, pd.Series | pd.DataFrame):
        spec = _by_label(spec, names)
    texts = [spec] if isinstance(spec, str) else spec if isinstance(spec, list) else []
    for text in (t for t in texts if isinstance(t, str) and t not in labels):
        clash = set(re.findall(r"(?<![\w.\[])\d+(?![\w.\]])", text)) & set(labels)
        if clash:
            raise ArgumentError(
                f"In {text!r}, {min(clash)} could be a number or the column of that "
                "name. Pass a matrix, or a Series of multipliers by name."
            )
    if len(set(labels)) < len(labels):
        raise ArgumentError("A contrast cannot be read: two coefficients share a name.")
    try:
        found = linear_constraint(spec, labels)  # a DesignInfo is slow to make
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        raise ArgumentError(
            f"The contrast cannot be read: {error}\nIt needs {len(labels):,} numbers a "
            f"row, or text in terms of {listing(labels)}."
        ) from None
    r, q = found.coefs, found.constants[:, 0]
    if not (np.isfinite(r).all() and np.isfinite(q).all() and r.any(axis=1).all()):
        raise ArgumentError("Each row of a contrast must be finite and not all zero.")
    return r, q


def combinations(spec: Any, names: Sequence[Any]) -> Array:
    """A row a for each statistic a'b. A dict or Series gives each name's weight."""
    if isinstance(spec, Mapping):
        spec = pd.Series(spec)
    elif not pd.api.types.is_list_like(spec) and spec in names:
        spec = pd.Series({spec: 1.0})
    return constraints(spec, names)[0]


def _by_label(spec: Any, names: Sequence[Any]) -> Array:
    """Weights by coefficient name as a matrix, with zero for the names left out."""
    frame = spec.to_frame().T if isinstance(spec, pd.Series) else spec
    for name in frame.columns.difference(list(names)):
        raise ArgumentError(
            f"There is no coefficient {name!r}." + suggestion(name, names)
        )
    for name in frame.columns[frame.columns.duplicated()]:
        raise ArgumentError(f"The coefficient {name!r} is given two weights.")
    try:
        return frame.reindex(columns=list(names), fill_value=0.0).to_numpy(float)
    except (TypeError, ValueError):
        raise ArgumentError("The weights of coefficients must be numbers.") from None


def metric_root(what: str, matrix: Any, names: Sequence[Any]) -> Array:
    """B with B B' = matrix. Labels that a DataFrame leaves out count as zero."""
    if isinstance(matrix, pd.DataFrame) and not isinstance(
        matrix.columns, pd.RangeIndex
    ):
        matrix = _by_label(
            pd.DataFrame(_by_label(matrix, names).T, columns=matrix.index), names
        )
    try:
        v = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, float)
    except (TypeError, ValueError):
        v = np.empty(0)
    if v.shape != (len(names),) * 2 or not np.isfinite(v).all():
        raise ArgumentError(
            f"{what} must be a finite matrix with a row and a column for each of the "
            f"{len(names):,} coefficients {listing(list(names), 4)}."
        )
    size = np.sqrt(np.where(v.diagonal() > 0, v.diagonal(), np.abs(v).max() or 1.0))
    if np.count_nonzero(v) == np.count_nonzero(v.diagonal() > 0):  # it is diagonal
        return np.sqrt(v)
    unit = v / np.outer(size, size)
    values, vectors = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max() > 1e-7 or values[0] < -1e-8 * abs(values[-1]):
        raise ArgumentError(f"{what} must be symmetric and positive semi-definite.")
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
