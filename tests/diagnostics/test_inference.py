"""Tests of contrasts and of outliers, and intervals for new observations."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracle import dense
from scipy import stats
from statsmodels.genmod.families import Poisson
from zoo import close, gaussian_models, make, table

import penreg


@gaussian_models
@pytest.mark.parametrize("cov_type", ["bayes", "sampling", "jackknife"])
def test_contrasts_under_a_penalty(kind, cov_type):
    res = make(kind, weights="w").fit(0.7, cov_type=cov_type)
    truth = dense(res)
    r, q = np.zeros((2, len(truth.b))), np.array([0.1, -0.2])
    r[:, [0, 1, -1]] = [[1, -1, 0], [0, 2, 1]]
    gap, cov = r @ truth.b - q, r @ truth.covariance(cov_type) @ r.T
    close(res.t_test((r, q)).tvalue, gap / np.sqrt(np.diag(cov)), 1e-8)
    wald = gap @ np.linalg.solve(cov, gap) / 2
    joint = res.f_test((r, q))
    close(joint.fvalue, wald, 1e-8)
    close(joint.pvalue, stats.f.sf(wald, 2, 40 - truth.edf), 1e-6)


def test_a_known_scale_gives_z_tests():
    data = table().assign(y=lambda d: (3 * d.y.abs()).round())
    ours = penreg.ridge("y ~ x + z", data, family="poisson").fit(0)
    theirs = smf.glm("y ~ x + z", data, family=Poisson()).fit(tol=1e-13)
    a, b = (res.t_test("x = z") for res in (ours, theirs))
    close(a.pvalue, b.pvalue, 1e-6)
    close(a.conf_int(), b.conf_int(), 1e-7)


def test_the_outlier_tests_options_are_those_of_statsmodels():
    data = table()
    data.loc[["r3", "r20"], "y"] += [5, -6]
    options = {"labels": [f"case {i}" for i in range(40)], "order": True, "cutoff": 0.5}
    ours = penreg.ridge("y ~ x + z", data).fit(0).outlier_test(**options)
    theirs = smf.ols("y ~ x + z", data).fit().outlier_test(**options)
    assert list(ours.index) == list(theirs.index) == ["case 20", "case 3"]
    close(ours, theirs)


def test_weights_of_new_observations_are_those_of_statsmodels():
    data, new = table(), table(5, seed=1)
    ours = penreg.ridge("y ~ x + z", data, weights="w").fit(0)
    theirs = smf.wls("y ~ x + z", data, weights=data.w).fit()
    expected = theirs.get_prediction(new, weights=new.w.to_numpy()).summary_frame()
    for weights in (None, "w", new.w, new.w[::-1], list(new.w)):
        close(ours.get_prediction(new, weights=weights).summary_frame(), expected)
    expected = theirs.get_prediction().summary_frame()
    for weights in (None, "w", data.w[::-1]):
        close(ours.get_prediction(weights=weights).summary_frame(), expected)


def test_full_covariance_of_a_wide_fit():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(10), rng.normal(size=(10, 25))])
    res = penreg.Ridge(rng.normal(size=10), x).fit(0.3)
    close(res.cov_params(), dense(res).covariance("bayes"))
