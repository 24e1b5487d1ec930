"""The sandwich covariances of published regressions: HC0 to HC3, and CR1."""

from typing import Any, cast

import numpy as np

from penreg._blocks import slices
from penreg._diagnostics.cases import Cases
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._matrices.design import scale_rows
from penreg._matrices.sets import Groups
from penreg._solvers.protocol import Readout
from penreg._types import Array

KINDS = ("HC0", "HC1", "HC2", "HC3", "cluster")
_POWERS = {"HC2": 0.5, "HC3": 1.0}  # of 1 - h, which divides each residual
_CELLS = 2**23  # weights that are held at once


def scores(fit: Fit, kind: str) -> Array:
    """Each row's whitened score, as this kind inflates it; 0 at leverage 1."""
    rows = fit.smoother.diagonals
    if kind not in _POWERS:
        return rows.e
    return rows.e / np.where(rows.m > 0, rows.m, np.inf) ** _POWERS[kind]


def observed_meat(meat: Array, excess: Array, factors: Array) -> Array:
    """A meat on the fit's axes U, changed to serve between slices of expected bread.

    `excess` is U' diag(observed / expected - 1) U, and `factors` are the shrinkage
    factors of the axes.
    """
    turn = np.linalg.inv(np.eye(len(meat)) + excess * factors)
    return turn @ meat @ turn.T


class Sandwich:
    """One kind of sandwich for a fit. Its bread is the observed, penalized Hessian.

    `groups` is None unless the kind is "cluster". `nested` is the edf of the absorbed
    effects that lie within the groups, which the small-sample factor does not count.
    """

    def __init__(
        self, cases: Cases, kind: str, groups: Groups | None, nested: float = 0.0
    ) -> None:
        self.cases, self.kind, self.groups, self.nested = cases, kind, groups, nested

    @property
    def factor(self) -> float:
        """The small-sample factor."""
        n, df = self.cases.fit.n, self.cases.fit.df_resid + self.nested
        if self.groups is None:
            return n / df if self.kind == "HC1" else 1.0
        count = len(self.groups)
        return count / (count - 1) * (n - 1) / df if count > 1 else np.nan

    def variance(self, readout: Readout, full: bool = False) -> Array:
        """NaN for what is infinite, or rests on a residual that is divided by zero."""
        cases = self.cases
        lost = cases.undetermined if self.kind in _POWERS else cases.infinite
        known = np.where(lost(readout), np.nan, 1.0)
        found = self.factor * self._unscaled(readout, full)
        return found * np.outer(known, known) if full else np.maximum(found, 0) * known

    @cached_property
    def meat(self) -> Array | None:
        """The meat on the fit's axes, if the link needs it and the solver has axes."""
        fit, smoother = self.cases.fit, cast(Any, self.cases.smoother)
        if not (np.ndim(fit.weight_ratio) and hasattr(smoother, "u")):
            return None
        u, e = smoother.u, scores(fit, self.kind)
        meat = u.gram(e**2) if self.groups is None else smoother.pairs(e, self.groups)
        return observed_meat(meat, u.gram(fit.weight_ratio - 1), smoother.delta)

    def _unscaled(self, readout: Readout, full: bool) -> Array:
        if self.meat is not None:
            root = readout.sampling_root()
            half = root @ self.meat
            return half @ root.T if full else np.einsum("ij,ij->i", half, root)
        fit = self.cases.fit
        e = scores(fit, self.kind)
        if not np.ndim(fit.weight_ratio):
            if self.groups is None:
                return readout.sandwich(e**2, full)
            return readout.paired(e, self.groups, full)
        if full:
            moves = self._observed_moves(readout, e)
            return moves.T @ moves
        parts = map(readout.part, slices(readout.size, _CELLS // fit.n + 1))
        squares = [np.square(self._observed_moves(v, e)).sum(axis=0) for v in parts]
        return np.concatenate([np.empty(0), *squares])

    def _observed_moves(self, readout: Readout, e: Array) -> Array:
        """How far the score of each row or group moves the functions."""
        fit, z = self.cases.fit, readout.weights()
        z -= fit.observed_smooth(scale_rows(z, np.asarray(fit.weight_ratio) - 1))
        moves = scale_rows(z, e)
        return moves if self.groups is None else self.groups.totals(moves)
