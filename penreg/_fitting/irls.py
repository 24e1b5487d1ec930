"""Penalized iteratively reweighted least squares, with step halving.

One loop serves all designs. It sees the rows only through `reduce`, and X'WX as the
design returns it: dense, or arrowhead (diagonal in the levels of one large factor).
"""

import copy
import operator
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from penreg import _thresholds
from penreg._families.base import Family
from penreg._fitting.likelihood import Likelihood
from penreg._fitting.rows import Rows
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import LevelRows
from penreg._solvers.deviance import (
    GaussianDeviance,
    Solution,
    WorkingDeviance,
    is_costly,
)
from penreg._solvers.hessian import hessian_of
from penreg._solvers.observations import Observations, add_each
from penreg._types import Array
from penreg.errors import DataError

_MOST_STEPS = 100
_FAINT = 1e-4  # the ridge that steadies a search, in units of one row's information


class Predictor(NamedTuple):
    """X b. It is kept if the rows are in memory, and else made on each partition."""

    b: Array
    kept: Array | None

    def __call__(self, x: Any) -> Array:
        return x.times(self.b) if self.kept is None else self.kept


def _expected(x: Any, at: Likelihood, eta: Array) -> tuple[Any, Array, float]:
    """X'WX under Fisher's weights, the score of b, and Pearson's statistic."""
    score, weights = at.score_and_information(eta)
    gram, (total,) = x.normal_equations(weights, score)
    return gram, total, float(score @ (score / np.where(weights > 0, weights, 1.0)))


def _observed(x: Any, at: Likelihood, eta: Array) -> tuple[Any, Array]:
    """X'WX under the observed weights, and the score of b."""
    score, _ = at.score_and_information(eta)
    gram, (total,) = x.normal_equations(at.curvature(eta), score)
    return gram, total


def _no_start(family: Family, mean: float) -> str:
    """Why IRLS cannot set out, with the link whose means span the family's range."""
    spanning = {(0.0, 1.0): "logit", (0.0, np.inf): "log"}.get(family.range, "identity")
    return (
        "No starting coefficients give means that suit both the family and the "
        f"{family.link.name} link; the response averages {mean:.4g}. "
        + (
            "Check the offset, and the units of the response."
            if spanning == family.link.name.lower()
            else f"Use link={spanning!r}, which gives just the family's range of means."
        )
    )


class Iterate:
    """The sums over the rows at one b. None depends on the penalty.

    `move` is the predictor's largest change from the `last` iterate; relative to its
    size, if it has units. If the rows are not in memory, one pass makes all the sums.
    """

    def __init__(self, rows: Rows, b: Array, last: "Iterate | None" = None) -> None:
        self.rows, self.b, local = rows, b, rows.data.in_memory
        self.eta = eta = Predictor(b, rows.x.times(b) if local else None)
        before, canonical = eta if last is None else last.eta, rows.family.canonical
        eager = [] if local else [_expected] if canonical else [_expected, _observed]

        def measure(x: Any, at: Likelihood) -> tuple[Any, ...]:
            new = eta(x)
            old = new if before is eta else before(x)
            size = at.predictor_size(old)
            with np.errstate(all="ignore"):
                sums = [function(x, at, new) for function in eager]
            return (
                np.array([np.abs(new - old).max(initial=0), size]),
                at.deviance(new),
                *sums,
            )

        def add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
            return np.maximum(a[0], b[0]), a[1] + b[1], *map(add_each, a[2:], b[2:])

        (move, size), self.deviance, *sums = rows.reduce(measure, add)
        self.move = float(move / (size or 1.0))
        self._known = dict(zip(eager, sums, strict=True))

    def _sums(self, function: Any) -> Any:
        if function not in self._known:
            eta = self.eta
            self._known[function] = self.rows.reduce(
                lambda x, at: function(x, at, eta(x))
            )
        return self._known[function]

    def inherit(self, last: "Iterate") -> None:
        """Take over the sums of an iterate whose weights differ only by rounding."""
        for function, (gram, score, *rest) in last._known.items():
            moved = score - gram @ (self.b - last.b)
            self._known.setdefault(function, (gram, moved, *rest))

    @property
    def expected(self) -> tuple[Any, Array, float]:
        return self._sums(_expected)

    def newton(self, penalty: Array) -> tuple[Any, Array, bool]:
        """The Hessian, the score, and whether the weights are the observed ones.

        If the observed Hessian is not positive definite, `safe_curvature` is used.
        """
        if self.rows.family.canonical:
            gram, score, _ = self.expected
            return hessian_of(gram, penalty), score, True
        gram, score = self._sums(_observed)
        if (hessian := hessian_of(gram, penalty)).definite:
            return hessian, score, True
        eta = self.eta
        gram = self.rows.reduce(
            lambda x, at: x.normal_equations(at.safe_curvature(eta(x)))[0], operator.add
        )
        return hessian_of(gram, penalty), score, False

    def objective(self, penalty: Array) -> float:
        return self.deviance + float(penalty @ self.b**2)


class Irls:
    """The deviance of a likelihood whose predictor is ``X b``, and its minimizer.

    `penalties` has a row for each diagonal penalty.
    """

    # These let Irls stand in for a `GaussianDeviance`.
    projected, fixed_weights, counts = 0, False, 1.0
    floor: Array | float = 0.0  # a penalty that no lam multiplies

    def __init__(self, rows: Rows, penalties: Array) -> None:
        self.rows, self.penalties, self.n = rows, penalties, rows.data.n
        self.family, self.restricted = rows.family, rows.restricted
        x: Any = rows.data.x
        self._absorbs = isinstance(x, LevelRows)
        self.costly = self._absorbs and is_costly(x.p, x.rest.shape[1])
        self.latest: Solution | None = None  # a warm start, for rows not in memory

    def under(self, family: Family) -> "Irls":
        """A model of these rows under other values of the family's parameters."""
        if family == self.family:
            return self
        twin = Irls(Rows(self.rows.data, family, self.rows.sums), self.penalties)
        twin.floor, twin.latest = self.floor, self.latest
        return twin

    def steadied(self, penalty: Array) -> "Irls":
        """This model, with a faint ridge added if separation remains at `penalty`."""
        data = self.rows.data
        if not self.rows.sums.at_edge:
            return self
        if self.n > _thresholds.SUBSAMPLE_ROWS and data.in_memory and not self._absorbs:
            # If a subsample has a finite estimate, so has the whole sample.
            size = min(self.n, 1_000 + self.n // 200)
            some = data.subset(np.arange(size) * self.n // size)
            found = Irls(Rows(some, self.family), self.penalties).solve(penalty)
            if found.converged and found.hessian.definite:
                return self
        if self.solve(penalty).converged:
            return self
        twin = copy.copy(self)
        twin.floor, twin.latest = _FAINT * self.column_sizes / self.n, None
        return twin

    @cached_property
    def _opening(self) -> tuple[Any, Array, Array, float]:
        """X'WX, X'Wz, X'W eta_0 and z'Wz, at starting means near the responses.

        z is the working response. eta_0 is the fallback start, for when the fit to z
        gives means outside the family's range.
        """

        def sums(x: Any, at: Likelihood) -> tuple[Any, Array, Array, float]:
            near, level = at.starts()
            z, weights = at.working(near)
            gram, (first, second) = x.normal_equations(
                weights, weights * z, weights * level
            )
            return gram, first, second, float(weights @ z**2)

        return self.rows.reduce(sums)

    @property
    def column_sizes(self) -> Array:
        return self._opening[0].diagonal()

    def _starts(self, penalty: Array) -> Iterator[Iterate]:
        """The fit to the responses, then to their mean, if the family allows each."""
        hessian = hessian_of(self._opening[0], penalty)
        for target in self._opening[1:3]:
            if np.isfinite((at := Iterate(self.rows, hessian.solve(target))).deviance):
                yield at

    def solve(
        self, penalty: Array, start: Solution | None = None, steps: int | None = None
    ) -> Solution:
        """Descend from `start`, or else afresh. `steps` cuts the descent short."""
        several = self.family.redescends and steps is None
        # Between several minima the Hessian is indefinite, and safe steps are short.
        steps = steps or _MOST_STEPS * (10 if several else 1)
        if start is None:
            # Outliers can draw the first start to a poor minimum, so both are tried.
            starts = list(islice(self._starts(penalty), 2 if several else 1))
        elif start.at is not None and start.at.rows is self.rows:
            starts = [start.at]
        else:
            starts = [Iterate(self.rows, start.b)]
        if not starts:
            raise DataError(_no_start(self.family, self.rows.sums.mean))
        found = min(
            (self._descend(at, penalty, steps) for at in starts),
            key=lambda end: (not end.converged, end.at.objective(penalty)),
        )
        if found.converged and not self.rows.data.in_memory:
            self.latest = found
        return found

    def _descend(self, at: Iterate, penalty: Array, steps: int) -> Solution:
        unit = self.family.deviance_unit(self.rows.sums)
        last, gain, stalled, converged = np.inf, np.inf, 0, False
        for _ in range(steps):
            hessian, score, observed = at.newton(penalty)
            value, gradient = at.objective(penalty), score - penalty * at.b
            step, slack = hessian.solve(gradient), 1e-10 * (value + unit)
            before, gain = gain, abs(step @ gradient)
            # A pass over distant rows is not spent on confirming a negligible step.
            # The last move foretells this one, since a gain is a squared length.
            foreseen = last < 1e-3 and last**2 * gain < 1e-18 * before
            if foreseen and not self.rows.data.in_memory:
                converged = True
                break
            trial = Iterate(self.rows, at.b + step, at)
            move = trial.move
            # A short step that no longer shrinks, or gains nothing, is rounding.
            stuck = last <= move or trial.objective(penalty) > value + slack
            if move < (1e-5 if stuck else 1e-9) and np.isfinite(trial.deviance):
                if move < 1e-9:
                    trial.inherit(at)
                at, converged = trial, True
                break
            # Under separation the predictor keeps moving while nothing is gained.
            stalled = stalled + 1 if move > 0.1 and step @ gradient < slack else 0
            for _ in range(40):
                if trial.objective(penalty) <= value + slack:
                    break
                step = step / 2
                trial = Iterate(self.rows, at.b + step, at)
            else:
                break
            at, last = trial, move
            if stalled == 3:
                break
        return Solution(at.b, penalty, at.deviance, hessian, at, converged, observed)

    def working(self, near: Solution | None, pearson: bool = True) -> WorkingDeviance:
        """The weighted least-squares problem of one step; by default, of the first.

        At `near` its value is Pearson's statistic, or else the deviance.
        """
        if near is None:
            gram, xtwz, _, squares = self._opening
            return WorkingDeviance(self, np.zeros(len(xtwz)), gram, xtwz, squares)
        gram, score, squares = near.at.expected
        value = squares if pearson else near.deviance
        return WorkingDeviance(self, near.b, gram, score, value)

    def drift(self, b: Array) -> float:
        """Zero, since the criteria's traces are taken under the weights at b."""
        return 0.0

    def working_rows(self, data: Observations, at: Solution) -> Observations:
        """`data` with the working response and weights of the last step."""
        family, sums, eta = self.family, self.rows.sums, at.at.eta

        def working(part: Observations) -> tuple[Array, Array]:
            response, weights = Likelihood.of(family, part, sums).working(eta(part.x))
            return response + family.origin, weights

        return data.working(self.rows.data, working)

    def expected(self, at: Solution) -> Any:
        """The Hessian with Fisher's weights, by which edf is defined."""
        if self.family.canonical:
            return at.hessian
        return hessian_of(at.at.expected[0], at.penalty)

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        """The gradient in b of ``tr(middle X'WX)``, with `middle` held fixed."""
        eta, observed = at.at.eta, observed and at.observed

        def gradient(x: Any, own: Likelihood) -> Array:
            slope = own.weight_slope(eta(x), observed)
            return x.transpose_times(slope * x.quadratic_forms(middle))

        return self.rows.reduce(gradient, operator.add)


Deviance = GaussianDeviance | Irls
