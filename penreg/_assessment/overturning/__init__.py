"""The fewest rows whose deletion overturns a conclusion: a search, and two proofs.

All work on one statistic ``theta = z'y``, signed so that it is to be brought down.
"""

from typing import NamedTuple

import numpy as np

from penreg._solvers.protocol import Smoother
from penreg._types import Array


class Statistic(NamedTuple):
    """The estimate less its null value, as a linear function of the response."""

    theta: float
    z: Array  # the weight of each whitened response
    nu: float  # theta's Bayesian variance at unit scale

    def flipped(self) -> "Statistic":
        return Statistic(-self.theta, -self.z, self.nu)


def penalized_rss(smoother: Smoother) -> float:
    return float(smoother.problem.totals(np.array([smoother.lam])).penalized_rss[0])


class Rounding(NamedTuple):
    """How far the full fit's numbers can be trusted. A proof must leave this room."""

    relative: float  # the error in an entry of H
    squares: float  # the sum of squares to which errors in the residuals are relative

    @classmethod
    def of(cls, smoother: Smoother, floor: float) -> "Rounding":
        """The rounding of a fit. `floor` is the rss that y's rounding could give."""
        # The leverages add up to the edf only as closely as the design is conditioned.
        missed = abs(float(smoother.diagonals.h.sum()) - smoother.edf)
        return cls(1e-14 + 10 * missed, penalized_rss(smoother) + 1e24 * floor)

    def lessened(self, statistic: Statistic) -> Statistic:
        """The statistic, as near to zero as it may really be."""
        error = 100 * self.relative * np.sqrt(statistic.nu * self.squares)
        return statistic._replace(theta=statistic.theta - float(error))


MOST_LISTED = 300  # sets that go on from an exhaustive search to a refit
