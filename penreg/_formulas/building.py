"""Stage 4: the response, design and offset of any one chunk."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from penreg import _limits
from penreg._blocks import fill_blocks
from penreg._checks import listing, warn
from penreg._design import columns, sample
from penreg._formulas.learning import Encoding, response_column
from penreg._formulas.reading import Chunk
from penreg._formulas.smooths import Smooth
from penreg._types import Array, Matrix
from penreg.errors import DataWarning


def response(encoding: Encoding, chunk: Chunk) -> tuple[Array, Any]:
    """As floats and, if it has two labels, the one that counts as 1."""
    name, column = encoding.response.name, response_column(encoding.response, chunk)
    y, event = sample.response(
        column, name, encoding.outcomes is not None, encoding.outcomes
    )
    columns.require_finite(y, name, chunk.index)
    return y, event


def matrix(
    encoding: Encoding, chunk: Chunk, only: Collection[object] | None = None
) -> Array:
    """With `only`, the columns of the other parts are zero."""
    n, p = len(chunk.index), encoding.starts[-1]
    _limits.check_cells(
        "The design matrix", n, p, "Use fewer terms, or factors with fewer levels."
    )
    x = np.zeros((n, p), order="F")
    for part, start in zip(encoding.parts, encoding.starts, strict=False):
        if n and (only is None or part in only):
            fill_blocks(
                part.columns(chunk), x[:, start : start + part.width], part.width
            )
    return x


def offset(encoding: Encoding, chunk: Chunk) -> Array | None:
    parts = [variable(chunk)[:, 0] for variable in encoding.offsets]
    return np.sum(parts, axis=0) if parts else None


def new_levels(
    encoding: Encoding, chunk: Chunk, only: Collection[object]
) -> Matrix | None:
    """Where a random effect's level is new, the row that its first level would have."""
    found, said = [], []
    for part, start in zip(encoding.parts, encoding.starts, strict=False):
        if (
            isinstance(part, Smooth)
            and part.random
            and part in only
            and part.novel(chunk).any()
        ):
            rows = np.flatnonzero(part.novel(chunk))
            points = part.inputs.points(chunk)[rows].astype(float)
            points[:, part.inputs.factors] = 0
            block = sparse.csr_array(part.basis.local(points).matrix()) @ part.mixing
            for term in part.terms(start):
                own = sparse.coo_array(
                    block * part.multiplier(chunk, term.name)[rows, None]
                )
                found.append((own.data, rows[own.row], own.col + term.columns.start))
            said.append(f"{part.name} in rows {listing(chunk.index[rows], 3)}")
    if not found:
        return None
    warn(
        f"There are new levels of {' and of '.join(said)}. Their effects are "
        "predicted at zero, and their variance is in the intervals.",
        DataWarning,
    )
    values, *where = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, where), (len(chunk.index), encoding.starts[-1]))
