"""Find the axes along which a penalty shrinks a design: its Demmler-Reinsch basis.

With a diagonal penalty, write X = [X0, X1], where X0 is unpenalized and X1 has the
penalty weights q.

1. QR gives X0 = Q0 R0, and Q1, which spans all that X0 does not.
2. Dividing each column of X1 by sqrt(q) makes the penalty a plain ridge.
3. The SVD ``Q1' X1 / sqrt(q) = L diag(s) V'`` diagonalizes that ridge.

The axes are U = [Q0, Q1 L], and the fit shrinks each penalized one by the factor
``s^2 / (s^2 + lam)`` (Golub, Heath and Wahba 1979). The steps depend only on X'X, so
the triangular factor of X may stand in for X.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from penreg import _limits
from penreg._arguments import listing
from penreg._blocks import fill_blocks, reduce_blocks
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.dense.factor import SAFE_GRAM_CONDITION, Factor
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.penalty import Penalty, diagonal_matrix
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError

# A combination of columns is aliased if it cancels to this share of its parts.
_ALIASED = 1e-12


class CoefficientAxes:
    """The map between coefficients and coordinates in the Demmler-Reinsch basis.

    V (`right`) and `residual_map` are passed as functions, since they are large in a
    wide design and its fit may never need them.
    """

    def __init__(
        self,
        factor: Factor,
        free: Array,
        residual_map: Callable[[], Matrix],
        singular: Array,
        right: Callable[[], Array],
    ) -> None:
        self.factor, self.singular = factor, singular
        self._free, self._make_residual_map, self._right = free, residual_map, right

    @cached_property
    def _residual_map(self) -> Matrix:
        return self._make_residual_map()

    @cached_property
    def directions(self) -> Array:
        """V, the right singular vectors of the scaled, penalized columns."""
        return self._right()

    @cached_property
    def transform(self) -> Array:
        """T, such that the centred and whitened X times T is orthonormal."""
        numbers = 3.2 * len(self._free) * len(self.singular)
        _limits.check_memory("Finding the coefficients", numbers, "Use fewer columns.")
        shrunk = self._residual_map @ (self.directions / self.singular)
        return np.hstack([self._free, shrunk])

    def column_edf(self, delta: Array) -> Array:
        r, t = self.factor.r, self.transform
        return np.einsum("ij,ij->i", t * delta, r.T @ (r @ t))

    def column_root(self, columns: slice) -> Array:
        return self.factor.columns(columns)

    def points(self) -> Array:
        design, r = self.factor.design, self.factor.r
        centred = (r @ self.transform).T @ r
        return centred + np.outer(design.intercept_share(centred), design.centre)

    def level(self, points: Matrix) -> Array:
        return self.factor.level * self.factor.design.intercept_share(points)

    def loadings(self, points: Matrix, c: Array | None = None) -> Array:
        centred = self.factor.design.centred(points)
        return centred @ (self.transform if c is None else self.transform @ c)

    def unseen(self, points: Matrix, full: bool) -> Array | float:
        """The prior variance at lam = 1 that lies outside the row space of X."""
        if len(self.singular) == self._residual_map.shape[1]:
            return 0.0
        scaled = self.factor.design.centred(points) @ self._residual_map
        seen = scaled @ self.directions
        total = (scaled * scaled).sum(axis=1)
        rest = total - (seen * seen).sum(axis=1)
        # A remainder that is only rounding error would be magnified by a tiny lam.
        real = rest > 1e-12 * total
        if full:
            return np.asarray(scaled @ scaled.T - seen @ seen.T) * np.outer(real, real)
        return rest * real


class _ScaledColumns:
    """X diag(unit), formed a block at a time so that a wide X is not copied."""

    def __init__(self, factor: Factor, unit: Array, n: int) -> None:
        self._factor, self._unit, self._n = factor, unit, n

    def _block(self, b: slice) -> Array:
        block = self._factor.columns(b)
        block *= self._unit[b]
        return block

    def transpose_times(self, a: Array) -> Array:
        out = np.empty((len(self._unit), a.shape[1]))
        return fill_blocks(lambda b: self._block(b).T @ a, out, self._n)

    def gram(self) -> Array:
        """X X'."""

        def product(b: slice) -> Array:
            block = self._block(b)
            return block @ block.T

        # The blocks are long, since each adds an n-by-n matrix to the sum.
        return reduce_blocks(product, len(self._unit), self._n, stretch=4)


def free_columns(factor: Factor, penalty: Penalty, names: Sequence[str]) -> Array:
    """X0. It refuses aliased columns by name, since no lam could identify them."""
    free = np.flatnonzero(penalty.weights == 0)
    to_free, norms = penalty.basis_columns(free), factor.column_norms
    if penalty.rotation is None:
        x0, norms = factor.columns(free), norms[free]
    else:
        x0, norms = factor.r @ to_free, np.sqrt(norms**2 @ to_free**2)
    require_independent(
        x0,
        norms,
        lambda involved: _named(to_free @ involved, factor, names),
        "They are not penalized, so no lam can separate them. Remove or penalize one.",
    )
    return x0


def gram_log_det(r: Array) -> float:
    """log det R'R of a triangular R."""
    return 2 * float(np.log(np.abs(r.diagonal())).sum())


def decompose(factor: Factor, penalty: Penalty, names: Sequence[str]) -> DenseProblem:
    """Diagonalize one penalty against the design, by the module's three steps."""
    free = np.flatnonzero(penalty.weights == 0)
    penalized = np.flatnonzero(penalty.weights > 0)
    rotated, norms = factor, factor.column_norms
    if penalty.rotation is not None:
        norms = np.sqrt(norms**2 @ penalty.rotation**2)
        rotated = replace(factor, triangle=factor.r @ penalty.rotation)

    q, r0 = np.linalg.qr(free_columns(factor, penalty, names), mode="complete")
    q0, q1 = q[:, : len(free)], q[:, len(free) :]
    # X @ free_map is Q0.
    free_map = penalty.basis_columns(free) @ np.linalg.inv(r0[: len(free)])

    unit = np.zeros(len(norms))
    unit[penalized] = 1 / np.sqrt(penalty.weights[penalized])
    scaled = _ScaledColumns(rotated, unit, len(q))
    left, singular, right = _principal_axes(scaled, q1, penalized, norms * unit)

    def residual_map() -> Matrix:
        """B, such that X B is the scaled X1 less its regression on X0."""
        regression = scaled.transpose_times(q0).T
        if penalty.rotation is not None:
            return (penalty.rotation * unit - free_map @ regression)[:, penalized]
        own = diagonal_matrix(unit)
        form = np.asarray if isinstance(own, np.ndarray) else type(own)
        return (own - form(free_map) @ form(regression))[:, penalized]

    axes = CoefficientAxes(factor, free_map, residual_map, singular, right)
    u = np.hstack([q0, q1 @ left])
    scores = u.T @ factor.z
    residual = factor.z - u @ scores
    return DenseProblem(
        Orthonormal(DenseDesign(u))
        if factor.wide and not factor.design.remote
        else Orthonormal(factor.design, axes.transform, factor.by_gram),
        axes,
        factor.y,
        scores,
        np.concatenate([np.zeros(len(free)), singular**-2.0]),
        factor.rss + float(residual @ residual),
        factor.design.weights,
        gram_log_det(r0),
    )


def require_full_rank(factor: Factor, names: Sequence[str]) -> None:
    """Raise an error if X lacks the full column rank that lam = 0 needs."""
    require_independent(
        factor.r,
        factor.column_norms,
        lambda involved: _named(involved, factor, names),
        "At lam = 0 the fit is not unique. Use lam > 0, or remove a column.",
    )


def require_independent(
    columns: Array, norms: Array, name: Callable[[Array], str], advice: str
) -> None:
    """Raise an error that names the aliased columns, if there are any."""
    n, k = columns.shape
    if k > n:
        raise IdentifiabilityError(
            f"There are too few rows: {n:,} cannot determine {k:,} coefficients "
            f"({name(np.ones((k, 1)))}). {advice}"
        )
    norms = np.where(norms > 0, norms, 1.0)
    if k and np.linalg.svd(columns / norms, compute_uv=False)[-1] < _ALIASED:
        _, values, vt = np.linalg.svd(columns / norms, full_matrices=False)
        involved = (vt[values < 2 * _ALIASED] / norms).T
        raise IdentifiabilityError(
            f"The columns {name(involved)} are constant or aliased. {advice}"
        )


def _named(combinations: Array, factor: Factor, names: Sequence[str]) -> str:
    """List the columns that take part in any of the linear `combinations`."""
    norms = factor.column_norms
    size = np.abs(combinations) * np.where(norms > 0, norms, 1.0)[:, None]
    involved = (size > 1e-6 * size.max(axis=0)).any(axis=1)
    return listing([names[j] for j in np.flatnonzero(involved).tolist()])


def _principal_axes(
    scaled: _ScaledColumns, q1: Array, penalized: Array, norms: Array
) -> tuple[Array, Array, Callable[[], Array]]:
    """Step 3: L, s and V, without the directions in which columns are aliased."""
    k = q1.shape[1]
    # With more columns than rows, L and s^2 are the eigenpairs of a small X X'.
    if 0 < k < len(penalized):
        gram = scaled.gram()
        values, left = np.linalg.eigh(q1.T @ gram @ q1)
        if values[0] * SAFE_GRAM_CONDITION > max(values[-1], gram.diagonal().max()):
            left, s = left[:, ::-1], np.sqrt(values[::-1])
            return left, s, lambda: scaled.transpose_times(q1 @ left / s)[penalized]
    norms = norms[penalized]
    left, singular, right = _svd(scaled.transpose_times(q1)[penalized].T, norms)
    parts = np.linalg.norm(right * norms[:, None], axis=0)
    keep = singular > _ALIASED * np.maximum(parts, norms[norms > 0].min(initial=np.inf))
    return left[:, keep], singular[keep], lambda: right[:, keep]


def _svd(a: Array, norms: Array) -> tuple[Array, Array, Array]:
    """a = u diag(s) v', with the small s accurate even if columns differ in scale."""
    sizes = norms[norms > 0]
    if a.size and len(sizes) and sizes.max() > 100 * sizes.min():
        tall = a.shape[0] >= a.shape[1]
        # Jacobi's method with full pivoting, and no cut-off for small values.
        s, u, v, work, _, info = lapack.dgejsv(
            a if tall else a.T, joba=2, jobu=0, jobv=0, jobr=0, jobp=0
        )
        if info == 0:
            s = s * (work[0] / work[1])
            return (u, s, v) if tall else (v, s, u)
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    return u, s, vt.T
