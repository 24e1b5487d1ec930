"""An effect: a number that is derived from a fit, with the three questions answered."""

import functools
import operator
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import integer, known_keywords, level, listing, number
from penreg._assessment.overturning.audit import Target
from penreg._diagnostics import inference
from penreg._lazy import cached_property
from penreg._matrices.sets import Groups
from penreg._ranking import largest
from penreg._record.estimands import Estimand, Reading
from penreg._record.record import FitRecord
from penreg._report.summary import Summary
from penreg._report.table import label
from penreg._results.caching import View, cached, made_by, makes_view
from penreg._results.jackknife import Jackknife
from penreg._results.overturn import Overturn
from penreg._results.summary import effects as summaries
from penreg._solvers.protocol import Readout
from penreg._types import Array, ByRow
from penreg.errors import ArgumentError, NotDefinedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CELLS = 2**24  # of the influence table from which a summary picks its rows


class _Shifts(NamedTuple):
    """Makes tables of influence. It holds no fit, so it can be sent to partitions."""

    names: pd.Index
    estimate: Array
    logged: bool
    exact: bool

    def frame(self, shifts: Array, index: pd.Index) -> pd.DataFrame:
        if self.logged:
            shifts = np.negative(shifts)
            np.expm1(shifts, out=shifts)
            shifts *= -self.estimate
        frame = pd.DataFrame(shifts, index, self.names.view(), copy=False)
        frame.attrs["exact"] = self.exact
        return frame

    def of_rows(self, record: FitRecord, readout: Readout) -> pd.DataFrame:
        what, labels = "The influence on effects", record.labels
        shape, copies = (
            (labels.n, readout.size),
            1 + (self.logged or not labels.all_active),
        )
        _limits.check_cells(what, *shape, "Ask for fewer effects.", copies)
        shifts = labels.spread(record.checked_cases.shifts(readout), 0.0)
        return self.frame(shifts, labels.index)


class Effect(View):
    """Differences, slopes, ratios or means of the fit, from ``results.effect``.

    An effect that is linear in the coefficients has exact errors under the fit's
    covariance type. Any other has the delta method's, and a ratio's intervals and
    tests are made on the log scale.
    """

    def __init__(self, record: FitRecord, estimand: Estimand) -> None:
        self._record, self._estimand = record, estimand
        self._reading = estimand.read(record)
        self._readout = self._reading.readout

    @cached_property
    def _se(self) -> Array:
        """On the scale on which the effect is read: the log, for a ratio."""
        return np.sqrt(np.maximum(self._record.variance(self._readout), 0.0))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._estimand.names.view(), name=name)

    @property
    def exact(self) -> bool:
        """Whether deletions are exact, as for a linear effect of a Gaussian fit.

        If not, :meth:`influence` and :meth:`jackknife` take one step.
        """
        return self._estimand.linear and self._record.cases.exact

    @cached
    def estimate(self) -> pd.Series:
        """The value of each effect."""
        return self._series(self._estimand.shown(self._readout.value), "estimate")

    @cached
    def std_err(self) -> pd.Series:
        """The standard errors. That of a ratio is the ratio times that of its log."""
        factor = self.estimate.to_numpy() if self._estimand.logged else 1.0
        return self._series(self._se * factor, "std_err")

    @known_keywords
    def summary_frame(
        self, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Estimates, intervals and tests of no effect: of 0, or of a ratio of 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Make the intervals hold for all the effects at once. It is an
            approximation, by a simulation with a fixed seed. The p-values stay
            pointwise.

        Returns
        -------
        DataFrame
            ``estimate, std_err, ci_lower, ci_upper, p_value``.
        """
        record, readout, se = self._record, self._readout, self._se
        alpha, df, shown = level(alpha), record.df(readout), self._estimand.shown
        if simultaneous and readout.size > 1:
            reach = se * record.band_critical(readout, alpha, df)
        else:
            reach = se * inference.critical(alpha, df)
        columns = {
            "estimate": self.estimate.to_numpy(),
            "std_err": self.std_err.to_numpy(),
            "ci_lower": shown(readout.value - reach),
            "ci_upper": shown(readout.value + reach),
            "p_value": inference.two_sided(record.t_ratio(readout.value, se), df),
        }
        frame = pd.DataFrame(columns, self._estimand.names.view())
        return record.noting_df(frame, readout)

    @known_keywords
    def influence(self, groups: ByRow | None = None) -> pd.DataFrame:
        """The estimate less that without each row or group.

        A deletion changes the fit, and not the rows that an effect is averaged over.

        Parameters
        ----------
        groups : str or array_like, optional
            Delete these groups whole. By default, the model's groups if it has any,
            and otherwise single rows.

        Returns
        -------
        DataFrame
            A column for each effect. ``attrs["exact"]`` is False for one-step values.
        """
        record, readout, names = self._record, self._readout, self._estimand.names
        table = _Shifts(
            names, self.estimate.to_numpy(), self._estimand.logged, self.exact
        )
        if groups is None and not isinstance(record.data.sets, Groups):
            if record.data.in_memory:
                return table.of_rows(record, readout)
            gradient = self._reading.gradient
            return record.by_row(
                lambda v: table.of_rows(v, v.smoother.readout(gradient))
            )
        left_out = record.left_out
        if groups is not None or left_out is None:
            left_out = record.leaving(record.grouped(groups))
        shifts = left_out.jackknife(readout).shifts
        if np.isnan(shifts[:, ~record.cases.aliased(readout)]).any():
            said = "Some group alone informs an effect, so its influence there is NaN."
            record.undefined.once("effects", said)
        return table.frame(shifts, cast(Groups, left_out.sets).names)

    @known_keywords
    def jackknife(self, groups: ByRow | None = None) -> Jackknife:
        """The jackknife of the effects; for ratios, of their logarithms.

        Parameters
        ----------
        groups : str or array_like, optional
            As in :meth:`Results.jackknife`.

        Returns
        -------
        Jackknife
        """
        record, names = self._record, self._estimand.names
        if self._estimand.logged:
            names = pd.Index([f"log {label(v)}" for v in names])
        view = Jackknife(record, self._readout, names, groups, exact=self.exact)
        return made_by(view, self, "jackknife", record.reusable(groups))

    @makes_view
    def overturn(
        self,
        change: str = "sign",
        *,
        value: float | None = None,
        alpha: float = 0.05,
        groups: ByRow | None = None,
        max_size: int | None = None,
    ) -> Overturn:
        """:meth:`Results.overturn` for one effect.

        `value` is 0 by default, or 1 for a ratio. Each set is confirmed by computing
        the effect on a refit. There is a proof if the effect is linear.

        Returns
        -------
        Overturn
        """
        names = self._estimand.names
        if len(names) != 1:
            raise ArgumentError(
                f"overturn takes one effect, and these are {len(names):,}: "
                f"{listing(names)}. Pick one, as in effect[label]."
            )
        one = self._alone()
        estimand, record = one._estimand, one._record
        null = 0.0 if value is None else number("value", value)
        if estimand.logged and value is not None:
            if not null > 0:
                raise ArgumentError("value must be positive, as a ratio is.")
            null = float(np.log(null))
        last: list[tuple[FitRecord, Reading]] = [(record, one._reading)] * 2

        def reading(own: FitRecord) -> Reading:
            # A search reads the fit, and its latest refit, many times each.
            if all(own is not seen for seen, _ in last):
                last[1] = own, estimand.read(own)
            return last[own is not record][1]

        target = Target(
            summaries.subject(estimand),
            lambda own: reading(own).readout,
            np.ones(1),
            one._reading.gradient,
            null,
            linear=estimand.linear,
            logged=estimand.logged,
            note=estimand.note
            or "A deletion changes the fit, but not the rows at which the effect is "
            "taken. An average over the remaining rows can differ.",
        )
        return Overturn(record, target, change, alpha, groups, max_size)

    def _alone(self) -> "Effect":
        """A single effect, as a function of the fit that a search should refit."""
        return self

    def _part(self, picks: Array) -> "Effect":
        return Effect(self._record, self._estimand.part(picks))

    def __getitem__(self, labels: Any) -> "Effect":
        """Some of the effects, by label, as ``estimate.loc`` takes them."""
        names = self._estimand.names
        try:
            picks = np.atleast_1d(pd.Series(range(len(names)), names).loc[labels])
        except KeyError:
            raise ArgumentError(
                f"No effect is labelled {labels!r}. They are {listing(names)}."
            ) from None
        return made_by(self._part(picks), self, "__getitem__", labels)

    def _require_differences(self) -> None:
        if self._estimand.logged:
            raise NotDefinedError(
                "Ratios are not subtracted or averaged. Use kind='difference'."
            )

    def __sub__(self, other: "Effect") -> "Effect":
        """The differences between effects of one fit, such as those in two groups."""
        if not isinstance(other, Effect):
            return NotImplemented
        self._require_differences()
        other._require_differences()
        require_one_fit(self._record, other._record)
        return subtracted(
            self, other, Effect(self._record, self._estimand - other._estimand)
        )

    @makes_view
    def mean(self) -> "Effect":
        """The plain average of these effects.

        Returns
        -------
        Effect
        """
        self._require_differences()
        return Effect(self._record, self._estimand.mean())

    __iter__ = None  # without this, iteration would try the labels 0, 1, ...

    @known_keywords
    def summary(self, alpha: float = 0.05, top: int = 3) -> Summary:
        """The effects with their intervals, and the rows or groups that move them most.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        top : int
            How many rows or groups to list.

        Returns
        -------
        Summary
        """
        frame, leading = self.summary_frame(alpha), self._leading(top)
        return summaries.of_effect(self._record, self._estimand, frame, leading, alpha)

    def _leading(self, top: int) -> pd.DataFrame | None:
        """The influence of the rows or groups that move any effect by most errors."""
        record, k = self._record, len(self._estimand.names)
        grouped = isinstance(record.data.sets, Groups)
        if not integer("top", top, 0) or not (grouped or record.data.in_memory):
            return None
        # On many rows, the effects along a grid are thinned, as neighbours agree.
        count = (
            min(k, max(_CELLS // record.fit.n, 10))
            if self._estimand.along is not None
            else k
        )
        picks = np.linspace(0, k - 1, count).round().astype(int)
        some = self if count == k else self._part(picks)
        found, errors = some.influence(), some.std_err.to_numpy()
        moves = (np.abs(found.to_numpy()) / np.where(errors > 0, errors, np.inf)).max(
            axis=1
        )
        found = found.iloc[largest(moves, top)]
        found.attrs = {
            "exact": self.exact,
            "picks": picks.tolist(),
            "unit": "group" if grouped else "row",
        }
        return found

    @known_keywords
    def plot(
        self,
        alpha: float = 0.05,
        simultaneous: bool = True,
        top: int = 3,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw effects along a grid as a curve with a band, and others as intervals.

        The curve is thick where its band excludes 0, or 1 for a ratio.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Whether a curve's band holds along the whole grid at once.
        top : int
            How many of the rows or groups that move a curve most are marked.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import effects

        curve = self._estimand.along is not None
        frame = self.summary_frame(alpha, simultaneous and curve)
        kind = (
            ("simultaneous band" if simultaneous else "pointwise band")
            if curve
            else "intervals"
        )
        text, leading = f"{100 * (1 - alpha):g}% {kind}", self._leading(top * curve)
        return effects.draw(self._estimand, frame, leading, text, ax)

    def __repr__(self) -> str:
        return f"<penreg Effect>\n{self.summary_frame()}"


def require_one_fit(first: FitRecord, second: FitRecord) -> None:
    if first is not second:
        raise ArgumentError(
            "Both must come from one fit, as the error of a difference needs their "
            "covariance. Fit one model to both sets of rows."
        )


def subtracted(first: Any, second: Any, difference: Effect) -> Effect:
    """The `difference`, which is pickled as the subtraction that made it."""
    difference._origin = functools.partial(operator.sub, first), (second,)
    return difference
