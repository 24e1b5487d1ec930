"""One small example of every kind of model, for the checks that all must pass."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import penreg

ROOT = Path(__file__).parents[1]


def shared(name):
    """Data that may not be redistributed. Without them the test is skipped."""
    path = ROOT.parent / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is not distributed with penreg")
    return pd.read_csv(path)


def table(n=40, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.permutation(np.linspace(1, 9, n).round(2))
    z = rng.uniform(0, 8, n).round(2)
    mean = np.sin(x) + 0.3 * x + 0.08 * (z - 3) ** 2
    columns = {
        "x": x,
        "z": z,
        "g": np.resize(list("abc"), n).astype(object),
        "y": mean + rng.normal(0, 0.4, n),
        "w": rng.uniform(0.5, 2, n),
    }
    return pd.DataFrame(columns, [f"r{i}" for i in range(n)])


def _ridge(f, data, **options):
    return penreg.ridge(f"{f} + z", data, **options)


def _penalized(f, data, **options):
    return penreg.penalized(f"{f} + z", data, {"z": 1.0}, **options)


def _spline(f, data, **options):
    return penreg.smoothing_spline(f, data, **options)


def _thin_plate(f, data, **options):
    return penreg.thin_plate_spline(f"{f} + z", data, **options)


def _low_rank(f, data, **options):
    return _thin_plate(f, data, rank=15, **options)


def _gam(f, data, **options):
    y, x = f.split("~")
    return penreg.gam(f"{y} ~ s({x}) + s(z, k=8)", data, **options)


def _poisson(f, data, **options):
    y, x = f.split("~")
    return _gam(f"round(abs({y}) * 4) ~ {x}", data, family="poisson", **options)


GAUSSIAN = {
    "ridge": _ridge,
    "penalized": _penalized,
    "spline": _spline,
    "thin_plate": _thin_plate,
    "low_rank": _low_rank,
    "gam": _gam,
}
MAKERS = {**GAUSSIAN, "poisson": _poisson}
every_model = pytest.mark.parametrize("kind", MAKERS)
gaussian_models = pytest.mark.parametrize("kind", GAUSSIAN)


def make(kind, data=None, formula="y ~ x", **options):
    """`formula` has one predictor. The models that take more add z."""
    return MAKERS[kind](formula, table() if data is None else data, **options)


def influence(res):
    return res.get_influence().summary_frame(dfbetas=False)


def close(actual, expected, tolerance=1e-9):
    """Equal to `tolerance`, relative to the largest expected value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape or not expected.ndim
    size = np.abs(expected).max()
    assert_allclose(actual, expected, 0, tolerance * size, equal_nan=False)


def same_fit(a, b, tolerance=1e-9):
    close(a.fittedvalues, b.fittedvalues, tolerance)
    close(influence(a), influence(b), tolerance)


def python(code, cwd=None, **environment):
    """What the code prints in a new process."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def lines_of(summary):
    """A summary's length, less its debiased rows, of which there are at most four."""
    debiased = [t for t in summary.tables if t.title.startswith("Debiased")]
    assert all(len(t.rows) <= 4 for t in debiased)
    return (
        str(summary).count("\n")
        - sum(t.as_text().count("\n") + 2 for t in debiased)
        + 1
    )
