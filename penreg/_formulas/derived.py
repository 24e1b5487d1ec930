"""The parts of an expression that look at other rows, or at gaps.

Such a part is evaluated on the whole table, before any row is dropped, and becomes a
column of its own. A summary such as x.mean() becomes a constant. What is left of the
expression works row by row, so it can be learned and built from any chunk.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._data import columns
from penreg._data.columns import Column
from penreg._formulas import gaps, operators, reading, rowwise, syntax
from penreg._formulas.evaluation import CONSTANT, Evaluator, evaluator, has_rows
from penreg._formulas.namespace import Categories
from penreg._formulas.parsing import Expression, Plan
from penreg._formulas.reading import Chunk
from penreg.errors import FormulaError, PenregError


@dataclass(frozen=True)
class Derived:
    """A column that is computed from others."""

    evaluate: Evaluator
    sees_gaps: bool  # otherwise a gap in its columns is a gap in it
    rowwise: bool
    checked: bool = False  # the caller's own code fills its gaps, perhaps with a mean

    def __call__(self, index: pd.Index, read: Mapping[int, Column]) -> Column:
        if self.checked and not len(index):  # an opened fit of partitions has no rows
            return np.empty(0)
        own = {j: read[j] for j in self.evaluate.expression.reads}
        kept = (
            np.ones(len(index), bool) if self.sees_gaps else reading.known(index, own)
        )
        value = self.evaluate(reading.complete(index, own, kept))
        if isinstance(value, Categories):
            value = value.as_factor(self.evaluate.name)
        return columns.padded(value, kept)


class RowwisePlan:
    """A plan whose expressions are all row-wise, with the columns that they need."""

    def __init__(self, plan: Plan, index: pd.Index, read: Mapping[int, Column]) -> None:
        self.columns, self._index, self._labels = dict(read), index, plan.labels
        self.derived: dict[int, Derived] = {}
        self._names: dict[str, str] = {}
        self._scope, self._display = dict(plan.context.scope), plan.context.display
        self._context = replace(
            plan.context,
            scope=self._scope,
            display=_Display(self._display, self._names),
        )
        self._opaque = False
        self._shifted: set[Expression] = set()
        self.plan = plan if plan.context.dialect < 2 else plan.rewritten(self._rewrite)

    @property
    def rowwise(self) -> bool:
        """Whether no value depends on any other row."""
        constants = any(name.startswith(CONSTANT) for name in self._names)
        return not constants and all(found.rowwise for found in self.derived.values())

    def label(self, j: int) -> str:
        """What an error calls a column."""
        if j in self.derived:
            return self.derived[j].evaluate.name
        return f"Column {self._labels[j]!r}"

    def _rewrite(self, expression: Expression) -> Expression:
        if expression.is_column:
            return expression
        Evaluator(expression)  # refuses what cannot be parsed
        tree, self._opaque = operators.tree_of(expression.code), False
        if rowwise.throughout(tree, self._scope):
            return expression
        code = ast.unparse(self._visit(tree))
        if not syntax.positions(code):
            raise FormulaError(f"{expression.name} must give one value for each row.")
        if CONSTANT in code and not self._summary_is_idle(expression):
            self._shifted.add(expression)
        return Expression(code, self._context, expression, self._opaque)

    def _summary_is_idle(self, expression: Expression) -> bool:
        """Whether its summaries change no complete row, like a cap that none meets."""
        try:
            evaluate, chunk = self._prepared(operators.tree_of(expression.code))
            return bool(len(chunk.index)) and evaluate.is_rowwise(chunk)
        except PenregError:
            return False

    def require_rowwise(self, expression: Expression) -> None:
        if expression.source in self._shifted:
            raise depends_on_others(expression)

    def _visit(self, node: Any) -> Any:
        if not isinstance(node, ast.AST) or rowwise.throughout(node, self._scope):
            return node
        if not isinstance(node, ast.expr) or rowwise.is_known(node, self._scope):
            return self._visit_parts(node)
        if rowwise.fills_gaps(node):
            return self._derive(self._visit_parts(node), sees_gaps=True, rowwise=True)
        if rowwise.has_window(node):
            self._keep_gaps(node)
        else:
            evaluate, chunk = self._prepared(node)
            if not len(chunk.index):
                return self._with_fills(node)
            if has_rows(
                evaluate.untidied(chunk), len(chunk.index)
            ) and evaluate.is_rowwise(chunk):
                self._opaque = True
                return self._with_fills(node)
        return self._on_all_rows(node)

    def _with_fills(self, node: Any) -> Any:
        """Within a step of unknown code, let whatever fills gaps see them."""
        if self._context.dialect < 3 or not isinstance(node, ast.AST):
            return node
        if rowwise.throughout(node, self._scope):
            return node
        if rowwise.fills_gaps(node):
            return self._visit(node)
        node = self._visit_parts(node, self._with_fills)
        if not (isinstance(node, ast.Call) and gaps.may_fill(node, self._scope)):
            return node
        evaluate, complete = self._prepared(node)
        written_to = gaps.is_written_to_fill(node, self._scope)
        if evaluate.passes and len(complete.index) == len(self._index):
            return node  # center() and its like are yet to learn from other chunks
        if len(complete.index):
            written_to = gaps.fills(evaluate, complete, written_to)
        if not written_to:
            return node
        return self._derive(node, True, not evaluate.passes, checked=True)

    def _visit_parts(self, node: Any, visit: Callable[[Any], Any] | None = None) -> Any:
        visit = visit or self._visit
        for field, value in ast.iter_fields(node):
            if field == "func":  # of a method, the column that it is called on
                if isinstance(value, ast.Attribute):
                    value.value = visit(value.value)
            elif isinstance(value, list):
                setattr(node, field, list(map(visit, value)))
            elif isinstance(value, ast.AST):
                setattr(node, field, visit(value))
        return node

    def _prepared(self, node: ast.expr) -> tuple[Evaluator, Chunk]:
        """An evaluator, and the rows in which its own columns are complete."""
        expression = Expression(ast.unparse(node), self._context, opaque=True)
        own = {j: self.columns[j] for j in expression.reads}
        chunk = reading.complete(self._index, own, reading.known(self._index, own))
        return evaluator(expression, chunk).learned(chunk), chunk

    def _keep_gaps(self, node: ast.expr) -> None:
        """In (x > 0).shift() a gap stays one; in log(x).diff() x must be positive."""
        link: Any = rowwise.first_window(node).func
        start = link.value
        if isinstance(start, ast.Name) or not rowwise.throughout(start, self._scope):
            return
        evaluate, chunk = self._prepared(start)
        value = evaluate(chunk)
        if getattr(value, "dtype", None) == np.dtype(float):
            columns.require_finite(value, evaluate.name, chunk.index)
        if len(chunk.index) < len(self._index):
            link.value = self._derive(start, sees_gaps=False, rowwise=True)

    def _on_all_rows(self, node: ast.expr) -> ast.expr:
        evaluate, complete = self._prepared(node)
        whole = Chunk(self._index, self.columns)
        try:
            value = evaluate.untidied(whole)
            sees_gaps = isinstance(value, Categories) or not np.all(pd.isna(value))
        except FormulaError:
            sees_gaps = False
        if not sees_gaps:  # it cannot pass over a gap, so it gets the rows without one
            value = evaluate.untidied(complete)
        if has_rows(value, len((whole if sees_gaps else complete).index)):
            return self._derive(node, sees_gaps, rowwise=False)
        name = f"{CONSTANT}{len(self._names)}"
        self._scope[name], self._names[name] = value, evaluate.name
        return ast.Name(name)

    def _derive(
        self, node: ast.expr, sees_gaps: bool, rowwise: bool, checked: bool = False
    ) -> ast.expr:
        j = len(self._labels) + len(self.derived)
        found = self.derived[j] = Derived(
            self._prepared(node)[0], sees_gaps, rowwise, checked
        )
        self.columns[j] = found(self._index, self.columns)
        self._names[f"_v{j}_"] = found.evaluate.name
        return ast.Name(f"_v{j}_")

    def at(
        self, expressions: list[Expression], index: pd.Index, read: Mapping[int, Column]
    ) -> dict[int, Column]:
        """The columns that these expressions read, at new rows."""
        found = dict(read)
        for expression in expressions:
            for j in expression.reads:
                self._fill(j, expression, index, found)
        return {j: found[j] for expression in expressions for j in expression.reads}

    def _fill(
        self, j: int, within: Expression, index: pd.Index, found: dict[int, Column]
    ) -> None:
        if j in found:
            return
        derived = self.derived[j]
        if not derived.rowwise:
            raise depends_on_others(within)
        for k in derived.evaluate.expression.reads:
            self._fill(k, within, index, found)
        if derived.checked and len(index):
            new, fitted = Chunk(index, found), Chunk(self._index, self.columns)
            if not derived.evaluate.is_rowwise_at(new, fitted):
                raise depends_on_others(within)
        found[j] = derived(index, found)


@dataclass(frozen=True)
class _Display:
    """Shows derived columns and constants as they were written."""

    columns: Callable[[str], str]
    names: Mapping[str, str]

    def __call__(self, code: str) -> str:
        parts = re.split(r"(\w+)", code)
        return "".join(self.names.get(part) or self.columns(part) for part in parts)


def depends_on_others(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.name} depends on the other rows, so it has no value at new "
        "ones. Use center() or standardize(), or compute the column beforehand."
    )
