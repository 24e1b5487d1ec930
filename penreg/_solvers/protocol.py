"""The interface between the linear solvers and the statistics built on them.

Everything here is *whitened*: rows are multiplied by the root of their weight,
and rows of zero weight are absent. H is the hat matrix and M = I - H. Solvers
give both sides, because neither can be had accurately from the other: h is tiny
in a large smooth fit, and 1 - h is tiny near interpolation.

X is the design, P the penalty matrix times lam, and A = X'X + P, so that H = X A^-1 X'.
The coefficients are b = A^-1 X'y, and the residuals e = M y.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from penreg._matrices.sets import Groups, RowSets
from penreg._solvers.null_space import NullSpace
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError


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


class SetFits(NamedTuple):
    """The residuals after deleting each of some sets, with an entry for each row."""

    d: Array  # the row's residual under the fit without its set
    # If a set's block of M is singular, d comes from its pseudo-inverse.
    null_space: Array  # within each set, a generic vector in the block's null space
    lost: int  # the total dimension of those null spaces


Roots = list[tuple[int, Any]]  # signs, and matrices Y with a row for each group


class GroupMoves(NamedTuple):
    """How the shifts of k functions vary together, as each group is left out.

    Without group g, a function with weights z shifts by ``a_g'e_g``, where
    ``a_g = M_gg^+ z_g``. Under unit noise the shifts have the covariances
    ``a_g'(M M)_gh a_h``: that is diag(own), less the signed sum of Y Y' over the roots.
    """

    own: Array  # a_g'a_g, k by groups; with `full`, k by k by groups
    roots: Callable[[slice], Roots]  # of up to `stack` functions, stacked if several
    stack: int = 1
    exact: bool = True


class Undetermined(Exception):
    """The rows that remain do not determine the fit."""

    def __init__(self, rows: Array, diverged: bool = False) -> None:
        self.rows, self.diverged = rows, diverged


class LinearMap(Protocol):
    """A k-by-n matrix L that is never formed."""

    @property
    def size(self) -> int: ...

    def apply(self, v: Array) -> Array:
        """L v."""

    def adjoint(self, a: Array) -> Array:
        """L'a."""

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        """diag(L D L'), where D is I by default; with `full`, the whole matrix."""


class Readout(LinearMap, Protocol):
    """k linear functions L y of the fit: coefficients, predictions, contrasts."""

    @property
    def value(self) -> Array: ...

    def part(self, which: slice | Array) -> "Readout":
        """The readout of some of the k functions."""

    def weights(self) -> Array:
        """L', as a new n-by-k array."""

    def moved(self, moves: Array) -> Array:
        """For each of the `moves` of some `Refits`, how far `value` falls."""

    def sampling_root(self) -> Array:
        """Some F with F F' = L L', the sampling covariance at unit scale."""

    def posterior(self, full: bool = False) -> Array:
        """Bayesian variances at unit scale; with `full`, the whole covariance."""

    def split_posterior(self) -> tuple[Array, Array]:
        """For some coefficients, d and F with ``posterior(True) = diag(d) + F F'``."""

    def paired(self, d: Array, sets: RowSets, full: bool = False) -> Array:
        """The sandwich whose meat has d_i d_j for rows that are left out together."""

    def by_group(self, d: Array, groups: Groups) -> Array:
        """For each group, L applied to d at its rows."""

    def group_moves(
        self, groups: Groups, mix: Array | None = None, full: bool = False
    ) -> GroupMoves:
        """The `GroupMoves` of the functions, or of `mix` times them.

        With `full`, they cover every pair of functions.
        """

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        """For each set of rows, `value` less the value without that set.

        It is NaN where the other rows do not determine the value.
        """


class Smoother(Protocol):
    """A weighted least-squares fit at one lam. It knows nothing of families."""

    null_space: NullSpace | None  # of aliased columns; a readout along it is NaN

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
    def second_moments(self) -> tuple[float, float]:
        """tr(H H), and |H e|^2."""

    @property
    def largest_factor(self) -> float:
        """The largest eigenvalue of H in a penalized direction."""

    @property
    def factors(self) -> Array:
        """The shrinkage factors, or eigenvalues of H. A smoothing spline has none."""

    @property
    def column_edf(self) -> Array:
        """diag(A^-1 X'X), the effective degrees of freedom of each coefficient."""

    def column_gram(self, columns: slice) -> Array:
        """X'X of some columns, which are centred if there is an intercept."""

    @property
    def row_cost(self) -> int:
        """About how many multiplications `diagonals` takes for a row, at a new lam."""

    @property
    def cheap_rows(self) -> int:
        """For how many rows `residual_block` is quick."""

    def smooth(self, v: Array) -> Array:
        """H v, for a vector or the columns of a matrix."""

    def residualize(self, v: Array) -> Array:
        """M v, for a vector or the columns of a matrix."""

    def residual_block(self, rows: Array) -> Array:
        """M[rows, rows]."""

    def hat_root(self, rows: Array) -> Array:
        """Some F with F F' = H[rows, rows]."""

    @property
    def root_rows(self) -> int:
        """For how many rows `hat_root` is affordable."""

    def without_sets(self, sets: RowSets) -> SetFits: ...

    def without_own_effects(self, sets: RowSets, d: Array) -> Array:
        """The `d` of `without_sets`, damped in directions of leverage near 1.

        It does not jump as a penalty on a set's own effect leaves zero, as `d` does.
        """

    def group_cost(self, groups: Groups) -> float:
        """About how many multiplications `group_moves` takes for a function."""

    def group_cells(self, groups: Groups) -> int:
        """About how many numbers `group_moves` holds for a function."""

    def group_scales(self, groups: Groups, d: Array) -> Array:
        """The scale without each group, given the `d` of `without_sets`."""

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> "QuickError | None":
        """For many rows, an approximate leave-set-out error at other lams, or None."""

    def readout(self, points: Matrix) -> Readout:
        """The fitted function at these points."""

    def reweight(self, factor: Array) -> Change:
        """The refit with each weight times `factor`; 0 deletes a row."""

    def coordinates(self, metric: str) -> LinearMap:
        """L, such that a refit's shift moves the fit by the distance |L shift|.

        "fit" is the metric X'X, "design" the same without weights, and "cov" the
        inverse of the unit-scale sampling covariance.
        """

    def smooth_under(self, ratio: Array) -> Callable[[Array], Array]:
        """The product with ``X (X' diag(ratio) X + P)^-1 X'``."""


# The cross-validation error, from a smoother and its deviance (None means the rss). It
# may be approximate, and is None for a smoother that it cannot serve.
QuickError = Callable[[Smoother, float | None], float | None]


class Piecewise(Protocol):
    """A fit that is a piecewise polynomial in one variable."""

    @property
    def curve(self) -> Any:
        """The fitted curve, as a scipy PPoly."""


class Problem(Protocol):
    """Observations and one penalty, prepared once for fits at any lam."""

    @property
    def n(self) -> int: ...

    @property
    def weights(self) -> Array | None:
        """The weights by whose roots the rows were whitened."""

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
    def free_log_det(self) -> float:
        """log det X'X of the unpenalized columns; 0 for a spline, which has none."""

    @property
    def log_step(self) -> float:
        """The spacing of a grid on which to look for minima."""

    def totals(self, lams: Array) -> Totals: ...

    def deleted_mean_square(self, lams: Array) -> Array:
        """The leave-one-out error, over the rows where it exists."""

    def at(self, lam: float) -> Smoother: ...


def require_spare_rows(problem: Problem) -> None:
    if problem.n <= problem.null_dim:
        raise IdentifiabilityError(
            f"There are too few rows: {problem.n} leave no residual once the "
            f"{problem.null_dim} unpenalized coefficients are fitted."
        )
