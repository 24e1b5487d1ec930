"""What the results of each kind of model add."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from penreg._checks import integer, known_keywords
from penreg._design.sample import NewRows
from penreg._results.base import Results
from penreg._results.caching import cached, makes_view
from penreg._results.prediction import Prediction
from penreg._results.reregression import Reregression
from penreg._results.state import padded
from penreg._solvers.dense import DenseFit
from penreg._solvers.statespace import SplineFit


class PenalizedResults(Results):
    """The fit of a model with a design matrix and a penalty matrix."""

    @cached
    def penalty_matrix(self) -> pd.DataFrame:
        """The total penalty P, with ``params = solve(X'WX + P, X'Wy)``.

        At infinite lam its nonzero entries are infinite.
        """
        state = self._state
        return state.square("The penalty", lambda: state.model._penalty_matrix(state))

    @cached
    def vif(self) -> pd.Series:
        """Variance inflation: each slope's sampling variance over that of a lone one.

        At lam = 0 it is the usual factor. Shrinkage can take it below 1.
        """
        state = self._state
        intercept, x, weights = (
            state.data.x.constant,
            state.data.x[:],
            state.root**2,
        )
        centre = 0.0 if intercept is None else np.average(x, axis=0, weights=weights)
        values = state.coefficients.sandwich() * (weights @ (x - centre) ** 2)
        return state.by_coefficient(values, "vif")[np.arange(x.shape[1]) != intercept]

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
        return Reregression(self._state, robust)


class RidgeResults(PenalizedResults):
    """A ridge fit. Its `lam` is NaN if it was given shrinkage factors."""

    @cached
    def params_scaled(self) -> pd.Series:
        """The coefficients of the centred and scaled predictors."""
        return self._state.by_coefficient(self._state.coefficient_readout(True).value)

    @property
    def shape(self) -> float:
        """The shape q of the shrinkage path; 0 is ordinary ridge."""
        return getattr(self.model._engine, "shape", 0.0)

    @cached
    def factors(self) -> pd.Series:
        """The shrinkage factor of each principal axis, the longest axis first."""
        fit, free = self._state.fit, int(self._state.data.x.constant is not None)
        assert isinstance(fit, DenseFit)
        delta = (
            fit.delta[free:]
            if self._state.choice.factors is None
            else self._state.choice.factors
        )
        return pd.Series(
            delta, pd.RangeIndex(1, len(delta) + 1, name="axis"), name="factor"
        )

    @property
    def extent(self) -> float:
        """The degrees of freedom that shrinkage has taken away."""
        return float((1 - self.factors).sum())


class GAMResults(PenalizedResults):
    """The fit of an additive model."""

    @cached
    def lam(self) -> pd.Series:
        """The weight of each penalty."""
        names = self.model._lam_names
        return pd.Series(
            np.ravel(self._state.choice.lam)[: len(names)], names, float, "lam"
        )

    @cached
    def term_edf(self) -> pd.Series:
        """The effective degrees of freedom of each term. They add up to `edf`."""
        terms, edf = self._state.sample.design.terms, self._state.column_edf
        return pd.Series({t.name: edf[t.columns].sum() for t in terms}, name="edf")

    @known_keywords
    def partial_effect(
        self, term: str, new: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One term's part of the linear predictor, with a pointwise band.

        Parameters
        ----------
        term : str
            As in `term_edf`, such as ``"s(wind)"``, or the term's variable.
        new : DataFrame, dict or array_like, optional
            Where; it needs only the term's own columns. By default, the fitted rows.
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``mean, mean_se, mean_ci_lower, mean_ci_upper``.
        """
        state = self._state
        found = state.sample.term(term)
        if new is None:
            exog = np.zeros_like(state.sample.exog)
            exog[:, found.columns] = state.sample.exog[:, found.columns]
            rows = NewRows(state.labels.index, np.ones(len(exog), bool), exog)
        else:
            rows = state.sample.design.rows(new, found)
        return (
            Prediction(state, rows, 1.0, linear=True).summary_frame(alpha).iloc[:, :4]
        )


class SplineResults(Results):
    """The fit of a smoothing spline. `params` holds its values at the distinct x."""

    @property
    def spline(self) -> Any:
        """The curve as a ``scipy.interpolate.PPoly``, with its natural extension.

        Its argument is x in the model's units: for dates, days since 1970.
        """
        assert isinstance(self._state.fit, SplineFit)
        return copy.deepcopy(self._state.fit.curve)

    @known_keywords
    def predict(
        self,
        new: Any = None,
        derivative: int = 0,
        *,
        offset: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """The curve or a derivative. Beyond the data it goes on as a polynomial.

        Parameters
        ----------
        new : DataFrame, dict or array_like, optional
            The values of x. By default, those of the fitted rows.
        derivative : int
            The order. It is taken in the predictor as the formula has it, such as
            ``log(x)``. For dates, the unit is a day.
        offset, which
            As in :meth:`Results.predict`.

        Returns
        -------
        Series
        """
        if not integer("derivative", derivative, 0):
            return super().predict(new, offset=offset, which=which)
        assert isinstance(self._state.fit, SplineFit)
        rows = self._state.new_rows(new, offset)
        values = self._state.fit.curve(rows.exog[:, 0], derivative)
        return pd.Series(padded(values, rows.complete), rows.index.view())
