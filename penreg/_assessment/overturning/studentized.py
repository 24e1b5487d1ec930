"""The t test of a least-squares fit without any few units, with its own covariance.

With H = F F', the fit has coordinates in which its Hessian is I. Deleting a unit takes
its Gram matrix from that Hessian, so the estimate, its jackknife or sandwich, and the
degrees of freedom all come from sums over units. A unit is a row, or a group.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg import _thresholds
from penreg._assessment.overturning import Statistic
from penreg._blocks import slices
from penreg._diagnostics import inference
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._record.record import FitRecord
from penreg._types import Array

_OWN = 1e-10  # a unit alone informs a direction if the others hold less of it
_NEARLY_SINGULAR = 1e-4  # an eigenvalue of the Hessian, below which a refit must judge
_ROOM = 1e-4  # the share of the interval's reach that a proof leaves to spare
_LEAST_LOOKED_AT = 8  # candidates whose test is worked out at each greedy step
_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "cluster": 0.0}  # of 1 - h; else 1


class Tests(NamedTuple):
    """The test without each of some sets. The true error is from `low` to `high`."""

    theta: Array
    error: Array
    low: Array
    high: Array
    df: Array
    shifts: Array  # how far theta falls as each further unit is deleted


class Studentized:
    """The tests of one statistic. Use `of`, which knows where they apply."""

    def __init__(
        self, record: FitRecord, statistic: Statistic, groups: Groups | None
    ) -> None:
        fit, smoother = record.fit, record.smoother
        self._record, self._kind, self._theta = record, record.cov_type, statistic.theta
        root, e = smoother.hat_root(np.arange(fit.n)), smoother.diagonals.e
        self._grouped = groups is not None
        rows = np.arange(fit.n)[:, None]
        members = rows if groups is None else map(groups.members, range(len(groups)))
        # A unit's own effects leave with it, and move nothing else: project them out.
        own, tops, sizes = [], [], []
        for some in members if self._grouped else rows[smoother.diagonals.m < _OWN]:
            _, values, axes = np.linalg.svd(root[some], full_matrices=False)
            alone = values**2 > 1 - _OWN
            own.append(axes[alone])
            tops.append(np.max(values[~alone] ** 2, initial=0.0))
            sizes.append(len(some))
        lost = np.vstack([root[:0], *own])
        values, axes = np.linalg.eigh(root.T @ root - lost.T @ lost)
        values, axes = values[values > 1e-9], axes[:, values > 1e-9]
        self._f = f = root @ axes
        self._c = statistic.z @ f / values
        self._gram, self._rss = np.diag(values), float(e @ e)
        self._unseen = max(statistic.nu - self._c @ self._c, 0.0)
        self._penalized = bool(
            np.any(values < 1 - 1e-9) or self._unseen > 1e-9 * statistic.nu
        )
        # If theta needs an own effect, or an axis left out above, it is not followed.
        missed = np.linalg.norm(statistic.z - f @ self._c)
        self._whole = missed <= 1e-7 * np.linalg.norm(statistic.z)
        self._scores, self._squares = f * e[:, None], e * e
        if groups is None:
            self._sizes, self._own = np.ones(fit.n), 1.0 * (smoother.diagonals.m < _OWN)
        else:
            parts = [f[groups.members(g)] for g in range(len(groups))]
            self._grams = np.array([part.T @ part for part in parts])
            self._scores = groups.summing(e) @ f
            self._squares = np.bincount(groups.codes, e * e, len(groups))
            self._sizes, self._tops = np.array(sizes), np.array(tops)
            self._own = np.array([len(axes) for axes in own])
        self.count, rank = len(self._sizes), len(values)
        self._nested = record.sandwich.nested if self._kind == "cluster" else 0.0
        each = rank**3 / 3 + 25 * rank**2 + 3_000 if self._grouped else rank**2 + 250
        self.cost = self.count * (each + 30 * rank) + 30 * rank**3  # of one test
        self.exact = False
        self._steps: dict[frozenset[int], tuple[Array, Tests]] = {}

    @classmethod
    def of(
        cls,
        record: FitRecord,
        statistic: Statistic,
        groups: Groups | None,
        error: float,
        df: float,
    ) -> "Studentized | None":
        """None if the units are not those of the covariance, or the fit is too large.

        `error` and `df` are the fit's own. Only tests that reproduce them are `exact`.
        """
        fit, sets = record.fit, record.data.sets
        if record.by_sets:
            matched = (
                isinstance(sets, Groups)
                and groups is not None
                and np.array_equal(sets.codes, groups.codes)
            )
        else:
            matched = groups is None or not record.robust
        rank = min(record.smoother.problem.rank, fit.n)
        cells = rank * (fit.n if groups is None else max(fit.n, len(groups) * rank))
        if (
            not matched
            or fit.n > record.smoother.root_rows
            or cells * rank > _thresholds.OVERTURN_TEST_WORK
        ):
            return None
        found = cls(record, statistic, groups)
        if not (found._whole and len(found._c)):
            return None
        full = found.without(np.empty((1, 0), int))
        found.exact = bool(
            full.low[0] * (1 - 1e-7) <= error <= full.high[0] * (1 + 1e-7)
            and np.isclose(full.df[0], df, rtol=1e-7)
            and not any(
                t.smooth and t.smooth.random for t in record.sample.design.terms
            )
        )
        return found

    def without(self, sets: Array, strict: bool = False) -> Tests:
        """With `strict`, theta is NaN where the design is left nearly singular."""
        step = int(2**20 // (self.count * len(self._c) ** (1 + self._grouped))) + 1
        with np.errstate(all="ignore"):
            parts = [self._batch(sets[v], strict) for v in slices(len(sets), step)]
        return Tests(*map(np.concatenate, zip(*parts, strict=True)))

    def _batch(self, sets: Array, strict: bool) -> Tests:
        record, kind, c, f = self._record, self._kind, self._c, self._f
        kept = np.ones((len(sets), self.count), bool)
        np.put_along_axis(kept, sets, False, axis=1)
        kept = np.nonzero(kept)[1].reshape(len(sets), -1)
        count, n = kept.shape[1], record.fit.n - self._sizes[sets].sum(axis=1)
        gone = self._grams[sets].sum(axis=1) if self._grouped else _t(f[sets]) @ f[sets]
        # The tiny ridge keeps a singular Hessian from stopping the whole batch.
        hessian, gram = (1 + 1e-12) * np.eye(len(c)) - gone, self._gram - gone
        inverse = np.linalg.inv(hessian)
        s = inverse @ c
        move = -_times(inverse, self._scores[sets].sum(axis=1))
        size = np.linalg.norm(inverse, axis=(1, 2))
        if self._grouped:
            grams = self._grams[kept]
            scores = self._scores[kept] - _times(grams, move[:, None])
            fewer = hessian[:, None] - grams
            sides = np.broadcast_to(c[:, None], (*scores.shape, 1))
            t = np.linalg.solve(fewer, sides)[..., 0]
            shifts, plain = (t * scores).sum(axis=2), _times(scores, s)
            least = 1 - self._tops[sets].sum(axis=1)[:, None] - self._tops[kept]
            if strict and (unsure := least < _NEARLY_SINGULAR).any():
                least[unsure] = np.linalg.eigvalsh(fewer[unsure])[:, 0]
            terms = plain if kind == "cluster" else shifts
        else:
            rows = f[kept]
            m = 1 - (rows @ inverse * rows).sum(axis=2)
            e = record.smoother.diagonals.e[kept] - _times(rows, move)
            plain = _times(rows, s) * e
            shifts, terms = plain / m, plain / m ** _POWERS.get(kind, 1.0)
            least = m / np.maximum(size / np.sqrt(len(c)), 1.0)[:, None]

        hat = inverse @ gram
        edf = np.einsum("sii->s", hat) + self._own[kept].sum(axis=1)
        df_resid = df = n - edf
        rss = (
            self._squares[kept].sum(axis=1)
            - 2 * (move * self._scores[kept].sum(axis=1)).sum(axis=1)
            + (move * _times(gram, move)).sum(axis=1)
        )
        scale, sampling = rss / df_resid, (s * _times(gram, s)).sum(axis=1)
        posterior = s @ c + self._unseen
        if "jackknife" in kind:
            variance = (count - 1) * terms.var(axis=1)
        elif record.robust:
            variance = np.square(terms).sum(axis=1)
        else:
            variance = scale * (posterior if kind == "bayes" else sampling)
        low = high = variance
        if kind == "HC1":
            low = high = variance = variance * n / df_resid
        elif kind == "cluster":
            df = np.full(len(sets), count - 1.0)
            variance = variance * count / df * (n - 1)
            # The nested effects of the deleted groups are among their own effects.
            fall = np.inf if self._penalized else self._own[sets].sum(axis=1)
            low = variance / (df_resid + self._nested)
            high = variance = variance / (df_resid + np.maximum(self._nested - fall, 0))
        elif kind == "jackknife-bias" and self._penalized:
            variance = variance + scale * np.maximum(posterior - sampling, 0.0)
            if self._grouped:  # the scale of the bias is then only known to be positive
                high = np.full(len(sets), np.inf)
            else:
                low = high = variance
        if self._grouped and "jackknife" in kind:
            y = _times(grams, t)
            shared = y @ (2 * inverse - hat @ inverse) @ _t(y)
            spread = (t * y).sum(axis=2)[..., None] * np.eye(count) - shared
            df = np.einsum("sii->s", spread) ** 2 / np.square(spread).sum(axis=(1, 2))
            df = np.clip(df, 1, max(count - 1, 1))

        theta = self._theta + move @ c
        if strict:
            sound = (size < 1 / _NEARLY_SINGULAR) & (rss > 1e-6 * self._rss)
            if record.robust:
                sound &= least.min(axis=1) > _NEARLY_SINGULAR
                sound &= low > 1e-8 * scale * sampling
            theta = np.where(sound & (df_resid > 0.5) & (count > 1), theta, np.nan)
        every = np.full((len(sets), self.count), np.nan)
        np.put_along_axis(every, kept, shifts, axis=1)
        return Tests(theta, np.sqrt(variance), np.sqrt(low), np.sqrt(high), df, every)

    def candidates(self, sets: Array, alpha: float, losing: bool, both: bool) -> Array:
        """The sets that may lose significance, or gain it below zero (or `both` ways).

        A set is left off only if it falls short with room to spare.
        """
        found = []
        for part in progress(slices(len(sets), 2**20 // self.count + 1), "sets"):
            tests = self.without(sets[part], strict=True)
            multiple = inference.critical(alpha, tests.df)
            reach = abs(tests.theta) if losing or both else -tests.theta
            if losing:
                fails = reach > multiple * tests.high * (1 + _ROOM)
            else:
                fails = reach < multiple * tests.low * (1 - _ROOM)
            found.append(sets[part][~fails])
        return np.vstack(found)

    def _step(self, taken: list[int], width: int) -> tuple[Array, Tests]:
        """The units that may go next, and the test without each of them too."""
        if (key := frozenset(taken)) not in self._steps:
            units = np.setdiff1d(np.arange(self.count), taken)
            if len(units) > width:  # those that seem to move t most, either way
                now = self.without(np.array([taken], int))
                shifts = now.shifts[0, units]
                left = np.maximum(shifts @ shifts - shifts**2, 1e-300)
                order = np.argsort((now.theta - shifts) / np.sqrt(left))
                units = units[np.append(order[: width // 2], order[-(width // 2) :])]
            sets = np.column_stack(
                [np.tile(np.array(taken, int), (len(units), 1)), units]
            )
            self._steps[key] = units, self.without(sets)._replace(shifts=np.empty(0))
        return self._steps[key]

    def search(
        self,
        alpha: float,
        losing: bool,
        sides: tuple[int, ...],
        most: Callable[[], int],
        works: Callable[[Array], bool],
    ) -> bool:
        """Delete the unit that moves the test most, until `works` confirms a set.

        Each of `sides` is a sign of theta to aim for, or 0 for either. The test is
        measured by t, by its p-value, and by the gap between theta and its reach.
        Returns whether the exact test was worked out for every unit at each step.
        """
        budget = _thresholds.OVERTURN_TEST_WORK / self.cost
        width = max(int(budget / 20), _LEAST_LOOKED_AT)
        # The passes share their steps. Groups get more, as `Greedy` is weak for them.
        steps = budget / min(width, self.count) * (4 if self._grouped else 1)
        for rule in "p", "t", "gap":
            for side in sides:
                taken, refused = list[int](), 0
                while len(taken) < min(most(), self.count - 2) and refused < 4:
                    if len(self._steps) > steps:
                        return False
                    units, tests = self._step(taken, width)
                    theta = side * tests.theta if side else abs(tests.theta)
                    with np.errstate(all="ignore"):
                        t = theta / tests.error
                        gap = theta - inference.critical(alpha, tests.df) * tests.error
                        p = np.sign(t) * (1 - inference.two_sided(t, tests.df))
                    # The t value parts p-values that round to zero.
                    score = {"p": p + 1e-13 * t, "t": t, "gap": gap}[rule]
                    score = np.nan_to_num(score if losing else -score, nan=np.inf)
                    met = gap <= 0 if losing else gap > 0
                    best = np.lexsort((score, ~met))[0]
                    taken.append(int(units[best]))
                    if met[best] and works(np.array(taken)):
                        break
                    refused += met[best]
        plain = self.exact and not (self._penalized and self._kind == "jackknife-bias")
        return plain and width >= self.count


def _t(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
