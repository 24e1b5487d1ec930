"""Rules of thumb that single out rows."""

from typing import Any

import numpy as np
from scipy import special

from penreg._diagnostics.cases import Cases
from penreg._diagnostics.inference import critical
from penreg._types import Array

RULES = {
    "eubank-gunst": ("hat_diag", "student_resid", "dffits", "cooks_d", "fvaratio"),
    "lee-cho-jung": ("hat_diag", "dffits_internal", "cooks_d", "fvaratio"),
}


def cutoffs(cases: Cases, rules: str) -> dict[str, float]:
    """The cutoffs that are the same for every row."""
    n, edf, df = cases.fit.n, cases.fit.edf, cases.fit.df_resid
    eubank_gunst = rules == "eubank-gunst"
    return {
        "hat_diag": 2 * edf / n if eubank_gunst else min(3 * edf, 2 * edf + 1) / n,
        "dffits": 2 * np.sqrt(edf / n),
        "dffits_internal": 2 * np.sqrt(edf / df),
        "cooks_d": float(special.fdtri(max(edf, 1e-3), max(df, 1.0), 0.1)),
    }


def fvaratio_limits(edf_without: Any, df_without: Any) -> tuple[Any, Any]:
    tau = np.maximum(df_without, 1e-300)
    return 1 - 3 / tau, 1 + 2 * (edf_without + 1) / tau


def typical_limits(cases: Cases, name: str, rules: str) -> tuple[float, ...]:
    """A measure's limits, for display. Where they vary a little, a middle row's."""
    if name == "fvaratio":
        df = max(np.median(cases.df_without), 1e-3)
        return fvaratio_limits(np.median(cases.edf_without), df)
    if name == "student_resid":
        if not cases.fit.exact:  # each row has its own, from its distribution
            return ()
        df = np.inf if cases.known_scale else np.median(cases.df_without)
        limit = float(critical(0.05, df))
    else:
        limit = cutoffs(cases, rules)[name]
    if name == "hat_diag" and limit >= 1:  # no leverage can reach it
        return ()
    return (limit,) if name in ("hat_diag", "cooks_d") else (-limit, limit)


def measure(cases: Cases, name: str) -> Array:
    return cases.smoother.diagonals.h if name == "hat_diag" else getattr(cases, name)


def flag(cases: Cases, name: str, rules: str, cutoff: Any = None) -> Array:
    """Which rows are past the cutoff. A value that does not exist is not."""
    values = measure(cases, name)
    if name == "fvaratio":
        if cutoff is None:
            cutoff = fvaratio_limits(cases.edf_without, cases.df_without)
        return (values <= cutoff[0]) | (values >= cutoff[1])
    if cutoff is not None:
        return np.abs(values) > cutoff
    if name != "student_resid":
        return np.abs(values) > cutoffs(cases, rules)[name]
    if not len(values):  # a partition whose weights are all zero
        return np.zeros(0, bool)
    df = cases.df_outlier
    # The t point is slow, so it is found only for rows whose own df could matter.
    size = np.abs(cases.outlier_scores())
    flagged = size > critical(0.05, df.min())
    close = np.flatnonzero(~flagged & (size > critical(0.05, df.max())))
    flagged[close] = size[close] > critical(0.05, df[close])
    return flagged
