"""The negative binomial's alpha, chosen by the restricted likelihood, as lam is."""

from dataclasses import replace

import numpy as np

from penreg._selection import search
from penreg._selection.criteria import Reml
from penreg._selection.one_lam import Choice
from penreg._solvers.deviance import Irls
from penreg._types import Array

_STEP = 1e-3  # in log alpha, for differences


def best_alpha(model: Irls, log_lam: Array, start: float | None = None) -> float:
    """Newton's method on log alpha, at these lams."""
    size = max(model.likelihood.mean_response, 1e-8)
    # At the low end the extra variance, alpha * mean^2, is nothing beside the mean.
    low, high = np.log(1e-7 / size), np.log(1e6)
    at, b = np.log(start or 1 / (1 + np.sqrt(size))), None

    def value(log_alpha: float) -> float:
        nonlocal b
        point = Reml(model.with_alpha(float(np.exp(log_alpha))), log_lam, b)
        b = point.fit.b if point.fit.converged else b
        return point.value

    here = value(at)
    for _ in range(100):
        before, after = value(at - _STEP), value(at + _STEP)
        if not np.isfinite(before + here + after):
            break
        slope = (after - before) / (2 * _STEP)
        bend = (after - 2 * here + before) / _STEP**2
        step = -slope / max(bend, abs(slope) / 3, 1e-300)
        step = float(np.clip(at + step, low, high) - at)
        while abs(step) > 1e-4 and not (trial := value(at + step)) < here:
            step /= 2
        at += step
        if abs(step) <= 1e-4:
            break
        here = trial
    return float(np.exp(at))


def choose_with_lam(model: Irls, fixed_lams: Array) -> Choice:
    """Choose each in turn. They are nearly orthogonal, so a few rounds settle both."""
    alpha = best_alpha(model, search.log_ranges(model)[1] - 16)
    start = None
    for _ in range(50):
        choice = search.choose(model.with_alpha(alpha), "reml", fixed_lams, start)
        last, alpha = alpha, best_alpha(model, np.log(choice.lam), alpha)
        moved = abs(np.log(alpha / last))
        if moved < 1e-6 or max(alpha, last) * model.likelihood.mean_response < 1e-4:
            return replace(choice, alpha=alpha)
        # After a long move other valleys may be deeper, so the search starts afresh.
        start = choice.lam if moved < 0.3 else None
    return replace(choice, alpha=alpha, converged=False)
