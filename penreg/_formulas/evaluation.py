"""Running one expression of a formula on a chunk."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._design import columns
from penreg._formulas import operators, syntax
from penreg._formulas.namespace import Categories
from penreg._formulas.parsing import Expression
from penreg._formulas.reading import Chunk
from penreg._types import Array
from penreg.errors import FormulaError, PenregError


class Evaluator:
    """An expression, with what its transforms such as center() have learned.

    They learn in `passes` passes: `observe` each chunk, then `finish`.
    """

    def __init__(self, expression: Expression) -> None:
        self.expression, self.name = expression, expression.name
        self._state: dict[str, Any] = {}
        self._factor: Any = None
        self.passes = 0
        if not expression.is_column:
            scope = patsy.EvalEnvironment([expression.scope])
            with self._guarded():
                self._factor = patsy.EvalFactor(operators.as_python(expression.code))
                self.passes = self._factor.memorize_passes_needed(self._state, scope)

    def observe(self, step: int, chunk: Chunk) -> None:
        rows = chunk.subset(chunk.active, self.expression.reads)
        with self._guarded():
            self._factor.memorize_chunk(self._state, step, self._variables(rows))

    def finish(self, step: int) -> None:
        with self._guarded():
            self._factor.memorize_finish(self._state, step)

    def __call__(self, chunk: Chunk) -> Any:
        """A column, a float matrix, or `Categories`."""
        if self._factor is None:
            return chunk.columns[self.expression.reads[0]]
        return chunk.once(self, lambda: self._evaluate(chunk))

    def _evaluate(self, chunk: Chunk) -> Any:
        try:
            with self._guarded():
                value = self._factor.eval(self._state, self._variables(chunk))
        except FormulaError:
            self._blame_text(chunk)
            raise
        if isinstance(value, Categories):
            return replace(value, values=self._tidy(value.values, chunk))
        if np.ndim(value) == 1 and getattr(value, "dtype", float) in (object, "str"):
            self._blame_text(chunk)  # "1" * 2 is "11", which is no error
        return self._tidy(value, chunk)

    def _variables(self, chunk: Chunk) -> dict[str, pd.Series]:
        variables = {}
        for found in syntax.PLACEHOLDER.finditer(self.expression.code):
            column = chunk.columns[int(found[2])]
            if found[1] == "v" and column.dtype != bool and not columns.is_text(column):
                column = columns.as_numbers(column, self.name)
            variables[found[0]] = pd.Series(column, copy=True)
        return variables

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by row
                yield
        except PenregError:
            raise
        except Exception as error:
            cause = error.__cause__ or error
            reason = self.expression.display(getattr(cause, "message", str(cause)))
            if "outermost knots" in reason:
                reason = "bs() has no value beyond the fitted range; gam's s() has."
            raise FormulaError(f"{self.name} cannot be evaluated: {reason}") from cause

    def _blame_text(self, chunk: Chunk) -> None:
        for found in syntax.PLACEHOLDER.finditer(self.expression.code):
            column = chunk.columns[int(found[2])]
            if found[1] == "v" and column.dtype == object and columns.is_text(column):
                name = f"Column {self.expression.display(found[0])!r}"
                columns.refuse_disguised(pd.unique(column), name)

    def _tidy(self, value: Any, chunk: Chunk) -> Any:
        if np.ndim(value) not in (1, 2) or len(value) != len(chunk.index):
            raise FormulaError(f"{self.name} must give one value for each row.")
        if np.ndim(value) == 2:
            with self._guarded():
                return np.array(value, float)
        if isinstance(value, pd.Series) and not value.index.is_monotonic_increasing:
            value = value.sort_index()
        return columns.clean(value, self.name)

    def is_rowwise(self, chunk: Chunk) -> bool:
        """Whether rows on their own get the values that they get in the chunk."""
        if self._factor is None:
            return True
        full, reads = _plain(self(chunk)), self.expression.reads
        if full.dtype != object and not np.isfinite(full).all():
            return True  # the encoding refuses it, and names the rows
        # A median or a clip at a quantile shows only in the extreme rows.
        probes = {0, len(full) // 2, len(full) - 1}
        ranks = (
            full[:, 0] if full.dtype != object else pd.factorize(full[:, 0], True)[0]
        )
        for values in (ranks, *(chunk.columns[j] for j in reads[:4])):
            if isinstance(values, np.ndarray) and values.dtype != object:
                probes |= {int(values.argmin()), int(values.argmax())}
        for row in probes:
            try:
                alone = _plain(self(chunk.subset([row], reads)))
            except PenregError:
                return False
            if alone.shape != full[[row]].shape:
                return False
            if object in (full.dtype, alone.dtype):
                if (alone != full[[row]]).any():
                    return False
            elif not np.allclose(alone, full[[row]], 1e-9, 1e-9 * np.abs(full).max()):
                return False
        return True


def _plain(value: Any) -> Array:
    """Any value of an expression as a matrix, of floats or else of labels."""
    value = value.values if isinstance(value, Categories) else value
    numeric = isinstance(value, np.ndarray) and value.dtype != object
    return np.asarray(value, float if numeric else object).reshape(len(value), -1)
