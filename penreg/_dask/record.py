"""The record of a fit to partitions. Each partition gets an ordinary one of its own."""

import copy
import math
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import listing, warn
from penreg._dask.design import PartDesign, Summed, out_of_reach
from penreg._dask.partitions import Partitions, is_dask
from penreg._dask.sample import DaskSample
from penreg._data.sample import Sample
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.jackknife import EachSet
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._fitting.irls import Irls, Iterate
from penreg._fitting.rows import Rows, observations
from penreg._matrices.sets import Groups
from penreg._ranking import largest
from penreg._record.baseline import Baseline
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._record.labels import Labels
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._selection.one_lam import Choice
from penreg._solvers import set_deletion
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array
from penreg.errors import (
    ArgumentError,
    DataError,
    NotDefinedError,
    UndefinedValueWarning,
)

T = TypeVar("T")
_LEADING = 30  # rows that the survey keeps


class _NoLabels(Labels):
    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else out_of_reach()


class _PartCases(Cases):
    def __init__(self, fit: Fit, rounding: float, rows: int) -> None:
        super().__init__(fit, rounding)
        self.n = rows


class _PartRecord(FitRecord):
    def _rows(self) -> tuple[Labels, Cases]:
        return Labels(self.sample), _PartCases(
            self.fit, self.data.rounding, self.data.n
        )


class InfluenceSums(NamedTuple):
    """What one pass tells of the rows' deletions, on the fit's axes."""

    pull: Array  # U'd
    meat: Array  # U' diag(d^2) U
    unit_leverage: Array  # U'U over the rows of leverage 1
    press: float
    separated: Array  # U'U over the rows that some term predicts perfectly
    unit_leverage_labels: list[Any]
    leading: pd.DataFrame  # the measures, their flags, and each row's position
    span: tuple[Any, Any] | None = None  # the first and last label, if all are rising

    def after(self, rows: int) -> "InfluenceSums":
        position = self.leading["position"].to_numpy() + rows
        return self._replace(leading=self.leading.assign(position=position))

    def __add__(self, other: Any) -> "InfluenceSums":
        top = max(len(self.leading), len(other.leading), _LEADING)
        both = pd.concat([self.leading, other.leading])
        both = both.iloc[largest(both["cooks_d"].to_numpy(), top)]
        labels = (self.unit_leverage_labels + other.unit_leverage_labels)[:100]
        sums = map(operator.add, self[:5], other[:5])
        a, b = self.span, other.span
        span = (a[0], b[1]) if a and b and a[1] < b[0] else None
        return InfluenceSums._make([*sums, labels, both, span])


def _survey(record: FitRecord, top: int) -> InfluenceSums | None:
    cases, u = record.cases, cast(Any, record.smoother).u
    if not cases.n:
        return None
    values, marks = record.leading(top)
    leading = values.assign(**{f"{k} flag": v.to_numpy() for k, v in marks.items()})
    rows, index = record.sample.complete_cases, record.sample.complete_cases.index
    leading["position"] = np.flatnonzero(rows.kept)[rows.active][cases.leading(top)]
    rising = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    d, unit_leverage, separated = (
        cases.d,
        u[cases.unit_leverage],
        u[record.fit.separated],
    )
    return InfluenceSums(
        u.project(d),
        u.gram(d * d),
        unit_leverage.T @ unit_leverage,
        record.press(),
        separated.T @ separated,
        list(record.unit_leverage_labels[:100]),
        leading,
        (index[0], index[-1]) if rising and index.is_unique else None,
    )


class _WholeCases(Cases):
    """Enough of `Cases` for the jackknife over rows and the summary's cutoffs."""

    survey: Callable[[], InfluenceSums]

    @cached_property
    def unit_leverage(self) -> Array:
        return np.empty(0, int)

    @property
    def d(self) -> Any:
        return Summed(*self.survey()[:2])

    @property
    def edf_without(self) -> Array:
        return np.array([self.fit.edf])

    @property
    def df_without(self) -> Array:
        return np.array([self.fit.df_resid - 1])

    def undetermined(self, readout: Readout) -> Array:
        unit_leverage: Any = Summed(np.empty(0), self.survey().unit_leverage)
        alone = readout.sandwich(unit_leverage) > 1e-12 * readout.sandwich()
        return alone | self.infinite(readout)

    def infinite(self, readout: Readout) -> Array:
        if self.fit.converged:
            return np.zeros(readout.size, bool)
        separated: Any = Summed(np.empty(0), self.survey().separated)
        return readout.sandwich(separated) > 0.5 * readout.sandwich()


def _without_engine(model: Description) -> Description:
    gone: Any = None
    return replace(
        model, fitter=gone, shrinkage=None, penalty_matrix=None, penalty_diagonal=None
    )


class _Local:
    """Makes a partition's record. This is all that goes to the workers."""

    def __init__(self, model: Description, fit: Fit, choice: Choice, b: Array) -> None:
        self._model, self._smoother = _without_engine(model), fit.smoother
        self._choice, self._family, self._b = choice, fit.family, b
        if isinstance(fit, LikelihoodFit) and model.sample.present:
            self._sums = fit.irls.rows.sums
            self._solution = replace(fit.solution, hessian=None, at=None)

    def _smoother_of(self, data: Observations) -> Smoother:
        """The smoother of all rows, with the diagonals of one partition."""
        whole: Any = self._smoother.problem
        factor = whole.axes.factor
        design = PartDesign(data.x, data.weights, factor.design)
        u, y = Orthonormal(design, whole.axes.transform), data.response - factor.level
        own = {"u": u, "y": design.whiten(y), "weights": data.weights}
        return replace(whole, all_rows=whole.n, **own).at(self._smoother.lam)

    def _fit_of(self, data: Observations) -> Fit:
        if self._family is None:
            return Fit(self._smoother_of(data))
        irls = Irls(Rows(data, self._family, self._sums), self._b[None])
        solution = replace(self._solution, at=Iterate(irls.rows, self._b))
        smoother = self._smoother_of(irls.working_rows(data, solution))
        return LikelihoodFit(smoother, irls, solution)

    def __call__(self, sample: Sample) -> FitRecord:
        data, whole = observations(sample), self._model
        vars(data)["rounding"] = whole.data.rounding
        fit = self._fit_of(data)
        model = replace(
            whole, sample=sample, data=data, coefficients=Coefficients(sample, data.x)
        )
        record = _PartRecord(model, fit, self._choice)
        record.undefined.muted = True
        return record


class _Surveyor:
    """Runs the survey once. It is apart from the record, so that no cycle forms."""

    def __init__(self, sample: DaskSample, local: _Local) -> None:
        self._sample, self._local, self._top = sample, local, 0
        self.found: InfluenceSums | None = None

    def __call__(self, top: int = _LEADING) -> InfluenceSums:
        if self.found is None or (top > self._top and self._sample.present):
            local, self._top = self._local, top
            self.found = self._sample.total(
                lambda part: _survey(local(part), top),
                operator.add,
                shift=InfluenceSums.after,
            )
            if self.found.unit_leverage_labels:
                warn(
                    f"Rows {listing(self.found.unit_leverage_labels)} have leverage 1. "
                    "Statistics that need their coefficient without them are NaN.",
                    UndefinedValueWarning,
                )
        return self.found


class _SummedGroups(EachSet):
    """The jackknife over groups, from each one's U'U and U'e."""

    def __init__(
        self, cases: Cases, readout: Readout, grams: Array, pulls: Array
    ) -> None:
        self.cases, self.readout = cases, readout
        self.count, self.inflation = len(grams), len(grams) - 1
        root = np.sqrt(cases.smoother.factors)
        moves, null_space, lost = set_deletion.by_grams(
            grams * np.outer(root, root), pulls * root
        )
        self.shifts = readout.moved(moves)
        if lost:
            self.shifts[readout.moved(null_space) ** 2 > 1e-11 * readout.sandwich()] = (
                np.nan
            )


# Names, and a row for each. Dask takes seconds to size a DataFrame this wide.
_GroupSums = tuple[pd.Index, Array]


def _group_sums(record: FitRecord, name: Any) -> _GroupSums | None:
    u, e = cast(Any, record.smoother).u, record.smoother.diagonals.e
    if not len(e):
        return None
    codes, names = pd.factorize(
        record.sample.active(record.sample.by_row(name, "groups"))
    )
    if (codes < 0).any():
        raise DataError(
            "groups is missing in rows "
            f"{listing(record.labels.of(np.flatnonzero(codes < 0)))}. Drop them "
            "before the fit."
        )
    _check_groups(len(names), u.rank)
    groups = Groups(codes, pd.Index(np.asarray(names, object)))
    grams = u.group_grams(groups).reshape(len(groups), -1)
    return groups.names, np.hstack([u.by_group(e, groups), grams])


def _check_groups(count: int, rank: int) -> None:
    _limits.check(
        "The groups of a Dask DataFrame",
        count * rank**2,
        _limits.CELLS // 10,
        "numbers",
        "Use fewer groups or columns, or call compute() on the data.",
    )


def _add_groups(a: _GroupSums, b: _GroupSums) -> _GroupSums:
    names, width = a[0].append(b[0]).unique(), a[1].shape[1]
    _check_groups(len(names), math.isqrt(width))
    sums = np.zeros((len(names), width))
    for own, values in (a, b):
        sums[names.get_indexer(own)] += values
    return names, sums


class DaskRecord(FitRecord):
    sample: DaskSample

    def _rows(self) -> tuple[Labels, Cases]:
        cases = _WholeCases(self.fit, self.data.rounding)
        self._local = _Local(self.model, self.fit, self.choice, self.params.value)
        cases.survey = self._surveyor = _Surveyor(self.sample, self._local)
        return _NoLabels(), cases

    def by_row(self, function: Callable[[FitRecord], T]) -> T:
        sample, local = self.sample, self._local

        def each(frame: pd.DataFrame) -> T | None:
            part = sample.part(frame)
            return None if part is None else function(local(part))

        _ = sample.partitions.frame  # which says if the rows are gone
        return sample.partitions.lazily(each, each(sample.example))

    def press(self) -> float:
        return self._surveyor().press

    def leading(self, top: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A label that several rows share comes with its row's position."""
        found = self._surveyor(max(top, _LEADING)).leading[:top]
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
        survey = self._surveyor()
        labels, key = survey.leading.index, f"shared among {len(survey.leading)}"
        if survey.span or not self.sample.present:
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
        return pd.Index(self._surveyor().unit_leverage_labels)

    @property
    def idle_rows(self) -> int:
        return self.sample.memo["idle"]

    @property
    def lams_in_closed_form(self) -> bool:
        return False

    def by_groups(self, groups: Any, readout: Readout) -> tuple[EachSet, pd.Index, Any]:
        partitions, name = self.sample.partitions.with_column(groups, "groups")
        local = self._local
        names, values = self.sample.total(
            lambda part: _group_sums(local(part), name), _add_groups, partitions
        )
        if len(names) < 2:
            raise DataError("Leaving groups out needs at least two groups.")
        rank = self.smoother.problem.rank
        found = _SummedGroups(
            self.cases,
            readout,
            values[:, rank:].reshape(-1, rank, rank),
            values[:, :rank],
        )
        return found, names.infer_objects(), len(names) - 1

    def reusable(self, groups: Any) -> Any:
        return groups

    def stored(self) -> dict[str, Any]:
        """The survey is stored by columns, since the signs of axes are arbitrary."""
        fit: Any = self.fit
        survey, axes = self._surveyor(), fit.smoother.problem.axes
        back = (axes.factor.r @ axes.transform).T @ axes.factor.r
        sums = [
            survey.pull @ back,
            back.T @ survey.meat @ back,
            back.T @ survey.unit_leverage @ back,
            survey.press,
        ]
        if survey.separated.any():
            sums.append(back.T @ survey.separated @ back)
        if self.family is None:
            return {"survey": sums}
        fit.null_deviance(0.0)  # these two put their values into `known`
        if self.family.has_likelihood:
            self.log_likelihood()
        totals = {"deviance": fit.deviance, "converged": fit.converged}
        return {"survey": sums, "working": fit.known | totals}

    def restore(self, sums: list[Any]) -> None:
        t = cast(Any, self.smoother).problem.axes.transform
        pull, meat, unit_leverage, press, *rest = sums
        separated = rest[0] if rest else 0 * unit_leverage
        meat, unit_leverage, separated = (
            t.T @ v @ t for v in (meat, unit_leverage, separated)
        )
        self._surveyor.found = InfluenceSums(
            pull @ t, meat, unit_leverage, press, separated, [], pd.DataFrame()
        )


def record_of(model: Description, *fit: Any, **options: Any) -> FitRecord:
    return (DaskRecord if model.data.x.remote else FitRecord)(model, *fit, **options)


def portable(record: FitRecord) -> FitRecord:
    """A twin without its engine, which workers have no use for."""
    twin = copy.copy(record)
    twin.model = _without_engine(record.model)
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
    if not record.data.x.remote:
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
