"""The bias term leaves out the variance of subjects that the jackknife has counted."""

import numpy as np
import pandas as pd
import pytest
from zoo import shared

import penreg
from penreg import _thresholds

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def panel():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(np.arange(30), 5), "t": np.tile(range(5), 30)})
    d = d.assign(x=d.g % 2, item=rng.integers(0, 8, 150))
    effects = rng.normal(0, 0.6, 30)[d.g] + rng.normal(0, 0.5, 8)[d.item]
    return d.assign(y=d.t * rng.normal(1, 0.2, 30)[d.g] + rng.normal(effects, 0.2))


@pytest.mark.parametrize("levels", [20, 10**6])
@pytest.mark.parametrize("sets", [{"groups": "g"}, {"window": 4}])
def test_the_bias_matches_its_definition(sets, levels, monkeypatch):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", levels)
    formula = "y ~ x + t + s(item, bs='re') + s(g, bs='re') + s(t, g, bs='re')"
    model = penreg.gam(formula, panel(), **sets)
    res, plain = model.fit(), model.fit(cov_type="jackknife")
    x, penalty = res._record.data.x[:], res.scale / res._record.prior_variances
    a, own = x.T @ x + np.diag(penalty), slice(-60, None)
    s = np.linalg.inv(a)
    s[own] = 0.0
    s[own, own] = np.linalg.inv(a[own, own])
    expected = plain.cov_params() + res.scale * (s.T * penalty) @ s
    np.testing.assert_allclose(res.cov_params(), expected, atol=1e-9)
    if "groups" in sets:
        np.testing.assert_allclose(res.bse**2, np.diag(expected), rtol=1e-6)


@pytest.mark.parametrize("sets", [{"groups": "tree"}, {"window": 4}])
def test_sitkas_treatment(sets):
    formula = (
        "size ~ treat + s(Time, k=5, bs='cr') + s(tree, bs='re')"
        " + s(Time, by=ordered(treat), k=5, bs='cr')"
    )
    res = penreg.gam(formula, shared("books/Sitka"), **sets).fit()
    assert 0.15 < res.bse["treat[T.ozone]"] < 0.20
    assert "REML chose the variances" in " ".join(str(res.summary()).split())


def test_partitions_give_the_same_errors():
    dd = pytest.importorskip("dask.dataframe")
    whole, parts = (
        penreg.gam("y ~ x + t + s(g, bs='re')", d, groups="g").fit("reml").bse
        for d in (panel(), dd.from_pandas(panel(), npartitions=4))
    )
    np.testing.assert_allclose(parts, whole, rtol=1e-6)


def test_few_levels_leave_few_df_when_debiased_and_under_crossed_groups():
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(120), 20)
    y = rng.normal(0, 3, 6)[a] + rng.normal(size=20)[b] + rng.normal(size=120)
    d, formula = {"y": y, "a": a, "b": b}, "y ~ s(a, bs='re') + s(b, bs='re')"
    res = penreg.gam(formula, d).fit()
    grouped = penreg.gam(formula, d, groups="b").fit()
    found = res.debiased("Intercept").summary_frame().iloc[0]
    points = [
        (found.ci_upper - found.estimate) / found.std_err,
        ((grouped.conf_int()[1] - grouped.params) / grouped.bse).iloc[0],
    ]
    own = ((res.conf_int()[1] - res.params) / res.bse).iloc[0]
    assert own > 2.3  # the t point of fewer than 8 df
    assert points == pytest.approx([own, own], 1e-3)
