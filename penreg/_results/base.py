"""The results that every model returns."""

import copy
import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import integer, known_keywords, level, number, one_of
from penreg._assessment import checks, term_tests
from penreg._dask.prediction import is_lazy, predict
from penreg._data.sample import NewRows
from penreg._diagnostics import inference
from penreg._lazy import cached_property
from penreg._matrices.structured import StructuredDesign
from penreg._record.contrasting import of_variable
from penreg._record.predictor import padded
from penreg._report.summary import Summary
from penreg._results.caching import made_by, makes_view
from penreg._results.debiased import debiased
from penreg._results.deleted import DeletedFit, deleted_fit
from penreg._results.effect import Effect
from penreg._results.estimates import Estimates, M
from penreg._results.influence import Influence
from penreg._results.intervals import predicted
from penreg._results.jackknife import Jackknife
from penreg._results.overturn import Overturn, by_coefficient, of_contrast
from penreg._results.prediction import LazyPrediction, Prediction
from penreg._results.saving import stored
from penreg._results.summary import tables as summaries
from penreg._results.summary.plugin import TableColumn
from penreg._solvers.base import split_covariance
from penreg._storage import archive
from penreg._types import ByRow, ContrastLike, Names, RowsLike
from penreg.errors import ArgumentError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_CORRECTIONS = (
    *("bonf", "bonferroni", "b", "sidak", "s", "holm", "h", "holm-sidak", "hs"),
    *("simes-hochberg", "sh", "hommel", "ho"),
    *("fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky"),
)


class Results(Estimates[M]):
    """A fitted model, from ``model.fit``.

    Everything is computed on first use and cached. Tables carry the row labels and
    column names of the data, in their order and units.
    """

    @known_keywords
    def predict(
        self,
        new: RowsLike | None = None,
        *,
        offset: ByRow | None = None,
        which: str = "mean",
        exclude: Names | None = None,
    ) -> pd.Series:
        """The fitted mean at new rows.

        Parameters
        ----------
        new : DataFrame, dict or array_like, optional
            The predictors, in the form the model was given. By default, the fitted
            rows. A row with a missing value gets NaN.
        offset : float, str or array_like, optional
            Needed if the model was given its offset as an array.
        which : {"mean", "linear"}
            The scale of the response, or of the link.
        exclude : str or list of str, optional
            Terms to leave out, such as a random effect. `new` need not have the columns
            that only they read.

        Returns
        -------
        Series
        """
        return predict(self._record, new, offset, which, exclude)

    @makes_view
    def get_prediction(
        self,
        new: RowsLike | None = None,
        *,
        offset: ByRow | None = None,
        weights: ByRow | None = None,
        exclude: Names | None = None,
    ) -> Prediction:
        """Predictions with standard errors and intervals.

        Parameters
        ----------
        new, offset, exclude
            As in :meth:`predict`.
        weights : float, str or array_like, optional
            The precision of the observations, for their intervals. By default the
            model's weights at its own rows. At new rows it is the column that the model
            named as its weights, if they have it and it is not 0, and otherwise 1.

        Returns
        -------
        Prediction
        """
        record = self._record
        if is_lazy(record, new):
            return LazyPrediction(record, new, offset, weights, exclude)
        if new is None and isinstance(weights, str):
            # The call is recorded with the values, since a pickle may lack the column.
            values = record.sample.by_row(weights, "weights")
            return self.get_prediction(offset=offset, weights=values, exclude=exclude)
        if shape := getattr(new, "shape", None):
            # The rows are kept twice, to plot them and to pickle the call, beside their
            # design and the columns of the summary.
            x = record.data.x
            width = 12 + x.p * (not isinstance(x, StructuredDesign))
            numbers = 2 * np.size(cast(Any, new)) + shape[0] * width
            what = f"The prediction at {shape[0]:,} rows"
            _limits.check_memory(what, numbers, "Pass fewer rows or columns at a time.")
        found = predicted(Prediction, record, new, offset, weights, exclude)
        found._given_rows = copy.copy(new)
        return found

    @known_keywords
    def design_matrix(self, new: RowsLike | None = None) -> pd.DataFrame:
        """What multiplies `params` to give the linear predictor, less any offset.

        It is mgcv's ``lpmatrix``. For a spline whose `params` are its values at the
        data, it holds the weights that interpolate them. Absorbed factors have no
        columns here, so each row's `fixed_effects` are still to be added.

        Parameters
        ----------
        new : DataFrame, dict or array_like, optional
            As in :meth:`predict`. A row with a missing value gives NaN.

        Returns
        -------
        DataFrame
        """
        record, sample = self._record, self._record.sample
        if new is not None:
            rows = sample.design.rows(new, offset=False)
        elif record.smoother.null_space is None and record.data.in_memory:
            # The model's own matrix spares the copy that prediction would make.
            rows = NewRows(
                sample.index, np.ones(len(sample.index), bool), sample.matrix
            )
        else:
            rows = record.predictor.new_rows(None)
        coefficients, instead = record.coefficients, "Use effect or get_prediction."
        shape, whole = (len(rows.index), len(coefficients)), rows.complete.all()
        copies = 2 if coefficients.at_sites or not whole else 1
        _limits.check_cells("The design", *shape, instead, copies)
        x = np.empty((0, len(coefficients)))
        if rows.complete.any():
            x = coefficients.design_matrix(record.smoother, rows.exog)
        x = x if whole else padded(x, rows.complete)
        return pd.DataFrame(x, rows.index.view(), coefficients.names, copy=False)

    @known_keywords
    def sample_params(self, draws: int, seed: int = 0) -> pd.DataFrame:
        """Draw coefficients from the normal with mean `params` and `cov_params()`.

        The draws hold lam and the scale fixed. With few rows or groups their
        quantiles are therefore narrower than the t intervals of :meth:`conf_int`.

        Parameters
        ----------
        draws : int
            How many.
        seed : int
            Of the random numbers.

        Returns
        -------
        DataFrame
            A row for each draw.
        """
        record, names = self._record, self._record.coefficients.names
        draws, rng = (
            integer("draws", draws, 1),
            np.random.default_rng(integer("seed", seed, 0)),
        )
        side, instead = len(names), "Draw fewer at a time."
        record.coefficients.check_square("The root of the covariance", side, 6.5)
        _limits.check_cells("The draws", draws, side, instead, 2, 2 * side**2)
        cov = self.cov_params().to_numpy()
        known = ~np.isnan(cov.diagonal())
        # On the scale of correlations, no column's unit costs another its digits.
        unit = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))[known]
        root = split_covariance(cov[np.ix_(known, known)] / np.outer(unit, unit))[1]
        root *= unit[:, None]
        drawn = padded(root @ rng.standard_normal((draws, len(root))).T, known).T
        drawn += record.params.value
        return pd.DataFrame(drawn, columns=names, copy=False)

    @makes_view
    def effect(
        self,
        variable: Hashable,
        *,
        values: Sequence[Any] | None = None,
        kind: str = "difference",
        at: RowsLike | None = None,
        by: ByRow | None = None,
        which: str = "mean",
    ) -> Effect:
        """How the mean changes with one variable, in every term that holds it.

        For a factor, a boolean or a 0/1 column, each level is set against the first.
        For another number, the effect is the slope. It is averaged over the fitted
        rows, by their weights.

        Parameters
        ----------
        variable : str
            A column of the data.
        values : sequence, optional
            Set each of these against the first.
        kind : {"difference", "ratio"}
            A ratio is that of the two averages. For a slope it is the factor for one
            unit: the exponential of the average slope over the average mean.
        at : DataFrame, optional
            Give one effect for each of these rows, in place of the average. An offset
            that the model was given as an array is 0 there.
        by : str or array_like, optional
            Average within each level of this column.
        which : {"mean", "linear"}
            Compare the means, or the linear predictors.

        Returns
        -------
        Effect

        Examples
        --------
        >>> import pandas as pd, penreg
        >>> data = pd.DataFrame({"y": [1, 2, 4, 7.0], "treated": [0, 0, 1, 1]})
        >>> res = penreg.ridge("y ~ treated", data).fit(0)
        >>> res.effect("treated").estimate.round(6).to_dict()
        {'treated': 4.0}
        """
        record = self._record
        if (
            isinstance(by, list)
            and len(by) < record.fit.n
            and all(isinstance(v, str) for v in by)
        ):
            raise ArgumentError(
                "by takes one column. To cross several, join them into one first."
            )
        if isinstance(by, str) and record.data.in_memory:
            # The call is recorded with the values, since a pickle may lack the column.
            by = pd.Series(record.sample.by_row(by, "by"), record.sample.index, name=by)
            options = {"values": values, "kind": kind, "at": at, "which": which}
            return self.effect(variable, by=by, **options)  # type: ignore[arg-type]
        estimand = of_variable(record, variable, values, kind, at, by, which)
        return Effect(record, estimand)

    @makes_view
    def debiased(self, names: Names | None = None) -> Effect:
        """Coefficients with intervals that allow for shrinkage, each on its own.

        The intervals of :meth:`conf_int` cover on average over the coefficients, and
        often miss a large one. Here each is fitted again, with no penalty on it or on
        what the other columns predict of its column. Its lams are REML's, and its
        errors are of the type "jackknife-bias". See :doc:`effects`.

        Parameters
        ----------
        names : str or list of str, optional
            Terms or coefficients. By default, all but basis columns and the levels of
            a random or absorbed effect.

        Returns
        -------
        Effect
            Its simultaneous intervals are Bonferroni's, and it cannot be subtracted or
            averaged.
        """
        return debiased(self._record, names)

    @cached_property
    def _influence(self) -> Influence:
        return Influence(self._record)

    @cached_property
    def _exact_influence(self) -> Influence:
        record, n = self._record, self.nobs
        instead = "Use delete() for the rows that lead the one-step table."
        _limits.check("exact=True", n, _limits.EXACT_ROWS, "refits", instead)
        return Influence(record.refitted(np.arange(n)))

    @known_keywords
    def get_influence(self, exact: bool = False) -> Influence:
        """Which rows drive the fit.

        Parameters
        ----------
        exact : bool
            For families other than the Gaussian, refit without each row in place of
            taking one step. The time then grows as the square of the number of rows.

        Returns
        -------
        Influence
        """
        refits = exact and not self._record.fit.exact
        view = self._exact_influence if refits else self._influence
        # The origin is a twin, so that no reference cycle keeps a large fit alive.
        twin = type(self)(self._model, self._record)
        return made_by(view, twin, "get_influence", *[True] * bool(refits))

    def check(self) -> pd.DataFrame:
        """Look for what would make the intervals wrong, and say what to do about it.

        A departure is flagged if it is both significant and large enough to matter,
        and the fit does not already allow for it. The p-values are approximate. A flag
        that another fault may explain is held back, and named in that fault's advice.

        Returns
        -------
        DataFrame
            ``statistic, p_value, flagged, advice``, for those of these that apply:

            - ``form``: the share of residual variance that a missing term explains
            - ``outliers``: the standard deviation of the residuals over a robust one
            - ``clusters``: the correlation of residuals whose predictors are tied
            - ``spatial``: the correlation of nearest neighbours under a surface
            - ``serial``: the correlation of neighbouring residuals
            - ``spread``: the ratio of the noise where it is greatest to where least
            - ``dispersion``: Pearson's statistic over its degrees of freedom
            - ``lam``: the edf over that which REML gives; it has no p-value
            - ``shrinkage``: the most standard errors by which :meth:`debiased` moves a
              leading coefficient; it has no p-value
            - ``basis: s(x)``: F for what more basis functions would explain
        """
        return checks.table(self._record)

    def term_tests(self) -> pd.DataFrame:
        """Test that each term is zero: smooths, random effects, factors and slopes.

        The tests of penalized terms are Wood's, and are approximate. One that would
        not hold its level is NaN, with a warning that says why.

        Returns
        -------
        DataFrame
            ``edf, statistic, p_value`` by term. The statistic is on the scale of F.
        """
        frame = term_tests.table(self._record)
        for reason in term_tests.reasons(frame):
            self._record.undefined.once(reason, reason)
        return frame

    @makes_view
    def delete(
        self,
        labels: Names | None = None,
        reselect: bool = False,
        *,
        groups: Names | None = None,
    ) -> DeletedFit:
        """The exact fit without some rows, with the basis and scaling held.

        Parameters
        ----------
        labels : label, list of labels or boolean mask
            The rows. A label that several rows share deletes them all.
        reselect : bool
            Choose lam again, by the fit's own criterion. By default it is held.
        groups : label or list of labels, optional
            In place of rows, some of the model's groups. A coefficient that they
            alone inform, such as their own fixed effect, is then NaN.

        Returns
        -------
        DeletedFit

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ridge("log(GNP) ~ .", penreg.datasets.load("gnp")).fit(0.08)
        >>> res.delete(["Hong Kong", "Singapore"]).nobs
        47
        """
        record = self._record
        if (labels is None) == (groups is None):
            raise ArgumentError("delete takes either the labels of rows, or groups=.")
        return deleted_fit(record, labels, groups, reselect)

    @makes_view
    def overturn(
        self,
        what: ContrastLike,
        change: str = "sign",
        *,
        value: float = 0.0,
        alpha: float = 0.05,
        groups: ByRow | None = None,
        max_size: int | None = None,
    ) -> Overturn:
        """Find few rows that overturn a conclusion, and prove that fewer cannot.

        Parameters
        ----------
        what : str, dict, Series or array_like
            A coefficient, or one contrast. A dict or a Series holds weights by
            coefficient, and stands for their weighted sum. (In :meth:`t_test` a
            Series means that too, but a dict is one hypothesis for each entry.)
        change : {"sign", "significance", "reverse"}
            The estimate reaches or crosses `value`; its significance is lost, or
            gained; or it becomes significant on the other side.
        value : float
            What the estimate is compared with.
        alpha : float
            The level of significance, under the fit's covariance type.
        groups : str, Series or array_like, optional
            Drop whole groups; by default, the model's own if it has some.
        max_size : int, optional
            Look no further than this. By default, 2,000.

        Returns
        -------
        Overturn
        """
        record = self._record
        view = Overturn(
            record, of_contrast(record, what, value), change, alpha, groups, max_size
        )
        groups = record.reusable(groups)
        options = {
            "value": value,
            "alpha": alpha,
            "groups": groups,
            "max_size": max_size,
        }
        return made_by(view, self, "overturn", what, change, **options)

    @known_keywords
    def overturn_table(
        self,
        names: Names | None = None,
        *,
        alpha: float = 0.05,
        groups: ByRow | None = None,
        max_size: int | None = None,
    ) -> pd.DataFrame:
        """:meth:`overturn` for each coefficient, by its sign and by its significance.

        Parameters
        ----------
        names : str or list of str, optional
            Terms or coefficients; by default, all but those of smooths.
        alpha : float
            The level of significance, under the fit's covariance type.
        groups : str, Series or array_like, optional
            Drop whole groups; by default, the model's own if it has some.
        max_size : int, optional
            Look no further than this. By default, 2,000.

        Returns
        -------
        DataFrame
            ``estimate, sign_size, sign_at_least, significance_size,
            significance_at_least``. A size is missing if no set was found. It is
            also missing, with a warning, where the question does not arise, as for
            the significance of a coefficient that has no standard error.
        """
        return by_coefficient(self._record, names, alpha, groups, max_size)

    @known_keywords
    def jackknife(
        self,
        *,
        groups: ByRow | None = None,
        size: int = 1,
        draws: int | None = None,
        seed: int | np.random.Generator | None = None,
        scaled: bool = False,
    ) -> Jackknife:
        """Jackknife the coefficients, without refitting.

        Parameters
        ----------
        groups : str, Series or array_like, optional
            Delete one group at a time. By default, the model's own groups; with a
            window, the variance allows for dependence within it. A list of two
            columns, as in ``["firm", "year"]``, gives the two-way jackknife.
        size : int
            Delete every subset of this many rows.
        draws : int, optional
            Delete only this many subsets, drawn at random.
        seed : int or Generator, optional
            For the draws.
        scaled : bool
            Report ridge coefficients on the scale on which they are penalized.

        Returns
        -------
        Jackknife
        """
        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**63))
        seed = integer("seed", seed, 0)
        readout = self._record.params_readout(scaled)
        view = Jackknife(self._record, readout, None, groups, size, draws, seed, scaled)
        groups = self._record.reusable(groups)
        options = {"size": size, "draws": draws, "seed": seed, "scaled": scaled}
        return made_by(view, self, "jackknife", groups=groups, **options)

    @known_keywords
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Sequence[Hashable] | pd.Index | None = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """Test each studentized residual, allowing for the number of rows.

        Under a penalty the t distribution is an approximation. For other families,
        the p-value is the two-sided mid-p tail of the response under the fit without
        its row, by one step.

        Parameters
        ----------
        method : str
            A correction of ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The error rate, for the corrections that depend on it.
        labels : array_like, optional
            Row labels to use in place of the data's.
        order : bool
            Put the largest residuals first.
        cutoff : float, optional
            Keep only the rows whose corrected p-value is below this.

        Returns
        -------
        DataFrame
            ``student_resid``, ``unadj_p`` and the corrected p-value.
        """
        from statsmodels.stats.multitest import multipletests

        one_of("method", method, _CORRECTIONS)
        record, cases = self._record, self._record.checked_cases
        if record.family is not None and not record.family.has_likelihood:
            raise NotDefinedError(
                "A quasi family does not say how heavy its tails are, so it has no "
                "outlier test. Use family='nb' for counts, or look at flags()."
            )
        t = cases.student_resid
        p = inference.two_sided(cases.outlier_scores(), cases.df_outlier)
        corrected, known = np.full(len(p), np.nan), ~np.isnan(p)
        if known.any():
            with np.errstate(divide="ignore"):
                corrected[known] = multipletests(p[known], level(alpha), method)[1]
        columns = {"student_resid": t, "unadj_p": p, f"{method}(p)": corrected}
        frame = record.labels.table(columns, [0.0, 1.0, 1.0])
        if labels is not None:
            if not pd.api.types.is_list_like(labels) or len(labels) != len(frame):
                raise ArgumentError(f"labels needs {len(frame):,} values, one a row.")
            frame.index = labels
        if order:
            frame = frame.sort_values("student_resid", key=abs, ascending=False)
            frame = (
                frame if cases.exact else frame.sort_values("unadj_p", kind="stable")
            )
        frame.attrs["exact"] = record.fit.exact
        if cutoff is None:
            return frame
        return frame[frame.iloc[:, 2].to_numpy() < number("cutoff", cutoff)]

    @known_keywords
    def summary(
        self,
        alpha: float = 0.05,
        top: int = 10,
        scaled: bool = False,
        *,
        keep: Names | None = None,
        drop: Names | None = None,
    ) -> Summary:
        """The fit, its coefficients, their jackknife and the most influential rows.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        top : int
            How many influential rows to show.
        scaled : bool
            Show ridge coefficients on the scale on which they are penalized.
        keep, drop : str, compiled regular expression or list of them, optional
            The coefficients to show, or to leave out: names of coefficients or terms,
            or patterns in which ``*`` stands for any text and ``?`` for one character.
            Without `keep`, long factors are left out of a long table.

        Returns
        -------
        Summary
        """
        top = integer("top", top, 0)
        return summaries.summarize(self, level(alpha), top, scaled, keep, drop)

    def to_list(self) -> list[object]:
        """The fit as a column of ``maketables.ETable``, which calls this itself.

        The column leaves out basis columns and the levels of random effects, whose
        p-values mean nothing. See :doc:`panels`.

        Returns
        -------
        list
            One object, with the hooks of maketables' plug-in format.
        """
        return [TableColumn(self)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the data it used, to a file for :func:`penreg.load`.

        Of a Dask DataFrame, no rows are written.
        An existing file is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or path
        """
        archive.write(self._stored(), path)

    def _stored(self) -> dict[str, Any]:
        choice = self._record.choice
        fit = {
            "lam": choice.lam,
            "method": choice.method,
            "edge": choice.edge,
            "factors": choice.factors,
            "converged": choice.converged,
            "parameters": dict(choice.parameters),
            "cov_type": self.cov_type,
        }
        model = self._record.model
        return {
            **stored(model.kind, model.sample, model.data, model.family, model.options),
            "fit": fit,
            **self._record.stored(),
        }

    def __reduce__(self) -> Any:
        return archive.as_pickle(self._stored())

    def __repr__(self) -> str:
        return (
            f"<penreg {type(self).__name__}: {self._record.sample.endog_name}, "
            f"{self.nobs:,} rows, edf {self.edf:.4g}>"
        )

    @known_keywords
    def plot_diagnostics(self, fig: "FigureBase | None" = None) -> "Figure":
        """Draw residuals by fit, a normal Q-Q, leverage, and Cook's distance by row.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import residuals

        return residuals.diagnostics(self._record, fig)

    @known_keywords
    def plot_fit(
        self,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw the data and the fit, with influential rows marked.

        One predictor gives a curve with its band, and a thin-plate fit of two a
        contour map. Otherwise it is the response against the fitted values.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the band.
        ax : Axes, optional
            Where to draw.
        simultaneous : bool
            Make the band hold the whole curve at once.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import curves

        return curves.fit(self._record, curves.Coverage(level(alpha), simultaneous), ax)

    @known_keywords
    def plot_coefficients(
        self,
        keep: Names | None = None,
        drop: Names | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the coefficients in the data's units, with intervals by `cov_type`.

        They run from left to right in the design's order, as in an event study.

        Parameters
        ----------
        keep, drop : str, compiled regular expression or list of them, optional
            The coefficients to show, or to leave out: names of coefficients or terms,
            or patterns in which ``*`` stands for any text and ``?`` for one character.
        alpha : float
            One minus the coverage of each interval.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import estimates

        return estimates.coefficients(self._record, keep, drop, level(alpha), ax)

    @known_keywords
    def plot_terms(
        self,
        terms: Names | None = None,
        alpha: float = 0.05,
        fig: "FigureBase | None" = None,
        *,
        simultaneous: bool = False,
        residuals: bool = True,
        sharey: bool = True,
        overlay: bool = False,
    ) -> "Figure":
        """Draw each term's partial effect, and name the rows that bend it most.

        A surface is blank far from the data, and random effects are sorted.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all that read one or two columns of the data.
        alpha : float
            One minus the coverage of the bands.
        fig : Figure, optional
            Where to draw.
        simultaneous : bool
            Make each band hold its whole curve at once.
        residuals : bool
            Draw the partial residuals.
        sharey : bool
            Give all curves one vertical scale.
        overlay : bool
            Put the curves of one ``by`` factor in one panel.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import curves
        from penreg._results.figures import terms as figure

        band, look = (
            curves.Coverage(level(alpha), simultaneous),
            figure.Look(residuals, sharey, overlay),
        )
        return figure.terms(self._record, terms, band, look, fig)
