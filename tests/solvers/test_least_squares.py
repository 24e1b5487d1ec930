"""The dense solver, against other libraries and high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import dense
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.outliers_influence import variance_inflation_factor
from threadpoolctl import threadpool_limits
from zoo import close, influence, table

import penreg
from penreg import _blocks, _thresholds

FORMULA = "y ~ x + g * z"


def test_at_lam_0_results_are_those_of_statsmodels():
    ours, theirs = (
        penreg.ridge(FORMULA, table()).fit(0),
        smf.ols(FORMULA, table()).fit(),
    )
    assert list(ours.params.index) == list(theirs.params.index)
    for name in (
        *("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid", "scale"),
        *("ssr", "rsquared", "rsquared_adj", "llf", "aic", "bic", "df_resid", "nobs"),
        "df_model",
    ):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.conf_int(0.1), theirs.conf_int(0.1))
    close(ours.cov_params(), theirs.cov_params())
    for test, names in (("t_test", "effect sd pvalue"), ("f_test", "fvalue pvalue")):
        a, b = (getattr(res, test)("x = 0.2, z = 2 * x") for res in (ours, theirs))
        for name in names.split():
            close(getattr(a, name), getattr(b, name))
    new = table(5, seed=1)
    for a, b in (
        [res.get_prediction(new).summary_frame() for res in (ours, theirs)],
        [res.outlier_test("holm") for res in (ours, theirs)],
    ):
        assert list(a.columns) == list(b.columns)
        close(a, b)
    close(
        ours.vif, [variance_inflation_factor(ours.model.exog, j) for j in range(1, 7)]
    )


def test_at_lam_0_influence_is_that_of_statsmodels():
    ours = penreg.ridge(FORMULA, table()).fit(0).get_influence()
    theirs = smf.ols(FORMULA, table()).fit().get_influence()
    frame, expected = ours.summary_frame(), theirs.summary_frame()
    assert list(frame.columns) == [*expected.columns, "cov_ratio", "fvaratio"]
    for name in expected:
        close(frame[name], expected[name])
    for name in (
        *("hat_matrix_diag", "resid_press", "sigma2_not_obsi", "params_not_obsi"),
        *("resid_studentized_internal", "resid_studentized_external"),
        *("dfbeta", "dfbetas", "cov_ratio"),
    ):
        close(getattr(ours, name), getattr(theirs, name))
    for name in ("cooks_distance", "dffits", "dffits_internal"):
        for a, b in zip(getattr(ours, name), getattr(theirs, name), strict=True):
            close(a, b)


def test_weighted_least_squares():
    data = table()
    ours = penreg.ridge(FORMULA, data, weights="w").fit(0)
    theirs = smf.wls(FORMULA, data, weights=data.w).fit()
    for name in ("params", "bse", "rsquared", "llf"):
        close(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize("p", [5, 60])
def test_coefficients_and_deleted_errors_are_those_of_scikit_learn(p):
    rng = np.random.default_rng(p)
    x, y, w = rng.normal(3, size=(30, p)), rng.normal(size=30), rng.uniform(1, 3, 30)
    res = penreg.Ridge(y, sm.add_constant(x), scaling="none", weights=w).fit(2.5)
    theirs = linear_model.RidgeCV([2.5], store_cv_results=True).fit(x, y, w)
    close(res.params, [theirs.intercept_, *theirs.coef_])
    close(w * res.get_influence().resid_press ** 2, theirs.cv_results_[:, 0])
    scaled = linear_model.Ridge(2.5).fit(StandardScaler().fit_transform(x), y)
    res = penreg.Ridge(y, sm.add_constant(x), scaling="std").fit(2.5)
    close(res.params_scaled, [scaled.intercept_, *scaled.coef_])


def precise(x, y):
    with mpmath.workdps(60):
        x, y = mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist())
        solver = (x.T * x) ** -1 * x.T
        h = [(x[i, :] * solver[:, i])[0] for i in range(x.rows)]
        return np.array(list(solver * y), float), np.array(h, float)


def test_longley_has_at_least_ten_digits(longley):
    res = penreg.ridge("TOTEMP ~ .", longley).fit(0)
    b, h = precise(res.model.exog, res.model.endog)
    close(res.params / b, 1, 1e-10)
    close(res.get_influence().hat_matrix_diag / h, 1, 1e-10)


@pytest.mark.parametrize("condition", [1e1, 9e1, 1e4, 1e8])
def test_leverages_of_an_ill_conditioned_design(condition):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, 6)))[0] for n in (50, 6))
    x, y = u * np.geomspace(1, condition, 6) @ v, rng.normal(size=50)
    found = penreg.Ridge(y, x).fit(0).get_influence().hat_matrix_diag
    close(found / precise(x, y)[1], 1, max(1e-14 * condition, 1e-11))


@pytest.mark.parametrize("shape", [(300, 8), (20, 700)])
@pytest.mark.parametrize("collinear", [False, True])
def test_blocks_and_threads_change_nothing(monkeypatch, shape, collinear):
    monkeypatch.setattr(_blocks, "_BLOCK_CELLS", 64)
    monkeypatch.setattr(_thresholds, "THREADED_CELLS", 64)
    monkeypatch.setattr(_thresholds, "STORED_AXES_CELLS", 64)
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape) * (1e-3 if collinear else 1) + rng.normal(
        size=(shape[0], 1)
    )
    x[:, 0] = 1
    y, w = rng.normal(size=shape[0]), rng.uniform(1, 2, shape[0])
    with threadpool_limits(2):
        res = penreg.Ridge(y, x, weights=w).fit(0.1)
        bse, found = res.bse, influence(res)
    truth = dense(res)
    close(res.params, truth.b)
    close(bse, np.sqrt(np.diag(truth.covariance("bayes"))))
    close(found, truth.table())


@pytest.mark.parametrize("shift", [0.5, 1e6])
@pytest.mark.parametrize("weighted", [False, True])
def test_wide_ridge_near_the_origin_and_far_from_it(shift, weighted):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 300)) + shift, rng.normal(size=20)
    w = rng.uniform(1, 2, 20) if weighted else None
    ours = penreg.Ridge(y, sm.add_constant(x), scaling="none", weights=w).fit(30)
    theirs = linear_model.Ridge(30, solver="svd").fit(x, y, w)
    close(ours.params[1:], theirs.coef_)
