"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A dense array, a scipy sparse array, or anything else with `shape` and row slices.
Matrix: TypeAlias = Any
