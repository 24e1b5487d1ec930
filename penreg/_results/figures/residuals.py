"""The numbers behind the plots of residuals and leverage."""

from typing import Any

import numpy as np

from penreg._diagnostics import flags
from penreg._plots import residuals
from penreg._plots.inputs import Residuals
from penreg._record.record import FitRecord
from penreg._results.figures.rows import by_row, drawn, flagged
from penreg._results.statistics import quantile_residuals
from penreg._types import Array


def _flagged(record: FitRecord) -> Array:
    return flagged(record, "hat_diag", "student_resid", "dffits", "cooks_d")


def _residuals(record: FitRecord) -> Residuals:
    cases, fit = record.checked_cases, record.fit
    values = (
        fit.residuals(),
        cases.standard_resid,
        cases.student_resid,
        fit.smoother.diagonals.h,
    )
    nu = fit.family.values.get("nu") if fit.family else None
    return Residuals(
        *values, _flagged(record), flagged(record, "student_resid"), fit.edf, nu
    )


def diagnostics(record: FitRecord, fig: Any) -> Any:
    kind = "Residual" if record.data.weights is None else "Weighted residual"
    found, family = _residuals(record), record.family
    # Noise that only adds to the mean is drawn against its own quantiles.
    if family and family.has_likelihood and np.isfinite(family.range[0]):
        scores = quantile_residuals(record).to_numpy()
        found = found._replace(quantile=record.sample.active(scores))
    return residuals.diagnostics(
        drawn(record),
        found,
        record.sample.active(record.fitted),
        kind if record.family is None else "Pearson residual",
        by_row(record, "cooks_d"),
        fig,
    )


def bubbles(record: FitRecord, ax: Any) -> Any:
    limits = [
        flags.typical_limits(record.checked_cases, name, "eubank-gunst")
        for name in ("hat_diag", "student_resid")
    ]
    return residuals.bubbles(drawn(record), _residuals(record), limits, ax)


def leverage_resid2(record: FitRecord, ax: Any) -> Any:
    cases, fit = record.checked_cases, record.fit
    squares = fit.residuals() ** 2
    share = squares / (np.nan if cases.perfect else squares.sum())
    limit = flags.typical_limits(cases, "hat_diag", "eubank-gunst")
    return residuals.leverage_resid2(
        drawn(record), _residuals(record), share, limit, ax
    )
