"""Effects of smooth fits against those that effects.R makes from mgcv's lpmatrix."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import penreg

R = pd.read_csv(Path(__file__).with_name("effects.csv"), index_col="name")


def agree(effect, name):
    """Each package chooses its own lams, so the optimizers limit the agreement."""
    found = effect.summary_frame()[["estimate", "std_err"]]
    assert_allclose(found, R.loc[[name]], rtol=1e-3)


@pytest.fixture
def days(ozone):
    return ozone.assign(hot=ozone.temperature > 80)


def test_a_difference_of_curves(days):
    formula = "log(ozone) ~ hot + s(wind, by=C(hot), bs='cr', k=6)"
    grid = pd.DataFrame({"wind": range(6, 15, 2)})
    agree(penreg.gam(formula, days).fit().effect("hot", at=grid), "curves")


def test_an_average_risk_difference_and_slope(days):
    formula = "I(ozone > 30) ~ hot + s(radiation, bs='cr', k=6)"
    res = penreg.gam(formula, days, family="binomial").fit()
    agree(res.effect("hot"), "risk")
    agree(res.effect("radiation"), "slope")
