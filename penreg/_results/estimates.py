"""Coefficients, their tests, and the measures of fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from penreg._checks import known_keywords, level
from penreg._design import contrasts, families
from penreg._diagnostics import inference
from penreg._matrices.design import weighted_mean
from penreg._results.caching import Frozen, cached
from penreg._results.state import State
from penreg._selection import one_lam
from penreg._solvers.glm import WorkingFit
from penreg._types import Array
from penreg.errors import NotDefinedError

if TYPE_CHECKING:
    from penreg._models.base import Model


class Estimates(Frozen):
    """The part of `Results` that describes the fit itself."""

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        return self._state.model

    @property
    def lam(self) -> Any:
        """The weight of the penalty."""
        return self._state.choice.lam

    @property
    def cov_type(self) -> str:
        """The covariance behind `bse`, the tests and the bands."""
        return self._state.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iterations, where there are any, converged."""
        fit = self._state.fit
        solved = fit.solution.converged if isinstance(fit, WorkingFit) else True
        return solved and self._state.choice.converged

    @property
    def nobs(self) -> int:
        """The number of rows that have weight."""
        return self._state.fit.problem.n

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, intercept included: the trace of H."""
        return self._state.fit.edf

    @property
    def df_resid(self) -> float:
        """``nobs - edf``."""
        return self._state.fit.df_resid

    @property
    def df_model(self) -> float:
        """`edf`, less one if the model holds a constant."""
        return self.edf - self._has_constant

    @property
    def use_t(self) -> bool:
        """Whether tests use t points; with a known scale they use normal ones."""
        return not self._state.quiet_cases.known_scale

    @property
    def scale(self) -> float:
        """``ssr / df_resid``, or 1 in a family whose scale is known."""
        return self._state.quiet_cases.scale

    @property
    def ssr(self) -> float:
        """The weighted residual sum of squares; Pearson's for other families."""
        return self._state.fit.rss

    @property
    def deviance(self) -> float:
        """The deviance; for least squares, `ssr`."""
        fit = self._state.fit
        return fit.solution.deviance if isinstance(fit, WorkingFit) else fit.rss

    @property
    def gcv(self) -> float:
        """``nobs * deviance / df_resid**2``."""
        return one_lam.gcv(self.nobs, self.deviance, self.df_resid)

    @cached_property
    def press(self) -> float:
        """The sum of squared deleted residuals; one-step for other families."""
        return float(np.square(self._state.cases.press_resid).sum())

    @cached_property
    def _has_constant(self) -> bool:
        state = self._state
        if state.model._is_spline or state.data.x.constant is not None:
            return True
        # Dummies or B-splines can add up to a constant; a wide design always does.
        problem = state.fit.problem
        span = problem.at(0.0 if problem.rank < problem.n else np.inf)
        return bool(np.abs(span.residualize(state.root) / state.root).max() < 1e-8)

    @cached_property
    def rsquared(self) -> float:
        """The share of the variation explained; for other families, of the deviance.

        As in statsmodels, it is uncentred in a model without a constant.
        """
        state, data = self._state, self._state.data
        if isinstance(state.fit, WorkingFit):
            total = state.fit.null_deviance(0.0)
        else:
            y = data.response
            y = y - weighted_mean(y, data.weights) if self._has_constant else y
            total = float(np.square(y * state.root).sum())
        if total <= data.rounding:
            state.warn_once("perfect", "The response is constant, so R-squared is NaN.")
            return np.nan
        return 1 - self.deviance / total

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for `edf`."""
        return (
            1 - (1 - self.rsquared) * (self.nobs - self._has_constant) / self.df_resid
        )

    @cached_property
    def llf(self) -> float:
        """The log likelihood at the fit, without the penalty."""
        state, n = self._state, self.nobs
        y, w = (
            state.data.y,
            np.ones(n) if state.data.weights is None else state.data.weights,
        )
        if (
            not isinstance(state.fit, WorkingFit)
            or type(state.family).__name__ == "Gaussian"
        ):
            if not self.deviance:
                return np.inf
            return (
                float(np.log(w).sum() - n * (np.log(2 * np.pi * self.deviance / n) + 1))
                / 2
            )
        mu = state.fit.likelihood.mean(state.fit.solution.eta)
        if not families.is_binomial(state.family):
            return float(state.family.loglike(y, mu, var_weights=w, scale=self.scale))
        ways = (
            special.gammaln(w + 1)
            - special.gammaln(w * y + 1)
            - special.gammaln(w - w * y + 1)
        )
        return float(
            ways.sum() + w @ (special.xlogy(y, mu) + special.xlog1py(1 - y, -mu))
        )

    @property
    def aic(self) -> float:
        """``-2 * llf + 2 * edf``."""
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        """``-2 * llf + log(nobs) * edf``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.edf

    @cached
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        state = self._state
        if state.family is not None:
            return state.predict(None, None, "mean")
        return pd.Series(state.sample.endog - state.resid, state.labels.index)

    @cached
    def resid(self) -> pd.Series:
        """The response less the fitted means."""
        return pd.Series(self._state.resid, self._state.labels.index)

    @cached
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the variance function, times root weights."""
        return self._state.labels.series(self._state.quiet_cases.fit.pearson)

    @cached
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's share of the deviance."""
        fit = self._state.fit
        if not isinstance(fit, WorkingFit):
            return self._state.labels.series(fit.diagonals.e)
        at = fit.likelihood
        values = at.family.resid_dev(
            at.y, at.mean(fit.solution.eta), var_weights=at.weights
        )
        return self._state.labels.series(values)

    @cached
    def params(self) -> pd.Series:
        """The coefficients; for a full spline, its values at the distinct points."""
        return self._state.by_coefficient(self._state.coefficients.value)

    @cached
    def bse(self) -> pd.Series:
        """The standard errors of `params`, under `cov_type`."""
        state = self._state
        return state.by_coefficient(np.sqrt(state.variance(state.coefficients)))

    @cached
    def tvalues(self) -> pd.Series:
        """`params` over `bse`; 0 for a coefficient that the penalty holds at zero."""
        return self._state.by_coefficient(
            self._state.ratio(self.params.to_numpy(), self.bse.to_numpy())
        )

    @cached
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. Under a penalty they are approximate."""
        return self._state.by_coefficient(
            inference.two_sided(self.tvalues.to_numpy(), self._state.df)
        )

    @known_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, under `cov_type`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Columns 0 and 1, as in statsmodels.
        """
        reach = inference.critical(level(alpha), self._state.df) * self.bse.to_numpy()
        b = self._state.coefficients.value
        return pd.DataFrame({0: b - reach, 1: b + reach}, self.bse.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, under `cov_type`.

        Returns
        -------
        DataFrame
        """
        state = self._state
        return state.square(
            "The covariance", lambda: state.variance(state.coefficients, True)
        )

    def _contrast(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        state = self._state
        r, q = contrasts.constraints(r_matrix, state.model._param_index)
        if state.model._is_spline:
            used = np.flatnonzero(r.any(axis=0))
            readout, mix = state.coefficients.part(used), r[:, used]
        else:
            readout, mix = state.fit.readout(r), np.eye(len(r))
        state.check_square("The covariance of the contrasts", readout.size)
        return mix @ readout.value, q, mix @ state.variance(readout, True) @ mix.T

    @known_keywords
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses about the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"a = b, c = 1"``, a matrix R, or a pair (R, q), for
            ``R b = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, q, cov = self._contrast(r_matrix)
        sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        t, df = self._state.ratio(effect - q, sd), inference.reference_df(self.df_resid)
        if self.use_t:
            return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df)
        return ContrastResults(
            effect=effect, statistic=t, sd=sd, df_denom=df, distribution="norm"
        )

    @known_keywords
    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, by Wald's statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in :meth:`t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, q, cov = self._contrast(r_matrix)
        sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        if self._state.quiet_cases.perfect or not (sd > 0).all():
            raise NotDefinedError(
                "A contrast has no variance here, so it cannot be tested."
            )
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        seen = values > 1e-12 * values[-1]
        wald = np.sum(((effect - q) / sd @ vectors[:, seen]) ** 2 / values[seen])
        df = inference.reference_df(self.df_resid)
        return ContrastResults(
            F=float(wald / seen.sum()), df_denom=df, df_num=int(seen.sum())
        )
