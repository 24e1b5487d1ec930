"""Plots of coefficients: along the path, and with their intervals."""

import re
import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from penreg._plots import BLUE, COLOURS, GREY, RED, canvas
from penreg._plots.inputs import Traces
from penreg._report.table import label
from penreg._types import Array

_CRITERIA = {"gcv": "GCV", "loocv": "Leave-one-out error", "reml": "-2 log REML"}
_LOOKS = (GREY, "s"), (BLUE, "o"), (RED, "D")


def trace(
    lines: Traces,
    table: pd.DataFrame,
    chosen: pd.Series,
    chooser: str,
    several: bool,
    exact: bool,
    fig: Any,
) -> Any:
    """Plot the ridge trace above the criterion that chooses lam.

    The two columns of `table` are the horizontal axis and the criterion. `chosen` holds
    their values at the chosen lam.
    """
    x, criterion = table.columns
    at = table[x].to_numpy()
    order = np.argsort(at)[: np.isfinite(at).sum()]
    fig, (top, bottom) = canvas.panels(
        fig, 2, 1, (7.5, 3.0), sharex=True, height_ratios=(5, 2)
    )
    if x == "lam":
        positive = at[at > 0].min()
        options = {} if at.all() else {"linthresh": positive}
        top.set_xscale("log" if at.all() else "symlog", **options)
    _lines(top, at[order], lines._replace(values=lines.values[order]))
    canvas.title(top, "Along the path", exact)

    bottom.plot(at[order], table[criterion].to_numpy()[order], "k", gid="criterion")
    step = "\n(one-step)" if criterion == "loocv" and not table.attrs["exact"] else ""
    bottom.set_ylabel(_CRITERIA[criterion] + step)
    bottom.set_xlabel(
        {
            "lam": "Multiple of the chosen lams" if several else "lam",
            "edf": "Effective degrees of freedom",
            "extent": "Extent of shrinkage",
        }[x]
    )
    text = f"{chooser} chooses {x} {chosen[x]:.4g}"
    if at[order[0]] <= chosen[x] <= at[order[-1]]:
        canvas.guide(top, chosen[x])
        canvas.guide(bottom, chosen[x])
        bottom.plot(chosen[x], chosen[criterion], "D", color=RED, gid="chosen")
    else:
        text += ", beyond this range"
    canvas.title(bottom, text[0].upper() + text[1:])
    return fig


def _lines(ax: Any, x: Array, lines: Traces) -> None:
    """Draw the traces. Only the largest get a colour and a name."""
    order = np.argsort(-np.abs(np.nan_to_num(lines.values)).max(axis=0), kind="stable")
    for rank, j in enumerate(order):
        style, colour = divmod(rank, len(COLOURS))
        named = {
            "color": COLOURS[colour],
            "label": f" {canvas.plain(lines.names[j], 24)}",
        }
        look = named if style < 2 else {"color": GREY, "linewidth": 0.5, "zorder": 1}
        ax.plot(x, lines.values[:, j], "--" if style == 1 else "-", gid="trace", **look)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    ax.set_ylabel(canvas.plain(lines.what, 60))


def forest(
    names: pd.Index,
    series: Mapping[str, tuple[Array, Array]],
    scale: str,
    text: str,
    ax: Any,
) -> Any:
    """A forest plot. Each series holds estimates and their intervals' half-widths."""
    ax = canvas.axes(ax, 1.8 + 0.42 * len(names))
    at = np.arange(len(names))
    for i, (name, (middle, reach)) in enumerate(series.items()):
        colour, marker = _LOOKS[i - len(series)]
        y = at + 0.22 * (i - (len(series) - 1) / 2)
        ax.hlines(y, middle - reach, middle + reach, colour, gid=f"{name} interval")
        shown = canvas.plain(name, 60)
        ax.plot(middle, y, marker, color=colour, markersize=5, label=shown, gid=name)
    canvas.guide(ax, 0)
    ax.set_yticks(at, [canvas.plain(name, 30) for name in names])
    ax.set_ylim(len(names) - 0.5, -1.1)
    ax.set_xlabel(scale)
    ax.legend(loc="upper center", ncols=3, fontsize=8, framealpha=1, edgecolor="none")
    canvas.title(ax, text)
    return ax.figure


def coefficients(frame: pd.DataFrame, text: str, omitted: str, ax: Any) -> Any:
    """Plot `coef` between `low` and `high`, from left to right as in an event study."""
    ax, at = canvas.axes(ax), np.arange(len(frame))
    ax.vlines(at, frame["low"], frame["high"], BLUE, gid="interval")
    ax.plot(at, frame["coef"].to_numpy(), "o", color=BLUE, markersize=5, gid="estimate")
    canvas.guide(ax, y=0)
    names = [label(name) for name in frame.index]
    parts = [re.fullmatch(r"([^\[]+)\[(?:T\.)?([^\]]+)\](.*)", name) for name in names]
    found = [part for part in parts if part]
    if len(found) == len(names) and len({(v[1], v[3]) for v in found}) == 1:
        names = [part[2] for part in found]  # the levels of one factor
        ax.set_xlabel(canvas.plain(found[0][1] + found[0][3], 70))
    step = -(-len(names) // 40)
    names = [canvas.plain(name, 30) for name in names[::step]]
    crowded = (max(map(len, names)) + 1) * len(names) > 70
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(at[::step], names, **(slant if crowded else {}))
    ax.set(xlim=(-0.6, len(at) - 0.4), ylabel="Coefficient")
    lines = [text, *textwrap.wrap(canvas.plain(omitted, 400), 80)]
    canvas.title(ax, "\n".join(lines))
    return ax.figure


def curve(frame: pd.DataFrame, response: Hashable, text: str, ax: Any) -> Any:
    """Plot a fitted curve with its jackknifed version and the jackknife's band."""
    ax = canvas.axes(ax)
    frame = frame.iloc[:: len(frame) // 2000 + 1]
    x = frame.index.to_numpy()
    ax.fill_between(x, frame["ci_lower"], frame["ci_upper"], color=BLUE, alpha=0.2)
    ax.plot(x, frame["estimate"].to_numpy(), color=BLUE, label="fit", gid="fit")
    jackknifed = frame["jackknife"].to_numpy()
    ax.plot(x, jackknifed, "--", color=RED, label="jackknifed", gid="jackknifed")
    ax.set_xlabel(canvas.plain(frame.index.name))
    ax.set_ylabel(canvas.plain(response))
    ax.legend(fontsize=8, frameon=False)
    canvas.title(ax, text)
    return ax.figure


def overturning(
    path: pd.DataFrame,
    name: str,
    value: float,
    at_least: int,
    unit: str,
    finding: str,
    ax: Any,
) -> Any:
    """Plot an estimate and its interval against the number of rows dropped."""
    ax, x = canvas.axes(ax), path.index.to_numpy()
    ends = path["ci_lower"].to_numpy(), path["ci_upper"].to_numpy()
    ax.fill_between(x, *ends, color=BLUE, alpha=0.2, linewidth=0, gid="band")
    estimate, line = path["estimate"].to_numpy(), "o-" if len(x) < 60 else "-"
    ax.plot(x, estimate, line, color=BLUE, markersize=4, gid="curve")
    if at_least > 1:
        proved = f"Proved: no {at_least - 1:,} {unit}s will do it"
        shade = {"color": GREY, "alpha": 0.15, "linewidth": 0}
        ax.axvspan(0, at_least - 1, gid="proved", label=proved, **shade)
        ax.legend(fontsize=8, frameon=False)
    canvas.guide(ax, y=value, color=RED)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"{unit.capitalize()}s dropped",
        ylabel=f"{canvas.plain(name)}, with its interval",
    )
    canvas.title(ax, textwrap.fill(canvas.plain(finding, 200), 80))
    return ax.figure
