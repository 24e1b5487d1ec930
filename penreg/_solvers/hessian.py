"""Factorizations of A = X'WX + diag(penalty), for a dense or an arrowhead X'WX."""

import numpy as np
from scipy.linalg import lapack

from penreg._lazy import cached_property
from penreg._matrices.arrowhead import Arrowhead, weighted_gram
from penreg._matrices.design import scale_rows
from penreg._types import Array

# A smaller eigenvalue of a unit-scale Schur complement counts as 0.
NULL_EIGENVALUE = 1e-11


class PenalizedHessian:
    """A = gram + diag(penalty), by Cholesky's method, which needs no scaling."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        self.gram = gram
        diagonal = gram.diagonal() + penalty
        positive = diagonal > 0
        diagonal = np.where(positive, diagonal, 1.0)
        # Rounding can leave A indefinite. A nudge then changes the step that is
        # taken, but not the point at which the gradient vanishes.
        for nudge in (0.0, 1e-13, 1e-10, 1e-7, 1.0):
            a = gram.copy()
            a.flat[:: len(a) + 1] = diagonal * (1 + nudge)
            self._root, failed = lapack.dpotrf(a.T, lower=True, overwrite_a=True)
            if not failed:
                break
        self.definite = not nudge and bool(positive.all())
        self.log_det = np.inf if failed else 2 * np.log(self._root.diagonal()).sum()

    def solve(self, v: Array) -> Array:
        return lapack.dpotrs(self._root, v, lower=True)[0]

    @cached_property
    def inverse(self) -> Array:
        half = lapack.dtrtri(self._root, lower=True)[0]
        return half.T @ half

    def sandwich(self, diagonal: Array) -> Array:
        """A^-1 diag(diagonal) A^-1."""
        return (self.inverse * diagonal) @ self.inverse

    def pair_traces(self, parts: Array) -> Array:
        """tr(A^-1 S_j A^-1 S_k), for diagonal matrices S that are given as rows."""
        return parts @ self.inverse**2 @ parts.T


class ArrowheadHessian:
    """A = gram + diag(penalty) with a factor's levels absorbed, in linear time.

    Let D be the levels' diagonal block of A, R = D^-1 border, and K the inverse of the
    Schur complement. Then ``A^-1 = diag(1 / D, 0) + V K V'``, where V is -R stacked on
    the identity. With `pseudo`, A^-1 is a generalized inverse. A level with no border
    may stand for `counts` equal ones, in the determinant and traces.
    """

    def __init__(
        self,
        gram: Arrowhead,
        penalty: Array,
        pseudo: bool = False,
        counts: Array | float = 1.0,
    ) -> None:
        self.gram, self._pseudo, self._counts = gram, pseudo, counts
        own, rest = gram.split(penalty)
        d = gram.levels + own
        self.level_inverse = 1 / np.where(d > 0, d, np.inf)
        self.schur = np.diag(rest) + (
            gram.corner - weighted_gram(gram.border, self.level_inverse)
            if own.any()
            else gram.within
        )
        size = gram.corner.diagonal() + rest
        self._size = np.sqrt(np.where(size > 0, size, 1.0))
        self._rest = PenalizedHessian(self.schur, 0 * rest) if len(rest) else None
        self.definite = bool((d > 0).all()) and (
            self._rest is None or self._rest.definite
        )
        self.log_det = float((counts * np.log(np.where(d > 0, d, 1.0))).sum()) + (
            self._rest.log_det if self._rest else 0
        )

    @cached_property
    def ratios(self) -> Array:
        """R = D^-1 border, the regression of the other columns on the levels."""
        return scale_rows(self.gram.border, self.level_inverse)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenpairs of the Schur complement, with A scaled to a unit diagonal."""
        return np.linalg.eigh(self.schur / np.outer(self._size, self._size))

    @cached_property
    def root(self) -> Array:
        """Some F with F F' = K."""
        values, vectors = self.spectrum
        seen = values > (NULL_EIGENVALUE if self._pseudo else 0.0)
        return vectors[:, seen] / np.sqrt(values[seen]) / self._size[:, None]

    @cached_property
    def core(self) -> Array:
        """K, the inverse of the Schur complement."""
        if self._pseudo or self._rest is None:
            return self.root @ self.root.T
        return self._rest.inverse

    @property
    def condition(self) -> float:
        """The largest variance inflation factor, by which rounding is magnified."""
        if not self.definite:
            return np.inf
        return float((self.core.diagonal() * self._size**2).max(initial=1))

    def solve(self, v: Array) -> Array:
        own, rest = self.gram.split(v)
        own = scale_rows(own, self.level_inverse)
        rest = rest - self.gram.border.T @ own
        rest = (
            self.core @ rest
            if self._pseudo or self._rest is None
            else self._rest.solve(rest)
        )
        return self.gram.joined(
            own - scale_rows(self.gram.border @ rest, self.level_inverse), rest
        )

    @cached_property
    def inverse(self) -> Arrowhead:
        """The entries of A^-1 that lie within the arrowhead pattern."""
        border = -self.ratios @ self.core
        levels = self.level_inverse - np.einsum("ij,ij->i", border, self.ratios)
        return Arrowhead(self.gram.block, levels, border, self.core)

    def sandwich(self, middle: Arrowhead | Array) -> Arrowhead:
        """The arrowhead part of A^-1 B A^-1, for an arrowhead or diagonal B."""
        r, k = self.ratios, self.core
        if isinstance(middle, Arrowhead):
            own, cross = middle.levels, middle.border - scale_rows(r, middle.levels)
            half = r.T @ (middle.border + cross) / 2
            inner = middle.corner - half - half.T
        else:
            own, rest = self.gram.split(middle)
            cross = -scale_rows(r, own)
            inner = np.diag(rest) + weighted_gram(r, own)
        corner, first = k @ inner @ k, scale_rows(cross, self.level_inverse) @ k
        border = first - r @ corner
        levels = own * self.level_inverse**2 - np.einsum("ij,ij->i", first + border, r)
        return Arrowhead(self.gram.block, levels, border, corner)

    def pair_traces(self, parts: Array) -> Array:
        """tr(A^-1 S_j A^-1 S_k), for diagonal matrices S that are given as rows."""
        own, rest = (v.T for v in self.gram.split(parts.T))
        within = (
            self._counts
            * self.level_inverse
            * (2 * self.inverse.levels - self.level_inverse)
        )
        # K V'S V; the part from the levels is (-R K)' S R.
        products = [
            self.core * b
            - (self.inverse.border.T @ scale_rows(self.ratios, a) if a.any() else 0.0)
            for a, b in zip(own, rest, strict=True)
        ]
        return own * within @ own.T + np.array(
            [[(a * b.T).sum() for a in products] for b in products]
        )


def hessian_of(
    gram: Array | Arrowhead, penalty: Array
) -> PenalizedHessian | ArrowheadHessian:
    if isinstance(gram, Arrowhead):
        return ArrowheadHessian(gram, penalty)
    return PenalizedHessian(gram, penalty)
