"""A spline's error without each group, approximated on bins of x to choose lam.

An exact value takes several passes over the rows, and a search needs dozens. The bins
hold equal shares of a usual fit's leverage, so they are narrow wherever the curve is
free to bend. Each row keeps its residual from that fit, and moves to its bin's centre.
"""

from typing import Any

import numpy as np
from scipy import sparse

from penreg._jit import compiled
from penreg._matrices.sets import Groups
from penreg._solvers import leaving
from penreg._solvers.protocol import Diagonals
from penreg._types import Array

_BINS_AN_EDF, _FEWEST_BINS = 50, 2_000
_FEWEST_AN_EDF = 3  # with fewer, the bins no longer stand for the rows
_SWEPT_GROUPS = 100  # beyond these, first order is used where it serves
_MOST_SQUARED = 4_000  # bins, of which first order holds a square


@compiled
def _add_pairs(pointers: Array, at: Array, values: Array, out: Array) -> None:
    """S'S of a CSR matrix, folded onto its lower triangle."""
    for row in range(len(pointers) - 1):
        for b in range(pointers[row], pointers[row + 1]):
            for a in range(pointers[row], b):
                out[at[b], at[a]] += 2 * values[b] * values[a]
            out[at[b], at[b]] += values[b] ** 2


class BinnedError:
    """Made by `binned_error`. It works in the `SplineProblem`'s inner units."""

    def __init__(
        self, problem: Any, bins: Array, groups: Groups, e: Array, first_order: bool
    ) -> None:
        """`bins` and `e` are by sorted row."""
        self._problem, w = problem, 1 / problem.noise
        resid, cells = e / problem.root, (groups.codes[problem.sort], bins)
        self._weight, self._pull = np.bincount(bins, w), np.bincount(bins, w * resid)
        x = np.bincount(bins, w * (problem.x - problem.x[0])) / self._weight
        self._steps = np.maximum(problem.steps_of(x), 0.0)
        self._usual = np.bincount(bins, w * (problem.y - resid)) / self._weight
        self._squares, self._count = np.bincount(bins, w * resid**2), np.bincount(bins)
        pulls = sparse.coo_array((w * resid, cells))
        self._meat: Array | None = None
        if first_order:
            rows = pulls.tocsr()  # which sorts each row, and sums within bins
            self._meat = np.zeros((len(x), len(x)))
            _add_pairs(rows.indptr, rows.indices, rows.data, self._meat)
        else:
            weights = sparse.coo_array((w, cells))
            self._weights, self._pulls = weights.toarray(), pulls.toarray()

    @property
    def determined(self) -> bool:
        """Whether every group leaves enough distinct bins for the polynomial."""
        if self._meat is not None:
            return True
        left = self._weight - self._weights > 1e-9 * self._weight
        return bool(
            (left @ (self._steps > 0).astype(int)).min() > self._problem.null_dim
        )

    def _fit(self, q: float, weight: Array, pull: Array) -> tuple[Array, Array]:
        """The usual curve less the fit to these sums; and each bin's leverage."""
        seen = weight > 1e-9 * self._weight
        noise = np.divide(1, weight, out=np.full(len(weight), np.inf), where=seen)
        y = self._usual + pull * np.where(seen, noise, 0.0)
        mean, variance = self._problem.sweep(q, self._steps, y, noise)
        h = variance / (variance + noise)
        return self._usual - mean - h * (y - mean), h

    def __call__(self, q: float) -> float | None:
        """At an intensity; None if the curve is then too rough for the bins."""
        p, (gap, h) = self._problem, self._fit(q, self._weight, self._pull)
        if h.sum() * _FEWEST_AN_EDF > len(h):
            return None
        if self._meat is None:
            rise = 0.0
            for weight, pull in zip(self._weights, self._pulls, strict=True):
                gap, _ = self._fit(q, self._weight - weight, self._pull - pull)
                rise += gap @ (2 * pull + weight * gap)
        else:
            chain = p.chain(q, self._steps, 1 / self._weight)
            # A row in a thin tail has much leverage, so its own share is taken whole.
            own, squares = h / self._count, self._squares
            moved = squares + gap * (2 * self._pull + self._weight * gap)
            rise = (moved / (1 - own) ** 2 - squares * (1 + 2 * own)).sum()
            rise += 2 * chain.inner(self._meat)
        return float(self._squares.sum() + rise) * p.weight_unit / p.n


def binned_error(problem: Any, usual: Diagonals, groups: Groups) -> BinnedError | None:
    """None where bins would save little, or could not stand for the rows."""
    shares = np.cumsum(usual.h[problem.sort])
    levels = np.floor(shares * max(_BINS_AN_EDF, _FEWEST_BINS / shares[-1]))
    bins = np.cumsum(np.diff(levels, prepend=levels[0]) > 0)
    count = int(bins[-1]) + 1
    first_order = (
        len(groups) > _SWEPT_GROUPS
        and count <= min(_MOST_SQUARED, 10 * problem.n**0.5)
        and leaving.is_slight(groups, usual.h)
    )
    if not first_order and count * len(groups) > 2 * problem.n:
        return None
    found = BinnedError(problem, bins, groups, usual.e[problem.sort], first_order)
    return found if found.determined else None
