"""The interactive page, laid out with Bokeh. page.js moves it along the path."""

import html
from importlib import resources
from typing import Any

import numpy as np

from penreg._plots import BLUE, COLOURS, GREEN, GREY, RED, require
from penreg._plots.inputs import LISTED, PageData, Traces
from penreg._report.table import label

models = require("bokeh.models")
plotting = require("bokeh.plotting")
layouts = require("bokeh.layouts")

_SIZE = {"width": 470, "height": 350}
_FIGURES = {"cook": "Cook's distance", "ratio": "Leverage ratio", "resid": "Residual"}


def render(shown: PageData) -> str:
    """The page as HTML, with its scripts and data inline."""
    page = _Page(shown)
    document = require("bokeh.document").Document()
    document.add_root(page.layout)
    document.js_on_event("document_ready", page.callback)
    inline = require("bokeh.resources").Resources(mode="inline", log_level="warn")
    return require("bokeh.embed").file_html(document, inline, "penreg explorer")


def _text(content: str, **options: Any) -> Any:
    return models.Div(text=content, disable_math=True, **options)


def _panel(title: str, x: str, y: str, **options: Any) -> Any:
    tools = "box_select,tap,lasso_select,box_zoom,pan,reset"
    panel = plotting.figure(title=title, tools=tools, **_SIZE, **options)
    # Plain strings would be searched for mathematics.
    panel.xaxis.axis_label, panel.yaxis.axis_label = map(models.PlainText, (x, y))
    panel.axis.axis_label_text_font_style = "normal"
    panel.toolbar.active_drag = panel.select_one(models.BoxSelectTool)
    panel.toolbar.logo, panel.grid.visible = None, False
    return panel


class _Page:
    """The page's Bokeh models. `parts` holds those that page.js updates."""

    def __init__(self, shown: PageData) -> None:
        self.shown, self.name = shown, label(shown.response)
        labels = [label(v)[:80] for v in shown.labels]
        blank = np.zeros(len(labels))
        moving = dict.fromkeys(("composite", "square", *_FIGURES), blank)
        fixed = {"label": labels, "response": shown.standardized_y}
        self.rows = models.ColumnDataSource({**fixed, **moving}, name="rows")
        self.parts: dict[str, Any] = {"rows": self.rows}
        self._source("top", "row", "label", *_FIGURES)
        self._source("named", "label", "composite", "response", "square", "ratio")
        self._source("lines", "x", "ridge", "vrr")
        self._source("contour", "x", "y")
        sliders = self._sliders()
        self.parts["status"] = _text("", name="status", width=940)
        self.layout = layouts.column(
            _text(self._heading(), width=940),
            layouts.row(*sliders),
            self.parts["status"],
            layouts.row(self._first_panel(), self._reregression()),
            layouts.row(self._outliers(), self._table()),
        )
        self._connect()

    def _source(self, name: str, *columns: str) -> Any:
        data: dict[str, Any] = {column: [] for column in columns}
        self.parts[name] = models.ColumnDataSource(data, name=name)
        return self.parts[name]

    def _heading(self) -> str:
        shown = self.shown
        said = [
            "Leverage ratios, residuals and Cook's distances are Obenchain's, scaled "
            "by the least-squares fit."
            if shown.obenchain
            else "The leverage ratio is h / (1 - h), and residuals are standardized."
        ]
        if not shown.exact:
            said.append("They are one-step approximations.")
        if len(shown.labels) < shown.n:
            said.append(
                f"<b>Thinned:</b> {len(shown.labels):,} of {shown.n:,} rows are drawn: "
                "the most extreme at every step, and a random sample of the others."
            )
        what = html.escape((shown.formula or self.name)[:120])
        return f"<h3 style='margin: 0'>{shown.title}: {what}</h3>{' '.join(said)}"

    def _sliders(self) -> list[Any]:
        shown, stops = self.shown, self.shown.stops
        several = np.isnan(shown.by_stop["lam"][0])
        title = "log10 of the multiple of the chosen lams" if several else "log10 lam"
        self.axis = "Extent of shrinkage" if shown.by_extent else title
        cook = shown.by_row["ratio"] * shown.by_row["resid"] ** 2
        cook = np.nan_to_num(cook[shown.start] / shown.by_stop["divisor"][shown.start])
        level = float(np.log10(max(cook.max(), 1e-12) / 2).round(1))
        self.parts["path"] = models.Slider(
            start=stops[0],
            end=stops[-1],
            step=stops[1] - stops[0],
            value=stops[shown.start],
            title=self.axis,
            width=450,
            name="path",
        )
        self.parts["level"] = models.Slider(
            start=level - 2,
            end=level + 2,
            step=0.05,
            value=level,
            title="Cook contour",
            format=models.CustomJSTickFormatter(
                code="return (10 ** tick).toPrecision(2)"
            ),
            width=450,
            name="level",
        )
        return [self.parts["path"], self.parts["level"]]

    def _points(self, panel: Any, x: str, y: str, named: bool = True) -> None:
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
        tips = [(title, f"@{key}{{%.4g}}") for key, title in _FIGURES.items()]
        panel.add_tools(
            models.HoverTool(
                renderers=[points],
                tooltips=[("Row", "@label"), *tips],
                formatters={f"@{key}": "printf" for key in _FIGURES},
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

    def _first_panel(self) -> Any:
        """The coefficients' traces or, for a spline, its curve or surface."""
        shown = self.shown
        if shown.traces is not None:
            return self._trace(shown.traces)
        assert shown.points is not None and shown.grid is not None
        names = [label(axis.name) for axis in shown.axes]
        x, grid = shown.points, shown.grid
        if len(names) == 1:
            dates = shown.axes[0].dates
            unit, kind = (86_400e3, "datetime") if dates else (1.0, "linear")
            panel = _panel("Fitted curve", names[0], self.name, x_axis_type=kind)
            self.rows.data.update(x=x[:, 0] * unit, y=shown.y)
            curve = self._source("curve")
            curve.data = {
                "x": grid[:, 0] * unit,
                "y": shown.by_stop["curve"][shown.start],
            }
            self._points(panel, "x", "y", named=False)
            panel.line("x", "y", source=curve, color="black", line_width=2)
            return panel
        panel = _panel("Fitted surface", names[0], names[1])
        self.rows.data.update(x=x[:, 0], y=x[:, 1])
        width, height = (np.diff(np.unique(v))[0] for v in grid.T)
        curve = self._source("curve")
        values = shown.by_stop["curve"][shown.start]
        curve.data = {"x": grid[:, 0], "z": grid[:, 1], "y": values}
        shades = require("bokeh.transform").linear_cmap(
            "y", "Cividis256", shown.y.min(), shown.y.max()
        )
        cells = panel.rect(
            "x", "z", width, height, source=curve, color=shades, line_alpha=0, alpha=0.6
        )
        panel.add_layout(cells.construct_color_bar(width=10), "right")
        self._points(panel, "x", "y", named=False)
        return panel

    def _trace(self, found: Traces) -> Any:
        stops = self.shown.stops
        panel = _panel("Trace (hover for names)", self.axis, found.what)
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
        self.parts["marker"] = models.Span(
            location=stops[self.shown.start], dimension="height", line_dash="dashed"
        )
        panel.add_layout(self.parts["marker"])
        return panel

    def _reregression(self) -> Any:
        panel = _panel(
            "Visual re-regression",
            "Fitted value, standardized",
            f"{self.name}, standardized",
        )
        line = {"source": self.parts["lines"], "line_width": 2}
        panel.line("x", "ridge", color="black", legend_label="fit", **line)
        panel.line(
            "x",
            "vrr",
            color=GREEN,
            line_dash="dashed",
            legend_label="re-regression",
            **line,
        )
        panel.legend.update(
            location="top_left",
            label_text_font_size="10px",
            background_fill_alpha=0,
            border_line_alpha=0,
        )
        panel.x_range.range_padding = panel.y_range.range_padding = 0.2
        self._points(panel, "composite", "response")
        return panel

    def _outliers(self) -> Any:
        panel = _panel(
            "Leverage and outliers, with the Cook contour",
            "Leverage ratio",
            "Squared standardized residual",
            x_range=(0, 1),
            y_range=(0, 1),
            name="outliers",
        )
        panel.line(
            "x", "y", source=self.parts["contour"], color=GREY, line_dash="dashed"
        )
        self._points(panel, "ratio", "square")
        self.parts.update(across=panel.x_range, up=panel.y_range)
        return panel

    def _table(self) -> Any:
        digits = models.ScientificFormatter(precision=4, text_align="right")
        columns = [
            models.TableColumn(field="label", title="Row"),
            *(
                models.TableColumn(field=key, title=title, formatter=digits)
                for key, title in _FIGURES.items()
            ),
        ]
        table = self.parts["table"] = models.DataTable(
            source=self.parts["top"],
            columns=columns,
            index_position=None,
            sortable=False,
            reorderable=False,
            width=_SIZE["width"] - 20,
            height=_SIZE["height"] - 50,
        )
        return layouts.column(_text("<b>Most influential rows</b>"), table)

    def _connect(self) -> None:
        """Embed the values at all stops, and run page.js whenever a control changes."""
        shown, parts = self.shown, self.parts
        flat = {**shown.by_stop, **shown.by_row}
        # A source is the compact way to ship arrays: one row, with an array a cell.
        store = {key: [np.ravel(values).astype(float)] for key, values in flat.items()}
        script = (resources.files("penreg._plots") / "page.js").read_text("utf-8")
        arguments = {
            "parts": parts,
            "store": models.ColumnDataSource(store),
            "listed": LISTED,
        }
        self.callback = models.CustomJS(args=arguments, code=script)
        for slider in (parts["path"], parts["level"]):
            slider.js_on_change("value", self.callback)
        for source in (parts["rows"], parts["top"]):
            source.selected.js_on_change("indices", self.callback)
