"""Stage 4: the response, design and offset of any one chunk."""

from typing import Any

import numpy as np

from penreg import _limits
from penreg._blocks import fill_blocks
from penreg._design import columns, sample
from penreg._formulas.learning import Encoding, response_column
from penreg._formulas.reading import Chunk
from penreg._types import Array


def response(encoding: Encoding, chunk: Chunk) -> tuple[Array, Any]:
    """As floats and, if it has two labels, the one that counts as 1."""
    name, column = encoding.response.name, response_column(encoding.response, chunk)
    y, event = sample.response(
        column, name, encoding.outcomes is not None, encoding.outcomes
    )
    columns.require_finite(y, name, chunk.index)
    return y, event


def matrix(encoding: Encoding, chunk: Chunk, only: object = None) -> Array:
    """With `only`, the columns of the other parts are zero."""
    n, p = len(chunk.index), encoding.starts[-1]
    _limits.check_cells(
        "The design matrix", n, p, "Use fewer terms, or factors with fewer levels."
    )
    x = np.zeros((n, p), order="F")
    for part, start in zip(encoding.parts, encoding.starts, strict=False):
        if n and (only is None or part is only):
            fill_blocks(
                part.columns(chunk), x[:, start : start + part.width], part.width
            )
    return x


def offset(encoding: Encoding, chunk: Chunk) -> Array | None:
    parts = [variable(chunk)[:, 0] for variable in encoding.offsets]
    return np.sum(parts, axis=0) if parts else None
