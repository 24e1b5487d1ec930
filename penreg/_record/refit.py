"""A model fitted afresh without some rows, even if those alone inform some terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from penreg._data.sample import NewRows
from penreg._fitting.fit import Fit, LikelihoodFit
from penreg._lazy import cached_property
from penreg._record.description import Description
from penreg._record.predictor import Predictor
from penreg._record.record import FitRecord
from penreg._selection import null_space
from penreg._selection.engines import PenalizedLeastSquares
from penreg._selection.one_lam import Choice
from penreg._solvers.penalty import diagonalize
from penreg._solvers.protocol import Change, Smoother, Undetermined
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError, NotDefinedError

_MAGNIFIED = 1e4  # the most that an update may magnify the deleted rows' residuals


class Refit:
    """The same model, with no weight on some of the user's rows."""

    def __init__(self, full: FitRecord, rows: Array, reselect: bool = False) -> None:
        model, choice = full.model, full.choice
        if reselect and not choice.from_data:
            raise NotDefinedError(
                "reselect=True chooses lam again, but this fit's lam was not chosen "
                "from the data. Fit with lam='gcv' or lam='reml'."
            )
        sample, keep = model.sample.without(rows)
        engine = model.fitter.engine.subset(keep)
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

    def _solved(self, engine: Any, choice: Choice) -> FitRecord:
        fitter = self._model.fitter.of(engine)
        choice = fitter.chosen(choice.method) if self._reselect else choice
        model = replace(self._model, fitter=fitter)
        fit, choice = fitter.solve(choice)
        if self._scale and isinstance(fit, LikelihoodFit):
            fit.known["scale"] = self._scale  # Tweedie's would move with the mean of y
        return self._record_class(model, fit, choice, self._cov_type)

    @cached_property
    def _whole(self) -> FitRecord | str:
        """The fit of all coefficients, or why there is none."""
        try:
            return self._solved(self._engine, self._choice)
        except IdentifiabilityError as error:
            return str(error)

    @cached_property
    def _unseen(self) -> null_space.NullSpace | None:
        failed = isinstance(self._whole, str)
        return null_space.find(self._engine, self._choice) if failed else None

    @property
    def nullity(self) -> int:
        """How many directions are known to be informed by the deleted rows alone."""
        return 0 if self._unseen is None else len(self._unseen.pinned)

    def hides(self, points: Matrix) -> Array:
        """For each row c, whether c'b is known to be undetermined."""
        if self._unseen is None:
            return np.zeros(points.shape[0], bool)
        return self._unseen.hides(points)

    @cached_property
    def record(self) -> FitRecord:
        """The fit. Its predictions are NaN, and its readouts arbitrary, if hidden."""
        if not isinstance(self._whole, str):
            return self._whole
        if self._unseen is None:
            raise IdentifiabilityError(self._whole)
        family = self._model.family
        record = self._solved(
            *null_space.pinning(self._engine, self._choice, self._unseen, family)
        )
        record.predictor = _PartialPredictor(
            record.model, record.smoother, self._unseen
        )
        return record


class _PartialPredictor(Predictor):
    """A predictor that treats a row whose mean is undetermined as incomplete."""

    def __init__(
        self, model: Description, fit: Smoother, null: null_space.NullSpace
    ) -> None:
        super().__init__(model, fit)
        self._null = null

    def new_rows(self, new: Any, offset: Any = None, exclude: Any = None) -> NewRows:
        rows = super().new_rows(new, offset, exclude)
        known, complete = ~self._null.hides(rows.exog), rows.complete.copy()
        complete[complete] = known
        offset, novel = (
            None if v is None else v[known] for v in (rows.offset, rows.novel)
        )
        exog = rows.exog[np.flatnonzero(known)]
        return NewRows(rows.index, complete, exog, offset, novel)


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
