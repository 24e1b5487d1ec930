"""The plain values from which plots are drawn."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd

from penreg._plots.views import FitViews
from penreg._types import Array


class Axis(NamedTuple):
    name: Hashable
    dates: str | None = None  # "naive" or "aware" if its values are days since 1970


class Drawn(NamedTuple):
    """The rows of positive weight. Arrays passed with it have an entry for each."""

    labels: pd.Index
    position: Array  # among all complete rows, or along `axis`
    cooks_d: Array  # decides which of the marked rows are named
    exact: bool
    response: Hashable
    axis: Axis | None = None


class Residuals(NamedTuple):
    """The statistics of each row that the diagnostic plots show."""

    pearson: Array
    standard: Array
    student: Array
    leverage: Array
    flagged: Array  # by any measure
    outlying: Array  # by the studentized residual
    edf: float
    nu: float | None = None  # of the noise, in the t family
    quantile: Array | None = None  # what the Q-Q plot shows in place of `student`


class RowValues(NamedTuple):
    """A statistic for an index plot. Without `marks`, the five largest are marked."""

    name: str
    values: Array
    base: float = 0.0
    marks: Array | None = None
    cutoffs: tuple[float, ...] = ()
    exact: bool = True


class Curves(NamedTuple):
    """Curves in one variable. A line is a name, a grid, and the predictions there."""

    axis: Axis
    lines: list[tuple[Hashable, Array, pd.DataFrame]]
    x: Array  # where the rows of the data lie


class Surface(NamedTuple):
    """A function of two variables on the grid of `x` by `z`."""

    names: Sequence[Hashable]
    x: Array
    z: Array
    values: Array  # at all pairs, with x varying fastest
    points: Array  # where the rows of the data lie


class Dots(NamedTuple):
    """A term's values at the rows, by two variables."""

    names: Sequence[Hashable]
    points: Array
    values: Array


class Levels(NamedTuple):
    """A factor's effects, with a row of the prediction `frame` for each level."""

    names: Sequence[Hashable]
    levels: pd.Index
    frame: pd.DataFrame
    random: bool = False
    slopes: bool = False  # slopes do not share the other terms' vertical scale


class TermRows(NamedTuple):
    """The rows in a term's panel. `drawn.cooks_d` is their influence on the term."""

    drawn: Drawn
    x: Array
    y: Array  # the partial residual; for a surface, the second variable
    marked: Array


class TermPanel(NamedTuple):
    name: Hashable
    edf: float
    shape: Curves | Surface | Dots | Levels
    rows: TermRows | None = None


class Traces(NamedTuple):
    """The quantity `what` along the path of lam, with a line for each name."""

    what: str
    names: list[str]
    values: Array  # a row for each fit, and a column for each name


class PageData(NamedTuple):
    """A model at each stop of the interactive page's slider."""

    title: str
    formula: str | None
    n: int
    exact: bool
    obenchain: bool  # whether Obenchain's measures replace the influence table's
    by_extent: bool
    stops: Array  # increasing, but not evenly spaced
    start: int
    chosen: int  # the stop at the lam that `fit()` chooses
    lams: pd.DataFrame  # a row for each stop, and a titled column for each penalty
    by_stop: dict[str, Array]
    by_row: dict[str, Array]  # each has a row for each stop
    labels: pd.Index  # of the shown rows, as is the next
    standardized_y: Array
    response: Hashable
    fit: FitViews


LISTED = 10  # rows in the page's table
