"""The exact thin-plate spline, whose own eigenbasis is already its spectrum."""

from typing import Protocol

import numpy as np

from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import scale_rows, weighted_mean
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.dense.smoother import DenseProblem
from penreg._types import Array


class SiteBasis(Protocol):
    """Functions that are orthonormal on the distinct sites, under their weights."""

    penalties: Array
    at_knots: Array

    def evaluate(self, x: Array, remainder: bool = False) -> Array: ...


class SiteAxes:
    """The `Axes` of a thin-plate spline: its basis functions, evaluated at points."""

    def __init__(self, basis: SiteBasis, mass: Array, level: float) -> None:
        self._basis, self._mass, self._level = basis, mass, level

    def level(self, points: Array) -> Array:
        return np.full(len(points), self._level)

    def loadings(self, points: Array, c: Array | None = None) -> Array:
        values = self._basis.evaluate(points)
        return values if c is None else values @ c

    def unseen(self, points: Array, full: bool) -> Array | float:
        # The prior variance outside the basis is zero at the sites. Between them, its
        # correlations are ignored.
        rest = self._basis.evaluate(points, remainder=True)[:, -1]
        return np.diag(rest) if full else rest

    def column_root(self, columns: slice) -> Array:
        return np.diag(np.sqrt(self._mass[columns]))

    def points(self) -> None:
        return None

    def column_edf(self, delta: Array) -> Array:
        return self._mass * (self._basis.at_knots**2 @ delta)


def site_spectrum(
    basis: SiteBasis, site: Array, response: Array, weights: Array | None
) -> DenseProblem:
    """The spline's `Problem`. `site` says at which knot each row lies."""
    root = np.ones(len(site)) if weights is None else np.sqrt(weights)
    level = weighted_mean(response, weights)
    u, y = scale_rows(basis.at_knots[site], root), root * (response - level)
    scores = y @ u
    resid = y - u @ scores
    return DenseProblem(
        Orthonormal(DenseDesign(u)),
        SiteAxes(basis, np.bincount(site, weights), level),
        y,
        scores,
        basis.penalties[0],
        float(resid @ resid),
        weights,
    )
