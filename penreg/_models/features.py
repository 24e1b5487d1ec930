"""Make a model's terms from all the columns of a table, where no formula is given."""

import keyword
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._arguments import listing, warn
from penreg._data import columns, frames
from penreg._types import Array
from penreg.errors import DataError, DataWarning

_FEWEST_VALUES = 5  # with fewer distinct values, a column enters as a straight line
_SMALLEST_BASIS = 4


def unused(name: str, taken: Container[Any]) -> str:
    """The name, with as many underscores after it as keep it apart from the others."""
    return unused(f"{name}_", taken) if name in taken else name


def quoted(name: str) -> str:
    """A column's name as a formula must have it."""
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    if plain:
        return name
    if "`" not in name:
        return f"`{name}`"
    return f"Q('{name}')" if '"' in name else f'Q("{name}")'


def additive_terms(table: pd.DataFrame, k: int, most: int) -> str | None:
    """A right side with `most` coefficients at most; None if that is too few."""
    found = {quoted(name): frames.take(table, name, "X") for name in table}
    counts = {name: pd.Series(v).nunique(False) for name, v in found.items()}
    varying = [name for name, count in counts.items() if count > 1]
    factors = {name for name in varying if columns.is_text(found[name])}
    curves = {v for v in varying if v not in factors and counts[v] >= _FEWEST_VALUES}
    # A random effect's levels are shrunk together, and count as one coefficient.
    spare = most - (len(varying) - len(curves))
    if curves:
        k = min(k, spare // len(curves) + 1)
    if spare < 0 or k < _SMALLEST_BASIS:
        return None

    def term(name: str) -> str:
        if name in curves:
            return f"s({name}, k={min(k, counts[name])})"
        return f"s({name}, bs='re')" if name in factors else name

    return " + ".join(map(term, varying)) or "1"


class LinearColumns:
    """A column of ones, the numeric columns, and an indicator for every level.

    No level is left out as a reference, so a penalty shrinks all towards their centre,
    and that is where a new level is predicted.
    """

    def __init__(self, table: Any) -> None:
        self._levels: dict[str, pd.Index] = {}
        self._dates: dict[str, str | None] = {}
        if sparse.issparse(table) or _all_floats(table):
            return
        for name in table:
            values = frames.take(table, name, "X")
            self._dates[name] = columns.date_kind(values)
            if columns.is_text(values):
                levels = pd.Categorical(values).remove_unused_categories().categories
                if not isinstance(values, pd.Categorical):
                    columns.refuse_misread_text(levels.to_numpy(), f"Column {name!r}")
                self._levels[name] = levels.astype(object)

    def __call__(self, table: Any) -> Any:
        """The model matrix: sparse if the table is, and otherwise a labelled frame."""
        ones = np.ones((table.shape[0], 1))
        if sparse.issparse(table):
            return sparse.hstack([ones, table], format="csr")
        if not self._dates and _all_floats(table):
            names, parts = list(table.columns), [table.to_numpy()]
        else:
            names, parts = [], []
            for name in table:
                levels = self._levels.get(name)
                names += [name] if levels is None else [f"{name}[{v}]" for v in levels]
                parts.append(self._encoded(frames.take(table, name, "X"), name))
        x = np.column_stack([ones, *parts])
        names = [unused("Intercept", names), *names]
        if not (finite := np.isfinite(x)).all():
            raise DataError(
                f"X is missing (NaN) or infinite in the columns "
                f"{listing(pd.Index(names)[~finite.all(axis=0)])}, in rows "
                f"{listing(table.index[~finite.all(axis=1)])}. Impute or drop them."
            )
        return pd.DataFrame(x, table.index, names, copy=False)

    def _encoded(self, values: columns.Column, name: str) -> Array:
        label = f"Column {name!r}"
        if name not in self._levels:
            values = columns.match_dates(values, self._dates.get(name), label)
            return columns.as_numbers(values, label)
        levels, values = self._levels[name], pd.Index(values, dtype=object)
        codes = levels.get_indexer(values)
        if len(new := values[(codes < 0) & ~values.isna()].unique()):
            warn(
                f"There are new levels of {name} ({listing(new)}). Their effects are "
                "predicted at zero.",
                DataWarning,
            )
        indicators = codes[:, None] == np.arange(len(levels))
        return np.where(values.isna()[:, None], np.nan, indicators)


def _all_floats(table: pd.DataFrame) -> bool:
    return set(table.dtypes) == {np.dtype(float)}
