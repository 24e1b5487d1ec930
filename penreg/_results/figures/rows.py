"""The numbers behind the plots of one value a row."""

from typing import Any

import numpy as np

from penreg._diagnostics import flags
from penreg._diagnostics.local import Directions
from penreg._plots import rows
from penreg._plots.inputs import Drawn, RowValues
from penreg._results.record import FitRecord
from penreg._results.statistics import statistic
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
    exact = cases.exact or name == "estimating_residual_norms"
    for rules, names in flags.RULES.items():
        if name in names:
            limits = flags.typical_limits(cases, name, rules)
            return RowValues(
                name, values, base, flags.flag(cases, name, rules), limits, exact
            )
    return RowValues(name, values, base, exact=exact)


def index_plot(record: FitRecord, name: str, ax: Any) -> Any:
    values = by_row(record, name)
    return rows.index_plot(drawn(record), values, ax)


def local(record: FitRecord, found: Directions, fig: Any) -> Any:
    norms = by_row(record, "estimating_residual_norms")
    return rows.local(drawn(record), found.rates, found.vectors[:, :5], norms, fig)
