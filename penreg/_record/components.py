"""Satterthwaite's degrees of freedom, where variances of random effects are estimated.

A posterior variance v has ``2 / var(log v)`` degrees of freedom. That variance comes by
the delta method from REML's expected information for the log scale and the logs of the
random effects' variance ratios. The lams of other smooths are held. In other families
than the Gaussian, all this is said of the working model.
"""

import numpy as np

from penreg._fitting.fit import Fit
from penreg._record.description import Description
from penreg._selection.one_lam import Choice
from penreg._solvers.prior_share import PriorShares
from penreg._solvers.protocol import Readout
from penreg._types import Array

_VANISHED = 0.01  # the edf below which a variance counts as estimated at zero


def estimated_parts(model: Description, fit: Fit, choice: Choice) -> list[Array]:
    """The penalty of each random effect whose variance was estimated above zero."""
    if model.kind != "gam" or not choice.from_data:
        return []
    lams, parts = dict(zip(model.lam_names, np.ravel(choice.lam), strict=False)), []
    for term in model.sample.design.terms:
        if not (term.smooth and term.smooth.random and model.penalties[term.name]):
            continue
        own, edf = term.smooth.penalties(term.name), fit.smoother.column_edf
        for name, held in zip(own, term.smooth.held(len(own)), strict=True):
            if np.isnan(held) and 0 < lams[name] < np.inf:
                part = np.zeros(len(edf))
                part[term.columns] = lams[name] * own[name]
                if edf[part > 0].sum() > _VANISHED:
                    parts.append(part)
    return parts


class Components:
    """The uncertainty of the variances whose penalties are the rows of `parts`."""

    def __init__(self, fit: Fit, params: Readout, parts: Array, total: Array) -> None:
        self._shares = PriorShares(params, parts)
        self._most = fit.df_resid
        variances, shares = self._shares.of(params)
        # Each part's fraction of each coefficient's penalty; 1 unless parts overlap.
        fractions = parts / np.where(total > 0, total, 1.0)
        twice = fractions @ fractions.T + parts @ shares
        twice -= 2 * (fractions * variances) @ parts.T
        self._slopes, self._of_scale = np.zeros(len(parts)), 0.0
        if not fit.known_scale:  # profile the scale out of the information
            edf = fractions.sum(axis=1) - parts @ variances
            self._of_scale = 1 / (fit.n - fit.smoother.problem.null_dim)
            self._slopes = edf * self._of_scale
            twice -= np.outer(edf, self._slopes)
        values, vectors = np.linalg.eigh(twice)
        seen = values > 1e-12 * max(values[-1], 1.0)
        self._root = vectors[:, seen] / np.sqrt(values[seen])

    def df(self, readout: Readout, mix: Array | None = None) -> Array:
        """For each function, or row of `mix` times them; at most the residual df."""
        variances, shares = self._shares.of(readout, mix)
        slopes = shares / np.where(variances > 0, variances, np.inf)[:, None]
        spread = np.square((slopes - self._slopes) @ self._root).sum(axis=1)
        return np.minimum(1 / np.maximum(self._of_scale + spread, 1e-18), self._most)
