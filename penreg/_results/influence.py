"""The measures of the later papers, on top of the deletion diagnostics."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from penreg import _limits
from penreg._arguments import integer, known_keywords, number, one_of
from penreg._blocks import fill_blocks
from penreg._data import columns, contrasts
from penreg._diagnostics import distances, masking, smoothing
from penreg._record.coefficients import CACHED_COPIES
from penreg._record.record import FitRecord
from penreg._record.refit import Refit
from penreg._results import lams_without, statistics
from penreg._results.caching import cached, makes_view
from penreg._results.deletion import DeletionMeasures
from penreg._results.local import LocalInfluence
from penreg._results.statistics import groups_table
from penreg._types import Array, ByRow, ContrastLike, MatrixLike, Names
from penreg.errors import ArgumentError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


class Influence(DeletionMeasures):
    """Which rows drive a fit, from ``results.get_influence``.

    Everything is computed on first use. For a Gaussian fit each value equals that
    of a refit without the row, with lam, the basis and the column scaling held. For
    other families they are one-step approximations, unless ``exact=True`` was asked.

    Examples
    --------
    >>> import penreg
    >>> gnp = penreg.datasets.load("gnp")
    >>> influence = penreg.ridge("log(GNP) ~ .", gnp).fit(lam=0.08).get_influence()
    >>> round(float(influence.hat_matrix_diag["Malta"]), 3)
    0.262
    """

    def distances(self) -> pd.DataFrame:
        """Kim's distances, which are scaled by the least-squares fit.

        Returns
        -------
        DataFrame
            ``welsch_kuh, welsch, modified_cook, cook_fit, cook_cov``; then his
            ``standard_resid`` and ``student_resid``, which divide this fit's residual
            by the scale and leverage of least squares.
        """
        return self._record.by_row(statistics.kim)

    @known_keywords
    def influence_curve(self, kind: str = "sample") -> pd.DataFrame:
        """One of Kim's four sample versions of the coefficients' influence curve.

        Parameters
        ----------
        kind : {"sample", "sensitivity", "empirical", "deleted"}
            The first two are n - 1 and n times `dfbeta`. The others are the
            derivative towards the row, from the fit with it and without it.

        Returns
        -------
        DataFrame
            Rows by coefficients.
        """
        record = self._record
        copies = 1.3 if one_of("kind", kind, distances.CURVES) == "deleted" else 1
        record.coefficients.check_by_row("The influence curve", copies=copies)
        curve = distances.influence_curve(record.checked_cases, record.params, kind)
        frame = self._labels.frame(curve, record.coefficients.names)
        frame.attrs["exact"] = record.fit.exact if kind == "deleted" else self.exact
        return frame

    @known_keywords
    def distance(
        self, M: MatrixLike, c: ArrayLike = 1.0, kind: str = "sample"
    ) -> pd.Series:
        """Kim's general distance D(M, c): ``IC' M IC / c`` for each row.

        Parameters
        ----------
        M : array_like or DataFrame
            Positive semi-definite, with a row and a column for each coefficient.
        c : float or array_like
            A positive scale, or one for each row.
        kind : str
            The influence curve IC, as in :meth:`influence_curve`.

        Returns
        -------
        Series
        """
        record = self._record
        root = contrasts.metric_root("M", M, record.coefficients.names)
        if np.ndim(c):
            c = columns.as_numbers(record.sample.by_row(c, "c"), "c")
        if not np.all(np.greater(c if np.ndim(c) else number("c", c), 0)):
            raise ArgumentError("c must be positive.")
        sampled = one_of("kind", kind, distances.CURVES) in ("sample", "sensitivity")
        if sampled and statistics.many_functions(record, record.params):
            cases = record.checked_cases
            factor = cases.n - (kind == "sample")
            if np.count_nonzero(root) <= len(root):  # as for a diagonal M
                root = sparse.csr_array(root)
            squares = statistics.squared_shifts(cases, record.params, root @ root.T)
            lengths = self._labels.series(factor**2 * squares).to_numpy()
        else:
            curve = self.influence_curve(kind).to_numpy()
            lengths = fill_blocks(
                lambda b: np.square(curve[b] @ root).sum(axis=1),
                np.empty(len(curve)),
                len(root),
            )
        return pd.Series(
            lengths / np.asarray(c, float), self._labels.index, name="distance"
        )

    @cached
    def estimating_residuals(self) -> pd.DataFrame:
        """Each row's term in the estimating equations: its design row times its score.

        The columns are the coefficients; for a smoothing spline, the B-splines.
        """
        own = self._record.coefficients
        own.check_by_row("The table of estimating residuals", copies=CACHED_COPIES)
        return self._scored(*own.estimating_rows())

    def _scored(self, x: Array, names: pd.Index) -> pd.DataFrame:
        x = x.astype(float, copy=False)
        x *= statistics.scores(self._record)[:, None]
        return self._labels.frame(x, names)

    @known_keywords
    def estimating_residual_table(self, term: Names | None = None) -> pd.DataFrame:
        """The estimating residuals in the basis that Wei and Kosorok use.

        A smooth counts with its B-splines, before they are centred and rotated. The
        columns of a ridge fit are centred and scaled as they are penalized.

        Parameters
        ----------
        term : str or list of str, optional
            Keep only these terms or columns.

        Returns
        -------
        DataFrame
        """
        return self._scored(*self._record.coefficients.raw_rows(term))

    @known_keywords
    def estimating_residual_norms(self, term: Names | None = None) -> pd.Series:
        """The length of each row of :meth:`estimating_residual_table`.

        Parameters
        ----------
        term : str or list of str, optional
            Keep only these terms or columns.

        Returns
        -------
        Series
        """
        return statistics.estimating_norms(self._record, term)

    def by_term(self) -> pd.DataFrame:
        """Each row's influence on each term's fitted curve.

        A value is the weighted sum of squares by which the centred curve moves when
        the row is deleted, over the scale times the term's edf (at least 1). That is
        the scale of Cook's distance.

        Returns
        -------
        DataFrame
            Rows by terms.
        """
        record = self._record
        if not record.coefficients.of_columns:
            raise NotDefinedError("A spline is one term; use cooks_distance.")
        terms = record.coefficients.terms
        grams = statistics.term_grams(record, terms)
        varying = {
            term.name: (term.columns, grams[term.name])
            for term in terms
            if term.columns.stop - term.columns.start > 20 or grams[term.name].any()
        }

        def table(own: FitRecord) -> pd.DataFrame:
            shape = own.cases.n, len(varying)
            _limits.check_cells("The influence by term", *shape, "Use fewer terms.")
            out = np.empty(shape)
            for j, term in enumerate(varying.values()):
                out[:, j] = statistics.term_influence(own, *term)
            frame = own.labels.frame(out, list(varying))
            frame.attrs["exact"] = own.cases.exact
            return frame

        return record.by_row(table)

    @known_keywords
    def by_group(self, groups: ByRow | None = None) -> pd.DataFrame:
        """Which group drives the fit: what deleting all of its rows would do.

        Parameters
        ----------
        groups : str, Series or array_like, optional
            By default, the model's own.

        Returns
        -------
        DataFrame
            ``size``, the total ``leverage``, ``cooks_d``, and DFBETAS as a ``dfb_``
            column for each coefficient (a full spline has none). That is NaN where the
            other groups do not determine the coefficient. For other families the
            values are one step, and ``attrs["exact"]`` is False.
        """
        return groups_table(self._record, groups, dfbetas=True)

    @makes_view
    def local(
        self,
        n_directions: int = 2,
        *,
        metric: str | MatrixLike = "fit",
        term: Names | None = None,
        contrast: ContrastLike | None = None,
    ) -> LocalInfluence:
        """Find the joint changes of weight that move the fit most (Wei and Kosorok).

        Parameters
        ----------
        n_directions : int
            How many. Fewer come back if fewer have any effect.
        metric : {"fit", "design", "cov"} or matrix
            Measure a move of the coefficients by X'WX, by the unweighted X'X, by the
            inverse of their sampling covariance, or by your own matrix V.
        term : str or list of str, optional
            Measure only the move of these terms or columns.
        contrast : str, dict, array_like or DataFrame, optional
            Follow one statistic, and find the directions in which it bends most. It
            is a coefficient's name, multipliers of the coefficients, or a one-row
            frame (for a spline, also a number) at which to predict. With several
            rows, the directions are those in which the statistics move fastest.

        Returns
        -------
        LocalInfluence
        """
        return LocalInfluence(self._record, n_directions, metric, term, contrast)

    @known_keywords
    def smoothing(
        self,
        labels: Names | None = None,
        *,
        groups: ByRow | None = None,
        leading: int | None = None,
    ) -> pd.DataFrame:
        """Leave each row or group out, and choose lam again by the fit's criterion.

        With one penalty, a Gaussian response and GCV or REML, all rows come at once
        from closed forms. Otherwise each row costs a refit. With `groups` or `leading`,
        a Gaussian additive model fitted by REML takes Newton's steps instead.

        Parameters
        ----------
        labels : label or list of labels, optional
            The rows; by default, all.
        groups : str, Series or array_like, optional
            Leave out each of these groups, in place of each row.
        leading : int, optional
            How many groups or rows are iterated to the minimum: by default 10 groups.
            So is any that moves a lam by over a fifth. The others take one step.

        Returns
        -------
        DataFrame
            ``lam`` (a column for each, where there are several), the ``edf`` of the
            reduced fit, and ``band_width_ratio``: the root mean square width of its
            Bayesian band over that of the full fit.

            With `groups` or `leading`, that ratio gives way to the ``sd`` of each
            variance component and the ``method``: "one step", which is approximate,
            "iterated", "refit" or "failed". Newton's steps also give ``displacement``,
            the rise in -2 log REML of all rows at the new lams.
        """
        record, cases, method = (
            self._record,
            self._record.checked_cases,
            self._record.choice.method,
        )
        if not record.choice.from_data:
            raise NotDefinedError(
                "smoothing() chooses lam again, but this fit's lam was not chosen from "
                "the data. Fit with lam='gcv' or lam='reml'."
            )
        if cases.perfect or cases.n < record.smoother.problem.null_dim + 2:
            raise NotDefinedError("Without residuals to spare, no lam can be chosen.")
        if leading is not None:
            leading = integer("leading", leading, 0)
        if groups is not None:
            if labels is not None:
                raise ArgumentError("Pass the labels of rows, or groups, but not both.")
            sets = record.grouped(groups)
            members = [sets.members(g) for g in range(len(sets))]
            return lams_without.table(record, members, sets.names, leading)
        wanted = (
            np.arange(self._labels.n) if labels is None else self._labels.find(labels)
        )
        rows = self._labels.solver_row[wanted]
        if leading is not None:
            each = [row[row >= 0] for row in rows[:, None]]
            return lams_without.table(record, each, self._labels.index[wanted], leading)
        unit_leverage = np.isin(rows, cases.unit_leverage)
        moves = (rows >= 0) & ~unit_leverage
        if record.lams_in_closed_form:
            moves |= unit_leverage
            found = smoothing.Rechosen(*(v[rows[moves]] for v in record.rechosen))
        else:
            _limits.check(
                "Choosing lam again",
                moves.sum(),
                _limits.REFITS,
                "refits",
                "Pass some labels.",
            )
            found = smoothing.by_refits(
                record.model.fitter,
                record.smoother,
                method,
                rows[moves],
                lambda fit: fit.readout(
                    record.coefficients.points(
                        record.sample.points
                        if record.labels.all_active
                        else record.data.x[:]
                    )
                ),
            )
        lam = np.atleast_1d(record.choice.lam)
        out = np.tile([*lam, record.fit.edf, 1.0], (len(rows), 1))
        out[unit_leverage, -2] -= 1
        ratio = np.sqrt(found.band / (cases.scale * record.fit.edf / cases.n))
        if moves.any():
            out[moves] = np.column_stack([found.lam, found.edf, ratio])
        out[unit_leverage, -1] = np.nan
        names = (
            ["lam"] if len(lam) == 1 else [f"lam[{v}]" for v in record.model.lam_names]
        )
        return pd.DataFrame(
            out, self._labels.index[wanted], [*names, "edf", "band_width_ratio"]
        )

    @known_keywords
    def worst_sets(
        self, size: int = 2, top: int = 10, *, by: str = "cooks_d"
    ) -> pd.DataFrame:
        """Find the sets of rows whose joint deletion moves the fit most.

        All pairs are tried up to 5,000 rows, and all larger sets while there are at
        most two million. For other families every set is refitted where that takes a
        second or two. Beyond that it is a search seeded by local influence, which can
        miss a set. Sets without which the fit is not determined are passed over.
        So are those that are nearly singular, and the method is then "search".

        Parameters
        ----------
        size : int
            The number of rows in a set.
        top : int
            How many sets to return.
        by : {"cooks_d", "outlier"}
            Rank by the move of the fit, or by how badly the others predict the set.

        Returns
        -------
        DataFrame
            ``rows`` (a tuple of labels), ``cooks_d`` of their exact deletion, and
            ``method``: "exhaustive" or "search". By "outlier" there are also
            ``outlier``, the drop in the penalized sum of squares or deviance, and
            ``F``, that drop for each row over the scale without the set. The sets
            were picked for being extreme, so F does not follow the F distribution.
        """
        cases = self._record.checked_cases
        size = integer("size", size, 1, cases.n - 1)
        _limits.check(
            "A set", size, _limits.SET_SIZE, "rows", "Use delete() or local()."
        )
        if cases.perfect:
            raise NotDefinedError("The fit is perfect, so no set of rows moves it.")
        one_of("by", by, ("cooks_d", "outlier"))
        record, places = self._record, np.arange(self._labels.n)

        def undeletable(rows: Array) -> bool:
            return Refit(record, record.sample.active(places)[rows]).nullity > 0

        found = masking.worst_sets(cases, size, integer("top", top, 1), by, undeletable)
        rows = pd.Series([tuple(self._labels.of(s)) for s in found.sets], dtype=object)
        frame = pd.DataFrame({"rows": rows, by: found.values})
        if by == "outlier":
            pairs = zip(found.sets, found.values, strict=True)
            both = np.reshape([masking.set_measures(cases, *p) for p in pairs], (-1, 2))
            frame = frame.assign(F=both[:, 1], cooks_d=both[:, 0])
        return frame.assign(method="exhaustive" if found.exhaustive else "search")

    @known_keywords
    def plot_influence(self, ax: "Axes | None" = None) -> "Figure":
        """Draw studentized residuals against leverage, sized by Cook's distance.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import residuals

        return residuals.bubbles(self._record, ax)

    @known_keywords
    def plot_index(
        self,
        name: str = "cooks_d",
        ax: "Axes | None" = None,
        *,
        against: ByRow | None = None,
    ) -> "Figure":
        """Draw one statistic by row, with its cutoff if it has one.

        Parameters
        ----------
        name : str
            A column of :meth:`summary_frame` or :meth:`distances`, a property such
            as ``"resid_press"``, or ``"estimating_residual_norms"``. A coefficient's
            name draws its signed estimating residuals, and ``"kim_student_resid"``
            or ``"kim_standard_resid"`` draws Kim's.
        ax : Axes, optional
            Where to draw.
        against : str, Series or array_like, optional
            A column to put on the horizontal axis, in place of the row's position.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import rows

        return rows.index_plot(self._record, name, ax, against)

    @known_keywords
    def plot_leverage_resid2(self, ax: "Axes | None" = None) -> "Figure":
        """Draw leverage against each row's share of the squared residuals (Kim).

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import residuals

        return residuals.leverage_resid2(self._record, ax)

    @known_keywords
    def plot_distances(self, fig: "FigureBase | None" = None) -> "Figure":
        """Draw Kim's measures side by side as box plots, naming the rows beyond them.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import rows

        return rows.boxes(self._record, fig)
