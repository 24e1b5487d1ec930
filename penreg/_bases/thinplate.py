"""Thin-plate splines in the eigenbasis of their penalty.

The radial function is r^(2m - d), times log r where d is even, signed to be
conditionally positive definite and with no further constant. That makes lam the
`smoothing` of scipy's RBFInterpolator.
"""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from penreg._bases import Basis
from penreg._blocks import fill_blocks
from penreg._matrices.band import Band
from penreg._types import Array
from penreg.errors import IdentifiabilityError

_KNOTS = 1_000  # the least number of sites that a low-rank basis is built on


def default_order(dimension: int) -> int:
    return max(2, dimension // 2 + 1)


def polynomial_count(dimension: int, order: int) -> int:
    return math.comb(order + dimension - 1, dimension)


class ThinPlateBasis(Basis):
    """The `rank` smoothest thin-plate splines, orthonormal on the knots.

    `mass` weights the knots. The polynomials of the penalty's null space come first.
    With `as_mgcv`, the kernel is truncated before they are projected out, and not
    after.
    """

    def __init__(
        self,
        knots: Array,
        order: int,
        what: str,
        rank: int | None = None,
        mass: Array | None = None,
        as_mgcv: bool = False,
    ) -> None:
        dimension = knots.shape[1]
        self._order, self._power = order, 2 * order - dimension
        self._centre = (knots.min(axis=0) + knots.max(axis=0)) / 2
        self._unit = float(np.ptp(knots, axis=0).max()) or 1.0
        self._knots = (knots - self._centre) / self._unit
        mass = np.full(len(knots), 1 / len(knots)) if mass is None else mass
        root = np.sqrt(mass)[:, None]

        polynomials = self._polynomials(self._knots) * root
        _require_unisolvent(polynomials, what, order)
        q, r = np.linalg.qr(polynomials)
        q, r = q * np.sign(r.diagonal()), r * np.sign(r.diagonal())[:, None]
        self._to_null = np.linalg.inv(r)

        kernel = self._radial(self._knots)
        kernel *= root * root.T
        noise = 4 * np.finfo(float).eps * np.linalg.norm(kernel)
        across = kernel @ q
        self._null_kernel = q.T @ across
        if as_mgcv and rank and rank < len(knots):
            values, vectors = _truncated_eigenbasis(kernel, q, rank)
        else:
            half = across - q @ self._null_kernel / 2
            kernel -= np.hstack([half, q]) @ np.hstack([q, half]).T
            values, vectors = np.linalg.eigh(kernel)
        # Sites too close to tell apart leave eigenvalues that are all rounding.
        count = min(int((values > noise).sum()), (rank or len(knots)) - q.shape[1])
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        vectors = vectors - q @ (q.T @ vectors)
        vectors *= np.where(vectors[0] < 0, -1, 1)

        self._values, self._q = values, q * root
        self._to_range = vectors * root / values
        self._correction = across.T @ vectors / values
        self.at_knots = np.hstack([q, vectors]) / root
        weights = np.concatenate([np.zeros(q.shape[1]), 1 / values])
        self.penalties = weights[None] / self._unit**self._power
        self.mixing = sparse.eye_array(len(weights), format="csr")

    def separate(self) -> None:
        """Make the penalized functions purely radial, as they are in mgcv."""
        free = len(self._correction)
        self.mixing = np.eye(self.penalties.shape[1])
        self.mixing[:free, free:] = self._correction

    def _polynomials(self, x: Array) -> Array:
        return np.column_stack(
            [
                x[:, list(which)].prod(axis=1)
                for degree in range(self._order)
                for which in itertools.combinations_with_replacement(
                    range(x.shape[1]), degree
                )
            ]
        )

    def _radial(self, x: Array) -> Array:
        square = cdist(x, self._knots, "sqeuclidean")
        half, odd = divmod(self._power, 2)
        out = np.sqrt(square) if odd else np.log(np.maximum(square, 1e-300))
        for _ in range(half):
            out *= square
        out *= (-1) ** (half + 1) * (1.0 if odd else 0.5)
        return out

    def evaluate(self, x: Array, remainder: bool = False) -> Array:
        """The basis functions at `x`.

        With `remainder`, a last column has the prior variance at `x` that the basis
        does not account for.
        """

        def block(b: slice) -> Array:
            u = (x[b] - self._centre) / self._unit
            free, radial = self._polynomials(u) @ self._to_null, self._radial(u)
            penalized = radial @ self._to_range - free @ self._correction
            if not remainder:
                return np.hstack([free, penalized])
            prior = (free * (free @ self._null_kernel - 2 * radial @ self._q)).sum(
                axis=1
            )
            rest = prior - penalized**2 @ self._values
            rest = np.where(rest > 1e-9 * prior, rest, 0.0) * self._unit**self._power
            return np.column_stack([free, penalized, rest])

        out = np.empty((len(x), self.penalties.shape[1] + remainder))
        return fill_blocks(block, out, len(self._knots) // 4)

    def local(self, x: Array) -> Band:
        return Band.dense(self.evaluate(x))


def _truncated_eigenbasis(kernel: Array, free: Array, rank: int) -> tuple[Array, Array]:
    """Eigenpairs of Wood's (2003) thin-plate regression spline.

    They span the part of the kernel's `rank` leading eigenvectors that is orthogonal to
    the polynomials.
    """
    values, vectors = np.linalg.eigh(kernel)
    vectors = vectors[:, np.argsort(-np.abs(values))[:rank]]
    span = (
        vectors @ np.linalg.qr(vectors.T @ free, mode="complete")[0][:, free.shape[1] :]
    )
    values, vectors = np.linalg.eigh(span.T @ kernel @ span)
    return values, span @ vectors


def low_rank(
    sites: Array, order: int, rank: int, what: str, as_mgcv: bool = False
) -> ThinPlateBasis:
    """A basis on the sorted, distinct `sites`, or on a fixed sample of many."""
    most = max(_KNOTS, 2 * rank)
    if len(sites) > most:
        # Golden-ratio steps spread the sample, and need no random generator.
        keys = np.arange(len(sites)) * ((math.sqrt(5) - 1) / 2) % 1.0
        sites = sites[np.sort(np.argpartition(keys, most)[:most])]
    return ThinPlateBasis(sites, order, what, rank, as_mgcv=as_mgcv)


def distinct_sites(x: Array) -> tuple[Array, Array]:
    """The sorted distinct rows, and which of them each row is."""
    sort = np.lexsort(x.T[::-1])
    new = np.append(True, (np.diff(x[sort], axis=0) != 0).any(axis=1))
    which = np.empty(len(x), int)
    which[sort] = np.cumsum(new) - 1
    return x[sort[new]], which


def _require_unisolvent(polynomials: Array, what: str, order: int) -> None:
    """Refuse sites that do not determine the unpenalized polynomials."""
    sites, needed = polynomials.shape
    if sites <= needed:
        raise IdentifiabilityError(
            f"A thin-plate spline in {what} needs more than {needed} distinct sites; "
            f"there are {sites}."
        )
    norms = np.linalg.norm(polynomials, axis=0)
    if not norms.all() or np.linalg.cond(polynomials / norms) > 1e8:
        raise IdentifiabilityError(
            f"The sites in {what} are collinear: they lie on a line, or on another "
            f"set where a polynomial of degree {order - 1} vanishes. Drop a predictor."
        )
