"""Coefficients, their tests, and the measures of fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from penreg._arguments import known_keywords, warn
from penreg._data import contrasts
from penreg._diagnostics import inference, joint
from penreg._lazy import cached_property
from penreg._record.record import FitRecord
from penreg._results.caching import Frozen, cached
from penreg._results.fixed_effects import fixed_effects
from penreg._results.statistics import quantile_residuals
from penreg._selection import one_lam
from penreg._solvers.protocol import Readout
from penreg._types import Array, ContrastLike
from penreg.errors import NotDefinedError, UndefinedValueWarning

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

M = TypeVar("M", covariant=True)


class Estimates(Frozen, Generic[M]):
    """The part of `Results` that describes the fit itself."""

    def __init__(self, model: M, record: FitRecord) -> None:
        self._model, self._record = model, record

    @property
    def model(self) -> M:
        """The model that was fitted."""
        return self._model

    @property
    def lam(self) -> float:
        """The weight of the penalty."""
        return self._record.choice.lam

    @property
    def alpha(self) -> float | None:
        """The negative binomial's alpha, in ``mu + alpha * mu**2``; else None."""
        return getattr(self._record.family, "alpha", None)

    @property
    def power(self) -> float | None:
        """The Tweedie family's power, in the variance ``mu**power``; else None."""
        return getattr(self._record.family, "power", None)

    @property
    def nu(self) -> float | None:
        """The t family's degrees of freedom; else None."""
        return getattr(self._record.family, "nu", None)

    @property
    def cov_type(self) -> str:
        """The covariance behind `bse`, the tests and the bands."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iterations, where there are any, converged."""
        return self._record.converged

    @property
    def nobs(self) -> int:
        """The number of rows that have weight."""
        return self._record.fit.n

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, intercept included: the trace of H."""
        return self._record.fit.edf

    @property
    def df_resid(self) -> float:
        """``nobs - edf``."""
        return self._record.fit.df_resid

    @property
    def df_model(self) -> float:
        """`edf`, less one if the model holds a constant."""
        return self.edf - self._has_constant

    @property
    def use_t(self) -> bool:
        """Whether tests use t points; with a known scale they use normal ones.

        Groups, a window, or an estimated random effect bring t points to any family.
        """
        record = self._record
        estimated = record.components is not None or not record.cases.known_scale
        return record.by_sets or estimated

    @property
    def scale(self) -> float:
        """``ssr / df_resid``, or 1 in a family whose scale is known.

        The Tweedie and t families estimate it by REML. For t it is sigma squared.
        """
        return self._record.cases.scale

    @property
    def ssr(self) -> float:
        """The weighted residual sum of squares; Pearson's for other families."""
        return self._record.fit.rss

    @property
    def deviance(self) -> float:
        """The deviance; for least squares, `ssr`."""
        return self._record.fit.deviance

    @property
    def gcv(self) -> float:
        """``nobs * deviance / df_resid**2``."""
        return one_lam.gcv(self.nobs, self.deviance, self.df_resid)

    @cached_property
    def press(self) -> float:
        """The sum of squared deleted residuals; one-step for other families."""
        return self._record.press()

    @cached_property
    def _has_constant(self) -> bool:
        record = self._record
        if not record.coefficients.of_columns or record.data.x.constant is not None:
            return True
        # Dummies or B-splines can add up to a constant; a wide design always does.
        problem = record.smoother.problem
        span = problem.at(0.0 if problem.rank < problem.n else np.inf)
        return record.data.holds_constant(span)

    @cached_property
    def rsquared(self) -> float:
        """The share of the variation explained; for other families, of the deviance.

        As in statsmodels, it is uncentred in a model without a constant.
        """
        record, data = self._record, self._record.data
        squares = data.squares(self._has_constant)
        total = record.fit.null_deviance(squares)
        if squares <= data.rounding or not total:
            record.undefined.once(
                "perfect", "The response is constant, so R-squared is NaN."
            )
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
        return self._record.log_likelihood()

    @cached_property
    def reml_score(self) -> float:
        """Minus the log restricted likelihood; in other families, by Laplace.

        It compares only fits with the same unpenalized terms, and is infinite without
        a penalty. Laplace's approximation is taken at Fisher's weights and at `scale`,
        so with a non-canonical link or a gamma response it is not quite mgcv's.
        """
        fit, problem, family = (
            self._record.fit,
            self._record.smoother.problem,
            self._record.family,
        )
        totals = problem.totals(np.array([fit.lam]))
        roughness = float(totals.penalized_rss[0] - totals.rss[0])
        scale, df = self.scale, self.nobs - problem.null_dim
        if family is None or family.normal or not family.has_likelihood:
            scale = max(self.deviance + roughness, 1e-300) / df
            twice = self.nobs * np.log(2 * np.pi * scale) + self.deviance / scale
            twice -= self._record.data.log_weights
        else:
            scale = family.likelihood_scale(scale, self.deviance, self.nobs)
            scale, twice = max(scale, 1e-300), -2 * self.llf
        twice += roughness / scale - problem.null_dim * np.log(2 * np.pi * scale)
        return float(twice + totals.log_det[0] + problem.free_log_det) / 2

    @property
    def aic(self) -> float:
        """``-2 * llf + 2 * edf``. An estimated alpha, power or nu adds 1 to edf."""
        return -2 * self.llf + 2 * self._parameters

    @cached_property
    def aic_corrected(self) -> float:
        """`aic`, allowing for the choice of lam. Compare models by this one.

        It is Wood, Pya and Säfken's approximation. If lam was given, it is `aic`.

        It cannot judge a term that varies only between the levels of a random effect:
        without the term, the random effect takes up its part of the fit, and the score
        hardly moves. Use `term_tests` for such a term.
        """
        record, aic = self._record, self.aic
        if not record.choice.from_data or record.cases.perfect:
            return aic
        extra = record.model.fitter.engine.choice_edf(record.choice, record.fit)
        # tr(2H - H H) bounds the corrected edf.
        return aic + 2 * float(
            np.clip(extra, 0, max(self.edf - record.smoother.second_moments[0], 0))
        )

    @property
    def _parameters(self) -> float:
        family = self._record.family
        return self.edf + (0 if family is None else family.charged)

    @property
    def bic(self) -> float:
        """``-2 * llf + log(nobs) * edf``, with edf as in `aic`."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._parameters

    @cached
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._record.by_row(lambda r: pd.Series(r.fitted, r.labels.index))

    @cached
    def resid(self) -> pd.Series:
        """The response less the fitted means."""
        return self._record.by_row(lambda r: pd.Series(r.resid, r.labels.index))

    @cached
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the variance function, times root weights."""
        return self._record.by_row(lambda r: r.labels.series(r.fit.residuals()))

    @cached
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's share of the deviance."""
        return self._record.by_row(lambda r: r.labels.series(r.fit.deviance_residuals))

    @cached
    def resid_quantile(self) -> pd.Series:
        """Quantile residuals, which are about standard normal if the model holds.

        Where a response has a chance of its own, as a count has, its residual is drawn
        within that chance, seeded by the row's label. A quasi family has none. On a
        Dask DataFrame such draws need unique labels, and a pass is made to check them.
        """
        record, family = self._record, self._record.family
        found = record.by_row(quantile_residuals)
        if family and family.has_atoms and not record.data.in_memory:
            # A partition cannot tell how often its labels came in earlier ones.
            counts: Any = found.index.value_counts()
            if counts.max().compute() > 1:
                raise NotDefinedError(
                    "Quantile residuals are drawn by the rows' labels, which repeat in "
                    "this Dask DataFrame. Make them unique, or use resid_deviance."
                )
        return found

    @cached
    def params(self) -> pd.Series:
        """The coefficients; for a full spline, its values at the distinct points."""
        return self._record.coefficients.series(self._record.params.value)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each factor after the ``|`` of the formula, the effect of every level.

        A row's effects add up to its linear predictor, less any offset and less
        ``design_matrix() @ params``. The first factor holds the intercept, and each
        later one is zero at its first level. Where factors are nested or disconnected,
        the effects are one of many solutions. Beside an aliased regressor, those that
        the data do not determine are NaN. They have no standard errors: for those,
        write the factor before the ``|``, or use :meth:`effect`.
        """
        return fixed_effects(self._record)

    @cached
    def bse(self) -> pd.Series:
        """The standard errors of `params`, under `cov_type`."""
        record = self._record
        return record.coefficients.series(np.sqrt(record.variance(record.params)))

    @cached
    def tvalues(self) -> pd.Series:
        """`params` over `bse`; 0 for a coefficient that the penalty holds at zero."""
        return self._record.coefficients.series(
            self._record.t_ratio(self.params.to_numpy(), self.bse.to_numpy())
        )

    @cached
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. Under a penalty they are approximate.

        That of one column of a smooth's basis means nothing: see `term_tests`. With
        estimated random effects, the degrees of freedom are Satterthwaite's.
        """
        record = self._record
        p = inference.two_sided(self.tvalues.to_numpy(), record.df(record.params))
        return record.noting_df(record.coefficients.series(p), record.params)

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
        return self._record.conf_int(self.bse, alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, under `cov_type`.

        Returns
        -------
        DataFrame
        """
        record = self._record
        return record.coefficients.square(
            "The covariance", lambda: record.variance(record.params, True)
        )

    def _contrast(self, r_matrix: Any) -> tuple[Readout, Array, Array, Array]:
        """A readout, the matrix that mixes it into R b, q, and the covariance."""
        record = self._record
        r, q = contrasts.constraints(r_matrix, record.coefficients.names)
        readout, mix = record.coefficients.contrasts(record.smoother, r)
        record.coefficients.check_square(
            "The covariance of the contrasts", readout.size
        )
        cov = mix @ np.nan_to_num(found := record.variance(readout, True)) @ mix.T
        lost = (mix != 0) @ np.isnan(found.diagonal())
        cov[lost] = cov[:, lost] = np.nan
        return readout, mix, q, cov

    @known_keywords
    def t_test(self, r_matrix: ContrastLike) -> "ContrastResults":
        """Test linear hypotheses about the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like, tuple, Series or dict
            Text such as ``"a = b, c = 1"``, a matrix R, or a pair (R, q), for
            ``R b = q``. A Series holds weights by coefficient name, and tests that
            their one weighted sum is zero. A dict is one hypothesis for each key, as
            in statsmodels: ``{"a": 1, "b": 2}`` is ``"a = 1, b = 2"``, and the rows
            of the result are labelled so.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        record = self._record
        readout, mix, q, cov = self._contrast(r_matrix)
        sd, value = np.sqrt(np.maximum(cov.diagonal(), 0.0)), readout.value
        effect = np.where(
            (mix != 0) @ np.isnan(value), np.nan, mix @ np.nan_to_num(value)
        )
        t, df, exact = record.t_ratio(effect - q, sd), self.df_resid, True
        if (left_out := record.jackknifed_sets) is not None:
            whole = mix.shape[0] == mix.shape[1] and (mix == np.eye(len(mix))).all()
            df, exact = left_out.degrees(readout, None if whole else mix)
        elif record.components is not None or record.clusters is not None:
            df = record.df(readout, mix)
        df = inference.reference_df(df)
        common = {
            "effect": effect,
            "sd": sd,
            "df_denom": df.item() if df.size == 1 else df,
        }
        if self.use_t:
            found = ContrastResults(t=t, **common)
        else:
            found = ContrastResults(statistic=t, distribution="norm", **common)
        if isinstance(r_matrix, Mapping):
            found.c_names = [f"{k} = {v:g}" for k, v in zip(r_matrix, q, strict=True)]
        found.exact_df = exact
        return found

    @known_keywords
    def f_test(self, r_matrix: ContrastLike) -> "ContrastResults":
        """Test linear hypotheses jointly, by Wald's statistic.

        With groups it is the approximate Hotelling test of Pustejovsky and Tipton
        (clubSandwich's HTZ). It is NaN, with a warning, if the groups are too few.

        Parameters
        ----------
        r_matrix : str, array_like, tuple, Series or dict
            As in :meth:`t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        readout, mix, q, cov = self._contrast(r_matrix)
        sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        if self._record.cases.aliased(readout).any():
            raise NotDefinedError("A contrast is not estimable: its terms are aliased.")
        if self._record.cases.perfect or not (sd > 0).all():
            raise NotDefinedError(
                "A contrast has no variance here, so it cannot be tested."
            )
        f, rank, df, exact = self._record.joint_test(
            readout, mix, mix @ readout.value - q, cov, self.df_resid
        )
        if np.isnan(f):
            warn(f"There is no joint test: {joint.UNSUPPORTED}.", UndefinedValueWarning)
        found = ContrastResults(F=f, df_denom=df, df_num=rank)
        found.exact_df = exact
        return found
