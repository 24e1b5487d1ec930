"""The triangular factor R of a design, to which least squares reduces."""

from dataclasses import dataclass

import numpy as np

from penreg._blocks import reduce_blocks
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix, triangle, weighted_mean
from penreg._types import Array

# Rounding in a Gram matrix is amplified by its condition number, so below this
# bound its Cholesky factor still carries about 12 digits.
SAFE_GRAM_CONDITION = 1e4


@dataclass(frozen=True)
class Factor:
    """A least-squares problem cut down to at most p rows.

    For every b, ``|y - X b|^2 = |z - r b|^2 + rss``. Where X has no more rows than
    columns, `r` is X itself, and is not formed until it is needed.
    """

    design: DesignMatrix
    y: Array  # whitened, less `level`
    level: float
    triangle: Array | None
    z: Array
    rss: float
    by_gram: bool = False  # the Gram matrix was safe

    @property
    def wide(self) -> bool:
        return self.design.n <= self.design.p

    @cached_property
    def r(self) -> Array:
        return self.design[:] if self.triangle is None else self.triangle

    def columns(self, which: slice | Array) -> Array:
        """Some columns of `r`, as a new array."""
        return (
            self.design.columns(which)
            if self.triangle is None
            else self.r[:, which].copy()
        )

    @cached_property
    def column_norms(self) -> Array:
        if self.triangle is not None:
            return np.sqrt(np.einsum("ij,ij->j", self.r, self.r))
        return np.sqrt(self.design.column_squares())


def factorize(design: DesignMatrix, response: Array) -> Factor:
    """Reduce the rows in blocks: by their Gram matrix if that is safe, else by QR."""
    level = 0.0 if design.intercept is None else weighted_mean(response, design.weights)
    y = design.whiten(response - level)
    if design.n <= design.p:
        return Factor(design, y, level, None, y, 0.0)
    r = _by_cholesky(design, y)
    by_gram, r = r is not None, _by_householder(design, y) if r is None else r
    return Factor(
        design, y, level, r[:-1, :-1], r[:-1, -1], float(r[-1, -1] ** 2), by_gram
    )


def _by_cholesky(design: DesignMatrix, y: Array) -> Array | None:
    """R of [X y] from its Gram matrix; None if that is too ill-conditioned."""
    both = design.gram(None, y)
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


def _by_householder(design: DesignMatrix, y: Array) -> Array:
    """R of [X y] by QR, a block of rows at a time."""

    def reduced(b: slice) -> Array:
        block = np.column_stack([design[b], y[b]])
        return triangle(block) if len(block) > 2 * design.p else block

    return triangle(reduce_blocks(reduced, design.n, design.p, triangle))
