"""Subexpressions that depend on other rows, as a lag does, or on missing values.

Each is evaluated on the whole table, before any row is dropped, and becomes a column of
its own. A summary such as x.mean() becomes a constant. The rest of the expression then
works row by row, so it can be learned and built from any chunk.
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
from penreg._formulas import imputation, operators, reading, rowwise, syntax
from penreg._formulas.evaluation import CONSTANT, Evaluator, evaluator, has_rows
from penreg._formulas.namespace import Categories
from penreg._formulas.parsing import Expression, Plan
from penreg._formulas.reading import Chunk
from penreg.errors import FormulaError, PenregError


@dataclass(frozen=True)
class DerivedColumn:
    """A column that is computed from others."""

    evaluate: Evaluator
    sees_gaps: bool  # if False, the result is missing wherever an input is
    rowwise: bool
    imputes: bool = False  # user code imputes, perhaps a mean: test it at new rows

    def __call__(self, index: pd.Index, read: Mapping[int, Column]) -> Column:
        if self.imputes and not len(index):  # a loaded Dask fit has no rows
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
        self.derived: dict[int, DerivedColumn] = {}
        self._names: dict[str, str] = {}
        self._scope, self._display = dict(plan.context.scope), plan.context.display
        self._context = replace(
            plan.context,
            scope=self._scope,
            display=_Display(self._display, self._names),
        )
        self._opaque = False
        self._uses_summaries: set[Expression] = set()
        self.plan = plan if plan.context.dialect < 2 else plan.rewritten(self._rewrite)

    @property
    def rowwise(self) -> bool:
        """Whether each row's values can be computed from that row alone."""
        constants = any(name.startswith(CONSTANT) for name in self._names)
        return not constants and all(found.rowwise for found in self.derived.values())

    def label(self, j: int) -> str:
        """The name of column j in error messages."""
        if j in self.derived:
            return self.derived[j].evaluate.name
        return f"Column {self._labels[j]!r}"

    def _rewrite(self, expression: Expression) -> Expression:
        """Replace steps that are not row-wise by derived columns and constants."""
        if expression.is_column:
            return expression
        Evaluator(expression)  # refuses what cannot be parsed
        tree, self._opaque = operators.tree_of(expression.code), False
        if rowwise.all_steps_rowwise(tree, self._scope):
            return expression
        code = ast.unparse(self._visit(tree))
        if not syntax.positions(code):
            raise FormulaError(f"{expression.name} must give one value for each row.")
        if CONSTANT in code and not self._summaries_change_nothing(expression):
            self._uses_summaries.add(expression)
        return Expression(code, self._context, expression, self._opaque)

    def _summaries_change_nothing(self, expression: Expression) -> bool:
        """Whether the summaries change no complete row, like a cap that none meets."""
        try:
            evaluate, chunk = self._prepared(operators.tree_of(expression.code))
            return bool(len(chunk.index)) and evaluate.is_rowwise(chunk)
        except PenregError:
            return False

    def require_rowwise(self, expression: Expression) -> None:
        """Refuse to predict from an expression whose value depends on a summary."""
        if expression.source in self._uses_summaries:
            raise depends_on_others(expression)

    def _visit(self, node: Any) -> Any:
        """Rewrite one node. Unrecognized code is run, to see if it is row-wise."""
        if not isinstance(node, ast.AST) or rowwise.all_steps_rowwise(
            node, self._scope
        ):
            return node
        if not isinstance(node, ast.expr) or rowwise.step_is_rowwise(node, self._scope):
            return self._visit_children(node)
        if rowwise.handles_missing(node):
            return self._derive(
                self._visit_children(node), sees_gaps=True, rowwise=True
            )
        if rowwise.has_window(node):
            self._check_window_input(node)
        else:
            evaluate, chunk = self._prepared(node)
            if not len(chunk.index):
                return self._derive_imputations(node)
            if has_rows(
                evaluate.raw_value(chunk), len(chunk.index)
            ) and evaluate.is_rowwise(chunk):
                self._opaque = True
                return self._derive_imputations(node)
        return self._on_all_rows(node)

    def _derive_imputations(self, node: Any) -> Any:
        """Inside unrecognized code, make each call that imputes a derived column."""
        if self._context.dialect < 3 or not isinstance(node, ast.AST):
            return node
        if rowwise.all_steps_rowwise(node, self._scope):
            return node
        if rowwise.handles_missing(node):
            return self._visit(node)
        node = self._visit_children(node, self._derive_imputations)
        if not (
            isinstance(node, ast.Call) and imputation.may_impute(node, self._scope)
        ):
            return node
        evaluate, complete = self._prepared(node)
        mentions_it = imputation.mentions_missing(node, self._scope)
        if evaluate.passes and len(complete.index) == len(self._index):
            return node  # a transform such as center() must see all chunks first
        if len(complete.index):
            mentions_it = imputation.imputes(evaluate, complete, mentions_it)
        if not mentions_it:
            return node
        return self._derive(node, True, not evaluate.passes, imputes=True)

    def _visit_children(
        self, node: Any, visit: Callable[[Any], Any] | None = None
    ) -> Any:
        """Rewrite the children of a node in place."""
        visit = visit or self._visit
        for field, value in ast.iter_fields(node):
            if field == "func":  # in x.f(), x is rewritten and f is not
                if isinstance(value, ast.Attribute):
                    value.value = visit(value.value)
            elif isinstance(value, list):
                setattr(node, field, list(map(visit, value)))
            elif isinstance(value, ast.AST):
                setattr(node, field, visit(value))
        return node

    def _prepared(self, node: ast.expr) -> tuple[Evaluator, Chunk]:
        """An evaluator of the node, and the rows in which its inputs are complete."""
        expression = Expression(ast.unparse(node), self._context, opaque=True)
        own = {j: self.columns[j] for j in expression.reads}
        chunk = reading.complete(self._index, own, reading.known(self._index, own))
        return evaluator(expression, chunk).learned(chunk), chunk

    def _check_window_input(self, node: ast.expr) -> None:
        """Check the input of a window function such as shift() or diff().

        In (x > 0).shift() a missing x must stay missing, though NaN > 0 is False. In
        log(x).diff() a negative x is an error, and not a missing value.
        """
        link: Any = rowwise.first_window(node).func
        start = link.value
        if isinstance(start, ast.Name) or not rowwise.all_steps_rowwise(
            start, self._scope
        ):
            return
        evaluate, chunk = self._prepared(start)
        value = evaluate(chunk)
        if getattr(value, "dtype", None) == np.dtype(float):
            columns.require_finite(value, evaluate.name, chunk.index)
        if len(chunk.index) < len(self._index):
            link.value = self._derive(start, sees_gaps=False, rowwise=True)

    def _on_all_rows(self, node: ast.expr) -> ast.expr:
        """Evaluate a node on the whole table, and make it a column or a constant."""
        evaluate, complete = self._prepared(node)
        whole = Chunk(self._index, self.columns)
        try:
            value = evaluate.raw_value(whole)
            sees_gaps = isinstance(value, Categories) or not np.all(pd.isna(value))
        except FormulaError:
            sees_gaps = False
        if not sees_gaps:  # the code fails on NaN, so it gets the complete rows
            value = evaluate.raw_value(complete)
        if has_rows(value, len((whole if sees_gaps else complete).index)):
            return self._derive(node, sees_gaps, rowwise=False)
        name = f"{CONSTANT}{len(self._names)}"
        self._scope[name], self._names[name] = value, evaluate.name
        return ast.Name(name)

    def _derive(
        self, node: ast.expr, sees_gaps: bool, rowwise: bool, imputes: bool = False
    ) -> ast.expr:
        """Compute the node as a new column, and return that column's placeholder."""
        j = len(self._labels) + len(self.derived)
        found = self.derived[j] = DerivedColumn(
            self._prepared(node)[0], sees_gaps, rowwise, imputes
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
        """Compute derived column j at new rows into `found`, after its own inputs."""
        if j in found:
            return
        derived = self.derived[j]
        if not derived.rowwise:
            raise depends_on_others(within)
        for k in derived.evaluate.expression.reads:
            self._fill(k, within, index, found)
        if derived.imputes and len(index):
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
