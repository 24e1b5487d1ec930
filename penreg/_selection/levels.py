"""Engines for a design with one large factor. Dense ones stand behind them."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from penreg import _limits, _thresholds
from penreg._arguments import listing
from penreg._dask.observations import ScatteredLikelihood
from penreg._families.base import Family
from penreg._fitting.fit import LevelWorkingFit
from penreg._matrices.arrowhead import LevelDesign
from penreg._matrices.design import DesignMatrix
from penreg._matrices.structured import StructuredDesign
from penreg._selection.engines import (
    Engine,
    LeastSquares,
    PenalizedLeastSquares,
    PenaltyPath,
    SeveralPenalties,
    require_spare_rows,
)
from penreg._selection.likelihoods import PenalizedLikelihood, with_alpha
from penreg._selection.one_lam import Choice
from penreg._solvers.absorbed.smoother import AbsorbedProblem, AbsorbedSmoother
from penreg._solvers.deviance import Deviance, Irls
from penreg._solvers.hessian import NULL_EIGENVALUE, ArrowheadHessian
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.protocol import Problem, Smoother
from penreg._types import Array
from penreg.errors import IdentifiabilityError

_SAFE = 1e6  # the most that elimination may magnify rounding, if there is a choice


def suits(x: DesignMatrix) -> bool:
    levels = x.block.stop - x.block.start
    rest = x.p - levels
    small = rest <= _limits.SIDE and levels * rest <= _limits.CELLS // 8
    # Near interpolation 1 - h needs the digits of the dense solver.
    tall = x.n >= 1.2 * x.p or min(x.shape) > _limits.SIDE
    return levels >= _thresholds.ABSORBED_LEVELS and small and tall


class _Eliminating(SeveralPenalties):
    """What the two engines share. `dense` makes the one that does the rest."""

    def _bind(self, dense: Callable[[Observations], Engine]) -> None:
        self._dense = dense
        # A fit may call on the dense engine, and must not keep this one alive.
        self._twin = functools.cache(functools.partial(dense, self.data))

    def twin(self) -> Engine:
        return _affordable(self.data, self._twin)

    @cached_property
    def _design(self) -> LevelDesign:
        return LevelDesign(
            cast(StructuredDesign, self.data.x), self.data.free_intercept(self._total)
        )

    @cached_property
    def _problem(self) -> AbsorbedProblem:
        data = self.data
        problem = AbsorbedProblem(
            self._design, data.response, data.weights, self._total.weights
        )
        require_spare_rows(problem)
        self._require_unique(
            problem.hessian(np.inf),
            "They are not penalized, so no lam can separate them. Remove or penalize "
            "one.",
        )
        return problem

    def _identified(self, weights: Array | None = None) -> Any:
        return self._problem

    @property
    def _free_log_det(self) -> float:
        return self._problem.free_log_det

    def _require_unique(self, hessian: ArrowheadHessian, advice: str) -> None:
        if hessian.condition < 1 / NULL_EIGENVALUE:
            return
        values, vectors = hessian.spectrum
        involved = (
            np.abs(vectors[:, values < 10 * NULL_EIGENVALUE]).max(axis=1, initial=0)
            > 1e-3
        )
        empty = self._design.block.start + np.flatnonzero(hessian.unit == 0)
        names = [self.data.names[j] for j in (*self._design.others[involved], *empty)]
        raise IdentifiabilityError(
            f"The columns {listing(names)} are constant where rows have weight, or "
            f"aliased, perhaps with the levels of the largest factor. {advice}"
        )

    def _weights(self, choice: Choice) -> tuple[Array, float]:
        """A penalty, and the lam at which to fit under it."""
        if len(self.penalties) == 1:
            return self.penalties[0], float(np.ravel(choice.lam)[0])
        return self._bounded(choice.lam) @ self.penalties, 1.0

    def _checked(self, fit: AbsorbedSmoother, choice: Choice) -> Smoother:
        """The fit; or that by QR, if the Gram matrix is unsafe and X fits."""
        data, twin = self.data, self._twin
        plain = (
            fit.hessian
            if fit.lam >= 1e-200
            else ArrowheadHessian(fit.hessian.gram, fit.penalty)
        )
        if not np.all(choice.lam):
            self._require_unique(
                plain,
                "At lam = 0 the fit is not unique. Use lam > 0, or remove a column.",
            )
        if plain.condition > _SAFE and fit.converged and _fits_in_memory(data):
            return twin().solve(choice)
        fit.as_dense = lambda: _affordable(data, twin).solve(choice)
        return fit


def _fits_in_memory(data: Observations) -> bool:
    return data.x.p <= _limits.SIDE and data.x.n * data.x.p <= _limits.CELLS


def _affordable(data: Observations, twin: Callable[[], Engine]) -> Engine:
    _limits.check_side(
        "Ridge's principal axes", data.x.p, "Give lam, or choose it by 'gcv' or 'reml'."
    )
    return twin()


class LevelLeastSquares(_Eliminating):
    def __init__(
        self,
        data: Observations,
        penalties: Array,
        fixed_lams: Array | None,
        dense: Callable[[Observations], Engine],
    ) -> None:
        super().__init__(data, penalties, None, fixed_lams)
        self._bind(dense)
        self.closed_form = len(penalties) == 1 and bool(np.isnan(self.fixed_lams).all())

    @cached_property
    def deviance(self) -> Deviance:
        sums = copy.copy(self._problem.sums)
        sums.penalties = self.penalties
        return sums

    def choose(self, criterion: str) -> Choice:
        if criterion in ("ml", "2/p"):
            return self.twin().choose(criterion)
        choice = super().choose(criterion)
        return (
            replace(choice, lam=float(choice.lam[0]))
            if len(self.penalties) == 1
            else choice
        )

    def solve(self, choice: Choice) -> Smoother:
        if choice.factors is not None:
            return self.twin().solve(choice)
        weights, lam = self._weights(choice)
        return self._checked(self._problem.with_penalty(weights).at(lam), choice)

    def along(self, base: Callable[[], Choice]) -> PenaltyPath:
        if len(self.penalties) > 1:
            return super().along(base)
        return LeastSquares(self.data, functools.partial(_same, self._problem)).along(
            base
        )

    def subset(self, keep: Array) -> Engine:
        return LevelLeastSquares(
            self.data.subset(keep), self.penalties, self.fixed_lams, self._dense
        )


def _same(problem: Problem, _: Observations) -> Problem:
    return problem


class LevelLikelihood(_Eliminating, PenalizedLikelihood):
    def __init__(
        self,
        data: Observations,
        penalties: Array,
        family: Family,
        fixed_lams: Array | None,
        dense: Callable[[Observations], Engine],
    ) -> None:
        super().__init__(data, penalties, family, None, fixed_lams)
        self._bind(dense)

    @cached_property
    def deviance(self) -> Irls:
        return Irls(
            self._problem.rows, self.data.likelihood(self.family), self.penalties
        )

    def solve(self, choice: Choice) -> Smoother:
        choice, design = self.complete(choice), self._design
        model, (penalty, lam) = with_alpha(self.deviance, choice), self._weights(choice)

        def working(weights: Array, response: Array) -> AbsorbedProblem:
            return AbsorbedProblem(design, response, weights, penalty)

        solution = model.solve(self._bounded(choice.lam) @ model.penalties)
        return self._checked(LevelWorkingFit(model, solution, working, lam), choice)

    def subset(self, keep: Array) -> Engine:
        return LevelLikelihood(
            self.data.subset(keep),
            self.penalties,
            self.family,
            self.fixed_lams,
            self._dense,
        )


def for_penalties(
    data: Observations,
    penalties: Array,
    family: Family | None,
    rotation: Array | None = None,
    fixed_lams: Array | None = None,
    dense: Callable[[Observations], Engine] | None = None,
) -> Engine:
    """The simplest engine that can fit these columns."""
    if not len(penalties):
        penalties, fixed_lams = np.zeros((1, data.x.p)), None

    def plain(data: Observations) -> Engine:
        if family is not None:
            kind = ScatteredLikelihood if data.x.remote else PenalizedLikelihood
            return kind(data, penalties, family, rotation, fixed_lams)
        if len(penalties) == 1 and (fixed_lams is None or np.isnan(fixed_lams).all()):
            return PenalizedLeastSquares(data, Penalty(penalties[0], rotation))
        return SeveralPenalties(data, penalties, rotation, fixed_lams)

    if rotation is not None or not suits(data.x):
        _limits.check_side(
            "The factorization", min(data.x.shape), "Use a diagonal penalty."
        )
        return (dense or plain)(data)
    if family is None:
        return LevelLeastSquares(data, penalties, fixed_lams, dense or plain)
    return LevelLikelihood(data, penalties, family, fixed_lams, dense or plain)
