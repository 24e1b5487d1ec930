"""Sandwich covariances and the two-way jackknife, against statsmodels and refits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import penreg
from penreg.errors import ArgumentError, UndefinedValueWarning

KINDS = ["HC0", "HC1", "HC2", "HC3", "cluster"]


def panel(firms=12, years=8, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(n := firms * years), years)
    x, noise = (
        rng.normal(size=firms)[firm] + rng.normal(size=years)[year] + rng.normal(size=n)
        for _ in range(2)
    )
    d = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": rng.normal(size=n)})
    d["y"], d["w"] = x + noise, rng.uniform(1, 3, n)
    d["cost"] = rng.gamma(4, np.exp(0.2 * d.y))
    d["count"] = rng.poisson(d.cost)
    return d


def options(kind, d):
    extra = {"cov_kwds": {"groups": d.firm}, "use_t": True} if kind == "cluster" else {}
    return {"cov_type": kind, **extra}


@pytest.mark.parametrize("kind", KINDS)
def test_least_squares_equals_statsmodels(kind):
    d = panel()
    res = penreg.ridge("y ~ x + z", d, weights="w", groups="firm").fit(0, cov_type=kind)
    peer = smf.wls("y ~ x + z", d, weights=d.w).fit(
        **options(kind, d) | {"use_t": True}
    )
    assert_allclose(res.cov_params(), peer.cov_params(), rtol=1e-9)
    assert_allclose(res.conf_int(), peer.conf_int(), rtol=1e-9)
    for test, asked in (("t_test", "x = 1"), ("f_test", "x = 1, z = 0")):
        ours, theirs = (getattr(v, test)(asked).pvalue for v in (res, peer))
        assert_allclose(ours, theirs, rtol=1e-9)
    assert_allclose(res.effect("x").std_err, peer.bse["x"], rtol=1e-7)
    assert_allclose(res.term_tests().p_value["z"], peer.pvalues["z"], rtol=1e-9)
    assert kind in str(res.summary())
    assert_allclose(pickle.loads(pickle.dumps(res)).bse, peer.bse, rtol=1e-9)


@pytest.mark.parametrize("kind", ["HC0", "cluster"])
@pytest.mark.parametrize(
    ("formula", "family", "firms"),
    [
        ("count ~ x + z", sm.families.Poisson(), 12),
        ("cost ~ x + z", sm.families.Gamma(sm.families.links.Log()), 12),
        ("cost ~ x + z + C(firm)", sm.families.Gamma(sm.families.links.Log()), 220),
    ],
)
def test_likelihoods_equal_statsmodels(kind, formula, family, firms):
    d = panel(firms, 4)
    res = penreg.ridge(formula, d, family=family, groups="firm").fit(0, cov_type=kind)
    peer = smf.glm(formula, d, family=family).fit(
        method="newton", tol=1e-13, **options(kind, d)
    )
    assert_allclose(res.bse[["x", "z"]], peer.bse[["x", "z"]], rtol=1e-9)


def test_a_spline_has_the_sandwich_of_its_hat_matrix():
    d = panel(6, 5)

    def fit(y, kind="bayes"):
        model = penreg.smoothing_spline("y ~ x", d.assign(y=y), groups="firm")
        return model.fit(1.0, cov_type=kind)

    hat = np.column_stack([fit(y).fittedvalues for y in np.eye(30)])
    moves, df = hat * (d.y - hat @ d.y).to_numpy(), 30 - np.trace(hat)
    by_firm = moves.reshape(30, 6, 5).sum(axis=2)
    for kind, squares in {
        "HC1": moves**2 * 30 / df,
        "HC2": moves**2 / (1 - hat.diagonal()),
        "cluster": by_firm**2 * 6 / 5 * 29 / df,
    }.items():
        found = fit(d.y, kind).get_prediction(d).se_mean
        assert_allclose(found, np.sqrt(squares.sum(axis=1)), rtol=1e-7)


@pytest.mark.parametrize("kind", ["HC2", "cluster"])
@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("cost", "gamma")])
def test_dask_equals_memory_and_is_saved(kind, y, family, tmp_path):
    dd, d = pytest.importorskip("dask.dataframe"), panel()
    groups = "firm" if kind == "cluster" else None
    own, far = (
        penreg.ridge(f"{y} ~ x + z", v, family=family, groups=groups).fit(
            0.5, cov_type=kind
        )
        for v in (d, dd.from_pandas(d, npartitions=5))
    )
    assert_allclose(far.conf_int(), own.conf_int(), rtol=1e-7)
    lazy = far.get_prediction(dd.from_pandas(d, npartitions=2)).se_mean.compute()
    assert_allclose(lazy, own.get_prediction(d).se_mean, rtol=1e-7)
    for res in [own] if groups else [own, far]:  # Dask groups need their rows
        res.save(tmp_path / "fit")
        assert_allclose(penreg.load(tmp_path / "fit").conf_int(), res.conf_int())


@pytest.mark.parametrize(
    ("absorbed", "nested"), [("firm + year", 11), ("year + firm", 11), ("year", 0)]
)
def test_absorbed_effects_within_the_clusters_are_not_counted(absorbed, nested):
    d, dummies = panel(), " + ".join(f"C({v})" for v in absorbed.split(" + "))
    res = penreg.ols(f"y ~ x | {absorbed}", d, groups="firm").fit(cov_type="cluster")
    peer = smf.ols(f"y ~ x + {dummies}", d).fit(**options("cluster", d))
    ratio = peer.df_resid / (peer.df_resid + nested)
    assert_allclose(res.bse["x"], peer.bse["x"] * np.sqrt(ratio), rtol=1e-9)


def test_cluster_needs_groups_and_no_jackknife():
    d = panel()
    with pytest.raises(ArgumentError, match="needs groups"):
        penreg.ridge("y ~ x", d).fit(0, cov_type="cluster")
    res = penreg.ridge("y ~ x", d, groups="firm").fit(0, cov_type="cluster")
    res.conf_int(), res.t_test("x"), res.term_tests(), res.effect("x").summary_frame()
    assert "left_out" not in vars(res._record)


def test_overturn_judges_by_the_sandwich():
    d = panel()
    res = penreg.ridge("y ~ x", d, groups="firm").fit(0, cov_type="cluster")
    found = res.overturn("x", "significance")
    rest = d[~d.firm.isin(found.rows)]
    assert res.pvalues["x"] < 0.05
    assert smf.ols("y ~ x", rest).fit(**options("cluster", rest)).pvalues["x"] > 0.05
    assert min(found.size, 3) <= found.at_least <= found.size


def test_a_smooth_is_tested_under_a_sandwich():
    model = penreg.gam("y ~ s(x) + s(z)", panel())
    small, large = (model.fit(cov_type=v).term_tests() for v in ("HC0", "HC3"))
    assert (small.statistic > large.statistic).all()


def slopes(d, by):
    rests = (d.drop(part.index) for _, part in d.groupby(by))
    return np.array([np.polyfit(rest.x, rest.y, 1)[0] for rest in rests])


def variances(d):
    each = (slopes(d, by) for by in ("firm", "year", ["firm", "year"]))
    return [(len(b) - 1) * b.var() for b in each]


@pytest.mark.parametrize("years_in_a_cell", [1, 2])
def test_two_way_equals_refits(years_in_a_cell):
    d = panel().assign(year=lambda v: v.year // years_in_a_cell)
    res, (firm, year, cell) = penreg.ridge("y ~ x", d).fit(0), variances(d)
    found = res.jackknife(groups=["firm", "year"])
    for view in (found, pickle.loads(pickle.dumps(found))):
        assert_allclose(view.cov.loc["x", "x"], firm + year - cell)
        assert_allclose(view.estimates.loc["year", "x"], slopes(d, "year"))
    assert found.summary_frame().df["x"] == d.year.nunique() - 1
    effect = res.effect("x").jackknife(["firm", "year"])
    assert_allclose(effect.bse, found.bse["x"])


def test_a_negative_two_way_variance_gives_way_with_a_warning():
    for seed in itertools.count():
        d = panel(4, 4, seed).assign(x=lambda v: v.z, y=lambda v: v.w)
        firm, year, cell = variances(d)
        if firm + year < cell:
            break
    with pytest.warns(UndefinedValueWarning, match="negative"):
        found = penreg.ridge("y ~ x", d).fit(0).jackknife(groups=["firm", "year"])
    assert_allclose(found.bse["x"] ** 2, max(firm, year))


def test_estimates_and_deletion_where_a_group_has_its_own_effect():
    pytest.importorskip("matplotlib")
    d, formula = panel(), "y ~ x + C(firm) + C(year)"
    res = penreg.ridge(formula, d, groups="firm").fit(0, cov_type="cluster")
    with pytest.warns(UndefinedValueWarning):
        found = res.jackknife()
    for firm in (0, 5):
        rest = d[d.firm != firm]
        peer = smf.ols(formula, rest).fit(**options("cluster", rest))
        assert_allclose(found.estimates.x[firm], peer.params["x"])
        without = res.delete(groups=[firm])
        ours = without.params["x"], without.bse["x"]
        assert_allclose(ours, (peer.params["x"], peer.bse["x"]))
    (ax,) = found.plot_estimates("x").axes
    (points,) = (line for line in ax.lines if line.get_gid() == "without")
    assert_allclose(points.get_xdata(), np.sort(found.estimates.x))
