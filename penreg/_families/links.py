"""Link functions, with the derivatives of their inverses.

statsmodels' links clip means at 2e-16, which a response in small units can pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from penreg._arguments import listing, number, one_of
from penreg._types import Array
from penreg.errors import ArgumentError

# The name of each link that is a power of the mean, with that power.
POWERS = {"Identity": 1.0, "Sqrt": 0.5, "InversePower": -1.0}


def _normal(eta: Array) -> Array:
    return np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)


Function = Callable[[Array], Array]
# The link, its inverse, that inverse's slope, and the slope's relative derivative.
_FUNCTIONS: dict[str, tuple[Function, Function, Function, Function]] = {
    "Log": (np.log, np.exp, np.exp, np.ones_like),
    "Logit": (
        special.logit,
        special.expit,
        lambda eta: 0.25 / np.cosh(eta / 2) ** 2,
        lambda eta: -np.tanh(eta / 2),
    ),
    "Probit": (special.ndtri, special.ndtr, _normal, np.negative),
    "CLogLog": (
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        lambda eta: -np.expm1(eta),
    ),
    "LogLog": (
        lambda mu: -np.log(-np.log(mu)),
        lambda eta: np.exp(-np.exp(-eta)),
        lambda eta: np.exp(-eta - np.exp(-eta)),
        lambda eta: np.expm1(-eta),
    ),
    "Cauchy": (
        lambda mu: -1 / np.tan(np.pi * mu),
        lambda eta: np.arctan2(1, -eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta * eta)),
        lambda eta: -2 * eta / (1 + eta * eta),
    ),
}
NAMES = (*_FUNCTIONS, *POWERS, "Power")


@dataclass(frozen=True)
class Link:
    """Named as in statsmodels. `power` is None unless eta is a power of the mean."""

    name: str
    power: float | None = None

    def __call__(self, mu: Array) -> Array:
        return _FUNCTIONS[self.name][0](mu) if self.power is None else mu**self.power

    def inverse(self, eta: Array) -> Array:
        if self.power is None:
            return _FUNCTIONS[self.name][1](eta)
        return eta ** (1 / self.power)

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean in eta."""
        if self.power is None:
            return _FUNCTIONS[self.name][2](eta)
        return eta ** (1 / self.power - 1) / self.power

    def bend(self, eta: Array) -> Array:
        """Its second derivative."""
        if self.power is None:
            return self.slope(eta) * _FUNCTIONS[self.name][3](eta)
        k = 1 / self.power
        return np.zeros_like(eta) if k == 1 else k * (k - 1) * eta ** (k - 2)

    def for_statsmodels(self) -> Any:
        from statsmodels.genmod.families import links

        kind = getattr(links, self.name)
        return kind(self.power) if self.name == "Power" else kind()


_SPELLINGS = {name.lower(): name for name in (*_FUNCTIONS, *POWERS)} | {
    "inverse": "InversePower",
    "cauchit": "Cauchy",
}


def named(name: str, power: Any = None) -> Link:
    """The link of this statsmodels name. Only "Power" reads `power`."""
    if one_of("link", name, NAMES) != "Power":
        return Link(name, POWERS.get(name))
    if not (power := number("power", power, -100, 100)):
        raise ArgumentError(
            "The power of a link cannot be 0. Its limit is the Log link."
        )
    return Link(name, power)


def resolve(link: Any) -> Link:
    """Read a link that is given by name, in any case, or as one of statsmodels'."""
    if isinstance(link, str):
        return named(_SPELLINGS[one_of("link", link.lower(), _SPELLINGS)])
    kind: Any = link if isinstance(link, type) else type(link)
    # Older statsmodels has lower-case subclasses of each link.
    name = kind.__base__.__name__ if kind.__name__.islower() else kind.__name__
    if name not in NAMES or not kind.__module__.startswith("statsmodels"):
        raise ArgumentError(
            f"The link must be one of {listing(NAMES, 12)}; got {name}."
        )
    return named(name, getattr(link, "power", None))
