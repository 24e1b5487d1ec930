"""Stage 2: read the columns that a formula names, from all rows or from some."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._formulas.parsing import Expression, Plan
from penreg._types import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    """Complete rows of some columns, which are keyed by position."""

    index: pd.Index
    columns: Mapping[int, Column]
    active: Any = field(default_factory=lambda: slice(None))  # rows of weight > 0
    _memo: dict[object, Any] = field(default_factory=dict)

    def subset(self, rows: Any, which: list[int]) -> "Chunk":
        return Chunk(self.index[rows], {j: self.columns[j][rows] for j in which})

    def once(self, key: object, compute: Callable[[], T]) -> T:
        """Compute a value once, and cache it for later passes over this chunk."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]


def read(
    plan: Plan, frame: pd.DataFrame, expressions: Iterable[Expression], where: str
) -> dict[int, Column]:
    """The columns that the expressions name, by position. `where` names the frame."""
    used = sorted({j for expression in expressions for j in expression.mentions})
    instead = "Pass fewer rows or columns, or a Dask DataFrame."
    _limits.check_memory(f"A copy of {where}", len(frame) * len(used), instead)
    return {j: frames.take(frame, plan.labels[j], where) for j in used}


def gaps(column: Column) -> Array:
    """A mask of the rows in which a column or matrix has a missing value."""
    absent = pd.isna(column)
    return absent if absent.ndim == 1 else absent.any(axis=1)


def known(index: pd.Index, read: Mapping[int, Column]) -> Array:
    """A mask of the rows in which no column has a missing value."""
    kept = np.ones(len(index), bool)
    for column in read.values():
        kept &= ~gaps(column)
    return kept


def complete(
    index: pd.Index, read: Mapping[int, Column], kept: Array, active: Any = slice(None)
) -> Chunk:
    """A chunk of the `kept` rows."""
    if kept.all():
        return Chunk(index, read, active)
    # Without its missing values, an object column may become a logical one.
    return Chunk(
        index[kept], {j: columns.clean(c[kept], "") for j, c in read.items()}, active
    )


def as_new_frame(new: Any, needed: list[Any], labels: list[Any]) -> pd.DataFrame:
    """New data as a frame: from a table, one row, or values of a sole predictor."""
    if frames.is_table(new):
        return frames.as_frame(new, "The new data")
    if isinstance(new, pd.Series):
        if frames.is_row(new, labels):
            return new.to_frame().T
        if new.name in labels and isinstance(new.name, str):
            return new.to_frame()
    if len(needed) == 1:
        listed = new if pd.api.types.is_list_like(new) else [new]
        values = frames.vector(listed, "The new data")
        index = new.index if isinstance(new, pd.Series) else None
        return pd.DataFrame({needed[0]: values}).set_axis(
            pd.RangeIndex(len(values)) if index is None else index
        )
    return frames.as_frame(new, "The new data")


def joined(first: Chunk, second: Chunk) -> Chunk:
    """The rows of `first` and then of `second`, in the columns that `second` has."""
    read = {
        j: columns.clean(
            np.vstack([first.columns[j], column])
            if column.ndim == 2
            else pd.concat([pd.Series(first.columns[j]), pd.Series(column)]),
            "",
        )
        for j, column in second.columns.items()
    }
    return Chunk(pd.RangeIndex(len(first.index) + len(second.index)), read)
