"""Leaving out sets of rows: d_J = M[J, J]^+ e_J, for many sets J at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from penreg import _thresholds
from penreg._blocks import in_threads, slices
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers.protocol import SetFits
from penreg._types import Array

Solve = Callable[[Array, Array], Array]

_NULL_EIGENVALUE = (
    1e-10  # an eigenvalue of a block of M, on a unit diagonal, that counts as 0
)
_OWN = 1e-3  # an eigenvalue of a block of M below which a direction is the set's own
_SLIGHT = 2.0  # the sum of the sets' squared leverages, below which first order serves


def each_set(
    sets: RowSets, width: int, solve: Callable[[Array], tuple[Array, Array, int]]
) -> SetFits:
    """`solve` takes sets of one size as rows, and gives the fields of `SetFits`."""
    d, null_space = np.zeros((2, len(sets.order)))

    def run(batch: tuple[Array, int]) -> int:
        found, unseen, lost = solve(sets.rows(*batch))
        sets.keep_own(d, batch[0], found)
        if lost:
            sets.keep_own(null_space, batch[0], unseen)
        return lost

    batches, lost = sets.batches(width), 0
    if len(d) < _thresholds.THREADED_ROWS:
        return SetFits(d, null_space, sum(map(run, batches)))
    for part in progress(slices(len(batches), 32), "deleting sets"):
        lost += sum(in_threads(run, batches[part]))
    return SetFits(d, null_space, lost)


def pseudo_inverse(blocks: Array) -> tuple[Array, Array, Array]:
    """Eigenvectors of a stack; the inverse eigenvalues; and which of them are 0."""
    values, vectors = np.linalg.eigh(blocks)
    unseen = values < _NULL_EIGENVALUE
    return (
        vectors,
        np.where(unseen, 0.0, 1 / np.maximum(values, _NULL_EIGENVALUE)),
        unseen,
    )


def _solved(blocks: Array, v: Array, leverage: Array) -> tuple[Array, Array, int]:
    """`leverage` bounds the largest eigenvalue of I less each block."""
    safe = leverage < 0.9  # then no eigenvalue is under 0.1
    if safe.all():
        return np.linalg.solve(blocks, v[..., None])[..., 0], np.zeros_like(v), 0
    both = np.zeros((*v.shape, 2))
    both[safe, :, :1] = np.linalg.solve(blocks[safe], v[safe, :, None])
    vectors, inverse, unseen = pseudo_inverse(blocks[~safe])
    along = (v[~safe, None] @ vectors)[:, 0] * inverse
    mixture = unseen * (2 + np.sin(np.arange(v.shape[1])))
    both[~safe] = vectors @ np.stack([along, mixture], axis=2)
    return both[..., 0], both[..., 1], int(unseen.sum())


def by_blocks(blocks: Array, e: Array) -> tuple[Array, Array, int]:
    """From the blocks of M themselves."""
    m = np.einsum("sii->si", blocks)
    size = m.max(axis=1, keepdims=True)
    size[size <= 0] = 1.0
    return _solved(blocks / size[..., None], e / size, (1 - m).sum(axis=1))


def by_grams(grams: Array, pulls: Array) -> tuple[Array, Array, int]:
    """From F'F and F'e, where H[J, J] = F F'.

    F times the two results gives d - e and the `null_space` of `SetFits`.
    """
    norms = np.sqrt(np.einsum("sij,sij->s", grams, grams))
    return _solved(np.eye(grams.shape[1]) - grams, pulls, norms)


def by_roots(f: Array, e: Array) -> tuple[Array, Array, int]:
    """From F itself, for sets that have more rows than it has columns."""
    move, unseen, lost = by_grams(f.transpose(0, 2, 1) @ f, (e[:, None] @ f)[:, 0])
    both = f @ np.stack([move, unseen], axis=2)
    return e + both[..., 0], both[..., 1], lost


def is_slight(sets: RowSets, h: Array) -> bool:
    leverages, overlap = sets.totals(h), sets.sizes.sum() / len(h)
    return leverages.max() < 0.7 and leverages @ leverages < _SLIGHT * overlap


def worth_condensing(groups: Groups, rank: int) -> bool:
    return len(groups.codes) >= max(_thresholds.GROUP_GRAM_ROWS, 2 * len(groups) * rank)


def group_inverses(grams: Array, root: Array) -> Array:
    """For each group, R (I - R G R)^+ R; R is diag(root), and G is the group's U'U."""
    vectors, inverse, _ = pseudo_inverse(
        np.eye(len(root)) - grams * np.outer(root, root)
    )
    half = root[:, None] * vectors * np.sqrt(inverse)[:, None]
    return half @ half.transpose(0, 2, 1)


def solve_each(sets: RowSets, v: Array, width: int, solve: Solve) -> Array:
    """`solve` takes sets of one size as rows, and the rows of v at each."""
    out = np.empty_like(v)

    def run(batch: tuple[Array, int]) -> None:
        rows = sets.rows(*batch)
        sets.keep_own(out, batch[0], solve(rows, v[rows]))

    in_threads(run, sets.batches(width + v.shape[1]))
    return out


def solve_blocks(blocks: Array, v: Array, floor: float) -> Array:
    """M[J, J]^+ v for a stack, with eigenvalues raised to `floor`."""
    m = np.einsum("sii->si", blocks)
    out, safe = np.empty_like(v), (1 - m).sum(axis=1) < 0.9
    out[safe] = np.linalg.solve(blocks[safe], v[safe])
    values, vectors = np.linalg.eigh(blocks[~safe])
    seen = values > _NULL_EIGENVALUE * np.maximum(
        m[~safe].max(axis=1, keepdims=True), 1e-290
    )
    inverse = 1 / np.where(seen, np.maximum(values, floor), np.inf)
    out[~safe] = vectors * inverse[:, None] @ (vectors.transpose(0, 2, 1) @ v[~safe])
    return out


def solve_roots(f: Array, v: Array, floor: float) -> Array:
    """`solve_blocks` from F, where H[J, J] = F F', for sets of many rows."""
    turned = f.transpose(0, 2, 1)
    h, vectors = np.linalg.eigh(turned @ f)
    inverse = 1 / np.where(1 - h > _NULL_EIGENVALUE, np.maximum(1 - h, floor), np.inf)
    gain = np.where(h < 0.5, inverse, (inverse - 1) / np.maximum(h, 0.5))
    pulls = turned @ v
    return v + f @ (vectors * gain[:, None] @ (vectors.transpose(0, 2, 1) @ pulls))


def without_own_effects(fit: Any, sets: RowSets, d: Array) -> Array:
    """`d` with the eigenvalues of each set's block of M raised to `_OWN`."""
    if sets.totals(fit.diagonals.h).max() < 1 - _OWN:
        return d
    return fit.solve_sets(sets, fit.diagonals.e[:, None], _OWN)[:, 0]


def solved_weights(
    fit: Any, readout: Any, groups: Groups, mix: Array | None, full: bool
) -> tuple[Array, Array]:
    """The a of `GroupMoves`, with a column for each function; and its `own`."""
    z = readout.weights() if mix is None else readout.adjoint(mix.T)
    a = fit.solve_sets(groups, z)
    if full:
        return a, np.array([(groups.summing(column) @ a).T for column in a.T])
    return a, groups.totals(np.square(a, out=z)).T
