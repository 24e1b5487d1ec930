"""Plots of two fits together: one with all rows, and one without some."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from penreg._plots import BLUE, RED, canvas, estimates
from penreg._plots.inputs import Curves, Drawn
from penreg._types import Array


def _curves(ax: Any, shape: Curves, names: Sequence[str]) -> None:
    for (_, x, frame), name, colour in zip(
        shape.lines, names, (BLUE, RED), strict=True
    ):
        canvas.band(
            ax, canvas.on_axis(shape.axis, x), frame, colour, canvas.plain(name, 70)
        )
    ax.lines[-1].set_linestyle("--")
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
