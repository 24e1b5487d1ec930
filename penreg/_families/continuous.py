"""The Gaussian and gamma families."""

from collections import Counter
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from penreg._families.base import Family, ResponseSums
from penreg._types import Array


class Gaussian(Family):
    """With the identity link it is least squares, which needs no family."""

    name, default_link = "Gaussian", "Identity"
    spellings: ClassVar[tuple[str, ...]] = ("gaussian",)
    range, normal = (-np.inf, np.inf), True

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def variance_slope(self, mu: Array) -> Array:
        return np.zeros_like(mu)

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        return w * (y - mu) ** 2

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        return float(np.log(w).sum() - len(y) * np.log(2 * np.pi * scale)) / 2

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        z = (y - mu) * np.sqrt(w)
        return special.ndtr(z), special.ndtr(-z)

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        return deviance / n


class Gamma(Family):
    name, spellings = "Gamma", ("gamma",)
    default_link = canonical_link = "InversePower"

    def variance(self, mu: Array) -> Array:
        return mu * mu

    def variance_slope(self, mu: Array) -> Array:
        return 2 * mu

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        return 2 * w * ((y - mu) / mu - np.log(y / mu))

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        return float(np.sum(_log_peak(w / scale) - np.log(y)))

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        return special.gammainc(w, w * y / mu), special.gammaincc(w, w * y / mu)

    def invalid(self, y: Array) -> tuple[Array, str]:
        return y <= 0, "positive"

    def summarize(self, y: Array, w: Array) -> Counter[tuple[str, float]]:
        """The count and sum of the weights, in bins a thousandth wide."""
        bins, which = np.unique(np.round(1000 * np.log(w)), return_inverse=True)
        totals = {"rows": np.bincount(which), "weight": np.bincount(which, w)}
        return Counter(
            {(k, b): v[j] for k, v in totals.items() for j, b in enumerate(bins)}
        )

    def restricted(
        self,
        deviance: float,
        free: float,
        sums: ResponseSums,
        saturated: Callable[[float], float],
    ) -> tuple[float, float]:
        """The scale is the root of the criterion's derivative, found with no pass."""
        from scipy.optimize import brentq

        bins = [b for key, b in sums.own if key == "rows"]
        counts = np.array([sums.own["rows", b] for b in bins])
        weights = np.array([sums.own["weight", b] for b in bins]) / counts
        deviance = max(deviance, 1e-12 * weights.mean())

        def slope(log_scale: float) -> float:
            k = weights / np.exp(log_scale)
            direct = k * (np.log(k) - special.digamma(k))
            gap = np.where(k < 1e4, direct, 0.5 + 1 / (12 * k))
            return 2 * counts @ gap - deviance / np.exp(log_scale) - free

        guess = np.log(deviance / (sums.n - free))
        scale = np.exp(brentq(slope, guess - 10, guess + 10, xtol=1e-13))
        peaks = counts @ _log_peak(weights / scale)
        return deviance / scale - 2 * peaks - free * np.log(scale), scale


def _log_peak(shape: Array) -> Array:
    """The log density at 1 of a gamma variable whose mean is 1."""
    return shape * np.log(shape) - shape - special.gammaln(shape)
