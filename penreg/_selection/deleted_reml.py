"""REML's lams without each set of rows, from the criterion that lacks the set.

With D the penalized sum of squares, deleting the rows J gives
``D(J) = D - e_J' M_JJ^-1 e_J`` and ``log det A(J) = log det A + log det M_JJ``. Both
hold at any lams, so after X'X is formed only the rows J themselves are read.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from penreg import _limits
from penreg._matrices.arrowhead import LevelRows
from penreg._matrices.design import scale_rows, triangle, weighted_mean
from penreg._matrices.nonzeros import dense
from penreg._progress import progress
from penreg._selection import search
from penreg._selection.criteria import Reml
from penreg._solvers.absorbed.solver import AbsorbedSolver, can_absorb
from penreg._solvers.deviance import GaussianDeviance, Solution
from penreg._solvers.hessian import hessian_of
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._types import Array

_LONG_STEP = 0.2  # in a log lam; a set that steps further is iterated
_FLAT = 1e-3  # a smaller curvature of REML marks a lam at an end of its range
_NULL = 1e-9  # a smaller eigenvalue of M_JJ at the stiffest lams counts as 0


class Without(NamedTuple):
    """The choice of lams without one set of rows."""

    lam: Array
    edf: float
    scale: float
    displacement: float  # the rise in the full data's -2 log REML, at these lams
    method: str


class _Whole(GaussianDeviance):
    """The deviance of all rows. It keeps the unpenalized columns, as deletion must."""

    def __init__(self, data: Observations, penalties: Array, lam: Array) -> None:
        total, w, y = Penalty(penalties.sum(axis=0)), data.precisions, data.response
        intercept = data.free_intercept(total)
        if can_absorb(data.x):
            self._x = AbsorbedSolver(data, total).iteration_rows(penalties)[0].x
        else:
            self._x = data.x.whitened(None, intercept)
        y = y if intercept is None else y - weighted_mean(y, data.weights)
        self.n, self.projected, self.known_scale = data.n, 0, False
        self.penalties, self._root = penalties, np.sqrt(w)
        self._gram, (xtwy,) = self._x.normal_equations(w, w * y)
        self.column_sizes = self._gram.diagonal()
        # Sums of squares are taken about this fit, so that they do not cancel.
        self.origin = hessian_of(self._gram, lam @ penalties).solve(xtwy)
        self._e = y - self._x.times(self.origin)
        self._scores = self._x.transpose_times(w * self._e)
        self._rss = float(w @ self._e**2)

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        hessian = hessian_of(self._gram, penalty)
        move = hessian.solve(self._scores - penalty * self.origin)
        rss = self._rss - move @ (2 * self._scores - self._gram @ move)
        return Solution(self.origin + move, penalty, float(rss), hessian)

    def rows(self, which: Array) -> Array:
        """[X e] at these rows, whitened; condensed if they outnumber the columns."""
        shape = len(which), len(self.origin)
        _limits.check_cells("A group's rows", *shape, "Use delete(reselect=True).")
        x: Any = self._x[which]
        if isinstance(x, LevelRows):
            own, start = x, x.block.start
            x = np.insert(dense(own.rest), np.full(x.block.stop - start, start), 0, 1)
            x[np.arange(own.n), start + own.codes] = own.values
        both = scale_rows(np.column_stack([x, self._e[which]]), self._root[which])
        return triangle(both) if len(both) > both.shape[1] else both


class _Downdated:
    """A - X_J'X_J, whose inverse is A^-1 + V V', with what `Reml` asks of a Hessian."""

    def __init__(self, whole: Any, v: Array, log_det: float) -> None:
        self._whole, self._v, self.log_det = whole, v, whole.log_det + log_det

    def solve(self, v: Array) -> Array:
        return self._whole.solve(v) + self._v @ (self._v.T @ v)

    @property
    def inverse(self) -> "_Downdated":
        """Only the inverse's `diagonal` is ever read."""
        return self

    def diagonal(self) -> Array:
        return self._whole.inverse.diagonal() + np.square(self._v).sum(axis=1)

    def pair_traces(self, parts: Array) -> Array:
        sv = [scale_rows(self._v, part) for part in parts]
        cross = np.einsum("jab,kab->jk", sv, [self._whole.solve(m) for m in sv])
        own = [self._v.T @ m for m in sv]
        added = 2 * cross + np.einsum("jab,kab->jk", own, own)
        return self._whole.pair_traces(parts) + added


class _Reduced(GaussianDeviance):
    """The deviance without some rows. `known` is the whole solution at some penalty."""

    def __init__(
        self, whole: _Whole, rows: Array, known: Solution, stiffest: Solution
    ) -> None:
        self._whole, self._known, self._gone = whole, known, whole.rows(rows)
        self.penalties, self.column_sizes = whole.penalties, whole.column_sizes
        # Directions that fix the set's own unpenalized effects add nothing to REML.
        m, vectors = self._block(stiffest)[1:]
        self._gone, self.lost = vectors[:, m > _NULL].T @ self._gone, sum(m <= _NULL)
        self.n = whole.n - len(rows) + self.lost
        self.projected, self.known_scale = 0, False

    def _block(self, at: Solution) -> tuple[Array, Array, Array]:
        """A^-1 X_J', and the eigenvalues and eigenvectors of M_JJ."""
        x = self._gone[:, :-1]
        u = at.hessian.solve(x.T) if len(x) else x.T
        m, vectors = np.linalg.eigh(np.eye(len(x)) - x @ u)
        return u, m, vectors

    def solve(self, penalty: Array, start: Solution | None = None) -> Solution:
        at = self._known
        if not np.array_equal(penalty, at.penalty):
            at = self._whole.solve(penalty)
        u, m, vectors = self._block(at)
        if (m < 1e-12).any():  # the deletion has no digits left at this penalty
            return Solution(at.b, penalty, np.nan, at.hessian, converged=False)
        half = vectors / np.sqrt(m)
        v, z = u @ half, self._gone @ np.append(self._whole.origin - at.b, 1.0) @ half
        b = at.b - v @ z
        rss = at.deviance - z @ z + penalty @ (at.b**2 - b**2)
        hessian = _Downdated(at.hessian, v, np.log(m).sum())
        return Solution(b, penalty, max(float(rss), 1e-300), hessian)


def _read(point: Any, step: Array) -> tuple[float, float]:
    """The edf and scale at a point of REML, carried along `step` to first order."""
    fit, parts = point.fit, point.parts
    shrunk = parts @ fit.hessian.inverse.diagonal()
    edf, rss = len(fit.b) - shrunk.sum(), fit.deviance
    if step.any():
        edf += step @ (fit.hessian.pair_traces(parts).sum(axis=1) - shrunk)
        rss -= 2 * step @ point.b_slopes @ (point.penalty * fit.b)
    return edf - point.model.lost, rss / (point.model.n - edf)


def each_set(
    data: Observations,
    penalties: Array,
    lam: Array,
    fixed_lams: Array,
    sets: Sequence[Array],
    leading: int,
) -> list[Without | None]:
    """One Newton step for each set, and as many as it takes for those that lead.

    A set has None if only a refit can tell.
    """
    whole = _Whole(data, penalties, np.minimum(lam, 1e200))
    low, high = search.bounds(whole, fixed_lams)
    with np.errstate(divide="ignore"):
        full = Reml(whole, np.clip(np.log(lam), low, high))
    stiffest = whole.solve(np.exp(high) @ penalties)
    if not (full.fit.hessian.definite and stiffest.hessian.definite):
        return [None] * len(sets)
    curvature, free, middle = full.hessian(), low < high, np.maximum(high - 16, low)
    flat = free & (curvature.diagonal() < _FLAT)
    inner, spare = free & ~flat, data.n - (~penalties.any(axis=0)).sum()

    def start(rows: Array) -> Reml:
        return Reml(_Reduced(whole, rows, full.fit, stiffest), full.log_lam)

    def lams(log_lam: Array) -> Array:
        return np.where(free, np.exp(log_lam), lam)

    def one_step(rows: Array) -> Without | None:
        """None where one step cannot be trusted."""
        point, step = start(rows), np.zeros(len(lam))
        if len(rows) + 2 > spare or not point.fit.converged:
            return None
        # In logs, a lam at an end of its range barely steps even if it would leave.
        if (point.gradient * (full.log_lam - middle) > 0)[flat].any():
            return None
        values, vectors = np.linalg.eigh(point.hessian()[np.ix_(inner, inner)])
        if (values <= 0).any():
            return None
        step[inner] = -vectors @ (point.gradient[inner] @ vectors / values)
        if np.abs(step).max() > _LONG_STEP:
            return None
        rise = float(step @ curvature @ step / 2)
        return Without(lams(full.log_lam + step), *_read(point, step), rise, "one step")

    def iterated(rows: Array) -> Without | None:
        if len(rows) + 2 > spare:
            return None
        point, starts = start(rows), [full.log_lam]
        if flat.any():
            starts.append(np.where(flat, middle, full.log_lam))
        ends = [
            search.choose(point.model, "reml", fixed_lams, np.exp(s)) for s in starts
        ]
        minima = [point.moved(np.log(end.lam)) for end in ends if end.converged]
        if not minima:
            return None
        best = min(minima, key=lambda minimum: minimum.value)
        rise = max(full.moved(best.log_lam).value - full.value, 0.0)
        return Without(lams(best.log_lam), *_read(best, np.zeros(1)), rise, "iterated")

    found = [one_step(rows) for rows in progress(sets, "deleted criteria")]
    rises = np.array([np.inf if one is None else one.displacement for one in found])
    order = np.argsort(-rises, kind="stable")
    for j in progress(order[: max(leading, np.isinf(rises).sum())], "iterating"):
        found[j] = iterated(sets[j])
    return found
