"""The `family` argument: reading it, checking the response, and saving it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import listing, number, one_of
from penreg._families import links
from penreg._families.base import Family
from penreg._families.links import Link
from penreg._types import Array
from penreg.errors import ArgumentError, DataError

_NAMES: dict[str, dict[str, Any]] = {
    "gaussian": {"name": "Gaussian", "link": "Identity"},
    "binomial": {"name": "Binomial", "link": "Logit"},
    "poisson": {"name": "Poisson", "link": "Log"},
    "gamma": {"name": "Gamma", "link": "InversePower"},
    "negativebinomial": {
        "name": "NegativeBinomial",
        "link": "Log",
        "parameters": {"alpha": None},
    },
    "quasibinomial": {"name": "Binomial", "link": "Logit", "quasi": True},
    "quasipoisson": {"name": "Poisson", "link": "Log", "quasi": True},
}
_SYNONYMS = dict.fromkeys(("nb", "negative_binomial"), "negativebinomial")
_CLASSES = {plain["name"] for plain in _NAMES.values()}
_NEAREST = {
    "tw": "family='quasipoisson', or 'gamma' for a positive response",
    "tweedie": "family='quasipoisson', or 'gamma' for a positive response",
    "inverse.gaussian": "family='gamma'",
    "inversegaussian": "family='gamma'",
    "betar": "family='quasibinomial'",
    "negbin": "family='nb', or statsmodels' NegativeBinomial(alpha=1 / theta)",
    "zip": "family='nb'",
    "scat": "family='gaussian' with cov_type='jackknife-bias'",
    "gaulss": "family='gaussian' with cov_type='jackknife-bias'",
}


def resolve(family: Any) -> Family | None:
    """None for least squares."""
    if family is None:
        return None
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        family = family.__name__
    kind = family if isinstance(family, str) else type(family).__name__
    name = kind.lower().removesuffix("()")
    if name in _NEAREST:
        raise ArgumentError(
            f"There is no {kind} family. The nearest is {_NEAREST[name]}."
        )
    if isinstance(family, str):
        return restore(_NAMES[one_of("family", _SYNONYMS.get(name, name), _NAMES)])
    if kind not in _CLASSES or not hasattr(family, "link"):
        raise ArgumentError(
            f"family must be one of {listing(list(_NAMES))}, or a statsmodels family "
            f"such as these; got {kind}."
        )
    # Older statsmodels has lower-case subclasses of each link.
    own: Any = type(family.link)
    link = own.__base__.__name__ if own.__name__.islower() else own.__name__
    if link not in links.NAMES or not own.__module__.startswith("statsmodels"):
        raise ArgumentError(
            f"The link must be one of {listing(links.NAMES, 12)}; got {link}."
        )
    given = {
        "link_power": getattr(family.link, "power", None),
        "parameters": {"alpha": getattr(family, "alpha", 0.0)},
    }
    return restore({"name": kind, "link": link, **given})


def restore(plain: Mapping[str, Any]) -> Family | None:
    """The reverse of `describe`. An alpha of None is to be estimated."""
    name, link = (
        one_of("family", plain["name"], _CLASSES),
        one_of("link", plain["link"], links.NAMES),
    )
    power = links.POWERS.get(link)
    if link == "Power" and not (
        power := number("power", plain["link_power"], -100, 100)
    ):
        raise ArgumentError(
            "The power of a link cannot be 0. Its limit is the Log link."
        )
    if name == "Gaussian" and power == 1:
        return None
    found = Family(name, Link(link, power), quasi=bool(plain.get("quasi")))
    if name != "NegativeBinomial":
        return found
    if plain["parameters"]["alpha"] is None:
        return replace(found, alpha=1.0, estimates_alpha=True)
    return replace(found, alpha=number("alpha", plain["parameters"]["alpha"], 0, 1e100))


def describe(family: Family) -> dict[str, Any]:
    alpha = None if family.estimates_alpha else family.alpha
    return {
        "name": family.name,
        "link": family.link.name,
        "link_power": family.link.power,
        "parameters": {"alpha": alpha} if family.name == "NegativeBinomial" else {},
        "quasi": family.quasi,
    }


def for_statsmodels(family: Family | None) -> Any:
    from statsmodels.genmod import families

    if family is None:
        return families.Gaussian()
    kind = getattr(families.links, family.link.name)
    link = kind(family.link.power) if family.link.name == "Power" else kind()
    options = {"alpha": family.alpha} if family.name == "NegativeBinomial" else {}
    return getattr(families, family.name)(link, check_link=False, **options)


def is_binomial(family: Family | None) -> bool:
    return family is not None and family.name == "Binomial"


def check_response(family: Family, y: Array, name: Any, index: pd.Index) -> None:
    kind = family.name
    if kind == "Binomial":
        bad, rule = (
            (y < 0) | (y > 1),
            "from 0 to 1 (for counts, write cbind(successes, failures), or pass "
            "proportions with the trials as weights)",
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
