"""The plots show the numbers that the tables hold."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from zoo import close, every_model, influence, make, python, table

import penreg


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot called show"))
    yield
    plt.close("all")


@pytest.fixture
def ridge(gnp):
    return penreg.ridge("log(GNP) ~ .", gnp).fit(0.08)


def tagged(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def points(ax, *gids):
    found = [
        tagged(ax, gid)[0].get_offsets() for gid in gids or ("ordinary", "flagged")
    ]
    return ordered(*np.vstack(found).T)


def ordered(x, y):
    return np.array(sorted(zip(x, y, strict=True)))


def names(ax):
    return {note.get_text() for note in ax.texts if note.get_visible()}


@every_model
def test_diagnostics(kind):
    res = make(kind, weights="w").fit(1)
    frame, fig = influence(res), res.plot_diagnostics()
    by_fit, normal, leverage, index = fig.axes
    close(points(by_fit), ordered(res.fittedvalues, res.resid_pearson))
    quantiles = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    scores = res.resid_quantile if kind == "poisson" else frame.student_resid
    close(points(normal), ordered(quantiles, np.sort(scores)))
    close(points(leverage), ordered(frame.hat_diag, frame.standard_resid))
    close(points(index), ordered(range(40), frame.cooks_d))
    for line in tagged(leverage, "contour"):
        h, r = line.get_xydata()[:250].T
        close(r**2 * h / (1 - h) / res.edf, float(line.get_label().split()[1]))
    assert ("one-step" in index.get_title("left")) == (kind == "poisson")


@every_model
def test_every_plot_draws_with_awkward_labels_and_zero_weights(kind):
    data = table().rename(index=lambda name: f"${name}^\\x{{$", columns={"x": "$\\x$"})
    data.iloc[0, -1] = 0
    res = make(kind, data, "y ~ `$\\x$`", weights="w").fit(1)
    found = res.get_influence()
    for draw in (
        *(res.plot_fit, res.plot_terms, res.jackknife().plot, found.local().plot),
        *(found.plot_influence, res.model.path(n=4).plot),
    ):
        fig = draw()
        fig.draw_without_rendering()  # raises if a label is read as mathematics
        assert fig.axes[0].has_data()


def test_flagged_rows_are_named_without_overlap(ridge):
    found = ridge.get_influence()
    frame, marks = found.summary_frame(), found.flags().drop(columns="fvaratio")
    flagged = marks.any(axis=1)
    for fig, x, y in (
        (found.plot_influence(), frame.hat_diag, frame.student_resid),
        (found.plot_leverage_resid2(), ridge.resid**2 / ridge.ssr, frame.hat_diag),
    ):
        fig.canvas.draw()
        (ax,) = fig.axes
        close(points(ax, "flagged"), ordered(x[flagged], y[flagged]))
        assert names(ax) == set(frame.index[flagged])
        boxes = [plt.Text.get_window_extent(note) for note in ax.texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_index_plots_have_their_cutoffs(ridge):
    found, (_, ax) = ridge.get_influence(), plt.subplots()
    assert found.plot_index("dffits", ax) is ax.figure
    values, cutoff = found.dffits
    close([line.get_ydata()[0] for line in tagged(ax, "cutoff")], [-cutoff, cutoff])
    assert names(ax) == set(values.index[values.abs() > cutoff])
    (ax,) = found.plot_index("welsch").axes
    close(points(ax)[:, 1], found.distances().welsch)
    with pytest.raises(penreg.PenregError, match="Did you mean 'cooks_d'"):
        found.plot_index("cook_d")


def check_band(ax, frame):
    close(tagged(ax, "curve")[0].get_ydata(), frame["mean"])
    heights = tagged(ax, "band")[0].get_paths()[0].vertices[:, 1]
    close(
        [heights.min(), heights.max()],
        [frame.mean_ci_lower.min(), frame.mean_ci_upper.max()],
    )


@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.parametrize(
    ("fitter", "term"),
    [(penreg.smoothing_spline, "times"), (penreg.gam, "s(times, k=20)")],
)
def test_a_fit_with_its_band(mcycle, fitter, term, dates):
    if dates:
        mcycle["times"] = pd.Timestamp("2020") + pd.to_timedelta(mcycle.times, "D")
    res = fitter(f"accel ~ {term}", mcycle).fit(cov_type="jackknife-bias")
    (ax,) = res.plot_fit(alpha=0.1).axes
    at = tagged(ax, "curve")[0].get_xdata()
    check_band(ax, res.get_prediction({"times": at}).summary_frame(0.1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("times", "accel")
    assert len(points(ax)) == 133


def test_a_thin_plate_fit_is_a_map():
    data = penreg.datasets.load("topo")
    res = penreg.thin_plate_spline("z ~ x + y", data).fit(1)
    ax = res.plot_fit().axes[0]
    close(points(ax), ordered(data.x, data.y))
    lines = next(c for c in ax.collections if getattr(c, "filled", None) is False)
    on_line = pd.DataFrame(lines.get_paths()[4].vertices, columns=["x", "y"])
    close(res.predict(on_line), lines.levels[4], 1e-3)


def test_terms():
    data = table(90)
    res = penreg.gam("y ~ g + w + s(x) + s(z, by=g, k=5)", data).fit(1)
    by_title = {ax.get_title("left").split(",")[0]: ax for ax in res.plot_terms().axes}
    assert list(by_title) == list(res.term_edf.index[1:])
    for term, name in (("s(x)", "x"), ("w", "w"), ("s(z):g[b]", "z")):
        ax = by_title[term]
        new = pd.DataFrame({name: tagged(ax, "curve")[0].get_xdata(), "g": "b"})
        check_band(ax, res.partial_effect(term, new))
    close(tagged(by_title["s(z):g[b]"], "rug")[0].get_xdata(), data.z[data.g == "b"])
    close(tagged(by_title["g"], "curve")[0].get_ydata(), [0, *res.params.iloc[1:3]])


@pytest.mark.parametrize(
    "term", ["te(x, z)", "x:z", "x:g", "g:I(x > 4)", "s(g, bs='re')"]
)
def test_terms_of_two_variables_and_random_effects(term):
    fig = penreg.gam(f"y ~ 0 + {term}", table(90)).fit(1).plot_terms()
    assert fig.axes[0].has_data()
    assert fig.axes[0].get_xlabel()[0] in "xg"


@pytest.mark.parametrize("x", ["lam", "edf", "extent"])
def test_the_trace(ridge, x):
    model = ridge.model
    path = model.path([0, 0.08, 3])
    top, bottom = path.plot(x).axes
    close(
        tagged(bottom, "criterion")[0].get_xydata(),
        ordered(path.criteria[x], path.criteria.gcv),
    )
    best = model.fit()
    close(tagged(bottom, "chosen")[0].get_xydata(), [[getattr(best, x), best.gcv]])
    middle = {
        line.get_label().strip(): line.get_ydata()[1] for line in tagged(top, "trace")
    }
    close(pd.Series(middle).sort_index(), ridge.params_scaled.iloc[1:].sort_index())


def test_the_trace_of_a_statistic(ridge):
    path = ridge.model.path(n=9)
    for line in tagged(path.plot(name="dffits").axes[0], "trace"):
        close(line.get_ydata(), path.influence("dffits").loc[line.get_label().strip()])


def test_table_3_as_a_forest_plot(ridge):
    jackknife = ridge.jackknife(scaled=True)
    (ax,) = jackknife.plot().axes
    close(tagged(ax, "jackknifed")[0].get_xdata(), jackknife.params.iloc[1:])
    for gid, expected in (
        ("fit interval", jackknife.conf_int().loc["INFD"]),
        ("least squares (t interval) interval", [-3.012, -0.729]),
    ):
        close(tagged(ax, gid)[0].get_segments()[0][:, 0], expected, 1e-4)


def test_local_influence(ridge):
    found = ridge.get_influence()
    expected = [
        *found.local().directions.T.to_numpy(),
        found.estimating_residual_norms(),
    ]
    close([points(ax)[:, 1] for ax in found.local().plot().axes], expected)


def test_reregression(longley):
    vrr = (
        penreg.ridge("TOTEMP ~ .", longley, shape=-1.5)
        .fit(extent=1)
        .visual_reregression()
    )
    lines, outliers = vrr.plot().axes
    frame = vrr.frame
    close(points(lines), ordered(frame.composite, frame.response))
    slopes = [line.get_ydata()[1] / line.get_xdata()[1] for line in lines.lines]
    close(slopes, [vrr.slope_ridge, vrr.slope_vrr])
    close(points(outliers), ordered(frame.leverage_ratio, frame.standard_resid**2))
    for line in tagged(outliers, "contour"):
        close(line.get_xydata().prod(axis=1) / 7, float(line.get_label().split()[1]))
    assert names(outliers) == {"1962", "1956", "1950"}


def test_thinning_spares_every_flagged_row():
    rng = np.random.default_rng(0)
    res = penreg.Ridge(rng.standard_t(5, 200_000), rng.normal(size=(200_000, 3))).fit(1)
    found, frame = res.get_influence(), influence(res)
    flagged = frame[found.flags().drop(columns="fvaratio").any(axis=1)]
    (ax,) = found.plot_influence().axes
    close(points(ax, "flagged"), ordered(flagged.hat_diag, flagged.student_resid))
    assert len(points(ax, "ordinary")) < 90_000


def test_without_the_extra_the_error_gives_the_command():
    code = """
import sys, penreg
sys.modules["matplotlib"] = sys.modules["bokeh"] = None
model = penreg.Ridge([1, 3, 2, 5], [1, 2, 3, 4])
for draw in (model.fit().plot_fit, model.fit().plot_diagnostics, model.explore):
    try:
        draw()
    except penreg.errors.MissingExtraError as error:
        print(error)
"""
    assert python(code).count('pip install ".[plot]"') == 3


@every_model
def test_a_deleted_fit_is_drawn_beside_the_whole(kind):
    res = make(kind).fit("reml")
    ax = res.delete(["r2", "r7"], reselect=True).plot().axes[0]
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names[0].startswith(f"all rows: edf {res.edf:.2f}")
    assert names[1].startswith("without r2, r7")


def test_estimating_residuals_against_a_column():
    found = make("ridge").fit().get_influence()
    ax = found.plot_index("z", against="x").axes[0]
    shown = np.vstack([c.get_offsets() for c in ax.collections if c.get_gid()])
    expected = np.column_stack([table().x, found.estimating_residuals["z"]])
    close(np.sort(shown, axis=0), np.sort(expected, axis=0))
    assert found.local().plot(against="z").axes[-1].get_xlabel() == "z"
    assert len(found.plot_distances().axes) == 7


def test_term_plots_name_the_rows_that_bend_each_curve():
    res = penreg.gam("y ~ g + s(x, by=g, k=5) + s(z)", table(90)).fit(1)
    *_, last, curves = axes = res.plot_terms(
        ["g", "s(z)", *res.term_edf.index[2:5]], overlay=True
    ).axes
    assert names(last) == set(res.get_influence().by_term()["s(z)"].nlargest(3).index)
    assert len(tagged(curves, "curve")) == 3
    assert len({ax.get_ylim() for ax in axes}) == 1
    (partial,) = tagged(last, "residuals")
    close(partial.get_offsets()[:, 1], res.partial_effect("s(z)")["mean"] + res.resid)


@pytest.mark.parametrize("beside", ["", "s(x, k=5) + "])
def test_random_curves_are_overlaid_level_by_level(beside):
    res = penreg.gam(f"y ~ {beside}s(x, g, bs='fs', k=4)", table()).fit(1)
    ax = res.delete(["r1"]).plot().axes[bool(beside)]
    assert [line.get_linestyle() for line in ax.lines] == ["-"] * 3 + ["--"] * 3


def test_a_wild_row_is_counted_and_does_not_flatten_the_curve():
    d = table(90)
    d.loc["r3", "y"] += 500
    (ax,) = penreg.gam("y ~ s(x)", d, family="t").fit().plot_terms().axes
    (curve,), (count,) = tagged(ax, "curve"), tagged(ax, "beyond count")
    assert np.ptp(curve.get_ydata()) > np.ptp(ax.get_ylim()) / 4
    assert count.get_text() == "Off the scale: 1 above"
    close(tagged(ax, "beyond")[0].get_offsets()[:, 0], [d.x["r3"]])


def test_the_q_q_plot_of_a_binary_response_is_straight():
    d = table(400).assign(y=np.random.default_rng(1).uniform(size=400) < 0.1)
    ax = penreg.ridge("y ~ x", d, family="binomial").fit(0).plot_diagnostics().axes[1]
    assert ax.get_ylabel() == "Quantile residual"
    assert np.corrcoef(tagged(ax, "ordinary")[0].get_offsets().T)[0, 1] > 0.99
