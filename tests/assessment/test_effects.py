import itertools
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from zoo import close, every_model, gaussian_models, make, table

import penreg
from penreg import _thresholds
from penreg.errors import ArgumentError, NotDefinedError

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def trial(n=300, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(1, 3, n), "t": rng.integers(0, 2, n)})
    d = d.assign(g=rng.choice(list("abc"), n), id=rng.integers(0, 30, n))
    d["y"] = np.sin(2 * d.x) + 0.5 * d.t + rng.normal(size=n)
    return d.assign(b=1 * (d.y > 0), c=rng.poisson(np.exp(0.3 * d.y)), w=d.x / 2)


def by_hand(res, d, name, values, ratio=False, weights=None):
    a, b = (
        np.average(res.predict(d.assign(**{name: v})), weights=weights) for v in values
    )
    return b / a if ratio else b - a


def probit(formula, data):
    """As a GLM, whose errors come from the expected Hessian, unlike Probit's."""
    return smf.glm(
        formula, data, family=sm.families.Binomial(sm.families.links.Probit())
    )


@pytest.mark.parametrize(
    ("peer", "y", "options"),
    [
        (smf.logit, "b", {"family": "binomial"}),
        (probit, "b", {"family": "binomial", "link": "probit"}),
        (smf.poisson, "c", {"family": "poisson"}),
    ],
)
def test_average_effects_are_those_of_statsmodels(peer, y, options):
    d = trial()
    theirs = peer(f"{y} ~ x + t", d).fit(disp=0, tol=1e-12)
    res = penreg.ridge(f"{y} ~ x + t", d, **options).fit(0)
    expected = theirs.get_margeff(dummy=True).summary_frame()
    for name in "xt":
        found = res.effect(name).summary_frame().iloc[0, :2]
        close(found / expected.loc[name].to_numpy()[:2], [1, 1], 1e-6)


@every_model
def test_an_average_is_that_of_predictions_and_a_slope_is_its_limit(kind):
    d = table()
    res = make(kind, weights="w").fit()
    for ratio in (False, True):
        found = res.effect("x", values=[3, 6], kind="ratio" if ratio else "difference")
        close(found.estimate, by_hand(res, d, "x", (3, 6), ratio, d.w), 1e-8)
    step = by_hand(res, d, "x", (d.x - 1e-4, d.x + 1e-4), weights=d.w) / 2e-4
    close(res.effect("x").estimate, step, 1e-4)


@every_model
@pytest.mark.parametrize("options", [{}, {"groups": np.arange(40) // 4}, {"window": 1}])
def test_errors_are_those_of_the_design_and_the_covariance(kind, options):
    d = table()
    res = make(kind, **options).fit(0.1)
    new = d[:6].assign(x=d.x[10:16].to_numpy(), z=d.z[10:16].to_numpy())
    x, cov = res.design_matrix(d[:6]), res.cov_params().to_numpy()
    close(x @ res.params, res.predict(d[:6], which="linear"), 1e-8)
    gradients = [
        res.design_matrix(v).to_numpy()
        * (res.predict(v).to_numpy()[:, None] if kind == "poisson" else 1)
        for v in (new, d[:6])
    ]
    gradient = gradients[0] - gradients[1]
    found = res.get_prediction(new) - res.get_prediction(d[:6])
    close(found.estimate, res.predict(new) - res.predict(d[:6]))
    close(found.std_err**2, np.diag(gradient @ cov @ gradient.T), 1e-6)
    mean = gradients[0].mean(axis=0)
    close(res.get_prediction(new).mean().std_err ** 2, mean @ cov @ mean, 1e-6)


@gaussian_models
@pytest.mark.parametrize("values", [None, [3, 6]])
def test_influence_is_that_of_deleted_fits(kind, values):
    d, res = table(), make(kind).fit(0.1)
    effect = res.effect("x", values=values)
    ends, step = (values, 1) if values else ((d.x - 1e-4, d.x + 1e-4), 2e-4)

    def shifts(sets):
        fits = [res, *map(res.delete, sets)]
        whole, *rest = (by_hand(fit, d, "x", ends) / step for fit in fits)
        return whole - np.array(rest)

    tolerance = 1e-7 if values else 1e-3  # of the central differences
    assert effect.exact and effect.influence().attrs["exact"]
    close(effect.influence().iloc[:5, 0], shifts(d.index[:5]), tolerance)
    moved = shifts([d.g == g for g in "abc"])
    close(effect.influence("g").iloc[:, 0], moved, tolerance)
    close(effect.jackknife("g").bse, np.sqrt(2 * moved.var()), tolerance)


def test_a_ratio_takes_one_step_and_its_overturning_set_is_confirmed():
    d = trial()
    res = penreg.gam("b ~ s(x) + t", d, family="binomial").fit()
    effect = res.effect("t", kind="ratio")
    found, rows = effect.influence(), d.index[:20]
    refits = [by_hand(res.delete(i), d, "t", (0, 1), True) for i in rows]
    assert not found.attrs["exact"] and "one-step" in str(effect.summary())
    close(found.t[rows], effect.estimate.item() - np.array(refits), 0.05)
    audit = effect.overturn(value=1.2)
    after = by_hand(res.delete(audit.rows), d, "t", (0, 1), True)
    assert after <= 1.2 < effect.estimate.item() and audit.at_least == 1
    close(audit.path.estimate.iloc[-1], after, 1e-7)
    frame = effect.summary_frame().iloc[0]
    close(frame.ci_lower * frame.ci_upper, frame.estimate**2)


@pytest.mark.parametrize("seed", range(4))
def test_the_proof_for_a_linear_effect_agrees_with_every_refit(seed):
    d = trial(14, seed)
    res = penreg.ridge("y ~ t * x", d).fit(0.05)
    audit, sign = res.effect("t").overturn(), np.sign(res.effect("t").estimate.item())
    x = (
        res.design_matrix(d.assign(t=1)).mean()
        - res.design_matrix(d.assign(t=0)).mean()
    )
    assert sign * x @ res.delete(audit.rows).params <= 0
    for rows in itertools.combinations(d.index, min(audit.at_least - 1, 2)):
        assert not rows or sign * x @ res.delete(list(rows)).params > 0


def test_the_variable_moves_in_every_term_and_offset():
    d = trial().assign(e=0.3)
    d.loc[3, "x"], d.loc[4, "w"] = np.nan, 0.0
    formula = "c ~ g + s(x, by=g) + t:log(x) + offset(log(x)) + s(id, bs='re')"
    res = penreg.gam(formula, d, family="poisson", weights="w", offset="e").fit(1.0)
    d = d.dropna()
    found = res.effect("x", values=[1.5, 2], by="g").estimate
    for g, part in d.groupby("g"):
        close(found[g], by_hand(res, part, "x", (1.5, 2), weights=part.w))
    levels = [by_hand(res, d, "g", ("a", g), weights=d.w) for g in "bc"]
    close(res.effect("g").estimate, levels)


def test_an_ordered_by_smooth_is_not_the_whole_difference():
    d, grid = trial(), pd.DataFrame({"x": np.linspace(1, 3, 9)})
    res = penreg.gam("y ~ t + s(x) + s(x, by=ordered(t))", d).fit()
    centred = res.partial_effect(res.term_edf.index[-1], grid.assign(t=1))["mean"]
    close(res.effect("t", at=grid).estimate, centred + res.params["t"])


def test_solvers_dask_and_pickles_agree(monkeypatch):
    def effects(data):
        res = penreg.gam("b ~ s(x) + t + s(id, bs='re')", data, family="binomial")
        res = res.fit(1.0)
        return res.effect("t", kind="ratio", by="g"), res.effect("x")

    d = trial()
    plain = effects(d)
    with dask.config.set(scheduler="synchronous"):
        lazy = effects(dd.from_pandas(d, npartitions=3))
        close(lazy[0].influence().compute(), plain[0].influence(), 1e-6)
    others = [lazy, pickle.loads(pickle.dumps(plain))]
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 20)
    for found in (*others, effects(d)):
        for a, b in zip(found, plain, strict=True):
            close(a.summary_frame(), b.summary_frame(), 1e-6)


def test_derivatives_have_bands_for_splines_and_random_curves():
    d, grid = trial(), pd.DataFrame({"x": np.linspace(1.1, 2.9, 12), "g": "b"})
    res = penreg.smoothing_spline("y ~ x", d).fit(cov_type="sampling")
    found = res.effect("x", at=grid)
    close(found.estimate, res.predict(grid, derivative=1), 1e-6)
    x = (res.design_matrix(grid.x + 1e-3) - res.design_matrix(grid.x - 1e-3)) / 2e-3
    close(found.std_err**2, np.diag(x @ res.cov_params() @ x.T), 1e-3)
    wide, narrow = found.summary_frame(simultaneous=True), found.summary_frame()
    assert (wide.ci_upper > narrow.ci_upper).all()
    res = penreg.gam("y ~ s(x, g, bs='fs', k=5)", d).fit(1.0)
    own = res.partial_effect("s(x, g)", grid, derivative=1).iloc[:, :2]
    close(own, res.effect("x", at=grid).summary_frame().iloc[:, :2], 1e-6)


@every_model
def test_draws_have_the_covariance_of_the_coefficients(kind):
    res = make(kind).fit()
    draws = res.sample_params(20_000, seed=1)
    assert draws.equals(res.sample_params(20_000, seed=1))
    close(
        draws.cov() / np.outer(res.bse, res.bse),
        res.cov_params() / np.outer(res.bse, res.bse),
        0.04,
    )
    assert ((draws.mean() - res.params).abs() < 0.03 * res.bse).all()


def test_the_plot_is_thick_where_the_band_excludes_zero_and_names_the_rows():
    d, grid = trial(), pd.DataFrame({"x": np.linspace(1, 3, 30)})
    d["y"] += 2 * d.t * (d.x - 2)
    d.loc[7, ["x", "y"]] = 2.0, 9.0
    effect = penreg.gam("y ~ t + s(x, by=C(t))", d).fit().effect("t", at=grid)
    ax, band = effect.plot().axes[0], effect.summary_frame(simultaneous=True)
    (thick,) = (line for line in ax.lines if line.get_gid() == "excludes")
    excludes = (band.ci_lower > 0) | (band.ci_upper < 0)
    assert 0 < excludes.sum() < 30
    assert (np.isfinite(thick.get_ydata()) == excludes).all()
    assert ax.texts[0].get_text() == "7"


def test_what_has_no_answer_is_refused():
    d = trial()
    res = penreg.ridge("y ~ t + g + I(1.0 * (id >= 10)) + I(x > 2)", d).fit(0)
    for error, match, call in [
        (NotDefinedError, "jumps", lambda: res.effect("id")),
        (NotDefinedError, "only through steps", lambda: res.effect("x")),
        (NotDefinedError, "positive means", lambda: res.effect("t", kind="ratio")),
        (ArgumentError, "not a predictor", lambda: res.effect("y")),
        (ArgumentError, "one effect", lambda: res.effect("g").overturn()),
        (
            ArgumentError,
            "row by row",
            lambda: res.get_prediction(d[:2]) - res.get_prediction(d[:3]),
        ),
        (
            ArgumentError,
            "one fit",
            lambda: res.get_prediction() - res.model.fit(1).get_prediction(),
        ),
    ]:
        with pytest.raises(error, match=match):
            call()


@every_model
def test_effects_are_picked_subtracted_and_averaged(kind):
    d, res = table(), make(kind).fit(0.1)
    a, b = res.get_prediction(d[:5]), res.get_prediction(d[5:10])
    first, second = (a - b).mean(), pickle.loads(pickle.dumps(a.mean() - b.mean()))
    close(first.summary_frame(), second.summary_frame(), 1e-7)
    close((a - b)["r2"].summary_frame(), (a - b).summary_frame().loc[["r2"]], 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_predictor_that_is_also_the_offset_moves_in_both(family):
    d = trial()
    res = penreg.ridge(
        "c ~ x + C(g, Treatment('b'))", d, offset="x", family=family
    ).fit(0)
    expected = by_hand(res, d, "x", (1, 2))
    close(res.effect("x", values=[1, 2]).estimate, expected)
    close(res.effect("x", values=[1, 2], at=d).mean().estimate, expected)
    assert list(res.effect("g").estimate.index) == [
        "g = a against b",
        "g = c against b",
    ]
