"""However its rows are split, a Dask DataFrame gives every number that memory gives."""

import functools
import inspect
import itertools
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families

import penreg
from penreg import _limits

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
N = 150


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def rows():
    """With gaps, zero weights, and a rare level that is the baseline."""
    rng = np.random.default_rng(5)
    d = pd.DataFrame({"x": rng.uniform(0, 3, N), "z": rng.normal(size=N)})
    d["g"] = np.r_[["a"] * 14, rng.choice(list("bcd"), N - 14)]
    d["firm"], d["year"] = np.arange(N) // 15, 2000 + 10 * d.x
    eta = np.sin(2 * d.x) + 0.4 * d.z + 0.3 * (d.g == "c") + 0.4 * np.sin(d.firm)
    d["y"], d["n"] = eta + rng.normal(0, 0.5, N), rng.poisson(np.exp(eta))
    d["wide"] = rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, N))
    d["cost"] = rng.gamma(4, np.exp(eta) / 4)
    d["wins"] = rng.binomial(6, 1 / (1 + np.exp(-eta)))
    d["flag"] = rng.random(N) < 1 / (1 + np.exp(-eta))
    d["status"] = np.where(d.flag, "yes", "no")
    d["w"], d["o"] = rng.uniform(0.5, 2, N), rng.normal(0, 0.2, N)
    d.loc[40:49, "w"], d.loc[90:97, "x"] = 0.0, np.nan
    return d.set_axis(np.arange(N) + 1000)


def cut(data, *edges):
    return [data.iloc[a:b] for a, b in itertools.pairwise([0, *edges, len(data)])]


def lazy(parts):
    return dd.from_delayed(
        list(map(dask.delayed, parts)), meta=parts[0][:0], verify_meta=False
    )


SPLITS = {
    "by response": lambda d, y: cut(d.sort_values(y, kind="stable"), 25, 110),
    "by factor": lambda d, y: [part for _, part in d.groupby("g")][::-1],
    # These hold no row, one row, only zero weights and only gaps.
    "hollow": lambda d, y: cut(d, 0, 1, 40, 50, 90, 98, N),
    "labels restart": lambda d, y: [p.reset_index(drop=True) for p in cut(d, 50, 80)],
}
BAND = np.array([[0.0, 0, 0], [0, 2, -1], [0, -1, 2]])
LOG_GAMMA = families.Gamma(families.links.Log())
MODELS = {
    "ridge": (penreg.ridge, "y ~ x + g * z", {"weights": "w", "offset": "o"}),
    "additive": (
        penreg.gam,
        "y ~ g + s(x, by=g, k=4) + s(firm, bs='re')",
        {"weights": "w"},
    ),
    "tensor": (penreg.gam, "y ~ te(x, z, k=3) + C(g, Sum)", {}),
    "text response": (penreg.ridge, "status ~ x + z", {"family": "binomial"}),
    "logical response": (penreg.gam, "flag ~ s(x, k=4) + g", {"family": "binomial"}),
    "cbind": (
        penreg.ridge,
        "cbind(wins, 6 - wins) ~ x + g",
        {"family": "quasibinomial", "weights": "w"},
    ),
    "full penalty": (
        penreg.penalized,
        "n ~ x + z",
        {"penalty": BAND, "family": "poisson", "offset": "o"},
    ),
    "cubic in years": (
        penreg.gam,
        "n ~ year + I(year^2) + I(year^3) + s(z, k=4)",
        {"family": "poisson"},
    ),
    "gamma": (penreg.gam, "cost ~ s(x, k=5)", {"family": LOG_GAMMA, "weights": "w"}),
    "nb": (penreg.ridge, "wide ~ x + z", {"family": "nb", "weights": "w"}),
}
# The searches for alpha stop at five digits, and the cubic cancels about as many.
LOOSE = {"nb": 1e-4, "cubic in years": 1e-4}


def model(name, data):
    make, formula, options = MODELS[name]
    return make(formula, data, **options)


def pair(name, split):
    """The model of the partitions, and that of the same rows in memory."""
    response = MODELS[name][1].split(" ~")[0].removeprefix("cbind(").split(",")[0]
    parts = SPLITS[split](rows(), response)
    return model(name, lazy(parts)), model(name, pd.concat(parts))


def agree(found, expected, tolerance, what):
    if isinstance(expected, tuple):
        for a, b in zip(found, expected, strict=True):
            agree(a, b, tolerance, what)
        return
    if dask.is_dask_collection(found):
        found = found.compute()
    if isinstance(expected, pd.Series | pd.DataFrame):
        for a, b in zip(found.axes, expected.axes, strict=True):
            assert list(a) == list(b), what
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    size = np.abs(expected).max(initial=1e-4, where=np.isfinite(expected))
    assert_allclose(found, expected, 0, tolerance * size, err_msg=what)


def is_numeric(value):
    if isinstance(value, tuple):
        return all(map(is_numeric, value))
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind in "fiub" for dtype in value.dtypes)
    return np.asarray(value).dtype.kind in "fiub"


def read(view, member):
    """A property, or a method that needs no argument. None if there is no such."""
    try:
        value = getattr(view, member)
        if not inspect.ismethod(value):
            return value
        inspect.signature(value).bind()
    except TypeError:
        if not inspect.isfunction(getattr(type(view), member)):
            raise
        return None
    return value()


def compare(views, tolerance):
    """All public numbers of two views, but those that are refused; their names."""
    found, expected = views
    compared = set()
    for member in dir(type(expected)):
        if (
            member.startswith(("_", "plot", "explore", "summary_t"))
            or member == "summary"
        ):
            continue
        try:
            value = read(found, member)
        except penreg.PenregError:
            continue
        if (
            dask.is_dask_collection(value)
            or isinstance(value, tuple)
            or is_numeric(value)
        ):
            agree(value, read(expected, member), tolerance, member)
            compared.add(member)
    return compared


# Each model meets each split in the test below. Here the splits take turns.
@pytest.mark.parametrize(("name", "split"), list(zip(MODELS, itertools.cycle(SPLITS))))
def test_every_public_number(name, split):
    fits = [m.fit(0.5) for m in pair(name, split)]
    tolerance, new = LOOSE.get(name, 1e-6), rows()[::12]
    views = {
        "params bse pvalues edf resid term_tests conf_int": lambda res: res,
        "summary_frame hat_matrix_diag dfbetas": lambda res: res.get_influence(),
        "bse bias": lambda res: res.jackknife(),
        "bias bse": lambda res: res.jackknife(groups="firm"),
        "params cooks_distance nobs": lambda res: res.delete(res_label),
        "se_mean conf_int": lambda res: res.get_prediction(),
        "conf_int se_mean": lambda res: res.get_prediction(new),
    }
    res_label = 60 if split == "labels restart" else 1060
    for offered, view in views.items():
        assert compare(list(map(view, fits)), tolerance) >= set(offered.split())


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("name", [name for name in MODELS if name != "nb"])
def test_the_fit_and_its_jackknife(name, split):
    a, b = (m.fit(0.5, cov_type="jackknife") for m in pair(name, split))
    assert a.converged
    for member in ("params", "bse", "edf", "deviance", "nobs"):
        agree(getattr(a, member), getattr(b, member), LOOSE.get(name, 1e-6), member)


@pytest.mark.parametrize("name", ["additive", "text response", "full penalty", "gamma"])
def test_the_chosen_lam(name):
    a, b = (m.fit() for m in pair(name, "by response"))
    for member in ("edf", "params", "aic_corrected"):
        agree(getattr(a, member), getattr(b, member), 1e-4, member)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("n ~ I(2000 + 3 * x) + I((2000 + 3 * x)^2) + I((2000 + 3 * x)^3)", "poisson"),
        ("I(n + 1) ~ x + z", families.Poisson(families.links.Identity())),
        ("cost ~ x + z", "gamma"),
    ],
)
def test_hard_likelihoods_converge(formula, family):
    parts = cut(rows().sort_values("n"), 30, 100)
    a, b = (
        penreg.ridge(formula, d, family=family).fit(0)
        for d in (lazy(parts), pd.concat(parts))
    )
    assert a.converged
    agree(a.deviance, b.deviance, 1e-8, "deviance")


def test_a_level_without_events(tmp_path):
    data = rows().eval("n = n * (g != 'a')")
    a, b = (
        penreg.gam("n ~ s(x, k=5) + C(g, Treatment('b'))", d, family="poisson").fit()
        for d in (lazy(cut(data, 14, 80)), data)
    )
    assert not a.converged
    agree(a.lam, b.lam, 1e-3, "lam")
    agree(a.jackknife().bse, b.jackknife().bse, 1e-3, "jackknife")
    a.save(tmp_path / "fit")
    assert penreg.load(tmp_path / "fit").jackknife().bse.isna().sum() == 1


def trim(v):
    return v.clip(v.mean() - 4 * v.std(), v.mean() + 4 * v.std())


@pytest.mark.parametrize(
    "formula",
    ["trim(y) ~ z", "z ~ offset(trim(y))", "z ~ trim(y)", "z ~ x.fillna(trim(y))"],
)
@pytest.mark.parametrize("edges", [(60,), (60, N - 1)])
def test_a_function_of_other_rows_is_refused(formula, edges):
    """Alone in its partition, the outlier looks ordinary."""
    data = rows()
    data.loc[data.index[-1], ["y", "x"]] = 100.0, np.nan
    with pytest.raises(penreg.PenregError, match="other rows"):
        penreg.ridge(formula, lazy(cut(data, *edges)))


def doubled(v):
    return 2 * v


def test_a_function_of_one_row_is_taken():
    formula = "doubled(y) ~ doubled(z) + x.fillna(doubled(z)) + offset(doubled(o))"
    a, b = (
        penreg.ridge(formula, d).fit(1) for d in (lazy(cut(rows(), 1, 90, 98)), rows())
    )
    agree(a.params, b.params, 1e-9, "params")


def uses(data, series):
    yield lambda: penreg.ridge("y ~ z", data, weights=series).fit(1).params
    yield lambda: penreg.ridge("y ~ z", data, offset=series).fit(1).resid
    yield lambda: penreg.ridge("y ~ z", data).fit(1).jackknife(groups=series > 1).bse
    res = penreg.ridge("y ~ z", data, offset=data.o).fit(1)
    yield lambda: res.predict(data, offset=series)
    yield lambda: res.get_prediction(
        data, offset=series, weights=series
    ).summary_frame()


def test_a_series_of_another_frame_is_matched_by_label(tmp_path):
    d = rows().eval("w = w + 0.1")
    dd.from_pandas(d, npartitions=5).to_parquet(tmp_path)
    read = functools.partial(dd.read_parquet, tmp_path)
    unknown = lazy(cut(d, 10, 70))
    for data, series in [
        (dd.from_pandas(d[20:120], npartitions=3), dd.from_pandas(d.w, npartitions=4)),
        (unknown, lazy(cut(d, 10, 70)).w),
        (unknown[unknown.firm > 0], unknown.w),
        (read(), read().w),
        (read(columns=["y", "z", "o"]), read(engine="pyarrow", columns=["w"]).w),
        (read(calculate_divisions=True), dd.from_pandas(d.w, npartitions=2)),
    ]:
        plain = data.compute()
        for a, b in zip(uses(data, series), uses(plain, d.w[plain.index]), strict=True):
            agree(a(), b(), 1e-9, "")


@pytest.mark.parametrize("edges", [(), (60,), (60, 90)])
def test_a_series_that_cannot_be_matched_is_refused(edges):
    data, other = (
        lazy([part.reset_index(drop=True) for part in cut(rows(), *own)])
        for own in ((50, 100), edges)
    )
    for use in uses(data, other.w):
        with pytest.raises(penreg.PenregError, match="cannot be matched"):
            dask.compute(use())


def test_a_series_that_lacks_labels_is_refused():
    data = dd.from_pandas(rows(), npartitions=3)
    for series in (dd.from_pandas(rows().w[5:], npartitions=2), data.w[data.z > 0]):
        with pytest.raises(penreg.PenregError, match="lacks the labels"):
            penreg.ridge("y ~ z", data, weights=series)


def test_new_rows_are_asked_for_their_offset(tmp_path):
    data = lazy(cut(rows(), 50))
    res = penreg.ridge("y ~ z", data, offset=data.o).fit(1)
    res.save(tmp_path / "fit")
    for fit in (res, penreg.load(tmp_path / "fit")):
        with pytest.raises(penreg.PenregError, match="pass offset="):
            fit.predict(data)
        with pytest.raises(penreg.PenregError, match="Dask Series"):
            fit.predict(data, offset=np.zeros(N))
        agree(fit.predict(data, offset="o"), res.fittedvalues.compute(), 1e-9, "")
        agree(fit.predict(data, offset=0), res.predict(rows(), offset=0), 1e-9, "")


def test_rows_with_repeated_labels_can_be_found():
    data = rows().reset_index(drop=True)
    parts = [
        p.reset_index(drop=True) for p in cut(data, 0, 50, 90, 98, *range(100, N, 8))
    ]
    res, plain = (model("ridge", d).fit(1) for d in (lazy(parts), data))
    labels = pd.concat(parts).index
    for position in plain.get_influence().cooks_distance[0].nlargest(10).index:
        assert f"{labels[position]} (row {position})" in str(res.summary())
    assert any("labels are repeated" in note for note in res.summary().notes)
    with pytest.warns(penreg.errors.DataWarning, match="2 rows are deleted, not 1"):
        assert res.delete(20).nobs == res.nobs - 2


def test_unique_labels_in_any_order_are_listed_as_they_are():
    data = rows().sort_values("z")
    res, plain = (model("ridge", d).fit(1) for d in (lazy(cut(data, 70)), data))
    assert res.summary().tables[-1] == plain.summary().tables[-1]
    with warnings.catch_warnings(action="error"):
        res.delete([1003, 1004])


CHANGES = {
    "sample": lambda part, rng: part.sample(frac=0.8, random_state=rng),
    "shuffle": lambda part, rng: part.assign(y=rng.permutation(part.y)),
    "relabel": lambda part, rng: part.assign(g=rng.permutation(part.g.to_numpy())),
}


@pytest.mark.parametrize("change", CHANGES)
def test_rows_that_change_between_passes(change):
    rng = np.random.default_rng(0)
    data = lazy(cut(rows(), 70)).map_partitions(
        lambda part: CHANGES[change](part, rng), meta=rows()[:0]
    )
    with pytest.raises(penreg.PenregError, match="changed from one pass"):
        penreg.ridge("y ~ z + g", data)
    if change != "relabel":
        res = penreg.ridge("y ~ z", data).fit(1)  # which takes a single pass
        for use in (res.summary, res.resid.compute, lambda: res.jackknife(groups="g")):
            with pytest.raises(penreg.PenregError, match="changed from one pass"):
                use()


def test_rows_may_change_their_order():
    rng = np.random.default_rng(0)
    data = lazy(cut(rows(), 70)).map_partitions(
        lambda part: part.sample(frac=1, random_state=rng), meta=rows()[:0]
    )
    a, b = (model("additive", d).fit(1) for d in (data, rows()))
    agree(a.jackknife().bse, b.jackknife().bse, 1e-9, "")
    agree(a.resid.compute().sort_index(), b.resid, 1e-9, "")


def test_exact_influence_is_refused():
    res = model("text response", lazy(cut(rows(), 70))).fit(1)
    with pytest.raises(penreg.PenregError, match=r"exact=True.*Dask.*delete\(\)"):
        res.get_influence(exact=True)


@pytest.mark.parametrize(
    ("response", "levels", "ordered"),
    [
        ("status", ["yes", "no"], True),
        ("status", ["yes", "unsure", "no"], False),
        ("factor(status, levels=['yes', 'no'])", ["no", "yes"], False),
    ],
)
@pytest.mark.parametrize("rising", [True, False])
def test_outcomes_in_separate_partitions(response, levels, ordered, rising):
    data = rows().astype({"status": pd.CategoricalDtype(levels, ordered)})
    parts = [data[data.flag == rising], data[data.flag != rising]]
    res = penreg.ridge(f"{response} ~ z", lazy(parts), family="binomial").fit(0)
    right = penreg.ridge("I(1 - flag) ~ z", data, family="binomial").fit(0)
    agree(res.params, right.params, 1e-8, "params")
    assert "probability of 'no'" in " ".join(res.summary().notes)


def test_a_response_with_one_label():
    with pytest.raises(penreg.PenregError, match="two levels"):
        model("text response", lazy(cut(rows().assign(status="no"), 70)))


@pytest.mark.parametrize(
    "term",
    [
        "g",
        "C(g, Poly)",
        "ordered(g)",
        "C(g, Treatment(1))",
        "s(g, bs='re')",
        "s(x, by=ordered(g), k=4) + s(x, k=4)",
    ],
)
def test_categories_that_each_partition_finds_for_itself(term):
    data = lazy(SPLITS["by factor"](rows(), "y")).astype({"g": "category"})
    a, b = (penreg.gam(f"y ~ {term}", d).fit(1) for d in (data, rows()))
    agree(a.params, b.params, 1e-8, "params")


def test_ordered_levels_that_partitions_list_differently():
    def listed(*orders):
        return lazy(
            [
                rows()[rows().g.isin(list(v))].astype(
                    {"g": pd.CategoricalDtype(list(v), True)}
                )
                for v in orders
            ]
        )

    a, b = (
        penreg.ridge("y ~ C(g, Poly)", d).fit(0)
        for d in (listed("ba", "dbca"), listed("dbca"))
    )
    means = rows().groupby("g").y.mean()[list("dbca")]
    for res in (a, b):
        agree(res.params.iloc[1], means @ [-3, -1, 1, 3] / 20**0.5, 1e-9, "slope")
    with pytest.raises(penreg.PenregError, match="one order"):
        penreg.ridge("y ~ g", listed("dbca", "abcd"))


@pytest.mark.parametrize(
    "formula", ["y ~ s(x)", "y ~ s(z, bs='tp')", "y ~ te(x, z, k=3)"]
)
def test_the_limit_on_cells_is_for_one_partition(formula, monkeypatch):
    data = pd.concat([rows()] * 4, ignore_index=True)
    plain = penreg.gam(formula, data).fit()
    monkeypatch.setattr(_limits, "CELLS", 2_000)
    with pytest.raises(penreg.errors.LimitError):
        penreg.gam(formula, data)
    res = penreg.gam(formula, lazy(cut(data, 150, 300, 450))).fit()
    agree(res.params, plain.params, 1e-6, "params")
    assert "Most influential rows" in str(res.summary())
    assert len(res.get_influence().summary_frame().compute()) == plain.nobs


def test_a_random_slope_whose_first_values_are_whole():
    data = rows().eval("z = z * (firm > 3)")
    a, b = (
        penreg.gam("y ~ s(firm, z, bs='re')", d).fit(1)
        for d in (lazy(cut(data, 60)), data)
    )
    agree(a.params, b.params, 1e-8, "params")


@pytest.mark.parametrize(
    ("name", "split"),
    [
        ("ridge", "hollow"),
        ("additive", "by response"),
        ("cbind", "by factor"),
        ("gamma", "labels restart"),
    ],
)
def test_influence_by_group_and_by_term(name, split):
    found, expected = (m.fit(0.7).get_influence() for m in pair(name, split))
    agree(found.by_term(), expected.by_term(), 1e-6, "by_term")
    # Firms have more rows than columns, and counts fewer. Level a informs a column.
    for groups in ("firm", "wide", "g"):
        agree(found.by_group(groups), expected.by_group(groups), 1e-6, groups)
    if name == "ridge":
        agree(found.distances(), expected.distances(), 1e-8, "distances")


def grouped_pair(name, split):
    make, formula, options = MODELS[name]
    data = rows()
    data["firm"] = data.firm.where(data.index != 1020)  # a row without a group
    parts = SPLITS[split](data, "y")
    return (
        make(formula, d, groups="firm", **options)
        for d in (lazy(parts), pd.concat(parts))
    )


@pytest.mark.parametrize(
    ("name", "split", "lam"),
    [
        ("ridge", "hollow", None),
        ("tensor", "by response", None),
        ("additive", "by factor", 0.7),
        ("full penalty", "labels restart", "reml"),
    ],
)
def test_a_model_with_groups(name, split, lam):
    found, expected = (m.fit(lam) for m in grouped_pair(name, split))
    new = rows().dropna()[:5]
    for what, get in {
        "edf": lambda res: res.edf,
        "bse": lambda res: res.bse,
        "intervals": lambda res: res.conf_int(),
        "jackknife": lambda res: res.jackknife().summary_frame(),
        "other groups": lambda res: res.jackknife(groups="wide").summary_frame(),
        "tests": lambda res: res.term_tests(),
        "by_group": lambda res: res.get_influence().by_group(),
        "new rows": lambda res: res.get_prediction(new).summary_frame(),
        "own rows": lambda res: res.get_prediction().conf_int(),
        "delete": lambda res: res.delete(3 if split == "labels restart" else 1003).bse,
    }.items():
        agree(get(found), get(expected), 1e-5, what)
    tables = [
        [t for t in r.summary().tables if "groups" in str(t.title)]
        for r in (found, expected)
    ]
    # Where one group alone informs a level of g, its dummies get no rows of NaN.
    assert len(tables[0]) == (1 if np.isnan(expected.bse.iloc[0]) else 2)
    assert list(map(str, tables[0])) == list(map(str, tables[1]))


def test_what_groups_cannot_do_is_refused(tmp_path):
    counts, _ = grouped_pair("full penalty", "hollow")
    for lam in (None, "undersmooth"):
        with pytest.raises(penreg.PenregError, match="'gcv' or 'reml'"):
            counts.fit(lam)
    with pytest.raises(penreg.PenregError, match="groups needs them"):
        counts.fit(1).save(tmp_path / "fit")


def test_degrees_of_freedom_are_shown():
    res = penreg.ridge("y ~ x + z", rows(), groups="firm").fit(1)
    table = res.jackknife().summary_frame()
    assert table.columns[-1] == "df"
    half = stats.t.ppf(0.975, table.df) * table.std_err
    assert_allclose(table.ci_upper - table.estimate, half)
    span = f"{round(table.df.min(), 1):g} to {round(table.df.max(), 1):g}"
    assert f"10 groups, {span} df" in str(res.summary())
    assert f"{span} degrees of freedom" in " ".join(str(res.summary()).split())


def drawn(figure):
    return [
        [line.get_xydata() for line in ax.lines]
        + [path.vertices for band in ax.collections for path in band.get_paths()]
        + [points.get_offsets() for points in ax.collections]
        for ax in figure.axes
    ]


@pytest.mark.parametrize("name", ["additive", "gamma"])
def test_plot_terms(name):
    found, expected = (
        drawn(m.fit(0.7).plot_terms(fig=Figure())) for m in pair(name, "hollow")
    )
    agree(*(tuple(itertools.chain(*v)) for v in (found, expected)), 1e-6, "plot_terms")


def test_plot_terms_says_that_it_samples_rows(monkeypatch):
    monkeypatch.setattr("penreg._dask.record._DRAWN", 30)
    monkeypatch.setattr("penreg._dask.sample._FEW_VALUES", 10)
    found, expected = (
        m.fit(0.7).plot_terms(fig=Figure()) for m in pair("gamma", "hollow")
    )
    curves = [
        max(f.axes[0].lines, key=lambda v: len(v.get_xdata()))
        for f in (found, expected)
    ]
    agree(*(curve.get_xydata() for curve in curves), 1e-6, "curve")
    for figure, sampled in ((found, True), (expected, False)):
        texts = " ".join(text.get_text() for text in figure.findobj(Text))
        assert ("a sample of" in texts) == sampled


def test_drawn_residuals_need_unique_labels():
    unique, repeated = (
        pair("cubic in years", split)[0].fit(0.5)
        for split in ("by factor", "labels restart")
    )
    assert np.isfinite(unique.resid_quantile.compute()).all()
    with pytest.raises(penreg.PenregError, match="labels, which repeat"):
        _ = repeated.resid_quantile
