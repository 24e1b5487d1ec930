"""How far each row moves many functions together, with no rows-by-functions array."""

from typing import Any

import numpy as np

from penreg._blocks import fill_blocks
from penreg._solvers.absorbed.readout import AbsorbedReadout
from penreg._types import Array, Matrix


def row_forms(readout: Any, metric: Matrix, rows: Array) -> Array:
    """diag(L' metric L) at ascending rows, for a readout L of a design's columns."""
    if isinstance(readout, AbsorbedReadout):
        return readout.row_forms(metric, rows)
    root, u = readout.sampling_root(), readout.smoother.u
    if u.implicit and len(rows) == u.n:
        axes = readout.smoother.problem.axes
        root = root @ axes.transform.T
        return axes.factor.design.quadratic_forms(root.T @ (metric @ root))

    def forms(block: slice) -> Array:
        weights = root @ u[rows[block]].T
        return np.einsum("ij,ij->j", weights, metric @ weights)

    return fill_blocks(forms, np.empty(len(rows)), u.rank)
