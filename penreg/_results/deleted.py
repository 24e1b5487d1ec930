"""Fits without some rows."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from penreg._checks import known_keywords, level, warn
from penreg._diagnostics import masking
from penreg._results import notes, scattered
from penreg._results.caching import View, cached, makes_view
from penreg._results.intervals import Intervals, predicted
from penreg._results.record import FitRecord
from penreg._results.scattered import record_of
from penreg._selection.engines import PenalizedLeastSquares
from penreg._selection.one_lam import Choice
from penreg._solvers.penalty import diagonalize
from penreg._solvers.protocol import Undetermined
from penreg._types import Array, ByRow, Names, RowsLike
from penreg.errors import ConvergenceWarning, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


def refitted(record: FitRecord, rows: Array, reselect: bool) -> FitRecord:
    """The same model, fitted with no weight on some of the user's rows."""
    model, choice = record.model, record.choice
    sample, keep = model.sample.without(rows)
    engine = model.fitter.engine.subset(keep)
    shaped = model.shrinkage and (model.shrinkage.shape or choice.factors is not None)
    if shaped and not reselect and choice.lam != np.inf and model.penalty_matrix:
        # Fewer rows have other principal axes, so the penalty is held as a matrix.
        penalty = diagonalize(model.penalty_matrix(choice))
        engine, choice = PenalizedLeastSquares(engine.data, penalty), Choice(1.0)
    fitter = model.fitter.of(engine)
    if reselect:
        if not choice.from_data:
            raise NotDefinedError(
                "reselect=True chooses lam again, but this fit's lam was not chosen "
                "from the data. Fit with lam='gcv' or lam='reml'."
            )
        choice = fitter.chosen(choice.method)
    data = model.data.subset(keep)
    reduced = replace(model, sample=sample, data=data, fitter=fitter)
    return record_of(reduced, *fitter.solve(choice), record.cov_type)


class DeletedFit(View):
    """The exact fit without some rows, from ``results.delete``.

    The basis and the column scaling are those of the full fit. So is lam, unless it
    was chosen again.
    """

    def __init__(self, record: FitRecord, labels: Any, reselect: bool = False) -> None:
        self._record, self._reselect = record, reselect
        self._rows = record.labels.find(labels)
        rows = record.labels.solver_row[self._rows]
        factor = np.ones(record.fit.problem.n)
        factor[rows[rows >= 0]] = 0.0
        try:
            self._change = record.fit.reweight(factor)
        except Undetermined as error:
            raise record.labels.undetermined(error) from None
        self._nobs = int(factor.sum())
        if reselect and not self._refit.converged:
            warn(notes.unconverged(self._refit), ConvergenceWarning)

    @cached_property
    def _refit(self) -> FitRecord:
        return refitted(self._record, self._rows, self._reselect)

    @property
    def lam(self) -> float | pd.Series:
        """The weight of the penalty; for an additive model, of each."""
        return (self._refit if self._reselect else self._record).lam

    @property
    def nobs(self) -> int:
        """The number of rows with weight that remain."""
        return self._nobs

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return self._refit.fit.edf if self._reselect else self._change.edf

    @property
    def scale(self) -> float:
        """The estimated variance of a row of unit weight."""
        if self._reselect:
            return self._refit.cases.scale
        if self._record.cases.known_scale:
            return 1.0
        fit = self._record.fit
        if self._nobs <= (fit.problem.rank if fit.lam == 0 else fit.problem.null_dim):
            self._record.undefined.once(
                "spare", "No residual is left, so the scale is NaN."
            )
            return np.nan
        return self._change.rss / self._change.df_resid

    @cached
    def params(self) -> pd.Series:
        """The coefficients."""
        series, readout = self._record.coefficients.series, self._record.params
        if self._reselect:
            return series(self._refit.params.value)
        return series(readout.value - readout.apply(self._change.shift))

    @cached
    def bse(self) -> pd.Series:
        """Their standard errors, under the full fit's covariance type."""
        refit = self._refit
        return refit.coefficients.series(np.sqrt(refit.variance(refit.params)))

    @known_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, as :meth:`Results.conf_int` gives them."""
        return self._refit.conf_int(self.bse, alpha)

    @cached
    def fittedvalues(self) -> pd.Series:
        """The fitted means at all rows, the deleted ones too."""
        return self.predict()

    @cached_property
    def cooks_distance(self) -> float:
        """Cook's distance of the whole set, always with lam held."""
        self._record.undefined.if_perfect()
        return masking.set_distance(self._record.cases, self._change.shift)

    @known_keywords
    def predict(
        self,
        new: RowsLike | None = None,
        *,
        offset: ByRow | None = None,
        which: str = "mean",
        exclude: Names | None = None,
    ) -> pd.Series:
        """Predict as :meth:`Results.predict` does, from the remaining rows."""
        if self._reselect:
            return scattered.predict(self._refit, new, offset, which, exclude)
        return self._record.predictor.predict(
            new, offset, which, self._change.shift, exclude
        )

    @makes_view
    def get_prediction(
        self,
        new: RowsLike | None = None,
        *,
        offset: ByRow | None = None,
        weights: ByRow | None = None,
        exclude: Names | None = None,
    ) -> Intervals:
        """As :meth:`Results.get_prediction`, from the remaining rows."""
        if new is None and weights is None:
            weights = self._record.sample.weights
        return predicted(
            Intervals,
            self._refit,
            new,
            offset,
            1.0 if weights is None else weights,
            exclude,
        )

    @known_keywords
    def plot(self, alpha: float = 0.05, fig: "FigureBase | None" = None) -> "Figure":
        """Overlay the fits with and without the rows, each with its intervals.

        It draws the curve of a single predictor, the terms of an additive model, and
        otherwise the coefficients or a surface's fitted values.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import overlay

        return overlay.both(self._record, self._refit, self._rows, level(alpha), fig)


class ScatteredDeletedFit(DeletedFit):
    """For a Dask DataFrame, where it takes a pass of its own."""

    def __init__(self, record: FitRecord, labels: Any, reselect: bool = False) -> None:
        self._record, self._rows, self._chosen = record, labels, reselect
        self._refit = refitted(record, labels, reselect)
        self._reselect, self._nobs = (
            True,
            self._refit.fit.problem.n,
        )  # all is read from it

    @property
    def lam(self) -> float | pd.Series:
        return (self._refit if self._chosen else self._record).lam

    @cached_property
    def cooks_distance(self) -> float:
        record = self._record
        held = refitted(record, self._rows, False) if self._chosen else self._refit
        points = cast(Any, record.fit).problem.axes.points()
        move = record.fit.readout(points).value - held.fit.readout(points).value
        factors = record.fit.factors
        return float(
            record.cases.cook(move**2 @ (1 / np.where(factors > 0, factors, np.inf)))
        )
