"""Factors after a |, and the models that have no penalty."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import penreg
from penreg.errors import FormulaError


def panel(firms=12, years=6):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    effect = rng.normal(size=firms)[firm] / 2
    x, z = rng.normal(size=(2, len(firm))) + effect
    return pd.DataFrame(
        {
            "y": x + effect + year / 5 + rng.normal(size=len(x)),
            "count": rng.poisson(np.exp(1.5 + x / 4 + effect)),
            "x": x,
            "z": z,
            "firm": firm,
            "year": year + 2000.5,
            "region": np.array(["a", "b", "c"])[firm % 3],
            "high": z > 0,
            "late": year > 3,
        }
    )


@pytest.mark.parametrize("firms", [12, 210])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x | firm + year", "x + C(firm) + C(year)"),
        ("0 + x + high | firm", "x + high + C(firm)"),
        ("x | region:year + region", "x + C(region):C(year)"),
        (". - count - z - high - late - region | firm + year", "x + C(firm) + C(year)"),
    ],
)
def test_absorbed_factors_are_dummies(ours, theirs, firms):
    data = panel(firms)
    counts = ours.replace("count", "y")
    poisson = sm.families.Poisson()
    for res, peer in [
        (penreg.ols(f"y ~ {ours}", data).fit(), smf.ols(f"y ~ {theirs}", data).fit()),
        (
            penreg.glm(f"count ~ {counts}", data, "poisson").fit(),
            smf.glm(f"count ~ {theirs}", data, family=poisson).fit(tol=1e-12),
        ),
    ]:
        for fit in (res, pickle.loads(pickle.dumps(res))):
            assert_allclose(fit.params["x"], peer.params["x"], 1e-7)
            assert_allclose(fit.bse["x"], peer.bse["x"], 1e-6)
            assert_allclose(fit.predict(data[5:9]), peer.fittedvalues[5:9], 1e-6)


@pytest.mark.parametrize("firms", [12, 210])
def test_absorbed_factors_are_not_penalized(firms):
    data = panel(firms)
    within = data[["y", "x"]] - data.groupby("firm")[["y", "x"]].transform("mean")
    slope = within.x @ within.y / (within.x @ within.x + 30)
    for model in (
        penreg.ridge("y ~ x | firm", data, scaling="none"),
        penreg.penalized("y ~ x | firm", data, {"x": 1}),
    ):
        assert_allclose(model.fit(30).params["x"], slope)
    ours, dummies = (
        penreg.gam(f"y ~ s(x) {end}", data).fit(2) for end in ("| firm", "+ C(firm)")
    )
    assert_allclose(ours.fittedvalues, dummies.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("term", ["high | late", "x > 0 | z < 0", "x.gt(1) | late"])
def test_a_bar_between_logicals_is_or(term):
    bare, wrapped = (
        penreg.ols(f"y ~ z + {t} + x", panel()) for t in (term, f"I({term})")
    )
    assert_allclose(bare.exog, wrapped.exog)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x | firm | z ~ high", "instrumental"),
        ("x | s(z)", "before the"),
        ("x | firm[z]", "slope"),
        ("x | region^year", "firm:year"),
        ("x + region | region", "both sides"),
        ("x | 1", "no factor"),
    ],
)
def test_what_cannot_be_absorbed(terms, message):
    with pytest.raises(FormulaError, match=message):
        penreg.gam(f"y ~ {terms}", panel())
