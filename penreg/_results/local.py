"""Local influence, labelled."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from penreg import _limits
from penreg._arguments import integer, known_keywords, numbers_in, one_of
from penreg._data import contrasts, frames
from penreg._diagnostics import local
from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._progress import progress
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array, ByRow
from penreg.errors import ArgumentError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class LocalInfluence(View):
    """The reweightings that move a fit most, from ``influence.local``."""

    def __init__(
        self, record: FitRecord, count: int, metric: Any, term: Any, contrast: Any
    ):
        self._record, self._level = record, np.zeros(1)
        self._statistics: tuple[Readout, Array] | None = None
        cases, count = record.cases, integer("n_directions", count, 1)
        kind = "given"
        if not pd.api.types.is_list_like(metric) and not sparse.issparse(metric):
            kind = one_of("metric", metric, ("fit", "cov", "design"))
        count = min(count, cases.n)
        _limits.check_cells(
            "The directions",
            cases.n,
            3 * count,
            "Lower n_directions.",
            more=40 * cases.n,
        )
        if cases.perfect:
            raise NotDefinedError("The fit is perfect, so no reweighting moves it.")
        if contrast is not None:
            if term is not None or kind != "fit":
                raise ArgumentError(
                    "contrast names its statistics; it takes no term or metric."
                )
            readout, rows = self._statistics = self._read(contrast)
            if len(rows) == 1:
                self._found = local.second_order(record.fit, readout, rows[0], count)
            else:
                self._found = local.first_order(record.fit, readout, rows, count)
            return
        aliased = record.smoother.problem.rank < record.coefficients.width
        if (
            kind == "cov"
            and term is None
            and aliased
            and not record.coefficients.at_sites
        ):
            raise NotDefinedError(
                "metric='cov' needs the inverse of the sampling covariance, which does "
                "not exist with aliased columns or more columns than rows. Use 'fit'."
            )
        self._found = local.overall(cases, kind, count, self._block(term, kind, metric))

    def _block(self, term: Any, kind: str, matrix: Any) -> local.Block | None:
        record, names = self._record, self._record.coefficients.names
        chosen = None if term is None else record.coefficients.positions(term)
        if chosen is None or not record.coefficients.of_columns:  # the whole fit
            if kind != "given":
                return None
            record.coefficients.check_square("The metric", len(names))
            chosen = np.arange(len(names))
        readout = record.params.part(chosen)
        if kind == "given":
            root = contrasts.metric_root("metric", matrix, names[chosen])
        elif kind == "cov":
            root = local.precision_root(readout)
        else:
            x = record.data.x.columns(record.coefficients.reported[chosen])
            root = local.gram_root(scale_rows(x, record.root) if kind == "fit" else x)
        return local.Block(readout, root)

    def _read(self, contrast: Any) -> tuple[Readout, Array]:
        """A readout, and the rows that turn it into the statistics."""
        record = self._record
        at_point = not record.coefficients.of_columns and (
            frames.is_table(contrast) or not pd.api.types.is_list_like(contrast)
        )
        if at_point or hasattr(contrast, "columns"):
            new = record.sample.design.rows(contrast)
            if not len(new.index) or not new.complete.all():
                raise ArgumentError("As contrast, a prediction needs complete rows.")
            _limits.check_side("The predictions' metric", len(new.index), "Use fewer.")
            self._level = self._level if new.offset is None else new.offset
            readout, rows = record.predictor.at(new.exog), np.eye(len(new.index))
        else:
            rows = contrasts.combinations(contrast, record.coefficients.names)
            used = np.flatnonzero(rows.any(axis=0))
            readout, rows = record.params.part(used), rows[:, used]
        _limits.check_cells(
            "The contrast", record.labels.n, readout.size, "Use fewer terms."
        )
        return readout, rows

    @cached_property
    def _names(self) -> pd.Index:
        return pd.RangeIndex(len(self._found.rates), name="direction")

    @cached
    def eigenvalues(self) -> pd.Series:
        """The strength of each direction, largest first; signed for one contrast.

        For several contrasts, the curve leaves at the speed ``sqrt(1 + eigenvalue)``.
        """
        return pd.Series(self._found.rates, self._names, name="eigenvalue")

    @cached
    def directions(self) -> pd.DataFrame:
        """Unit vectors, rows by directions, each with its largest entry positive."""
        return self._record.labels.frame(self._found.vectors, self._names)

    @cached
    def gradient(self) -> pd.Series | pd.DataFrame:
        """The first-order direction: the contrast's derivative in each row's weight.

        Weights count relative to those of the fit. Several statistics get a column
        each.
        """
        if self._statistics is None:
            raise NotDefinedError(
                "A distance is least at the fit, so it has no gradient. Pass contrast=."
            )
        found = local.gradients(self._record.fit, *self._statistics)
        if found.shape[1] == 1:
            return self._record.labels.series(found[:, 0], "gradient")
        return self._record.labels.frame(found, self._statistic_names)

    @property
    def _statistic_names(self) -> pd.Index:
        count = 1 if self._statistics is None else len(self._statistics[1])
        return pd.RangeIndex(count, name="statistic")

    @known_keywords
    def curve(self, steps: ArrayLike | None = None) -> pd.DataFrame:
        """The statistic, by exact refits, as the weights move along each direction.

        At step a along direction l, each weight is multiplied by ``1 - a * l``.

        Parameters
        ----------
        steps : array_like, optional
            The values of a. By default, 21 from -1 to 1.

        Returns
        -------
        DataFrame
            Steps by directions. The statistic is the contrast or, without one, the
            squared distance that the fit has moved. Several contrasts add a second
            level of columns.
        """
        record, vectors = self._record, self._found.vectors
        steps = (
            np.linspace(-1, 1, 21)
            if steps is None
            else numbers_in("steps", steps, -1e150, 1e150)
        )
        statistics = self._statistic_names
        out = np.empty((len(steps), vectors.shape[1], len(statistics)))
        reach = float(np.abs(steps).max())
        shifts = [local.along(record.fit, v, reach) for v in vectors.T]
        for i, j in progress(list(np.ndindex(out.shape[:2])), "influence curve"):
            factor = 1 - steps[i] * vectors[:, j]
            if factor.min() < -1e-12:
                raise ArgumentError(
                    f"Step {steps[i]:g} along direction {j} makes a weight negative. "
                    "Steps from -1 to 1 never do."
                )
            try:
                shift = shifts[j](float(steps[i]))
            except Undetermined as error:
                raise record.labels.undetermined(error) from None
            out[i, j] = self._found.statistic(shift) + self._level
        names = self._names
        if len(statistics) > 1:
            names = pd.MultiIndex.from_product([names, statistics])
        return pd.DataFrame(
            out.reshape(len(steps), -1), pd.Index(steps, name="step"), names
        )

    @known_keywords
    def plot(
        self, fig: "FigureBase | None" = None, *, against: ByRow | None = None
    ) -> "Figure":
        """Draw each direction by row, beside the estimating-function residuals.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw.
        against : str, Series or array_like, optional
            A column to put on the horizontal axis.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import rows

        return rows.local(self._record, self._found, fig, against)
