"""What the results of each kind of model add."""

import copy
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from penreg._arguments import integer, known_keywords
from penreg._record.predictor import padded
from penreg._results import additive
from penreg._results.base import Results
from penreg._results.caching import cached, makes_view
from penreg._results.estimates import M
from penreg._results.intervals import Intervals
from penreg._results.partial import term_rows
from penreg._results.reregression import Reregression
from penreg._solvers.protocol import Piecewise
from penreg._types import ByRow, Names, RowsLike

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class PenalizedResults(Results[M]):
    """The fit of a model with a design matrix and a penalty matrix."""

    @cached
    def penalty_matrix(self) -> pd.DataFrame:
        """The total penalty P, with ``params = solve(X'WX + P, X'Wy)``.

        At infinite lam its nonzero entries are infinite. Absorbed effects have no
        penalty and are left out; X and y are then what those effects leave of them.
        """
        record = self._record
        matrix = record.model.penalty_matrix
        assert matrix is not None
        own = record.coefficients
        own.check_square("The penalty", own.width, 2)
        shown = np.ix_(own.reported, own.reported)
        return own.square("The penalty", lambda: matrix(record.choice)[shown], 2)

    @cached
    def vif(self) -> pd.Series:
        """Variance inflation: each slope's sampling variance over that of a lone one.

        At lam = 0 it is the usual factor. Shrinkage can take it below 1. What
        absorbed factors explain of a column counts as inflation, as with dummies.
        It is infinite for an aliased column.
        """
        record = self._record
        intercept = record.data.x.constant
        centred = record.data.x.whitened(record.smoother.problem.weights, intercept)
        own = record.coefficients
        values = record.params.sandwich() * centred.column_squares()[own.reported]
        values[record.cases.aliased(record.params)] = np.inf
        return own.series(values, "vif")[own.slopes]

    @makes_view
    def visual_reregression(self, robust: bool = False) -> Reregression:
        """Regress the response on the fit itself (Obenchain).

        Parameters
        ----------
        robust : bool
            Fit the line by Huber's estimator and not by least squares.

        Returns
        -------
        Reregression
        """
        return Reregression(self._record, robust)


class RidgeResults(PenalizedResults[M]):
    """A ridge fit. Its `lam` is NaN if it was given shrinkage factors."""

    @cached
    def params_scaled(self) -> pd.Series:
        """The coefficients of the centred and scaled predictors."""
        return self._record.coefficients.series(self._record.params_readout(True).value)

    @property
    def shape(self) -> float:
        """The shape q of the shrinkage path; 0 is ordinary ridge."""
        shrinkage = self._record.model.shrinkage
        return 0.0 if shrinkage is None else shrinkage.shape

    @cached
    def factors(self) -> pd.Series:
        """The shrinkage factor of each principal axis, the longest axis first."""
        fit = self._record.fit
        free = fit.smoother.problem.null_dim
        delta = (
            fit.smoother.factors[free:]
            if self._record.choice.factors is None
            else self._record.choice.factors
        )
        return pd.Series(
            delta, pd.RangeIndex(1, len(delta) + 1, name="axis"), name="factor"
        )

    @property
    def extent(self) -> float:
        """The degrees of freedom that shrinkage has taken away."""
        return float((1 - self.factors).sum())


class GAMResults(PenalizedResults[M]):
    """The fit of an additive model."""

    @cached
    def lam(self) -> pd.Series:  # type: ignore[override, unused-ignore]
        """The weight of each penalty."""
        return self._record.lam

    @cached
    def term_edf(self) -> pd.Series:
        """The effective degrees of freedom of each term. They add up to `edf`."""
        terms, edf = self._record.sample.design.terms, self._record.smoother.column_edf
        return pd.Series({t.name: edf[t.columns].sum() for t in terms}, name="edf")

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        """For each ``bs="re"`` term, the predicted effect of each level."""
        return {
            term.name: pd.Series(
                self._record.all_params.value[term.columns],
                term.smooth.effects,
                name=term.name,
                copy=True,
            )
            for term in additive.random_terms(self._record)
        }

    @cached
    def variance_components(self) -> pd.DataFrame:
        """The ``sd`` of each random effect, and of the ``Residual`` if any."""
        return additive.variance_components(self._record)

    def concurvity(self) -> pd.DataFrame:
        """How much of each term the others could mimic, from 0 to 1, as in mgcv.

        Returns
        -------
        DataFrame
            For ``para``, the ordinary terms together, and for each smooth: the share of
            the ``worst`` function in its basis, that of the ``observed`` one, and an
            ``estimate`` that averages over the basis.
        """
        return additive.concurvity(self._record)

    @known_keywords
    def partial_effect(
        self,
        term: str,
        new: RowsLike | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        derivative: int = 0,
    ) -> pd.DataFrame:
        """One term's part of the linear predictor, with its band.

        Parameters
        ----------
        term : str
            As in `term_edf`, such as ``"s(wind)"``, or the term's variable.
        new : DataFrame, dict or array_like, optional
            Where; it needs only the term's own columns. By default, the fitted rows.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Make the band hold at all these rows at once, and not at each.
        derivative : {0, 1, 2}
            That of a smooth of one number, or of random curves. It is taken in the
            variable as the formula has it, such as ``log(x)``; for dates, the unit
            is a day.

        Returns
        -------
        DataFrame
            ``mean, mean_se, mean_ci_lower, mean_ci_upper``.
        """
        record = self._record
        rows = term_rows(
            record,
            record.sample.term(term),
            new,
            integer("derivative", derivative, 0, 2),
        )
        found = Intervals(record, rows, 1.0, linear=True)
        return found.summary_frame(alpha, simultaneous=simultaneous).iloc[:, :4]


class SplineResults(Results[M]):
    """The fit of a smoothing spline. `params` holds its values at the distinct x."""

    @property
    def _curve(self) -> "PPoly":
        return cast(Piecewise, self._record.smoother).curve

    @property
    def spline(self) -> "PPoly":
        """The curve as a ``scipy.interpolate.PPoly``, with its natural extension.

        Its argument is x in the model's units: for dates, days since 1970.
        """
        return copy.deepcopy(self._curve)

    @known_keywords
    def predict(
        self,
        new: RowsLike | None = None,
        derivative: int = 0,
        *,
        offset: ByRow | None = None,
        which: str = "mean",
        exclude: Names | None = None,
    ) -> pd.Series:
        """The curve or a derivative. Beyond the data it goes on as a polynomial.

        Parameters
        ----------
        new : DataFrame, dict or array_like, optional
            The values of x. By default, those of the fitted rows.
        derivative : int
            The order. It is taken in the predictor as the formula has it, such as
            ``log(x)``. For dates, the unit is a day.
        offset, which, exclude
            As in :meth:`Results.predict`.

        Returns
        -------
        Series
        """
        if not integer("derivative", derivative, 0):
            return super().predict(new, offset=offset, which=which, exclude=exclude)
        rows = self._record.predictor.new_rows(new, offset, exclude)
        values = self._curve(rows.exog[:, 0], derivative)
        return pd.Series(padded(values, rows.complete), rows.index.view())
