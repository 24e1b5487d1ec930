"""Coverage of 95% intervals when rows depend on each other."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

import penreg

REPLICATES = 300
SIZES = [2, 3, 4, 6, 9, 14, 22, 35, 60, 145]


def series(rng, rho, n=400):
    t = np.linspace(0, 1, n)
    noise = signal.lfilter([1], [1, -rho], rng.normal(size=n + 50))[50:]
    f = np.sin(2 * np.pi * t)
    return pd.DataFrame({"t": t, "f": f, "y": f + 0.5 * np.sqrt(1 - rho**2) * noise})


def clusters(rng, slope=0.5):
    g = np.repeat(np.arange(len(SIZES)), SIZES)
    x, noise = (rng.normal(size=10)[g] + rng.normal(size=len(g)) for _ in range(2))
    return pd.DataFrame({"g": g, "x": x, "f": slope * x, "y": slope * x + noise})


def covered(res, data):
    lower, upper = res.get_prediction().conf_int().to_numpy().T
    return np.mean((lower <= data.f) & (data.f <= upper))


def curves(rng, rho):
    data = series(rng, rho)
    spline = penreg.smoothing_spline("y ~ t", data)
    fits = {
        "spline": spline.fit(),
        "spline, window=6": penreg.smoothing_spline("y ~ t", data, window=6).fit(),
        "gam k=30, window=6": penreg.gam("y ~ s(t, k=30)", data, window=6).fit(),
    }
    found = {name: (covered(res, data), res.edf) for name, res in fits.items()}
    best = min(
        map(spline.fit, np.geomspace(1e-3, 3, 25)),
        key=lambda res: np.square(res.fittedvalues - data.f).sum(),
    )
    return {**found, "spline of least error": (np.nan, best.edf)}


def slopes(rng):
    data, found = clusters(rng), {}
    plain, grouped = (penreg.ridge("y ~ x", data, groups=g) for g in (None, "g"))
    fits = {
        "by rows": plain.fit(0),
        "groups": grouped.fit(0),
        "groups, shrunk": grouped.fit(),
    }
    for name, res in fits.items():
        low, high = res.conf_int().loc["x"]
        found[f"slope, {name}"] = low <= 0.5 <= high, res.edf
    for name, model in {
        "gam": penreg.gam("y ~ s(x)", data, groups="g"),
        "spline": penreg.smoothing_spline("y ~ x", data, groups="g"),
    }.items():
        res = model.fit()
        found[f"{name}, groups"] = covered(res, data), res.edf
    return found


def shrunk_slopes(rng):
    found = {}
    for slope in (0, 0.25, 1, 2):
        res = penreg.ridge("y ~ x", clusters(rng, slope), groups="g").fit()
        low, high = res.conf_int().loc["x"]
        found[f"slope of {slope}"] = low <= slope <= high, res.edf
    return found


def null_slope(rng):
    data = series(rng, 0.6).assign(z=series(rng, 0.6).eval("y - f"))
    res = penreg.gam("y ~ s(t) + z", data, window=6).fit()
    return {"slope of an AR(1) predictor": (res.pvalues["z"] > 0.05, res.edf)}


def report(title, trial, *args):
    rng = np.random.default_rng(0)
    runs = [trial(rng, *args) for _ in range(REPLICATES)]
    table = {k: np.mean([run[k] for run in runs], axis=0) for k in runs[0]}
    frame = pd.DataFrame(table, ["coverage", "mean edf"]).T
    print(f"\n{title}\n{frame.round(3).to_string(na_rep='')}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    print(f"{REPLICATES} samples each.")
    for rho in (0.6, 0.0, 0.9):
        report(f"One sine wave, 400 rows, AR(1) noise of {rho}", curves, rho)
    report("The same at 0.6, with window=6", null_slope)
    report("Ten groups of 2 to 145 rows, sharing half of x and of the noise", slopes)
    report("The same groups, with other slopes than 0.5, shrunk", shrunk_slopes)
