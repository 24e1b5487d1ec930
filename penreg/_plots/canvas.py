"""The figures, points and labels that all matplotlib plots share."""

from typing import Any

import numpy as np

from penreg._arguments import listing
from penreg._dates import as_dates
from penreg._plots import BLUE, GREY, RED, require
from penreg._plots.inputs import Axis, Drawn
from penreg._ranking import largest
from penreg._report.table import label
from penreg._types import Array
from penreg.errors import ArgumentError

plt = require("matplotlib.pyplot")
_Artist: Any = require("matplotlib.artist").Artist

MOST_LABELS = 12
_DRAWN_WHOLE = 5_000  # rows up to which none is thinned
_GRID = 300  # cells a side; beyond that, one ordinary row stands for each cell
# Where a label may go, in points from its row: near places first.
_PLACES = [
    (reach * np.cos(angle), reach * np.sin(angle))
    for reach in (6, 11, 18, 28, 42, 58, 76)
    for angle in np.radians([35, 145, -35, -145, 0, 180, 90, -90, 65, 115, -65, -115])
]


def plain(value: Any, most: int = 40) -> str:
    """A label that matplotlib will not read as mathematics."""
    text = label(value)
    text = text if len(text) <= most else f"{text[: most - 12]}..{text[-10:]}"
    return text.replace("$", r"\$")


def axes(ax: Any, height: float = 4.8) -> Any:
    """The user's Axes, checked, or those of a new figure."""
    if ax is None:
        return panels(None, 1, 1, (7.0, height))[1][0]
    if not isinstance(ax, plt.Axes):
        raise ArgumentError(f"ax must be a matplotlib Axes; got {type(ax).__name__}.")
    return ax


def panels(
    fig: Any, rows: int, columns: int, each: tuple[float, float], **options: Any
) -> tuple[Any, list[Any]]:
    """A figure and its grid of Axes, flattened. `each` is a panel's size in inches."""
    if fig is None:
        size = each[0] * columns, each[1] * rows
        fig = plt.figure(figsize=size, layout="constrained")
    elif not hasattr(fig, "subplots"):
        raise ArgumentError(
            f"fig must be a matplotlib Figure; got {type(fig).__name__}."
        )
    grid = list(fig.subplots(rows, columns, squeeze=False, **options).ravel())
    for ax in grid:
        ax.spines[["top", "right"]].set_visible(False)
    return fig, grid


def tiles(fig: Any, count: int) -> tuple[Any, list[Any]]:
    """Small panels, up to three abreast."""
    wide = 2 if count == 4 else min(count, 3)
    fig, grid = panels(fig, -(-count // wide), wide, (3.9, 3.3))
    for ax in grid[count:]:
        ax.remove()
    return fig, grid[:count]


def title(ax: Any, text: str, exact: bool = True) -> None:
    text += "" if exact else "\n(one-step approximation)"
    ax.set_title(text, loc="left", fontsize="medium")


def guide(ax: Any, x: Any = None, y: Any = None, **style: Any) -> None:
    """Dashed reference lines, such as cutoffs."""
    style = {"color": GREY, "linestyle": "--", "linewidth": 0.8, "zorder": 1, **style}
    for draw, values in ((ax.axvline, x), (ax.axhline, y)):
        for value in [] if values is None else np.ravel(values):
            draw(value, **style)


def thinned(x: Array, y: Array) -> Array:
    """The finite points to draw: all of a few, or one in each cell of a fine grid."""
    x, y = x.astype(float), y.astype(float)
    found = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(found) <= _DRAWN_WHOLE:
        return found
    cell, ends = np.zeros(len(found), int), []
    for v in (x[found], y[found]):
        scaled = (v - v.min()) / (np.ptp(v) or 1) * _GRID
        cell = cell * (_GRID + 1) + scaled.astype(int)
        ends += [v.argmin(), v.argmax()]
    holder = np.full((_GRID + 1) ** 2, -1)
    holder[cell] = np.arange(len(found))
    return found[np.union1d(holder[holder >= 0], ends)]


def scatter_rows(
    ax: Any,
    drawn: Drawn,
    x: Array,
    y: Array,
    marked: Array,
    rank: Array | None = None,
    area: Array | None = None,
) -> None:
    """Draw the rows, never thinning the `marked`, and name those of highest `rank`.

    The two sets of points have the ids "ordinary" and "flagged".
    """
    many = len(x) > _DRAWN_WHOLE
    marked = marked & np.isfinite(y) & np.isfinite(x.astype(float))
    rest, special = np.flatnonzero(~marked), np.flatnonzero(marked)
    for gid, rows, colour, marker in (
        ("ordinary", rest[thinned(x[rest], y[rest])], BLUE, "o"),
        ("flagged", special, RED, "D" if area is None else "o"),
    ):
        ax.scatter(
            x[rows],
            y[rows],
            (4 if many else 18) if area is None else area[rows],
            colour,
            marker=marker,
            alpha=0.65,
            linewidths=0.8 if gid == "flagged" and not many else 0,
            edgecolors="black",
            gid=gid,
            rasterized=many,
            zorder=2,
        )
    absent = np.flatnonzero(np.isnan(y) | np.isnan(x.astype(float)))
    if len(absent):
        names = listing([label(name) for name in drawn.labels[absent[:3]]])
        text = f"Undefined, and not drawn: {names}" + " and others" * (len(absent) > 3)
        place = {"transform": ax.transAxes, "fontsize": 8, "va": "top", "gid": "absent"}
        ax.text(0.02, 0.99, plain(text, 70), **place)
    if len(special):
        rank = drawn.cooks_d if rank is None else rank
        named = special[largest(rank[special], MOST_LABELS)]
        radii = None if area is None else np.sqrt(area[named]) / 2
        name_points(ax, drawn.labels[named], x[named], y[named], radii)


def name_points(ax: Any, names: Any, x: Array, y: Array, radii: Any = None) -> None:
    """Label points. The labels are moved apart when the figure is drawn."""
    notes = [
        ax.annotate(
            plain(name, 26),
            (x[i], y[i]),
            (0, 0),
            textcoords="offset points",
            fontsize=8,
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "-", "lw": 0.5, "color": GREY, "shrinkA": 0},
            in_layout=False,
            zorder=5,
        )
        for i, name in enumerate(names)
    ]
    ax.add_artist(_LabelPlacer(notes, [2] * len(notes) if radii is None else radii))


class _LabelPlacer(_Artist):
    """Moves labels apart just before they are drawn, when the layout is final."""

    def __init__(self, notes: list[Any], radii: Any) -> None:
        super().__init__()
        self._notes, self._radii = notes, radii
        self.set(zorder=4, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax, pixel = self.axes, renderer.points_to_pixels(1.0)
        spots = [
            ax.transData.transform(
                [ax.convert_xunits(note.xy[0]), ax.convert_yunits(note.xy[1])]
            )
            for note in self._notes
        ]
        # Obstacles, as centres and half sizes: the named points, then each label.
        taken = [(s, r * pixel) for s, r in zip(spots, self._radii, strict=True)]
        if ax.get_legend() is not None:
            box = ax.get_legend().get_window_extent(renderer)
            taken.append((box.min + box.size / 2, box.size / 2))
        for note, spot in zip(self._notes, spots, strict=True):
            note.set_visible(True)
            half = plt.Text.get_window_extent(note, renderer).size / 2 + pixel
            for place in np.array(_PLACES) * pixel:
                centre = spot + place + np.sign(place.round(6)) * half * (1, 0.6)
                inside = ax.bbox.min <= centre - half, centre + half <= ax.bbox.max
                clear = all((abs(centre - c) >= half + h).any() for c, h in taken)
                if np.all(inside) and clear:
                    note.set_position(tuple((centre - spot) / pixel))
                    note.arrow_patch.set_visible(np.hypot(*place) > 15 * pixel)
                    taken.append((centre, half))
                    break
            else:
                note.set_visible(False)


def band(ax: Any, x: Array, frame: Any, colour: str = BLUE, name: Any = None) -> None:
    """A curve and its band, from a prediction's summary frame."""
    ends = frame["mean_ci_lower"].to_numpy(), frame["mean_ci_upper"].to_numpy()
    ax.fill_between(x, *ends, color=colour, alpha=0.2, linewidth=0, gid="band")
    ax.plot(
        x, frame["mean"].to_numpy(), color=colour, label=name, gid="curve", zorder=3
    )


def on_axis(axis: Axis, x: Array) -> Array:
    """The values to plot for x: dates on an axis of dates, and otherwise x."""
    return x if axis.dates is None else as_dates(x)


def name_x(ax: Any, axis: Axis) -> None:
    ax.set_xlabel(plain(axis.name) + " (UTC)" * (axis.dates == "aware"))
    if axis.dates:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
