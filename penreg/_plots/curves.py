"""Plots of the fitted function and of its terms."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from penreg._plots import BLUE, COLOURS, GREY, RED, canvas
from penreg._plots.inputs import (
    Curves,
    Dots,
    Drawn,
    Levels,
    Surface,
    TermPanel,
    TermRows,
)
from penreg._types import Array


def fit(
    drawn: Drawn,
    shape: Curves | Surface | Array,
    y: Array,
    marked: Array,
    band: str,
    ax: Any,
) -> Any:
    """Plot the rows with the fitted curve or surface, or y against fitted values."""
    ax, response = canvas.axes(ax), canvas.plain(drawn.response)
    if isinstance(shape, Surface):
        x, z = shape.points.T
        _surface(ax, shape, f"Fitted {response}")
        ax.set_aspect("equal" if 0.2 < np.ptp(x) / np.ptp(z) < 5 else "auto")
        canvas.scatter_rows(ax, drawn, x, z, marked)
        canvas.title(ax, "Fitted surface; diamonds are influential")
        return ax.figure
    if isinstance(shape, Curves):
        for _, at, frame in shape.lines:
            canvas.band(ax, canvas.on_axis(shape.axis, at), frame, "black")
        x, text = canvas.on_axis(shape.axis, shape.x), f"Fit and {band}"
        canvas.name_x(ax, shape.axis)
    else:
        x, text = shape, "Response against fit"
        ax.axline((x[0], x[0]), slope=1, color=GREY, linestyle="--", linewidth=0.8)
        ax.set_xlabel(f"Fitted {response}")
    canvas.scatter_rows(ax, drawn, x, y, marked)
    ax.set_ylabel(response)
    canvas.title(ax, f"{text}; diamonds are influential", drawn.exact)
    return ax.figure


def _name_both(ax: Any, names: Sequence[Hashable]) -> None:
    ax.set(xlabel=canvas.plain(names[0]), ylabel=canvas.plain(names[1]))


def _surface(ax: Any, shape: Surface, what: str) -> None:
    values = np.ma.masked_invalid(shape.values.reshape(len(shape.z), len(shape.x)))
    filled = ax.contourf(shape.x, shape.z, values, 12, cmap="cividis", alpha=0.55)
    ax.contour(filled, colors="black", linewidths=0.3, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label=what)
    _name_both(ax, shape.names)


def terms(
    panels: Sequence[TermPanel],
    effect: str,
    band: str,
    residuals: bool,
    shared: bool,
    fig: Any,
) -> Any:
    """Plot each term's partial effect in a panel, as mgcv's plot.gam does."""
    fig, grid = canvas.tiles(fig, len(panels))
    shapes = {ax: panel.shape for ax, panel in zip(grid, panels, strict=True)}
    flat = [ax for ax in grid if isinstance(shapes[ax], Curves | Levels)]
    alike = [ax for ax in flat if shared and not getattr(shapes[ax], "slopes", False)]
    for ax in alike[1:]:
        ax.sharey(alike[0])
    own = dict(zip(grid, panels, strict=True))
    limits = dict.fromkeys(alike, _limits([own[ax] for ax in alike]))
    limits |= {ax: _limits([own[ax]]) for ax in flat if ax not in alike}
    for ax, (name, edf, shape, rows) in own.items():
        ax.set_ylabel(canvas.plain(effect))
        match shape:
            case Curves():
                _curves(ax, shape)
            case Levels():
                _levels(ax, shape)
            case Surface():
                _surface(ax, shape, "Effect")
                points = shape.points[canvas.thinned(*shape.points.T)]
                ax.plot(*points.T, "k.", markersize=2, alpha=0.5, gid="rug")
            case Dots():
                shown = canvas.thinned(*shape.points.T)
                x, z = shape.points[shown].T
                dots = ax.scatter(x, z, 14, shape.values[shown], cmap="cividis")
                ax.figure.colorbar(dots, ax=ax, label="Effect")
                _name_both(ax, shape.names)
        if ax in flat:
            canvas.guide(ax, y=0, gid="zero")
        if rows is not None:
            _rows(ax, rows, shape, residuals, limits.get(ax))
        if ends := limits.get(ax):
            margin = 0.06 * (ends[1] - ends[0])
            ax.set_ylim(ends[0] - margin, ends[1] + 2 * margin)
        canvas.title(ax, f"{canvas.plain(name, 30)}, edf {edf:.2f}")
    marks = [p.rows for p in panels if p.rows is not None and p.rows.marked.any()]
    if marks:
        band += ".\nDiamonds bend it most" + " (one-step approximation)" * (
            not marks[0].drawn.exact
        )
    fig.supxlabel(f"Each with its {band}", fontsize="small")
    return fig


def _limits(panels: Sequence[TermPanel]) -> tuple[float, float] | None:
    """The range of y for panels that share it, or None if all their rows fit.

    Partial residuals may widen it by the height of the bands on each side, so that the
    bands keep about a third of it.
    """
    frames, points = [], []
    for _, _, shape, rows in panels:
        if isinstance(shape, Curves):
            frames += [frame for _, _, frame in shape.lines]
            points += [] if rows is None else [rows.y]
        elif isinstance(shape, Levels):
            frames.append(shape.frame)
    if not points:
        return None
    y, names = np.concatenate(points), ["mean", "mean_ci_lower", "mean_ci_upper"]
    bands = np.concatenate([frame[names].to_numpy() for frame in frames])
    low, high = (
        f(bands, initial=0, where=np.isfinite(bands)) for f in (np.min, np.max)
    )
    reach, typical = high - low, np.median(np.abs(y))
    if reach < 0.01 * typical:  # a term shrunk to nothing has no shape to protect
        reach = 5 * typical
    inside = (low - reach <= y) & (y <= high + reach)
    if inside.all() or not reach:
        return None
    return y[inside].min(initial=low), y[inside].max(initial=high)


def _beyond(ax: Any, x: Array, y: Array, ends: tuple[float, float]) -> None:
    """Draw the rows that lie beyond the axis at its edges, and count them."""
    counts = []
    for out, end, marker, word in (
        (y > ends[1], ends[1], "^", "above"),
        (y < ends[0], ends[0], "v", "below"),
    ):
        if out.any():
            edge = np.full(out.sum(), end)
            shown = canvas.thinned(x[out], edge)
            style = {"marker": marker, "alpha": 0.5, "linewidths": 0, "gid": "beyond"}
            ax.scatter(x[out][shown], edge[shown], 16, GREY, **style)
            counts.append(f"{out.sum():,} {word}")
    if counts:
        text = f"Off the scale: {', '.join(counts)}"
        place = {"transform": ax.transAxes, "ha": "right", "va": "top"}
        ax.text(1, 1, text, fontsize=7, gid="beyond count", **place)


def _rows(
    ax: Any,
    rows: TermRows,
    shape: object,
    residuals: bool,
    ends: tuple[float, float] | None,
) -> None:
    """Add the partial residuals to a term's panel, and mark its influential rows."""
    x, y, marked = rows.x, rows.y, np.flatnonzero(rows.marked)
    if isinstance(shape, Curves):
        x = canvas.on_axis(shape.axis, x)
        inside = y
        if ends:
            _beyond(ax, x, y, ends)
            y = np.clip(y, *ends)
            inside = np.where(y == inside, y, np.nan)
        if residuals:
            shown = canvas.thinned(x, inside)
            size = 7 if len(x) < 1000 else 2
            style = {"alpha": 0.4, "linewidths": 0, "zorder": 0.5, "gid": "residuals"}
            ax.scatter(
                x[shown], y[shown], size, GREY, rasterized=len(x) > 5000, **style
            )
    marked = marked[np.argsort(-rows.drawn.cooks_d[marked])]
    diamonds = {"marker": "D", "edgecolors": "black", "linewidths": 0.6, "zorder": 4}
    ax.scatter(x[marked], y[marked], 20, RED, gid="flagged", **diamonds)
    canvas.name_points(ax, rows.drawn.labels[marked], x[marked], y[marked])


def _curves(ax: Any, shape: Curves) -> None:
    for i, (name, x, frame) in enumerate(shape.lines):
        # A legend leaves out a label that starts with an underscore.
        text = None if name is None else f" {canvas.plain(name, 20)}"
        x, colour = canvas.on_axis(shape.axis, x), COLOURS[i % len(COLOURS)]
        if len(shape.lines) > len(COLOURS):  # so many bands would hide each other
            ax.plot(
                x, frame["mean"].to_numpy(), color=colour, linewidth=0.8, gid="curve"
            )
        else:
            canvas.band(ax, x, frame, colour, text)
    if shape.lines[0][0] is not None and len(shape.lines) <= len(COLOURS):
        ax.legend(fontsize=8, frameon=False)
    _rug(ax, canvas.on_axis(shape.axis, shape.x))
    canvas.name_x(ax, shape.axis)


def _rug(ax: Any, x: Array) -> None:
    x = x[canvas.thinned(x, np.zeros(len(x)))]
    style = {"color": "black", "alpha": 0.5, "transform": ax.get_xaxis_transform()}
    ax.plot(x, np.full(len(x), 0.015), "|", gid="rug", **style)


def _levels(ax: Any, shape: Levels) -> None:
    """Plot a factor's effects with intervals, sorted if they are random effects."""
    names, levels, frame, random, _ = shape
    if random:
        order = np.argsort(frame["mean"].to_numpy(), kind="stable")
        levels, frame = levels[order], frame.iloc[order]
    ax.set_xlabel(", ".join(map(canvas.plain, names)))
    at = np.arange(len(levels))
    crowded = len(at) > 100
    ends = frame["mean_ci_lower"], frame["mean_ci_upper"]
    ax.vlines(at, *ends, BLUE, alpha=0.25 if crowded else 1, gid="band")
    size = 1 if crowded else 4
    ax.plot(at, frame["mean"].to_numpy(), "o", color=BLUE, markersize=size, gid="curve")
    few = len(levels) <= 30
    texts = [canvas.plain(name, 16) for name in levels] if few else []
    turned = sum(map(len, texts)) > 30
    ax.set_xticks(at if few else [], texts, rotation=90 * turned, fontsize=8)
    ax.margins(x=0.15)
