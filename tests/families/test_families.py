"""Penalized likelihood, against statsmodels and plain Fisher scoring."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracle import Dense, irls, root_of
from scipy import special
from zoo import close, influence, table

import penreg
from penreg.errors import ConvergenceWarning, DataError

F, links = sm.families, sm.families.links
FAMILIES = {
    "logit": F.Binomial(),
    "probit": F.Binomial(links.Probit()),
    "cloglog": F.Binomial(links.CLogLog()),
    "poisson": F.Poisson(),
    "sqrt": F.Poisson(links.Sqrt()),
    "gamma": F.Gamma(),
    "gamma_log": F.Gamma(links.Log()),
    "negative": F.NegativeBinomial(alpha=0.4),
}


def sample(family, n=80):
    data, rng = table(n), np.random.default_rng(1)
    if isinstance(family, F.Binomial):
        y = rng.uniform(size=n) < special.expit(data.y - 2)
    elif isinstance(family, F.Gamma):
        y = rng.gamma(8, (3 + data.y) / 8)
    else:
        y = rng.poisson(3 + data.y)
    return data.assign(y=1.0 * y, o=0.01 * data.w)


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize("name", FAMILIES)
def test_at_lam_0_it_is_statsmodels_glm(name):
    family = FAMILIES[name]
    data = sample(family)
    res = penreg.ridge("y ~ x + z", data, family=family, offset="o").fit(0)
    theirs = sm.GLM(data.y, res.model.exog, family, offset=data.o).fit(tol=1e-13)
    for key in ("params", "bse", "deviance", "scale", "llf", "pvalues"):
        if key != "pvalues" or not res.use_t:
            close(getattr(res, key), getattr(theirs, key), 1e-6)
    for key in ("fittedvalues", "resid_pearson", "resid_deviance"):
        close(getattr(res, key), getattr(theirs, key), 1e-6)
    if not res.use_t:
        frame = res.get_prediction(data.iloc[:4]).summary_frame()
        expected = theirs.get_prediction(
            res.model.exog[:4], offset=res.model.offset[:4]
        )
        close(frame, expected.summary_frame(), 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", ["ridge", "penalized", "gam"])
def test_fits_and_exact_deletions(name, kind):
    family = FAMILIES[name]
    data, options = sample(family), {"family": family, "weights": "w"}
    formula = "y ~ s(x, k=5) + s(z, k=5)" if kind == "gam" else "y ~ x + z"
    if kind == "penalized":
        options["penalty"] = penreg.penalties.difference(3, 1)
    res = getattr(penreg, kind)(formula + " + offset(o)", data, **options).fit(2)
    x, y, w, o = res.model.exog, res.model.endog, res.model.weights, res.model.offset
    penalty = res.penalty_matrix.to_numpy()
    close(res.params, irls(x, y, w, penalty, family, o), 1e-7)
    b = irls(x, y, w * (np.arange(80) > 2), penalty, family, o)
    close(res.delete(["r0", "r1", "r2"]).params, b, 1e-7)

    # One step is the exact deletion from the last working problem.
    mu = res.fittedvalues.to_numpy()
    z = x @ res.params + (y - mu) * family.link.deriv(mu)
    working = Dense(x, z, w * family.weights(mu), root_of(penalty))
    close(res.get_influence().dfbeta, working.dfbeta, 1e-7)
    close(res.edf, working.edf, 1e-7)


def test_one_step_values_are_labelled():
    res = penreg.ridge("y ~ x", sample(F.Poisson()), family="poisson").fit(1)
    assert not res.get_influence().exact
    assert not res.jackknife().exact
    assert influence(res).attrs == {"exact": False}
    assert "one-step approximations" in str(res.summary())
    assert res.scale == 1
    assert (res.get_influence().sigma2_not_obsi == 1).all()


def test_every_form_of_a_binary_response():
    data = sample(F.Binomial())
    expected = penreg.ridge("y ~ x", data, family="binomial").fit(0.1).params
    labels = np.where(data.y, "yes", "no")
    for y in (data.y > 0, labels, pd.Categorical(labels), data.y.astype("boolean")):
        res = penreg.ridge("y ~ x", data.assign(y=y), family=F.Binomial()).fit(0.1)
        close(res.params, expected)
    data["x"] = data.x.round()
    grouped = data.groupby("x").y.agg(y="mean", trials="size").reset_index()
    fits = (
        penreg.ridge("y ~ x", d, family="binomial", weights=w).fit(0.1)
        for d, w in ((data, None), (grouped, "trials"))
    )
    close(*(res.params for res in fits))


def test_offsets_in_predict():
    data = sample(F.Poisson())
    named = penreg.ridge("y ~ x", data, family="poisson", offset="o").fit(1)
    given = penreg.ridge("y ~ x", data, family="poisson", offset=data.o).fit(1)
    close(named.predict(data.assign(o=data.o + 1)), np.e * named.fittedvalues)
    close(given.predict(data, offset=data.o + 1), np.e * named.fittedvalues)
    with pytest.raises(penreg.PenregError, match="pass offset"):
        given.predict(data)
    inside = penreg.ridge("y ~ x + offset(o)", data, family="poisson").fit(1)
    with pytest.raises(penreg.PenregError, match="no offset argument"):
        inside.predict(data, offset=data.o)


@pytest.mark.parametrize(
    ("family", "value"),
    [("binomial", 2), ("poisson", -1), ("gamma", 0), ("negativebinomial", -1)],
)
def test_a_response_outside_the_range(family, value):
    data = table().assign(y=0.5)
    data.loc["r6", "y"] = value
    with pytest.raises(DataError, match="'r6'"):
        penreg.ridge("y ~ x", data, family=family)


@pytest.mark.parametrize(
    ("kind", "formula", "lam"),
    [("ridge", "y ~ x", 0), ("gam", "y ~ s(x)", None), ("gam", "y ~ x + s(z)", "gcv")],
)
def test_separation_gives_one_warning(kind, formula, lam):
    model = getattr(penreg, kind)(formula, table().eval("y = x > 5"), family="binomial")
    with pytest.warns(ConvergenceWarning, match="separated") as said:
        res = model.fit(lam)
        text = str(res.summary())
    assert len(said) == 1
    assert not res.converged
    assert "did not converge" in text


def test_a_penalty_cures_separation():
    assert (
        penreg.ridge("y ~ x", table().eval("y = x > 5"), family="binomial")
        .fit(1)
        .converged
    )


@pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_large_counts_with_runs_of_zeros(family):
    data = table(120)
    data["y"] = np.random.default_rng(0).poisson(1e4 * data.x.between(3, 6))
    res = penreg.gam("y ~ s(x)", data, family=family).fit()
    assert res.converged
    assert np.isfinite(influence(res)).all(axis=None)


def test_a_level_without_events_does_not_stop_the_search():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(600), "g": ["rare"] * 5 + ["a"] * 595})
    data["y"] = rng.poisson(np.exp(np.sin(14 * data.x))) * (data.g == "a")
    with pytest.warns(ConvergenceWarning, match="level without events"):
        res = penreg.gam("y ~ g + s(x, k=20)", data, family="poisson").fit()
    weights = data.g == "a"
    rest = penreg.gam("y ~ s(x, k=20)", data, family="poisson", weights=weights).fit()
    assert abs(res.term_edf["s(x)"] - rest.term_edf["s(x)"]) < 0.1
    move = (res.delete(100).fittedvalues - res.fittedvalues)[weights]
    close(move, (rest.delete(100).fittedvalues - rest.fittedvalues)[weights], 0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("family", "link", "draw"),
    [
        (F.Gamma, links.Identity, lambda rng, f: rng.gamma(2, np.exp(f))),
        (F.Gamma, links.Log, lambda rng, f: rng.gamma(0.2, np.exp(f))),
        (
            F.Binomial,
            links.Cauchy,
            lambda rng, f: rng.binomial(1, special.expit(2 * f)),
        ),
        (F.Binomial, links.Log, lambda rng, f: rng.binomial(1, np.exp(f / 2 - 1.5))),
    ],
)
def test_links_whose_observed_weights_can_be_negative(family, link, draw, seed):
    rng, family = np.random.default_rng(seed), family(link(), check_link=False)
    x, z = rng.random(300), rng.random(300)
    data = {"x": x, "z": z, "y": draw(rng, np.sin(6 * x) + z)}
    res = penreg.gam("y ~ s(x) + s(z)", data, family=family).fit()
    assert res.converged
    mu = res.fittedvalues.to_numpy()
    score = res.resid / (family.variance(mu) * family.link.deriv(mu))
    close(score @ res.model.exog, res.penalty_matrix @ res.params, 1e-6)
