"""Side constraints, for terms that share a variable: x + s(x), or s(x) + te(x, z).

As in mgcv's gam.side, the later and larger smooth loses the basis functions that are
linear combinations of the other terms' columns.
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


def _unpenalized(part: Part) -> Array:
    """A mask of the part's unpenalized columns."""
    if isinstance(part, Parametric):
        return np.ones(part.width, bool)
    return np.concatenate([part.unpenalized[kept] for kept in part.kept.values()])


def _r_factor(parts: Sequence[Part], chunk: Chunk) -> Array:
    """R in the QR decomposition of the parts' columns, on the rows with weight."""
    builders, n = [part.columns(chunk) for part in parts], len(chunk.index)
    active = np.zeros(n, bool)
    active[chunk.active] = True

    def block(b: slice) -> Array:
        return triangle(np.hstack([build(b) for build in builders])[active[b]])

    return reduce_blocks(block, n, sum(part.width for part in parts), triangle)


def _dependent(others: Array, own: Array) -> Array:
    """A mask of the columns of `own` that `others` and earlier columns span."""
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
    parametric: Sequence[Parametric], smooths: Sequence[Smooth], total: Total
) -> None:
    """Remove from each smooth's `kept` the functions that are not identifiable.

    A smooth is constrained only if its null space meets that of other terms, since the
    penalties identify any other overlap.
    """
    ordered = sorted(
        (s for s in smooths if s.unpenalized.any()),
        key=lambda s: (len(s.variables), s.by is not None),
    )
    for i, smooth in enumerate(ordered):
        before: list[Part] = [*parametric, *ordered[:i]]
        earlier = [p for p in before if _numbers(p) & _numbers(smooth)]
        if not earlier:
            continue
        earlier += [p for p in parametric if not _numbers(p) and p.width <= 100]
        r = total(functools.partial(_r_factor, [*earlier, smooth]), triangle)
        others, own = r[:, : -smooth.width], r[:, -smooth.width :]
        free = _unpenalized(smooth)
        lost = np.zeros(smooth.width, bool)
        lost[free] = _dependent(
            others[:, np.concatenate([_unpenalized(p) for p in earlier])], own[:, free]
        )
        if not lost.any():
            continue
        # As in mgcv, smooths with the same `by` share no penalized function either.
        nested = [isinstance(p, Smooth) and _by(p) == _by(smooth) for p in earlier]
        shared = np.concatenate(
            [_unpenalized(p) | whole for p, whole in zip(earlier, nested, strict=True)]
        )
        if any(nested):
            order = np.argsort(~free, kind="stable")
            lost[order] = _dependent(others[:, shared], own[:, order])
        edges = np.cumsum([len(kept) for kept in smooth.kept.values()])[:-1]
        for label, gone in zip(list(smooth.kept), np.split(lost, edges), strict=True):
            if gone.all():
                raise FormulaError(
                    f"{smooth.written} adds nothing to the other terms. Remove it."
                )
            smooth.kept[label] = smooth.kept[label][~gone]


def _by(smooth: Smooth) -> str | None:
    return None if smooth.by is None else smooth.by.name
