"""The choice of a test for each term, and the reasons why some get none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from penreg._arguments import listing
from penreg._assessment import term_statistics
from penreg._data.sample import Term
from penreg._diagnostics import joint
from penreg._matrices.sets import Windows
from penreg._record.record import FitRecord
from penreg.errors import NotDefinedError

_WIDEST = 2_000  # columns whose covariance is formed for a test


class Withheld(Exception):
    """A test would not hold its level here. It carries the reason."""


def table(record: FitRecord, chosen: Sequence[Term] | None = None) -> pd.DataFrame:
    """The test of each term. ``attrs["withheld"]`` has the reason for each NaN."""
    if not record.coefficients.of_columns:
        raise NotDefinedError(
            "A spline has no terms to test. Fit gam('y ~ s(x)'), or read its "
            "simultaneous band."
        )
    constant, rows, withheld = record.data.x.constant, {}, {}
    approximate: list[str] = []
    for term in chosen or record.coefficients.terms:
        if term.columns.start == constant == term.columns.stop - 1:
            continue
        try:
            found = _test(record, term, approximate)
        except Withheld as reason:
            found, withheld[term.name] = (np.nan, np.nan), str(reason)
        rows[term.name] = record.smoother.column_edf[term.columns].sum(), *found
    frame = pd.DataFrame(
        list(rows.values()), list(rows), ["edf", "statistic", "p_value"], float
    )
    frame.attrs.update(withheld=withheld, approximate=approximate)
    return frame


def reasons(frame: pd.DataFrame) -> list[str]:
    """A sentence for each reason in such a table."""
    withheld = frame.attrs["withheld"]
    return [
        "There is no test of "
        f"{listing([k for k, v in withheld.items() if v == reason], 4)}: {reason}."
        for reason in dict.fromkeys(withheld.values())
    ]


def _test(record: FitRecord, term: Term, approximate: list[str]) -> tuple[float, float]:
    """A term's statistic and p-value. If approximate, its name joins `approximate`."""
    fit, readout = record.fit, record.all_params.part(term.columns)
    edf = fit.smoother.column_edf[term.columns]
    df = np.inf if fit.known_scale else fit.df_resid
    shrunk = (edf < 1 - 1e-9) & (
        record.model.diagonal_penalty and record.choice.factors is None
    )
    if record.cases.perfect:
        raise Withheld("the fit is perfect")
    if record.cases.aliased(readout).any():
        raise Withheld("it is aliased with other terms")
    if record.cases.infinite(readout).any():
        raise Withheld("a coefficient runs to infinity")
    if record.components is not None and term.smooth and not term.smooth.random:
        # A curve that varies only between subjects has as few df as its straight part.
        df = float(record.df(readout).min())
    if record.data.sets is not None:
        if term.smooth and shrunk.any():
            raise Withheld(
                "with dependent rows, a test of a penalized term would not hold its "
                "level. Read its simultaneous band"
            )
        if isinstance(record.data.sets, Windows) and len(edf) > 1:
            raise Withheld("under a window, joint tests would not hold their level")
    elif shrunk.all() and (term.smooth or not record.robust):
        f, p, matched = term_statistics.random_effect(
            readout, edf, record.cases.scale, df
        )
        approximate += [term.name] * matched
        return f, p
    if len(edf) > _WIDEST:
        raise Withheld(f"it has over {_WIDEST:,} columns")
    if term.smooth and shrunk.any():
        with_bias = record.cov_type.removesuffix("-bias") + "-bias"
        cov = record.variance(readout, True, with_bias if record.robust else "bayes")
    else:
        cov = record.variance(readout, True)
    if np.isnan(cov).any():
        raise Withheld("some rows alone inform it, so it has no jackknife")
    if not (cov.diagonal() > 0).any():
        return 0.0, 1.0
    if term.smooth and shrunk.any():
        rank = term_statistics.reference_edf(readout, edf)
        return term_statistics.smooth(
            readout.value, cov, fit.smoother.column_gram(term.columns), rank, df
        )
    free = cov.diagonal() > 0
    mix = np.eye(len(edf))[free]
    f, rank, df, exact = record.joint_test(
        readout, mix, readout.value[free], cov[free][:, free], df
    )
    if np.isnan(f):
        raise Withheld(joint.UNSUPPORTED)
    if not exact:
        approximate.append(term.name)
    return f, float(special.fdtrc(rank, min(df, 1e9), f))
