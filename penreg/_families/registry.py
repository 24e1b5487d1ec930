"""The list of families, and the way from `family=` or a saved file to one of them.

Least squares is written None throughout the package, since it needs no iterations.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from penreg._arguments import listing, one_of
from penreg._families import links
from penreg._families.base import Family
from penreg._families.continuous import Gamma, Gaussian
from penreg._families.counts import (
    Binomial,
    NegativeBinomial,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from penreg._families.links import Link
from penreg._families.scaled_t import ScaledT
from penreg._families.tweedie import Tweedie
from penreg._types import Array
from penreg.errors import ArgumentError, DataError

FAMILIES: tuple[type[Family], ...] = (
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    NegativeBinomial,
    QuasiBinomial,
    QuasiPoisson,
    ScaledT,
    Tweedie,
)
_BY_NAME = {kind.name: kind for kind in FAMILIES}
_BY_SPELLING = {word: kind for kind in FAMILIES for word in kind.spellings}
_LISTED = [kind.spellings[0] for kind in FAMILIES]
# Families of other libraries, each with the nearest here. One that is listed wins.
_NEAREST = {
    "inverse.gaussian": "family='gamma'",
    "inversegaussian": "family='gamma'",
    "betar": "family='quasibinomial'",
    "negbin": "family='nb', or statsmodels' NegativeBinomial(alpha=1 / theta)",
    "zip": "family='nb'",
    "gaulss": "family='gaussian' with cov_type='jackknife-bias'",
}


def resolve(family: Any, link: Any = None) -> Family | None:
    """Read the arguments `family` and `link`."""
    family = "gaussian" if family is None else family
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        family = family.__name__
    given = family if isinstance(family, str) else type(family).__name__
    word = given.lower().removesuffix("()")
    if word in _NEAREST and word not in _BY_SPELLING:
        raise ArgumentError(
            f"There is no {given} family. The nearest is {_NEAREST[word]}."
        )
    if isinstance(family, str):
        kind = _BY_SPELLING.get(word) or _BY_SPELLING[one_of("family", word, _LISTED)]
        chosen = links.resolve(kind.default_link if link is None else link)
        return _made(kind, chosen, dict.fromkeys(kind.parameters))
    if given not in _BY_NAME or not hasattr(family, "link"):
        raise ArgumentError(
            f"family must be one of {listing(_LISTED, 12)}, or a statsmodels family "
            f"such as these; got {given}."
        )
    if link is not None:
        raise ArgumentError("A statsmodels family has its own link; leave out link=.")
    kind = _BY_NAME[given]
    values = {k: key and getattr(family, key) for k, key in kind.parameters.items()}
    return _made(kind, links.resolve(family.link), values)


def _made(kind: type[Family], link: Link, values: Mapping[str, Any]) -> Family | None:
    """A parameter whose value is None is to be estimated."""
    if kind is Gaussian and link.power == 1:
        return None
    given = {name: v for name, v in values.items() if v is not None}
    return kind(link, tuple(name for name in values if name not in given), **given)


def describe(family: Family) -> dict[str, Any]:
    """The family as a saved file holds it."""
    return {
        "name": family.name,
        "link": family.link.name,
        "link_power": family.link.power,
        "parameters": family.values | dict.fromkeys(family.estimated),
    }


def restore(plain: Mapping[str, Any]) -> Family | None:
    """The reverse of `describe`."""
    kind = _BY_NAME[one_of("family", plain["name"], _BY_NAME)]
    link = links.named(plain["link"], plain["link_power"])
    return _made(kind, link, plain["parameters"])


def for_statsmodels(family: Family | None) -> Any:
    return (family or Gaussian(links.named("Identity"))).for_statsmodels()


def takes_trials(family: Family | None) -> bool:
    return family is not None and family.takes_trials


def check_response(family: Family, y: Array, name: Any, index: pd.Index) -> None:
    bad, rule = family.invalid(y)
    if bad.any():
        raise DataError(
            f"For the {family.name} family the response {name!r} must be {rule}. It "
            f"is not in rows {listing(index[bad])}."
        )
