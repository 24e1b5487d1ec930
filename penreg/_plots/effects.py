"""Plots of effects: along a grid, or one to a line."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._plots import BLUE, COLOURS, GREY, RED, canvas


def intervals(frame: pd.DataFrame, null: float, what: str, text: str, ax: Any) -> Any:
    ax, at = canvas.axes(ax, 1.6 + 0.3 * len(frame)), np.arange(len(frame))
    ax.hlines(at, frame["ci_lower"], frame["ci_upper"], BLUE, gid="interval")
    ax.plot(frame["estimate"].to_numpy(), at, "o", color=BLUE, gid="estimate")
    canvas.guide(ax, null)
    ax.set_yticks(at, [canvas.plain(name, 45) for name in frame.index])
    ax.set(ylim=(len(at) - 0.5, -0.5), xlabel=canvas.plain(what, 70))
    ax.set_ylabel(canvas.plain(frame.index.name or ""))
    canvas.title(ax, text)
    return ax.figure


def curves(
    frame: pd.DataFrame,
    along: pd.Series,
    kinds: list[str],
    without: pd.DataFrame | None,
    null: float,
    what: str,
    text: str,
    ax: Any,
) -> Any:
    """A curve for each of the `kinds`, which has an entry for each row of `frame`.

    `without` has a row for each marked deletion, and its columns are rows of `frame`.
    """
    ax, x, distinct = canvas.axes(ax), along.to_numpy(), list(dict.fromkeys(kinds))
    estimate, lower, upper = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    for j, kind in enumerate(distinct):
        own = np.flatnonzero(np.equal(kinds, kind))
        own, look = own[np.argsort(x[own])], {"color": COLOURS[j % len(COLOURS)]}
        band = {"alpha": 0.18, "linewidth": 0, **look}
        ax.fill_between(x[own], lower[own], upper[own], gid="band", **band)
        name = canvas.plain(kind) or None
        ax.plot(x[own], estimate[own], linewidth=1, gid="curve", label=name, **look)
        clear = (lower[own] > null) | (upper[own] < null)
        thick = np.where(clear, estimate[own], np.nan)
        ax.plot(
            x[own], thick, ".-", linewidth=3.5, markersize=4, gid="excludes", **look
        )
    if ((lower > null) | (upper < null)).any():
        ax.plot([], [], color=GREY, linewidth=3.5, label=f"the band excludes {null:g}")
    if without is not None and len(without):
        picks, values = without.columns.to_numpy(), without.to_numpy()
        errors = frame["std_err"].where(frame["std_err"] > 0, np.inf).to_numpy()
        moves = np.nan_to_num(np.abs(values - estimate[picks]) / errors[picks])
        at, y = (
            picks[moves.argmax(axis=1)],
            values[np.arange(len(values)), moves.argmax(axis=1)],
        )
        ax.vlines(x[at], estimate[at], y, RED, linewidth=1)
        step = "" if without.attrs["exact"] else " (one-step)"
        name = f"without this {without.attrs['unit']}, where it moves most{step}"
        ax.plot(x[at], y, "D", color=RED, markersize=4, gid="flagged", label=name)
        canvas.name_points(ax, without.index, x[at], y)
    canvas.guide(ax, y=null)
    ax.set(xlabel=canvas.plain(along.name), ylabel=canvas.plain(what, 60))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, frameon=False)
    canvas.title(ax, text)
    return ax.figure
