"""The deletion statistics of all rows, summed over the partitions in one pass."""

import operator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from penreg._arguments import listing, warn
from penreg._dask.local import PartitionRecords
from penreg._dask.sample import DaskSample
from penreg._diagnostics.cases import Cases
from penreg._lazy import cached_property
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._solvers.dense.smoother import DenseReadout
from penreg._solvers.protocol import Readout
from penreg._types import Array
from penreg.errors import (
    UndefinedValueWarning,
)

LEADING = 30  # rows of largest Cook's distance that the pass keeps


class InfluenceSums(NamedTuple):
    """Sums over the rows' deletions, from one pass, on the fit's axes."""

    score: Array  # U'd, for the deleted residuals d
    meat: Array  # U' diag(d^2) U
    unit_leverage: Array  # U'U over the rows of leverage 1
    press: float
    separated: Array  # U'U over the rows that some term predicts perfectly
    unit_leverage_labels: list[Any]
    leading: pd.DataFrame  # the measures, their flags, and each row's position
    span: tuple[Any, Any] | None = None  # the first and last label, if all are rising

    def after(self, rows: int) -> "InfluenceSums":
        """These sums, for a partition that so many rows precede."""
        position = self.leading["position"].to_numpy() + rows
        return self._replace(leading=self.leading.assign(position=position))

    def __add__(self, other: Any) -> "InfluenceSums":
        top = max(len(self.leading), len(other.leading), LEADING)
        both = pd.concat([self.leading, other.leading])
        both = both.iloc[largest(both["cooks_d"].to_numpy(), top)]
        labels = (self.unit_leverage_labels + other.unit_leverage_labels)[:100]
        sums = map(operator.add, self[:5], other[:5])
        a, b = self.span, other.span
        span = (a[0], b[1]) if a and b and a[1] < b[0] else None
        return InfluenceSums._make([*sums, labels, both, span])


def _sums_of(record: FitRecord, top: int) -> InfluenceSums | None:
    cases, u = record.cases, cast(Any, record.smoother).u
    if not cases.n:
        return None
    values, marks = record.leading(top)
    leading = values.assign(**{f"{k} flag": v.to_numpy() for k, v in marks.items()})
    rows, index = record.sample.complete_cases, record.sample.complete_cases.index
    leading["position"] = np.flatnonzero(rows.kept)[rows.active][cases.leading(top)]
    rising = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    d, unit_leverage, separated = (
        cases.d,
        u[cases.unit_leverage],
        u[record.fit.separated],
    )
    return InfluenceSums(
        u.project(d),
        u.gram(d * d),
        unit_leverage.T @ unit_leverage,
        record.press(),
        separated.T @ separated,
        list(record.unit_leverage_labels[:100]),
        leading,
        (index[0], index[-1]) if rising and index.is_unique else None,
    )


class InfluencePass:
    """Finds the sums once. It holds no record, so that no reference cycle forms."""

    def __init__(self, sample: DaskSample, local: PartitionRecords) -> None:
        self._sample, self._local, self._top = sample, local, 0
        self.found: InfluenceSums | None = None

    def __call__(self, top: int = LEADING) -> InfluenceSums:
        if self.found is None or (top > self._top and self._sample.present):
            local, self._top = self._local, top
            self.found = self._sample.total(
                lambda part: _sums_of(local(part), top),
                operator.add,
                shift=InfluenceSums.after,
            )
            if self.found.unit_leverage_labels:
                warn(
                    f"Rows {listing(self.found.unit_leverage_labels)} have leverage 1. "
                    "Statistics that need their coefficient without them are NaN.",
                    UndefinedValueWarning,
                )
        return self.found


def _sandwich(readout: Readout, meat: Array, full: bool = False) -> Array:
    """`readout.sandwich(d)`, from the meat U' diag(d) U."""
    bread = cast(DenseReadout, readout).sampling_root()
    if full:
        return bread @ meat @ bread.T
    return np.maximum(np.einsum("ij,ij->i", bread @ meat, bread), 0.0)


class SummedCases(Cases):
    """Enough of `Cases` for the jackknife over rows and the summary's cutoffs."""

    sums: InfluencePass

    @cached_property
    def unit_leverage(self) -> Array:
        return np.empty(0, int)

    @property
    def edf_without(self) -> Array:
        return np.array([self.fit.edf])

    @property
    def df_without(self) -> Array:
        return np.array([self.fit.df_resid - 1])

    def total_shift(self, readout: Readout) -> Array:
        return cast(DenseReadout, readout).sampling_root() @ self.sums().score

    def shift_squares(self, readout: Readout, full: bool) -> Array:
        return _sandwich(readout, self.sums().meat, full)

    def undetermined(self, readout: Readout) -> Array:
        share = _sandwich(readout, self.sums().unit_leverage)
        return (share > 1e-12 * readout.sandwich()) | self.infinite(readout)

    def infinite(self, readout: Readout) -> Array:
        if self.fit.converged:
            return np.zeros(readout.size, bool)
        # Partitions weigh rows at the coefficients after the last step of IRLS, and
        # each step divides the weight of a separated row by e.
        share = np.e * _sandwich(readout, self.sums().separated)
        return share > 0.5 * readout.sandwich()
