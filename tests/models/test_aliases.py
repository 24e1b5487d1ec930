"""Aliased columns: what is estimable equals the fit without them; the rest is NaN."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from zoo import close

import penreg
from penreg.errors import IdentifiabilityError, NotDefinedError, UndefinedValueWarning

USUAL, PLAIN = "y ~ treat*post + C(id) + C(t)", "y ~ treat:post + C(id) + C(t)"
KEPT = ["treat:post", "x"]


def panel(units=12):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"id": np.repeat(range(units), 6), "t": [*range(6)] * units})
    d = d.assign(treat=d.id % 2, post=(d.t > 2) * 1, x=rng.normal(size=len(d)))
    return d.assign(y=rng.poisson(np.exp(2 + 0.3 * d.treat * d.post + np.sin(d.x) / 3)))


def warned(fit, match="terms 'treat', 'post' are"):
    with pytest.warns(UndefinedValueWarning, match=match) as said:
        res = fit()
    assert len(said) == 1
    return res


MODELS = {
    "ridge": lambda f, d, **o: penreg.ridge(f + "+ x", d, **o).fit(0),
    "penalized": lambda f, d, **o: penreg.penalized(f + "+ x", d, {"x": 1}, **o).fit(9),
    "searched": lambda f, d, **o: penreg.penalized(f + "+ x", d, {"x": 1}, **o).fit(),
    "gam": lambda f, d, **o: penreg.gam(f + "+ s(x, k=6)", d, **o).fit(),
}


@pytest.mark.parametrize("units", [12, 300])  # the dense solver, and the absorbing one
@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("kind", MODELS)
def test_estimates_equal_those_without_the_aliases(kind, family, units):
    d, j = panel(units), "treat:post"
    res = warned(lambda: MODELS[kind](USUAL, d, family=family))
    ref = MODELS[kind](PLAIN, d, family=family)
    close(
        [res.params[j], res.bse[j], res.edf], [ref.params[j], ref.bse[j], ref.edf], 1e-5
    )
    close(res.fittedvalues, ref.fittedvalues, 1e-5)
    close(res.jackknife().bse[j], ref.jackknife().bse[j], 1e-5)
    close(res.delete([3, 8]).params[j], ref.delete([3, 8]).params[j], 1e-5)
    for values in (res.params, res.bse, res.pvalues, res.jackknife().bse):
        assert values[["treat", "post"]].isna().all()


@pytest.mark.parametrize("family", [None, "nb"])
def test_only_what_is_not_estimable_is_nan(family):
    d = panel().eval("more = 2 * x")
    res = warned(
        lambda: penreg.ridge("y ~ x + more + t", d, family=family).fit(0), "'x', 'more'"
    )
    ref = penreg.ridge("y ~ x + t", d, family=family).fit(0)
    test = res.t_test("x + 2 * more = 0, x = 0")
    close([test.effect[0], test.sd[0]], [ref.params["x"], ref.bse["x"]], 1e-5)
    assert np.isnan([test.effect[1], test.sd[1]]).all()
    new = pd.DataFrame({"x": [1, 1], "more": [2, 3], "t": 0})
    close(res.predict(new)[0], ref.predict(new)[0], 1e-5)
    assert res.get_prediction(new).summary_frame().loc[1].isna().all()
    assert res.effect("x").summary_frame().isna().all(axis=None)
    close(res.effect("t").summary_frame(), ref.effect("t").summary_frame(), 1e-5)
    for exact in (False, True):
        ours, theirs = (r.get_influence(exact) for r in (res, ref))
        assert ours.dfbeta["x"].isna().all()
        close(ours.dfbetas["t"], theirs.dfbetas["t"], 1e-5)
        close(ours.cooks_distance[0], theirs.cooks_distance[0], 1e-5)
    close(res.vif["t"], ref.vif["t"], 1e-5)
    assert res.vif["x"] == np.inf
    assert res.overturn("x + 2 * more").size == ref.overturn("x").size
    for refused in (res.overturn, res.f_test):
        with pytest.raises(NotDefinedError, match="not estimable"):
            refused("x")


@pytest.mark.parametrize("kind", ["ridge", "gam"])
def test_clustered_fits_are_audited_and_stored(kind, tmp_path):
    d, j = panel(), "treat:post"
    res = warned(lambda: MODELS[kind](USUAL, d, groups="id"))
    ref = MODELS[kind](PLAIN, d, groups="id")
    res.save(tmp_path / "fit")
    with warnings.catch_warnings(action="ignore", category=UndefinedValueWarning):
        for same in (
            res,
            penreg.load(tmp_path / "fit"),
            pickle.loads(pickle.dumps(res)),
        ):
            close(same.conf_int().loc[j], ref.conf_int().loc[j], 1e-4)
            assert np.isnan(same.params["treat"])
        close(res.delete(groups=3).params[j], ref.delete(groups=3).params[j], 1e-4)
        assert res.overturn(j).size == ref.overturn(j).size
        assert j in str(res.summary())
        assert res.check().flagged.equals(ref.check().flagged)


def test_unit_trends_agree_with_statsmodels():
    d, f = panel().eval("year = 2000 + t"), "y ~ x + C(id) + C(year) + C(id):year"
    res = warned(lambda: penreg.ridge(f, d).fit(0), "year")
    trends = np.eye(12)[d.id, 1:] * d[["t"]].to_numpy()  # noqa: F841
    ref = smf.ols("y ~ x + C(id) + C(t) + trends", d).fit()
    close([res.params["x"], res.bse["x"]], [ref.params["x"], ref.bse["x"]], 1e-7)


def test_no_residual_is_still_an_error():
    d = panel().iloc[:3].eval("more = 2 * x")
    with pytest.raises(IdentifiabilityError, match="too few rows"):
        penreg.ridge("y ~ x + more + t", d).fit(0)


@pytest.mark.parametrize("units", [12, 300])
def test_absorbed_factors_may_be_nested(units):
    d = panel(units).eval("state = id % 3")
    ref = penreg.ridge("y ~ x + C(id) + C(t)", d).fit(0)
    res = penreg.ols("y ~ x | id + state + t", d).fit()
    close([res.params["x"], res.bse["x"]], [ref.params["x"], ref.bse["x"]], 1e-7)
    assert "x" in str(res.summary())
    warned(lambda: penreg.ols("y ~ x + treat * post | id + t", d).fit())


def test_ridge_may_spare_aliased_columns():
    d = panel().eval("more = 2 * x")
    model = penreg.ridge("y ~ x + more + t + id", d, unpenalized=["x", "more"])
    res = warned(lambda: model.fit(extent=0.5), "'x', 'more'")
    ref = penreg.ridge("y ~ x + t + id", d, unpenalized="x").fit(extent=0.5)
    close([res.lam, res.params["t"]], [ref.lam, ref.params["t"]], 1e-7)
    assert "more" in str(res.summary())
