"""Function bases whose roughness penalties are diagonal.

In a basis of curves or surfaces the first function is the constant 1, so that a term
is centred by dropping it and subtracting the means of the others.
"""

import abc

import numpy as np

from penreg._matrices.band import Band
from penreg._types import Array, Matrix


class Basis(abc.ABC):
    """Combinations, by `mixing`, of functions of which few are nonzero at a point."""

    penalties: Array  # a row of weights for each penalty
    mixing: Matrix

    @abc.abstractmethod
    def local(self, x: Array) -> Band:
        """Those functions at the rows of `x`, which has a column for each variable."""

    def evaluate(self, x: Array) -> Array:
        return self.local(x).times(self.mixing)

    def raw(self, x: Array) -> Matrix:
        """The functions before the mixing."""
        return self.local(x).matrix()


def diagonalized(values: Array, null: Array, rough: Array) -> tuple[Array, Array]:
    """Combinations c with orthonormal ``values @ c``, and each one's |rough @ c|^2.

    Those that span `null` come first, and have no penalty.
    """
    root = np.linalg.qr(values, mode="r")
    orthonormal = np.linalg.solve(root, np.linalg.qr(root @ null, mode="complete")[0])
    free, rest = np.split(orthonormal, [null.shape[1]], axis=1)
    _, singular, vt = np.linalg.svd(rough @ rest, full_matrices=False)
    weights = np.concatenate([np.zeros(null.shape[1]), singular[::-1] ** 2])
    return np.hstack([free, rest @ vt[::-1].T]), weights


class Rebased(Basis):
    """The same functions and penalty, in a basis that is orthonormal in another sense.

    A product of bases, or a penalty on a null space, depends on that sense. `values`
    has rows whose squares measure each function. With `means`, all functions after
    the constant are centred, and the constant is left out of the measure.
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
            mixing, weights = (
                np.column_stack([np.eye(len(span))[0], mixing]),
                np.r_[0, weights],
            )
        self.mixing, self.penalties = base.mixing @ mixing, weights[None]

    def local(self, x: Array) -> Band:
        return self._base.local(x)

    def raw(self, x: Array) -> Matrix:
        return self._base.raw(x)
