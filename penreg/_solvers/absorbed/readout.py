"""Linear functions of a fit whose large factor is absorbed.

A is the penalized Hessian, and C the matrix of points, so that the functions are C b.
`own` is the part of a vector or matrix at the factor's levels, and `rest` the
remainder.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from penreg import _limits
from penreg._blocks import fill_blocks, slices
from penreg._lazy import cached_property
from penreg._matrices.arrowhead import Arrowhead, LevelRows
from penreg._matrices.design import scale_rows, triangle
from penreg._matrices.nonzeros import dense
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers import set_deletion
from penreg._solvers.hessian import ArrowheadHessian
from penreg._solvers.null_space import Estimable
from penreg._solvers.protocol import GroupMoves, Undetermined
from penreg._types import Array, Matrix

_CELLS = 2**23
_MOST_WORK = 20_000_000_000


class AbsorbedReadout(Estimable):
    """A `Readout` of an `AbsorbedSmoother`, at the rows of a CSR matrix."""

    def __init__(
        self, smoother: Any, points: Matrix, hessian: ArrowheadHessian
    ) -> None:
        self._smoother, self._points, self._hessian = smoother, points, hessian
        self.smoother, self.points = smoother, points
        self.size, self._gram = points.shape[0], smoother.equations.gram

    @cached_property
    def _parts(self) -> tuple[Matrix, Matrix]:
        own, rest = self._smoother.problem.design.parts(self._points)
        return own, self._smoother.equations.other_columns(own, rest)

    def _times(self, b: Array) -> Array:
        """C b."""
        own, rest = self._gram.split(b)
        return self._parts[0] @ own + self._parts[1] @ rest

    def _solved(self, which: slice = slice(None)) -> Array:
        """A^-1 C', for some of the points."""
        own, rest = (part[which].T for part in self._parts)
        _limits.check_cells(
            "These functions of a large factor",
            own.shape[0],
            own.shape[1],
            "Ask for fewer.",
            copies=4,
        )
        return self._hessian.solve(self._gram.joined(dense(own), dense(rest)))

    def _in_parts(self, function: Callable[[Array], Array], length: int) -> Array:
        """Map `function` over blocks of A^-1 C'. It holds `length` numbers a column."""
        to_coefficients = self._smoother.equations.to_coefficients
        return self._in_coordinates(lambda s: function(to_coefficients(s)), length)

    def _in_coordinates(self, function: Callable[[Array], Array], length: int) -> Array:
        """`_in_parts`, in the coordinates of the smoother's equations."""
        length += self._points.shape[1]
        _limits.check(
            "These errors of a large factor",
            length * self.size,
            _MOST_WORK,
            "steps",
            "Use summary(), or t_test for some coefficients.",
        )
        parts = progress(slices(self.size, _CELLS // length + 1), "standard errors")
        return np.concatenate([function(self._solved(part)) for part in parts])

    @cached_property
    def _one_level_each(self) -> LevelRows | None:
        """The points, if none has two levels; an arrowhead then gives each variance."""
        if np.diff(self._parts[0].indptr).max(initial=0) > 1:
            return None
        return LevelRows.of(self._gram.block, *self._parts)

    @cached_property
    def pinned_value(self) -> Array:
        problem = self._smoother.problem
        return self._times(self._smoother.b) + problem.level * problem.design.share(
            self._points
        )

    def part(self, which: slice | Array) -> "AbsorbedReadout":
        return AbsorbedReadout(self._smoother, self._points[which], self._hessian)

    def split_posterior(self) -> tuple[Array, Array]:
        (own, rest), hessian = self._parts, self._hessian
        root = (dense(rest) - own @ hessian.ratios) @ hessian.root
        return own.power(2) @ hessian.level_inverse, root

    def apply(self, v: Array) -> Array:
        return self._times(self._smoother.coefficients(v, self._hessian))

    def adjoint(self, a: Array) -> Array:
        return self._smoother.at_rows(
            self._hessian.solve(
                self._gram.joined(*(part.T @ a for part in self._parts))
            )
        )

    def weights(self) -> Array:
        _limits.check_cells(
            "The weights of the rows",
            self._smoother.rows.n,
            self.size,
            "Ask for fewer.",
            more=2 * self._points.shape[1] * self.size,
        )
        rows, root = self._smoother.rows, self._smoother.problem.root
        own, rest = self._gram.split(self._solved())

        def block(b: slice) -> Array:
            product = own[rows.codes[b]]
            product *= rows.values[b, None]
            product += rows.rest[b] @ rest
            product *= root[b, None]
            return product

        # Short blocks stay in the cache while they are summed and scaled.
        out = np.empty((rows.n, self.size))
        for b in slices(rows.n, 2**17 // (self.size + 1) + 16):
            out[b] = block(b)
        return out

    def moved(self, moves: Array) -> Array:
        own, rest = self._smoother.problem.design.parts(self._points)
        levels, others = self._gram.split(moves.T)
        return (own @ levels + rest @ others).T

    def sampling_root(self) -> Array:
        return triangle(self.weights()).T

    def posterior(self, full: bool = False) -> Array:
        if full:
            matrix = self._times(self._solved())
            return (matrix + matrix.T) / 2
        if self._one_level_each is not None:
            return np.maximum(
                self._one_level_each.quadratic_forms(self._hessian.inverse), 0.0
            )
        return self._quadratic(self._gram) + self._in_parts(
            lambda s: self._smoother.penalty @ s**2, 0
        )

    def _quadratic(self, middle: Arrowhead) -> Array:
        """diag(C A^-1 middle A^-1 C')."""
        return self._in_coordinates(lambda s: np.einsum("ij,ij->j", s, middle @ s), 0)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        smoother, rows = self._smoother, self._one_level_each
        many = rows if self.size > 20 and not full else None
        # In aliased coordinates the posterior is too large to subtract from.
        if d is None and many is not None and self._hessian is smoother.hessian:
            return np.maximum(
                self.posterior() - many.quadratic_forms(smoother.squared_bias), 0.0
            )
        middle = (
            self._gram
            if d is None
            else smoother.rows.normal_equations(d * smoother.problem.w)[0]
        )
        if full:
            solved = self._solved()
            if self.size <= len(middle.corner):
                return solved.T @ (middle @ solved)
            matrix = self._times(self._hessian.solve(middle @ solved))
            return (matrix + matrix.T) / 2
        if many is not None:
            return np.maximum(many.quadratic_forms(self._hessian.sandwich(middle)), 0.0)
        return np.maximum(self._quadratic(middle), 0.0)

    def row_forms(self, metric: Matrix, rows: Array) -> Array:
        """diag(L' metric L) at some rows, with no array of rows by levels.

        In the symbols of `smoother`, a row's column of L is U f plus a multiple of its
        level's column of C, where U is the value of the functions along F.
        """
        smoother, hessian, (own, _) = self._smoother, self._hessian, self._parts
        u = self.split_posterior()[1]
        weighted, unit = metric @ u, np.sqrt(hessian.level_inverse)
        levels = (own * (metric @ own)).sum(axis=0) * unit**2
        cross, corner = scale_rows(own.T @ weighted, 2 * unit), u.T @ weighted

        def forms(block: slice) -> Array:
            f, a, codes = smoother.roots(rows[block])
            other = f @ corner + scale_rows(cross[codes], a)
            return a**2 * levels[codes] + np.einsum("ij,ij->i", f, other)

        return fill_blocks(forms, np.empty(len(rows)), len(corner) // 2 + 1)

    def by_group(self, d: Array, groups: Groups) -> Array:
        rows = self._smoother.rows
        summing = groups.summing(d * self._smoother.problem.root)
        if self.size <= len(groups):
            return rows.summed(summing, self._solved())
        scores = self._gram.joined(*map(np.transpose, _sums(summing.tocsr(), rows)))
        return self._times(self._hessian.solve(scores)).T

    def paired(self, d: Array, sets: RowSets, full: bool = False) -> Array:
        def pairs(solved: Array) -> Array:
            if not isinstance(sets, Groups):
                return sets.pairs(scale_rows(self._smoother.at_rows(solved), d), full)
            sums = self._smoother.rows.summed(
                sets.summing(d * self._smoother.problem.root), solved
            )
            return sums.T @ sums if full else np.square(sums).sum(axis=0)

        return pairs(self._solved()) if full else self._in_coordinates(pairs, len(sets))

    def group_moves(
        self, groups: Groups, mix: Array | None = None, full: bool = False
    ) -> GroupMoves:
        smoother = self._smoother
        a, own = set_deletion.solved_weights(smoother, self, groups, mix, full)
        return GroupMoves(
            own, lambda which: smoother.group_roots(a[:, which.start], groups)
        )

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        smoother, sets, solved = self._smoother, np.asarray(sets), self._solved()
        out = np.empty((len(sets), self.size))
        size, least = sets.shape[1], 1e-11 * self.sandwich()
        for part in progress(
            slices(
                len(sets), _CELLS // (size * (size + smoother.rows.rest.shape[1])) + 1
            ),
            "deleting sets",
        ):
            rows = sets[part]
            d, null_space, lost = set_deletion.by_blocks(
                smoother.blocks(rows), smoother.diagonals.e[rows]
            )
            out[part] = self._over_sets(rows, d, solved)
            if lost:
                unknown = self._over_sets(rows, null_space, solved) ** 2 > least
                if unknown.all(axis=1).any():
                    raise Undetermined(rows[unknown.all(axis=1).argmax()])
                out[part][unknown] = np.nan
        return out

    def _over_sets(self, rows: Array, v: Array, solved: Array) -> Array:
        """For each set of `rows`, the functions applied to its row of v."""
        smoother, starts = self._smoother, rows.shape[1] * np.arange(len(rows) + 1)
        entries = (v * smoother.problem.root[rows]).ravel(), rows.ravel(), starts
        return smoother.rows.summed(
            sparse.csr_array(entries, (len(rows), smoother.rows.n)), solved
        )


def _sums(summing: Matrix, rows: LevelRows) -> tuple[Array, Array]:
    """``summing @ X``, at the levels and at the other columns."""
    entries = rows.values, rows.codes, np.arange(rows.n + 1)
    own = sparse.csr_array(entries, (rows.n, rows.block.stop - rows.block.start))
    return dense(summing @ own), dense(summing @ rows.rest)
