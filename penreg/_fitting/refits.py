"""Exact refits of a likelihood without each of many sets of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from penreg import _limits
from penreg._blocks import in_threads, slices
from penreg._fitting.likelihood import Likelihood
from penreg._progress import progress
from penreg._solvers.dense.smoother import DenseSmoother
from penreg._solvers.protocol import Undetermined
from penreg._types import Array

_MOST_STEPS = 25
_CELLS = 2**20


class Refits(NamedTuple):
    """Exact fits without each of some sets. NaN where there is none."""

    moves: Array  # in the solver's own coordinates, for `Readout.moved`
    displacement: Array  # (b - b_J)' A (b - b_J)
    drop: Array  # in the penalized deviance
    rss: Array
    edf: Array
    log_det: Array  # of A without the set, over A
    # At the first row of the set:
    pearson: Array
    eta_move: Array
    eta_variance: Array


def without_each(fit: Any, sets: Array) -> Refits:
    """Refit a `LikelihoodFit` without each row of `sets`."""
    smoother = fit.smoother
    if not isinstance(smoother, DenseSmoother):
        return _one_by_one(fit, sets)
    root = np.sqrt(smoother.delta)

    def carefully(factor: Array) -> Array:
        try:
            return root * smoother.u.project(fit.reweight(factor).shift)
        except Undetermined:
            return np.full(len(root), np.nan)

    z = smoother.u[:] * root / np.sqrt(fit.weights)[:, None]
    newton = _BatchNewton(z, smoother.shrinkage, fit.likelihood, fit.eta)
    return newton.refits(sets, carefully)


def _one_by_one(fit: Any, sets: Array) -> Refits:
    """By IRLS from the full fit, beside an absorbed factor: a batch would be dense."""
    old, at, x = fit.solution, fit.likelihood, fit.irls.rows.data.x
    _limits.check_cells("The refits", len(sets), x.p, "Use delete() for some rows.")
    hessian, moves = fit.smoother.hessian, np.full((len(sets), x.p), np.nan)
    found = np.full((8, len(sets)), np.nan)
    for k in progress(range(len(sets)), "refitting"):
        factor, i = np.ones(fit.n), sets[k, 0]
        factor[sets[k]] = 0.0
        try:
            change, new, expected = fit.refit(factor)
        except Undetermined:
            continue
        move, eta = old.b - new.b, new.at.eta(x)
        score, weights = at.score_and_information(eta)
        own, moves[k] = x[sets[k, :1]].transpose_times(np.ones(1)), move
        found[:, k] = (
            move @ (hessian.gram @ move + fit.smoother.penalty * move),
            old.deviance - new.deviance + old.penalty @ (old.b**2 - new.b**2),
            change.rss,
            change.edf,
            expected.log_det - hessian.log_det,
            score[i] / np.sqrt(weights[i]) * np.sign(at.slope(eta)[i]),
            fit.eta[i] - eta[i],
            own @ expected.solve(own),
        )
    return Refits(moves, *found)


class _BatchNewton:
    """Newton's method from the full fit, for many sets at once.

    `z` is the design in coordinates where the full fit's A is the identity.
    """

    def __init__(
        self, z: Array, penalty: Array, likelihood: Likelihood, eta: Array
    ) -> None:
        self._z, self._penalty, self._likelihood, self._eta = (
            z,
            penalty,
            likelihood,
            eta,
        )
        # At the full fit the penalty's gradient equals the score.
        self._prior = likelihood.score_and_information(eta)[0] @ z

    def _curvatures(self, weights: Array) -> Array:
        return (self._z.T * weights[:, None]) @ self._z + np.diag(self._penalty + 1e-15)

    def _moves(self, kept: Array) -> tuple[Array, Array]:
        """b less b without each set, and whether the steps settled."""
        at, z = self._likelihood, self._z
        moves, live = np.zeros((len(kept), z.shape[1])), np.arange(len(kept))
        unit = at.predictor_size(self._eta)
        for _ in range(_MOST_STEPS):
            eta = self._eta - moves[live] @ z.T
            score, weights = at.score_and_information(eta)
            weights = weights if at.family.canonical else at.curvature(eta)
            gradient = (
                (score * kept[live]) @ z - self._prior + self._penalty * moves[live]
            )
            curvatures = np.nan_to_num(self._curvatures(weights * kept[live]))
            try:
                step = np.linalg.solve(curvatures, gradient[..., None])[..., 0]
            except np.linalg.LinAlgError:
                break
            length = np.abs(step @ z.T).max(axis=1) / unit
            moves[live] -= step / np.maximum(length / 2, 1)[:, None]
            live = live[~(length < 1e-8)]
            if not len(live):
                break
        return moves, ~np.isin(np.arange(len(kept)), live)

    def refits(self, sets: Array, carefully: Callable[[Array], Array]) -> Refits:
        """`carefully` gives the move of one set that plain steps cannot settle."""

        def batch(part: slice) -> Refits:
            with np.errstate(all="ignore"):
                return self._batch(sets[part], carefully)

        parts = slices(len(sets), _CELLS // self._z.size + 1)
        found: list[Refits] = []
        for some in progress(slices(len(parts), 8), "refitting"):
            found += in_threads(batch, parts[some])
        return Refits(*map(np.concatenate, zip(*found, strict=True)))

    def _batch(self, sets: Array, carefully: Callable[[Array], Array]) -> Refits:
        at, z, each = self._likelihood, self._z, np.arange(len(sets))
        kept = np.ones((len(sets), len(z)))
        kept[each[:, None], sets] = 0.0
        moves, settled = self._moves(kept)
        mu, (low, high) = at.mean(self._eta - moves @ z.T), at.family.range
        settled &= ((low < mu) & (mu < high) | (kept == 0)).all(axis=1)
        for i in np.flatnonzero(~settled):
            moves[i] = carefully(kept[i])
        lost = np.isnan(moves).any(axis=1)
        moves[lost] = 0.0
        eta = self._eta - moves @ z.T
        mu = at.mean(eta)
        weights = np.where(kept, at.information(eta), 0.0)
        values, vectors = np.linalg.eigh(self._curvatures(weights))
        score, information = at.family.score(at.y, mu, at.weights)
        pearson = score / np.sqrt(information)
        deviance = np.where(kept, at.deviances(mu), 0.0).sum(axis=1)
        own = (z[sets[:, 0], None] @ vectors)[:, 0]
        found = Refits(
            moves,
            np.square(moves).sum(axis=1),
            at.deviance(self._eta)
            - deviance
            + 2 * moves @ self._prior
            - moves**2 @ self._penalty,
            np.square(np.where(kept, pearson, 0.0)).sum(axis=1),
            z.shape[1] - (self._penalty @ vectors**2 / values).sum(axis=1),
            np.log(values).sum(axis=1),
            pearson[each, sets[:, 0]],
            (moves * z[sets[:, 0]]).sum(axis=1),
            (own**2 / values).sum(axis=1),
        )
        for column in found:
            column[lost | (values[:, 0] < 1e-11)] = np.nan
        return found
