"""Scores, tests of terms and concurvity, against the values that mgcv gave."""

import functools
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import dense
from reference import cases
from reference.terms import simulated
from scipy import optimize, stats
from zoo import close, make

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
STORED = pd.concat(
    pd.read_csv(Path(__file__).with_name(name), index_col=[0, 1])["values"]
    for name in ("mgcv.csv", "statistics.csv")
)
every_case = pytest.mark.parametrize("case", cases.ALIKE)


def stored(case, name):
    return np.array(STORED[case, name].split(), float).squeeze()


@functools.cache
def fitted(case):
    if case in cases.CASES:
        return cases.model(case).fit()
    family, formula = cases.ALIKE[case]
    return penreg.gam(formula, simulated(), family=family).fit()


def extra_edf(res):
    return (res.aic_corrected - res.aic) / 2


def smooths(table):
    return table.filter(like="s(", axis=0)


@every_case
def test_the_plain_aic_and_the_deviance_explained(case):
    res, extra = fitted(case), stored(case, "edf2") - stored(case, "edf")
    close(res.aic, stored(case, "aic") - 2 * extra, 1e-7)
    close(res.rsquared, stored(case, "deviance_explained"), 1e-6)


@pytest.mark.parametrize("case", ["several", "idle", "binomial"])
def test_at_its_bound_the_corrected_aic_is_mgcvs(case):
    assert stored(case, "edf2") == stored(case, "edf1")
    close(extra_edf(fitted(case)), stored(case, "edf2") - stored(case, "edf"), 1e-5)
    close(fitted(case).aic_corrected, stored(case, "aic"), 1e-7)


@pytest.mark.parametrize("case", ["one", "random", "mixed", "poisson"])
def test_below_its_bound_the_correction_follows_from_mgcvs_hessian(case):
    """Wood, Pya and Säfken's correction, with a term that no basis can change.

    mgcv differentiates a Cholesky root of A^-1, which depends on the basis. It also
    bounds the variance of log lam in another way, so its edf2 is only near.
    """
    res = fitted(case)
    x, b = res.model.exog, res.params.to_numpy()
    gram = x.T * (res.fittedvalues.to_numpy() if case == "poisson" else 1) @ x
    parts = res.lam.to_numpy()[:, None] * np.asarray(res.model.penalties)
    inverse = np.linalg.inv(gram + np.diag(parts.sum(axis=0)))
    pulls = [inverse * part for part in parts]
    cost = [
        [
            (j @ b) @ gram @ (k @ b) / res.scale + np.trace(j @ k @ inverse @ gram) / 4
            for j in pulls
        ]
        for k in pulls
    ]
    precision = np.linalg.inv(stored(case, "log_lam_cov").reshape(len(parts), -1))
    vague = 0.02 * np.eye(len(parts))
    close(extra_edf(res), np.trace(np.linalg.solve(precision + vague, cost)), 2e-3)
    assert 0.8 < extra_edf(res) / (stored(case, "edf2") - stored(case, "edf")) < 1


@pytest.mark.parametrize("kind", ["ridge", "spline", "thin_plate", "low_rank"])
def test_each_model_has_the_correction_of_its_design_and_penalty(kind):
    res = make(kind, weights="w").fit("reml")
    x, y, w, root = astuple(dense(res))
    plain = penreg.PenalizedRegression(y, x, root.T @ root, weights=w).fit("reml")
    close(extra_edf(res), extra_edf(plain), 1e-4)


@pytest.mark.parametrize("case", ["one", "random"])
def test_one_penalty_has_the_correction_of_an_additive_model(case):
    model = fitted(case).model
    penalty = np.diag(np.ravel(model.penalties))
    plain = penreg.PenalizedRegression(model.endog, model.exog, penalty).fit("reml")
    close(extra_edf(plain), extra_edf(fitted(case)), 1e-3)


@pytest.mark.parametrize("case", cases.CASES)
def test_on_our_own_bases_the_correction_is_near_mgcvs(case):
    expected = stored(case, "reml_edf2") - stored(case, "reml_edf")
    close(extra_edf(fitted(case)), expected, 0.1 if case == "tensor" else 0.02)


@pytest.mark.parametrize("case", [case for case in cases.CASES if case != "gamma"])
def test_the_reml_score(case):
    close(fitted(case).reml_score, stored(case, "reml_score"), 1e-7)


def test_the_reml_score_of_a_gamma_fit():
    """It takes Fisher's weights and Pearson's scale; mgcv, observed and best ones."""
    res = fitted("gamma")
    x, y, mu = res.model.exog, res.model.endog, res.fittedvalues.to_numpy()
    penalty = np.diag(res.penalty_matrix)

    def laplace(scale, weights):
        llf = stats.gamma.logpdf(y, 1 / scale, scale=mu * scale).sum()
        log_det = np.linalg.slogdet(x.T * weights @ x + np.diag(penalty))[1]
        prior = np.log(np.where(penalty > 0, penalty, 2 * np.pi * scale)).sum()
        return (penalty @ res.params**2 / scale + log_det - prior) / 2 - llf

    close(res.reml_score, laplace(res.scale, 1), 1e-8)
    best = optimize.minimize_scalar(laplace, bounds=(0.01, 1), args=(y / mu,))
    close(best.fun, stored("gamma", "reml_score"), 1e-7)


@every_case
def test_the_edf_and_the_effect_of_a_term(case):
    res = fitted(case)
    close(smooths(res.term_edf).squeeze(), stored(case, "term_edf"), 1e-5)
    close(smooths(res.term_tests()).edf.squeeze(), stored(case, "term_edf"), 1e-5)
    found = res.partial_effect(smooths(res.term_edf).index[0]).iloc[:5]
    close(found["mean"], stored(case, "effect"), 1e-5)
    close(found.mean_se, stored(case, "effect_se"), 1e-5)


@pytest.mark.parametrize("case", ["one", "several", "idle", "poisson"])
def test_the_p_values_of_smooths(case):
    """The tail is a saddlepoint's here, and Davies's exact one in mgcv."""
    found = smooths(fitted(case).term_tests()).p_value
    close(found / stored(case, "p_value"), 1, 0.05)


@pytest.mark.parametrize("case", ["one", "several", "idle", "mixed"])
def test_the_f_of_a_strong_smooth(case):
    """mgcv prints F for one sign of the last direction, and penreg the mean of both."""
    found = fitted(case).term_tests().statistic["s(x)"]
    close(found, stored(case, "statistic").flat[0], 0.01)


# With a random effect the design lacks full rank, which mgcv's concurvity assumes.
@pytest.mark.parametrize("case", ["one", "several", "idle", "poisson"])
def test_concurvity(case):
    found = smooths(fitted(case).concurvity())
    for name in ("worst", "observed"):
        close(found[name].squeeze(), stored(case, name), 1e-5)
