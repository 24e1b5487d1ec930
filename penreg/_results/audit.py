"""The search for an overturning set and for its proof, with refits to confirm it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg._checks import integer, level, one_of
from penreg._diagnostics import inference
from penreg._diagnostics.cases import refit_cost
from penreg._diagnostics.jackknife import all_subsets
from penreg._diagnostics.overturning import MOST_LISTED, Statistic, bounds
from penreg._diagnostics.overturning.greedy import Deletions, Goal, Greedy
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._results.deleted import refitted
from penreg._results.record import FitRecord
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array
from penreg.errors import DataError, IdentifiabilityError, NotDefinedError

CHANGES = "sign", "significance", "reverse"
_SETS = 55_000_000  # that are tried one by one
_SCAN_WORK = 1e8  # multiplications, in refitting the steps of one order
_LONGEST = 2_000  # the default max_size


class Target(NamedTuple):
    """``mix @ read(record).value + offset``, which is compared with `value`."""

    name: str
    read: Callable[[FitRecord], Readout]
    mix: Array
    value: float
    offset: float = 0.0

    def estimate(self, record: FitRecord) -> float:
        return float(self.mix @ self.read(record).value) + self.offset

    def error(self, record: FitRecord, alpha: float) -> tuple[float, float]:
        """The standard error, and its multiple in an interval."""
        readout = self.read(record)
        error = np.sqrt(max(self.mix @ record.variance(readout, True) @ self.mix, 0.0))
        return float(error), float(
            inference.critical(alpha, np.min(record.df(readout)))
        )

    def statistic(self, record: FitRecord) -> Statistic:
        readout = self.read(record)
        nu = float(self.mix @ readout.posterior(True) @ self.mix)
        return Statistic(
            self.estimate(record) - self.value, readout.adjoint(self.mix), nu
        )


class Outcome(NamedTuple):
    works: bool
    undetermined: bool = False
    rows: Array | None = None  # the solver's, less any that an unpenalized term needs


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
        found = target.statistic(record)
        self.side = -1 if found.theta < 0 else 1
        self._statistic = found if self.side > 0 else found.flipped()
        self.losing, self.no_proof = False, ""
        if change != "sign":
            error, multiple = target.error(record, alpha)
            if record.cases.perfect or not error > 0:
                raise NotDefinedError(
                    f"{target.name} has no standard error here, so it has no "
                    "significance."
                )
            self.losing = (
                change == "significance" and abs(found.theta) > multiple * error
            )
        self.units: Array | None = None
        self.outcome, self.at_least = Outcome(False), 1
        if change == "sign" and not found.theta:
            self.units, self.at_least = np.empty(0, int), 0
            self.outcome = Outcome(True, False, self.units)
        elif not found.z.any():
            raise NotDefinedError(
                f"The penalty holds {target.name} fixed, so no rows can move it."
            )
        else:
            self._run()

    @property
    def _open(self) -> int:
        """The largest size that is still in question."""
        return self.most if self.units is None else len(self.units) - 1

    def _run(self) -> None:
        record = self.record
        if not record.fit.exact:
            self.no_proof = "there is no proof for families other than the Gaussian"
        elif self.change == "significance" and not self.losing:
            self.no_proof = "there is no proof for gaining significance"
        elif self.losing and record.robust:
            self.no_proof = "there is no proof for significance under a jackknife"
        else:
            self.at_least = bounds.first_unproved(self._by_rows, 1, self.most)
        gaining = self.change == "significance" and not self.losing
        for direction in (-1, 1) if gaining else (1,):
            if self.at_least <= self._open:
                self._search(self.side * direction)
                if self.change != "sign":
                    self._scan(self.side * direction)
        fit = record.fit
        if self.no_proof or fit.problem.n > min(fit.root_rows, bounds.PAIR_ROWS):
            return
        if self.groups is None and self.at_least <= self._open:
            self._by_pairs()
        self._try_all()

    # Refits.

    def rows_of(self, units: Array) -> Array:
        if self.groups is None:
            return units
        return np.concatenate([units[:0], *map(self.groups.members, units)])

    def user_rows(self, rows: Array) -> Array:
        return self.record.sample.active(np.arange(self.record.labels.n))[rows]

    def refit(self, rows: Array, reselect: bool = False) -> FitRecord:
        refit = refitted(self.record, self.user_rows(rows), reselect)
        refit.undefined.muted = True  # the user did not ask for this fit
        return refit

    def removable(self, rows: Array) -> Array | None:
        """Less the last row of each level that they empty; None if theta needs it."""
        fit, statistic = self.record.fit, self._statistic
        if len(rows) > fit.root_rows:
            return None
        state, gone = Deletions(fit, statistic, rows), np.ones(len(rows), bool)
        for i in range(len(rows)):
            gone[i] = state.delete(i)
            if not gone[i] and state.rests_on(i):
                return None
        return rows[gone]

    def holds(self, record: FitRecord) -> bool:
        theta = self.side * (self.target.estimate(record) - self.target.value)
        if self.change == "sign":
            return theta <= 1e-12 * self._statistic.theta
        error, multiple = self.target.error(record, self.alpha)
        if self.change == "reverse":
            return theta < -multiple * error
        return (
            abs(theta) <= multiple * error
            if self.losing
            else abs(theta) > multiple * error
        )

    def _confirm(self, units: Array) -> Outcome:
        rows = self.removable(self.rows_of(units))
        if rows is None:
            return Outcome(self.change == "sign" or self.losing, True)
        try:
            refit = self.refit(rows)
            return Outcome(refit.fit.converged and self.holds(refit), False, rows)
        except (IdentifiabilityError, DataError, Undetermined):  # too little is left
            return Outcome(False)

    def _offer(self, units: Array, outcome: Outcome) -> None:
        if self.units is None or (len(units), outcome.undetermined) < (
            len(self.units),
            self.outcome.undetermined,
        ):
            self.units, self.outcome = units, outcome

    # The search.

    def _greedy(self, record: FitRecord, side: int, alive: Array, most: int) -> Greedy:
        statistic, goal = self.target.statistic(record), Goal(0.0, 0.0, False)
        if self.change != "sign":
            error, multiple = self.target.error(record, self.alpha)
            goal = Goal(multiple if self.losing else -multiple, error, record.robust)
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

    def _search(self, side: int) -> None:
        """Where the updates are not exact, they start afresh from each refit."""
        record, taken, most = self.record, np.empty(0, int), self._open
        alive = np.arange(record.cases.n)
        while len(taken) < most:
            greedy = self._greedy(record, side, alive, most - len(taken))
            step, met = greedy.best(
                self.at_least - len(taken), not len(taken) and record.fit.exact
            )
            if not record.fit.exact and len(step) > 3:
                step, met = step[: len(step) // 2], False
            step = (
                alive if self.groups is None else np.unique(self.groups.codes[alive])
            )[step]
            step = step[~np.isin(step, taken)]
            taken = np.append(taken, step)
            if not len(step) or (
                len(taken) == most
                and not met
                and record.fit.exact
                and self.change == "sign"
            ):
                return
            outcome = self._confirm(taken)
            if outcome.works:
                if self.no_proof or self.change != "sign":
                    while (
                        len(taken) > self.at_least
                        and (shorter := self._confirm(taken[:-1])).works
                    ):
                        taken, outcome = taken[:-1], shorter
                self._offer(taken, outcome)
                return
            if outcome.rows is None:
                return
            record = self.refit(outcome.rows)
            alive = np.setdiff1d(np.arange(self.record.cases.n), outcome.rows)
            if not record.fit.converged or record.cases.perfect:
                return

    def _scan(self, side: int) -> None:
        """The updates only guess at an error, so small data refit each step."""
        record = self.record
        most = min(self._open, int(_SCAN_WORK // (refit_cost(record.fit) + 2e6)))
        if most < max(self.at_least, 1):
            return
        for order in self._greedy(
            record, side, np.arange(record.cases.n), most
        ).orders():
            for size in range(self.at_least, min(len(order), self._open) + 1):
                if (outcome := self._confirm(order[:size])).works:
                    self._offer(order[:size], outcome)
                    break

    # The proofs.

    def _to_zero(self, k: int) -> Statistic | None:
        """What must reach zero if up to k units are to do it."""
        if not self.losing:
            return self._statistic
        rows = k if self.groups is None else int(bounds.top_sum(self.groups.sizes, k))
        return bounds.lost_significance(
            self.record.fit, self._statistic, rows, self.alpha
        )

    @cached_property
    def _constrained(self) -> bounds.Constrained:
        return bounds.Constrained(self.record.fit, self._statistic)

    def _by_rows(self, k: int) -> bool:
        if not self.losing:
            return self._constrained.by_rows(k, self.groups)
        found = self._to_zero(k)
        return found is not None and bounds.Constrained(self.record.fit, found).by_rows(
            k, self.groups
        )

    def _by_pairs(self) -> None:
        most = min(self._open, 2 * self.at_least) if self.losing else self._open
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
                self.record.fit, statistic, factors, self.at_least, most
            )

    def _candidates(self, size: int) -> Array | None:
        """All sets that might work; None if they are too many to go through."""
        from penreg._diagnostics.overturning import exhaustive

        fit, multiple = self.record.fit, 0.0
        if self.groups is not None:
            count = math.comb(self.count, size)
            if self.change != "sign":
                return (
                    all_subsets(self.count, size, "") if count < MOST_LISTED else None
                )
            if count * (min(fit.problem.rank, fit.problem.n) ** 3 + 3_000) > 3e9:
                return None
            return exhaustive.of_groups(fit, self._statistic, size, self.groups)
        df = fit.problem.n - size - fit.problem.rank
        unpenalized = fit.edf > fit.problem.rank - 1e-9 and not self.record.robust
        if self.losing and df < 1:
            return None
        if self.losing or (self.change == "reverse" and unpenalized and df >= 1):
            multiple = float(inference.critical(self.alpha, df)) / np.sqrt(df)
        return exhaustive.of_rows(
            fit, self._statistic, size, multiple if self.losing else -multiple
        )

    def _try_all(self) -> None:
        tried = 0
        while (size := self.at_least) <= self._open:
            tried += math.comb(self.count, size)
            sets = self._candidates(size) if tried <= _SETS else None
            if sets is None:
                return
            for units in progress(sets, "refitting sets"):
                if (outcome := self._confirm(units)).works:
                    self._offer(units, outcome)
                    if not outcome.undetermined:
                        return
            if size > self._open or len(sets) >= MOST_LISTED:
                return
            self.at_least += 1
