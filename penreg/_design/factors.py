"""One expression of a formula, evaluated to numbers or to level codes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg import _limits
from penreg._checks import listing
from penreg._design import columns, operators, syntax
from penreg._design.columns import Column
from penreg._design.namespace import Categories
from penreg._types import Array
from penreg.errors import DataError, FormulaError, PenregError


@dataclass(frozen=True)
class Table:
    """Complete rows of the columns that a formula reads, keyed by position."""

    index: pd.Index
    columns: Mapping[int, Column]

    def subset(self, rows: Any, which: list[int]) -> "Table":
        return Table(self.index[rows], {j: self.columns[j][rows] for j in which})


class Factor:
    """An expression, with all that it learned from the fitted rows."""

    def __init__(
        self, code: str, display: Callable[[str], str], namespace: dict[str, Any]
    ) -> None:
        self.code, self.name, self._display = code, display(code), display
        self.reads = syntax.positions(code)
        self._namespace = namespace
        self._expression: Any = None
        self._state: dict[str, Any] = {}
        self._rowwise = True
        self.levels: pd.Index | None = None
        self.contrast: Any = None
        self.width = 1
        if not self.reads:
            raise FormulaError(
                f"{self.name!r} in the formula uses no column of the data."
            )

    def learn(
        self, table: Table, active: Any, as_levels: bool = False, logical: bool = False
    ) -> Array:
        """Fix centres, knots and levels from the `active` rows; evaluate at all.

        `as_levels` makes any values a factor, and `logical` makes booleans one.
        """
        value = self.evaluate_raw(table, active)
        explicit = as_levels or isinstance(value, Categories)
        levels = None
        if isinstance(value, Categories):
            self.contrast, levels, value = value.contrast, value.levels, value.values
        if np.ndim(value) == 1:
            computed = (logical or self._expression is not None) and value.dtype == bool
            if explicit or computed or columns.is_text(value):
                self._learn_levels(value, active, levels, explicit or computed)
        else:
            self.width = value.shape[1]
        out = self._encode(value, table.index)
        if self._expression is not None:
            self._rowwise = self._is_rowwise(table, out)
        return out

    def evaluate(self, table: Table) -> Array:
        """At new rows: a float matrix, or a vector of level codes."""
        if not self._rowwise:
            raise FormulaError(
                f"{self.name} depends on the other rows, so it has no value at new "
                "ones. Use center() or standardize(), or compute the column beforehand."
            )
        value = self._value(table)
        return self._encode(
            value.values if isinstance(value, Categories) else value, table.index
        )

    def evaluate_raw(self, table: Table, active: Any) -> Any:
        """Learn any stateful transforms, and evaluate without encoding."""
        if not syntax.PLACEHOLDER.fullmatch(self.code):
            code = self._guarded(lambda: operators.as_python(self.code))
            self._expression = patsy.EvalFactor(code)
            self._guarded(lambda: self._memorize(table.subset(active, self.reads)))
        return self._value(table)

    def _memorize(self, table: Table) -> None:
        scope = patsy.EvalEnvironment([self._namespace])
        for step in range(self._expression.memorize_passes_needed(self._state, scope)):
            self._expression.memorize_chunk(self._state, step, self._variables(table))
            self._expression.memorize_finish(self._state, step)

    def _variables(self, table: Table) -> dict[str, pd.Series]:
        variables = {}
        for found in syntax.PLACEHOLDER.finditer(self.code):
            column = table.columns[int(found[2])]
            if found[1] == "v" and column.dtype != bool and not columns.is_text(column):
                column = columns.as_numbers(column, self.name)
            variables[found[0]] = pd.Series(column, copy=True)
        return variables

    def _guarded(self, action: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by row
                return action()
        except PenregError:
            raise
        except Exception as error:
            cause = error.__cause__ or error
            reason = self._display(getattr(cause, "message", str(cause)))
            if "outermost knots" in reason:
                reason = "bs() has no value beyond the fitted range; gam's s() has."
            raise FormulaError(f"{self.name} cannot be evaluated: {reason}") from cause

    def _value(self, table: Table) -> Any:
        if self._expression is None:
            return table.columns[self.reads[0]]
        try:
            value = self._guarded(
                lambda: self._expression.eval(self._state, self._variables(table))
            )
        except FormulaError:
            self._blame_text(table)
            raise
        if isinstance(value, Categories):
            return Categories(
                self._tidy(value.values, table), value.contrast, value.levels
            )
        if np.ndim(value) == 1 and getattr(value, "dtype", float) in (object, "str"):
            self._blame_text(table)  # "1" * 2 is "11", which is no error
        return self._tidy(value, table)

    def _blame_text(self, table: Table) -> None:
        for found in syntax.PLACEHOLDER.finditer(self.code):
            column = table.columns[int(found[2])]
            if found[1] == "v" and column.dtype == object and columns.is_text(column):
                name = f"Column {self._display(found[0])!r}"
                columns.refuse_disguised(pd.unique(column), name)

    def _tidy(self, value: Any, table: Table) -> Any:
        if np.ndim(value) not in (1, 2) or len(value) != len(table.index):
            raise FormulaError(f"{self.name} must give one value for each row.")
        if np.ndim(value) == 2:
            return self._guarded(lambda: np.array(value, float))
        if isinstance(value, pd.Series) and not value.index.is_monotonic_increasing:
            value = value.sort_index()
        return columns.clean(value, self.name)

    def _is_rowwise(self, table: Table, full: Array) -> bool:
        """Whether rows on their own get the values that they get in the table."""
        # A median or a clip at a quantile shows only in the extreme rows.
        inputs = [table.columns[j] for j in self.reads]
        numeric = [v for v in inputs if isinstance(v, np.ndarray) and v.dtype != object]
        probes = {0, len(full) // 2, len(full) - 1}
        for values in (full.reshape(len(full), -1)[:, 0], *numeric[:4]):
            probes |= {int(values.argmin()), int(values.argmax())}
        for row in probes:
            try:
                alone = self.evaluate(table.subset([row], self.reads))
            except PenregError:
                return False
            if not np.allclose(alone, full[[row]], 1e-9, 1e-9 * np.abs(full).max()):
                return False
        return True

    def _learn_levels(
        self, value: Column, active: Any, given: Any, explicit: bool
    ) -> None:
        what = f"Column {self.name!r}"
        codes, distinct = pd.factorize(value)
        if not explicit and not isinstance(value, pd.Categorical):
            columns.refuse_disguised(distinct, what)
        _limits.check(
            f"The factor {self.name!r}",
            len(distinct),
            _limits.LEVELS,
            "levels",
            "If it labels the rows, make it the index, or drop it as in 'y ~ . - id'.",
        )
        if not explicit and len(distinct) == len(value) > 5:
            raise DataError(
                f"{what} has a different label in every row, such as "
                f"{listing(distinct, 2)}. Make it the index with set_index, leave it "
                f"out with '- {self.name}', or write C({self.name}) to keep it."
            )
        if given is not None:
            levels = pd.Index(given)
        elif isinstance(value, pd.Categorical):
            levels = value.categories
        else:
            levels = pd.Categorical(distinct).categories
        if (
            levels.dtype.kind == "f"
            and (levels % 1 == 0).all()
            and abs(levels).max() < 2**53
        ):
            levels = levels.astype(np.int64)
        # A level seen only at zero weight must not become the baseline.
        seen = codes[active]
        weighted = levels.isin(distinct[np.unique(seen[seen >= 0])])
        self.levels = levels[weighted].append(levels[~weighted & levels.isin(distinct)])

    def _encode(self, value: Any, index: pd.Index) -> Array:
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
