"""Each coefficient's debiased fit, and the check of how far shrinkage moves it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._arguments import listing
from penreg._blocks import small_algebra
from penreg._ranking import largest
from penreg._record.coefficients import Coefficients
from penreg._record.components import estimated_parts
from penreg._record.record import FitRecord
from penreg._selection.debiasing import Debiaser, Freed, Penalties
from penreg._selection.fitter import Fitter
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError, NotDefinedError

COV_TYPE = "jackknife-bias"
_LEADING = 2  # free coefficients that check() debiases, and as many shrunk ones
_WIDE_FACTOR = 200  # columns from which a factor is debiased only if it is named


class _Widened(Coefficients):
    """A model's coefficients, and last that of the column ``X @ mix``."""

    def __init__(self, record: FitRecord, data: Any, mix: Array) -> None:
        super().__init__(record.sample, data.x)
        self._names, self._mix = pd.Index(data.names, tupleize_cols=False), mix

    def points(self, exog: Matrix) -> Matrix:
        exog = exog[:]
        both = [exog, (exog @ self._mix)[:, None]]
        return sparse.hstack(both, "csr") if sparse.issparse(exog) else np.hstack(both)


def require_columns(record: FitRecord) -> None:
    if not record.coefficients.of_columns:
        raise NotDefinedError(
            "A spline's coefficients are all basis columns, so none can be debiased. "
            "For a band with less bias, fit with lam='undersmooth'."
        )
    if not record.data.in_memory:
        raise NotDefinedError(
            "debiased() fits a new model for each coefficient, which needs the rows in "
            "memory. Fit the model to a pandas DataFrame."
        )


def usual_columns(record: FitRecord) -> Array:
    """All but basis columns, and the levels of a random effect or a large factor."""
    usual, which = np.ones(record.coefficients.width, bool), record.ordinary_columns
    for term in record.sample.design.terms:
        if term.has_levels and term.columns.stop - term.columns.start >= _WIDE_FACTOR:
            usual[term.columns] = False
    which = which[~record.cases.aliased(record.params)[which]]
    return which[usual[record.coefficients.reported[which]]]


def _debiaser(record: FitRecord) -> Debiaser:
    if "debiaser" not in record.memo:
        random = np.zeros(record.data.x.p, bool)
        for term in record.sample.design.terms:
            random[term.columns] = bool(term.smooth and term.smooth.random)
        engine = record.model.fitter.engine
        record.memo["debiaser"] = Debiaser(engine, record.fit, record.choice, random)
    return record.memo["debiaser"]


def is_penalized(record: FitRecord) -> bool:
    return bool(len(Penalties.of(record.model.fitter.unpinned, record.choice).weights))


def freed(record: FitRecord, j: int) -> Freed | None:
    """Both steps for coefficient j; None if only the penalty tells it from others."""
    known = record.memo.setdefault("freed", {})
    if record.cases.aliased(record.params)[j]:
        return None
    if j not in known:
        try:
            with small_algebra(1):
                known[j] = _debiaser(record).freed(int(record.coefficients.reported[j]))
        except IdentifiabilityError:
            known[j] = None
    return known[j]


def fit_for(record: FitRecord, j: int) -> FitRecord:
    """The fit that debiases coefficient j. It is large, so only its lams are kept."""
    model, said = record.model, record.memo.setdefault("said when debiased", set())
    whole = FitRecord(model, record.fit, record.choice, COV_TYPE, said)
    if not is_penalized(record):
        return whole
    steps, choices = freed(record, j), record.memo.setdefault("debiased lams", {})
    assert steps is not None
    engine, choice = _debiaser(record).engine(steps)
    data, fitter = engine.data, Fitter(engine, "reml", min(engine.data.x.shape))
    fit, choices[j] = fitter.solve(choices.get(j) or choice or fitter.chosen())
    column = int(record.coefficients.reported[j])
    weights = _debiaser(record).penalties.freeing(column).weights
    diagonal = np.zeros(data.x.p)
    diagonal[: weights.shape[1]] = np.ravel(choices[j].lam)[: len(weights)] @ weights
    model = replace(
        model,
        kind="penalized",
        data=data,
        coefficients=Coefficients(record.sample, data.x)
        if steps.mix is None
        else _Widened(record, data, steps.mix),
        fitter=fitter,
        penalty_matrix=None,
        penalty_diagonal=model.penalty_diagonal and (lambda _: diagonal),
        shrinkage=None,
    )
    found = FitRecord(model, fit, choices[j], COV_TYPE, said)
    # Estimated variances of random effects leave the coefficient the same few df.
    if estimated_parts(record.model, record.fit, record.choice):
        found.most_df = float(np.min(whole.df(whole.params.part(np.array([j])))))
    return found


def moves(record: FitRecord) -> dict[int, float]:
    """By leading column, how many of its standard errors debiasing moves it.

    For a likelihood, the move is taken with the working weights held.
    """
    if not (record.coefficients.of_columns and record.data.in_memory):
        return {}
    which = usual_columns(record)
    which = which[record.coefficients.slopes[which]]
    if not len(which) or not is_penalized(record):
        return {}
    readout, penalties = record.params.part(which), _debiaser(record).penalties
    size = np.abs(readout.value) / np.sqrt(np.maximum(readout.posterior(), 1e-300))
    free: Any = ~penalties.weights[:, record.coefficients.reported[which]].any(axis=0)
    kinds = (np.flatnonzero(kind) for kind in (free, ~free) if kind.any())
    picks = np.concatenate([kind[largest(size[kind], _LEADING)] for kind in kinds])
    leading, found = readout.part(picks), {}
    errors = np.sqrt(np.maximum(record.variance(leading), 1e-300))
    for j, b, error in zip(which[picks].tolist(), leading.value, errors, strict=True):
        if np.isfinite(error) and (steps := freed(record, j)) is not None:
            found[j] = float(abs(steps.estimate - b) / error)
    return found


def moved(record: FitRecord) -> list[int]:
    """The leading columns that debiasing moves by more than their standard error."""
    return sorted(j for j, size in moves(record).items() if size > 1)


def finding(record: FitRecord) -> tuple[float, float, bool, str] | None:
    """The row ``shrinkage`` of ``check()``, if the fit has a coefficient to check."""
    if not (found := moves(record)):
        return None
    names = list(record.coefficients.names[moved(record)])
    advice = (
        f"Shrinkage moves {listing(names)} by more than a standard error: to report "
        "one coefficient, use debiased()."
    )
    return max(found.values()), np.nan, bool(names), advice * bool(names)
