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
from penreg._results.summary import notes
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


def forest(
    record: FitRecord,
    frame: pd.DataFrame,
    alpha: float,
    scaled: bool,
    ax: Any,
    of_params: bool,
) -> Any:
    """`frame` is the jackknife's summary, of the coefficients or of some effects."""
    coefficients = record.coefficients
    note = "" if frame.attrs["exact"] else " (approximate)"
    text = f"{100 * (1 - alpha):g}% jackknife intervals{note}"
    if of_params and coefficients.at_sites and record.data.x.p == 1:
        return estimates.curve(frame, record.sample.endog_name, text, ax)
    shown = np.arange(len(frame))
    if of_params and len(shown) > 1 and coefficients.of_columns:
        shown = shown[shown != record.data.x.constant]
    if len(shown) > _MOST_LINES:
        text += f"; {_MOST_LINES} of {len(shown):,} coefficients"
        size = (frame["estimate"] / frame["std_err"]).abs().fillna(0).to_numpy()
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
