"""Decide whether an expression is numeric or a factor, and encode its values."""

import re
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy

from penreg import _limits
from penreg._arguments import listing
from penreg._data import columns
from penreg._formulas import syntax
from penreg._formulas.derived import depends_on_others
from penreg._formulas.evaluation import Evaluator
from penreg._formulas.namespace import Categories, values_of
from penreg._formulas.reading import Chunk
from penreg._types import Array
from penreg.errors import DataError

_FACTOR_CALLS = {"C", "factor", "as.factor", "as_factor", "ordered", "relevel"}


@dataclass(frozen=True)
class ValueSummary:
    """The type and levels of an expression in some chunks. Summaries can be added."""

    rows: int
    rowwise: bool
    width: int = 1
    distinct: pd.Index | None = None  # the values that occur; None if numeric
    weighted: pd.Index | None = None  # the values that occur in rows with weight
    order: pd.Index | None = None  # of the levels, if the data or the formula gave one
    contrast: Any = None
    explicit: bool = False  # the formula asked for a factor
    declared: bool = False  # the formula listed the levels
    ordered: bool = False
    mixed: bool = False  # chunks disagree on the order of the levels

    def __add__(self, other: "ValueSummary") -> "ValueSummary":
        def joined(name: str) -> pd.Index | None:
            a, b = getattr(self, name), getattr(other, name)
            if self.distinct is None or other.distinct is None:
                return None
            return b if a is None else a if b is None else a.append(b).unique()

        orders = [v.order for v in (self, other) if v.order is not None]
        mixed = (
            self.mixed
            or other.mixed
            or (len(orders) == 2 and not orders[0].equals(orders[1]))
        )
        distinct, order = joined("distinct"), joined("order")
        if mixed and order is not None:
            order = (
                _in_order(orders) if self.ordered else pd.Categorical(order).categories
            )
        _limits.check(
            "A factor",
            0 if distinct is None else len(distinct),
            _limits.LEVELS,
            "levels",
            "If it labels the rows, leave it out.",
        )
        return replace(
            self,
            mixed=mixed,
            rows=self.rows + other.rows,
            rowwise=self.rowwise and other.rowwise,
            distinct=distinct,
            weighted=joined("weighted"),
            order=order,
        )


def _in_order(orders: list[pd.Index]) -> pd.Index:
    """One list of ordered levels that agrees with those of two chunks."""
    short, long = sorted(orders, key=len)
    if long[long.isin(short)].equals(short):
        return long
    if short.is_monotonic_increasing and long.is_monotonic_increasing:
        return long.union(short)
    raise DataError(
        f"One partition orders a factor's levels as {listing(long)}, and another as "
        f"{listing(short)}. Give the column one order, with "
        "astype(pd.CategoricalDtype([...], ordered=True))."
    )


def _factorized(value: Any) -> tuple[Array, Any]:
    # pandas would size its hash table by the rows. A small one stays in the CPU cache.
    return pd.factorize(value, size_hint=1024)


def summarize_values(
    evaluate: Evaluator, chunk: Chunk, as_levels: bool, logical: bool
) -> ValueSummary:
    """Summarize an expression's values in one chunk.

    `as_levels` makes whole numbers a factor, and `logical` makes booleans one.
    """
    value, given = evaluate(chunk), Categories(None)
    found = ValueSummary(len(chunk.index), evaluate.is_rowwise(chunk))
    if as_levels and evaluate.expression.context.dialect > 1:
        as_levels = not columns.has_fractions(value)
    as_levels = as_levels or evaluate.expression.absorbed
    if isinstance(value, Categories):
        as_levels, given, value = True, value, value.values
    if np.ndim(value) == 2:
        if evaluate.expression.absorbed:
            raise DataError(f"{evaluate.name} is no factor: put it before the |.")
        return replace(found, width=value.shape[1])
    computed = logical or not evaluate.expression.is_column
    explicit = as_levels or (computed and value.dtype == bool)
    if not (explicit or columns.is_text(value)):
        return found
    codes, distinct = _factorized(value)
    distinct = distinct if columns.is_date(distinct) else np.asarray(distinct)
    distinct, seen = pd.Index(distinct, tupleize_cols=False), codes[chunk.active]
    order = value.categories if isinstance(value, pd.Categorical) else None
    return replace(
        found,
        distinct=distinct,
        weighted=distinct[np.flatnonzero(np.bincount(seen[seen >= 0]))],
        order=order if given.levels is None else pd.Index(given.levels),
        contrast=given.contrast,
        explicit=explicit,
        declared=given.levels is not None,
        ordered=given.ordered or getattr(value, "ordered", False),
    )


class Variable:
    """An expression, with the width, levels and contrast learned in the fit."""

    def __init__(
        self, evaluate: Evaluator, found: ValueSummary, random: bool = False
    ) -> None:
        self.ordered, self.random = found.ordered, random
        self.evaluate, self.rowwise = evaluate, found.rowwise
        self.expression, self.name = evaluate.expression, evaluate.name
        self.width, self.contrast = found.width, found.contrast
        self.rows, self.declared = found.rows, found.declared
        self.levels: pd.Index | None = None
        if found.distinct is not None:
            self.levels = _levels(self.name, found)
            if found.contrast is not None and self.expression.context.dialect > 1:
                self.levels, self.contrast = _under_contrast(
                    self.name, found, self.levels
                )

    @property
    def baseline_first(self) -> pd.Index:
        """The levels, led by the reference of a treatment contrast if it names one."""
        levels, base = (
            cast(pd.Index, self.levels),
            getattr(self.contrast, "reference", None),
        )
        if base is None:
            return levels
        j = levels.get_loc(base) if base in levels.tolist() else base % len(levels)
        return levels[[j]].append(levels.delete(j))

    @property
    def keeps_labels(self) -> bool:
        """Whether it is a column, or a factor of one such as ``C(year)``."""
        code = (self.expression.source or self.expression).code
        wrapped = rf"(\w[\w.]*\(\s*)+{syntax.PLACEHOLDER.pattern}\s*[,)].*"
        calls = set(re.findall(r"([\w.]+)\(", code.partition(",")[0]))
        return self.expression.is_column or (
            calls <= _FACTOR_CALLS and bool(re.fullmatch(wrapped, code))
        )

    def require_rowwise(self, new: Chunk, fitted: Chunk) -> None:
        """Refuse new rows whose values would depend on which others came with them."""
        if not self.rowwise:
            raise depends_on_others(self.expression)
        unknown = self.expression.opaque or (
            self.expression.context.dialect < 2 and not self.expression.is_column
        )
        if unknown and not self.evaluate.is_rowwise_at(new, fitted):
            raise depends_on_others(self.expression)

    def __call__(self, chunk: Chunk) -> Array:
        """A float matrix of the values, or level codes; -1 for a new random level."""
        return chunk.once(self, lambda: self._encode(self.evaluate(chunk), chunk.index))

    def _encode(self, value: Any, index: pd.Index) -> Array:
        value = values_of(value)
        if self.levels is None:
            if value.ndim == 1:
                value = columns.as_numbers(value, f"Column {self.name!r}")[:, None]
            if value.shape[1] != self.width:
                raise depends_on_others(self.expression)
            columns.require_finite(value, self.name, index)
            return value
        codes, distinct = _factorized(value)
        if (codes < 0).any():
            raise DataError(
                f"{self.name} is undefined in rows {listing(index[codes < 0])}."
            )
        positions = _positions(distinct, self.levels)
        if not self.random and (positions < 0).any():
            unseen = [distinct[i] for i in np.flatnonzero(positions < 0)]
            raise columns.unseen_level(self.name, unseen, self.levels)
        return positions[codes]


def _positions(values: Any, levels: pd.Index) -> Array:
    """The position of each value among the levels, or -1 if it is not a level."""
    numbers = all(
        isinstance(v.dtype, np.dtype) and v.dtype.kind in "if" for v in (values, levels)
    )
    if numbers and len(values) and np.abs(values).max() < 2**53:
        return levels.get_indexer(values)
    # pandas would read text as dates, and tell True from 1.
    position = {level: i for i, level in enumerate(levels)}
    return np.array([position.get(value, -1) for value in values], int)


def _levels(name: str, found: ValueSummary) -> pd.Index:
    """A factor's levels in order, after refusing text that is not really a factor."""
    what, distinct = f"Column {name!r}", found.distinct
    assert distinct is not None
    if not found.explicit and found.order is None:
        columns.refuse_misread_text(distinct.to_numpy(object), what)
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


def _under_contrast(
    name: str, found: ValueSummary, seen: pd.Index
) -> tuple[pd.Index, Any]:
    """A factor's levels and contrast, when the formula gives a contrast.

    Most contrasts go by position, so the levels keep their declared or sorted order.
    """
    contrast, declared = found.contrast, found.order
    every = pd.Categorical(seen).categories if declared is None else declared
    if contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment):
        base = getattr(contrast, "reference", None)
        if base is None or base in seen.tolist():
            return seen, contrast
        by_position = isinstance(base, int) and seen.dtype.kind not in "fiu"
        if by_position and -len(every) <= base < len(every) and every[base] in seen:
            return seen, patsy.Treatment(seen.get_loc(every[base]))
        raise DataError(
            f"The baseline {base!r} of {name} is not among the levels in the fitted "
            f"rows, which are {listing(seen)}."
        )
    matrix = getattr(contrast, "matrix", contrast)
    is_matrix = isinstance(matrix, list | tuple | np.ndarray | pd.DataFrame)
    rows = len(matrix) if is_matrix else None
    whole = every.dtype.kind == "f" and not (every.to_numpy() % 1).any()
    if whole and seen.dtype.kind == "i":
        every = every.astype(seen.dtype)
    keep_unused = rows == len(every) or (found.declared and rows is None)
    levels = every if keep_unused else every[every.isin(seen)]
    if rows not in (None, len(levels)):
        raise DataError(
            f"The contrast of {name} has {rows} rows, but the fitted rows have the "
            f"{len(levels)} levels {listing(levels)}. List them all with levels=[...]."
        )
    return levels, contrast
