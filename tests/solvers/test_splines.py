"""Splines, against 150-digit arithmetic and scipy."""

import math

import mpmath
import numpy as np
import pytest
from scipy import interpolate
from zoo import close, influence, python, table

import penreg
from penreg._solvers.spline.smoother import SplineProblem


def precise(x, y, w, order, lam):
    """h, 1 - h, diag(HH) and residuals, from the dense kernel form of the spline."""
    n = len(x)
    with mpmath.workdps(150):
        x, w = ([mpmath.mpf(v) for v in values] for values in (x, w))
        system = mpmath.zeros(n + order)
        for i in range(n):
            for j in range(n):
                system[i, j] = (-1) ** order * abs(x[i] - x[j]) ** (2 * order - 1)
                system[i, j] /= 2 * math.factorial(2 * order - 1)
            system[i, i] += lam / w[i]
            for k in range(order):
                system[i, n + k] = system[n + k, i] = x[i] ** k
        m = mpmath.diag([lam / v for v in w]) * (system**-1)[:n, :n]
        h = mpmath.eye(n) - m
        parts = [[a[i, i] for i in range(n)] for a in (h, m, h * h)]
        return np.array([*parts, list(m * mpmath.matrix(y.tolist()))], float)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("lam", [1e-40, 1e-22, 1e-12, 1e-6, 1e-2, 1e3, 1e12])
def test_close_knots_ties_and_weights_from_interpolation_to_a_polynomial(order, lam):
    rng = np.random.default_rng(order)
    x = rng.uniform(0, 3, 10)
    x = rng.permutation(np.r_[x, x[:4] + 1e-9, x[0] + 2e-9, x[4:6], x[4]])
    y, w = np.sin(2 * x) + rng.normal(0, 0.2, 18), rng.uniform(0.2, 5, 18)
    res = penreg.SmoothingSpline(y, x, weights=w, penalty_order=order).fit(lam)
    h, m, g, e = precise(x, y, w, order, lam)
    found = res.get_influence()
    close(found.hat_matrix_diag / h, 1)
    close(res.fittedvalues, y - e)
    close(res.predict(x), y - e)
    close(found.resid_press, e / m)
    close(res.get_prediction().se_mean ** 2 / res.scale * w / h, 1)
    sampling = res.model.fit(lam, cov_type="sampling")
    close(sampling.get_prediction().se_mean ** 2 / res.scale * w / g, 1)


@pytest.mark.parametrize("lam", [1e-3, 0.5, 100])
def test_the_cubic_spline_is_scipys(lam):
    data = table()
    res = penreg.smoothing_spline("y ~ x", data, weights="w").fit(lam)
    data = data.sort_values("x")
    theirs = interpolate.make_smoothing_spline(data.x, data.y, data.w, lam)
    at = np.linspace(1, 9, 77)
    for k in range(3):
        close(res.predict(at, derivative=k), theirs(at, k), 1e-8)
        close(res.spline(at, k), theirs(at, k), 1e-8)
    beyond = [theirs(1) - 4 * theirs(1, 1), theirs(9) + 11 * theirs(9, 1)]
    close(res.predict([-3, 20]), beyond, 1e-8)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_beyond_the_data_it_is_a_polynomial(order):
    res = penreg.smoothing_spline("y ~ x", table(), penalty_order=order).fit(0.1)
    assert not res.predict([-5, 30], derivative=order).any()
    for k in range(order):
        inside, outside = ([1 + s, 9 - s] for s in (1e-9, -1e-9))
        close(res.predict(outside, k), res.predict(inside, k), 1e-6)


@pytest.mark.parametrize("n", [1, 2, 255, 256, 5000])
@pytest.mark.parametrize("decades", [0, 40])
def test_rows_are_sorted_stably_however_close(n, decades):
    rng = np.random.default_rng(n)
    x = rng.integers(-9, 10, n) * 10 ** rng.uniform(-decades, 0, n)
    problem = SplineProblem(x, x, None, 1)
    assert (problem.sort == np.argsort(x, kind="stable")).all()
    assert (problem.x == np.sort(x)).all()


@pytest.mark.usefixtures("two_threads")
def test_mirroring_a_million_points_changes_no_diagnostic():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1_000_000)
    y = np.sin(6 * x) + rng.normal(0, 0.3, len(x))
    a, b = (penreg.SmoothingSpline(y, v).fit() for v in (x, -x))
    close(a.edf, b.edf, 1e-7)
    assert (influence(a) - influence(b)).abs().max(axis=None) < 1e-7
    close(influence(a).hat_diag / influence(b).hat_diag, 1, 1e-7)
    assert np.std(a.fittedvalues - np.sin(6 * x)) < 0.003


@pytest.mark.parametrize(
    ("kernel", "dimension", "order"),
    [("thin_plate_spline", 2, 2), ("linear", 3, 2), ("cubic", 3, 3)],
)
def test_the_thin_plate_spline_is_scipys(kernel, dimension, order):
    rng = np.random.default_rng(0)
    x, new = rng.uniform(0, 5, (60, dimension)), rng.uniform(-1, 6, (20, dimension))
    y, w = np.sin(x).sum(axis=1) + rng.normal(0, 0.1, 60), rng.uniform(1, 2, 60)
    res = penreg.ThinPlateSpline(y, x, penalty_order=order, weights=w).fit(0.3)
    theirs = interpolate.RBFInterpolator(
        x, y, smoothing=0.3 / w, kernel=kernel, degree=order - 1
    )
    close(res.predict(new), theirs(new))


def test_low_rank_approaches_the_exact_spline_and_says_so(monkeypatch):
    data = table(400)
    exact = penreg.thin_plate_spline("y ~ x + z", data).fit(5)
    assert "is exact" in str(exact.summary())
    gaps = []
    for rank in (20, 80, 320):
        res = penreg.thin_plate_spline("y ~ x + z", data, rank=rank).fit(5)
        gaps.append(np.std(res.fittedvalues - exact.fittedvalues))
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-3
    monkeypatch.setattr("penreg._limits.EXACT_SITES", 399)
    monkeypatch.setattr("penreg._models.splines._AUTOMATIC_RANK", 100)
    res = penreg.thin_plate_spline("y ~ x + z", data).fit(5)
    assert "approximation of rank 100" in str(res.summary())


def test_it_works_with_nowhere_to_cache_compiled_code():
    code = (
        "from numba.core import caching\n"
        "caching._CacheLocator.ensure_cache_path = lambda self: open('/', 'w')\n"
        "import penreg\n"
        "from penreg._solvers.spline import kalman\n"
        "penreg._thresholds.COMPILED_WORK = 0\n"
        "print(kalman._two_filter.dispatcher.stats.cache_path)\n"
        "print(round(penreg.SmoothingSpline([1, 3, 2, 5], range(4)).fit(1e30).edf))"
    )
    assert python(code).split() == ["None", "2"]


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("spacing", [1e-2, 1e-4, 1e-6])
def test_both_edges_of_a_long_gap(order, spacing):
    x = np.r_[np.arange(20) * spacing, 50 + np.arange(20) * spacing]
    y = np.sin(np.arange(40) / 2) + np.random.default_rng(0).normal(0, 0.1, 40)
    at, lam = x[[19, 20]] + [spacing / 2, -spacing / 2], spacing ** (2 * order - 1)
    res = penreg.SmoothingSpline(y, x, penalty_order=order).fit(lam)
    weights = np.r_[np.ones(40), 1e-60, 1e-60]
    residuals = precise(np.r_[x, at], np.r_[y, 0, 0], weights, order, lam)[3]
    close(res.predict(at), -residuals[40:], 1e-8)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("apart", [0, 1e-13, 1e-9, 1e-4])
def test_order_4_with_heavy_ties(seed, apart):
    # Ties leave rounding in equations that say nothing yet; it must stay harmless.
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 7, 24) + apart * rng.integers(0, 4, 24)
    y, w = rng.normal(size=24), rng.uniform(0.1, 5, 24)
    model = penreg.SmoothingSpline(y, x, weights=w, penalty_order=4)
    for lam in np.geomspace(1e-6, 1e4, 20):
        fit = model.fit(lam)._record.smoother
        hat, found = fit.smooth(np.eye(24)), fit.diagonals
        close(fit.readout(x).sandwich(y**2) * w, hat**2 @ y**2)
        close(found.g, (hat * hat).sum(axis=1))
        close(found.me, found.e - hat @ found.e)
        totals = fit.problem.totals(np.array([lam]))
        close([*totals.rss, *totals.df_resid], [fit.rss, fit.df_resid])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("n", [5, 30_000])
def test_a_design_row_interpolates_the_fit_without_a_square_matrix(order, n):
    rng = np.random.default_rng(n)
    x = 3 * (np.arange(n) + rng.uniform(0, 0.5, n)) / n
    res = penreg.SmoothingSpline(rng.normal(size=n), x, penalty_order=order).fit(1e-3)
    new = np.r_[x[0] - 2 / n, x[:2], rng.uniform(x[0], x[-1], 5), x[-1] + 3 / n]
    close(res.design_matrix(new) @ res.params, res.predict(new), 1e-8)
