"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

from penreg._arguments import integer, known_keywords, level
from penreg._report.summary import Summary
from penreg._results.base import Results
from penreg._results.summary import comparison
from penreg._types import Names
from penreg.errors import ArgumentError


@known_keywords
def compare(
    fits: Mapping[Any, Results[Any]],
    scaled: bool = False,
    *,
    alpha: float = 0.05,
    top: int = 15,
    keep: Names | None = None,
    drop: Names | None = None,
) -> Summary:
    """Set fits side by side: coefficients, their jackknife, and influential rows.

    ``tables[0]`` describes up to six fits, and ``tables[1]`` is the table for a paper:
    each estimate over its standard error, by the fit's own ``cov_type``, with the fixed
    effects, covariance, groups and number of rows beneath. Further fits get further
    such tables. Intervals, the jackknife and the rows follow, two fits to a table.

    Each fit gets a leave-one-out score: -2 times the log likelihood of each row under
    the fit without it, with lam held. Outside least squares it is a one-step
    approximation. It leaves out single rows, even in a model with groups or a window.
    If the fits differ in their rows or their response, no score compares them, and a
    warning says so.

    Parameters
    ----------
    fits : dict
        Results by name. Rows and coefficients are matched by label.
    scaled : bool
        Show ridge coefficients on the scale on which they are penalized.
    alpha : float
        One minus the coverage of the intervals.
    top : int
        How many rows to show. Those flagged in any fit come first.
    keep, drop : str, compiled regular expression or list of them, optional
        The coefficients to show, or to leave out: names of coefficients or terms,
        or patterns in which ``*`` stands for any text and ``?`` for one character.

    Returns
    -------
    Summary

    Examples
    --------
    >>> import penreg
    >>> model = penreg.ridge("log(GNP) ~ .", penreg.datasets.load("gnp"))
    >>> both = penreg.compare({"OLS": model.fit(0), "Ridge": model.fit(0.08)})
    >>> both.tables[-1].data[1]
    ['Malta', '0.688*', '1.506 ', '2.236*', '0.262*', '0.426 ', '0.254 ']
    """
    if not (isinstance(fits, Mapping) and fits):
        raise ArgumentError("compare needs a dict of fits, such as {'OLS': a}.")
    for name, res in fits.items():
        if not isinstance(res, Results):
            raise ArgumentError(
                f"{name!r} is not a penreg fit, but a {type(res).__name__}. Call fit() "
                "on a model, such as penreg.ols(formula, data)."
            )
    return comparison.compare(
        fits, level(alpha), integer("top", top, 0), scaled, keep, drop
    )
