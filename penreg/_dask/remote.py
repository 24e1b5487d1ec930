"""Fits whose rows are spread over partitions.

The iterations are those of `Irls`. One pass gives all that a step needs, and stands in
for the linear predictor.
"""

import copy
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from penreg import _thresholds
from penreg._dask.design import PartDesign, out_of_reach
from penreg._families.base import Family
from penreg._fitting.fit import Working
from penreg._fitting.likelihood import Likelihood, restricted
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix
from penreg._solvers.base import normal_log_likelihood
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.dense.smoother import DenseProblem, DenseSmoother
from penreg._solvers.deviance import _FAINT, GaussianDeviance, Irls, Solution
from penreg._solvers.hessian import PenalizedHessian
from penreg._solvers.protocol import Smoother
from penreg._types import Array
from penreg.errors import NotDefinedError

T = TypeVar("T")


class Rows(Protocol):
    def __call__(
        self,
        function: Callable[[DesignMatrix, Likelihood], T],
        add: Callable[[T, T], T],
    ) -> T:
        """A pass: combine `function` of each partition's design and likelihood."""


def add_each(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, a, b))


class Pass(NamedTuple):
    """The sums at the coefficients `b`, or with None at the family's guess."""

    b: Array | None
    deviance: float
    expected: Array
    observed: Array
    score: Array
    pull: Array  # X'Wz, for the working response z
    squares: float  # z'Wz
    level_pull: Array  # at the guess, X'W times the predictor of a constant mean
    size: float  # the largest predictor
    moves: dict[bytes, float]  # the predictor's largest change from earlier passes


class Facts(NamedTuple):
    """The sums over the rows that do not depend on the coefficients."""

    y: float
    absolute_y: float
    weight: float
    weighted_y: float
    separable: int  # partitions with a response at an end of its range
    bin_rows: Counter[float]  # for the gamma's scale, the weights in narrow bins
    bin_weights: Counter[float]

    @classmethod
    def of(cls, _: DesignMatrix, at: Likelihood) -> "Facts":
        y, w = at.y, at.weights
        binned = w if at.family.name == "Gamma" else w[:0]
        bins, which = np.unique(np.round(1000 * np.log(binned)), return_inverse=True)
        rows, weights = (
            Counter(dict(zip(bins, np.bincount(which, v), strict=True)))
            for v in (None, binned)
        )
        return cls(
            y.sum(),
            np.abs(y).sum(),
            w.sum(),
            float(w @ y),
            int(at.can_separate),
            rows,
            weights,
        )


class RemoteLikelihood:
    """What the searches ask of a `Likelihood`."""

    def __init__(
        self, family: Family, rows: Rows, n: int, facts: Facts | None = None
    ) -> None:
        self.family, self._rows, self._n = family, rows, n
        self.known_scale, self.canonical = family.known_scale, family.canonical
        self.has_units, self.fragile_link = family.link.power is not None, False
        self._facts = facts

    @property
    def facts(self) -> Facts:
        if self._facts is None:
            self._facts = Facts(*self._rows(Facts.of, add_each))
        return self._facts

    mean_response = property(lambda self: self.facts.y / self._n)
    can_separate = property(lambda self: bool(self.facts.separable))

    @property
    def unit(self) -> float:
        y, w = np.array([[self.facts.absolute_y], [self.facts.weight]]) / self._n
        return Likelihood(self.family, y, w, 0 * y).unit

    @property
    def centre(self) -> float:
        """The mean from which `Likelihood.starts` would set out, given all rows."""
        centre = self.facts.weighted_y / self.facts.weight
        if self.family.name == "Binomial":
            centre = (centre * self._n + 0.5) / (self._n + 1)
        return centre or 0.1

    @property
    def weight_counts(self) -> tuple[Array, Array]:
        """Weights within a thousandth of each other count as their mean."""
        rows, weights = self.facts.bin_rows, self.facts.bin_weights
        counts = np.array(list(rows.values()))
        return np.array([weights[k] for k in rows]) / counts, counts

    def saturated(self, scale: float) -> float:
        family = self.family
        return self._rows(
            lambda _, at: family.saturated(at.y, at.weights, scale), operator.add
        )

    @cached_property
    def varying_part(self) -> float:
        return -2 * self.saturated(1.0) if self.family.estimates_alpha else 0.0

    def with_alpha(self, alpha: float) -> "RemoteLikelihood":
        return RemoteLikelihood(
            replace(self.family, alpha=alpha), self._rows, self._n, self.facts
        )

    def restricted(self, deviance: float, free: float) -> tuple[float, float]:
        return restricted(self, self._n, deviance, free)


def _starts(at: Likelihood, centre: float) -> tuple[Array, Array]:
    """`Likelihood.starts` for a partition, whose own mean may be far from `centre`."""
    with np.errstate(all="ignore"):
        near = at.family.link((at.y + centre) / 2)
        level = at.family.link(np.full(len(near), centre))
    return np.where(np.isfinite(near), near, level) - at.offset, level - at.offset


class RemoteIrls(Irls):
    """`design` says how the partitions are centred. None is a constant alone.

    With `axes`, the coefficients are positions along those.
    """

    likelihood: Any

    def __init__(
        self,
        rows: Rows,
        n: int,
        design: DesignMatrix | None,
        likelihood: RemoteLikelihood,
        penalties: Array,
        axes: Array | None = None,
    ) -> None:
        self.axes = axes
        self.rows, self.n, self._whole, self.penalties = rows, n, design, penalties
        self.likelihood, self.restricted, self.costly = (
            likelihood,
            likelihood.restricted,
            False,
        )
        self._passes: dict[bytes, Pass] = {}

    @property
    def large(self) -> bool:
        return True

    def with_alpha(self, alpha: float) -> "RemoteIrls":
        twin = RemoteIrls(
            self.rows,
            self.n,
            self._whole,
            self.likelihood.with_alpha(alpha),
            self.penalties,
            self.axes,
        )
        twin.floor = self.floor
        return twin

    def over_rows(
        self,
        function: Callable[[DesignMatrix, Likelihood], T],
        add: Callable[[T, T], T],
    ) -> T:
        whole, axes, family = self._whole, self.axes, self.likelihood.family

        def centred(x: DesignMatrix, at: Likelihood) -> T:
            x = (
                DenseDesign(np.ones((x.n, 1)))
                if whole is None
                else PartDesign(x, None, whole, axes)
            )
            if axes is not None and x.n * x.p <= 4 * _thresholds.STORED_AXES_CELLS:
                x = DenseDesign(x[:])  # a pass reads it several times
            return function(x, replace(at, family=family))

        return self.rows(centred, add)

    def _pass(self, b: Array | None) -> Pass:
        key = b"" if b is None else b.tobytes()
        if key not in self._passes:
            self._passes = {
                k: self._passes[k]
                for k in [*list(self._passes)[:1], *list(self._passes)[-8:]]
            }
            self._passes[key] = self._measure(b, list(self._passes.values())[-2:])
        return self._passes[key]

    def _measure(self, b: Array | None, earlier: list[Pass]) -> Pass:
        """One pass, which also finds how far the predictor is from `earlier` ones."""
        centre = self.likelihood.centre
        steps = {
            v.b.tobytes(): b - v.b for v in earlier if not (b is None or v.b is None)
        }

        def sums(x: DesignMatrix, at: Likelihood) -> tuple[Any, ...]:
            eta, level = _starts(at, centre) if b is None else (x.times(b), 0.0)
            with np.errstate(all="ignore"):
                score, w = at.score_and_information(eta)
                gram, (u, pull, level_pull) = x.normal_equations(
                    w, score, w * eta + score, w * level
                )
                observed = gram if at.canonical else x.gram(at.curvature(eta))
                squares = float(np.square(w * eta + score) @ (1 / w))
            sizes = [
                np.abs(v).max()
                for v in (eta + at.offset, *map(x.times, steps.values()))
            ]
            return at.deviance(eta), gram, observed, u, pull, squares, level_pull, sizes

        def add(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
            return *add_each(one[:-1], other[:-1]), np.maximum(one[-1], other[-1])

        *totals, (size, *moves) = self.over_rows(sums, add)
        return Pass._make([b, *totals, size, dict(zip(steps, moves, strict=True))])

    @property
    def latest(self) -> Pass | None:
        """The last pass that was in the family's range, from which to go on."""
        return next(
            (v for v in reversed(self._passes.values()) if np.isfinite(v.deviance)),
            None,
        )

    def first_eta(self) -> Any:
        return self._pass(None)

    @cached_property
    def _opening(self) -> tuple[Any, list[Array]]:
        first = self._pass(None)
        return first.expected, [first.pull, first.level_pull]

    def steadied(self, penalty: Array) -> Irls:
        if not self.likelihood.can_separate or self.solve(penalty).converged:
            return self
        twin = copy.copy(self)
        twin.floor = _FAINT * self.column_sizes / self.n
        return twin

    def _objective(self, b: Array, penalty: Array) -> tuple[float, float, Any]:
        found = self._pass(b)
        return found.deviance + float(penalty @ b**2), found.deviance, found

    def _newton(self, eta: Any, penalty: Array) -> tuple[Any, Array, bool]:
        if (curvature := PenalizedHessian(eta.observed, penalty)).definite:
            return curvature, eta.score, True
        return (
            PenalizedHessian(eta.expected, penalty),
            eta.score,
            self.likelihood.canonical,
        )

    def distance(self, new: Any, old: Any) -> float:
        if old.b is None:
            return np.inf
        if np.array_equal(new.b, old.b):
            return 0.0
        key = old.b.tobytes()
        if key not in new.moves:
            new.moves.update(self._measure(new.b, [old]).moves)
        size = old.size if self.likelihood.has_units else 1.0
        return float(new.moves[key] / (size or 1.0))

    def working(self, eta: Any) -> GaussianDeviance:
        return self._quadratic(np.vstack([eta.expected, eta.pull]), eta.squares)

    def expected(self, at: Solution) -> Any:
        return PenalizedHessian(cast(Pass, at.eta).expected, at.penalty)

    def trace_gradient(self, at: Solution, middle: Any, observed: bool) -> Array:
        b, observed = at.b, observed and at.observed

        def slope(x: DesignMatrix, own: Likelihood) -> Array:
            return x.transpose_times(
                own.weight_slope(x.times(b), observed) * x.quadratic_forms(middle)
            )

        return self.over_rows(slope, operator.add)


class RemoteWorkingFit(DenseSmoother):
    """A likelihood fit, as the last working problem of all rows.

    `facts` holds its deviance and, once they are known, its llf and null deviance.
    """

    exact = False

    def __init__(
        self, problem: DenseProblem, lam: float, irls: RemoteIrls, facts: dict[str, Any]
    ) -> None:
        super().__init__(problem, lam)
        self.irls, self.facts = irls, facts
        self.known_scale, self.converged = (
            irls.likelihood.known_scale,
            facts["converged"],
        )

    @property
    def deviance(self) -> float:
        return self.facts["deviance"]

    def log_likelihood(self, scale: float) -> float:
        family = self.irls.likelihood.family
        if family.quasi:
            raise NotDefinedError("A quasi family has no likelihood. Compare gcv.")
        if family.name == "Gaussian":
            return normal_log_likelihood(self.deviance, self.problem.n, None)
        if "llf" not in self.facts:
            self.facts["llf"] = (
                self.irls.likelihood.saturated(scale) - self.deviance / scale / 2
            )
        return self.facts["llf"]

    def null_deviance(self, total: float) -> float:
        if "null" not in self.facts:
            irls = self.irls
            constant = RemoteIrls(
                irls.rows, irls.n, None, irls.likelihood, np.zeros((1, 1))
            )
            self.facts["null"] = constant.solve(np.zeros(1)).deviance
        return self.facts["null"]

    def refits(self, sets: Array) -> Any:
        raise out_of_reach()

    def why_unconverged(self) -> list[str]:
        said = "The fit did not converge. The data may be separated by some term."
        return [] if self.converged else [said]


def _part_problem(
    whole: Any, x: DesignMatrix, y: Array, weights: Array | None
) -> DenseProblem:
    factor = whole.axes.factor
    design = PartDesign(x, weights, factor.design)
    u = Orthonormal(design, whole.axes.transform)
    return replace(
        whole, u=u, y=design.whiten(y - factor.level), weights=weights, all_rows=whole.n
    )


def part_of(
    whole: Smoother, x: DesignMatrix, y: Array, weights: Array | None
) -> Smoother:
    """A least-squares fit to all rows, with the diagonals of one partition."""
    return _part_problem(whole.problem, x, y, weights).at(whole.lam)


class PartWorkingFit(Working, DenseSmoother):
    """A likelihood fit to all rows, with the diagonals of one partition."""

    def __init__(
        self, whole: Smoother, x: DesignMatrix, likelihood: Likelihood, b: Array
    ) -> None:
        solution = Solution(b, 0 * b, whole.deviance, None, x.times(b), whole.converged)
        if not x.n:  # the range of eta is scaled by a mean, and there is none to take
            vars(likelihood)["_bounds"] = -np.inf, np.inf
        weights, response = self._bind(Irls(x, likelihood, b[None]), solution)
        DenseSmoother.__init__(
            self, _part_problem(whole.problem, x, response, weights), whole.lam
        )
        self._whole = cast(RemoteWorkingFit, whole).irls.likelihood

    def _scale_at(self, deviance: float) -> float:
        return self._whole.restricted(deviance, self.edf + 1)[1]
