"""Distributions of the response: their variance, deviance, density and tails.

A row of weight w is the mean of w observations, so its variance is V(mu) / w.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from penreg._families.links import Link
from penreg._types import Array

_CANONICAL = {("Binomial", "Logit"), ("Poisson", "Log"), ("Gamma", "InversePower")}


@dataclass(frozen=True)
class Family:
    name: str  # as in statsmodels
    link: Link
    alpha: float = 0.0  # of the negative binomial, whose variance is mu + alpha mu^2
    estimates_alpha: bool = False
    quasi: bool = False  # only the variance is assumed, up to a scale

    @property
    def title(self) -> str:
        return "Quasi" * self.quasi + self.name

    @property
    def counts(self) -> bool:
        return self.name in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def known_scale(self) -> bool:
        return self.counts and not self.quasi

    @property
    def canonical(self) -> bool:
        return (self.name, self.link.name) in _CANONICAL

    @property
    def range(self) -> tuple[float, float]:
        """That of the mean."""
        low = -np.inf if self.name == "Gaussian" else 0.0
        return low, 1.0 if self.name == "Binomial" else np.inf

    @property
    def _quadratic(self) -> tuple[float, float, float]:
        """Every variance function is a + b mu + c mu^2."""
        known = {"Gaussian": (1, 0, 0), "Binomial": (0, 1, -1), "Gamma": (0, 0, 1)}
        return known.get(self.name, (0, 1, self.alpha))

    def variance(self, mu: Array) -> Array:
        a, b, c = self._quadratic
        return a + mu * (b + c * mu)

    def variance_slope(self, mu: Array) -> Array:
        _, b, c = self._quadratic
        return b + 2 * c * mu

    def kurtosis(self, mu: Array) -> Array:
        """The excess kurtosis of a count of unit weight."""
        return 2 * self._quadratic[2] + self.variance_slope(mu) ** 2 / self.variance(mu)

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        if self.name == "Gaussian":
            return (y - mu) ** 2
        if self.name == "Gamma":
            return 2 * ((y - mu) / mu - np.log(y / mu))
        if self.name == "Binomial":
            return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))
        rest = y - mu
        if self.alpha:
            size = 1 / self.alpha
            rest = (y + size) * np.log1p(rest / (mu + size))
        return 2 * (special.rel_entr(y, mu) - rest)

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        """The log likelihood when each mean equals its response.

        For counts it is that of the totals w y, since y is the mean of w counts.
        """
        gammaln, xlogy = special.gammaln, special.xlogy
        if self.name == "Gamma":
            k = w / scale
            return float(np.sum(k * np.log(k) - k - gammaln(k) - np.log(y)))
        if self.name == "Binomial":
            ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1)
            return float(ways.sum() + w @ (xlogy(y, y) + xlogy(1 - y, 1 - y)))
        total = w * y
        poisson = xlogy(total, total) - total - gammaln(total + 1)
        if not self.alpha:
            return float(poisson.sum())
        size = w / self.alpha
        extra = _stirling_error(total + size) - _stirling_error(size)
        return float(np.sum(poisson + extra - np.log1p(self.alpha * y) / 2))

    def tails(self, y: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        """The chances of a response below and above y; a tie counts half to each.

        `w` holds the weights over the scale.
        """
        if self.name == "Gamma":
            return special.gammainc(w, w * y / mu), special.gammaincc(w, w * y / mu)

        def split(k: Array) -> tuple[Array, Array]:
            """The chances that the count w y is below k, and that it is not."""
            a = np.maximum(k, 1e-300)
            if self.name == "Binomial":
                b, p, q = np.maximum(w - k + 1, 1e-300), mu, 1 - mu
            elif self.alpha:
                b, q = w / self.alpha, 1 / (1 + self.alpha * mu)
                p = self.alpha * mu * q
            else:
                return special.gammaincc(a, w * mu), special.gammainc(a, w * mu)
            return special.betainc(b, a, q), special.betainc(a, b, p)

        (below, not_below), (not_above, above) = split(w * y), split(w * y + 1)
        return (below + not_above) / 2, (above + not_below) / 2


def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula; by a series where the two cancel."""
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    return np.where(x < 100, direct, (1 / 12 - (1 / 360 - x**-2 / 1260) / x**2) / x)
