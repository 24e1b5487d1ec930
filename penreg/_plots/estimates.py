"""Plots of coefficients: along the path, and with their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from penreg._checks import level, one_of
from penreg._diagnostics import inference
from penreg._plots import BLUE, COLOURS, GREY, RED, canvas, grids, rows
from penreg._results import notes
from penreg._results.summaries import largest
from penreg._selection.one_lam import CRITERIA
from penreg._types import Array
from penreg.errors import ArgumentError

if TYPE_CHECKING:
    from penreg._results.jackknife import Jackknife
    from penreg._results.path import Path

_MOST_LINES = 40
_CRITERIA = {"gcv": "GCV", "loocv": "Leave-one-out error", "reml": "-2 log REML"}


def trace(
    path: "Path", x: str, criterion: str | None, name: str | None, fig: Any
) -> Any:
    model, table = path._model, path.criteria
    x = one_of("x", x, [k for k in ("lam", "edf", "extent") if k in table])
    criterion = one_of("criterion", criterion or model._default_criterion, CRITERIA)
    at = table[x].to_numpy()
    order = np.argsort(at)[: np.isfinite(at).sum()]
    if len(order) < 2:
        raise ArgumentError(f"A trace needs at least two finite values of {x}.")
    lines = grids.traces(path._states()) if name is None else _by_row(path, name)
    fig, (top, bottom) = canvas.panels(
        fig, 2, 1, (7.5, 3.0), sharex=True, height_ratios=(5, 2)
    )
    several = np.ndim(path._line.choice(1.0).lam) > 0
    if x == "lam":
        positive = at[at > 0].min()
        options = {} if at.all() else {"linthresh": positive}
        top.set_xscale("log" if at.all() else "symlog", **options)
    _lines(top, at[order], lines._replace(values=lines.values[order]))
    exact = table.attrs["exact"]
    canvas.title(top, "Along the path", exact or name is None)

    bottom.plot(at[order], table[criterion].to_numpy()[order], "k", gid="criterion")
    step = "\n(one-step)" if criterion == "loocv" and not exact else ""
    bottom.set_ylabel(_CRITERIA[criterion] + step)
    bottom.set_xlabel(
        {
            "lam": "Multiple of the chosen lams" if several else "lam",
            "edf": "Effective degrees of freedom",
            "extent": "Extent of shrinkage",
        }[x]
    )
    lam = table[criterion].idxmin() if several else model._chosen(criterion).lam
    chosen = model.path([lam]).criteria.iloc[0]
    text = f"{notes.METHODS[criterion]} chooses {x} {chosen[x]:.4g}"
    if at[order[0]] <= chosen[x] <= at[order[-1]]:
        canvas.guide(top, chosen[x])
        canvas.guide(bottom, chosen[x])
        bottom.plot(chosen[x], chosen[criterion], "D", color=RED, gid="chosen")
    else:
        text += ", beyond this range"
    canvas.title(bottom, text[0].upper() + text[1:])
    return fig


def _by_row(path: "Path", name: str) -> grids.Traces:
    """The rows that go furthest from the typical one, anywhere on the path."""
    frame = path.influence(name)
    values = frame.to_numpy()
    known = np.nan_to_num(values)
    shown = largest(np.abs(known - np.median(known, axis=0)).max(axis=1), 7)
    what = f"{rows.TITLES.get(name, name)}: the {len(shown)} most extreme rows"
    return grids.Traces(what, list(frame.index[shown]), values[shown].T)


def _lines(ax: Any, x: Array, lines: grids.Traces) -> None:
    """The largest come first, and have the solid lines and the names."""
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


def forest(jackknife: "Jackknife", alpha: float, ax: Any) -> Any:
    state, alpha = jackknife._state, level(alpha)
    frame, model = jackknife.summary_frame(alpha), jackknife._state.model
    note = "" if jackknife.exact else " (approximate)"
    text = f"{100 * (1 - alpha):g}% jackknife intervals{note}"
    if model._full_spline and len(model.exog_names) == 1:
        return _curve(frame, canvas.axes(ax), model, text)
    shown = np.arange(len(frame))
    if len(shown) > 1 and not model._is_spline:
        shown = shown[shown != state.data.x.constant]
    if len(shown) > _MOST_LINES:
        text += f"; {_MOST_LINES} of {len(shown):,} coefficients"
        size = (frame["estimate"] / frame["std_err"]).abs().fillna(0).to_numpy()
        shown = np.sort(shown[largest(size[shown], _MOST_LINES)])
    frame = frame.iloc[shown]
    reach = (frame["ci_upper"] - frame["estimate"]).to_numpy()
    series = [
        ("fit", frame["estimate"].to_numpy(), reach, BLUE, "o"),
        ("jackknifed", frame["jackknife"].to_numpy(), reach, RED, "D"),
    ]
    if state.family is None and state.full_rank and np.any(state.choice.lam):
        plain = state.least_squares("")
        readout = model._coefficients(plain.fit, jackknife._scaled).part(shown)
        error = np.sqrt(inference.variance(plain, readout, "sampling"))
        reach = inference.critical(alpha, plain.fit.df_resid) * error
        series.insert(
            0, ("least squares (t interval)", readout.value, reach, GREY, "s")
        )
    ax = canvas.axes(ax, 1.8 + 0.42 * len(frame))
    at = np.arange(len(frame))
    for i, (name, middle, reach, colour, marker) in enumerate(series):
        y = at + 0.22 * (i - (len(series) - 1) / 2)
        ax.hlines(y, middle - reach, middle + reach, colour, gid=f"{name} interval")
        ax.plot(middle, y, marker, color=colour, markersize=5, label=name, gid=name)
    canvas.guide(ax, 0)
    ax.set_yticks(at, [canvas.plain(name, 30) for name in frame.index])
    ax.set_ylim(len(frame) - 0.5, -1.1)
    ax.set_xlabel("Coefficient" + " of scaled predictor" * jackknife._scaled)
    ax.legend(loc="upper center", ncols=3, fontsize=8, framealpha=1, edgecolor="none")
    canvas.title(ax, text)
    return ax.figure


def _curve(frame: Any, ax: Any, model: Any, text: str) -> Any:
    frame = frame.iloc[:: len(frame) // 2000 + 1]
    x = frame.index.to_numpy()
    ax.fill_between(x, frame["ci_lower"], frame["ci_upper"], color=BLUE, alpha=0.2)
    ax.plot(x, frame["estimate"].to_numpy(), color=BLUE, label="fit", gid="fit")
    jackknifed = frame["jackknife"].to_numpy()
    ax.plot(x, jackknifed, "--", color=RED, label="jackknifed", gid="jackknifed")
    ax.set_xlabel(canvas.plain(model.exog_names[0]))
    ax.set_ylabel(canvas.plain(model.endog_names))
    ax.legend(fontsize=8, frameon=False)
    canvas.title(ax, text)
    return ax.figure
