"""What every solver supplies, and all that a statistic may ask of one.

Everything here is *whitened*: rows are multiplied by the root of their weight,
and rows of zero weight are absent. H is the hat matrix and M = I - H. Solvers
give both sides, because neither can be had accurately from the other: h is tiny
in a large smooth fit, and 1 - h is tiny near interpolation.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from penreg._types import Array, Matrix


class Diagonals(NamedTuple):
    """The vectors, one entry a row, that hold every single-row deletion."""

    h: Array  # diag(H)
    m: Array  # diag(M); exactly 0 where the leverage is 1
    g: Array  # diag(H H)
    c: Array  # diag(M M)
    e: Array  # M y
    me: Array  # M e


class Totals(NamedTuple):
    """The sums that GCV and REML need, for one lam or an array of them."""

    rss: Array
    df_resid: Array
    penalized_rss: Array
    log_det: Array  # log det A - log det+ P, less its limit at infinite lam


class Change(NamedTuple):
    """A refit with other weights, held as an edit of the response.

    Any readout of the refit is ``readout.value - readout.apply(shift)``.
    """

    shift: Array
    rss: float
    df_resid: float
    edf: float


class Undetermined(Exception):
    """The rows that remain do not determine the fit."""

    def __init__(self, rows: Array, diverged: bool = False) -> None:
        self.rows, self.diverged = rows, diverged


class Readout(Protocol):
    """k linear functions L y of the fit: coefficients, predictions, contrasts."""

    @property
    def size(self) -> int: ...

    @property
    def value(self) -> Array: ...

    def part(self, which: slice | Array) -> "Readout":
        """Some of the k functions."""

    def apply(self, v: Array) -> Array:
        """L v."""

    def weights(self) -> Array:
        """L', as a new n-by-k array."""

    def posterior(self, full: bool = False) -> Array:
        """Bayesian variances at unit scale; with `full`, the whole covariance."""

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        """diag(L D L'), where D is I by default; with `full`, the whole matrix."""

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        """For each set of rows, `value` less the value without that set."""


class Smoother(Protocol):
    """The fit at one lam."""

    @property
    def problem(self) -> "Problem": ...

    @property
    def lam(self) -> float: ...

    @property
    def edf(self) -> float: ...

    @property
    def df_resid(self) -> float: ...

    @property
    def rss(self) -> float: ...

    @property
    def diagonals(self) -> Diagonals: ...

    @property
    def largest_factor(self) -> float:
        """The largest eigenvalue of H."""

    def smooth(self, v: Array) -> Array:
        """H v, for a vector or the columns of a matrix."""

    def residualize(self, v: Array) -> Array:
        """M v, likewise."""

    def residual_block(self, rows: Array) -> Array:
        """M[rows, rows]."""

    def readout(self, points: Matrix) -> Readout:
        """The fitted function at these points."""

    def reweight(self, factor: Array) -> Change:
        """The refit with each weight times `factor`; 0 deletes a row."""


class Problem(Protocol):
    """Data and one penalty, prepared once for fits at any lam."""

    @property
    def n(self) -> int: ...

    @property
    def null_dim(self) -> int:
        """The edf at infinite lam."""

    @property
    def rank(self) -> int:
        """The edf at lam = 0."""

    @property
    def log_range(self) -> tuple[float, float]:
        """The logs of the lams beyond which the fit has reached its limits."""

    @property
    def log_step(self) -> float:
        """The spacing of a grid on which to look for minima."""

    def totals(self, lams: Array) -> Totals: ...

    def deleted_mean_square(self, lams: Array) -> Array:
        """The leave-one-out error, over the rows where it exists."""

    def at(self, lam: float) -> Smoother: ...
