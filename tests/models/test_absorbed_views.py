"""Absorbed factors give what dummies give, and are in no table of coefficients."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import penreg
from penreg._record.record import FitRecord
from penreg.errors import ArgumentError, UndefinedValueWarning


def panel(firms=12, years=6):
    rng, n = np.random.default_rng(0), firms * years
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    firm, year = np.divmod(np.arange(n), years)
    data["firm"], data["year"] = [f"f{j:03}" for j in firm], 2000 + year
    data["g"] = rng.choice(list("abc"), n)
    mean = 0.3 * data.x + 0.3 * np.sin(2 * data.w) + rng.normal(0, 0.3, firms)[firm]
    data["y"], data["count"] = mean + rng.normal(size=n), rng.poisson(np.exp(2 + mean))
    return data


DATA, WIDE = panel(), panel(210, 4)
DUMMIES = "C(firm) + C(year)"
MODELS = {
    "ols": (penreg.ols, "y ~ x + z + g", DATA, {}),
    "groups": (penreg.ols, "y ~ x + z + g", DATA, {"groups": "firm"}),
    "wide": (penreg.ols, "y ~ x + z + g", WIDE, {}),
    "poisson": (penreg.glm, "count ~ x + z + g", DATA, {"family": "poisson"}),
    "gam": (penreg.gam, "y ~ x + z + s(w, k=5) + s(g, bs='re')", DATA, {}),
    "ridge": (penreg.ridge, "y ~ x + z + g", DATA, {"scaling": "none"}),
}


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    """A fit that absorbs the factors, one with their dummies, and its data."""
    make, formula, data, options = MODELS[request.param]
    model = make(f"{formula} | firm + year", data, **options)
    dummies = make(f"{formula} + {DUMMIES}", data, **options)
    if make is not penreg.ridge:
        return model.fit(), dummies.fit(), data
    penalty = np.diag(np.isin(dummies.exog_names, kept(dummies.exog_names)) * 1.0)
    dummies = penreg.penalized(dummies.formula, data, penalty=penalty)
    return model.fit(5.0), dummies.fit(5.0), data


def kept(labels):
    return [v for v in labels if not any(s in str(v) for s in ("C(", "Intercept"))]


VIEWS = {
    "params": lambda res: res.params,
    "pvalues": lambda res: res.pvalues,
    "conf_int": lambda res: res.conf_int(),
    "cov_params": lambda res: res.cov_params(),
    "vif": lambda res: res.vif,
    "penalty_matrix": lambda res: res.penalty_matrix,
    "design_matrix": lambda res: res.design_matrix(),
    "term_edf": lambda res: res.term_tests()["edf"],
    "dfbeta": lambda res: res.get_influence().dfbeta,
    "summary_frame": lambda res: res.get_influence().summary_frame(),
    "by_term": lambda res: res.get_influence().by_term(),
    "by_group": lambda res: res.get_influence().by_group("g"),
    "estimating": lambda res: res.get_influence().estimating_residuals,
    "local": lambda res: res.get_influence().local(term="z").eigenvalues,
    "gradient": lambda res: res.get_influence().local(contrast="x - z").gradient,
    "deleted": lambda res: res.delete([3, 8]).conf_int(),
    "t_test": lambda res: res.t_test("x = z").summary_frame(),
    "f_test": lambda res: pd.Series(res.f_test("x = 0, z = 0").pvalue),
    "effect": lambda res: res.effect("x").summary_frame(),
    "debiased": lambda res: res.debiased(["z"]).summary_frame(),
    "overturn": lambda res: res.overturn_table(["z"]).astype(float),
}


@pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
@pytest.mark.parametrize("view", VIEWS)
def test_a_view_is_that_of_the_dummies_without_them(pair, view):
    found, expected = (pd.DataFrame(VIEWS[view](res)) for res in pair[:2])
    expected = expected.loc[kept(expected.index), kept(expected.columns)]
    assert expected.size
    assert_frame_equal(found, expected, check_like=True, rtol=1e-5, atol=1e-8)


def test_terms_are_tested_as_they_are_beside_dummies():
    formula = "y ~ x + g + s(w, k=5)"
    found = penreg.gam(f"{formula} | firm + year", DATA).fit().term_tests()
    expected = penreg.gam(f"{formula} + {DUMMIES}", DATA).fit().term_tests()
    assert_frame_equal(found, expected.loc[kept(expected.index)], rtol=1e-5)


def test_fixed_effects_complete_the_linear_predictor(pair):
    res, dummies, data = pair
    effects = res.fixed_effects
    assert list(effects) == ["firm", "year"]
    assert effects["year"].iloc[0] == 0
    total = sum(data[name].map(values) for name, values in effects.items())
    expected = dummies.predict(which="linear")
    assert_allclose(total + res.design_matrix() @ res.params, expected, atol=1e-6)
    assert dummies.fixed_effects == {}


def test_estimating_residuals_leave_out_the_levels(pair):
    influence = pair[0].get_influence()
    table = influence.estimating_residual_table()
    assert not table.columns.str.contains("firm|year|Intercept").any()
    assert_allclose(
        influence.estimating_residual_norms(), (table**2).sum(axis=1) ** 0.5
    )
    norms = influence.estimating_residual_norms("z")
    assert_allclose(norms, table["z"].abs())


def test_saved_and_pickled_fits_absorb_the_same(pair, tmp_path):
    res = pair[0]
    res.save(tmp_path / "fit")
    for back in penreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)):
        assert_series_equal(back.bse, res.bse)
        assert_series_equal(back.fixed_effects["firm"], res.fixed_effects["firm"])


def test_draws_and_default_tables_hold_no_levels(pair):
    res = pair[0]
    assert res.sample_params(3).columns.equals(res.params.index)
    names = list(res.debiased().estimate.index)
    assert names == [v for v in res.params.index if not v.startswith("s(")]


def test_a_path_and_scaled_coefficients_are_those_of_the_slopes():
    model = penreg.ridge("y ~ x + z | firm + year", DATA)
    res = model.fit(5.0)
    assert_allclose(model.path([5.0, 50.0]).params.loc[5.0], res.params)
    assert list(res.params_scaled.index) == ["x", "z"]
    assert len(res.factors) == 2


def test_without_a_firm_its_slopes_are_those_of_a_refit():
    formula = "y ~ x + z | firm + year"
    found = penreg.ols(formula, DATA, groups="firm").fit().delete(groups=["f003"])
    expected = penreg.ols(formula, DATA[DATA.firm != "f003"], groups="firm").fit()
    assert_series_equal(found.params, expected.params)


def test_intervals_ask_nothing_about_the_levels(monkeypatch):
    res, sizes = penreg.ols("y ~ x + z | firm + year", WIDE, groups="firm").fit(), []
    for name in "variance", "df":
        method = getattr(FitRecord, name)

        def spy(self, readout, *args, method=method):
            sizes.append(readout.size)
            return method(self, readout, *args)

        monkeypatch.setattr(FitRecord, name, spy)
    res.conf_int()
    assert set(sizes) == {2}


def test_an_absorbed_factor_is_refused_as_a_coefficient():
    res = penreg.ols("y ~ x | firm + year", DATA).fit()
    for ask in res.overturn_table, res.debiased:
        with pytest.raises(ArgumentError, match="Read fixed_effects"):
            ask(["firm"])


def test_a_penalty_matrix_need_not_span_the_absorbed_factors():
    rng = np.random.default_rng(0)
    d = dict(zip("yxz", rng.normal(size=(3, 60)), strict=True), firm=np.arange(60) % 6)
    short = penreg.penalized("y ~ x + z | firm", d, np.diag([1.0, 3.0])).fit(9)
    named = penreg.penalized("y ~ x + z + C(firm)", d, {"x": 1, "z": 3}).fit(9)
    assert_allclose(short.params, named.params[["x", "z"]], 1e-9)
    assert_allclose(pickle.loads(pickle.dumps(short)).bse, named.bse[["x", "z"]], 1e-9)


def one_treated(data=DATA):
    data = data.assign(law=1 * ((data.firm == "f007") & (data.year > 2001)))
    return penreg.ols("y ~ x + law | firm + year", data, groups="firm").fit()


@pytest.mark.parametrize("data", [DATA, WIDE])
def test_the_only_treated_group_is_named(data):
    res, said = one_treated(data), "'law' cannot be estimated without group 'f007'"
    with pytest.warns(UndefinedValueWarning, match=said):
        assert res.bse.isna().tolist() == [False, True]
    assert said in " ".join(res.summary(top=0).notes)


def test_an_effect_that_rests_on_the_groups_own_says_what_works():
    res = penreg.glm("count ~ x | firm + year", DATA, "poisson", groups="firm").fit()
    with pytest.warns(UndefinedValueWarning, match="own absorbed effect.*linear"):
        assert res.effect("x").summary_frame().std_err.isna().all()
    linear = res.effect("x", which="linear").summary_frame()
    assert_allclose(linear.std_err, res.bse, 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [DATA, WIDE])
@pytest.mark.parametrize("cov_type", ["cluster", "HC1"])
def test_aliases_are_announced_once_and_leave_effects_undetermined(data, cov_type):
    data = data.assign(size=data.groupby("firm").z.transform("mean"))
    data["age"] = data["size"] + data.year - 2000

    def fit(terms):
        model = penreg.ols(f"y ~ {terms} | firm + year", data, groups="firm")
        return model.fit(cov_type=cov_type)

    with pytest.warns(UndefinedValueWarning, match="aliased"):
        by_firm, by_both = fit("x + size"), fit("x + age")
    assert by_firm.bse.isna().tolist() == [False, True]
    assert np.isfinite(by_firm.cov_params().loc["x", "x"])
    assert by_firm.fixed_effects["firm"].isna().all()
    assert_series_equal(by_firm.fixed_effects["year"], fit("x").fixed_effects["year"])
    assert by_both.fixed_effects["year"].dropna().to_dict() == {2000: 0}


@pytest.mark.filterwarnings("error")
def test_a_clean_panel_warns_of_nothing():
    res = penreg.ols("y ~ x | firm + year", DATA, groups="firm").fit()
    assert "alone" not in str(res.summary())
    assert res.get_influence().by_group().notna().all(axis=None)


def test_the_only_treated_group_leads_the_influential_ones():
    with pytest.warns(UndefinedValueWarning, match="f007"):
        table = str(one_treated().summary()).split("Most influential groups")[1]
    assert table[table.index("f0") :].startswith("f007")
