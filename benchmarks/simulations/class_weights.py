"""Coverage of a logistic fit's slopes when the classes are given equal total weight."""

import numpy as np
import pandas as pd
from scipy import special

import penreg

SLOPES = pd.Series({"x": 1.0, "null": 0.0})


def covered(rng, n=500):
    d = pd.DataFrame(rng.normal(size=(n, 2)), columns=SLOPES.index)
    d["y"] = (rng.uniform(size=n) < special.expit(d.x - 2.5)) * 1
    weights = n / (2 * np.bincount(d.y))[d.y]
    model = penreg.glm("y ~ x + null", d, "binomial", weights=weights)
    found = {}
    for cov_type in ("bayes", "jackknife"):
        ends = model.fit(cov_type=cov_type).conf_int().loc[SLOPES.index]
        found[cov_type] = SLOPES.between(ends.iloc[:, 0], ends.iloc[:, 1])
    return pd.DataFrame(found)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("Coverage of 95% intervals: logit(p) = x - 2.5, 500 rows, 400 samples")
    print((sum(covered(rng) * 1 for _ in range(400)) / 400).round(2))
