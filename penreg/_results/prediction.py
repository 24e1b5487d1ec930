"""What ``results.get_prediction`` returns."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from penreg._dask.design import out_of_reach
from penreg._dask.partitions import is_dask
from penreg._dask.prediction import at_new_rows, portable
from penreg._record.contrasting import link_of, of_mean, of_predictions
from penreg._record.record import FitRecord
from penreg._results.caching import makes_view
from penreg._results.effect import Effect, require_one_fit, subtracted
from penreg._results.intervals import Intervals, predicted
from penreg._results.overturn import Overturn, of_prediction
from penreg._types import ByRow
from penreg.errors import ArgumentError


class Prediction(Intervals):
    """Fitted means and their uncertainty, from ``results.get_prediction``."""

    _given_rows: Any = None  # the new rows, which label a plot of differences

    def __sub__(self, other: "Prediction") -> Effect:
        """The differences of the means, row by row. A single row serves for all."""
        if not isinstance(other, Prediction):
            return NotImplemented
        require_one_fit(self._record, other._record)
        longer = max(self, other, key=lambda v: len(v._rows.index))
        grid = longer._given_rows
        grid = None if grid is None else self._record.sample.design.as_frame(grid)
        estimand = of_predictions(self._link, other._rows, self._rows, grid)
        return subtracted(self, other, Effect(self._record, estimand))

    @property
    def _link(self) -> Any:
        return link_of(self._record, "mean" if self._through_link else "linear")

    @makes_view
    def mean(self) -> Effect:
        """The mean of the predictions, by their `weights`: a predictive margin.

        Returns
        -------
        Effect
        """
        return Effect(self._record, of_mean(self._link, self._rows, self._weights))

    @makes_view
    def overturn(
        self,
        change: str = "sign",
        *,
        value: float = 0.0,
        alpha: float = 0.05,
        groups: ByRow | None = None,
        max_size: int | None = None,
    ) -> Overturn:
        """:meth:`Results.overturn` for a prediction at one row.

        `value` is on the scale of the response.

        Returns
        -------
        Overturn
        """
        target = of_prediction(self._record, self._rows, value)
        return Overturn(self._record, target, change, alpha, groups, max_size)


class LazyPrediction(Prediction):
    """At the rows of a Dask DataFrame. Its tables are Dask collections."""

    def __init__(
        self, record: FitRecord, new: Any, offset: Any, weights: Any, exclude: Any
    ) -> None:
        self._record, self._new, self._given = record, new, (offset, weights, exclude)

    def __getattr__(self, name: str) -> Any:
        raise (
            out_of_reach()
            if name in ("_rows", "_through_link")
            else AttributeError(name)
        )

    def _lazily(
        self, read: Callable[[Intervals], Any], simultaneous: bool = False
    ) -> Any:
        if simultaneous:
            raise ArgumentError(
                "A simultaneous band needs its rows in memory. Use a grid."
            )
        record, (offset, weights, exclude) = self._record, self._given
        if record.robust:
            record.variance(record.params)  # its pass is made here, and not by workers
        if self._new is not None:

            def at(own: FitRecord, rows: Any, offset: Any, weights: Any) -> Any:
                return read(predicted(Intervals, own, rows, offset, weights, exclude))

            return at_new_rows(record, self._new, at, offset=offset, weights=weights)
        if is_dask(weights) or pd.api.types.is_list_like(weights):
            raise ArgumentError(
                "At the fitted rows of a Dask DataFrame, weights must be a number or "
                "a column's name. For a Dask Series, pass the data as the new rows."
            )
        whole = portable(record)

        def each(part: FitRecord) -> Any:
            found = predicted(Intervals, part, None, offset, weights, exclude)
            return read(Intervals(whole, found._rows, found._weights))

        return record.by_row(each)

    @property
    def predicted_mean(self) -> pd.Series:
        return self._lazily(lambda found: found.predicted_mean)

    @property
    def se_mean(self) -> pd.Series:
        return self._lazily(lambda found: found.se_mean)

    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        return self._lazily(lambda found: found.conf_int(obs, alpha), simultaneous)

    def summary_frame(
        self, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        return self._lazily(lambda found: found.summary_frame(alpha), simultaneous)
