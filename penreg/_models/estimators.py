"""Ridge and additive models as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils import multiclass, validation
from sklearn.utils.validation import validate_data

from penreg._arguments import integer, listing
from penreg._data import frames
from penreg._models.features import LinearColumns, additive_terms, quoted, unused
from penreg._models.gam import gam
from penreg._models.responses import RidgeFits
from penreg._models.ridge import Ridge
from penreg._types import Array, FamilyLike, LamLike, LinkLike, MatrixLike
from penreg.errors import ArgumentError, DataError


class _Estimator(BaseEstimator):
    """Reads its input by scikit-learn's rules, under which rows match by position."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def _table(self, X: Any, fitting: bool = False) -> Any:
        """X as a sparse matrix, or as a frame with the column names of the fit."""
        if not fitting:
            validation.check_is_fitted(self)
        if hasattr(X, "columns"):
            X = frames.as_frame(X, "X")
            validate_data(self, X, reset=fitting, skip_check_array=True)
        else:
            X = validate_data(
                self,
                X,
                reset=fitting,
                accept_sparse="csr",
                dtype=float,
                ensure_min_samples=1 + fitting,
            )
            if sparse.issparse(X):
                return X
            X = pd.DataFrame(X, copy=False)
        return X.set_axis(self._names, axis=1)

    @property
    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _training(
        self, X: Any, y: Any, sample_weight: Any, dtype: Any = float
    ) -> tuple[Any, Array, Array | None]:
        self.__dict__.pop("results_", None)  # a failed refit leaves no stale results
        table = self._table(X, fitting=True)
        if y is None:
            raise DataError("fit requires y to be passed, but the target y is None.")
        y = validation.check_array(
            y, ensure_2d=False, dtype=dtype, copy=True, input_name="y"
        )
        if sample_weight is not None:
            if np.isscalar(sample_weight):
                sample_weight = np.full(len(y), sample_weight)
            sample_weight = validation.check_array(
                sample_weight,
                ensure_2d=False,
                dtype=float,
                copy=True,
                input_name="sample_weight",
            )
            if sample_weight.ndim > 1:
                raise DataError("sample_weight must have one value a row.")
            if not sample_weight.any():
                raise DataError("Every sample_weight is zero.")
        validation.check_consistent_length(table, y, sample_weight)
        return table, y, sample_weight


def _response_name(y: Any) -> str:
    name = getattr(y, "name", None)
    return name if isinstance(name, str) and name else "y"


class RidgeRegressor(RegressorMixin, _Estimator):
    """Ridge regression with an intercept, of one response or many.

    A text or categorical column gets an indicator for each of its levels.

    Parameters
    ----------
    lam : float, str or array_like, optional
        The weight of the penalty, or the criterion that chooses it for each response,
        as in :meth:`penreg.Ridge.fit`. The default is GCV. Many responses may be given
        a number each.
    scaling : {"correlation", "std", "none"}
        As in :func:`penreg.ridge`. With "none", lam is scikit-learn's alpha.

    Attributes
    ----------
    results_ : RidgeResults, or a sequence of them
        If y has two dimensions, one for each column, made when it is first read.
    coef_ : ndarray
        The slopes in the data's units, with a row for each column of such a y.
    intercept_, lam_ : float or ndarray
        The intercept and the lam of each response.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it had any.

    Examples
    --------
    >>> from penreg.estimators import RidgeRegressor
    >>> RidgeRegressor(lam=1).fit([[1], [2], [3], [4], [5]], [2, 4, 6, 8, 11]).coef_
    array([1.1])
    """

    def __init__(
        self, lam: LamLike | None = None, *, scaling: str = "correlation"
    ) -> None:
        self.lam, self.scaling = lam, scaling

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model. The weights are precisions, as in :func:`penreg.ridge`."""
        table, values, weights = self._training(X, y, sample_weight)
        self._columns = LinearColumns(table)
        x, index = self._columns(table), getattr(table, "index", None)
        options: dict[str, Any] = {"scaling": self.scaling, "weights": weights}
        results: Any
        if values.ndim == 1:
            response = pd.Series(values, index, name=_response_name(y))
            results = Ridge(response, x, **options).fit(self.lam)
            self.lam_, params = results.lam, np.array(results.params)
        else:
            names = getattr(y, "columns", [f"y{j}" for j in range(values.shape[1])])
            responses = pd.DataFrame(values, index, names, copy=False)
            results = RidgeFits(responses, x, self.lam, **options)
            self.lam_, params = results.estimates()
        self.intercept_, self.coef_ = params.T[0], params[..., 1:]
        self.results_ = results
        return self

    def predict(self, X: MatrixLike) -> Array:
        """The fitted mean at each row, with a column for each of many responses."""
        table = self._table(X)
        x = self._columns(table)
        params = np.insert(self.coef_, 0, self.intercept_, axis=-1)
        if not np.isnan(params).any():
            return np.asarray((x if sparse.issparse(x) else x.to_numpy()) @ params.T)
        # Aliased columns have no coefficients at lam = 0, but can have predictions.
        if params.ndim == 1:
            return _complete(self.results_.predict(x))
        return np.column_stack([_complete(res.predict(x)) for res in self.results_])


def _complete(predicted: pd.Series) -> Array:
    """Predictions as an array. A NaN is refused, since it would become a class."""
    if predicted.isna().any():
        raise DataError(
            f"Rows {listing(predicted.index[predicted.isna()])} of X cannot be "
            "predicted: they have a missing value (NaN), or the fit does not determine "
            "their mean."
        )
    return np.array(predicted)


class _Additive(_Estimator):
    formula: str | None
    lam: LamLike | None
    k: int
    select: bool

    def _frame(self, table: Any) -> pd.DataFrame:
        if sparse.issparse(table):
            return pd.DataFrame(table.toarray(), columns=self._names)
        return table

    def _fit(
        self, table: Any, y: Array, name: str, weights: Array | None, **options: Any
    ) -> Self:
        table, terms = self._frame(table), self.formula
        name, k = unused(name, table.columns), integer("k", self.k, 4)
        if terms is None:
            active = np.ones(len(y), bool) if weights is None else weights != 0
            most = active.sum() // 2
            if is_classifier(self):  # the rarer class bounds what the rows can tell
                most = np.bincount(y[active]).min() // 3
            terms = additive_terms(table.loc[active], k, int(most))
        elif not isinstance(terms, str) or terms.partition("~")[1]:
            raise ArgumentError(
                "formula is only the right side, such as 's(x0) + x1', since the "
                f"response is y; got {terms!r}."
            )
        options.update(weights=weights, missing="raise")
        self._columns = LinearColumns(table) if terms is None else None
        model: Any
        if self._columns is None:
            data = frames.with_column(table, name, y)
            try:
                model = gam(
                    f"{quoted(name)} ~ {terms}", data, select=self.select, **options
                )
            except DataError as error:  # an estimator has no such argument to advise
                error.args = (str(error).replace("pass missing='drop'", "drop them"),)
                raise
        else:
            response = pd.Series(y, table.index, name=name)
            model = Ridge(response, self._columns(table), **options)
        self.results_ = model.fit("reml" if self.lam is None else self.lam)
        self.formula_, self.lam_ = terms, self.results_.lam
        return self

    def _predict(self, X: Any, which: str) -> Array:
        table = self._frame(self._table(X))
        new = table if self._columns is None else self._columns(table)
        return _complete(self.results_.predict(new, which=which))


class GAMRegressor(RegressorMixin, _Additive):
    """An additive model, which by default smooths each numeric column.

    Parameters
    ----------
    formula : str, optional
        The right side of a formula for :func:`penreg.gam`. An array's columns are x0,
        x1 and so on. For the default terms, see :doc:`scikit_learn`.
    lam : float, str, list or dict, optional
        As in :meth:`penreg.results.Model.fit`. The default is REML.
    k : int
        The size of each basis among the default terms, if the data allow it.
    select, family, link
        As in :func:`penreg.gam`.

    Attributes
    ----------
    results_ : GAMResults
        The fit. It is a RidgeResults if the rows were too few for the default terms.
    formula_ : str or None
        The right side that was fitted, or None for that ridge regression.
    lam_ : float or Series
        The lam of each penalty.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it had any.

    Examples
    --------
    >>> import penreg
    >>> from penreg.estimators import GAMRegressor
    >>> ozone = penreg.datasets.load("ozone")
    >>> GAMRegressor().fit(ozone[["temperature", "wind"]], ozone["ozone"]).formula_
    's(temperature, k=10) + s(wind, k=10)'
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        lam: LamLike | None = None,
        k: int = 10,
        select: bool = False,
        family: FamilyLike | None = None,
        link: LinkLike | None = None,
    ) -> None:
        self.formula, self.lam, self.k, self.select = formula, lam, k, select
        self.family, self.link = family, link

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model. The weights are precisions, as in :func:`penreg.ridge`."""
        table, values, weights = self._training(X, y, sample_weight)
        values = validation.column_or_1d(values, warn=True)
        options = {"family": self.family, "link": self.link}
        return self._fit(table, values, _response_name(y), weights, **options)

    def predict(self, X: MatrixLike) -> Array:
        """The fitted mean at each row."""
        return self._predict(X, "mean")


class GAMClassifier(ClassifierMixin, _Additive):
    """An additive logistic model for two classes.

    For more classes, wrap it in scikit-learn's ``OneVsRestClassifier``.

    Parameters
    ----------
    formula, lam, k
        As in :class:`GAMRegressor`.
    select : bool
        As in :func:`penreg.gam`, but true by default: a penalty on the straight part
        of each smooth keeps the fit finite where a line separates the classes.

    Attributes
    ----------
    classes_ : ndarray
        The two labels, sorted. The model is of the probability of the second.
    results_, formula_, lam_, n_features_in_, feature_names_in_
        As in :class:`GAMRegressor`.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        lam: LamLike | None = None,
        k: int = 10,
        select: bool = True,
    ) -> None:
        self.formula, self.lam, self.k, self.select = formula, lam, k, select

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model. A row of weight w counts as w trials."""
        table, labels, weights = self._training(X, y, sample_weight, dtype=None)
        labels = validation.column_or_1d(labels, warn=True)
        multiclass.check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            raise DataError(
                "Only binary classification is supported. For the "
                f"{len(self.classes_)} classes of y, use OneVsRestClassifier."
            )
        if len(set(codes if weights is None else codes[weights != 0])) < 2:
            raise DataError("y has only one class among the rows that have weight.")
        return self._fit(table, codes, _response_name(y), weights, family="binomial")

    def decision_function(self, X: MatrixLike) -> Array:
        """The log odds of the second class at each row."""
        return self._predict(X, "linear")

    def predict_proba(self, X: MatrixLike) -> Array:
        """The probability of each class, as two columns."""
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: MatrixLike) -> Array:
        """The more probable class at each row."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]
