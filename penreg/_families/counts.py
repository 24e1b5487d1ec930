"""Families of counts. A likelihood is that of the total, weight times response."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.special import gammaln, rel_entr, xlogy

from penreg._arguments import number
from penreg._families.base import Family, Parameter, ResponseSums
from penreg._types import Array


class _Counts(Family):
    """The variance function is ``mu + quadratic * mu^2``."""

    known_scale = discrete = has_atoms = True

    @property
    @abc.abstractmethod
    def quadratic(self) -> float: ...

    @abc.abstractmethod
    def split(self, k: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        """The chances that the total is below a positive k, and that it is not."""

    @property
    def self_concordant(self) -> bool:
        return self.canonical  # w' / w = V'(mu), and w'' / w = 1 + 6 quadratic V(mu)

    def variance(self, mu: Array) -> Array:
        return mu * (1 + self.quadratic * mu)

    def variance_slope(self, mu: Array) -> Array:
        return 1 + 2 * self.quadratic * mu

    def kurtosis(self, mu: Array) -> Array:
        return 2 * self.quadratic + self.variance_slope(mu) ** 2 / self.variance(mu)

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        below, not_below = self.split(np.maximum(w * y, 1e-300), mu, w)
        not_above, above = self.split(w * y + 1, mu, w)
        return (1 - tie) * below + tie * not_above, tie * above + (1 - tie) * not_below


class Binomial(_Counts):
    name = "Binomial"
    spellings: ClassVar[tuple[str, ...]] = ("binomial",)
    default_link = canonical_link = "Logit"
    range, takes_trials, quadratic = (0.0, 1.0), True, -1.0
    if_overdispersed = "'quasibinomial'"

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        return 2 * w * (rel_entr(y, mu) + rel_entr(1 - y, 1 - mu))

    def deviance_at(self, y: Array, w: Array) -> Callable[[Array], Array]:
        if ((y == 0) | (y == 1)).all():  # then one logarithm a row is enough
            return lambda mu: -2 * w * np.log(np.abs(mu - (1 - y)))
        return super().deviance_at(y, w)

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1)
        return float(ways.sum() + w @ (xlogy(y, y) + xlogy(1 - y, 1 - y)))

    def split(self, k: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        rest = np.maximum(w - k + 1, 1e-300)
        return special.betainc(rest, k, 1 - mu), special.betainc(k, rest, mu)

    def invalid(self, y: Array) -> tuple[Array, str]:
        return (y < 0) | (y > 1), (
            "from 0 to 1 (for counts, write cbind(successes, failures), or pass "
            "proportions with the trials as weights)"
        )

    @property
    def fragile_link(self) -> bool:
        return not self.canonical

    def starting_mean(self, sums: ResponseSums) -> float:
        return (sums.mean * sums.n + 0.5) / (sums.n + 1)

    def deviance_unit(self, sums: ResponseSums) -> float:
        return sums.weight / sums.n


class Poisson(_Counts):
    name = "Poisson"
    spellings: ClassVar[tuple[str, ...]] = ("poisson",)
    default_link, quadratic = "Log", 0.0
    canonical_link: ClassVar[str | None] = "Log"
    if_overdispersed = "'nb' or 'quasipoisson'"

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        return 2 * w * (rel_entr(y, mu) - (y - mu))

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        total = w * y
        return float(np.sum(xlogy(total, total) - total - gammaln(total + 1)))

    def split(self, k: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        return special.gammaincc(k, w * mu), special.gammainc(k, w * mu)


class QuasiBinomial(Binomial):
    name, spellings = "QuasiBinomial", ("quasibinomial",)
    known_scale = has_likelihood = False


class QuasiPoisson(Poisson):
    name, spellings = "QuasiPoisson", ("quasipoisson",)
    known_scale = has_likelihood = False


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is ``mu + alpha mu^2``. At alpha = 0 it is the Poisson."""

    alpha: float = 1.0

    name, canonical_link = "NegativeBinomial", None
    spellings = "negativebinomial", "nb", "negative_binomial"
    parameters: ClassVar[Mapping[str, str | None]] = {"alpha": "alpha"}

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1e100)

    @property
    def quadratic(self) -> float:  # type: ignore[override]
        return self.alpha

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        if not self.alpha:
            return super().deviance(y, mu, w)
        size = 1 / self.alpha
        return 2 * w * (rel_entr(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size)))

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        poisson = super().saturated(y, w, scale)
        if not self.alpha:
            return poisson
        size = w / self.alpha
        extra = stirling_error(w * y + size) - stirling_error(size)
        return poisson + float(np.sum(extra - np.log1p(self.alpha * y) / 2))

    def split(self, k: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        if not self.alpha:
            return super().split(k, mu, w)
        size, q = w / self.alpha, 1 / (1 + self.alpha * mu)
        return special.betainc(size, k, q), special.betainc(
            k, size, self.alpha * mu * q
        )

    def searched(self, sums: ResponseSums) -> dict[str, Parameter]:
        # At the low end the extra variance, alpha * mean^2, is nothing beside the mean.
        mean = max(sums.absolute / sums.n, 1e-8)
        return {"alpha": Parameter(1 / (1 + np.sqrt(mean)), 1e-7 / mean, 1e6)}

    @property
    def note(self) -> str:
        how = "is estimated by REML, and held in tests and deletions"
        return (
            f"The variance is mu + alpha mu^2. alpha = {self.alpha:.4g} "
            f"{how if self.estimated else 'was given'}."
        )


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula; by a series where the two cancel."""
    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    return np.where(x < 100, direct, (1 / 12 - (1 / 360 - x**-2 / 1260) / x**2) / x)
