"""Proofs that no set of at most k rows brings theta to zero.

Let v and H0 be the residuals and hat matrix under the constraint theta = 0. For any
t > 0 and w = z / t + t v, a set T takes from theta at most

    z_T'v_T + w_T' H0_TT w_T / (4 (1 - s)),

where s < 1 bounds the eigenvalues of H0_TT. Each row gets a score that bounds its share
of both terms. The scores by pairs, and the exact treatment of one factor, build on
Rubinstein and Hopkins's ACRE and OHARE.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from penreg._assessment.overturning import Statistic, penalized_rss
from penreg._blocks import in_threads, slices
from penreg._diagnostics import inference
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._solvers.protocol import Smoother
from penreg._types import Array

_SAFE = 1 - 1e-8  # rounding must not prove anything
_ROOM = 1e-5  # nor must a block of H whose eigenvalue may be this near to 1
_BALANCES = np.array([0.7, 0.5, 1.0, 0.35, 0.6, 0.85, 0.25, 1.4])  # the likeliest first


def top_sum(scores: Array, k: int) -> float:
    """The largest sum of up to k of the scores."""
    k = min(k, len(scores))
    return float(
        np.maximum(np.partition(scores, len(scores) - k)[len(scores) - k :], 0).sum()
    )


def first_unproved(proved: Callable[[int], bool], known: int, most: int) -> int:
    """The least size that is not ruled out, by bisection.

    Sets smaller than `known` are ruled out, and `proved(k)` rules out those up to k.
    """
    low, high = known, most + 1
    while low < high:
        middle = min((low + high) // 2, 2 * low + 8)
        low, high = (middle + 1, high) if proved(middle) else (low, middle)
    return low


class Constrained:
    """The fit under theta = 0: its residuals v, leverages h, and some choices of w."""

    def __init__(self, smoother: Smoother, statistic: Statistic) -> None:
        self.theta, self.z, self.nu = statistic
        self.v = smoother.diagonals.e + self.z * (self.theta / self.nu)
        self.h = np.maximum(smoother.diagonals.h - self.z**2 / self.nu, 0.0)
        self.first = self.z * self.v
        balance = np.sqrt(
            float(np.linalg.norm(self.z)) / (float(np.linalg.norm(self.v)) or 1.0)
        )
        self.ws = [
            self.z / t + t * self.v
            for t in _BALANCES[: 8 if len(self.z) < 5_000 else 4] * balance
        ]

    def root(self, hat_root: Array) -> Array | None:
        """A root of H0, from a root of H; None if z is outside its column space."""
        a = np.linalg.lstsq(hat_root, self.z, rcond=1e-13)[0]
        share = a @ a / self.nu  # below 1 if a prior alone informs part of theta
        missed = np.linalg.norm(hat_root @ a - self.z)
        if share > 1 + 1e-6 or missed > 1e-8 * np.linalg.norm(self.z):
            return None
        return hat_root - np.outer(self.z, a) / (
            self.nu * (1 + max(1 - float(share), 0.0) ** 0.5)
        )

    def by_rows(self, k: int, groups: Groups | None = None) -> bool:
        """Whether an O(n) bound rules out all sets of up to k rows, or k `groups`."""

        def total(v: Array) -> Array:
            return v if groups is None else groups.totals(v)

        room = 1 - top_sum(total(self.h), k)
        return room > _ROOM and any(
            top_sum(
                total(self.first)
                + k * total(np.sqrt(self.h) * np.abs(w)) ** 2 / (4 * room),
                k,
            )
            < _SAFE * self.theta
            for w in self.ws
        )


def _running_tops(block: Array, rows: slice, most: int) -> Array:
    """Column j: each row's own entry, and the j largest of its positive others."""
    own = np.arange(len(block)), np.arange(rows.start, rows.stop)
    diagonal = block[own]
    block[own] = 0.0
    count = min(most - 1, block.shape[1] - 1)
    if count:
        block.partition(block.shape[1] - count, axis=1)
    tops = np.maximum(np.sort(block[:, block.shape[1] - count :], axis=1)[:, ::-1], 0)
    return np.cumsum(np.column_stack([diagonal, tops]), axis=1)


class ByPairs:
    """Scores from each row's largest products with others: O(n^2) time."""

    def __init__(self, problem: Constrained, root: Array, most: int) -> None:
        self._problem, self.h, n = problem, np.square(root).sum(axis=1), len(root)

        def tops(b: slice) -> list[Array]:
            hat = root[b] @ root.T
            found = [_running_tops(hat * w * w[b, None], b, most) for w in problem.ws]
            return [_running_tops(np.square(hat, out=hat), b, most), *found]

        blocks, parts = slices(n, 2**18 // n + 1), []
        for some in progress(slices(len(blocks), 32), "bounding pairs"):
            parts += in_threads(tops, blocks[some])
        self._squares, *self._forms = (np.vstack(v) for v in zip(*parts, strict=True))

    def eigenvalue(self, k: int) -> float:
        """A bound on the eigenvalues of H0_TT, for any set T of up to k rows."""
        squares = self._squares[:, min(k, self._squares.shape[1]) - 1]
        return min(np.sqrt(top_sum(squares, k)), top_sum(self.h, k))

    def shares(self, k: int) -> list[tuple[Array, Array]]:
        """For each w: it, and each row's share of w'H0 w in a set of up to k."""
        forms = (form[:, min(k, form.shape[1]) - 1] for form in self._forms)
        return list(zip(self._problem.ws, forms, strict=True))

    def proved(self, k: int) -> bool:
        room, p = 1 - self.eigenvalue(k), self._problem
        return room > _ROOM and any(
            top_sum(p.first + share / (4 * room), k) < _SAFE * p.theta
            for _, share in self.shares(k)
        )


class ByLevels:
    """The bound by pairs, with one unpenalized factor's means treated exactly.

    H0 is then that of columns centred within levels. Deleting T from a level of weight
    W adds ``sum_T(a) sum_T(b) / (W - W_T)`` to each product a_T'b_T. These terms are
    bounded for each count in each level, and a knapsack finds the worst counts.
    """

    def __init__(
        self,
        problem: Constrained,
        root: Array,
        levels: Groups,
        weights: Array,
        most: int,
    ) -> None:
        self._problem, self._most, self._r = problem, most, np.sqrt(weights)
        self._members = [levels.members(g) for g in range(len(levels))]
        means = levels.summing(self._r) @ root / levels.totals(weights)[:, None]
        root = root - self._r[:, None] * means[levels.codes]
        values, vectors = np.linalg.eigh(root.T @ root)
        self._root = root @ vectors[:, values > 1e-13]
        self._h = np.square(self._root).sum(axis=1)
        self._left = [self._inverse_weight(weights[rows]) for rows in self._members]
        self._sums = list(map(self._longest_sum, self._members))
        self._pairs = ByPairs(problem, self._root, most)

    def _running(self, values: Array) -> Array:
        """The greatest sum of 0, 1, 2, ... of the values."""
        return np.append(0.0, np.cumsum(np.sort(values)[::-1][: self._most]))

    def _inverse_weight(self, weights: Array) -> Array:
        """The most that 1 / (W - W_T) can be. A level that is gone has no mean."""
        left = np.append(np.cumsum(np.sort(weights))[::-1], np.inf)
        return 1 / left[: self._most + 1]

    def _longest_sum(self, rows: Array) -> Array:
        """A bound on the length of the sum of k rows of the root."""
        f, n = self._root[rows] * self._r[rows, None], len(rows)
        counts = np.arange(min(n, self._most) + 1)
        counts = np.minimum(counts, n - counts)  # all of them add up to zero
        norms = np.sort(np.linalg.norm(f, axis=1))[::-1]
        lengths = np.append(0, np.cumsum(norms))[counts]
        if n > 4_000 or not counts.any():
            return lengths
        tops = np.vstack(
            [_running_tops(f[b] @ f.T, b, counts.max()) for b in slices(n, 256)]
        )
        squares = [
            0.0,
            *(top_sum(tops[:, k - 1], k) for k in range(1, counts.max() + 1)),
        ]
        return np.minimum(lengths, np.sqrt(squares)[counts])

    def _extremes(self, v: Array, rows: Array) -> tuple[Array, Array]:
        weighted = v[rows] * self._r[rows]
        return self._running(weighted), self._running(-weighted)

    @staticmethod
    def _knapsack(by_level: Iterable[Array], k: int) -> float:
        """The greatest total over the levels, for counts that add up to at most k."""
        best = np.zeros(k + 1)
        for values in by_level:
            padded = np.append(np.full(len(values[: k + 1]) - 1, -np.inf), best)
            best = (
                sliding_window_view(padded, len(values[: k + 1])) + values[k::-1]
            ).max(axis=1)
        return float(best[k])

    @cached_property
    def _first(self) -> list[Array]:
        """The means' part of z'v."""
        p, found = self._problem, []
        for rows, left in zip(self._members, self._left, strict=True):
            z_up, z_down = self._extremes(p.z, rows)
            v_up, v_down = self._extremes(p.v, rows)
            squares = [np.maximum(*self._extremes(w, rows)) ** 2 / 4 for w in p.ws]
            found.append(
                np.min([np.maximum(z_up * v_up, z_down * v_down), *squares], axis=0)
                * left
            )
        return found

    def _eigenvalue(self, k: int) -> float:
        means = [s**2 * left for s, left in zip(self._sums, self._left, strict=True)]
        own = (self._h[rows] for rows in self._members)
        trace = self._knapsack(
            (
                np.minimum(self._running(h) + m, h.sum())
                for h, m in zip(own, means, strict=True)
            ),
            k,
        )
        return min(trace, self._pairs.eigenvalue(k) + self._knapsack(means, k))

    def proved(self, k: int) -> bool:
        p, room = self._problem, 1 - self._eigenvalue(k)
        if room < _ROOM:
            return False
        levels = list(zip(self._members, self._sums, self._left, strict=True))
        for w, share in self._pairs.shares(k):
            means = [
                s * np.maximum(*self._extremes(w, rows)) * left
                for rows, s, left in levels
            ]
            # With a the rows' part and b the means', for any c > 0,
            # (a + b)^2 <= (1 + c) a^2 + (1 + 1/c) b^2.
            b, a = self._knapsack(means, k), np.sqrt(top_sum(share, k))
            for c in np.array([1, 0.4]) * max(b, 1e-300) / (a or 1.0):
                scores = p.first + (1 + c) * share / (4 * room)
                each = (
                    self._running(scores[rows])
                    + first
                    + (b + b / c) * mean / (4 * room)
                    for rows, first, mean in zip(
                        self._members, self._first, means, strict=True
                    )
                )
                if self._knapsack(each, k) < _SAFE * p.theta:
                    return True
        return False


def _can_centre_within(
    smoother: Smoother, statistic: Statistic, levels: Groups, root: Array
) -> bool:
    """Whether the levels' means are fitted freely, and theta does not involve them."""
    probe = root * np.random.default_rng(0).uniform(1, 2, len(levels))[levels.codes]
    free = np.linalg.norm(smoother.residualize(probe)) < 1e-10 * np.linalg.norm(probe)
    apart = levels.totals(statistic.z * root) ** 2 / levels.totals(root**2)
    return bool(free and apart.sum() < 1e-20 * statistic.nu)


def by_pairs(
    smoother: Smoother,
    statistic: Statistic,
    factors: Sequence[Groups],
    known: int,
    most: int,
) -> int:
    """The best of the bounds that take O(n^2) time, starting from a `known` one."""
    n, weights = smoother.problem.n, smoother.problem.weights
    problem = Constrained(smoother, statistic)
    weights = np.ones(n) if weights is None else weights
    root = problem.root(smoother.hat_root(np.arange(n)))
    if root is None:
        return known
    most = min(most, 4_000_000 // n)
    if known <= most:
        known = first_unproved(ByPairs(problem, root, most).proved, known, most)
    usable = [
        f
        for f in factors
        if known <= most
        and _can_centre_within(smoother, statistic, f, np.sqrt(weights))
    ]
    # The factor with the most levels has the most leverage to take away.
    for levels in sorted(usable, key=len, reverse=True)[: 2 if n < 5_000 else 1]:
        proof = ByLevels(problem, root, levels, weights, most)
        known = first_unproved(proof.proved, known, most)
    return known


def lost_significance(
    smoother: Smoother, statistic: Statistic, k: int, alpha: float
) -> Statistic | None:
    """theta, less the most that its interval can reach down without any k rows."""
    df = smoother.problem.n - k - smoother.problem.rank
    room = 1 - top_sum(smoother.diagonals.h, k)
    if df < 1 or room < _ROOM:
        return None
    variance = (
        penalized_rss(smoother)
        / df
        * (statistic.nu + top_sum(statistic.z**2, k) / room)
    )
    theta = statistic.theta - float(inference.critical(alpha, df)) * np.sqrt(variance)
    return statistic._replace(theta=theta) if theta > 0 else None
