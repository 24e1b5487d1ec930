"""A dense problem in the Demmler-Reinsch basis, where every lam is a rescaling.

With orthonormal columns U, the hat matrix is ``U diag(delta) U'`` and
``delta = 1 / (1 + lam * eigenvalues)``.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from penreg._blocks import map_blocks, reduce_blocks, slices
from penreg._lazy import cached_property
from penreg._solvers.dense.axes import Axes, Orthonormal
from penreg._solvers.protocol import Totals
from penreg._types import Array

# With less shrinkage than this the fit is at its limit, and squares would underflow.
_LEAST_SHRINKAGE = 1e-100


@dataclass(frozen=True)
class Spectrum:
    """The axes and their penalty eigenvalues. The unpenalized come first, with 0."""

    u: Orthonormal
    axes: Axes
    y: Array
    scores: Array  # U'y
    eigenvalues: Array
    least_rss: float
    weights: Array | None
    free_log_det: float = 0.0
    all_rows: int | None = None  # n, if `u` holds only one partition of the rows
    log_step = 0.5

    @property
    def n(self) -> int:
        return self.all_rows or self.u.n

    @property
    def rank(self) -> int:
        return self.u.rank

    @property
    def null_dim(self) -> int:
        return int((self.eigenvalues == 0).sum())

    @cached_property
    def _finite(self) -> Array:
        q = self.eigenvalues
        finite = q[(q > 0) & (q < np.inf)]
        return finite if len(finite) else np.ones(1)

    @property
    def log_range(self) -> tuple[float, float]:
        q = self._finite
        return float(np.log(1e-10 / q.max())), float(np.log(1e7 / q.min()))

    def with_eigenvalues(self, penalized: Array) -> Self:
        """A problem on these axes whose penalized eigenvalues are replaced."""
        values = np.concatenate([np.zeros(self.null_dim), penalized])
        return replace(self, eigenvalues=values)

    def effective(self, lams: Array) -> Array:
        """The lams, with positive ones raised to a floor that prevents underflow."""
        floor = _LEAST_SHRINKAGE / self._finite.max()
        return np.where(lams > 0, np.maximum(lams, floor), 0.0)

    def factors(self, lams: Array) -> tuple[Array, Array]:
        """delta and 1 - delta, each accurate, with one row for each lam."""
        q = self.eigenvalues
        with np.errstate(all="ignore"):
            t = np.outer(self.effective(lams), q)
            t[np.isnan(t)] = 0.0  # an unpenalized axis at infinite lam
            return 1 / (1 + t), 1 / (1 + 1 / t)

    def totals(self, lams: Array) -> Totals:
        _, shrinkage = self.factors(lams)
        least = self.least_rss if self.rank < self.n else 0.0
        with np.errstate(divide="ignore"):
            log_det = -np.log(shrinkage[:, self.eigenvalues > 0]).sum(axis=1)
        return Totals(
            least + shrinkage**2 @ self.scores**2,
            (self.n - self.rank) + shrinkage.sum(axis=1),
            least + shrinkage @ self.scores**2,
            log_det,
        )

    def deleted_mean_square(self, lams: Array) -> Array:
        _, shrinkage = self.factors(lams)
        m0, e0 = self.least_squares
        shrunk = (shrinkage * self.scores).T

        def sums(b: slice) -> Array:
            u = self.u[b]
            m = snap(
                m0[b, None] + (u * u) @ shrinkage.T, shrinkage.max(axis=1, initial=0)
            )
            d = (e0[b, None] + u @ shrunk) / np.where(m > 0, m, np.inf)
            return np.stack([(d * d).sum(axis=0), (m > 0).sum(axis=0)])

        total, count = reduce_blocks(sums, self.n, self.rank + len(lams))
        return total / np.where(count > 0, count, np.nan)

    def row_sums(
        self, of_squares: Array, of_entries: Array
    ) -> tuple[list[Array], tuple[Array, Array]]:
        """Weighted sums along each row of U*U, and then along each row of U.

        The same pass yields `least_squares`, which is kept if it is dear to find again.
        """
        n, _ = self.u.n, self.u[:0]  # on Dask this raises, before memory is taken
        known, split = vars(self).get("least_squares"), len(of_squares)
        *out, m, e = (np.empty(n) for _ in range(split + len(of_entries) + 2))
        ones = np.ones(self.rank)

        def fill(b: Any) -> None:
            u = self.u[b]
            squares = u * u
            sums = *(of_squares @ squares.T), *(of_entries @ u.T)
            for row, values in zip(out, sums, strict=True):
                row[b] = values
            if known is None:
                m[b], e[b] = 1 - squares @ ones, self.y[b] - u @ self.scores

        if self.u.implicit:
            self.u.row_squares(np.vstack([of_squares, ones]), [*out[:split], m])
            np.subtract(1, m, out=m)
            for row, c in zip(out[split:], of_entries, strict=True):
                row[:] = self.u.expand(c)
            np.subtract(self.y, self.u.expand(self.scores), out=e)
            for row in out[:split]:
                np.maximum(row, 0.0, out=row)
            high = np.flatnonzero(m < 0.01)  # near leverage 1, form the rows of U
            for part in slices(len(high), 256):
                fill(high[part])
        else:
            map_blocks(fill, n, self.rank)
        if known is not None:
            return out, known
        if self.rank == self.n:
            m[:] = e[:] = 0.0
        extreme = np.flatnonzero(m < 1e-4) if self.rank < self.n else np.empty(0)
        if self.all_rows:  # `_recover_digits` would need the other partitions
            m[m < 1e-10], e[m < 1e-10], extreme = 0.0, 0.0, extreme[:0]
        for part in slices(len(extreme), max(2**21 // self.n, 1)):
            self._recover_digits(extreme[part], m, e)
        if len(extreme) or not self.u.implicit:
            vars(self)["least_squares"] = m, e
        return out, (m, e)

    @cached_property
    def least_squares(self) -> tuple[Array, Array]:
        """1 - h and the residuals at lam = 0."""
        return self.row_sums(*np.empty((2, 0, self.rank)))[1]

    def _recover_digits(self, rows: Array, m: Array, e: Array) -> None:
        """Recompute m = 1 - h and e at leverages near 1, without cancellation.

        H H = H and H e = 0 give both from the other entries of the row of H.
        """
        others = self.u.expand(self.u[rows].T)
        own = rows, np.arange(len(rows))
        h = others[own]
        others[own] = 0.0
        exact_m = (others * others).sum(axis=0) / h
        exists = exact_m > np.maximum(1e-24, (100 * (1 - h - exact_m)) ** 2)
        m[rows], e[rows] = exact_m * exists, -(e @ others) / h * exists


def snap(m: Array, most_shrinkage: Array | float) -> Array:
    """Set 1 - h to zero where all that is left of it is rounding."""
    m[m <= 1e-24 * most_shrinkage] = 0.0
    return m
