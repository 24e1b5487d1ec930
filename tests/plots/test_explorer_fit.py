"""The page's curves, and its fit without the selected rows."""

import numpy as np
import pandas as pd
import pytest
from browsing import NAMED, box, click, column, position, selected, settle, slide
from zoo import close, make, table

import penreg
from penreg._results.figures import explorer

GONE = [3, 11, 12, 30]


def grouped(n, levels):
    data = table(n)
    data["id"] = np.arange(n) % levels
    data["y"] += np.random.default_rng(1).normal(size=levels)[data["id"]]
    return data


def wide():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(35, 60))
    return penreg.Ridge(x[:, :5].sum(axis=1) + rng.normal(size=35), x)


def tied():
    data = table(60)
    return data.assign(x=data["x"].round(0) + data["z"].round(0) / 16)


def scattered(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    return pd.DataFrame({"x": x, "y": np.sin(9 * x) + rng.normal(0, 0.3, n)})


def gam(terms, data=None, **options):
    return penreg.gam(f"y ~ {terms}", table(60) if data is None else data, **options)


MODELS = {
    "ridge": lambda: make("ridge", weights="w"),
    "shaped": lambda: make("ridge", shape=-1.0),
    "wide": wide,
    "penalized": lambda: make("penalized"),
    "spline": lambda: make("spline", scattered(150)),
    "quintic": lambda: make("spline", penalty_order=3),
    "tied": lambda: make("spline", tied(), weights="w"),
    "thin_plate": lambda: make("thin_plate", weights="w"),
    "low_rank": lambda: make("low_rank"),
    "additive": lambda: gam("s(x) + s(z) + g", weights="w"),
    "held": lambda: gam("s(x, sp=2) + s(z) + w"),
    "random": lambda: gam("s(x) + s(id, bs='re')", grouped(60, 8)),
    "absorbed": lambda: gam("s(x) + s(id, bs='re')", grouped(450, 210)),
    "fixed": lambda: gam("s(x) + z | id", grouped(60, 8)),
    "thinned": lambda: gam("s(x) + z", table(2100)),
}


def lam_at(model, shown, stop):
    lam = shown.by_stop["lam"][stop]
    if not np.isnan(lam):
        return lam
    chosen = model.fit().lam  # a lam of 2 was given, and does not move
    return chosen.where(chosen == 2, 10 ** shown.stops[stop] * chosen)


def drawn(model, fit, traces, grids):
    """What the page should draw of a fit, or of a fit without rows."""
    kind, parts = model._description.kind, []
    for name, x, z in grids:
        if z is not None:
            parts.append(fit.predict({"x": x, "z": z}))
        elif kind != "gam":
            parts.append(fit.predict(x))
        elif "id" in name:
            parts.append(fit.params[[f"{name}[{level}]" for level in x]])
        else:
            new = {"x": x, "z": x, "w": x, "g": ["a"] * len(x), "id": [0] * len(x)}
            terms = model._description.sample.design.terms
            others = [term.name for term in terms if term.name != name]
            parts.append(fit.predict(new, exclude=others))
    params = fit.params.rename(str)[traces] if traces else []
    if kind == "ridge":
        params = params * scales(model)[traces]
    return np.concatenate([*parts, params])


def scales(model):
    res = model.fit(1.0)
    return (res.params_scaled / res.params).rename(str)


@pytest.mark.parametrize("kind", MODELS)
def test_the_axes_of_the_path_delete_rows_at_every_lam(kind):
    model = MODELS[kind]()
    shown = explorer.page_data(model._description)
    fit = shown.fit
    u, factors, shrinkage, loadings, root = fit.deletion
    assert np.isfinite(factors).all()
    grids = [(v.name, v.labels or v.x, v.z) for v in fit.views]
    for stop in (3, shown.chosen, len(shown.stops) - 3):
        res = model.fit(lam_at(model, shown, stop))
        shrunk, e = u[GONE] * factors[stop], (fit.resid[stop] * root)[GONE]
        block = np.eye(len(GONE)) - shrunk @ u[GONE].T
        if len(shrinkage):
            block = u[GONE] * shrinkage[stop] @ u[GONE].T
        move = np.linalg.solve(block, e) @ shrunk
        close(fit.values[stop], drawn(model, res, fit.traces, grids), 1e-7)
        expected = drawn(model, res.delete(shown.labels[GONE]), fit.traces, grids)
        close(fit.values[stop] - loadings @ move, expected, 1e-7)


def note(page):
    return page.evaluate(f"{NAMED}('fit note').text")


def select(page, rows):
    page.evaluate(f"{NAMED}('rows').selected.indices = {list(rows)}")
    settle(page)


def dashed(page):
    lines = f"{NAMED}('traces without').data.ys.map((line) => Array.from(line))"
    return np.transpose(page.evaluate(lines))


@pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
def test_clicked_rows_leave_the_trace(show):
    data = table().assign(lone=np.arange(40) == 7)
    model = penreg.ridge("y ~ x + z + lone", data)
    page, shown = show(model.explore()), explorer.page_data(model._description)
    assert page.evaluate(f"{NAMED}('chosen').location") == shown.stops[shown.chosen]
    click(page, "reregression", 20)
    click(page, "reregression", 7, shift=True)
    rows = selected(page)
    assert {7, 20} <= set(rows)
    # Least squares needs row 7, for the column that is zero in all others.
    assert "is undetermined</b>" in note(page)
    lines = dashed(page)
    assert np.isnan(lines[0]).all()
    for stop in (1, 12, 25):
        gone = model.fit(shown.by_stop["lam"][stop]).delete(data.index[rows])
        close(lines[stop], drawn(model, gone, shown.fit.traces, []), 1e-8)
    slide(page, 0, 2)
    assert "is dashed" in note(page)
    select(page, [])
    assert not len(dashed(page))


def test_boxed_rows_leave_the_curves_and_the_zoom_stays(show):
    data = table(80)
    data.loc["r0", "w"] = 0.0
    model = gam("s(x) + s(z) + offset(w)", data, weights="w")
    page, active = show(model.explore()), data[1:]
    rows = box(page, "view 0", np.argsort(active["x"].to_numpy())[30:38])
    assert selected(page) == rows
    page.evaluate(
        f"""Bokeh.index.find_one({NAMED}('view 1')).update_range({{
        xrs: new Map(),
        yrs: new Map([[{NAMED}('view 1').y_range, {{start: -1, end: 1}}]])}})"""
    )
    slide(page, 0, -3)
    assert page.evaluate(f"{NAMED}('view 1').y_range.end") == 1
    res = model.fit(10 ** position(page) * model.fit().lam)
    for j, name in enumerate(["s(x)", "s(z)"]):
        x = column(page, f"curve {j}", "x")
        new = pd.DataFrame({"x": x, "z": x, "w": 0.0})
        others = ["Intercept", "s(z)" if j == 0 else "s(x)"]
        band = res.get_prediction(new, exclude=others).conf_int()
        close(column(page, f"curve {j}", "lower"), band["lower"], 1e-6)
        close(column(page, f"curve {j}", "upper"), band["upper"], 1e-6)
        gone = res.delete(active.index[rows]).predict(new, exclude=others)
        close(column(page, f"curve {j}", "without"), gone, 1e-8)
        partial = res.predict(active, exclude=others) - active["w"] + res.resid[1:]
        close(column(page, "rows", f"y{j}"), partial, 2e-3)
        title = page.evaluate(f"{NAMED}('view {j}').title.text")
        assert title.startswith(f"{name}: lam {res.lam[name]:.4g}; edf ")
    select(page, range(51))
    assert "the most is 50" in note(page)
    assert np.isnan(column(page, "curve 0", "without")).all()


@pytest.mark.parametrize("kind", ["tied", "thin_plate"])
def test_a_spline_without_rows_in_the_page(show, kind):
    model = MODELS[kind]()
    page = show(model.explore())
    select(page, GONE)
    x = column(page, "curve 0", "x")
    z = column(page, "curve 0", "z") if kind == "thin_plate" else None
    gone = model.fit().delete(table(60).index[GONE])
    expected = drawn(model, gone, [], [("", x, z)])
    close(column(page, "curve 0", "without"), expected, 1e-8)


def test_wide_data_loses_rows_even_where_the_fit_interpolates(show):
    model = wide()
    page, shown = show(model.explore()), explorer.page_data(model._description)
    select(page, GONE)
    lines = dashed(page)
    for stop in (shown.chosen, shown.start):
        gone = model.fit(lam_at(model, shown, stop)).delete(GONE)
        close(lines[stop], drawn(model, gone, shown.fit.traces, []), 1e-8)


@pytest.mark.parametrize("kind", ["spline", "gam"])
def test_a_band_allows_for_groups(kind):
    model = make(kind, grouped(60, 12), groups="id")
    shown = explorer.page_data(model._description)
    x, others = shown.fit.views[0].x, ["Intercept", "s(z)"] if kind == "gam" else None
    band = model.fit().get_prediction({"x": x, "z": x}, exclude=others).conf_int()
    assert np.isnan(shown.fit.reach[0]).all() == (kind == "spline")
    assert ("chosen lam only" in shown.fit.notes[0]) == (kind == "spline")
    close(
        2 * shown.fit.reach[shown.chosen, : len(x)], band["upper"] - band["lower"], 1e-8
    )
    assert "jackknife-bias" in shown.fit.notes[0]


def test_the_page_says_what_it_leaves_out(show):
    page = show(make("poisson").explore())
    select(page, GONE)
    assert "Gaussian fits only" in note(page)
    assert np.isnan(column(page, "curve 0", "without")).all()
    large = explorer.page_data(make("spline", scattered(700))._description)
    assert large.fit.deletion == "the page would grow too large"
    cube = explorer.page_data(gam("s(x, z, w, k=15)")._description)
    assert "s(x, z, w" in cube.fit.notes[0]
