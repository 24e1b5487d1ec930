"""Many exact refits of a likelihood at once, by Newton steps from the full fit."""

from collections.abc import Callable

import numpy as np

from penreg._blocks import in_threads, slices
from penreg._fitting.likelihood import Likelihood
from penreg._progress import progress
from penreg._solvers.protocol import Refits
from penreg._types import Array

_MOST_STEPS = 25
_CELLS = 2**20


class BatchNewton:
    """`z` is the design in coordinates where the full fit's A is the identity."""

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
        unit = np.abs(self._eta + at.offset).max() if at.has_units else 1.0
        for _ in range(_MOST_STEPS):
            eta = self._eta - moves[live] @ z.T
            score, weights = at.score_and_information(eta)
            weights = weights if at.canonical else at.curvature(eta)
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
        pearson = (at.y - mu) * np.sqrt(at.weights / at.family.variance(mu))
        deviance = np.where(kept, at.family.unit_deviance(at.y, mu), 0.0) @ at.weights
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
