"""Eubank and Gunst's Tables 2 and 3, on the GNP data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import penreg

# Leverage, t and DFFITS: by least squares, then by ridge.
TABLE_2 = {
    "Barbados": [0.238, -2.026, -1.131, 0.137, -1.929, -0.769],
    "Canada": [0.042, 2.011, 0.419, 0.039, 2.111, 0.423],
    "Hong Kong": [0.511, -0.107, -0.109, 0.471, -0.138, -0.130],
    "India": [0.558, 1.337, 1.502, 0.507, 0.903, 0.917],
    "Japan": [0.049, -2.799, -0.633, 0.046, -2.743, -0.602],
    "Luxembourg": [0.084, 2.356, 0.713, 0.077, 2.391, 0.690],
    "Malta": [0.688, 1.506, 2.236, 0.262, 0.426, 0.254],
    "Singapore": [0.632, 0.562, 0.736, 0.516, 0.632, 0.653],
    "Taiwan": [0.178, -2.401, -1.119, 0.129, -2.475, -0.953],
    "United States": [0.490, 0.804, 0.787, 0.447, 0.951, 0.855],
}


@pytest.fixture
def fits(gnp):
    model = penreg.ridge("log(GNP) ~ .", gnp)
    return {"OLS": model.fit(0), "Ridge": model.fit(0.08)}


def printed(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=0.001)


def test_table_2(fits):
    names = ["hat_diag", "student_resid", "dffits"]
    frames = [res.get_influence().summary_frame()[names] for res in fits.values()]
    printed(np.hstack([f.loc[list(TABLE_2)] for f in frames]), list(TABLE_2.values()))
    printed(fits["Ridge"].edf, 5.628)
    printed(fits["Ridge"].get_influence().dffits[1], 0.678)


def test_compare_prints_every_row_of_table_2(fits):
    rows = {row[0]: row[1:] for row in penreg.compare(fits).tables[-1].data}
    for country, expected in TABLE_2.items():
        shown = [round(1000 * float(cell.strip("* "))) for cell in rows[country]]
        assert_allclose(shown, np.round(1000 * np.array(expected)), rtol=0, atol=1)


def test_table_3(fits):
    plain, ridge = (res.params_scaled.iloc[1:] for res in fits.values())
    printed(plain, [-1.870, 0.171, -1.094, 0.862, 2.298, 1.454])
    printed(ridge, [-1.772, -0.125, -0.410, 0.151, 1.985, 1.411])
    found = fits["Ridge"].jackknife(scaled=True)
    printed(found.params.iloc[1:], [-1.695, 0.113, -0.606, 0.453, 2.163, 1.662])
    printed(found.bse.iloc[1:], [0.537, 0.481, 0.430, 0.408, 0.694, 0.502])
    unit = plain / fits["OLS"].params.iloc[1:]
    low, high = fits["OLS"].conf_int().iloc[1:].mul(unit, axis=0).T.to_numpy()
    printed(low, [-3.012, -1.192, -4.718, -2.738, 0.748, 0.528])
    printed(high, [-0.729, 1.535, 2.530, 4.462, 3.848, 2.380])


def test_the_printed_ridge_intervals_are_too_narrow_by_about_s(fits):
    low = np.array([-2.218, -0.524, -0.767, -0.188, 1.408, 0.994])
    high = np.array([-1.326, 0.274, -0.053, 0.490, 2.562, 1.828])
    found = fits["Ridge"].jackknife(scaled=True)
    printed((low + high) / 2, fits["Ridge"].params_scaled.iloc[1:])
    printed((high - low) / 2, 0.830 * found.bse.iloc[1:])
    printed(stats.t.ppf(0.975, 42) * np.sqrt(fits["OLS"].scale), 0.829)


def test_corollary_2_bounds_the_leverage_of_malta(gnp):
    found = penreg.ridge("log(GNP) ~ .", gnp).fit(0.08).get_influence()
    assert found.leverage_bounds.upper["Malta"].round(4) == 0.6687
