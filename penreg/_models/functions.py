"""The functions that work on finished models and fits."""

import os
from collections.abc import Mapping
from typing import IO, Any

from penreg._arguments import integer, known_keywords, level
from penreg._dask.moments import Moments
from penreg._dask.record import DaskRecord
from penreg._dask.sample import rowless_sample
from penreg._data import arrays
from penreg._data.sample import Sample
from penreg._families import registry as families
from penreg._formulas import design
from penreg._models.base import Model
from penreg._models.gam import GAM
from penreg._models.penalized import PenalizedRegression
from penreg._models.ridge import Ridge
from penreg._models.splines import SmoothingSpline, ThinPlateSpline
from penreg._models.unpenalized import GLM, OLS
from penreg._report.summary import Summary
from penreg._results.base import Results
from penreg._results.summary import tables as summaries
from penreg._selection.one_lam import Choice
from penreg._storage import archive
from penreg.errors import ArgumentError, StorageError

_MODELS: dict[str, type[Model[Any]]] = {
    model._kind: model
    for model in (Ridge, PenalizedRegression, SmoothingSpline, ThinPlateSpline, GAM)
} | {"ols": OLS, "glm": GLM}


@known_keywords
def compare(
    fits: Mapping[Any, Results[Any]],
    scaled: bool = False,
    *,
    alpha: float = 0.05,
    top: int = 15,
) -> Summary:
    """Set fits side by side: coefficients, their jackknife, and influential rows.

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
                "on a model; least squares is ridge at lam=0."
            )
    return summaries.compare(fits, level(alpha), integer("top", top, 0), scaled)


@archive.opens_pickles
def load(path: str | os.PathLike[str] | IO[bytes]) -> Model[Any] | Results[Any]:
    """Read a model or a fit that ``save`` wrote.

    The file holds a formula, and a formula runs code: load only what you trust.

    Parameters
    ----------
    path : str, path or binary file

    Returns
    -------
    Model or Results
    """
    stored = archive.read(path)
    try:
        kind, recipe = _MODELS[stored["model"]], stored["sample"]
        family = stored["family"] and families.restore(stored["family"])
        if "moments" in recipe:
            rowless = rowless_sample(
                recipe, families.takes_trials(family), kind._formula_use
            )
            rowless.memo["saved"] = (
                Moments.restored(recipe["moments"]),
                stored.get("working"),
            )
            sample: Sample = rowless
        elif "formula" in recipe:
            use = kind._formula_use
            sample = design.from_recipe(recipe, families.takes_trials(family), use)
        else:
            sample = arrays.from_recipe(recipe)
        model = kind._from_sample(sample, family, **stored["options"])
        if "fit" not in stored:
            return model
        fit = stored["fit"]
        how = {k: fit[k] for k in ("method", "edge", "factors", "converged")}
        choice = Choice(fit["lam"], parameters=fit["parameters"], **how)
        res = model._fitted(choice, fit["cov_type"], warns=False)
        if isinstance(res._record, DaskRecord):
            res._record.restore(stored["survey"])
        return res
    except StorageError:
        raise
    except KeyError as error:
        raise StorageError(f"The file is damaged: it lacks {error}.") from None
    except Exception as error:  # a value of the wrong kind can fail anywhere
        raise StorageError(
            f"The file gives no model; it may be damaged: {error}"
        ) from error
