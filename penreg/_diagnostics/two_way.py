"""The jackknife over two crossed kinds of group, such as firms and years."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._diagnostics.jackknife import EachSet
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._types import Array
from penreg.errors import ArgumentError, NotDefinedError


class Ways(NamedTuple):
    """Two columns of groups, each a name or its values, and what to call them."""

    columns: list[Any]
    names: list[Any]


def ways(groups: Any) -> Ways | None:
    """The two columns that `groups` lists; None if it is a single column."""
    if isinstance(groups, Ways):
        return groups
    if not isinstance(groups, list | tuple) or len(groups) != 2:
        return None
    if not all(isinstance(v, str) or np.ndim(v) == 1 for v in groups):
        return None
    names = [v if isinstance(v, str) else getattr(v, "name", None) for v in groups]
    if all(isinstance(v, str) for v in groups) and names[0] == names[1]:
        raise ArgumentError(f"groups names {names[0]!r} twice.")
    return Ways(list(groups), [0, 1] if None in names else names)


def cells(first: Groups, second: Groups) -> Groups:
    """The rows that share both their groups."""
    codes, pairs = pd.factorize(first.codes * np.int64(len(second)) + second.codes)
    return Groups(codes, pd.Index(pairs))


class TwoWay(EachSet):
    """The sum of the jackknives over each kind of group, less that over their cells."""

    def __init__(self, first: EachSet, second: EachSet, by_cell: EachSet) -> None:
        self.cases, self.readout = first.cases, first.readout
        self.each_way, self._by_cell = (first, second), by_cell
        self.count, self.inflation = first.count + second.count, 1

    @cached_property
    def shifts(self) -> Array:
        raise NotDefinedError(
            "A two-way jackknife has no pseudo-values, and does not serve debiased "
            "coefficients. Jackknife by one kind of group at a time."
        )

    @cached_property
    def mean_shift(self) -> Array:
        return self._by_cell.bias - self.each_way[0].bias - self.each_way[1].bias

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        """The two-way variances, and the larger of the one-way ones."""
        first, second = (way.variance() for way in self.each_way)
        return first + second - self._by_cell.variance(), np.maximum(first, second)

    @property
    def negative(self) -> Array:
        """Which variances fell below zero, and gave way to the larger one-way one."""
        return self._variances[0] < 0

    def variance(self, full: bool = False) -> Array:
        both, larger = self._variances
        diagonal = np.where(self.negative, larger, both)
        if not full:
            return diagonal
        first, second = (way.variance(True) for way in self.each_way)
        cov = first + second - self._by_cell.variance(True)
        np.fill_diagonal(cov, diagonal)
        return cov
