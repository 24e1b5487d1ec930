"""Tables and vectors as users pass them, and finding things in them by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._arguments import listing, suggestion
from penreg._data.columns import Column, clean
from penreg.errors import DataError

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_table(data: Any) -> bool:
    if sparse.issparse(data) or _is_lazy(data):  # a dok_array is a dict
        return _is_lazy(data)
    named = getattr(getattr(data, "dtype", None), "names", None)
    first = data[0] if isinstance(data, list) and data else data  # of a list of records
    return isinstance(first, Mapping) or hasattr(data, "columns") or bool(named)


def has_labels(data: Any) -> bool:
    """Whether the user's rows have labels, by which a Series can be matched."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def is_row(series: pd.Series, names: Any) -> bool:
    """Whether a Series is one row of a table, and not one of its columns."""
    if series.index.inferred_type != "string":
        return False
    return bool(series.index.isin(list(names)).any())


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.") and hasattr(data, "shape")


def _is_lazy(data: Any) -> bool:
    kind = type(data)
    return kind.__module__.startswith("polars.") and kind.__name__ == "LazyFrame"


def in_memory(values: Any) -> Any:
    """Collect a Polars LazyFrame, densify a sparse column, and pass anything else."""
    if sparse.issparse(values) and values.shape[1:] in ((), (1,)):
        return values.toarray()
    return values.collect() if _is_lazy(values) else values


def from_polars(values: Any) -> Any:
    """A Polars Series as a pandas one, without pyarrow. Anything else stays."""
    if not _is_polars(values):
        return values
    kind = type(values.dtype).__name__
    if kind == "Enum":
        array = pd.Categorical(values.to_list(), values.dtype.categories.to_list())
    elif kind == "Categorical":  # Polars orders levels by appearance; we sort them
        array = pd.Categorical(values.to_list())
    elif kind in ("Int128", "UInt128") or values.dtype.is_nested():  # NumPy has none
        array = pd.Series(values.to_list(), dtype=object)
    elif values.dtype.is_integer() and values.null_count():
        array = pd.arrays.IntegerArray(
            values.fill_null(0).to_numpy(), values.is_null().to_numpy()
        )
    elif zone := getattr(values.dtype, "time_zone", None):
        array = pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone)
    else:
        array = values.to_numpy()
    return pd.Series(array, name=values.name or None, copy=False)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Any table in memory as a pandas DataFrame. `argument` names it in errors."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("dask"):
        raise DataError(
            f"{argument} cannot be a Dask collection here. ridge, penalized and gam "
            "take one with a formula, and so does predict; for a spline, use gam('y "
            "~ s(x)'). Otherwise call compute() on it."
        )
    if not is_table(data):
        raise DataError(
            f"{argument} must be a DataFrame or a dict of columns; got "
            f"{type(data).__name__}."
        )
    data = in_memory(data)
    if _is_polars(data):
        data = {name: data[name] for name in data.columns}
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        data = {
            k: from_polars(v).array if _is_polars(v) else v for k, v in data.items()
        }
        scalars = not any(map(pd.api.types.is_list_like, data.values()))
        data = [dict(data)] if scalars and data else dict(data)
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise DataError(f"{argument} cannot be read as a table: {error}") from None


def no_such_column(name: Any, frame: pd.DataFrame, where: str = "the data") -> str:
    """The message for an absent column, with its likely cause."""
    labels = [str(c) for c in frame.columns]
    message = f"There is no column {name!r} in {where}."
    if frame.columns.nlevels > 1:
        return f"{message} Its columns have several levels: flatten their names first."
    for mark in ";\t|,":
        if any(mark in c and str(name) in c for c in labels):
            return (
                f"{message} The header is one piece of text with {mark!r} in it: read "
                f"the file with read_csv(sep={mark!r}), and decimal=',' if it has "
                "decimal commas."
            )
    near = suggestion(name, frame.columns)
    if any(c != c.strip() and c.strip() == name for c in labels):
        near += " To trim the header, use data.columns = data.columns.str.strip()."
    spaced = [c for c in labels if " " in c.strip() and name == c.split()[0]]
    if spaced:
        near = f" For a name with spaces, write `{spaced[0]}` in backticks."
    top = frame.head(5).reset_index(allow_duplicates=True).astype(str).to_numpy()
    if any(str(name) in map(str.strip, str(v).split(";")) for v in top.ravel()):
        near = (
            " It appears among the first rows, so the file has a title above its "
            "header: read it with read_csv(skiprows=...)."
        )
    elif name in frame.index.names:
        near = " It is the index; data.reset_index() makes it a column."
    return message + (near or f" The columns are {listing(labels)}.")


def take(frame: pd.DataFrame, name: Any, where: str = "the data") -> Column:
    """A cleaned copy of the frame's column of this name."""
    if name not in frame.columns:
        raise DataError(no_such_column(name, frame, where))
    values = frame[name]
    if values.ndim > 1:
        raise DataError(f"{where.capitalize()} has several columns named {name!r}.")
    return clean(values, f"Column {name!r}")


def aligned(values: Any, index: pd.Index, what: str, labelled: bool = True) -> Column:
    """One value for each row of `index`: by label if both have them, else in order."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if labelled and isinstance(values, pd.Series) and not values.index.equals(index):
        unique = values.index.is_unique and index.is_unique
        absent = index[~index.isin(values.index)] if unique else index
        if len(absent):
            why = (
                f"lacks the labels {listing(absent)}"
                if unique
                else "has repeated labels"
            )
            raise DataError(
                f"{what} cannot be matched to the rows: its index differs from theirs "
                f"and {why}. Pass .to_numpy() to match by position."
            )
        values = values.reindex(index)
    values = vector(values, what)
    if len(values) != len(index):
        raise DataError(f"{what} has {len(values):,} values for {len(index):,} rows.")
    return values


def vector(values: Any, what: str) -> Column:
    """Any one-dimensional input as a cleaned column. `what` names it in errors."""
    values = in_memory(values)
    if isinstance(values, Mapping) and not sparse.issparse(values):
        raise DataError(f"{what} must be a Series or a list of values, not a dict.")
    if hasattr(values, "to_pylist"):  # Arrow, which refuses to copy into NumPy
        values = values.to_pandas()
    elif _is_polars(values):
        values = from_polars(values) if len(values.shape) == 1 else as_frame(values)
        values = values.squeeze(axis=1) if values.ndim == 2 else values
    elif hasattr(values, "to_pandas"):
        values = values.to_numpy()
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if not hasattr(values, "ndim"):
        values = np.array(values, object)
    if values.ndim == 2 and values.shape[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if values.ndim != 1:
        raise DataError(
            f"{what} must have one value a row; its shape is {values.shape}."
        )
    return clean(values, what)


def with_column(frame: pd.DataFrame, name: Any, values: Any) -> pd.DataFrame:
    """A copy of the frame, in which one column has these values, or this one value."""
    found = frame.copy(deep=False)
    found[name] = values
    return found
