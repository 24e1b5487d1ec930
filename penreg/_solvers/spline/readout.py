"""Values of a smoothing spline, as linear functions of the response.

New points are merged into the sorted rows as observations of infinite noise, so that
one sweep of the Kalman smoother gives the posterior mean and variance at them.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from penreg import _limits, _thresholds
from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers import set_deletion
from penreg._solvers.base import split_covariance
from penreg._solvers.protocol import Change, Diagonals, GroupMoves, Roots
from penreg._types import Array, Matrix

_PROBE_CELLS = 2**24
_VAST = 1e16  # a noise variance, over the curve's, that informs nothing to rounding


class FittedSpline(Protocol):
    """The members of `SplineSmoother` that a readout uses."""

    problem: Any
    q: float

    @property
    def curve(self) -> Any: ...

    @property
    def formed(self) -> tuple[Array, Array] | None: ...

    @property
    def diagonals(self) -> Diagonals: ...

    def smooth(self, v: Array) -> Array: ...

    def reweight(self, factor: Array) -> Change: ...


class SplineReadout:
    """A `Readout` of the curve. Its points join the rows with no weight."""

    def __init__(self, smoother: "FittedSpline", points: Array) -> None:
        self.smoother, self.points, self.size = smoother, np.ravel(points), len(points)

    @cached_property
    def _merged(self) -> tuple[Array, Array, Array]:
        """The steps of the joint sequence, and where rows and points lie in it."""
        p = self.smoother.problem
        numbers = 10 * (p.n + self.size)  # with those of one sweep
        _limits.check_memory("A sweep of the spline", numbers, "Use gam.")
        x = np.concatenate([p.x, self.points])
        sort = np.argsort(x, kind="stable")
        place = np.empty_like(sort)
        place[sort] = np.arange(len(x))
        return p.steps_of(x[sort]), place[: p.n], place[p.n :]

    def _spread(self, at_rows: Array, elsewhere: float) -> Array:
        """A vector over the merged sequence, with `elsewhere` at the points."""
        steps, rows, _ = self._merged
        out = np.full(len(steps), elsewhere, at_rows.dtype)
        out[rows] = at_rows
        return out

    def _sweep(self, y: Array, noise: Array) -> tuple[Array, Array]:
        """The posterior mean and variance at the points."""
        steps, _, points = self._merged
        data = self._spread(y, 0.0), self._spread(noise, np.inf)
        mean, variance = self.smoother.problem.sweep(self.smoother.q, steps, *data)
        return mean[points], variance[points]

    @cached_property
    def value(self) -> Array:
        return self.smoother.curve(self.points)

    def part(self, which: slice | Array) -> "SplineReadout":
        return SplineReadout(self.smoother, self.points[which])

    def apply(self, v: Array) -> Array:
        p = self.smoother.problem
        return self._sweep(v[p.sort] / p.root, p.noise)[0]

    def _covariances(self, places: Array) -> Array:
        """Posterior covariances of the points with some places in the sequence.

        One more observation at a point moves the curve in proportion to them.
        """
        p, (steps, _, points) = self.smoother.problem, self._merged
        own = self._sweep(p.y, p.noise)[1]
        shape = len(places), self.size
        _limits.check_cells("These weights of a spline", *shape, "Ask for fewer.")
        out = np.empty(shape)
        for j in progress(range(self.size), "curve weights"):
            y, noise = np.zeros(len(steps)), self._spread(p.noise, np.inf)
            y[points[j]], noise[points[j]] = 2 * own[j], own[j]
            mean, variance = p.sweep(self.smoother.q, steps, y, noise)
            h = variance / (variance + noise)
            m = 1 / (1 + variance / noise)
            out[:, j] = (m * mean + h * y)[places]
        out /= p.weight_unit
        return out

    def weights(self) -> Array:
        p = self.smoother.problem
        out = self._covariances(p.unsort(self._merged[1]))
        out *= p.unsort(np.broadcast_to(p.root, p.n))[:, None]
        return out

    def summed(self, mix: Matrix, slope: bool) -> "SplineSums":
        return SplineSums(self, mix)

    def adjoint(self, a: Array) -> Array:
        return self.weights() @ a

    def split_posterior(self) -> tuple[Array, Array]:
        return split_covariance(self.posterior(True))

    def moved(self, moves: Array) -> Array:
        raise TypeError("Least squares has closed forms, and needs no refits.")

    def sampling_root(self) -> Array:
        return self.weights().T

    def posterior(self, full: bool = False) -> Array:
        p = self.smoother.problem
        if full and self.size * (p.n + self.size) > _thresholds.SWEPT_CELLS:
            return self._chain().covariances(self._merged[2]) / p.weight_unit
        if full:
            matrix = self._covariances(self._merged[2])
            return (matrix + matrix.T) / 2
        return self._sweep(p.y, p.noise)[1] / p.weight_unit

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        p = self.smoother.problem
        d = np.ones(p.n) if d is None else d
        if full:
            weights = self.weights()
            return (weights.T * d) @ weights
        # The sandwich is the variance's derivative in the noise: take a complex step.
        step = 1 / (d.max() or 1.0)
        variance = self._sweep(p.y, p.noise * (1 + 1j * step * d[p.sort]))[1]
        return np.maximum(variance.imag / step / p.weight_unit, 0.0)

    def _chain(self) -> Any:
        p = self.smoother.problem
        return p.chain(self.smoother.q, self._merged[0], self._spread(p.noise, np.inf))

    def paired(self, d: Array, sets: RowSets, full: bool = False) -> Array:
        p = self.smoother.problem
        if isinstance(sets, Groups) and len(sets) <= _thresholds.SWEPT_SETS:
            sums = self.by_group(d, sets)
            return sums.T @ sums if full else np.square(sums).sum(axis=0)
        if full or self.size <= _thresholds.SWEPT_SETS:
            return sets.pairs(scale_rows(self.weights(), d), full)
        _, rows, points = self._merged
        found = self._chain().paired(p.unsort(rows), sets, d * p.unsort(p.noise**-0.5))
        return np.maximum(found[points], 0.0) / p.weight_unit

    def by_group(self, d: Array, groups: Groups) -> Array:
        if self.size < len(groups):
            return groups.summing(d) @ self.weights()
        return np.array(
            [
                self.apply(d * (groups.codes == g))
                for g in progress(range(len(groups)), "deleting groups")
            ]
        )

    def group_moves(
        self, groups: Groups, mix: Array | None = None, full: bool = False
    ) -> GroupMoves:
        a, own = set_deletion.solved_weights(self.smoother, self, groups, mix, full)
        formed = self.smoother.formed
        count = min(
            _thresholds.PROBED_GROUPS,
            max(_PROBE_CELLS // len(a) // (a.shape[1] if full else 1), 4),
        )
        common = None if formed is None else formed[1]
        if common is None and full:
            common = self._nystrom_root(a, groups, count)

        def roots(which: slice) -> Roots:
            root = (
                self._nystrom_root(a[:, which], groups, count)
                if common is None
                else common
            )
            return [(1, groups.summing(a[:, which.start]) @ root)]

        return GroupMoves(own, roots, exact=formed is not None or count >= len(groups))

    def _nystrom_root(self, a: Array, groups: Groups, count: int) -> Array:
        """A Nystrom root of I - M M, exact at each column's `count` heaviest groups."""
        probes, images, leverages = [], [], groups.totals(self.smoother.diagonals.h)
        for column in a.T:
            sizes = groups.totals(column**2)
            effects = sizes * leverages
            heavy = np.argsort(-effects)[:count]
            if count < len(groups):  # below this, groups move a t point by under 1%
                heavy = heavy[: max(np.sum(effects > 5e-4 * sizes.sum()), 1)]
            for g in heavy:
                rows = groups.members(g)
                v = np.zeros(len(a))
                v[rows] = column[rows] / (np.sqrt(sizes[g]) or 1.0)
                once = self.smoother.smooth(v)
                probes.append((rows, v[rows]))
                images.append(2 * once - self.smoother.smooth(once))
        image = np.column_stack(images)
        values, vectors = np.linalg.eigh([v @ image[rows] for rows, v in probes])
        seen = values > 1e-12 * values[-1]
        return image @ (vectors[:, seen] / np.sqrt(values[seen]))

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        out = np.empty((len(sets), self.size))
        for i in progress(range(len(sets)), "deleting sets"):
            factor = np.ones(self.smoother.problem.n)
            factor[sets[i]] = 0.0
            out[i] = self.apply(self.smoother.reweight(factor).shift)
        return out


class SplineSums(SplineReadout):
    """A `Readout` of weighted sums of the curve's values, at one sweep for each sum."""

    def __init__(self, at: SplineReadout, mix: Matrix) -> None:
        self.smoother, self._at, self._mix, self.size = (
            at.smoother,
            at,
            mix,
            mix.shape[0],
        )

    @cached_property
    def value(self) -> Array:
        return self._mix @ self._at.value

    def part(self, which: slice | Array) -> "SplineSums":
        return SplineSums(self._at, self._mix[which])

    def apply(self, v: Array) -> Array:
        return self._mix @ self._at.apply(v)

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """L', and the posterior covariance of the sums.

        Observations of value a N, with a vast noise N, add a to X'y and nothing to
        X'X. The posterior mean is then the covariance with the sum that a weights.
        """
        at, p = self._at, self.smoother.problem
        steps, rows, points = at._merged
        _limits.check_cells(
            "These sums of a spline", p.n, self.size, "Ask for fewer.", 2
        )
        noise, y = at._spread(p.noise, np.inf), np.zeros(len(steps))
        noise[points] = vast = _VAST * at._sweep(p.y, p.noise)[1].max()
        weights, cov = np.empty((p.n, self.size)), np.empty((self.size, self.size))
        for j in progress(range(self.size), "curve weights"):
            y[points] = vast * self._mix[[j]].toarray()[0]
            mean, variance = p.sweep(self.smoother.q, steps, y, noise)
            mean += variance / (variance + noise) * (y - mean)
            weights[:, j], cov[j] = (
                p.unsort(mean[rows] * p.root),
                self._mix @ mean[points],
            )
        return weights / p.weight_unit, (cov + cov.T) / 2 / p.weight_unit

    def weights(self) -> Array:
        return self._solved[0].copy()

    def posterior(self, full: bool = False) -> Array:
        return self._solved[1] if full else np.maximum(self._solved[1].diagonal(), 0.0)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        z = self._solved[0]
        scaled = z if d is None else scale_rows(z, d)
        return z.T @ scaled if full else np.einsum("ij,ij->j", z, scaled)

    def paired(self, d: Array, sets: RowSets, full: bool = False) -> Array:
        return sets.pairs(scale_rows(self._solved[0], d), full)
