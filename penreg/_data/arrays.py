"""Samples from arrays or frames of numbers, taken column for column."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._arguments import listing
from penreg._data import columns, frames
from penreg._data.sample import (
    Dependence,
    NewRows,
    Sample,
    Setter,
    Term,
    complete_cases,
    no_such_variable,
    only_terms,
    require_distinct,
    response,
)
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign, column_sums
from penreg._matrices.nonzeros import dense
from penreg._matrices.structured import StructuredDesign
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, DataError


class _Inputs(NamedTuple):
    """The inputs as floats, before any row is dropped.

    The field names are keys of the saved recipe, so they must not change.
    """

    labels: Any
    labelled: bool
    endog: Array
    endog_name: Any
    event: Any
    exog: Matrix
    weights: Any
    offset: Any


class _DefaultNames(Sequence[str]):
    """Default column names x1, x2, ... and const, made only when they are read."""

    def __init__(self, count: int, const: int | None = None) -> None:
        self._count, self._const = count, count if const is None else const

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, which: Any) -> Any:
        j = range(self._count)[which]
        if isinstance(j, range):
            return list(map(self.__getitem__, j))
        return "const" if j == self._const else f"x{j + (j < self._const)}"


class ArrayDesign:
    """The `Design` of a matrix that the user built: each column is a term."""

    text: str | None = None

    def __init__(
        self, names: Sequence[Any], named: bool, dates: dict[Any, str]
    ) -> None:
        self.names, self.named, self.dates = names, named, dates

    @cached_property
    def terms(self) -> list[Term]:
        return [Term(name, slice(j, j + 1)) for j, name in enumerate(self.names)]

    def rows(
        self, new: Any, terms: Sequence[Term] | None = None, offset: bool = True
    ) -> NewRows:
        p = len(self.names)
        if isinstance(new, pd.Series) and (p > 1 or frames.is_row(new, self.names)):
            new = new.to_frame().T.infer_objects()
        if frames.is_table(new):
            new = frames.as_frame(new, "The new data")
            if self.named or set(self.names) <= set(new.columns):
                for name in self.names:
                    if name not in new.columns:
                        raise DataError(
                            frames.no_such_column(name, new, "the new data")
                        )
                new = new[list(self.names)]
        elif not pd.api.types.is_list_like(new):
            new = [new]
        if isinstance(new, list | tuple):
            new = _array(new, "the new data", keep_flat=True)
        if np.ndim(new) == 1 and p > 1:
            new = np.asanyarray(new)[None]
        x, suspect, *_ = _matrix(
            new, "The new data", [self.dates.get(n) for n in self.names]
        )
        index = (
            new.index
            if isinstance(new, pd.Series | pd.DataFrame)
            else pd.RangeIndex(x.shape[0])
        )
        complete = _absent(x, suspect).sum(axis=1) == 0
        x = x if complete.all() else x[complete]
        _each_column(columns.require_finite, x, suspect, self.names, index[complete])
        return NewRows(index, complete, x if terms is None else only_terms(x, terms))

    def setter(self, name: Any, whole: bool) -> Setter:
        if not pd.api.types.is_hashable(name) or name not in self.names:
            raise no_such_variable(name, list(self.names))
        j = list(self.names).index(name)
        reads = list(self.names) if whole else [name]

        def design(table: pd.DataFrame) -> tuple[Array, float]:
            dates = [self.dates.get(v) for v in reads]
            return _matrix(table[reads], "The values", dates)[0], 0.0

        return Setter(
            name, reads, design, [self.terms[j]], None if whole else np.array([j])
        )

    def as_frame(self, new: Any) -> pd.DataFrame:
        if frames.is_table(new) and (self.named or len(self.names) == 1):
            return frames.as_frame(new, "at")
        rows = self.rows(new)
        if not rows.complete.all():
            raise DataError(
                f"at has missing values in rows {listing(rows.index[~rows.complete])}."
            )
        return pd.DataFrame(dense(rows.exog), rows.index, list(self.names))

    def inputs(self, sample: Sample, term: Term) -> dict[Any, Array]:
        x = sample.operator().columns(term.columns)[:, 0]
        return {term.name: x} if np.ptp(x) else {}

    def recipe(self, sample: Sample) -> dict[str, Any]:
        kept = sample.complete_cases.kept

        def padded(values: Matrix) -> Matrix:
            values = values.sparse() if isinstance(values, StructuredDesign) else values
            if kept.all():
                return values
            if sparse.issparse(values):  # the response alone then marks the gaps
                return sparse.eye_array(len(kept), format="csr")[:, kept] @ values
            out = np.full((len(kept), *values.shape[1:]), np.nan)
            out[kept] = values
            return out

        return {
            "labels": sample.complete_cases.index,
            "labelled": sample.complete_cases.labelled,
            "endog": padded(sample.endog),
            "exog": padded(sample.matrix),
            "weights": sample.complete_cases.weights,
            "offset": sample.complete_cases.offset,
            "endog_name": sample.endog_name,
            "event": sample.event,
            "names": list(self.names),
            "named": self.named,
            "dates": self.dates,
            **sample.complete_cases.dependence.recipe(),
        }


def from_arrays(
    endog: Any,
    exog: Any,
    weights: Any,
    offset: Any,
    missing: str,
    dependence: Dependence,
    binary: bool = False,
    column_names: list[Any] | None = None,
) -> Sample:
    """Check and align a response and a model matrix, and drop incomplete rows."""
    if isinstance(endog, str):
        raise ArgumentError(
            "This class takes arrays. For a formula, use its from_formula, or the "
            "function such as penreg.ridge(formula, data)."
        )
    for lazy in (endog, exog):
        if type(lazy).__module__.startswith("dask"):
            frames.as_frame(lazy)  # raises the error that explains how to use Dask
    labelled = frames.has_labels(exog)
    if frames.is_table(exog):
        exog = frames.as_frame(exog, "exog")
    x, suspect, names, kinds, sums = _matrix(exog, "exog")
    names = column_names or names
    endog = frames.in_memory(endog)
    if pd.api.types.is_list_like(endog) and len(endog) != x.shape[0]:
        raise DataError(f"endog has {len(endog):,} rows and exog has {x.shape[0]:,}.")
    index = exog.index if labelled else pd.RangeIndex(x.shape[0])
    if isinstance(endog, pd.Series | pd.DataFrame):
        if labelled and not endog.index.equals(index):
            raise DataError(
                "endog and exog have different indexes, so their rows may not match. "
                "Align them by label with .loc, or pass .to_numpy() to go by position."
            )
        index, labelled = endog.index, True
    name = getattr(endog, "name", None)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        name = endog.columns[0]
    name = "y" if name is None else name
    y, event = response(frames.aligned(endog, index, "endog"), name, binary)
    extras = []
    for what, values in {
        "weights": weights,
        "offset": offset,
        "groups": dependence.checked().groups,
        "time": dependence.time,
    }.items():
        if isinstance(values, str):
            raise ArgumentError(f"{what} can name a column only in a formula model.")
        extras.append(
            None if values is None else frames.aligned(values, index, what, labelled)
        )
    weights, offset, groups, time = extras
    if groups is not None:
        columns.warn_of_spellings(groups, "groups")
    dependence = Dependence(groups, dependence.checked().window, time)
    given = _Inputs(index, labelled, y, name, event, x, weights, offset)
    return _assemble(given, suspect, missing, names, kinds, dependence, sums)


def from_recipe(recipe: dict[str, Any]) -> Sample:
    """Rebuild a saved sample from `ArrayDesign.recipe`."""
    x, names = recipe["exog"], recipe["names"]
    given = _Inputs(*(recipe[key] for key in _Inputs._fields))
    suspect = (
        np.empty(0, int)
        if sparse.issparse(x)
        else np.flatnonzero(np.isnan(x).any(axis=0))
    )
    kinds = [recipe["dates"].get(name) for name in names]
    sample = _assemble(given, suspect, "drop", names, kinds, Dependence.of(recipe))
    assert isinstance(sample.design, ArrayDesign)
    sample.design.named = recipe["named"]
    return sample


def _assemble(
    given: _Inputs,
    suspect: Array,
    missing: str,
    names: list[Any] | None,
    kinds: list[str | None],
    dependence: Dependence,
    sums: Array | None = None,
) -> Sample:
    """Drop incomplete rows, check that the rest are finite, and name the columns.

    Only the columns listed in `suspect` can fail these checks.
    """
    index, labelled, y, name, event, x, weights, offset = given
    shown: Sequence[Any] = names or _DefaultNames(x.shape[1])
    absent = {
        f"Column {shown[j]!r}": g
        for j, g in zip(suspect, _absent(x, suspect).T, strict=True)
    }
    rows = complete_cases(
        index,
        {f"The response {name!r}": np.isnan(y), **absent},
        weights,
        offset,
        missing,
        labelled,
        dependence,
    )
    x, y = rows.keep(x), rows.keep(y)
    held = StructuredDesign.of_sparse(x) if sparse.issparse(x) else None
    if (
        names is None
        and x.shape[1] > 1
        and (const := (held or DenseDesign(x)).constant) is not None
    ):
        shown = _DefaultNames(x.shape[1], const)
    for require in (columns.require_finite, columns.require_finite_variance):
        require(y, f"The response {name!r}", rows.keep(index))
        _each_column(require, x, suspect, shown, rows.keep(index))
    if rows.kept[-1]:
        columns.warn_of_total([y, *([] if held else x.T[:20])], rows.keep(index))
    dates = (
        {shown[j]: kind for j, kind in enumerate(kinds) if kind} if any(kinds) else {}
    )
    if names is not None:
        require_distinct(names)
    design = ArrayDesign(shown, names is not None, dates)
    return Sample(
        rows,
        design,
        y,
        name,
        held or x,
        rows.keep(rows.offset),
        event=event,
        sums=sums if rows.kept.all() else None,
    )


def _absent(x: Array, suspect: Array) -> Array:
    """A mask of the missing values in the columns listed in `suspect`."""
    return np.isnan(dense(x[:, suspect]))


def _each_column(
    require: Callable[[Array, str, pd.Index], None],
    x: Array,
    suspect: Array,
    names: Sequence[Any],
    index: pd.Index,
) -> None:
    for j in suspect:
        require(dense(x[:, [j]]), f"Column {names[j]!r}", index)


class _FloatMatrix(NamedTuple):
    """A float copy of the user's matrix, with the facts found while copying it."""

    x: Matrix
    suspect: Array  # the columns that may hold a missing, infinite or huge value
    names: list[Any] | None
    date_kinds: list[str | None]
    sums: Array | None = None


def _matrix(
    values: Any, what: str, fitted: list[str | None] | None = None
) -> _FloatMatrix:
    """Copy any matrix to floats. For new data, `fitted` has the fit's date kinds."""
    names, values = None, frames.from_polars(values)
    if isinstance(values, pd.Series):
        names, values = (
            None if values.name is None else [values.name],
            values.to_frame(),
        )
    elif isinstance(values, pd.DataFrame):
        names = list(values.columns)
    elif sparse.issparse(values):
        if (
            values.ndim != 2
            or values.dtype.kind == "c"
            or math.prod(values.shape) <= _thresholds.SPARSE_INPUT_CELLS
            or any(fitted or [])
        ):
            values = _array(values.toarray(), what)
    elif isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.DataFrame({0: values})
    else:
        values = _array(values, what)
    n, p = values.shape
    if fitted is not None and p != len(fitted):
        raise DataError(f"{what} has {p:,} columns; the model has {len(fitted):,}.")
    if not p:
        raise DataError(f"{what} has no columns.")

    if sparse.issparse(values):
        x = sparse.csr_array(values, dtype=float, copy=True)
        x.sum_duplicates()
        x.eliminate_zeros()
        return _FloatMatrix(
            x, np.unique(x.indices[columns.unusable(x.data)]), None, [None] * p
        )
    dtypes = set(values.dtypes) if isinstance(values, pd.DataFrame) else {values.dtype}
    plain = all(isinstance(t, np.dtype) and t.kind in "fiub" for t in dtypes)
    kinds: list[str | None] = [None] * p
    _limits.check_memory(
        f"A copy of {what.lower()}", n * p, "Pass fewer rows or columns."
    )
    if plain and not any(fitted or []) and not np.ma.isMaskedArray(values):
        source = values.to_numpy(float) if isinstance(values, pd.DataFrame) else values
        x = np.empty_like(source, dtype=float)
        sums = column_sums(x, source)
        suspect = np.flatnonzero(~(sums[1] < columns.HUGE**2))
        return _FloatMatrix(x, suspect, names, kinds, sums)
    x = np.empty((n, p), order="F")
    for j in range(p):
        label = f"Column {names[j]!r}" if names else f"Column {j + 1} of {what.lower()}"
        raw = values.iloc[:, j] if isinstance(values, pd.DataFrame) else values[:, j]
        column = columns.clean(raw, label)
        if fitted is not None:
            column = columns.match_dates(column, fitted[j], label)
        x[:, j], kinds[j] = columns.as_numbers(column, label), columns.date_kind(column)
    return _FloatMatrix(
        x, np.flatnonzero(columns.unusable(x).any(axis=0)), names, kinds
    )


def as_floats(values: Any, what: str) -> Matrix:
    """A float copy of any matrix. `what` names it in errors."""
    return _matrix(values, what).x


def _array(values: Any, what: str, keep_flat: bool = False) -> Array:
    try:
        array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have one or two dimensions; it has {array.ndim}.")
    return array[:, None] if array.ndim == 1 and not keep_flat else array
