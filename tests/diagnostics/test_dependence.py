"""Groups and windows, against refits and against R."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracle import dense
from zoo import close, every_model, gaussian_models, make, table

import penreg
from penreg import _thresholds
from penreg._matrices.sets import Groups, Windows
from penreg._selection.left_out import SetError
from penreg._solvers.spline.binned import Folds, units
from penreg._solvers.spline.smoother import SplineProblem

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def fit_and_error(model, **options):
    """With several lams, the path counts multiples of the chosen ones."""
    unit = model.fit().lam if isinstance(model, penreg.GAM) else 1
    return model.fit(0.7 * unit, **options), model.path([0.7]).criteria.loocv.item()


def grouped(n=40, count=7):
    return table(n).assign(f=np.random.default_rng(1).integers(count, size=n) ** 2)


def without_groups(truth, labels):
    return [truth.without(np.flatnonzero(labels == f)) for f in labels.unique()]


@gaussian_models
@pytest.mark.parametrize("count", [3, 20])
def test_groups_equal_refits(kind, count):
    data = grouped(count=count)
    res, error = fit_and_error(make(kind, data, groups="f", weights="w"))
    truth = dense(res)
    fits = without_groups(truth, data.f)
    moves, g = np.array([truth.b - fit.b for fit in fits]), len(fits)
    cov = (g - 1) * np.cov(moves, rowvar=False, ddof=0)
    close(res.jackknife().cov, cov)
    found = res.get_influence().by_group()
    squares = (moves @ np.linalg.inv(truth.inverse) * moves).sum(axis=1)
    close(found.cooks_d, squares / truth.edf / truth.scale, 1e-8)
    bias = truth.covariance("bayes") - truth.covariance("sampling")
    close(res.cov_params(), cov + bias * max(found.cooks_d.sum(), 1), 1e-8)
    if kind not in ("spline", "thin_plate"):
        errors = np.sqrt(np.outer([fit.scale for fit in fits], np.diag(truth.inverse)))
        close(found.filter(like="dfb_"), moves / errors)
    errors = [
        truth.w * fit.resid**2 @ (data.f == f)
        for fit, f in zip(fits, data.f.unique(), strict=False)
    ]
    close(error, sum(errors) / 40)


@gaussian_models
@pytest.mark.parametrize("width", [0, 3])
@pytest.mark.parametrize("time", ["x", "w"])
def test_windows_equal_refits(kind, width, time):
    res, error = fit_and_error(
        make(kind, window=width, time=time, weights="w"), cov_type="jackknife"
    )
    truth, rank = dense(res), table()[time].rank().to_numpy()
    near = abs(rank[:, None] - rank) <= width
    d = [truth.without(np.flatnonzero(near[i])).resid[i] for i in range(40)]
    close(error, truth.w @ np.square(d) / 40)
    pulls = truth.x @ truth.inverse @ truth.x.T * truth.w * d
    expected = np.maximum(np.diag(pulls @ near @ pulls.T), 0.1 * (pulls**2).sum(axis=1))
    close(res.get_prediction().se_mean ** 2, expected, 1e-8)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_many_groups_of_a_spline_with_ties(order):
    data = grouped(1500, 150)
    res = make("spline", data, groups="f", weights="w", penalty_order=order).fit(
        edf=9, cov_type="jackknife"
    )
    at = np.linspace(0, 10, 30)
    curves = [res.delete(data.f == f).predict(at) for f in data.f.unique()]
    close(
        res.get_prediction(at).se_mean ** 2,
        (len(curves) - 1) * np.var(curves, axis=0),
        1e-8,
    )


@every_model
@pytest.mark.parametrize("sets", [{"groups": "f"}, {"window": 2}])
def test_the_sets_choose_lam_and_are_saved(kind, sets):
    model = make(kind, grouped(), **sets)
    res = model.fit()
    assert res.cov_type == "jackknife-bias"
    assert model.fit(cov_type="bayes").cov_type == "bayes"
    unit = 1 if kind in ("gam", "poisson") else res.lam
    here, *others = model.path(unit * np.array([1, 0.8, 1.2, 30])).criteria.loocv
    assert here <= min(others) * (1 + 1e-6)
    assert "-out" in str(res.summary())
    close(pickle.loads(pickle.dumps(res)).bse, res.bse)


@pytest.mark.parametrize("kind", ["ridge", "gam"])
@pytest.mark.parametrize(("count", "giant"), [(8, 0), (500, 0), (500, 2000)])
def test_the_quick_criterion_finds_the_same_fit(kind, count, giant, monkeypatch):
    data = grouped(4000, count)
    data.loc[data.index[:giant], "f"] = -1
    slow = make(kind, data, groups="f").fit()
    for name in ("GROUP_GRAM_ROWS", "APPROXIMATE_CV_ROWS", "THREADED_ROWS"):
        monkeypatch.setattr(_thresholds, name, 1000)
    monkeypatch.delattr(SetError, "exact")
    assert make(kind, data, groups="f").fit().edf == pytest.approx(slow.edf, abs=0.03)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("width", [None, 2])
def test_bins_lose_nothing_with_a_fold_for_each_set_and_a_bin_for_each_x(order, width):
    rng = np.random.default_rng(0)
    x, f = rng.permutation(60) // 3, rng.permutation(60) % 6
    y, w = np.sin(x / 3) + rng.normal(size=60), rng.uniform(1, 4, 60)
    problem = SplineProblem(1.0 * x, y, w, order)
    fit, apart = problem.at(9.0), np.abs(np.arange(60) - np.arange(60)[:, None])
    if width is None:
        sets = Groups(f, pd.RangeIndex(6))
        d = sum(fit.reweight(f != g).shift for g in range(6))
    else:  # a fold's windows wrap round at the ends
        sets, apart = Windows(np.arange(60), width), np.minimum(apart, 60 - apart)
        d = np.array([fit.reweight(apart[i] > width).shift[i] for i in range(60)])
    folds = Folds(problem, np.sort(x), units(problem, sets), problem.y)
    close(folds(fit.q), d @ d / 60)


def long_series(kind, n=130_000):
    rng = np.random.default_rng(0)
    x = np.sort(rng.gamma(3, size=n))
    y = 0.1 * np.sin(x / 2) + rng.normal(size=n)
    if kind == "window":
        return y + np.roll(y, 1), x, {"window": 2}
    f = np.arange(n) // 12 if kind == "runs" else rng.integers(40, size=n)
    y += 0.3 * rng.normal(size=f.max() + 1)[f] + (kind == "rough") * np.sin(40 * x)
    return y, x, {"groups": f}


@pytest.mark.parametrize("kind", ["mixed", "runs", "rough", "window"])
def test_a_spline_chooses_nearly_the_best_lam_on_bins(kind, monkeypatch):
    y, x, sets = long_series(kind)
    model = penreg.SmoothingSpline(y, x, **sets)
    with monkeypatch.context() as patch:
        patch.delattr(SetError, "exact")
        res = model.fit()
    assert model.path(res.lam * np.array([0.5, 1, 2])).criteria.loocv.argmin() == 1
    # The trend has a valley of its own, long before that of the fine pattern.
    assert (res.edf > 200) == (kind == "rough")


def test_bins_decline_a_curve_that_is_too_rough_for_them():
    y, x, sets = long_series("runs")
    record = penreg.SmoothingSpline(y, x, **sets).fit(1e-12)._record
    assert (
        record.smoother.quick_error(record.data.sets, True)(record.smoother, None)
        is None
    )


@pytest.mark.parametrize("sets", [{"groups": "f"}, {"window": 2}])
def test_a_slope_that_is_shrunk_to_nothing_keeps_an_interval(sets):
    data = grouped(120)
    data["y"] = smf.ols("y ~ x", data).fit().resid
    data["y"] += 1e-3 * data.x
    model = penreg.ridge("y ~ x", data, **sets)
    res = model.fit()
    assert abs(res.params.x) < 1e-8
    # One edf of signal has the variance of the slope by least squares.
    unit = smf.ols("y ~ x", data).fit().normalized_cov_params.x.x
    close(res.bse.x**2, unit * res._record.left_out.matched_scale, 1e-4)
    assert model.fit(res.lam).bse.x < 1e-2 * res.bse.x  # a given lam is believed


def test_a_missing_group_drops_its_row():
    data = grouped().astype({"f": float})
    data.loc["r3", "f"] = np.nan
    res = make("ridge", data, groups="f").fit()
    close(res.bse, make("ridge", data.dropna(), groups=data.f).fit().bse)


@pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
def test_fixed_effects_of_the_groups():
    data = grouped(80)
    res = penreg.ridge("y ~ x + C(f)", data, groups="f").fit(0)
    slopes = [
        smf.ols("y ~ x + C(f)", data[data.f != f]).fit().params.x
        for f in data.f.unique()
    ]
    close(res.bse.x, np.sqrt(6 * np.var(slopes)))
    assert res.bse.drop("x").isna().all()
    assert np.isfinite(res.t_test("x = 0").pvalue)


def test_satterthwaites_degrees_of_freedom():
    data = grouped()
    res = make("ridge", data, groups="f").fit(0.3)
    truth, rows = dense(res), []
    for fit in without_groups(truth, data.f):
        rows.append((truth.inverse @ truth.x.T - fit.inverse @ truth.x.T * fit.w)[1])
    square = np.array(rows) @ np.transpose(rows)
    close(res.t_test("x = 0").df_denom, np.trace(square) ** 2 / (square**2).sum())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": "g", "window": 1}, "not both"),
        ({"time": "x"}, "pass that too"),
        ({"window": 25}, "nearly all"),
        ({"window": 1.5}, "whole number"),
        ({"groups": pd.Series(1, table().index)}, "two groups"),
    ],
)
def test_bad_sets_are_named(options, cause):
    with pytest.raises(penreg.PenregError, match=cause):
        make("spline", **options)


@pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + C(f)"])
def test_large_groups_give_the_same_table_from_their_grams(formula, monkeypatch):
    def by_group():
        model = penreg.penalized(
            formula + " + z", grouped(300, 4), {"z": 1}, groups="f"
        )
        return model.fit(50).get_influence().by_group()

    expected = by_group()
    for name in ("GROUP_GRAM_ROWS", "APPROXIMATE_CV_ROWS", "THREADED_ROWS"):
        monkeypatch.setattr(_thresholds, name, 100)
    pd.testing.assert_frame_equal(by_group(), expected, rtol=1e-8, atol=1e-10)
