"""Reading and working the interactive page as a user does, with mouse and keys."""

import numpy as np

NAMED = "Bokeh.documents[0].get_model_by_name"


def column(page, source, name):
    return page.evaluate(f"Array.from({NAMED}('{source}').data.{name})")


def selected(page):
    return sorted(page.evaluate(f"Array.from({NAMED}('rows').selected.indices)"))


def listed(page, which="tr"):
    """The cells of the table's rows."""
    lines = page.locator(f"#table tbody {which}").all_inner_texts()
    return [line.split("\t") for line in lines]


def position(page):
    """Where the path slider stands: an extent, or the log10 of a lam."""
    return column(page, "state", "x")[0]


def settle(page):
    """Wait until what the last event began has been drawn."""
    page.evaluate(
        "async () => { for (const _ of [1, 2, 3]) "
        "await new Promise(requestAnimationFrame) }"
    )


def slide(page, which, steps):
    handle = page.locator(".noUi-handle").nth(which)
    for _ in range(abs(steps)):
        handle.press("ArrowRight" if steps > 0 else "ArrowLeft")
    settle(page)


def pixels(page, panel):
    """The window's x and y of every row, in the panel of that name."""
    found = page.evaluate(
        f"""() => {{
        const panel = {NAMED}('{panel}'), rows = {NAMED}('rows');
        const {{ glyph }} = panel.renderers.find((r) => r.data_source === rows);
        const {{ el, frame }} = Bokeh.index.find_one(panel);
        el.scrollIntoView({{ block: "nearest" }});
        const box = el.getBoundingClientRect();
        return Array.from(rows.data[glyph.x.field], (x, i) => [
            box.x + frame.x_scale.compute(x),
            box.y + frame.y_scale.compute(rows.data[glyph.y.field][i]),
        ]);
        }}"""
    )
    return np.array(found)


def click(page, panel, row, shift=False):
    """Click the point of the row at this position in the data."""
    x, y = pixels(page, panel)[row]
    if shift:
        page.page.keyboard.down("Shift")
    page.page.mouse.click(x, y)
    if shift:
        page.page.keyboard.up("Shift")
    page.wait_for_timeout(320)  # a second click any sooner is a double click


def drag(page, start, end):
    mouse = page.page.mouse
    mouse.move(*start)
    mouse.down()
    mouse.move(*end, steps=4)
    mouse.up()
    settle(page)


def box(page, panel, rows):
    """Drag a box around these rows. Returns all the rows that lie inside it."""
    at = pixels(page, panel)
    low, high = np.floor(at[rows].min(0)) - 2, np.ceil(at[rows].max(0)) + 2
    drag(page, low, high)
    return np.flatnonzero(((at >= low) & (at <= high)).all(1)).tolist()
