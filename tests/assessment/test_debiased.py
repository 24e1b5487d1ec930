"""Debiased coefficients, against their definition by public fits and by refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from zoo import close, make

import penreg
from penreg import _thresholds
from penreg._assessment import debiasing
from penreg.errors import ArgumentError, NotDefinedError, UndefinedValueWarning


def confounded(n=80, p=12, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, p))
    f = z.sum(axis=1) / p**0.5
    x = np.c_[np.ones(n), f + 0.7 * rng.normal(size=n), z + 1]
    return f + rng.normal(size=n), x, np.diag([0, 0] + [1.0] * p)


def by_definition(y, x, q, j, **options):
    """Step 2's fit, by way of two models on arrays. Its coefficient 0 is wanted."""
    rest = np.delete(x, j, axis=1)
    if q[j, j]:
        q = q - np.outer(q[j], q[j]) / q[j, j]
    q = np.delete(np.delete(q, j, 0), j, 1)
    weights = options.get("weights")
    first = penreg.PenalizedRegression(x[:, j], rest, q, weights=weights).fit("reml")
    assert first.edf > 2.1
    both = np.c_[x[:, j], first.fittedvalues, rest]
    model = penreg.PenalizedRegression(y, both, np.pad(q, (2, 0)), **options)
    return model.fit("reml", cov_type="jackknife-bias")


ROWS = np.linspace(0.5, 2, 80)
OPTIONS = [
    {},
    {"weights": ROWS * (ROWS < 1.9), "offset": ROWS},
    {"groups": np.arange(80) // 4},
    {"window": 2},
    {"family": "poisson", "offset": ROWS / 4},
    {"family": "poisson", "weights": ROWS},
]


@pytest.mark.parametrize("j", [1, 3])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda v: "-".join(v))
@pytest.mark.parametrize("banded", [False, True])
def test_it_is_the_two_steps(options, j, banded):
    y, x, q = confounded()
    x[:, 3] += x[:, 4:8].sum(axis=1)
    if banded:
        q[2:, 2:] -= 0.3 * (np.eye(12, k=1) + np.eye(12, k=-1))
    if "family" in options:
        y = np.round(np.exp(y / 2))
    res = penreg.PenalizedRegression(y, x, q, **options).fit("reml")
    found, second = (
        res.debiased(res.params.index[j]),
        by_definition(y, x, q, j, **options),
    )
    expected = [second.params.iloc[0], second.bse.iloc[0], *second.conf_int().iloc[0]]
    close(found.summary_frame().iloc[0, :4], expected, 1e-5)
    close(found.jackknife().bse, second.jackknife().bse.iloc[:1], 1e-5)


def test_influence_and_overturn_are_refits():
    y, x, q = confounded()
    res = penreg.PenalizedRegression(y, x, q).fit()
    name, second = res.params.index[1], by_definition(y, x, q, 1)
    every = res.debiased()
    without = second.delete([5]).params.iloc[0]
    close(every.estimate[name] - every.influence().loc[5, name], without, 1e-6)
    found = every[name].overturn(value=0.25)
    without = second.delete(list(found.rows)).params.iloc[0]
    assert (without - 0.25) * (every.estimate[name] - 0.25) < 0
    close(found.path["estimate"].iloc[-1], without, 1e-6)
    close(found.deleted.params[name], without, 1e-6)
    assert name in str(found.summary())
    assert pickle.loads(pickle.dumps(found)).size == found.size
    jackknife = every.jackknife()
    close(jackknife.cov, np.cov(jackknife.pseudovalues.T) / len(y))
    close(jackknife.bse**2, np.diag(jackknife.cov))


@pytest.mark.parametrize("family", [None, "gamma", "t", "binomial"])
def test_an_additive_model_has_every_view(family):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(90, 2)), columns=["u", "v"])
    d["t"] = np.sin(6 * d.u) + rng.normal(size=90)
    d["y"] = rng.poisson(np.exp(1 + d.t / 3 + d.v)) + 1
    d["y"] = 1 * (d.y > 5) if family == "binomial" else d.y
    found = (
        penreg.gam("y ~ t + s(u, k=8) + s(v, k=5)", d, family=family)
        .fit()
        .debiased("t")
    )
    assert found.summary_frame().loc["t", "p_value"] < 0.05
    assert "debiased" in str(found.summary()) and found.exact == (family is None)
    assert found.overturn(value=0.95 * found.estimate["t"]).size > 0


def test_pickles_and_plots():
    found = make("ridge").fit().debiased()
    close(pickle.loads(pickle.dumps(found["x"])).estimate, found.estimate[["x"]])
    close(pickle.loads(pickle.dumps(found.jackknife())).bse, found.jackknife().bse)
    close(found.summary_frame(0.06, True), found.summary_frame(0.02))
    assert found.plot().axes and found.jackknife("g").plot().axes


def test_without_a_penalty_it_is_the_fit():
    res = make("ridge").fit(0, cov_type="jackknife-bias")
    found = make("ridge").fit(0).debiased().summary_frame()
    close(found.iloc[:, :4], np.c_[res.params, res.bse, res.conf_int()])
    assert debiasing.finding(res._record) is None


def test_a_wide_step_does_not_interpolate():
    y, x, q = confounded(30, 90)
    x[:, 1] = x[:, 2:] @ x[:, 2:].T @ y / 900  # REML would reproduce this column
    res = penreg.PenalizedRegression(y, x, q).fit("reml")
    mix = debiasing.freed(res._record, 1).mix
    assert np.std(x[:, 1] - x @ mix) > 0.05 * np.std(x[:, 1])
    assert np.isfinite(res.debiased(res.params.index[1]).summary_frame()).all(axis=None)


@pytest.mark.parametrize("family", [None, "poisson"])
def test_random_effects_absorbed_or_not(monkeypatch, family):
    rng = np.random.default_rng(1)
    g, own = np.repeat(np.arange(30), 5), rng.normal(size=30)
    d = pd.DataFrame({"g": g.astype(str), "arm": g % 2})
    d["x"] = own[g] + rng.normal(size=150)
    d["y"] = rng.poisson(np.exp(1 + own[g] / 2))

    def fit():
        return penreg.gam("y ~ x + arm + s(g, bs='re')", d, family=family).fit()

    res = fit()
    found = res.debiased().summary_frame()
    assert list(found.index) == ["Intercept", "x", "arm"]
    if family is None:  # in a balanced design it is the slope within groups
        x = d.x - d.groupby("g").x.transform("mean")
        close(found.estimate["x"], x @ d.y / (x @ x), 1e-6)
    assert abs(found.estimate["arm"] - res.params["arm"]) < res.bse["arm"]
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 20)
    close(fit().debiased().summary_frame(), found, 1e-4)


def test_what_cannot_be_debiased_says_why():
    with pytest.raises(NotDefinedError, match="undersmooth"):
        make("spline").fit().debiased()
    with pytest.raises(ArgumentError, match="smooth"):
        make("gam").fit().debiased("s(x)")
    res = make("ridge", formula="y ~ x + I(2 * x)").fit()
    with pytest.raises(NotDefinedError, match="reproduce"):
        res.debiased("x")
    with pytest.warns(UndefinedValueWarning, match="left out"):
        found = res.debiased()
    assert list(found.estimate.index) == ["Intercept", "z"]
    with pytest.raises(NotDefinedError, match="subtracted"):
        res.effect("z") - found["z"]


def test_the_check_measures_the_move():
    y, x, q = confounded(100, 30)
    res = penreg.PenalizedRegression(y, x, q).fit("reml")
    name = res.params.index[1]
    move = abs(res.debiased(name).estimate[name] - res.params[name]) / res.bse[name]
    close(debiasing.moves(res._record)[1], move, 1e-7)
    _, _, flagged, advice = debiasing.finding(res._record)
    assert flagged and name in advice
    assert not debiasing.finding(make("ridge").fit(1e-4)._record)[2]
