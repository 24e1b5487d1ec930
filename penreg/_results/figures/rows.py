"""The numbers behind the plots of one value a row."""

from typing import Any

import numpy as np

from penreg._data import columns
from penreg._diagnostics import flags
from penreg._diagnostics.local import Directions
from penreg._plots import rows
from penreg._plots.inputs import Axis, Drawn, RowValues
from penreg._record.record import FitRecord
from penreg._results.statistics import kim, statistic
from penreg._types import Array


def drawn(record: FitRecord) -> Drawn:
    cases, labels = record.checked_cases, record.labels
    index, position = map(record.sample.active, (labels.index, np.arange(labels.n)))
    return Drawn(index, position, cases.cooks_d, cases.exact, record.sample.endog_name)


def flagged(record: FitRecord, *names: str) -> Array:
    marks = [flags.flag(record.checked_cases, name, "eubank-gunst") for name in names]
    return np.sum(marks, axis=0) > 0


def by_row(record: FitRecord, name: str) -> RowValues:
    series, cases = statistic(record, name), record.checked_cases
    name, values = series.name, record.sample.active(series.to_numpy())
    bases = {"sigma2_not_obsi": cases.scale, "edf_not_obsi": record.fit.edf}
    base = bases.get(name, float(name in ("cov_ratio", "fvaratio")))
    exact = cases.exact or name.lower().startswith("estimating")
    for rules, names in flags.RULES.items():
        if name in names:
            limits = flags.typical_limits(cases, name, rules)
            return RowValues(
                name, values, base, flags.flag(cases, name, rules), limits, exact
            )
    return RowValues(name, values, base, exact=exact)


def _along(record: FitRecord, against: Any) -> Drawn:
    """The rows, placed by a column."""
    if against is None:
        return drawn(record)
    sample = record.sample
    name = against if isinstance(against, str) else getattr(against, "name", None)
    if (
        isinstance(against, str)
        and sample.frame is None
        and name in sample.design.names
    ):
        column = record.data.x.columns(sample.columns(name))[:, 0]
        kind = sample.design.dates.get(name)
    else:
        column = sample.active(sample.by_row(against, "against"))
        kind = columns.date_kind(column)
    x = columns.as_numbers(column, f"against={name!r}")
    return drawn(record)._replace(position=x, axis=Axis(name or "", kind))


def index_plot(record: FitRecord, name: str, ax: Any, against: Any) -> Any:
    if isinstance(ax, str) and against is None:  # given by position
        ax, against = None, ax
    values = by_row(record, name)
    return rows.index_plot(_along(record, against), values, ax)


def boxes(record: FitRecord, fig: Any) -> Any:
    table = kim(record).drop(columns="student_resid")
    table.insert(0, "hat_diag", statistic(record, "hat_diag").to_numpy())
    table.insert(0, "standard_resid", table.pop("standard_resid").to_numpy())
    values = {str(k): record.sample.active(v.to_numpy()) for k, v in table.items()}
    return rows.boxes(drawn(record), values, fig)


def local(record: FitRecord, found: Directions, fig: Any, against: Any) -> Any:
    norms = by_row(record, "estimating_residual_norms")
    return rows.local(
        _along(record, against), found.rates, found.vectors[:, :5], norms, fig
    )
