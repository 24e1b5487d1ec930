"""Penalties in diagonal form, which is the one form that the dense solver takes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError


def diagonal_matrix(values: Array) -> Matrix:
    """diag(values), sparse when it is large."""
    if len(values) <= _thresholds.DENSE_SIDE:
        return np.diag(values)
    return sparse.diags_array(values, format="csr")


@dataclass(frozen=True)
class Penalty:
    """With b = rotation @ t, the penalty b'Qb is sum(weights * t**2)."""

    weights: Array
    rotation: Array | None = None

    def basis_columns(self, which: Array) -> Array:
        """The columns of the rotation for some of the t."""
        if self.rotation is None:
            return (np.arange(len(self.weights))[:, None] == which).astype(float)
        return self.rotation[:, which]


def diagonalize(q: Matrix) -> Penalty:
    """Check that Q is symmetric and positive semi-definite, and diagonalize it."""
    diagonal = np.array(q.diagonal())
    if (diagonal < 0).any():
        raise _indefinite(f"diagonal entry {int(diagonal.argmin())} is negative")
    if (q != 0).sum() == np.count_nonzero(diagonal):
        return Penalty(diagonal)
    _limits.check_side(
        "A penalty that is not diagonal", len(diagonal), "Use a diagonal penalty.", 7
    )
    q = q.toarray() if sparse.issparse(q) else q
    # On a unit diagonal, the tests below do not depend on the columns' units.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    unit = q / np.outer(scale, scale)
    skew = np.abs(unit - unit.T)
    if skew.max() > 1e-8:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ArgumentError(
            f"The penalty is not symmetric: Q[{i}, {j}] is {q[i, j]:g} and "
            f"Q[{j}, {i}] is {q[j, i]:g}. For a difference matrix D, pass D.T @ D."
        )
    used = np.flatnonzero(q.any(axis=0))
    block = np.ix_(used, used)
    values, vectors = np.linalg.eigh((unit + unit.T)[block] / 2)
    if values[0] < -1e-8 * values[-1]:
        raise _indefinite("it has a negative eigenvalue")
    noise = 8 * np.sqrt(len(used)) * np.finfo(float).eps * values[-1]
    weights, rotation = np.zeros(len(q)), np.eye(len(q))
    weights[used] = np.where(values > max(noise, -2 * values[0]), values, 0.0)
    rotation[block] = vectors / scale[used, None]
    return Penalty(weights, rotation)


def _indefinite(why: str) -> ArgumentError:
    return ArgumentError(
        f"The penalty is indefinite: {why}. It must be positive semi-definite."
    )
