"""Obenchain's shrinkage paths and re-regression, on the Longley data."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import dense
from zoo import close, influence, table

import penreg
from penreg.errors import UndefinedValueWarning

pytestmark = pytest.mark.filterwarnings("ignore:Obenchain's studentized")


@pytest.fixture
def model(longley):
    return penreg.ridge("TOTEMP ~ .", longley, shape="ml")


def axes(longley):
    x = longley.iloc[:, 1:] - longley.iloc[:, 1:].mean()
    return np.linalg.svd(x / np.linalg.norm(x, axis=0), full_matrices=False)


def test_most_likely_shape_and_extent(model):
    res = model.fit("ml")
    assert (res.shape, round(res.extent, 2)) == (-1.5, 4.04)
    assert model.shape_table().crl.idxmax() == -1.5
    close(model.fit("2/p").extent, res.extent * 2 / 6)


def test_shape_table_follows_the_formulas(model, longley):
    u, singular, _ = axes(longley)
    y = longley.TOTEMP - longley.TOTEMP.mean()
    rho = y.to_numpy() @ u / np.linalg.norm(y)
    for q, row in model.shape_table().iterrows():
        v, r2 = singular ** (1 - q), rho @ rho
        crl = np.abs(rho) @ v / np.sqrt(r2 * v @ v)
        k = v @ v * (1 - r2 * crl**2) / (16 * r2 * crl**2)
        extent = 6 - np.sum(1 / (1 + k * singular ** (2 * q - 2)))
        chisq = 16 * np.log((1 - r2 * crl**2) / (1 - r2))
        close(row[["crl", "extent", "lam", "chisq"]] / [crl, extent, k, chisq], 1, 1e-8)


@pytest.mark.parametrize(
    ("extent", "slopes", "leverages", "residuals", "cooks"),
    [
        (0, (0.9977, 0.9977), [16, 5, 2], [10, 4, 5], [5, 16, 4]),
        (1, (0.9964, 0.9971), [16, 2, 12], [10, 4, 16], [16, 10, 4]),
        # The paper's own formulas, not its table, give the last residuals and Cook.
        (4, (0.9593, 0.9695), [1, 3, 6], [8, 10, 12], [3, 12, 8]),
        (5, (0.8084, 0.9588), [1, 16, 15], [3, 10, 8], [3, 10, 4]),
    ],
)
def test_slopes_and_table_1(model, extent, slopes, leverages, residuals, cooks):
    vrr = model.fit(extent=extent).visual_reregression()
    assert (round(vrr.slope_ridge, 4), round(vrr.slope_vrr, 4)) == slopes
    for name, cases in (
        ("leverage_ratio", leverages),
        ("standard_resid", residuals),
        ("cooks_d", cooks),
    ):
        assert list(vrr.frame[name].abs().nlargest(3).index - 1946) == cases
    along = model.path(extent=[extent]).influence("vrr_cooks_d")
    close(along.iloc[:, 0], vrr.frame.cooks_d)


def test_the_studentized_residual_is_nan_where_it_does_not_exist(model):
    with pytest.warns(UndefinedValueWarning, match="1949"):
        frame = model.fit(extent=5).visual_reregression().frame
    assert frame.student_resid.isna().equals(frame.standard_resid**2 >= 9)
    plain = model.fit(0)
    close(
        plain.visual_reregression().frame.student_resid,
        plain.get_influence().resid_studentized_external,
    )


def test_any_factors_with_zeros(model, longley):
    u, singular, vt = axes(longley)
    delta = np.array([1, 0.3, 0.9, 0, 0.5, 0])
    res = model.fit(factors=delta)
    close(res.params_scaled.iloc[1:], (delta * (longley.TOTEMP @ u) / singular) @ vt)
    close(res.get_influence().hat_matrix_diag, 1 / 16 + u**2 @ delta)
    close(res.extent, 3.3)


@pytest.mark.parametrize("robust", [False, True])
def test_revised_coefficients_are_a_regression_on_the_fit(model, robust):
    res = model.fit(extent=5)
    line = (sm.RLM if robust else sm.OLS)(
        model.endog, sm.add_constant(res.fittedvalues)
    )
    a, b = line.fit().params
    vrr = res.visual_reregression(robust=robust)
    close(model.exog @ vrr.params, a + b * res.fittedvalues, 1e-6 if robust else 1e-9)
    assert vrr.intercept == vrr.params["Intercept"]


@pytest.mark.parametrize(
    "setting", [{"extent": 2}, {"factors": [1, 0.9, 0.8, 0.5, 0.3, 0.1]}]
)
def test_the_penalty_matrix_of_a_generalized_ridge_gives_its_fit(setting):
    data = table().assign(u=lambda d: d.x * d.z)
    res = penreg.ridge("y ~ .", data, shape=-1.5).fit(**setting)
    truth = dense(res)
    close(res.params, truth.b)
    close(influence(res), truth.table())


def test_the_traces_of_risk_follow_their_definition():
    data = table(25).eval("u = x + 0.1 * z + 0.05 * w")
    model = penreg.ridge("y ~ x + z + u", data)
    x = data[["x", "z", "u"]].to_numpy() - data[["x", "z", "u"]].mean().to_numpy()
    values, g = np.linalg.eigh(np.corrcoef(x.T))
    plain, path = model.fit(0), model.path([0, 1e-4, 30])
    gamma = g.T @ plain.params_scaled.iloc[1:] / np.sqrt(plain.scale)
    for lam in path.criteria.lam:
        delta = values / (values + lam)
        squares = 19 / 21 * np.outer(gamma, gamma) - np.diag(1 / values)
        np.fill_diagonal(squares, np.maximum(squares.diagonal(), 0))
        risk = np.diag(delta**2 / values) + np.outer(1 - delta, 1 - delta) * squares
        floor = g**2 @ (delta**2 / values)
        close(path.scaled_risk.loc[lam], np.maximum(np.diag(g @ risk @ g.T), floor))
        excess, vectors = np.linalg.eigh(g @ (np.diag(1 / values) - risk) @ g.T)
        close(path.excess_eigenvalues.loc[lam] + 1, excess + 1)
    close(abs(path.inferior_direction.loc[30] @ vectors[:, 0]), 1)
    assert not path.inferior_direction.loc[0].any()
