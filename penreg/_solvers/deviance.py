"""Minimizers of deviance plus a diagonal penalty, for trying many penalties.

`GaussianDeviance` is the Gaussian case, on p-by-p matrices alone. `Irls` is penalized
iteratively reweighted least squares, with step halving.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _thresholds
from penreg._fitting.likelihood import Likelihood, gaussian_restricted
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import LevelRows
from penreg._matrices.design import DesignMatrix
from penreg._solvers.hessian import ArrowheadHessian, PenalizedHessian, hessian_of
from penreg._types import Array
from penreg.errors import DataError

_MOST_STEPS = 100
_FAINT = 1e-4  # of the information in one row


@dataclass(frozen=True)
class Solution:
    b: Array
    penalty: Array
    deviance: float
    hessian: Any  # a Curvature, or an ArrowCurvature
    eta: Array
    converged: bool = True
    observed: bool = True  # False if `hessian` had to fall back on Fisher's weights


class GaussianDeviance:
    """Deviance ``|z - r b|^2 + rss``, with the unpenalized columns projected out."""

    floor, fixed_weights, large, costly = 0.0, True, False, False
    counts: Array | float = 1.0  # how many like coefficients each stands for

    def __init__(
        self,
        r: Array,
        z: Array,
        rss: float,
        n: int,
        penalties: Array,
        known_scale: bool = False,
    ) -> None:
        penalized = penalties.any(axis=0)
        self.n, self.absorbed = n, int((~penalized).sum())
        self.penalties, self.known_scale = penalties[:, penalized], known_scale
        rest = np.linalg.qr(r[:, ~penalized], mode="complete")[0][:, self.absorbed :]
        self._r, self._z, self._rss = rest.T @ r[:, penalized], rest.T @ z, rss
        self._gram = self._r.T @ self._r
        self.column_sizes = np.einsum("ij,ij->j", r, r)[penalized]

    def first_eta(self) -> Array:
        return np.empty(0)

    def working(self, eta: Array) -> "GaussianDeviance":
        return self

    def solve(
        self, penalty: Array, start: Array | None = None, steps: int = 1
    ) -> Solution:
        hessian = PenalizedHessian(self._gram, penalty)
        b = hessian.solve(self._z @ self._r)
        resid = self._z - self._r @ b
        deviance = max(self._rss + float(resid @ resid), 1e-300)
        return Solution(b, penalty, deviance, hessian, np.empty(0))

    def restricted(self, deviance: float, free: int) -> tuple[float, float]:
        if self.known_scale:
            return deviance, 1.0
        return gaussian_restricted(deviance, self.n - free)

    def expected(self, at: Solution) -> Any:
        return at.hessian

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        """The gradient in b of tr(middle @ X'WX); W is fixed here."""
        return np.zeros(len(at.b))


class AbsorbedDeviance(GaussianDeviance):
    """The same with one large factor, which is eliminated in each solve."""

    def __init__(
        self,
        rows: LevelRows,
        weights: Array,
        y: Array,
        penalties: Array,
        known_scale: bool = False,
    ) -> None:
        self.n, self.absorbed, self.penalties, self.known_scale = (
            rows.n,
            0,
            penalties,
            known_scale,
        )
        self.gram, (self.xtwy,) = rows.normal_equations(weights, weights * y)
        self.column_sizes, self._total = self.gram.diagonal(), float(weights @ y**2)
        self.costly = is_costly(rows.p, rows.rest.shape[1])

    def solve(
        self, penalty: Array, start: Array | None = None, steps: int = 1
    ) -> Solution:
        return self.at(ArrowheadHessian(self.gram, penalty), penalty)

    def at(self, hessian: ArrowheadHessian, penalty: Array) -> Solution:
        b = hessian.solve(self.xtwy)
        deviance = max(
            self._total - b @ (2 * self.xtwy - self.gram @ b),
            1e-15 * self._total,
            1e-300,
        )
        return Solution(b, penalty, float(deviance), hessian, np.empty(0))


def is_costly(columns: int, outside: int) -> bool:
    """Whether lams cannot be scanned, with so many columns `outside` the levels."""
    return columns * outside**2 > _thresholds.LOCAL_SEARCH_WORK


class Irls:
    """The deviance of a likelihood whose predictor is `design @ b`."""

    absorbed, fixed_weights, counts = 0, False, 1.0
    floor: Array | float = 0.0  # a penalty that no lam multiplies

    def __init__(
        self, design: DesignMatrix | LevelRows, likelihood: Likelihood, penalties: Array
    ) -> None:
        self.costly = isinstance(design, LevelRows) and is_costly(
            design.p, design.rest.shape[1]
        )
        self.design, self.likelihood, self.penalties = design, likelihood, penalties
        self.n = design.n
        self.restricted = likelihood.restricted

    @property
    def large(self) -> bool:
        """Whether passes over the rows, and not p-by-p algebra, set the cost."""
        p = self.design.p
        if isinstance(self.design, LevelRows):
            return self.n > _thresholds.WORKING_SEARCH_ROWS or self.costly
        return self.n * p**2 > _thresholds.WORKING_SEARCH_WORK and self.n > 20 * p

    def with_alpha(self, alpha: float) -> "Irls":
        twin = Irls(self.design, self.likelihood.with_alpha(alpha), self.penalties)
        twin.floor = self.floor
        return twin

    def first_eta(self) -> Array:
        return self.likelihood.starts()[:, 0]

    def steadied(self, penalty: Array) -> "Irls":
        """With a faint ridge on all coefficients, if `penalty` leaves separation."""
        if not self.likelihood.can_separate:
            return self
        if self.n > _thresholds.SUBSAMPLE_ROWS and not isinstance(
            self.design, LevelRows
        ):
            # What some rows do not separate, all rows do not.
            rows = np.arange(0, self.n, self.n // 3_000 + 1)
            some = Irls(
                self.design.subset(rows), self.likelihood.subset(rows), self.penalties
            )
            if (found := some.solve(penalty)).converged and found.hessian.definite:
                return self
        if self.solve(penalty).converged:
            return self
        twin = copy.copy(self)
        twin.floor = _FAINT * self.column_sizes / self.n
        return twin

    def _newton(self, eta: Array, penalty: Array) -> tuple[Any, Array, bool]:
        """The curvature, by the observed weights if that is definite, and X'score."""
        score, weights = self.likelihood.score_and_information(eta)
        if not self.likelihood.canonical:
            gram, (xtwy,) = self.design.normal_equations(
                self.likelihood.curvature(eta), score
            )
            if (hessian := hessian_of(gram, penalty)).definite:
                return hessian, xtwy, True
        gram, (xtwy,) = self.design.normal_equations(weights, score)
        return hessian_of(gram, penalty), xtwy, self.likelihood.canonical

    @cached_property
    def _opening(self) -> tuple[Any, list[Array]]:
        etas = self.likelihood.starts()
        score, weights = self.likelihood.score_and_information(etas[:, 0])
        return self.design.normal_equations(
            weights, weights * etas[:, 0] + score, weights * etas[:, 1]
        )

    @property
    def column_sizes(self) -> Array:
        return self._opening[0].diagonal()

    def _objective(self, b: Array, penalty: Array) -> tuple[float, float, Array]:
        eta = self.design.times(b)
        deviance = self.likelihood.deviance(eta)
        return deviance + float(penalty @ b**2), deviance, eta

    def distance(self, new: Array, old: Array) -> float:
        """How far the predictor moves; relative to its size, if it has units."""
        at = self.likelihood
        size = np.abs(old + at.offset).max() if at.has_units else 1.0
        return float(np.abs(new - old).max() / (size or 1.0))

    def _start(self, penalty: Array) -> Array:
        hessian = hessian_of(self._opening[0], penalty)
        for target in self._opening[1]:
            b = hessian.solve(target)
            if np.isfinite(self._objective(b, penalty)[0]):
                return b
        raise DataError(
            "No starting coefficients give means inside the family's range. "
            "Use a link that cannot leave it, such as the log or the logit."
        )

    def solve(
        self, penalty: Array, start: Array | None = None, steps: int = _MOST_STEPS
    ) -> Solution:
        likelihood = self.likelihood
        b = self._start(penalty) if start is None else start
        value, deviance, eta = self._objective(b, penalty)
        last, stalled = np.inf, 0
        for _ in range(steps):
            hessian, xtwy, observed = self._newton(eta, penalty)
            gradient = xtwy - penalty * b
            step = hessian.solve(gradient)
            slack = 1e-10 * (value + likelihood.unit)
            trial = self._objective(b + step, penalty)
            move = self.distance(trial[2], eta)
            if (move < 1e-9 or last <= move < 1e-5) and np.isfinite(trial[0]):
                _, deviance, eta = trial
                return Solution(
                    b + step, penalty, deviance, hessian, eta, True, observed
                )
            # Under separation the predictor keeps moving while nothing is gained.
            stalled = stalled + 1 if move > 0.1 and step @ gradient < slack else 0
            for _ in range(40):
                if trial[0] <= value + slack:
                    break
                step = step / 2
                trial = self._objective(b + step, penalty)
            else:
                break
            b, (value, deviance, eta), last = b + step, trial, move
            if stalled == 3:
                break
        return Solution(b, penalty, deviance, hessian, eta, False, observed)

    def working(self, eta: Array) -> GaussianDeviance:
        """The weighted least-squares problem that approximates this one at `eta`."""
        score, weights = self.likelihood.score_and_information(eta)
        response = eta + score / weights
        known = self.likelihood.known_scale
        if isinstance(self.design, LevelRows):
            return AbsorbedDeviance(
                self.design, weights, response, self.penalties, known
            )
        both = self.design.gram(weights, weights * response)
        return self._quadratic(both, float(weights @ response**2))

    def _quadratic(self, both: Array, squares: float) -> GaussianDeviance:
        """From X'WX with X'Wz beneath it, and z'Wz."""
        gram, known = (
            np.column_stack([both, np.append(both[-1], squares)]),
            self.likelihood.known_scale,
        )
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T * norms
        return GaussianDeviance(
            root[:, :-1], root[:, -1], 0.0, self.n, self.penalties, known
        )

    def expected(self, at: Solution) -> Any:
        """A with Fisher's weights, by which edf is defined."""
        if self.likelihood.canonical:
            return at.hessian
        gram, _ = self.design.normal_equations(self.likelihood.information(at.eta))
        return hessian_of(gram, at.penalty)

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        """The gradient in b of tr(middle @ X'WX)."""
        slope = self.likelihood.weight_slope(at.eta, observed and at.observed)
        return self.design.transpose_times(slope * self.design.quadratic_forms(middle))


Deviance = GaussianDeviance | Irls
