"""The fit of a design with one large factor, in time linear in its levels.

The symbols are those of `protocol`. The hat matrix is H = E E' + F F', where E has a
column for each level and one entry in a row, and F has a column for each other
coefficient.
"""

import copy
import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from penreg import _limits, _thresholds
from penreg._blocks import slices
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import Arrowhead, LevelDesign
from penreg._matrices.design import scale_rows, weighted_mean, white_noise
from penreg._matrices.sets import Groups, RowSets
from penreg._matrices.structured import StructuredDesign
from penreg._progress import progress
from penreg._solvers import set_deletion
from penreg._solvers.absorbed.equations import (
    MOST_CONDITION,
    AliasedEquations,
    Aliases,
    Equations,
    added,
)
from penreg._solvers.absorbed.group_sums import GroupSums
from penreg._solvers.absorbed.level_blocks import LevelBlocks
from penreg._solvers.absorbed.readout import AbsorbedReadout
from penreg._solvers.base import BaseSmoother
from penreg._solvers.deviance import AbsorbedDeviance
from penreg._solvers.hessian import NULL_EIGENVALUE, ArrowheadHessian
from penreg._solvers.protocol import (
    Change,
    Diagonals,
    QuickError,
    Roots,
    SetFits,
    Smoother,
    Totals,
    Undetermined,
)
from penreg._types import Array, Matrix

_RIGID = 1e30  # a penalty of this times x'x holds a coefficient at zero
_EXTREME = 1e-6  # 1 - h, below which the subtraction has lost too many digits
_CANCELLED = 1e-3  # a difference this much smaller than its terms is computed afresh
_KEPT_CELLS = 2**23  # of F, up to which the groups' factorizations are kept


class AbsorbedProblem:
    """A `Problem` that factorizes the arrowhead X'WX + P anew for each lam."""

    log_step = 0.75

    def __init__(
        self,
        design: LevelDesign,
        response: Array,
        weights: Array | None,
        penalty: Array,
    ) -> None:
        self.design, self.rows = design, design.rows
        self.weights, self.penalty = weights, penalty
        self.n = self.rows.n
        self.w = np.ones(self.n) if weights is None else weights
        self.root = np.sqrt(self.w)
        self.level = (
            0.0 if design.intercept is None else weighted_mean(response, weights)
        )
        self.y = response - self.level
        gram, (xtwy,) = self.rows.normal_equations(self.w, self.w * self.y)
        self._ytwy = ytwy = float(self.w @ self.y**2)
        self.sums = AbsorbedDeviance(gram, xtwy, ytwy, self.n, penalty[None])
        # The twins of `with_penalty` share this, and it refers to none of them.
        self._aliases = functools.cache(
            functools.partial(Aliases, self.rows, gram, self.root)
        )

    def with_penalty(self, penalty: Array) -> "AbsorbedProblem":
        twin = copy.copy(self)
        twin.penalty = penalty
        vars(twin).pop("free_log_det", None)
        return twin

    @property
    def null_dim(self) -> int:
        return int((self.penalty == 0).sum())

    @cached_property
    def rank(self) -> int:
        plain = ArrowheadHessian(self.sums.gram, 0 * self.penalty)
        return int(
            (plain.level_inverse > 0).sum()
            + (plain.spectrum[0] > NULL_EIGENVALUE).sum()
        )

    @property
    def log_range(self) -> tuple[float, float]:
        sizes = self.sums.column_sizes
        used = (self.penalty > 0) & (sizes > 0)
        balance = sizes[used] / self.penalty[used] if used.any() else np.ones(1)
        return float(np.log(1e-6 * balance.min())), float(np.log(1e7 * balance.max()))

    def total(self, lam: float) -> Array:
        """The diagonal of P at this lam, capped so that it stays finite."""
        rigid = _RIGID * (self.sums.column_sizes + 1e-30)
        return np.minimum(self.penalty * min(lam, 1e200), rigid)

    @cached_property
    def free_log_det(self) -> float:
        rigid = self.total(np.inf)
        return ArrowheadHessian(self.sums.gram, rigid).log_det - float(
            np.log(rigid[rigid > 0]).sum()
        )

    def hessian(self, lam: float) -> ArrowheadHessian:
        return ArrowheadHessian(self.sums.gram, self.total(lam), pseudo=lam < 1e-200)

    def equations(self, lam: float) -> Equations:
        """The normal equations, in coordinates that suit this lam."""
        sums, penalty, limit = self.sums, self.total(lam), lam < 1e-200
        plain = Equations(self.rows, sums.gram, sums.xtwy, penalty, limit)
        if limit or plain.hessian.condition <= MOST_CONDITION:
            return plain
        if not len((aliases := self._aliases()).pinned):
            return plain
        other = AliasedEquations(aliases, sums.xtwy, penalty)
        return other if other.hessian.condition < plain.hessian.condition else plain

    def totals(self, lams: Array) -> Totals:
        found = []
        for lam in lams:
            equations = self.equations(lam)
            hessian, penalty = equations.hessian, equations.penalty
            c = hessian.solve(equations.xtwy)
            rss = self._ytwy - c @ (2 * equations.xtwy - equations.gram @ c)
            rss = max(rss, 1e-15 * self._ytwy, 1e-300)
            edf = (
                self.rank
                if lam < 1e-200
                else len(penalty) - penalty @ equations.variances(hessian)
            )
            with np.errstate(divide="ignore"):
                log_det = (
                    hessian.log_det
                    - np.log(penalty[self.penalty > 0]).sum()
                    - self.free_log_det
                )
            found.append((rss, self.n - edf, rss + equations.roughness(c), log_det))
        return Totals(*np.array(found).T)

    def deleted_mean_square(self, lams: Array) -> Array:
        found = (self.at(lam).diagonals for lam in lams)
        return np.array(
            [np.mean(np.square(d.e[d.m > 0] / d.m[d.m > 0])) for d in found]
        )

    def at(self, lam: float) -> "AbsorbedSmoother":
        return AbsorbedSmoother(self, lam)


class AbsorbedSmoother(BaseSmoother):
    """A `Smoother` whose products are solves with an `ArrowheadHessian`.

    Its `rows`, `factored` Hessian and `b` are in the coordinates of its `equations`.
    """

    problem: AbsorbedProblem
    cheap_rows = 1000

    def __init__(
        self,
        problem: AbsorbedProblem,
        lam: float,
        with_axes: Callable[[], Smoother] | None = None,
    ) -> None:
        """`with_axes` makes the dense solver's smoother, for the eigenvalues of H."""
        self._with_axes = with_axes
        self.problem, self.lam, self.equations = problem, lam, problem.equations(lam)
        self.rows, self.factored = self.equations.rows, self.equations.hessian
        self.penalty = self.equations.penalty
        self.row_cost = self.rows.p
        self._kept: tuple[RowSets | None, dict[int, LevelBlocks]] = None, {}
        if self.rows.p <= 1_500:
            self.root_rows = int(2e7 // self.rows.p)

    @cached_property
    def hessian(self) -> ArrowheadHessian:
        """A in the coefficients themselves, which is how IRLS works."""
        if isinstance(self.equations, AliasedEquations):
            return self.problem.hessian(self.lam)
        return self.factored

    @cached_property
    def b(self) -> Array:
        """The coefficients. One step of refinement restores the digits X'X loses."""
        p, b = self.problem, self.factored.solve(self.equations.xtwy)
        scores = self.rows.transpose_times(p.w * (p.y - self.rows.times(b)))
        return b + self.factored.solve(scores - self.equations.penalize(b))

    @cached_property
    def _resid(self) -> Array:
        return self.problem.root * (self.problem.y - self.rows.times(self.b))

    @cached_property
    def rss(self) -> float:
        return float(self._resid @ self._resid)

    @cached_property
    def column_edf(self) -> Array:
        return 1 - self.penalty * self.equations.variances(self.factored)

    @cached_property
    def edf(self) -> float:
        return float(self.problem.rank if self.lam < 1e-200 else self.column_edf.sum())

    @property
    def df_resid(self) -> float:
        return self.problem.n - self.edf

    @cached_property
    def factors(self) -> Array:
        assert self._with_axes is not None
        return self._with_axes().factors

    @cached_property
    def largest_factor(self) -> float:
        from scipy.sparse.linalg import LinearOperator, eigsh

        problem, equations = self.problem, self.equations
        if problem.null_dim == self.rows.p or self.lam == np.inf:
            return 0.0
        if self.lam < 1e-200:
            return float(problem.rank > problem.null_dim)
        root, penalized = np.sqrt(self.penalty), self.penalty > 0

        def product(v: Array) -> Array:
            """(2 I - P^1/2 A^-1 P^1/2) v, whose eigenvalues are 1 + the factors."""
            c = self.factored.solve(equations.to_scores(root * v))
            return (1 + penalized) * v - root * equations.to_coefficients(c)

        operator = LinearOperator((len(root),) * 2, product, dtype=float)
        top = eigsh(operator, 1, v0=white_noise(len(root)), tol=1e-12)[0][0]
        return float(np.clip(top - 1, 0, 1))

    def column_gram(self, columns: slice) -> Array:
        gram, j = self.problem.sums.gram, self.problem.design.intercept
        chosen = np.arange(self.rows.p)[columns]
        product = gram @ (np.arange(self.rows.p)[:, None] == chosen).astype(float)
        if j is None:
            return product[chosen]
        return product[chosen] - np.outer(product[j], product[j]) / gram.diagonal()[j]

    @cached_property
    def squared_bias(self) -> Arrowhead:
        """A^-1 P A^-1: the Bayesian covariance less the sampling one."""
        return self.factored.sandwich(self.penalty)

    @cached_property
    def diagonals(self) -> Diagonals:
        w, e = self.problem.w, self._resid.copy()
        h = np.clip(w * self.rows.quadratic_forms(self.factored.inverse), 0, 1)
        h_less_g = np.zeros_like(h)
        if self.penalty.any():
            bias = w * self.rows.quadratic_forms(self.squared_bias)
            h_less_g = np.clip(bias, 0, h * (1 - h))
        m, rows = 1 - h, self.rows
        singleton = np.bincount(rows.codes, rows.values != 0)[rows.codes] == 1
        singleton &= (rows.values != 0) & (self.penalty[rows.block][rows.codes] == 0)
        m[singleton] = 0.0
        extreme = np.flatnonzero((m < _EXTREME) & ~singleton)
        for part in slices(len(extreme), 2**22 // rows.n + 1):
            self._recover_digits(extreme[part], m, h_less_g, e)
        unit_leverage = m == 0
        h[extreme] = 1 - m[extreme]
        h[unit_leverage], h_less_g[unit_leverage], e[unit_leverage] = 1.0, 0.0, 0.0
        return Diagonals(
            h, m, h - h_less_g, m - h_less_g, e, self.residualize(e) * ~unit_leverage
        )

    def _recover_digits(self, rows: Array, m: Array, h_less_g: Array, e: Array) -> None:
        """Recompute 1 - h, h - g and e at leverages near 1, without cancellation.

        With s = A^-1 x, h (1 - h) is s'P s plus the squares of the rest of the row of
        H; and H e is s'P b.
        """
        own, impulses = (rows, np.arange(len(rows))), np.zeros((len(m), len(rows)))
        impulses[own] = 1.0
        s = self.coefficients(impulses, self.factored)
        others = self.at_rows(s)
        h, others[own] = others[own], 0.0
        h_less_g[rows] = self.equations.roughness(s)
        exact_m = (np.square(others).sum(axis=0) + h_less_g[rows]) / h
        # Rounding alone leaves about this much at a row of leverage exactly 1.
        noise = 1e-15 * min(self.factored.condition, 1 / NULL_EIGENVALUE)
        m[rows] = exact_m * (
            exact_m > np.maximum(noise, np.abs(1 - h - exact_m)) ** 2 * 1e4
        )
        e[rows] = (self.equations.penalize(self.b) @ s - self._resid @ others) / h

    def coefficients(self, v: Array, hessian: ArrowheadHessian) -> Array:
        """A^-1 X'v, the coefficients for a whitened response v."""
        return hessian.solve(
            self.rows.transpose_times(scale_rows(v, self.problem.root))
        )

    def at_rows(self, b: Array) -> Array:
        """X b, whitened."""
        return scale_rows(self.rows.times(b), self.problem.root)

    def smooth(self, v: Array) -> Array:
        return self.at_rows(self.coefficients(v, self.factored))

    def smooth_under(self, ratio: Array) -> Callable[[Array], Array]:
        gram, _ = self.rows.normal_equations(self.problem.w * ratio)
        hessian = self.equations.factorize(gram)
        return lambda v: self.at_rows(self.coefficients(v, hessian))

    def residualize(self, v: Array) -> Array:
        return v - self.smooth(v)

    @cached_property
    def _level_roots(self) -> Array:
        return self.factored.ratios @ self.factored.root

    @cached_property
    def _column_roots(self) -> Array:
        """The matrix that takes `LevelRows.levels_first` to F, before weighting."""
        return np.vstack([-self._level_roots, self.factored.root])

    def roots(self, rows: Array) -> tuple[Array, Array, Array]:
        """The rows of F, the entries a of E, and the level of each row.

        H_ij is f_i'f_j, plus a_i a_j within a level.
        """
        at, codes = rows.ravel(), self.rows.codes[rows]
        root = self.problem.root[rows]
        if sparse.issparse(self.rows.rest):  # one product writes the wide F only once
            f = self.rows.levels_first[at] @ self._column_roots
        else:
            f = self.rows.rest.take(at, axis=0) @ self.factored.root
            own = self._level_roots.take(codes.ravel(), axis=0)
            f -= np.multiply(own, self.rows.values[at, None], out=own)
        f = f.reshape(*rows.shape, f.shape[1])
        if self.problem.weights is not None:
            f *= root[..., None]
        a = root * self.rows.values[rows] * np.sqrt(self.factored.level_inverse[codes])
        return f, a, codes

    def blocks(self, sets: Array) -> Array:
        """M[J, J], for a stack of sets of one size."""
        f, a, codes = self.roots(sets)
        shared = (codes[:, :, None] == codes[:, None]) * a[:, :, None] * a[:, None]
        blocks = -f @ f.transpose(0, 2, 1) - shared
        own = np.arange(sets.shape[1])
        blocks[:, own, own] = self.diagonals.m[sets]
        return blocks

    def residual_block(self, rows: Array) -> Array:
        return self.blocks(rows[None])[0]

    def hat_root(self, rows: Array) -> Array:
        f, a, codes = self.roots(rows)
        present, which = np.unique(codes, return_inverse=True)
        _limits.check_cells(
            "The levels of these rows", len(rows), len(present), "Use smaller groups."
        )
        return np.hstack([f, (which[:, None] == np.arange(len(present))) * a[:, None]])

    @property
    def _block_rows(self) -> int:
        """The largest set that is solved by its block of M, not by a root of H."""
        return max(_thresholds.SET_BLOCK_ROWS, self.rows.rest.shape[1])

    def _level_blocks(self, sets: RowSets, rows: Array) -> LevelBlocks | None:
        """The blocks of a stack of `sets`, unless they are as cheap to form whole.

        A jackknife solves with them for its residuals, its scale and its df, so those
        of the latest groups are kept.
        """
        width = self.rows.rest.shape[1]
        if rows.shape[1] <= width + 2:
            return None
        if not isinstance(sets, Groups) or self.rows.n * width > _KEPT_CELLS:
            return LevelBlocks(*self.roots(rows))
        owner, kept = self._kept
        if owner is not sets:
            self._kept = _, kept = sets, {}
        if (first := int(rows[0, 0])) not in kept or len(kept[first].least) != len(
            rows
        ):
            kept[first] = LevelBlocks(*self.roots(rows))
        return kept[first]

    def without_sets(self, sets: RowSets) -> SetFits:
        def solve(rows: Array) -> tuple[Array, Array, int]:
            if (blocks := self._level_blocks(sets, rows)) is None:
                return whole(rows)
            d = blocks.solve(self._resid[rows][..., None])[..., 0]
            null_space, nullity = blocks.null_spaces()
            doubtful, lost = blocks.least < _EXTREME, 0
            if doubtful.any():
                d[doubtful], null_space[doubtful], lost = whole(rows[doubtful])
            return d, null_space, lost + int(nullity[~doubtful].sum())

        def whole(rows: Array) -> tuple[Array, Array, int]:
            e = self.diagonals.e
            if rows.shape[1] <= self._block_rows:
                return set_deletion.by_blocks(self.blocks(rows), e[rows])
            d, null_space, lost = zip(
                *(
                    set_deletion.by_roots(self.hat_root(own)[None], e[own][None])
                    for own in rows
                ),
                strict=True,
            )
            return np.vstack(d), np.vstack(null_space), sum(lost)

        return set_deletion.each_set(sets, self.rows.rest.shape[1] + 10, solve)

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> QuickError | None:
        plain = not isinstance(self.equations, AliasedEquations)
        if plain and fixed_weights and isinstance(sets, Groups):
            return GroupSums(self, self._resid, sets)
        return None

    def without_own_effects(self, sets: RowSets, d: Array) -> Array:
        width = self.rows.rest.shape[1] + 10
        stacks = (self._level_blocks(sets, sets.rows(*b)) for b in sets.batches(width))
        if self._kept[0] is sets and all(
            blocks and blocks.least.min() >= set_deletion.OWN_EFFECT
            for blocks in stacks
        ):
            return d
        return set_deletion.without_own_effects(self, sets, d)

    def solve_sets(self, sets: RowSets, v: Array, floor: float = 0.0) -> Array:
        """M[J, J]^+ v_J for every set, with eigenvalues raised to `floor`."""

        def solve(rows: Array, v: Array) -> Array:
            if (blocks := self._level_blocks(sets, rows)) is None:
                return whole(rows, v)
            out, doubtful = blocks.solve(v), blocks.least < max(floor, _EXTREME)
            if doubtful.any():
                out[doubtful] = whole(rows[doubtful], v[doubtful])
            return out

        def whole(rows: Array, v: Array) -> Array:
            if rows.shape[1] <= self._block_rows:
                return set_deletion.solve_blocks(self.blocks(rows), v, floor)
            return np.vstack(
                [
                    set_deletion.solve_roots(
                        self.hat_root(own)[None], part[None], floor
                    )
                    for own, part in zip(rows, v, strict=True)
                ]
            )

        # With few columns in v, the stacks are those that `without_sets` has kept.
        width = self.rows.rest.shape[1] + max(10 - v.shape[1], 0)
        return set_deletion.solve_each(sets, v, width, solve)

    def group_cost(self, groups: Groups) -> float:
        width = self.rows.rest.shape[1] + 10
        return 20 * self.rows.n * width + 4 * len(groups) * width**2 + 4e6

    def group_cells(self, groups: Groups) -> int:
        return self.rows.n

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Array]:
        """diag(E'E), E'F over the levels' norms, and a Cholesky root of 2 I - F'F."""
        gram, unit = self.equations.gram, self.factored.level_inverse
        root = self.factored.root
        if not self.penalty.any():  # H is a projection, so [E F] is orthonormal
            cross = np.zeros_like(self._level_roots)
            return gram.levels * unit, cross, np.eye(root.shape[1])
        by_level = gram.border @ root - scale_rows(self._level_roots, gram.levels)
        square = (
            root.T @ (gram.corner @ root - gram.border.T @ self._level_roots)
            - self._level_roots.T @ by_level
        )
        lower = np.linalg.cholesky(2 * np.eye(len(square)) - square)
        return gram.levels * unit, scale_rows(by_level, unit), lower

    def group_roots(self, a: Array, groups: Groups) -> Roots:
        """The roots of `GroupMoves`, for one column a."""
        rows, (own, cross, lower) = self.rows, self._overlaps
        weighted, unit = a * self.problem.root, np.sqrt(self.factored.level_inverse)
        levels = sparse.csr_array(
            (weighted * rows.values, (groups.codes, rows.codes)),
            (len(groups), len(unit)),
        )
        rest = groups.summing(weighted).tocsr() @ rows.rest
        f = rest @ self.factored.root - levels @ self._level_roots
        # In 2 H - H H, the products of E and F are written as a difference of squares.
        mixed = linalg.solve_triangular(lower, (levels @ cross).T, lower=True).T
        levels.data *= (unit * np.sqrt(2 - own))[levels.indices]
        if 4 * levels.nnz > np.prod(levels.shape):  # the groups cross the levels
            levels = levels.toarray()
        return [(1, levels), (1, f @ lower - mixed), (-1, mixed)]

    def group_scales(self, groups: Groups, d: Array) -> Array:
        """Each group's block of B = H - H H gives its rss and edf without a refit."""
        *_, e, me = self.diagonals
        rss = self.rss + groups.totals(d * (e - 2 * me))
        df, least = self.df_resid - groups.sizes, np.zeros(len(groups))
        batches = groups.batches(self.rows.rest.shape[1] + 10)
        for which, size in progress(batches, "deleting groups"):
            rows = groups.rows(which, size)
            square, edf_lost, least[which] = self._bias_of_sets(groups, rows, d[rows])
            rss[which] -= square
            df[which] += edf_lost
        doubtful = np.flatnonzero((least < _EXTREME) | (rss < _CANCELLED * self.rss))
        scores = self.rows.transpose_times(self.problem.root * self._resid)
        for g in progress(doubtful.tolist(), "refitting without groups"):
            rss[g], df[g] = (
                self._downdated(groups.members(g), scores)
                or self._reweighted(groups.codes != g, pseudo=True)[1:3]
            )
        return rss / np.where(df > 1e-8, df, np.nan)

    @cached_property
    def _bias_parts(self) -> tuple[Array, Array, Array]:
        """s, C and Q in ``H - H H = E diag(s) E' + E C F' + F C'E' + F Q F'``."""
        hessian, gram = self.factored, self.equations.gram
        axes = gram.joined(-self._level_roots, hessian.root)
        penalized, unit = self.equations.penalize(axes), hessian.level_inverse
        cross = scale_rows(gram.split(penalized)[0], np.sqrt(unit))
        return gram.split(self.penalty)[0] * unit, cross, axes.T @ penalized

    def _bias_of_sets(
        self, groups: Groups, rows: Array, d: Array
    ) -> tuple[Array, Array, Array]:
        """For a stack of groups, d'B d, the edf lost, and `LevelBlocks.least`.

        The edf lost is tr(M^+ B) on the group, plus the nullity of that block of M.
        """
        (f, a, codes), (s, cross, corner) = self.roots(rows), self._bias_parts
        # On a group, B is E diag(s) E' + u f' + f u'.
        u = (f.reshape(rows.size, -1) @ (corner / 2)).reshape(f.shape)
        u += a[..., None] * cross[codes]
        if (blocks := self._level_blocks(groups, rows)) is not None:
            square, edf_lost = blocks.level_square(d, s), blocks.edf_lost(u, s)
            square += 2 * ((d[:, None] @ u) * (d[:, None] @ f)).sum(axis=(1, 2))
            return square, edf_lost, blocks.least
        shared = (codes[:, :, None] == codes[:, None]) * a[:, :, None] * a[:, None]
        ft = f.transpose(0, 2, 1)
        # Only quadratic forms of B are taken, so it need not be made symmetric.
        bias = shared * s[codes][:, None] + 2 * (u @ ft)
        vectors, inverse, null = set_deletion.pseudo_inverse(
            np.eye(rows.shape[1]) - shared - f @ ft
        )
        shares = (vectors * (bias @ vectors)).sum(axis=1)
        return (
            np.einsum("si,sij,sj->s", d, bias, d),
            (shares * inverse + null).sum(axis=1),
            1 / inverse.max(axis=1, initial=1.0),
        )

    def _downdated(self, rows: Array, scores: Array) -> tuple[float, float] | None:
        """The rss and its df without some rows, by taking them from the sums.

        `scores` is X'e. The result is None if a subtraction loses too many digits.
        """
        p, whole, e = self.problem, self.equations.gram, self._resid[rows]
        taken, (own,) = self.rows[rows].normal_equations(p.w[rows], p.root[rows] * e)
        gram, scores, sizes = added(whole, taken, -1.0), scores - own, whole.diagonal()
        left = gram.diagonal()
        kept = left > 1e-14 * sizes  # other columns are zero outside these rows
        if (left < _CANCELLED * sizes)[kept].any():
            return None
        (levels, rest), scores = gram.split(kept), scores * kept
        gram = Arrowhead(
            gram.block,
            gram.levels * levels,
            gram.border * np.outer(levels, rest),
            gram.corner * np.outer(rest, rest),
        )
        step, edf = self._step(gram, scores, None)
        rss = self.rss - e @ e - step @ (2 * scores - gram @ step)
        return (rss, p.n - len(rows) - edf) if rss > _CANCELLED * self.rss else None

    def readout(self, points: Matrix) -> "AbsorbedReadout":
        points = points.sparse() if isinstance(points, StructuredDesign) else points
        return AbsorbedReadout(self, sparse.csr_array(points), self.factored)

    def reweight(self, factor: Array) -> Change:
        return self._reweighted(factor, pseudo=False)

    def _reweighted(self, factor: Array, pseudo: bool) -> Change:
        """The refit. With `pseudo`, a singular one takes a generalized inverse."""
        p = self.problem
        gram, (scores,) = self.rows.normal_equations(
            p.w * factor, p.root * factor * self._resid
        )
        step, edf = self._step(gram, scores, None if pseudo else factor != 1)
        resid = self._resid - self.at_rows(step)
        return Change(
            (1 - factor) * resid,
            float(factor @ resid**2),
            np.count_nonzero(factor) - edf,
            edf,
        )

    def _step(
        self, gram: Arrowhead, scores: Array, changed: Array | None
    ) -> tuple[Array, float]:
        """The move of `b`, and the edf, when X'X and X'e are replaced by these.

        If that is singular, the `changed` rows are blamed. Without them, a generalized
        inverse is taken.
        """
        equations, rank = self.equations, self.rows.p
        hessian = equations.factorize(gram)
        if hessian.condition > 1 / NULL_EIGENVALUE:
            if changed is not None:
                raise Undetermined(np.flatnonzero(changed))
            hessian = equations.factorize(gram, pseudo=True)
            rank = np.count_nonzero(hessian.level_inverse) + hessian.root.shape[1]
        edf = rank - float(self.penalty @ equations.variances(hessian))
        return hessian.solve(scores - equations.penalize(self.b)), edf
