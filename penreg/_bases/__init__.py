"""Function bases whose roughness penalties are diagonal.

In a basis of curves or surfaces the first function is the constant 1, so that a term
is centred by dropping it and subtracting the means of the others.
"""

import abc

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
