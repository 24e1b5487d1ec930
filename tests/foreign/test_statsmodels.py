"""from_fitted, against statsmodels' own fits and refits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import penreg
from penreg._foreign.agreement import check_agreement
from penreg.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    NotDefinedError,
)

F, L = sm.families, sm.families.links
RIGHT = "x + g + z"


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 90
    x, z = rng.normal(size=n), rng.uniform(1, 3, n)
    mean = np.exp(0.2 * x + 0.2 * z)
    columns = {
        "x": x,
        "z": z,
        "g": rng.choice(list("abc"), n),
        "flag": rng.random(n) < 0.5,
        "k": rng.integers(0, 6, n),
        "firm": rng.integers(0, 12, n),
        "w": rng.uniform(0.5, 2, n),
        "y": rng.gamma(20, mean / 20),
        "count": rng.poisson(3 * mean),
        "fails": rng.poisson(3, n) + 1,
        "won": (rng.random(n) < mean / 3) * 1,
    }
    frame = pd.DataFrame(columns, [f"r{i}" for i in range(n)])
    frame.loc["r3", "x"] = np.nan
    return frame.assign(answer=np.where(frame.won, "yes", "no"))


def glm(response, family, **columns):
    return lambda d: smf.glm(
        f"{response} ~ {RIGHT}",
        d,
        family=family,
        **{k: d[v] for k, v in columns.items()},
    )


def arrays(d):
    return sm.add_constant(d[["x", "z"]])


KINDS = {
    "ols": lambda d: smf.ols(f"y ~ {RIGHT}", d),
    "wls": lambda d: smf.wls(f"y ~ {RIGHT}", d, weights=d.w),
    "subset": lambda d: smf.ols(f"y ~ {RIGHT}", d, subset=d.k > 0),
    "frames": lambda d: sm.WLS(d.y, arrays(d), d.w, missing="drop"),
    "logit": lambda d: smf.logit(f"won ~ {RIGHT}", d, offset=d.w / 5),
    "probit": lambda d: smf.probit(f"won ~ {RIGHT}", d),
    "poisson": lambda d: sm.Poisson(
        d["count"], arrays(d), exposure=d.w, missing="drop"
    ),
    "gaussian": glm("y", F.Gaussian(), var_weights="w", offset="w"),
    "gaussian log": glm("y", F.Gaussian(L.Log())),
    "gamma": glm("y", F.Gamma(L.Log()), var_weights="w"),
    "rates": glm("count", F.Poisson(), exposure="w", offset="z"),
    "sqrt": glm("count", F.Poisson(L.Sqrt())),
    "nb": glm("count", F.NegativeBinomial(alpha=0.3)),
    "tweedie": glm("y", F.Tweedie(var_power=1.5)),
    "trials": glm("count + fails", F.Binomial(), var_weights="w"),
    "labels": glm("answer", F.Binomial()),
    **{
        link.__name__: glm("won", F.Binomial(link()))
        for link in (L.CLogLog, L.LogLog, L.Cauchy)
    },
}


def fitted(model, **options):
    if isinstance(model, sm.GLM):
        return model.fit(tol=1e-13, **options)
    return (
        model.fit(**options)
        if isinstance(model, sm.WLS)
        else model.fit(disp=0, **options)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_and_a_deletion_equal_statsmodels(kind, data):
    before, fit = data.copy(), fitted(KINDS[kind](data))
    res = penreg.from_fitted(fit)
    pd.testing.assert_series_equal(res.params, fit.params, atol=1e-6, check_names=False)
    assert list(res.resid.index) == list(fit.model.data.row_labels)
    if kind not in ("probit", "tweedie"):  # observed information; the scale by REML
        assert_allclose(res.bse, fit.bse, 1e-5)
    row = res.resid.abs().idxmax()
    refit = fitted(KINDS[kind](data.drop(row)))
    assert_allclose(res.delete([row]).params, refit.params, atol=1e-6)
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_series_equal(again.bse, res.bse)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize(
    "kind", ["ols", "frames", "logit", "probit", "gamma", "trials"]
)
def test_covariance_types(kind, cov_type, data):
    options = {"groups": data.dropna().firm} if cov_type == "cluster" else {}
    fit = fitted(KINDS[kind](data), cov_type=cov_type, cov_kwds=options)
    res = penreg.from_fitted(fit)
    assert res.cov_type == cov_type
    if kind not in ("ols", "frames") and cov_type in ("HC1", "HC2", "HC3"):
        assert (res.bse > fit.bse).all()  # statsmodels gives HC0 under these names
        res = res.model.fit(cov_type="HC0")
    assert_allclose(res.bse, fit.bse, 1e-5)


def test_an_estimated_poisson_scale_is_quasi(data):
    fit = KINDS["rates"](data).fit(scale="X2")
    assert_allclose(penreg.from_fitted(fit).bse, fit.bse, 1e-5)


def cube(v):
    return v**3


@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x**2) + np.log(z)",
        "x * C(g, Treatment('b')) + flag + z",
        "0 + g + Q('z'):x",
        "x + cube(z) + I(z > cut)",
        "x + I((z > 2) | (k > 3)) + C(k, Sum)",
        "(x + z + flag)**2",
        "x + flag + I(flag * z)",
        "x + center(z) + I(center(z)**2) + standardize(w)",
        "x + bs(z, df=5):flag",
        "x + cr(z, df=4, constraints='center')",
        "x + np.log(z - 1.2)",
    ],
)
def test_formulas_keep_patsys_meaning(terms, data):
    cut = 2.0  # noqa: F841
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # patsy drops a log of NaN
        fit = smf.ols(f"y ~ {terms}", data).fit()
    res = penreg.from_fitted(fit)
    if "cube" not in terms:  # a test module cannot be imported by name
        res = pickle.loads(pickle.dumps(res))
    assert_allclose(res.params, fit.params, atol=1e-8)
    assert list(res.params.index) == list(fit.params.index)
    rows = data.loc[res.resid.index]
    assert_allclose(res.predict(rows[:7]), fit.predict(rows[:7]))
    change = fit.predict(rows.assign(z=2.5)) - fit.predict(rows.assign(z=1.5))
    assert_allclose(res.effect("z", values=[1.5, 2.5]).estimate, change.mean())


@pytest.mark.parametrize("term", ["I(k ^ 2)", "I(flag + (k > 2))"])
def test_a_formula_that_reads_otherwise_keeps_their_columns(term, data):
    fit = smf.ols(f"y ~ x + k + {term}", data).fit()
    with pytest.warns(DataWarning, match="reads the formula otherwise"):
        res = penreg.from_fitted(fit)
    pd.testing.assert_series_equal(res.params, fit.params, check_names=False)
    assert_allclose(res.predict(data[:7]), fit.predict(data[:7]))
    assert_allclose(res.effect("x").estimate, fit.params["x"])
    assert "Intercept" in str(res.summary())
    with pytest.raises(NotDefinedError, match="every term"):
        res.effect("k")


def test_levels_that_no_fitted_row_has(data):
    data["g"] = data.g.astype("category")
    fit = smf.ols("y ~ x + g", data, subset=data.g != "c")
    other = smf.ols("y ~ x + g", data, subset=data.g != "a")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of the rank
        fit, other = fit.fit(), other.fit()
    assert_allclose(penreg.from_fitted(fit).params, fit.params.drop("g[T.c]"))
    with pytest.warns(DataWarning, match="baseline"):
        assert_allclose(penreg.from_fitted(other).fittedvalues, other.fittedvalues)


def test_formulaic(data, monkeypatch):
    pytest.importorskip("formulaic")
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("This statsmodels has only patsy.")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    fit = smf.ols("y ~ x + np.log(z) + C(g)", data).fit()
    res = penreg.from_fitted(fit)
    assert_allclose(res.params[fit.params.index], fit.params)
    assert_allclose(res.predict(data[4:9]), fit.predict(data[4:9]))


def test_plain_arrays_are_labelled_by_their_position(data):
    x = arrays(data).to_numpy()
    fit = sm.GLM(
        data[["count", "fails"]].to_numpy(), x, F.Binomial(), missing="drop"
    ).fit()
    res = penreg.from_fitted(fit)
    assert list(res.params.index) == fit.model.exog_names
    assert list(res.resid.index[:4]) == [0, 1, 2, 4]
    assert_allclose(res.predict(x[4:9]), fit.predict(x[4:9]))


@pytest.mark.parametrize("kind", ["rates", "poisson"])
def test_everything_works(kind, data, tmp_path):
    fit = fitted(KINDS[kind](data))
    penreg.from_fitted(fit).save(tmp_path / "fit")
    res = penreg.load(tmp_path / "fit")
    new = data[4:9] if kind == "rates" else arrays(data)[4:9]
    exposure = np.arange(1.0, 6)
    assert_allclose(
        res.predict(new, offset=np.log(exposure)), fit.predict(new, exposure=exposure)
    )
    slope = fit.params["x"] * fit.predict().mean()
    assert_allclose(res.effect("x").estimate, slope, 1e-6)
    assert "count" in str(res.summary())
    assert len(res.get_influence().summary_frame()) == fit.nobs
    assert res.overturn("x", "significance").size > 0


@pytest.mark.parametrize("alpha", [0.1, [0, 0.1, 0.1, 0.1, 0.1], [0, 0.1, 0.5, 0.2, 0]])
@pytest.mark.parametrize("kind", ["ols", "wls", "trials", "rates"])
def test_a_ridge_and_its_deletion(kind, alpha, data):
    alpha = np.array(alpha) if np.ndim(alpha) else alpha
    fit = KINDS[kind](data).fit_regularized(alpha=alpha, L1_wt=0)
    rest = KINDS[kind](data.drop("r7"))
    total, left = (
        m.weights.sum() if kind == "wls" else m.nobs for m in (fit.model, rest)
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = penreg.from_fitted(fit)
    assert len(seen) == (kind != "ols" and len(np.unique(alpha)) > 2)
    tol = 1e-8 if kind in ("ols", "wls") else 1e-3
    assert_allclose(np.diag(res.penalty_matrix), total * alpha, 10 * tol)
    refit = rest.fit_regularized(alpha=alpha * total / left, L1_wt=0)
    assert_allclose(res.delete(["r7"]).params, refit.params, atol=tol / 10)


@pytest.mark.parametrize("kind", ["ols", "wls", "rates"])
@pytest.mark.parametrize(
    "options",
    [{"alpha": 0.1}, {"alpha": 1e-3, "L1_wt": 0.5}, {"alpha": 1e-4}],
)
def test_a_lasso_is_refused(kind, options, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # coordinate descent may not converge
        fit = KINDS[kind](data).fit_regularized(**options)
    with pytest.raises(ArgumentError, match="lasso"):
        penreg.from_fitted(fit)


def test_no_penalty_is_made_up_for_a_ridge_that_failed(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = KINDS["gamma"](data).fit_regularized(alpha=1.0, L1_wt=0)
    with pytest.raises(DataError, match="did not converge"):
        penreg.from_fitted(fit)


def clustered(d, **options):
    return smf.ols("y ~ z", d).fit(cov_type="cluster", cov_kwds=options)


REFUSED = {
    "got str": lambda d: "y ~ x",
    r"fit\(\) returns": KINDS["ols"],
    "RLM": lambda d: smf.rlm("y ~ z", d).fit(),
    "GEE": lambda d: smf.gee("y ~ z", "firm", d).fit(),
    "InverseGaussian": lambda d: glm("y", F.InverseGaussian(L.Log()))(d).fit(),
    "freq_weights": lambda d: glm("y", F.Gaussian(), freq_weights="fails")(d).fit(),
    "HAC": lambda d: KINDS["ols"](d).fit(cov_type="HAC", cov_kwds={"maxlags": 2}),
    "two-way": lambda d: clustered(d, groups=d[["firm", "k"]].to_numpy()),
    "use_correction": lambda d: clustered(d, groups=d.firm, use_correction=False),
    "scale=2": lambda d: KINDS["rates"](d).fit(scale=2.0),
    "fit_constrained": lambda d: KINDS["sqrt"](d).fit_constrained("x = 0"),
    "lasso": lambda d: KINDS["probit"](d).fit_regularized(alpha=1.0, disp=0),
    "elastic net": lambda d: KINDS["ols"](d).fit_regularized(alpha=0.01, refit=True),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_their_cause(name, data):
    fit = REFUSED[name](data)
    with pytest.raises(ArgumentError, match=name):
        penreg.from_fitted(fit)


def test_results_hold_their_own_data(data):
    fit = KINDS["ols"](data).fit()
    res = penreg.from_fitted(fit)
    assert penreg.from_fitted(res) is res
    with pytest.raises(ArgumentError, match="own data"):
        penreg.from_fitted(fit, data)
    fit.remove_data()
    with pytest.raises(DataError, match="remove_data"):
        penreg.from_fitted(fit)


def test_a_fit_that_did_not_converge_is_refused(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = KINDS["logit"](data).fit(method="bfgs", maxiter=2, disp=0)
    with pytest.raises(DataError, match=r"standard errors.*did not converge"):
        penreg.from_fitted(fit)


@pytest.mark.parametrize("rule", [None, "gradient", "lsqr", "cg", "sag"])
def test_the_wrong_data_disagree_under_every_stopping_rule(rule, data):
    data = data.dropna()
    params = smf.wls("y ~ x + z", data, weights=data.w).fit().params
    solver = {"tol": rule and 1e-4, "rule": rule}
    check_agreement(penreg.ols("y ~ x + z", data, weights="w").fit(), params, **solver)
    for wrong in (
        data.assign(y=data["count"]),
        data.assign(y=data.y.to_numpy()[::-1]),
        data.assign(x=data.z, z=data.x),
        data.assign(w=1.0),
        data[4:],
    ):
        res = penreg.ols("y ~ x + z", wrong, weights="w").fit()
        with pytest.raises(DataError, match=r"response's units.*standard errors"):
            check_agreement(res, params, **solver)


def test_only_a_solver_that_met_its_tolerance_may_be_far(data):
    res = penreg.ols("y ~ I(z / 1e4)", data).fit()
    near = res.params + 1e-3 * res.bse
    check_agreement(res, near, tol=1e-4)
    with pytest.raises(DataError):
        check_agreement(res, near)
    flat = [data.y.mean(), 0.0]  # the slope's gradient is tiny, as its column is
    with pytest.warns(ConvergenceWarning, match="exact optimum"):
        check_agreement(res, flat, tol=1e-4, rule="gradient", centred=True)
    with pytest.raises(DataError):
        moved = np.add(flat, [2e-4, 0])
        check_agreement(res, moved, tol=1e-4, rule="gradient", centred=True)
