"""The interactive page, in headless Chromium."""

import shutil

import numpy as np
import pytest
from zoo import close, influence, make, table

import penreg

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
NAMED = "Bokeh.documents[0].get_model_by_name"


@pytest.fixture(scope="module")
def browser():
    found = [
        shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")
    ]
    if not any(found):
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=next(filter(None, found)), args=QUIET
        )


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page. Afterwards, it must have made no error and no request."""
    page, faults = browser.new_page(viewport={"width": 1100, "height": 950}), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda said: said.type == "error" and faults.append(said.text))
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    file = tmp_path / "page.html"

    def show(explorer, in_notebook=False):
        explorer.save(file)
        if in_notebook:
            file.write_text(explorer._repr_html_(), "utf-8")
        page.goto(file.as_uri())
        frame = page.frames[-1]
        frame.wait_for_function(
            f"window.Bokeh?.documents[0] && {NAMED}('top').data.row.length"
        )
        return frame

    yield show
    page.close()
    assert not faults
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]


def column(page, source, name):
    return page.evaluate(f"Array.from({NAMED}('{source}').data.{name})")


def selected(page, source):
    return page.evaluate(f"Array.from({NAMED}('{source}').selected.indices)")


def slide(page, which, steps):
    handle = page.locator(".noUi-handle").nth(which)
    for _ in range(abs(steps)):
        handle.press("ArrowRight" if steps > 0 else "ArrowLeft")


@pytest.mark.filterwarnings("ignore:Obenchain's studentized")
def test_longley(show, longley):
    model = penreg.ridge("TOTEMP ~ .", longley, shape=-1.5)
    page = show(model.explore())
    for steps, extent, year in ((0, 0, "1951"), (10, 1, "1962"), (30, 4, "1949")):
        slide(page, 0, steps)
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
    x, y = frame.evaluate(
        f"""() => {{
        const view = Bokeh.index.find_one({NAMED}('outliers'));
        const data = {NAMED}('rows').data;
        const box = view.el.getBoundingClientRect();
        return [box.x + view.frame.x_scale.compute(data.ratio[15]),
                box.y + view.frame.y_scale.compute(data.square[15])];
        }}"""
    )
    frame.page.mouse.move(x, y, steps=3)
    tip = frame.locator(".bk-tooltip-content", has_text="1962")
    assert "0.4667" in tip.inner_text()
    frame.page.mouse.click(x, y)
    frame.wait_for_function(f"{NAMED}('top').selected.indices.length")
    assert (selected(frame, "rows"), selected(frame, "top")) == ([15], [1])
    frame.locator(".slick-cell", has_text="1950").click()
    frame.wait_for_function(f"{NAMED}('rows').selected.indices[0] == 3")
    slide(frame, 0, 10)
    assert selected(frame, "rows") == [3]
    assert column(frame, "top", "label")[selected(frame, "top")[0]] == "1950"


@pytest.mark.parametrize("kind", ["penalized", "spline", "thin_plate", "poisson"])
def test_other_models_in_a_notebook_with_hostile_labels(show, kind):
    hostile = "</script><img src=x onerror=alert(1)>$$"
    data = table().rename(index=lambda v: hostile + v, columns={"x": f"$${hostile}"})
    model = make(kind, data, f"y ~ `$${hostile}`")
    page = show(model.explore(), in_notebook=True)
    slide(page, 0, -2)
    lam = 10 ** page.evaluate(f"{NAMED}('path').value")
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
