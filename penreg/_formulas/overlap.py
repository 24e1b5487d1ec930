"""Side constraints, for terms that share a variable: x + s(x), or s(x) + te(x, z).

The later and larger smooth gives up the functions that the others already hold.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from penreg._blocks import reduce_blocks
from penreg._formulas.parametric import Parametric
from penreg._formulas.reading import Chunk
from penreg._formulas.smooths import Smooth
from penreg._matrices.design import triangle
from penreg._types import Array
from penreg.errors import FormulaError

Part = Parametric | Smooth
Total = Callable[[Callable[[Chunk], Array], Callable[[Array, Array], Array]], Array]


def _numbers(part: Part) -> set[int]:
    """The columns of the data that a part reads as numbers."""
    return {j for v in part.factors if v.levels is None for j in v.expression.reads}


def _free(part: Part) -> Array:
    if isinstance(part, Parametric):
        return np.ones(part.width, bool)
    return np.concatenate([part.free[kept] for kept in part.kept.values()])


def _reduced(parts: Sequence[Part], chunk: Chunk) -> Array:
    builders, n = [part.columns(chunk) for part in parts], len(chunk.index)
    active = np.zeros(n, bool)
    active[chunk.active] = True

    def block(b: slice) -> Array:
        return triangle(np.hstack([build(b) for build in builders])[active[b]])

    return reduce_blocks(block, n, sum(part.width for part in parts), triangle)


def _dependent(others: Array, own: Array) -> Array:
    """Which columns lie in the span of the `others` and of those before them."""
    every = np.hstack([others, own])
    span, found = np.zeros((len(every), 0)), []
    for column in every.T:
        rest = column - span @ (column @ span)
        rest -= span @ (rest @ span)
        size = np.linalg.norm(rest)
        found.append(size <= 1e-9 * np.linalg.norm(column))
        span = span if found[-1] else np.column_stack([span, rest / size])
    return np.array(found[others.shape[1] :], bool) & own.any(axis=0)


def constrain(
    plain: Sequence[Parametric], smooths: Sequence[Smooth], total: Total
) -> None:
    """Only where unpenalized functions collide; penalized ones can overlap freely."""
    ordered = sorted(
        (s for s in smooths if s.free.any()),
        key=lambda s: (len(s.variables), s.by is not None),
    )
    for i, smooth in enumerate(ordered):
        before: list[Part] = [*plain, *ordered[:i]]
        earlier = [p for p in before if _numbers(p) & _numbers(smooth)]
        if not earlier:
            continue
        earlier += [p for p in plain if not _numbers(p) and p.width <= 100]
        r = total(functools.partial(_reduced, [*earlier, smooth]), triangle)
        others, own = r[:, : -smooth.width], r[:, -smooth.width :]
        free = _free(smooth)
        lost = np.zeros(smooth.width, bool)
        lost[free] = _dependent(
            others[:, np.concatenate([_free(p) for p in earlier])], own[:, free]
        )
        if not lost.any():
            continue
        # As in mgcv, smooths with the same `by` share no penalized function either.
        nested = [isinstance(p, Smooth) and _by(p) == _by(smooth) for p in earlier]
        shared = np.concatenate(
            [_free(p) | whole for p, whole in zip(earlier, nested, strict=True)]
        )
        if any(nested):
            order = np.argsort(~free, kind="stable")
            lost[order] = _dependent(others[:, shared], own[:, order])
        edges = np.cumsum([len(kept) for kept in smooth.kept.values()])[:-1]
        for label, gone in zip(list(smooth.kept), np.split(lost, edges), strict=True):
            if gone.all():
                raise FormulaError(
                    f"{smooth.spelt} adds nothing to the other terms. Remove it."
                )
            smooth.kept[label] = smooth.kept[label][~gone]


def _by(smooth: Smooth) -> str | None:
    return None if smooth.by is None else smooth.by.name
