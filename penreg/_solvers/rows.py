"""A design matrix, centred and whitened block by block, and its triangular factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from penreg._blocks import fill_blocks, reduce_blocks, slices
from penreg._types import Array, Matrix

# Rounding in a Gram matrix is amplified by its condition number, so below this
# bound its Cholesky factor still carries about 12 digits.
SAFE_GRAM_CONDITION = 1e4


def constant_columns(x: Array, but: int = -1) -> Array:
    """Positions of the columns that hold one value."""
    sample = x[:: max(len(x) // 16, 1)]
    candidates = np.flatnonzero((sample == x[0]).all(axis=0))
    candidates = candidates[candidates != but]
    return candidates[[bool((x[:, j] == x[0, j]).all()) for j in candidates]]


def find_intercept(x: Array) -> int | None:
    """The first column of ones or, failing that, of any other nonzero constant."""
    found = [int(j) for j in constant_columns(x) if x[0, j] != 0]
    return min(found, key=lambda j: x[0, j] != 1, default=None)


def weighted_mean(y: Array, weights: Array | None) -> float:
    """The mean, exact for a constant and accurate far from the origin."""
    return float(y[0] + np.average(y - y[0], weights=weights))


def scale_rows(matrix: Array, factor: Array) -> Array:
    return matrix * (factor if matrix.ndim == 1 else factor[:, None])


class Rows:
    """The rows of `x`, centred if there is a free `intercept`, then whitened.

    Centring does not change the fit. It keeps the digits that a column far from
    the origin would otherwise lose.
    """

    def __init__(
        self, x: Array, weights: Array | None = None, intercept: int | None = None
    ) -> None:
        self.x, self.weights, self.intercept = x, weights, intercept
        self.n, self.p = x.shape
        self.root = None if weights is None else np.sqrt(weights)
        self.centre = np.zeros(self.p)
        if intercept is not None:
            w = np.ones(self.n) if weights is None else weights
            total = reduce_blocks(lambda b: w[b] @ x[b], self.n, self.p)
            self.centre = total / w.sum()
            constant = constant_columns(x, but=intercept)
            self.centre[constant] = x[0, constant]
            self.centre[intercept] = 0.0

    def whiten(self, v: Array) -> Array:
        return v if self.root is None else v * self.root

    def __getitem__(self, which: slice | Array) -> Array:
        block = self.x[which]
        if self.intercept is not None:
            block = block - self.centre
        return block if self.root is None else scale_rows(block, self.root[which])

    def columns(self, which: slice | Array) -> Array:
        """Some whole columns, as a new array."""
        block = self.x[:, which] - self.centre[which]
        return block if self.root is None else scale_rows(block, self.root)

    def column_squares(self) -> Array:
        """Each column's sum of squares. Most need not be centred for it."""
        x, w = self.x, self.weights
        raw = (
            np.einsum("ij,ij->j", x, x)
            if w is None
            else np.einsum("i,ij,ij->j", w, x, x)
        )
        out = raw - self.centre**2 * (self.n if w is None else w.sum())
        cancelled = np.flatnonzero(~(out > 0.01 * raw))
        for part in slices(len(cancelled), 1024):
            out[cancelled[part]] = np.square(self.columns(cancelled[part])).sum(axis=0)
        return out

    def times(self, c: Array) -> Array:
        out = np.empty((self.n, *c.shape[1:]))
        return fill_blocks(lambda b: self[b] @ c, out, self.p)

    def transpose_times(self, v: Array) -> Array:
        return reduce_blocks(lambda b: self[b].T @ v[b], self.n, self.p)

    def intercept_share(self, points: Matrix) -> Array:
        """How much of the intercept is in each point: 1 in a row, 0 in a slope."""
        if self.intercept is None:
            return np.zeros(points.shape[0])
        column = points[:, [self.intercept]]
        column = column.toarray() if sparse.issparse(column) else column
        return column[:, 0] / self.x[0, self.intercept]

    def centred(self, points: Matrix) -> Matrix:
        """Other rows, or contrasts, in the centred coordinates."""
        if self.intercept is None:
            return points
        share, centre = self.intercept_share(points)[:, None], self.centre[None]
        if sparse.issparse(points):
            return points - sparse.csr_array(share) @ sparse.csr_array(centre)
        return points - share * centre


@dataclass(frozen=True)
class Factor:
    """A least-squares problem cut down to at most p rows.

    For every b, ``|y - X b|^2 = |z - r b|^2 + rss``. Where X has no more rows than
    columns, `r` is X itself, and is not formed until it is needed.
    """

    rows: Rows
    y: Array  # whitened, less `level`
    level: float
    triangle: Array | None
    z: Array
    rss: float

    @property
    def wide(self) -> bool:
        return self.rows.n <= self.rows.p

    @cached_property
    def r(self) -> Array:
        return self.rows[:] if self.triangle is None else self.triangle

    def columns(self, which: slice | Array) -> Array:
        """Some columns of `r`, as a new array."""
        return (
            self.rows.columns(which)
            if self.triangle is None
            else self.r[:, which].copy()
        )

    @cached_property
    def column_norms(self) -> Array:
        if self.triangle is not None:
            return np.sqrt(np.einsum("ij,ij->j", self.r, self.r))
        return np.sqrt(self.rows.column_squares())


def factorize(rows: Rows, response: Array) -> Factor:
    """Reduce the rows in blocks: by their Gram matrix if that is safe, else by QR."""
    level = 0.0 if rows.intercept is None else weighted_mean(response, rows.weights)
    y = rows.whiten(response - level)
    if rows.n <= rows.p:
        return Factor(rows, y, level, None, y, 0.0)
    r = _by_cholesky(rows, y)
    if r is None:
        r = _by_householder(rows, y)
    return Factor(rows, y, level, r[:-1, :-1], r[:-1, -1], float(r[-1, -1] ** 2))


def _by_cholesky(rows: Rows, y: Array) -> Array | None:
    def products(b: slice) -> Array:
        block = rows[b]
        return np.vstack([block.T @ block, y[b] @ block])

    both = reduce_blocks(products, rows.n, rows.p)
    gram = np.column_stack([both, np.append(both[-1], y @ y)])
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return None
    gram /= np.outer(norms, norms)
    # With y among the columns, this also guards the digits of the residual.
    eigenvalues = np.linalg.eigvalsh(gram)
    if eigenvalues[0] * SAFE_GRAM_CONDITION < eigenvalues[-1]:
        return None
    return np.linalg.cholesky(gram).T * norms


def _by_householder(rows: Rows, y: Array) -> Array:
    def triangle(*parts: Array) -> Array:
        return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))

    def reduced(b: slice) -> Array:
        block = np.column_stack([rows[b], y[b]])
        return triangle(block) if len(block) > 2 * rows.p else block

    return triangle(reduce_blocks(reduced, rows.n, rows.p, triangle))
