"""An average effect on a million rows, with its error, beside the fit that it reads."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import penreg

SMOOTHS = "s(x0) + s(x1) + s(x2) + s(x3) + t"
MODELS = {
    "ridge": lambda d: penreg.ridge("y ~ . - b", d),
    "additive": lambda d: penreg.gam(f"y ~ {SMOOTHS}", d),
    "additive binomial": lambda d: penreg.gam(f"b ~ {SMOOTHS}", d, family="binomial"),
    "smoothing spline": lambda d: penreg.smoothing_spline("y ~ x0", d),
}


def cost(job):
    """The result, seconds and peak bytes. The traced run serves as a warm-up."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    return job(), time.process_time() - start, peak


def compare(name, data):
    MODELS[name](data[:50_000]).fit()  # imports and compiled code
    res, seconds, peak = cost(lambda: MODELS[name](data).fit())
    _, own_seconds, own_peak = cost(lambda: res.effect("x0").summary_frame())
    print(f"   {name}, {own_seconds / seconds:.2g}, {own_peak / peak:.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.uniform(size=(n, 20))).add_prefix("x")
    data["t"] = rng.integers(2, size=n)
    data["y"] = np.sin(6 * data.x0) + data.t + rng.normal(size=n)
    data["b"] = (data.y > 0).astype(int)
    print("\n.. csv-table:: An average slope on 1,000,000 rows, as a ratio to the fit")
    print("   :header: Model, CPU time (aim: 2), Peak allocation (aim: 1)\n")
    for name in MODELS:
        compare(name, data)
