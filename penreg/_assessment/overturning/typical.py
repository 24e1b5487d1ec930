"""How many rows would overturn the same estimate in well-behaved data.

Each draw keeps the design and the estimate, and has new residuals. One plain greedy
search runs on the data and on every draw, so that their sizes can be ranked.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from penreg._assessment import checks
from penreg._assessment.overturning.audit import Audit
from penreg._assessment.overturning.greedy import Goal, Greedy
from penreg._assessment.overturning.studentized import Studentized
from penreg._families.predictive import Predictive
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._progress import progress
from penreg._record.record import FitRecord
from penreg._solvers.protocol import Smoother
from penreg._types import Array
from penreg.errors import NotDefinedError

Draw = Callable[[np.random.Generator], Array]  # gives whitened residuals


class Typical(NamedTuple):
    """The data's size beside the draws'. A size is infinite if no set was found."""

    size: float
    low: float
    median: float
    high: float
    p_value: float
    approximate: bool
    uneven_noise: bool


class _Redrawn:
    """A smoother with other residuals, for a search that reads no other response."""

    def __init__(self, smoother: Smoother, e: Array) -> None:
        self._smoother, self.rss = smoother, float(e @ e)
        self.diagonals = smoother.diagonals._replace(e=e, me=smoother.residualize(e))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._smoother, name)


def _rotated(smoother: Smoother) -> Draw | None:
    """Turn the least-squares residuals at random, which keeps X'y and y'y.

    It is None if the design leaves no room to turn them in.
    """
    problem, e = smoother.problem, smoother.diagonals.e
    if problem.n - problem.rank < 2:
        return None
    unpenalized = smoother
    if smoother.edf < problem.rank - 1e-9:
        unpenalized = problem.at(1e-6 * np.exp(problem.log_range[0]))
    own = unpenalized.residualize(e)

    def draw(rng: np.random.Generator) -> Array:
        new = unpenalized.residualize(rng.standard_normal(len(e)))
        return e - own + new * (np.linalg.norm(own) / np.linalg.norm(new))

    return draw


def _noise(fit: Fit, rng: np.random.Generator) -> Array:
    """The whitened working residuals of new responses from the fitted distribution."""
    if not isinstance(fit, LikelihoodFit):
        return np.sqrt(fit.scale) * rng.standard_normal(fit.n)
    at, eta = fit.likelihood, fit.eta
    law = Predictive(
        fit.family, eta + at.offset, np.zeros(fit.n), at.weights / fit.scale
    )
    new = replace(at, y=law.quantile(rng.random(fit.n)))
    return new.score_and_information(eta)[0] / np.sqrt(fit.weights)


def _from_fit(fit: Fit, z: Array) -> Draw:
    """Add noise to the fit, moved along the estimate's weights z so that it stays."""
    smoother = fit.smoother
    e, me = smoother.diagonals.e, smoother.diagonals.me

    def draw(rng: np.random.Generator) -> Array:
        noise = _noise(fit, rng)
        noise += z * (z @ (e - noise) / (z @ z))
        new = e - me + smoother.residualize(noise)
        if fit.held_scale:
            return new
        return new * (np.linalg.norm(e) / np.linalg.norm(new))

    return draw


def _search_by_tests(audit: Audit) -> Callable[[Array], float]:
    """The size by the t test itself, since `Greedy` cannot follow a clustered error."""
    if audit._tests is None:
        raise NotDefinedError(
            "For significance under robust errors and groups, typical() needs a linear "
            "target of a least-squares fit, and the model's own groups. Ask about the "
            "sign instead."
        )
    none = np.empty((1, 0), int)
    t = audit._statistic.theta / audit._tests.without(none).error[0]

    def size(e: Array) -> float:
        record: Any = copy.copy(audit.record)
        record.smoother = _Redrawn(record.smoother, e)
        tests, sizes = Studentized(record, audit._statistic, audit.groups), [np.inf]
        # The clustered error changes with the residuals, so the estimate keeps its t.
        tests._theta = t * tests.without(none).error[0]

        def works(units: Array) -> bool:
            sizes.append(len(units))
            return True

        def most() -> int:
            return int(min(min(sizes) - 1, audit.most))

        side = -1 if audit.change == "reverse" else 0
        tests.search(audit.alpha, audit.losing, (side,), most, works)
        return min(sizes)

    return size


def _search(audit: Audit) -> Callable[[Array], float]:
    """The size of the greedy set, as a function of the residuals."""
    record, goal = audit.record, Goal(0.0, 0.0, False)
    if audit.groups is not None and record.robust and audit.change != "sign":
        return _search_by_tests(audit)
    statistic = audit.target.statistic(record)
    gaining = audit.change == "significance" and not audit.losing
    if (audit.side < 0) != gaining:  # significance is gained away from the value
        statistic = statistic.flipped()
    if audit.change != "sign":
        error, multiple = audit.target.error(record, audit.alpha)
        goal = Goal(multiple if audit.losing else -multiple, error, record.robust)
    units = None if audit.groups is None else audit.groups.codes

    def size(e: Array) -> float:
        fit: Any = copy.copy(record.fit)
        fit.smoother = _Redrawn(record.smoother, e)
        greedy = Greedy(fit, statistic, goal, units, audit.most)
        taken, met = greedy.best(audit.most, False)
        return len(taken) if met else np.inf

    return size


def _uneven(record: FitRecord) -> bool:
    """Whether the check of spread fails, even if the covariance allows for that."""
    found = checks.findings(record).get("spread")
    return found is not None and checks._judged("spread", *found[:2], False, "").flagged


def compare(audit: Audit, draws: int, seed: int) -> Typical:
    record, fit = audit.record, audit.record.fit
    if audit.at_least == 0:
        raise NotDefinedError("The estimate is at the value already: no row need go.")
    if record.cases.perfect or not fit.converged:
        why = "is perfect" if record.cases.perfect else "did not converge"
        raise NotDefinedError(f"The fit {why}, so there is no noise to draw again.")
    if fit.family is not None and not fit.family.has_likelihood:
        raise NotDefinedError(
            "A quasi family has no distribution to draw from. Fit a family that has "
            "one, such as 'nb' for counts."
        )
    rotated = None
    if fit.exact and record.coefficients.of_columns:
        rotated = _rotated(record.smoother)
    draw = rotated or _from_fit(fit, audit.target.statistic(record).z)
    # A child stream, since data simulated from the same seed would be the first draw.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    search = _search(audit)
    size = search(record.smoother.diagonals.e)
    sizes = np.array([search(draw(rng)) for _ in progress(range(draws), "drawing")])
    low, median, high = np.quantile(sizes, [0.05, 0.5, 0.95], method="inverted_cdf")
    # Robust errors and a cross-validated lam depend on the residuals' direction.
    exact = (
        rotated is not None
        and audit.target.linear
        and (audit.change == "sign" or not record.robust)
        and record.choice.method != "loocv"
    )
    p_value = (1 + np.count_nonzero(sizes <= size)) / (1 + draws)
    return Typical(size, low, median, high, p_value, not exact, _uneven(record))
