"""A deterministic search over several lams, or over one in a likelihood fit."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from penreg._fitting.irls import Deviance
from penreg._selection.criteria import Cp, Criterion, Gcv, Reml
from penreg._selection.one_lam import Choice
from penreg._solvers.absorbed.pooling import pooled
from penreg._types import Array

_SCAN = 25  # points at which one lam is tried along its whole range
_VALUE = operator.attrgetter("value")
_FLAT = 1e-6  # a smaller gradient ends the search


def _log_balance(model: Deviance) -> Any:
    """By penalty and column, the log lam at which the penalty equals x'Wx."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.ma.masked_invalid(np.log(model.column_sizes / model.penalties))


def log_ranges(model: Deviance) -> tuple[Array, Array]:
    """For each penalty, the log lams at which it has no effect and its full effect."""
    masked = _log_balance(model)
    return masked.min(axis=1).filled(0) - 18, masked.max(axis=1).filled(0) + 16


def bounds(model: Deviance, fixed_lams: Array) -> tuple[Array, Array]:
    """`log_ranges`, narrowed to a point for each of `fixed_lams` that is not NaN."""
    (low, high), free = log_ranges(model), np.isnan(fixed_lams)
    with np.errstate(divide="ignore"):
        at = np.clip(np.log(fixed_lams), low - 30, high + 30)
    return np.where(free, low, at), np.where(free, high, at)


def choose(
    model: Deviance,
    criterion: str,
    fixed_lams: Array,
    start: Array | None = None,
    scale: float = 1.0,
) -> Choice:
    """Minimize a criterion, or descend from `start`. The lam found is an array."""
    kinds = {"reml": Reml, "gcv": Gcv, "cp": Cp}
    kind = functools.partial(kinds[criterion], scale=max(scale, 1e-300))
    (low, high), model = bounds(model, fixed_lams), pooled(model)
    if not model.penalties.any():
        return Choice(np.exp(high), criterion, edge=-1)
    if start is not None:
        point = _newton(kind(model, np.clip(np.log(start), low, high)), low, high)
    elif model.large:
        point = _newton(_performance_iteration(model, kind, low, high), low, high)
    else:
        point = _global_search(kind(model, np.maximum(high - 16, low)), low, high)
    if not point.fit.converged:
        return Choice(np.exp(point.log_lam), criterion, converged=False)
    settled = np.abs(_projected_gradient(point, low, high)).max() < 1e-2
    return Choice(
        np.exp(point.log_lam), criterion, _edge(point, low, high), None, bool(settled)
    )


def polish(
    start: Choice, model: Deviance, fixed_lams: Array, error: Callable[[Array], float]
) -> Choice:
    """Descend a leave-one-out `error` from another criterion's lams."""
    from scipy.optimize import minimize

    low, high = bounds(model, fixed_lams)
    found = minimize(
        lambda log_lam: model.n * np.log(max(error(np.exp(log_lam)), 1e-300)),
        np.log(start.lam),
        method="L-BFGS-B",
        bounds=list(zip(low, high, strict=True)),
        options={"eps": 1e-5, "ftol": 1e-12},
    )
    return Choice(np.exp(found.x), "loocv", _edge(Gcv(model, found.x), low, high))


def _edge(point: Criterion, low: Array, high: Array) -> int:
    """-1 if some free penalty has no effect, 1 if one has its full effect, else 0."""
    free = low < high
    penalized = (point.parts[free] > 0) * point.model.counts
    shrinkage = point.penalty * point.fit.hessian.inverse.diagonal()
    if (point.log_lam <= low)[free].any() or (penalized @ shrinkage < 1e-4).any():
        return -1
    return int((penalized @ (1 - shrinkage) < 1e-4).any())


def _global_search(point: Criterion, low: Array, high: Array) -> Criterion:
    """Descend from every local minimum on the diagonal, then along each lam's axis."""
    if not point.fit.converged:
        return point
    if point.model.costly:  # start where a typical column is shrunk by a fifth
        balance = _log_balance(point.model)
        start = np.clip(balance.mean(axis=1).filled(0) - 1.4, low, high)
        return _newton(min(point, point.moved(start), key=_VALUE), low, high)
    shares = np.linspace(1, 0, _SCAN)
    diagonal = low + shares[:, None] * (high - low)
    starts = _local_minima(point, diagonal) or [point]
    best = min((_newton(start, low, high) for start in starts), key=_VALUE)
    for _ in range(5 if len(low) > 1 else 0):
        before = best.value
        for k in np.flatnonzero(low < high):
            line = np.tile(best.log_lam, (_SCAN, 1))
            line[:, k], here = diagonal[:, k], best.log_lam[k]
            for start in _local_minima(best, line):
                if abs(start.log_lam[k] - here) > (high[k] - low[k]) / _SCAN:
                    best = min(best, _newton(start, low, high), key=_VALUE)
        if best.value > before - 1e-4:
            break
    return best


def _local_minima(point: Criterion, line: Array) -> list[Criterion]:
    """The local minima on a line of ever smaller penalties, as far as fits converge."""
    found: list[Criterion] = []
    last, falling = np.inf, True
    for log_lam in line:
        point = point.moved(log_lam)
        if not point.fit.converged:
            break
        if point.value < last - 1e-6:
            found[len(found) - falling :] = [point]
            falling = True
        elif point.value > last + 1e-6:
            falling = False
        last = point.value
    return found


def _performance_iteration(
    model: Any, kind: Callable[..., Criterion], low: Array, high: Array
) -> Criterion:
    """A cheap start by performance iteration: choose lam at each step of IRLS."""
    log_lam, fit = np.maximum(high - 16, low), None
    for step in range(8):
        descend = _global_search if step == 2 else _newton
        log_lam = descend(kind(model.working(fit), log_lam), low, high).log_lam
        fit = model.solve(np.exp(log_lam) @ model.penalties, fit, steps=1)
        if step >= 2 and fit.at.move < 0.05:
            break
    return kind(model, log_lam, fit)


def _projected_gradient(point: Criterion, low: Array, high: Array) -> Array:
    """The projected gradient, which is zero where a bound blocks descent."""
    g, at = point.gradient, point.log_lam
    return np.where(((at <= low) & (g > 0)) | ((at >= high) & (g < 0)), 0.0, g)


def _newton(point: Criterion, low: Array, high: Array) -> Criterion:
    """Minimize by Newton's method with step halving, within the bounds."""
    for _ in range(200 if point.fit.converged else 0):
        gradient = _projected_gradient(point, low, high)
        free = np.abs(gradient) > _FLAT / 10
        if np.abs(gradient).max() < _FLAT:
            break
        values, vectors = np.linalg.eigh(point.search_hessian()[np.ix_(free, free)])
        # Absolute curvatures make every step a descent; no step is very long.
        along = vectors.T @ gradient[free]
        step = np.zeros(len(low))
        step[free] = -vectors @ (
            along / np.maximum(np.abs(values), np.abs(along) / 4 + 1e-300)
        )
        rounding = 1e-13 * (abs(point.value) + point.model.n)
        for _ in range(15):
            trial = point.moved(np.clip(point.log_lam + step, low, high))
            if trial.value < point.value - rounding:
                break
            # Where the values differ only by rounding, accept a smaller gradient.
            if trial.value < point.value + 1e4 * rounding and (
                np.abs(_projected_gradient(trial, low, high)).max()
                < 0.9 * np.abs(gradient).max()
            ):
                break
            step /= 2
        else:
            break
        point = trial
    return point
