"""The likelihood of some rows, as a function of their linear predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg._families.base import Family, ResponseSums
from penreg._lazy import cached_property
from penreg._solvers.observations import Observations
from penreg._types import Array

_EDGE = 1e-13  # means stay this far from the ends of their range


def response_sums(family: Family, rows: Observations) -> ResponseSums:
    y, w = rows.y, rows.precisions
    at_edge = sum(np.count_nonzero(y == end) for end in family.range)
    totals = map(float, (w.sum(), w @ y, np.abs(y).sum()))
    return ResponseSums._make([len(y), *totals, at_edge, family.summarize(y, w)])


@dataclass(frozen=True)
class Likelihood:
    """`eta` below is the linear predictor without the offset.

    The response, the means and eta are all measured from the family's `origin`.

    `sums` are those of the whole data, of which these rows may be a part. `factor`
    multiplies each row's log likelihood, and 0 deletes the row.
    """

    family: Family
    y: Array
    weights: Array
    offset: Array
    sums: ResponseSums
    factor: Array | None = None

    @classmethod
    def of(
        cls,
        family: Family,
        rows: Observations,
        sums: ResponseSums,
        factor: Array | None = None,
    ) -> "Likelihood":
        offset = np.broadcast_to(0.0, rows.n) if rows.offset is None else rows.offset
        y = rows.y - family.origin if family.origin else rows.y
        return cls(family, y, rows.precisions, offset, sums, factor)

    @property
    def has_units(self) -> bool:
        """Whether eta changes scale with the response."""
        return self.family.link.power is not None

    @cached_property
    def _bounds(self) -> Any:
        if self.has_units:
            return -np.inf, np.inf
        if self.family.link.name == "Log":
            return np.log(_EDGE * (self.sums.absolute / self.sums.n or 1.0)), 300.0
        return self.family.link(np.array([_EDGE, 1 - _EDGE]))

    def _total(self, eta: Array) -> Array:
        return (eta + self.offset).clip(*self._bounds)

    def _counted(self, values: Array) -> Array:
        """Times `factor`. A deleted row counts for nothing, even where it is NaN."""
        if self.factor is None:
            return values
        return np.where(self.factor > 0, values, 0.0) * self.factor

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.link.inverse(self._total(eta))

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean."""
        with np.errstate(all="ignore"):
            return self.family.link.slope(self._total(eta))

    def starts(self) -> tuple[Array, Array]:
        """Two guesses at eta: near each response, and at the mean of all."""
        centre = self.family.starting_mean(self.sums) - self.family.origin
        link = self.family.link
        with np.errstate(all="ignore"):
            near, level = (
                link(self.family.first_means(self.y, centre)),
                link(np.array(centre)),
            )
        return np.where(
            np.isfinite(near), near, level
        ) - self.offset, level - self.offset

    def deviances(self, mu: Array) -> Array:
        return self.family.deviance(self.y, mu, self.weights)

    def deviance(self, eta: Array) -> float:
        """Infinite where a mean is outside the family's range."""
        mu, (low, high) = self.mean(eta), self.family.range
        used = mu if self.factor is None else mu[self.factor > 0]
        if not (low < used.min(initial=np.inf) and used.max(initial=-np.inf) < high):
            return np.inf
        with np.errstate(all="ignore"):
            value = self._counted(self._deviance_at(mu)).sum()
        return max(float(value), 0.0) if np.isfinite(value) else np.inf

    @cached_property
    def _deviance_at(self) -> Any:
        return self.family.deviance_at(self.y, self.weights)

    def deviance_residuals(self, eta: Array) -> Array:
        mu = self.mean(eta)
        return np.sign(self.y - mu) * np.sqrt(np.maximum(self.deviances(mu), 0.0))

    def score_and_information(self, eta: Array) -> tuple[Array, Array]:
        """The derivative of the log likelihood in eta, and Fisher's weights."""
        family, w, mu = self.family, self.weights, self.mean(eta)
        if family.canonical and not self.has_units:  # the slope is then the variance
            score, information = w * (self.y - mu), w * family.variance(mu)
        else:
            with np.errstate(all="ignore"):
                (score, information), slope = (
                    family.score(self.y, mu, w),
                    self.slope(eta),
                )
                score, information = score * slope, information * slope * slope
        return self._counted(score), self._counted(information)

    def information(self, eta: Array) -> Array:
        return self.score_and_information(eta)[1]

    def working(self, eta: Array) -> tuple[Array, Array]:
        """The response and weights of the least-squares step from eta."""
        score, weights = self.score_and_information(eta)
        return eta + score / weights, weights

    def curvature(self, eta: Array) -> Array:
        """The observed weights: minus the second derivative of the log likelihood."""
        if self.family.canonical:
            return self.information(eta)
        family, at = self.family, (self.y, self.mean(eta), self.weights)
        with np.errstate(all="ignore"):
            slope, bend = self.slope(eta), family.link.bend(self._total(eta))
            found = family.curvature(*at) * slope * slope - family.score(*at)[0] * bend
        return self._counted(found)

    def safe_curvature(self, eta: Array) -> Array:
        """Positive weights that stand in for the observed ones."""
        with np.errstate(all="ignore"):
            found = self.family.safe_curvature(self.y, self.mean(eta), self.weights)
            return self._counted(found * self.slope(eta) * self.slope(eta))

    def predictor_size(self, eta: Array) -> float:
        """The size by which a change of eta is judged; most links give it no units."""
        if not self.has_units:
            return 1.0
        return self.family.predictor_unit(eta + self.offset, self.weights).max(
            initial=0
        )

    def weight_slope(self, eta: Array, observed: bool) -> Array:
        """The derivative in eta of the observed weights, or of Fisher's."""
        if self.family.canonical:
            mu, sign = self.mean(eta), -1 if self.has_units else 1
            both = self.family.variance(mu) * self.family.variance_slope(mu)
            return self._counted(sign * self.weights * both)
        # Links stop at their second derivative, so this one is a central difference.
        weights = self.curvature if observed else self.information
        step: Any = 1e-5
        if self.has_units:
            step *= self.family.predictor_unit(self._total(eta), self.weights)
        return (weights(eta + step) - weights(eta - step)) / (2 * step)
