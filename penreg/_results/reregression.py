"""Obenchain's visual re-regression."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penreg._arguments import known_keywords, listing
from penreg._diagnostics import distances
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._types import Array
from penreg.errors import NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class Reregression(View):
    """The response regressed on the fit itself, from ``visual_reregression``.

    Both are standardized. A re-regression line much steeper than the ridge line
    says that the shrinkage has gone too far.
    """

    def __init__(self, record: FitRecord, robust: bool) -> None:
        self._record, self._robust = record, robust
        self._least_squares = record.baseline.cases("Visual re-regression")
        if (intercept := record.data.x.constant) is None:
            raise NotDefinedError(
                "Visual re-regression needs a model with an intercept."
            )
        self._intercept = intercept
        y = record.sample.endog - (
            0 if record.sample.offset is None else record.sample.offset
        )
        w = np.ones(len(y)) if record.sample.weights is None else record.sample.weights
        self._x, self._y, self._ridge, self._slope = distances.standardized(
            y - record.resid, y, w
        )
        self._height = 0.0
        if robust and self._x.any() and not record.cases.perfect:
            from statsmodels.robust.robust_linear_model import RLM

            x, root = record.sample.active(self._x), record.root
            line = RLM(
                record.sample.active(self._y) * root, np.column_stack([root, x * root])
            )
            self._height, self._slope = map(float, line.fit().params)

    @property
    def slope_ridge(self) -> float:
        """The slope of the ridge fit itself."""
        return self._ridge

    @property
    def slope_vrr(self) -> float:
        """The slope of the re-regression; by Huber's estimator if it is robust."""
        return self._slope

    @cached
    def params(self) -> pd.Series:
        """The revised coefficients: the ridge slopes stretched, and a new intercept."""
        own = self._record.coefficients
        return own.series(self._revised()[own.reported])

    def _revised(self) -> Array:
        record, j = self._record, self._intercept
        y, weights = record.data.response, record.data.weights
        stretch = self._slope / self._ridge if self._x.any() else 1.0
        mean = np.average(y, weights=weights)
        sd = np.sqrt(
            np.average((y - mean) ** 2, weights=weights) * len(y) / (len(y) - 1)
        )
        b = stretch * record.all_params.value
        b[j] += ((1 - stretch) * mean + self._height * sd) / record.data.x.constants[j]
        return b

    @property
    def intercept(self) -> float:
        """The revised intercept, in the response's units."""
        j = self._intercept
        return float(self._revised()[j] * self._record.data.x.constants[j])

    @property
    def _measures(self) -> dict[str, Array]:
        return distances.obenchain(self._record.checked_cases, self._least_squares)

    @cached
    def frame(self) -> pd.DataFrame:
        """By row: the two axes of the plot, and Obenchain's measures of influence.

        The columns are ``composite, response, leverage_ratio, standard_resid,
        student_resid, cooks_d``. The studentized residual is NaN where the squared
        standardized one reaches n - p, since it does not exist there.
        """
        record, measures = self._record, self._measures
        absent = np.isnan(measures["student_resid"]) & ~np.isnan(measures["cooks_d"])
        if absent.any():
            record.undefined.once(
                "obenchain",
                "Obenchain's studentized residual does not exist for rows "
                f"{listing(record.labels.of(np.flatnonzero(absent)))}, and is NaN "
                "there. Use standard_resid.",
            )
        frame = record.labels.table(measures)
        frame.insert(0, "composite", self._x)
        frame.insert(1, "response", self._y)
        return frame

    @known_keywords
    def plot(self, fig: "FigureBase | None" = None) -> "Figure":
        """Draw the re-regression with both lines, beside the leverage/outlier plot.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._plots import residuals
        from penreg._results.figures import rows

        record, measures = self._record, self._measures
        lines = residuals.Lines(self._ridge, self._slope, self._height, self._robust)
        x, y = map(record.sample.active, (self._x, self._y))
        drawn, rank = rows.drawn(record), record.smoother.problem.rank
        return residuals.reregression(drawn, x, y, lines, measures, rank, fig)
