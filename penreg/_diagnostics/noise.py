"""A smooth fit to the size of the noise, for prediction intervals that follow it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg._types import Array

Coordinates = Callable[[int], Array]

_FOLDS = 5
_BINS = 64
_MOST_FACTORS = 3
_GAPS = np.subtract.outer(np.arange(_BINS), np.arange(_BINS))
_KERNELS = [np.exp(-((_GAPS / width) ** 2) / 2) for width in (1.5, 3, 6, 12)]
_PRIOR = 0.5  # rows of average size that join each mean, and keep it above zero


class _Factor(NamedTuple):
    gain: float  # in the leave-one-out log likelihood of exponential sizes
    without_own: Array  # the factor at each row, from the other rows
    by_bin: Array


def _binned(x: Array) -> Array:
    """Bins of about equal counts. Ties share a bin."""
    ordered = np.sort(x)
    twice = np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right")
    return (twice * _BINS // (2 * len(x))).astype(np.uint8)


def _factor(bins: Array, sizes: Array) -> _Factor:
    """The kernel mean of `sizes`, whose own mean is 1, at the best bandwidth."""
    sums, counts = np.bincount(bins, sizes, _BINS), np.bincount(bins, None, _BINS)
    found = []
    for kernel in _KERNELS:
        top, bottom = kernel @ sums + _PRIOR, kernel @ counts + _PRIOR
        others = (top[bins] - sizes) / (bottom[bins] - 1)
        gain = len(sizes) - np.sum(np.log(others) + sizes / others)
        found.append(_Factor(gain, others, top / bottom))
    return max(found, key=lambda factor: factor.gain)


def _fitted(
    errors: Array, used: Array, old: Coordinates, new: Coordinates, count: int
) -> tuple[Array, Array]:
    """The size at the fitted rows and at new ones, from the errors of the `used` rows.

    It is a product of smooth functions of a few coordinates, each chosen to predict
    best what the earlier ones leave.
    """
    at_old, at_new, sizes = np.ones(len(errors)), np.ones(len(new(0))), errors[used]
    if not sizes.any():
        return at_old, at_new
    bins = [_binned(old(j)[used]) for j in range(count)]
    for _ in range(_MOST_FACTORS):
        sizes = sizes / sizes.mean()
        gains = [_factor(own, sizes).gain for own in bins]
        j = int(np.argmax(gains))
        # The best of many coordinates gains about this much by chance.
        if gains[j] <= sizes.var() * np.log(count):
            break
        factor, counts = _factor(bins[j], sizes), np.bincount(bins[j])
        held = np.flatnonzero(counts)
        centres = np.bincount(bins[j], old(j)[used])[held] / counts[held]
        sizes /= factor.without_own
        at_old *= np.interp(old(j), centres, factor.by_bin[held])
        at_new *= np.interp(new(j), centres, factor.by_bin[held])
    return at_old, at_new


def relative_errors(
    errors: Array, old: Coordinates, new: Coordinates, count: int
) -> Callable[[slice], Array]:
    """For some new rows, each of the `errors` rescaled to the noise at each of them.

    `old` and `new` give each of `count` coordinates. An error is rescaled by a fit to
    the other folds, since a fit that had seen it would make the intervals too narrow.
    """
    fold = np.argsort(np.argsort(old(count - 1), kind="stable")) % _FOLDS
    relative, widths = errors.copy(), []
    for k in range(_FOLDS):
        used = np.isfinite(errors) & (fold != k)
        at_old, at_new = _fitted(errors, used, old, new, count)
        relative[fold == k] /= at_old[fold == k]
        widths.append(at_new)
    by_fold = np.array(widths)
    return lambda part: relative[:, None] * by_fold[:, part][fold]
