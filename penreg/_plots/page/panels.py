"""What the panels of the page share: their size, their tools and the rows."""

from typing import Any

import numpy as np

from penreg._plots import BLUE, RED, require
from penreg._plots.inputs import PageData
from penreg._report.table import label

models = require("bokeh.models")
plotting = require("bokeh.plotting")

SIZE = {"width": 470, "height": 350}
FIGURES = {"cook": "Cook's distance", "ratio": "Leverage ratio", "resid": "Residual"}


def new_panel(title: str, x: str, y: str, **options: Any) -> Any:
    tools = "box_select,tap,lasso_select,box_zoom,pan,reset"
    panel = plotting.figure(title=title, tools=tools, **SIZE, **options)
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
        self.axis = ""  # the title of the slider
        # Scripts to run when the page opens, and when the stop or selection changes.
        self.followers: list[Any] = []

    def source(self, name: str, *columns: str) -> Any:
        data: dict[str, Any] = {column: [] for column in columns}
        self.parts[name] = models.ColumnDataSource(data, name=name)
        return self.parts[name]

    def points(self, panel: Any, x: str, y: str, named: bool = True) -> None:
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
        tips = [(title, f"@{key}{{%.4g}}") for key, title in FIGURES.items()]
        panel.add_tools(
            models.HoverTool(
                renderers=[points],
                tooltips=[("Row", "@label"), *tips],
                formatters={f"@{key}": "printf" for key in FIGURES},
            )
        )
        for kind in (models.TapTool, models.BoxSelectTool, models.LassoSelectTool):
            panel.select_one(kind).renderers = [points]
        if named:
            panel.text(
                x,
                y,
                "label",
                source=self.parts["named"],
                text_font_size="11px",
                text_align="center",
                y_offset=-6,
            )
