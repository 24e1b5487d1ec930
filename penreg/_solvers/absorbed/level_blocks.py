"""Blocks of M for sets that hold many levels, in time linear in their rows.

On a set, M = D - F F' with D = I - E E', in the symbols of `smoother`. Call the rows of
one level in one set a cell. D is the identity but for one direction in each cell, so
its powers need only the cells' sums. With G = D^-1/2 F, M is D^1/2 (I - G G') D^1/2,
and only I - G'G is factorized, which has a row for each column that is not absorbed.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from penreg._matrices.design import scale_rows
from penreg._types import Array

_WHOLE_LEVEL = 1e-12  # a smaller eigenvalue of D is rounding: the level is lost
_NULL_EIGENVALUE = 1e-10  # a smaller eigenvalue of I - G'G counts as 0


class LevelBlocks:
    """M[J, J] for a stack of sets, from F, the entries `a` of E, and the rows' levels.

    `least` is a lower bound on the nonzero eigenvalues of each block. Where it is tiny,
    the block's rank is in doubt, and the results must not be used.
    """

    def __init__(self, f: Array, a: Array, codes: Array) -> None:
        count, span = len(a), int(codes.max()) + 1
        keys = codes + span * np.arange(count)[:, None]
        cells, cell = np.unique(keys.ravel(), return_inverse=True)
        self._shape, (self._owner, self._level) = a.shape, np.divmod(cells, span)
        self._summing = sparse.csc_array(
            (a.ravel(), cell, np.arange(a.size + 1)), (len(cells), a.size)
        )
        self._spreading = self._summing.T
        self._share = share = np.bincount(cell, a.ravel() ** 2)
        self._whole = 1 - share < _WHOLE_LEVEL
        root = np.sqrt(np.where(self._whole, 1.0, 1 - share))
        self._gain = np.where(self._whole, -1.0, 1 / (root * (1 + root)))
        self.least = np.minimum.reduceat(
            root**2, np.searchsorted(self._owner, np.arange(count))
        )
        # F is orthogonal to a whole level already, or H would exceed the identity.
        self._g = f if self._whole.all() else self._half_inverse(f)
        gram = self._g.transpose(0, 2, 1) @ self._g
        norms = np.sqrt(np.einsum("sij,sij->s", gram, gram))
        core, self._null = np.subtract(np.eye(f.shape[2]), gram, out=gram), {}
        smallest, unsafe = 1 - norms, np.flatnonzero(norms > 0.9)
        values, vectors = np.linalg.eigh(core[unsafe])
        null = values < _NULL_EIGENVALUE
        smallest[unsafe] = np.where(null, 1.0, values).min(axis=1, initial=1.0)
        self.least *= smallest
        for i in np.flatnonzero(null.any(axis=1)):
            s, lost = unsafe[i], vectors[i][:, null[i]]
            core[s] += lost @ lost.T  # regular, and unchanged on its range
            own = self._summing[:, s * a.shape[1] : (s + 1) * a.shape[1]]
            basis = self._g[s] @ lost
            basis += own.T @ scale_rows(own @ basis, self._gain)
            self._null[s] = np.linalg.qr(basis)[0]
        self._factors = [
            lapack.dpotrf(c.T, lower=True, clean=False, overwrite_a=True)[0]
            for c in core
            if c.size
        ]

    def _half_inverse(self, v: Array) -> Array:
        """D^-1/2 v, by the pseudo-inverse."""
        sums = self._summing @ v.reshape(self._summing.shape[1], v.shape[2])
        return v + (self._spreading @ scale_rows(sums, self._gain)).reshape(v.shape)

    def _in_range(self, v: Array) -> Array:
        """v less its part in the null spaces that do not come from whole levels."""
        v = v.copy() if self._null else v
        for s, basis in self._null.items():
            v[s] -= basis @ (basis.T @ v[s])
        return v

    def solve(self, v: Array) -> Array:
        """M[J, J]^+ v, for v of shape (sets, rows, right-hand sides)."""
        v = self._half_inverse(self._in_range(v))
        v += self._g @ self._core_solve(self._g.transpose(0, 2, 1) @ v)
        return self._in_range(self._half_inverse(v))

    def _core_solve(self, scores: Array) -> Array:
        """(I - G'G)^-1 scores, in place."""
        for factor, own in zip(self._factors, scores, strict=False):
            own[:] = lapack.dpotrs(factor, own, lower=True)[0]
        return scores

    def level_square(self, d: Array, s: Array) -> Array:
        """d'E diag(s) E'd for each set, where s has an entry for each level."""
        sums = self._summing @ d.ravel()
        return np.bincount(self._owner, s[self._level] * sums**2)

    def edf_lost(self, u: Array, s: Array) -> Array:
        """tr(M^+ B) plus M's nullity, for ``B = E diag(s) E' + u F' + F u'``.

        B must vanish on the null space of M, so that any generalized inverse serves.
        """
        g, u = self._g, self._half_inverse(u)
        gt, cells = g.transpose(0, 2, 1), self._summing.shape[1]
        weights = s[self._level] / np.where(self._whole, np.inf, 1 - self._share)
        sums = scale_rows(self._summing @ g.reshape(cells, -1), weights)
        # With D^-1/2 on both sides of B, the inverse is I + G (I - G'G)^-1 G'.
        middle = gt @ (self._spreading @ sums).reshape(g.shape)
        middle += 2 * (gt @ u) @ (gt @ g)
        return (
            np.bincount(self._owner, weights * self._share)
            + 2 * np.einsum("sij,sij->s", u, g)
            + np.einsum("sii->s", self._core_solve(middle))
            + self.null_spaces()[1]
        )

    def null_spaces(self) -> tuple[Array, Array]:
        """A generic null vector of each block, and each block's nullity."""
        if not self._null and not self._whole.any():
            return np.zeros(self._shape), np.zeros(self._shape[0], int)
        # Irregular coefficients, so that the null vectors do not cancel in any row.
        mixture = self._whole * (2 + np.sin(np.arange(len(self._whole))))
        vectors = (self._spreading @ mixture).reshape(self._shape)
        nullity = np.bincount(self._owner[self._whole], minlength=len(vectors))
        for s, basis in self._null.items():
            vectors[s] += basis @ (2 + np.cos(np.arange(basis.shape[1])))
            nullity[s] += basis.shape[1]
        return vectors, nullity
