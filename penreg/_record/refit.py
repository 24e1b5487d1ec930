"""A model fitted afresh without some rows, even if those alone inform some terms."""

from dataclasses import replace

import numpy as np

from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._lazy import cached_property
from penreg._record.record import FitRecord
from penreg._selection import null_space
from penreg._selection.engines import PenalizedLeastSquares
from penreg._selection.one_lam import Choice
from penreg._solvers.null_space import NullSpace
from penreg._solvers.penalty import diagonalize
from penreg._solvers.protocol import Change, Undetermined
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError, NotDefinedError

_MAGNIFIED = 1e4  # the most that an update may magnify the deleted rows' residuals


class Refit:
    """A fit's model, fitted again with no weight on some of the user's rows."""

    def __init__(self, full: FitRecord, rows: Array, reselect: bool = False) -> None:
        model, choice = full.model, full.choice
        if reselect and not choice.from_data:
            raise NotDefinedError(
                "reselect=True chooses lam again, but this fit's lam was not chosen "
                "from the data. Fit with lam='gcv' or lam='reml'."
            )
        sample, keep = model.sample.without(rows)
        engine = model.fitter.unpinned.subset(keep)
        shaped = model.shrinkage and (
            model.shrinkage.shape or choice.factors is not None
        )
        if shaped and not reselect and choice.lam != np.inf and model.penalty_matrix:
            # Fewer rows have other principal axes, so the penalty is held as a matrix.
            penalty = diagonalize(model.penalty_matrix(choice))
            engine, choice = PenalizedLeastSquares(engine.data, penalty), Choice(1.0)
        self._model = replace(model, sample=sample, data=model.data.subset(keep))
        self._engine, self._choice, self._record_class = engine, choice, type(full)
        self._cov_type, self._reselect = full.cov_type, reselect
        self._scale = None if reselect else full.fit.held_scale
        self._aliased = (
            0
            if full.smoother.null_space is None
            else len(full.smoother.null_space.pinned)
        )

    def _solved(self) -> FitRecord:
        fitter = self._model.fitter.of(self._engine, pins=True)
        choice = fitter.chosen(self._choice.method) if self._reselect else self._choice
        model = replace(self._model, fitter=fitter)
        fit, choice = fitter.solve(choice)
        if self._scale and isinstance(fit, LikelihoodFit):
            fit.known["scale"] = self._scale  # Tweedie's would move with the mean of y
        return self._record_class(model, fit, choice, self._cov_type)

    @cached_property
    def _outcome(self) -> FitRecord | str:
        """The fit, or why there is none."""
        try:
            return self._solved()
        except IdentifiabilityError as error:
            return str(error)

    @cached_property
    def _unseen(self) -> NullSpace | None:
        if isinstance(self._outcome, str):
            return null_space.find(self._engine, self._choice)
        return self._outcome.smoother.null_space

    @property
    def nullity(self) -> int:
        """How many directions are known to be informed by the deleted rows alone."""
        return 0 if self._unseen is None else len(self._unseen.pinned) - self._aliased

    def hides(self, points: Matrix) -> Array:
        """For each row c, whether c'b is known to be undetermined."""
        if self._unseen is None:
            return np.zeros(points.shape[0], bool)
        return self._unseen.hides(points)

    @property
    def record(self) -> FitRecord:
        """The fit. Its predictions are NaN, and its readouts arbitrary, if hidden."""
        if isinstance(self._outcome, str):
            raise IdentifiabilityError(self._outcome)
        return self._outcome


def updated(fit: Fit, rows: Array) -> Change:
    """The deletion of some of the solver's rows, as an update of the full fit.

    Raises `Undetermined` also where it is so nearly singular that it needs a `Refit`.
    """
    factor = np.ones(fit.n)
    factor[rows] = 0.0
    change = fit.reweight(factor)
    if fit.exact:
        before = np.linalg.norm(fit.smoother.diagonals.e[rows])
        if np.linalg.norm(change.shift) > _MAGNIFIED * before:
            raise Undetermined(rows)
    return change
