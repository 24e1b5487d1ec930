"""The interactive page, laid out with Bokeh. linking.js moves it along the path."""

import html
from importlib import resources
from typing import Any

import numpy as np

from penreg._plots import GREEN, GREY, require
from penreg._plots.inputs import LISTED, PageData
from penreg._plots.page import fit
from penreg._plots.page.panels import FIGURES, SIZE, Linked, new_panel

models = require("bokeh.models")
layouts = require("bokeh.layouts")


def render(shown: PageData) -> str:
    """The page as HTML, with its scripts and data inline."""
    page = _Page(shown)
    document = require("bokeh.document").Document()
    document.add_root(page.layout)
    document.js_on_event("document_ready", page.callback, *page.followers)
    inline = require("bokeh.resources").Resources(mode="inline", log_level="warn")
    return require("bokeh.embed").file_html(document, inline, "penreg explorer")


def _text(content: str, **options: Any) -> Any:
    return models.Div(text=content, disable_math=True, **options)


class _Page(Linked):
    """The page's Bokeh models. `parts` holds those that linking.js updates."""

    def __init__(self, shown: PageData) -> None:
        super().__init__(shown)
        self.source("top", "row", "label", *FIGURES)
        self.source("named", "label", "composite", "response", "square", "ratio")
        self.source("lines", "x", "ridge", "vrr")
        self.source("contour", "x", "y")
        sliders = self._sliders()
        self.parts["status"] = _text("", name="status", width=940)
        self.layout = layouts.column(
            _text(self._heading(), width=940),
            layouts.row(*sliders),
            self.parts["status"],
            layouts.row(*fit.panels(self), self._reregression()),
            layouts.row(self._outliers(), self._table()),
        )
        self._connect()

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
            start=0,
            end=len(stops) - 1,
            value=shown.start,
            format=models.CustomJSTickFormatter(
                args={"stops": stops.tolist()},
                code="return stops[Math.round(tick)].toFixed(2)",
            ),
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

    def _reregression(self) -> Any:
        panel = new_panel(
            "Visual re-regression",
            "Fitted value, standardized",
            f"{self.name}, standardized",
            name="reregression",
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
        self.points(panel, "composite", "response")
        return panel

    def _outliers(self) -> Any:
        panel = new_panel(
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
        self.points(panel, "ratio", "square")
        self.parts.update(across=panel.x_range, up=panel.y_range)
        return panel

    def _table(self) -> Any:
        digits = models.ScientificFormatter(precision=4, text_align="right")
        columns = [
            models.TableColumn(field="label", title="Row"),
            *(
                models.TableColumn(field=key, title=title, formatter=digits)
                for key, title in FIGURES.items()
            ),
        ]
        table = self.parts["table"] = models.DataTable(
            source=self.parts["top"],
            columns=columns,
            index_position=None,
            sortable=False,
            reorderable=False,
            width=SIZE["width"] - 20,
            height=SIZE["height"] - 50,
        )
        return layouts.column(_text("<b>Most influential rows</b>"), table)

    def _connect(self) -> None:
        """Embed the values at all stops, and run the scripts when a control changes."""
        shown, parts = self.shown, self.parts
        flat = {**shown.by_stop, **shown.by_row}
        # A source is the compact way to ship arrays: one row, with an array a cell.
        store = {key: [np.ravel(values).astype(float)] for key, values in flat.items()}
        script = (resources.files(__package__) / "linking.js").read_text("utf-8")
        arguments = {
            "parts": parts,
            "store": models.ColumnDataSource(store),
            "listed": LISTED,
        }
        self.callback = models.CustomJS(args=arguments, code=script)
        move = models.CustomJS(
            args={"state": parts["state"], "stops": shown.stops.tolist()},
            code="const i = Math.round(cb_obj.value);"
            "state.data = { stop: [i], x: [stops[i]] }",
        )
        parts["path"].js_on_change("value", move)
        parts["state"].js_on_change("data", self.callback)
        parts["level"].js_on_change("value", self.callback)
        for source in (parts["rows"], parts["top"]):
            source.selected.js_on_change("indices", self.callback)
        for follower in self.followers:
            parts["state"].js_on_change("data", follower)
            parts["rows"].selected.js_on_change("indices", follower)
