"""The exact thin-plate spline, whose own eigenbasis is already its spectrum."""

from typing import Protocol

import numpy as np

from penreg._solvers.rows import Rows, scale_rows, weighted_mean
from penreg._solvers.spectrum import Orthonormal, Spectrum
from penreg._types import Array


class SiteBasis(Protocol):
    """Functions that are orthonormal on the distinct sites, under their weights."""

    penalties: Array
    at_knots: Array

    def evaluate(self, x: Array, remainder: bool = False) -> Array: ...


class SiteAxes:
    def __init__(self, basis: SiteBasis, level: float) -> None:
        self._basis, self._level = basis, level

    def level(self, points: Array) -> Array:
        return np.full(len(points), self._level)

    def loadings(self, points: Array, c: Array | None = None) -> Array:
        values = self._basis.evaluate(points)
        return values if c is None else values @ c

    def unseen(self, points: Array, full: bool) -> Array | float:
        # A full matrix is asked for only at the sites, where nothing is unseen.
        return 0.0 if full else self._basis.evaluate(points, remainder=True)[:, -1]


def site_spectrum(
    basis: SiteBasis, site: Array, response: Array, weights: Array | None
) -> Spectrum:
    """`site` says at which of the basis's knots each row lies."""
    root = np.ones(len(site)) if weights is None else np.sqrt(weights)
    level = weighted_mean(response, weights)
    u, y = scale_rows(basis.at_knots[site], root), root * (response - level)
    scores = y @ u
    missed = y - u @ scores
    return Spectrum(
        Orthonormal(Rows(u)),
        SiteAxes(basis, level),
        y,
        scores,
        basis.penalties[0],
        float(missed @ missed),
    )
