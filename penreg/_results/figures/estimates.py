"""The numbers behind the plots of coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import one_of
from penreg._diagnostics import inference
from penreg._plots import estimates, rows
from penreg._plots.inputs import Traces
from penreg._ranking import largest
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._results import along
from penreg._results.figures.traces import traces
from penreg._results.summary import choosing, notes
from penreg._selection.one_lam import CRITERIA
from penreg.errors import ArgumentError

_MOST_LINES = 40


def trace(
    model: Description,
    table: pd.DataFrame,
    x: str,
    criterion: str | None,
    given: Traces | None,
    fig: Any,
) -> Any:
    """`given` is traced in place of the coefficients."""
    fitter = model.fitter
    x = one_of("x", x, [k for k in ("lam", "edf", "extent") if k in table])
    criterion = one_of("criterion", criterion or fitter.default, CRITERIA)
    if np.isfinite(table[x]).sum() < 2:
        raise ArgumentError(f"A trace needs at least two finite values of {x}.")
    lines = given or traces(model, table["lam"].to_numpy())
    several = np.ndim(fitter.path.choice(1.0).lam) > 0
    lam = table[criterion].idxmin() if several else fitter.chosen(criterion).lam
    chosen = along.criteria(model, np.array([lam])).iloc[0]
    exact, chooser = table.attrs["exact"] or not given, notes.METHODS[criterion]
    return estimates.trace(
        lines, table[[x, criterion]], chosen, chooser, several, exact, fig
    )


def of_table(name: str, frame: pd.DataFrame) -> Traces:
    shown = np.sort(largest(frame.abs().max().to_numpy(), _MOST_LINES))
    what = name.replace("_", " ").capitalize()
    return Traces(what, list(frame.columns[shown]), frame.to_numpy()[:, shown])


def extreme_rows(name: str, frame: pd.DataFrame) -> Traces:
    """The rows that go furthest from the typical one, anywhere on the path."""
    values = frame.to_numpy()
    known = np.nan_to_num(values)
    shown = largest(np.abs(known - np.median(known, axis=0)).max(axis=1), 7)
    what = f"{rows.TITLES.get(name, name)}: the {len(shown)} most extreme rows"
    return Traces(what, list(frame.index[shown]), values[shown].T)


def coefficients(record: FitRecord, keep: Any, drop: Any, alpha: float, ax: Any) -> Any:
    """The intercept is drawn only if it is asked for, or stands alone."""
    (which,) = choosing.allowed([record], keep, drop)
    if keep is None and len(which) > 1:
        which = which[record.coefficients.slopes[which]]
    which, said = choosing.shown(record, which, keep is not None, _MOST_LINES)
    if not len(which):
        raise ArgumentError(
            " ".join(["There is no coefficient to draw.", *said])
            + " Curves are drawn by plot_fit() and plot_terms()."
        )
    readout = record.params.part(which)
    b, error = readout.value, np.sqrt(record.variance(readout))
    reach = inference.critical(alpha, record.df(readout)) * error
    ends = {"coef": b, "low": b - reach, "high": b + reach}
    frame = pd.DataFrame(ends, record.coefficients.names[which])
    text = f"{100 * (1 - alpha):g}% intervals, by cov_type={record.cov_type!r}"
    shrunk = record.fit.edf < record.smoother.problem.rank - 1e-6
    rough = record.noting_df(frame, readout).attrs.get("exact_df") is False
    if (
        shrunk
        or rough
        or (record.cov_type.startswith("jack") and not record.cases.exact)
    ):
        text += " (approximate)"
    return estimates.coefficients(frame, text, " ".join(said), ax)


def forest(
    record: FitRecord,
    frame: pd.DataFrame,
    alpha: float,
    scaled: bool,
    ax: Any,
    of_params: bool,
    keep: Any = None,
    drop: Any = None,
) -> Any:
    """`frame` is the jackknife's summary, of the coefficients or of some effects."""
    coefficients = record.coefficients
    note = "" if frame.attrs["exact"] else " (approximate)"
    text = f"{100 * (1 - alpha):g}% jackknife intervals{note}"
    if of_params and coefficients.at_sites and record.data.x.p == 1:
        return estimates.curve(frame, record.sample.endog_name, text, ax)
    terms = choosing.placed_terms(record) if of_params else []
    shown = np.flatnonzero(choosing.picked([(frame.index, terms)], keep, drop)[0])
    dummies = choosing.incidental(record) if of_params else np.zeros(len(frame), bool)
    lost = (frame["estimate"].isna() | (frame["std_err"].isna() & dummies)).to_numpy()
    if lost[shown].any():
        text += f"; {lost[shown].sum():,} without one left out"
        shown = shown[~lost[shown]]
    if not len(shown):
        raise ArgumentError("There is no coefficient to draw.")
    if keep is None and of_params and len(shown) > 1 and coefficients.of_columns:
        shown = shown[coefficients.slopes[shown]]
    if keep is None and len(shown) > _MOST_LINES:
        text += f"; {_MOST_LINES} of {len(shown):,} coefficients"
        size = (frame["estimate"] / frame["std_err"]).abs().fillna(0).to_numpy()
        size = np.where(dummies, -1 / (1 + size), size)  # regressors come first
        shown = np.sort(shown[largest(size[shown], _MOST_LINES)])
    frame = frame.iloc[shown]
    series = {}
    if of_params and record.baseline.exists and np.any(record.choice.lam):
        plain = record.baseline.cases("")
        read = coefficients.scaled_readout if scaled else coefficients.readout
        readout = read(plain.smoother).part(shown)
        error = np.sqrt(inference.variance(plain, readout, "sampling"))
        reach = inference.critical(alpha, plain.fit.df_resid) * error
        series["least squares (t interval)"] = readout.value, reach
    reach = (frame["ci_upper"] - frame["estimate"]).to_numpy()
    series["fit"] = frame["estimate"].to_numpy(), reach
    series["jackknifed"] = frame["jackknife"].to_numpy(), reach
    scale = "Coefficient" + " of scaled predictor" * scaled if of_params else "Effect"
    errors = frame["std_err"].to_numpy()
    unit = np.where(errors > 0, errors, np.nan)
    if not scaled and np.fmax.reduce(unit) > 4 * np.fmin.reduce(unit):  # units differ
        unit, scale = (
            np.nan_to_num(unit, nan=1.0),
            f"{scale}, in jackknife standard errors",
        )
        series = {name: (b / unit, r / unit) for name, (b, r) in series.items()}
    return estimates.forest(frame.index, series, scale, text, ax)
