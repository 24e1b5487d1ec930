"""The engine for families other than the Gaussian: penalized IRLS."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penreg._families.base import Family
from penreg._fitting.fit import WorkingFit
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._selection import dispersion, search
from penreg._selection.engines import (
    Engine,
    PenaltyPath,
    SeveralPenalties,
)
from penreg._selection.one_lam import Choice
from penreg._solvers.dense.decompose import decompose
from penreg._solvers.dense.factor import Factor, factorize
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.deviance import Irls
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Smoother
from penreg._types import Array


class PenalizedLikelihood(SeveralPenalties):
    """With one penalty, a choice holds a number and not an array."""

    def __init__(
        self,
        data: Observations,
        penalties: Array,
        family: Family,
        rotation: Array | None = None,
        fixed_lams: Array | None = None,
    ) -> None:
        super().__init__(data, penalties, rotation, fixed_lams)
        self.family, self._single = family, len(penalties) == 1

    @cached_property
    def _factor(self) -> Factor:
        """It only shows which columns are aliased, so its response is not kept."""
        return replace(self.data.factor(self._total), y=np.empty(0))

    @property
    def _on_axes(self) -> bool:
        x, rotation = self.data.x, self._total.rotation
        direct = x.remote or (
            x.structured and rotation is None and self._factor.by_gram
        )
        return self._single and not direct

    @cached_property
    def _free_log_det(self) -> float:
        return 0.0 if self._on_axes else self._identified().free_log_det

    @cached_property
    def deviance(self) -> Irls:
        data, likelihood = self.data, self.data.likelihood(self.family)
        if self._on_axes:
            # On its own axes a wide or rotated design is narrow and well conditioned.
            problem = self._identified(self._total.weights)
            axes = DenseDesign(problem.u[:] / np.sqrt(likelihood.weights)[:, None])
            return Irls(axes, likelihood, problem.eigenvalues[None])
        self._identified()
        design = self._factor.design
        if design.weights is not None:
            design = data.x.whitened(None, design.intercept)
        return Irls(design, likelihood, self.penalties)

    @cached_property
    def _searched(self) -> Irls:
        """What the criteria see. A level without events must not stop their search."""
        model = self.deviance
        return model.steadied(np.exp(search.log_ranges(model)[1]) @ model.penalties)

    def _searched_at(self, choice: Choice) -> Irls:
        return with_alpha(self._searched, choice)

    def choose(self, criterion: str) -> Choice:
        if not self.family.estimates_alpha:
            choice = self._minimize(self._searched, criterion, "reml")
        else:
            choice = dispersion.choose_with_lam(self._searched, self.fixed_lams)
            if criterion != "reml":  # the others do not compare different alphas
                model = self._searched_at(choice)
                choice = self._minimize(model, criterion, "reml", choice.alpha)
        choice = self._with_fixed_lams(choice)
        return replace(choice, lam=float(choice.lam[0])) if self._single else choice

    def complete(self, choice: Choice) -> Choice:
        if choice.alpha is not None or not self.family.estimates_alpha:
            return choice
        with np.errstate(divide="ignore"):
            log_lam = np.log(self._bounded(choice.lam))
        return replace(choice, alpha=dispersion.best_alpha(self._searched, log_lam))

    def solve(self, choice: Choice) -> Smoother:
        lams, names = self._bounded(choice.lam), self.data.names
        penalty, lam = self._penalty(choice), 1.0
        if self._single:
            penalty, lam = self._total, float(np.ravel(choice.lam)[0])
        elif not lams.all():
            decompose(self._factor, penalty, names)  # names what a zero lam aliases
        model = with_alpha(self.deviance, self.complete(choice))

        def working(weights: Array, response: Array) -> DenseProblem:
            design = self.data.x.whitened(weights, self._factor.design.intercept)
            return decompose(factorize(design, response), penalty, names)

        return WorkingFit(model, model.solve(lams @ model.penalties), working, lam)

    def along(self, base: Callable[[], Choice]) -> PenaltyPath:
        if not self._single:
            return super().along(base)
        middle = float(np.exp(search.log_ranges(self.deviance)[1][0] - 16))
        return self._path(1.0, Choice(middle))

    def subset(self, keep: Array) -> Engine:
        data, rotation = self.data.subset(keep), self._total.rotation
        return PenalizedLikelihood(
            data, self.penalties, self.family, rotation, self.fixed_lams
        )


def with_alpha(model: Irls, choice: Choice) -> Irls:
    return model if choice.alpha is None else model.with_alpha(choice.alpha)
