"""Case-deletion diagnostics, labelled."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import pandas as pd
from scipy import special

from penreg._arguments import known_keywords, number, numbers_in, one_of, reject_unknown
from penreg._data.frames import COPY_ON_WRITE
from penreg._diagnostics import flags
from penreg._diagnostics.cases import leverage_bounds
from penreg._record.coefficients import CACHED_COPIES
from penreg._record.record import FitRecord
from penreg._results.caching import View, cached
from penreg._results.statistics import TABLE, statistic
from penreg.errors import ArgumentError

F = TypeVar("F", bound=Callable[..., Any])


def by_partition(method: F) -> F:
    """Map a method whose table has a row for each row over the record's partitions."""

    @functools.wraps(method)
    def mapped(self: "DeletionMeasures", *args: Any, **kwargs: Any) -> Any:
        kind = type(self)
        return self._record.by_row(lambda own: method(kind(own), *args, **kwargs))

    return cast(F, mapped)


class DeletionMeasures(View):
    """The part of `Influence` that follows statsmodels and Eubank and Gunst."""

    def __init__(self, record: FitRecord) -> None:
        self._record, self._labels = record, record.labels

    def _column(self, name: str) -> pd.Series:
        return self._record.by_row(lambda record: statistic(record, name))

    def _cutoff(self, name: str) -> float:
        return float(flags.cutoffs(self._record.cases, "eubank-gunst")[name])

    @property
    def exact(self) -> bool:
        """True if deletions equal refits; False for one-step approximations."""
        return self._record.cases.exact

    @cached
    def hat_matrix_diag(self) -> pd.Series:
        """The leverages."""
        return self._column("hat_diag")

    @cached
    def resid_press(self) -> pd.Series:
        """Each response less its prediction from the other rows.

        For other families it is on the scale of the Pearson residuals.
        """
        return self._column("resid_press")

    @cached
    def resid_studentized_internal(self) -> pd.Series:
        """Residuals over ``s * sqrt(1 - h)``."""
        return self._column("standard_resid")

    @cached
    def resid_studentized_external(self) -> pd.Series:
        """Residuals over ``s * sqrt(1 - h)``, with the s of the fit without the row."""
        return self._column("student_resid")

    @property
    def resid_studentized(self) -> pd.Series:
        """Another name for `resid_studentized_internal`, as in statsmodels."""
        return self.resid_studentized_internal

    @cached
    def sigma2_not_obsi(self) -> pd.Series:
        """The scale of the fit without each row."""
        return self._column("sigma2_not_obsi")

    @cached
    def edf_not_obsi(self) -> pd.Series:
        """The edf of the fit without each row."""
        return self._column("edf_not_obsi")

    @cached
    @by_partition
    def dfbeta(self) -> pd.DataFrame:
        """The coefficients less those without each row."""
        record = self._record
        record.coefficients.check_by_row("DFBETA", copies=CACHED_COPIES)
        shifts = record.checked_cases.shifts(record.params)
        return self._labels.frame(shifts, record.coefficients.names)

    @cached
    @by_partition
    def params_not_obsi(self) -> pd.DataFrame:
        """The coefficients without each row."""
        record, value = self._record, self._record.params.value
        record.coefficients.check_by_row("params_not_obsi", copies=CACHED_COPIES)
        shifts = record.checked_cases.shifts(record.params, -1.0)
        shifts += value
        return self._labels.frame(shifts, record.coefficients.names, value)

    @cached
    @by_partition
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta` in Bayesian standard errors, with the deleted scale."""
        return self._dfbetas(self._record.coefficients.names, CACHED_COPIES)

    def _dfbetas(self, columns: Any, copies: int = 1) -> pd.DataFrame:
        self._record.coefficients.check_by_row("DFBETAS", copies=copies)
        return self._labels.frame(
            self._record.checked_cases.dfbetas(self._record.params), columns
        )

    @cached
    def cov_ratio(self) -> pd.Series:
        """COVRATIO, an analogue in which edf stands for the number of coefficients."""
        return self._column("cov_ratio")

    @cached
    def fvaratio(self) -> pd.Series:
        """The variance of the fitted value without its row, over that with it."""
        return self._column("fvaratio")

    @cached
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """Cook's distances, and their upper tail areas in F(edf, n - edf)."""
        df = max(self._record.fit.edf, 1e-3), max(self._record.fit.df_resid, 1.0)
        tails = self._record.by_row(
            lambda r: special.fdtrc(*df, statistic(r, "cooks_d")).rename("pvalue")
        )
        return self._column("cooks_d"), tails

    @cached
    def dffits(self) -> tuple[pd.Series, float]:
        """DFFITS, and the cutoff ``2 * sqrt(edf / n)``."""
        return self._column("dffits"), self._cutoff("dffits")

    @cached
    def dffits_internal(self) -> tuple[pd.Series, float]:
        """DFFITS with the full fit's scale, and the same cutoff, as in statsmodels."""
        return self._column("dffits_internal"), self._cutoff("dffits")

    @cached
    def leverage_bounds(self) -> pd.DataFrame:
        """``lower`` and ``upper``: the leverage lies between them.

        The lower is that of the unpenalized part alone (for a spline, polynomial
        regression). The upper is Eubank and Gunst's bound from least squares.
        """
        lower, upper = leverage_bounds(self._record.smoother)
        return self._labels.table({"lower": lower, "upper": upper})

    def hat_row(self, label: Hashable) -> pd.Series:
        """The weight of each response in one fitted value.

        Parameters
        ----------
        label : hashable
            The row.

        Returns
        -------
        Series
            Its dot product with the response is the row's fitted value (with an
            offset, less that; for other families, of the working response).
        """
        record, found = self._record, self._labels.find([label])
        if len(found) != 1:
            raise ArgumentError(
                f"{len(found)} rows are labelled {label!r}; hat_row needs one."
            )
        weights = record.predictor.at(record.sample.matrix[found]).weights()[:, 0]
        return self._labels.series(weights * record.root, label)

    @known_keywords
    @by_partition
    def summary_frame(self, dfbetas: bool = True) -> pd.DataFrame:
        """The influence table, with the columns of statsmodels and two more.

        Parameters
        ----------
        dfbetas : bool
            Begin with a ``dfb_`` column for each coefficient. A full spline has none.

        Returns
        -------
        DataFrame
            Then ``cooks_d, standard_resid, hat_diag, dffits_internal, student_resid,
            dffits, cov_ratio, fvaratio``. ``attrs["exact"]`` repeats `exact`.
        """
        record, parts = self._record, []
        if dfbetas and not record.coefficients.at_sites:
            parts.append(
                self._dfbetas([f"dfb_{name}" for name in record.coefficients.names])
            )
        cases, labels = record.checked_cases, self._labels
        # Separate columns can reuse the memory that the fit's temporaries left.
        columns = {
            name: labels.spread(flags.measure(cases, name).copy(), fill)
            for name, fill in TABLE.items()
        }
        frame = pd.DataFrame(columns, labels.index, copy=False)
        shared: dict[str, Any] = {} if COPY_ON_WRITE else {"copy": False}
        frame = pd.concat([*parts, frame], axis=1, **shared) if parts else frame
        frame.attrs["exact"] = self.exact
        return frame

    @by_partition
    def flags(
        self, rules: str = "eubank-gunst", **cutoffs: float | Sequence[float]
    ) -> pd.DataFrame:
        """Mark the values that are past a rule-of-thumb cutoff.

        Parameters
        ----------
        rules : {"eubank-gunst", "lee-cho-jung"}
            The set of measures and cutoffs.
        **cutoffs
            Your own, named as the columns are (``leverage`` also means
            ``hat_diag``). That of ``fvaratio`` is a pair, low and high.

        Returns
        -------
        DataFrame of bool
            Rows by measures.
        """
        names = flags.RULES[one_of("rules", rules, flags.RULES)]
        reject_unknown(f"flags({rules!r})", cutoffs, [*names, "leverage"])
        own: dict[str, Any] = {}
        for name, value in cutoffs.items():
            if name != "fvaratio":
                own["hat_diag" if name == "leverage" else name] = number(name, value, 0)
            elif len(numbers_in(name, value)) == 2:
                own[name] = numbers_in(name, value)
            else:
                raise ArgumentError("The cutoff of fvaratio is a pair: (low, high).")
        cases = self._record.checked_cases
        marked = {name: flags.flag(cases, name, rules, own.get(name)) for name in names}
        return self._labels.table(marked, False)
