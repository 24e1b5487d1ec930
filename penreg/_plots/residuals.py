"""Plots of residuals and leverage."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from penreg._diagnostics import flags
from penreg._plots import GREEN, GREY, canvas, rows
from penreg._results.state import State
from penreg._results.summaries import largest
from penreg._types import Array

if TYPE_CHECKING:
    from penreg._results.base import Results
    from penreg._results.influence import Influence
    from penreg._results.reregression import Reregression


def diagnostics(res: "Results", fig: Any) -> Any:
    state, cases = res._state, res._state.cases
    fig, (by_fit, normal, leverage, index) = canvas.panels(fig, 2, 2, (5.2, 3.9))
    marked = canvas.flagged(state)

    fitted = state.sample.active(res.fittedvalues.to_numpy())
    canvas.scatter_rows(by_fit, state, fitted, cases.fit.pearson, marked)
    canvas.guide(by_fit, y=0)
    kind = "Residual" if state.data.weights is None else "Weighted residual"
    by_fit.set_xlabel(f"Fitted {canvas.plain(state.sample.endog_name)}")
    by_fit.set_ylabel(kind if state.family is None else "Pearson residual")
    canvas.title(by_fit, "Residuals against fitted values")

    _normal_plot(normal, state)

    h, r = cases.fit.diagonals.h, cases.standard_resid
    canvas.scatter_rows(leverage, state, h, r, marked)
    _cook_contours(leverage, state)
    leverage.set(xlabel="Leverage", ylabel="Standardized residual")
    canvas.title(leverage, "Leverage and Cook's distance", cases.exact)

    rows.index_plot(res._influence, "cooks_d", index)
    return fig


def _normal_plot(ax: Any, state: State) -> None:
    t = state.cases.student_resid
    known = np.flatnonzero(~np.isnan(t))
    expected = np.full(len(t), np.nan)
    shares = (np.arange(len(known)) + 0.5) / max(len(known), 1)
    expected[known[np.argsort(t[known])]] = special.ndtri(shares)
    marked = canvas.flagged(state, ["student_resid"])
    canvas.scatter_rows(ax, state, expected, t, marked, np.abs(t))
    ax.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlabel="Normal quantile", ylabel="Studentized residual")
    canvas.title(ax, "Normal Q-Q", state.cases.exact)


def _levels(values: Array) -> list[float]:
    """Two round contour levels that pass among the largest values."""
    top = np.max(values, initial=0, where=np.isfinite(values)) or 1.0
    return [float(f"{top * share:.0e}") for share in (0.2, 0.7)]


def _contour(ax: Any, x: Array, y: Array, level: float, style: str) -> None:
    """A line of equal Cook's distance, which leaves the limits to the data."""
    ax.plot(
        x,
        y,
        style,
        color=GREY,
        linewidth=0.9,
        label=f"Cook {level:g}",
        gid="contour",
        scalex=False,
        scaley=False,
    )


def _cook_contours(ax: Any, state: State) -> None:
    ax.margins(y=0.15)
    ax.set_ylim(ax.get_ylim())
    reach = min(ax.set_xlim(left=0)[1], 1.0)
    h = reach * np.linspace(0.002, 1, 300)
    for level, style in zip(_levels(state.cases.cooks_d), (":", "--"), strict=True):
        r = np.sqrt(level * state.fit.edf * (1 - h) / h)
        _contour(ax, np.r_[h, np.nan, h], np.r_[r, np.nan, -r], level, style)
    ax.legend(loc="lower right", fontsize=8, frameon=False)


def bubbles(influence: "Influence", ax: Any) -> Any:
    state, cases, ax = influence._state, influence._state.cases, canvas.axes(ax)
    cook = np.nan_to_num(cases.cooks_d)
    area = 6 + 500 * cook / (cook.max() or 1.0)
    if cases.n > 1000:
        area /= 4
    h, t = cases.fit.diagonals.h, cases.student_resid
    canvas.scatter_rows(ax, state, h, t, canvas.flagged(state), area=area)
    limits = (
        flags.typical_limits(cases, name, "eubank-gunst")
        for name in ("hat_diag", "student_resid")
    )
    canvas.guide(ax, *limits)
    ax.margins(0.1)
    ax.set(xlabel="Leverage", ylabel="Studentized residual")
    canvas.title(ax, "Influence: area grows with Cook's distance", cases.exact)
    return ax.figure


def leverage_resid2(influence: "Influence", ax: Any) -> Any:
    state, cases, ax = influence._state, influence._state.cases, canvas.axes(ax)
    share = cases.fit.pearson**2 / (np.nan if cases.perfect else cases.fit.rss)
    h = cases.fit.diagonals.h
    canvas.scatter_rows(ax, state, share, h, canvas.flagged(state))
    canvas.guide(ax, y=flags.cutoffs(cases, "eubank-gunst")["hat_diag"])
    ax.set(xlabel="Share of the residual sum of squares", ylabel="Leverage")
    canvas.title(ax, "Leverage against squared residual", cases.exact)
    return ax.figure


def reregression(vrr: "Reregression", fig: Any) -> Any:
    state = vrr._state
    fig, (lines, outliers) = canvas.panels(fig, 1, 2, (5.2, 4.6))
    measures = vrr._measures
    cook = measures["cooks_d"]
    marked = np.zeros(len(cook), bool)
    marked[largest(np.nan_to_num(cook), 3)] = True

    x, y = state.sample.active(vrr._x), state.sample.active(vrr._y)
    canvas.scatter_rows(lines, state, x, y, marked, cook)
    ends = np.array([x.min(), x.max()])
    ridge, revised = vrr.slope_ridge, vrr.slope_vrr
    name = "robust re-regression" if vrr._robust else "re-regression"
    lines.plot(ends, ridge * ends, "k", label=f"fit, slope {ridge:.4f}")
    lines.plot(
        ends,
        vrr._height + revised * ends,
        "--",
        color=GREEN,
        label=f"{name}, slope {revised:.4f}",
    )
    lines.legend(loc="upper left", fontsize=8, frameon=False)
    lines.set_xlabel("Fitted value, standardized")
    lines.set_ylabel(f"{canvas.plain(state.sample.endog_name)}, standardized")
    canvas.title(lines, "Visual re-regression")

    square, ratio = measures["standard_resid"] ** 2, measures["leverage_ratio"]
    canvas.scatter_rows(outliers, state, square, ratio, marked, cook)
    outliers.margins(0.12)
    outliers.set_ylim(bottom=0)
    square = outliers.set_xlim(left=0)[1] * np.linspace(0.002, 1, 300)
    for level, style in zip(_levels(cook), (":", "--"), strict=True):
        ratio = level * state.fit.problem.rank / square
        _contour(outliers, square, ratio, level, style)
    outliers.legend(loc="upper right", fontsize=8, frameon=False)
    outliers.set(xlabel="Squared standardized residual", ylabel="Leverage ratio")
    canvas.title(outliers, "Leverage and outliers; the three largest Cook named")
    return fig
