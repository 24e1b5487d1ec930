"""Groups and windows, against refits and against R."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracle import dense
from zoo import close, every_model, gaussian_models, make, table

import penreg
from penreg._matrices.sets import Groups
from penreg._solvers import leaving
from penreg._solvers.binned import BinnedError
from penreg._solvers.statespace import SplineProblem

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
@pytest.mark.parametrize("count", [8, 500])
def test_the_quick_criterion_finds_the_same_fit(kind, count, monkeypatch):
    data = grouped(4000, count)
    slow = make(kind, data, groups="f").fit()
    monkeypatch.setattr(leaving, "_QUICK_FROM", 1000)
    assert make(kind, data, groups="f").fit().edf == pytest.approx(slow.edf, abs=0.03)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("first_order", [False, True])
def test_bins_lose_nothing_where_each_holds_one_x(order, first_order):
    rng = np.random.default_rng(0)
    x, f = np.arange(200) // (1 if first_order else 5), rng.permutation(200) % 6
    y, w = np.sin(x / 9) + rng.normal(size=200), rng.uniform(1, 4, 200)
    problem, groups = SplineProblem(1.0 * x, y, w, order), Groups(f, pd.RangeIndex(6))
    e, fit = problem.at(5000.0).diagonals.e, problem.at(900.0)
    if first_order:
        others = fit.smooth(np.eye(200)) * (f[:, None] == f) * (1 - np.eye(200))
        expected = 200 * fit.deleted_deviance() + 2 * e @ others @ e
    else:
        expected = sum(np.square(fit.reweight(f != g).shift).sum() for g in range(6))
    close(BinnedError(problem, x, groups, e, first_order)(fit.q), expected / 200)


@pytest.mark.parametrize("count", [8, 20_000])
def test_a_spline_chooses_the_same_fit_on_bins(count, monkeypatch):
    rng, n = np.random.default_rng(0), 60_000
    x, f = rng.gamma(3, size=n), rng.integers(count, size=n)
    y = 0.1 * np.sin(x / 2) + 0.05 * rng.normal(size=count)[f] + rng.normal(size=n)
    quick = penreg.SmoothingSpline(y, x, groups=f).fit()
    fit = quick._record.fit
    error = fit.quick_error(quick._record.data.sets)
    assert error(fit) > 0
    assert error(fit.problem.at(1e-12 * quick.lam)) is None  # too rough for the bins
    monkeypatch.setattr(leaving, "_QUICK_FROM", np.inf)
    exact = penreg.SmoothingSpline(y, x, groups=f).fit()
    assert quick.edf == pytest.approx(exact.edf, rel=0.02)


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
    monkeypatch.setattr(leaving, "_QUICK_FROM", 100)
    pd.testing.assert_frame_equal(by_group(), expected, rtol=1e-8, atol=1e-10)
