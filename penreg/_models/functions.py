"""The functions that work on finished models and fits."""

import os
from typing import IO, Any

from penreg._dask.moments import Moments
from penreg._dask.record import DaskRecord
from penreg._dask.sample import rowless_sample
from penreg._data import arrays, piped
from penreg._data.sample import Sample
from penreg._families import registry as families
from penreg._formulas import design
from penreg._models.base import Model
from penreg._models.gam import GAM
from penreg._models.penalized import PenalizedRegression
from penreg._models.ridge import Ridge
from penreg._models.splines import SmoothingSpline, ThinPlateSpline
from penreg._models.unpenalized import GLM, OLS
from penreg._results.base import Results
from penreg._selection.one_lam import Choice
from penreg._storage import archive
from penreg.errors import StorageError

_MODELS: dict[str, type[Model[Any]]] = {
    model._kind: model
    for model in (Ridge, PenalizedRegression, SmoothingSpline, ThinPlateSpline, GAM)
} | {"ols": OLS, "glm": GLM}


@archive.opens_pickles
def load(path: str | os.PathLike[str] | IO[bytes]) -> Model[Any] | Results[Any]:
    """Read a model or a fit that ``save`` wrote.

    The file may hold a formula or a pipeline's pickled steps, and both run code: load
    only what you trust.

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
        elif "piped" in recipe:
            sample = piped.from_recipe(recipe)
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
