"""How often typical() rejects at 5%: on clean data, planted rows and uneven noise."""

import numpy as np
import pandas as pd

import penreg
from penreg._assessment.overturning.audit import Audit

ROWS, DRAWS = 200, 19  # with 19 draws, p is 0.05 only if the data need fewer than all


def sample(rng, planted=0.0, uneven=False, family=None):
    x, z, noise = rng.normal(size=(3, ROWS))
    y = 0.15 * x + 0.5 * z + noise * (np.exp(x / 2) if uneven else 1)
    if planted:
        x[:3], y[:3] = 3.0, 0.45 + 0.5 * z[:3] + planted
    if family == "binomial":
        y = rng.binomial(1, 1 / (1 + np.exp(-0.3 * x - 0.5 * z)))
    if family == "poisson":
        y = rng.poisson(np.exp(0.15 * x + 0.5 * z))
    return pd.DataFrame({"x": x, "z": z, "y": y})


def slope(rng, lam=0.0, **how):
    model = penreg.ridge("y ~ x + z", sample(rng, **how), family=how.get("family"))
    return model.fit(lam).overturn("x")


def spline(rng):
    x = rng.uniform(size=ROWS)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + rng.normal(size=ROWS)})
    at = (
        penreg.smoothing_spline("y ~ x", data)
        .fit()
        .get_prediction(pd.DataFrame({"x": [0.5]}))
    )
    return at.overturn(value=0.5)


def clustered(rng):
    data = sample(rng).assign(g=np.arange(ROWS) % 20)
    res = penreg.ols("y ~ x + z | g", data, groups="g").fit()
    return res.overturn("x", "significance")


CASES = {
    "even, normal noise": (400, slope),
    "even, normal noise; lam by GCV": (400, lambda rng: slope(rng, "gcv")),
    "3 rows at x = 3, 5 s.d. high": (100, lambda rng: slope(rng, planted=5)),
    "3 rows at x = 3, 3 s.d. high": (50, lambda rng: slope(rng, planted=3)),
    "noise of s.d. exp(x / 2)": (50, lambda rng: slope(rng, uneven=True)),
    "logistic (approximate)": (50, lambda rng: slope(rng, family="binomial")),
    "Poisson (approximate)": (50, lambda rng: slope(rng, family="poisson")),
    "spline (approximate)": (30, spline),
    "20 groups, t test (approximate)": (100, clustered),
}

if __name__ == "__main__":
    # typical() makes its own search, so the much slower one for a proof is skipped.
    Audit._run = lambda self: None
    print(f"{ROWS} rows, {DRAWS} draws{'samples':>22}  p <= 0.05  called uneven")
    for seed, (name, (count, make)) in enumerate(CASES.items()):
        rng = np.random.default_rng(seed)
        found = [make(rng).typical(DRAWS, k) for k in range(count)]
        rejected = np.mean([one.p_value <= 0.05 for one in found])
        uneven = np.mean([one.attrs["uneven_noise"] for one in found])
        print(f"{name:33}{count:7}{rejected:11.1%}{uneven:15.0%}", flush=True)
