"""The base of the families, which hold all that depends on the distribution.

Weights are precisions. A row of weight w is the mean of w observations, so its
variance is V(mu) / w times the scale.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from penreg._families.links import Link
from penreg._types import Array


class Parameter(NamedTuple):
    """The start and bounds of the search for a family's parameter, such as nu.

    The search is on the log of its distance from `origin`, and ends at `low` or `high`.
    """

    start: float
    low: float
    high: float
    origin: float = 0.0


class ResponseSums(NamedTuple):
    """Sums over all rows that do not depend on the coefficients. They add by field."""

    n: int
    weight: float
    weighted: float  # of w y
    absolute: float  # of |y|
    at_edge: int  # responses at an end of the range, which no finite predictor reaches
    own: Any  # the family's own statistics, from `Family.summarize`

    @property
    def mean(self) -> float:
        return self.weighted / self.weight


@dataclass(frozen=True)
class Family(abc.ABC):
    """An exponential family by default; another overrides the score and curvature.

    Each of its further `parameters` is a field. Those named in `estimated` are chosen
    by REML, together with lam.
    """

    link: Link
    estimated: tuple[str, ...] = ()
    origin: float = 0.0  # taken off the response during IRLS, if it `shifts`

    name: ClassVar[str]  # as it is printed and saved
    spellings: ClassVar[tuple[str, ...]]  # that `family=` accepts; the first is listed
    default_link: ClassVar[str]
    canonical_link: ClassVar[str | None] = None
    range: ClassVar[tuple[float, float]] = 0.0, np.inf  # of the mean
    known_scale: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True  # False if only the variance is assumed
    discrete: ClassVar[bool] = False  # whether weight times response is a count
    has_atoms: ClassVar[bool] = False  # whether a single value can have a chance
    normal: ClassVar[bool] = False  # studentized residuals then follow t
    # Whether far rows lose their pull, so that the likelihood may have several maxima.
    redescends: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False  # cbind(), or a response of two labels
    # For each parameter, its name in statsmodels' family; None if it has none there.
    parameters: ClassVar[Mapping[str, str | None]] = {}
    if_overdispersed: ClassVar[str] = ""  # the families that check() suggests instead

    # The distribution.

    @abc.abstractmethod
    def variance(self, mu: Array) -> Array: ...

    @abc.abstractmethod
    def variance_slope(self, mu: Array) -> Array:
        """The derivative of the variance function."""

    @abc.abstractmethod
    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        """Each row's share of the deviance."""

    @abc.abstractmethod
    def saturated(self, y: Array, w: Array, scale: float) -> float:
        """The log likelihood when each mean equals its response."""

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        """The chances of a response below and above y.

        `w` holds the weights over the scale. Of the chance of y itself, the share `tie`
        counts as below, and the rest as above.
        """
        raise NotImplementedError

    def kurtosis(self, mu: Array) -> Array:
        """The excess kurtosis at unit weight, if the family can be overdispersed."""
        raise NotImplementedError

    def invalid(self, y: Array) -> tuple[Array, str]:
        """Which responses cannot occur, and the rule that they break."""
        return y < self.range[0], "zero or more"

    # Derivatives of the log likelihood in the mean, at unit scale.

    def score(self, y: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        """The first derivative, and Fisher's information."""
        information = w / self.variance(mu)
        return information * (y - mu), information

    def curvature(self, y: Array, mu: Array, w: Array) -> Array:
        """Minus the second derivative: the observed information."""
        variance = self.variance(mu)
        return w / variance * (1 + (y - mu) * self.variance_slope(mu) / variance)

    def safe_curvature(self, y: Array, mu: Array, w: Array) -> Array:
        """Positive weights, used if the observed Hessian is not positive definite."""
        return self.score(y, mu, w)[1]

    def robustness(self, y: Array, mu: Array, w: Array) -> Array:
        """The share of its weight that each row keeps, in a family that discounts."""
        return np.ones(len(y))

    # The iterations.

    @property
    def canonical(self) -> bool:
        """Whether the observed and the expected information are equal."""
        return self.link.name == self.canonical_link

    @property
    def self_concordant(self) -> bool:
        """Whether the link is canonical and a row's weight w changes slowly.

        The first two derivatives of w in eta must be at most w in size. Then w changes
        by at most the factor exp(|u|) when eta moves by u.
        """
        return False

    @property
    def shifts(self) -> bool:
        """Whether adding a constant to the response only adds it to the predictor."""
        return self.link.power == 1 and self.range[0] == -np.inf

    @property
    def fragile_link(self) -> bool:
        """Whether the link is a power, on which IRLS fails more often."""
        return self.link.power is not None

    def deviance_at(self, y: Array, w: Array) -> Callable[[Array], Array]:
        """`deviance` as a function of the means, with what depends on y done once."""
        return lambda mu: self.deviance(y, mu, w)

    def predictor_unit(self, eta: Array, w: Array) -> Array:
        """Under a power link, a change of eta over which the weights change much."""
        return np.abs(eta)

    def starting_mean(self, sums: ResponseSums) -> float:
        return sums.mean or 0.1

    def first_means(self, y: Array, centre: float) -> Array:
        """Means near the responses, but inside the range, from which IRLS sets out."""
        return (y + centre) / 2

    def deviance_unit(self, sums: ResponseSums) -> float:
        """A typical row's deviance, which keeps IRLS's tolerance above zero."""
        size, weight = np.array(sums.absolute / sums.n), sums.weight / sums.n
        return float(weight * min(1, size**2 / self.variance(size))) if size else weight

    # The scale, and further parameters.

    def summarize(self, y: Array, w: Array) -> Any:
        """Sums over rows, for `restricted` and `searched`. They must add with +."""
        return 0.0

    def restricted(
        self,
        deviance: float,
        free: float,
        sums: ResponseSums,
        saturated: Callable[[float], float],
    ) -> tuple[float, float]:
        """The part of -2 log REML that holds the scale, and the best scale.

        `deviance` includes the penalty, and `free` counts unpenalized coefficients.
        Terms that depend on neither lam nor an estimated parameter may be left out.
        """
        if not self.known_scale:
            scale = max(deviance, 1e-300) / (sums.n - free)
            return (sums.n - free) * np.log(scale), scale
        return deviance - (2 * saturated(1.0) if self.estimated else 0.0), 1.0

    def held_scale(self, sums: ResponseSums) -> float:
        """The scale, in a family that has a parameter `dispersion`."""
        raise NotImplementedError

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        """The scale at which llf is reported, given Pearson's estimate."""
        return scale

    def searched(self, sums: ResponseSums) -> dict[str, Parameter]:
        """Where to look for each of the `parameters`."""
        return {}

    @property
    def charged(self) -> int:
        """How many parameters AIC counts: as in statsmodels, not the scale."""
        return len(set(self.estimated) - {"dispersion"})

    @property
    def values(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.parameters}

    # For the user.

    @property
    def note(self) -> str:
        """A sentence for the summary about the further parameters, if there are any."""
        return ""

    def for_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        given = {key: getattr(self, own) for own, key in self.parameters.items() if key}
        kind = getattr(families, self.name.removeprefix("Quasi"))
        return kind(self.link.for_statsmodels(), check_link=False, **given)
