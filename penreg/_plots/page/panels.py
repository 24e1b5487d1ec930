"""What the panels of the page share: their size, their tools and the rows."""

from importlib import resources
from typing import Any

import numpy as np

from penreg._plots import BLUE, RED, require
from penreg._plots.inputs import PageData
from penreg._report.table import label

models = require("bokeh.models")
plotting = require("bokeh.plotting")

HEIGHT = 350
FIGURES = {"cook": "Cook's distance", "ratio": "Leverage ratio", "resid": "Residual"}


def read(name: str) -> str:
    """A script or template of the page."""
    return (resources.files(__package__) / name).read_text("utf-8")


def script(*files: str, **arguments: Any) -> Any:
    # Bokeh 3.4 takes a dict that two scripts share for a circular reference.
    arguments = {k: dict(v) if isinstance(v, dict) else v for k, v in arguments.items()}
    return models.CustomJS(args=arguments, code="\n".join(map(read, files)))


def tooltip(drawn: Any, names: str, figures: dict[str, str]) -> Any:
    """A hover tool that lists a few of the things drawn. Bokeh's own lists them all."""
    listing = script(
        "tables.js",
        "tooltip.js",
        source=drawn.data_source,
        names=names,
        figures=figures,
    )
    return models.HoverTool(renderers=[drawn], tooltips=None, callback=listing)


def new_panel(title: str, x: str, y: str, **options: Any) -> Any:
    tools = "box_select,tap,lasso_select,box_zoom,pan,reset"
    size = {"height": HEIGHT, "sizing_mode": "stretch_width"}
    panel = plotting.figure(title=title, tools=tools, **size | options)
    panel.select_one(models.TapTool).mode = "replace"
    # Bokeh's own reset would drop the selection along with the zoom.
    panel.reset_policy = "event_only"
    unzoom = "Bokeh.index.find_one(cb_obj.origin).reset_range()"
    panel.js_on_event("reset", models.CustomJS(code=unzoom))
    # Plain strings would be searched for mathematics.
    panel.xaxis.axis_label, panel.yaxis.axis_label = map(models.PlainText, (x, y))
    panel.axis.axis_label_text_font_style = "normal"
    panel.toolbar.active_drag = panel.select_one(models.BoxSelectTool)
    panel.toolbar.logo, panel.grid.visible = None, False
    return panel


class Linked:
    """The rows that all panels draw. `parts` holds the models that scripts update."""

    def __init__(self, shown: PageData) -> None:
        self.shown, self.name = shown, label(shown.response)
        labels = [label(v)[:80] for v in shown.labels]
        blank = np.zeros(len(labels))
        moving = dict.fromkeys(("composite", "square", *FIGURES), blank)
        fixed = {"label": labels, "response": shown.standardized_y}
        self.rows = models.ColumnDataSource({**fixed, **moving}, name="rows")
        self.parts: dict[str, Any] = {"rows": self.rows}
        # The slider's stop, as an index and as a place on the axis of the path.
        self.source("state").data = {
            "stop": [shown.start],
            "x": [float(shown.stops[shown.start])],
        }
        self.source("named", "row")  # the rows that panels label
        self.axis = ""  # the title of the slider
        # Scripts to run when the page opens, and when the stop or selection changes.
        self.followers: list[Any] = []

    def source(self, name: str, *columns: str) -> Any:
        data: dict[str, Any] = {column: [] for column in columns}
        self.parts[name] = models.ColumnDataSource(data, name=name)
        return self.parts[name]

    def points(self, panel: Any, x: str, y: str) -> Any:
        """Draw two columns of the rows, to be hovered over and selected."""
        points = panel.scatter(
            x,
            y,
            source=self.rows,
            size=8 if len(self.shown.labels) < 300 else 5,
            color=BLUE,
            alpha=0.7,
            selection_color=RED,
            selection_alpha=1.0,
            nonselection_alpha=0.25,
        )
        panel.add_tools(tooltip(points, "label", FIGURES))
        for kind in (models.TapTool, models.BoxSelectTool, models.LassoSelectTool):
            panel.select_one(kind).renderers = [points]
        self._name_points(panel, x, y)
        return points

    def _name_points(self, panel: Any, x: str, y: str) -> None:
        named = self.parts["named"]
        labels = models.ColumnDataSource({"u": [], "v": [], "text": []})
        drawn = models.LabelSet(
            x="u",
            y="v",
            x_units="screen",
            y_units="screen",
            source=labels,
            text_font="sans-serif",
            text_font_size="11px",
            text_align="center",
            text_baseline="middle",
            background_fill_color="white",
            background_fill_alpha=0.6,
            level="overlay",  # moving a label then does not repaint the points
        )
        panel.add_layout(drawn)
        place = script(
            "labels.js",
            panel=panel,
            rows=self.rows,
            x=x,
            y=y,
            named=named,
            labels=labels,
        )
        self.followers.append(place)
        for side in ("inner_width", "inner_height"):
            panel.js_on_change(side, place)
        for end in ("start", "end"):
            panel.x_range.js_on_change(end, place)
            panel.y_range.js_on_change(end, place)
