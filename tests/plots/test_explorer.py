"""The interactive page, in headless Chromium."""

import numpy as np
import pytest
from browsing import (
    NAMED,
    box,
    click,
    column,
    drag,
    listed,
    pixels,
    position,
    selected,
    settle,
    slide,
)
from zoo import close, influence, make, table

import penreg

# The size of a panel's frame, and the corners of each label in it.
LABELS = f"""(name) => {{
    const panel = {NAMED}(name);
    const labels = panel.center.find((m) => m.type == "LabelSet");
    const pen = document.createElement("canvas").getContext("2d");
    pen.font = `${{labels.text_font_size.value}} ${{labels.text_font.value}}`;
    const {{ u, v, text }} = labels.source.data;
    const corners = (t, i) => [-1, 1].map(
        (side) => [u[i] + side * pen.measureText(t).width / 2, v[i] + side * 5.5]);
    return [[panel.inner_width, panel.inner_height], text.map(corners)];
}}"""


@pytest.mark.filterwarnings("ignore:Obenchain's studentized")
def test_longley(show, longley):
    model = penreg.ridge("TOTEMP ~ .", longley, shape=-1.5)
    page = show(model.explore())
    for steps, extent, year in ((0, 0, "1951"), (10, 1, "1962"), (29, 4, "1949")):
        slide(page, 0, steps)
        while position(page) < extent - 1e-9:  # the chosen lam has a stop of its own
            slide(page, 0, 1)
        vrr = model.fit(extent=extent).visual_reregression()
        name, cook, *_ = listed(page)[0]
        assert (name, float(cook)) == (year, float(f"{vrr.frame.cooks_d.max():.4g}"))
        close(column(page, "rows", "cook"), vrr.frame.cooks_d)
        close(column(page, "rows", "composite"), vrr.frame.composite)
        assert f"{vrr.slope_vrr:.4f}" in page.inner_text("#status")

    def contour():
        return (
            np.multiply(column(page, "contour", "x"), column(page, "contour", "y")) / 7
        )

    before = contour()
    slide(page, 1, 20)
    close(contour(), 10 * before)
    close(contour(), 10 ** page.evaluate(f"{NAMED}('level').value"))


def test_a_selection_holds_any_rows_at_every_stop(show, gnp):
    page = show(penreg.ridge("log(GNP) ~ .", gnp).explore())
    malta, hong_kong = map(gnp.index.get_loc, ("Malta", "Hong Kong"))

    def holds(rows):
        assert selected(page) == sorted(rows)
        names = [cells[0] for cells in listed(page)]
        assert set(names[: len(rows)]) == set(gnp.index[rows])
        assert len(listed(page, ".selected")) == len(rows) == len(names) - 10

    assert "Hong Kong" not in page.inner_text("#table")
    click(page, "outliers", malta)
    holds([malta])
    click(page, "outliers", hong_kong)
    holds([hong_kong])
    click(page, "outliers", malta, shift=True)
    for steps in (0, 15, -15):
        slide(page, 0, steps)
        holds([malta, hong_kong])

    rightmost = np.argsort(column(page, "rows", "composite"))[-21:]
    boxed = box(page, "reregression", rightmost)
    assert len(boxed) == 21
    for key in ("End", "Home"):
        page.locator(".noUi-handle").first.press(key)
        holds(boxed)

    page.locator("#table tr", has_text="Malta").click()
    holds([malta])
    page.locator("#table tr", has_text="India").click(modifiers=["Shift"])
    holds([malta, gnp.index.get_loc("India")])
    page.click("#clear")
    holds([])


def test_focus_and_zoom_outlast_a_step(show, gnp):
    page = show(penreg.ridge("log(GNP) ~ .", gnp).explore())

    def limits(name):
        return page.evaluate(
            f"[{NAMED}('{name}').x_range, {NAMED}('{name}').y_range]"
            ".map((range) => [range.start, range.end])"
        )

    def press(name, tool):
        root = page.evaluate_handle(f"Bokeh.index.find_one({NAMED}('{name}')).el")
        root.query_selector(f".bk-tool-icon-{tool}").click()
        settle(page)

    names = {"outliers": "ratio", "reregression": "composite"}
    (malta,) = np.flatnonzero(gnp.index == "Malta")
    click(page, "outliers", malta)
    for name in names:
        whole, at = limits(name), pixels(page, name)
        press(name, "box-zoom")
        drag(page, at.min(0), (at.min(0) + at.max(0)) / 2)
        assert limits(name) != whole
    zoomed = [limits(name) for name in names]
    page.locator(".noUi-handle").first.focus()
    for _ in range(12):
        page.page.keyboard.press("ArrowRight")
        settle(page)
    assert column(page, "state", "stop") == [12]
    assert [limits(name) for name in names] == zoomed
    for name, key in names.items():
        press(name, "reset")
        (low, high), x = limits(name)[0], column(page, "rows", key)
        assert low < min(x) and max(x) < high < max(x) + 0.1 * (high - low)
    assert selected(page) == [malta]


@pytest.mark.filterwarnings("ignore:Obenchain's studentized")
def test_the_chosen_lam_in_a_narrow_window(show, longley):
    data = longley.rename(index=lambda year: f"The year {year} in the United States")
    model = penreg.ridge("TOTEMP ~ .", data)
    page, res = show(model.explore(), width=600), model.fit()
    assert "Chosen" not in page.inner_text("#status")
    page.click("#choose")
    assert f"Chosen by fit()lam {res.lam:.4g}" in page.inner_text("#status")
    close(position(page), res.extent)
    close(column(page, "rows", "cook"), res.visual_reregression().frame.cooks_d, 1e-12)

    assert page.evaluate("document.documentElement.scrollWidth") == 600
    assert page.locator("#listing").bounding_box()["width"] > 550
    for cells in list(zip(*listed(page), strict=True))[1:]:
        assert len({len(cell.partition(".")[2]) for cell in cells}) == 1

    box(page, "reregression", np.arange(16))
    for name in ("outliers", "reregression"):
        size, boxes = page.evaluate(LABELS, name)
        low, high = np.array(boxes).transpose(1, 0, 2)
        assert len(boxes) >= 3
        assert (low >= 0).all() and (high <= size).all()
        meet = ((low[:, None] < high) & (high[:, None] > low)).all(2)
        assert meet.sum() == len(boxes)  # each meets only itself


def test_a_tooltip_counts_tied_rows(show):
    x, y = np.repeat([[0.0, 1, 2, 3], [0, 2, 1, 4]], [1500, 5, 5, 1], axis=1)
    model = penreg.Ridge(y, x)
    page = show(model.explore())
    at, tip = pixels(page, "reregression"), page.locator("#tip")
    page.page.mouse.move(*at[0], steps=2)
    tip.get_by_text("and 1,496 more").wait_for()
    assert tip.bounding_box()["height"] < 200
    page.page.mouse.move(*at[-1], steps=2)
    tip.get_by_text("1510").wait_for()
    assert f"{influence(model.fit(0)).cooks_d.iloc[-1]:.4g}" in tip.inner_text()
    page.page.mouse.move(0, 0)
    tip.wait_for(state="hidden")


@pytest.mark.filterwarnings("ignore::penreg.errors.PenregWarning")
@pytest.mark.parametrize(
    ("shape", "said", "undefined"),
    [("wide", "every row", 12), ("collinear", "is unique", 0), ("alone", "1 of", 1)],
)
def test_what_is_undefined_at_lam_0_is_said(show, shape, said, undefined):
    x = np.random.default_rng(0).normal(size=(12, 30))
    y, designs = x[:, -1], {"wide": x[:, :-1], "collinear": x[:, [0, 1, 1]]}
    designs["alone"] = np.column_stack([x[:, :2], np.arange(12) == 3])
    page = show(penreg.Ridge(y, designs[shape]).explore())
    page.locator(".noUi-handle").first.press("Home")
    assert "lam 0e" in page.inner_text("#status")  # "e" begins "edf"
    assert said in page.inner_text("#status")
    assert np.isnan(column(page, "rows", "cook")).sum() == undefined
    assert page.inner_text("#table").count("undefined") == 3 * min(undefined, 10)
    assert "e+" not in page.inner_text("#table")


def test_the_lams_of_an_additive_model_move_together(show, ozone):
    model = penreg.gam("cbrt(ozone) ~ s(temperature) + s(wind)", ozone)
    page = show(model.explore(), width=600)
    for steps in (0, 2):
        slide(page, 0, steps)
        for name, lam in (model.fit().lam * 10 ** position(page)).items():
            assert f"lam of {name} {lam:.4g}" in page.inner_text("#status")
    assert page.evaluate("document.documentElement.scrollWidth") == 600


@pytest.mark.parametrize("kind", ["penalized", "spline", "thin_plate", "poisson"])
def test_other_models_in_a_notebook_with_hostile_labels(show, kind):
    hostile = "</script><img src=x onerror=alert(1)>$$"
    data = table().rename(index=lambda v: hostile + v, columns={"x": f"$${hostile}"})
    model = make(kind, data, f"y ~ `$${hostile}`")
    page = show(model.explore(), in_notebook=True)
    slide(page, 0, -2)
    lam = 10 ** position(page)
    res = model.fit(lam * model.fit().lam if kind == "poisson" else lam)
    expected = (
        res.visual_reregression().frame if kind == "penalized" else influence(res)
    )
    close(column(page, "rows", "cook"), expected.cooks_d, 1e-6)
    assert page.locator("#table td", has_text=hostile).count() == 10
    assert 0 <= page.evaluate("innerHeight - document.body.offsetHeight") < 5
    if kind == "spline":
        close(
            column(page, "curve 0", "y"),
            res.predict(column(page, "curve 0", "x")),
            1e-6,
        )


def test_large_data_is_thinned_and_says_so():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30_000, 6)), rng.normal(size=30_000)
    x[23_456], y[23_456] = 6, 9
    page = penreg.Ridge(y, x).explore().as_html()
    assert len(page.encode()) < 10_000_000
    assert "Thinned" in page
    assert '"23456"' in page
