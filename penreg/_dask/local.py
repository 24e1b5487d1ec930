"""The whole fit as one partition sees it: an ordinary record of its own rows."""

from dataclasses import replace
from typing import Any, cast

from penreg._dask.design import PartDesign
from penreg._data.sample import Sample
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._fitting.irls import Irls, Iterate
from penreg._fitting.rows import Rows, observations
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.deviance import Solution
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Smoother
from penreg._types import Array


def without_engine(model: Description) -> Description:
    """The model without what fits it, for which workers have no use."""
    gone: Any = None
    return replace(
        model, fitter=gone, shrinkage=None, penalty_matrix=None, penalty_diagonal=None
    )


class PartitionRecords:
    """Makes each partition's record. This is all of a fit that goes to the workers."""

    def __init__(self, model: Description, fit: Fit, choice: Choice, b: Array) -> None:
        self._model = replace(without_engine(model), data=cast(Any, None))
        self._smoother, self._rounding = fit.smoother, model.data.rounding
        # The reported coefficients `b` measure the predictor from zero.
        self._family = fit.family and replace(fit.family, origin=0.0)
        self._choice, self._b = choice, b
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

    def _irls(self, data: Observations) -> tuple[Irls, Solution]:
        irls = Irls(Rows(data, cast(Any, self._family), self._sums), self._b[None])
        return irls, replace(self._solution, at=Iterate(irls.rows, self._b))

    def working_rows(self, data: Observations) -> Observations:
        """The rows as least squares sees them, in the last step of IRLS if any."""
        if self._family is None:
            return data
        irls, solution = self._irls(data)
        return irls.working_rows(data, solution)

    def __call__(self, sample: Sample) -> FitRecord:
        data = observations(sample)
        vars(data)["rounding"] = self._rounding
        smoother = self._smoother_of(self.working_rows(data))
        fit = Fit(smoother)
        if self._family is not None:
            fit = LikelihoodFit(smoother, *self._irls(data))
        own = Coefficients(sample, data.x)
        model = replace(self._model, sample=sample, data=data, coefficients=own)
        record = FitRecord(model, fit, self._choice)
        record.undefined.muted = True
        return record
