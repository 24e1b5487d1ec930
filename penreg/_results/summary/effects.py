"""The printed summary of an effect."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._ranking import largest
from penreg._record.estimands import Estimand
from penreg._record.record import FitRecord
from penreg._report.summary import Summary
from penreg._report.table import Table, figure, label
from penreg._results.summary import notes

_MOST_LINES = 30


def subject(estimand: Estimand) -> str:
    """How a sentence names a single effect."""
    name, level = label(estimand.names[0]), estimand.names.name
    if name == "mean" or f" for {name}" in estimand.what:
        return estimand.what
    where = "" if " against " in name else f"{level} = " if level else "row "
    return f"{estimand.what} ({where}{name})"


def of_effect(
    record: FitRecord,
    estimand: Estimand,
    frame: pd.DataFrame,
    leading: pd.DataFrame | None,
    alpha: float,
) -> Summary:
    """`frame` is the effect's table, and `leading` the head of its influence."""
    shown = np.unique(np.linspace(0, len(frame) - 1, _MOST_LINES).round().astype(int))
    names: Any = frame.index
    if (along := estimand.along) is not None and names.nlevels == 1:
        names = [
            f"{along.name} = {figure(v) if isinstance(v, float) else label(v)}"
            for v in along
        ]
    cells = [[label(names[j]), *map(figure, frame.iloc[j])] for j in shown]
    ends = f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"
    header = [label(frame.index.name or ""), "estimate", "std err", *ends, "p"]
    tables = [Table(estimand.what, header, cells)]
    said = [f"The errors are those of cov_type={record.cov_type!r}."]
    if not estimand.linear:
        said[0] += " They pass through the delta method, which is an approximation."
    if estimand.note:
        said.append(estimand.note)
    if estimand.logged:
        said.append("Intervals are made on the log scale, and p tests a ratio of 1.")
    if not frame.attrs.get("exact_df", True):
        said.append("The degrees of freedom are approximate.")
    if len(shown) < len(frame):
        said.append(f"{len(shown)} of {len(frame):,} effects are shown.")
    if not record.converged:
        said.append(notes.unconverged(record))
    if leading is not None and len(leading):
        tables.append(_movers(frame.set_axis(names), leading))
    return Summary(tables, said)


def _movers(frame: pd.DataFrame, leading: pd.DataFrame) -> Table:
    """For each leading row or group, the effect that it moves most."""
    own, cells = frame.iloc[leading.attrs["picks"]], []
    errors = own["std_err"].where(own["std_err"] > 0, np.inf).to_numpy()
    for name, shifts in zip(leading.index, leading.to_numpy(), strict=True):
        j = largest(np.abs(shifts) / errors, 1)[0]
        values = own["estimate"].iloc[j] - shifts[j], -shifts[j] / errors[j]
        which = [label(own.index[j])] * (len(frame) > 1)
        cells.append([label(name), *which, *map(figure, values)])
    step = "" if leading.attrs["exact"] else " (one-step approximation)"
    header = ["", *["effect"] * (len(frame) > 1), "without it", "change / std err"]
    return Table(f"The {leading.attrs['unit']}s that move it most{step}", header, cells)
