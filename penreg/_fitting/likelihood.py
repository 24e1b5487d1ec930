"""A family, bound to data and read as a function of the linear predictor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from penreg._families.base import Family
from penreg._lazy import cached_property
from penreg._solvers.base import normal_log_likelihood
from penreg._types import Array
from penreg.errors import NotDefinedError

_EDGE = 1e-13  # means stay this far from the ends of their range


@dataclass(frozen=True)
class Likelihood:
    """`eta` below is the linear predictor without the offset."""

    family: Family
    y: Array
    weights: Array
    offset: Array

    @property
    def known_scale(self) -> bool:
        return self.family.known_scale

    @cached_property
    def can_separate(self) -> bool:
        """Whether some response lies where no finite predictor reaches."""
        return self.family.counts and bool(np.isin(self.y, self.family.range).any())

    @property
    def canonical(self) -> bool:
        return self.family.canonical

    @property
    def has_units(self) -> bool:
        """Whether eta changes scale with the response."""
        return self.family.link.power is not None

    @property
    def fragile_link(self) -> bool:
        """Whether the family has a link on which iterations fail less often."""
        binomial = self.family.name == "Binomial"
        return self.family.link.name != "Logit" and (self.has_units or binomial)

    @cached_property
    def unit(self) -> float:
        """The size of one row's deviance, where the response's units make it small."""
        size = np.abs(self.y).mean(keepdims=True)
        if self.family.name == "Binomial" or not size[0]:
            return float(self.weights.mean())
        return float(
            self.weights.mean() * min(1, (size**2 / self.family.variance(size))[0])
        )

    @cached_property
    def _binary(self) -> bool:
        return self.family.name == "Binomial" and bool(np.isin(self.y, (0, 1)).all())

    def subset(self, rows: Array) -> "Likelihood":
        return Likelihood(
            self.family, self.y[rows], self.weights[rows], self.offset[rows]
        )

    def with_alpha(self, alpha: float) -> "Likelihood":
        return replace(self, family=replace(self.family, alpha=alpha))

    def reweighted(self, factor: Array) -> "Likelihood":
        return replace(self, weights=self.weights * factor)

    @cached_property
    def _bounds(self) -> Any:
        if self.has_units:
            return -np.inf, np.inf
        if self.family.link.name == "Log":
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
        if self.family.name == "Binomial":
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
        mu, (low, high) = self.mean(eta)[used], self.family.range
        if not (low < mu.min() and mu.max() < high):
            return np.inf
        with np.errstate(all="ignore"):
            if self._binary:
                value = -2 * (
                    self.weights[used] @ np.log(np.abs(mu - (1 - self.y[used])))
                )
            else:
                value = self.weights[used] @ self.family.unit_deviance(self.y[used], mu)
        return max(float(value), 0.0) if np.isfinite(value) else np.inf

    def deviance_residuals(self, eta: Array) -> Array:
        mu = self.mean(eta)
        squares = self.weights * self.family.unit_deviance(self.y, mu)
        return np.sign(self.y - mu) * np.sqrt(np.maximum(squares, 0.0))

    def log_likelihood(self, eta: Array, scale: float) -> float:
        deviance = self.deviance(eta)
        if self.family.quasi:
            raise NotDefinedError("A quasi family has no likelihood. Compare gcv.")
        if self.family.name == "Gaussian":
            return normal_log_likelihood(deviance, len(self.y), self.weights)
        if not scale:
            return np.inf
        return self.family.saturated(self.y, self.weights, scale) - deviance / scale / 2

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean."""
        with np.errstate(all="ignore"):
            return self.family.link.slope(self._total(eta))

    def score_and_information(self, eta: Array) -> tuple[Array, Array]:
        """The derivative of the log likelihood, and Fisher's weights."""
        mu = self.mean(eta)
        if self.canonical and not self.has_units:  # the slope is then the variance
            return self.weights * (self.y - mu), self.weights * self.family.variance(mu)
        with np.errstate(all="ignore"):
            slope = self.family.link.slope(self._total(eta))
            ratio = np.where(self.weights > 0, slope / self.family.variance(mu), 0.0)
        return self.weights * ratio * (self.y - mu), self.weights * ratio * slope

    def information(self, eta: Array) -> Array:
        return self.score_and_information(eta)[1]

    def curvature(self, eta: Array) -> Array:
        """The observed weights: minus the second derivative of the log likelihood."""
        if self.canonical:
            return self.information(eta)
        link, total, mu = self.family.link, self._total(eta), self.mean(eta)
        with np.errstate(all="ignore"):
            slope, variance = link.slope(total), self.family.variance(mu)
            bend = (
                link.bend(total) - slope**2 * self.family.variance_slope(mu) / variance
            )
            unit = (slope**2 - (self.y - mu) * bend) / variance
        return np.where(self.weights > 0, self.weights * unit, 0.0)

    def weight_slope(self, eta: Array, observed: bool) -> Array:
        """The derivative in eta of the observed weights, or of Fisher's."""
        if self.canonical:
            mu, sign = self.mean(eta), -1 if self.has_units else 1
            return (
                sign
                * self.weights
                * self.family.variance(mu)
                * self.family.variance_slope(mu)
            )
        # statsmodels' links stop at the second derivative.
        weights = self.curvature if observed else self.information
        step = 1e-5 * (np.abs(self._total(eta)) if self.has_units else 1.0)
        return (weights(eta + step) - weights(eta - step)) / (2 * step)

    @cached_property
    def varying_part(self) -> float:
        """The part of -2 log likelihood that the deviance omits, if it can vary."""
        if not self.family.estimates_alpha:
            return 0.0
        return -2 * self.family.saturated(self.y, self.weights, 1.0)

    @property
    def mean_response(self) -> float:
        return float(self.y.mean())

    @cached_property
    def weight_counts(self) -> tuple[Array, Array]:
        return np.unique(self.weights, return_counts=True)

    def restricted(self, deviance: float, free: float) -> tuple[float, float]:
        return restricted(self, len(self.y), deviance, free)


def restricted(at: Any, n: int, deviance: float, free: float) -> tuple[float, float]:
    """The part of -2 log REML that holds the scale, and the best scale."""
    if at.known_scale:
        return deviance + at.varying_part, 1.0
    if at.family.name != "Gamma":
        return gaussian_restricted(deviance, n - free)
    from scipy.optimize import brentq

    weights, counts = at.weight_counts
    deviance = max(deviance, 1e-12 * weights.mean())

    def slope(log_scale: float) -> float:
        k = weights / np.exp(log_scale)
        gap = np.where(
            k < 1e4, k * (np.log(k) - special.digamma(k)), 0.5 + 1 / (12 * k)
        )
        return 2 * counts @ gap - deviance / np.exp(log_scale) - free

    guess = np.log(deviance / (n - free))
    scale = np.exp(brentq(slope, guess - 10, guess + 10, xtol=1e-13))
    k = weights / scale
    saturated = counts @ (k * np.log(k) - k - special.gammaln(k))
    return deviance / scale - 2 * saturated - free * np.log(scale), scale


def gaussian_restricted(deviance: float, df: float) -> tuple[float, float]:
    scale = max(deviance, 1e-300) / df
    return df * np.log(scale), scale
