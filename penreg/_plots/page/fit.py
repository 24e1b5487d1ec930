"""The panels that show the fit itself: traces, curves or a surface."""

from importlib import resources
from typing import Any

import numpy as np

from penreg._plots import COLOURS, require
from penreg._plots.inputs import Traces
from penreg._plots.page.panels import Linked, models, new_panel
from penreg._report.table import label


def panels(page: Linked) -> list[Any]:
    """The panels of the fit. fit.js follows the slider and the selection in them."""
    found = [_first_panel(page)]
    script = (resources.files(__package__) / "fit.js").read_text("utf-8")
    curves = {
        key: [np.ravel(v)] for key, v in page.shown.by_stop.items() if key == "curve"
    }
    arguments = {"parts": page.parts, "store": models.ColumnDataSource(curves)}
    page.followers.append(models.CustomJS(args=arguments, code=script))
    return found


def _first_panel(page: Linked) -> Any:
    """The coefficients' traces or, for a spline, its curve or surface."""
    shown = page.shown
    if shown.traces is not None:
        return _trace(page, shown.traces)
    assert shown.points is not None and shown.grid is not None
    names = [label(axis.name) for axis in shown.axes]
    x, grid = shown.points, shown.grid
    if len(names) == 1:
        dates = shown.axes[0].dates
        unit, kind = (86_400e3, "datetime") if dates else (1.0, "linear")
        panel = new_panel("Fitted curve", names[0], page.name, x_axis_type=kind)
        page.rows.data.update(x=x[:, 0] * unit, y=shown.y)
        curve = page.source("curve")
        curve.data = {
            "x": grid[:, 0] * unit,
            "y": shown.by_stop["curve"][shown.start],
        }
        page.points(panel, "x", "y", named=False)
        panel.line("x", "y", source=curve, color="black", line_width=2)
        return panel
    panel = new_panel("Fitted surface", names[0], names[1])
    page.rows.data.update(x=x[:, 0], y=x[:, 1])
    width, height = (np.diff(np.unique(v))[0] for v in grid.T)
    curve = page.source("curve")
    values = shown.by_stop["curve"][shown.start]
    curve.data = {"x": grid[:, 0], "z": grid[:, 1], "y": values}
    shades = require("bokeh.transform").linear_cmap(
        "y", "Cividis256", shown.y.min(), shown.y.max()
    )
    cells = panel.rect(
        "x", "z", width, height, source=curve, color=shades, line_alpha=0, alpha=0.6
    )
    panel.add_layout(cells.construct_color_bar(width=10), "right")
    page.points(panel, "x", "y", named=False)
    return panel


def _trace(page: Linked, found: Traces) -> Any:
    stops = page.shown.stops
    panel = new_panel("Trace (hover for names)", page.axis, found.what)
    count = len(found.names)
    lines = {
        "xs": [stops] * count,
        "ys": list(np.ascontiguousarray(found.values.T)),
        "name": found.names,
        "colour": [COLOURS[j % len(COLOURS)] for j in range(count)],
    }
    drawn = panel.multi_line("xs", "ys", source=lines, color="colour", line_width=2)
    panel.add_tools(models.HoverTool(renderers=[drawn], tooltips="@name"))
    if count <= len(COLOURS):
        items = [
            models.LegendItem(label={"value": name}, renderers=[drawn], index=j)
            for j, name in enumerate(found.names)
        ]
        legend = models.Legend(items=items, label_text_font_size="10px", spacing=0)
        panel.add_layout(legend, "right")
        panel.title.text = "Trace"
    page.parts["marker"] = models.Span(
        location=stops[page.shown.start], dimension="height", line_dash="dashed"
    )
    panel.add_layout(page.parts["marker"])
    return panel
