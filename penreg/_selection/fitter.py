"""An engine, with the choices of lam that it has already made."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from penreg._blocks import small_algebra
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._selection import null_space, one_lam, undersmoothing
from penreg._selection.engines import Engine, PenaltyPath
from penreg._selection.iterative import Iterative
from penreg._selection.one_lam import Choice
from penreg._selection.undersmoothing import Curve
from penreg._solvers.null_space import NullSpace
from penreg._types import Array
from penreg.errors import IdentifiabilityError


class Fitter:
    """Chooses lam by each criterion once, and solves for fits.

    `side` is the size of the square matrices that the engine works with. `variances`
    masks the free lams that stand for variances of random terms. With `pins`, aliased
    columns are no error: the fit then has a `null_space`.
    """

    def __init__(
        self,
        engine: Engine,
        default: str,
        side: int,
        curves: Sequence[Curve] | None = None,
        variances: Array | None = None,
        pins: bool = False,
    ) -> None:
        self._curves, self._variances = curves, variances
        self.unpinned, self.default, self._side = engine, default, side
        self._pins = pins
        self._choices: dict[str, Choice] = {}

    @cached_property
    def _identified(self) -> tuple[Engine, NullSpace | None]:
        if not self._pins:
            return self.unpinned, None
        with small_algebra(self._side):
            return null_space.identified(self.unpinned)

    @property
    def engine(self) -> Engine:
        """The engine, with the aliases pinned that no lam could separate."""
        return self._identified[0]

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

    def of(self, engine: Engine, pins: bool = False) -> "Fitter":
        """A fitter with these settings for another engine."""
        return Fitter(
            engine,
            self.default,
            self._side,
            self._curves,
            self._variances,
            pins or self._pins,
        )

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
        engine, aliases = self._identified
        with small_algebra(self._side):
            # An iterative engine keeps its digits only if the pins suit the lams.
            if aliases and isinstance(engine, Iterative) and np.all(choice.lam > 0):
                return self._pinned(choice, aliases)
            try:
                completed = engine.complete(choice)
                fit = engine.solve(completed)
                fit.smoother.null_space = aliases
                return fit, completed
            except IdentifiabilityError:
                if not np.any(choice.lam) and (
                    limit or choice.method in ("edf", "extent")
                ):
                    return self.solve(replace(choice, lam=choice.lam + one_lam.TINY))
                if self._pins and (found := null_space.find(self.unpinned, choice)):
                    with contextlib.suppress(IdentifiabilityError):  # no residual
                        return self._pinned(choice, found)
                raise

    def _pinned(self, choice: Choice, aliases: NullSpace) -> tuple[Fit, Choice]:
        engine, pinned = null_space.pinning(self.unpinned, choice, aliases)
        pinned = engine.complete(pinned)
        fit = engine.solve(pinned)
        fit.smoother.null_space = aliases
        return fit, replace(choice, parameters=pinned.parameters)
