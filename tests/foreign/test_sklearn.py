import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import penreg
from penreg.errors import (
    ArgumentError,
    DataError,
    NotDefinedError,
    PenregWarning,
    StorageError,
)

sklearn = pytest.importorskip("sklearn")

from sklearn import linear_model as lm  # noqa: E402
from sklearn import preprocessing as pre  # noqa: E402
from sklearn.base import clone  # noqa: E402
from sklearn.compose import TransformedTargetRegressor  # noqa: E402
from sklearn.compose import make_column_transformer as by_column  # noqa: E402
from sklearn.ensemble import RandomForestRegressor  # noqa: E402
from sklearn.feature_extraction.text import TfidfVectorizer  # noqa: E402
from sklearn.impute import SimpleImputer  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.pipeline import Pipeline, make_pipeline  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

N, NUMBERS = 80, ["age", "dose", "kids"]
TIGHT = {"tol": 1e-11, "max_iter": 5000}
NEWTON = {"solver": "newton-cholesky", **TIGHT}


def people(seed=0, n=N):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "age": rng.uniform(2, 7, n),
            "dose": rng.gamma(2, size=n),
            "kids": rng.integers(0, 3, n),
            "sex": rng.choice(["f", "m"], n),
            "town": pd.Categorical(rng.choice(list("abc"), n), list("cab")),
        },
        [f"p{i}" for i in range(n)],
    )
    eta = 0.3 * x.age - 0.4 * x.dose + 0.5 * (x.sex == "m") - 0.3
    y = {
        "real": eta + rng.normal(size=n),
        "class": (eta + rng.logistic(size=n) > 0).map({True: "yes", False: "no"}),
        "count": rng.poisson(np.exp(eta)) + 0 * eta,
        "amount": rng.gamma(5, np.exp(eta) / 5) + 0 * eta,
    }
    return x, y, rng.uniform(0.5, 3, n)


X, Y, W = people()
NEW = people(1, 7)[0]


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, tolerance, tolerance)


def theirs(fit, x):
    return fit.predict_proba(x)[:, 1] if hasattr(fit, "classes_") else fit.predict(x)


def coefficients(fit):
    return np.r_[np.ravel(fit.intercept_)[: int(fit.fit_intercept)], fit.coef_.ravel()]


def reopened(res, tmp_path):
    res.save(tmp_path / "fit.penreg")
    return penreg.load(tmp_path / "fit.penreg")


# What stands for `penalty` from release 1.10 on.
SPELLED_ANEW = {None: {"alpha": 0}, "l1": {"l1_ratio": 1}, "elasticnet": {}}


def logistic(**options):
    if "penalty" in options and "penalty" not in lm.LogisticRegression().get_params():
        options |= SPELLED_ANEW[options.pop("penalty")]
    return lm.LogisticRegression(**{**NEWTON, **options})


KINDS = {
    "ols": (lm.LinearRegression(), "real"),
    "ridge": (lm.Ridge(7), "real"),
    "ridge through 0": (lm.Ridge(7, fit_intercept=False), "real"),
    "ridge cv": (lm.RidgeCV([3, 30]), "real"),
    "logistic": (logistic(C=0.3), "class"),
    "logistic through 0": (logistic(fit_intercept=False), "class"),
    "infinite C": (logistic(C=np.inf), "class"),
    "no penalty": (logistic(penalty=None), "class"),
    "balanced": (logistic(class_weight="balanced"), "class"),
    "class weights": (logistic(class_weight={"no": 3}), "class"),
    "liblinear": (
        logistic(solver="liblinear", intercept_scaling=2, class_weight="balanced"),
        "class",
    ),
    "logistic cv": (
        lm.LogisticRegressionCV(Cs=[0.2, 2], cv=2, class_weight="balanced", **NEWTON),
        "class",
    ),
    "poisson": (lm.PoissonRegressor(alpha=0.2, **NEWTON), "count"),
    "poisson rates": (lm.PoissonRegressor(alpha=0, **NEWTON), "amount"),
    "gamma": (lm.GammaRegressor(alpha=0.2, **NEWTON), "amount"),
    "tweedie": (lm.TweedieRegressor(power=1.4, alpha=0.2, **NEWTON), "count"),
    "tweedie 0": (lm.TweedieRegressor(alpha=0.2, **NEWTON), "real"),
    "tweedie 0 log": (lm.TweedieRegressor(link="log", **NEWTON), "amount"),
    "tweedie 2 identity": (
        lm.TweedieRegressor(power=2, link="identity", alpha=9, **TIGHT),
        "amount",
    ),
}


@pytest.mark.parametrize("weights", [None, W], ids=["plain", "weighted"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_a_deletion_equal_those_of_scikit_learn(kind, weights):
    estimator, response = KINDS[kind]
    x, y = X[NUMBERS], Y[response]
    fit = clone(estimator).fit(x, y, sample_weight=weights)
    res = penreg.from_fitted(fit, x, y, weights)
    close(res.params, coefficients(fit))
    close(res.predict(NEW), theirs(fit, NEW[NUMBERS]))

    kept = x.index != "p3"
    w, again = res.model.weights[kept], clone(estimator)
    if kind == "ridge cv":
        again = lm.Ridge(fit.alpha_)
    elif kind == "logistic cv":
        again = logistic(C=np.ravel(fit.C_)[0])
    elif response == "class":
        again.set_params(class_weight=None)
    elif "Regressor" in type(fit).__name__:  # its alpha is beside a mean
        again.set_params(alpha=res.lam / w.sum())
    again.fit(x[kept], y[kept], sample_weight=w)
    close(res.delete(["p3"]).params, coefficients(again))


@pytest.mark.parametrize(
    ("estimator", "response"),
    [
        *((lm.Ridge(solver=s, random_state=0), "real") for s in ("lsqr", "sag", "svd")),
        *(
            (lm.LogisticRegression(solver=s, random_state=0, max_iter=9999), "class")
            for s in ("lbfgs", "liblinear", "newton-cg", "sag", "saga")
        ),
        (lm.LogisticRegressionCV(Cs=3, cv=2, solver="liblinear"), "class"),
        (lm.PoissonRegressor(), "count"),
        (lm.GammaRegressor(), "amount"),
    ],
)
def test_default_tolerances_pass_and_other_data_do_not(estimator, response):
    x, y = X[NUMBERS], Y[response]
    fit = clone(estimator).fit(x, y)
    close(penreg.from_fitted(fit, x, y).fittedvalues, theirs(fit, x), 0.01)
    for wrong in ((x[:70], y[:70]), (x, y[::-1]), (x, y, W)):
        with pytest.raises(DataError, match=r"differ by up to \d"):
            penreg.from_fitted(fit, *wrong)


def test_a_solver_that_stops_far_from_the_optimum_is_warned_of():
    x, y = X[NUMBERS] * [1e4, 1, 1], Y["class"]
    fit = lm.LogisticRegression(solver="liblinear").fit(x, y)
    with pytest.warns(PenregWarning, match="short of the optimum"):
        res = penreg.from_fitted(fit, x, y)
    with_ones = np.c_[np.ones(N), x]
    close(res.params, logistic(fit_intercept=False).fit(with_ones, y).coef_[0])


def test_the_last_fit_of_a_liblinear_search_ignores_intercept_scaling():
    options = {"solver": "liblinear", "intercept_scaling": 5, **TIGHT}
    fit = lm.LogisticRegressionCV(Cs=[0.5], cv=2, **options).fit(X[NUMBERS], Y["class"])
    close(penreg.from_fitted(fit, X[NUMBERS], Y["class"]).params, coefficients(fit))


def polars(frame):
    pl = pytest.importorskip("polars")
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


FORMS = {
    "frame": lambda x: x,
    "array": lambda x: x.to_numpy(),
    "single": lambda x: x.to_numpy(np.float32),
    "lists": lambda x: x.to_numpy().tolist(),
    "sparse": lambda x: sparse.csr_matrix(x.to_numpy()),
    "polars": polars,
}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_kind_of_input_is_predicted_also_after_saving(form, scaled, tmp_path):
    x, new = FORMS[form](X[NUMBERS]), FORMS[form](NEW[NUMBERS])
    fit = lm.Ridge(tol=1e-12)
    fit = (make_pipeline(pre.MaxAbsScaler(), fit) if scaled else fit).fit(x, Y["real"])
    res = penreg.from_fitted(fit, x, list(Y["real"]))
    names = NUMBERS if form in ("frame", "polars") else ["x0", "x1", "x2"]
    assert list(res.params.index) == ["Intercept", *names]
    slope = res.params.iloc[1] / (X.age.max() if scaled else 1)
    for own in (res, reopened(res, tmp_path), pickle.loads(pickle.dumps(res))):
        close(own.predict(new), fit.predict(new), 1e-5)
        if not (scaled and form == "sparse"):
            close(own.effect(names[0]).estimate, slope, 1e-5)


def test_a_wide_sparse_matrix(tmp_path):
    x = sparse.random(N, 3000, 0.02, "csr", random_state=0)
    fit = lm.LogisticRegression(C=5, **TIGHT).fit(x, Y["class"] == "yes")
    res = reopened(penreg.from_fitted(fit, x, Y["class"] == "yes"), tmp_path)
    close(res.predict(x[:60]), theirs(fit, x[:60]), 1e-5)


def test_documents(tmp_path):
    text = [
        f"{s}{s} {t}{t} k{k}" for s, t, k in zip(X.sex, X.town, X.kids, strict=True)
    ]
    fit = make_pipeline(TfidfVectorizer(), logistic()).fit(text, Y["class"])
    res = reopened(penreg.from_fitted(fit, text, Y["class"]), tmp_path)
    assert "mm" in res.params.index
    close(res.predict(["mm aa", "zz k1"]), theirs(fit, ["mm aa", "zz k1"]))
    with pytest.raises(NotDefinedError, match="frame or a dense matrix"):
        res.effect("x0")


@pytest.mark.parametrize("intercept", [False, True])
def test_a_constant_column_is_penalized(intercept):
    x = X[NUMBERS].assign(one=1.0)
    fit = lm.Ridge(9, fit_intercept=intercept).fit(x, Y["real"])
    close(penreg.from_fitted(fit, x, Y["real"]).params, coefficients(fit))


def test_a_full_one_hot_leaves_only_its_own_coefficients_undetermined():
    steps = by_column((pre.OneHotEncoder(), ["sex"]), ("passthrough", ["age"]))
    fit = make_pipeline(steps, lm.LinearRegression()).fit(X, Y["real"])
    with pytest.warns(PenregWarning, match="aliased"):
        res = penreg.from_fitted(fit, X, Y["real"])
    assert list(res.params.isna()) == [True, True, True, False]
    close(res.predict(NEW), fit.predict(NEW))
    close(res.effect("sex").estimate, fit[-1].coef_[1] - fit[-1].coef_[0])
    with pytest.raises(NotDefinedError, match="drops it"):
        res.effect("dose")


def pipeline(last=None):
    curved = make_pipeline(
        SimpleImputer(),
        pre.StandardScaler(),
        pre.PolynomialFeatures(include_bias=False),
    )
    steps = by_column(
        (curved, ["age"]),
        (pre.FunctionTransformer(np.log), ["dose"]),
        (pre.OneHotEncoder(handle_unknown="ignore"), ["sex", "town", "kids"]),
    )
    inner = Pipeline([("nothing", "passthrough"), ("last", last or logistic())])
    return Pipeline([("columns", steps), ("inner", inner)])


@pytest.fixture(scope="module")
def piped():
    fit = pipeline().fit(X, Y["class"])
    return fit, penreg.from_fitted(fit, X, Y["class"])


def test_names_and_labels_come_through_a_pipeline(piped):
    fit, res = piped
    assert list(res.params.index[:5]) == [
        "Intercept",
        "pipeline__age",
        "pipeline__age^2",
        "functiontransformer__log(dose)",
        "onehotencoder__sex_f",
    ]
    assert res.get_influence().summary_frame().index.equals(X.index)
    gaps = NEW.assign(age=NEW.age.mask(NEW.age > 4)).iloc[:, ::-1]
    found = res.get_prediction(gaps).summary_frame()["mean"]
    assert found.index.equals(NEW.index)
    close(found, theirs(fit, gaps))
    assert "probability of 'yes'" in " ".join(str(res.summary()).split())
    with pytest.raises(DataError, match=r"'columns'.*dose"):
        res.predict(NEW.drop(columns="dose"))


@pytest.mark.parametrize("form", ["frame", "polars"])
def test_effects_of_raw_variables_are_changes_in_predict_proba(form, tmp_path):
    x = FORMS[form](X)
    try:
        fit = pipeline().fit(x, Y["class"])
    except AttributeError:
        pytest.skip("This ColumnTransformer cannot read this release of Polars.")
    res = reopened(penreg.from_fitted(fit, x, Y["class"]), tmp_path)

    def change(name, first, second, rows=X):
        a, b = (FORMS[form](rows.assign(**{name: v})) for v in (first, second))
        return theirs(fit, b) - theirs(fit, a)

    slope = change("age", X.age - 1e-4, X.age + 1e-4).mean() / 2e-4
    close(res.effect("age").estimate, slope)
    close(res.effect("sex").estimate, change("sex", "f", "m").mean())
    close(res.effect("kids").estimate, [change("kids", 0, k).mean() for k in (1, 2)])
    close(res.effect("sex", at=NEW).estimate, change("sex", "f", "m", NEW))
    by_town = pd.Series(change("sex", "f", "m")).groupby(list(X.town)).mean()
    close(res.effect("sex", by="town").estimate.sort_index(), by_town)


def test_the_summary_says_what_is_held_fixed(tmp_path):
    fit = pipeline(logistic(class_weight="balanced")).fit(X, Y["class"])
    res = reopened(penreg.from_fitted(fit, X, Y["class"]), tmp_path)
    text = " ".join(str(res.summary()).split())
    assert "earlier steps ('columns') are held fixed" in text
    assert "class weights are held fixed" in text
    assert res.cov_type == "jackknife"


def test_bins_have_no_slope():
    bins = pre.KBinsDiscretizer(3, strategy="uniform")
    fit = make_pipeline(bins, lm.Ridge(tol=1e-12)).fit(X[["age"]], Y["real"])
    with pytest.raises(NotDefinedError, match="only through steps"):
        penreg.from_fitted(fit, X[["age"]], Y["real"]).effect("age")


def test_a_deletion_holds_the_steps_fixed(piped):
    fit, res = piped
    again = logistic().fit(fit[0].transform(X)[1:], Y["class"][1:])
    close(res.delete(["p0"]).predict(NEW), theirs(again, fit[0].transform(NEW)))


def test_a_search_gives_its_best_and_later_changes_do_not_reach_the_fit():
    x, y = X[NUMBERS].copy(), Y["real"]
    model = make_pipeline(pre.StandardScaler(), lm.Ridge())
    search = GridSearchCV(model, {"ridge__alpha": [2, 20]}, cv=2).fit(x, y)
    res, expected = penreg.from_fitted(search, x, y), search.predict(NEW[NUMBERS])
    assert res.lam == search.best_params_["ridge__alpha"]
    effect = res.effect("age", values=[3, 4]).estimate
    x.iloc[:, 0] *= 9
    search.best_estimator_.fit(x, y)
    close(res.predict(NEW), expected)
    close(res.effect("age", values=[3, 4]).estimate, effect)


def test_cross_fitted_steps_are_named_as_a_cause():
    x = X[["town", "sex"]]
    fit = make_pipeline(pre.TargetEncoder(), lm.LinearRegression()).fit(x, Y["real"])
    with pytest.raises(DataError, match="TargetEncoder"):
        penreg.from_fitted(fit, x, Y["real"])


@pytest.mark.parametrize(
    ("estimator", "y", "named"),
    [
        (lm.Lasso(), Y["real"], "Lasso"),
        (lm.ElasticNet(), Y["real"], "ElasticNet"),
        (RandomForestRegressor(2), Y["real"], "RandomForestRegressor"),
        (TransformedTargetRegressor(), Y["real"], "TransformedTargetRegressor"),
        (lm.Ridge(positive=True), Y["real"], "positive=True"),
        (lm.Ridge(), np.c_[W, W], "several responses"),
        (logistic(), X.town, "3 classes"),
        (lm.TweedieRegressor(power=3), Y["amount"], "power=3"),
        (lm.LogisticRegressionCV(Cs=2, cv=2, refit=False), Y["class"], "refit=False"),
        (logistic(penalty="l1", solver="liblinear", tol=0.1), Y["class"], "l1"),
        (
            logistic(penalty="elasticnet", l1_ratio=0.5, solver="saga", tol=0.1),
            Y["class"],
            "l1_ratio=0.5",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Inconsistent values")
def test_what_has_no_counterpart_is_refused_by_name(estimator, y, named):
    with pytest.raises(ArgumentError, match=named):
        penreg.from_fitted(estimator.fit(X[NUMBERS], y), X[NUMBERS], y)


def test_missing_or_unfitting_arguments_are_named(piped):
    x, y = X[NUMBERS], Y["real"]
    fit = lm.Ridge().fit(x, y)
    for given, message in [
        ((lm.Ridge(), x, y), "not fitted"),
        ((GridSearchCV(fit, {}), x, y), "no best_estimator_"),
        ((fit, x), "pass the X and y"),
        ((fit, x, y[1:]), "y has 79 values"),
        ((fit, X[["age", "kids"]], y), "no column 'dose'"),
        ((fit, x.to_numpy()[:, 1:], y), "2 columns"),
        ((fit, x, y.mask(y.index == "p2")), "missing in rows 'p2'"),
        ((piped[0], X, X.sex), "classes 'no'"),
    ]:
        with pytest.raises((ArgumentError, DataError), match=message):
            penreg.from_fitted(*given)


def test_a_file_opens_and_is_saved_again_without_its_steps(piped, monkeypatch):
    data = pickle.dumps(piped[1])
    with monkeypatch.context() as patch:
        for name in [v for v in sys.modules if v.split(".")[0] == "sklearn"]:
            patch.setitem(sys.modules, name, None)
        res = pickle.loads(data)
        assert str(res.summary()) == str(piped[1].summary())
        with pytest.raises(StorageError, match="cannot be run here"):
            res.predict(NEW)
        data = pickle.dumps(res)
    close(pickle.loads(data).predict(NEW), piped[1].predict(NEW), 1e-12)


def test_steps_that_have_changed_are_refused(piped, tmp_path, monkeypatch):
    res = reopened(piped[1], tmp_path)
    monkeypatch.setattr(pre.StandardScaler, "transform", lambda self, x: x)
    with pytest.raises(StorageError, match="other values"):
        res.predict(NEW)


def test_a_step_that_another_script_could_not_find_is_not_saved(tmp_path, monkeypatch):
    def halved(x):
        return x / 2

    x, y = X[NUMBERS], Y["real"]
    fit = make_pipeline(pre.FunctionTransformer(halved), lm.Ridge()).fit(x, y)
    res = penreg.from_fitted(fit, x, y)
    with pytest.raises(StorageError, match=r"'functiontransformer'.*lambda"):
        res.save(tmp_path / "fit.penreg")
    halved.__module__, halved.__qualname__ = "__main__", "halved"
    monkeypatch.setattr(sys.modules["__main__"], "halved", halved, raising=False)
    with pytest.raises(StorageError, match="running script"):
        pickle.loads(pickle.dumps(res)).save(tmp_path / "fit.penreg")


def test_a_rank_that_scikit_learn_truncated_is_named():
    x = np.random.default_rng(0).normal(size=(50, 2)) * [1, 1e17]
    y = x[:, 0]
    with pytest.raises(penreg.errors.DataError, match="of rank 2 for rank 1"):
        penreg.from_fitted(lm.LinearRegression().fit(x, y), x, y)
