"""Plots of residuals and leverage."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from penreg._plots import GREEN, GREY, canvas, rows
from penreg._plots.inputs import Drawn, Residuals, RowValues
from penreg._ranking import largest
from penreg._types import Array


class Lines(NamedTuple):
    """The two lines of a visual re-regression."""

    ridge: float
    revised: float
    height: float
    robust: bool


def diagnostics(
    drawn: Drawn, found: Residuals, fitted: Array, kind: str, cook: RowValues, fig: Any
) -> Any:
    """The four panels: residuals, Q-Q, leverage and Cook's distance."""
    fig, (by_fit, normal, leverage, index) = canvas.panels(fig, 2, 2, (5.2, 3.9))
    canvas.scatter_rows(by_fit, drawn, fitted, found.pearson, found.flagged)
    canvas.guide(by_fit, y=0)
    by_fit.set(xlabel=f"Fitted {canvas.plain(drawn.response)}", ylabel=kind)
    canvas.title(by_fit, "Residuals against fitted values")

    _quantile_plot(normal, drawn, found)

    canvas.scatter_rows(leverage, drawn, found.leverage, found.standard, found.flagged)
    if found.nu is None:  # under t, Cook's distance does not grow with the residual
        _cook_contours(leverage, drawn.cooks_d, found.edf)
    leverage.set(xlabel="Leverage", ylabel="Standardized residual")
    canvas.title(leverage, "Leverage and Cook's distance", drawn.exact)

    rows.index_plot(drawn, cook, index)
    return fig


def _quantile_plot(ax: Any, drawn: Drawn, found: Residuals) -> None:
    t, kind, exact, nu = found.student, "Studentized", drawn.exact, found.nu
    if found.quantile is not None:
        t, kind, exact = found.quantile, "Quantile", True
    known = np.flatnonzero(~np.isnan(t))
    expected = np.full(len(t), np.nan)
    shares = (np.arange(len(known)) + 0.5) / max(len(known), 1)
    quantiles = special.ndtri(shares) if nu is None else special.stdtrit(nu, shares)
    expected[known[np.argsort(t[known])]] = quantiles
    name = "Normal" if nu is None else f"t({nu:.3g})"
    canvas.scatter_rows(ax, drawn, expected, t, found.outlying, np.abs(t))
    ax.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlabel=f"{name} quantile", ylabel=f"{kind} residual")
    canvas.title(ax, f"{name} Q-Q", exact)


def _levels(values: Array) -> list[float]:
    """Two round contour levels that pass among the largest values."""
    top = np.max(values, initial=0, where=np.isfinite(values)) or 1.0
    return [float(f"{top * share:.0e}") for share in (0.2, 0.7)]


def _contour(ax: Any, x: Array, y: Array, level: float, style: str) -> None:
    """Draw a line of equal Cook's distance without changing the axis limits."""
    look = {"color": GREY, "linewidth": 0.9, "label": f"Cook {level:g}"}
    ax.plot(x, y, style, gid="contour", scalex=False, scaley=False, **look)


def _cook_contours(ax: Any, cook: Array, edf: float) -> None:
    """Draw contours of Cook's distance, D = r^2 h / (edf (1 - h))."""
    ax.margins(y=0.15)
    ax.set_ylim(ax.get_ylim())
    reach = min(ax.set_xlim(left=0)[1], 1.0)
    h = reach * np.linspace(0.002, 1, 300)
    for level, style in zip(_levels(cook), (":", "--"), strict=True):
        r = np.sqrt(level * edf * (1 - h) / h)
        _contour(ax, np.r_[h, np.nan, h], np.r_[r, np.nan, -r], level, style)
    ax.legend(loc="lower right", fontsize=8, frameon=False)


def bubbles(
    drawn: Drawn, found: Residuals, limits: Sequence[tuple[float, ...]], ax: Any
) -> Any:
    """Plot studentized residuals against leverage, sized by Cook's distance."""
    ax, cook = canvas.axes(ax), np.nan_to_num(drawn.cooks_d)
    area = 6 + 500 * cook / (cook.max() or 1.0)
    if len(cook) > 1000:
        area /= 4
    canvas.scatter_rows(
        ax, drawn, found.leverage, found.student, found.flagged, area=area
    )
    canvas.guide(ax, *limits)
    ax.margins(0.1)
    ax.set(xlabel="Leverage", ylabel="Studentized residual")
    canvas.title(ax, "Influence: area grows with Cook's distance", drawn.exact)
    return ax.figure


def leverage_resid2(
    drawn: Drawn, found: Residuals, share: Array, limit: tuple[float, ...], ax: Any
) -> Any:
    ax = canvas.axes(ax)
    canvas.scatter_rows(ax, drawn, share, found.leverage, found.flagged)
    canvas.guide(ax, y=limit)
    ax.set(xlabel="Share of the residual sum of squares", ylabel="Leverage")
    canvas.title(ax, "Leverage against squared residual", drawn.exact)
    return ax.figure


def reregression(
    drawn: Drawn,
    x: Array,
    y: Array,
    fitted: Lines,
    measures: Mapping[str, Array],
    p: int,
    fig: Any,
) -> Any:
    """Obenchain's two panels: response against fit, and outliers against leverage."""
    fig, (lines, outliers) = canvas.panels(fig, 1, 2, (5.2, 4.6))
    cook = measures["cooks_d"]
    marked = np.zeros(len(cook), bool)
    marked[largest(np.nan_to_num(cook), 3)] = True

    canvas.scatter_rows(lines, drawn, x, y, marked, cook)
    ends = np.array([x.min(), x.max()])
    ridge, revised, height, robust = fitted
    name = "robust re-regression" if robust else "re-regression"
    lines.plot(ends, ridge * ends, "k", label=f"fit, slope {ridge:.4f}")
    lines.plot(
        ends,
        height + revised * ends,
        "--",
        color=GREEN,
        label=f"{name}, slope {revised:.4f}",
    )
    lines.legend(loc="upper left", fontsize=8, frameon=False)
    lines.set_xlabel("Fitted value, standardized")
    lines.set_ylabel(f"{canvas.plain(drawn.response)}, standardized")
    canvas.title(lines, "Visual re-regression")

    square, ratio = measures["standard_resid"] ** 2, measures["leverage_ratio"]
    canvas.scatter_rows(outliers, drawn, ratio, square, marked, cook)
    outliers.margins(0.12)
    outliers.set_ylim(bottom=0)
    ratio = outliers.set_xlim(left=0)[1] * np.linspace(0.002, 1, 300)
    for level, style in zip(_levels(cook), (":", "--"), strict=True):
        _contour(outliers, ratio, level * p / ratio, level, style)
    outliers.legend(loc="upper right", fontsize=8, frameon=False)
    outliers.set(xlabel="Leverage ratio", ylabel="Squared standardized residual")
    canvas.title(outliers, "Leverage and outliers; the three largest Cook named")
    return fig
