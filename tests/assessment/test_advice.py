"""Following the advice of check() ends soon, and does no harm."""

import numpy as np
import pytest
from simulations import advice
from statsmodels.datasets import co2

import penreg

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


@pytest.mark.parametrize(
    "name", ["AR 0.9: spline", "AR 0.5: season", "AR 0.8: subjects", "small basis"]
)
def test_the_advice_ends_and_helps(name):
    found = advice.study(name, 4)
    assert found["advised"] == 4
    assert found["most steps"] <= 3
    assert not found["flag left"]
    assert found["then"] > found["covered"]
    assert found["error ratio"] < 1.05


def test_co2_keeps_its_yearly_cycle():
    data = co2.load_pandas().data.rename_axis("date").reset_index()
    fits, left = advice.follow(penreg.smoothing_spline, "co2 ~ date", data, {})
    assert len(fits) == 2
    assert not left
    curve = fits[-1].spline
    peaks = (curve(curve.derivative().roots(extrapolate=False), 2) < 0).sum()
    assert 43 <= peaks <= 46  # in 44 years


def test_a_window_that_erases_a_season_is_narrowed():
    make, formula, data, _ = advice.curve(
        np.random.default_rng(0), penreg.smoothing_spline, 0.5, season=1.5
    )
    fits, left = advice.follow(make, formula, data, {"window": 25})
    assert fits[0].edf < 15 < 30 < fits[-1].edf
    assert not left


def test_a_file_sorted_by_its_outcome_is_not_taken_for_a_series():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=200), np.repeat([0, 1], 100)
    res = penreg.ridge("y ~ x", {"x": x + y, "y": y}, family="binomial").fit(0)
    assert "serial" not in res.check().index


def test_intervals_for_overdispersed_counts_warn_under_any_covariance():
    rng = np.random.default_rng(0)
    d = {"x": rng.normal(size=200), "y": rng.negative_binomial(1, 0.15, 200)}
    res = penreg.ridge("y ~ x", d, family="poisson").fit(0, cov_type="jackknife")
    with pytest.warns(penreg.errors.DataWarning, match="too narrow"):
        res.get_prediction().conf_int(obs=True)
