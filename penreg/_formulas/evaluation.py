"""Running one expression of a formula on a chunk."""

import ast
import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg import _limits
from penreg._data import columns
from penreg._formulas import operators, reading, syntax
from penreg._formulas.namespace import Categories, values_of
from penreg._formulas.parsing import Expression
from penreg._formulas.reading import Chunk
from penreg._types import Array
from penreg.errors import DataError, FormulaError, PenregError

CONSTANT = "_fitted_"  # begins the name of a summary that is held at its fitted value
_MIXED_MODEL_TERM = re.compile(r".+\| ?_[vr]\d+_")  # lme4's (z | g)
_WIDE = ("bs", "cr", "cc", "ns", "poly")


class Evaluator:
    """An expression, with the state that transforms such as center() have learned.

    Transforms learn in `passes` passes over the data: `observe` each chunk, then
    `finish`. The expression sees dates as numbers of days, unless `as_dates`.
    """

    def __init__(self, expression: Expression, as_dates: bool = False) -> None:
        self.expression, self.name = expression, expression.name
        self.as_dates = as_dates
        self._state: dict[str, Any] = {}
        self._factor: Any = None
        self.passes = 0
        if not syntax.PLACEHOLDER.fullmatch(expression.code):
            scope = expression.context.scope
            if not as_dates:
                scope = {k: _in_days(k, v) for k, v in scope.items()}
            with self._guarded():
                self._factor = patsy.EvalFactor(
                    expression.context.as_python(expression.code)
                )
                self.passes = self._factor.memorize_passes_needed(
                    self._state, patsy.EvalEnvironment([scope])
                )

    @property
    def transforms(self) -> dict[str, Any]:
        """The expression's stateful transforms, by patsy's names for them."""
        return self._state.get("transforms", {})

    def learned(self, chunk: Chunk) -> "Evaluator":
        """Make all passes over this one chunk, and return the evaluator."""
        for step in range(self.passes):
            self.observe(step, chunk)
            self.finish(step)
        return self

    def observe(self, step: int, chunk: Chunk) -> None:
        """Show the transforms a chunk's rows of positive weight, in pass `step`."""
        rows = chunk.subset(chunk.active, self.expression.reads)
        with self._guarded():
            _check_size(self.expression, len(chunk.index))
            self._factor.memorize_chunk(self._state, step, self._variables(rows))

    def finish(self, step: int) -> None:
        with self._guarded():
            self._factor.memorize_finish(self._state, step)

    def __call__(self, chunk: Chunk) -> Any:
        """The expression's value: a column, a float matrix, or `Categories`."""
        if self._factor is None:
            return chunk.columns[self.expression.reads[0]]
        return chunk.once(self, lambda: self._evaluate(chunk))

    def raw_value(self, chunk: Chunk) -> Any:
        """The value as the code returns it, unchecked. It may be a single number."""
        try:
            with self._guarded():
                return self._factor.eval(self._state, self._variables(chunk))
        except FormulaError:
            self._blame_text(chunk)
            self._blame_zero_weights(chunk)
            raise

    def _evaluate(self, chunk: Chunk) -> Any:
        value = self.raw_value(chunk)
        if self.passes and np.any(pd.isna(values_of(value))):
            self._blame_zero_weights(chunk)
        if isinstance(value, Categories):
            return replace(value, values=self._tidy(value.values, chunk))
        if str(getattr(value, "dtype", None)) in ("object", "str"):
            self._blame_text(chunk)  # "1" * 2 is "11", which is no error
        return self._tidy(value, chunk)

    def _variables(self, chunk: Chunk) -> dict[str, Any]:
        """Copies of the columns that the code reads, by placeholder."""
        variables = {}
        for found in syntax.PLACEHOLDER.finditer(self.expression.code):
            j = int(found[2])
            column, native = chunk.columns[j], self.expression.context.native.get(j)
            if self.as_dates and (native or columns.is_date(column)):
                column = columns.as_native(column, native)
            elif (
                found[1] == "v" and column.dtype != bool and not columns.is_text(column)
            ):
                column = columns.as_numbers(column, self.name)
            variables[found[0]] = (
                pd.Series(column, copy=True) if column.ndim == 1 else column.copy()
            )
        return variables

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Turn any error of the evaluated code into a FormulaError naming the term."""
        try:
            with np.errstate(all="ignore"):  # NaN and inf are reported later, by row
                yield
        except PenregError:
            raise
        except Exception as error:
            cause = error.__cause__ or error
            reason = self.expression.context.display(
                getattr(cause, "message", str(cause))
            )
            if "outermost knots" in reason:
                reason = "bs() has no value beyond the fitted range; gam's s() has."
            elif _MIXED_MODEL_TERM.fullmatch(self.expression.code):
                reason = (
                    "| is the 'or' of two logicals. For a random slope (z | g), write "
                    "s(g, bs='re') + s(z, g, bs='re') in penreg.gam."
                )
            raise FormulaError(f"{self.name} cannot be evaluated: {reason}") from cause

    def _blame_text(self, chunk: Chunk) -> None:
        """Raise a clearer error if an input column has numbers or dates as text."""
        for found in syntax.PLACEHOLDER.finditer(self.expression.code):
            column = chunk.columns[int(found[2])]
            if found[1] == "v" and column.dtype == object and columns.is_text(column):
                name = f"Column {self.expression.context.display(found[0])!r}"
                columns.refuse_misread_text(pd.unique(column), name)

    def _blame_zero_weights(self, chunk: Chunk) -> None:
        """Raise a clearer error if bs() or cut() fails only at rows of weight zero."""
        learns_range = re.search(r"\b(bs|cut)\(", self.expression.code)
        if not learns_range or isinstance(chunk.active, slice):
            return
        weighted = self.raw_value(chunk.subset(chunk.active, self.expression.reads))
        if not np.any(pd.isna(values_of(weighted))):
            raise DataError(
                f"{self.name} has no value at some rows of weight zero. Unless it is "
                "given, its range is that of the rows with weight, and they lie "
                "outside it. Drop them, or give a wider range: lower_bound and "
                "upper_bound in bs(), or a list of breaks in cut()."
            ) from None

    def _tidy(self, value: Any, chunk: Chunk) -> Any:
        """Check that there is a value for each row, and convert it to a plain type."""
        if not has_rows(value, len(chunk.index)):
            raise FormulaError(f"{self.name} must give one value for each row.")
        if np.ndim(value) == 2:
            with self._guarded():
                return np.array(value, float)
        if isinstance(value, pd.Series) and not value.index.is_monotonic_increasing:
            value = value.sort_index()
        return columns.clean(value, self.name)

    def is_rowwise(self, chunk: Chunk) -> bool:
        """Whether a few probe rows get the same values alone as within the chunk."""
        if self._factor is None:
            return True
        full, reads = _plain(self(chunk)), self.expression.reads
        # A median or a clip at a quantile shows only in the extreme rows.
        probes = {0, len(full) // 2, len(full) - 1}
        ranks = full[:, 0]
        if full.dtype == object:
            ranks = pd.factorize(ranks.astype(str), True)[0]
        for values in (ranks, *(chunk.columns[j] for j in reads[:4])):
            if isinstance(values, np.ndarray) and values.dtype != object:
                probes |= {int(v.flat[0]) for v in (values.argmin(0), values.argmax(0))}
        for j in reads:  # mean imputation shows only at a missing value
            probes.update(np.flatnonzero(reading.gaps(chunk.columns[j]))[:1].tolist())
        halves = np.array_split(np.arange(min(len(full), 2_000)), 2)
        trials: list[Any] = [[row] for row in probes]
        if self.expression.opaque:
            trials += filter(len, halves)
        return all(
            self.gives(chunk.subset(rows, reads), full[rows], full) for rows in trials
        )

    def is_rowwise_at(self, new: Chunk, fitted: Chunk) -> bool:
        """Whether new rows get the same values alone as among the fitted ones."""
        step = len(fitted.index) // 2_000 + 1
        old = fitted.subset(slice(None, None, step), self.expression.reads)
        alone, together = self(new), values_of(self(reading.joined(new, old)))
        same = self.gives(new, together[: len(new.index)], alone)
        return same and self.is_rowwise(new)

    def gives(self, chunk: Chunk, expected: Any, among: Any) -> bool:
        """Whether the value on the chunk is `expected`, relative to the size of
        `among`.
        """
        try:
            found, expected = _plain(self(chunk)), _plain(expected)
        except PenregError:
            return False
        if found.shape != expected.shape:
            return False
        if object in (found.dtype, expected.dtype):
            return bool(
                ((found == expected) | pd.isna(found) & pd.isna(expected)).all()
            )
        among = _plain(among)
        size = np.abs(among).max(initial=0, where=np.isfinite(among))
        return np.allclose(found, expected, 1e-9, 1e-9 * size, equal_nan=True)


def evaluator(expression: Expression, chunk: Chunk) -> Evaluator:
    """A new evaluator, which sees dates as dates unless the code needs numbers."""
    context = expression.context
    dated = (
        j in context.native or columns.is_date(chunk.columns[j])
        for j in expression.reads
    )
    if context.dialect < 2 or expression.is_column or not any(dated):
        return Evaluator(expression)

    def tried(as_dates: bool) -> Array | None:
        try:
            value = Evaluator(expression, as_dates).learned(chunk).raw_value(chunk)
            return np.ravel(values_of(value))
        except PenregError:
            return None

    dates, days = tried(True), tried(False)
    if dates is None or days is None:
        return Evaluator(expression, days is None)
    if dates.dtype.kind not in "fiub" or days.dtype.kind not in "fiub":
        return Evaluator(expression, True)
    # pandas also lets t == 18262 be false throughout, and t.astype(int) count ticks.
    sizes = [np.nanmax(np.abs(v.astype(float)), initial=1) for v in (dates, days)]
    idle = len(np.unique(dates)) == 1 < len(np.unique(days))
    return Evaluator(expression, not (idle or sizes[0] > 5e4 * sizes[1]))


def has_rows(value: Any, n: int) -> bool:
    """Whether a value is a vector or matrix with n rows."""
    value = values_of(value)
    listed = isinstance(value, list | tuple | range)
    shape = (len(value),) if listed else getattr(value, "shape", ())
    return (
        isinstance(shape, tuple)
        and len(shape) in (1, 2)
        and shape[0] == n
        and all(shape[1:])
    )


def _in_days(name: str, value: Any) -> Any:
    """Convert a fitted summary such as t.min() to days, as its column is converted."""
    if name.startswith(CONSTANT) and isinstance(
        value, pd.Timestamp | pd.Timedelta | pd.Period
    ):
        return columns.as_numbers(columns.clean(pd.Series([value]), name), name)[0]
    return value


def _check_size(expression: Expression, rows: int) -> None:
    """Refuse a vast spline basis before patsy starts on it."""
    for node in ast.walk(operators.tree_of(expression.code)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _WIDE:
            for size in [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg == "df"),
            ]:
                code = ast.unparse(size)
                if not syntax.positions(code):
                    context = expression.context
                    df = eval(context.as_python(code), dict(context.scope))
                    if isinstance(df, int | float | np.integer):
                        _limits.check_side(expression.name, int(df), "Lower df.", 0)
                        _limits.check_cells(
                            expression.name, rows, int(df), "Lower df.", 2
                        )


def _plain(value: Any) -> Array:
    """Any value of an expression as a matrix, of floats or else of labels."""
    value = values_of(value)
    numeric = isinstance(value, np.ndarray) and value.dtype != object
    return np.asarray(value, float if numeric else object).reshape(len(value), -1)
