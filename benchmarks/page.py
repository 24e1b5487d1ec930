"""The interactive page of 20,000 rows: its size, and its speed in headless Chromium."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

import penreg

MODELS = {
    "ridge": lambda data: penreg.ridge("y ~ .", data),
    "spline": lambda data: penreg.smoothing_spline("y ~ a", data),
    "additive": lambda data: penreg.gam("y ~ s(a) + s(b) + s(c)", data),
}
DRAWN = """async () => {
    for (const _ of [1, 2, 3]) await new Promise(requestAnimationFrame)
}"""


def seconds(action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def measure(model, page, file):
    def load():
        page.goto(file.as_uri())
        page.wait_for_selector("#table tr")
        page.evaluate(DRAWN)

    def step():
        page.keyboard.press("ArrowRight")
        page.evaluate(DRAWN)

    making = seconds(lambda: model.explore().save(file))
    opening = seconds(load)
    page.locator(".noUi-handle").first.focus()
    stepping = np.median([seconds(step) for _ in range(7)])
    return file.stat().st_size / 1e6, making, opening, stepping


if __name__ == "__main__":
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        print("The interactive page is left out: no Chromium is on the PATH.\n")
        sys.exit()
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(20_000, 6)), columns=list("abcdef"))
    data["y"] = rng.normal(np.sin(6 * data.a) + data.b)
    print(".. csv-table:: The interactive page of 20,000 rows")
    print("   :header: Model, MB, Seconds to make, To open, To step\n")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu"]
        )
        page = browser.new_page(viewport={"width": 1300, "height": 950})
        for name, make in MODELS.items():
            found = measure(make(data), page, Path(folder, f"{name}.html"))
            print(f"   {name}, " + ", ".join(f"{v:.2f}" for v in found))
    print()
