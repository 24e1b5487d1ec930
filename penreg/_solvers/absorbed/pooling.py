"""Levels of equal size and penalty, pooled so that a search need not visit each.

A rotation among such levels changes neither their diagonal nor their penalty. One can
be found that leaves their border triangular. The levels below the triangle then touch
no other column and no response, so one of them stands for all.
"""

from typing import TypeVar

import numpy as np

from penreg._matrices.arrowhead import Arrowhead
from penreg._matrices.design import triangle
from penreg._solvers.deviance import AbsorbedDeviance, Solution, is_costly
from penreg._solvers.hessian import ArrowheadHessian
from penreg._types import Array

D = TypeVar("D")


class _Pooled(AbsorbedDeviance):
    """A smaller deviance with the same criteria as `whole`, but other coefficients."""

    def __init__(self, whole: AbsorbedDeviance, pools: list[Array]) -> None:
        vars(self).update(vars(whole))
        gram, (own, rest) = whole.gram, whole.gram.split(whole.xtwy)
        rows, stand_for, counts = [], [], []
        for pool in pools:
            some, count = np.c_[gram.border[pool], own[pool]], np.ones(len(pool))
            if len(pool) > (width := some.shape[1]):
                some = np.vstack([triangle(some), np.zeros(width)])
                count = np.append(count[:width], len(pool) - width)
            rows.append(some)
            stand_for.append(pool[: len(some)])
            counts.append(count)
        both, kept, self._level_counts = map(np.concatenate, (rows, stand_for, counts))
        block = slice(gram.block.start, gram.block.start + len(kept))
        self.gram = Arrowhead(
            block, gram.levels[kept], both[:, :-1].copy(), gram.corner
        )
        levels, others = gram.split(whole.penalties.T)
        self.penalties = self.gram.joined(levels[kept], others).T.copy()
        self.xtwy = self.gram.joined(both[:, -1], rest)
        self.counts = self.gram.joined(self._level_counts, np.ones(len(rest)))
        self.column_sizes = self.gram.diagonal()
        self.costly = is_costly(len(self.xtwy), len(rest))

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        hessian = ArrowheadHessian(self.gram, penalty, counts=self._level_counts)
        return self.at(hessian, penalty)


def pooled(model: D) -> D | AbsorbedDeviance:
    """The model itself, unless pooling at least halves its levels."""
    if not isinstance(model, AbsorbedDeviance):
        return model
    levels, width = model.gram.border.shape
    keys = np.vstack([model.penalties[:, model.gram.block], model.gram.levels])
    order = np.lexsort(keys)
    edges = 1 + np.flatnonzero(np.diff(keys[:, order]).any(axis=0))
    sizes = np.diff(edges, prepend=0, append=levels)
    if 2 * np.minimum(sizes, width + 2).sum() > levels:
        return model
    return _Pooled(model, np.split(order, edges))
