"""The numbers with which the interactive page draws the fit, and deletes rows."""

import copy
from typing import Any, cast

import numpy as np
from scipy import sparse

from penreg._arguments import listing
from penreg._data.sample import Term
from penreg._plots.views import Deletion, FitViews, View
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._results.figures import explorer_views
from penreg._results.figures.curves import Coverage, band_name, summary_at
from penreg._results.figures.partial_residuals import residuals
from penreg._results.figures.traces import MOST_TRACES, traced_sites
from penreg._selection import path_axes
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError

_BAND = Coverage(0.05)
_NARROW = 100  # coefficients, up to which a band over groups is quick
_MOST_VIEWS = 12
_MOST_POINTS = 2_000  # at which all the views together are evaluated
_MOST_NUMBERS = 750_000  # in a page that deletes rows; they take 8 MB


class FitReader:
    """Reads the fit at each stop in turn. `first` is the fit that sets the views."""

    def __init__(self, first: FitRecord, rows: Array) -> None:
        self._first, self._rows, self._model = first, rows, first.model
        self._views: list[tuple[Term | None, View, Matrix]] = []
        self._notes: list[str] = []
        self._stops: list[dict[str, Any]] = []
        own = first.coefficients
        if first.model.kind == "gam":
            self._add_terms()
        elif not own.of_columns and len(first.sample.design.names) <= 2:
            self._views.append((None, *explorer_views.of_spline(first, rows)))
        blocks = [block for *_, block in self._views]
        if any(map(sparse.issparse, blocks)):
            self._exog = sparse.vstack(list(map(sparse.csr_array, blocks)), "csr")
        else:
            self._exog = np.vstack(blocks) if blocks else np.empty((0, 0))
        kinds = [view.kind for _, view, _ in self._views for _ in view.x]
        self._banded = np.flatnonzero(np.isin(kinds, ["curve", "levels"]))
        # A jackknife over sets at every stop would take these models far too long.
        slow = own.at_sites or own.width > _NARROW or len(rows) < first.data.n
        self._one_band = first.data.sets is not None and slow
        self._choose_traces()

    def _add_terms(self) -> None:
        room, left_out = _MOST_POINTS, []
        for term in self._first.coefficients.terms:
            if term.smooth is None:
                continue
            found = None
            if len(self._views) < _MOST_VIEWS:
                found = explorer_views.of_term(self._first, term, self._rows)
            if found is None or len(found[0].x) > room:
                left_out.append(term.name)
            else:
                self._views.append((term, *found))
                room -= len(found[0].x)
        if left_out:
            self._notes.append(
                f"Not drawn, for lack of room or of dimensions: {listing(left_out)}. "
                "plot_terms() draws any term in one or two variables."
            )

    def _choose_traces(self) -> None:
        """Set what may be traced: the ordinary slopes, or a spline at a few points."""
        first, own = self._first, self._first.coefficients
        self._sites = None
        if own.of_columns:
            ordinary = first.ordinary_columns
            slopes = ordinary[own.slopes[ordinary]]
            self._traced = slopes if len(slopes) or self._views else ordinary
            scaled = self._model.kind == "ridge"
            self._what = "Coefficient" + " of scaled predictor" * scaled
        elif self._views:
            self._traced, self._what = np.empty(0, int), ""
        else:
            x = first.sample.active(first.sample.points[:])
            self._sites, self._what, self._site_names = traced_sites(self._model, x)
            self._traced = np.arange(len(self._sites))

    def _at(self, smoother: Smoother, exog: Matrix) -> Readout:
        return smoother.readout(self._model.coefficients.points(exog))

    def _traceable(self, smoother: Smoother) -> Readout:
        own = self._model.coefficients
        if self._sites is not None:
            return self._at(smoother, self._sites)
        if self._model.kind == "ridge":
            return own.shown(own.scaled_readout(smoother))
        return own.readout(smoother)

    def read(self, record: FitRecord) -> FitRecord:
        """Take what is drawn of the next stop's fit, and hand the fit on."""
        smoother, none = record.smoother, np.empty(0)
        reach = np.zeros(self._exog.shape[0])
        if len(self._banded):
            reach[self._banded] = self._reach(record)
        self._stops.append(
            {
                "drawn": self._at(smoother, self._exog).value if self._views else none,
                "traces": self._traceable(smoother).value[self._traced]
                if len(self._traced)
                else none,
                "reach": reach,
                "resid": residuals(record)[self._rows],
                "h": smoother.diagonals.h[self._rows],
                "figures": [_figures(record, term) for term, *_ in self._views],
            }
        )
        return record

    def _reach(self, record: FitRecord) -> Array | float:
        if self._one_band and np.any(record.choice.lam != self._first.choice.lam):
            return np.nan
        exog = self._exog[self._banded]
        try:
            frame = summary_at(_as_fitted(record), exog, _BAND, linear=True)
        except IdentifiabilityError:  # the fit needs one of the groups
            return np.nan
        return (frame["mean_ci_upper"] - frame["mean"]).to_numpy()

    def _each(self, key: str) -> Array:
        return np.array([stop[key] for stop in self._stops])

    def views(self, lams: Array) -> FitViews:
        """All that was read, at these lams."""
        traces, what = self._each("traces"), self._what
        sizes = np.abs(np.nan_to_num(traces)).max(axis=0)
        kept = np.sort(largest(sizes, MOST_TRACES)) if len(sizes) else self._traced
        if len(kept) < len(sizes):
            what += f" ({len(kept)} largest)"
        traced = self._traced[kept]
        if self._sites is not None:
            names = self._site_names
        else:
            names = [label(self._model.coefficients.names[j]) for j in traced]
        values = np.hstack([self._each("drawn"), traces[:, kept]])
        views = [
            view._replace(figures=[stop["figures"][j] for stop in self._stops])
            for j, (_, view, _) in enumerate(self._views)
        ]
        notes = self._notes
        if len(self._banded):
            band = band_name(_as_fitted(self._first), _BAND)
            said = f"Grey is the {band}"
            if self._one_band:
                said += ", which is computed at the chosen lam only"
            if self._model.kind == "gam":
                said += ". Around a term's curve are its partial residuals"
            notes = [f"{said}.", *notes]
        deletion = self._deletion(lams, traced, values.shape[1])
        reach, resid = self._each("reach"), self._each("resid")
        return FitViews(views, what, names, values, reach, resid, deletion, notes)

    def _deletion(self, lams: Array, traced: Array, drawn: int) -> Deletion | str:
        first, rows, fitter = self._first, self._rows, self._model.fitter
        if first.family is not None:
            return "the identity holds for Gaussian fits only"
        rank = fitter.path.problem.rank
        if first.model.kind == "gam":
            rank = min(first.data.x.shape)
        # A row has four numbers for each stop and view; a point, its values and bands.
        others = 4 * len(rows) * (len(lams) + len(self._views))
        others += 3 * drawn * len(lams) // 2
        if others + rank * (len(rows) + drawn + len(lams)) > _MOST_NUMBERS:
            return "the page would grow too large"
        root, shrinkage = first.root[rows], np.empty(0)
        if (problem := path_axes.dense_problem(fitter)) is not None:
            smoother, u = problem.at(1.0), problem.u[rows]
            parts = [self._at(smoother, self._exog)] if self._views else []
            parts += [self._traceable(smoother).part(traced)] if len(traced) else []
            loadings = np.vstack([cast(Any, part).loadings for part in parts] + [u[:0]])
            factors, rest = problem.factors(lams)
            if problem.rank == problem.u.n == len(rows):
                shrinkage = rest
        else:
            x = first.data.x[:][:, 0]
            axes, factors = path_axes.spline_axes(fitter.path.problem, x, lams)
            u = axes[np.searchsorted(np.unique(x), x[rows])] * root[:, None]
            loadings = first.coefficients.design_matrix(first.smoother, self._exog)
            loadings = loadings @ axes
        # The solvers bound extreme lams, so a stop may leave the path of these axes.
        error = np.abs(factors @ np.square(u).T - self._each("h")).max(axis=1)
        factors[~(error < 1e-7)] = np.nan
        return Deletion(u, factors, shrinkage, loadings, root)


def _as_fitted(record: FitRecord) -> FitRecord:
    """The record under the covariance that `fit` uses by default."""
    if record.data.sets is not None:
        record = copy.copy(record)
        record.cov_type = "jackknife-bias"
    return record


def _figures(record: FitRecord, term: Term | None) -> str:
    """The lams and the edf of a term, or of the whole fit."""
    lams, edf = np.ravel(record.choice.lam), record.fit.edf
    if term is not None:
        names = record.model.lam_names
        lams = lams[[names.index(v) for v in record.model.penalties[term.name]]]
        edf = record.smoother.column_edf[term.columns].sum()
    said = ", ".join(f"{lam:.4g}" for lam in lams)
    return f"lam {said}; " * bool(said) + f"edf {edf:.2f}"
