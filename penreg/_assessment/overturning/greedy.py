"""Deleting the most useful row, or group, again and again, by rank-one updates.

Deleting row i takes z_i e_i / m_i from theta, where e is the residuals and m = 1 - h.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._assessment.overturning import Statistic
from penreg._fitting.fit import Fit
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._ranking import largest
from penreg._solvers.protocol import Smoother
from penreg._types import Array

# Below this 1 - h, an update has no digits left. That only steers the search, since a
# refit judges what it finds.
_LEAST_M = 1e-9
_LOOKED_AT = 12  # groups whose joint effect is worked out at each step


class Goal(NamedTuple):
    """The aim of bringing theta down to `multiple` times its standard error."""

    multiple: float
    error: float
    robust: bool  # the error is a jackknife's


class Deletions:
    """A fit's quantities at a pool of rows, as some of them are deleted."""

    def __init__(self, smoother: Smoother, statistic: Statistic, pool: Array) -> None:
        self.root = smoother.hat_root(pool)
        self.inverse = np.eye(self.root.shape[1])
        self.theta, self.nu = statistic.theta, statistic.nu
        _, m, _, _, e, _ = smoother.diagonals
        self.z, self.e, self.m = statistic.z[pool], e[pool], m[pool]
        self.rss, self.df = smoother.rss, smoother.df_resid

    def delete(self, i: int) -> bool:
        """False if the row seems alone to inform some direction. It is then left in."""
        m, z, e = self.m[i], self.z[i], self.e[i]
        if m < _LEAST_M:
            return False
        move = self.inverse @ self.root[i]
        column = self.root @ move
        self.inverse = self.inverse + np.outer(move, move / m)
        self.theta, self.nu = self.theta - z * e / m, self.nu + z * z / m
        self.rss, self.df = max(self.rss - e * e / m, 1e-300), max(self.df - 1, 1)
        self.z, self.e = self.z + column * (z / m), self.e + column * (e / m)
        self.m = self.m - column * column / m
        self.z[i] = self.e[i] = 0.0
        self.m[i] = 1.0
        return True

    def rests_on(self, i: int) -> bool:
        """Whether theta depends on this row of leverage 1."""
        return self.z[i] ** 2 > 1e-10 * self.nu


class Greedy:
    """The greedy search, within a pool of the most promising rows.

    `units` numbers each row's group; without it, each row is its own.
    """

    def __init__(
        self, fit: Fit, statistic: Statistic, goal: Goal, units: Array | None, most: int
    ) -> None:
        self._goal, self._known_scale = goal, fit.known_scale
        self._grouped = units is not None
        _, m, _, _, e, _ = fit.smoother.diagonals
        z, room = statistic.z, min(fit.smoother.root_rows, max(20_000, 8 * most))
        first_order = z * (
            e + z * (statistic.theta - goal.multiple * goal.error) / statistic.nu
        )
        gains = first_order / np.maximum(m + z * z / statistic.nu, _LEAST_M)
        if units is None:
            self._pool = np.sort(largest(gains, room))
            self._units = self._pool
        else:
            order = np.argsort(-np.bincount(units, gains))
            fits = np.cumsum(np.bincount(units)[order]) <= room
            self._units, self._best = np.sort(order[fits]), order[:1]
            self._pool = np.flatnonzero(np.isin(units, self._units))
            self._groups = Groups(
                np.searchsorted(self._units, units[self._pool]), pd.Index(self._units)
            )
        # Once much of a pool is gone, rows outside it would be better.
        self._most = (
            most if len(self._pool) == len(z) else min(most, len(self._units) // 4 + 1)
        )
        if len(self._pool):
            self._start = Deletions(fit.smoother, statistic, self._pool)
            moves = z * e / np.maximum(m, _LEAST_M)
            squares = np.square(moves if units is None else np.bincount(units, moves))
            self._outside = max(squares.sum() - squares[self._units].sum(), 0.0)
            self._unit = goal.error**2 / (self._variances(self._start)[0] or 1.0)

    def _variances(
        self, state: Deletions, classical: bool = False
    ) -> tuple[float, Array]:
        """Up to a constant, theta's variance now, and roughly without each row."""
        m = np.maximum(state.m, _LEAST_M)
        if self._goal.robust and not classical:
            squares = np.square(state.z * state.e / m)
            sums = (
                self._groups.totals(state.z * state.e / m) ** 2
                if self._grouped
                else squares
            )
            total = float(sums.sum()) + self._outside
            return total, np.maximum(total - squares, 1e-6 * total)
        if self._known_scale:
            return state.nu, state.nu + state.z**2 / m
        rss = np.maximum(state.rss - state.e**2 / m, 1e-9 * state.rss)
        return state.nu * state.rss / state.df, (state.nu + state.z**2 / m) * rss / max(
            state.df - 1, 1
        )

    def _gap(self, state: Deletions) -> float:
        """How far theta is above the goal."""
        if not self._goal.multiple:
            return state.theta
        return state.theta - self._goal.multiple * np.sqrt(
            self._unit * self._variances(state)[0]
        )

    def _gains(self, state: Deletions, rule: str) -> Array:
        """Score each row by the fit constrained to the goal, or the next t or gap."""
        gap = self._gap(state)
        if rule == "constrained":
            return (
                state.z
                * (state.e + state.z * (gap / state.nu))
                / np.maximum(state.m + state.z**2 / state.nu, _LEAST_M)
            )
        now, then = self._variances(state, rule == "classical t")
        moved = state.theta - state.z * state.e / np.maximum(state.m, _LEAST_M)
        if rule == "gap":
            return (gap - moved + self._goal.multiple * np.sqrt(self._unit * then)) * (
                state.m > _LEAST_M
            )
        return (state.theta / np.sqrt(now) - moved / np.sqrt(then)) * (
            state.m > _LEAST_M
        )

    def _without(self, state: Deletions, unit: int) -> Deletions | None:
        """The state after deleting a unit; None if theta then seems undetermined."""
        state = copy.copy(state)
        for i in self._groups.members(unit) if self._grouped else [unit]:
            if not state.delete(i) and state.rests_on(i):
                return None
        return state

    def _run(
        self, most: int, rule: str, jitter: Any, stops: bool = True
    ) -> tuple[list[int], bool]:
        """One greedy pass: the units taken, and whether they seem to meet the goal."""
        state, taken = self._start, list[int]()
        while len(taken) < min(most, len(self._units)):
            gains = self._gains(state, rule)
            gains = self._groups.totals(gains) if self._grouped else gains
            gains = gains * jitter
            gains[taken] = -np.inf
            tried = (
                largest(gains, _LOOKED_AT)
                if self._grouped and len(self._pool) < 5_000
                else [gains.argmax()]
            )
            options = [
                (self._without(state, u), int(u)) for u in tried if gains[u] > -np.inf
            ]
            after, unit = min(
                options, key=lambda v: 0 if v[0] is None else self._gap(v[0]) / v[0].nu
            )
            if gains[unit] <= 0 and not self._grouped:
                break
            taken.append(unit)
            if after is None or (
                stops and self._gap(after) <= 1e-12 * abs(self._start.theta)
            ):
                return taken, True
            state = after
        return taken, False

    @property
    def _rules(self) -> list[str]:
        if not self._goal.multiple:
            return ["constrained"]
        return ["t", "constrained", "gap", *["classical t"] * self._goal.robust]

    def orders(self) -> list[Array]:
        """One list by each rule, whether or not it seems to meet the goal."""
        rules = self._rules if len(self._pool) else []
        return [
            self._units[self._run(self._most, rule, 1.0, False)[0]] for rule in rules
        ]

    def best(self, enough: int, restarts: bool) -> tuple[Array, bool]:
        """The shortest list found, and whether it seems to meet the goal."""
        if not len(self._pool):  # the groups are too large to follow
            return self._best, False
        rng, rules = np.random.default_rng(0), self._rules
        taken, met = self._run(self._most, rules[0], 1.0)
        cost = max(len(taken), 1) * (
            len(self._pool) * (self._start.root.shape[1] + 40) + 1e5
        )
        count = int(
            min(
                _thresholds.OVERTURN_RESTART_WORK / cost / (20 if self._grouped else 1),
                150 if met else 20,
            )
        )
        for k in progress(range(1, len(rules) + count * restarts), "searching"):
            if met and len(taken) <= enough:
                break
            round_, rule = divmod(k, len(rules))
            spread = (0.3, 0.1)[round_ % 2] * bool(round_)
            jitter = np.exp(rng.normal(0, spread, len(self._units)))
            trial, works = self._run(
                len(taken) - 1 if met else self._most, rules[rule], jitter
            )
            taken, met = (trial, True) if works else (taken, met)
        return self._units[taken], met
