"""The plain values from which the page draws the fit, at each stop of its slider."""

from collections.abc import Sequence
from typing import NamedTuple

from penreg._types import Array

MOST_DELETED = 50  # selected rows that the page deletes


class Points(NamedTuple):
    """The drawn rows in a view. A row that is absent from it has NaN for `x`."""

    x: Array
    # Either a fixed second coordinate, or a partial residual: the view's values
    # interpolated at the fractional index `place`, plus `gain` times the residual.
    y: Array | None = None
    place: Array | None = None
    gain: Array | None = None


class View(NamedTuple):
    """One panel, which draws a function of the fit at each entry of `x`."""

    kind: str  # "curve", "curves" (without a band), "levels" or "surface"
    name: str
    across: str
    up: str
    x: Array  # NaN parts one curve from the next
    rows: Points | None
    z: Array | None = None  # a surface is a square grid, with x varying fastest
    labels: Sequence[str] = ()  # of the level at each entry
    dates: tuple[bool, bool] = (False, False)  # which axes are in days since 1970
    figures: Sequence[str] = ()  # lam and edf, as text for each stop


class Deletion(NamedTuple):
    """The hat matrix of the drawn rows is ``u diag(factors[stop]) u'``.

    The drawn functions weigh the rows by ``loadings diag(factors[stop]) u'``.
    """

    u: Array
    factors: Array  # NaN at a stop that these axes do not reproduce
    shrinkage: Array  # 1 - factors if u is square and they keep their digits, or empty
    loadings: Array
    root: Array  # of each row's weight


class FitViews(NamedTuple):
    """The columns of `values` are the entries of each view, and then the traces."""

    views: list[View]
    traced: str  # what the traces are
    traces: list[str]
    values: Array  # a row for each stop, as in the next two
    reach: Array  # the half-width of the band
    resid: Array  # of the drawn rows, as partial residuals use them
    deletion: Deletion | str  # or why the page cannot delete rows
    notes: list[str]
