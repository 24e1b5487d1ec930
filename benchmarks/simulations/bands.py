"""Eubank and Gunst's simulation (section 5.1), for each covariance type."""

import numpy as np
import pandas as pd
from scipy import stats

import penreg

REPLICATES = 400
COV_TYPES = ("bayes", "sampling", "jackknife", "jackknife-bias")
T = np.arange(80) / 80
TRUTH = 4.26 * (np.exp(-3.25 * T) - 4 * np.exp(-6.5 * T) + 3 * np.exp(-9.75 * T))
SHAPES = {"even": np.ones(80), "uneven": 0.25 + 1.5 * T}


def replicate(rng, sd):
    model = penreg.SmoothingSpline(TRUTH + sd * rng.normal(size=80), T)
    found = {}
    for cov_type in COV_TYPES:
        res = model.fit("gcv", cov_type=cov_type)
        bands = res.get_prediction()
        for alpha in (0.05, 0.01):
            lower, upper = bands.conf_int(alpha=alpha).to_numpy().T
            inside = (lower <= TRUTH) & (upper >= TRUTH)
            found[f"{1 - alpha:.0%} band covers", cov_type] = inside.mean()
            if alpha == 0.05:
                found["... in the last quarter", cov_type] = inside[60:].mean()
    influence = res.get_influence()
    t, df = influence.resid_studentized_external, 79 - influence.edf_not_obsi
    for alpha in (0.05, 0.01):
        found["t test rejects", f"at {alpha:.0%}"] = np.mean(
            2 * stats.t.sf(abs(t), df) < alpha
        )
    found["scale over truth", "mean"] = res.scale / np.mean(sd**2)
    return found


def table_1(noise, sigmas=(0.05, 0.1, 0.2, 0.4), replicates=REPLICATES):
    rng, columns = np.random.default_rng(0), {}
    for sigma in sigmas:
        runs = pd.DataFrame(
            [replicate(rng, sigma * SHAPES[noise]) for _ in range(replicates)]
        )
        runs["scale over truth", "s.d."] = runs["scale over truth", "mean"].std()
        columns[sigma] = runs.mean()
    frame = pd.DataFrame(columns)
    frame.index = pd.MultiIndex.from_tuples(frame.index)
    return frame.loc[frame.index.unique(0)].rename_axis(columns="sigma")


if __name__ == "__main__":
    for noise in SHAPES:
        print(f"{noise.capitalize()} noise, {REPLICATES} replicates")
        print(table_1(noise).round(3).to_string(), "\n")
