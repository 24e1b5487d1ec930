"""The fewest rows that overturn a conclusion, labelled."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import integer, known_keywords, listing, number
from penreg._assessment.overturning.audit import (
    CHANGES,
    Audit,
    Target,
    Unanswerable,
    Verdict,
)
from penreg._assessment.overturning.typical import Typical, compare
from penreg._data import contrasts
from penreg._data.sample import NewRows
from penreg._diagnostics.cases import refit_cost
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._progress import progress
from penreg._record.labels import GROUPS
from penreg._record.record import FitRecord
from penreg._report import table
from penreg._report.summary import Summary
from penreg._report.table import Table, figure, label
from penreg._results.caching import View, cached
from penreg._results.deleted import DeletedFit
from penreg._types import Array
from penreg.errors import ArgumentError, NotDefinedError

_PATH_WORK = 2e10  # multiplications that the refits of a path may take


class Overturn(View):
    """A small set of rows that overturns a conclusion, from ``results.overturn``.

    The set is confirmed by an exact refit, with lam, the basis and the scaling held.
    A set that cannot be refitted is not reported, and ends the proof at its size.
    """

    _typical: Typical | None = None  # the latest, which the summary reports

    def __init__(
        self,
        record: FitRecord,
        target: Target,
        change: str,
        alpha: float,
        groups: Any,
        most: int | None,
    ) -> None:
        sets = record.data.sets
        if groups is not None:
            sets = record.sample.grouped(record.sample.by_row(groups, "groups"))
        grouped = sets if isinstance(sets, Groups) else None
        self._record, self._audit = (
            record,
            Audit(record, target, change, alpha, grouped, most),
        )

    @property
    def _units(self) -> Array:
        return np.empty(0, int) if self._audit.units is None else self._audit.units

    @property
    def rows(self) -> pd.Index:
        """The labels of the rows, or of the groups, in the order in which they go.

        Those of groups are not for ``delete(labels)``: see :attr:`deleted`.
        """
        groups = self._audit.groups
        return (
            self._record.labels.of(self._units)
            if groups is None
            else groups.names[self._units].rename(GROUPS)
        )

    @property
    def size(self) -> int | None:
        """How many they are; None if no set was found within `max_size`."""
        return None if self._audit.units is None else len(self._units)

    @property
    def at_least(self) -> int:
        """No smaller set does it. This is proved, and is 1 where there is no proof."""
        return int(self._audit.at_least)

    @property
    def optimal(self) -> bool:
        """Whether the set is proved to be a smallest one."""
        return self.size == self.at_least

    @property
    def undetermined(self) -> bool:
        """Whether the set only leaves the estimate undetermined."""
        return self._audit.undetermined

    @property
    def deleted(self) -> DeletedFit | None:
        """The fit without the set, if there is a set and it leaves an estimate.

        What the set alone informs, such as a group's own fixed effect, is NaN.
        """
        audit = self._audit
        if audit.units is None or audit.undetermined:
            return None
        mask = np.zeros(self._record.labels.n, bool)
        mask[audit.user_rows(audit.units)] = True
        view = DeletedFit(self._record, mask, partial=True)
        view._origin = operator.attrgetter("deleted"), (self,)
        return view

    @cached_property
    def holds_with_new_lam(self) -> bool | None:
        """Whether the set still works when lam is chosen again.

        It is None if lam was not chosen from the data, or if that refit fails.
        """
        audit = self._audit
        if audit.units is None or audit.undetermined:
            return None
        if not self._record.choice.from_data:
            return None
        verdict = audit.verdict(audit.units, reselect=True)
        return None if verdict is Verdict.UNKNOWN else verdict is Verdict.WORKS

    @known_keywords
    def typical(self, draws: int = 99, seed: int = 0) -> pd.Series:
        """Compare the size with what well-behaved data with this estimate would need.

        Each draw keeps the design and the estimate, and has new residuals. In least
        squares this is an exact test of independent, even, normal noise. It is
        approximate in other families, for a smoothing spline, with as many columns as
        rows, for an effect that is not linear, for a lam from ``"loocv"``, and for
        significance under robust errors. :meth:`summary` then reports the result.

        Parameters
        ----------
        draws : int
            How many data sets to draw. The least p-value is ``1 / (draws + 1)``.
        seed : int
            Of the random numbers.

        Returns
        -------
        Series
            ``size`` is from the plain greedy search that the draws get too. No refit
            confirms it, and it may differ from :attr:`size`. ``low, median, high`` are
            the 5, 50 and 95% points of the draws' sizes; a size is infinite if no set
            was found. ``p_value`` is small if the data need unusually few rows. The
            name, and ``attrs["approximate"]`` and ``attrs["uneven_noise"]``, say if it
            is approximate and if ``check()`` finds uneven noise, which can lower it.
        """
        found = self._typical = compare(
            self._audit, integer("draws", draws, 1), integer("seed", seed, 0)
        )
        name = "approximate" if found.approximate else "exact"
        name += ", but the noise is uneven" * found.uneven_noise
        series = pd.Series(found[:5], Typical._fields[:5], float, name)
        series.attrs.update(zip(Typical._fields[5:], found[5:], strict=True))
        return series

    def _after(self, count: int) -> tuple[float, float, float, float]:
        b, error, multiple = self._audit.without(self._units[:count])
        ends = b - multiple * error, b + multiple * error
        if self._audit.target.logged:
            return np.exp(b), np.exp(b) * error, *np.exp(ends)
        return b, error, *ends

    @cached
    def path(self) -> pd.DataFrame:
        """``estimate, std_err, ci_lower, ci_upper`` by the number dropped, from refits.

        Where refits are slow it has only some of the steps. In other families that of
        a coefficient or a prediction is on the scale of the link.
        """
        size = len(self._units)
        steps = int(
            np.clip(_PATH_WORK // (4 * refit_cost(self._record.smoother)), 10, 1_000)
        )
        counts = np.unique(
            np.linspace(0, size, min(size, steps) + 1).round().astype(int)
        )
        values = [self._after(count) for count in progress(counts, "refitting")]
        return pd.DataFrame(
            values,
            pd.Index(counts, name="dropped"),
            ["estimate", "std_err", "ci_lower", "ci_upper"],
        )

    @property
    def _value(self) -> float:
        target = self._audit.target
        return float(np.exp(target.value) if target.logged else target.value + 0.0)

    @property
    def _unit(self) -> str:
        return "row" if self._audit.groups is None else "group"

    def _beside_typical(self) -> list[str]:
        if (found := self._typical) is None:
            return []
        size, low, high = (
            f"{v:,.0f}" if v < np.inf else f"over {self._audit.most:,}"
            for v in (found.size, found.low, found.high)
        )
        span = low if low == high else f"{low} to {high}"
        said = [
            f"By a plain search, well-behaved data with this t would need {span}"
            + f", and these data {size}" * (found.size != self.size)
            + f" ({'approximate ' * found.approximate}p = {found.p_value:.2g})."
        ]
        if found.uneven_noise:
            said.append("check() finds uneven noise, which alone can make p small.")
        return said

    def _finding(self) -> list[str]:
        """The result in sentences. The first is also the title of the plot."""
        audit, unit, name = self._audit, self._unit, self._audit.target.name
        value = self._value
        verb = "loses" if audit.losing else "gains"
        what = {
            "sign": f"reaches {value:.4g}" if value else "changes sign",
            "significance": f"{verb} its significance at {audit.alpha:g}",
            "reverse": f"becomes significant at {audit.alpha:g} on the other side",
        }[audit.change]
        if self.size is None:
            # One sentence holds both, so that a failed search is not quoted as a proof.
            proved = "nothing is proved"
            if self.at_least > 1:
                only = " only" * (self.at_least <= audit.most)
                proved = f"it is proved{only} that no {self.at_least - 1:,} will do it"
            said = [
                f"No set of up to {audit.most:,} {unit}s was found without which "
                f"{name} {what}; {proved}."
            ]
        else:
            what = "is no longer determined" if self.undetermined else what
            share = len(audit.rows_of(self._units)) / self._record.cases.n
            said = [
                f"{name} {what} if {self.size:,} of {audit.count:,} {unit}s "
                f"{'is' if self.size == 1 else 'are'} dropped ({100 * share:.3g}% of "
                "the data)."
            ]
        if self.at_least > 1 and self.size is not None:
            said.append(
                f"It is proved that no {self.at_least - 1:,} will do it"
                + ", so this set is a smallest one" * self.optimal
                + "."
            )
        elif self.at_least <= 1 and not self.optimal:
            which = "Such a" if self.size is None else "A smaller"
            said.append(
                f"{which} set may exist: {audit.no_proof or 'none is ruled out'}."
            )
        if audit.doubt and not self.optimal:
            said.append(f"The proof goes no further, since {audit.doubt}.")
        if self.holds_with_new_lam is not None:
            verb = "still works" if self.holds_with_new_lam else "no longer works"
            said.append(f"lam is held. When it is chosen again, the set {verb}.")
        return said + self._beside_typical()

    @known_keywords
    def summary(self, top: int = 10) -> Summary:
        """The finding in words, the estimate before and after, and the first rows.

        Parameters
        ----------
        top : int
            How many rows to list.

        Returns
        -------
        Summary
        """
        size, alpha = len(self._units), self._audit.alpha
        steps = {"With all": 0, f"Without {size:,}": size}
        cells = [
            [k, *map(figure, self._after(v))]
            for k, v in steps.items()
            if v or k == "With all"
        ]
        header = [
            "",
            "estimate",
            "std err",
            f"[{alpha / 2:.3g}",
            f"{1 - alpha / 2:.4g}]",
        ]
        tables = [
            Table("What would overturn it", header, cells, " ".join(self._finding()))
        ]
        if first := list(self.rows[: integer("top", top, 0)]):
            cells = [[table.Figure(i), label(name)] for i, name in enumerate(first, 1)]
            tables.append(
                Table(
                    f"The first {len(first)} of {size:,} {self._unit}s",
                    ["", self._unit],
                    cells,
                )
            )
        notes = [
            "A weak effect is always easy to overturn. A small set is a reason to "
            "look at its rows, not to delete them."
        ]
        if note := self._audit.target.note:
            notes.append(note)
        elif self._record.family is not None:
            notes.append("Estimates and values are on the scale of the link.")
        return Summary(tables, notes)

    @known_keywords
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the estimate and its interval as rows go, with the proved region shaded.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._plots import estimates

        target = self._audit.target
        return estimates.overturning(
            self.path,
            target.name,
            self._value,
            self.at_least,
            self._unit,
            self._finding()[0],
            ax,
        )

    def __repr__(self) -> str:
        found = "no set found" if self.size is None else f"size {self.size}"
        proved = f"at least {self.at_least} proved"
        if self.size is None and self.at_least == 1:
            proved = "nothing proved"
        return f"<penreg Overturn: {found}, {proved}>"


def of_contrast(record: FitRecord, what: Any, value: float) -> Target:
    names = record.coefficients.names
    if isinstance(what, Mapping) or (
        not pd.api.types.is_list_like(what) and what in names
    ):
        rows, constant = contrasts.combinations(what, names), np.zeros(1)
    else:
        rows, constant = contrasts.constraints(what, names)
    if len(rows) != 1:
        raise ArgumentError(
            f"overturn takes one statistic; this contrast has {len(rows)} rows."
        )
    used = np.flatnonzero(rows[0])
    name = (
        label(what).partition("=")[0].strip()
        if isinstance(what, str) and what not in names
        else None
    )
    name = name or (
        label(names[used[0]])
        if rows[0, used].tolist() == [1]
        else f"The weighted sum of {listing(names[used])}"
    )
    # A sum may be estimable where its parts are not, so it is read as one function.
    whole = record.coefficients.of_columns and len(used) > 1
    return Target(
        name,
        lambda r: (
            r.coefficients.contrasts(r.smoother, rows)[0]
            if whole
            else r.params.part(used)
        ),
        np.ones(1) if whole else rows[0, used],
        record.coefficients.widened(rows),
        number("value", value) + constant[0],
    )


def of_prediction(record: FitRecord, rows: NewRows, value: float) -> Target:
    if len(rows.index) != 1 or not rows.complete.all():
        raise ArgumentError(
            "overturn needs a prediction at one complete row; this has "
            f"{len(rows.index):,}."
        )
    value = number("value", value)
    if record.family is not None:
        low, high = record.family.range
        if not low < value < high:
            raise ArgumentError(
                f"value must be a mean that the family can have, above {low:g} and "
                f"below {high:g}."
            )
        value = float(record.family.link(np.array(value)))
    offset = 0.0 if rows.offset is None else float(rows.offset[0])
    return Target(
        "The prediction",
        lambda r: r.predictor.at(rows.exog),
        np.ones(1),
        rows.exog,
        value,
        offset,
    )


def by_coefficient(
    record: FitRecord, names: Any, alpha: float, groups: Any, most: int | None
) -> pd.DataFrame:
    if not record.coefficients.of_columns:
        raise NotDefinedError(
            "A spline has no coefficients to report. Use "
            "get_prediction(one_row).overturn(value=...)."
        )
    chosen = (
        record.ordinary_columns
        if names is None
        else record.coefficients.positions(names)
    )
    found: dict[Any, list[float | None]] = {}
    for name in progress(record.coefficients.names[chosen], "coefficients"):
        target = of_contrast(record, {name: 1.0}, 0.0)
        found[name] = [target.estimate(record)]
        for change in CHANGES[:2]:
            try:
                one = Overturn(record, target, change, alpha, groups, most)
                found[name] += [one.size, one.at_least]
            except Unanswerable as error:
                record.undefined.once(str(error), f"{error} Its size is left missing.")
                found[name] += [None, 1]
    counts = [
        f"{change}_{what}" for change in CHANGES[:2] for what in ("size", "at_least")
    ]
    frame = pd.DataFrame(
        list(found.values()), list(found), ["estimate", *counts], float
    )
    return frame.astype({name: "Int64" if "size" in name else int for name in counts})
