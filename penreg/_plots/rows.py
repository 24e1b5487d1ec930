"""Plots of one value a row, in the order of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from penreg._plots import BLUE, canvas
from penreg._plots.inputs import Axis, Drawn, RowValues
from penreg._ranking import largest
from penreg._types import Array

TITLES = {
    "hat_diag": "Leverage",
    "cooks_d": "Cook's distance",
    "standard_resid": "Standardized residual",
    "student_resid": "Studentized residual",
    "dffits": "DFFITS",
    "dffits_internal": "Internal DFFITS",
    "cov_ratio": "COVRATIO",
    "fvaratio": "FVARATIO",
    "welsch_kuh": "Welsch-Kuh",
    "welsch": "Welsch",
    "modified_cook": "Modified Cook",
    "cook_fit": "Cook, by fit",
    "cook_cov": "Cook, by cov.",
    "estimating_residual_norms": "Size of estimating residual",
}
_STEMS = 300  # rows up to which each has a stem


def index_plot(drawn: Drawn, statistic: RowValues, ax: Any) -> Any:
    ax = canvas.axes(ax)
    title = TITLES.get(statistic.name, canvas.plain(statistic.name))
    canvas.guide(ax, y=statistic.cutoffs, gid="cutoff")
    _by_row(ax, drawn, statistic)
    ax.set_ylabel(title)
    canvas.title(ax, title + " by row" * (drawn.axis is None), statistic.exact)
    return ax.figure


def _by_row(ax: Any, drawn: Drawn, statistic: RowValues) -> None:
    _, values, base, marked, *_ = statistic
    axis = drawn.axis or Axis("Row position")
    size = np.nan_to_num(np.abs(values - base))
    position = canvas.on_axis(axis, drawn.position)
    if marked is None:
        marked = np.zeros(len(values), bool)
        marked[largest(size, 5)] = True
    elif not marked.any():
        top = largest(size, 3)
        top = top[size[top] > 0]
        canvas.name_points(ax, drawn.labels[top], position[top], values[top])
    if len(values) <= _STEMS:
        ax.vlines(position, base, values, BLUE, linewidth=0.6, alpha=0.5)
    canvas.scatter_rows(ax, drawn, position, values, marked, size)
    ax.margins(y=0.1)
    canvas.name_x(ax, axis)


def local(
    drawn: Drawn, rates: Array, vectors: Array, norms: RowValues, fig: Any
) -> Any:
    """Index plots of the leading directions of local influence, and of `norms`."""
    fig, grid = canvas.panels(fig, vectors.shape[1] + 1, 1, (7.5, 2.5), sharex=True)
    for j, vector in enumerate(vectors.T):
        _by_row(grid[j], drawn, RowValues("", vector))
        grid[j].set(xlabel="", ylabel="Component")
        canvas.title(grid[j], f"Direction {j}, eigenvalue {rates[j]:.4g}")
    index_plot(drawn, norms, grid[-1])
    return fig


def boxes(drawn: Drawn, measures: Mapping[str, Array], fig: Any) -> Any:
    """A box plot of each of Kim's measures, with the outlying rows named."""
    fig, grid = canvas.panels(fig, 1, len(measures), (1.75, 4.6))
    for ax, (name, values) in zip(grid, measures.items(), strict=True):
        known = values[np.isfinite(values)]
        low, high = np.quantile(known, [0.25, 0.75]) if len(known) else (0, 0)
        beyond = np.maximum(low - values, values - high) - 1.5 * (high - low)
        ax.boxplot(known, positions=[0], widths=0.5, showfliers=False)
        canvas.scatter_rows(
            ax, drawn, np.zeros(len(values)), values, beyond > 0, beyond
        )
        ax.set(xticks=[], xlim=(-0.6, 1.6))
        ax.set_xlabel(TITLES[name])
    fig.suptitle(
        "Kim's measures; rows beyond the whiskers are named", fontsize="medium"
    )
    return fig
