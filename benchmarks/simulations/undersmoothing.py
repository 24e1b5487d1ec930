"""Bands on five curves, under even and uneven noise: pointwise, and as a whole."""

import warnings

import numpy as np
import pandas as pd

import penreg

REPLICATES = 300
CURVES = {
    "Eubank-Gunst": lambda x: (
        4.26 * (np.exp(-3.25 * x) - 4 * np.exp(-6.5 * x) + 3 * np.exp(-9.75 * x))
    ),
    "faint": lambda x: x + 0.15 * np.sin(2 * np.pi * x),
    "bump": lambda x: x + np.exp(-200 * (x - 0.5) ** 2),
    "sine": lambda x: np.sin(2 * np.pi * x),
    "line": lambda x: x,
}
MODELS = {
    "spline": lambda data: penreg.smoothing_spline("y ~ x", data),
    "s(x, k=30)": lambda data: penreg.gam("y ~ s(x, k=30)", data),
}


def sample(rng, curve, uneven, n=100):
    x = np.sort(rng.uniform(size=n))
    noise = 0.3 * (0.25 + 1.5 * x if uneven else 1) * rng.normal(size=n)
    return pd.DataFrame({"x": x, "f": curve(x), "y": curve(x) + noise})


def trial(model, data):
    def band(found, **options):
        lower, upper = found.conf_int(**options).to_numpy().T
        return (lower <= data.f) & (data.f <= upper), np.mean(upper - lower)

    usual, under = (model.fit(lam).get_prediction() for lam in (None, "undersmooth"))
    (before, narrow), (after, wide) = band(usual), band(under)
    quarters = (4 * data.x).astype(int)
    whole = band(under, simultaneous=True)[0].all()
    by_quarter = (inside.groupby(quarters).mean() for inside in (before, after))
    return *np.concatenate(list(by_quarter)), narrow, wide, whole


def study(make, curve, uneven, replicates=REPLICATES):
    rng = np.random.default_rng(0)
    samples = (sample(rng, curve, uneven) for _ in range(replicates))
    found = np.mean([trial(make(data), data) for data in samples], axis=0)
    return {
        "default": found[:4].min(),
        "undersmooth": found[4:8].min(),
        "width": found[9] / found[8],
        "whole": found[10],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    print(f"{REPLICATES} samples of 100 rows. Coverage in the worst quarter of x; the")
    print("width of the undersmoothed band over the default's; and how often its")
    print("simultaneous band holds the whole curve.")
    for title, make in MODELS.items():
        table = {
            f"{name}, {'uneven' if uneven else 'even'}": study(make, curve, uneven)
            for name, curve in CURVES.items()
            for uneven in (False, True)
        }
        print(f"\n{title}\n{pd.DataFrame(table).T.round(3).to_string()}")
