"""Observations that are spread over partitions, and the engine of their likelihoods.

Least squares needs no engine of its own: it asks only for the triangle.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from penreg._dask.design import PartDesign, RemoteDesign, out_of_reach
from penreg._dask.moments import Moments
from penreg._dask.remote import RemoteIrls, RemoteLikelihood, RemoteWorkingFit
from penreg._dask.sample import DaskSample
from penreg._data.sample import Sample
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._fitting.likelihood import Likelihood
from penreg._matrices.design import DesignMatrix
from penreg._selection.engines import Engine
from penreg._selection.likelihoods import PenalizedLikelihood, with_alpha
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.decompose import decompose
from penreg._solvers.dense.factor import Factor
from penreg._solvers.observations import Observations, observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Smoother
from penreg.errors import DataError

T = TypeVar("T")


class DaskObservations(Observations):
    """Only their `Moments` are at hand. `working` is a saved likelihood fit's state."""

    def __init__(
        self,
        sample: DaskSample,
        family: Family | None,
        moments: Moments | None = None,
        working: Any = None,
    ) -> None:
        vars(self).update(
            sample=sample, family=family, working=working, names=sample.design.names
        )
        vars(self)["moments"] = moments = moments or self._reduce()
        vars(self)["x"] = RemoteDesign(
            moments.n, 0 * moments.origin[:-1], None, moments.constants
        )

    sample: DaskSample
    family: Family | None
    moments: Moments
    working: Any

    def __getattr__(self, name: str) -> Any:
        if name in ("y", "weights", "offset"):
            raise out_of_reach()
        raise AttributeError(name)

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

    def rows(
        self,
        function: Callable[[DesignMatrix, Likelihood], T],
        add: Callable[[T, T], T],
    ) -> T:
        family = cast(Family, self.family)

        def each(part: Sample) -> T | None:
            data = observations(part)
            return function(data.x, data.likelihood(family)) if data.n else None

        return self.sample.total(each, add)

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


class ScatteredLikelihood(PenalizedLikelihood):
    data: Any  # ScatteredObservations, which an Engine may not narrow to

    @cached_property
    def deviance(self) -> RemoteIrls:
        problem = self._identified(self._total.weights if self._single else None)
        data, penalties, axes = self.data, self.penalties, None
        if self._single:  # on its own axes the design is well conditioned
            penalties = problem.eigenvalues[None]
            axes = cast(Any, problem.axes).transform
        likelihood = RemoteLikelihood(self.family, data.rows, data.n)
        return RemoteIrls(
            data.rows, data.n, self._factor.design, likelihood, penalties, axes
        )

    def solve(self, choice: Choice) -> Smoother:
        data, lam = self.data, float(np.ravel(choice.lam)[0]) if self._single else 1.0
        model = cast(
            RemoteIrls,
            with_alpha(self.deviance, self.complete(choice))
            if data.sample.present
            else self.deviance,
        )
        facts = data.working
        if facts is None or not np.array_equal(facts["lam"], choice.lam):
            facts = self._iterate(model, choice)
        penalty = (
            self._total
            if self._single
            else replace(self._total, weights=facts["penalty"])
        )
        factor = Moments(**facts["moments"]).factor(self._factor.design.intercept)
        return RemoteWorkingFit(
            decompose(factor, penalty, data.names), lam, model, facts
        )

    def _iterate(self, model: RemoteIrls, choice: Choice) -> dict[str, Any]:
        penalty, whole = self._penalty(choice).weights, self._factor.design
        start = getattr(model.latest, "b", None)
        found = model.solve(self._bounded(choice.lam) @ model.penalties, start)
        b = found.b if model.axes is None else model.axes @ found.b
        family, intercept = model.likelihood.family, self.data.sample.intercept

        def reduce(x: DesignMatrix, at: Likelihood) -> Moments:
            eta = PartDesign(x, None, whole).times(b)
            score, weights = replace(at, family=family).score_and_information(eta)
            return Moments.of(x, eta + score / weights, weights, intercept)

        return {
            "lam": choice.lam,
            "penalty": penalty,
            "moments": vars(self.data.rows(reduce, operator.add)),
            "deviance": found.deviance,
            "converged": found.converged,
        }

    def subset(self, keep: Any) -> Engine:
        data, rotation = self.data.subset(keep), self._total.rotation
        return ScatteredLikelihood(
            data, self.penalties, self.family, rotation, self.fixed_lams
        )
