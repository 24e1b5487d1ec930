"""Left-out groups or windows cannot choose the variance of a random term."""

import numpy as np
import pandas as pd
import pytest
from zoo import shared

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
SETS = [{"groups": "g"}, {"window": 4}]


def panel():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(np.arange(30), 5), "t": np.tile(range(5), 30)})
    return d.assign(y=d.t**0.5 + rng.normal(0, 0.6, 30)[d.g] + rng.normal(0, 0.2, 150))


@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize("slopes", ["", "+ s(t, g, bs='re')"])
def test_random_terms_alone_get_remls_lams(sets, slopes):
    formula = f"y ~ t + s(g, bs='re') {slopes}"
    found = penreg.gam(formula, panel(), **sets).fit()
    expected = penreg.gam(formula, panel()).fit("reml")
    np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("sets", SETS)
def test_the_variance_is_remls_given_the_curves_lam(sets):
    formula = "y ~ s(t, k=5, bs='cr'{}) + s(g, bs='re')"
    curve, variance = penreg.gam(formula.format(""), panel(), **sets).fit().lam
    held = penreg.gam(formula.format(f", sp={curve}"), panel()).fit("reml")
    assert variance == pytest.approx(held.lam.iloc[1], rel=1e-4)


@pytest.mark.parametrize("sets", [{"groups": "tree"}, {"window": 4}])
def test_sitka_keeps_its_variance(sets):
    formula = (
        "size ~ treat + s(Time, k=5, bs='cr') + s(tree, bs='re')"
        " + s(Time, by=ordered(treat), k=5, bs='cr')"
    )
    res = penreg.gam(formula, shared("books/Sitka"), **sets).fit()
    assert res.variance_components.sd.iloc[0] == pytest.approx(0.61, rel=0.1)
    assert 0.15 < res.jackknife().summary_frame().std_err["treat[T.ozone]"] < 0.20
