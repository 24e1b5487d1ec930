"""The degrees of freedom of a jackknife over groups.

A function here is a linear function of the coefficients; a `Readout` holds several.

Under independent noise of equal variance, the shifts of a function as each group is
left out have a covariance matrix C, with a row for each group. Satterthwaite's degrees
of freedom are ``tr(C)^2 / tr(C C)``. For several functions at once, those of
Pustejovsky and Tipton (2018, JBES 36, 672) match a Wishart's total variance.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from penreg import _thresholds
from penreg._blocks import slices
from penreg._matrices.nonzeros import dense
from penreg._matrices.sets import Groups
from penreg._solvers.protocol import Readout, Roots, Smoother
from penreg._types import Array

LEAST_EXACT_DF = 24  # so many functions get their own df, whatever the cost
_MOST_STAND_INS = 200  # functions whose df are computed and lent to similar ones
_LIGHT = 0.02  # below this mean group leverage, df exceed 50 and share one stand-in
_CELLS = 2**25  # array entries for one batch of functions


class Degrees(NamedTuple):
    """Degrees of freedom, and whether they were found without approximation."""

    df: Any
    exact: bool


def each(
    smoother: Smoother, readout: Readout, groups: Groups, mix: Array | None = None
) -> Degrees:
    """Satterthwaite's df for each function, or for each row of `mix` times them.

    If the functions are too many, each borrows from a similar one that is worked out.
    """
    affordable = max(
        int(_thresholds.EXACT_DF_WORK // smoother.group_cost(groups)), LEAST_EXACT_DF
    )
    if mix is not None or readout.size <= affordable:
        return _computed(smoother, readout, groups, mix)
    # Functions are alike if their variances are, and the mean leverages of the groups
    # and of the rows behind them. The groups' mean is about 1 / df, or more.
    variance, h = np.maximum(readout.sandwich(), 1e-300), smoother.diagonals.h
    means = [
        readout.sandwich(v) / variance for v in (groups.totals(h)[groups.codes], h)
    ]
    traits = np.log([*np.maximum(means, 1e-12), variance**0.25])
    light = means[0] < _LIGHT
    most = min(max(affordable // 4, LEAST_EXACT_DF), _MOST_STAND_INS)
    chosen, nearest = _farthest_points(np.where(light, -99.0, traits), most)
    df = _computed(smoother, readout.part(chosen), groups, None).df[nearest]
    apart = traits[:, chosen[nearest]] - traits
    # df vary about as 1 / leverage, so rescale each borrowed df by that ratio.
    return Degrees(
        df * np.exp(np.where(light, apart[0], apart[:2].mean(axis=0))), False
    )


def _farthest_points(points: Array, most: int) -> tuple[Array, Array]:
    """Columns that lie far apart, and for every column the nearest of those."""
    gaps, nearest = np.full(points.shape[1], np.inf), np.zeros(points.shape[1], int)
    chosen: list[int] = []
    while len(chosen) < most and gaps.max() > 1e-12:
        far = int(gaps.argmax())
        new = np.square(points - points[:, [far]]).sum(axis=0)
        nearest[new < gaps] = len(chosen)
        np.minimum(gaps, new, out=gaps)
        chosen.append(far)
    return np.array(chosen), nearest


def _computed(
    smoother: Smoother, readout: Readout, groups: Groups, mix: Array | None
) -> Degrees:
    """tr(C)^2 / tr(C C) for every function, where C = diag(own) - N.

    Group g's shift is a_g'e_g, for residuals e, and own_g = a_g'a_g. N corrects for the
    fit, and is held as a signed sum of Y Y' over `roots`.
    """
    count = readout.size if mix is None else len(mix)
    df, exact = np.empty(count), True
    for part in slices(count, _CELLS // smoother.group_cells(groups) + 1):
        if mix is None:
            moves = readout.part(part).group_moves(groups)
        else:
            moves = readout.group_moves(groups, mix[part])
        exact &= moves.exact
        for some in slices(len(moves.own), moves.stack):
            own, roots = moves.own[some], moves.roots(some)
            shared = _diagonal(roots, roots)
            squares = (own * (own - 2 * shared)).sum(-1) + _products(roots, roots)[0]
            with np.errstate(all="ignore"):
                df[part][some] = (own - shared).sum(-1) ** 2 / squares
    return Degrees(np.nan_to_num(df, nan=len(groups) - 1), exact)


def jointly(
    smoother: Smoother, readout: Readout, groups: Groups, mix: Array
) -> Degrees:
    """The Wishart df of `mix` times the functions; `mix` must have full row rank."""
    q, cost = len(mix), smoother.group_cost(groups)
    count = min(
        q, max(int((_thresholds.EXACT_DF_WORK / cost) ** 0.5), LEAST_EXACT_DF // 2)
    )
    mix = mix[((np.arange(count) + 0.5) * q / count).astype(int)]
    pairs = list(itertools.combinations_with_replacement(range(count), 2))

    def parts(mix: Array) -> tuple[Array, list[Roots], bool]:
        moves = readout.group_moves(groups, mix, full=True)
        roots = [moves.roots(slice(s, s + 1)) for s in range(count)]
        return moves.own, roots, moves.exact

    own, roots, exact = parts(mix)
    mean = np.zeros((count, count))
    for s, t in pairs:
        mean[t, s] = (own[s, t] - _diagonal(roots[s], roots[t])).sum()
    values, vectors = np.linalg.eigh(mean)
    if not values[0] > 0:
        return Degrees(0.0, exact)
    own, roots, _ = parts((vectors / np.sqrt(values)).T @ mix)
    shared, total = [_diagonal(root, root) for root in roots], 0.0
    for s, t in pairs:
        mixed = own[s, t] * (own[s, t] - 2 * _diagonal(roots[s], roots[t]))
        plain = own[s, s] * (own[t, t] - shared[t]) - shared[s] * own[t, t]
        variance = (mixed + plain).sum() + np.sum(_products(roots[s], roots[t]))
        # Each entry that was worked out stands for so many of the q-by-q matrix.
        total += variance * q / count * (1 if s == t else 2 * (q - 1) / (count - 1))
    return Degrees(q * (q + 1) / total, exact and count == q)


def _transposed(y: Any) -> Any:
    return y.T if sparse.issparse(y) else y.swapaxes(-1, -2)


def _inner(a: Any, b: Any) -> Any:
    if sparse.issparse(a):
        return a.multiply(b).sum()
    return np.einsum("...ij,...ij->...", a, b)


def _diagonal(first: Roots, second: Roots) -> Array:
    """diag(N_st), where N_st is the signed sum of Y_s Y_t' over the roots."""
    total: Any = 0.0
    for (sign, a), (_, b) in zip(first, second, strict=True):
        if sparse.issparse(a):
            total = total + sign * np.ravel(a.multiply(b).sum(axis=1))
        else:
            total = total + sign * np.einsum("...ij,...ij->...i", a, b)
    return total


def _products(first: Roots, second: Roots) -> tuple[Any, Any]:
    """tr(N_ss N_tt) and tr(N_st N_st), on whichever side of the roots is shorter."""
    groups, same = first[0][1].shape[-2], first is second
    width = sum(
        np.diff(y.indptr) if sparse.issparse(y) else np.full(groups, y.shape[-1])
        for _, y in first
    )
    if groups * np.sum(width) < np.square(width, dtype=float).sum():

        def outer(left: Roots, right: Roots) -> Any:
            both = zip(left, right, strict=True)
            return sum(sign * dense(a @ _transposed(b)) for (sign, a), (_, b) in both)

        cross = outer(first, second)
        if same:
            return (_inner(cross, cross),) * 2
        plain = _inner(outer(first, first), outer(second, second))
        return plain, _inner(cross, _transposed(cross))
    plain = mixed = 0.0
    for i, j in itertools.product(range(len(first)), repeat=2):
        sign, cross = first[i][0] * first[j][0], _transposed(first[i][1]) @ second[j][1]
        back = cross if same else _transposed(second[i][1]) @ first[j][1]
        plain = plain + sign * _inner(cross, cross)
        mixed = mixed + sign * _inner(cross, back)
    return plain, mixed
