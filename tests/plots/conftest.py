"""Headless Chromium, for the tests of pages."""

import shutil

import pytest
from browsing import settle

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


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
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("console", lambda said: said.type == "error" and faults.append(said.text))
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    file = tmp_path / "page.html"

    def show(explorer, in_notebook=False, width=1300):
        page.set_viewport_size({"width": width, "height": 1200})
        explorer.save(file)
        if in_notebook:
            file.write_text(explorer._repr_html_(), "utf-8")
        page.goto(file.as_uri())
        frame = page.frames[-1]
        frame.wait_for_selector("#table tr")
        settle(frame)
        return frame

    yield show
    page.close()
    assert not faults
    assert {url for url in requests if not url.startswith("data:")} <= {file.as_uri()}
