"""The search for an overturning set and for its proof, with refits to confirm it.

A set is reported only if a refit says that it works. A size is ruled out only if each
of its sets is excluded by a bound, by an update with room to spare, or by a refit.
"""

import enum
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import integer, level, one_of
from penreg._assessment.overturning import (
    MOST_LISTED,
    Rounding,
    Statistic,
    bounds,
    clumps,
    concordant,
)
from penreg._assessment.overturning.greedy import Goal, Greedy
from penreg._assessment.overturning.studentized import Studentized
from penreg._diagnostics import inference
from penreg._diagnostics.cases import refit_cost
from penreg._diagnostics.jackknife import all_subsets
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._record.record import FitRecord
from penreg._record.refit import Refit, updated
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array, Matrix
from penreg.errors import DataError, IdentifiabilityError, NotDefinedError

CHANGES = "sign", "significance", "reverse"
_LONGEST = 2_000  # the default max_size
_CLUMPS = 8  # sets of masked rows, from each of which the search starts again
_ILL_CONDITIONED = 1e-6  # an error in the leverages that leaves nothing to prove with
_NO_FIT = IdentifiabilityError, DataError, Undetermined, np.linalg.LinAlgError


class Target(NamedTuple):
    """``mix @ read(record).value + offset``, which is compared with `value`."""

    name: str
    read: Callable[[FitRecord], Readout]
    mix: Array
    gradient: Matrix  # as one row, by the columns of the design
    value: float
    offset: float = 0.0
    linear: bool = True  # if not, the readout is that of the gradient at each fit
    logged: bool = False  # whether this is the log of what the user is shown
    note: str = ""  # for the summary, in place of that on the scale of the link

    def estimate(self, record: FitRecord) -> float:
        return float(self.mix @ self.read(record).value) + self.offset

    def error(self, record: FitRecord, alpha: float) -> tuple[float, float]:
        """The standard error, and the critical value of its interval."""
        readout = self.read(record)
        error = np.sqrt(max(self.mix @ record.variance(readout, True) @ self.mix, 0.0))
        return float(error), float(
            inference.critical(alpha, np.min(record.df(readout, self.mix[None])))
        )

    def statistic(self, record: FitRecord) -> Statistic:
        readout = self.read(record)
        nu = float(self.mix @ readout.posterior(True) @ self.mix)
        return Statistic(
            self.estimate(record) - self.value, readout.adjoint(self.mix), nu
        )


class Verdict(enum.Enum):
    """A refit's verdict on whether deleting a set overturns the conclusion."""

    WORKS = enum.auto()
    FAILS = enum.auto()
    UNDETERMINED = enum.auto()  # the other rows are known not to determine the target
    UNKNOWN = enum.auto()  # there is no refit, or it does not answer the question


class Unanswerable(NotDefinedError):
    """The question does not arise for this target."""


class Audit:
    """One question about one fit. A unit is a row of the solver, or a group."""

    def __init__(
        self,
        record: FitRecord,
        target: Target,
        change: str,
        alpha: float,
        groups: Groups | None,
        most: int | None,
    ) -> None:
        self.record, self.target, self.groups = record, target, groups
        self.change, self.alpha = one_of("change", change, CHANGES), level(alpha)
        self.count = record.cases.n if groups is None else len(groups)
        most = _LONGEST if most is None else integer("max_size", most, 1)
        self.most = min(most, self.count - 1)
        if record.cases.aliased(target.read(record)).any():
            raise Unanswerable(f"{target.name} is not estimable: it is aliased.")
        found = target.statistic(record)
        self.side = -1 if found.theta < 0 else 1
        self._statistic = found if self.side > 0 else found.flipped()
        self.losing, self.no_proof = False, ""
        if change != "sign":
            error, multiple = target.error(record, alpha)
            if record.cases.perfect or not error > 0:
                raise Unanswerable(
                    f"{target.name} has no standard error here, so it has no "
                    "significance."
                )
            self.losing = (
                change == "significance" and abs(found.theta) > multiple * error
            )
        self.units: Array | None = None
        self.undetermined, self.at_least = False, 1
        self.doubt = ""  # what kept the proof from ruling out the next size
        self._last: tuple[Array, Refit] | None = None
        self._nullities: dict[tuple[int, ...], int] = {}
        if change == "sign" and not found.theta:
            self.units, self.at_least = np.empty(0, int), 0
        elif not found.z.any():
            raise Unanswerable(
                f"The penalty holds {target.name} fixed, so no rows can move it."
            )
        else:
            self._run()
            self._last = None
            vars(self).pop("_tests", None)  # it is large, and no longer needed

    @property
    def _largest_open(self) -> int:
        """The largest size that is still in question."""
        return self.most if self.units is None else len(self.units) - 1

    def _run(self) -> None:
        """Bound the size from below, search for a set, and try to close the gap."""
        record = self.record
        if not record.fit.exact and (obstacle := concordant.obstacle(record.fit)):
            self.no_proof = obstacle
        elif not record.fit.exact and self.change == "significance":
            self.no_proof = "there is no proof for significance in this family"
        elif not self.target.linear:
            self.no_proof = "there is no proof for an effect that is not linear"
        elif self.change == "significance" and not self.losing:
            self.no_proof = "no bound holds for gaining significance"
        elif self.losing and record.robust:
            kind = "jackknife" if "jackknife" in record.cov_type else "sandwich"
            self.no_proof = f"no bound holds for significance under a {kind}"
        elif not self._rounding.relative < _ILL_CONDITIONED:
            self.no_proof = "the design is too ill-conditioned for a proof"
        elif not record.fit.exact:
            self.at_least = concordant.at_least(
                record.fit, self._statistic, self._rounding, self.groups, self.most
            )
        else:
            self.at_least = bounds.first_unproved(self._by_rows, 1, self.most)
        gaining = self.change == "significance" and not self.losing
        sides = (-self.side, self.side) if gaining else (self.side,)
        searched = record.robust and self._search_by_tests()
        self._try_all_tests()
        for side in () if searched else sides:
            if self.at_least <= self._largest_open:
                self._search(side, np.empty(0, int))
                if self.change != "sign":
                    self._scan(side)
        if self.at_least <= self._largest_open:
            for clump, side in itertools.product(self._clumps(), sides):
                if len(clump) <= self._largest_open:
                    self._search(side, clump)
        fit = record.fit
        if not fit.exact:
            return
        if self.no_proof or fit.n > min(
            fit.smoother.root_rows, _thresholds.PAIR_BOUND_ROWS
        ):
            return
        if self.groups is None and self.at_least <= self._largest_open:
            self._by_pairs()
        self._try_all()

    # Refits.

    def rows_of(self, units: Array) -> Array:
        if self.groups is None:
            return units
        return np.concatenate([units[:0], *map(self.groups.members, units)])

    def user_rows(self, units: Array) -> Array:
        record = self.record
        return record.sample.active(np.arange(record.labels.n))[self.rows_of(units)]

    def _gone(self, units: Array) -> Array:
        """The user's rows of these units, and those that a fresh fit then drops."""
        rows = self.user_rows(units)
        return np.append(rows, self.record.sample.stranded(rows))

    def _refit(self, units: Array) -> Refit:
        """The fit without these units. It is cached, as the search goes on from it."""
        if self._last is None or not np.array_equal(self._last[0], units):
            self._last = units, Refit(self.record, self._gone(units))
        return self._last[1]

    def _record_of(self, refit: Refit) -> FitRecord:
        refit.record.undefined.muted = True  # the user did not ask for this fit
        return refit.record

    def _inestimable(self, refit: Refit) -> bool:
        """Whether the target is not estimable in the refit."""
        return bool(refit.nullity and refit.hides(self.target.gradient).any())

    def _interpolated(self, units: Array) -> float:
        """The estimate where no residual is left, which no model will fit; or NaN."""
        record, target, rows = self.record, self.target, self.rows_of(units)
        if (
            not (record.fit.exact and target.linear)
            or record.cases.n - len(rows) > record.smoother.problem.rank
        ):
            return np.nan
        try:
            shift = updated(record.fit, rows).shift
        except _NO_FIT:
            return np.nan
        return target.estimate(record) - target.mix @ target.read(record).apply(shift)

    def without(self, units: Array) -> tuple[float, float, float]:
        """The estimate, its error and the interval's multiple; NaN where unknown."""
        record = self.record
        try:
            if len(units):
                if self._inestimable(refit := self._refit(units)):
                    return np.nan, np.nan, np.nan
                record = self._record_of(refit)
            return self.target.estimate(record), *self.target.error(record, self.alpha)
        except _NO_FIT:
            return self._interpolated(units), np.nan, np.nan

    def verdict(self, units: Array, reselect: bool = False) -> Verdict:
        try:
            if reselect:
                refit = Refit(self.record, self._gone(units), reselect)
            else:
                refit = self._refit(units)
            if self._inestimable(refit):
                return Verdict.UNDETERMINED
            return self._judge(self._record_of(refit))
        except _NO_FIT:
            theta = self.side * (self._interpolated(units) - self.target.value)
            clear = abs(theta) > 1e-6 * self._statistic.theta
            if reselect or not clear or (theta < 0 and self.change != "sign"):
                return Verdict.UNKNOWN
            if self.change == "significance":
                return Verdict.UNKNOWN
            return Verdict.WORKS if theta < 0 else Verdict.FAILS

    def _judge(self, record: FitRecord) -> Verdict:
        target = self.target
        theta = self.side * (target.estimate(record) - target.value)
        if not record.fit.converged or not np.isfinite(theta):
            return Verdict.UNKNOWN
        if self.change == "sign":
            nu = target.mix @ target.read(record).posterior(True) @ target.mix
            tie = 10 * np.sqrt(abs(nu) * record.data.rounding) + 1e-15 * abs(
                target.value
            )
            if theta <= min(tie, 1e-12 * self._statistic.theta):
                return Verdict.WORKS
            return Verdict.FAILS if theta > tie else Verdict.UNKNOWN
        if self.change == "reverse" and theta >= 0:
            return Verdict.FAILS
        error, multiple = target.error(record, self.alpha)
        if record.cases.perfect or not np.isfinite(error * multiple):
            return Verdict.UNKNOWN
        significant = abs(theta) > multiple * error
        return Verdict.FAILS if significant == self.losing else Verdict.WORKS

    def _offer(self, units: Array) -> Verdict:
        """Judge a set, and keep it if it is the best so far."""
        verdict = self.verdict(units)
        undetermined = verdict is Verdict.UNDETERMINED
        if undetermined and self.change != "sign" and not self.losing:
            return Verdict.FAILS  # what is undetermined is not significant
        if (undetermined or verdict is Verdict.WORKS) and (
            self.units is None
            or (len(units), undetermined) < (len(self.units), self.undetermined)
        ):
            self.units, self.undetermined = units, undetermined
        return verdict

    def _works(self, units: Array) -> bool:
        return self._offer(units) in (Verdict.WORKS, Verdict.UNDETERMINED)

    # The search.

    def _greedy(
        self, record: FitRecord, side: int, alive: Array, most: int
    ) -> Greedy | None:
        """A greedy search; None if no row moves the target, or it has no error."""
        statistic, goal = self.target.statistic(record), Goal(0.0, 0.0, False)
        if self.change != "sign":
            try:
                error, multiple = self.target.error(record, self.alpha)
            except _NO_FIT:
                return None
            goal = Goal(multiple if self.losing else -multiple, error, record.robust)
        if not (statistic.nu > 0 and np.isfinite(goal.multiple * goal.error)):
            return None
        units = (
            None
            if self.groups is None
            else np.unique(self.groups.codes[alive], return_inverse=True)[1]
        )
        return Greedy(
            record.fit,
            statistic if side > 0 else statistic.flipped(),
            goal,
            units,
            most,
        )

    def _clumps(self) -> list[Array]:
        """Sets of units that hide each other: the smallest, and all together."""
        data, groups = self.record.data, self.groups
        most = self._largest_open if groups is None else data.n
        found = {
            tuple(rows if groups is None else np.unique(groups.codes[rows])): None
            for rows in itertools.chain(
                clumps.by_values(data.x, data.y, most),
                clumps.by_leverage(self.record.smoother),
            )
        }
        sets = [np.array(units) for units in found if len(units) <= self._largest_open]
        sets, apart = sets[:_CLUMPS], sets[_CLUMPS:]
        for units in apart[: 4 * _CLUMPS]:  # these get a refit, but no search
            if self.at_least <= len(units) <= self._largest_open:
                self._works(units)
        unions = itertools.accumulate(sets, np.union1d)
        return sets + list({len(u): u for u in unions}.values())[1:]

    def _search(self, side: int, taken: Array) -> None:
        """Add to `taken`. The updates start afresh from each refit that falls short."""
        most, exact = self._largest_open, self.record.fit.exact and self.target.linear
        record, alive = self.record, np.arange(self.record.cases.n)
        while True:
            if len(taken):
                if self._works(taken):
                    break
                try:
                    if len(taken) >= most or self._inestimable(
                        refit := self._refit(taken)
                    ):
                        return
                    record = self._record_of(refit)
                except _NO_FIT:
                    return
                if not record.fit.converged or record.cases.perfect:
                    return
                if self.losing:  # the set may have carried it past its interval
                    side = -1 if self.target.estimate(record) < self.target.value else 1
                alive = np.flatnonzero(self.record.sample.active(record.sample.weights))
            greedy = self._greedy(record, side, alive, most - len(taken))
            if greedy is None:
                return
            step, met = greedy.best(
                self.at_least - len(taken), not len(taken) and exact
            )
            if not exact and len(step) > 3:
                step, met = step[: len(step) // 2], False
            units = (
                alive if self.groups is None else np.unique(self.groups.codes[alive])
            )
            taken = np.append(taken, units[step])
            spent = len(taken) == most and not met and exact and self.change == "sign"
            if not len(step) or spent:
                return
        if self.no_proof or not exact or self.change != "sign":
            while len(taken) > self.at_least and self._works(taken[:-1]):
                taken = taken[:-1]

    def _scan(self, side: int) -> None:
        """On small data, refit at each greedy step, as updates only guess the error."""
        record = self.record
        most = min(
            self._largest_open,
            int(_thresholds.OVERTURN_REFIT_WORK // (refit_cost(record.smoother) + 2e6)),
        )
        if most < max(self.at_least, 1):
            return
        greedy = self._greedy(record, side, np.arange(record.cases.n), most)
        for order in greedy.orders() if greedy else []:
            for size in range(self.at_least, min(len(order), self._largest_open) + 1):
                if self._works(order[:size]):
                    break

    @property
    def _needs_tests(self) -> bool:
        """Whether the question is about a least-squares t test that bounds miss."""
        return (
            self.change != "sign"
            and self.record.fit.exact
            and self.target.linear
            and (self.record.robust or (self.change != "reverse" and not self.losing))
        )

    @cached_property
    def _tests(self) -> Studentized | None:
        if not (self._needs_tests and self._rounding.relative < _ILL_CONDITIONED):
            return None
        record, target = self.record, self.target
        df = float(np.min(record.df(target.read(record), target.mix[None])))
        error = target.error(record, self.alpha)[0]
        return Studentized.of(record, self._statistic, self.groups, error, df)

    def _search_by_tests(self) -> bool:
        """Search on the t test itself. True if that leaves `Greedy` little to add."""
        tests = self._tests
        if tests is None or self.at_least > self._largest_open:
            return False
        sides = (-1,) if self.change == "reverse" else (0, 1, -1)
        thorough = tests.search(
            self.alpha,
            self.losing,
            (0, 1) if self.losing else sides,
            lambda: self._largest_open,
            self._works,
        )
        # For rows, the restarts of `Greedy` are cheap, and may find a smaller set.
        return thorough and self.groups is not None and self.units is not None

    # The proofs.

    def _try_all_tests(self) -> None:
        """Raise the lower bound by the test without every set, or else by refits."""
        if not self._needs_tests:
            return
        tests, work = self._tests, _thresholds.OVERTURN_TEST_WORK
        refits = work / (10 * refit_cost(self.record.smoother) + 3e7)
        tests = (
            tests if tests and tests.exact and self._rounding.relative < 1e-10 else None
        )
        while (size := self.at_least) <= self._largest_open:
            count = math.comb(self.count, size)
            if count > (refits if tests is None else work / tests.cost):
                return
            sets = all_subsets(self.count, size, "")
            if tests is not None:
                work -= count * tests.cost
                both = self.change == "significance"
                sets = tests.candidates(sets, self.alpha, self.losing, both)
            settled = len(sets) <= refits
            for units in progress(sets[: int(refits) if settled else 3], "refitting"):
                refits -= 1
                settled &= self._rules_out(units)
                if size > self._largest_open and not self.undetermined:
                    return
            if not settled:
                return
            self.at_least += 1

    @cached_property
    def _rounding(self) -> Rounding:
        return Rounding.of(self.record.smoother, self.record.data.rounding)

    def _to_zero(self, k: int) -> Statistic | None:
        """A statistic that any k overturning units must bring to zero, or None."""
        statistic = self._rounding.lessened(self._statistic)
        if not self.losing:
            return statistic if statistic.theta > 0 else None
        rows = k if self.groups is None else int(bounds.top_sum(self.groups.sizes, k))
        return bounds.lost_significance(
            self.record.smoother, statistic, rows, self.alpha
        )

    def _constrained(self, k: int) -> bounds.Constrained | None:
        found = self._to_zero(k)
        return (
            None if found is None else bounds.Constrained(self.record.smoother, found)
        )

    @cached_property
    def _for_any_size(self) -> bounds.Constrained | None:
        return self._constrained(0)

    def _by_rows(self, k: int) -> bool:
        problem = self._constrained(k) if self.losing else self._for_any_size
        return problem is not None and problem.by_rows(k, self.groups)

    def _by_pairs(self) -> None:
        most = (
            min(self._largest_open, 2 * self.at_least)
            if self.losing
            else self._largest_open
        )
        statistic, sample, factors = self._to_zero(most), self.record.sample, []
        for term in sample.design.terms:
            for column in (
                sample.design.inputs(sample, term).values()
                if term.has_levels and not term.smooth
                else []
            ):
                factors.append(Groups(*pd.factorize(column)))
        if statistic is not None:
            self.at_least = bounds.by_pairs(
                self.record.smoother, statistic, factors, self.at_least, most
            )

    def _nullity(self, *units: int) -> int:
        """How many directions these units alone inform, if theta needs none of them."""
        if units not in self._nullities:
            try:
                refit = Refit(self.record, self.user_rows(np.array(units)))
                self._nullities[units] = (
                    0 if self._inestimable(refit) else refit.nullity
                )
            except _NO_FIT:
                self._nullities[units] = 0
        return self._nullities[units]

    @cached_property
    def _movers(self) -> Array:
        """All rows, less those that are known only to fit an effect of their own."""
        m = self.record.smoother.diagonals.m
        unit_leverage = np.flatnonzero(m == 0)
        idle = (
            len(unit_leverage)
            and not self._by_jackknife
            and self._nullity(*unit_leverage) == len(unit_leverage)
        )
        return np.flatnonzero(m > 0) if idle else np.arange(len(m))

    @property
    def _by_jackknife(self) -> bool:
        """Whether the verdict can turn on a row that moves no estimate."""
        return self.change != "sign" and self.record.robust

    def _candidates(self, size: int) -> Array | None:
        """All sets that might work; None if they are too many to go through."""
        from penreg._assessment.overturning import exhaustive

        fit, smoother, multiple = self.record.fit, self.record.smoother, 0.0
        rank = smoother.problem.rank
        if self.groups is not None:
            count = math.comb(self.count, size)
            if self.change != "sign":
                return (
                    all_subsets(self.count, size, "") if count < MOST_LISTED else None
                )
            if count * (min(rank, fit.n) ** 3 + 3_000) > 3e9:
                return None
            return exhaustive.of_groups(
                smoother,
                self._statistic,
                self._rounding,
                size,
                self.groups,
                self._nullity,
            )
        df = fit.n - size - rank
        unpenalized = fit.edf > rank - 1e-9 and not self.record.robust
        if self.losing and df < 1:
            return None
        if self.losing or (self.change == "reverse" and unpenalized and df >= 1):
            multiple = float(inference.critical(self.alpha, df)) / np.sqrt(df)
        multiple = multiple if self.losing else -multiple
        return exhaustive.of_rows(
            smoother, self._statistic, self._rounding, size, multiple, self._movers
        )

    def _rules_out(self, units: Array) -> bool:
        """Whether a listed set, or all that begin with these rows, is known to fail."""
        if units[-1] >= 0:
            verdict = self._offer(units)
            if verdict is Verdict.UNKNOWN:
                self.doubt = "a set of the next size could not be judged by a refit"
            return verdict is Verdict.FAILS
        # A set does the same without a row that only fits an effect of its own, and
        # all smaller sets are ruled out.
        if not self._by_jackknife and self._nullity(*units[units >= 0]):
            return True
        self.doubt = "some sets of the next size leave a nearly singular design"
        return False

    def _try_all(self) -> None:
        """Raise the lower bound by trying every set of each size, while affordable."""
        tried = 0
        while (size := self.at_least) <= self._largest_open:
            tried += math.comb(self.count, size)
            sets = (
                self._candidates(size) if tried <= _thresholds.OVERTURN_SETS else None
            )
            if sets is None:
                return
            settled = len(sets) < MOST_LISTED
            for units in progress(sets, "refitting sets"):
                settled &= self._rules_out(units)
                if size > self._largest_open and not self.undetermined:
                    return
            if not settled:
                return
            self.at_least += 1
