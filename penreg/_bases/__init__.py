"""Function bases whose roughness penalties are diagonal.

A basis has `evaluate(x)` and `penalties`, one row of weights for each penalty. In
a basis of curves or surfaces the first function is the constant 1, so that a term
is centred by dropping it and subtracting the means of the others.
"""

from typing import Protocol

from penreg._types import Array


class Basis(Protocol):
    penalties: Array

    def evaluate(self, x: Array) -> Array:
        """The functions at the rows of `x`, which has a column for each variable."""

    def raw_norm(self, x: Array) -> Array:
        """The length of each row in the basis that this one was made from."""
