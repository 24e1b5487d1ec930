"""Choosing lam by the error of rows whose whole set is left out."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import cast

import numpy as np

from penreg import _thresholds
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._progress import progress
from penreg._selection import curves
from penreg._selection.one_lam import Choice
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Problem, Undetermined
from penreg._types import Array
from penreg.errors import IdentifiabilityError

_RISES = 4  # on many rows, a scan ends after this many in a row


class SetError:
    """The mean deviance of rows whose set is left out, as a function of the fit.

    Its approximation expands about a `usual` fit. `stiff` makes the smoothest fit.
    """

    def __init__(
        self, data: Observations, stiff: Callable[[], Fit], usual: Fit
    ) -> None:
        assert data.sets is not None
        self._sets, self._stiff, self._usual_lam = data.sets, stiff, usual.lam
        self._quick = self._sets.on_rows(usual).smoother.quick_error(
            data.sets, usual.exact
        )

    def cheaply(self, problem: Problem, lams: Array) -> list[float]:
        """The leading values along falling lams that cost little, as far as the usual.

        A fine pattern, such as a season, has its valley far beyond that of the trend.
        """
        if self._quick is None:
            return []
        quick = self._quick
        found = (quick(problem.at(lam), None) for lam in lams[lams >= self._usual_lam])
        return cast(list[float], list(takewhile(lambda v: v is not None, found)))

    @cached_property
    def _lost(self) -> int:
        try:
            return (
                self._sets.on_rows(self._stiff()).smoother.without_sets(self._sets).lost
            )
        except Undetermined:
            raise IdentifiabilityError(
                "Without one of the groups or windows, too few distinct values are "
                "left to fit."
            ) from None

    def __call__(self, fit: Fit) -> float:
        """For a search; on many rows it may be approximate."""
        deviance = None if fit.exact else fit.deviance
        found = self._quick(fit.smoother, deviance) if self._quick else None
        return self.exact(fit) if found is None else found

    def exact(self, fit: Fit) -> float:
        lost, fit = self._lost, self._sets.on_rows(fit)
        try:
            found = fit.smoother.without_sets(self._sets)
        except Undetermined:
            return np.inf
        # A penalty so faint that it is lost in rounding would look like a good one.
        return np.inf if found.lost > lost else fit.deleted_deviance(found.d)


def _has_risen(values: list[float]) -> bool:
    last = np.array(values[-_RISES - 1 :])
    return len(last) > _RISES and bool((last[1:] > last[:-1] * (1 + 1e-6)).all())


def _has_passed(values: list[float]) -> bool:
    """Whether the scan is past its least value, once it has reached REML's lam."""
    return values[-1] > min(values) * (1 + 1e-6)


def scan(
    error: Callable[[float], float],
    log_lams: Array,
    hurried: bool,
    known: Sequence[float] = (),
) -> tuple[float, int]:
    """The least error on a falling grid, refined; and whether it is at either end.

    `known` holds its leading values. If `hurried`, it ends once they are past a valley.
    """
    from scipy.optimize import minimize_scalar

    values = list(known)
    ended = _has_passed if known else _has_risen
    for log_lam in progress(log_lams[len(values) :], "choosing lam"):
        if values and np.isinf(values[-1]) and np.isfinite(min(values)):
            break
        if hurried and ended(values):
            break
        values.append(error(log_lam))
    # Among ties the smoothest wins.
    best = int(np.argmax(np.array(values) <= min(values) * (1 + 1e-12)))
    if best in (0, len(log_lams) - 1):
        return float(log_lams[best]), 1 if best == 0 else -1
    found = minimize_scalar(
        lambda at: min(error(at), 2 * values[best]),
        bounds=(log_lams[best + 1], log_lams[best - 1]),
        options={"xatol": 1e-2 if hurried else 1e-6},
    )
    return float(found.x if found.fun <= values[best] else log_lams[best]), 0


def choose(problem: Problem, error: SetError) -> Choice:
    grid = curves.grid(problem.log_range, max(problem.log_step, 1.0))[::-1]
    log_lam, edge = scan(
        lambda at: error(Fit(problem.at(np.exp(at)))),
        grid,
        problem.n >= _thresholds.APPROXIMATE_CV_ROWS,
        error.cheaply(problem, np.exp(grid)),
    )
    return Choice(float(np.exp(log_lam)), "loocv", edge)
