"""Sets of rows that are left out together: groups, or a window about each row."""

import abc

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._blocks import slices
from penreg._types import Array, Matrix


class RowSets(abc.ABC):
    """Set s is ``order[starts[s]:stops[s]]``."""

    order: Array
    starts: Array
    stops: Array

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def sizes(self) -> Array:
        return self.stops - self.starts

    def batches(self, width: int, mask: Array | None = None) -> list[tuple[Array, int]]:
        """Sets of one size, with it; as many as fit in the cache at `width` a row."""
        sizes = self.sizes
        chosen = np.arange(len(sizes)) if mask is None else np.flatnonzero(mask)
        by_size = chosen[np.argsort(sizes[chosen], kind="stable")]
        return [
            (alike[part], size)
            for alike in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1)
            for size in sizes[alike[:1]].tolist()
            for part in slices(len(alike), 2**18 // (size * max(width, 1)) + 1)
        ]

    def rows(self, which: Array, size: int) -> Array:
        return self.order[self.starts[which, None] + np.arange(size)]

    def totals(self, v: Array) -> Array:
        """The sum of a vector over each set."""
        running = np.append(0.0, np.cumsum(v[self.order]))
        return running[self.stops] - running[self.starts]

    @abc.abstractmethod
    def keep_own(self, out: Array, which: Array, values: Array) -> None:
        """Write, of values for whole sets, those of the rows that each set predicts."""

    @abc.abstractmethod
    def runs(self) -> tuple[Array, Array, Array]:
        """Starts, stops and signs of runs whose squared sums add up to `pairs`."""

    @abc.abstractmethod
    def pairs(self, x: Array, full: bool = True) -> Array:
        """The sum of x_i x_j' over rows that are left out together, or its diagonal."""

    @abc.abstractmethod
    def subset(self, keep: Array) -> "RowSets": ...


def _products(a: Array, b: Array, full: bool) -> Array:
    return a.T @ b if full else np.einsum("ij,ij->j", a, b)


class Groups(RowSets):
    def __init__(self, codes: Array, names: pd.Index) -> None:
        self.codes, self.names = codes, names
        counts = np.bincount(codes, minlength=len(names))
        self.stops = np.cumsum(counts)
        self.starts = self.stops - counts
        # A sparse transpose is a counting sort, and several times faster than argsort.
        parts = np.ones(len(codes), bool), codes, np.arange(len(codes) + 1)
        self.order = sparse.csr_array(parts, (len(codes), len(names))).tocsc().indices

    def totals(self, v: Array) -> Array:
        """Likewise of each column of a matrix."""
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
        # Rows within `width` of each other share one more run of width + 1 than of
        # width.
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
