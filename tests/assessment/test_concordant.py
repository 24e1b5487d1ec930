"""The proof for logistic and Poisson fits, against refits without every set."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import penreg
from penreg import _thresholds
from penreg._assessment.overturning import Rounding, Statistic, concordant
from penreg._matrices.sets import Groups


def refits(x, y, weights, offset, penalty, start, logit):
    """Newton's method for each row of `weights`. NaN where it does not settle."""
    b = np.tile(start, (len(weights), 1))
    for _ in range(40):
        eta = np.clip(b @ x.T + offset, -30, 30)
        mu = expit(eta) if logit else np.exp(eta)
        w = weights * (mu * (1 - mu) if logit else mu)
        hessian = (x.T * w[:, None]) @ x + np.diag(penalty + 1e-12)
        gradient = (weights * (y - mu)) @ x - penalty * b
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        size = np.abs(step).max(axis=1, keepdims=True)
        b += step / np.maximum(size, 1)
        if size.max() < 1e-10:
            break
    return np.where(size < 1e-8, b, np.nan)


def bound(results, theta, side, groups=None):
    fit = results._record.fit
    readout = fit.smoother.readout(np.array([[0.0, 1.0, 0.0]]))
    z, nu = side * readout.adjoint(np.ones(1)), float(readout.posterior()[0])
    rounding = Rounding.of(fit.smoother, 0.0)
    return concordant.at_least(fit, Statistic(theta, z, nu), rounding, groups, 200)


def sample(seed, n, logit, slope, trials=False):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "o"])
    data["o"] *= 0.3
    data["w"] = rng.integers(1, 9, n) if trials else 1
    eta = slope * data.a + 0.3 * data.b + data.o
    counts = (
        rng.binomial(data.w, expit(eta))
        if logit
        else rng.poisson(data.w * np.exp(1 + eta / 3))
    )
    return data.assign(y=counts / data.w)


def fitted(data, family, lam=0.0, **options):
    options |= {"family": family, "weights": data.w, "offset": data.o}
    x = data.assign(const=1.0)[["const", "a", "b"]]
    return penreg.Ridge(data.y, x, scaling="none", **options).fit(lam=lam)


@pytest.mark.parametrize("family", ["binomial", "poisson", "quasipoisson"])
@pytest.mark.parametrize("path", ["rows", "groups", "leverages"])
def test_no_set_below_the_bound_reaches_the_value(family, path, monkeypatch):
    if path == "leverages":
        monkeypatch.setattr(concordant, "_ROOT_WORK", 0)
    logit, n, proved = family == "binomial", 60, 0
    codes = np.arange(n) // (2 if path == "groups" else 1)
    groups = Groups(*pd.factorize(codes)) if path == "groups" else None
    cases = itertools.product([0.3, 1.5, 5.0], [0.0, 4.0], [False, True])
    for seed, (slope, lam, trials) in enumerate(cases):  # 5 nearly separates
        data = sample(seed, n, logit, slope, trials)
        results = fitted(data, family, lam)
        b, x = np.asarray(results.params), np.c_[np.ones(n), data.a, data.b]
        y, w, offset = data[["y", "w", "o"]].to_numpy().T
        penalty = np.array([0, lam, lam])
        assert np.allclose(refits(x, y, w[None], offset, penalty, b, logit), b)
        for k in 1, 2:
            sets = np.array(list(itertools.combinations(range(codes[-1] + 1), k)))
            kept = (codes != sets[..., None]).all(axis=1)
            moves = b[1] - refits(x, y, w * kept, offset, penalty, b, logit)[:, 1]
            for side in 1, -1:
                worst = (side * moves).max()
                if np.isnan(worst):  # a set separates the rest, so nothing is true
                    assert bound(results, 1e3, side, groups) <= k
                else:
                    assert bound(results, worst, side, groups) <= k
                    proved += bound(results, 2 * worst, side, groups) > k
    assert proved >= 4


def test_other_links_and_separated_fits_get_no_proof():
    data = sample(0, 60, True, 1.0)
    assert not concordant.obstacle(fitted(data, "quasibinomial")._record.fit)
    probit = fitted(data, "binomial", link="probit")
    assert "family and link" in concordant.obstacle(probit._record.fit)
    with pytest.warns(Warning, match="(?i)separat|converge"):
        separated = fitted(data.assign(y=1.0 * (data.a > 0)), "binomial")
    assert "separated" in concordant.obstacle(separated._record.fit)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("levels", [5, 10**6])
def test_overturn_proves_most_of_the_set_that_it_finds(family, levels, monkeypatch):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", levels)
    data = sample(1, 1_000, family == "binomial", 0.3, True).assign(
        g=np.arange(1_000) % 6, pair=np.arange(1_000) // 2
    )
    options = {"family": family, "weights": "w", "offset": "o"}
    results = penreg.gam("y ~ a + b + s(g, bs='re')", data, **options).fit(2.0)
    value = results.params["a"] - 1.5 * results.bse["a"]
    for groups in None, "pair":
        found = results.overturn("a", value=value, groups=groups)
        assert found.deleted.params["a"] <= value
        assert found.size / 2 <= found.at_least <= found.size
