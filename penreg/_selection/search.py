"""A deterministic search over several lams, or over one in a likelihood fit."""

import functools
import itertools
import operator
from collections.abc import Callable

import numpy as np

from penreg._blocks import small_algebra
from penreg._fitting.irls import Deviance, Irls
from penreg._selection.criteria import Cp, Criterion, Gcv, Reml
from penreg._selection.one_lam import Choice
from penreg._solvers.absorbed.pooling import pooled
from penreg._types import Array

_SCAN = 25  # points at which a line of lams is tried, if each needs a solve
_SWEEP = 97  # points at which it is tried in closed form
_VALUE = operator.attrgetter("value")
_FLAT = 1e-6  # a smaller gradient ends the search
_FINE = 1e-7  # takes its place for a likelihood, whose last steps gain fewer digits
_ROUGH = 1e-2  # a smaller gradient ends a descent on a working model
_MARGIN = 3.0  # a working model's valleys this near the best so far are refined
_AXIS_RISE = 3.0  # at which a walk along one lam's axis ends
_REML_RISE = 8.0  # past which REML falls again only where the fit separates the data


def _log_balance(model: Deviance) -> tuple[Array, Array]:
    """By penalty and column, the log lam at which the penalty equals x'Wx, if any."""
    with np.errstate(divide="ignore", invalid="ignore"):
        balance = np.log(model.column_sizes / model.penalties)
    finite = np.isfinite(balance)
    return np.where(finite, balance, 0.0), finite | ~finite.any(axis=1, keepdims=True)


def log_ranges(model: Deviance) -> tuple[Array, Array]:
    """For each penalty, the log lams at which it has no effect and its full effect."""
    balance, known = _log_balance(model)
    if not balance.size:
        return np.full(len(balance), -18.0), np.full(len(balance), 16.0)
    low = balance.min(axis=1, where=known, initial=np.inf)
    return low - 18, balance.max(axis=1, where=known, initial=-np.inf) + 16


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
    with small_algebra(model.penalties.shape[1]):
        if start is not None:
            point = _newton(kind(model, np.clip(np.log(start), low, high)), low, high)
        elif isinstance(model, Irls):
            point = _of_likelihood(model, kind, low, high)
        else:
            point = _opening(model, kind, low, high)
            # A further step costs a dense problem little, and doubles the digits.
            point = _valleys(point, low, high, _FLAT / (100 if point.dense else 1))[0]
    if not point.fit.converged:
        return Choice(np.exp(point.log_lam), criterion, converged=False)
    if isinstance(model, Irls) and model.latest is not None:
        model.latest = point.fit  # the final fit starts here, not at the last trial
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


def _opening(
    model: Deviance, kind: Callable[..., Criterion], low: Array, high: Array
) -> Criterion:
    """The middle of the ranges, or the better of two guesses if no scan will follow."""
    if not model.costly:
        return kind(model, (low + high) / 2)
    balance, known = _log_balance(model)
    typical = balance.mean(axis=1, where=known) - 1.4  # shrinks a column by a fifth
    guesses = (kind(model, np.clip(at, low, high)) for at in (high - 16, typical))
    return min(guesses, key=_VALUE)


def _valleys(point: Criterion, low: Array, high: Array, flat: float) -> list[Criterion]:
    """The minima of a least-squares criterion, from the lowest up.

    Descents start from each local minimum on the diagonal, and then from each other
    one along each lam's axis through the best so far.
    """
    free, middle = low < high, (low + high) / 2
    if point.model.costly or not free.any():
        return [_newton(point, low, high, flat)]
    central = np.array_equal(point.log_lam, middle)
    starts = _local_minima(point if central else point.moved(middle), free, low, high)
    found = [_newton(point.moved(start), low, high, flat) for start in starts]
    if not (central and found):
        found.append(_newton(point, low, high, flat))
    best, axes = min(found, key=_VALUE), np.eye(len(free), dtype=bool)[free]
    unchanged = 0 if len(axes) > 1 else 1
    for axis in itertools.islice(itertools.cycle(axes), 5 * len(axes)):
        if unchanged == len(axes):
            break
        before = best
        centre = best.moved(np.where(axis, middle, best.log_lam))
        for start in _local_minima(centre, axis, low, high):
            if (np.abs(start - before.log_lam) > (high - low) / _SCAN).any():
                found.append(_newton(best.moved(start), low, high, flat))
                best = min(best, found[-1], key=_VALUE)
        unchanged = unchanged + 1 if best.value > before.value - 1e-4 else 0
    return sorted(found, key=_VALUE)


def _local_minima(centre: Criterion, moving: Array, low: Array, high: Array) -> Array:
    """The log lams of the local minima, as those `moving` cross their whole ranges."""
    reach = (high - low)[moving].max() / 2
    shifts = reach * _shifts(_SWEEP if centre.dense else _SCAN)
    at = shifts[_dips(centre.along(moving, shifts))]
    return (centre.log_lam + at[:, None] * moving).clip(low, high)


@functools.cache
def _shifts(count: int) -> Array:
    """From 1 to -1, overshooting so that rounding cannot miss a bound."""
    return np.linspace(1, -1, count) * (1 + 1e-12)


def _dips(values: Array) -> Array:
    """Where a sequence stops falling. Changes that may be rounding do not count."""
    changes = values - np.append(np.inf, values[:-1])
    at = np.flatnonzero(np.abs(changes) > 1e-6)
    falls = changes[at] < 0
    return at[falls & np.append(~falls[1:], True)]


def _performance_iteration(
    model: Irls, kind: Callable[..., Criterion], low: Array, high: Array
) -> Criterion:
    """A cheap start for a likelihood: choose lam by REML at each step of IRLS."""
    fit, log_lam = None, np.maximum(high - 16, low)
    for step in range(8):
        working = model.working(fit)
        point = Reml(working, log_lam) if step else _opening(working, Reml, low, high)
        log_lam = _newton(point, low, high, 10 * _ROUGH).log_lam
        fit = model.solve(np.exp(log_lam) @ model.penalties + model.floor, fit, steps=1)
        if step and fit.at.move < 0.3:
            break
    return kind(model, log_lam, fit)


def _of_likelihood(
    model: Irls, kind: Callable[..., Criterion], low: Array, high: Array
) -> Criterion:
    """The lowest of the valleys that the working model shows, or that it hides."""
    point = _performance_iteration(model, kind, low, high)
    if not point.fit.converged:
        point = kind(model, np.maximum(high - 16, low))
    if not point.fit.converged:
        return point
    best = _refined(point, low, high)
    for start in [] if model.costly else _hidden_valleys(model, best, low, high):
        found = _newton(start, low, high, _FINE)
        if found.value < best.value - 1e-4:
            best = _refined(found, low, high)
    return best


def _hidden_valleys(
    model: Irls, best: Criterion, low: Array, high: Array
) -> list[Criterion]:
    """Where the exact criterion may fall again, on walks toward smaller lams.

    As a fit nears separation its weights collapse, which no working model foresees.
    That takes many coefficients for the deviance left to explain, so a walk ends at
    a rise that is in proportion to their share of it.
    """
    count = model.penalties.shape[1]
    left = min(best.fit.deviance, model.n) if model.family.discrete else model.n
    rise = 2 * count * min(count / max(left, 1.0), 1.0)
    rise = min(rise, _REML_RISE) if isinstance(best, Reml) else 2 * rise
    free = low < high
    straight = (best.log_lam >= high - 2) & free
    # One walk frees the terms that are straight, and another leaves them so.
    together = [free, free & ~straight][: 1 + straight.any()]
    found = [at for mask in together for at in _walk(best, mask, rise, low, high)]
    for axis in np.eye(len(free), dtype=bool)[free] if free.sum() > 1 else []:
        found += _walk(best, axis, min(rise, _AXIS_RISE), low, high)
    return found


def _walk(
    best: Criterion, moving: Array, rise: float, low: Array, high: Array
) -> list[Criterion]:
    """The dips of the criterion as some lams fall, until it has risen by `rise`."""
    floor, log_lam = np.where(moving, low, best.log_lam), best.log_lam
    log_lam = np.where(moving, np.minimum(log_lam, high - 16), log_lam)

    def foreseen(log_lam: Array) -> float:
        return best.working.moved(log_lam).value - best.working.value

    if foreseen(np.maximum(log_lam - 2, floor)) > rise:
        return []
    walk = [best]
    while (log_lam > floor).any() and walk[-1].value < best.value + rise:
        log_lam = np.maximum(log_lam - 2, floor)
        walk.append(walk[-1].moved(log_lam))
        if abs(walk[-1].value - walk[-2].value) < 1e-3:
            break
    dips = [walk[i] for i in _dips(np.array([at.value for at in walk])) if i]
    if dips or moving.sum() > 1:
        return dips
    # An axis that rises more slowly than foreseen may pass beside a valley.
    slow = walk[-1].value - best.value < 0.85 * foreseen(log_lam) - 0.05
    return walk[-1:] if slow else []


def _refined(point: Criterion, low: Array, high: Array) -> Criterion:
    """Descend a likelihood's criterion from the valleys of its working model."""
    best, seen = point, list[Array]()
    for _ in range(5):
        for valley in _valleys(point.working, low, high, _ROUGH):
            if valley.value - point.working.value > best.value - point.value + _MARGIN:
                break
            if not any(_alike(valley, other) for other in seen):
                found = _newton(point.moved(valley.log_lam), low, high, _FINE)
                best = min(best, found, key=_VALUE)
                seen += [valley.shrunk, found.shrunk]
        if best is point:
            best = _newton(best, low, high, _FINE)
        if _alike(best, point.shrunk):
            break
        point = best
    return best


def _alike(point: Criterion, shrunk: Array) -> bool:
    """Whether each penalty takes about these degrees of freedom, as in one valley."""
    return bool(np.abs(point.shrunk - shrunk).max() < 0.3)


def _projected_gradient(point: Criterion, low: Array, high: Array) -> Array:
    """The projected gradient, which is zero where a bound blocks descent."""
    g, at = point.gradient, point.log_lam
    return np.where(((at <= low) & (g > 0)) | ((at >= high) & (g < 0)), 0.0, g)


def _newton(
    point: Criterion, low: Array, high: Array, flat: float = _FLAT
) -> Criterion:
    """Minimize by Newton's method with step halving, within the bounds.

    What the change of a likelihood's weights adds to the Hessian is learnt from the
    gradients, by symmetric updates of rank one.
    """
    learnt, last = np.zeros((len(low), len(low))), None
    tail, cliffs = 0.3, 0
    for _ in range(200 if point.fit.converged else 0):
        at, gradient = point.log_lam, _projected_gradient(point, low, high)
        size = np.abs(gradient)
        # At a bound the gradient is always tiny, but its sign may still point inward.
        leaving = ((at <= low) | (at >= high)) & (size > 1e-11) & (size < tail / 30)
        leaving &= tail > 1e-4
        if size.max() < flat and not leaving.any():
            break
        hessian = point.search_hessian()
        if last is not None:
            learnt = _learn(learnt, hessian, point, *last)
        free, step = size > min(flat, _FLAT) / 10, np.zeros(len(low))
        values, vectors = np.linalg.eigh((hessian + learnt)[free][:, free])
        # Absolute curvatures make every step a descent; no step is very long.
        along = gradient[free] @ vectors
        step[free] = -vectors @ (
            along / np.maximum(np.abs(values), np.abs(along) / 4 + 1e-300)
        )
        # Toward either end of a lam's range the criterion levels off exponentially,
        # so that its slope equals its curvature, and Newton's steps would all be 1.
        # So such a lam leaps to its bound, or away from it; `tail` shrinks on failure.
        ending = (size < tail) & (np.abs(hessian.diagonal() - size) < 0.2 * size)
        trial = None
        if (ending | leaving).any():
            leap = np.where(ending, np.inf, np.log(tail / 10 / (size + 1e-300)))
            leap = np.where(ending | leaving, np.copysign(leap, -gradient), step)
            trial = _descent(point, leap, low, high, 1)
            tail /= 1 if trial else 10
        if trial is None and size.max() >= flat:
            trial = _descent(point, step, low, high, 15)
            if trial is None and not learnt.any():
                break
        if trial is None:
            learnt, last = 0 * learnt, None
            continue
        # At the edge of the lams for which IRLS converges, only tiny steps succeed.
        cliffs += np.abs(trial.log_lam - at).max() < np.abs(step).max() / 500
        # Least squares has nothing to learn, and the last point's matrices are large.
        point, last = trial, None if point.model.fixed_weights else (point, hessian)
        if cliffs == 4:
            break
    return point


def _learn(
    learnt: Array, hessian: Array, point: Criterion, last: Criterion, before: Array
) -> Array:
    """The correction to `hessian` that explains the gradient's change since `last`."""
    # Where a lam has no effect, its move says nothing about the curvature.
    felt = np.abs(hessian.diagonal()) > 1e-4
    step = point.log_lam - last.log_lam
    if np.abs(step[felt]).max(initial=0) > 1:
        return 0 * learnt
    step, learnt = step * felt, learnt * felt * felt[:, None]
    miss = point.gradient - last.gradient - ((hessian + before) / 2 + learnt) @ step
    miss *= felt
    if (miss @ step) ** 2 <= 1e-2 * (miss @ miss) * (step @ step):
        return learnt
    return learnt + np.outer(miss, miss) / (miss @ step)


def _descent(
    point: Criterion, step: Array, low: Array, high: Array, tries: int
) -> Criterion | None:
    """A better point along `step`, which is halved at each further try."""
    rounding = 1e-13 * (abs(point.value) + point.model.n)
    for halvings in range(tries):
        trial = point.moved((point.log_lam + step / 2**halvings).clip(low, high))
        if trial.value < point.value - rounding:
            return trial
        # Where the values differ only by rounding, accept a smaller gradient.
        if trial.value < point.value + 1e4 * rounding and (
            np.abs(_projected_gradient(trial, low, high)).max()
            < 0.9 * np.abs(_projected_gradient(point, low, high)).max()
        ):
            return trial
    return None
