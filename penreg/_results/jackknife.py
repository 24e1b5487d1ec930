"""The jackknife of the coefficients."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import integer, known_keywords, level, listing, one_of, warn
from penreg._diagnostics import inference, two_way
from penreg._diagnostics.jackknife import (
    DrawnSets,
    EachRow,
    EachSet,
    all_subsets,
    random_subsets,
)
from penreg._diagnostics.satterthwaite import Degrees
from penreg._lazy import cached_property
from penreg._record.coefficients import CACHED_COPIES
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._solvers.protocol import Readout, Undetermined
from penreg._types import Array, Names
from penreg.errors import (
    ArgumentError,
    IdentifiabilityError,
    UndefinedValueWarning,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Jackknife(View):
    """Jackknife estimates and intervals, from ``results.jackknife``."""

    def __init__(
        self,
        record: FitRecord,
        readout: Readout,
        names: pd.Index | None,  # None for the coefficients
        groups: Any,
        size: int = 1,
        draws: int | None = None,
        seed: int = 0,
        scaled: bool = False,
        exact: bool = True,
    ) -> None:
        self._record, self._scaled = record, scaled
        self._exact, self._of_params = exact and record.cases.exact, names is None
        self._names = record.coefficients.names if names is None else names
        n = record.fit.n
        size = integer("size", size, 1, n - 1)
        self._df: Any = n - 1
        self._units: pd.Index | None = None
        self._exact_df = True
        self._sums: EachSet
        by_sets = size == 1 and draws is None
        if groups is not None and not by_sets:
            raise ArgumentError("Pass groups, or size and draws, but not both.")
        if not by_sets:
            record.require_rows()
        if (ways := two_way.ways(groups)) is not None:
            self._two_way(ways, readout)
        elif groups is not None:
            self._sums, self._units, self._df = record.by_groups(groups, readout)
        elif by_sets and record.left_out is not None:
            self._sums = record.jackknife(readout)
            self._df = record.left_out.degrees(readout)
            self._units = getattr(record.left_out.sets, "names", None)
        elif draws is not None:
            drawn = random_subsets(n, size, integer("draws", draws, 2), seed)
            self._sums = DrawnSets(record.cases, readout, drawn, (n - size) / size)
            self._exact = False
        elif size > 1:
            listed = all_subsets(n, size, "Pass draws=... to sample subsets at random.")
            self._sums = EachSet(record.cases, readout, listed, (n - size) / size)
        else:
            self._sums = EachRow(record.checked_cases, readout)
            return
        if isinstance(self._df, Degrees):
            self._df, self._exact_df = self._df
        if not by_sets:
            _limits.check_cells(
                "The table of deleted fits",
                self._sums.count,
                readout.size,
                "Use fewer sets.",
                copies=2,
            )
        try:
            lost = np.isnan(self._sums.mean_shift) & ~record.cases.infinite(readout)
        except Undetermined as error:
            raise record.labels.undetermined(error) from None
        if lost.all():
            raise IdentifiabilityError(
                "Without one of the groups, no coefficient is determined. Use "
                "smaller groups, or penalize the terms."
            )
        if lost.any():
            warn(
                "Some deletions leave the coefficients "
                f"{listing(self._names[lost])} undetermined, so their "
                "jackknife is NaN.",
                UndefinedValueWarning,
            )

    def _two_way(self, ways: two_way.Ways, readout: Readout) -> None:
        record = self._record
        record.require_rows()
        both = [record.grouped(column) for column in ways.columns]
        first, second = (record.leaving(sets).jackknife(readout) for sets in both)
        by_cell: EachSet = EachRow(record.cases, readout)
        if len(cells := two_way.cells(*both)) < record.cases.n:
            by_cell = record.leaving(cells).jackknife(readout)
        self._sums = sums = two_way.TwoWay(first, second, by_cell)
        self._df = min(map(len, both)) - 1
        pairs = zip(ways.names, both, strict=True)
        self._units = pd.MultiIndex.from_tuples(
            [(way, name) for way, sets in pairs for name in sets.names]
        )
        if sums.negative.any():
            warn(
                f"The two-way variance of {listing(self._names[sums.negative])} is "
                "negative, so the larger one-way variance stands in for it.",
                UndefinedValueWarning,
            )

    @property
    def exact(self) -> bool:
        """False for one-step values (other families) and for random subsets."""
        return self._exact

    def _series(self, values: Array, name: Any = None) -> pd.Series:
        return pd.Series(values, self._names.view(), name=name)

    @cached_property
    def _bse(self) -> Array:
        return np.sqrt(self._sums.variance())

    @cached
    def params(self) -> pd.Series:
        """The jackknifed estimates: the fit's own, less the estimated bias."""
        return self._series(self._sums.readout.value - self._sums.bias)

    @cached
    def bias(self) -> pd.Series:
        """The jackknife's estimate of the bias."""
        return self._series(self._sums.bias)

    @cached
    def bse(self) -> pd.Series:
        """The jackknife standard errors."""
        return self._series(self._bse)

    @cached
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of `bse`; 0 unless subsets were drawn."""
        return self._monte_carlo(1)

    @cached
    def mc_error_params(self) -> pd.Series:
        """The Monte Carlo standard error of `params` and `bias`."""
        return self._monte_carlo(0)

    def _monte_carlo(self, which: int) -> pd.Series:
        values = np.zeros(len(self._bse))
        if isinstance(self._sums, DrawnSets):
            values = self._sums.monte_carlo_errors()[which]
        return self._series(values, "mc_error")

    @cached
    def cov(self) -> pd.DataFrame:
        """The jackknife covariance matrix."""
        names = self._names
        self._record.coefficients.check_square("The covariance", len(names), 4.5)
        cov = self._sums.variance(full=True)
        return pd.DataFrame(cov, names.view(), names.view(), copy=False)

    @cached
    def pseudovalues(self) -> pd.DataFrame:
        """One row for each deleted row, group or subset. Their mean is `params`."""
        fill = self.params.to_numpy()
        return self._by_unit(
            "The table of pseudo-values", self._sums.pseudovalues, fill
        )

    @cached
    def estimates(self) -> pd.DataFrame:
        """The estimates without each row, group or subset, at the same lam.

        They are one-step values outside least squares. A two-way jackknife lists the
        groups of both kinds.
        """
        sums, value = self._sums, self._sums.readout.value

        def values() -> Array:
            if isinstance(sums, two_way.TwoWay):
                return np.vstack([way.estimates() for way in sums.each_way])
            return sums.estimates()

        frame = self._by_unit("The table of estimates", values, value)
        frame.attrs["exact"] = self._record.cases.exact and (
            self._exact or isinstance(sums, DrawnSets)
        )
        return frame

    def _by_unit(
        self, what: str, values: Callable[[], Array], fill: Array
    ) -> pd.DataFrame:
        """A row for each deletion. Rows of zero weight get `fill`."""
        record, columns = self._record, self._names.view()
        check, width = record.coefficients.check_by_row, len(columns)
        if isinstance(self._sums, EachRow):
            record.require_rows()
            check(what, width=width, copies=CACHED_COPIES)
            return record.labels.frame(values(), columns, fill)
        check(what, self._sums.count, width, CACHED_COPIES + 1)
        return pd.DataFrame(values(), self._units, columns, copy=False)

    @known_keywords
    def conf_int(
        self, alpha: float = 0.05, center: str = "estimate", use_t: bool = True
    ) -> pd.DataFrame:
        """Intervals from the jackknife standard errors.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        center : {"estimate", "jackknife"}
            Centre them on the fit's coefficients, or on the jackknifed ones.
        use_t : bool
            Use t points, with one degree of freedom fewer than there are rows or
            groups; for a model with groups, Satterthwaite's. Otherwise normal points.

        Returns
        -------
        DataFrame
            Columns 0 and 1, as in statsmodels.
        """
        middle = self._sums.readout.value
        if one_of("center", center, ("estimate", "jackknife")) == "jackknife":
            middle = middle - self._sums.bias
        reach = (
            inference.critical(level(alpha), self._df if use_t else np.inf) * self._bse
        )
        ends = pd.DataFrame({0: middle - reach, 1: middle + reach}, self.bse.index)
        if use_t and not self._exact_df:
            ends.attrs["exact_df"] = False
        return ends

    @known_keywords
    def summary_frame(
        self, alpha: float = 0.05, center: str = "estimate", use_t: bool = True
    ) -> pd.DataFrame:
        """All of it in one table. The arguments are those of :meth:`conf_int`.

        Returns
        -------
        DataFrame
            ``estimate, jackknife, bias, std_err, ci_lower, ci_upper``; with draws,
            ``mc_error``; and ``df``, the intervals' degrees of freedom (inf for normal
            points).
        """
        ends = self.conf_int(alpha, center, use_t)
        values = [self._sums.readout.value, self.params, self.bias, self._bse, ends]
        names = ["estimate", "jackknife", "bias", "std_err", "ci_lower", "ci_upper"]
        frame = pd.DataFrame(np.column_stack(values), self.bse.index, names)
        if isinstance(self._sums, DrawnSets):
            frame["mc_error"] = self.mc_error.to_numpy()
        frame["df"] = np.asarray(self._df if use_t else np.inf, float)
        frame.attrs.update(ends.attrs, exact=self._exact)
        return frame

    @known_keywords
    def plot(
        self,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        keep: Names | None = None,
        drop: Names | None = None,
    ) -> "Figure":
        """Draw the estimates and jackknifed estimates with their intervals.

        Where the errors differ much in size, each coefficient is drawn in its own.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        ax : Axes, optional
            Where to draw.
        keep, drop : str, compiled regular expression or list of them, optional
            The coefficients to show, or to leave out: names of coefficients or terms,
            or patterns in which ``*`` stands for any text and ``?`` for one character.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import estimates

        frame = self.summary_frame(alpha)
        return estimates.forest(
            self._record, frame, alpha, self._scaled, ax, self._of_params, keep, drop
        )

    @known_keywords
    def plot_estimates(
        self,
        name: Hashable | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw one column of `estimates`, beside the full fit's estimate and interval.

        Parameters
        ----------
        name : str, optional
            The coefficient or effect. It may be left out if there is only one, apart
            from the intercept.
        alpha : float
            One minus the coverage.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._plots import left_out

        names = list(self._names)
        others = [v for v in names if v != "Intercept"] or names
        if name is None and len(others) == 1:
            name = others[0]
        if name not in names:
            raise ArgumentError(f"name must be one of {listing(names)}; got {name!r}.")
        j, table = names.index(name), self.estimates
        whole = self.summary_frame(alpha).iloc[j]
        exact = table.attrs["exact"]
        unit = "subset" if self._units is None else "group"
        unit = "row" if isinstance(self._sums, EachRow) else unit
        return left_out.estimates(table.iloc[:, j], whole, unit, alpha, exact, ax)
