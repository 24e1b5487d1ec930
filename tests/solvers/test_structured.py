"""Structured designs and eliminated factors, against the dense solver."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from zoo import close, python, shared

import penreg
from penreg import _thresholds
from penreg._matrices import structured
from penreg._selection import criteria
from penreg._solvers.absorbed import pooling

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
TERMS = [
    *(
        "s(x)",
        "s(z, bs='cc', k=6)",
        "te(u, v, k=4)",
        "s(u, by=h, k=4)",
        "s(v, by=x, k=5)",
    ),
    *("year", "h * w", "C(k, Sum)", "s(k, bs='re')", "s(x, g, bs='re')"),
]
LARGE = ["s(g, bs='re')", "g", "g:z", ""]


def frame(seed, n=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(n, 5)), columns=list("xzuvw"))
    d["g"], d["h"] = [f"g{j}" for j in np.arange(n) % 40], rng.choice(list("ab"), n)
    d["k"], d["year"] = rng.integers(5, size=n), 1e6 + rng.normal(size=n)
    f = np.sin(5 * d.x) + rng.normal(0, 0.5, 40)[np.arange(n) % 40]
    d["weight"] = rng.choice([0, 1, 2.5], n, p=[0.05, 0.5, 0.45])
    return d.assign(y=f + rng.normal(size=n), count=rng.poisson(np.exp(f + 2)))


def both(make):
    """The dense fit, and that which larger data would get."""
    plain = make()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_thresholds, "ABSORBED_LEVELS", 30)
        patch.setattr(structured, "worth_it", lambda *_: True)
        patch.setattr(_thresholds, "STORED_AXES_CELLS", 0)
        return plain, make()


def readings(res, data):
    found = res.get_influence()
    gone = res.delete(data.index[:3])
    return [
        res.params,
        res.bse,
        res.edf,
        res.reml_score,
        found.summary_frame(),
        res.jackknife().bse ** 2,
        res.get_prediction(data[:30]).summary_frame(),
        res.get_prediction().se_mean,
        gone.params,
        gone.scale,
        gone.bse,
        res.jackknife(groups=np.arange(len(data)) % 9).bse ** 2,
        res.model.exog,
    ]


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(LARGE),
    st.integers(0, 99),
    st.booleans(),
)
def test_structured_equals_dense(terms, large, seed, counts):
    data, response = frame(seed), "count" if counts else "y"
    formula = f"{response} ~ " + " + ".join(filter(None, [*terms, large]))
    options = {"weights": "weight", "family": "poisson" if counts else None}
    plain, quick = both(lambda: penreg.gam(formula, data, **options).fit(0.5))
    assert quick.params.index.equals(plain.params.index)
    for a, b in zip(readings(quick, data), readings(plain, data), strict=True):
        close(a, b)


MODELS = {
    "random": lambda d, **k: penreg.gam(
        "y ~ s(x) + s(g, bs='re') + s(k, bs='re')", d, **k
    ),
    "one penalty": lambda d, **k: penreg.gam("y ~ x + s(g, bs='re')", d, **k),
    "fixed": lambda d, **k: penreg.gam("y ~ s(x) + g", d, **k),
    "ridge": lambda d, **k: penreg.ridge("y ~ x + z + g", d, **k),
    "gamma": lambda d, **k: penreg.gam(
        "I(count + 1) ~ s(x) + s(g, bs='re')",
        d,
        family=sm.families.Gamma(sm.families.links.Log()),
        **k,
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_elimination_chooses_the_same_lam(name, criterion):
    plain, quick = both(lambda: MODELS[name](frame(0)).fit(criterion))
    assert type(quick._record.smoother) is not type(plain._record.smoother)
    close(quick.fittedvalues, plain.fittedvalues, 1e-5)
    close(quick.aic_corrected, plain.aic_corrected, 1e-5)
    close(quick.term_tests(), plain.term_tests(), 1e-4)
    assert quick.summary().notes == plain.summary().notes or name in (
        "one penalty",
        "ridge",
    )


@pytest.mark.parametrize("kind", [criteria.Reml, criteria.Gcv, criteria.Cp])
@pytest.mark.parametrize("term", ["s(g, bs='re')", "C(g)"])
def test_pooled_levels_give_the_same_criteria(kind, term):
    rng = np.random.default_rng(0)
    g = np.arange(300).repeat(rng.choice([1, 2, 3, 9], 300, p=[0.3, 0.3, 0.38, 0.02]))
    data = frame(1, len(g)).assign(g=g)
    data["y"] += rng.normal(size=300)[g]
    whole = penreg.gam(f"y ~ w + s(x, k=5) + s(z, k=5) + {term}", data)._engine.deviance
    pooled = pooling.pooled(whole)
    assert len(pooled.xtwy) < 70 and pooled.counts.sum() == len(whole.xtwy)
    for log_lam in rng.normal(0, 4, (5, len(whole.penalties))):
        a, b = kind(pooled, log_lam), kind(whole, log_lam)
        close(a.value, b.value)
        close(a.gradient, b.gradient)
        if kind is criteria.Reml:
            close(a.hessian(), b.hessian())


@pytest.mark.parametrize("name", MODELS)
def test_intervals_by_groups_have_the_same_degrees_of_freedom(name):
    data = frame(0).assign(firm=lambda d: np.arange(len(d)) % 7)
    plain, quick = both(lambda: MODELS[name](data, groups="firm").fit(0.5))
    close(quick.conf_int(), plain.conf_int())


@pytest.mark.parametrize("count", [3, 50])
def test_groups_from_the_nonzeros(count, monkeypatch):
    for name in ("GROUP_GRAM_ROWS", "APPROXIMATE_CV_ROWS", "THREADED_ROWS"):
        monkeypatch.setattr(_thresholds, name, 100)
    data = frame(0).assign(firm=lambda d: np.arange(len(d)) % count)

    def table():
        model = penreg.gam("y ~ s(x) + s(z)", data, weights="weight", groups="firm")
        res = model.fit(0.5)
        return res.conf_int(), res.get_influence().by_group()

    for a, b in zip(*both(table), strict=True):
        close(b, a)


@pytest.mark.parametrize("name", MODELS)
def test_all_else_works_under_elimination(name):
    def everything(res):
        found = res.get_influence()
        return [
            found.leverage_bounds,
            found.local().eigenvalues,
            found.local(contrast=res.params.index[-1]).eigenvalues,
            found.by_term(),
            found.by_group(np.arange(120) % 7),
            found.worst_sets(1, 2).cooks_d,
            res.cov_params(),
            res.get_influence(exact=True).summary_frame(),
            res.jackknife(size=2, draws=9, seed=0).bse,
            found.estimating_residual_norms(),
            res.t_test(np.ones(len(res.params))).sd,
            getattr(res, "factors", 1),
        ]

    plain, quick = both(lambda: MODELS[name](frame(1, 120)).fit(0.5))
    for a, b in zip(everything(quick), everything(plain), strict=True):
        close(a, b, 1e-7)


@pytest.mark.parametrize("name", ["random", "fixed"])
@pytest.mark.parametrize("sets", [{"groups": "g"}, {"groups": "h"}, {"window": 2}])
def test_dependent_rows_under_elimination(name, sets):
    plain, quick = both(lambda: MODELS[name](frame(2), **sets).fit(0.5))
    np.testing.assert_allclose(quick.bse, plain.bse, 1e-7)


def test_a_column_that_the_levels_hold_is_named():
    data = frame(0, 2400).assign(g=np.arange(2400) % 300).eval("size = g * g")
    with pytest.warns(penreg.errors.UndefinedValueWarning, match="'size'"):
        penreg.gam("y ~ s(x) + size + C(g)", data).fit()


@pytest.mark.parametrize(
    ("n", "p", "levels"), [(40_000, 60, 0), (3_000, 10, 250), (60, 3_000, 0)]
)
def test_a_sparse_matrix_stays_sparse(n, p, levels):
    rng = np.random.default_rng(0)
    dummies = sparse.eye_array(max(levels, 1), format="csr")[
        rng.integers(max(levels, 1), size=n)
    ]
    x = sparse.hstack(
        [
            np.ones((n, 1)),
            sparse.random(n, p, 0.05, random_state=0),
            dummies[:, :levels],
        ]
    )
    y = x @ rng.normal(size=x.shape[1]) + rng.normal(size=n)
    y[3] = np.nan
    quick, plain = (penreg.Ridge(y, v).fit(0.1) for v in (x, x.toarray()))
    assert quick._record.data.x.structured
    again = pickle.loads(pickle.dumps(quick))
    close(again.params, plain.params)
    close(
        again.get_influence().summary_frame(False),
        plain.get_influence().summary_frame(False),
    )
    close(quick.predict(x), plain.predict(x))


def test_insteval_has_lmers_estimates():
    res = penreg.gam(
        "y ~ service + s(s, bs='re') + s(d, bs='re')", shared("books/InstEval")
    ).fit()
    found = [*res.variance_components.sd, res.params["service"], res.bse["service"]]
    assert found == pytest.approx(
        [0.325046, 0.521041, 1.177546, -0.091132, 0.013271], abs=1e-5
    )


def test_small_fits_do_not_wait_for_a_compiler():
    code = """
import sys, numpy as np, penreg
g = np.arange(3000) % 300
data = {"x": np.sin(np.arange(3000)), "g": g, "y": np.cos(np.arange(3000) ** 2) + g % 2}
penreg.gam("y ~ s(x) + s(g, bs='re')", data).fit().summary()
print("numba" in sys.modules)
"""
    assert python(code).strip() == "False"
