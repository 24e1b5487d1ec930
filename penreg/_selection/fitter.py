"""An engine, with the choices of lam that it has already made."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from penreg._blocks import small_algebra
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._selection import one_lam, undersmoothing
from penreg._selection.engines import Engine, PenaltyPath
from penreg._selection.iterative import Iterative
from penreg._selection.one_lam import Choice
from penreg._selection.undersmoothing import Curve
from penreg._types import Array
from penreg.errors import IdentifiabilityError


class Fitter:
    """Chooses lam by each criterion once, and solves for fits.

    `side` is the size of the square matrices that the engine works with. `variances`
    masks the free lams that stand for variances of random terms.
    """

    def __init__(
        self,
        engine: Engine,
        default: str,
        side: int,
        curves: Sequence[Curve] | None = None,
        variances: Array | None = None,
    ) -> None:
        self._curves, self._variances = curves, variances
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
                elif criterion == "loocv":
                    self._choices[criterion] = self._by_left_out_error()
                else:
                    self._choices[criterion] = self.engine.choose(criterion)
        return self._choices[criterion]

    def _by_left_out_error(self) -> Choice:
        """The lams of least left-out error; with sets, REML's for random terms.

        A subject that is left out whole is predicted without its own effect, so the
        error says next to nothing about the variance of those effects.
        """
        engine, random = self.engine, self._variances
        if engine.data.sets is None or random is None or not random.any():
            return engine.choose("loocv")
        reml = self.chosen("reml")
        if not isinstance(engine, Iterative):  # the one lam is the variance
            return reml
        if (random == np.isnan(engine.fixed_lams)).all():
            return reml
        curves = engine.holding(random, reml.lam).choose("loocv")
        # A variance is the scale over its lam, and the scale has moved with the curves.
        found = engine.holding(~random, curves.lam).choose("reml")
        return replace(found, method="loocv", edge=curves.edge or found.edge)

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
        return Fitter(engine, self.default, self._side, self._curves, self._variances)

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
