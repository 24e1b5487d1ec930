"""Where curves, surfaces and traces are evaluated, for still and live plots alike."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from penreg._report.table import label
from penreg._results.state import State
from penreg._results.summaries import largest
from penreg._types import Array

POINTS = 300
MOST_TRACES = 30


def line(x: Array) -> Array:
    return np.linspace(x.min(), x.max(), POINTS)


def plane(x: Array, z: Array, side: int = 60) -> tuple[Array, Array, Array]:
    """Both axes with a small margin, and all their pairs with `x` varying fastest."""
    gx, gz = (
        np.linspace(v.min() - 0.04 * np.ptp(v), v.max() + 0.04 * np.ptp(v), side)
        for v in (x, z)
    )
    return gx, gz, np.column_stack([v.ravel() for v in np.meshgrid(gx, gz)])


class Traces(NamedTuple):
    what: str
    names: list[str]
    values: Array  # fits by names


def traces(states: Iterable[State]) -> Traces:
    """The largest slopes along a path; for a spline, the fit at a few of its points."""
    rows = []
    for state in states:
        model, scaled = state.model, state.model._kind == "ridge"
        if not model._is_spline:
            rows.append(state.coefficient_readout(scaled).value)
            continue
        if not rows:
            x = state.data.x[:]
            picks = np.linspace(0, len(x) - 1, 7).round().astype(int)
            points = np.unique(x[np.argsort(x[:, 0])[picks]], axis=0)
        rows.append(state.at(points).value)
    values = np.array(rows)
    if model._is_spline:
        names = [", ".join(f"{v:.4g}" for v in point) for point in points]
        where = ", ".join(map(label, model.exog_names))
        return Traces(f"Fit at some values of {where}", names, values)
    slopes = np.arange(values.shape[1])
    if len(slopes) > 1:
        slopes = slopes[slopes != state.data.x.constant]
    shown = np.sort(slopes[largest(np.abs(values[:, slopes]).max(axis=0), MOST_TRACES)])
    what = "Coefficient" + " of scaled predictor" * scaled
    if len(shown) < len(slopes):
        what += f" ({len(shown)} largest)"
    return Traces(what, list(map(label, model._param_index[shown])), values[:, shown])
