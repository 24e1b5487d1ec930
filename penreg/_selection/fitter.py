"""An engine, with the choices of lam that it has already made."""

from dataclasses import replace

import numpy as np

from penreg._blocks import small_algebra
from penreg._lazy import cached_property
from penreg._selection import one_lam
from penreg._selection.engines import Engine, PenaltyPath
from penreg._selection.one_lam import Choice
from penreg._solvers.protocol import Smoother
from penreg.errors import IdentifiabilityError


class Fitter:
    """`side` is the size of the square matrices that the engine works with."""

    def __init__(self, engine: Engine, default: str, side: int) -> None:
        self.engine, self.default, self._side = engine, default, side
        self._choices: dict[str, Choice] = {}

    def chosen(self, criterion: str | None = None) -> Choice:
        criterion = criterion or self.default
        if criterion not in self._choices:
            with small_algebra(self._side):
                self._choices[criterion] = self.engine.choose(criterion)
        return self._choices[criterion]

    def of(self, engine: Engine) -> "Fitter":
        return Fitter(engine, self.default, self._side)

    @cached_property
    def path(self) -> PenaltyPath:
        return self.engine.along(self.chosen)

    def lam_for_edf(self, edf: float) -> float:
        return one_lam.lam_for_edf(self.path.edf, self.path.problem, edf)

    def solve(self, choice: Choice, limit: bool = False) -> tuple[Smoother, Choice]:
        """With `limit`, a lam of 0 that has no unique fit stands for its limit."""
        try:
            with small_algebra(self._side):
                choice = self.engine.complete(choice)
                return self.engine.solve(choice), choice
        except IdentifiabilityError:
            if np.any(choice.lam) or not (limit or choice.method in ("edf", "extent")):
                raise
        return self.solve(replace(choice, lam=choice.lam + one_lam.TINY))
