"""Each kind of smooth, against what it is meant to be."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, interpolate
from zoo import close, table

import penreg
from penreg.errors import BasisWarning


@pytest.mark.parametrize("options", ["", ", bs='cc'"])
def test_the_penalty_is_the_integrated_squared_curvature(options):
    res = penreg.gam(f"y ~ s(x, k=8{options})", table()).fit(1)
    x = np.linspace(1, 9, 4001)
    curvature = interpolate.CubicSpline(x, res.predict(x))(x, 2)
    close(
        res.params @ res.penalty_matrix @ res.params,
        integrate.simpson(curvature**2, x=x),
        1e-5,
    )
    assert abs(res.partial_effect("s(x)")["mean"].sum()) < 1e-10


def test_a_fixed_smooth_is_a_regression_on_b_splines():
    data = table()
    knots = np.pad(np.quantile(data.x, np.linspace(0, 1, 6)), 3, "edge")
    data = data.sort_values("x")
    expected = interpolate.make_lsq_spline(data.x, data.y, knots)
    res = penreg.gam("y ~ s(x, k=8, fx=True)", data).fit()
    close(res.fittedvalues, expected(data.x))
    beyond = [expected(1) - 3 * expected(1, 1), expected(9) + 5 * expected(9, 1)]
    close(res.predict([-2, 14]), beyond)


def test_a_cyclic_smooth_joins_up():
    res = penreg.gam("y ~ s(x, bs='cc', knots=[0, 10])", table()).fit(0.1)
    close(res.predict([1.5, 7]), res.predict([-8.5, 27]))
    f = res.predict(1e-3 * np.arange(-3, 4)).to_numpy()
    assert np.ptp(np.diff(f, 2)) < 0.05 * np.abs(np.diff(f, 2)).max()


def test_a_random_effect_is_a_mixed_model():
    data = table(90).assign(g=np.arange(90) % 9)
    data["y"] += np.random.default_rng(0).normal(size=9)[data.g]
    res = penreg.gam("y ~ x + s(g, bs='re')", data).fit()
    mixed = smf.mixedlm("y ~ x", data, groups="g").fit(gtol=1e-9)
    close(res.params.iloc[:2], mixed.fe_params, 1e-5)
    close(res.lam, [mixed.scale / mixed.cov_re.iloc[0, 0]], 1e-4)


def test_by_a_factor_gives_each_level_its_own_curve():
    data = table(90).round({"x": 0})
    res = penreg.gam("y ~ g + s(x, k=5, by=g)", data).fit([1, 5, 20])
    for level, lam in zip("abc", (1, 5, 20), strict=True):
        own = data[data.g == level]
        assert own.x.nunique() == 9  # so that the knots are the same
        close(
            res.fittedvalues[own.index],
            penreg.gam("y ~ s(x, k=5)", own).fit(lam).fittedvalues,
        )


def test_by_a_number_is_a_varying_coefficient():
    data = table().eval("y = 2 + w * (1 + 3 * x)")
    res = penreg.gam("y ~ s(x, by=w)", data).fit(1)
    close(res.partial_effect("s(x):w", {"x": [0, 20], "w": [1, 2]})["mean"], [1, 122])


def test_a_full_thin_plate_smooth_is_the_thin_plate_spline():
    res = penreg.gam("y ~ s(x, z, k=40)", table()).fit(0.3)
    expected = penreg.thin_plate_spline("y ~ x + z", table()).fit(0.3)
    close(res.predict(table(seed=1)), expected.predict(table(seed=1)))


def test_a_tensor_product_is_free_of_each_unit_and_ends_bilinear():
    data = table(120)
    a, b = (
        penreg.gam("y ~ te(x, z)", d).fit() for d in (data, data.eval("z = z * 1e4"))
    )
    close(a.fittedvalues, b.fittedvalues, 1e-6)
    close(
        a.model.fit(np.inf).fittedvalues, smf.ols("y ~ x * z", data).fit().fittedvalues
    )


def test_partial_effects_add_up():
    res = penreg.gam("y ~ g + s(x) + te(z, w, k=4)", table(90)).fit(1)
    new = table(7, seed=3)
    parts = [res.partial_effect(term, new)["mean"] for term in res.term_edf.index]
    close(sum(parts), res.predict(new))
    close(res.term_edf.sum(), res.edf)
    own = res.params.index.str.startswith("s(x)")
    x, cov = res.model.exog[:, own], res.cov_params().loc[own, own].to_numpy()
    close(res.partial_effect("x").mean_se ** 2, np.diag(x @ cov @ x.T))


def test_an_edf_close_to_k_is_a_warning(mcycle):
    with pytest.warns(BasisWarning, match=r"s\(times\) has edf"):
        penreg.gam("accel ~ s(times, k=6)", mcycle).fit()
