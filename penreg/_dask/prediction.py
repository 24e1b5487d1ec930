"""Predictions at the rows of a Dask DataFrame, which are made on the workers."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from penreg._dask.local import without_engine
from penreg._dask.partitions import Partitions, is_dask
from penreg._record.baseline import Baseline
from penreg._record.record import FitRecord
from penreg.errors import (
    ArgumentError,
)

T = TypeVar("T")


def is_lazy(record: FitRecord, new: Any) -> bool:
    """Whether the rows to predict at are in partitions."""
    return is_dask(new) or (new is None and not record.data.in_memory)


def portable(record: FitRecord) -> FitRecord:
    """A twin of the record that can be sent to workers."""
    _ = record.data.sets  # whose pass is made here, and not by workers
    twin = copy.copy(record)
    twin.model = without_engine(record.model)
    if record.model.penalty_diagonal is not None:  # new levels need it
        diagonal = record.model.penalty_diagonal(record.choice)
        twin.model = replace(twin.model, penalty_diagonal=lambda _: diagonal)
    twin.baseline = Baseline(twin.model, record.smoother.problem)
    return twin


def at_new_rows(
    record: FitRecord, new: Any, function: Callable[..., T], **given: Any
) -> T:
    """`function` of each partition of a Dask DataFrame, lazily.

    It gets a record, the rows, and what is `given` by row: as a number or a name.
    """
    if record.data.in_memory:
        raise ArgumentError(
            "This fit holds its rows in memory, and is not sent to workers. Use "
            "new.map_partitions(results.predict), or call compute()."
        )
    twin, partitions = portable(record), Partitions(new)
    for what, values in given.items():
        if is_dask(values) or pd.api.types.is_list_like(values):
            partitions, given[what] = partitions.with_column(values, what)
    example = function(twin, partitions.frame._meta, **given)
    return partitions.lazily(
        lambda part: function(twin, part, **given) if len(part) else None, example
    )


def predict(
    record: FitRecord, new: Any, offset: Any, which: str, exclude: Any
) -> pd.Series:
    def each(own: FitRecord, rows: Any, offset: Any) -> pd.Series:
        return own.predictor.predict(rows, offset, which, exclude=exclude)

    if is_dask(new):
        return at_new_rows(record, new, each, offset=offset)
    if new is None:
        return record.by_row(lambda own: each(own, None, offset))
    return each(record, new, offset)
