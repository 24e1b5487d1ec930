"""The t family beside least squares: error, and coverage of a slope and of a curve."""

import warnings

import numpy as np
import pandas as pd

import penreg

NOISE = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t, 3 df": lambda rng, n: rng.standard_t(3, n),
    "5% at 20 s.d., both ways": lambda rng, n: (
        rng.normal(size=n) + rng.choice([0, -20, 20], n, p=[0.95, 0.025, 0.025])
    ),
    "10% at 20 s.d., one way": lambda rng, n: (
        rng.normal(size=n) + 20 * (rng.uniform(size=n) < 0.1)
    ),
}


def trial(noise, seed, n=150):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    mean = np.sin(6 * d.x) + 0.3 * d.z
    d["y"] = mean + 0.3 * NOISE[noise](rng, n)
    found = {}
    for family in ("gaussian", "t"):
        res = penreg.gam("y ~ s(x) + z", d, family=family).fit()
        (low, high), band = res.conf_int().loc["z"], res.get_prediction().conf_int()
        found[family, "error"] = np.sqrt(np.mean((res.fittedvalues - mean) ** 2))
        found[family, "slope"] = low < 0.3 < high
        found[family, "curve"] = np.mean((band.lower < mean) & (mean < band.upper))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rows = {
        noise: pd.DataFrame([trial(noise, seed) for seed in range(100)]).mean()
        for noise in NOISE
    }
    table = pd.DataFrame(rows).T
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    print("Root mean square error, and coverage of 95% intervals; 100 samples of 150")
    print(table.round(3).to_string())
