"""Factors after a |, and the models that have no penalty."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import penreg
from penreg.errors import ArgumentError, DataError, FormulaError, LimitError


def panel(firms=12, years=6):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    effect = rng.normal(size=firms)[firm] / 2
    x, z = rng.normal(size=(2, len(firm))) + effect
    return pd.DataFrame(
        {
            "y": x + effect + year / 5 + rng.normal(size=len(x)),
            "count": rng.poisson(np.exp(1.5 + x / 4 + effect)),
            "x": x,
            "z": z,
            "firm": firm,
            "year": year + 2000.5,
            "region": np.array(["a", "b", "c"])[firm % 3],
            "high": z > 0,
            "late": year > 3,
        }
    )


@pytest.mark.parametrize("firms", [12, 210])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x | firm + year", "x + C(firm) + C(year)"),
        ("0 + x + high | firm", "x + high + C(firm)"),
        ("x | region:year + region", "x + C(region):C(year)"),
        (". - count - z - high - late - region | firm + year", "x + C(firm) + C(year)"),
    ],
)
def test_absorbed_factors_are_dummies(ours, theirs, firms):
    data = panel(firms)
    counts = ours.replace("count", "y")
    poisson = sm.families.Poisson()
    for res, peer in [
        (penreg.ols(f"y ~ {ours}", data).fit(), smf.ols(f"y ~ {theirs}", data).fit()),
        (
            penreg.glm(f"count ~ {counts}", data, "poisson").fit(),
            smf.glm(f"count ~ {theirs}", data, family=poisson).fit(tol=1e-12),
        ),
    ]:
        for fit in (res, pickle.loads(pickle.dumps(res))):
            assert_allclose(fit.params["x"], peer.params["x"], 1e-7)
            assert_allclose(fit.bse["x"], peer.bse["x"], 1e-6)
            assert_allclose(fit.predict(data[5:9]), peer.fittedvalues[5:9], 1e-6)


@pytest.mark.parametrize("firms", [12, 210])
def test_absorbed_factors_are_not_penalized(firms):
    data = panel(firms)
    within = data[["y", "x"]] - data.groupby("firm")[["y", "x"]].transform("mean")
    slope = within.x @ within.y / (within.x @ within.x + 30)
    for model in (
        penreg.ridge("y ~ x | firm", data, scaling="none"),
        penreg.penalized("y ~ x | firm", data, {"x": 1}),
    ):
        assert_allclose(model.fit(30).params["x"], slope)
    ours, dummies = (
        penreg.gam(f"y ~ s(x) {end}", data).fit(2) for end in ("| firm", "+ C(firm)")
    )
    assert_allclose(ours.fittedvalues, dummies.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("term", ["high | late", "x > 0 | z < 0", "x.gt(1) | late"])
def test_a_bar_between_logicals_is_or(term):
    bare, wrapped = (
        penreg.ols(f"y ~ z + {t} + x", panel()) for t in (term, f"I({term})")
    )
    assert_allclose(bare.exog, wrapped.exog)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x | firm | z ~ high", "instrumental"),
        ("x | s(z)", "before the"),
        ("x | firm[z]", "slope"),
        ("x | region^year", "firm:year"),
        ("x + region | region", "both sides"),
        ("x | 1", "no factor"),
    ],
)
def test_what_cannot_be_absorbed(terms, message):
    with pytest.raises(FormulaError, match=message):
        penreg.gam(f"y ~ {terms}", panel())


@pytest.mark.parametrize("firms", [12, 210])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_levels_without_information_are_dropped_and_counted(family, firms):
    data = panel(firms)
    if family == "binomial":
        data["count"] = (data.firm + data.index) % 2
    data.loc[data.firm == 0, "count"] = 0
    data.loc[data.firm == 1, "count"] = 1
    # Once firm 0 is gone, the last row is alone in its year.
    data.loc[[0, len(data) - 1], ["year", "count"]] = [[1990, 0], [1990, 1]]
    res = penreg.glm("count ~ x | firm + year", data, family).fit()
    rest = data[data.firm > (family == "binomial")][:-1]
    theirs = getattr(sm.families, family.title())()
    peer = smf.glm("count ~ x + C(firm) + C(year)", rest, family=theirs).fit(tol=1e-12)
    for fit in (res, pickle.loads(pickle.dumps(res))):
        assert fit.converged and fit.nobs == len(rest)
        assert_allclose(fit.params["x"], peer.params["x"], 1e-6)
        assert_allclose(fit.bse["x"], peer.bse["x"], 1e-6)
        said = " ".join(str(fit.summary()).split())
        assert "6 in levels where count is always 0" in said


def test_singletons():
    data = panel()
    data.loc[:1, "firm"] = [98, 99]
    res = penreg.ols("y ~ x | firm", data).fit()
    assert_allclose(res.bse["x"], smf.ols("y ~ x + C(firm)", data).fit().bse["x"])
    assert "2 alone in a level" in " ".join(str(res.summary()).split())
    with pytest.raises(DataError, match="alone in a level"):
        penreg.ols("y ~ x | firm:year", data)


def test_two_large_factors_are_refused():
    rows = np.arange(24_000)
    data = pd.DataFrame(
        {"y": rows % 7, "x": rows % 5, "a": rows // 2, "b": rows % 11_000}
    )
    with pytest.raises(LimitError, match="largest factor"):
        penreg.ols("y ~ x | a + b", data)


def test_ridge_spares_the_unpenalized():
    data = panel()
    model = penreg.ridge("y ~ x + z + region", data, unpenalized=["x", "region"])
    size = np.square(data.z - data.z.mean()).sum()
    peer = penreg.penalized("y ~ x + z + region", data, {"z": size}).fit(2)
    arrays = penreg.Ridge(data.y, model.exog, unpenalized=["x1", "x2", "x3"])
    for same in (model, pickle.loads(pickle.dumps(model)), arrays):
        assert_allclose(same.fit(2).params, peer.params)
    assert_allclose(
        model.fit(2).params_scaled["x"], peer.params["x"] * data.x.std() * 71**0.5
    )
    with pytest.raises(ArgumentError, match="absorbed"):
        penreg.penalized("y ~ x | firm", data, {"firm": 1})


def test_frequencies_are_not_taken_for_weights():
    with pytest.raises(ArgumentError, match="Repeat each row") as error:
        penreg.ols("y ~ x", panel(), freq_weights="count")
    assert "Did you mean" not in str(error.value)
    rows = panel().assign(high=lambda d: d.high * 1, n=1)
    cells = rows.groupby(["region", "late"], as_index=False)[
        ["count", "high", "n"]
    ].sum()
    for family, each, total in [
        ("poisson", "count ~ region", "count ~ region + offset(log(n))"),
        ("binomial", "high ~ region", "cbind(high, n - high) ~ region"),
    ]:
        a, b = penreg.glm(each, rows, family), penreg.glm(total, cells, family)
        assert_allclose(a.fit().conf_int(), b.fit().conf_int(), 1e-6)


@pytest.mark.parametrize("firms", [12, 210])
@pytest.mark.parametrize("cov_type", ["HC1", "cluster"])
def test_a_deletion_drops_the_singletons_that_it_leaves(cov_type, firms):
    def fit(rows):
        model = penreg.ols("y ~ x | firm + year", rows, groups="firm")
        return model.fit(cov_type=cov_type)

    data, gone = panel(firms), [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]
    ours, fresh = fit(data).delete(gone), fit(data.drop(gone))
    assert ours.nobs == fresh.nobs == len(data) - 12
    assert_allclose([ours.edf, ours.scale], [fresh.edf, fresh.scale])
    assert_allclose(ours.conf_int(), fresh.conf_int())
    assert np.isfinite(ours.cooks_distance)


@pytest.mark.parametrize("firms", [12, 210])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_deletion_drops_a_level_that_it_leaves_all_zero(family, firms):
    def fit(rows):
        return penreg.glm("count ~ x | firm", rows, family).fit()

    data = panel(firms)
    if family == "binomial":
        data["count"] = data.index % 2
    data.loc[:5, "count"] = [1, 0, 0, 0, 0, 0]
    res, fresh = fit(data), fit(data.drop(0))
    ours = res.delete([0])
    assert ours.nobs == fresh.nobs == len(data) - 6
    assert_allclose(ours.conf_int(), fresh.conf_int(), 1e-6)
    assert_allclose(ours.fittedvalues[6:], fresh.fittedvalues, 1e-6)
    if firms == 12 and family == "binomial":
        assert " nan" not in str(res.summary())


def test_overturn_deletes_rows_that_leave_a_level_all_alike():
    def fit(rows):
        return penreg.glm("high ~ x | firm", rows, "binomial").fit()

    data = panel(30, 2).assign(high=lambda d: (d.index + d.firm // 20) % 2)
    found = fit(data).overturn("x", change="sign")
    assert fit(data.drop(found.rows)).params["x"] * fit(data).params["x"] < 0


def test_a_dropped_group_is_told_from_an_unknown_one():
    res = penreg.ols("y ~ x | firm", panel()[5:], groups="firm").fit()
    with pytest.raises(ArgumentError, match="Group 0 was dropped"):
        res.delete(groups=[np.int64(0)])
    with pytest.raises(ArgumentError, match="no group 17"):
        res.delete(groups=[np.int64(17)])
    with pytest.raises(ArgumentError, match="Row 5 was dropped"):
        res.delete([np.int64(5)])
