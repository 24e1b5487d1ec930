"""A smooth's covariates, and their distinct values, from which knots are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import numbers_in
from penreg._data import columns
from penreg._formulas.parsing import Expression, SmoothCall
from penreg._formulas.reading import Chunk
from penreg._formulas.variables import Variable
from penreg._types import Array
from penreg.errors import FormulaError


class DistinctPoints(NamedTuple):
    """Sorted, distinct points, and how many rows are at each."""

    points: Array
    counts: Array

    @classmethod
    def of(cls, x: Array, counts: Array | None = None) -> "DistinctPoints":
        if not len(x):
            return cls(x, np.zeros(0))
        if x.shape[1] == 1 and counts is None:
            values, found = np.unique(x, return_counts=True)
            return cls(values[:, None], found)
        from penreg._bases.thinplate import distinct_sites

        points, which = distinct_sites(x)
        return cls(points, np.bincount(which, counts))

    def sketched(self) -> "DistinctPoints":
        """A bounded subsample: the points of least hash, and the extremes.

        Choosing by hash gives the same points however the rows were partitioned.
        """
        if len(self.points) <= _thresholds.SKETCH_POINTS:
            return self
        keys = np.zeros(len(self.points), np.uint64)
        for column in self.points.T:
            keys = pd.util.hash_array(keys ^ (column + 0.0).view(np.uint64))
        size = _thresholds.SKETCH_POINTS
        kept = keys <= np.partition(keys, size)[size]
        kept[self.points.argmin(axis=0)] = kept[self.points.argmax(axis=0)] = True
        return DistinctPoints(self.points[kept], self.counts[kept])


@dataclass(frozen=True)
class Sites:
    """Each margin's distinct points, among rows with weight. Chunks' sites add up."""

    rows: int  # of the largest chunk, since a basis is built a chunk at a time
    margins: list[DistinctPoints]

    def __add__(self, other: "Sites") -> "Sites":
        pairs = zip(self.margins, other.margins, strict=True)
        joined = [
            DistinctPoints.of(*map(np.concatenate, zip(a, b, strict=True)))
            for a, b in pairs
        ]
        return Sites(max(self.rows, other.rows), joined)

    def sketched(self) -> "Sites":
        return Sites(self.rows, [places.sketched() for places in self.margins])


class Covariates:
    """The covariates and `by` variable of one smooth, checked for their types.

    `factors` has the positions of the factors among the covariates, and `margins` those
    of the numeric covariates of each marginal basis.
    """

    def __init__(self, call: SmoothCall, known: Mapping[Expression, Variable]) -> None:
        self.variables = [known[e] for e in call.variables]
        self.by = None if call.by is None else known[call.by]
        self.all = [known[e] for e in call.expressions]
        self.factors = [j for j, v in enumerate(self.variables) if v.levels is not None]
        for v in self.all:
            labels = v.levels is not None and not call.random and v is not self.by
            if v.width > 1 or labels:
                raise FormulaError(
                    f"{call.written} needs one numeric column as {v.name!r}. For a "
                    f"factor, use s({v.name}, bs='re') or by={v.name}."
                )
        numeric = [j for j in range(len(self.variables)) if j not in self.factors]
        if call.kind == "fs" and (len(self.factors) != 1 or not numeric):
            raise FormulaError(
                f"{call.written} needs a number and one factor: s(x, g, bs='fs')."
            )
        self.margins = [] if call.kind == "re" else [numeric]
        if call.function != "s":
            sizes = numbers_in("d", call.options.get("d", [1] * len(numeric)), 1)
            if sizes.sum() != len(numeric) or (sizes % 1).any():
                raise FormulaError(
                    f"d in {call.written} must add up to {len(numeric)}."
                )
            parts = np.split(np.array(numeric), np.cumsum(sizes[:-1]).astype(int))
            self.margins = [part.tolist() for part in parts]

    def points(self, chunk: Chunk) -> Array:
        """The covariates as a matrix, with level codes for a factor."""
        parts = [variable(chunk) for variable in self.variables]
        return parts[0].reshape(-1, 1) if len(parts) == 1 else np.column_stack(parts)

    def sites(self, chunk: Chunk) -> Sites:
        for v in self.variables:
            columns.require_finite_variance(v(chunk), v.name, chunk.index)
        x = self.points(chunk)[chunk.active]
        return Sites(
            len(x), [DistinctPoints.of(x[:, margin]) for margin in self.margins]
        )
