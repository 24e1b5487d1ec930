"""A proof that no k rows or groups bring theta to zero, in a logistic or Poisson fit.

A self-concordant family's weights change slowly with the linear predictor. That
confines every refit to a ball about the full fit, and bounds the error of the
first-order prediction in that ball. docs/methods/overturning.rst has the formulas.
Lengths are in the norm of A = X'WX + P, and rows are whitened.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from penreg import _thresholds
from penreg._assessment.overturning import Rounding, Statistic
from penreg._assessment.overturning.bounds import ByPairs, first_unproved, top_sum
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._matrices.sets import Groups
from penreg._types import Array

_SLACK = 1e-5  # the share of theta, and of the curvature, that is left to rounding
_STEP = 2**0.25  # between the radii of the balls
_FARTHEST = 200.0  # a move of the predictor past which its exponential is of no use
_ROOT_WORK = 3e8  # n p^2, past which eigenvalues are bounded by the leverages alone


class _Ball(NamedTuple):
    """Bounds on the effect of the changing weights, within a radius of the full fit."""

    curvature: float  # the least that is left, as a share of A
    bend: float  # the most that theta falls beyond first order, over distance squared
    unbend: Array  # what deleting each unit can add to `bend`


def obstacle(fit: Fit) -> str:
    """Why this proof does not apply to a fit; empty if it does."""
    if not (isinstance(fit, LikelihoodFit) and fit.family.self_concordant):
        return "there is no proof for this family and link"
    if not fit.converged:
        return "there is no proof for a fit that is separated or has not converged"
    at, eta = fit.likelihood, fit.eta
    with np.errstate(over="ignore"):
        if (at.mean(eta) != fit.family.link.inverse(eta + at.offset)).any():
            return "there is no proof where a fitted mean is at the end of its range"
    return ""


def at_least(
    fit: Fit, statistic: Statistic, rounding: Rounding, groups: Groups | None, most: int
) -> int:
    """The least number of units that is not ruled out, for a fit with no `obstacle`."""
    assert isinstance(fit, LikelihoodFit)
    proof = _Proof(fit, statistic, rounding, groups)
    known = first_unproved(proof.proved, 1, most)
    most = min(most, 3 * known + 8, 4_000_000 // fit.n)
    if groups is None and known <= most and proof.add_pairs(most):
        known = first_unproved(proof.proved, known, most)
    return known


class _Proof:
    """The bound on how far theta can fall without any k units."""

    def __init__(
        self,
        fit: LikelihoodFit,
        statistic: Statistic,
        rounding: Rounding,
        groups: Groups | None,
    ) -> None:
        smoother, end, self._groups = fit.smoother, fit.solution, groups
        score, weights = fit.likelihood.score_and_information(fit.eta)
        root_weights, self._h = np.sqrt(weights), smoother.diagonals.h
        e, z = score / root_weights, statistic.z
        self.ws = [e, z]  # the vectors whose products with H `ByPairs` bounds

        # The iterations stopped one Newton step, of this length, short of the optimum.
        hessian, total, _ = end.at.newton(end.penalty)
        gradient = total - end.penalty * end.b
        self._short = 10 * max(
            math.sqrt(abs(gradient @ hessian.solve(gradient))),
            float(np.linalg.norm(e - smoother.diagonals.e)),
        )
        self._theta = (1 - _SLACK) * rounding.lessened(statistic).theta
        self._theta -= self._short * math.sqrt(statistic.nu)

        self._reach = ((1 + _SLACK) * np.sqrt(self._h) + 1e-15) / root_weights
        self._slope = fit.family.variance_slope(fit.means)  # of the log of the weight
        self._pull = z / root_weights
        self._root: Array | None = None
        work = fit.n * smoother.problem.rank**2
        if fit.n <= smoother.root_rows and work <= _ROOT_WORK:
            self._root = smoother.hat_root(np.arange(fit.n))
        self._first, self._leverages = self._total(z * e), self._total(self._h)
        self._lengths = [self._length(v) for v in self.ws]
        self._squares = [self._total(v * v) for v in self.ws]
        self._pairs: ByPairs | None = None
        self._balls: dict[int, _Ball | None] = {}

    def add_pairs(self, most: int) -> bool:
        """Use the bounds by pairs of rows for sets of up to `most`, if affordable."""
        if self._root is None or len(self._root) > _thresholds.PAIR_BOUND_ROWS:
            return False
        vectors: Any = self
        self._pairs = ByPairs(vectors, self._root, most)
        return True

    def _total(self, v: Array) -> Array:
        return v if self._groups is None else self._groups.totals(v)

    def _length(self, v: Array) -> Array:
        """For each unit, a bound on the length of X'v over its rows."""
        if self._groups is None or self._root is None:
            return self._total(np.abs(v) * np.sqrt(self._h))
        return np.linalg.norm(self._groups.summing(v) @ self._root, axis=1)

    def _largest(self, d: Array) -> float:
        """A bound, of zero or more, on the eigenvalues of X' diag(d) X over A."""
        if self._root is not None:
            values = np.linalg.eigvalsh((self._root.T * d) @ self._root)
            return float(values.max(initial=0) + 1e-12 * (np.abs(d) @ self._h))
        # In a direction of length 1, row i has a share of at most h_i, and all of 1.
        order = np.argsort(-d)
        shares = np.diff(np.minimum(np.cumsum(self._h[order]), 1), prepend=0)
        return float(np.maximum(d[order], 0) @ shares)

    def _ball(self, radius: float) -> _Ball | None:
        t = np.maximum(radius * self._reach, 1e-8)  # the most that a predictor moves
        if not t.max() < _FARTHEST:
            return None
        # (exp(t) - 1 - t - t^2 / 2) / t^2, or a bound on it where the terms cancel.
        rest = np.where(t < 0.01, t / 5.9, (np.expm1(t) - t) / t**2 - 0.5)
        rest *= 1.01  # a weight near the end of the range has few digits
        lost = np.minimum(1 + np.expm1(-t) / t, t * (np.abs(self._slope) / 2 + rest))
        bends = self._pull * self._slope / 2 + np.abs(self._pull) * rest
        return _Ball(
            1 - _SLACK - self._largest(lost),
            self._largest(bends),
            self._total(np.maximum(-bends, 0) * self._h),
        )

    def _confined(self, force: float, leverage: float) -> tuple[float, _Ball] | None:
        """How far a set with this score and leverage can move the fit, and its ball."""
        distance, step = max(force, 1e-6), -math.inf
        while math.isfinite(distance):
            step = max(step + 1, math.ceil(math.log(distance, _STEP)))
            if (key := int(step)) not in self._balls:
                self._balls[key] = self._ball(_STEP**key)
            ball = self._balls[key]
            if ball is None or not ball.curvature > leverage:
                break
            distance = max(force / (ball.curvature - leverage), 1e-6)
            if distance < _STEP**key:
                return distance, ball
        return None

    def proved(self, k: int) -> bool:
        """Whether all sets of up to k units are ruled out."""
        leverage = top_sum(self._leverages, k)
        lengths = [top_sum(v, k) for v in self._lengths]
        if self._pairs is not None:
            leverage = min(leverage, self._pairs.eigenvalue(k))
            lengths = [
                min(length, math.sqrt(top_sum(share, k)))
                for length, (_, share) in zip(
                    lengths, self._pairs.shares(k), strict=True
                )
            ]
        if not (leverage < 1 and top_sum(self._first, k) < self._theta):
            return False
        force, pull = (
            min(length, math.sqrt(leverage * top_sum(squares, k)))
            for length, squares in zip(lengths, self._squares, strict=True)
        )
        if (found := self._confined(force + self._short, leverage)) is None:
            return False
        distance, ball = found
        scores = self._first + distance**2 * ball.unbend
        fall = min(
            top_sum(scores, k) + distance * pull,
            top_sum(scores + distance * self._lengths[1], k),
        )
        return fall + distance**2 * ball.bend < self._theta
