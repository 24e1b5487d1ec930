"""check(), bands and tests of terms: small seeded samples of `make simulate`."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from simulations import checks, dependence, term_tests, undersmoothing
from zoo import close, every_model, make, shared, table

import penreg
from penreg._assessment.term_statistics import mixture_tail

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


@pytest.mark.parametrize("name", [k for k, v in checks.CASES.items() if v[0]])
def test_each_fault_is_found(name):
    assert checks.rate(name, 30)[0] >= 0.9


@pytest.mark.parametrize("name", ["clean: ridge", "clean: additive, skewed x"])
def test_clean_data_pass(name):
    assert checks.rate(name, 60)[0] <= 0.05


def test_the_advice_clears_the_flag_and_heads_the_notes():
    rng = np.random.default_rng(3)
    data = dependence.series(rng, 0.6)
    res = penreg.smoothing_spline("y ~ t", data).fit()
    advice = res.check().advice["serial"]
    assert res.summary().notes[0] == advice
    width = int(re.search(r"window=(\d+)", advice)[1])
    assert (
        not penreg.smoothing_spline("y ~ t", data, window=width)
        .fit()
        .check()
        .flagged.any()
    )
    x = rng.lognormal(size=400)
    data = {"x": x, "y": np.sin(np.minimum(x, 4 * np.pi)) + 0.3 * rng.normal(size=400)}
    advice = penreg.gam("y ~ s(x)", data).fit().check().advice["basis: s(x)"]
    term = advice.partition("with ")[2].rstrip(".")
    assert not penreg.gam(f"y ~ {term}", data).fit().check().flagged.any()


def test_a_slight_departure_is_not_flagged_for_its_sample_size():
    data = dependence.series(np.random.default_rng(0), 0.04, 100_000)
    found = penreg.gam("y ~ s(t, k=20)", data).fit().check()
    assert found.p_value["serial"] < 1e-6
    assert not found.flagged.any()


def test_quine_is_overdispersed():
    fits = (
        penreg.gam(
            "Days ~ Eth + Sex + Age + Lrn", shared("books/quine"), family=f
        ).fit()
        for f in ("poisson", "nb")
    )
    assert [res.check().flagged["dispersion"] for res in fits] == [True, False]


@pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
@pytest.mark.parametrize(
    ("more", "error", "df"), [("", 34.406, 12.552), ("+ C(state)", 32.869, 11.959)]
)
def test_voting_by_state_has_clubsandwichs_figures(more, error, df):
    term = "vra2_x_post1965"
    formula = f"st_icpsr_MI_rate_black ~ {term} + st_census_urban_perc + C(year) {more}"
    found = (
        penreg.ridge(formula, shared("audit/voting"), groups="state")
        .fit(0)
        .t_test(term)
    )
    assert (found.sd.item(), found.df_denom) == pytest.approx((error, df), abs=5e-4)


def test_windows_restore_coverage():
    rng = np.random.default_rng(0)
    runs = []
    for data in (dependence.series(rng, 0.6) for _ in range(12)):
        res = penreg.smoothing_spline("y ~ t", data, window=6).fit()
        runs.append((dependence.covered(res, data), res.edf))
    coverage, edf = np.mean(runs, axis=0)
    assert coverage > 0.88
    assert edf < 13


@pytest.mark.parametrize("model", undersmoothing.MODELS)
def test_undersmoothed_bands_cover(model):
    found = undersmoothing.study(
        undersmoothing.MODELS[model], undersmoothing.CURVES["faint"], True, 25
    )
    assert min(found["undersmooth"], found["whole"]) > 0.9
    assert found["width"] < 1.6


@every_model
def test_a_simultaneous_band_is_wider_and_repeats(kind):
    res = make(kind, table(60)).fit("undersmooth")
    found = res.get_prediction()
    single, joint = found.conf_int(), found.conf_int(simultaneous=True)
    assert res.cov_type == "jackknife-bias"
    assert (joint.upper > single.upper).all()
    assert joint.equals(res.get_prediction().conf_int(simultaneous=True))


def test_the_simultaneous_band_of_a_line_is_scheffes():
    res = penreg.ridge("y ~ x", table(4000)).fit(0)
    found = res.get_prediction({"x": 5 + np.sinh(np.linspace(-6, 6, 300))})
    multiple = (
        found.conf_int(simultaneous=True).upper - found.predicted_mean
    ) / found.se_mean
    close(multiple, np.sqrt(2 * stats.f.ppf(0.95, 2, 3998)), 0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_the_derivative_of_a_term(order):
    res, at = make("gam").fit(0.1), np.linspace(2, 8, 7)
    curve = res.partial_effect("s(x)", np.linspace(1, 9, 8001))["mean"]
    for _ in range(order):
        curve = np.gradient(curve, 0.001)
    found = res.partial_effect("s(x)", at, derivative=order)
    close(found["mean"], curve[1000:7001:1000], 1e-3)
    assert (found.mean_se > 0).all()


def test_unpenalized_terms_get_the_classical_f():
    data = table()
    found = penreg.gam("y ~ g + z + s(x, fx=True, k=5)", data).fit().term_tests()
    knot = data.x.median()
    fit = smf.ols(f"y ~ g + z + bs(x, knots=[{knot}])", data).fit()
    close(
        found.p_value / sm.stats.anova_lm(fit, typ=2)["PR(>F)"][:3].to_numpy(), 1, 1e-6
    )


def test_a_balanced_random_effect_gets_the_f_of_anova():
    data = table(39).eval("y = y + 0.9 * (g == 'a')")
    res = penreg.gam("y ~ s(g, bs='re')", data).fit()
    f = smf.ols("y ~ g", data).fit().mse_model / res.scale
    close(res.term_tests().iloc[0, 1:], [f, stats.f.sf(f, 2, res.df_resid)], 1e-8)


def test_the_tail_of_a_mixture():
    rng, weights = np.random.default_rng(0), np.array([1, 1, 0.7, 0.2])
    draws = rng.chisquare(1, (200_000, 4)) @ weights / rng.chisquare(30, 200_000) * 30
    for share in (0.5, 0.05, 0.005):
        assert mixture_tail(
            np.quantile(draws, 1 - share), weights, 30
        ) == pytest.approx(share, rel=0.06)


def test_null_terms_are_seldom_rejected():
    rng = np.random.default_rng(0)
    samples = [term_tests.sample(rng, "gaussian", 200, True) for _ in range(60)]
    *null, power = term_tests.rejections("gaussian", samples)
    assert np.mean(null) < 0.09
    assert power > 0.3


def test_a_smooth_is_not_tested_under_dependence():
    with pytest.warns(penreg.PenregWarning, match="dependent rows"):
        assert make("gam", window=2).fit().term_tests().p_value.isna().all()


@every_model
def test_the_corrected_aic_charges_for_choosing(kind):
    model = make(kind)
    res = model.fit("reml")
    assert res.aic < res.aic_corrected < res.aic + 2 * res.edf
    assert model.fit(res.lam).aic_corrected == pytest.approx(res.aic)


@pytest.mark.parametrize("units", [150, 1_300, 9_000])
def test_serial_noise_beside_fixed_effects_is_found_at_any_size(units):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(4 * units) // 4, "x": rng.normal(size=4 * units)})
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    for rho in (0.0, 0.6):
        cov, centring = rho**lags, np.eye(4) - 1 / 4
        noise = rng.multivariate_normal(np.zeros(4), cov, units).ravel()
        within = centring @ cov @ centring
        expected = np.trace(within, 1) / np.trace(within) + 1 / 4
        res = penreg.gam("y ~ x + C(g)", d.assign(y=d.x + noise)).fit()
        found = res.check().loc["serial"]
        assert found.statistic == pytest.approx(expected, abs=1.5 / np.sqrt(units))
        assert found.flagged == bool(rho)


def flags(res):
    found = res.check().drop("shrinkage", errors="ignore")
    return found.advice[found.flagged].to_dict()


def test_spatial_noise_is_sent_to_blocks_and_not_to_a_larger_basis():
    model = checks.surface(np.random.default_rng(0), 0.1)
    ((name, advice),) = flags(model.fit()).items()
    assert name == "spatial"
    assert "blocks as groups" in advice


@pytest.mark.parametrize("tied", [False, True])
def test_a_missed_curve_is_not_taken_for_dependence(tied):
    x = np.arange(200) // 10 / 20 if tied else np.linspace(0, 1, 200)
    data = {"x": x, "y": np.random.default_rng(0).normal(8 * x**2, 0.3)}
    assert list(flags(penreg.ridge("y ~ x", data).fit(0))) == ["form"]
    assert not flags(penreg.ridge("y ~ x + I(x**2)", data).fit(0))


def test_groups_clear_the_flag_of_clusters():
    def grouped(*arguments, **options):
        return penreg.ridge(*arguments, groups="x", **options)

    before, after = (
        flags(checks.clustered(np.random.default_rng(0), 1, model=model).fit())
        for model in (penreg.ridge, grouped)
    )
    assert "groups='x'" in before.pop("clusters")
    assert not before and not after


def test_even_noise_in_a_wide_fit_is_not_called_uneven():
    rng = np.random.default_rng(0)
    assert (
        sum("spread" in flags(checks.wide(rng, 60, 200).fit()) for _ in range(20)) < 3
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_sampling_weights_are_sent_to_the_jackknife(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "w": rng.integers(50, 5000, 300)})
    data["y"] = checks.drawn(rng, family, data.x / 2)
    model = penreg.ridge("y ~ x", data, weights="w", family=family)
    assert "sampling weights" in flags(model.fit(0))["dispersion"]
    assert not flags(model.fit(0, cov_type="jackknife-bias"))


def test_outliers_that_mask_each_other_in_the_ethanol_data():
    data = shared("books/ethanol")
    data.loc[::10, "NOx"] += 4
    plain, robust = (
        flags(penreg.gam("NOx ~ s(E) + C", data, family=f).fit()) for f in (None, "t")
    )
    assert "family='t'" in plain["outliers"]
    assert "outliers" not in robust
