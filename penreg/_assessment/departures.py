"""Tests of the assumptions behind intervals. Each gives a size and a p-value."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from penreg._fitting.fit import Fit
from penreg._matrices.design import white_noise
from penreg._matrices.sets import Groups
from penreg._types import Array, Matrix


def lag_one(v: Array) -> Array:
    squares = np.square(v).sum(axis=0)
    return (v[1:] * v[:-1]).sum(axis=0) / np.where(squares > 0, squares, np.inf)


def serial(fit: Fit, order: Array | slice) -> tuple[float, float]:
    """The residuals' correlation at lag one, beyond what fitting alone puts there."""
    n, e = fit.n, fit.smoother.diagonals.e[order]
    if not fit.exact:
        e = np.clip(fit.pearson[order], -4 * e.std(), 4 * e.std())
    # Fitting correlates the residuals of white noise too. The noise's own chance
    # correlation is subtracted, so that a probe or two is enough on many rows.
    noise = white_noise(n, min(8000 // n + 1, 32))
    probed = lag_one(fit.smoother.residualize(noise)[order]) - lag_one(noise[order])
    expected = float(probed.mean())
    excess = float(lag_one(e)) - expected
    # This standard error is robust to heteroscedasticity.
    products = np.sqrt(np.square(e[1:] * e[:-1]).sum()) / (e @ e or np.inf)
    return excess, float(special.ndtr(-excess / (1.1 * max(products, n**-0.5))))


def intraclass(resid: Array, groups: Groups) -> float:
    """The correlation of two residuals of one group."""
    squares, sizes = float(resid @ resid), groups.sizes
    products = np.square(groups.totals(resid)).sum() - squares
    return float(products / (sizes @ (sizes - 1.0) * squares / len(resid) or np.inf))


class LinkedRows:
    """Moran's test of linked rows' correlation, beyond what fitting puts there."""

    def __init__(self, fit: Fit) -> None:
        e = fit.pearson
        e = np.clip(e, -4 * e.std(), 4 * e.std())
        self._e, self._df = e / (np.sqrt(np.mean(e**2)) or 1.0), fit.df_resid
        self._noise = white_noise(fit.n, min(8000 // fit.n + 1, 32))
        self._smoothed = fit.smoother.smooth(self._noise)

    def in_groups(self, groups: Groups) -> tuple[float, float]:
        n = groups.sizes.astype(float)

        def linked(v: Array) -> Array:
            return groups.totals(v)[groups.codes] - v

        # A group's own effect may be shrunk, so bias counts as noise: cov e = I - H.
        expected = -float(np.vdot(linked(self._noise), self._smoothed))
        return self._test(linked, (n * (n - 1)) @ (n - 2), expected)

    def on_graph(self, graph: Matrix) -> tuple[float, float]:
        # The residuals of white noise have the covariance (I - H)^2.
        expected = np.vdot(graph @ self._smoothed, self._smoothed - 2 * self._noise)
        triangles = (graph @ graph).multiply(graph).sum()
        return self._test(graph.__matmul__, triangles, expected)

    def _test(
        self, linked: Callable[[Array], Array], triangles: float, probed: float
    ) -> tuple[float, float]:
        """`linked` multiplies by the 0/1 matrix W of links; `triangles` is tr W^3.

        `probed` sums what fitting adds to e'We over the probes.
        """
        e, (n, probes) = self._e, self._noise.shape
        links = linked(np.ones(n)).sum()
        excess = e @ linked(e) - probed / probes * n / self._df
        # The second variance is robust to heteroscedasticity.
        variance = 2 * max(links, e**2 @ linked(e**2))
        # A chi-square with the same skewness gives the tail.
        df = links**3 / max(triangles, 1.0) ** 2
        value = max(df + excess * np.sqrt(2 * df / variance), 0.0)
        return float(excess / links), float(special.chdtrc(df, value))


def spread(resid: Array, candidates: Sequence[Array]) -> tuple[float, float, int]:
    """Trends in the size of residuals: a ratio, a joint p, and along which x."""
    size, n = np.abs(resid), len(resid)
    size = np.minimum(size, size.mean() + 4 * size.std())
    centred, best = size - size.mean(), (1.0, 1.0, 0)
    for j, x in enumerate(candidates):
        _, which, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks = ((np.cumsum(counts) - counts / 2) / n - 0.5)[which]
        for degree, share in ((1, 0.7), (2, 0.3)):
            powers = np.vander(ranks, min(degree + 1, len(counts)), True)
            basis = np.linalg.qr(powers)[0][:, 1:]
            along, k = centred @ basis, basis.shape[1]
            rest = centred @ centred - along @ along
            if not k or rest <= 0:
                continue
            p = special.fdtrc(k, n - k - 1, along @ along / k / rest * (n - k - 1))
            p *= len(candidates) / share
            if p < best[1]:
                low, high = size.mean() + np.quantile(basis @ along, [0.05, 0.95])
                best = float(high / max(low, high / 50)), float(p), j
    return best


def dispersion(fit: Fit, kurtosis: Array) -> tuple[float, float]:
    """Pearson's ratio, against a chi-square with the variance of its statistic."""
    ratio = fit.rss / fit.df_resid
    df = 2 * fit.df_resid / max(float(np.mean(2 + np.minimum(kurtosis, 1e3))), 0.1)
    return ratio, float(special.chdtrc(df, ratio * df))


def orthonormal(x: Array) -> Array:
    """An orthonormal basis of the column space of x."""
    norms = np.linalg.norm(x, axis=0)
    x = x[:, norms > 0] / norms[norms > 0]
    values, vectors = np.linalg.eigh(x.T @ x)
    seen = values > 1e-10 * values.max(initial=0)
    return x @ (vectors[:, seen] / np.sqrt(values[seen]))


def lack_of_fit(resid: Array, own: Array, added: Array) -> tuple[float, float]:
    """F for the `added` columns, once a smooth's `own` are fitted with no penalty."""
    first = orthonormal(own)
    both = orthonormal(np.hstack([first, added]))
    k, df = both.shape[1] - first.shape[1], len(resid) - both.shape[1]
    explained, rest = np.square(resid @ both).sum(), float(resid @ resid)
    if k < 1 or df < 3 or rest <= explained:
        return 0.0, 1.0
    f = max(explained - np.square(resid @ first).sum(), 0) / k / (rest - explained) * df
    return float(f), float(special.fdtrc(k, df, f))


def finer_basis(x: Array, size: int) -> Array:
    """A basis with more functions than a smooth of this `size`, at the points x."""
    from scipy.interpolate import BSpline
    from scipy.spatial.distance import cdist

    count = int(min(max(1.5 * size, 12), len(x) / (8 if x.shape[1] == 1 else 4), 150))
    if x.shape[1] > 1:
        unit = (x - x.mean(axis=0)) / np.where(
            np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0
        )
        square = cdist(unit, unit[:: len(x) // max(count, 1) + 1], "sqeuclidean")
        return square * np.log(square + (square == 0))
    x, parts, grid = x[:, 0], [], np.linspace(0, 1, max(count, 3))
    for knots in (np.quantile(np.unique(x), grid), x.min() + np.ptp(x) * grid):
        knots = np.pad(knots, 3, mode="edge")
        parts.append(BSpline(knots, np.eye(len(knots) - 4), 3)(x))
    return np.hstack(parts)
