"""Type aliases shared by all layers."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
# A dense array, a scipy sparse array, or anything else with `shape` and row slices.
Matrix: TypeAlias = Any


class _HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


class _HasShape(Protocol):
    @property
    def shape(self) -> object: ...


class _HasLink(Protocol):
    @property
    def link(self) -> object: ...


# What public calls accept.
TableLike: TypeAlias = (
    _HasColumns | Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | Array
)
MatrixLike: TypeAlias = ArrayLike | _HasShape
RowsLike: TypeAlias = TableLike | MatrixLike | Iterable[Hashable] | Hashable
ByRow: TypeAlias = str | ArrayLike  # a column's name, or a value for each row
Names: TypeAlias = Hashable | Iterable[Hashable]
FamilyLike: TypeAlias = str | _HasLink | type
LamLike: TypeAlias = str | ArrayLike | Mapping[str, float] | pd.Series
ContrastLike: TypeAlias = RowsLike
LinkLike: TypeAlias = str | Callable[..., Any]
