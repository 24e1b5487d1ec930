"""The interactive page, in headless Chromium."""

import numpy as np
import pytest
from browsing import NAMED, box, click, column, pixels, position, selected, slide
from zoo import close, influence, make, table

import penreg


@pytest.mark.filterwarnings("ignore:Obenchain's studentized")
def test_longley(show, longley):
    model = penreg.ridge("TOTEMP ~ .", longley, shape=-1.5)
    page = show(model.explore())
    for steps, extent, year in ((0, 0, "1951"), (10, 1, "1962"), (29, 4, "1949")):
        slide(page, 0, steps)
        while position(page) < extent - 1e-9:  # the chosen lam has a stop of its own
            slide(page, 0, 1)
        vrr = model.fit(extent=extent).visual_reregression()
        assert column(page, "top", "label")[0] == year
        cells = page.locator(".slick-row").first.inner_text().split()
        assert (cells[0], float(cells[1])) == (year, round(vrr.frame.cooks_d.max(), 4))
        close(column(page, "rows", "cook"), vrr.frame.cooks_d)
        close(column(page, "rows", "composite"), vrr.frame.composite)
        assert f"{vrr.slope_vrr:.4f}" in page.evaluate(f"{NAMED}('status').text")

    def contour():
        return (
            np.multiply(column(page, "contour", "x"), column(page, "contour", "y")) / 7
        )

    before = contour()
    slide(page, 1, 20)
    close(contour(), 10 * before)
    close(contour(), 10 ** page.evaluate(f"{NAMED}('level').value"))


def test_hovering_and_selecting(show, longley):
    frame = show(penreg.ridge("TOTEMP ~ .", longley).explore())
    x, y = pixels(frame, "outliers")[15]
    frame.page.mouse.move(x, y, steps=3)
    tip = frame.locator(".bk-tooltip-content", has_text="1962")
    assert "0.4667" in tip.inner_text()
    click(frame, "outliers", 15)
    assert selected(frame) == [15]
    assert box(frame, "outliers", [3, 4]) == selected(frame)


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
    assert page.locator(".slick-cell", has_text=hostile).count() >= 9
    if kind == "spline":
        close(column(page, "curve", "y"), res.predict(column(page, "curve", "x")), 1e-6)


def test_large_data_is_thinned_and_says_so():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30_000, 6)), rng.normal(size=30_000)
    x[23_456], y[23_456] = 6, 9
    page = penreg.Ridge(y, x).explore().as_html()
    assert len(page.encode()) < 10_000_000
    assert "Thinned" in page
    assert '"23456"' in page
