"""The way from another library's fit to its converter."""

from importlib import import_module
from typing import Any

from numpy.typing import ArrayLike

from penreg._arguments import known_keywords
from penreg._results.base import Results
from penreg._types import MatrixLike, TableLike
from penreg.errors import ArgumentError


@known_keywords
def from_fitted(
    fit: Any,
    X: MatrixLike | TableLike | None = None,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Results[Any]:
    """Refit a model of statsmodels or scikit-learn, and return penreg's results.

    The penalty is converted, and the two fits are checked to agree. The results are
    always those of the exact optimum. If the other solver met its tolerance more than
    0.01 standard errors from there, a warning says how far.

    Parameters
    ----------
    fit : statsmodels results or fitted scikit-learn estimator
        Of statsmodels: OLS, WLS, GLM, Logit, Probit or Poisson. Of scikit-learn: a
        linear, ridge, binary logistic, Poisson, gamma or Tweedie regression, or a
        Pipeline that ends in one. A penalty must be L2. It is left unchanged.
        Results of penreg are returned as they are.
    X, y, sample_weight : array_like, optional
        What a scikit-learn estimator was fitted to. statsmodels' results hold their
        own data, and take none.

    Returns
    -------
    Results

    Raises
    ------
    DataError
        If the two fits disagree, as they do on the wrong data. It says by how much.
    ArgumentError
        If penreg has no such model or option.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(fit).__mro__}
    if "sklearn" in libraries:
        # scikit-learn is optional, and is imported only once the user has done so.
        converter = import_module("penreg._foreign.from_sklearn")
        return converter.convert(fit, X, y, sample_weight)
    name = type(fit).__name__
    if not isinstance(fit, Results) and "statsmodels" not in libraries:
        if isinstance(fit, type):
            name = f"the class {fit.__name__}"
        raise ArgumentError(
            "from_fitted takes the results of a statsmodels fit, or a fitted "
            f"scikit-learn estimator; got {name}."
        )
    if not (X is None and y is None and sample_weight is None):
        raise ArgumentError(
            f"{name} holds its own data, so leave out X, y and sample_weight."
        )
    if isinstance(fit, Results):
        return fit
    return import_module("penreg._foreign.from_statsmodels").convert(fit)
