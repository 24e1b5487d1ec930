"""Degrees of freedom where the variances of random effects are estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import penreg

FORMULA = "y ~ arm + x + s(g, bs='re')"


def subjects(sizes, arms=2):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    d = pd.DataFrame({"g": g, "arm": np.array(list("abc"))[g % arms]})
    d["x"], d["h"] = rng.normal(size=len(g)), rng.integers(5, size=len(g))
    d["y"] = 2 * rng.normal(size=len(sizes))[g] + d.h + rng.normal(size=len(g))
    return d


@pytest.mark.parametrize(("count", "arms"), [(6, 2), (9, 3), (3000, 3)])
def test_a_balanced_design_gets_the_exact_test(count, arms):
    d = subjects([4] * count, arms)
    res = penreg.gam("y ~ arm + s(g, bs='re')", d).fit()
    means = [part.groupby("g").y.mean() for _, part in d.groupby("arm")]
    exact = stats.f_oneway(*means).pvalue
    assert res.term_tests().p_value["arm"] == pytest.approx(exact, rel=1e-3)
    contrasts, df = np.eye(arms, len(res.params))[1:], pytest.approx(count - arms)
    assert res.f_test(contrasts).df_denom == df
    assert res.t_test(contrasts[0]).df_denom == df
    assert res.pvalues.iloc[1] == pytest.approx(res.t_test(contrasts[0]).pvalue)
    at = res.get_prediction(d[:1], exclude="g").summary_frame().iloc[0]
    reach = (at.mean_ci_upper - at["mean"]) / at.mean_se
    assert reach == pytest.approx(stats.t.ppf(0.975, count - arms))
    effect = res.effect("arm").summary_frame()
    assert effect.p_value.iloc[0] == pytest.approx(res.pvalues.iloc[1])


@pytest.mark.parametrize("count", [8, 160])
def test_crossed_effects_agree_with_the_marginal_model(count):
    d = subjects(np.resize([2, 3, 7], count))
    res = penreg.gam(FORMULA + " + s(h, bs='re')", d).fit()
    x = np.c_[np.ones(len(d)), d.arm == "b", d.x]
    parts = [np.equal.outer(v, v) for v in (pd.factorize(d.g)[0], d.h.to_numpy())]
    parts = [*(v / lam for v, lam in zip(parts, res.lam, strict=True)), np.eye(len(d))]
    inverse = np.linalg.inv(sum(parts))
    weights = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    moved = [(inverse - inverse @ x @ weights) @ v for v in parts]
    information = [[(a * b.T).sum() / 2 for a in moved] for b in moved]
    slopes = np.array([np.diag(weights @ v @ weights.T) for v in parts])
    df = 2 * slopes.sum(0) ** 2 / (slopes * np.linalg.solve(information, slopes)).sum(0)
    found = res.t_test(np.eye(3, len(res.params))).df_denom
    np.testing.assert_allclose(found, np.minimum(df, res.df_resid), rtol=1e-6)


def test_a_variance_that_was_given_costs_no_degrees_of_freedom():
    d = subjects([4] * 6)
    held = penreg.gam("y ~ arm + x + s(g, bs='re', sp=1) + s(h, k=4)", d).fit()
    for res in (held, penreg.gam(FORMULA, d).fit(1.0)):
        assert res.t_test("x = 0").df_denom == res.df_resid
