"""Observations that are spread over partitions.

Least squares asks only for their triangle. IRLS reaches the rows through `reduce`.
"""

import copy
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from penreg import _thresholds
from penreg._dask.design import PartDesign, RemoteDesign, out_of_reach
from penreg._dask.groups import CondensedGroups
from penreg._dask.moments import Moments
from penreg._dask.sample import DaskSample
from penreg._data.sample import Sample
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._fitting.irls import Irls
from penreg._fitting.rows import Rows, observations
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.decompose import CoefficientAxes
from penreg._solvers.dense.factor import Factor
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.deviance import Solution
from penreg._solvers.observations import Observations, Solver
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Smoother
from penreg._types import Array
from penreg.errors import DataError

T = TypeVar("T")


class DaskObservations(Observations):
    """Only their `Moments` are at hand.

    `stored` is the state of a likelihood fit that was saved without its rows.
    """

    in_memory = False
    sample: DaskSample
    family: Family | None
    moments: Moments
    stored: Any
    _design: Callable[[DesignMatrix], Any] | None  # what `with_design` has put in place

    def __init__(
        self,
        sample: DaskSample,
        family: Family | None,
        moments: Moments | None = None,
        stored: Any = None,
    ) -> None:
        own = vars(self)  # the fields of a frozen class
        own.update(sample=sample, family=family, stored=stored, _design=None)
        own["names"] = sample.design.names
        own["moments"] = found = moments or self._reduce()
        own["x"] = RemoteDesign(found.n, 0 * found.origin[:-1], None, found.constants)

    def __getattr__(self, name: str) -> Any:
        if name in ("y", "weights", "offset"):
            raise out_of_reach()
        raise AttributeError(name)

    @cached_property
    def sets(self) -> CondensedGroups | None:
        if (column := self.sample.groups) is None:
            return None
        return CondensedGroups(self.sample, column, self.moments.origin)

    def _reduce(self) -> Moments:
        family, intercept = self.family, self.sample.intercept

        def reduce(part: Sample) -> Moments | None:
            if family is not None:
                families.check_response(family, part.endog, part.endog_name, part.index)
            data = observations(part)
            return (
                Moments.of(data.x, data.response, data.weights, intercept)
                if data.n
                else None
            )

        found = self.sample.count(reduce)
        if found.n <= len(self.names):
            raise DataError(
                f"There are only {found.n:,} rows for {len(self.names):,} columns. "
                "Call compute() on the data, and fit them in memory."
            )
        return found

    def reduce(self, function: Callable[[Observations], T], add: Any) -> T:
        design = self._design

        def each(sample: Sample) -> T | None:
            part = observations(sample)
            return (
                function(part.with_design(design) if design else part)
                if part.n
                else None
            )

        return self.sample.total(each, add)

    def with_design(self, function: Callable[[DesignMatrix], Any]) -> Observations:
        twin = copy.copy(self)
        vars(twin)["_design"] = function
        return twin

    def centred(self, design: DesignMatrix) -> Observations:
        return self.with_design(lambda x: PartDesign(x, None, design))

    def on_axes(self, problem: DenseProblem) -> Observations:
        axes = cast(CoefficientAxes, problem.axes)
        whole, transform = axes.factor.design, axes.transform

        def design(x: DesignMatrix) -> DesignMatrix:
            x = PartDesign(x, None, whole, transform)
            small = x.n * x.p <= 8 * _thresholds.STORED_AXES_CELLS
            return DenseDesign(x[:]) if small else x  # a pass reads it several times

        return self.with_design(design)

    def working(
        self, source: Any, function: Callable[[Observations], tuple[Array, Array]]
    ) -> Observations:
        design, intercept = source._design, self.sample.intercept

        def moments(part: Observations) -> Moments:
            return Moments.of(part.x, *function(part.with_design(design)), intercept)

        return DaskObservations(self.sample, None, self.reduce(moments, operator.add))

    def state(self, **given: Any) -> dict[str, Any]:
        return {**given, "moments": self.moments.saved()}

    def stored_fit(self, choice: Choice, solver: Solver) -> Fit | None:
        state = self.stored
        if state is None or not np.array_equal(state["lam"], choice.lam):
            return None
        working = DaskObservations(
            self.sample, None, Moments.restored(state["moments"])
        )
        weights, lam = state["penalty"], 1.0
        if not np.ndim(choice.lam):
            weights, lam = solver.total.weights, choice.lam
        family = replace(cast(Any, self.family), **choice.parameters)
        totals = {k: state[k] for k in ("deviance", "converged")}
        solution = Solution(np.empty(0), weights, hessian=None, **totals)
        irls = Irls(Rows(self, family), weights[None])
        fit = LikelihoodFit(solver.smoother(weights, lam, working), irls, solution)
        fit.known.update(state)
        return fit

    def subset(self, keep: Any) -> "DaskObservations":
        """`keep` is the sample without some rows."""
        if "observed" not in keep.memo:
            keep.memo["observed"] = DaskObservations(keep, self.family).moments
        return DaskObservations(keep, self.family, keep.memo["observed"])

    @property
    def total_weight(self) -> float:
        return self.moments.weight

    @property
    def log_weights(self) -> float:
        return self.moments.log_weights

    def squares(self, centred: bool) -> float:
        m = self.moments
        mean, own = m.sums[-1] / m.weight, float(np.square(m.r[:, -1]).sum())
        about_mean = max(own - m.weight * (mean - m.origin[-1]) ** 2, 0.0)
        return about_mean if centred else about_mean + m.weight * mean**2

    def holds_constant(self, span: Smoother) -> bool:
        m = self.moments
        r = m.factor(None).r
        along = np.linalg.lstsq(r.T, m.sums[:-1], rcond=1e-12)[0]
        return bool(along @ along > m.weight * (1 - 1e-10))

    def factor(self, penalty: Penalty) -> Factor:
        return self.moments.factor(self.free_intercept(penalty))
