"""The fit of a dense problem at one lam, in the Demmler-Reinsch basis.

The columns of U (the axes) are orthonormal, and H = U diag(delta) U'. The fit is U
times `position`, which is delta * U'y. The loadings of a point are the values of the
axes there. The other symbols are those of `protocol`.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from penreg import _thresholds
from penreg._blocks import fill_blocks, in_threads, slices
from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers import set_deletion
from penreg._solvers.base import (
    SINGULAR,
    BaseSmoother,
    solve_definite,
    split_covariance,
)
from penreg._solvers.dense.axes import Axes
from penreg._solvers.dense.expansion import expanded_error
from penreg._solvers.dense.spectrum import Spectrum, snap
from penreg._solvers.null_space import Estimable
from penreg._solvers.protocol import (
    Change,
    Diagonals,
    GroupMoves,
    QuickError,
    Roots,
    SetFits,
    Undetermined,
)
from penreg._types import Array, Matrix


class DenseProblem(Spectrum):
    """A `Problem` whose axes are known, so that a fit is a rescaling."""

    def at(self, lam: float) -> "DenseSmoother":
        return DenseSmoother(self, lam)


class DenseSmoother(BaseSmoother):
    """A `Smoother` with ``H = U diag(delta) U'``.

    `shrinkage` is 1 - delta, computed directly to avoid cancellation.
    """

    problem: DenseProblem
    cheap_rows = 1000

    def __init__(self, problem: DenseProblem, lam: float) -> None:
        self.problem, self.lam, self.u = problem, lam, problem.u
        lams = np.array([lam])
        (self.delta,), (self.shrinkage,) = problem.factors(lams)
        totals = problem.totals(lams)
        self.edf = float(self.delta.sum())
        self.df_resid, self._rss = float(totals.df_resid[0]), float(totals.rss[0])
        self.largest_factor = float(self.delta[problem.eigenvalues > 0].max(initial=0))
        self.position = self.delta * problem.scores
        self.row_cost, self.root_rows = self.u.rank, int(2e7 // max(self.u.rank, 1))
        self._last_meat: tuple[Any, ...] = None, None, None
        self._last_forms: tuple[Any, ...] = None, None, None

    @property
    def rss(self) -> float:
        return self._rss

    @property
    def factors(self) -> Array:
        return self.delta

    @cached_property
    def column_edf(self) -> Array:
        return self.problem.axes.column_edf(self.delta)

    def column_gram(self, columns: slice) -> Array:
        r = self.problem.axes.column_root(columns)
        return r.T @ r

    def coordinates(self, metric: str) -> "AxisMap":
        if metric == "design" and self.problem.weights is not None:
            values, vectors = np.linalg.eigh(self.u.gram(1 / self.problem.weights))
            return AxisMap(self, (vectors * np.sqrt(np.maximum(values, 0.0))).T)
        moves = self.delta > 0
        lengths = 1 / self.delta[moves] if metric == "cov" else 1.0
        return AxisMap(self, np.eye(self.u.rank)[moves] * np.reshape(lengths, (-1, 1)))

    @cached_property
    def diagonals(self) -> Diagonals:
        delta, shrinkage = self.delta, self.shrinkage
        (h, m, g, c, e, me), (m0, e0) = self.problem.row_sums(
            np.stack([delta, shrinkage, delta**2, shrinkage**2]),
            np.stack([shrinkage, shrinkage**2]) * self.problem.scores,
        )
        # M = (I - U U') + U diag(shrinkage) U'. The sum avoids cancellation in 1 - h.
        for part, rest in ((m, m0), (c, m0), (e, e0), (me, e0)):
            part += rest
        unit_leverage = snap(m, shrinkage.max(initial=0)) == 0
        h[unit_leverage] = g[unit_leverage] = 1.0
        c[unit_leverage] = e[unit_leverage] = me[unit_leverage] = 0.0
        return Diagonals(h, m, g, c, e, me)

    @property
    def second_moments(self) -> tuple[float, float]:
        return float(self.delta @ self.delta), float(
            np.square(self.position * self.shrinkage).sum()
        )

    def smooth(self, v: Array) -> Array:
        return self.u.expand(scale_rows(self.u.project(v), self.delta))

    def residualize(self, v: Array) -> Array:
        if self.u.rank < self.u.n:
            return v - self.smooth(v)
        return self.u.expand(scale_rows(self.u.project(v), self.shrinkage))

    def residual_block(self, rows: Array) -> Array:
        return self._blocks(rows[None], self._gather(rows[None]))[0]

    def readout(self, points: Matrix) -> "DenseReadout":
        return DenseReadout(self, points)

    def reweight(self, factor: Array) -> Change:
        n, rows = self.u.n, np.flatnonzero(factor != 1)
        shift, e = np.zeros(n), self.diagonals.e
        if 0 < len(rows) <= self.u.rank and not factor[rows].any():
            u = self._gather(rows[None])
            block, square = self._blocks(rows[None], u), self._blocks(rows[None], u, 2)
            (shift[rows],), (solved,) = solve_definite(block, e[rows[None]])
            if not solved:
                raise Undetermined(rows)
            df_resid = self.df_resid - np.trace(np.linalg.solve(block[0], square[0]))
            edf = n - len(rows) - df_resid
        else:
            shift[rows], edf = self._reweight_by_axes(rows, factor[rows])
            df_resid = np.count_nonzero(factor) - edf
        resid = e - self.residualize(shift) + shift
        return Change(shift, float(factor @ resid**2), float(df_resid), float(edf))

    def set_moves(
        self, sets: Sequence[Array] | Array
    ) -> tuple[Array, dict[int, Array]]:
        """For each set of rows, how far deleting it moves the fit along the axes.

        The dict has a basis of the null space for each set whose deletion is singular.
        """
        rank = self.u.rank
        out, null_space = np.empty((len(sets), rank)), {}
        sizes = np.array([len(rows) for rows in sets])
        batches = [
            which[part]
            for size in np.unique(sizes)
            for which in [np.flatnonzero(sizes == size)]
            for part in slices(len(which), 2**20 // (size * rank) + 1)
        ]
        for which in progress(batches, "deleting sets"):
            rows = np.array([sets[i] for i in which])
            solved = np.zeros(len(which), bool)
            u = self._gather(rows)
            if rows.shape[1] <= rank:
                d, solved = solve_definite(
                    self._blocks(rows, u), self.diagonals.e[rows]
                )
                out[which] = np.einsum("sq,sqr->sr", d, u) * self.delta
            for k in np.flatnonzero(~solved):
                out[which[k]], null = self._move_by_axes(
                    u[k], self.diagonals.e[rows[k]]
                )
                if null.size:
                    null_space[int(which[k])] = null
        return out, null_space

    def hat_root(self, rows: Array) -> Array:
        return self.u[rows] * np.sqrt(self.delta)

    def without_sets(self, sets: RowSets) -> SetFits:
        e, root = self.diagonals.e, np.sqrt(self.delta)
        if isinstance(sets, Groups) and set_deletion.worth_condensing(
            sets, self.u.rank
        ):
            grams = self.u.group_grams(sets) * np.outer(root, root)
            move, null, lost = set_deletion.by_grams(
                grams, self.u.by_group(e, sets) * root
            )
            null_space = self.u.expand_by_group(null * root, sets) if lost else 0 * e
            return SetFits(
                e + self.u.expand_by_group(move * root, sets), null_space, lost
            )

        def solve(rows: Array) -> tuple[Array, Array, int]:
            u = self._gather(rows)
            if rows.shape[1] > self.u.rank:
                return set_deletion.by_roots(u * root, e[rows])
            return set_deletion.by_blocks(self._blocks(rows, u), e[rows])

        return set_deletion.each_set(sets, self.u.rank, solve)

    def without_own_effects(self, sets: RowSets, d: Array) -> Array:
        return set_deletion.without_own_effects(self, sets, d)

    def solve_sets(self, sets: RowSets, v: Array, floor: float = 0.0) -> Array:
        """M[J, J]^+ v_J for every set, with eigenvalues raised to `floor`."""

        def solve(rows: Array, v: Array) -> Array:
            u = self._gather(rows)
            if rows.shape[1] > self.u.rank:
                return set_deletion.solve_roots(u * np.sqrt(self.delta), v, floor)
            return set_deletion.solve_blocks(self._blocks(rows, u), v, floor)

        return set_deletion.solve_each(sets, v, self.u.rank, solve)

    def condenses(self, groups: Groups) -> bool:
        """Whether `group_moves` is quicker from the groups' Gram matrices."""
        rank = self.u.rank
        if len(groups) * rank**2 <= _thresholds.GROUP_GRAM_CELLS:
            return (
                len(groups) <= _thresholds.GROUP_GRAMS
                or len(groups) * rank <= 2 * self.u.n
            )
        return set_deletion.worth_condensing(groups, rank)

    def group_cost(self, groups: Groups) -> float:
        cells, rank = len(groups) * self.u.rank, self.u.rank
        first = cells * rank if self.condenses(groups) else 20 * self.u.n * rank + 1e6
        return first + cells * min(len(groups), rank) + 1

    def group_cells(self, groups: Groups) -> int:
        return 8 * len(groups) * self.u.rank + 1 if self.condenses(groups) else self.u.n

    def group_forms(self, groups: Groups) -> tuple[Array, Array]:
        """Each group's matrices that map loadings to t and U_g'a_g, for a_g = U_g t.

        Their product would give a_g'a_g at once, but with the square of the condition
        number of the group's block of M.
        """
        if self._last_forms[0] is not groups:
            grams = self.u.group_grams(groups)
            inverses = set_deletion.group_inverses(grams, np.sqrt(self.delta))
            self._last_forms = groups, inverses, grams @ inverses
        return self._last_forms[1:]

    @property
    def variance_root(self) -> Array:
        """The square roots of the eigenvalues of I - M M = 2 H - H H."""
        return np.sqrt(self.delta * (2 - self.delta))

    def pairs(self, d: Array, sets: RowSets) -> Array:
        """The cluster-robust meat on the axes. It is cached for the next readout."""
        if self._last_meat[0] is not d or self._last_meat[1] is not sets:
            self._last_meat = d, sets, self.u.pairs(d, sets)
        return self._last_meat[2]

    def group_scales(self, groups: Groups, d: Array) -> Array:
        h, _, g, *_ = self.diagonals
        moves = self.u.by_group(d, groups) * self.delta
        slope = 2 * self.shrinkage * self.problem.scores
        rss = (
            self.rss
            + moves @ slope
            + np.einsum("ij,ij->i", moves, moves)
            - groups.totals(d * d)
        )
        # The edf lost with each group. At low leverage it is the sum of h - g.
        edf_lost, root = groups.totals(h - g), np.sqrt(self.delta)

        def of_grams(grams: Array) -> Array:
            vectors, inverse, null = set_deletion.pseudo_inverse(
                np.eye(len(root)) - grams
            )
            return ((self.shrinkage @ vectors**2) * (inverse - 1) + null).sum(axis=1)

        def of_rows(batch: tuple[Array, int]) -> None:
            which, size = batch
            f = self._gather(groups.rows(which, size)) * root
            if size > len(root):
                edf_lost[which] = of_grams(f.transpose(0, 2, 1) @ f)
                return
            vectors, inverse, null = set_deletion.pseudo_inverse(
                np.eye(size) - f @ f.transpose(0, 2, 1)
            )
            shares = np.square(vectors.transpose(0, 2, 1) @ f) @ self.shrinkage
            edf_lost[which] = (shares * inverse + null).sum(axis=1)

        if set_deletion.worth_condensing(groups, len(root)):
            edf_lost = of_grams(self.u.group_grams(groups) * np.outer(root, root))
        else:
            heavy = groups.totals(h) ** 2 > 1e-11 * self.df_resid
            in_threads(of_rows, groups.batches(len(root), heavy))
        df = self.df_resid - groups.sizes + edf_lost
        return np.maximum(rss, 0.0) / np.where(df > 1e-8, df, np.nan)

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> QuickError | None:
        return expanded_error(self, sets, fixed_weights)

    def smooth_under(self, ratio: Array) -> Callable[[Array], Array]:
        root = np.outer(np.sqrt(self.delta), np.sqrt(self.delta))
        core = root * np.linalg.inv(np.eye(self.u.rank) + root * self.u.gram(ratio - 1))
        return lambda v: self.u.expand(core @ self.u.project(v))

    def _move_by_axes(self, u: Array, e: Array) -> tuple[Array, Array]:
        """The move as D (I - D U'U D)^+ D U'e, with D^2 = delta; and the null space."""
        root = np.sqrt(self.delta)
        f = u * root
        values, vectors = np.linalg.eigh(np.eye(len(root)) - f.T @ f)
        seen = values >= SINGULAR
        move = vectors[:, seen] @ (e @ f @ vectors[:, seen] / values[seen])
        return root * move, vectors[:, ~seen]

    def _gather(self, sets: Array) -> Array:
        """The rows of U, for a stack of sets of one size."""
        return self.u[sets.ravel()].reshape(*sets.shape, self.u.rank)

    def _blocks(self, sets: Array, u: Array, power: int = 1) -> Array:
        """The blocks of M, or of M M, for sets of one size."""
        ut = u.transpose(0, 2, 1)
        ordinary = self.u.rank < self.u.n and self.diagonals.m[sets].min() > 0.5
        blocks = (u * (self.shrinkage**power - ordinary)) @ ut
        if self.u.rank < self.u.n and not ordinary:
            spare = self.problem.least_squares[0][sets] > 0
            blocks -= (u @ ut) * (spare[:, :, None] & spare[:, None, :])
        own = np.arange(sets.shape[1])
        blocks[:, own, own] = (self.diagonals.m, self.diagonals.c)[power - 1][sets]
        return blocks

    def _reweight_by_axes(self, rows: Array, factor: Array) -> tuple[Array, float]:
        """The shift at the changed rows, and the new edf, from a p-by-p system."""
        f, e = self.u[rows] * np.sqrt(self.delta), self.diagonals.e[rows]
        removed = scale_rows(f, 1 - factor)
        values, vectors = np.linalg.eigh(np.eye(self.u.rank) - f.T @ removed)
        if values[0] < SINGULAR:
            raise Undetermined(rows)
        inverse = (vectors / values) @ vectors.T
        shift = (1 - factor) * (e + f @ (inverse @ (removed.T @ e)))
        return shift, float(self.u.rank - inverse.diagonal() @ self.shrinkage)


class AxisMap:
    """A `LinearMap` with ``L = loadings diag(delta) U'``."""

    def __init__(self, smoother: DenseSmoother, loadings: Array) -> None:
        self._smoother, self.size = smoother, len(loadings)
        self._shrunk = loadings * smoother.delta

    def apply(self, v: Array) -> Array:
        return self._shrunk @ self._smoother.u.project(v)

    def adjoint(self, a: Array) -> Array:
        return self._smoother.u.expand(self._shrunk.T @ a)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        middle = (
            np.ones(self._smoother.u.rank) if d is None else self._smoother.u.gram(d)
        )
        return _quadratic(self._shrunk, middle, full)


class _Evaluated:
    """Axes at points that are given as their loadings, level and unseen variance."""

    def loadings(self, points: Array, c: Array | None = None) -> Array:
        return points[:, :-2] if c is None else points[:, :-2] @ c

    def level(self, points: Array) -> Array:
        return points[:, -2]

    def unseen(self, points: Array, full: bool) -> Array:
        return np.diag(points[:, -1]) if full else points[:, -1]


class DenseReadout(Estimable):
    """A `Readout` with ``L = loadings diag(delta) U'``."""

    def __init__(
        self, smoother: DenseSmoother, points: Matrix, axes: Axes | None = None
    ) -> None:
        self.smoother, self.points, self.size = smoother, points, points.shape[0]
        self._axes = axes or smoother.problem.axes

    def _each(self, function: Callable[[Matrix], Array], *shape: int) -> Array:
        """Map `function` over blocks of the points."""
        out = np.empty((self.size, *shape))
        return fill_blocks(
            lambda b: function(self.points[b]), out, self.smoother.u.rank
        )

    @cached_property
    def pinned_value(self) -> Array:
        axes, position = self._axes, self.smoother.position
        return self._each(lambda p: axes.loadings(p, position) + axes.level(p))

    @property
    def loadings(self) -> Array:
        return self._axes.loadings(self.points[:])

    def part(self, which: slice | Array) -> "DenseReadout":
        return DenseReadout(self.smoother, self.points[which], self._axes)

    def summed(self, mix: Matrix, slope: bool) -> "DenseReadout":
        """Weighted sums of these functions, for axes that are not linear in the points.

        What lies outside a thin-plate basis has no derivative, so a slope omits it.
        """
        axes, points = self._axes, self.points
        unseen = mix.power(2) @ np.broadcast_to(
            0.0 if slope else axes.unseen(points, False), self.size
        )
        rows = np.column_stack([mix @ self.loadings, mix @ axes.level(points), unseen])
        return DenseReadout(self.smoother, rows, cast(Any, _Evaluated()))

    def apply(self, v: Array) -> Array:
        c = scale_rows(self.smoother.u.project(v), self.smoother.delta)
        return self._each(lambda p: self._axes.loadings(p, c), *c.shape[1:])

    def adjoint(self, a: Array) -> Array:
        return self.smoother.u.expand(
            scale_rows(self.loadings.T @ a, self.smoother.delta)
        )

    def split_posterior(self) -> tuple[Array, Array]:
        return split_covariance(self.posterior(True))

    def weights(self) -> Array:
        return self.smoother.u.expand(self.sampling_root().T)

    def moved(self, moves: Array) -> Array:
        return (moves * np.sqrt(self.smoother.delta)) @ self.loadings.T

    def sampling_root(self) -> Array:
        return self.loadings * self.smoother.delta

    def posterior(self, full: bool = False) -> Array:
        smoother = self.smoother
        lam = float(smoother.problem.effective(np.array(smoother.lam))) or np.inf

        def variance(points: Matrix) -> Array:
            seen = _quadratic(self._axes.loadings(points), smoother.delta, full)
            return seen + self._axes.unseen(points, full) / lam

        return variance(self.points[:]) if full else self._each(variance)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        delta = self.smoother.delta
        middle = (
            delta**2 if d is None else self.smoother.u.gram(d) * np.outer(delta, delta)
        )
        return self._around(middle, full)

    def _around(self, middle: Array, full: bool) -> Array:
        """loadings middle loadings', or its diagonal."""
        if full:
            return _quadratic(self.loadings, middle, full)
        return self._each(lambda p: _quadratic(self._axes.loadings(p), middle, full))

    def paired(self, d: Array, sets: RowSets, full: bool = False) -> Array:
        delta = self.smoother.delta
        return self._around(self.smoother.pairs(d, sets) * np.outer(delta, delta), full)

    def by_group(self, d: Array, groups: Groups) -> Array:
        return self.smoother.u.by_group(d, groups) @ self.sampling_root().T

    def group_moves(
        self, groups: Groups, mix: Array | None = None, full: bool = False
    ) -> GroupMoves:
        smoother = self.smoother
        if not smoother.condenses(groups):
            a, own = set_deletion.solved_weights(smoother, self, groups, mix, full)

            def by_rows(which: slice) -> Roots:
                return [
                    (
                        1,
                        smoother.u.group_sums(a[:, which.start], groups)
                        * smoother.variance_root,
                    )
                ]

            return GroupMoves(own, by_rows)
        loadings = self.loadings if mix is None else mix @ self.loadings
        inverses, reach = smoother.group_forms(groups)

        def times(stack: Array, some: Array) -> Array:
            product = (
                some @ stack.reshape(len(groups) * smoother.u.rank, smoother.u.rank).T
            )
            return product.reshape(len(some), len(groups), smoother.u.rank)

        pattern = "sgi,tgi->stg" if full else "sgi,sgi->sg"
        sums = times(reach, loadings)
        return GroupMoves(
            np.einsum(pattern, times(inverses, loadings), sums, optimize=full),
            lambda which: [(1, sums[which] * smoother.variance_root)],
            2**18 // (len(groups) * smoother.u.rank + 1) + 1,
        )

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        (moves, null_space), loadings = self.smoother.set_moves(sets), self.loadings
        shifts = moves @ loadings.T
        sizes = np.linalg.norm(loadings * self.smoother.delta, axis=1)
        for i, directions in null_space.items():
            lost = np.linalg.norm(loadings @ directions, axis=1) > 1e-6 * sizes
            if lost.all():
                raise Undetermined(sets[i])
            shifts[i, lost] = np.nan
        return shifts


def _quadratic(loadings: Array, middle: Array, full: bool) -> Array:
    left = loadings * middle if middle.ndim == 1 else loadings @ middle
    if full:
        return left @ loadings.T
    return np.maximum(np.einsum("ij,ij->i", left, loadings), 0.0)
