"""Leaving out sets of rows: d_J = M[J, J]^+ e_J, for many sets J at once.

M = I - H, e is the residuals, and d_J the residuals of the rows J under the fit without
them; ^+ is the pseudo-inverse. A block of M is singular if only its own rows determine
some effect, as when the set is a whole level of an unpenalized factor.

F is a root of a block of the hat matrix: H[J, J] = F F'. Sets of one size are
solved together, as a stack. `by_blocks`, `by_grams` and `by_roots` also report null
spaces, as `SetFits` does; the `solve_` functions take several right-hand sides.
"""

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

_NULL_EIGENVALUE = 1e-10  # a smaller eigenvalue of a unit-scale block of M counts as 0
OWN_EFFECT = 1e-3  # a smaller eigenvalue of a block of M marks the set's own effect
_SLIGHT = 2.0  # the sum of the sets' squared leverages, below which first order serves


def each_set(
    sets: RowSets, width: int, solve: Callable[[Array], tuple[Array, Array, int]]
) -> SetFits:
    """Delete every set. `solve` maps a stack of sets to the fields of `SetFits`."""
    d, null_space = np.zeros((2, len(sets.order)))

    def run(batch: tuple[Array, int]) -> int:
        found, null, lost = solve(sets.rows(*batch))
        sets.keep_own(d, batch[0], found)
        if lost:
            sets.keep_own(null_space, batch[0], null)
        return lost

    batches, lost = sets.batches(width), 0
    if len(d) < _thresholds.THREADED_ROWS:
        return SetFits(d, null_space, sum(map(run, batches)))
    for part in progress(slices(len(batches), 32), "deleting sets"):
        lost += sum(in_threads(run, batches[part]))
    return SetFits(d, null_space, lost)


def pseudo_inverse(blocks: Array) -> tuple[Array, Array, Array]:
    """A stack's eigenvectors, inverse eigenvalues, and mask of null eigenvalues."""
    values, vectors = np.linalg.eigh(blocks)
    null = values < _NULL_EIGENVALUE
    return (
        vectors,
        np.where(null, 0.0, 1 / np.maximum(values, _NULL_EIGENVALUE)),
        null,
    )


def _pseudo_solve(blocks: Array, v: Array, leverage: Array) -> tuple[Array, Array, int]:
    """blocks^+ v, a generic null vector of each block, and their total nullity.

    `leverage` bounds the largest eigenvalue of I - block, for each block.
    """
    safe = leverage < 0.9  # then no eigenvalue is under 0.1
    if safe.all():
        return np.linalg.solve(blocks, v[..., None])[..., 0], np.zeros_like(v), 0
    both = np.zeros((*v.shape, 2))
    both[safe, :, :1] = np.linalg.solve(blocks[safe], v[safe, :, None])
    vectors, inverse, null = pseudo_inverse(blocks[~safe])
    along = (v[~safe, None] @ vectors)[:, 0] * inverse
    # Irregular coefficients, so that the null vectors do not cancel in any row.
    mixture = null * (2 + np.sin(np.arange(v.shape[1])))
    both[~safe] = vectors @ np.stack([along, mixture], axis=2)
    return both[..., 0], both[..., 1], int(null.sum())


def by_blocks(blocks: Array, e: Array) -> tuple[Array, Array, int]:
    """The fields of `SetFits`, from the blocks of M."""
    m = np.einsum("sii->si", blocks)
    size = m.max(axis=1, keepdims=True)
    size[size <= 0] = 1.0
    return _pseudo_solve(blocks / size[..., None], e / size, (1 - m).sum(axis=1))


def by_grams(grams: Array, scores: Array) -> tuple[Array, Array, int]:
    """(I - F'F)^+ F'e and its null space, from F'F and the scores F'e.

    F times the two results gives d - e and the `null_space` of `SetFits`.
    """
    norms = np.sqrt(np.einsum("sij,sij->s", grams, grams))
    return _pseudo_solve(np.eye(grams.shape[1]) - grams, scores, norms)


def by_roots(f: Array, e: Array) -> tuple[Array, Array, int]:
    """The fields of `SetFits`, from F, for sets with more rows than F has columns."""
    move, null, lost = by_grams(f.transpose(0, 2, 1) @ f, (e[:, None] @ f)[:, 0])
    both = f @ np.stack([move, null], axis=2)
    return e + both[..., 0], both[..., 1], lost


def is_slight(sets: RowSets, h: Array) -> bool:
    """Whether the sets have so little leverage that a first-order expansion serves."""
    leverages, overlap = sets.totals(h), sets.sizes.sum() / len(h)
    return leverages.max() < 0.7 and leverages @ leverages < _SLIGHT * overlap


def worth_condensing(groups: Groups, rank: int) -> bool:
    """Whether the groups are so large that their Gram matrices beat their rows."""
    return len(groups.codes) >= max(_thresholds.GROUP_GRAM_ROWS, 2 * len(groups) * rank)


def group_inverses(grams: Array, root: Array) -> Array:
    """For each group, R (I - R G R)^+ R; R is diag(root), and G is the group's U'U."""
    vectors, inverse, _ = pseudo_inverse(
        np.eye(len(root)) - grams * np.outer(root, root)
    )
    half = root[:, None] * vectors * np.sqrt(inverse)[:, None]
    return half @ half.transpose(0, 2, 1)


def solve_each(sets: RowSets, v: Array, width: int, solve: Solve) -> Array:
    """M[J, J]^+ v_J for every set. `solve` takes a stack of sets, and v at each."""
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
    ft = f.transpose(0, 2, 1)
    h, vectors = np.linalg.eigh(ft @ f)
    inverse = 1 / np.where(1 - h > _NULL_EIGENVALUE, np.maximum(1 - h, floor), np.inf)
    # (I - F F')^+ = I + F V diag(gain) V'F'. The two forms agree for a regular block.
    gain = np.where(h < 0.5, inverse, (inverse - 1) / np.maximum(h, 0.5))
    scores = ft @ v
    return v + f @ (vectors * gain[:, None] @ (vectors.transpose(0, 2, 1) @ scores))


def without_own_effects(smoother: Any, sets: RowSets, d: Array) -> Array:
    """`d` with the eigenvalues of each set's block of M raised to `OWN_EFFECT`."""
    if sets.totals(smoother.diagonals.h).max() < 1 - OWN_EFFECT:
        return d
    return smoother.solve_sets(sets, smoother.diagonals.e[:, None], OWN_EFFECT)[:, 0]


def solved_weights(
    smoother: Any, readout: Any, groups: Groups, mix: Array | None, full: bool
) -> tuple[Array, Array]:
    """a_g = M_gg^+ z_g, with a column for each function z'y, and `GroupMoves.own`.

    `own` is a_g'a_g for each group g: by function, or by pair of functions if `full`.
    """
    z = readout.weights() if mix is None else readout.adjoint(mix.T)
    a = smoother.solve_sets(groups, z)
    if full:
        return a, np.array([(groups.summing(column) @ a).T for column in a.T])
    return a, groups.totals(np.square(a, out=z)).T
