"""An engine, with the choices of lam that it has already made."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from penreg._blocks import small_algebra
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._selection import one_lam, undersmoothing
from penreg._selection.engines import Engine, PenaltyPath
from penreg._selection.one_lam import Choice
from penreg._selection.undersmoothing import Curve
from penreg.errors import IdentifiabilityError


class Fitter:
    """Chooses lam by each criterion once, and solves for fits.

    `side` is the size of the square matrices that the engine works with.
    """

    def __init__(
        self,
        engine: Engine,
        default: str,
        side: int,
        curves: Sequence[Curve] | None = None,
    ) -> None:
        self._curves = curves
        self.engine, self.default, self._side = engine, default, side
        self._choices: dict[str, Choice] = {}

    def chosen(self, criterion: str | None = None) -> Choice:
        criterion = criterion or self.default
        if criterion not in self._choices:
            with small_algebra(self._side):
                if criterion == "undersmooth":
                    self._choices[criterion] = replace(
                        self._undersmoothed(), method=criterion
                    )
                else:
                    self._choices[criterion] = self.engine.choose(criterion)
        return self._choices[criterion]

    def _undersmoothed(self) -> Choice:
        """A lam below the best one, so that the bias is small beside the error."""
        best = self.chosen("reml" if self.engine.data.sets is None else self.default)
        if self._curves is not None:
            return undersmoothing.each_curve(self.engine, best, self._curves)
        problem = self.path.problem
        edf = undersmoothing.generous(self.path.edf(np.array([best.lam]))[0])
        most = min(problem.rank, problem.n - 1) - 0.01
        lam = self.lam_for_edf(max(min(edf, most), problem.null_dim))
        return self.path.choice(min(lam, best.lam))

    def of(self, engine: Engine) -> "Fitter":
        """A fitter with these settings for another engine."""
        return Fitter(engine, self.default, self._side, self._curves)

    @cached_property
    def path(self) -> PenaltyPath:
        return self.engine.along(self.chosen)

    def edf(self, fit: Fit) -> float:
        """The edf of one of its fits, with no pass over the rows if none is needed."""
        if not self.engine.closed_form:
            return fit.edf
        return float(self.path.edf(np.array([fit.lam]))[0])

    def lam_for_edf(self, edf: float) -> float:
        return one_lam.lam_for_edf(self.path.edf, self.path.problem, edf)

    def solve(self, choice: Choice, limit: bool = False) -> tuple[Fit, Choice]:
        """The fit and its completed choice.

        With `limit`, a lam of 0 that has no unique fit stands for its limit.
        """
        try:
            with small_algebra(self._side):
                choice = self.engine.complete(choice)
                return self.engine.solve(choice), choice
        except IdentifiabilityError:
            if np.any(choice.lam) or not (limit or choice.method in ("edf", "extent")):
                raise
        return self.solve(replace(choice, lam=choice.lam + one_lam.TINY))
