"""Local influence, labelled."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from penreg import _limits
from penreg._checks import integer, known_keywords, numbers_in, one_of
from penreg._design import contrasts, frames
from penreg._diagnostics import local
from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._progress import progress
from penreg._results.caching import View, cached
from penreg._results.record import FitRecord
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array
from penreg.errors import ArgumentError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class LocalInfluence(View):
    """The reweightings that move a fit most, from ``influence.local``."""

    def __init__(
        self, record: FitRecord, count: int, metric: str, term: Any, contrast: Any
    ):
        self._record, self._level = record, 0.0
        cases, count = record.cases, integer("n_directions", count, 1)
        one_of("metric", metric, ("fit", "cov"))
        count = min(count, cases.n)
        _limits.check_cells("The directions", cases.n, 3 * count, "Lower n_directions.")
        if cases.perfect:
            raise NotDefinedError("The fit is perfect, so no reweighting moves it.")
        if contrast is not None:
            if term is not None or metric != "fit":
                raise ArgumentError(
                    "contrast is one statistic; it takes no term or metric."
                )
            self._found = local.second_order(
                record.fit, *self._statistic(contrast), count
            )
            return
        aliased = record.fit.problem.rank < len(record.coefficients)
        if (
            metric == "cov"
            and term is None
            and aliased
            and not record.coefficients.at_sites
        ):
            raise NotDefinedError(
                "metric='cov' needs the inverse of the sampling covariance, which does "
                "not exist with aliased columns or more columns than rows. Use 'fit'."
            )
        self._found = local.overall(cases, metric, count, self._block(term))

    def _block(self, term: Any) -> local.Block | None:
        record = self._record
        if term is None:
            return None
        columns = record.sample.columns(term)
        if not record.coefficients.of_columns:
            return None  # its one term is the whole fit
        readout = record.params.part(columns)
        x = scale_rows(record.data.x.columns(columns), record.root)
        return local.Block(readout, x.T @ x)

    def _statistic(self, contrast: Any) -> tuple[Readout, Array]:
        record = self._record
        at_point = not record.coefficients.of_columns and (
            frames.is_table(contrast) or np.ndim(contrast) == 0
        )
        if at_point or hasattr(contrast, "columns"):
            rows = record.sample.design.rows(contrast)
            if len(rows.index) != 1 or not rows.complete.all():
                raise ArgumentError("As contrast, a prediction needs one complete row.")
            self._level = 0.0 if rows.offset is None else float(rows.offset[0])
            return record.predictor.at(rows.exog), np.ones(1)
        a = contrasts.combination(contrast, record.coefficients.names)[0]
        used = np.flatnonzero(a)
        _limits.check_cells(
            "The contrast", record.labels.n, len(used), "Use fewer terms."
        )
        return record.params.part(used), a[used]

    @cached_property
    def _names(self) -> pd.Index:
        return pd.RangeIndex(len(self._found.rates), name="direction")

    @cached
    def eigenvalues(self) -> pd.Series:
        """The strength of each direction, largest first; signed for a contrast."""
        return pd.Series(self._found.rates, self._names, name="eigenvalue")

    @cached
    def directions(self) -> pd.DataFrame:
        """Unit vectors, rows by directions, each with its largest entry positive."""
        return self._record.labels.frame(self._found.vectors, self._names)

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
            squared distance that the fit has moved.
        """
        record, vectors = self._record, self._found.vectors
        steps = (
            np.linspace(-1, 1, 21)
            if steps is None
            else numbers_in("steps", steps, -1e150, 1e150)
        )
        out = np.empty((len(steps), vectors.shape[1]))
        for i, j in progress(list(np.ndindex(out.shape)), "influence curve"):
            factor = 1 - steps[i] * vectors[:, j]
            if factor.min() < -1e-12:
                raise ArgumentError(
                    f"Step {steps[i]:g} along direction {j} makes a weight negative. "
                    "Steps from -1 to 1 never do."
                )
            try:
                shift = record.fit.reweight(np.maximum(factor, 0.0)).shift
            except Undetermined as error:
                raise record.labels.undetermined(error) from None
            out[i, j] = self._found.statistic(shift) + self._level
        return pd.DataFrame(out, pd.Index(steps, name="step"), self._names)

    @known_keywords
    def plot(self, fig: "FigureBase | None" = None) -> "Figure":
        """Draw each direction by row, beside the estimating-function residuals.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import rows

        return rows.local(self._record, self._found, fig)
