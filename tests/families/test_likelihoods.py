"""Every family and link, against scipy's densities."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import irls
from scipy import optimize, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links
from zoo import close, shared, table

import penreg
from penreg.errors import ArgumentError, UndefinedValueWarning

DENSITIES = {
    "Binomial": lambda mu, scale: stats.bernoulli(mu),
    "Poisson": lambda mu, scale: stats.poisson(mu),
    "NegativeBinomial": lambda mu, scale: stats.nbinom(1, 1 / (1 + mu)),
    "Gamma": lambda mu, scale: stats.gamma(1 / scale, scale=mu * scale),
    "Gaussian": lambda mu, scale: stats.norm(mu, np.sqrt(scale)),
}
POWERS = [
    links.Log(),
    links.Identity(),
    links.Sqrt(),
    links.InversePower(),
    links.Power(0.3),
]
CHANCES = [
    links.Logit(),
    links.Probit(),
    links.CLogLog(),
    links.LogLog(),
    links.Cauchy(),
]
PAIRS = [
    (name, link)
    for name in DENSITIES
    for link in POWERS + CHANCES * (name == "Binomial")
]


@pytest.mark.filterwarnings(
    "ignore::penreg.errors.UndefinedValueWarning", "ignore:.*link"
)
@pytest.mark.parametrize(
    "name, link", PAIRS, ids=lambda v: v if isinstance(v, str) else type(v).__name__
)
def test_the_fit_maximizes_the_likelihood(name, link):
    x = np.linspace(0, 1, 300)
    truth = (0.3 + 0.2 * x) * (1 if name == "Binomial" else 10)
    y = DENSITIES[name](truth, 0.3).rvs(random_state=1)
    options = {"alpha": 1.0} if name == "NegativeBinomial" else {}
    family = getattr(families, name)(link, check_link=False, **options)
    res = penreg.ridge("y ~ x", {"x": x, "y": y}, family=family).fit(0)
    scale = res.ssr / 300 if name == "Gaussian" else res.scale

    def loss(b):
        found = DENSITIES[name](link.inverse(b[0] + b[1] * x), scale)
        return -(found.logpdf if name.startswith("G") else found.logpmf)(y).sum()

    close(res.llf, -loss(res.params.to_numpy()))
    best = optimize.minimize(
        loss, res.params, method="Nelder-Mead", options={"maxfev": 40}
    )
    assert best.fun > -res.llf - 1e-7
    band = res.get_prediction({"x": np.linspace(-30, 30, 41)}).summary_frame().dropna()
    assert (band.mean_ci_lower <= band["mean"]).all()
    assert (band["mean"] <= band.mean_ci_upper).all()


def test_a_mean_outside_the_range_is_nan_with_a_warning():
    res = penreg.ridge(
        "w ~ x", table().assign(w=lambda d: d.x * d.w), family="gamma"
    ).fit(0)
    with pytest.warns(UndefinedValueWarning, match="no mean"):
        assert res.get_prediction({"x": [100]}).summary_frame().isna().all(axis=None)


def test_tiny_responses_are_not_clipped():
    y = stats.gamma(0.1).rvs(400, random_state=0)
    family = families.Gamma(links.Log())
    fits = [
        penreg.ridge("y ~ x", {"y": y * u, "x": np.arange(400)}, family=family).fit(0)
        for u in (1, 1e-19)
    ]
    close(fits[1].fittedvalues * 1e19, fits[0].fittedvalues, 1e-7)
    for res in fits:
        close((res.resid_deviance**2).sum(), res.deviance)
        close(
            res.llf,
            DENSITIES["Gamma"](res.fittedvalues, res.scale)
            .logpdf(res.model.endog)
            .sum(),
        )


def test_alpha_is_estimated_and_printed():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 3000)
    d = {"x": x, "y": rng.negative_binomial(2.5, 2.5 / (2.5 + np.exp(1 + x)))}
    res = penreg.ridge("y ~ x", d, family="nb").fit(0)
    expected = smf.negativebinomial("y ~ x", pd.DataFrame(d)).fit(disp=0)
    close(res.alpha, expected.params["alpha"], 5e-3)  # REML beside maximum likelihood
    assert f"{res.alpha:.4g}" in str(res.summary())
    assert pickle.loads(pickle.dumps(res)).alpha == res.alpha
    given = penreg.ridge("y ~ x", d, family=families.NegativeBinomial(alpha=0)).fit(0)
    close(given.bse, penreg.ridge("y ~ x", d, family="poisson").fit(0).bse)


@pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
@pytest.mark.parametrize(
    "name, formula, theta",
    [
        ("quine", "Days ~ Eth + Sex + Age + Lrn", 1.2102),
        (
            "chicago",
            "death ~ s(time, k=100) + pm10median + so2median + o3median + tmpd",
            352.2,
        ),
    ],
)
def test_alpha_is_that_of_mgcv(name, formula, theta):
    res = penreg.gam(formula, shared(f"books/{name}"), family="nb").fit()
    close(1 / res.alpha, theta, 0.02)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rare_events_are_not_outliers(family):
    rng, x, alarms = np.random.default_rng(0), np.linspace(0, 1, 500), 0
    for _ in range(40):
        y = (
            1.0 * (rng.random(500) < 0.02 + 0.06 * x)
            if family == "binomial"
            else rng.poisson(0.05 + 0.2 * x)
        )
        res = penreg.ridge("y ~ x", {"x": x, "y": y}, family=family).fit(0)
        alarms += len(res.outlier_test(cutoff=0.05)) > 0
    assert alarms <= 2
    if family == "poisson":
        y[7] = 6
        res = penreg.ridge("y ~ x", {"x": x, "y": y}, family=family).fit(0)
        assert list(res.outlier_test(cutoff=0.05).index) == [7]


def test_a_hint_never_leads_to_another_model():
    with pytest.raises(ArgumentError) as error:
        penreg.ridge("y ~ x", table(), family="zipoisson")
    assert "Did you mean" not in str(error.value)


@pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
def test_an_infinite_coefficient_has_no_jackknife():
    d = table().assign(y=lambda d: (d.w > 1.2) & (d.g != "c"))
    found = penreg.gam("y ~ g + x", d, family="binomial").fit().jackknife().bse
    assert list(found.index[found.isna()]) == ["g[T.c]"]


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Poisson(),
        sm.families.Gamma(sm.families.links.Log()),
        sm.families.Binomial(sm.families.links.Probit()),
    ],
)
def test_exact_influence_equals_refits(family):
    data = table(50).eval("y = abs(y) / 7")
    res = penreg.gam("y ~ s(x, k=5) + g", data, family=family, weights="w").fit(0.5)
    found, model = res.get_influence(exact=True), res.model
    penalty, rows = res.penalty_matrix.to_numpy(), np.eye(50)
    refits = [
        irls(model.exog, model.endog, model.weights * (1 - r), penalty, family)
        for r in rows
    ]
    assert found.exact
    assert not res.get_influence().exact
    close(found.dfbeta, res.params.to_numpy() - refits, 1e-7)
    gone = [res.delete(label) for label in data.index]
    close(found.cooks_distance[0], [fit.cooks_distance for fit in gone], 1e-7)
    close(found.edf_not_obsi, [fit.edf for fit in gone], 1e-7)
    close(found.sigma2_not_obsi, [fit.scale for fit in gone], 1e-7)
    moves = (found.dfbeta * model.exog).sum(axis=1)
    unit = np.diag(model.exog @ res.cov_params().to_numpy() @ model.exog.T) / res.scale
    close(found.dffits[0], moves / np.sqrt(unit * found.sigma2_not_obsi), 1e-7)
    x = model.exog[0]
    close(
        found.fvaratio.iloc[0],
        x @ dense_cov(gone[0], model, penalty, family) @ x / (unit[0] * res.scale),
        1e-7,
    )
    assert "Most influential rows (exact refits)" in str(res.summary())


def dense_cov(first_gone, model, penalty, family):
    weights = (model.weights * family.weights(first_gone.fittedvalues.to_numpy()))[1:]
    x = model.exog[1:]
    return first_gone.scale * np.linalg.inv(x.T * weights @ x + penalty)


def mean_counts(n=400):
    """Each row is the mean of w negative binomial counts whose alpha is 0.5."""
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"x": rng.normal(size=n), "w": rng.integers(1, 9, n)})
    d["total"] = rng.negative_binomial(2 * d.w, 1 / (1 + 0.5 * np.exp(1 + 0.3 * d.x)))
    return d.eval("y = total / w")


def test_the_negative_binomial_takes_weights_as_precisions():
    d = mean_counts()
    res = penreg.gam("y ~ x", d, family="nb", weights="w").fit()

    def loss(p):
        alpha, mu = np.exp(p[2]), np.exp(p[0] + p[1] * d.x.to_numpy())
        return -stats.nbinom.logpmf(d.total, d.w / alpha, 1 / (1 + alpha * mu)).sum()

    best = optimize.minimize(loss, [1, 0, 0]).x
    close(res.alpha, np.exp(best[2]), 0.02)  # REML beside maximum likelihood
    close(res.params, best[:2], 1e-3)
    close(res.llf, -loss([*res.params, np.log(res.alpha)]))


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson", "binomial"])
def test_a_weighted_row_is_the_mean_of_that_many_in_every_likelihood(family):
    d = mean_counts()
    if family == "binomial":
        d["total"] = np.minimum(d.total // 4, d.w)
    d["y"] = d.total / d.w + (family == "gamma")
    res = penreg.gam("y ~ x", d, family=family, weights="w").fit()
    mu, k = res.fittedvalues, d.w / res.scale
    expected = {
        "gaussian": lambda: stats.norm.logpdf(d.y, mu, np.sqrt(res.ssr / 400 / d.w)),
        "gamma": lambda: stats.gamma.logpdf(d.y, k, scale=mu / k),
        "poisson": lambda: stats.poisson.logpmf(d.total, d.w * mu),
        "binomial": lambda: stats.binom.logpmf(d.total, d.w, mu),
    }[family]().sum()
    close(res.llf, expected)
    close(res.aic, 4 - 2 * expected)
