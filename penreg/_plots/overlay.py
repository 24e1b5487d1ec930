"""Plots of two fits together: one with all rows, and one without some."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from penreg._plots import BLUE, RED, canvas, estimates
from penreg._plots.inputs import Curves, Drawn
from penreg._types import Array


def _curves(ax: Any, shape: Curves, names: Sequence[str]) -> None:
    """Draw both fits' curves. The first half of the lines belongs to the full fit."""
    half = len(shape.lines) // 2
    for k, (_, x, frame) in enumerate(shape.lines):
        x, colour = canvas.on_axis(shape.axis, x), (BLUE, RED)[k // half]
        name = None if k % half else canvas.plain(names[k // half], 70)
        if half == 1:
            canvas.band(ax, x, frame, colour, name)
        else:  # their bands would hide each other
            ax.plot(x, frame["mean"].to_numpy(), color=colour, lw=0.9, label=name)
        ax.lines[-1].set_linestyle("--" if k >= half else "-")
    canvas.name_x(ax, shape.axis)


def fit(
    drawn: Drawn,
    shape: Curves,
    y: Array,
    gone: Array,
    names: Sequence[str],
    band: str,
    fig: Any,
) -> Any:
    fig, (ax,) = canvas.panels(fig, 1, 1, (7.0, 4.8))
    _curves(ax, shape, names)
    canvas.scatter_rows(ax, drawn, canvas.on_axis(shape.axis, shape.x), y, gone)
    ax.legend(fontsize=8, frameon=False)
    ax.set_ylabel(canvas.plain(drawn.response))
    canvas.title(ax, f"Each with its {band}; diamonds are deleted")
    return fig


def terms(
    panels: Mapping[str, Curves], names: Sequence[str], band: str, fig: Any
) -> Any:
    fig, grid = canvas.tiles(fig, len(panels))
    for ax, (name, shape) in zip(grid, panels.items(), strict=True):
        _curves(ax, shape, names)
        ax.set_ylabel(canvas.plain(name, 30))
    grid[0].legend(fontsize=8, frameon=False)
    if any(len(shape.lines) == 2 for shape in panels.values()):
        fig.supxlabel(f"Each with its {band}", fontsize="small")
    return fig


def intervals(
    names: pd.Index,
    series: Mapping[str, tuple[Array, Array]],
    scale: str,
    text: str,
    fig: Any,
) -> Any:
    _, (ax,) = canvas.panels(fig, 1, 1, (7.0, 1.8 + 0.42 * len(names)))
    return estimates.forest(names, series, scale, text, ax)
