"""scikit-learn's linear models, and pipelines that end in one, as penreg fits."""

import copy
import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.class_weight import compute_class_weight

from penreg._arguments import listing
from penreg._data import arrays, columns, frames, piped
from penreg._data.sample import INDEPENDENT, Sample
from penreg._data.steps import Steps
from penreg._families import links
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._families.tweedie import Tweedie
from penreg._foreign import pipelines
from penreg._foreign.agreement import Rule, check_agreement
from penreg._models.base import Model
from penreg._models.penalized import PenalizedRegression
from penreg._models.ridge import Ridge
from penreg._models.unpenalized import GLM, OLS
from penreg._results.base import Results
from penreg._solvers.penalty import diagonal_matrix
from penreg._types import Array
from penreg.errors import ArgumentError, DataError

_NO_LASSO = "A lasso or elastic net has no closed form for deletions."
_RULES: dict[str, Rule] = {
    "lbfgs": "gradient",
    "newton-cg": "gradient",
    "newton-cholesky": "gradient",
    "newton-cd": "gradient",
    "newton-cd-gram": "gradient",
    "liblinear": "liblinear",
    "lsqr": "lsqr",
    "sparse_cg": "cg",
    "sag": "sag",
    "saga": "sag",
}


class _Objective(NamedTuple):
    """What an estimator minimizes: the deviance, and lam times squared coefficients."""

    family: Family | None
    lam: float
    solver: str = "direct"
    per_weight: bool = False  # whether lam is beside the mean deviance, not the sum
    on_intercept: float = 0.0  # the intercept's penalty, as a multiple of lam


def convert(fit: Any, X: Any, y: Any, sample_weight: Any) -> Results[Any]:
    """Refit a fitted estimator, pipeline or search, and check that the two agree."""
    *steps, (_, estimator) = pipelines.flattened(fit) or [("", fit)]
    kind = pipelines.class_name(estimator)
    _require_supported(estimator, kind)
    if X is None or y is None:
        raise ArgumentError(
            f"A {kind} does not keep its data: pass the X and y that it was fitted to, "
            "as from_fitted(fit, X, y)."
        )
    X, steps = frames.in_memory(X), copy.deepcopy(steps)
    form = piped.form_of(X)
    raw = _raw(X, form, steps[0][1] if steps else estimator, bool(steps))
    n = raw.shape[0]
    names = [f"x{j}" for j in range(raw.shape[1])] if form == "sparse" else list(raw)
    values = raw
    if steps:
        given = X[names] if form == "polars" else piped.in_form(raw, form)
        values, names = pipelines.run(steps, given, names)
    objective = _OBJECTIVES[kind](estimator, sparse.issparse(values))

    intercept, params = bool(estimator.fit_intercept), np.ravel(estimator.coef_)
    if len(names) != len(params):
        raise DataError(
            f"X gives {len(names):,} columns, but the {kind} has {len(params):,}."
        )
    if intercept:
        names = ["const" if "Intercept" in names else "Intercept", *names]
        params = np.r_[np.ravel(estimator.intercept_), params]
    endog, weights, event = _response(estimator, y, sample_weight, n)
    labelled = next(
        (v for v in (X, y) if isinstance(v, pd.Series | pd.DataFrame)), None
    )
    sample = arrays.from_arrays(
        pd.Series(endog, getattr(labelled, "index", None), name=_name(y)),
        piped.as_matrix(values, intercept, "X"),
        weights,
        None,
        "drop",
        INDEPENDENT,
        column_names=names,
    )
    if sample.dropped:
        rows = sample.complete_cases
        raise DataError(
            f"Values are missing in rows {listing(rows.index[~rows.kept])}, so the "
            f"{kind} cannot have been fitted to these data."
        )
    held = (Steps(steps), raw.set_axis(sample.index) if form != "sparse" else raw)
    notes = _notes(estimator, kind, objective, [name for name, _ in steps], weights)
    design = piped.PipedDesign(sample, intercept, form, notes, *held if steps else ())
    sample = replace(design.attached(sample), event=event)

    # Class weights are no precisions, so the model-based errors would be too small.
    cov_type = "bayes" if _class_weight(estimator) is None else "jackknife"
    res, penalty = _refit(sample, objective, intercept, cov_type)
    _check(res, params, penalty, estimator, objective.solver, values, bool(steps))
    return res


def _require_supported(estimator: Any, kind: str) -> None:
    if kind not in _OBJECTIVES:
        hint = ""
        if kind == "TransformedTargetRegressor":
            hint = " Pass its regressor_, with the transformed y."
        elif any(word in kind for word in ("Lasso", "ElasticNet", "Lars")):
            hint = " An L1 penalty has no closed form for deletions."
        raise ArgumentError(
            f"from_fitted does not take {type(estimator).__name__}.{hint} It takes "
            f"{', '.join(_OBJECTIVES)}, and a pipeline or search that ends in one."
        )
    if not hasattr(estimator, "coef_"):
        raise ArgumentError(f"This {kind} is not fitted. Call its fit first.")
    if len(classes := getattr(estimator, "classes_", ())) > 2:
        raise _refused(estimator, f"{len(classes)} classes", "Only two are supported.")
    if sparse.issparse(estimator.coef_):
        raise _refused(estimator, "sparse coefficients", "Call its densify first.")
    if len(np.atleast_2d(estimator.coef_)) > 1:
        raise _refused(estimator, "several responses", "Fit one at a time.")
    if getattr(estimator, "positive", False):
        raise _refused(estimator, "positive=True", "penreg has no constraints.")


def _refused(estimator: Any, what: str, why: str) -> ArgumentError:
    return ArgumentError(
        f"from_fitted does not take a {type(estimator).__name__} with {what}. {why}"
    )


def _raw(X: Any, form: str, first: Any, kept: bool) -> Any:
    """X as a frame or a sparse matrix, with the columns that `first` was fitted to."""
    if form == "sparse":
        return sparse.csr_matrix(X, copy=True)
    names = list(getattr(first, "feature_names_in_", [])) or None
    table = piped.as_table(X, form, names, "X")
    if not kept and (absent := [v for v in names or [] if v not in table.columns]):
        raise DataError(frames.no_such_column(absent[0], table, "X"))
    return table.copy() if kept else table


def _class_weight(estimator: Any) -> Any:
    return getattr(estimator, "class_weight", None)


def _name(y: Any) -> Any:
    return next(iter(y.columns)) if hasattr(y, "columns") else getattr(y, "name", None)


def _response(
    estimator: Any, y: Any, sample_weight: Any, n: int
) -> tuple[Array, Array | None, str | None]:
    """The response, each row's whole weight, and the label that counts as 1.

    Rows are matched by position, as scikit-learn matches them.
    """
    rows, weights = pd.RangeIndex(n), None
    column = frames.aligned(y, rows, "y", labelled=False)
    if sample_weight is not None:
        given = (
            np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
        )
        given = frames.aligned(given, rows, "sample_weight", labelled=False)
        weights = columns.as_numbers(given, "sample_weight")
    if (classes := getattr(estimator, "classes_", None)) is None:
        return columns.as_numbers(column, "y"), weights, None
    labels, known = np.asarray(column, object), np.asarray(frames.vector(classes, "y"))
    other, event = (labels == v for v in known.tolist())
    if not ((other | event).all() and other.any() and event.any()):
        raise DataError(
            f"y has the values {listing(pd.unique(labels))}, but the estimator was "
            f"fitted to the classes {listing(classes.tolist())}."
        )
    if estimator.class_weight is not None:
        # From release 1.7 on, "balanced" counts each class by its sample weights.
        counts = "sample_weight" in inspect.signature(compute_class_weight).parameters
        by_class = compute_class_weight(
            estimator.class_weight,
            classes=classes,
            y=classes[event.astype(int)],
            **({"sample_weight": weights} if counts else {}),
        )
        weights = by_class[event.astype(int)] * (1.0 if weights is None else weights)
    plain = classes.tolist() == [0, 1]
    return event.astype(float), weights, None if plain else str(classes[1])


def _least_squares(estimator: Any, is_sparse: bool) -> _Objective:
    return _Objective(None, 0.0, "lsqr" if is_sparse else "direct")


def _ridge(estimator: Any, is_sparse: bool) -> _Objective:
    return _Objective(None, np.ravel(estimator.alpha)[0], estimator.solver_)


def _ridge_cv(estimator: Any, is_sparse: bool) -> _Objective:
    iterative = is_sparse and estimator.cv is not None
    alpha = np.ravel(estimator.alpha_)[0]
    return _Objective(None, alpha, "sparse_cg" if iterative else "direct")


def _logistic(estimator: Any, is_sparse: bool) -> _Objective:
    searched = hasattr(estimator, "refit")
    # From release 1.10 on, alpha is 1 / C, and an option left unset is "deprecated".
    given = {k: v for k, v in vars(estimator).items() if not _is_unset(v)}
    if searched:
        alpha = given["alpha_"] if "alpha_" in given else 1 / given["C_"]
    else:
        alpha = 1 / given["C"] if "C" in given else given["alpha"]
    solver = given.get("solver_", estimator.solver)
    ratio = np.ravel(estimator.l1_ratio_ if searched else estimator.l1_ratio)[0]
    # From release 1.8 on, l1_ratio alone names the penalty unless `penalty` is given.
    penalty = given.get("penalty", "")
    lam = 0.0 if penalty is None else np.ravel(alpha)[0]
    if lam and (penalty == "l1" or (penalty != "l2" and ratio)):
        what = "penalty='l1'" if penalty == "l1" else f"l1_ratio={ratio:g}"
        raise _refused(estimator, what, _NO_LASSO)
    if searched and not estimator.refit:
        why = "Its coefficients are a mean over folds, and not a fit to these rows."
        raise _refused(estimator, "refit=False", why)
    if getattr(estimator, "multi_class", None) == "multinomial":
        raise _refused(estimator, "multi_class='multinomial'", "Leave that option out.")
    # liblinear's intercept is the penalized coefficient of a constant column. The last
    # fit of LogisticRegressionCV leaves that column at 1, whatever was asked for.
    scaling = 1.0 if searched else float(given.get("intercept_scaling", 1))
    liblinear = solver == "liblinear" and estimator.fit_intercept
    share = scaling**-2 if liblinear else 0.0
    return _Objective(families.resolve("binomial"), lam, solver, False, share)


def _is_unset(option: Any) -> bool:
    return isinstance(option, str) and option == "deprecated"


def _tweedie(estimator: Any, is_sparse: bool) -> _Objective:
    """Poisson and gamma regression are the powers 1 and 2, with the log link."""
    fixed = {"PoissonRegressor": 1, "GammaRegressor": 2}
    power = fixed.get(pipelines.class_name(estimator)) or estimator.power
    link = getattr(estimator, "link", "log")
    if link == "auto":
        link = "log" if power > 0 else "identity"
    if name := {0: "gaussian", 1: "poisson", 2: "gamma"}.get(power):
        family = families.resolve(name, link)
    elif 1 < power < 2:
        family = Tweedie(links.resolve(link), ("dispersion",), power=float(power))
    else:
        why = "penreg has the powers 0, and 1 to 2."
        raise _refused(estimator, f"power={power:g}", why)
    if estimator.alpha and (ratio := getattr(estimator, "l1_ratio", 0)):
        raise _refused(estimator, f"l1_ratio={ratio:g}", _NO_LASSO)
    solver = getattr(estimator, "solver_", estimator.solver)
    return _Objective(family, estimator.alpha, solver, per_weight=True)


_OBJECTIVES = {
    "LinearRegression": _least_squares,
    "Ridge": _ridge,
    "RidgeCV": _ridge_cv,
    "LogisticRegression": _logistic,
    "LogisticRegressionCV": _logistic,
    "PoissonRegressor": _tweedie,
    "GammaRegressor": _tweedie,
    "TweedieRegressor": _tweedie,
}


def _refit(
    sample: Sample, objective: _Objective, intercept: bool, cov_type: str
) -> tuple[Results[Any], Array]:
    """The fit of the simplest model with this objective, and each column's penalty."""
    family, lam = objective.family, float(objective.lam)
    if objective.per_weight:
        lam *= len(sample.endog) if sample.weights is None else sample.weights.sum()
    shares = np.ones(len(sample.design.names))
    if intercept:
        shares[0] = objective.on_intercept
    if not lam:
        plain = (OLS if family is None else GLM)._from_sample(sample, family)
        return plain.fit(cov_type=cov_type), 0 * shares
    model: Model[Any]
    if shares[0] and sample.operator().constant is not None:
        # Ridge would leave the constant column unpenalized.
        penalty = diagonal_matrix(shares)
        model = PenalizedRegression._from_sample(sample, family, penalty=penalty)
    else:
        model = Ridge._from_sample(sample, family, scaling="none", shape=0.0)
    return model.fit(lam, cov_type=cov_type), lam * shares


def _check(
    res: Results[Any],
    params: Array,
    penalty: Array,
    estimator: Any,
    solver: str,
    values: Any,
    has_steps: bool,
) -> None:
    causes = "X, y or sample_weight is not what the estimator was fitted to"
    if has_steps:
        causes += (
            "; or a step gave other values in the fit than its transform gives, as "
            "TargetEncoder does by cross-fitting: then fit the steps first, and the "
            "estimator to their transform"
        )
    rank = round(res.edf) - estimator.fit_intercept
    if getattr(estimator, "rank_", rank) < rank:
        causes = (
            f"scikit-learn took columns of rank {rank} for rank {estimator.rank_}, so "
            "its fit is not that of least squares: scale the columns, or lower its tol"
        )
    kinds = values.dtypes if hasattr(values, "dtypes") else [values.dtype]
    single = any(str(v).lower() == "float32" for v in (*kinds, estimator.coef_.dtype))
    # The iterations of a cross-validated estimator are those of its folds.
    done = None if hasattr(estimator, "refit") else getattr(estimator, "n_iter_", None)
    most = getattr(estimator, "max_iter", None)
    usual = 1e-6 if solver == "lsqr" else 1e-4  # where the estimator has no `tol`
    # Least squares centres its columns, except where SAG is given sparse ones.
    centres = res._record.family is None and hasattr(estimator, "copy_X")
    centres &= not (_RULES.get(solver) == "sag" and sparse.issparse(values))
    check_agreement(
        res,
        params,
        penalty,
        tol=getattr(estimator, "tol", usual) if solver in _RULES else None,
        rule=_RULES.get(solver),
        converged=done is None or most is None or bool(np.max(done) < most),
        centred=centres and estimator.fit_intercept,
        eps=float(np.finfo(np.float32 if single else float).eps),
        causes=causes,
    )


def _notes(
    estimator: Any,
    kind: str,
    objective: _Objective,
    steps: list[str],
    weights: Array | None,
) -> list[str]:
    """What a reader of the summary must know of where the fit came from."""
    notes = [f"This is a refit of scikit-learn's {kind}."]
    if steps:
        notes.append(
            f"The pipeline's earlier steps ({listing(steps)}) are held fixed: standard "
            "errors and deletions do not allow for their having been fitted."
        )
    if objective.on_intercept and objective.lam:
        notes.append("The intercept is penalized, as liblinear penalizes it.")
    if _class_weight(estimator) is not None:
        notes.append(
            "The class weights are held fixed. They are not precisions, so only the "
            "jackknife's or a sandwich's standard errors hold. Fitted probabilities "
            "are those of the reweighted classes."
        )
    elif weights is not None:
        notes.append(
            "sample_weight counts as precisions. If it holds sampling weights, use "
            "cov_type='jackknife'."
        )
    return notes
