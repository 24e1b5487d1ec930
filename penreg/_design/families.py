"""The `family` argument: reading it, checking the response, and saving it."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from penreg._checks import listing, one_of
from penreg._types import Array
from penreg.errors import ArgumentError, DataError

_NAMES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "negativebinomial": "NegativeBinomial",
    "negative_binomial": "NegativeBinomial",
}
_LINKS = (
    *("Logit", "Probit", "CLogLog", "LogLog", "Cauchy"),
    *("Log", "Identity", "Sqrt", "InversePower", "Power"),
)


def resolve(family: Any) -> Any:
    """A private statsmodels family, or None for least squares."""
    if family is None or (isinstance(family, str) and family == "gaussian"):
        return None
    from statsmodels.genmod import families

    if isinstance(family, str):
        family = getattr(families, _NAMES[one_of("family", family, _NAMES)])
    if isinstance(family, type) and issubclass(family, families.Family):
        negative = family is families.NegativeBinomial
        family = family(alpha=1.0) if negative else family()
    if type(family).__name__ not in _NAMES.values() or not hasattr(family, "link"):
        raise ArgumentError(
            f"family must be one of {listing(list(_NAMES)[:-1])}, by name or as a "
            f"statsmodels family; got {type(family).__name__}."
        )
    plain = describe(family)
    if (plain["name"], plain["link"]) == ("Gaussian", "Identity"):
        return None
    return restore(plain)


def describe(family: Any) -> dict[str, Any]:
    # Older statsmodels has lower-case subclasses of each link.
    own: Any = type(family.link)
    link = own.__base__.__name__ if own.__name__.islower() else own.__name__
    if link not in _LINKS or not own.__module__.startswith("statsmodels"):
        raise ArgumentError(
            f"The link must be one of {listing(_LINKS, 12)}; got {link}."
        )
    plain = {"name": type(family).__name__, "link": link}
    if link == "Power":
        plain["power"] = float(family.link.power)
    if plain["name"] == "NegativeBinomial":
        plain["alpha"] = float(family.alpha)
    return plain


def restore(plain: dict[str, Any]) -> Any:
    from statsmodels.genmod import families

    options = copy.copy(plain)
    name = one_of("family", options.pop("name"), _NAMES.values())
    kind = getattr(families.links, one_of("link", options.pop("link"), _LINKS))
    link = kind(options.pop("power")) if "power" in options else kind()
    return getattr(families, name)(link, check_link=False, **options)


def is_binomial(family: Any) -> bool:
    return type(family).__name__ == "Binomial"


def check_response(family: Any, y: Array, name: Any, index: pd.Index) -> None:
    kind = type(family).__name__
    if kind == "Binomial":
        bad, rule = (
            (y < 0) | (y > 1),
            "from 0 to 1 (for counts, pass proportions with the trials as weights)",
        )
    elif kind == "Gamma":
        bad, rule = y <= 0, "positive"
    else:
        bad, rule = (y < 0) & np.array(kind != "Gaussian"), "zero or more"
    if bad.any():
        raise DataError(
            f"For the {kind} family the response {name!r} must be {rule}. It is not "
            f"in rows {listing(index[bad])}."
        )
