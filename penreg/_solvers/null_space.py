"""The directions of the coefficients that neither a row nor a penalty informs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from penreg._blocks import fill_blocks
from penreg._lazy import cached_property
from penreg._matrices.structured import StructuredDesign
from penreg._types import Array, Matrix

CANCELLED = 1e-8  # a sum this small beside its terms is zero


@dataclass(frozen=True)
class NullSpace:
    """The null space of the unpenalized columns."""

    empty: Array  # the columns that are zero in every row
    directions: Array  # a basis of the rest of the null space, as columns
    pinned: Array  # for each dimension, the coordinate that is held at zero

    @cached_property
    def hidden(self) -> Array:
        """For each coefficient, whether it is not estimable."""
        return self.empty | self.directions.any(axis=1)

    def hides(self, points: Matrix) -> Array:
        """For each row c, whether c'b is not estimable."""
        points = points.sparse() if isinstance(points, StructuredDesign) else points
        rows = sparse.csr_array(points) if sparse.issparse(points) else points
        reach, empty = np.abs(self.directions), self.empty.astype(float)

        def moved(b: slice) -> Array:
            block = rows[b]
            size = abs(block)
            far = np.abs(block @ self.directions) > CANCELLED * (size @ reach)
            return far.any(axis=1) | (size @ empty > 0)

        return fill_blocks(moved, np.empty(rows.shape[0], bool), reach.shape[1] + 1)

    def absorbs(self, columns: slice) -> bool:
        """Whether the other columns reproduce every one of these."""
        block = self.directions[columns][~self.empty[columns]]
        if len(block) > block.shape[1] or not self.hidden[columns].all():
            return False
        block = block / np.linalg.norm(block, axis=1, keepdims=True)
        return not len(block) or np.linalg.matrix_rank(block, CANCELLED) == len(block)


class Estimable:
    """The part of a readout that knows which of its functions the data determine."""

    size: int
    points: Any
    smoother: Any

    @cached_property
    def pinned_value(self) -> Array:
        """The functions at one solution, which is arbitrary where they are `hidden`."""
        raise NotImplementedError

    @cached_property
    def hidden(self) -> Array:
        null = self.smoother.null_space
        return np.zeros(self.size, bool) if null is None else null.hides(self.points)

    @cached_property
    def value(self) -> Array:
        if self.smoother.null_space is None:
            return self.pinned_value
        return np.where(self.hidden, np.nan, self.pinned_value)
