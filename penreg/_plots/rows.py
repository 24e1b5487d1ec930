"""Plots of one value a row, in the order of the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from penreg._diagnostics import flags
from penreg._plots import BLUE, canvas
from penreg._results import named
from penreg._results.influence import Influence
from penreg._results.state import State
from penreg._results.summaries import largest
from penreg._types import Array

if TYPE_CHECKING:
    from penreg._results.local import LocalInfluence

TITLES = {
    "hat_diag": "Leverage",
    "cooks_d": "Cook's distance",
    "standard_resid": "Standardized residual",
    "student_resid": "Studentized residual",
    "dffits": "DFFITS",
    "dffits_internal": "Internal DFFITS",
    "cov_ratio": "COVRATIO",
    "fvaratio": "FVARATIO",
    "estimating_residual_norms": "Size of estimating residual",
}
_STEMS = 300  # rows up to which each has a stem


def index_plot(influence: Influence, name: str, ax: Any) -> Any:
    state, series = influence._state, named.statistic(influence, name)
    ax, name, cases = canvas.axes(ax), series.name, state.cases
    values = state.sample.active(series.to_numpy())
    base = float(name in ("cov_ratio", "fvaratio"))
    if name in ("sigma2_not_obsi", "edf_not_obsi"):
        base = cases.scale if name == "sigma2_not_obsi" else state.fit.edf
    marked = None
    for rules, names in flags.RULES.items():
        if name in names and marked is None:
            marked = flags.flag(cases, name, rules)
            canvas.guide(ax, y=flags.typical_limits(cases, name, rules), gid="cutoff")
    _by_row(ax, state, values, base, marked)
    ax.set_ylabel(TITLES.get(name, canvas.plain(name)))
    exact = cases.exact or name == "estimating_residual_norms"
    canvas.title(ax, f"{TITLES.get(name, canvas.plain(name))} by row", exact)
    return ax.figure


def _by_row(
    ax: Any, state: State, values: Array, base: float, marked: Array | None = None
) -> None:
    """Without a cutoff to say which rows are `marked`, the five largest are."""
    size = np.nan_to_num(np.abs(values - base))
    position = state.sample.active(np.arange(state.labels.n))
    if marked is None:
        marked = np.zeros(len(values), bool)
        marked[largest(size, 5)] = True
    elif not marked.any():
        top = largest(size, 3)
        top = top[size[top] > 0]
        canvas.name_points(ax, state.labels.of(top), position[top], values[top])
    if len(values) <= _STEMS:
        ax.vlines(position, base, values, BLUE, linewidth=0.6, alpha=0.5)
    canvas.scatter_rows(ax, state, position, values, marked, size)
    ax.margins(y=0.1)
    ax.set_xlabel("Row position")


def local(found: "LocalInfluence", fig: Any) -> Any:
    state, vectors = found._state, found._found.vectors[:, :5]
    fig, grid = canvas.panels(fig, vectors.shape[1] + 1, 1, (7.5, 2.5), sharex=True)
    for j, vector in enumerate(vectors.T):
        _by_row(grid[j], state, vector, 0.0)
        grid[j].set(xlabel="", ylabel="Component")
        canvas.title(grid[j], f"Direction {j}, eigenvalue {found._found.rates[j]:.4g}")
    index_plot(Influence(state), "estimating_residual_norms", grid[-1])
    return fig
