"""Wei and Kosorok's simulated examples (5.1 and 5.2): what is really detected."""

import numpy as np
import pandas as pd

import penreg

REPLICATES = 100


def ridge_example(rng):
    case = np.arange(1, 301)
    data = pd.DataFrame({"x1": case, "x2": case}, case, dtype=float)
    data.loc[[125, 126]] = [[130, 125], [135, 135]]
    extra = 0.05 * np.isin(case, [250, 251, 252]) + 0.01 * (case == 175)
    mean = 1 + (0.1 + extra) * data.x1 + (0.2 + extra) * data.x2
    data["y"] = mean + rng.normal(0, 0.1, 300)
    return penreg.ridge("y ~ x1 + x2", data).fit(0.013)


def spline_example(rng):
    case = np.arange(1, 100)
    x = case / 100
    middle = 4 - np.isin(case, [7, 8]) + 0.05 * np.isin(case, [17, 18])
    mean = 4.26 * (np.exp(-x) - middle * np.exp(-2 * x) + 3 * np.exp(-3 * x))
    data = pd.DataFrame({"x": x, "y": mean + rng.normal(0, 0.2, 99)}, case)
    return penreg.gam("y ~ s(x, k=7, fx=True)", data).fit()


def detected(example, planted):
    """How often each planted row stands out, by each of three rules."""
    rng, count, runs = np.random.default_rng(0), len(planted), []
    for _ in range(REPLICATES):
        found = example(rng).get_influence()
        first = found.local().directions[0].abs()
        norms = found.estimating_residual_norms()
        marks = {
            "first direction: above 0.5": first > 0.5,
            f"first direction: top {count}": first.rank(ascending=False) <= count,
            f"estimating residual: top {count}": norms.rank(ascending=False) <= count,
        }
        runs.append(pd.DataFrame(marks).loc[planted].T.astype(int))
    return sum(runs)


if __name__ == "__main__":
    print(f"Times found in {REPLICATES} replicates, by planted row\n\nRidge")
    print(
        detected(ridge_example, [125, 126, 175, 250, 251, 252]), "\n\nRegression spline"
    )
    print(detected(spline_example, [7, 8, 17, 18]))
