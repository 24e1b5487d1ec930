"""The errors and warnings that penreg raises."""

__all__ = [
    "ArgumentError",
    "BasisWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IdentifiabilityError",
    "LimitError",
    "MissingExtraError",
    "NotDefinedError",
    "PenregError",
    "PenregWarning",
    "StorageError",
    "UndefinedValueWarning",
]


class PenregError(ValueError):
    """Base of all errors that come from what a user passed."""


class ArgumentError(PenregError, TypeError):
    """An argument is unknown, of the wrong kind, or out of range."""


class DataError(PenregError):
    """The data cannot be read as they stand."""


class FormulaError(PenregError):
    """A formula cannot be parsed or evaluated."""


class IdentifiabilityError(PenregError):
    """The data and the penalty together do not determine the fit."""


class NotDefinedError(PenregError):
    """A statistic does not exist for this model or fit."""


class LimitError(PenregError):
    """A request exceeds one of the stated size limits."""


class StorageError(PenregError):
    """An object cannot be saved, or a file cannot be loaded."""


class MissingExtraError(PenregError, ImportError):
    """An optional dependency is not installed."""


class PenregWarning(UserWarning):
    """Base of all warnings."""


class DataWarning(PenregWarning):
    """Part of the formula has no effect on these data."""


class ConvergenceWarning(PenregWarning):
    """An iterative fit stopped before it converged."""


class UndefinedValueWarning(PenregWarning):
    """Some values do not exist and are given as NaN."""


class BasisWarning(PenregWarning):
    """A smooth's basis was made smaller, or looks too small."""
