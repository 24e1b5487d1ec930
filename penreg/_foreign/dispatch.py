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
    0.1 standard errors from there, a warning says how far.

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
        If penreg has no such model or option, as for a lasso, ``freq_weights``, HAC
        or two-way clusters.

    Notes
    -----
    Without a penalty, aliased coefficients are NaN, as after a full one-hot encoding
    beside an intercept. ``OneHotEncoder(drop="first")`` avoids that.

    An exposure joins the offset as its log, so new rows take
    ``predict(new, offset=np.log(exposure))``.

    The standard errors are statsmodels', except where penreg defines them otherwise:

    - Under the nonrobust type, the information is the expected one. statsmodels'
      Probit, and a GLM that is not fitted by IRLS, use the observed one.
    - HC1 to HC3 keep their corrections in every family. Outside OLS and WLS,
      statsmodels gives HC0 under these names.
    - The Tweedie scale is REML's, and not Pearson's.
    - Rows of weight zero do not count in the degrees of freedom.

    ``use_t`` is not carried over. Tests use t points if the scale is estimated or
    there are clusters, where statsmodels often uses normal ones.

    Examples
    --------
    >>> import penreg, statsmodels.formula.api as smf
    >>> ozone = penreg.datasets.load("ozone")
    >>> fit = smf.ols("ozone ~ wind + temperature", ozone).fit(cov_type="HC3")
    >>> res = penreg.from_fitted(fit)
    >>> bool((res.bse - fit.bse).abs().max() < 1e-8)
    True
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
