"""The Tweedie models that are checked against mgcv. Run, it has tweedie.R fit them."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import penreg

# The true power and scale, the formula, and whether the rows have weights.
CASES = {
    "zeros": (1.3, 3.0, "y ~ s(x) + s(z, k=5)", False),
    "weighted": (1.6, 1.5, "y ~ s(x) + z + s(g, bs='re')", True),
    "near_gamma": (1.85, 0.6, "y ~ s(x) + z", False),
}


def draw(rng, mu, power, scale):
    events = rng.poisson(mu ** (2 - power) / (2 - power) / scale)
    shape = (2 - power) / (power - 1)
    return rng.gamma(events * shape, scale * (power - 1) * mu ** (power - 1))


def simulated(power=1.5, scale=2.0, weighted=False, n=200, seed=0):
    rng = np.random.default_rng(seed)
    (x, z), g = rng.random((2, n)), np.arange(n) % 12
    w = rng.uniform(0.5, 3, n) if weighted else np.ones(n)
    mu = np.exp(0.5 + np.sin(5 * x) + 2 * z**2 + 0.4 * weighted * np.cos(g))
    y = draw(rng, mu, power, scale / w)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g.astype(str), "w": w, "mu": mu})


def model(name):
    power, scale, formula, weighted = CASES[name]
    data = simulated(power, scale, weighted)
    return penreg.gam(formula, data, family="tweedie", weights="w")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in CASES:
            m = model(name)
            parts = {
                "x": m.exog,
                "y": m.endog,
                "w": m.weights,
                "penalties": m.penalties,
            }
            for part, values in parts.items():
                pd.DataFrame(values).to_csv(f"{folder}/{name}-{part}.csv", index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, *CASES], check=True)
