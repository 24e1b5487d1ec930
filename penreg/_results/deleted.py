"""Fits without some rows."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import known_keywords, level, warn
from penreg._dask.prediction import predict
from penreg._dask.record import DaskRecord
from penreg._diagnostics import inference, masking
from penreg._lazy import cached_property
from penreg._record.record import FitRecord
from penreg._record.refit import Refit, updated
from penreg._results.caching import View, cached, makes_view
from penreg._results.intervals import Intervals, predicted
from penreg._results.summary import notes
from penreg._solvers.penalty import diagonal_matrix
from penreg._solvers.protocol import Change, Undetermined
from penreg._types import Array, ByRow, Names, RowsLike
from penreg.errors import ConvergenceWarning, IdentifiabilityError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class DeletedFit(View):
    """The exact fit without some rows, from ``results.delete``.

    The basis and the column scaling are those of the full fit. So is lam, unless it
    was chosen again. Where whole groups go, or the set of an ``overturn``, what they
    alone inform is NaN: their own fixed effects, and the predictions that need those.
    An absorbed level that is left with one row, or with outcomes that are all alike, is
    dropped as in a fresh fit.
    """

    _change: Change | None = None  # without one, all is read from a refit
    _stranded = False  # whether more rows go, with absorbed levels that are dropped

    def __init__(
        self,
        record: FitRecord,
        labels: Any,
        reselect: bool = False,
        partial: bool = False,
    ) -> None:
        self._record, self._reselect = record, reselect
        self._rows = record.labels.find(labels)
        rows = record.labels.solver_row[self._rows]
        self._gone = rows = rows[rows >= 0]
        stranded = record.sample.stranded(self._rows)
        self._nobs = record.fit.n - len(rows) - len(stranded)
        if len(stranded):
            self._stranded = True
            self._fresh = Refit(record, np.append(self._rows, stranded), reselect)
        try:
            if self._stranded or not (partial and self._nobs and self._fresh.nullity):
                self._change = updated(record.fit, rows)
        except Undetermined as error:
            mendable = self._stranded or not error.diverged
            if not (mendable and self._determined(partial)):
                raise record.labels.undetermined(error) from None
        if self._afresh and not self._refit.converged:
            warn(notes.unconverged(self._refit), ConvergenceWarning)

    def _determined(self, partial: bool) -> bool:
        """Whether a refit finds what is reported: an update cannot always tell."""
        try:
            if self._stranded:
                return bool(self._refit and (partial or not self._hidden.any()))
            return bool(self._nobs and not self._fresh.nullity and self._refit)
        except IdentifiabilityError:
            return False

    @property
    def _afresh(self) -> bool:
        return self._reselect or self._change is None or self._stranded

    @property
    def _hidden(self) -> Array:
        """A mask of the coefficients that the refit leaves undetermined."""
        own = self._record.coefficients
        return self._fresh.hides(own.widened(diagonal_matrix(np.ones(len(own)))))

    @cached_property
    def _fresh(self) -> Refit:
        if self._record.coefficients.at_sites:  # a second spline, and its errors
            numbers = 55 * self._record.fit.n
            _limits.check_memory("The refit", numbers, "Use params or get_influence().")
        return Refit(self._record, self._rows, self._reselect)

    @property
    def _refit(self) -> FitRecord:
        return self._fresh.record

    @property
    def _update(self) -> Change:
        assert self._change is not None
        return self._change

    def _by_coefficient(self, values: Array) -> pd.Series:
        """Labelled, and NaN for a coefficient that is undetermined."""
        if self._fresh.nullity:
            values = np.where(self._hidden, np.nan, values)
        return self._record.coefficients.series(values)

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
        return self._refit.fit.edf if self._afresh else self._update.edf

    @property
    def scale(self) -> float:
        """The estimated variance of a row of unit weight."""
        if self._afresh:
            return self._refit.cases.scale
        fit = self._record.fit
        if fit.held_scale:
            return fit.held_scale
        if self._nobs <= (
            fit.smoother.problem.rank if fit.lam == 0 else fit.smoother.problem.null_dim
        ):
            self._record.undefined.once(
                "spare", "No residual is left, so the scale is NaN."
            )
            return np.nan
        return self._update.rss / self._update.df_resid

    @cached
    def params(self) -> pd.Series:
        """The coefficients."""
        series, readout = self._record.coefficients.series, self._record.params
        if self._afresh:
            return self._by_coefficient(self._refit.params.value)
        return series(readout.value - readout.apply(self._update.shift))

    @cached
    def bse(self) -> pd.Series:
        """Their standard errors, under the full fit's covariance type."""
        refit = self._refit
        return self._by_coefficient(np.sqrt(refit.variance(refit.params)))

    @cached
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        ratios = self._refit.t_ratio(self.params.to_numpy(), self.bse.to_numpy())
        return self._by_coefficient(ratios)

    @cached
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, as :attr:`Results.pvalues` gives them."""
        refit = self._refit
        p = inference.two_sided(self.tvalues.to_numpy(), refit.df(refit.params))
        return refit.noting_df(self._by_coefficient(p), refit.params)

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
        record = self._record
        if self._change is not None:
            return masking.set_distance(record.cases, self._change.shift)
        if self._fresh.nullity:
            record.undefined.once(
                "unseen",
                "Without these rows some coefficients are undetermined, so Cook's "
                "distance of the set is NaN.",
            )
            return np.nan
        held = Refit(record, self._rows) if self._reselect else self._fresh
        rows, gone = record.predictor.new_rows(None), self._gone
        move = record.predictor.linear(rows) - held.record.predictor.linear(rows)
        move = record.root * record.sample.active(move)
        # The distance is d'H d, for the deleted residuals d. H d is the fit's move.
        d = record.smoother.diagonals.e[gone] + move[gone]
        return float(record.cases.cook(max(float(d @ move[gone]), 0.0)))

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
        if self._afresh:
            return predict(self._refit, new, offset, which, exclude)
        return self._record.predictor.predict(
            new, offset, which, self._update.shift, exclude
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

        hidden = self.params.isna().to_numpy() if self._fresh.nullity else None
        return overlay.both(
            self._record, self._refit, self._rows, level(alpha), fig, hidden
        )


class DaskDeletedFit(DeletedFit):
    """The fit without some rows of a Dask DataFrame, which is always a refit."""

    def __init__(self, record: FitRecord, labels: Any, reselect: bool = False) -> None:
        self._record, self._rows, self._reselect = record, labels, reselect
        self._nobs = self._refit.fit.n

    @cached_property
    def cooks_distance(self) -> float:
        record = self._record
        held = Refit(record, self._rows).record if self._reselect else self._refit
        points = cast(Any, record.smoother).problem.axes.points()
        move = (
            record.smoother.readout(points).value - held.smoother.readout(points).value
        )
        factors = record.smoother.factors
        return float(
            record.cases.cook(move**2 @ (1 / np.where(factors > 0, factors, np.inf)))
        )


def deleted_fit(
    record: FitRecord, labels: Any, groups: Any, reselect: bool
) -> DeletedFit:
    if isinstance(record, DaskRecord):
        if groups is not None:
            raise NotDefinedError("On Dask, delete takes rows, and not groups.")
        return DaskDeletedFit(record, labels, reselect)
    if groups is not None:
        labels = record.labels.in_groups(record.data.sets, groups)
    return DeletedFit(record, labels, reselect, partial=groups is not None)
