"""Designs that scikit-learn made: raw rows, then any fixed steps, then an intercept."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._data import arrays, columns, frames
from penreg._data.arrays import ArrayDesign
from penreg._data.sample import NewRows, Sample, Setter, Term, no_such_variable
from penreg._data.steps import Steps
from penreg._matrices.nonzeros import dense
from penreg._matrices.structured import StructuredDesign
from penreg._types import Matrix
from penreg.errors import DataError, NotDefinedError

_MOST_LEVELS = 20  # of a number that the steps treat as a factor
_AGREEMENT = 1e-5  # of a column's size; steps may compute in single precision


def form_of(x: Any) -> str:
    """The kind of container in which the steps expect their rows."""
    if sparse.issparse(x):
        return "sparse"
    if isinstance(x, list | tuple):
        return "array" if x and isinstance(x[0], list | tuple | np.ndarray) else "items"
    if frames.is_table(x):
        return "polars" if type(x).__module__.startswith("polars.") else "pandas"
    if np.ndim(x) not in (1, 2):
        raise DataError(f"X must be a table or a matrix; got {type(x).__name__}.")
    return "array" if np.ndim(x) == 2 else "items"  # such as documents


def as_table(x: Any, form: str, names: Sequence[Any] | None, what: str) -> pd.DataFrame:
    """Rows as a frame. `names` select its columns, or label those that have none."""
    if form == "items" and not hasattr(x, "columns"):
        index = x.index if isinstance(x, pd.Series) else None
        items = [x] if isinstance(x, str | dict) else list(x)
        return pd.Series(items, index, name=names[0] if names else "x0").to_frame()
    if isinstance(x, pd.Series) and names and frames.is_row(x, names):
        x = x.to_frame().T.infer_objects()
    if frames.is_table(x):
        table = frames.as_frame(x, what)
        known = [name for name in names or [] if name in table.columns]
        if known or names is None:
            return table[known] if known else table
        if form in ("pandas", "polars"):
            raise DataError(frames.no_such_column(names[0], table, what))
    else:
        index = x.index if isinstance(x, pd.Series) else None
        kind = (
            None if hasattr(x, "dtype") else object
        )  # a list may mix text and numbers
        x = x.toarray() if sparse.issparse(x) else np.asarray(x, kind)
        if x.ndim > 2:
            raise DataError(f"{what} must have two dimensions; it has {x.ndim}.")
        x = x.reshape(-1, 1) if x.ndim < 2 and names and len(names) == 1 else x
        index = index if x.ndim == 2 else None
        table = pd.DataFrame(np.atleast_2d(x), index).infer_objects()
    names = names or [f"x{j}" for j in range(table.shape[1])]
    if len(names) != table.shape[1]:
        raise DataError(
            f"There are {table.shape[1]:,} columns in {what}; the estimator takes "
            f"{len(names):,}."
        )
    return table.set_axis(names, axis=1)


def in_form(table: Any, form: str) -> Any:
    """A copy of a frame or sparse matrix for the steps, which may overwrite it."""
    if sparse.issparse(table) or form == "pandas":
        return table.copy()
    if form == "items":
        return table.iloc[:, 0].copy()
    if form == "sparse":
        return sparse.csr_matrix(table.to_numpy(float))
    if form == "array":
        return table.to_numpy(copy=True)

    def plain(column: pd.Series) -> Any:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            return column.to_numpy(copy=True)
        return column.astype(object).where(column.notna(), None).tolist()

    found = {name: plain(column) for name, column in table.items()}
    return importlib.import_module("polars").DataFrame(found, nan_to_null=True)


def as_matrix(values: Any, intercept: bool, what: str) -> Matrix:
    """The estimator's input as floats, after a column of ones for any intercept."""
    values = frames.as_frame(values, what) if frames.is_table(values) else values
    x = arrays.as_floats(values, what)
    if not intercept:
        return x
    ones = np.ones((x.shape[0], 1))
    if sparse.issparse(x):
        return sparse.hstack([sparse.csr_array(ones), x], format="csr")
    return np.hstack([ones, x])


class PipedDesign(ArrayDesign):
    """The `Design` of an estimator. New rows come as the estimator would take them."""

    def __init__(
        self,
        sample: Sample,
        intercept: bool,
        form: str,
        notes: Sequence[str],
        steps: Steps | None = None,
        raw: Any = None,  # what the steps were given: a frame or a sparse matrix
    ) -> None:
        super().__init__(sample.design.names, False, {})
        self.notes, self._fitted = tuple(notes), sample.matrix
        self._intercept, self._form, self._steps, self._raw = (
            intercept,
            form,
            steps,
            raw,
        )

    def attached(self, sample: Sample) -> Sample:
        frame = None if sparse.issparse(self._raw) else self._raw
        return replace(sample, design=self, frame=frame)

    @property
    def _variables(self) -> list[Any]:
        if self._raw is None:
            return list(self.names[self._intercept :])
        if sparse.issparse(self._raw):
            return [f"x{j}" for j in range(self._raw.shape[1])]
        return list(self._raw.columns)

    def _through(self, steps: Steps, given: Any) -> Matrix:
        return as_matrix(steps.transform(given), self._intercept, "The steps' output")

    def _reproduces(self, steps: Steps) -> bool:
        new, old = self._through(steps, in_form(self._raw, self._form)), self._fitted
        return _same(new, old.sparse() if isinstance(old, StructuredDesign) else old)

    def _matrix(self, table: Any, original: Any = None) -> Matrix:
        """The design at a frame or sparse matrix, made from the user's `original`."""
        if self._steps is None:
            for name in [] if sparse.issparse(table) else self._variables:
                if name not in table.columns:
                    raise DataError(frames.no_such_column(name, table, "the new data"))
            return as_matrix(table, self._intercept, "The new data")
        steps = self._steps.open(self._reproduces)
        if original is not None and self._form == form_of(original) == "polars":
            # Polars has types that would not survive the way through pandas.
            return self._through(steps, frames.in_memory(original)[list(table.columns)])
        return self._through(steps, in_form(table, self._form))

    def as_frame(self, new: Any) -> pd.DataFrame:
        return as_table(new, self._form, self._variables, "the new data")

    def rows(
        self, new: Any, terms: Sequence[Term] | None = None, offset: bool = True
    ) -> NewRows:
        if sparse.issparse(new) and self._form == "sparse":
            if new.shape[-1] != len(self._variables):
                raise DataError(
                    f"There are {new.shape[-1]:,} columns in the new data; the "
                    f"estimator takes {len(self._variables):,}."
                )
            return super().rows(self._matrix(new.reshape(-1, new.shape[-1])), terms)
        table = self.as_frame(new)
        x = self._matrix(table, new if hasattr(new, "columns") else None)
        return super().rows(x, terms)._replace(index=table.index)

    def setter(self, name: Any, whole: bool) -> Setter:
        variables = self._variables
        if not pd.api.types.is_hashable(name) or name not in variables:
            raise no_such_variable(name, variables)
        if self._steps is None:
            return super().setter(name, whole)
        if self._form in ("sparse", "items"):
            raise NotDefinedError(
                "An effect through a pipeline needs X as a frame or a dense matrix. "
                "Otherwise subtract two results of get_prediction."
            )
        own, base = self._raw[name], self._matrix(self._raw)
        categorical = isinstance(own.dtype, pd.CategoricalDtype)

        def design(table: pd.DataFrame) -> tuple[Matrix, float]:
            if categorical and table[name].dropna().isin(own.cat.categories).all():
                table = frames.with_column(table, name, table[name].astype(own.dtype))
            return self._matrix(table), 0.0

        def at(values: Any) -> Matrix:
            return design(frames.with_column(self._raw, name, values))[0]

        if _same(at(own.array.take(np.roll(np.arange(len(own)), 1))), base, 0.0):
            raise NotDefinedError(
                f"{name!r} has no effect: it is constant, or the pipeline drops it."
            )
        found = Setter(name, variables, design, self.terms, None, computed=True)
        if categorical:
            return found._replace(
                levels=own.cat.remove_unused_categories().cat.categories
            )
        if not columns.holds_numbers(own):
            return found
        # An encoder or a discretizer refuses numbers between those that it has seen,
        # or gives two that are close the same columns.
        x = own.to_numpy(float, na_value=np.nan)
        inward = np.where(x < np.nanmax(x), 1e-6, -1e-6) * (np.nanmax(x) - np.nanmin(x))
        try:
            if not _same(at(x + inward), at(x + 2 * inward), 0.0):
                return found
        except DataError:
            pass
        if len(levels := pd.Index(own.dropna().unique()).sort_values()) > _MOST_LEVELS:
            return found._replace(only_steps=True)
        return found._replace(levels=levels)

    def recipe(self, sample: Sample) -> dict[str, Any]:
        raw = self._raw
        if isinstance(raw, pd.DataFrame):
            raw = {
                name: v.to_numpy() if isinstance(v.dtype, np.dtype) else pd.Index(v)
                for name, v in raw.items()
            }
        piped = {
            "intercept": self._intercept,
            "form": self._form,
            "notes": self.notes,
            "steps": self._steps,
            "raw": raw,
        }
        return {**super().recipe(sample), "piped": piped}


def from_recipe(recipe: dict[str, Any]) -> Sample:
    """Rebuild a saved sample from `PipedDesign.recipe`, without running its steps."""
    sample, piped = arrays.from_recipe(recipe), dict(recipe["piped"])
    if isinstance(raw := piped["raw"], dict):
        table = pd.DataFrame({k: pd.Series(v, dtype=v.dtype) for k, v in raw.items()})
        piped["raw"] = table.set_axis(sample.index)
    return PipedDesign(sample, **piped).attached(sample)


def _same(new: Matrix, old: Matrix, tolerance: float = _AGREEMENT) -> bool:
    if new.shape != old.shape:
        return False
    gaps, sizes = (dense(abs(v).max(axis=0)).ravel() for v in (new - old, old))
    return bool((gaps <= tolerance * sizes).all())
