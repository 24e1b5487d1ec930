"""A family's further parameters, chosen by the restricted likelihood, as lam is."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from penreg._fitting.irls import Irls
from penreg._selection import search
from penreg._selection.criteria import Reml
from penreg._selection.one_lam import Choice
from penreg._types import Array

_STEP = 1e-3  # the finite-difference step, in the log of a parameter


def under(model: Irls, values: Mapping[str, float]) -> Irls:
    """The model with these values of its family's parameters."""
    return model.under(replace(model.family, **values))  # type: ignore[arg-type]


def best_values(
    model: Irls, log_lam: Array, start: Mapping[str, float] | None = None
) -> tuple[dict[str, float], float]:
    """The estimates at these lams, and how far their logs lie from `start`."""
    names, ranges = model.family.estimated, model.family.searched(model.rows.sums)
    first, low, high, origin = np.transpose([ranges[name] for name in names])
    first = first if start is None else np.array([start[name] for name in names])
    near = model.latest

    def values(logs: Array) -> dict[str, float]:
        return dict(zip(names, (origin + np.exp(logs)).tolist(), strict=True))

    def criterion(logs: Array) -> float:
        nonlocal near
        point = Reml(under(model, values(logs)), log_lam, near)
        near = point.fit if point.fit.converged else near
        return point.value

    first, low, high = np.log([first - origin, low - origin, high - origin])
    found, gain = _newton(criterion, first, low, high)
    # Where the criterion is flat, as when the negative binomial's alpha nears zero,
    # a long move changes nothing, and is reported as 0.
    return values(found), float(np.abs(found - first).max() * (gain > 1e-12 * model.n))


def _newton(
    criterion: Callable[[Array], float], at: Array, low: Array, high: Array
) -> tuple[Array, float]:
    """Newton's method by finite differences: the bounded minimizer, and the gain."""
    opening = here = criterion(at)
    steps = _STEP * np.eye(len(at))
    for _ in range(100):
        before, after = (
            np.array([criterion(at + s * v) for v in steps]) for s in (-1, 1)
        )
        gradient, hessian = (after - before) / 2, np.diag(after - 2 * here + before)
        for j, k in itertools.combinations(range(len(at)), 2):
            both = criterion(at + steps[j] + steps[k])
            hessian[j, k] = hessian[k, j] = both - after[j] - after[k] + here
        free = ~(((at <= low) & (gradient > 0)) | ((at >= high) & (gradient < 0)))
        if not (np.isfinite(hessian).all() and free.any()):
            break
        bends, vectors = np.linalg.eigh(hessian[np.ix_(free, free)] / _STEP**2)
        along, step = gradient[free] @ vectors / _STEP, np.zeros(len(at))
        # The floor on the curvature limits the step to 3 along each eigenvector.
        step[free] = -vectors @ (along / np.maximum(bends, np.abs(along) / 3 + 1e-300))
        while True:
            trial = np.clip(at + step, low, high)
            short = np.abs(trial - at).max() <= 1e-4
            if (value := criterion(trial)) < here or short:
                break
            step /= 2
        if np.isfinite(value):
            at, here = trial, value
        if short:
            break
    return at, opening - here


def choose_with_lam(model: Irls, fixed_lams: Array) -> Choice:
    """Alternate the lams and the parameters. Being nearly orthogonal, they settle."""
    values, start = best_values(model, search.log_ranges(model)[1] - 16)[0], None
    for _ in range(50):
        choice = search.choose(under(model, values), "reml", fixed_lams, start)
        values, moved = best_values(model, np.log(choice.lam), values)
        if moved < 1e-6:
            return replace(choice, parameters=values)
        # After a long move other valleys may be deeper, so the search starts afresh.
        start = choice.lam if moved < 0.3 else None
    return replace(choice, parameters=values, converged=False)
