"""A statsmodels family, bound to data and read as a function of the predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from penreg._solvers.gaussian import normal_log_likelihood
from penreg._types import Array

_CANONICAL = {("Binomial", "Logit"), ("Poisson", "Log"), ("Gamma", "InversePower")}
_EDGE = 1e-13  # means stay this far from the ends of their range


@dataclass(frozen=True)
class Likelihood:
    """`eta` below is the linear predictor without the offset."""

    family: Any
    y: Array
    weights: Array
    offset: Array

    @cached_property
    def _names(self) -> tuple[str, str]:
        return type(self.family).__name__, type(self.family.link).__name__

    @property
    def known_scale(self) -> bool:
        return self._names[0] in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def can_separate(self) -> bool:
        """Whether some response lies where no finite predictor reaches."""
        return self.known_scale and bool(np.isin(self.y, (0, 1)).any())

    @property
    def canonical(self) -> bool:
        return self._names in _CANONICAL

    @property
    def has_units(self) -> bool:
        """Whether eta changes scale with the response."""
        return hasattr(self.family.link, "power")

    @property
    def falls(self) -> bool:
        """Whether the mean falls as eta rises."""
        return getattr(self.family.link, "power", 1) < 0

    @property
    def fragile_link(self) -> bool:
        """Whether the family has a link on which iterations fail less often."""
        binomial = self._names[0] == "Binomial"
        return self._names[1] != "Logit" and (self.has_units or binomial)

    def reweighted(self, factor: Array) -> "Likelihood":
        return replace(self, weights=self.weights * factor)

    @cached_property
    def _bounds(self) -> Any:
        if self.has_units:
            return -np.inf, np.inf
        if self._names[1] == "Log":
            return np.log(_EDGE * (np.abs(self.y).mean() or 1.0)), 300.0
        return self.family.link(np.array([_EDGE, 1 - _EDGE]))

    def _total(self, eta: Array) -> Array:
        return np.clip(eta + self.offset, *self._bounds)

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.link.inverse(self._total(eta))

    def starts(self) -> Array:
        """Two guesses at eta, as columns: near each response, and their mean."""
        centre = np.average(self.y, weights=self.weights)
        if self._names[0] == "Binomial":
            centre = (centre * len(self.y) + 0.5) / (len(self.y) + 1)
        centre = centre or 0.1
        means = np.column_stack([(self.y + centre) / 2, np.full(len(self.y), centre)])
        with np.errstate(all="ignore"):
            eta = self.family.link(means)
        eta = np.where(np.isfinite(eta), eta, eta[:, 1:])
        return eta - self.offset[:, None]

    def deviance(self, eta: Array) -> float:
        """Infinite where a mean is outside the family's range."""
        used = slice(None) if self.weights.all() else self.weights > 0
        mu, name = self.mean(eta)[used], self._names[0]
        if name != "Gaussian" and not mu.min() > 0:
            return np.inf
        if name == "Binomial" and not mu.max() < 1:
            return np.inf
        y, weights = self.y[used], self.weights[used]
        with np.errstate(all="ignore"):
            if name == "Gamma":  # statsmodels clips y / mu, which a tiny y can reach
                value = 2 * weights @ ((y - mu) / mu - np.log(y / mu))
            else:
                value = self.family.deviance(y, mu, var_weights=weights)
        return max(float(value), 0.0) if np.isfinite(value) else np.inf

    def deviance_residuals(self, eta: Array) -> Array:
        return self.family.resid_dev(self.y, self.mean(eta), var_weights=self.weights)

    def log_likelihood(self, eta: Array, scale: float) -> float:
        y, w, mu = self.y, self.weights, self.mean(eta)
        if self._names[0] == "Gaussian":
            return normal_log_likelihood(self.deviance(eta), len(y), w)
        if self._names[0] != "Binomial":
            return float(self.family.loglike(y, mu, var_weights=w, scale=scale))
        gammaln = special.gammaln
        ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1)
        kernel = special.xlogy(y, mu) + special.xlog1py(1 - y, -mu)
        return float(ways.sum() + w @ kernel)

    def score_and_information(self, eta: Array) -> tuple[Array, Array]:
        """The derivative of the log likelihood, and Fisher's weights."""
        mu = self.mean(eta)
        with np.errstate(all="ignore"):
            slope = self.family.link.inverse_deriv(self._total(eta))
            ratio = np.where(self.weights > 0, slope / self._variance(mu), 0.0)
        return self.weights * ratio * (self.y - mu), self.weights * ratio * slope

    def information(self, eta: Array) -> Array:
        return self.score_and_information(eta)[1]

    def curvature(self, eta: Array) -> Array:
        """The observed weights: minus the second derivative of the log likelihood."""
        if self.canonical:
            return self.information(eta)
        link, total, mu = self.family.link, self._total(eta), self.mean(eta)
        with np.errstate(all="ignore"):
            slope, variance = link.inverse_deriv(total), self._variance(mu)
            bend = (
                link.inverse_deriv2(total)
                - slope**2 * self._variance_slope(mu) / variance
            )
            unit = (slope**2 - (self.y - mu) * bend) / variance
        return np.where(self.weights > 0, self.weights * unit, 0.0)

    def weight_slope(self, eta: Array, observed: bool) -> Array:
        """The derivative in eta of the observed weights, or of Fisher's."""
        if self.canonical:
            mu, slope = self.mean(eta), self.family.link.inverse_deriv(self._total(eta))
            return (
                self.weights
                * slope**3
                * self._variance_slope(mu)
                / self._variance(mu) ** 2
            )
        # statsmodels' links stop at the second derivative.
        weights = self.curvature if observed else self.information
        step = 1e-5 * (np.abs(self._total(eta)) if self.has_units else 1.0)
        return (weights(eta + step) - weights(eta - step)) / (2 * step)

    @cached_property
    def _quadratic(self) -> Array:
        """Every supported variance function is a + b mu + c mu^2."""
        alpha = getattr(self.family, "alpha", 0.0)
        return np.array(
            {
                "Gaussian": (1, 0, 0),
                "Binomial": (0, 1, -1),
                "Poisson": (0, 1, 0),
                "Gamma": (0, 0, 1),
                "NegativeBinomial": (0, 1, alpha),
            }[self._names[0]]
        )

    def _variance(self, mu: Array) -> Array:
        a, b, c = self._quadratic
        return a + mu * (b + c * mu)

    def _variance_slope(self, mu: Array) -> Array:
        _, b, c = self._quadratic
        return b + 2 * c * mu

    def restricted(self, deviance: float, free: int) -> tuple[float, float]:
        """The part of -2 log REML that holds the scale, and the best scale."""
        if self.known_scale:
            return deviance, 1.0
        if self._names[0] == "Gaussian":
            return gaussian_restricted(deviance, len(self.y) - free)
        from scipy.optimize import brentq

        weights, counts = np.unique(self.weights, return_counts=True)
        deviance = max(deviance, 1e-12 * weights.mean())

        def slope(log_scale: float) -> float:
            k = weights / np.exp(log_scale)
            gap = np.where(
                k < 1e4, k * (np.log(k) - special.digamma(k)), 0.5 + 1 / (12 * k)
            )
            return 2 * counts @ gap - deviance / np.exp(log_scale) - free

        guess = np.log(deviance / (len(self.y) - free))
        scale = np.exp(brentq(slope, guess - 10, guess + 10, xtol=1e-13))
        k = weights / scale
        saturated = counts @ (k * np.log(k) - k - special.gammaln(k))
        return deviance / scale - 2 * saturated - free * np.log(scale), scale


def gaussian_restricted(deviance: float, df: int) -> tuple[float, float]:
    scale = max(deviance, 1e-300) / df
    return df * np.log(scale), scale
