"""Deleting the most useful row, or group, again and again, by rank-one updates."""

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
_LONE = 1e-9
_LOOKED_AT = 12  # groups whose joint effect is worked out at each step


class Goal(NamedTuple):
    """To bring theta down to `multiple` times its standard error, now `error`."""

    multiple: float
    error: float
    robust: bool  # the error is a jackknife's


class Deletions:
    """A fit's quantities at a pool of rows, as some of them are deleted."""

    def __init__(self, fit: Smoother, statistic: Statistic, pool: Array) -> None:
        self.root, self.inverse = (root := fit.hat_root(pool)), np.eye(root.shape[1])
        self.theta, self.nu = statistic.theta, statistic.nu
        self.z, self.e, self.m = (
            statistic.z[pool],
            fit.diagonals.e[pool],
            fit.diagonals.m[pool],
        )
        self.rss, self.df = fit.rss, fit.df_resid

    def delete(self, i: int) -> bool:
        """False if the row seems alone to inform some direction. It is then left in."""
        m, z, e = self.m[i], self.z[i], self.e[i]
        if m < _LONE:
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
        """Whether theta needs this lone row."""
        return self.z[i] ** 2 > 1e-10 * self.nu


class Greedy:
    """`units` numbers each row's group; without it, each row is its own."""

    def __init__(
        self,
        fit: Fit,
        statistic: Statistic,
        goal: Goal,
        units: Array | None,
        most: int,
    ) -> None:
        self._goal, self._known, self._grouped = (
            goal,
            fit.known_scale,
            units is not None,
        )
        _, m, _, _, e, _ = fit.smoother.diagonals
        z, room = statistic.z, min(fit.smoother.root_rows, max(20_000, 8 * most))
        pull = z * (
            e + z * (statistic.theta - goal.multiple * goal.error) / statistic.nu
        )
        gains = pull / np.maximum(m + z * z / statistic.nu, _LONE)
        if units is None:
            self._pool = np.sort(largest(gains, room))
            self._names = self._pool
        else:
            order = np.argsort(-np.bincount(units, gains))
            fits = np.cumsum(np.bincount(units)[order]) <= room
            self._names, self._best = np.sort(order[fits]), order[:1]
            self._pool = np.flatnonzero(np.isin(units, self._names))
            self._groups = Groups(
                np.searchsorted(self._names, units[self._pool]), pd.Index(self._names)
            )
        # Once much of a pool is gone, rows outside it would be better.
        self._most = (
            most if len(self._pool) == len(z) else min(most, len(self._names) // 4 + 1)
        )
        if len(self._pool):
            self._start = Deletions(fit.smoother, statistic, self._pool)
            moves = z * e / np.maximum(m, _LONE)
            squares = np.square(moves if units is None else np.bincount(units, moves))
            self._outside = max(squares.sum() - squares[self._names].sum(), 0.0)
            self._unit = goal.error**2 / (self._variances(self._start)[0] or 1.0)

    def _variances(self, s: Deletions, classical: bool = False) -> tuple[float, Array]:
        """Up to a constant: that of theta now, and about that without each row."""
        m = np.maximum(s.m, _LONE)
        if self._goal.robust and not classical:
            squares = np.square(s.z * s.e / m)
            sums = self._groups.totals(s.z * s.e / m) ** 2 if self._grouped else squares
            total = float(sums.sum()) + self._outside
            return total, np.maximum(total - squares, 1e-6 * total)
        if self._known:
            return s.nu, s.nu + s.z**2 / m
        rss = np.maximum(s.rss - s.e**2 / m, 1e-9 * s.rss)
        return s.nu * s.rss / s.df, (s.nu + s.z**2 / m) * rss / max(s.df - 1, 1)

    def _gap(self, s: Deletions) -> float:
        if not self._goal.multiple:
            return s.theta
        return s.theta - self._goal.multiple * np.sqrt(
            self._unit * self._variances(s)[0]
        )

    def _gains(self, s: Deletions, rule: str) -> Array:
        """By the fit that is constrained to meet the goal, or by the next t or gap."""
        gap = self._gap(s)
        if rule == "constrained":
            return (
                s.z
                * (s.e + s.z * (gap / s.nu))
                / np.maximum(s.m + s.z**2 / s.nu, _LONE)
            )
        now, then = self._variances(s, rule == "classical t")
        moved = s.theta - s.z * s.e / np.maximum(s.m, _LONE)
        if rule == "gap":
            return (gap - moved + self._goal.multiple * np.sqrt(self._unit * then)) * (
                s.m > _LONE
            )
        return (s.theta / np.sqrt(now) - moved / np.sqrt(then)) * (s.m > _LONE)

    def _without(self, s: Deletions, unit: int) -> Deletions | None:
        """None if theta then seems undetermined."""
        s = copy.copy(s)
        for i in self._groups.members(unit) if self._grouped else [unit]:
            if not s.delete(i) and s.rests_on(i):
                return None
        return s

    def _run(
        self, most: int, rule: str, jitter: Any, stops: bool = True
    ) -> tuple[list[int], bool]:
        s, taken = self._start, list[int]()
        while len(taken) < min(most, len(self._names)):
            gains = self._gains(s, rule)
            gains = self._groups.totals(gains) if self._grouped else gains
            gains = gains * jitter
            gains[taken] = -np.inf
            tried = (
                largest(gains, _LOOKED_AT)
                if self._grouped and len(self._pool) < 5_000
                else [gains.argmax()]
            )
            options = [
                (self._without(s, u), int(u)) for u in tried if gains[u] > -np.inf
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
            s = after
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
            self._names[self._run(self._most, rule, 1.0, False)[0]] for rule in rules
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
            jitter = np.exp(rng.normal(0, spread, len(self._names)))
            trial, works = self._run(
                len(taken) - 1 if met else self._most, rules[rule], jitter
            )
            taken, met = (trial, True) if works else (taken, met)
        return self._names[taken], met
