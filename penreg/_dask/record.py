"""The record of a fit to partitions: what reads rows does so by a reduce or a map."""

import functools
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import listing
from penreg._dask.design import out_of_reach
from penreg._dask.groups import CondensedGroups, CondensedLeftOut
from penreg._dask.influence import LEADING, InfluencePass, InfluenceSums, SummedCases
from penreg._dask.local import PartitionRecords
from penreg._dask.observations import DaskObservations
from penreg._dask.sample import DaskSample
from penreg._dask.sandwich import summed_meat
from penreg._data.sample import Sample
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.dependence import LeftOut
from penreg._diagnostics.sandwich import KINDS, Sandwich
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._record.description import Description
from penreg._record.labels import Labels
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._types import Array
from penreg.errors import (
    NotDefinedError,
)

T = TypeVar("T")
_DRAWN = 10_000  # about how many rows come to the client for a plot


class _NoLabels(Labels):
    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else out_of_reach()


class DaskRecord(FitRecord):
    sample: DaskSample
    data: DaskObservations
    _left_out_class = CondensedLeftOut
    refit_work = np.inf

    def _rows(self) -> tuple[Labels, Cases]:
        cases = SummedCases(self.fit, self.data.rounding)
        local = PartitionRecords(
            self.model, self.fit, self.choice, self.all_params.value
        )
        self._local = local
        cases.sums = self._sums = InfluencePass(self.sample, local)
        return _NoLabels(), cases

    def require_rows(self) -> None:
        raise out_of_reach()

    def total(
        self, function: Callable[[FitRecord], T], add: Any, partitions: Any = None
    ) -> T:
        local = self._local

        def each(part: Sample) -> T | None:
            record = local(part)
            return function(record) if record.cases.n else None

        return self.sample.total(each, add, partitions)

    def reading(self, column: Any, what: str) -> tuple[Callable[..., Any], Any]:
        if column is None:
            return self.total, None
        partitions, name = self.sample.partitions.with_column(column, what)
        return functools.partial(self.total, partitions=partitions), name

    def by_row(self, function: Callable[[FitRecord], T]) -> T:
        sample, local = self.sample, self._local

        def each(frame: pd.DataFrame) -> T | None:
            part = sample.part(frame)
            return None if part is None else function(local(part))

        _ = sample.partitions.frame  # which says if the rows are gone
        return sample.partitions.lazily(each, each(sample.example))

    def press(self) -> float:
        return self._sums().press

    def leading(self, top: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A label that several rows share comes with its row's position."""
        found = self._sums(max(top, LEADING)).leading[:top]
        if shared := self.shared_labels:
            names = [
                f"{label(name)} (row {position})" if name in shared else name
                for name, position in found["position"].items()
            ]
            found = found.set_axis(pd.Index(names, tupleize_cols=False))
        marks = found.filter(like=" flag")
        values = found.drop(columns=[*marks.columns, "position"])
        return values, marks.rename(columns=lambda v: v[:-5])

    @property
    def shared_labels(self) -> set[Any]:
        """The leading rows' labels that other rows have too. It may take a pass."""
        found = self._sums()
        labels, key = found.leading.index, f"shared among {len(found.leading)}"
        if found.span or not self.sample.present:
            return set()
        if key not in self.memo:
            counts = self.sample.partitions.total(
                lambda part: Counter(part.index[part.index.isin(labels)]), operator.add
            )
            self.memo[key] = {v for v, count in (counts or {}).items() if count > 1}
        return self.memo[key]

    def refitted(self, rows: Array) -> FitRecord:
        raise NotDefinedError(
            "exact=True refits without each row, which needs all rows on one machine, "
            "and the data are a Dask DataFrame. Use delete() for the rows that lead "
            "the one-step table."
        )

    @property
    def unit_leverage_labels(self) -> pd.Index:
        return pd.Index(self._sums().unit_leverage_labels)

    @property
    def idle_rows(self) -> int:
        return self.sample.memo["idle"]

    @property
    def lams_in_closed_form(self) -> bool:
        return False

    def _weighs_rows(self) -> bool:
        return False  # each band would take a pass

    def grouped(self, column: Any) -> Groups:
        origin, working = self.data.moments.origin.copy(), self._local.working_rows
        origin[-1] = cast(Any, self.smoother).problem.axes.factor.level
        return CondensedGroups(self.sample, column, origin, working)

    @cached_property
    def left_out(self) -> LeftOut | None:
        """A likelihood's groups are condensed again, from its working rows."""
        if self.family is None or self.data.sets is None:
            return super().left_out
        return self.leaving(self.grouped(self.sample.groups))

    @cached_property
    def sandwich(self) -> Sandwich:
        found = super().sandwich
        if "meat" not in self.memo:
            column = None if self.clusters is None else self.sample.groups
            self.memo["meat"] = summed_meat(self, column)
        found.meat = self.memo["meat"]
        return found

    def drawn_rows(self) -> FitRecord:
        record = self._local(self.sample.thinned(_DRAWN / self.fit.n))
        record.part_of = self
        return record

    def remarks(self) -> list[str]:
        found = ["The data are a Dask DataFrame, so check() has not been run."]
        if names := self.sample.memo.get("sketched"):
            found.append(
                f"The knots and centres of {listing(names)} come from a sketch of "
                f"{_thresholds.SKETCH_POINTS:,} distinct values."
            )
        if self.shared_labels:
            found.append(
                "Row labels are repeated, so a listed row that shares its label is "
                "also given by its position among all rows, from 0."
            )
        return found

    def reusable(self, groups: Any) -> Any:
        return groups

    def stored(self) -> dict[str, Any]:
        """The influence sums go by column, since the signs of axes are arbitrary."""
        fit: Any = self.fit
        found, axes = self._sums(), fit.smoother.problem.axes
        back = (axes.factor.r @ axes.transform).T @ axes.factor.r
        sums = [
            found.score @ back,
            back.T @ found.meat @ back,
            back.T @ found.unit_leverage @ back,
            found.press,
        ]
        if found.separated.any():
            sums.append(back.T @ found.separated @ back)
        if self.cov_type in KINDS:
            sums.append(back.T @ self.sandwich.meat @ back)
        if self.family is None:
            return {"survey": sums}
        fit.null_deviance(0.0)  # these two put their values into `known`
        if self.family.has_likelihood:
            self.log_likelihood()
        totals = {"deviance": fit.deviance, "converged": fit.converged}
        return {"survey": sums, "working": fit.known | totals}

    def restore(self, sums: list[Any]) -> None:
        t = cast(Any, self.smoother).problem.axes.transform
        score, meat, unit_leverage, press, *rest = sums
        if self.cov_type in KINDS:
            self.memo["meat"] = t.T @ rest.pop() @ t
        separated = rest[0] if rest else 0 * unit_leverage
        meat, unit_leverage, separated = (
            t.T @ v @ t for v in (meat, unit_leverage, separated)
        )
        self._sums.found = InfluenceSums(
            score @ t, meat, unit_leverage, press, separated, [], pd.DataFrame()
        )


def record_of(model: Description, *fit: Any, **options: Any) -> FitRecord:
    return (FitRecord if model.data.in_memory else DaskRecord)(model, *fit, **options)
