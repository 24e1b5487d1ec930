"""The numbers behind the interactive page: a model at each stop of its slider."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from penreg._diagnostics import distances
from penreg._plots import grids
from penreg._results.path import Path
from penreg._results.state import State
from penreg._results.summaries import largest
from penreg._selection import one_lam
from penreg._selection.ridge import Shrinkage
from penreg._types import Array

if TYPE_CHECKING:
    from penreg._models.base import Model

MOST_ROWS = 2_000  # with 61 stops, these take about 5 MB of the page
LISTED = 10  # rows in the table


class Tour:
    """`by_row[name]` is stops by shown rows; `by_stop[name]` has a value a stop."""

    def __init__(self, model: "Model") -> None:
        self.model, self.n = model, len(model._data.y)
        self.by_extent = isinstance(model._engine, Shrinkage) and model._engine.axes > 0
        self.stops, self._lams, self.start = self._plan()
        self.first = model._state(
            model._line.choice(self._lams[self.start]), "bayes", True
        )
        # Obenchain's measures need a least-squares fit of the user's own columns.
        self.obenchain = (
            model._kind in ("ridge", "penalized")
            and model._family is None
            and self.first.full_rank
        )
        self.rows = self._shown_rows()
        self.grid = self._grid()
        found = [self._read(state) for state in self.states()]
        self.by_stop, self.by_row = (
            {key: np.array([stop[i][key] for stop in found]) for key in found[0][i]}
            for i in range(2)
        )

    def states(self) -> Iterator[State]:
        return Path(self.model, self.model._line, self._lams)._states()

    def _plan(self) -> tuple[Array, Array, int]:
        """Evenly spaced values for the slider, their lams, and where it starts."""
        model, most = self.model, 60 if self.n <= 100_000 else 24
        engine, problem = model._engine, model._line.problem
        if self.by_extent:
            assert isinstance(engine, Shrinkage)
            # Whole extents are among the stops, where there is room for them.
            each = next((k for k in (10, 4, 2, 1) if k * engine.axes <= most), 0)
            stops = np.linspace(0, engine.axes, (each * engine.axes or most) + 1)
            lams = np.array([engine.lam_for_extent(m) for m in stops])
            return stops, lams, 0 if problem.rank < problem.n else len(stops) // 2
        chosen = model._chosen(model._default_criterion).lam
        chosen = 1.0 if np.ndim(chosen) else chosen
        low, high = np.log10(one_lam.spanning(problem, 2))
        if model._is_spline:  # the rough end would be all noise
            edf = max(4 * model._line.edf(np.array([chosen]))[0], 50)
            if edf < problem.rank - 1:
                low = np.log10(one_lam.lam_for_edf(model._line.edf, problem, edf))
        centre = np.clip(np.log10(chosen), low, high)
        step = (high - low) / most
        start = round((centre - low) / step)
        stops = centre + step * (np.arange(most + 1) - start)
        return stops, 10.0**stops, start

    def _measures(self, state: State) -> tuple[Array, Array, float]:
        """Leverage ratios and residuals; Cook is ratio * resid^2 over the number."""
        if not self.obenchain:
            cases = state.cases
            return cases.odds, cases.standard_resid, state.fit.edf or 1.0
        plain = self.first.least_squares("")
        found = distances.obenchain(state.cases, plain)
        return found["leverage_ratio"], found["standard_resid"], plain.fit.edf

    def _shown_rows(self) -> Array:
        """All rows; or of many, those that are extreme at any stop, and a sample."""
        if self.n <= MOST_ROWS:
            return np.arange(self.n)
        extremes = []
        for state in self.states():
            ratio, resid, _ = self._measures(state)
            extremes.append(largest(ratio * resid**2, 2 * LISTED))
            extremes += [largest(ratio, 5), largest(np.abs(resid), 5)]
        kept = np.unique(np.concatenate(extremes))
        sample = np.random.default_rng(0).choice(self.n, MOST_ROWS - len(kept), False)
        return np.union1d(kept, sample)

    def _grid(self) -> Array | None:
        x = self.model._data.x[:]
        if not self.model._is_spline or x.shape[1] > 2:
            return None
        if x.shape[1] == 1:
            return grids.line(x[:, 0])[:, None]
        return grids.plane(x[:, 0], x[:, 1], 36)[2]

    def _read(self, state: State) -> tuple[dict[str, object], dict[str, Array]]:
        data, rows = state.data, self.rows
        y = data.response if state.family is None else data.y
        weights = np.ones(self.n) if data.weights is None else data.weights
        fitted = y - state.sample.active(state.resid)
        composite, response, ridge, revised = distances.standardized(fitted, y, weights)
        self.response = response[rows]
        ratio, resid, divisor = self._measures(state)
        lam = state.choice.lam
        stop = {
            "lam": np.nan if np.ndim(lam) else lam,
            "edf": state.fit.edf,
            "slope_ridge": ridge,
            "slope_vrr": revised,
            "divisor": divisor,
        }
        if self.grid is not None:
            stop["curve"] = state.at(self.grid).value
        return stop, {
            "composite": composite[rows],
            "ratio": ratio[rows],
            "resid": resid[rows],
        }
