"""What an expression turns out to be, numbers or a factor, and how it is encoded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import listing
from penreg._design import columns
from penreg._formulas.evaluation import Evaluator
from penreg._formulas.namespace import Categories
from penreg._formulas.reading import Chunk
from penreg._types import Array
from penreg.errors import DataError, FormulaError


@dataclass(frozen=True)
class Tally:
    """What some chunks show of an expression. Tallies of any chunks can be added."""

    rows: int
    rowwise: bool
    width: int = 1
    distinct: pd.Index | None = None  # None for numbers
    weighted: pd.Index | None = None  # the values that occur in rows with weight
    order: pd.Index | None = None  # of the levels, if the data or the formula gave one
    contrast: Any = None
    explicit: bool = False  # the formula asked for a factor

    def __add__(self, other: "Tally") -> "Tally":
        def joined(name: str) -> pd.Index | None:
            a, b = getattr(self, name), getattr(other, name)
            return b if a is None else a if b is None else a.append(b).unique()

        return replace(
            self,
            rows=self.rows + other.rows,
            rowwise=self.rowwise and other.rowwise,
            distinct=joined("distinct"),
            weighted=joined("weighted"),
            order=joined("order"),
        )


def tally(evaluate: Evaluator, chunk: Chunk, as_levels: bool, logical: bool) -> Tally:
    """`as_levels` makes any values a factor, and `logical` makes booleans one."""
    value, given = evaluate(chunk), Categories(None)
    found = Tally(len(chunk.index), evaluate.is_rowwise(chunk))
    if isinstance(value, Categories):
        as_levels, given, value = True, value, value.values
    if np.ndim(value) == 2:
        return replace(found, width=value.shape[1])
    computed = logical or not evaluate.expression.is_column
    explicit = as_levels or (computed and value.dtype == bool)
    if not (explicit or columns.is_text(value)):
        return found
    codes, distinct = pd.factorize(value)
    distinct, seen = (
        pd.Index(np.asarray(distinct), tupleize_cols=False),
        codes[chunk.active],
    )
    order = value.categories if isinstance(value, pd.Categorical) else None
    return replace(
        found,
        distinct=distinct,
        weighted=distinct[np.unique(seen[seen >= 0])],
        order=order if given.levels is None else pd.Index(given.levels),
        contrast=given.contrast,
        explicit=explicit,
    )


class Variable:
    """An expression, with all that was learned of it from the fitted rows."""

    def __init__(self, evaluate: Evaluator, found: Tally) -> None:
        self._evaluate, self._rowwise = evaluate, found.rowwise
        self.expression, self.name = evaluate.expression, evaluate.name
        self.width, self.contrast = found.width, found.contrast
        self.levels = None if found.distinct is None else _levels(self.name, found)

    def require_rowwise(self) -> None:
        if not self._rowwise:
            raise FormulaError(
                f"{self.name} depends on the other rows, so it has no value at new "
                "ones. Use center() or standardize(), or compute the column beforehand."
            )

    def __call__(self, chunk: Chunk) -> Array:
        """A float matrix, or a vector of level codes."""
        return chunk.once(
            self, lambda: self._encode(self._evaluate(chunk), chunk.index)
        )

    def _encode(self, value: Any, index: pd.Index) -> Array:
        value = value.values if isinstance(value, Categories) else value
        if self.levels is None:
            if value.ndim == 1:
                value = columns.as_numbers(value, f"Column {self.name!r}")[:, None]
            columns.require_finite(value, self.name, index)
            return value
        codes, distinct = pd.factorize(value)
        if (codes < 0).any():
            raise DataError(
                f"{self.name} is undefined in rows {listing(index[codes < 0])}."
            )
        position = {level: i for i, level in enumerate(self.levels)}
        unseen = [level for level in distinct if level not in position]
        if unseen:
            raise columns.unseen_level(self.name, unseen, self.levels)
        return np.array([position[level] for level in distinct], int)[codes]


def _levels(name: str, found: Tally) -> pd.Index:
    what, distinct = f"Column {name!r}", found.distinct
    assert distinct is not None
    if not found.explicit and found.order is None:
        columns.refuse_disguised(distinct.to_numpy(object), what)
    _limits.check(
        f"The factor {name!r}",
        len(distinct),
        _limits.LEVELS,
        "levels",
        "If it labels the rows, make it the index, or drop it as in 'y ~ . - id'.",
    )
    if not found.explicit and len(distinct) == found.rows > 5:
        raise DataError(
            f"{what} has a different label in every row, such as "
            f"{listing(distinct, 2)}. Make it the index with set_index, leave it "
            f"out with '- {name}', or write C({name}) to keep it."
        )
    levels = found.order
    if levels is None:
        levels = pd.Categorical(distinct).categories
    if (
        levels.dtype.kind == "f"
        and (levels % 1 == 0).all()
        and abs(levels).max() < 2**53
    ):
        levels = levels.astype(np.int64)
    # A level seen only at zero weight must not become the baseline.
    weighted = levels.isin(found.weighted)
    return levels[weighted].append(levels[~weighted & levels.isin(distinct)])
