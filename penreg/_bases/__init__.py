"""Function bases whose roughness penalties are diagonal.

In a basis of curves or surfaces the first function is the constant 1, so that a term
is centred by dropping it and subtracting the means of the others.
"""

import abc

import numpy as np

from penreg._matrices.band import Band
from penreg._matrices.nonzeros import dense
from penreg._types import Array, Matrix


class Basis(abc.ABC):
    """A basis B(x) = local(x) @ mixing, in which each penalty is diagonal.

    Few of the local functions, such as B-splines, are nonzero at any point.
    """

    penalties: Array  # the diagonal of each penalty matrix, as a row
    mixing: Matrix

    @abc.abstractmethod
    def local(self, x: Array) -> Band:
        """The local functions at the rows of `x`, which has a column a covariate."""

    def evaluate(self, x: Array) -> Array:
        # Not `Band.times`: on symmetric knots, the rounding here settles the signs of
        # reparameterized functions, which saved coefficients rely on.
        return dense(self.local(x).matrix() @ self.mixing)

    def raw(self, x: Array) -> Matrix:
        """The textbook basis at `x`, before it is transformed to a diagonal penalty."""
        return self.local(x).matrix()


def diagonalized(
    values: Array, null: Array, penalty_root: Array
) -> tuple[Array, Array]:
    """The Demmler-Reinsch basis C, and the diagonal of its penalty.

    ``values @ C`` has orthonormal columns, and C'D'DC is diagonal for D =
    `penalty_root`. The columns that span the penalty's null space, `null`, come first.
    """
    root = np.linalg.qr(values, mode="r")
    orthonormal = np.linalg.solve(root, np.linalg.qr(root @ null, mode="complete")[0])
    free, rest = orthonormal[:, : null.shape[1]], orthonormal[:, null.shape[1] :]
    _, singular, vt = np.linalg.svd(penalty_root @ rest, full_matrices=False)
    weights = np.concatenate([np.zeros(null.shape[1]), singular[::-1] ** 2])
    return np.hstack([free, rest @ vt[::-1].T]), weights


class Reparameterized(Basis):
    """A basis with the span and penalty of `base`, orthonormal in another norm.

    A tensor product's penalties, and a penalty on the null space, depend on that norm.
    The norm of coefficients c is |values @ c|. With `means`, all functions after the
    constant are centred, and the constant is left out of the norm.
    """

    def __init__(self, base: Basis, values: Array, means: Array | None = None) -> None:
        self._base, weights = base, base.penalties[0]
        span = np.eye(len(weights))
        if means is not None:
            span = (span - np.outer(span[0], means))[:, 1:]
        null = np.eye(span.shape[1])[:, weights[-span.shape[1] :] == 0]
        mixing, weights = diagonalized(
            values @ span, null, np.sqrt(weights)[:, None] * span
        )
        size = np.linalg.norm(values[:, 0])  # so that the constant is still 1
        mixing, weights = span @ mixing * size, weights * size**2
        mixing *= np.sign(
            mixing[np.abs(mixing).argmax(axis=0), np.arange(len(weights))]
        )
        if means is not None:
            mixing = np.column_stack([np.eye(len(span))[0], mixing])
            weights = np.r_[0, weights]
        self.mixing, self.penalties = base.mixing @ mixing, weights[None]

    def local(self, x: Array) -> Band:
        return self._base.local(x)

    def raw(self, x: Array) -> Matrix:
        return self._base.raw(x)
