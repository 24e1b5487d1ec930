"""The yardstick for an overturning set, and the words for a search that found none."""

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg._assessment.overturning import typical
from penreg.errors import ArgumentError, NotDefinedError


def sample(n=120):
    rng = np.random.default_rng(3)
    x, z, noise = rng.normal(size=(3, n))
    y, w, g = 0.2 * x + np.sin(z) + noise, rng.uniform(1, 2, n), np.arange(n) % 20
    return pd.DataFrame({"x": x, "z": z, "y": y, "w": w, "g": g})


def words(found):
    return " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: penreg.ridge("y ~ x + z", d).fit(0),
        lambda d: penreg.ridge("y ~ x + z", d, weights="w").fit(),
        lambda d: penreg.gam("y ~ x + s(z)", d).fit(),
        lambda d: penreg.gam("y ~ x + s(z) + s(w) + C(g)", d).fit(),
    ],
)
def test_a_draw_is_the_residuals_of_data_with_the_same_fit(fit):
    data = sample()
    record = (res := fit(data))._record
    e = typical._rotated(record.smoother)(np.random.default_rng(0))
    other = fit(data.assign(y=res.fittedvalues + e / record.root))
    np.testing.assert_allclose(other.fittedvalues, res.fittedvalues, atol=1e-4)
    np.testing.assert_allclose(other.bse["x"], res.bse["x"], rtol=1e-4)
    assert abs(np.corrcoef(other.resid, res.resid)[0, 1]) < 0.5


def test_planted_rows_are_found_and_the_summary_says_so():
    data = sample()
    clean = penreg.ridge("y ~ x + z", data).fit(0).overturn("x").typical()
    assert clean.p_value > 0.05 and clean.name == "exact"
    data.loc[:2, ["x", "y"]] = 3.0, 8.0
    found = penreg.ridge("y ~ x + z", data).fit(0).overturn("x")
    assert "well-behaved" not in words(found)
    t = found.typical()
    assert list(t.index) == ["size", "low", "median", "high", "p_value"]
    assert t.p_value <= 0.05 and t.equals(found.typical())
    assert f"with this t would need {t.low:.0f} to {t.high:.0f}" in words(found)


@pytest.mark.parametrize("cov_type", ["bayes", "jackknife"])
def test_uneven_noise_is_named(cov_type):
    data = sample(300).eval("y = y * exp(x)")
    found = penreg.ridge("y ~ x + z", data).fit(0, cov_type=cov_type).overturn("z")
    assert "uneven" in found.typical(9).name and "uneven noise" in words(found)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "t"])
def test_other_families_are_approximate(family):
    data, rng = sample(200), np.random.default_rng(1)
    mean = np.exp(0.2 * data.x)
    data["y"] = {
        "binomial": rng.binomial(1, mean / (1 + mean)),
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(1, mean),
        "t": 0.2 * data.x + rng.standard_t(5, 200),
    }[family]
    found = penreg.ridge("y ~ x", data, family=family).fit(0).overturn("x")
    t = found.typical(9)
    assert t.attrs["approximate"] and "approximate p" in words(found)
    assert found.size / 2 <= t["median"] <= 2 * found.size


def test_splines_groups_and_significance():
    data = sample()
    at = penreg.smoothing_spline("y ~ z", data).fit().get_prediction(data[:1])
    assert at.overturn(value=data.y[0] / 2).typical(9).name == "approximate"
    res = penreg.ridge("y ~ x + z + w", data).fit(0)
    for found in (
        res.overturn("x", groups="g"),
        res.overturn("z", "significance"),
        res.overturn("w", "significance"),
        res.overturn("x", "reverse"),
    ):
        assert found.size <= found.typical(5)["size"] <= 1.5 * found.size + 1


def test_refusals():
    data = sample().eval("k = g % 4")
    with pytest.raises(NotDefinedError, match="quasi"):
        penreg.ridge("k ~ x", data, family="quasipoisson").fit(0).overturn(
            "x"
        ).typical()
    with pytest.raises(ArgumentError, match="draws"):
        penreg.ridge("y ~ x", data).fit(0).overturn("x").typical(0)


def test_no_set_found_stands_beside_what_is_proved():
    found = penreg.ridge("y ~ x + z", sample()).fit(0).overturn("z", max_size=2)
    said = "changes sign; it is proved that no 2 will do it."
    axes = found.plot().axes[0]
    title = " ".join(map(axes.get_title, ("left", "center")))
    assert said in words(found) and said in " ".join(title.split())
    assert "no set found, at least 3 proved" in repr(found)
    assert found.typical(3).tolist() == [np.inf] * 4 + [1]
    assert "would need over 2" in words(found)
    found._audit.at_least = 1
    assert "sign; nothing is proved." in words(found)
    assert "no set found, nothing proved" in repr(found)


@pytest.mark.parametrize("cov_type", ["cluster", "jackknife"])
@pytest.mark.parametrize("slope", [0.0, 0.2])
def test_under_clustered_errors_the_size_is_that_of_the_search(cov_type, slope):
    d = sample().eval(f"y = y + {slope - 0.1} * x")
    res = penreg.ols("y ~ x | g", d, groups="g").fit(cov_type=cov_type)
    found = res.overturn("x", "significance")
    yardstick = found.typical(9)
    assert yardstick["size"] == found.size
    assert yardstick["high"] < 15 and yardstick.attrs["approximate"]
