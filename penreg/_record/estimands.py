"""Functions of a fit, such as a risk difference, each read through its gradient.

Every one is made from two weighted sums over pairs of rows: the `level` of the mean at
the first row of each pair, and its `change` at the second. Their gradients in the
coefficients give a `Readout`, from which errors, deletions and searches all follow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._families.links import Link
from penreg._matrices.design import DesignMatrix
from penreg._matrices.nonzeros import dense
from penreg._record.record import FitRecord
from penreg._solvers.protocol import Readout
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, NotDefinedError


class Pairs(NamedTuple):
    """Pairs of rows of the design, and the weight of each pair in each of k sums.

    The rows are `first` and `second` in some `columns`. In the other columns both are
    `base`, or zero if there is none.
    """

    mix: Matrix  # sparse, k by pairs
    first: Matrix
    second: Matrix
    offsets: tuple[Any, Any] = 0.0, 0.0
    step: Array | float = 1.0  # what each pair's change is divided by
    columns: Array | slice = slice(None)
    base: DesignMatrix | None = None


class Sums(NamedTuple):
    """The two sums and their gradients. Those of different pairs add by field."""

    level: Array
    change: Array
    level_gradient: Matrix
    change_gradient: Matrix


def sums_of(pairs: Pairs, b: Array, link: Link | None) -> Sums:
    """The sums at the coefficients b, of the mean under `link` or of the predictor."""
    mix, first, second, (offset, moved), step, columns, base = pairs
    # The rows are subtracted before they are summed, or a small step would be lost.
    gap, others = second - first, b.copy()
    others[columns] = 0.0
    eta = first @ b[columns] + offset + (0 if base is None else base.times(others))
    rise = gap @ b[columns] + (moved - offset)
    level, change, slope, new_slope = eta, rise, np.ones(len(eta)), np.ones(len(eta))
    if link is not None:
        with np.errstate(all="ignore"):
            level, slope, new_slope = (
                link.inverse(eta),
                link.slope(eta),
                link.slope(eta + rise),
            )
            change = link.inverse(eta + rise) - level

    def gradient(at_first: Array, at_gap: Array) -> Matrix:
        weights = mix @ sparse.diags_array(at_first)
        own = weights @ first + (mix @ sparse.diags_array(at_gap)) @ gap
        if isinstance(columns, slice):
            return own
        whole = np.zeros((mix.shape[0], len(b)))
        if base is not None:
            for k in range(len(whole)):
                whole[k] = base.transpose_times(weights[[k]].toarray()[0])
        whole[:, columns] = dense(own)
        return whole

    return Sums(
        mix @ level,
        mix @ (change / step),
        gradient(slope, np.zeros(len(eta))),
        gradient((new_slope - slope) / step, new_slope / step),
    )


def _sorted(pairs: Pairs) -> Pairs:
    """A spline's pairs in the order of x, in which it is much quicker to read."""
    order = np.argsort(pairs.first[:, 0])
    first, second, offset, moved, step = (
        v[order] if np.ndim(v) else v
        for v in cast(Any, (pairs.first, pairs.second, *pairs.offsets, pairs.step))
    )
    mix = sparse.csc_array(pairs.mix)[:, order].tocsr()
    return Pairs(mix, first, second, (offset, moved), step)


class Reading(NamedTuple):
    """An estimand at one fit. A ratio is read on the log scale."""

    readout: Readout  # of the gradient, but with the estimand's own `value`
    gradient: Matrix  # by the columns of the design; for a spline, the points it reads


@dataclass(frozen=True)
class Estimand:
    """k functions of a fit. They can be read at any refit of the same model.

    `total` sums a function over all the `Pairs`. `kind` is "level", "difference",
    "ratio", or "rate" for the ratio that goes with one unit of a slope.
    """

    names: pd.Index
    total: Callable[[Callable[[Pairs], Any]], Any]
    kind: str = "difference"
    link: Link | None = None
    slope: bool = False
    what: str = "The effect"  # how a title names them
    grid: pd.DataFrame | None = None  # the rows at which they are, if one for each
    parts: tuple[tuple[Matrix, "Estimand"], ...] = ()  # if it is a sum of others
    note: str = ""  # what a summary should say of how they are made

    @classmethod
    def of(cls, names: pd.Index, pairs: Pairs, *how: Any) -> "Estimand":
        return cls(names, lambda function: function(pairs), *how)

    def part(self, picks: Array) -> "Estimand":
        grid = None if self.grid is None else self.grid.iloc[picks]
        parts = ((_picking(picks, len(self.names)), self),)
        return replace(self, names=self.names[picks], grid=grid, parts=parts)

    def mean(self) -> "Estimand":
        parts = ((sparse.csr_array(np.full((1, k := len(self.names)), 1 / k)), self),)
        what, names = f"{self.what}, averaged", pd.Index(["mean"])
        return replace(self, names=names, what=what, grid=None, parts=parts)

    def __sub__(self, other: "Estimand") -> "Estimand":
        """The differences, one by one. A single one serves for all."""
        if len(self.names) != len(other.names) and 1 not in map(
            len, (self.names, other.names)
        ):
            raise ArgumentError(
                f"These are subtracted row by row, but there are {len(self.names):,} "
                f"and {len(other.names):,} rows."
            )
        longer = max(self, other, key=lambda v: len(v.names))
        every = np.arange(len(longer.names))
        parts = tuple(
            (sign * _picking(every % len(v.names), len(v.names)), v)
            for sign, v in ((1, self), (-1, other))
        )
        names = longer.names if len(every) > 1 else pd.Index(["difference"])
        link, slope = self.link or other.link, self.slope or other.slope
        what = "The difference of effects"
        return replace(
            longer, names=names, link=link, slope=slope, what=what, parts=parts
        )

    @property
    def along(self) -> pd.Series | None:
        """The grid's column along which the effects form curves, if they do."""
        if self.grid is None:
            return None
        grid = self.grid.select_dtypes(["number", "datetime", "datetimetz"])
        counts = grid.nunique()
        if not len(counts) or counts.max() < 3:
            return None
        name = counts.idxmax()
        others = len(self.grid.drop(columns=name).drop_duplicates())
        return (
            grid[name] if self.grid.shape[1] == 1 or 3 * others <= len(grid) else None
        )

    @property
    def logged(self) -> bool:
        return self.kind in ("ratio", "rate")

    @property
    def linear(self) -> bool:
        return self.link is None and not self.logged

    def shown(self, values: Any) -> Any:
        """From the scale on which it is read to that on which it is reported."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.logged else values

    def read(self, record: FitRecord) -> Reading:
        value, gradient, points = self._linearized(record)
        if points is None:
            readout = record.smoother.readout(gradient)
        else:
            summed = record.coefficients.summed
            readout = summed(record.smoother, points, gradient, self.slope)
        vars(readout)["value"] = np.where(record.cases.aliased(readout), np.nan, value)
        return Reading(readout, gradient if points is None else points)

    def _linearized(self, record: FitRecord) -> tuple[Array, Matrix, Array | None]:
        """The value and its gradient: in b, or in a spline's values at some points."""
        if self.parts:
            found = [(mix, *part._linearized(record)) for mix, part in self.parts]
            value = np.sum([v[0] @ v[1] for v in found], axis=0)
            gradients = [v[0] @ v[2] for v in found]
            if record.coefficients.of_columns:
                return value, sum(gradients[1:], gradients[0]), None
            points = np.vstack([cast(Array, v[3]) for v in found])
            return value, sparse.hstack(gradients, format="csr"), points
        link = self.link
        if record.coefficients.of_columns:
            b = record.all_params.value
            sums = Sums._make(self.total(lambda pairs: sums_of(pairs, b, link)))
            return *self._combined(sums), None
        pairs = self.total(_sorted)
        m, points = len(pairs.first), np.vstack([pairs.first, pairs.second])
        first, second = (sparse.eye_array(m, 2 * m, k=k, format="csr") for k in (0, m))
        pairs = pairs._replace(first=first, second=second)
        sums = sums_of(pairs, record.predictor.at(points).value, link)
        return *self._combined(sums), points

    def _combined(self, sums: Sums) -> tuple[Array, Matrix]:
        level, change, level_gradient, change_gradient = sums
        if not self.logged:
            value, gradient = sums[0::2] if self.kind == "level" else sums[1::2]
            if not np.isfinite(value).all():
                raise NotDefinedError("The link gives no mean at some of these rows.")
            return value, gradient
        after = level if self.kind == "rate" else level + change
        if not ((level > 0) & (after > 0)).all():
            raise NotDefinedError(
                "A ratio needs positive means, and some of these are not. Use "
                "kind='difference'."
            )
        gradient = sparse.diags_array(1 / after) @ change_gradient
        gradient = (
            gradient - sparse.diags_array(change / level / after) @ level_gradient
        )
        return change / level if self.kind == "rate" else np.log1p(
            change / level
        ), gradient


def _picking(picks: Array, size: int) -> Matrix:
    return sparse.eye_array(size, format="csr")[picks]
