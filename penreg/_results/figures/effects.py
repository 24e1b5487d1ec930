"""Chooses the plot of some effects, and labels it."""

from typing import Any

import pandas as pd

from penreg import _limits
from penreg._plots import effects
from penreg._record.estimands import Estimand
from penreg._report.table import label

_MOST_LINES = 100


def draw(
    estimand: Estimand,
    frame: pd.DataFrame,
    leading: pd.DataFrame | None,
    text: str,
    ax: Any,
) -> Any:
    null, along = float(estimand.shown(0.0)), estimand.along
    what = estimand.what.removeprefix("The ")
    what = what[0].upper() + what[1:]
    if along is None or estimand.grid is None:
        instead = "Pick some, as in effect[labels], or use a grid in one number."
        _limits.check("The plot", len(frame), _MOST_LINES, "lines", instead)
        if frame.index.names[0] == "effect" and (by := frame.index.names[1]):
            frame = frame.set_axis([f"{a}; {by} = {label(b)}" for a, b in frame.index])
        return effects.intervals(frame, null, what, text, ax)
    grid = estimand.grid.drop(columns=along.name)
    parts = [
        [f"{name} = {label(v)}" for v in column]
        for name, column in grid.items()
        if column.nunique() > 1
    ]
    if frame.index.names[0] == "effect":
        parts.append([label(v) for v in frame.index.get_level_values(0)])
    kinds = [", ".join(v) for v in zip(*parts, strict=True)] or [""] * len(frame)
    without = None
    if leading is not None:
        picks = leading.attrs["picks"]
        without = frame["estimate"].to_numpy()[picks] - leading.set_axis(picks, axis=1)
        without.attrs = leading.attrs
    return effects.curves(frame, along, kinds, without, null, what, text, ax)
