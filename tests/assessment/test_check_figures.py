"""The figures of check(), on designs where each is a classical statistic."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import dense
from scipy import stats
from zoo import close, make

import penreg


def test_the_spread_of_two_groups_is_levenes_test():
    x = np.repeat([0, 1], 40)
    y = np.random.default_rng(0).uniform(-1, 1, 80) * (1 + x)
    found = penreg.ridge("y ~ x", {"x": x, "y": y}).fit(0).check().loc["spread"]
    low, high = (abs(v - v.mean()).mean() for v in y.reshape(2, 40))
    close(found.statistic, high / low)
    # A straight trend has 70% of the level, and a curved one the rest.
    close(found.p_value, stats.levene(*y.reshape(2, 40), center="mean").pvalue / 0.7)


def test_the_dispersion_is_pearsons_with_the_variance_of_small_counts():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 150)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(x) * rng.gamma(4, 0.25, 150))})
    found = penreg.ridge("y ~ x", data, family="poisson").fit(0).check()
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit(tol=1e-13)
    ratio, variance = (
        glm.pearson_chi2 / 148,
        2 + stats.poisson(glm.mu).stats("k").mean(),
    )
    matched = stats.gamma(148 / variance, scale=variance / 148)
    close(found.statistic["dispersion"], ratio, 1e-7)
    close(found.p_value["dispersion"], matched.sf(ratio), 1e-6)


@pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
def test_with_replicates_the_basis_gets_the_f_for_lack_of_fit():
    x = np.repeat(np.arange(9.0), 15)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 1.5)})
    res = penreg.gam("y ~ s(x, k=4)", data).fit()
    small, means = sm.OLS(data.y, res.model.exog).fit(), smf.ols("y ~ C(x)", data).fit()
    found = res.check().loc["basis: s(x)"]
    close([found.statistic, found.p_value], means.compare_f_test(small)[:2])


def test_lam_is_judged_by_the_edf_over_that_of_reml():
    gcv, reml = (make("spline").fit(criterion) for criterion in ("gcv", "reml"))
    close(gcv.check().statistic["lam"], dense(gcv).edf / dense(reml).edf, 1e-7)


def test_the_form_is_a_partial_r_squared_and_no_surer_than_its_f_test():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=[*"xzy"])
    data["y"] += data.x * data.z
    found = penreg.ridge("y ~ x + z", data).fit(0).check().loc["form"]
    small, large = (smf.ols(f, data).fit() for f in ("y ~ x + z", "y ~ x * z"))
    close(found.statistic, 1 - large.ssr / small.ssr)
    assert large.pvalues["x:z"] < found.p_value < 1e-3
    assert found.advice.endswith("refit with x:z added.")


def test_the_clusters_are_measured_by_the_intraclass_correlation():
    rng, g = np.random.default_rng(0), np.arange(1500) % 300
    data = {"x": rng.normal(size=300)[g], "y": rng.normal(size=300)[g]}
    data["y"] += rng.normal(size=1500)
    res = penreg.ridge("y ~ x", data).fit(0)
    f = stats.f_oneway(*res.resid.to_numpy().reshape(5, 300).T).statistic
    found = res.check().statistic["clusters"]
    assert found == pytest.approx((f - 1) / (f + 4), abs=0.01)


def test_outliers_are_measured_against_the_noise_of_the_other_rows():
    rng, bad = np.random.default_rng(0), np.arange(1000) % 10 == 0
    x, noise = rng.normal(size=1000), rng.normal(size=1000) + 20 * bad
    found = penreg.ridge("y ~ x", {"x": x, "y": x + noise}).fit(0).check()
    ratio = np.sqrt(np.mean(noise**2)) / noise[~bad].std()
    assert found.statistic["outliers"] == pytest.approx(ratio, rel=0.05)
