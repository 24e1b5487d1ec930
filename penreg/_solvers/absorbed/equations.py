"""The normal equations ``(X'X + P) b = X'y`` of an arrowhead, at one penalty.

A random effect is aliased with the intercept, so only P determines some directions N,
with X N = 0. As lam falls, rounding in X'X swamps P there. `AliasedEquations` makes
those directions coordinates, in which X is exactly zero and the matrix is still an
arrowhead. Write b = T c, where T is the identity with N in place of some columns.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from penreg._matrices.arrowhead import Arrowhead, LevelRows
from penreg._matrices.design import scale_rows
from penreg._solvers.hessian import NULL_EIGENVALUE, ArrowheadHessian
from penreg._types import Array, Matrix

MOST_CONDITION = 1e6  # past this a Hessian has lost too many digits
_ROUNDING = 1e-9  # a smaller share of a null direction is zero
_ALIASED = 1e-11  # a combination of columns is null if it cancels to this share


class Equations:
    """The equations in coordinates c, which here are the coefficients themselves."""

    def __init__(
        self,
        rows: LevelRows,
        gram: Arrowhead,
        xtwy: Array,
        penalty: Array,
        pseudo: bool = False,
    ) -> None:
        self.rows, self.gram, self.xtwy, self.penalty = rows, gram, xtwy, penalty
        self.hessian = self.factorize(gram, pseudo)

    def factorize(self, gram: Arrowhead, pseudo: bool = False) -> ArrowheadHessian:
        """The Hessian for the Gram matrix of `rows` under any weights."""
        return ArrowheadHessian(gram, self.penalty, pseudo)

    def to_coefficients(self, c: Array) -> Array:
        """T c."""
        return c

    def to_scores(self, v: Array) -> Array:
        """T'v."""
        return v

    def other_columns(self, own: Matrix, rest: Matrix) -> Matrix:
        """The part of C T outside the levels, from the two parts of C."""
        return rest

    def variances(self, hessian: ArrowheadHessian) -> Array:
        """diag(A^-1), for the coefficients."""
        return hessian.inverse.diagonal()

    def penalize(self, c: Array) -> Array:
        """T'P T c."""
        return self.to_scores(scale_rows(self.to_coefficients(c), self.penalty))

    def roughness(self, c: Array) -> Array:
        """b'P b, for each column of coordinates."""
        return self.penalty @ self.to_coefficients(c) ** 2


class Aliases:
    """The directions N, each of which replaces one `pinned` column outside the levels.

    `pinned` counts among those other columns, and `columns` among all.
    """

    def __init__(self, rows: LevelRows, gram: Arrowhead, root: Array) -> None:
        plain = ArrowheadHessian(gram, np.zeros(rows.p))
        values, vectors = plain.spectrum
        null = vectors[:, values < NULL_EIGENVALUE]
        self.pinned = self.columns = np.empty(0, int)
        if not null.size:
            return
        pinned = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        rest = scale_rows(null, 1 / gram.split(sizes)[1])
        rest = rest @ np.linalg.inv(rest[pinned])
        null = gram.joined(-plain.ratios @ rest, rest)
        parts = np.abs(scale_rows(null, sizes))
        null[parts < _ROUNDING * parts.max(axis=0)] = 0.0
        # X'X cannot tell a null direction from a very short one, but the rows can.
        probe = null / parts.max(axis=0) @ (2 + np.sin(np.arange(len(pinned))))
        if np.linalg.norm(root * rows.times(probe)) > _ALIASED * np.linalg.norm(
            probe * sizes
        ):
            return
        self.pinned, self.null = pinned, null
        self.columns = gram.split(np.arange(rows.p))[1][pinned]
        self.kept = np.ones(len(rest))
        self.kept[pinned] = 0.0
        self.rows = replace(rows, rest=rows.rest @ sparse.diags_array(self.kept))
        self.gram = replace(
            gram,
            border=gram.border * self.kept,
            corner=gram.corner * np.outer(self.kept, self.kept),
        )

    def to_scores(self, v: Array) -> Array:
        """T'v."""
        scores = v.copy()
        scores[self.columns] = self.null.T @ v
        return scores

    def of_diagonal(self, diagonal: Array) -> Arrowhead:
        """T' diag(diagonal) T."""
        levels, rest = self.gram.split(diagonal)
        border, corner = np.zeros_like(self.gram.border), np.diag(rest)
        border[:, self.pinned], corner[:, self.pinned] = self.gram.split(
            self.to_scores(scale_rows(self.null, diagonal))
        )
        corner[self.pinned] = corner[:, self.pinned].T
        return Arrowhead(self.gram.block, levels, border, corner)


class _AliasedHessian(ArrowheadHessian):
    """T'A T, given `whole`. A diagonal in `sandwich` is over the coefficients."""

    def __init__(self, aliases: Aliases, whole: Arrowhead, pseudo: bool) -> None:
        super().__init__(whole, np.zeros(len(aliases.null)), pseudo)
        self._aliases = aliases

    def sandwich(self, middle: Arrowhead | Array) -> Arrowhead:
        if not isinstance(middle, Arrowhead):
            middle = self._aliases.of_diagonal(middle)
        return super().sandwich(middle)


class AliasedEquations(Equations):
    """The equations in coordinates that keep their digits however small lam is."""

    def __init__(self, aliases: Aliases, xtwy: Array, penalty: Array) -> None:
        self._aliases, xtwy = aliases, xtwy.copy()
        xtwy[aliases.columns] = 0.0
        super().__init__(aliases.rows, aliases.gram, xtwy, penalty)

    def factorize(self, gram: Arrowhead, pseudo: bool = False) -> ArrowheadHessian:
        whole = added(gram, self._aliases.of_diagonal(self.penalty))
        return _AliasedHessian(self._aliases, whole, pseudo)

    def to_coefficients(self, c: Array) -> Array:
        b, columns = c.copy(), self._aliases.columns
        b[columns] = 0.0
        return b + self._aliases.null @ c[columns]

    def to_scores(self, v: Array) -> Array:
        return self._aliases.to_scores(v)

    def other_columns(self, own: Matrix, rest: Matrix) -> Matrix:
        aliases = self._aliases
        levels, others = self.gram.split(aliases.null)
        along = own @ levels + rest @ others
        along[np.abs(along) < _ALIASED * (abs(rest) @ np.abs(others))] = 0.0
        along = sparse.csr_array(along) if sparse.issparse(rest) else along
        place = sparse.eye_array(len(others), format="csr")[aliases.pinned]
        return rest @ sparse.diags_array(aliases.kept) + along @ place

    def variances(self, hessian: ArrowheadHessian) -> Array:
        null, columns = self._aliases.null, self._aliases.columns
        inverse, pinned = hessian.inverse, self._aliases.pinned
        cross = self.gram.joined(inverse.border[:, pinned], inverse.corner[:, pinned])
        own, square = inverse.diagonal(), cross[columns]
        own[columns], cross[columns] = 0.0, 0.0
        return own + np.einsum("ij,ij->i", null, 2 * cross + null @ square)


def added(a: Arrowhead, b: Arrowhead, sign: float = 1.0) -> Arrowhead:
    """a + sign * b."""
    return Arrowhead(
        a.block,
        a.levels + sign * b.levels,
        a.border + sign * b.border,
        a.corner + sign * b.corner,
    )
