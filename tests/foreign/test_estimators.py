"""The scikit-learn estimators, against its checks, its own models and ours."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from zoo import python

import penreg
from penreg.errors import ArgumentError, DataError, DataWarning
from penreg.estimators import GAMClassifier, GAMRegressor, RidgeRegressor

KINDS = [RidgeRegressor, GAMRegressor, GAMClassifier]
EQUIVALENCE = {
    f"check_sample_weight_equivalence_on_{kind}_data": (
        "Weights are precisions, so repeating a row changes the n that chooses lam."
    )
    for kind in ("dense", "sparse")
}


def mixed(kind=GAMRegressor, n=150):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "y": rng.uniform(-2, 2, n),
            "my g": rng.choice(list("abc"), n),
            "few": rng.integers(3, size=n),
            "same": 7.0,
        },
        index=[f"r{i}" for i in range(n)],
    )
    y = np.sin(X["y"]) * 2 + (X["my g"] == "a") + rng.normal(size=n)
    y = np.where(y > 0, "yes", "no") if kind is GAMClassifier else y.to_numpy()
    return X, y, rng.integers(4, size=n)


def scores(fitted, X):
    return getattr(fitted, "decision_function", fitted.predict)(X)


@pytest.mark.filterwarnings("ignore::penreg.errors.ConvergenceWarning")  # separation
@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_of_scikit_learn(kind):
    estimator_checks.check_estimator(
        kind(), expected_failed_checks=EQUIVALENCE, on_skip=None
    )
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_at_a_given_lam_weights_equal_repeated_rows(kind, wide):
    X, y, w = mixed(kind, 15 if wide else 150)
    if wide:
        X = pd.DataFrame(np.random.default_rng(3).uniform(size=(15, 30)))
    rows = np.arange(len(y)).repeat(w)
    weighted = kind(lam=0.5).fit(X, y, sample_weight=w)
    repeated = kind(lam=0.5).fit(X.iloc[rows], y[rows])
    assert_allclose(scores(weighted, X), scores(repeated, X), atol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", ["tall", "wide", "collinear", "sparse"])
@pytest.mark.parametrize("lam", [None, "reml", "loocv", "cp", [0.1, 1, 2, 3, np.inf]])
def test_many_responses_equal_a_loop(lam, shape, weighted):
    rng = np.random.default_rng(1)
    n, p = (25, 60) if shape == "wide" else (60, 8)
    X = rng.normal(3, size=(n, p)) * np.geomspace(0.1, 50, p)
    if shape == "collinear":
        X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 4.0, X[:, 4] + 1e-4 * rng.normal(size=n)
    Y = X / (1 + X.std(axis=0)) @ rng.normal(size=(p, 5)) * [0, 0.1, 1, 10, 0]
    Y += rng.normal(size=(n, 5)) * [1, 1, 1, 1, 0] + 100.1  # the last is constant
    w = rng.integers(5, size=n) / 3 if weighted else None
    fitted = RidgeRegressor(lam).fit(
        sparse.csr_array(X) if shape == "sparse" else X, Y, w
    )
    exog = np.column_stack([np.ones(n), X])
    for j in range(5):
        own = lam[j] if isinstance(lam, list) else lam
        res = penreg.Ridge(Y[:, j], exog, weights=w).fit(own)
        assert_allclose(fitted.lam_[j], res.lam, rtol=1e-7)
        assert_allclose(fitted.coef_[j], res.params[1:], rtol=1e-7, atol=1e-10)
        assert_allclose(fitted.predict(X)[:, j], res.fittedvalues, rtol=1e-10)
    assert_allclose(fitted.results_[-2].params[1:], fitted.coef_[3], 1e-7, 1e-10)


def test_results_of_many_responses_are_lazy_labelled_and_our_own(monkeypatch):
    X, y, _ = mixed()
    Y = pd.DataFrame({"a": y, "b": y**2})
    with monkeypatch.context() as patch:
        patch.delattr(penreg.Ridge, "fit")
        patch.delattr(penreg.results.Model, "fit")
        fitted = RidgeRegressor().fit(X, Y)
    expected = fitted.predict(X)
    X.iloc[0, 0] = Y.iloc[0, 1] = 99.0
    for results in (fitted.results_, pickle.loads(pickle.dumps(fitted)).results_):
        assert [res.model.endog_names for res in results[:]] == ["a", "b"]
        assert results[1].fittedvalues.index.equals(X.index)
        assert_allclose(results[1].fittedvalues, expected[:, 1])


def test_ridge_equals_that_of_scikit_learn():
    X, y, w = mixed()
    coded = pd.get_dummies(X, dtype=float)
    theirs = linear_model.Ridge(3.0).fit(coded, y, w)
    ours = RidgeRegressor(3.0, scaling="none").fit(X, y, w)
    assert_allclose(ours.predict(X), theirs.predict(coded), rtol=1e-9)
    assert_allclose(ours.intercept_, theirs.intercept_)
    with pytest.warns(penreg.PenregWarning, match="aliased"):
        unpenalized = RidgeRegressor(0).fit(X, np.column_stack([y, -y]))
    least = penreg.ols("t ~ y + `my g` + few", X.assign(t=y)).fit()
    assert_allclose(unpenalized.predict(X)[:, 0], least.fittedvalues)


@pytest.mark.parametrize("kind", [GAMRegressor, GAMClassifier])
def test_the_default_terms_are_those_of_the_model(kind):
    X, y, w = mixed(kind)
    fitted = kind().fit(X, y, w)
    assert fitted.formula_ == "s(y, k=10) + s(`my g`, bs='re') + few"
    options = {}
    if kind is GAMClassifier:
        y, options = y == "yes", {"family": "binomial", "select": True}
    res = penreg.gam(
        f"t ~ {fitted.formula_}", X.assign(t=y), weights=w, **options
    ).fit()
    mean = fitted.predict_proba(X)[:, 1] if options else fitted.predict(X)
    assert_allclose(mean, res.fittedvalues, rtol=1e-9)
    assert_allclose(fitted.lam_, res.lam)
    assert fitted.results_.get_influence().summary_frame().index.equals(X.index)


def test_few_rows_lower_k_and_then_give_ridge():
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(20, 30)), rng.poisson(5, 20)
    assert GAMRegressor().fit(X[:, :2], y).formula_ == "s(x0, k=6) + s(x1, k=6)"
    wide = GAMRegressor(family="poisson").fit(X, y)
    res = penreg.Ridge(y, np.column_stack([np.ones(20), X]), family="poisson").fit()
    assert wide.formula_ is None
    assert_allclose(wide.predict(X), res.fittedvalues)


@pytest.mark.parametrize("name", ["s", "class", "a~b", "a`b", "a\"'b", "a\\b", "a\nb"])
def test_odd_column_names(name):
    X, y, _ = mixed(n=60)
    odd = X.rename(columns={"y": name})
    for estimator in (RidgeRegressor(), GAMRegressor(lam=1.0)):
        expected = estimator.fit(X, y).predict(X)
        assert_allclose(estimator.fit(odd, y).predict(odd), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_polars_and_categories_equal_text(kind):
    pl = pytest.importorskip("polars")
    X, y, _ = mixed(kind)
    expected = scores(kind(lam=1.0).fit(X, y), X)
    polars = pl.DataFrame({name: X[name].tolist() for name in X})
    coded = polars.with_columns(pl.col("my g").cast(pl.Categorical))
    for table in (polars, coded, X.astype({"my g": "category"})):
        fitted = kind(lam=1.0).fit(table, pl.Series(y.tolist()))
        assert list(fitted.feature_names_in_) == list(X)
        assert_allclose(scores(fitted, table), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_new_levels_far_values_and_gaps(kind):
    X, y, _ = mixed(kind)
    fitted = kind(lam=1.0).fit(X, y)
    new = pd.DataFrame({"y": [5.0, 6, 7], "my g": "new", "few": 1, "same": 7.0})
    with pytest.warns(DataWarning, match="new levels"):
        far = scores(fitted, new)
    assert_allclose(far[1], (far[0] + far[2]) / 2)
    known = [scores(fitted, new.assign(**{"my g": g}))[0] for g in "abc"]
    assert min(known) < far[0] < max(known)
    for name in ("y", "my g"):
        gap = X.assign(**{name: X[name].mask(X.index == "r3")})
        with pytest.raises(DataError, match="'r3'"):
            fitted.predict(gap)
        with pytest.raises(DataError, match=r"'r3'.* or drop them"):
            kind().fit(gap, y)


@pytest.mark.parametrize("kind", KINDS)
def test_weights_are_routed_through_a_pipeline_and_a_search(kind):
    X, y, w = mixed(kind)
    X, folds, expected = X[["y", "few"]].to_numpy(), KFold(2), []
    for train, test in folds.split(X):
        scaled = StandardScaler().fit(X[train]).transform(X)
        fitted = kind(lam=1.0).fit(scaled[train], y[train], w[train])
        expected.append(fitted.score(scaled[test], y[test], w[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        last = kind(lam=1.0).set_fit_request(sample_weight=True)
        pipeline = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=False),
            last.set_score_request(sample_weight=True),
        )
        if hasattr(pipeline, "set_score_request"):  # in early releases it must ask too
            pipeline.set_score_request(sample_weight=True)
        found = cross_val_score(pipeline, X, y, cv=folds, params={"sample_weight": w})
        grid = {f"{kind.__name__.lower()}__lam": [1.0, 100.0]}
        search = GridSearchCV(pipeline, grid, cv=folds).fit(X, y, sample_weight=w)
    assert_allclose(found, expected)
    assert_allclose(search.cv_results_["mean_test_score"][0], np.mean(expected))


def test_more_classes_go_through_one_vs_rest():
    X, y, _ = mixed()
    X, y = X[["y"]], np.digitize(y, [-1, 1])
    with pytest.raises(DataError, match="OneVsRestClassifier"):
        GAMClassifier().fit(X, y)
    assert OneVsRestClassifier(GAMClassifier(lam=1.0)).fit(X, y).score(X, y) > 0.5


def test_refusals():
    X, y, _ = mixed()
    with pytest.raises(ArgumentError, match="only the right side"):
        GAMRegressor("t ~ s(y)").fit(X, y)
    with pytest.raises(ArgumentError, match="each of the 2 responses"):
        RidgeRegressor([1, 2, 3]).fit(X, np.column_stack([y, y]))


def test_scikit_learn_is_optional():
    code = (
        "import sys, penreg\n"
        "print('sklearn' in sys.modules)\n"
        "sys.modules['sklearn'] = None\n"
        "try:\n"
        "    import penreg.estimators\n"
        "except penreg.errors.MissingExtraError as error:\n"
        "    print('pip install' in str(error))\n"
    )
    assert python(code) == "False\nTrue\n"
