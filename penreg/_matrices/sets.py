"""Sets of rows that are left out together: groups, or a window about each row."""

import abc
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._blocks import slices
from penreg._types import Array, Matrix


class RowSets(abc.ABC):
    """Sets of rows, of which set s is ``order[starts[s]:stops[s]]``."""

    order: Array
    starts: Array
    stops: Array

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def sizes(self) -> Array:
        return self.stops - self.starts

    @property
    def counts(self) -> Array:
        """The rows of data in each set: its size, unless it was condensed to fewer."""
        return self.sizes

    def on_rows(self, fit: Any) -> Any:
        """The fit as a function of the rows that these sets index."""
        return fit

    def batches(self, width: int, mask: Array | None = None) -> list[tuple[Array, int]]:
        """Batches of sets of equal size, as pairs of the sets and that size.

        A batch fits in the processor's cache if each row takes `width` numbers.
        """
        sizes = self.sizes
        chosen = np.arange(len(sizes)) if mask is None else np.flatnonzero(mask)
        by_size = chosen[np.argsort(sizes[chosen], kind="stable")]
        return [
            (equal[part], size)
            for equal in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1)
            for size in sizes[equal[:1]].tolist()
            for part in slices(len(equal), 2**18 // (size * max(width, 1)) + 1)
        ]

    def rows(self, which: Array, size: int) -> Array:
        """The rows of the sets `which`, all of this `size`, with one set a line."""
        return self.order[self.starts[which, None] + np.arange(size)]

    def totals(self, v: Array) -> Array:
        """The sum of a vector over each set."""
        running = np.append(0.0, np.cumsum(v[self.order]))
        return running[self.stops] - running[self.starts]

    @abc.abstractmethod
    def keep_own(self, out: Array, which: Array, values: Array) -> None:
        """Copy to `out` the values of the rows that each deleted set predicts.

        A group predicts all of its rows, and a window only its middle row.
        """

    @abc.abstractmethod
    def runs(self) -> tuple[Array, Array, Array]:
        """Starts, stops and signs of runs in `order` that express `pairs`.

        `pairs` is the sum over the runs of sign * t t', where t is the run's total of
        x.
        """

    @abc.abstractmethod
    def pairs(self, x: Array, full: bool = True) -> Array:
        """A sandwich's meat: the sum of x_i x_j' over dependent pairs of rows.

        A pair is dependent if one row is left out with the other. Without `full`, only
        the diagonal is returned.
        """

    @abc.abstractmethod
    def subset(self, keep: Array) -> "RowSets": ...


def _products(a: Array, b: Array, full: bool) -> Array:
    return a.T @ b if full else np.einsum("ij,ij->j", a, b)


class Groups(RowSets):
    """Disjoint clusters: row i belongs to the group ``names[codes[i]]``."""

    def __init__(self, codes: Array, names: pd.Index) -> None:
        self.codes, self.names = codes, names
        counts = np.bincount(codes, minlength=len(names))
        self.stops = np.cumsum(counts)
        self.starts = self.stops - counts
        # A sparse transpose is a counting sort, and several times faster than argsort.
        parts = np.ones(len(codes), bool), codes, np.arange(len(codes) + 1)
        self.order = sparse.csr_array(parts, (len(codes), len(names))).tocsc().indices

    def totals(self, v: Array) -> Array:
        """The sum over each group of a vector, or of each column of a matrix."""
        if v.ndim == 1:
            return np.bincount(self.codes, v, len(self))
        return self.summing() @ v

    def summing(self, d: Array | None = None) -> Matrix:
        """The sparse matrix that sums d times a vector over each group."""
        n = len(self.codes)
        parts = np.ones(n) if d is None else d, self.codes, np.arange(n + 1)
        return sparse.csc_array(parts, (len(self), n))

    def members(self, g: int) -> Array:
        return self.order[self.starts[g] : self.stops[g]]

    def keep_own(self, out: Array, which: Array, values: Array) -> None:
        out[self.rows(which, values.shape[1])] = values

    def runs(self) -> tuple[Array, Array, Array]:
        return self.starts, self.stops, np.ones(len(self))

    def pairs(self, x: Array, full: bool = True) -> Array:
        sums = self.totals(x)
        return _products(sums, sums, full)

    def subset(self, keep: Array) -> "Groups":
        codes, present = pd.factorize(self.codes[keep])
        return Groups(codes, self.names[present])


class Windows(RowSets):
    """Each row in `order`, with the `width` rows on either side of it."""

    def __init__(self, order: Array, width: int) -> None:
        self.order, self.width, at = order, width, np.arange(len(order))
        self.starts = np.maximum(at - width, 0)
        self.stops = np.minimum(at + width + 1, len(order))

    def keep_own(self, out: Array, which: Array, values: Array) -> None:
        out[self.order[which]] = values[
            np.arange(len(which)), which - self.starts[which]
        ]

    def runs(self) -> tuple[Array, Array, Array]:
        # Two rows within `width` of each other lie together in one more run of length
        # width + 1 than of length width. Rows further apart lie together in neither.
        n, w = len(self.order), self.width
        starts = np.r_[np.arange(-w, n), np.arange(1 - w, n if w else 0)]
        longer = np.arange(len(starts)) < n + w
        stops = np.minimum(starts + w + longer, n)
        return np.maximum(starts, 0), stops, np.where(longer, 1.0, -1.0)

    def pairs(self, x: Array, full: bool = True) -> Array:
        x = x[self.order]
        running = np.zeros((len(x) + 1, x.shape[1]))
        np.cumsum(x, axis=0, out=running[1:])
        found = _products(x, running[self.stops] - running[self.starts], full)
        return (found + found.T) / 2

    def subset(self, keep: Array) -> "Windows":
        return Windows((np.cumsum(keep) - 1)[self.order[keep[self.order]]], self.width)
