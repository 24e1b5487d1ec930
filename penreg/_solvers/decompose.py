"""Find the axes along which a penalty shrinks a dense design.

The unpenalized columns are projected out, the rest are scaled to a unit penalty,
and their singular vectors are the axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from penreg._blocks import fill_blocks, reduce_blocks
from penreg._checks import listing
from penreg._solvers.penalty import Penalty, diagonal_matrix
from penreg._solvers.rows import SAFE_GRAM_CONDITION, Factor, Rows
from penreg._solvers.spectrum import Orthonormal, Spectrum
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError

# A combination of columns is aliased if it cancels to this share of its parts.
_ALIASED = 1e-12


class LinearAxes:
    """The map between coefficients and positions along the axes."""

    def __init__(
        self,
        factor: Factor,
        free: Array,
        penalized: Callable[[], Matrix],
        singular: Array,
        right: Callable[[], Array],
    ) -> None:
        self.factor, self.singular = factor, singular
        self._free, self._make_penalized, self._right = free, penalized, right

    @cached_property
    def _penalized(self) -> Matrix:
        return self._make_penalized()

    @cached_property
    def directions(self) -> Array:
        """The principal directions of the scaled, penalized columns."""
        return self._right()

    @cached_property
    def transform(self) -> Array:
        """T, such that the centred and whitened X times T is orthonormal."""
        shrunk = self._penalized @ (self.directions / self.singular)
        return np.hstack([self._free, shrunk])

    def column_edf(self, delta: Array) -> Array:
        r, t = self.factor.r, self.transform
        return np.einsum("ij,ij->i", t * delta, r.T @ (r @ t))

    def level(self, points: Matrix) -> Array:
        return self.factor.level * self.factor.rows.intercept_share(points)

    def loadings(self, points: Matrix, c: Array | None = None) -> Array:
        centred = self.factor.rows.centred(points)
        return centred @ (self.transform if c is None else self.transform @ c)

    def unseen(self, points: Matrix, full: bool) -> Array | float:
        if len(self.singular) == self._penalized.shape[1]:
            return 0.0
        scaled = self.factor.rows.centred(points) @ self._penalized
        seen = scaled @ self.directions
        total = (scaled * scaled).sum(axis=1)
        rest = total - (seen * seen).sum(axis=1)
        # Rounding must not pass for variance: it would be divided by a tiny lam.
        real = rest > 1e-12 * total
        if full:
            return np.asarray(scaled @ scaled.T - seen @ seen.T) * np.outer(real, real)
        return rest * real


class _Scaled:
    """Columns times `unit`, a block at a time, so that a wide X is not copied."""

    def __init__(self, columns: Callable[[slice], Array], unit: Array, n: int) -> None:
        self._columns, self._unit, self._n = columns, unit, n

    def _block(self, b: slice) -> Array:
        block = self._columns(b)
        block *= self._unit[b]
        return block

    def transpose_times(self, a: Array) -> Array:
        out = np.empty((len(self._unit), a.shape[1]))
        return fill_blocks(lambda b: self._block(b).T @ a, out, self._n)

    def gram(self) -> Array:
        """The products of the rows."""

        def product(b: slice) -> Array:
            block = self._block(b)
            return block @ block.T

        # Long blocks, since each one's product has to be added to the rest.
        return reduce_blocks(product, len(self._unit), self._n, stretch=4)


def decompose(factor: Factor, penalty: Penalty, names: Sequence[str]) -> Spectrum:
    """The spectrum of one penalty against the design."""
    free = np.flatnonzero(penalty.weights == 0)
    held = np.flatnonzero(penalty.weights > 0)
    columns, norms = factor.columns, factor.column_norms
    if penalty.rotation is not None:
        norms = np.sqrt(norms**2 @ penalty.rotation**2)
        columns = replace(factor, triangle=factor.r @ penalty.rotation).columns
    unit = np.zeros(len(norms))
    unit[held] = penalty.weights[held] ** -0.5
    unpenalized, to_free = columns(free), penalty.basis_columns(free)
    require_independent(
        unpenalized,
        norms[free],
        lambda involved: _named(to_free @ involved, factor, names),
        "They are not penalized, so no lam can separate them. Remove or penalize one.",
    )
    q, top = np.linalg.qr(unpenalized, mode="complete")
    q_free, q_rest = q[:, : len(free)], q[:, len(free) :]
    free_map = to_free @ np.linalg.inv(top[: len(free)])
    scaled = _Scaled(columns, unit, len(q))
    left, singular, right = _shrunk_axes(scaled, q_rest, held, norms * unit)

    def penalized() -> Matrix:
        # Each penalized column brings along the free part that undoes its projection.
        coupling = scaled.transpose_times(q_free).T
        if penalty.rotation is not None:
            return (penalty.rotation * unit - free_map @ coupling)[:, held]
        own = diagonal_matrix(unit)
        form = np.asarray if isinstance(own, np.ndarray) else type(own)
        return (own - form(free_map) @ form(coupling))[:, held]

    axes = LinearAxes(factor, free_map, penalized, singular, right)
    u = np.hstack([q_free, q_rest @ left])
    scores = u.T @ factor.z
    missed = factor.z - u @ scores
    return Spectrum(
        Orthonormal(Rows(u))
        if factor.wide
        else Orthonormal(factor.rows, axes.transform),
        axes,
        factor.y,
        scores,
        np.concatenate([np.zeros(len(free)), singular**-2.0]),
        factor.rss + float(missed @ missed),
    )


def require_full_rank(factor: Factor, names: Sequence[str]) -> None:
    """Refuse least squares on a design that does not determine it."""
    require_independent(
        factor.r,
        factor.column_norms,
        lambda involved: _named(involved, factor, names),
        "At lam = 0 the fit is not unique. Use lam > 0, or remove a column.",
    )


def require_independent(
    columns: Array, norms: Array, name: Callable[[Array], str], advice: str
) -> None:
    """Name the columns of a linear dependence, if there is one."""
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
    norms = factor.column_norms
    size = np.abs(combinations) * np.where(norms > 0, norms, 1.0)[:, None]
    involved = (size > 1e-6 * size.max(axis=0)).any(axis=1)
    return listing([names[j] for j in np.flatnonzero(involved).tolist()])


def _shrunk_axes(
    scaled: _Scaled, q_rest: Array, held: Array, norms: Array
) -> tuple[Array, Array, Callable[[], Array]]:
    """The SVD of what the free columns leave, less its aliased part.

    The right vectors come as a function, because a wide fit may never need them.
    """
    k = q_rest.shape[1]
    if 0 < k < len(held):
        gram = scaled.gram()
        values, left = np.linalg.eigh(q_rest.T @ gram @ q_rest)
        if values[0] * SAFE_GRAM_CONDITION > max(values[-1], gram.diagonal().max()):
            left, root = left[:, ::-1], np.sqrt(values[::-1])
            return (
                left,
                root,
                lambda: scaled.transpose_times(q_rest @ left / root)[held],
            )
    norms = norms[held]
    left, singular, right = _svd(scaled.transpose_times(q_rest)[held].T, norms)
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
