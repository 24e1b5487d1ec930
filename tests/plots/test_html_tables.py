"""Summaries as HTML, measured in headless Chromium."""

import io
import itertools
import sys

import pandas as pd
import pytest
from browsing import listed, slide
from zoo import make, table

import penreg
from penreg.results import Summary, Table

PLACE = "Côte d'Ivoire 東京"
NUMBERS = ["-1.5", "12.3456***", "(0.010)", "1.234e-07", "0.507*", "0.903 ", "nan"]
# For each column of figures, where the whole part of each number ends.
POINTS = r"""() => [...document.querySelectorAll("table.simpletable")]
  .filter(table => !table.rows[0].querySelector("td"))
  .flatMap(table => [...table.rows[0].cells].slice(1).map((_, j) =>
    [...table.rows].slice(1).flatMap(row => {
      const text = row.cells[j + 1].firstChild, range = new Range();
      const whole = text?.data.match(/^\(?-?(\d+|nan)/);
      if (!whole) return [];
      range.setStart(text, 0);
      range.setEnd(text, whole[0].length);
      return [range.getBoundingClientRect().right];
    })))"""
# JupyterLab's template, without the scripts that it would fetch from the network.
OFFLINE = """{% extends "lab/index.html.j2" %}
{% block html_head_js %}{% endblock %}
{% block html_head_js_mathjax %}{% endblock %}
{% block html_head_js_mermaidjs %}{% endblock %}"""


def awkward():
    rows = [[f"{PLACE} {i}", cell, cell] for i, cell in enumerate(NUMBERS)]
    return Summary([Table("Título", ["", "first", "second"], rows)], [PLACE])


def assert_aligned(page):
    columns = page.evaluate(POINTS)
    assert max(map(len, columns)) >= 5
    assert all(max(x) - min(x) < 0.5 for x in columns if x)


@pytest.fixture
def opened(browser, tmp_path):
    page, file = browser.new_page(), tmp_path / "page.html"

    def opened(text, encoding="utf-8"):
        file.write_text(text, encoding)
        page.goto(file.as_uri())
        return page

    yield opened
    page.close()


def test_decimal_points_line_up(opened):
    for summary in (awkward(), make("gam").fit().summary()):
        assert_aligned(opened(summary.as_html()))


def test_headers_stand_apart(opened):
    page = opened(make("ridge").fit().summary().tables[1].as_html())
    boxes = page.locator("tr:first-child th:not(:empty)").evaluate_all(
        "all => all.map(th => { const range = new Range(); "
        "range.selectNodeContents(th); return range.getBoundingClientRect() })"
    )
    assert min(b["left"] - a["right"] for a, b in itertools.pairwise(boxes)) > 12


def test_accents_need_no_charset(opened):
    page = opened(awkward().as_html(), "cp1252")
    assert page.inner_text("li") == PLACE
    assert page.inner_text("caption") == "Título"


def test_a_narrow_dark_page(opened):
    page = opened(f'<body style="color:#eee;background:#111">{awkward().as_html()}')
    page.set_viewport_size({"width": 240, "height": 600})
    assert page.evaluate("document.documentElement.scrollWidth") <= 240
    colours = page.locator("td, th, caption, li").evaluate_all(
        "all => all.map(getComputedStyle).flatMap(s => [s.color, s.borderTopColor])"
    )
    assert set(colours) == {"rgb(238, 238, 238)"}


def test_pandas_reads_the_cells_as_numbers():
    pytest.importorskip("lxml")
    shown = penreg.ridge("y ~ x + z", table()).fit().summary().tables[1]
    (frame,) = pd.read_html(io.StringIO(shown.as_html()), index_col=0)
    assert list(frame.index) == [row[0] for row in shown.rows]
    assert frame.to_numpy().tolist() == [list(map(float, v[1:])) for v in shown.rows]


def test_a_real_notebook(browser, tmp_path):
    nbconvert = pytest.importorskip("nbconvert")
    from nbclient import execute
    from nbformat.v4 import new_code_cell, new_notebook

    sources = [
        f"import sys; sys.path[:0] = {sys.path!r}\n"
        "import zoo; model = zoo.make('ridge'); model.fit().summary()",
        "model.explore()",
    ]
    notebook = execute(new_notebook(cells=list(map(new_code_cell, sources))))
    for theme in ("light", "dark"):
        exporter = nbconvert.HTMLExporter(theme=theme, raw_template=OFFLINE)
        file = tmp_path / f"{theme}.html"
        file.write_text(exporter.from_notebook_node(notebook)[0], "utf-8")
        page, requests = browser.new_page(), []
        page.on("request", lambda request, seen=requests: seen.append(request.url))
        page.goto(file.as_uri())
        assert_aligned(page)
        ink = page.locator("td").first.evaluate("td => getComputedStyle(td).color")
        assert ("255, 255, 255" in ink) == (theme == "dark")
        page.locator("iframe").scroll_into_view_if_needed()
        frame = page.frames[-1]
        frame.wait_for_selector("#table tbody tr")
        before = listed(frame)
        slide(frame, 0, 3)
        assert listed(frame) != before
        assert {v for v in requests if not v.startswith("data:")} == {file.as_uri()}
        page.close()
