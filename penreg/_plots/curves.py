"""Plots of the fitted function and of its terms."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import level, listing
from penreg._design import columns
from penreg._design.formula import FormulaDesign
from penreg._design.sample import NewRows, Term
from penreg._plots import BLUE, COLOURS, GREY, canvas, grids
from penreg._results.prediction import Prediction
from penreg._results.state import State
from penreg._types import Array
from penreg.errors import NotDefinedError, PenregError

if TYPE_CHECKING:
    from penreg._results.base import Results

_INFLUENTIAL = ("dffits", "cooks_d")


def _predicted(state: State, exog: Array, alpha: float, linear: bool) -> pd.DataFrame:
    rows = NewRows(pd.RangeIndex(len(exog)), np.ones(len(exog), bool), exog)
    return Prediction(state, rows, 1.0, linear).summary_frame(alpha)


def _inputs(state: State, terms: list[Term]) -> dict[Any, Any]:
    """The columns of the data that these terms read, at the rows with weight."""
    sample, found = state.sample, {}
    for term in terms:
        if isinstance(sample.design, FormulaDesign):
            for name, column in sample.design.inputs(term).items():
                found[name] = sample.active(sample.screen.keep(column))
        elif np.ptp(x := state.data.x[:][:, term.columns.start]):
            found[term.name] = x
    return found


def _shown(state: State, name: Any, x: Array) -> Array:
    """Days go back to being dates."""
    if name not in state.sample.design.dates:
        return x
    return (x * 86_400e6).round().astype("int64").astype("datetime64[us]")


def _name_x(ax: Any, state: State, name: Any) -> None:
    aware = state.sample.design.dates.get(name) == "aware"
    ax.set_xlabel(canvas.plain(name) + " (UTC)" * aware)
    if name in state.sample.design.dates:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _spread(x: Array) -> Array:
    """Positions of some rows that cover the distinct values of `x`, in order."""
    first = np.unique(x, return_index=True)[1]
    picks = np.linspace(0, len(first) - 1, min(len(first), grids.POINTS))
    return first[picks.round().astype(int)]


def fit(res: "Results", alpha: float, ax: Any) -> Any:
    state, alpha, ax = res._state, level(alpha), canvas.axes(ax)
    names, marked = state.model.exog_names, canvas.flagged(state, _INFLUENTIAL)
    response = canvas.plain(state.sample.endog_name)
    if state.model._is_spline and len(names) == 2:
        x, z = state.data.x[:].T
        gx, gz, points = grids.plane(x, z)
        _surface(ax, gx, gz, state.at(points).value, names, f"Fitted {response}")
        ax.set_aspect("equal" if 0.2 < np.ptp(x) / np.ptp(z) < 5 else "auto")
        canvas.scatter_rows(ax, state, x, z, marked)
        canvas.title(ax, "Fitted surface; diamonds are influential")
        return ax.figure
    curve = _one_predictor(state)
    if curve is None:
        x = state.sample.active(res.fittedvalues.to_numpy())
        ax.axline((x[0], x[0]), slope=1, color=GREY, linestyle="--", linewidth=0.8)
        ax.set_xlabel(f"Fitted {response}")
        text = "Response against fit"
    else:
        name, x, at, exog = curve
        frame = _predicted(state, exog, alpha, linear=False)
        canvas.band(ax, _shown(state, name, at), frame, "black")
        x, text = _shown(state, name, x), f"Fit and {canvas.coverage(state, alpha)}"
        _name_x(ax, state, name)
    canvas.scatter_rows(ax, state, x, state.data.y, marked)
    ax.set_ylabel(response)
    canvas.title(ax, f"{text}; diamonds are influential", state.cases.exact)
    return ax.figure


def _one_predictor(state: State) -> tuple[Any, Array, Array, Array] | None:
    """Its name and values, then places along it and the design there."""
    sample, exog = state.sample, state.data.x[:]
    if state.model._is_spline:
        at = grids.line(exog[:, 0])
        one = exog.shape[1] == 1
        return (sample.design.names[0], exog[:, 0], at, at[:, None]) if one else None
    found = _inputs(state, sample.design.terms[:100])
    if len(found) != 1 or sample.offset is not None or len(sample.design.terms) > 100:
        return None
    ((name, column),) = found.items()
    if columns.is_text(column):
        return None
    x = columns.as_numbers(column, name)
    if isinstance(sample.design, FormulaDesign) and column.dtype != bool:
        at = grids.line(x)
        new = pd.Series(_shown(state, name, at))
        if sample.design.dates.get(name) == "aware":
            new = new.dt.tz_localize("UTC").dt.tz_convert(column.tz)
        try:
            return name, x, at, sample.design.rows({name: new}).exog
        except PenregError:
            pass  # the formula has no value between the observed ones
    rows = _spread(x)
    return name, x, x[rows], exog[rows]


def _surface(ax: Any, x: Array, z: Array, values: Array, names: Any, what: str) -> None:
    values = values.reshape(len(z), len(x))
    filled = ax.contourf(x, z, values, 12, cmap="cividis", alpha=0.55)
    ax.contour(filled, colors="black", linewidths=0.3, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label=what)
    ax.set(xlabel=canvas.plain(names[0]), ylabel=canvas.plain(names[1]))


def terms(res: "Results", names: Any, alpha: float, fig: Any) -> Any:
    state, alpha = res._state, level(alpha)
    if names is None:
        chosen = [t for t in state.sample.design.terms if _drawable(state, t)]
    else:
        names = names if pd.api.types.is_list_like(names) else [names]
        chosen = [state.sample.term(name) for name in names]
    if state.model._is_spline:
        return fit(res, alpha, canvas.panels(fig, 1, 1, (7.0, 4.8))[1][0])
    others = [term.name for term in chosen if not _drawable(state, term)]
    if others or not chosen:
        raise NotDefinedError(
            f"Only terms in one or two variables can be drawn, not {listing(others)}."
            if others
            else "There is no term in one or two variables to draw."
        )
    _limits.check("plot_terms", len(chosen), _limits.PANELS, "panels", "Pass terms=.")
    wide = 2 if len(chosen) == 4 else min(len(chosen), 3)
    fig, grid = canvas.panels(fig, math.ceil(len(chosen) / wide), wide, (3.9, 3.3))
    for ax in grid[len(chosen) :]:
        ax.remove()
    for ax, term in zip(grid, chosen, strict=False):
        ax.set_ylabel(_effect(state))
        smooth = term.smooth is not None and not term.smooth.random
        (_smooth if smooth else _observed)(ax, state, term, alpha)
        edf = state.column_edf[term.columns].sum()
        canvas.title(ax, f"{canvas.plain(term.name, 30)}, edf {edf:.2f}")
    fig.supxlabel(f"Each with its {canvas.coverage(state, alpha)}", fontsize="small")
    return fig


def _effect(state: State) -> str:
    if state.family is not None:
        return f"Effect on the {type(state.family.link).__name__.lower()} scale"
    return f"Effect on {canvas.plain(state.sample.endog_name, 24)}"


def _drawable(state: State, term: Term) -> bool:
    if term.smooth is not None and not term.smooth.random:
        return len(term.smooth.variables) <= 2
    return 1 <= len(_inputs(state, [term])) <= 2


def _partial(state: State, term: Term, block: Array, alpha: float) -> pd.DataFrame:
    exog = np.zeros((len(block), state.data.x.shape[1]))
    exog[:, term.columns] = block
    return _predicted(state, exog, alpha, linear=True)


def _rug(ax: Any, x: Array) -> None:
    x = x[canvas.thinned(x, np.zeros(len(x)))]
    ax.plot(
        x,
        np.full(len(x), 0.015),
        "|",
        color="black",
        alpha=0.5,
        transform=ax.get_xaxis_transform(),
        gid="rug",
    )


def _smooth(ax: Any, state: State, term: Term, alpha: float) -> None:
    """A smooth on a grid. With a number as `by`, it is the effect of one unit."""
    smooth, design = term.smooth, state.sample.design
    assert isinstance(design, FormulaDesign)
    x = state.sample.active(smooth.points(design.values))
    if smooth.levels is not None:
        codes = state.sample.active(design.values[smooth.by])
        own = codes == smooth.labels.index(term.name)
        x = x[own] if own.any() else x
    names = [variable.name for variable in smooth.variables]
    if len(names) == 1:
        at = grids.line(x[:, 0])
        frame = _partial(state, term, smooth.functions(at[:, None]), alpha)
        canvas.band(ax, _shown(state, names[0], at), frame)
        _rug(ax, _shown(state, names[0], x[:, 0]))
        _name_x(ax, state, names[0])
        return
    gx, gz, points = grids.plane(*x.T)
    values = smooth.functions(points) @ state.coefficients.value[term.columns]
    _surface(ax, gx, gz, values, names, "Effect")
    ax.plot(*x[canvas.thinned(*x.T)].T, "k.", markersize=2, alpha=0.5, gid="rug")


def _observed(ax: Any, state: State, term: Term, alpha: float) -> None:
    """Any other term, at the values of its variables that the data hold."""
    block, inputs = state.data.x[:][:, term.columns], _inputs(state, [term])
    numbers = {
        name: columns.as_numbers(column, name)
        for name, column in inputs.items()
        if not columns.is_text(column)
        and not (term.has_levels and len(pd.unique(column)) <= 12)
    }
    groups = [column for name, column in inputs.items() if name not in numbers]
    if len(numbers) == 2:
        x, z = numbers.values()
        rows = canvas.thinned(x, z)
        values = block[rows] @ state.coefficients.value[term.columns]
        points = ax.scatter(x[rows], z[rows], 14, values, cmap="cividis")
        ax.figure.colorbar(points, ax=ax, label="Effect")
        ax.set(
            **dict(zip(("xlabel", "ylabel"), map(canvas.plain, numbers), strict=True))
        )
        return
    key = pd.MultiIndex.from_arrays(groups or [np.zeros(len(block))])
    codes, levels = key.factorize(sort=True)
    if not numbers:
        first = np.unique(codes, return_index=True)[1]
        _levels(ax, levels, _partial(state, term, block[first], alpha))
        ax.set_xlabel(", ".join(map(canvas.plain, inputs)))
        return
    ((name, x),) = numbers.items()
    for code, group in enumerate(levels[:50]):
        rows = np.flatnonzero(codes == code)
        rows = rows[_spread(x[rows])]
        frame = _partial(state, term, block[rows], alpha)
        colour = COLOURS[code % len(COLOURS)]
        # A legend leaves out a label that starts with an underscore.
        text = f" {canvas.plain(group, 20)}"
        canvas.band(ax, _shown(state, name, x[rows]), frame, colour, text)
    if groups and len(levels) <= len(COLOURS):
        ax.legend(fontsize=8, frameon=False)
    _rug(ax, _shown(state, name, x))
    _name_x(ax, state, name)


def _levels(ax: Any, levels: Any, frame: pd.DataFrame) -> None:
    at = np.arange(len(levels))
    ax.vlines(at, frame["mean_ci_lower"], frame["mean_ci_upper"], BLUE, gid="band")
    ax.plot(at, frame["mean"].to_numpy(), "o", color=BLUE, markersize=4, gid="curve")
    few = len(levels) <= 30
    texts = [canvas.plain(name, 16) for name in levels] if few else []
    turned = sum(map(len, texts)) > 30
    ax.set_xticks(at if few else [], texts, rotation=90 * turned, fontsize=8)
    ax.margins(x=0.15)
