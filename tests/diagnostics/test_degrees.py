"""Degrees of freedom and joint tests under groups, on every path."""

import numpy as np
import pandas as pd
import pytest
from oracle import dense
from zoo import close, gaussian_models, make, table

import penreg
from penreg import _thresholds
from penreg._solvers.absorbed import smoother as eliminated
from penreg._solvers.dense.smoother import DenseSmoother

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
undefined = pytest.mark.filterwarnings("ignore::penreg.errors.UndefinedValueWarning")


def wishart_df(shifts):
    """From the weights of each group's shifts on the rows: groups, functions, rows."""
    mean = np.einsum("gsi,gti->st", shifts, shifts)
    white = np.linalg.inv(np.linalg.cholesky(mean)) @ shifts
    b = np.einsum("gsi,hti->ghst", white, white)
    total = np.einsum("ghst,ghts->", b, b) + np.square(np.einsum("ghss->gh", b)).sum()
    return len(mean) * (len(mean) + 1) / total


def refitted_shifts(res, labels):
    truth = dense(res)
    fits = (truth.without(np.flatnonzero(labels == f)) for f in labels.unique())
    whole = truth.inverse @ truth.x.T * truth.w
    moves = [whole - fit.inverse @ truth.x.T * fit.w for fit in fits]
    return np.array(moves) / np.sqrt(truth.w)


def check_against_refits(res, labels):
    shifts = refitted_shifts(res, labels)
    r = np.random.default_rng(0).normal(size=(2, len(res.params)))
    most = labels.nunique() - 1
    each = [min(wishart_df(r[[j]] @ shifts), most) for j in range(2)]
    close(res.t_test(r).df_denom, each, 1e-7)
    close(res.f_test(r).df_denom, min(wishart_df(r @ shifts), most) - 1, 1e-7)
    last = min(wishart_df(shifts[:, -1:]), most)
    close(res._record.df(res._record.params)[-1], last, 1e-7)


@gaussian_models
@pytest.mark.parametrize("count", [6, 25])
@pytest.mark.parametrize("large", [False, True])
def test_degrees_of_freedom_equal_refits(kind, count, large, monkeypatch):
    if large:
        monkeypatch.setattr(DenseSmoother, "condenses", lambda *_: False)
        monkeypatch.setattr(_thresholds, "FORMED_SPLINE_ROWS", 0)
    data = table().assign(f=np.random.default_rng(1).integers(count, size=40))
    check_against_refits(make(kind, data, groups="f", weights="w").fit(0.7), data.f)


def panel(count, size=4):
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(count), size), np.tile(np.arange(size), count)
    data = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=len(g))})
    data["y"] = rng.normal(size=count)[g] + rng.normal(size=len(g))
    data["w"] = rng.uniform(1, 3, len(g))
    return data.assign(treated=1.0 * (g < 3), after=1.0 * ((g < 3) & (t > 1)))


@pytest.mark.parametrize("count", [0, 7, 60])
@pytest.mark.parametrize("block_rows", [0, 100])
def test_an_eliminated_factor_equals_refits(count, block_rows, monkeypatch):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 5)
    monkeypatch.setattr(_thresholds, "SET_BLOCK_ROWS", block_rows)
    data = panel(30)
    data["f"] = np.random.default_rng(2).integers(count, size=120) if count else data.g
    res = penreg.gam("y ~ x + t + s(g, bs='re')", data, groups="f", weights="w").fit(2)
    assert isinstance(res._record.smoother, eliminated.AbsorbedSmoother)
    check_against_refits(res, data.f)


@undefined
@pytest.mark.parametrize("count", [150, 210, 501, 3000])
def test_three_treated_groups_give_two_degrees_of_freedom(count):
    for formula in ("y ~ treated + x", "y ~ after + x + C(g)"):
        res = penreg.gam(formula, panel(count), groups="g").fit()
        assert res.t_test(f"{formula.split()[2]} = 0").df_denom == pytest.approx(
            2, 0.04
        )
        assert res.t_test("x = 0").df_denom > count / 3
        assert "exact_df" not in res.conf_int().attrs


@pytest.mark.parametrize("formula", ["y ~ treated + x", "y ~ treated + s(x)"])
def test_many_predictions_get_nearly_their_own_df_and_say_so(formula, monkeypatch):
    res = penreg.gam(formula, panel(600), groups="g").fit(1.0)
    exact = res.get_prediction().conf_int()
    monkeypatch.setattr(_thresholds, "EXACT_DF_WORK", 0)
    rough = res.get_prediction().conf_int()
    assert not exact.attrs
    assert rough.attrs == {"exact_df": False}
    ratio = (rough.upper - rough.lower) / (exact.upper - exact.lower)
    assert np.abs(ratio - 1).max() < 0.05


@pytest.mark.parametrize("runs", [False, True])
def test_a_long_spline_gets_nearly_its_own_df_and_says_so(runs, monkeypatch):
    data = panel(150)
    x = data.g + data.t / 4 if runs else data.x

    def band():
        res = penreg.SmoothingSpline(data.y, x, groups=data.g).fit(edf=12)
        return res.get_prediction(np.linspace(x.min(), x.max(), 9)).conf_int()

    exact = band()
    monkeypatch.setattr(_thresholds, "FORMED_SPLINE_ROWS", 0)
    rough = band()
    assert rough.attrs == {"exact_df": False}
    ratio = (rough.upper - rough.lower) / (exact.upper - exact.lower)
    assert np.abs(ratio - 1).max() < 0.01


def arms(sites):
    i = np.arange(120)
    arm = np.array(list("abcde"))[(i * i // 7 + i) % 5]
    y = np.sin(i * i) + 0.5 * (arm == "e")
    return pd.DataFrame({"site": i * i * sites // 120**2, "arm": arm, "y": y})


@pytest.mark.parametrize("base", "ace")
def test_a_joint_test_is_that_of_clubsandwich_under_any_baseline(base):
    formula = f"y ~ C(arm, Treatment('{base}'))"
    res = penreg.gam(formula, arms(14), groups="site").fit()
    found = res.f_test(np.eye(5)[1:])
    # Wald_test(lm(y ~ arm), constrain_zero(2:5), "CR3", cluster = site, test = "HTZ")
    f, df = 1.111156133282, 3.071878285056
    close(found.df_denom, df, 1e-8)
    # CR3 sums the shifts' squares about zero, and has no factor (G - 1) / G.
    shifts = (res.jackknife().pseudovalues - res.params).to_numpy()[:, 1:] / 13
    b, cov = res.params.to_numpy()[1:], res.cov_params().to_numpy()[1:, 1:]
    cr3, ours = (b @ np.linalg.solve(v, b) for v in (shifts.T @ shifts, cov))
    close(found.fvalue * cr3 / ours, f, 1e-8)
    close(res.term_tests().p_value, [found.pvalue], 1e-8)


@pytest.mark.parametrize("sites", [3, 4])
def test_too_few_groups_give_no_joint_test(sites):
    res = penreg.gam("y ~ arm", arms(sites), groups="site").fit()
    with pytest.warns(penreg.errors.UndefinedValueWarning, match="too few"):
        assert np.isnan(res.f_test(np.eye(5)[1:]).pvalue)
    with pytest.warns(penreg.errors.UndefinedValueWarning, match="too few"):
        assert res.term_tests().p_value.isna().all()


def test_a_wide_joint_test_gets_nearly_its_own_df_and_says_so(monkeypatch):
    data = panel(120, 8).assign(arm=np.random.default_rng(3).integers(31, size=960))
    res = penreg.gam("y ~ C(arm)", data, groups="g").fit()
    exact = res.f_test(np.eye(31)[1:])
    monkeypatch.setattr(_thresholds, "EXACT_DF_WORK", 0)
    rough = res.f_test(np.eye(31)[1:])
    assert exact.exact_df
    assert not rough.exact_df
    assert rough.df_denom == pytest.approx(exact.df_denom, 0.05)


@undefined
def test_the_error_does_not_jump_as_lam_leaves_zero():
    data = panel(20, 8).assign(year=lambda d: d.t + 2000)
    data["y"] += 0.02 * data.year
    model = penreg.ridge("y ~ x + C(g) + C(t) + C(g):year", data, groups="g")
    errors = [model.fit(lam).bse.x for lam in 10.0 ** np.arange(-13, -7)]
    assert np.ptp(errors) < 0.02 * errors[0]


@undefined
def test_a_lone_level_spoils_only_its_own_deletions(monkeypatch):
    data = panel(25).iloc[:-3]

    def tables(levels):
        monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", levels)
        res = penreg.gam("y ~ x + after + C(g)", data, weights="w").fit()
        assert isinstance(res._record.smoother, eliminated.AbsorbedSmoother) == (
            levels == 5
        )
        by_group = res.get_influence().by_group
        subsets = res.jackknife(size=5, draws=200, seed=1).summary_frame()
        return by_group("t"), by_group("g"), subsets

    for plain, quick in zip(tables(10**6), tables(5), strict=True):
        pd.testing.assert_frame_equal(quick, plain, rtol=1e-7, atol=1e-9)
        assert quick.filter(like="dfb_x").notna().all(axis=None)


def test_a_series_is_one_sum_and_a_dict_a_hypothesis_for_each_key():
    res, weights = make("ridge").fit(0.3), {"x": 0.25, "z": 0.5}
    total = res.t_test("0.25 * x + 0.5 * z = 0")
    close(res.t_test(pd.Series(weights)).tvalue, total.tvalue)
    close(res.f_test(pd.Series(weights)).pvalue, total.pvalue)
    each = res.t_test(weights)
    close(each.tvalue, res.t_test("x = 0.25, z = 0.5").tvalue)
    assert list(each.summary_frame().index) == ["x = 0.25", "z = 0.5"]
    assert "z = 0.5" in str(each)
    with pytest.raises(penreg.PenregError, match="two weights"):
        res.t_test(pd.Series([1, 2], ["x", "x"]))


@undefined
@pytest.mark.parametrize("code", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("term", ["C(g)", "s(g, bs='re')"])
def test_leverage_near_one_is_not_one_beside_an_eliminated_factor(
    code, term, monkeypatch
):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 5)
    data = panel(25).iloc[:-3].assign(only=lambda d: 1.0 * (d.index == 20))
    data.loc[9, "x"] = code
    formula = f"y ~ x + only + {term}"
    res = penreg.gam(formula, data).fit(2.0 if "re" in term else None)
    assert isinstance(res._record.smoother, eliminated.AbsorbedSmoother)
    rest = penreg.gam(formula, data.drop(9)).fit(2.0 if "re" in term else None)
    error = data.y[9] - rest.predict(data.loc[[9]]).item()
    assert res.get_influence().resid_press[9] == pytest.approx(error, 1e-5)
    assert list(res._record.cases.unit_leverage) == ([20] if "re" in term else [20, 96])


def test_a_band_allows_for_few_rows_behind_an_error_at_any_size():
    def widening(n):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(
            {"y": rng.normal(size=n), "a": np.minimum(range(n), 8) // 4}
        )
        res = penreg.gam("y ~ C(a)", data).fit(cov_type="jackknife")
        found = res.get_prediction(data.iloc[[0, 4]])
        return (
            found.conf_int(simultaneous=True).upper - found.predicted_mean
        ) / found.se_mean

    close(widening(30_000), widening(300), 1e-3)
