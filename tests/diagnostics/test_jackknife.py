"""Jackknives, covariances and intervals, against refits."""

import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracle import dense
from scipy import stats
from zoo import close, gaussian_models, make, table

import penreg

COV_TYPES = ["bayes", "sampling", "jackknife", "jackknife-bias"]


@gaussian_models
@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_covariances_and_bands(kind, cov_type):
    res = make(kind, weights="w").fit(0.7, cov_type=cov_type)
    truth = dense(res)
    cov = truth.covariance(cov_type)
    close(res.cov_params(), cov)
    close(res.bse, np.sqrt(np.diag(cov)))
    se, mean = np.sqrt(np.diag(truth.x @ cov @ truth.x.T)), truth.x @ truth.b
    t = stats.t.ppf(0.95, 40 - truth.edf)
    wide = t * np.sqrt(se**2 + truth.scale / truth.w)
    expected = [mean, se, mean - t * se, mean + t * se, mean - wide, mean + wide]
    close(res.get_prediction().summary_frame(0.1).T, expected)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_a_splines_band_at_new_points(cov_type):
    data, new = table(), [-1.0, 3.333, 3.334, 12.0]
    res = make("spline", data, weights="w").fit(0.7, cov_type=cov_type)
    # The same spline, with the new points as knots that carry no weight.
    x, y = np.r_[data.x, new], np.r_[data.y, np.zeros(4)]
    joint = dense(penreg.SmoothingSpline(y, x, weights=np.r_[data.w, [1] * 4]).fit(0.7))
    points = joint.x[40:]
    truth = type(joint)(joint.x[:40], y[:40], joint.w[:40], joint.root)
    frame = res.get_prediction(new).summary_frame()
    close(frame["mean"], points @ truth.b, 1e-7)
    close(
        frame.mean_se**2, np.diag(points @ truth.covariance(cov_type) @ points.T), 1e-7
    )


def check(found, truth, sets, inflation):
    refits = np.array([truth.without(rows).b for rows in sets])
    centred = refits - refits.mean(axis=0)
    cov = inflation / len(sets) * centred.T @ centred
    close(found.cov, cov)
    close(found.bse, np.sqrt(np.diag(cov)))
    close(found.bias, inflation * (refits.mean(axis=0) - truth.b))
    close(found.pseudovalues, (inflation + 1) * truth.b - inflation * refits)
    close(found.params, found.pseudovalues.mean())


@gaussian_models
def test_rows_and_groups(kind):
    res = make(kind, weights="w").fit(0.7)
    truth = dense(res)
    check(res.jackknife(), truth, range(40), 39)
    grouped = res.jackknife(groups="g")
    check(grouped, truth, [range(j, 40, 3) for j in range(3)], 2)
    assert list(grouped.pseudovalues.index) == ["a", "b", "c"]
    reach = stats.t.ppf(0.975, 2) * grouped.bse
    close(grouped.conf_int(center="jackknife")[1], grouped.params + reach)
    close(
        grouped.conf_int(use_t=False)[0], res.params - 1.959963984540054 * grouped.bse
    )


@pytest.mark.parametrize("kind", ["ridge", "spline"])
@pytest.mark.parametrize("size", [2, 5])
def test_all_subsets(kind, size):
    res = make(kind, table(9)).fit(0.7)
    sets = list(itertools.combinations(range(9), size))
    check(res.jackknife(size=size), dense(res), sets, (9 - size) / size)


def test_random_subsets_are_seeded_and_approach_all_subsets():
    res = make("ridge", table(12)).fit(0.7)
    drawn = res.jackknife(size=3, draws=4000, seed=1)
    assert not drawn.exact
    assert drawn.bse.equals(res.jackknife(size=3, draws=4000, seed=1).bse)
    assert not drawn.bse.equals(res.jackknife(size=3, draws=4000, seed=2).bse)
    close(drawn.bse / res.jackknife(size=3).bse, 1, 0.05)


@gaussian_models
def test_jackknife_plus_follows_its_definition(kind):
    res = make(kind, weights="w").fit(0.7)
    truth = dense(res)
    centres = np.array([truth.x[:3] @ fit.b for fit in truth.deleted])
    errors = np.abs([[fit.resid[i]] for i, fit in enumerate(truth.deleted)])
    prediction = res.get_prediction(table().iloc[:3])
    found = prediction.jackknife_plus(0.1)
    close(found.lower, np.sort(centres - errors, axis=0)[3])  # floor(0.1 * 41)
    close(found.upper, np.sort(centres + errors, axis=0)[36])  # ceil(0.9 * 41)
    assert np.isinf(prediction.jackknife_plus(0.01)).all(axis=None)


@gaussian_models
def test_jackknife_plus_at_many_rows_equals_the_sort_of_all_deletions(kind):
    d = table(300)
    d.loc["r5", ["x", "y"]] = 14, -6
    res = make(kind, d, weights="w").fit(0.7)
    centres = np.array([res.delete([row]).predict() for row in d.index])
    error = (d.y.to_numpy() - centres.diagonal())[:, None]
    found = res.get_prediction().jackknife_plus(0.1)
    close(found.lower, np.sort(centres - abs(error), axis=0)[29], 1e-7)
    close(found.upper, np.sort(centres + abs(error), axis=0)[270], 1e-7)


def test_fixed_effects_of_the_deleted_groups_leave_the_slope_its_jackknife():
    d = table(60).assign(firm=np.arange(60) % 6)
    with pytest.warns(penreg.errors.UndefinedValueWarning, match="undetermined"):
        found = penreg.ridge("y ~ x + C(firm)", d).fit(0).jackknife(groups="firm").bse
    slopes = [
        smf.ols("y ~ x + C(firm)", d[d.firm != k]).fit().params.x for k in range(6)
    ]
    close(found["x"], np.sqrt(5 * np.var(slopes)))
    assert found.drop("x").isna().all()


def test_the_summary_says_that_rows_and_not_subjects_are_deleted():
    res = penreg.gam("y ~ x + s(g, bs='re')", table()).fit()
    assert "deletes rows, not levels of g" in " ".join(res.summary().notes)


def test_drawn_subsets_are_unbiased_and_know_their_error():
    res = make("ridge", table(12)).fit(0.7)
    few = [res.jackknife(size=3, draws=3, seed=s).bse ** 2 for s in range(600)]
    close(np.mean(few, axis=0) / res.jackknife(size=3).bse ** 2, 1, 0.12)
    many = [res.jackknife(size=3, draws=200, seed=s) for s in range(150)]
    for value, error in (("bse", "mc_error"), ("params", "mc_error_params")):
        spread = np.std([getattr(j, value) for j in many], axis=0)
        close(np.mean([getattr(j, error) for j in many], axis=0) / spread, 1, 0.2)
