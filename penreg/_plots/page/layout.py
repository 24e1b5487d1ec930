"""The interactive page: Bokeh's panels in page.html, moved by linking.js."""

import html
from typing import Any

import numpy as np

from penreg._plots import GREEN, GREY, require
from penreg._plots.inputs import LISTED, PageData
from penreg._plots.page import fit
from penreg._plots.page.panels import (
    FIGURES,
    HEIGHT,
    Linked,
    models,
    new_panel,
    read,
    script,
)


def render(shown: PageData) -> str:
    """The page as HTML, with its scripts and data inline."""
    page = _Page(shown)
    document = require("bokeh.document").Document()
    roots = [*page.sliders, *page.panels]
    with document.models.freeze():
        for root in roots:
            document.add_root(root)
    document.js_on_event("document_ready", *page.on_opening)
    plots = [i for i, root in enumerate(roots) if isinstance(root, models.Plot)]
    return require("bokeh.embed").file_html(
        document,
        require("bokeh.resources").Resources(mode="inline", log_level="warn"),
        "penreg explorer",
        template=read("page.html"),
        template_variables={
            "title_text": f"{shown.title}: {(shown.formula or page.name)[:120]}",
            "about": _about(shown),
            "panels": plots,
            "notes": [i for i in range(2, len(roots)) if i not in plots],
            "height": HEIGHT,
        },
    )


def _about(shown: PageData) -> str:
    said = [
        "Leverage ratios, residuals and Cook's distances are Obenchain's, scaled "
        "by the least-squares fit, so they differ from those of summary()."
        if shown.obenchain
        else "The leverage ratio is h / (1 - h), and residuals are standardized."
    ]
    if not shown.exact:
        said.append("They are one-step approximations.")
    if len(shown.labels) < shown.n:
        said.append(
            f"Thinned: {len(shown.labels):,} of {shown.n:,} rows are drawn: "
            "the most extreme at every step, and a random sample of the others."
        )
    return " ".join([*said, "Click or drag to select rows, with Shift to add more."])


def _status(shown: PageData, stop: int) -> str:
    """The figures of one stop as HTML, and what is undefined there."""
    at = {key: values[stop] for key, values in shown.by_stop.items()}
    flat = not shown.by_row["composite"][stop].any()
    lams = shown.lams.iloc[stop]
    figures = [(name, f"{lam:.4g}".replace("inf", "∞")) for name, lam in lams.items()]
    figures += [
        ("edf", f"{at['edf']:.2f}"),
        ("slope of the fit", f"{at['slope_ridge']:.4f}"),
        (
            "slope of the re-regression",
            "undefined" if flat else f"{at['slope_vrr']:.4f}",
        ),
    ]
    spans = [f"{html.escape(str(name))} <b>{value}</b>" for name, value in figures]
    if stop == shown.chosen:
        spans.insert(0, "<b>▲ Chosen by fit()</b>")
    said = []
    if at["limit"]:
        said.append("No fit is unique at lam = 0. This is the limit as lam falls to 0.")
    if flat:
        said.append("The fit is a constant, so there is nothing to regress on.")
    undefined = np.isnan(shown.by_row["ratio"][stop] * shown.by_row["resid"][stop])
    if np.isnan(shown.by_row["ratio"][stop]).any():
        count = "every row" if undefined.all() else f"{undefined.sum():,} of the rows"
        said.append(
            f"The fit passes through {count} (leverage 1), where the leverage ratio, "
            "the standardized residual and Cook's distance are undefined."
        )
    elif undefined.any():
        said.append("With no residual variance, residuals cannot be standardized.")
    return "".join(f"<span>{s}</span>" for s in spans) + f"<em>{' '.join(said)}</em>"


class _Page(Linked):
    """The page's Bokeh models. `parts` holds those that linking.js updates."""

    def __init__(self, shown: PageData) -> None:
        super().__init__(shown)
        self.source("lines", "x", "ridge", "vrr")
        self.source("contour", "x", "y")
        several = np.isnan(shown.by_stop["lam"][0])
        title = "log10(lams / chosen lams)" if several else "log10 lam"
        self.axis = "Extent of shrinkage" if shown.by_extent else title
        self.parts.update(path=self._path_slider(), level=self._contour_slider())
        self.sliders = [self.parts["path"], self.parts["level"]]
        self.panels = [*fit.panels(self), self._reregression(), self._outliers()]
        self._connect()

    def _path_slider(self) -> Any:
        """The slider's value is the index of a stop, as stops are unevenly spaced."""
        stops, chosen = self.shown.stops.tolist(), self.shown.chosen
        mark = (
            ".noUi-base::before { content: '▲'; position: absolute; top: 100%; "
            f"left: {chosen / (len(stops) - 1):.2%}; translate: -50%; }}"
        )
        slider = models.Slider(
            start=0,
            end=len(stops) - 1,
            value=self.shown.start,
            format=models.CustomJSTickFormatter(
                args={"stops": stops}, code="return stops[Math.round(tick)].toFixed(2)"
            ),
            title=self.axis,
            sizing_mode="stretch_width",
            margin=(5, 5, 14, 5),
            stylesheets=[mark, ".bk-slider-title { white-space: normal }"],
            name="path",
        )
        move = models.CustomJS(
            args={"state": self.parts["state"], "stops": stops},
            code="const i = Math.round(cb_obj.value);"
            "state.data = { stop: [i], x: [stops[i]] }",
        )
        slider.js_on_change("value", move)
        return slider

    def _contour_slider(self) -> Any:
        shown, start = self.shown, self.shown.start
        cook = shown.by_row["ratio"][start] * shown.by_row["resid"][start] ** 2
        cook = np.nan_to_num(cook / shown.by_stop["divisor"][start])
        level = float(np.log10(max(cook.max(), 1e-12) / 2).round(1))
        return models.Slider(
            start=level - 2,
            end=level + 2,
            step=0.05,
            value=level,
            title="Cook contour",
            format=models.CustomJSTickFormatter(
                code="return (10 ** tick).toPrecision(2)"
            ),
            sizing_mode="stretch_width",
            margin=(5, 5, 14, 5),
            name="level",
        )

    def _reregression(self) -> Any:
        panel = new_panel(
            "The fit (black) and visual re-regression (green)",
            "Fitted value, standardized",
            f"{self.name[:30]}, standardized",
            name="reregression",
        )
        line = {"source": self.parts["lines"], "line_width": 2}
        panel.line("x", "ridge", color="black", **line)
        panel.line("x", "vrr", color=GREEN, line_dash="dotted", **line)
        self.points(panel, "composite", "response")
        return panel

    def _outliers(self) -> Any:
        panel = new_panel(
            "Leverage and outliers, with the Cook contour",
            "Leverage ratio",
            "Squared standardized residual",
            name="outliers",
        )
        panel.line(
            "x", "y", source=self.parts["contour"], color=GREY, line_dash="dashed"
        )
        # The axes reach from the origin to the rows, and ignore the endless contour.
        origin = panel.scatter([0], [0], size=0)
        points = self.points(panel, "ratio", "square")
        panel.x_range.renderers = panel.y_range.renderers = [origin, points]
        return panel

    def _connect(self) -> None:
        """Embed the values at all stops, and run the scripts when a control changes."""
        shown, parts = self.shown, self.parts
        flat = {
            key: shown.by_stop[key] for key in ("divisor", "slope_ridge", "slope_vrr")
        }
        flat |= {key: shown.by_row[key] for key in ("composite", "ratio", "resid")}
        # A source is the compact way to ship arrays: one row, with an array a cell.
        store = {key: [np.ravel(values).astype(float)] for key, values in flat.items()}
        linking = script(
            "tables.js",
            "linking.js",
            parts=parts,
            store=models.ColumnDataSource(store),
            statuses=[_status(shown, stop) for stop in range(len(shown.stops))],
            figures=FIGURES,
            listed=LISTED,
        )
        parts["level"].js_on_change("value", linking)
        parts["state"].js_on_change("data", linking, *self.followers)
        self.rows.selected.js_on_change("indices", linking, *self.followers)
        controls = script(
            "controls.js", path=parts["path"], rows=self.rows, chosen=shown.chosen
        )
        self.on_opening = [controls, linking, *self.followers]
