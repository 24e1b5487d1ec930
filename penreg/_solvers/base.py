"""The methods and small algebra that the smoothers of all solvers share."""

import abc
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups, RowSets
from penreg._progress import progress
from penreg._solvers.null_space import NullSpace
from penreg._solvers.protocol import (
    Change,
    Diagonals,
    LinearMap,
    Problem,
    QuickError,
    Undetermined,
)
from penreg._types import Array

SINGULAR = 1e-12  # a unit-scale system with a smaller eigenvalue is not solved


class BaseSmoother(abc.ABC):
    """The parts of a `Smoother` that follow from its other products."""

    root_rows = 1_200
    null_space: NullSpace | None = None

    problem: Problem
    lam: float

    @property
    @abc.abstractmethod
    def rss(self) -> float: ...

    @property
    @abc.abstractmethod
    def diagonals(self) -> Diagonals: ...

    @abc.abstractmethod
    def smooth(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def reweight(self, factor: Array) -> Change: ...

    def group_scales(self, groups: Groups, d: Array) -> Array:
        found = np.full(len(groups), np.nan)
        for g in progress(range(len(groups)), "deleting groups"):
            with contextlib.suppress(Undetermined, ZeroDivisionError):
                change = self.reweight(groups.codes != g)
                found[g] = change.rss / change.df_resid
        return found

    @abc.abstractmethod
    def residual_block(self, rows: Array) -> Array: ...

    def hat_root(self, rows: Array) -> Array:
        block = -self.residual_block(rows)
        np.fill_diagonal(block, self.diagonals.h[rows])
        values, vectors = np.linalg.eigh(block)
        seen = values > 1e-15 * values[-1]
        return vectors[:, seen] * np.sqrt(values[seen])

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> QuickError | None:
        return None

    def smooth_under(self, ratio: Array) -> Callable[[Array], Array]:
        raise NotImplementedError("Only the solvers that IRLS runs on are reweighted.")

    def coordinates(self, metric: str) -> LinearMap:
        n, weights = self.problem.n, self.problem.weights
        if metric == "cov":
            # H0 = X (X'X)^- X' has the norm of the inverse sampling covariance.
            return _OperatorMap(n, self.problem.at(0.0).smooth)
        row_scale = None if metric == "fit" or weights is None else weights**-0.5
        return _OperatorMap(n, self.smooth, row_scale)

    @property
    def second_moments(self) -> tuple[float, float]:
        _, _, g, _, e, me = self.diagonals
        return float(g.sum()), float(np.square(e - me).sum())


@dataclass(frozen=True)
class _OperatorMap:
    """A `LinearMap`: diag(row_scale) times a symmetric operator."""

    size: int
    product: Callable[[Array], Array]
    row_scale: Array | None = None

    def _scaled(self, v: Array) -> Array:
        return v if self.row_scale is None else scale_rows(v, self.row_scale)

    def apply(self, v: Array) -> Array:
        return self._scaled(self.product(v))

    def adjoint(self, a: Array) -> Array:
        return self.product(self._scaled(a))

    def sandwich(self, d: Array | None = None, full: bool = False) -> Array:
        matrix = self.apply(np.eye(self.size))
        square = (matrix if d is None else matrix * d) @ matrix.T
        return square if full else square.diagonal()


def split_covariance(cov: Array) -> tuple[Array, Array]:
    """`Readout.split_posterior` for a covariance that has no diagonal part."""
    values, vectors = np.linalg.eigh(cov)
    return np.zeros(len(cov)), vectors * np.sqrt(np.maximum(values, 0.0))


def solve_definite(blocks: Array, e: Array) -> tuple[Array, Array]:
    """Solve a stack of blocks of M, and say which of them were not singular."""
    m = np.einsum("sii->si", blocks)
    root = np.sqrt(np.where(m > 0, m, np.inf))
    unit = blocks / root[:, :, None] / root[:, None, :]
    solved = np.linalg.eigvalsh(unit)[:, 0] > SINGULAR
    unit[~solved] = np.eye(blocks.shape[1])
    return np.linalg.solve(unit, (e / root)[..., None])[..., 0] / root, solved
