"""The fewest rows whose deletion overturns a conclusion: a search, and two proofs.

All work on one statistic ``theta = z'y``, signed so that it is to be brought down.
"""

from typing import NamedTuple

import numpy as np

from penreg._solvers.protocol import Smoother
from penreg._types import Array


class Statistic(NamedTuple):
    theta: float
    z: Array  # the weight of each whitened response
    nu: float  # its Bayesian variance at unit scale

    def flipped(self) -> "Statistic":
        return Statistic(-self.theta, -self.z, self.nu)


def penalized_rss(fit: Smoother) -> float:
    return float(fit.problem.totals(np.array([fit.lam])).penalized_rss[0])


LONE = 1e-9  # 1 - h, below which a row alone informs some direction


MOST_LISTED = 300  # sets that go on from an exhaustive search to a refit
