"""The exact leave-group-out error at many penalties, from one pass over the rows.

In the symbols of `level_blocks`, let Z hold the other columns less their fit by the
levels, and then the residuals of a pilot fit. Deleting a group takes Z' D^-1 Z from the
normal equations of those columns. If their coefficients then move by t, the group's
residuals are D^-1 Z (-t, 1). Neither Z nor D depends on the penalty of those columns.
"""

from typing import Any

import numpy as np
from scipy import sparse

from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups
from penreg._types import Array

_DOUBTFUL = 1e-6  # a difference below this share of its terms has lost too many digits
_MOST_COLUMNS = 60  # past which elimination without BLAS saves no time
_MOST_CELLS = 2**23  # in the groups' matrices


class GroupSums:
    """A `QuickError` for the smoothers that penalize the levels as the `pilot` does.

    It declines where a group nearly determines a coefficient on its own.
    """

    def __init__(self, pilot: Any, resid: Array, groups: Groups) -> None:
        self._pilot, self._resid, self._groups = pilot, resid, groups

    def _products(self, rows: Array) -> tuple[Array, Array] | None:
        """Z' D^-1 Z and Z' D^-2 Z for a stack of groups, if each D is regular."""
        pilot, at = self._pilot, rows.ravel()
        design, hessian, root = pilot.rows, pilot.hessian, pilot.problem.root[at]
        codes, values = design.codes[at], design.values[at]
        a = root * values * np.sqrt(hessian.level_inverse[codes])
        owner = np.arange(len(rows)).repeat(rows.shape[1])
        _, cell = np.unique(codes + design.p * owner, return_inverse=True)
        spare = 1 - np.bincount(cell, a**2)
        if spare.min() < _DOUBTFUL:
            return None
        x = design.rest[at] - scale_rows(hessian.ratios[codes], values)
        z = np.c_[scale_rows(x, root), self._resid[at]]
        summing = sparse.csc_array((a, cell, np.arange(len(a) + 1)))
        u = z + summing.T @ scale_rows(summing @ z, 1 / spare)
        z, u = z.reshape(*rows.shape, -1), u.reshape(*rows.shape, -1)
        return z.transpose(0, 2, 1) @ u, u.transpose(0, 2, 1) @ u

    @cached_property
    def _sums(self) -> tuple[Array, Array] | None:
        """By group, on the last axis: the unpenalized equations, and Z' D^-2 Z."""
        groups, hessian = self._groups, self._pilot.hessian
        n, k = self._pilot.rows.rest.shape
        if k > _MOST_COLUMNS or len(groups) * k**2 > min(n * k, _MOST_CELLS):
            return None
        found = []
        for batch in groups.batches(k + 10):
            if (products := self._products(groups.rows(*batch))) is None:
                return None
            found.append(products)
        taken, squares = (
            np.concatenate(part).transpose(1, 2, 0).copy()
            for part in zip(*found, strict=True)
        )
        schur = hessian.gram.corner - hessian.gram.border.T @ hessian.ratios
        return np.c_[schur, np.zeros(k)][..., None] - taken[:k], squares

    def __call__(self, smoother: Any, deviance: float | None) -> float | None:
        pilot, gram = self._pilot, self._pilot.hessian.gram
        if not isinstance(smoother, type(pilot)):
            return None
        levels, penalty = gram.split(smoother.penalty)
        usual_levels, usual = gram.split(pilot.penalty)
        if not np.array_equal(levels, usual_levels) or self._sums is None:
            return None
        equations, squares = self._sums
        equations, own = equations.copy(), np.arange(len(penalty))
        equations[own, own] += penalty[:, None]
        equations[:, -1] += ((usual - penalty) * gram.split(pilot.b)[1])[:, None]
        v = _eliminate(equations, _DOUBTFUL * (gram.corner.diagonal() + penalty))
        if v is None:
            return None
        total = float((np.einsum("ijg,jg->ig", squares, v) * v).sum())
        sound = total > _DOUBTFUL * squares[-1, -1].sum()
        return total / pilot.problem.n if sound else None


def _eliminate(equations: Array, floors: Array) -> Array | None:
    """(-t, 1) for each symmetric [A b] with A t = b, unless a pivot is at its floor.

    The systems lie on the last axis and are overwritten. LAPACK would take them one at
    a time, and would hide their pivots.
    """
    k = len(equations)
    for j in range(k):
        row = equations[j, j:]
        row -= np.einsum("ig,ikg->kg", equations[j, :j], equations[:j, j:])
        if not row[0].min() > floors[j]:
            return None
        equations[j + 1 :, j] = row[1:-1] / row[0]
    v = np.ones(equations.shape[1:])
    for j in reversed(range(k)):
        v[j] = -(equations[j, j + 1 :] * v[j + 1 :]).sum(axis=0) / equations[j, j]
    return v
