"""Our fits in the tables of maketables and of statsmodels' summary_col."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from zoo import close, every_model, make, table

import penreg

EVERYTHING = "b:.5f* se:.5f t:.4f p:.5f ci95l:.5f ci95u:.5f ci90l:.5f ci90u:.5f"


@pytest.fixture
def etable():
    return pytest.importorskip("maketables", "0.1.8").ETable


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = table(120).assign(firm=np.arange(120) // 10, n=rng.poisson(3, 120))
    return data.assign(y=data.y + rng.normal(size=12)[data.firm])


@pytest.fixture
def mixed(data):
    return penreg.gam("y ~ z + g + s(x) + s(firm, bs='re')", data).fit()


def cells(made, block):
    return made.df.loc[block].T.reset_index(drop=True).to_dict("list")


@pytest.mark.parametrize("kind", ["classical", "cluster", "poisson"])
def test_a_column_is_that_of_the_same_statsmodels_fit(etable, data, kind):
    stats = ["N", "ll", "aic", "df_model", "df_resid"]
    if kind == "poisson":
        ours = penreg.glm("n ~ x + g", data, family="poisson").fit()
        theirs = smf.glm("n ~ x + g", data, family=sm.families.Poisson()).fit(tol=1e-13)
        stats += ["deviance"]
    elif kind == "cluster":
        ours = penreg.ols("y ~ x + z | g", data, groups="firm").fit(cov_type="cluster")
        theirs = smf.ols("y ~ x + z + g", data).fit(
            cov_type="cluster", cov_kwds={"groups": data.firm}, use_t=True
        )
    else:
        ours, theirs = (f("y ~ x + g", data).fit() for f in (penreg.ols, smf.ols))
        stats += ["r2", "adj_r2", "bic"]
    made = etable([ours, theirs], coef_fmt=EVERYTHING, model_stats=stats)
    shown = {k: v for k, v in cells(made, "coef").items() if v[0]}
    assert len(shown) == len(ours.params)
    for name, (own, other) in (shown | cells(made, "stats")).items():
        assert own == other != "-", name
    assert made.df.columns[0][0] == made.df.columns[1][0]


@every_model
def test_the_coefficients_are_those_of_compare(etable, kind):
    res = make(kind).fit()
    made = etable([res], coef_fmt="b:.9f se:.9f")
    found = {k: v.split() for (block, k), (v,) in made.df.iterrows() if block == "coef"}
    papers = penreg.compare({"own": res}).tables
    rows = [r for t in papers if t.title.startswith("Estimates") for r in t.data[1:-2]]
    expected = {
        b[0]: [b[1], se[1].strip("()")]
        for b, se in zip(rows[::2], rows[1::2], strict=True)
    }
    assert set(found) == set(expected)
    assert bool(found) == (kind not in ("spline", "thin_plate", "low_rank"))
    for name in found:
        close(found[name], expected[name], 1e-3)


def test_basis_columns_and_random_levels_are_in_no_format(etable, mixed):
    assert (mixed.pvalues.filter(like="s(x)") < 0.01).any()
    assert (mixed.pvalues.filter(like="s(firm") < 0.01).any()
    made = etable(mixed)
    assert list(cells(made, "coef")) == ["g=b", "g=c", "z", "Intercept"]
    for text in made.make(type="tex"), made.make(type="gt").as_raw_html():
        assert f"{mixed.params['z']:.3f}***" in text
        assert "s(x)" not in text
        assert "s(firm" not in text


def test_a_spline_alone_has_statistics_and_no_coefficients(etable):
    res = make("spline").fit(edf=5.5)
    made = etable([res])
    assert set(made.df.index.get_level_values(0)) == {"stats"}
    assert cells(made, "stats")["edf"] == ["5.500"]
    assert "5.500" in made.make(type="tex")
    assert "5.500" in made.make(type="gt").as_raw_html()


def test_the_design_stands_beneath_the_coefficients(etable, data):
    model = penreg.ols("y ~ x | firm + g", data, groups="firm")
    fits = [
        model.fit(cov_type="cluster"),
        pickle.loads(pickle.dumps(model.fit())),
        model.fit(cov_type="HC1"),
        penreg.ols("y ~ x | g", data, groups=data.firm.to_numpy()).fit(),
        penreg.ols("y ~ x", data, window=2).fit(),
    ]
    made = etable(fits, model_stats=["se_type", "n_clusters"])
    assert cells(made, "fe") == {"firm": list("xxx--"), "g": list("xxxx-")}
    types, counts = cells(made, "stats").values()
    assert types == [
        "cluster by firm",
        "jackknife-bias by firm",
        "HC1",
        "jackknife-bias by 12 groups",
        "jackknife-bias by window 2",
    ]
    assert counts == ["12", "12", "-", "12", "-"]


def test_a_statistic_that_a_family_lacks_is_blank(etable, data):
    res = penreg.glm("n ~ x", data, family="quasipoisson").fit()
    made = etable(res, model_stats=["r2", "ll", "aic", "fvalue", "Deviance explained"])
    *lacking, (explained,) = cells(made, "stats").values()
    assert lacking == [["-"]] * 4
    assert float(explained) == pytest.approx(res.rsquared, abs=5e-4)


def test_columns_of_an_array_get_names(etable, data):
    res = penreg.Ridge(data.y, data[["x", "z"]].set_axis([1, 2], axis=1)).fit(1)
    assert list(cells(etable(res), "coef")) == ["1", "2"]


def test_summary_col_stars_no_basis_column_by_the_way_of_the_manual(mixed):
    tables = {t.title: t for t in mixed.summary(keep="*").tables}
    ordinary = [row[0] for row in tables["Coefficients"].data[1:]]

    def starred(**options):
        found = summary_col([mixed], stars=True, **options).tables[0].iloc[:, 0]
        return set(found.index[found.str.contains("*", regex=False)])

    assert any(name.startswith("s(x)") for name in starred())
    expected = {n for n, p in mixed.pvalues.items() if p < 0.1 and "s(" not in n}
    assert "z" in expected
    assert starred(regressor_order=ordinary, drop_omitted=True) == expected


def test_compare_sets_a_surface_beside_a_plane():
    fits = {"a": make("thin_plate").fit(), "b": penreg.ols("y ~ x + z", table()).fit()}
    rows = {row[0]: row[1:] for row in penreg.compare(fits).tables[1].data}
    assert rows["z"][0] == ""
    close(float(rows["z"][1]), fits["b"].params["z"], 1e-3)
