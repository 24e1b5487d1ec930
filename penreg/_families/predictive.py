"""The distribution of a new response, whose mean is itself an estimate."""

import numpy as np

from penreg._families.base import Family
from penreg._types import Array

_REACH = 6.0  # standard errors on each side of the linear predictor
_FINEST = 1 / 32  # the least step between nodes, in standard errors
_HALVINGS = 34


class Predictive:
    """The family's distribution, averaged over a normal linear predictor.

    `w` holds the weights over the scale. The average is by the trapezoidal rule, and
    leaves out predictors that give no mean in the family's range.
    """

    def __init__(self, family: Family, eta: Array, se: Array, w: Array) -> None:
        self._family, self._w, link = family, w, family.link
        low, high = family.range
        with np.errstate(all="ignore"):
            self._centre = link.inverse(eta)
            self._noise = np.sqrt(family.variance(self._centre) / w)
            # The nodes must be close enough for neighbours' distributions to overlap.
            near = eta + np.array([[-2], [0], [2]]) * se
            ratio = (se * link.slope(near)) ** 2 * w
            ratio = np.fmax.reduce(ratio / family.variance(link.inverse(near)))
            step = np.fmax(0.7 / np.sqrt(1 + ratio), _FINEST)
            half = np.ceil(_REACH / step).astype(int)
            row = np.repeat(np.arange(len(eta)), 2 * half + 1)
            middle = np.cumsum(2 * half + 1) - half - 1
            z = (np.arange(len(row)) - middle[row]) * step[row]
            nodes = eta[row] + se[row] * z
            mu = link.inverse(nodes)
        kept = (low <= mu) & (mu <= high)
        if link.power not in (None, 1):  # past zero, a power link folds back
            kept &= nodes * eta[row] >= 0
        self._row, mass = row[kept], np.exp(-(z[kept] ** 2) / 2)
        self._mass = mass / np.bincount(self._row, mass)[self._row]
        self._mu = np.clip(mu[kept], max(low + 1e-150, -1e150), 1e150)

    def _reached(self, y: Array, rows: Array, chance: Array) -> Array:
        """Which of the masked `rows` are at most y with at least this chance."""
        nodes = rows[self._row]
        row = self._row[nodes]
        below = self._family.tails(y[row], self._mu[nodes], self._w[row], 1.0)[0]
        return rows & (np.bincount(row, below * self._mass[nodes], len(y)) >= chance)

    def _response(self, t: Array) -> Array:
        """Possible responses, which rise with t from the mean at t = 0."""
        family, w = self._family, self._w
        if family.range[0] < 0:
            return self._centre + self._noise * np.sinh(t)
        y = np.clip(np.maximum(self._centre, 1e-30) * np.exp(t), 0, family.range[1])
        return np.floor(y * w + 1e-9) / w if family.discrete else y

    def quantile(self, chance: Array) -> Array:
        """The least response that is not exceeded with this chance, by bisection."""
        zero = np.zeros(len(self._w))
        at_zero = np.zeros(len(zero), bool)
        if self._family.range[0] == 0:
            at_zero = self._reached(zero, ~at_zero, chance)
        low, high = zero - 1, zero + 1
        for end, wanted in ((low, False), (high, True)):
            rows = ~at_zero
            for _ in range(8):
                rows &= self._reached(self._response(end), rows, chance) != wanted
                end[rows] *= 2
        rows = ~at_zero
        for _ in range(_HALVINGS):
            if self._family.discrete:
                rows &= (self._response(high) - self._response(low)) * self._w > 1.5
            middle = (low + high) / 2
            reached = self._reached(self._response(middle), rows, chance)
            high = np.where(reached, middle, high)
            low = np.where(rows & ~reached, middle, low)
        return np.where(at_zero, 0.0, self._response(high))
