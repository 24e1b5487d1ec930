"""The four stages, run on the partitions of a Dask DataFrame."""

import copy
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import listing, one_of, warn
from penreg._dask.design import out_of_reach
from penreg._dask.partitions import Partitions, is_dask
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._data.sample import INDEPENDENT, CompleteCases, Dependence, Sample
from penreg._formulas import design as stages
from penreg._formulas import reading
from penreg._formulas.derived import RowwisePlan
from penreg._formulas.design import FormulaDesign
from penreg._formulas.learning import Chunks, Job, learn
from penreg._formulas.reading import Chunk
from penreg.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    NotDefinedError,
)

T = TypeVar("T")
_FEW_VALUES = 500  # up to which a column may be a factor
_SEEN = 300  # rows that come to the client, to show the columns' types


@dataclass(frozen=True)
class _Reader:
    """Stage 2, as a worker runs it."""

    parts: RowwisePlan
    named: Mapping[str, Any]  # the columns of the weights, offset and groups
    missing: str
    binary: bool

    def read(self, frame: pd.DataFrame) -> dict[int, Column]:
        plan = self.parts.plan
        return reading.read(plan, frame, [plan.response, *plan.predictors], "the data")

    def __call__(self, frame: pd.DataFrame) -> tuple[CompleteCases, Chunk] | None:
        if not len(frame):
            return None
        plan = self.parts.plan
        used = self.parts.at(
            [plan.response, *plan.predictors], frame.index, self.read(frame)
        )
        given = {what: frames.take(frame, name) for what, name in self.named.items()}
        rows, chunk = stages.screened(
            self.parts, frame.index, used, given, self.missing, self.binary, True, False
        )
        # Groups span partitions. Here they only drop the rows that have none.
        rows = replace(rows, dependence=INDEPENDENT)
        return (rows, chunk) if rows.kept.any() else None


class _Chunks(Chunks):
    remote = True

    def __init__(self, partitions: Partitions, reader: _Reader, first: Chunk) -> None:
        self._partitions, self._reader, self.first = partitions, reader, first

    def __iter__(self) -> Iterator[Chunk]:
        """Transforms such as center() learn on the client, a partition at a time."""
        return (found[1] for found in self._partitions.each(self._reader) if found)

    def totals(self, jobs: Sequence[Job]) -> list[Any]:
        reader = self._reader

        def summarize(frame: pd.DataFrame) -> list[Any] | None:
            found = reader(frame)
            return None if found is None else [job(found[1]) for job, _ in jobs]

        def add(a: list[Any], b: list[Any]) -> list[Any]:
            return [job[1](*pair) for job, *pair in zip(jobs, a, b, strict=True)]

        return cast(list[Any], self._partitions.total(summarize, add))


class DaskSample(Sample):
    """A design, and the way to the sample of each partition. It has no rows itself."""

    design: FormulaDesign
    partitions: Partitions
    example: pd.DataFrame
    memo: dict[str, Any]  # what the passes have counted
    _reader: _Reader
    _gone: list[Any]

    def __init__(
        self,
        design: FormulaDesign,
        partitions: Partitions,
        reader: _Reader,
        example: pd.DataFrame,
        memo: dict[str, Any],
    ) -> None:
        outcomes, offset = design.encoding.outcomes, reader.named.get("offset")
        weights = memo.get("weights_name", reader.named.get("weights"))
        named = weights != "<weights>" and design.encoding.plan.trials is None
        design.weights_name = weights if named else None
        vars(self).update(
            design=design,
            partitions=partitions,
            example=example,
            memo=memo,
            _reader=reader,
            _gone=[],
            endog_name=design.encoding.plan.response.name,
            # New rows have no column for an offset that came as a Series.
            offset_name=None if offset == "<offset>" else offset,
            event=memo.get("event", None if outcomes is None else str(outcomes[-1])),
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("complete_cases", "endog", "matrix", "offset"):
            raise out_of_reach()
        raise AttributeError(name)

    @property
    def present(self) -> bool:
        return self.partitions.present

    @property
    def has_offset_argument(self) -> bool:
        return "offset" in self._reader.named

    @property
    def groups(self) -> Any:
        """The name of the column that holds the model's groups, if it has any."""
        return self._reader.named.get("groups")

    @property
    def dropped(self) -> int:
        return self.memo["dropped"]

    @property
    def intercept(self) -> int | None:
        return None if self.design.encoding.parts[0].factors else 0

    def part(self, frame: pd.DataFrame) -> Sample | None:
        """The sample of one partition; None if it has no complete row."""
        found = self._reader(frame)
        if found is None:
            return None
        with stages.showing_odd_cells(
            self.design.encoding.plan, lambda: self._reader.read(frame)
        ):
            sample = stages.built(self.design, *found, self.offset_name, frame)
        return (
            sample.silenced(np.flatnonzero(sample.index.isin(self._gone)))
            if self._gone
            else sample
        )

    def total(
        self,
        function: Callable[[Sample], T | None],
        add: Callable[[T, T], T],
        partitions: Partitions | None = None,
        shift: Callable[[T, int], T] | None = None,
    ) -> T:
        def each(frame: pd.DataFrame) -> T | None:
            sample = self.part(frame)
            return None if sample is None else function(sample)

        return cast(T, (partitions or self.partitions).total(each, add, shift))

    def thinned(self, share: float) -> Sample:
        """About this share of the rows with weight, in memory, from one pass.

        It has the ends of each column's range, and each value of a column with few.
        """

        def thin(frame: pd.DataFrame) -> pd.DataFrame:
            keep = pd.util.hash_pandas_object(frame).to_numpy() / 2.0**64 <= share
            for _, column in frame.items():
                if (first := ~column.duplicated().to_numpy()).sum() <= _FEW_VALUES:
                    keep |= first
                elif column.dtype.kind in "fiuM":
                    keep[[column.argmin(), column.argmax()]] = True
            return frame[keep]

        def each(part: Sample) -> pd.DataFrame | None:
            rows = part.active(np.flatnonzero(part.complete_cases.kept))
            return thin(cast(Any, part.frame).iloc[rows]) if len(rows) else None

        frame = self.total(each, lambda a, b: thin(pd.concat([a, b])))
        rows, chunk = cast(Any, self._reader(frame))
        design = FormulaDesign(self.design.encoding, self._reader.parts, chunk, {}, {})
        return stages.built(design, rows, chunk, self.offset_name, frame)

    def count(self, function: Callable[[Sample], Any]) -> Any:
        """The sum of `function`, in the pass that also counts the rows."""
        gone = self._gone

        def each(frame: pd.DataFrame) -> tuple[Any, ...]:
            part = self.part(frame)
            if part is None:
                return None, len(frame), 0, Counter()
            idle = len(part.endog) - len(part.active(part.endog))
            return (
                function(part),
                part.dropped,
                idle,
                Counter(part.index[part.index.isin(gone)] if gone else ()),
            )

        def add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
            both = a[0] + b[0] if a[0] and b[0] else a[0] or b[0]
            return both, *map(operator.add, a[1:], b[1:])

        found, dropped, idle, seen = cast(
            tuple[Any, ...], self.partitions.total(each, add)
        )
        if absent := [v for v in gone if not pd.Index(list(seen)).isin([v]).any()]:
            dated = isinstance(self.example.index, pd.DatetimeIndex)
            raise ArgumentError(
                f"No complete row is labelled {listing(absent)}."
                + " With Dask, give dates as Timestamps." * dated
            )
        if found is None:
            raise DataError("All weights are zero, so no rows are left to fit.")
        if shared := [label for label, count in seen.items() if count > 1]:
            warn(
                f"Several rows share the label {listing(shared)}, so {seen.total():,} "
                f"rows are deleted, not {len(seen):,}. To delete one, give the data "
                "unique labels: those of read_csv restart in each partition.",
                DataWarning,
            )
        self.memo.update(dropped=dropped, idle=idle)
        return found

    def without(self, rows: Any) -> tuple[Sample, Any]:
        """`rows` are labels."""
        labels = (
            list(rows)
            if pd.api.types.is_list_like(rows) and not is_dask(rows)
            else [rows]
        )
        if is_dask(rows) or pd.api.types.infer_dtype(labels) == "boolean":
            raise ArgumentError(
                "Rows of a Dask DataFrame are deleted by label. For a mask, filter "
                "the data, or use it as weights."
            )
        twin = copy.copy(self)
        vars(twin).update(_gone=labels, memo={})
        return twin, twin

    def recipe(self) -> dict[str, Any]:
        from penreg._formulas.frozen import freeze

        if self.groups is not None:
            raise NotDefinedError(
                "A model of a Dask DataFrame is saved without its rows, and one with "
                "groups needs them. Save the tables that you need, or fit it again."
            )
        plan, reader = self.design.encoding.plan, self._reader
        read = {j: c[:0] for j, c in reader.read(self.example).items()}
        return {
            "formula": plan.text,
            "data": {plan.labels[j]: read.get(j, np.empty(0)) for j in plan.mentioned},
            "names": plan.captured,
            "dialect": plan.context.dialect,
            "native": {plan.labels[j]: kind for j, kind in plan.context.native.items()},
            "offset": reader.named.get("offset"),
            "encoding": freeze(self.design.encoding),
            "counts": {
                "dropped": self.dropped,
                "idle": self.memo["idle"],
                "sketched": self.memo["sketched"],
                "event": self.event,
                "weights_name": self.design.weights_name,
            },
            **self.memo["settings"],
        }


def _example(partitions: Partitions, needed: list[Any]) -> pd.DataFrame:
    """Some rows, complete if there are such. Categories differ between partitions."""

    def head(frame: pd.DataFrame) -> pd.DataFrame:
        gaps = frame[needed].isna().any(axis=1).to_numpy()
        return (
            (frame if gaps.all() else frame[~gaps] if gaps.any() else frame)
            .head(_SEEN)
            .copy()
        )

    found = None
    for rows in partitions.each(head):
        if len(rows) and rows[needed].notna().all(axis=None):
            return rows
        found = rows if found is None or not len(found) else found
    if found is None or not len(found):
        raise DataError("The data have no rows.")
    return found


def _any_levels(read: Mapping[int, Column]) -> dict[int, Column]:
    """Unordered categories as plain labels, since other partitions have others."""
    return {
        j: columns.clean(np.asarray(c, object), "")
        if isinstance(c, pd.Categorical) and not c.ordered
        else c
        for j, c in read.items()
    }


def from_partitions(
    text: str,
    data: Any,
    weights: Any,
    offset: Any,
    missing: str,
    dependence: Dependence,
    binary: bool,
    use: str,
    **settings: Any,
) -> DaskSample:
    if dependence.checked().window is not None:
        raise NotDefinedError(
            "A model of a Dask DataFrame takes no window, which would span partitions. "
            "Give it blocks of time as groups=..., and the jackknife leaves those out."
        )
    partitions, named = Partitions(data), {}
    given = {"weights": weights, "offset": offset, "groups": dependence.groups}
    for what, column in given.items():
        if column is not None:
            partitions, named[what] = partitions.with_column(column, what)
    meta = partitions.frame._meta
    plan = stages.planned(text, meta, list(named.values()), None, True, use, settings)
    needed = list(
        dict.fromkeys(
            plan.labels[j] for e in (plan.response, *plan.predictors) for j in e.reads
        )
    )
    partitions = partitions.reading(needed)
    example = _example(partitions, [*needed, *named.values()])
    read = reading.read(plan, example, [plan.response, *plan.predictors], "the data")
    parts = RowwisePlan(plan, example.index, _any_levels(read))
    if not parts.rowwise:
        raise _needs_other_rows()
    reader = _Reader(
        parts, named, one_of("missing", missing, ("drop", "raise")), binary
    )
    if (first := reader(example)) is None:
        raise DataError("No rows are left after dropping those with missing values.")
    chunk = Chunk(first[1].index, first[1].columns)
    encoding = learn(parts.plan, _Chunks(partitions, reader, chunk), binary, False)
    variables = [*encoding.offsets, *(v for p in encoding.parts for v in p.factors)]
    evaluators = {encoding.response, *(v.evaluate for v in variables)}
    opaque = [evaluate for evaluate in evaluators if evaluate.expression.opaque]

    def is_rowwise(frame: pd.DataFrame) -> bool:
        if (found := reader(frame)) is None:
            return True
        plain = all(e.is_rowwise_at(found[1], chunk) for e in opaque)
        return plain and _fills_rowwise(reader, frame, example.index)

    if not all(v.rowwise for v in variables) or (
        opaque and not partitions.total(is_rowwise, operator.and_)
    ):
        raise _needs_other_rows()
    _limits.check_side(
        "The factorization",
        encoding.starts[-1],
        "Use fewer columns, or call compute() on the data.",
    )
    sketched = [
        part.name for part in encoding.parts if getattr(part, "sketched", False)
    ]
    memo = {"settings": stages.saved_settings(settings), "sketched": sketched}
    return DaskSample(
        FormulaDesign(encoding, parts, chunk, {}, {}), partitions, reader, example, memo
    )


def _fills_rowwise(reader: _Reader, frame: pd.DataFrame, example: pd.Index) -> bool:
    """Whether what fills a partition's gaps, as in x.fillna(f(z)), works row by row."""
    read, other = reader.read(frame), Chunk(example, reader.parts.columns)
    for j, derived in reader.parts.derived.items():
        own = Chunk(frame.index, dict(read))
        if derived.sees_gaps and not derived.evaluate.is_rowwise_at(own, other):
            return False
        read[j] = derived(frame.index, read)
    return True


def _needs_other_rows() -> FormulaError:
    return FormulaError(
        "The formula looks at other rows, as a lag or a mean does, and those may be "
        "in other partitions. Compute that column in Dask first."
    )


def rowless_sample(recipe: Mapping[str, Any], binary: bool, use: str) -> DaskSample:
    """The sample of a saved model, which can build new rows and has none itself."""
    from penreg._formulas.frozen import thaw

    frame, settings = (
        pd.DataFrame(recipe["data"]),
        {k: recipe[k] for k in ("knots", "select") if k in recipe},
    )
    plan = stages.planned(recipe["formula"], frame, [], recipe, True, use, settings)
    read = {
        j: recipe["data"][plan.labels[j]]
        for e in (plan.response, *plan.predictors)
        for j in e.reads
    }
    parts = RowwisePlan(plan, frame.index, _any_levels(read))
    design = FormulaDesign(
        thaw(parts.plan, recipe["encoding"]),
        parts,
        Chunk(frame.index, parts.columns),
        {},
        {},
    )
    named = {} if recipe["offset"] is None else {"offset": recipe["offset"]}
    return DaskSample(
        design,
        Partitions(),
        _Reader(parts, named, "drop", binary),
        frame,
        {**recipe["counts"], "settings": settings},
    )
