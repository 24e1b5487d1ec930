"""Stage 4: the response, design and offset of any one chunk."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._arguments import listing, warn
from penreg._blocks import fill_blocks
from penreg._data import columns, sample
from penreg._formulas.learning import Encoding, response_column
from penreg._formulas.parametric import Parametric
from penreg._formulas.reading import Chunk
from penreg._formulas.smooths import Smooth
from penreg._matrices import structured
from penreg._matrices.band import Band
from penreg._matrices.nonzeros import Banded, Compressed, Nonzeros
from penreg._matrices.structured import StructuredDesign
from penreg._types import Array, Matrix
from penreg.errors import DataWarning


def response(encoding: Encoding, chunk: Chunk) -> tuple[Array, Any]:
    """The response as floats and, if it has two labels, the label coded as 1."""
    name, column = encoding.response.name, response_column(encoding.response, chunk)
    y, event = sample.response(
        column, name, encoding.outcomes is not None, encoding.outcomes
    )
    columns.require_finite(y, name, chunk.index)
    columns.require_finite_variance(y, name, chunk.index)
    return y, event


def require_finite_variances(encoding: Encoding, chunk: Chunk) -> None:
    for variable in dict.fromkeys(v for part in encoding.parts for v in part.factors):
        columns.require_finite_variance(variable(chunk), variable.name, chunk.index)


def matrix(
    encoding: Encoding, chunk: Chunk, only: Collection[object] | None = None
) -> Matrix:
    """The model matrix of a chunk: dense, or structured where that is cheaper.

    With `only`, the columns of all other parts are zero.
    """
    n, p = len(chunk.index), encoding.starts[-1]
    instead = "Use fewer terms, or factors with fewer levels."
    one_hot = [
        slice(a, a + part.width)
        for part, a in zip(encoding.parts, encoding.starts, strict=False)
        if _worth_absorbing(part, n)
    ]
    block = max(one_hot, key=lambda b: b.stop - b.start, default=slice(0, 0))
    nonzeros = sum(part.nonzeros for part in encoding.parts)
    if n and (block.stop or structured.worth_it(n, p, nonzeros)):
        _limits.check_cells("The design's nonzeros", n, nonzeros, instead)
        return _structured(encoding, chunk, only, block)
    _limits.check_cells("The design matrix", n, p, instead)
    x = np.zeros((n, p), order="F")
    for part, start in zip(encoding.parts, encoding.starts, strict=False):
        if n and (only is None or part in only):
            fill_blocks(
                part.columns(chunk), x[:, start : start + part.width], part.width
            )
    return x


def _worth_absorbing(part: Parametric | Smooth, n: int) -> bool:
    """Whether a part is a factor that a solver should absorb.

    A random effect pays sooner. Its columns sum to the constant, so that otherwise X'X
    is singular, and the rows must go through QR.
    """
    levels = part.width
    sooner = (
        isinstance(part, Smooth)
        and levels >= _thresholds.ABSORBED_RANDOM_LEVELS
        and n * levels**2 >= _thresholds.ABSORBED_RANDOM_WORK
    )
    return (sooner or levels >= _thresholds.ABSORBED_LEVELS) and part.one_hot


def _structured(
    encoding: Encoding, chunk: Chunk, only: Collection[object] | None, block: slice
) -> StructuredDesign:
    """The model matrix as Z M, with Z sparse and M small.

    `block` has the columns of a large factor, which the solver may absorb.
    """
    n = len(chunk.index)
    # Z starts with a column of ones, so that a column far from the origin can be
    # shifted towards it. This avoids cancellation in Z'WZ.
    bands, mixings, shifts = [Band.dense(np.broadcast_to(1.0, (n, 1)))], [], []
    for part in encoding.parts:
        if not part.factors or not (only is None or part in only):
            shifts.append(np.full(part.width, float(only is None or part in only)))
            mixings.append(sparse.csr_array((0, part.width)))
            continue
        for band, mixing in part.factored(chunk):
            shift = np.zeros(band.width)
            if isinstance(part, Parametric) and band.values.shape[1] == band.width:
                some = band.values[:: n // 100 + 1]
                shift = some[0] * (np.abs(some[0]) > 10 * some.std(axis=0))
                band = Band.dense(band.values - shift) if shift.any() else band
            bands.append(band)
            mixings.append(sparse.csr_array(mixing))
            shifts.append(shift @ mixing)
    mixing = sparse.vstack(
        [sparse.csr_array(np.concatenate(shifts)[None]), sparse.block_diag(mixings)]
    )
    z: Nonzeros = Banded.of(bands)
    if block.stop or z.shape[1] > _thresholds.BANDED_COLUMNS:
        z = Compressed(z.rows(slice(None)))
    return StructuredDesign(z, mixing, block)


def offset(encoding: Encoding, chunk: Chunk) -> Array | None:
    """The sum of the formula's offset() terms, or None if it has none."""
    parts = [variable(chunk)[:, 0] for variable in encoding.offsets]
    return np.sum(parts, axis=0) if parts else None


def has_new_levels(parts: Collection[object], chunk: Chunk) -> bool:
    return any(
        isinstance(v, Smooth) and v.random and v.novel(chunk).any() for v in parts
    )


def new_levels(
    encoding: Encoding, chunk: Chunk, only: Collection[object]
) -> Matrix | None:
    """Model matrix rows for the levels of random effects that the fit has not seen.

    A new level has the same prior variance as any other, so it borrows the first
    level's columns. The result is None if no level is new.
    """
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
