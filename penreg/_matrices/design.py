"""The interface through which the solvers use a model matrix X."""

import abc
from collections.abc import Callable

import numpy as np
from scipy import sparse

from penreg._blocks import fill_blocks, map_blocks, reduce_blocks, slices
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._types import Array, Matrix


def weighted_mean(y: Array, weights: Array | None) -> float:
    """The mean, exact for a constant and accurate far from the origin."""
    return float(y[0] + np.average(y - y[0], weights=weights))


def scale_rows(matrix: Array, factor: Array) -> Array:
    return matrix * (factor if matrix.ndim == 1 else factor[:, None])


def white_noise(*shape: int) -> Array:
    """A fixed Gaussian probe. Its seed is unusual, so simulated data will differ."""
    return np.random.default_rng(7_061_986).standard_normal(shape)


def triangle(*blocks: Array) -> Array:
    """The factor R in the QR decomposition of the stacked blocks of rows."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def gram_of(matrix: Callable[[Array], Array], rows: Array) -> Array:
    """X'X over the given rows, which `matrix` forms a block at a time."""
    blocks = (matrix(rows[b]) for b in slices(len(rows), 4096))
    return np.sum([x.T @ x for x in blocks], axis=0)


class DesignMatrix(abc.ABC):
    """sqrt(W) X, with X centred if it has an unpenalized `intercept`.

    Centring does not change the fit. It avoids cancellation in X'X when a column's mean
    is large beside its spread.

    The products here work on dense blocks of rows. A subclass that can use sparsity
    overrides them.
    """

    n: int
    p: int
    weights: Array | None
    intercept: int | None
    centre: Array
    structured = False  # whether products cost less than forming the rows
    remote = False  # whether the rows are on other machines
    block = slice(0, 0)  # a factor worth absorbing: at most one nonzero in a row

    @abc.abstractmethod
    def __getitem__(self, which: slice | Array) -> Array:
        """The chosen rows."""

    @abc.abstractmethod
    def columns(self, which: slice | Array) -> Array:
        """The chosen columns, as a new array."""

    @abc.abstractmethod
    def column_squares(self) -> Array:
        """Each column's sum of squares."""

    @property
    @abc.abstractmethod
    def constants(self) -> dict[int, float]:
        """The value of each column that is constant before centring and weighting."""

    @abc.abstractmethod
    def whitened(self, weights: Array | None, intercept: int | None) -> "DesignMatrix":
        """This design with other weights, and centred if `intercept` is given."""

    @abc.abstractmethod
    def subset(self, keep: Array) -> "DesignMatrix":
        """The design of the kept rows, without weights or centring."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.p

    @cached_property
    def root(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def constant(self) -> int | None:
        """The first column of ones or, failing that, of any other nonzero constant."""
        found = [j for j, value in self.constants.items() if value]
        return min(found, key=lambda j: self.constants[j] != 1, default=None)

    def whiten(self, v: Array) -> Array:
        """sqrt(W) v."""
        return v if self.root is None else scale_rows(v, self.root)

    def times(self, c: Array) -> Array:
        """X c."""
        out = np.empty((self.n, *c.shape[1:]))
        return fill_blocks(lambda b: self[b] @ c, out, self.p)

    def transpose_times(self, v: Array) -> Array:
        """X'v."""
        return reduce_blocks(lambda b: self[b].T @ v[b], self.n, self.p)

    def gram(self, d: Array | None = None, *vectors: Array) -> Array:
        """X' diag(d) X, with X'v for each of `vectors` as a further row."""

        def product(b: slice) -> Array:
            x = self[b]
            further = [v[b] @ x for v in vectors]
            if d is None:
                return np.vstack([x.T @ x, *further])
            # BLAS forms A'A in half the time of A'B, so take A = sqrt(|d|) X, and
            # subtract the rows of negative d twice.
            x = scale_rows(x, np.sqrt(np.abs(d[b])))
            negative = x[d[b] < 0]
            return np.vstack([x.T @ x - 2 * negative.T @ negative, *further])

        return reduce_blocks(product, self.n, self.p)

    def gram_of(self, rows: Array) -> Array:
        """X'X over the given rows."""
        return gram_of(self.__getitem__, rows)

    def normal_equations(self, d: Array, *vectors: Array) -> tuple[Array, list[Array]]:
        """X' diag(d) X, and X'v for each of `vectors`, in one pass."""
        both = self.gram(d, *vectors)
        return both[: self.p], list(both[self.p :])

    def root_of_gram(self) -> Array:
        """The factor R of X = QR, so that R'R = X'X."""
        return reduce_blocks(lambda b: triangle(self[b]), self.n, self.p, triangle)

    def quadratic_forms(self, middle: Array) -> Array:
        """diag(X middle X')."""

        def forms(b: slice) -> Array:
            x = self[b]
            return np.einsum("ij,ij->i", x @ middle, x)

        return fill_blocks(forms, np.empty(self.n), self.p)

    def by_group(self, d: Array, groups: Groups) -> Array:
        """For each group, X'd over its rows."""

        def sums(b: slice) -> tuple[Array, Array]:
            rows = groups.order[b]
            codes = groups.codes[rows]
            edges = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
            summing = sparse.csr_array((d[rows], np.arange(len(rows)), edges))
            return codes[edges[:-1]], summing @ self[rows]

        out = np.zeros((len(groups), self.p))
        for which, part in map_blocks(sums, self.n, max(self.p // 4, 5)):
            out[which] += part
        return out

    def intercept_share(self, points: Matrix) -> Array:
        """The multiple of the intercept in each point: 1 in a row, 0 in a slope."""
        if self.intercept is None:
            return np.zeros(points.shape[0])
        column = points[:, [self.intercept]]
        column = column.toarray() if sparse.issparse(column) else column
        return column[:, 0] / self.constants[self.intercept]

    def centred(self, points: Matrix) -> Matrix:
        """New rows or contrasts, centred as the design is."""
        if self.intercept is None:
            return points
        share, centre = self.intercept_share(points)[:, None], self.centre[None]
        if sparse.issparse(points):
            return points - sparse.csr_array(share) @ sparse.csr_array(centre)
        return points - share * centre
