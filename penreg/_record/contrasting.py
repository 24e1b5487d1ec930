"""The pairs of rows behind an effect: the data with one variable set two ways."""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits
from penreg._arguments import listing, one_of
from penreg._blocks import slices
from penreg._data import columns, frames
from penreg._data.sample import NewRows, Sample, Setter
from penreg._families.links import Link
from penreg._matrices.nonzeros import dense
from penreg._record.estimands import Estimand, Pairs
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._solvers.observations import add_each
from penreg._types import Array
from penreg.errors import ArgumentError, DataError, NotDefinedError

_CHUNK = 2**16  # rows whose design is built at once


def link_of(record: FitRecord, which: str = "mean") -> Link | None:
    """The link from the predictor to what is compared; None if they are the same."""
    family = (
        record.family if one_of("which", which, ("mean", "linear")) == "mean" else None
    )
    return None if family is None or family.link.power == 1 else family.link


def of_variable(
    record: FitRecord,
    variable: Any,
    values: Any,
    kind: str,
    at: Any,
    by: Any,
    which: str,
) -> Estimand:
    """The estimand of ``results.effect``."""
    one_of("kind", kind, ("difference", "ratio"))
    if at is not None and by is not None:
        raise ArgumentError("Pass at or by, but not both: at gives the rows itself.")
    points = not record.coefficients.of_columns
    setter, link = record.sample.design.setter(variable, points), link_of(record, which)
    if kind == "ratio" and link is None and link_of(record) is not None:
        raise ArgumentError(
            "A ratio of linear predictors means nothing. For an odds or rate ratio at "
            "equal covariates, take the exponential of kind='difference'."
        )
    if variable == record.sample.offset_name:
        setter = _as_offset(setter)
    names, changes = _changes(record, setter, values)
    if slope := isinstance(changes[0], _Step):
        kind = "rate" if kind == "ratio" else kind
    word = {"difference": "slope" if slope else kind, "rate": "ratio per unit"}
    what = (
        f"{word.get(kind, kind)} for {label(variable) if len(names) > 1 else names[0]}"
    )
    if link is None and link_of(record) is not None:
        what += ", on the scale of the link"
    if at is not None:
        frame = record.sample.design.as_frame(at)
        whole = link is not None or kind != "difference"
        whole = whole or variable == record.sample.offset_name
        pairs = [_at(record, setter, change, frame, whole) for change in changes]
        names, grid = _crossed(names, frame.index), pd.concat([frame] * len(changes))
        return Estimand.of(
            names, _stacked(pairs), kind, link, slope, f"The {what}", grid
        )
    total, by = record.reading(by, "by")
    levels = None if by is None else _levels(total, by)
    average = _Average(
        setter, changes, by, levels, link is not None or kind != "difference"
    )
    sizes = total(average.sizes, operator.add)

    def summed(function: Callable[[Pairs], Any]) -> Any:
        return total(
            lambda part: average.summed(part.sample, sizes, function), add_each
        )

    names = names if levels is None else _crossed(names, levels)
    return Estimand(names, summed, kind, link, slope, f"The average {what}")


def of_predictions(
    link: Link | None, first: NewRows, second: NewRows, grid: pd.DataFrame | None
) -> Estimand:
    """The second predictions less the first, row by row. One row serves for all."""
    sizes = len(first.index), len(second.index)
    if sizes[0] != sizes[1] and 1 not in sizes:
        raise ArgumentError(
            f"Predictions are subtracted row by row, but there are {sizes[1]:,} and "
            f"{sizes[0]:,} rows."
        )
    names = (second if sizes[1] >= sizes[0] else first).index.view()
    a, b = (_whole(v, np.arange(len(names)) % len(v.index)) for v in (first, second))
    what = "The difference of predictions"
    return Estimand.of(names, _row_by_row(a, b), "difference", link, False, what, grid)


def of_mean(link: Link | None, rows: NewRows, weights: Array | float) -> Estimand:
    """The weighted mean of some predictions."""
    (x, offset), shares = _whole(rows), np.broadcast_to(weights, len(rows.index))
    if not shares.sum() > 0:
        raise DataError("A mean needs weights that are known, and not all zero.")
    pairs = Pairs(sparse.csr_array(shares[None] / shares.sum()), x, x, (offset, offset))
    return Estimand.of(
        pd.Index(["mean"]), pairs, "level", link, False, "The mean prediction"
    )


# How the variable is changed.


def _as_offset(setter: Setter) -> Setter:
    """The setter of a predictor that the model's `offset` argument names as well."""

    def design(table: pd.DataFrame) -> tuple[Any, Any]:
        x, offset = setter.design(table)
        return x, offset + table[setter.name].to_numpy(float)

    return setter._replace(design=design, in_offset=True)


class _Switch(NamedTuple):
    """From one value to another."""

    first: Any
    second: Any

    def __call__(self, column: Any) -> tuple[Any, Any, float]:
        return self.first, self.second, 1.0


class _Step(NamedTuple):
    """A central difference. It stays within the fitted range, as some bases must."""

    low: float
    high: float
    share: float  # of the range

    def __call__(self, column: Any) -> tuple[Any, Any, Array]:
        x = columns.as_numbers(column, "The variable")
        half = np.full(len(x), self.share * (self.high - self.low or 1.0))
        if self.low > 0:  # near zero, a logarithm bends on the scale of x itself
            half = np.minimum(half, self.share * np.abs(x))
        half = np.maximum(half, 1e4 * np.spacing(np.abs(x)))
        inside = (self.low <= x) & (x <= self.high) & (self.low < self.high)
        ends = [
            np.where(inside, np.clip(v, self.low, self.high), v)
            for v in (x - half, x + half)
        ]
        if columns.is_date(column):
            ends = [
                column + pd.to_timedelta((v - x) * 864e8, "us").round("us")
                for v in ends
            ]
        first, second = (columns.as_numbers(v, "The variable") for v in ends)
        return ends[0], ends[1], np.nan_to_num(second - first, nan=1.0)


def _changes(
    record: FitRecord, setter: Setter, values: Any
) -> tuple[pd.Index, list[Any]]:
    """The name of each effect of the variable, and the change that gives it."""
    name = label(setter.name)
    if values is not None:
        if not pd.api.types.is_list_like(values) or len(values := list(values)) < 2:
            raise ArgumentError(
                "values needs two or more: each is set against the first."
            )
    elif setter.levels is not None:
        values = list(setter.levels)
    else:
        low, high, binary, distinct = record.total(
            functools.partial(_profile, setter), _both_profiles
        )
        if distinct is not None:
            values = sorted(distinct)
        elif binary:
            return pd.Index([name]), [_Switch(0, 1)]
        else:
            return pd.Index([name]), [_step(record, setter, low, high)]
    if len(values) < 2:
        raise DataError(f"{name} has one level, so it has no effect.")
    first, *others = values
    names = [f"{name} = {label(v)} against {label(first)}" for v in others]
    plain = len(others) == 1 and [first, *others] == [0, 1]
    return pd.Index([name] if plain else names), [_Switch(first, v) for v in others]


def _step(record: FitRecord, setter: Setter, low: float, high: float) -> _Step:
    if setter.only_steps:
        raise NotDefinedError(
            f"The fit depends on {setter.name!r} only through steps, so it has no "
            "slope. Give the two values to compare, as values=[a, b]."
        )
    if record.coefficients.of_columns:
        return _Step(low, high, 1e-6)
    if record.smoother.problem.null_dim == 1:
        raise NotDefinedError("A spline of penalty order 1 has no slope with an error.")
    return (
        _Step(min(low, 0.0), high, 1e-4) if low > 0.1 * high else _Step(low, high, 1e-4)
    )


def _profile(setter: Setter, record: FitRecord) -> tuple[Any, ...]:
    """The variable's least and greatest value, if it is 0 or 1, and its labels."""
    column = record.sample.active(record.sample.variable(setter.name))
    column = column[~pd.isna(column)]
    if columns.is_text(column) or column.dtype == bool:
        return 0.0, 0.0, False, set(np.asarray(pd.unique(column)).tolist())
    x = columns.as_numbers(column, setter.name)
    return (
        x.min(initial=np.inf),
        x.max(initial=-np.inf),
        bool(((x == 0) | (x == 1)).all()),
        None,
    )


def _both_profiles(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return min(a[0], b[0]), max(a[1], b[1]), a[2] and b[2], a[3] and a[3] | b[3]


# The rows at which it is changed.


def _whole(rows: NewRows, picks: Array | slice = slice(None)) -> tuple[Any, Any]:
    """The design and offset of rows that are complete, and have no new level."""
    if not rows.complete.all() or not len(rows.index):
        raise DataError(
            "An effect needs rows without missing values. These have some: "
            f"{listing(rows.index[~rows.complete])}."
        )
    if rows.novel is not None:
        raise NotDefinedError(
            "An effect at a new level of a random effect is not defined. Leave that "
            "term out, with get_prediction(new, exclude=...)."
        )
    if not sparse.issparse(rows.exog):  # they are copied, and then made sparse
        numbers = 4 * np.arange(len(rows.index))[picks].size * rows.exog.shape[1]
        _limits.check_memory("An effect of predictions", numbers, "Use fewer rows.")
    exog = (
        rows.exog[picks]
        if not sparse.issparse(rows.exog)
        else sparse.csr_array(rows.exog)[picks]
    )
    return exog, 0.0 if rows.offset is None else rows.offset[picks]


def _row_by_row(
    first: tuple[Any, Any], second: tuple[Any, Any], step: Any = 1.0
) -> Pairs:
    mix = sparse.eye_array(first[0].shape[0], format="csr")
    return Pairs(mix, first[0], second[0], (first[1], second[1]), step)


def _at(
    record: FitRecord, setter: Setter, change: Any, frame: pd.DataFrame, whole: bool
) -> Pairs:
    """Pairs at given rows. Unless the `whole` fit matters, other terms cancel."""
    sample, column = record.sample, None
    if isinstance(change, _Step):
        column = frames.take(frame, setter.name, "at")
    *ends, step = change(column)
    tables = [frames.with_column(frame, setter.name, v) for v in ends]
    if isinstance(change, _Step):
        _require_slope(setter, change, frame)
    if not whole and setter.columns is not None:
        found = [sample.design.rows(v, setter.terms, setter.in_offset) for v in tables]
    else:  # an offset that came as an array has no value at other rows
        offset = (
            0.0 if sample.has_offset_argument and sample.offset_name is None else None
        )
        found = [record.predictor.new_rows(v, offset) for v in tables]
    return _row_by_row(_whole(found[0]), _whole(found[1]), step)


def _require_slope(setter: Setter, step: _Step, table: pd.DataFrame) -> None:
    """Refuse a slope where a computed term jumps. There it changes with the step."""
    if not setter.computed:
        return
    column, slopes = frames.take(table, setter.name), []
    for own in (step, step._replace(share=2 * step.share)):
        *ends, width = own(column)
        tables = (frames.with_column(table, setter.name, v) for v in ends)
        first, second = (setter.design(v)[0] for v in tables)
        slopes.append(dense(abs(second - first).T @ (1 / width)))
    if (abs(slopes[0] - slopes[1]) > 0.05 * slopes[0]).any():
        raise NotDefinedError(
            f"At some of these rows the fit jumps or rises vertically in "
            f"{setter.name!r}, so it has no slope there. Give two values to compare, "
            "as values=[a, b], or other rows, as at=grid."
        )


def _stacked(pairs: list[Pairs]) -> Pairs:
    """The pairs of several changes at the same rows, one after the other."""
    if len(pairs) == 1:
        return pairs[0]
    stack = sparse.vstack if sparse.issparse(pairs[0].first) else np.vstack
    n = pairs[0].mix.shape[0]
    sides = (
        (
            stack([(v.first, v.second)[k] for v in pairs]),
            np.concatenate([np.broadcast_to(v.offsets[k], n) for v in pairs]),
        )
        for k in (0, 1)
    )
    steps = np.concatenate([np.broadcast_to(v.step, n) for v in pairs])
    return _row_by_row(next(sides), next(sides), steps)


def _crossed(names: pd.Index, rows: pd.Index) -> pd.Index:
    if len(names) == 1:
        return rows.view()
    return pd.MultiIndex.from_product(
        [names, rows.to_flat_index()], names=["effect", rows.name]
    )


def _levels(total: Any, by: Any) -> pd.Index:
    """The levels of `by` among the rows with weight, in their own or sorted order."""

    def seen(record: FitRecord) -> pd.Index:
        column = record.sample.active(record.sample.by_row(by, "by"))
        if pd.isna(column).any():
            raise DataError("by is missing in some of the fitted rows.")
        return pd.Index(pd.unique(column), tupleize_cols=False)

    found = total(seen, lambda a, b: a.append(b).unique())
    _limits.check("An effect by levels", len(found), _limits.SIDE, "levels", "Use at=.")
    found = pd.Index(np.asarray(found.sort_values()), tupleize_cols=False)
    return found.rename(by if isinstance(by, str) else getattr(by, "name", None))


@dataclass(frozen=True)
class _Average:
    """Pairs at the fitted rows, weighted to give their mean within each level."""

    setter: Setter
    changes: list[Any]
    by: Any
    levels: pd.Index | None
    whole: bool  # whether the terms that do not hold the variable matter

    def _weights(self, sample: Sample) -> tuple[Array, Array]:
        """The level and weight of each complete row."""
        n = len(sample.endog)
        weights = np.ones(n) if sample.weights is None else sample.weights
        if self.levels is None:
            return np.zeros(n, int), weights
        column = np.asarray(sample.by_row(self.by, "by"))
        return np.maximum(self.levels.get_indexer(column), 0), weights

    def sizes(self, record: FitRecord) -> Array:
        count = 1 if self.levels is None else len(self.levels)
        return np.bincount(*self._weights(record.sample), count)

    def summed(
        self, sample: Sample, sizes: Array, function: Callable[[Pairs], Any]
    ) -> Any:
        return functools.reduce(add_each, map(function, self._pairs(sample, sizes)))

    def _pairs(self, sample: Sample, sizes: Array) -> Iterator[Pairs]:
        setter, (codes, weights) = self.setter, self._weights(sample)
        used, count = np.flatnonzero(weights), len(sizes)
        for chunk in slices(
            len(used), _CHUNK if setter.columns is not None else len(used)
        ):
            rows = used[chunk]
            span = (
                slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
            )
            table = sample.table(setter.reads, span)
            base, offset = None, cast(Any, 0.0)
            if self.whole:
                base = (
                    sample.rows_of_design(span) if setter.columns is not None else None
                )
                if sample.offset is not None:
                    offset = (
                        sample.offset[span] - setter.design(table)[1]
                        if setter.in_offset
                        else sample.offset[span]
                    )
            for j, change in enumerate(self.changes):
                *ends, step = change(frames.take(table, setter.name))
                tables = [frames.with_column(table, setter.name, v) for v in ends]
                if isinstance(change, _Step):
                    _require_slope(setter, change, table)
                (first, before), (second, after) = map(setter.design, tables)
                place = j * count + codes[rows], np.arange(len(rows))
                shape = len(self.changes) * count, len(rows)
                mix = sparse.csr_array(
                    (weights[rows] / sizes[codes[rows]], place), shape
                )
                yield Pairs(
                    mix,
                    first,
                    second,
                    (offset + before, offset + after),
                    step,
                    slice(None) if setter.columns is None else setter.columns,
                    base,
                )
