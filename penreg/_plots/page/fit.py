"""The panels that show the fit itself: traces, curves, effects and surfaces."""

import html
from typing import Any

import numpy as np

from penreg._plots import COLOURS, GREY, RED, require
from penreg._plots.page.panels import Linked, models, new_panel, script, tooltip
from penreg._plots.views import MOST_DELETED, Deletion, Points, View
from penreg._types import Array

_DAY = 86_400e3  # in Bokeh's unit of time
_PAIRED = require("bokeh.palettes").Category20[16]
_MORE_COLOURS = _PAIRED[::2] + _PAIRED[1::2]  # the dark shades, and then the light
_WITHOUT = {"color": RED, "line_width": 2, "line_dash": "dashed"}


def panels(page: Linked) -> list[Any]:
    """The panels of the fit, and a note. fit.js follows the stop and the selection."""
    fit, found, views, start = page.shown.fit, [], [], 0
    arrays: dict[str, Any] = {
        "values": fit.values,
        "reach": fit.reach.astype(np.float32),
    }
    for j, view in enumerate(fit.views):
        panel, parts = _view(page, view, j, start)
        found.append(panel)
        views.append(parts)
        start += len(view.x)
        if view.rows is not None and view.rows.place is not None:
            arrays[f"place{j}"], arrays[f"gain{j}"] = view.rows.place, view.rows.gain
            arrays["resid"] = fit.resid.astype(np.float32)
    if fit.traces:
        found.append(_trace(page, fit.values[:, start:]))
    if isinstance(fit.deletion, Deletion):
        arrays.update(fit.deletion._asdict(), resid=fit.resid)
    # Room for two lines, so that the panels stay put when the note changes.
    size = {"sizing_mode": "stretch_width", "min_height": 36, "margin": 0}
    note = models.Div(name="fit note", disable_math=True, **size)
    store = {key: [np.ravel(values)] for key, values in arrays.items()}
    arguments = {
        "parts": page.parts,
        "store": models.ColumnDataSource(store),
        "views": views,
        "note": note,
        "notes": html.escape(" ".join(fit.notes)),
        "refusal": fit.deletion if isinstance(fit.deletion, str) else "",
        "stops": page.shown.stops.tolist(),
        "most": MOST_DELETED,
    }
    draw = script("deletion.js", "contours.js", "fit.js", **arguments)
    page.followers.insert(0, draw)  # it moves the points that later scripts label
    return [*found, note]


def _short(name: str, most: int) -> str:
    """A name without its middle, and with nothing that Bokeh reads as mathematics."""
    if len(name) > most:
        name = f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"
    return name.replace("$", "$\u200b").replace("\\", "\\\u200b")


def _view(page: Linked, view: View, j: int, start: int) -> tuple[Any, dict[str, Any]]:
    """A view's panel, and what fit.js needs to fill it."""
    kinds = ["datetime" if dates else "linear" for dates in view.dates]
    across, up = (_DAY if dates else 1.0 for dates in view.dates)
    name = _short(view.name, 36)
    panel = new_panel(
        name,
        _short(view.across, 56),
        _short(view.up, 40),
        x_axis_type=kinds[0],
        y_axis_type=kinds[1],
        name=f"view {j}",
    )
    panel.title.text_font_size = "12px"
    source = page.source(f"curve {j}")
    blank = np.full(len(view.x), np.nan)
    source.data = dict.fromkeys(
        ("y", "lower", "upper", "bottom", "top", "without"), blank
    )
    source.data["x"] = view.x * across
    parts = {
        "start": start,
        "source": source,
        "title": panel.title,
        "titles": [f"{name}: {figures}" for figures in view.figures],
    }
    if view.z is not None:
        source.data["z"] = view.z * up
        parts.update(_surface(page, panel, source, j))
    elif view.kind == "curve":
        band = panel.varea("x", "lower", "upper", source=source, color=GREY, alpha=0.3)
    if view.rows is not None:
        _rows(page, panel, view.rows, j, (across, up))
    if view.kind == "levels":
        size = 7 if len(view.x) < 60 else 3
        panel.segment("x", "lower", "x", "upper", source=source, color=GREY)
        drawn = panel.scatter("x", "y", source=source, color="black", size=size)
        ring = {"line_color": RED, "fill_alpha": 0, "line_width": 1.5}
        panel.scatter("x", "without", source=source, size=size + 3, **ring)
        few = len(view.x) <= 12
        panel.xaxis.ticker = list(range(len(view.x))) if few else []
        if few:
            texts = [_short(text, max(60 // len(view.x), 6)) for text in view.labels]
            panel.xaxis.major_label_overrides = dict(enumerate(texts))
    elif view.z is None:
        width = 2 if view.kind == "curve" else 1
        drawn = panel.line("x", "y", source=source, color="black", line_width=width)
        panel.line("x", "without", source=source, **{**_WITHOUT, "line_width": width})
    if view.kind == "curve":  # a band that flares in a gap would flatten the curve
        panel.varea("x", "bottom", "top", source=source, alpha=0)
        panel.y_range.renderers = [r for r in panel.renderers if r is not band]
    if view.labels:
        source.data["level"] = list(view.labels)
        panel.add_tools(tooltip(drawn, "level", {}))
    return panel, parts


def _rows(page: Linked, panel: Any, rows: Points, j: int, units: Any) -> None:
    y = np.zeros(len(rows.x)) if rows.y is None else rows.y * units[1]
    page.rows.data.update({f"x{j}": rows.x * units[0], f"y{j}": y})
    page.points(panel, f"x{j}", f"y{j}")


def _surface(page: Linked, panel: Any, source: Any, j: int) -> dict[str, Any]:
    """Shaded cells, under contours of the fit with and without the selected rows."""
    width, height = (np.diff(np.unique(source.data[v]))[0] for v in "xz")
    shades = require("bokeh.transform").linear_cmap("y", "Cividis256", 0, 1)
    cells = panel.rect(
        "x", "z", width, height, source=source, color=shades, line_alpha=0, alpha=0.4
    )
    panel.add_layout(cells.construct_color_bar(width=10, scale_alpha=0.4), "right")
    panel.x_range.range_padding = panel.y_range.range_padding = 0
    lines = [page.source(f"{name} {j}", "x", "y") for name in ("contours", "moved")]
    panel.line("x", "y", source=lines[0], color="black")
    panel.line("x", "y", source=lines[1], color=RED, line_width=1.5)
    return {"shades": shades.transform, "contours": lines[0], "moved": lines[1]}


def _trace(page: Linked, values: Array) -> Any:
    shown, names = page.shown, page.shown.fit.traces
    up = _short(shown.fit.traced, 48)
    panel = new_panel("Trace (hover for names)", page.axis, up, name="trace")
    palette = COLOURS if len(names) <= len(COLOURS) else _MORE_COLOURS
    colours = [palette[j % len(palette)] for j in range(len(names))]
    lines, without = page.source("traces"), page.source("traces without")
    lines.data = {
        "xs": [shown.stops] * len(names),
        "ys": list(np.ascontiguousarray(values.T)),
        "name": names,
        "colour": colours,
    }
    without.data = {"xs": [], "ys": [], "colour": []}
    style = {"color": "colour", "line_width": 2}
    drawn = panel.multi_line("xs", "ys", source=lines, **style)
    panel.multi_line("xs", "ys", source=without, line_dash="dashed", **style)
    panel.add_tools(tooltip(drawn, "name", {}))
    if len(names) <= len(palette):
        items = [
            models.LegendItem(
                label={"value": _short(name, 16)}, renderers=[drawn], index=j
            )
            for j, name in enumerate(names)
        ]
        small = {"spacing": 0, "padding": 2, "margin": 6, "glyph_width": 12}
        small |= {"glyph_height": 14, "label_height": 14}
        legend = models.Legend(items=items, label_text_font_size="10px", **small)
        panel.add_layout(legend, "right")
    chosen = shown.stops[shown.chosen]
    upright = {"dimension": "height", "line_color": GREY}
    panel.add_layout(
        models.Span(location=chosen, line_dash="dotted", name="chosen", **upright)
    )
    late = chosen > np.mean(shown.stops[[0, -1]])
    panel.add_layout(
        models.Label(
            x=chosen,
            y=3,
            y_units="screen",
            x_offset=-3 if late else 3,
            text="chosen lam",
            text_align="right" if late else "left",
            text_font_size="10px",
            text_color=GREY,
        )
    )
    page.parts["marker"] = models.Span(location=shown.stops[shown.start], **upright)
    panel.add_layout(page.parts["marker"])
    return panel
