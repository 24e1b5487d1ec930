"""Intervals for new observations, and quantile residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from zoo import close, gaussian_models, make, table

import penreg
from penreg._results.statistics import quantile_residuals
from penreg.errors import DataError, DataWarning, NotDefinedError


def amounts(rng, mu, w, scale=1.0, p=1.5):
    events = rng.poisson(w * mu ** (2 - p) / (2 - p) / scale)
    return rng.gamma(events * (2 - p) / (p - 1), scale * (p - 1) * mu ** (p - 1) / w)


def draw(family, rng, eta, w, scale=1.0, alpha=0.3, power=1.5, nu=4):
    mu = np.exp(eta)
    if family == "nb":
        mu = mu * rng.gamma(w / alpha, alpha / w, len(eta))
    if family in ("poisson", "nb"):
        return rng.poisson(w * mu) / w
    if family == "binomial":
        return rng.binomial(w, special.expit(eta)) / w
    if family == "gamma":
        return rng.gamma(w / scale, mu * scale / w)
    if family == "tweedie":
        return amounts(rng, mu, w, scale, power)
    return eta + np.sqrt(scale / w) * rng.standard_t(nu, len(eta))


def fit(family, n):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"x": rng.uniform(-1, 1, n), "w": rng.integers(1, 6, n)})
    d["y"] = draw(family, rng, d.x.to_numpy(), d.w.to_numpy())
    link = "log" if family == "gamma" else None
    return penreg.ridge("y ~ x", d, family=family, link=link, weights="w").fit(0)


families = pytest.mark.parametrize(
    "family", ["poisson", "nb", "binomial", "gamma", "tweedie", "t"]
)


@families
def test_ends_are_quantiles_of_simulated_observations(family):
    res, rng = fit(family, 40), np.random.default_rng(2)
    tail = stats.norm.sf(stats.t.isf(0.05, res.df_resid)) if res.use_t else 0.05
    for x, w in ((-1.0, 1), (3.0, 20)):  # at the second, the mean's error dominates
        at = np.array([1, x])
        eta = rng.normal(at @ res.params, np.sqrt(at @ res.cov_params() @ at), 100_000)
        y = draw(family, rng, eta, w, res.scale, res.alpha, res.power, res.nu)
        ends = res.get_prediction({"x": [x]}, weights=w).conf_int(True, 0.1).iloc[0]
        for end, chance in zip(ends, (tail, 1 - tail), strict=True):
            assert np.mean(y < end) - 0.003 < chance < np.mean(y <= end) + 0.003


@families
def test_quantile_residuals_are_normal(family):
    z = quantile_residuals(fit(family, 1500)._record)
    assert stats.kstest(z, "norm").pvalue > 0.05


def test_quantile_residuals_of_counts_lie_within_their_chance():
    res = fit("poisson", 50)
    w, chance = res.model.weights, special.ndtr(quantile_residuals(res._record))
    law, k = stats.poisson(w * res.fittedvalues), np.round(w * res.model.endog)
    assert ((law.cdf(k - 1) < chance) & (chance < law.cdf(k))).all()


def test_what_has_no_distribution_is_refused():
    res = penreg.ridge("w ~ x", table(), family="quasipoisson").fit(0)
    with pytest.raises(NotDefinedError, match="no distribution"):
        res.get_prediction().conf_int(obs=True)
    with pytest.raises(DataError, match="whole"):
        fit("binomial", 40).get_prediction(weights=1.5).conf_int(obs=True)


def test_missing_rows_zero_weights_and_absent_weights():
    res, new = fit("poisson", 40), {"x": [0, np.nan]}
    ends = res.get_prediction(new, weights=0).conf_int(obs=True)
    np.testing.assert_array_equal(ends, [[0, np.inf], [np.nan, np.nan]])
    with pytest.warns(DataWarning, match="taken as 1"):
        res.get_prediction(new).conf_int(obs=True)


@gaussian_models
def test_local_widths_follow_the_noise(kind):
    d = table(400)
    d["y"] += np.random.default_rng(0).normal(0, d.x**2 / 4)
    new = {"x": [3, 8.5, np.nan], "z": [4, 4, 4]}
    ends = make(kind, d).fit(1).get_prediction(new).jackknife_plus(local=True)
    half = (ends.upper - ends.lower) / 2
    close(half[:2] / (1.96 * np.array([3, 8.5]) ** 2 / 4), 1, 0.45)
    assert np.isnan(half[2])


def test_local_widths_follow_the_weights():
    res, new = make("ridge", weights="w").fit(1), {"x": [5, 5], "z": [4, 4]}
    ends = res.get_prediction(new, weights=[1, 4]).jackknife_plus(0.2, local=True)
    half = ends.upper - ends.lower
    close(half[0] / half[1], 2, 0.1)
