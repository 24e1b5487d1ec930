"""The Tweedie family, against mgcv, statsmodels, refits and its own definition."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from reference.tweedie import CASES, model, simulated
from scipy import stats
from statsmodels.genmod import families
from zoo import close

import penreg
from penreg import _thresholds
from penreg._families import registry
from penreg.errors import ArgumentError, DataError

FILE = Path(__file__).parents[1] / "reference" / "tweedie.csv"
STORED = pd.read_csv(FILE, index_col=[0, 1])["values"]
DATA = simulated(weighted=True)
pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def stored(case, name):
    return np.array(STORED[case, name].split(), float).squeeze()


def at(power):
    return families.Tweedie(var_power=power)


def fit(data=DATA, family="tweedie", formula="y ~ s(x, k=6) + z"):
    return penreg.gam(formula, data, family=family, weights="w").fit()


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.mark.parametrize("case", CASES)
def test_the_reml_fit_of_mgcv(case):
    res = model(case).fit()
    gap = (np.log(res.fittedvalues) - stored(case, "link")) / stored(case, "se")
    assert np.abs(gap).max() < 0.01
    assert res.power == pytest.approx(stored(case, "power"), abs=1e-3)


def test_the_density_of_mgcv():
    columns = (stored("density", name) for name in ("y", "power", "scale", "log"))
    for y, power, scale, expected in zip(*columns, strict=True):
        family, y, w = registry.resolve(at(power)), np.array([y]), np.array([3.0])
        deviance = family.deviance(y, 0.1 + 1.1 * y, w)[0] / (3 * scale)
        found = family.saturated(y, w, 3 * scale) - deviance / 2
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("scale", [1e-10, 1e-14, 1e-40])
def test_the_density_at_a_tiny_scale_is_normal(scale):
    y = np.array([0.5, 7.0])
    found = registry.resolve(at(1.4)).saturated(y, np.ones(2), scale)
    close(found, -np.log(2 * np.pi * scale * y**1.4).sum() / 2, 1e-10)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.97])
@pytest.mark.parametrize("scale", [0.01, 0.3, 20])
def test_the_tails_are_those_of_the_whole_mixture(power, scale):
    y, j = (
        np.array([0, 1e-3, 1.0, 1.9, 2.0, 2.2, 4.0, 9.0]),
        np.arange(1, 6000)[:, None],
    )
    events = stats.poisson(2 ** (2 - power) / (2 - power) / scale)
    size = scale * (power - 1) * 2 ** (power - 1)
    amounts = stats.gamma(j * (2 - power) / (power - 1), scale=size)
    tie = events.pmf(0) * (y == 0) / 2
    below = (events.pmf(j) * amounts.cdf(y)).sum(axis=0) + events.pmf(0) - tie
    above = (events.pmf(j) * amounts.sf(y)).sum(axis=0) + tie
    found = registry.resolve(at(power)).tails(y, np.full(8, 2.0), np.full(8, 1 / scale))
    np.testing.assert_allclose(found, [below, above], rtol=1e-8, atol=1e-290)


def test_a_given_power_without_a_penalty_is_the_glm_of_statsmodels():
    res = penreg.ridge("y ~ x + z", DATA, family=at(1.4), weights="w").fit(0)
    glm = smf.glm("y ~ x + z", DATA, family=at(1.4), var_weights=DATA.w).fit(tol=1e-13)
    assert res.power == 1.4
    for name in ("params", "deviance"):
        close(getattr(res, name), getattr(glm, name), 1e-6)
    close(res.ssr / res.df_resid, glm.scale, 1e-6)
    close(res.bse, glm.bse * np.sqrt(res.scale / glm.scale), 1e-6)

    def llf(scale):
        return glm.family.loglike(DATA.y, glm.mu, DATA.w, scale=scale)

    close(res.llf, llf(res.scale), 1e-6)
    # REML's scale maximizes the likelihood, plus half its log for each coefficient.
    near = res.scale * np.array([0.995, 1, 1.005])
    assert np.argmax([llf(s) + 1.5 * np.log(s) for s in near]) == 1


def test_the_units_of_response_and_weights_change_nothing(res):
    other = fit(DATA.assign(y=1e6 * DATA.y, w=1e-3 * DATA.w), "tw")
    close(other.power, res.power, 1e-5)
    close(other.fittedvalues / 1e6, res.fittedvalues, 1e-5)


def test_exact_deletion_equals_refits_at_the_same_power(res):
    exact = res.get_influence(exact=True)
    for row in (DATA.y.idxmin(), DATA.y.idxmax()):
        without = DATA.assign(w=DATA.w.mask(DATA.index == row, 0))
        x, y, w = res.model.exog, without.y, without.w
        family, b = at(res.power), np.asarray(res.params)
        penalty = np.diag(np.atleast_1d(res.lam) @ np.asarray(res.model.penalties))
        for _ in range(60):
            mu = np.exp(x @ b)
            weighted = np.transpose(x) * np.asarray(w * mu**2 / family.variance(mu))
            b = np.linalg.solve(weighted @ x + penalty, weighted @ (x @ b + y / mu - 1))
        close(res.delete([row]).params, b, 1e-7)
        close(res.params - exact.dfbeta.loc[row], b, 1e-7)


def test_a_refit_holds_the_scale(res):
    deleted = res.delete(list(DATA.y.nlargest(5).index))
    assert deleted.scale == deleted._refit.cases.scale == res.scale


def same(one, other):
    for name in ("power", "params", "bse", "scale", "llf"):
        close(getattr(one, name), getattr(other, name), 1e-5)


def test_the_absorbed_solver_equals_the_dense(monkeypatch):
    formula = "y ~ s(x, k=6) + s(g, bs='re')"
    dense = fit(formula=formula)
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 5)
    absorbed = fit(formula=formula)
    assert type(absorbed._record.fit.smoother) is not type(dense._record.fit.smoother)
    same(absorbed, dense)


def test_dask_equals_memory(res):
    dd = pytest.importorskip("dask.dataframe")
    same(fit(dd.from_pandas(DATA, npartitions=2)), res)


def test_saved_and_loaded(res, tmp_path):
    res.save(tmp_path / "fit.penreg")
    loaded = penreg.load(tmp_path / "fit.penreg")
    same(loaded, res)
    assert str(loaded.summary()) == str(res.summary())


def test_the_summary_says_when_the_power_is_at_its_end():
    y = np.random.default_rng(0).lognormal(DATA.x, 1)
    text = " ".join(str(fit(DATA.assign(y=y, w=1.0)).summary()).split())
    assert "power = 1.99 is estimated" in text
    assert "next to family='gamma'" in text


@pytest.mark.parametrize("power", [0, 1, 2, 3])
def test_a_power_outside_the_range_is_refused(power):
    with pytest.raises(ArgumentError, match="between 1 and 2"):
        fit(family=at(power))


def test_a_negative_response_is_refused():
    with pytest.raises(DataError, match="zero or more"):
        fit(DATA.assign(y=DATA.y - 1))
