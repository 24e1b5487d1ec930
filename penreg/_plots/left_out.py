"""The plot of an estimate without each row or group."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._plots import BLUE, RED, canvas
from penreg._ranking import largest

_MOST_LINES = 60


def estimates(
    without: pd.Series, whole: pd.Series, unit: str, alpha: float, exact: bool, ax: Any
) -> Any:
    """Plot the sorted estimates over the full fit's row of the jackknife's table."""
    middle, count = whole["estimate"], len(without)
    known = without.dropna()
    shown = known.iloc[largest((known - middle).abs().to_numpy(), _MOST_LINES)]
    shown = shown.sort_values()
    ax, at = canvas.axes(ax, 2.0 + 0.14 * len(shown)), np.arange(len(shown))
    band = f"its {100 * (1 - alpha):g}% jackknife interval"
    ax.axvline(middle, color=RED, linewidth=1, label="full fit", gid="estimate")
    ends = whole["ci_lower"], whole["ci_upper"]
    if np.isfinite(ends).all():
        ax.axvspan(*ends, color=BLUE, alpha=0.1, linewidth=0, label=band, gid="band")
    ax.hlines(at, middle, shown.to_numpy(), BLUE, linewidth=0.6)
    ax.plot(shown.to_numpy(), at, "o", color=BLUE, markersize=4, gid="without")
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        canvas.guide(ax, 0)
    ax.set_yticks(at, [canvas.plain(name, 30) for name in shown.index], fontsize=7)
    ax.set(xlabel=canvas.plain(without.name), ylim=(-1, len(at)))
    ax.set_ylabel(f"{unit.capitalize()} left out")
    ax.legend(loc="lower right", fontsize=8, framealpha=1, edgecolor="none")
    text = f"The estimate without each of {count:,} {unit}s"
    if len(shown) < len(known):
        text += f"; the {len(shown)} that move it most"
    if len(known) < count:
        text += f"; {count - len(known):,} leave it undetermined"
    canvas.title(ax, text, exact)
    return ax.figure
