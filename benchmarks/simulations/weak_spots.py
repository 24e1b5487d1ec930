"""Tests between few subjects, and three intervals that fall short of their level."""

import warnings

import numpy as np
import pandas as pd

import penreg

SIZES = {
    "6 subjects of 5 rows": ([5] * 6, 1.0, None),
    "6 subjects of 2 to 12 rows": ([2, 3, 5, 5, 8, 12], 1.0, None),
    "the same, with a faint random effect": ([2, 3, 5, 5, 8, 12], 0.3, None),
    "8 subjects of 5 counts": ([5] * 8, 0.5, "poisson"),
}


def between(rng, sizes, sd, family):
    """Whether a null term is rejected at 5%: on the fit's df, and on the rows'."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    d, own = pd.DataFrame({"g": g, "arm": g % 2}), rng.normal(0, sd, len(sizes))[g]
    d["y"] = rng.poisson(np.exp(2 + own)) if family else rng.normal(own)
    model = penreg.gam("y ~ arm + s(g, bs='re')", d, family=family)
    res = model.fit()
    return res.pvalues["arm"] < 0.05, model.fit(res.lam).pvalues["arm"] < 0.05


def curve(rng, height, **options):
    d = pd.DataFrame({"x": rng.uniform(size=200)})
    d["y"] = rng.normal(height * np.sin(2 * np.pi * d.x))
    return penreg.gam("y ~ s(x)", d, **options).fit()


def covered(low, high, truth):
    return np.mean((low <= truth) & (truth <= high))


def weak_term(rng):
    x = np.linspace(0.02, 0.98, 25)
    band = curve(rng, 0.2, select=True).get_prediction(pd.DataFrame({"x": x}))
    return covered(*band.conf_int().to_numpy().T, 0.2 * np.sin(2 * np.pi * x))


def extrapolation(rng, height=1.0):
    x = np.linspace(1.3, 1.5, 5)
    band = curve(rng, height).get_prediction(pd.DataFrame({"x": x}))
    return covered(*band.conf_int().to_numpy().T, height * np.sin(2 * np.pi * x))


def faint_extrapolation(rng):
    return extrapolation(rng, 0.3)


def derivative(rng):
    x = np.linspace(0.02, 0.98, 25)
    found = curve(rng, 0.3).effect("x", at=pd.DataFrame({"x": x})).summary_frame()
    return covered(found.ci_lower, found.ci_upper, 0.6 * np.pi * np.cos(2 * np.pi * x))


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rng = np.random.default_rng(0)
    print("Coverage of 95% intervals; 200 samples of 200 rows")
    for trial in (weak_term, extrapolation, faint_extrapolation, derivative):
        print(f"{trial.__name__:38}{np.mean([trial(rng) for _ in range(200)]):.2f}")
    print("Rejections at 5%, on Satterthwaite's df and on the rows'; 600 samples")
    for name, design in SIZES.items():
        ours, rows = np.mean([between(rng, *design) for _ in range(600)], axis=0)
        print(f"{name:38}{ours:.3f}  {rows:.3f}")
