"""The partitions of a Dask DataFrame: reductions over them, and lazy maps."""

import functools
import io
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from penreg._blocks import slices
from penreg._design import frames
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


def _combined(add: Callable[[T, T], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return functools.reduce(add, present) if present else None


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

    def __init__(self, frame: Any = None, columns: Iterable[Any] = ()) -> None:
        self._frame, self._columns = frame, list(columns)

    def __reduce__(self) -> Any:
        return Partitions, ()

    @property
    def present(self) -> bool:
        return self._frame is not None

    @property
    def frame(self) -> Any:
        if self._frame is None:
            raise NotDefinedError(
                "This needs the rows, and a model of a Dask DataFrame is saved "
                "without them. Fit it to the data again."
            )
        return self._frame

    def with_column(self, column: Any, what: str) -> tuple["Partitions", Any]:
        """Also reading a column, given by name or as a Dask Series; and its name."""
        frame, name = self.frame, column
        if is_dask(column):
            name = f"<{what}>"
            frame = frame.assign(**{name: column})
        elif not isinstance(column, str):
            raise ArgumentError(
                f"With a Dask DataFrame, {what} must be a column's name or a Dask "
                "Series."
            )
        elif name not in frame.columns:
            raise DataError(frames.no_such_column(name, frame._meta))
        return Partitions(frame, dict.fromkeys([*self._columns, name])), name

    def reading(self, columns: Iterable[Any]) -> "Partitions":
        return Partitions(self._frame, dict.fromkeys([*self._columns, *columns]))

    @cached_property
    def _parts(self) -> list[Any]:
        frame = self.frame
        # Dask cannot move a choice of columns past categorize(), so a step hides it.
        if any(type(step).__name__ == "Categorize" for step in frame.expr.walk()):
            frame = frame.map_partitions(lambda part: part, meta=frame._meta)
        # Choosing columns may merge partitions, which no reduction minds.
        return list(frame[self._columns].to_delayed())

    def each(self, function: Callable[[pd.DataFrame], T]) -> Iterator[T]:
        """One partition at a time."""
        import dask

        task = dask.delayed(_Task(function))
        return (_computed(task(part)) for part in self._parts)

    def total(
        self, function: Callable[[pd.DataFrame], T | None], add: Callable[[T, T], T]
    ) -> T | None:
        """One pass. None stands for a partition with nothing to add."""
        import dask

        task = dask.delayed(_Task(function))
        combine = dask.delayed(_Task(functools.partial(_combined, add)))
        found = [task(part) for part in self._parts]
        while len(found) > 1:
            found = [combine(*found[some]) for some in slices(len(found), _FAN_IN)]
        return _computed(found[0])

    def lazily(self, function: Callable[[pd.DataFrame], Any], example: Any) -> Any:
        """A collection with the frame's own partitions. `function` may give None."""
        import dask.dataframe as dd

        meta = example.iloc[:0].set_axis(self.frame._meta.index)

        def run(part: pd.DataFrame) -> Any:
            found = function(part)
            return meta if found is None else found

        return dd.map_partitions(
            _Task(run), self.frame, meta=meta, enforce_metadata=False
        )
