"""The smoothing spline as a `Problem`, in O(n) time and memory.

The curve is a polynomial of degree m - 1 plus an (m - 1)-fold integrated Wiener
process of intensity 1 / lam, seen with noise 1 / w. Inside, x spans one unit and
the weights average 1. Outside, rows are in the user's order and units.

q is the intensity in inner units. In `SplineProblem` m is the penalty order; beside h
it is 1 - h. A sweep is one pass of the Kalman smoother, and a complex noise variance
carries derivatives through it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from penreg import _limits, _thresholds
from penreg._arguments import penalty_unit
from penreg._blocks import in_threads, slices
from penreg._lazy import cached_property
from penreg._matrices.design import weighted_mean, white_noise
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers import set_deletion
from penreg._solvers.base import BaseSmoother
from penreg._solvers.protocol import (
    Change,
    Diagonals,
    QuickError,
    SetFits,
    Totals,
    Undetermined,
)
from penreg._solvers.spline import LANES, kalman
from penreg._solvers.spline.chain import Chain
from penreg._solvers.spline.readout import SplineReadout
from penreg._types import Array
from penreg.errors import NotDefinedError

_DIFFUSE = 1e140
_MOST_INTENSITY = 1e100  # stays far below the diffuse variance


class SplineProblem:
    """Rows sorted by x, ready for the recursions."""

    def __init__(self, x: Array, y: Array, weights: Array | None, order: int) -> None:
        self.n, self.null_dim, self.weights = len(x), order, weights
        self.sort, self.x = _stable_sort(x)
        self.span = float(self.x[-1] - self.x[0]) or 1.0
        self.steps = self.steps_of(self.x)
        self.rank = int(np.count_nonzero(self.steps)) + 1
        self.level = weighted_mean(y, weights)
        self.y = y[self.sort] - self.level
        w = np.ones(self.n) if weights is None else weights[self.sort]
        self.weight_unit = float(w.mean())
        self.noise = self.weight_unit / w
        self.root: Any = 1.0 if weights is None else np.sqrt(w)
        self.lam_unit = self.weight_unit * penalty_unit(self.span, order)
        # The grid thins as rows are added, no faster than keeps its cost level.
        share = self.n / max(_thresholds.COARSE_GRID_ROWS, self.n)
        self.log_step = max(share * math.log(10), 0.75)

    free_log_det = 0.0
    _scanned: tuple[Any, Any] = None, None

    def steps_of(self, x: Array) -> Array:
        return np.diff(x, prepend=x[0]) / self.span

    def unsort(self, v: Array) -> Array:
        out = np.empty_like(v)
        out[self.sort] = v
        return out

    def each(
        self, function: Callable[[Array], Array], items: Sequence[Array]
    ) -> list[Array]:
        """`map`, in threads where they pay."""
        if self.n > _thresholds.THREADED_ROWS:
            return in_threads(function, items)
        return list(map(function, items))

    @property
    def knot_ends(self) -> Array:
        """The last sorted row at each distinct x."""
        return _knot_ends(self.steps)

    @cached_property
    def _interpolation_lam(self) -> float:
        """Roughly the lam, in inner units, at which the closest knots are smoothed."""
        knots, m = self.x[self.knot_ends], self.null_dim
        reach = [
            (knots[k:] - knots[:-k]).min() / self.span if k < len(knots) else 1.0
            for k in range(1, m + 1)
        ]
        roughness = (2**m * math.factorial(m)) ** 2
        return float(np.prod(reach) ** 2 / reach[-1] / roughness / self.noise.max())

    @property
    def log_range(self) -> tuple[float, float]:
        low = max(1e-6 * self._interpolation_lam, 1 / _MOST_INTENSITY)
        high = 1e6 * self.n / math.pi ** (2 * self.null_dim)
        return math.log(low * self.lam_unit), math.log(high * self.lam_unit)

    def intensity(self, lam: Any) -> Any:
        """1 / lam in inner units. A smaller lam than the floor is at its limit."""
        floor = max(1e-18 * self._interpolation_lam, 1 / _MOST_INTENSITY)
        return self.lam_unit / np.maximum(lam, floor * self.lam_unit)

    @cached_property
    def _polynomial_variance(self) -> float:
        """A rough bound on the fitted polynomial's variance, even without one row."""
        knots, chosen = self.x, {self.x[0], self.x[-1]}
        for _ in range(self.null_dim - 1):  # add the knot furthest from those chosen
            ends = np.array(sorted(chosen))
            at = np.searchsorted(knots, (ends[:-1] + ends[1:]) / 2)
            near = knots[np.r_[at - 1, at]]
            chosen.add(near[np.abs(near[:, None] - ends).min(axis=1).argmax()])
        width = np.diff(sorted(chosen)).min() / self.span
        return float(self.noise.max() / max(width, 1e-20) ** (2 * self.null_dim - 2))

    def diffuse(self, q: Any) -> Any:
        """The starting variance for a pass that carries derivatives.

        It must dwarf every variance that the data leave. But ties put rounding into
        the equations that say nothing yet, and derivatives magnify it by this
        variance's root; so it is no larger than it need be.
        """
        return np.minimum(1e20 * (q + self._polynomial_variance), _DIFFUSE)

    def sweep(
        self, q: float, steps: Array, y: Array, noise: Array, out: Array | None = None
    ) -> tuple[Array, Array]:
        """The curve's mean and variance at each row, given all the other rows."""
        m = self.null_dim
        out = np.empty((0, 2 * m)) if out is None else out
        diffuse = self.diffuse(q) if np.iscomplexobj(noise) else _DIFFUSE
        return kalman.leave_one_out(
            m, steps, y, noise, q, diffuse, out, np.empty((0, 2, m, m))
        )

    def chain(self, q: float, steps: Array, noise: Array) -> Chain:
        """The posterior as a Markov chain, which gives covariances between rows."""
        m, y = self.null_dim, np.zeros(len(steps))
        states = np.zeros((len(steps), 2, m, m))
        kalman.leave_one_out(
            m, steps, y, noise, q, _DIFFUSE, np.empty((0, 2 * m)), states
        )
        return Chain(states, steps, q)

    def totals(self, lams: Array) -> Totals:
        """The `Totals`. The last grid's are cached, since GCV and REML share it."""
        if len(lams) <= 16:
            return self._totals(lams)
        if not np.array_equal(self._scanned[0], lams):
            self._scanned = lams.copy(), self._totals(lams)
        return self._scanned[1]

    def _totals(self, lams: Array) -> Totals:
        m = self.null_dim
        # The spare SIMD lanes, of which there is always one, run at infinite lam.
        q = np.zeros((len(lams) // LANES + 1, LANES))
        q.flat[: len(lams)] = self.intensity(lams)

        def run(lanes: Any) -> Array:
            data = self.steps, self.y, self.noise
            return kalman.likelihood(m, *data, lanes, self.diffuse(lanes))

        square, d_square, log_det, d_log_det = np.hstack(self.each(run, list(q)))
        # In the log of the noise, `square` has the slope -RSS and `log_det` tr(M).
        return Totals(
            np.maximum(-d_square[: len(lams)] * self.weight_unit, 0.0),
            d_log_det[: len(lams)],
            square[: len(lams)] * self.weight_unit,
            log_det[: len(lams)] - log_det[-1],
        )

    def deleted_mean_square(self, lams: Array) -> Array:
        def error(lam: float) -> float:
            mean, _ = self.sweep(self.intensity(lam), self.steps, self.y, self.noise)
            return float(
                np.mean((self.root * (self.y - mean))[~self.unit_leverage] ** 2)
            )

        return np.array(in_threads(error, list(lams)))

    @cached_property
    def unit_leverage(self) -> Array:
        """Sorted rows without which too few distinct x would remain."""
        if self.rank > self.null_dim:
            return np.zeros(self.n, bool)
        _, which, counts = np.unique(self.x, return_inverse=True, return_counts=True)
        return counts[which] == 1

    @cached_property
    def least_eigenvalue(self) -> float:
        """The smallest positive eigenvalue of the penalty, relative to X'WX."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        if self.rank <= self.null_dim:
            return np.inf
        # Near the polynomial fit the factors fall steeply, so Lanczos is quick.
        lam = math.exp(self.log_range[1]) / 1e8
        stiff, free = self.at(lam), self.at(np.inf)
        operator = LinearOperator(
            (self.n, self.n), lambda v: free.residualize(stiff.smooth(v)), dtype=float
        )
        start = white_noise(self.n)
        factor = eigsh(operator, 1, v0=start, ncv=min(8, self.n), tol=1e-12)[0][0]
        return max(1 / factor - 1, 0.0) / lam

    def at(self, lam: float) -> "SplineSmoother":
        return SplineSmoother(self, lam)


class SplineSmoother(BaseSmoother):
    """A `Smoother` whose every product is one sweep of the recursions."""

    problem: SplineProblem
    row_cost = 40

    def __init__(self, problem: SplineProblem, lam: float) -> None:
        self.problem, self.lam = problem, lam
        self.q = float(problem.intensity(lam))
        self.cheap_rows = int(np.clip(3e7 // problem.n, 60, 1000))  # a sweep for each

    @property
    def largest_factor(self) -> float:
        return 1 / (1 + self.lam * self.problem.least_eigenvalue)

    @property
    def factors(self) -> Array:
        raise NotDefinedError("A smoothing spline is fitted without its axes.")

    @property
    def column_edf(self) -> Array:
        return np.bincount(
            np.unique(self.problem.x, return_inverse=True)[1],
            self.diagonals.h[self.problem.sort],
        )

    def column_gram(self, columns: slice) -> Array:
        raise NotDefinedError("A smoothing spline is fitted without columns.")

    @cached_property
    def diagonals(self) -> Diagonals:
        p = self.problem
        mean, variance = p.sweep(self.q, p.steps, p.y, p.noise * (1 + 1j))
        total = variance.real + p.noise
        h, m = variance.real / total, p.noise / total
        m[p.unit_leverage] = 0.0
        # The variance's derivative is the sum of squares of the rest of the row of H.
        rest = variance.imag * m / total
        del variance, total
        e = m * (p.y - mean.real) * p.root
        me = e * (m + rest / np.where(m > 0, m, 1)) + m * mean.imag * p.root
        del mean
        parts = h, m, h * h + rest, m * m + rest, e, me
        return Diagonals(*p.each(p.unsort, parts))

    @cached_property
    def edf(self) -> float:
        return float(self.diagonals.h.sum())

    @cached_property
    def df_resid(self) -> float:
        return float(self.diagonals.m.sum())

    @cached_property
    def rss(self) -> float:
        return float(np.square(self.diagonals.e).sum())

    def _split(self, v: Array, smooth: bool) -> Array:
        """H v if `smooth`, and otherwise M v."""
        if v.ndim == 2:
            return np.column_stack([self._split(column, smooth) for column in v.T])
        p = self.problem
        y = v[p.sort] / p.root
        mean, variance = p.sweep(self.q, p.steps, y, p.noise)
        part = mean * p.noise + y * variance if smooth else (y - mean) * p.noise
        return p.unsort(part / (variance + p.noise) * p.root)

    def smooth(self, v: Array) -> Array:
        return self._split(v, smooth=True)

    def residualize(self, v: Array) -> Array:
        return self._split(v, smooth=False)

    def residual_block(self, rows: Array) -> Array:
        p = self.problem
        if len(rows) * p.n > _thresholds.SWEPT_BLOCK_CELLS:
            places = p.unsort(np.arange(p.n))[rows]
            block = -p.chain(self.q, p.steps, p.noise).covariances(places)
            block /= np.sqrt(np.outer(p.noise[places], p.noise[places]))
            np.fill_diagonal(block, self.diagonals.m[rows])
            return block
        block = np.empty((len(rows), len(rows)))

        def fill(j: int) -> None:
            impulse = np.zeros(self.problem.n)
            impulse[rows[j]] = 1.0
            block[j] = self.residualize(impulse)[rows]

        for part in progress(
            slices(len(rows), 2**22 // self.problem.n + 2), "hat rows"
        ):
            in_threads(fill, range(len(rows))[part])
        np.fill_diagonal(block, self.diagonals.m[rows])
        return block

    def readout(self, points: Array) -> "SplineReadout":
        return SplineReadout(self, points)

    def reweight(self, factor: Array) -> Change:
        p = self.problem
        _limits.check_memory("A refit of the spline", 10 * p.n, "Use get_influence().")
        f = factor[p.sort]
        kept = f > 0
        if not kept.any() or np.count_nonzero(np.diff(p.x[kept])) + 1 < p.null_dim:
            raise Undetermined(np.flatnonzero(factor == 0))
        with np.errstate(divide="ignore"):
            mean, variance = p.sweep(self.q, p.steps, p.y, p.noise / f)
        total = p.noise + f * variance
        m = p.noise / total
        resid = m * (p.y - mean) * p.root
        edf = float((f * variance / total).sum())
        shift = p.unsort((1 - f) * resid)
        return Change(shift, float(f @ resid**2), float(m[kept].sum()), edf)

    def without_sets(self, sets: RowSets) -> SetFits:
        p = self.problem
        if isinstance(sets, Groups) and (
            len(sets) <= _thresholds.SWEPT_SETS
            or len(sets) * p.n < _thresholds.SWEPT_CELLS / 20
        ):
            d = sum(self.reweight(sets.codes != g).shift for g in range(len(sets)))
            return SetFits(np.asarray(d), np.zeros(p.n), 0)
        (d,) = self._by_chain(sets, [self.diagonals.e])
        if np.isnan(d).any():
            raise Undetermined(np.flatnonzero(np.isnan(d)))
        return SetFits(d, np.zeros(p.n), 0)

    @cached_property
    def formed(self) -> tuple[Array, Array] | None:
        """M and a root of I - M M, if the rows are few."""
        if self.problem.n > _thresholds.FORMED_SPLINE_ROWS:
            return None
        m = self.residual_block(np.arange(self.problem.n))
        values, vectors = np.linalg.eigh(m)
        seen = values < 1 - 1e-13
        return m, vectors[:, seen] * np.sqrt(1 - values[seen] ** 2)

    def without_own_effects(self, sets: RowSets, d: Array) -> Array:
        return d  # a spline gives no set an effect of its own

    def solve_sets(self, sets: RowSets, v: Array) -> Array:
        """M[J, J]^+ v_J for every set."""
        if self.formed is not None:
            whole = self.formed[0]

            def solve(rows: Array, v: Array) -> Array:
                blocks = whole[rows[:, :, None], rows[:, None]]
                return set_deletion.solve_blocks(blocks, v, 0.0)

            return set_deletion.solve_each(sets, v, int(sets.sizes.max()), solve)
        return np.column_stack(self._by_chain(sets, list(v.T)))

    def _by_chain(self, sets: RowSets, vectors: list[Array]) -> list[Array]:
        p = self.problem
        places, root = p.unsort(np.arange(p.n)), p.unsort(p.noise**-0.5)
        m, chain = self.diagonals.m, p.chain(self.q, p.steps, p.noise)
        return [chain.deleted(places, sets, root, m, v) for v in vectors]

    def group_cost(self, groups: Groups) -> float:
        n = self.problem.n
        if n <= _thresholds.FORMED_SPLINE_ROWS:
            return n * n * 10 + len(groups) ** 2 * n
        return 1e3 * n * (min(len(groups), _thresholds.PROBED_GROUPS) + 10)

    def group_cells(self, groups: Groups) -> int:
        return self.problem.n

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> QuickError | None:
        from penreg._solvers.spline.binned import BinnedError

        p = self.problem
        if p.n < _thresholds.APPROXIMATE_CV_ROWS:
            return None
        binned = BinnedError(p, sets)
        return lambda smoother, _: binned(float(p.intensity(smoother.lam)))

    @cached_property
    def curve(self) -> Any:
        """The spline as a scipy PPoly, with its natural extension."""
        from scipy.interpolate import PPoly

        p, m = self.problem, self.problem.null_dim
        breaks = _extra_breaks(p.x[p.knot_ends]) if m > 1 else np.empty(0)
        at = np.searchsorted(p.x, breaks)
        x, y, noise = (
            np.insert(values, at, new)
            for values, new in ((p.x, breaks), (p.y, 0.0), (p.noise, np.inf))
        )
        steps, derivatives = p.steps_of(x), np.empty((len(x), 2 * m))
        p.sweep(self.q, steps, y, noise, derivatives)
        ends, powers = _knot_ends(steps), np.arange(2 * m)
        c = np.zeros((2 * m, len(ends) + 1))
        c[:, 1:] = derivatives[ends].T
        c /= (np.cumprod(np.maximum(powers, 1)) * p.span**powers)[:, None]
        c[0] += p.level
        # The outer pieces are polynomials of degree m - 1. The left one has no
        # width, so that it is expanded about the first knot.
        c[:m, 0], c[m:, -1] = c[:m, 1], 0.0
        knots = x[ends]
        return PPoly(c[::-1], np.concatenate([knots[:1], knots, knots[-1:] + p.span]))


def _stable_sort(x: Array) -> tuple[Array, Array]:
    """The order of x, and x in that order.

    Sorting values is faster than `argsort`, so each row's number rides in the low
    bits of its rounded x. A second sort mends what the rounding tied.
    """
    bits, low = len(x).bit_length(), x.min()
    keys = ((x - low) / (x.max() - low or 1.0) * 2.0 ** (62 - bits)).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(x))
    keys.sort()
    keys &= 2**bits - 1
    x = x[keys]
    if (x[1:] >= x[:-1]).all():
        return keys, x
    mend = np.argsort(x, kind="stable")
    return keys[mend], x[mend]


def _knot_ends(steps: Array) -> Array:
    return np.flatnonzero(np.append(steps[1:], 1.0))


def _extra_breaks(knots: Array) -> Array:
    """Further breakpoints, which close in on a cluster of knots after a long gap.

    The curve can be vast within such a gap, and a single piece would then lose its
    digits as it came back to the data.
    """
    gaps = np.diff(knots)
    before = np.flatnonzero(gaps[:-1] > 256 * gaps[1:])
    distances = gaps[before, None] / 16.0 ** np.arange(1, 14)
    return (knots[before + 1, None] - distances)[distances > gaps[before + 1, None]]
