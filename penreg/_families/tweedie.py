"""The Tweedie family, for amounts that are positive or exactly zero."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from penreg._arguments import number
from penreg._families.base import Family, Parameter, ResponseSums
from penreg._families.counts import stirling_error
from penreg._types import Array
from penreg.errors import ArgumentError

_POWERS = 1.01, 1.99  # the ends of the search, as in mgcv
_MOST_EVENTS = 1e15  # beyond it, whole numbers are lost to rounding


@dataclass(frozen=True)
class Tweedie(Family):
    """The sum of a Poisson number of gamma amounts. The variance is ``mu^power``.

    The likelihood of the power depends on the scale, so REML estimates both. Its scale
    is held as `dispersion`: the squared coefficient of variation of an average row,
    which has no units and changes little with the power.
    """

    has_atoms = True
    power: float = 1.5
    dispersion: float = 1.0

    name, spellings, default_link = "Tweedie", ("tweedie", "tw"), "Log"
    parameters: ClassVar[Mapping[str, str | None]] = {
        "power": "var_power",
        "dispersion": None,
    }

    def __post_init__(self) -> None:
        if not 1 < number("var_power", self.power) < 2:
            raise ArgumentError(
                f"var_power must lie strictly between 1 and 2; got {self.power}. "
                "family='tweedie' estimates it. For 1 use family='quasipoisson', and "
                "for 2, family='gamma'. There is no inverse Gaussian family (3); the "
                "nearest to any power above 2 is family='gamma'."
            )

    @property
    def _shape(self) -> float:
        """The shape of each gamma amount."""
        return (2 - self.power) / (self.power - 1)

    def _events(self, mu: Array, w: Array) -> Array:
        """The expected number of amounts, where `w` is the weight over the scale."""
        return w * mu ** (2 - self.power) / (2 - self.power)

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def variance_slope(self, mu: Array) -> Array:
        return self.power * mu ** (self.power - 1)

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        # Box and Cox's transform keeps its digits as the power nears 1 or 2.
        p, ratio = self.power, y / mu
        first = ratio * special.boxcox(np.where(y > 0, ratio, 1.0), 1 - p)
        return 2 * w * mu ** (2 - p) * (first - special.boxcox(ratio, 2 - p))

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        """The series of Dunn and Smyth (2005). A zero is certain if its mean is zero.

        Stirling's formula is taken out of each term, so that nothing large cancels.
        """
        y, w, shape = y[y > 0], w[y > 0], self._shape
        events = self._events(y, w / scale)
        held = np.minimum(events, _MOST_EVENTS)  # the sum then grows as their root

        def log_term(j: Array, rows: Array) -> Array:
            rest = _tabled(lambda k: stirling_error(k) + stirling_error(k * shape), j)
            return -(1 + shape) * _half_deviance(j, held[rows]) - rest

        factors = np.log(shape * events / held) / 2 - np.log(2 * np.pi * y)
        return float(np.sum(_log_series(log_term, held, shape) + factors))

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        """The tail away from the mean is summed over the number of amounts."""
        w = w / np.maximum(self._events(np.maximum(y, mu), w) / _MOST_EVENTS, 1)
        events, shape, upper = self._events(mu, w), self._shape, y > mu
        in_gamma_units = events * shape * y / mu

        def log_tail(side: Array, gamma_tail: np.ufunc) -> Array:
            mean, x = events[side], in_gamma_units[side]

            def log_term(j: Array, rows: Array) -> Array:
                rest = _tabled(
                    lambda k: stirling_error(k) + np.log(2 * np.pi * k) / 2, j
                )
                with np.errstate(divide="ignore"):
                    beyond = np.log(gamma_tail(j * shape, x[rows]))
                return beyond - _half_deviance(j, mean[rows]) - rest

            return _log_series(log_term, self._events(y, w)[side], shape)

        tail = np.exp(-events) * np.where(y > 0, 1.0, tie)
        tail[upper] = np.exp(log_tail(upper, special.gammaincc))
        tail[~upper] += np.exp(log_tail(~upper, special.gammainc))
        return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail)

    def held_scale(self, sums: ResponseSums) -> float:
        unit = sums.weight / sums.n * self.starting_mean(sums) ** (2 - self.power)
        return self.dispersion * unit

    def restricted(
        self,
        deviance: float,
        free: float,
        sums: ResponseSums,
        saturated: Callable[[float], float],
    ) -> tuple[float, float]:
        """The scale is held, since each new value costs a series for every row."""
        scale = self.held_scale(sums)
        return deviance / scale - 2 * saturated(scale) - free * np.log(scale), scale

    def searched(self, sums: ResponseSums) -> dict[str, Parameter]:
        return {
            "power": Parameter(1.5, *_POWERS, origin=1.0),
            "dispersion": Parameter(1.0, 1e-12, 1e8),
        }

    @property
    def note(self) -> str:
        how = "was given"
        if "power" in self.estimated:
            how = "is estimated by REML, and held in tests and deletions"
            if np.isclose(self.power, _POWERS).any():
                nearest = "quasipoisson" if self.power < 1.5 else "gamma"
                how += f". It is at the end of its range, next to family={nearest!r}"
        return f"The variance is scale * mu^power. power = {self.power:.4g} {how}."


def _half_deviance(count: Array, mean: Array) -> Array:
    """Half the Poisson deviance of a positive count, accurate near the mean."""
    gap = count - mean
    return count * np.log1p(np.maximum(gap / mean, -1 + 1e-16)) - gap


def _tabled(function: Callable[[Array], Array], j: Array) -> Array:
    """`function` of positive whole numbers, from a table if that is shorter."""
    if (top := j.max(initial=0)) >= len(j):
        return function(j)
    return function(np.arange(1, top + 1))[j.astype(int) - 1]


def _log_series(
    log_term: Callable[[Array, Array], Array], peak: Array, shape: float
) -> Array:
    """For each row, the log of a sum over j = 1, 2, ..., taken outwards from `peak`.

    The terms form a bell of variance ``peak / (1 + shape)`` or more. Two of them to a
    standard deviation give the sum to rounding, so the work on a row is bounded.
    """
    centre, every = np.maximum(np.round(peak), 1), np.arange(len(peak))
    stride = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / 2), 1)
    total = log_term(centre, every)
    for step in (stride, -stride):
        rows, j, going = every, centre + step, centre + step >= 1
        while going.any():
            rows, j = rows[going], j[going]
            term = log_term(j, rows)
            total[rows] = so_far = np.logaddexp(total[rows], term)
            j = j + step[rows]
            going = (term > so_far - 32) & (j >= 1)
    return total + np.log(stride)
