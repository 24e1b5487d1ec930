"""The partitions of a Dask DataFrame: reductions over them, and lazy maps."""

import functools
import io
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from penreg._blocks import slices
from penreg._data import frames
from penreg._lazy import cached_property
from penreg._types import Array
from penreg.errors import ArgumentError, DataError, NotDefinedError

T = TypeVar("T")
_FAN_IN = 8


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def _plain_object(kind: type, state: dict[str, Any]) -> Any:
    found: Any = object.__new__(kind)
    vars(found).update(state)
    return found


class _Task:
    """A function for Dask to run. patsy's objects in it would refuse to be pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._token = function, uuid.uuid4().hex
        self.__name__ = "penreg"

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)

    def __dask_tokenize__(self) -> str:
        return self._token

    def __reduce__(self) -> Any:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if type(value).__module__.startswith("patsy") and hasattr(
                    value, "__dict__"
                ):
                    return _plain_object, (type(value), vars(value))
                return super().reducer_override(value)

        file = io.BytesIO()
        Pickler(file).dump(self._function)
        return _loaded, (file.getvalue(),)


def _loaded(data: bytes) -> _Task:
    return _Task(pickle.loads(data))


def _combined(
    add: Callable[[T, T], T],
    shift: Callable[[T, int], T] | None,
    *parts: tuple[T | None, Array],
) -> tuple[T | None, Array]:
    """The total of some partitions' values, and all their fingerprints."""
    present, before = [], 0
    for value, prints in parts:
        if value is not None:
            present.append(value if shift is None else shift(value, before))
        before += int(prints[:, 0, 0].sum())
    total = functools.reduce(add, present) if present else None
    return total, np.concatenate([prints for _, prints in parts])


def _fingerprint(part: pd.DataFrame) -> Array:
    """Sums that change with the rows, but not with their order.

    For a column of ones and then each of the frame's: its sum, its sum of squares, and
    its product with the column before, which shows if one of them was shuffled.
    """
    before = np.ones(len(part))
    found = [[float(len(part))] * 3]
    with np.errstate(all="ignore"):
        for _, column in part.items():
            if column.dtype.kind in "fiub":
                v = column.to_numpy(float, na_value=np.nan)
                v = v if np.isfinite(v.sum()) else np.nan_to_num(v, True, 0.5, 1, -1)
            else:
                codes, distinct = pd.factorize(
                    column.astype(str) if column.dtype == object else column,
                    use_na_sentinel=False,
                )
                v = pd.util.hash_pandas_object(distinct).to_numpy()[codes] / 2.0**64
            found.append([v.sum(), v @ v, v @ before])
            before = v
    return np.array(found)


def _require_among(found: Array, known: Array) -> None:
    """Refuse a fingerprint that is none of the `known` ones, but for rounding."""
    found = found[: known.shape[1]]
    size = np.sqrt(found[:, 1])
    with np.errstate(all="ignore"):
        sizes = size[:, None] * np.c_[0 * size + size[0], size, np.r_[0, size[:-1]]]
        differs = np.abs(known - found) > 1e-10 * sizes
    if differs.any(axis=(1, 2)).all():
        raise DataError(
            "The rows of the Dask DataFrame changed from one pass to the next. A "
            "step may be random and have no seed, or a file may have been rewritten. "
            "Seed that step, or call persist() on the data, and fit again."
        )


def _unmatched(what: str) -> DataError:
    return DataError(
        f"{what} cannot be matched to the rows: it comes from another Dask frame, "
        "whose partitions hold other labels. Merge it into the data as a column, or "
        "give both an index of unique labels with set_index."
    )


def _related(frame: Any, series: Any) -> bool:
    """Whether both come from the same partitions, by steps within each."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(frame.expr, series.expr))


def _pinned(data: Any) -> Any:
    """In partitions that Dask will not merge, as it does those of Parquet files."""
    import dask.dataframe as dd

    parts = data.simplify().to_delayed(optimize_graph=False)
    divisions = data.divisions if data.known_divisions else None
    return dd.from_delayed(parts, data._meta, divisions, verify_meta=False)


def _beside(frame: Any, series: Any, what: str) -> tuple[Any, bool]:
    """The Series in the frame's partitions, and whether a label names the same row.

    Otherwise labels may restart in each partition, as those of read_csv do.
    """
    if series.ndim == 2 and len(series.columns) == 1:
        series = series[series.columns[0]]
    if series.ndim != 1 or not hasattr(series, "divisions"):
        raise ArgumentError(f"{what} must be one column: a Dask Series, or a name.")
    if frame.known_divisions and series.known_divisions:
        edges = frame.divisions
        if series.divisions != edges:
            try:
                series = series.loc[edges[0] : edges[-1]]
                series = series.repartition(divisions=edges, force=True)
            except (TypeError, ValueError, KeyError):
                raise _unmatched(what) from None
        return series, True
    if series.npartitions != frame.npartitions:
        raise _unmatched(what)
    return series, frame.npartitions == 1 or _related(frame, series)


def _joined(name: str, by_label: bool, part: pd.DataFrame, values: Any) -> pd.DataFrame:
    what = name.strip("<>")
    if not (by_label or values.index.equals(part.index)):
        raise _unmatched(what)
    if not len(part):
        return part.assign(**{name: values.array[:0]})
    return part.assign(**{name: frames.aligned(values, part.index, what)})


def _computed(task: Any) -> Any:
    try:
        return task.compute()
    except ValueError as error:
        if not str(error).startswith("Mismatched dtypes"):
            raise
        raise DataError(
            "A later part of the file has other types than its first rows, such as "
            f"text or gaps among numbers. Dask says:\n\n{error}"
        ) from None


class Partitions:
    """With no `frame`, as on a worker or after loading, the rows are out of reach."""

    def __init__(
        self,
        frame: Any = None,
        columns: Iterable[Any] = (),
        series: Mapping[str, tuple[Any, bool]] | None = None,
        prints: Array | None = None,
    ) -> None:
        self._frame, self._columns = frame, list(dict.fromkeys(columns))
        self._series = series or {}  # further columns, as `_beside` gives them
        self._prints = prints  # each partition's fingerprint, from the first pass

    def __reduce__(self) -> Any:
        return Partitions, ()

    @property
    def present(self) -> bool:
        return self._frame is not None

    @cached_property
    def frame(self) -> Any:
        if self._frame is None:
            raise NotDefinedError(
                "This needs the rows, and a model of a Dask DataFrame is saved "
                "without them. Fit it to the data again."
            )
        return self._with_series(self._frame)

    def _with_series(self, frame: Any) -> Any:
        import dask.dataframe as dd

        apart = not all(_related(self._frame, v) for v, _ in self._series.values())
        frame = _pinned(frame) if apart else frame
        for name, (series, by_label) in self._series.items():
            frame = dd.map_partitions(
                _Task(functools.partial(_joined, name, by_label)),
                frame,
                _pinned(series) if apart else series,
                meta=frame._meta.assign(**{name: series._meta.array}),
                enforce_metadata=False,
            )
        return frame

    def with_column(self, column: Any, what: str) -> tuple["Partitions", Any]:
        """Also reading a column, given by name or as a Dask Series; and its name."""
        frame, name, series = self.frame, column, self._series
        if is_dask(column):
            name = f"<{what}>"
            series = {**series, name: _beside(self._frame, column, what)}
        elif not isinstance(column, str):
            raise ArgumentError(
                f"With a Dask DataFrame, {what} must be a column's name or a Dask "
                "Series."
            )
        elif name not in frame.columns:
            raise DataError(frames.no_such_column(name, frame._meta))
        columns = [*self._columns, name]
        return Partitions(self._frame, columns, series, self._prints), name

    def reading(self, columns: Iterable[Any]) -> "Partitions":
        return Partitions(self._frame, [*self._columns, *columns], self._series)

    @cached_property
    def _parts(self) -> list[Any]:
        _ = self.frame  # which says if the rows are gone
        frame = self._frame
        # Dask cannot move a choice of columns past categorize(), so a step hides it.
        if any(type(step).__name__ == "Categorize" for step in frame.expr.walk()):
            frame = frame.map_partitions(lambda part: part, meta=frame._meta)
        # Choosing columns may merge partitions, which no reduction minds.
        frame = frame[[name for name in self._columns if name not in self._series]]
        return list(self._with_series(frame).to_delayed())

    def each(self, function: Callable[[pd.DataFrame], T]) -> Iterator[T]:
        """One partition at a time."""
        import dask

        task = dask.delayed(_Task(function))
        return (_computed(task(part)) for part in self._parts)

    def total(
        self,
        function: Callable[[pd.DataFrame], T | None],
        add: Callable[[T, T], T],
        shift: Callable[[T, int], T] | None = None,
    ) -> T | None:
        """One pass. None stands for a partition with nothing to add.

        `shift` adjusts a value for the number of rows that come before its own.
        """
        import dask

        columns = self._columns

        def run(part: pd.DataFrame) -> tuple[T | None, Array]:
            return function(part), _fingerprint(part[columns])[None]

        task = dask.delayed(_Task(run))
        combine = dask.delayed(_Task(functools.partial(_combined, add, shift)))
        found = [task(part) for part in self._parts]
        while len(found) > 1:
            found = [combine(*found[some]) for some in slices(len(found), _FAN_IN)]
        total, prints = _computed(found[0])
        if self._prints is None:
            self._prints = prints
        _require_among(prints.sum(axis=0), self._prints.sum(axis=0)[None])
        return total

    def lazily(self, function: Callable[[pd.DataFrame], Any], example: Any) -> Any:
        """A collection with the frame's own partitions. `function` may give None."""
        import dask.dataframe as dd

        frame, columns, prints = self.frame, self._columns, self._prints
        meta = example.iloc[:0].set_axis(frame._meta.index)

        def run(part: pd.DataFrame) -> Any:
            if prints is not None:
                _require_among(_fingerprint(part[columns]), prints)
            found = function(part)
            return meta if found is None else found

        if prints is not None and len(prints) != frame.npartitions:
            prints = None  # they are those of merged partitions
        return dd.map_partitions(_Task(run), frame, meta=meta, enforce_metadata=False)
