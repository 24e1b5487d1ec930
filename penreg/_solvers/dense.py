"""The fit of a dense problem at one lam."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from penreg._blocks import fill_blocks, slices
from penreg._progress import progress
from penreg._solvers.protocol import Change, Diagonals, Undetermined
from penreg._solvers.rows import scale_rows
from penreg._solvers.spectrum import snap
from penreg._types import Array, Matrix

if TYPE_CHECKING:
    from penreg._solvers.spectrum import Spectrum

_SINGULAR = 1e-12  # least eigenvalue of a unit-scale system that is still solved


class DenseFit:
    """A `Smoother` with ``H = U diag(delta) U'``."""

    def __init__(self, problem: "Spectrum", lam: float) -> None:
        self.problem, self.lam, self.u = problem, lam, problem.u
        lams = np.array([lam])
        (self.delta,), (self.lost,) = problem.factors(lams)
        totals = problem.totals(lams)
        self.edf = float(self.delta.sum())
        self.df_resid, self.rss = float(totals.df_resid[0]), float(totals.rss[0])
        self.largest_factor = float(self.delta.max(initial=0))
        self.position = self.delta * problem.scores

    @cached_property
    def diagonals(self) -> Diagonals:
        delta, lost = self.delta, self.lost
        h, m, g, c, e, me = self.problem.row_sums(
            np.stack([delta, lost, delta**2, lost**2]),
            np.stack([lost, lost**2]) * self.problem.scores,
        )
        # Added to what least squares leaves, M's terms keep their digits.
        m0, e0 = self.problem.least_squares
        for part, rest in ((m, m0), (c, m0), (e, e0), (me, e0)):
            part += rest
        lone = snap(m, lost.max(initial=0)) == 0
        h[lone] = g[lone] = 1.0
        c[lone] = e[lone] = me[lone] = 0.0
        return Diagonals(h, m, g, c, e, me)

    def smooth(self, v: Array) -> Array:
        return self.u.expand(scale_rows(self.u.project(v), self.delta))

    def residualize(self, v: Array) -> Array:
        if self.u.rank < self.u.n:
            return v - self.smooth(v)
        return self.u.expand(scale_rows(self.u.project(v), self.lost))

    def residual_block(self, rows: Array) -> Array:
        return self._blocks(rows[None], self._gather(rows[None]))[0]

    def readout(self, points: Matrix) -> "DenseReadout":
        return DenseReadout(self, points)

    def reweight(self, factor: Array) -> Change:
        n, rows = self.u.n, np.flatnonzero(factor != 1)
        shift, e = np.zeros(n), self.diagonals.e
        if 0 < len(rows) <= self.u.rank and not factor[rows].any():
            shift[rows] = self._set_residuals(rows[None], self._gather(rows[None]))[0]
            u = self._gather(rows[None])
            block, square = self._blocks(rows[None], u), self._blocks(rows[None], u, 2)
            df_resid = self.df_resid - np.trace(np.linalg.solve(block[0], square[0]))
            edf = n - len(rows) - df_resid
        else:
            shift[rows], edf = self._reweight_by_axes(rows, factor[rows])
            df_resid = np.count_nonzero(factor) - edf
        resid = e - self.residualize(shift) + shift
        return Change(shift, float(factor @ resid**2), float(df_resid), float(edf))

    def set_moves(self, sets: Sequence[Array] | Array) -> Array:
        """For each set of rows, how far deleting it moves the fit along the axes."""
        rank = self.u.rank
        out = np.empty((len(sets), rank))
        sizes = np.array([len(rows) for rows in sets])
        batches = [
            which[part]
            for size in np.unique(sizes)
            for which in [np.flatnonzero(sizes == size)]
            for part in slices(len(which), 2**20 // (size * rank) + 1)
        ]
        for which in progress(batches, "deleting sets"):
            rows = np.array([sets[i] for i in which])
            u = self._gather(rows)
            if rows.shape[1] <= rank:
                d = self._set_residuals(rows, u)
            else:
                gone = np.zeros(rows.shape[1])
                d = np.array([self._reweight_by_axes(r, gone)[0] for r in rows])
            out[which] = np.einsum("sq,sqr->sr", d, u) * self.delta
        return out

    def _gather(self, sets: Array) -> Array:
        return self.u[sets.ravel()].reshape(*sets.shape, self.u.rank)

    def _blocks(self, sets: Array, u: Array, power: int = 1) -> Array:
        """The blocks of M, or of M M, for sets of one size."""
        ut = u.transpose(0, 2, 1)
        blocks = (u * self.lost**power) @ ut
        if self.u.rank < self.u.n:
            spare = self.problem.least_squares[0][sets] > 0
            blocks -= (u @ ut) * (spare[:, :, None] & spare[:, None, :])
        own = np.arange(sets.shape[1])
        blocks[:, own, own] = (self.diagonals.m, self.diagonals.c)[power - 1][sets]
        return blocks

    def _set_residuals(self, sets: Array, u: Array) -> Array:
        """d_J = M[J, J]^-1 e_J."""
        d, solved = solve_blocks(self._blocks(sets, u), self.diagonals.e[sets])
        if not solved.all():
            raise Undetermined(sets[np.argmin(solved)])
        return d

    def _reweight_by_axes(self, rows: Array, factor: Array) -> tuple[Array, float]:
        """The shift at the changed rows, and the new edf, from a p-by-p system."""
        f, e = self.u[rows] * np.sqrt(self.delta), self.diagonals.e[rows]
        taken = scale_rows(f, 1 - factor)
        values, vectors = np.linalg.eigh(np.eye(self.u.rank) - f.T @ taken)
        if values[0] < _SINGULAR:
            raise Undetermined(rows)
        inverse = (vectors / values) @ vectors.T
        shift = (1 - factor) * (e + f @ (inverse @ (taken.T @ e)))
        return shift, float(self.u.rank - inverse.diagonal() @ self.lost)


def solve_blocks(blocks: Array, e: Array) -> tuple[Array, Array]:
    """Solve a stack of blocks of M, and say which of them were not singular."""
    m = np.einsum("sii->si", blocks)
    root = np.sqrt(np.where(m > 0, m, np.inf))
    unit = blocks / root[:, :, None] / root[:, None, :]
    solved = np.linalg.eigvalsh(unit)[:, 0] > _SINGULAR
    unit[~solved] = np.eye(blocks.shape[1])
    return np.linalg.solve(unit, (e / root)[..., None])[..., 0] / root, solved


class DenseReadout:
    """A `Readout` with ``L = loadings diag(delta) U'``."""

    def __init__(self, fit: DenseFit, points: Matrix) -> None:
        self.fit, self.points, self.size = fit, points, points.shape[0]
        self._axes = fit.problem.axes

    def _each(self, function: Callable[[Matrix], Array], *shape: int) -> Array:
        out = np.empty((self.size, *shape))
        return fill_blocks(lambda b: function(self.points[b]), out, self.fit.u.rank)

    def _along(self, c: Array) -> Array:
        return self._each(lambda p: self._axes.loadings(p, c), *c.shape[1:])

    @cached_property
    def value(self) -> Array:
        axes, position = self._axes, self.fit.position
        return self._each(lambda p: axes.loadings(p, position) + axes.level(p))

    @property
    def loadings(self) -> Array:
        return self._axes.loadings(self.points[:])

    def part(self, which: slice | Array) -> "DenseReadout":
        return DenseReadout(self.fit, self.points[which])

    def apply(self, v: Array) -> Array:
        return self._along(scale_rows(self.fit.u.project(v), self.fit.delta))

    def weights(self) -> Array:
        return self.fit.u.expand((self.loadings * self.fit.delta).T)

    def posterior(self, full: bool = False) -> Array:
        fit = self.fit
        lam = float(fit.problem.effective(np.array(fit.lam))) or np.inf

        def variance(points: Matrix) -> Array:
            seen = _quadratic(self._axes.loadings(points), fit.delta, full)
            return seen + self._axes.unseen(points, full) / lam

        return variance(self.points[:]) if full else self._each(variance)

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        delta = self.fit.delta
        middle = delta**2 if d is None else self.fit.u.gram(d) * np.outer(delta, delta)
        if full:
            return _quadratic(self.loadings, middle, full)
        return self._each(lambda p: _quadratic(self._axes.loadings(p), middle, full))

    def set_shifts(self, sets: Sequence[Array] | Array) -> Array:
        return self.fit.set_moves(sets) @ self.loadings.T


def _quadratic(loadings: Array, middle: Array, full: bool) -> Array:
    left = loadings * middle if middle.ndim == 1 else loadings @ middle
    if full:
        return left @ loadings.T
    return np.maximum(np.einsum("ij,ij->i", left, loadings), 0.0)
