"""Additive models and GLMs, against the values that mgcv.R stored."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, model
from zoo import close, influence

import penreg

STORED = pd.read_csv(Path(__file__).with_name("mgcv.csv"), index_col=[0, 1])["values"]
pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def stored(case, name):
    return np.array(STORED[case, name].split(), float).squeeze()


@pytest.mark.parametrize("case", CASES)
def test_at_given_lams(case):
    res = model(case).fit(CASES[case][-1])
    close(res.params, stored(case, "params"), 1e-6)
    close(res.edf, stored(case, "edf"), 1e-6)
    close(influence(res).hat_diag, stored(case, "leverage"), 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_same_reml_optimum(case):
    res = model(case).fit()
    close(res.edf, stored(case, "reml_edf"), 1e-5)
    close(res.fittedvalues, stored(case, "reml_fitted"), 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_same_gcv_optimum(case):
    res = model(case).fit("gcv")
    close(res.gcv, stored(case, "gcv"), 1e-7)
    close(res.edf, stored(case, "gcv_edf"), 1e-4)


# The ozone counts are so overdispersed that either basis is used to its limit.
@pytest.mark.parametrize("case", [case for case in CASES if case != "counts"])
def test_near_the_fit_with_mgcvs_own_bases(case):
    link = model(case).fit().predict(which="linear")
    gap = np.abs(link - stored(case, "own_link")) / stored(case, "own_se")
    assert gap.max() < 1
    if case != "tensor":  # there mgcv's penalty is another, and not just its basis
        assert gap.mean() < 0.25


@pytest.mark.parametrize(
    ("family", "data", "formula"),
    [
        ("binomial", "kyphosis", "Kyphosis ~ Age + Number + Start"),
        ("poisson", "ozone", "ozone ~ wind + temperature"),
        ("gamma", "ozone", "ozone ~ wind + temperature"),
    ],
)
def test_at_lam_0_it_is_glm(family, data, formula):
    res = penreg.ridge(formula, penreg.datasets.load(data), family=family).fit(0)
    for name in ("hat_diag", "standard_resid", "cooks_d"):
        close(influence(res)[name], stored(f"glm_{family}", name), 1e-7)
