"""The plain values from which plots are drawn."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd

from penreg._types import Array


class Axis(NamedTuple):
    name: Hashable
    dates: str | None = None  # "naive" or "aware" if its values are days since 1970


class Drawn(NamedTuple):
    """The rows that have weight. Arrays passed beside this have an entry for each."""

    labels: pd.Index
    position: Array  # among all complete rows, or along `axis`
    cooks_d: Array  # decides which of the marked rows are named
    exact: bool
    response: Hashable
    axis: Axis | None = None


class Residuals(NamedTuple):
    pearson: Array
    standard: Array
    student: Array
    leverage: Array
    flagged: Array  # by any measure
    outlying: Array  # by the studentized residual
    edf: float


class RowValues(NamedTuple):
    """One statistic. Without a rule that `marks` rows, the five largest are marked."""

    name: str
    values: Array
    base: float = 0.0
    marks: Array | None = None
    cutoffs: tuple[float, ...] = ()
    exact: bool = True


class Curves(NamedTuple):
    """Each line is a name, some x, and the prediction's summary frame there."""

    axis: Axis
    lines: list[tuple[Hashable, Array, pd.DataFrame]]
    x: Array  # of the rows


class Surface(NamedTuple):
    names: Sequence[Hashable]
    x: Array
    z: Array
    values: Array  # at all pairs, with x varying fastest
    points: Array  # of the rows


class Dots(NamedTuple):
    """A term's values at the rows, by two variables."""

    names: Sequence[Hashable]
    points: Array
    values: Array


class Levels(NamedTuple):
    names: Sequence[Hashable]
    levels: pd.Index
    frame: pd.DataFrame
    random: bool = False
    slopes: bool = False  # and so not on the scale of the other terms


class TermRows(NamedTuple):
    """The rows in a term's panel. `drawn.cooks_d` is how far each bends the term."""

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
    what: str
    names: list[str]
    values: Array  # fits by names


class PageData(NamedTuple):
    """A model at each stop of the interactive page's slider."""

    title: str
    formula: str | None
    n: int
    exact: bool
    obenchain: bool  # the measures are his, and not those of the influence table
    by_extent: bool
    stops: Array
    start: int
    by_stop: dict[str, Array]
    by_row: dict[str, Array]  # stops by shown rows
    labels: pd.Index  # of the shown rows, as are the next three
    y: Array
    standardized_y: Array
    points: Array | None  # a spline's, with the `grid` on which it is drawn
    grid: Array | None
    response: Hashable
    axes: list[Axis]
    traces: Traces | None  # in place of a curve


LISTED = 10  # rows in the page's table
