"""Ridge and additive models as scikit-learn estimators. Needs the sklearn extra."""

from penreg.errors import MissingExtraError as _MissingExtraError

try:  # this function is new in 1.6
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise _MissingExtraError(
        "penreg.estimators needs scikit-learn 1.6 or later, which is penreg's sklearn "
        'extra. Install it with pip install "scikit-learn>=1.6", or in a clone with '
        'pip install ".[sklearn]".'
    ) from error

from penreg._models.estimators import GAMClassifier, GAMRegressor, RidgeRegressor

__all__ = ["GAMClassifier", "GAMRegressor", "RidgeRegressor"]
