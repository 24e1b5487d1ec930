"""Two ways to store a sparse matrix Z, with the products that a design needs."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._blocks import fill_blocks, in_threads, map_blocks, reduce_blocks, slices
from penreg._lazy import cached_property
from penreg._matrices.band import Band
from penreg._matrices.sets import Groups
from penreg._types import Array, Matrix

_SHARES = 4  # fixed, so that sums do not depend on the number of cores


class Nonzeros(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, which: slice | Array) -> Matrix:
        """The chosen rows, as a CSR matrix."""

    def subset(self, keep: Array) -> "Nonzeros": ...

    def times(self, c: Array) -> Array: ...

    def transpose_times(self, v: Array) -> Array: ...

    def by_group(self, v: Array, groups: Groups) -> Matrix:
        """For each group, Z'v over its rows."""

    def gram(self, d: Array | None) -> Array:
        """Z' diag(d) Z."""

    def quadratic_forms(self, middle: Array) -> Array:
        """diag(Z middle Z')."""


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Compressed:
    """Z as scipy's CSR matrix, which takes any pattern and needs no compiling."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = sparse.csr_array(matrix), matrix.shape

    @cached_property
    def by_column(self) -> Matrix:
        return self.matrix.tocsc()

    def rows(self, which: slice | Array) -> Matrix:
        return self.matrix[which]

    def subset(self, keep: Array) -> "Compressed":
        return Compressed(self.matrix[keep])

    def times(self, c: Array) -> Array:
        return self.matrix @ c

    def transpose_times(self, v: Array) -> Array:
        return self.matrix.T @ v

    def by_group(self, v: Array, groups: Groups) -> Matrix:
        return groups.summing(v).tocsr() @ self.matrix

    def gram(self, d: Array | None) -> Array:
        z = self.matrix
        weighted = z if d is None else sparse.diags_array(d) @ z
        return (self.by_column.T @ weighted).toarray()

    @cached_property
    def _filled(self) -> tuple[Array, Array, "Compressed"] | None:
        """The columns that are mostly nonzero, as a mask and densely, and the rest."""
        z, (n, p) = self.matrix, self.shape
        mask = np.bincount(z.indices, minlength=p) > n / 2
        if not mask.any():
            return None
        return mask, z[:, mask].toarray(), Compressed(z[:, ~mask])

    def quadratic_forms(self, middle: Array) -> Array:
        if self._filled is not None:
            mask, full, rest = self._filled
            cross = middle[np.ix_(~mask, mask)] + middle[np.ix_(mask, ~mask)].T
            other = full @ middle[np.ix_(mask, mask)] + rest.matrix @ cross
            within = rest.quadratic_forms(middle[np.ix_(~mask, ~mask)])
            return np.einsum("ij,ij->i", full, other) + within
        n, p = self.shape
        most = int(np.diff(self.matrix.indptr).max(initial=0))

        def forms(b: slice) -> Array:
            z = self.matrix[b]
            if 8 * most > p:
                return (z * (z @ middle)).sum(axis=1)
            filled = np.arange(most) < np.diff(z.indptr)[:, None]
            at, v = np.zeros(filled.shape, int), np.zeros(filled.shape)
            at[filled], v[filled] = z.indices, z.data
            return np.einsum("ia,iab,ib->i", v, middle[at[:, :, None], at[:, None]], v)

        return fill_blocks(forms, np.empty(n), min(p, most * most + 1) // 4 + 1)


class Banded:
    """Z as several `Band` matrices side by side, multiplied by compiled loops.

    The module `kernels` describes the layout.
    """

    def __init__(
        self,
        first: Array,
        values: Array,
        band: Array,
        offsets: Array,
        width: int,
        fours: int,
    ) -> None:
        self._first, self._values = first, values
        self._band, self._offsets, self._fours = band, offsets, fours
        self.shape = len(values), width

    @classmethod
    def of(cls, bands: Sequence[Band]) -> "Banded":
        starts = np.cumsum([0, *(band.width for band in bands)])
        offsets = [
            start + band.offsets for start, band in zip(starts, bands, strict=False)
        ]
        in_fours = [
            len(v) % 4 == 0 and (np.diff(v.reshape(-1, 4)) == 1).all() for v in offsets
        ]
        fours = sum(len(v) for v, runs in zip(offsets, in_fours, strict=True) if runs)
        order = np.argsort(np.logical_not(in_fours), kind="stable")
        bands, offsets = [bands[j] for j in order], [offsets[j] for j in order]
        which = np.repeat(np.arange(len(bands)), list(map(len, offsets)))
        n = len(bands[0].first)
        kind = np.uint16 if starts[-1] < 2**16 else np.uint32
        first, values = np.empty((n, len(bands)), kind), np.empty((n, len(which)))

        def fill(b: slice) -> None:
            first[b] = np.column_stack([band.first[b] for band in bands])
            np.concatenate([band.values[b] for band in bands], axis=1, out=values[b])

        map_blocks(fill, n, len(which))
        return cls(
            first,
            values,
            which.astype(np.uint32),
            np.concatenate(offsets).astype(np.uint32),
            int(starts[-1]),
            fours,
        )

    def rows(self, which: slice | Array) -> Matrix:
        values = self._values[which]
        places = (self._first[which][:, self._band] + self._offsets).view(np.int32)
        pointers = values.shape[1] * np.arange(len(values) + 1)
        return sparse.csr_array(
            (values.ravel(), places.ravel(), pointers), (len(values), self.shape[1])
        )

    def subset(self, keep: Array) -> "Banded":
        numbers = len(self._first[keep, :0]) * (1.5 * self._values.shape[1] + 12)
        _limits.check_memory("A refit", numbers, "Use get_influence().")
        layout = self._band, self._offsets, self.shape[1], self._fours
        return Banded(self._first[keep], self._values[keep], *layout)

    def _each(self, kernel: str, *arguments: Callable[[slice], Array]) -> list[Any]:
        """Run a kernel on each share of the rows; `arguments` are made per share."""
        from penreg._matrices import kernels

        def run(b: slice) -> Any:
            rows = self._first[b], self._values[b]
            further = (np.require(f(b), float, ["C", "W"]) for f in arguments)
            return getattr(kernels, kernel)(
                *rows, self._band, self._offsets, self._fours, *further
            )

        n = self.shape[0]
        size = n if n < _thresholds.THREADED_ROWS else -(-n // _SHARES)
        return in_threads(run, slices(n, size))

    def times(self, c: Array) -> Array:
        if c.ndim > 1:
            out = np.empty((self.shape[0], c.shape[1]))
            return fill_blocks(lambda b: self.rows(b) @ c, out, c.shape[1] // 4 + 1)
        return np.concatenate(self._each("times", lambda _: c))

    def transpose_times(self, v: Array) -> Array:
        if v.ndim > 1:
            return reduce_blocks(
                lambda b: self.rows(b).T @ v[b], self.shape[0], v.shape[1]
            )
        p = self.shape[1]
        parts = self._each("transpose_times", v.__getitem__, lambda _: np.zeros(p))
        return np.sum(parts, axis=0)

    def by_group(self, v: Array, groups: Groups) -> Matrix:
        from penreg._matrices import kernels

        return kernels.group_sums(
            *(self._first, self._values, self._band, self._offsets),
            np.require(v, float, ["C", "W"]),
            groups.codes.astype(np.uint32),
            np.zeros((len(groups), self.shape[1])),
        )

    def gram(self, d: Array | None) -> Array:
        d, width = np.ones(self.shape[0]) if d is None else d, self.shape[1]
        half: Any = sum(
            self._each("half_gram", d.__getitem__, lambda _: np.zeros((width, width)))
        )
        return half + half.T

    def quadratic_forms(self, middle: Array) -> Array:
        return np.concatenate(self._each("quadratic_forms", lambda _: middle))
