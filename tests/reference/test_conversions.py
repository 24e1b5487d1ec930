"""The rows of the table of lams in docs/coming_from.rst."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import linear_model
from zoo import close

import penreg

# scikit-learn's Ridge, scipy and mgcv's paraPen are checked with the solvers.
FILE = Path(__file__).with_name("conversions.csv")
R = {name: np.array(text.split(), float) for name, text in pd.read_csv(FILE).to_numpy()}
HIGH = "I(ozone > 40) ~ ."


def test_statsmodels(ozone):
    res = penreg.ridge("ozone ~ .", ozone, scaling="none").fit(111 * 3.0)
    alpha = np.array([0, 3.0, 3.0, 3.0])
    theirs = sm.OLS(res.model.endog, res.model.exog).fit_regularized(
        alpha=alpha, L1_wt=0
    )
    close(res.params, theirs.params)


def test_scikit_learns_likelihood_fits(ozone):
    options = {"solver": "newton-cholesky", "tol": 1e-12}
    for formula, family, lam, theirs in (
        (
            HIGH,
            "binomial",
            1 / 0.02,
            linear_model.LogisticRegression(C=0.02, **options),
        ),
        (
            "ozone ~ .",
            "poisson",
            111 * 9,
            linear_model.PoissonRegressor(alpha=9, **options),
        ),
    ):
        res = penreg.ridge(formula, ozone, scaling="none", family=family).fit(lam)
        theirs.fit(res.model.exog[:, 1:], res.model.endog)
        close(res.params, np.append(theirs.intercept_, theirs.coef_), 1e-8)


def test_mass_and_glmnet(ozone):
    model = penreg.ridge("ozone ~ .", ozone, scaling="std")
    close(model.fit(20).params, R["lm.ridge"])
    close(model.fit(111 * 5 / ozone.ozone.std(ddof=0)).params, R["glmnet"], 1e-8)
    model = penreg.ridge(HIGH, ozone, scaling="std", family="binomial")
    close(model.fit(111 * 0.05).params, R["glmnet_binomial"], 1e-8)


def test_splines_in_r(mcycle):
    model, at = penreg.smoothing_spline("accel ~ times", mcycle), [10, 20, 30]
    close(model.fit(900 / R["S.scale"][0]).predict(at), R["gam"], 1e-8)
    # smooth.spline builds its penalty with 0.333 for a third.
    close(
        model.fit(1e-4 * np.ptp(mcycle.times) ** 3).predict(at),
        R["smooth.spline"],
        1e-4,
    )
