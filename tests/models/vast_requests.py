"""Prints the refusal of each request, with only 1 GB of address space to spare."""

import resource
from pathlib import Path

import numpy as np
import pandas as pd

import penreg

if __name__ == "__main__":
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "y"])
    data["id"] = np.arange(n)
    spline = penreg.smoothing_spline("y ~ x", data).fit(1)
    ridge = penreg.ridge("y ~ x", data).fit("loocv")
    wide = penreg.Ridge(rng.normal(size=5), rng.normal(size=(5, 100_000))).fit(1)
    requests = [
        spline.cov_params,
        lambda: spline.get_influence().dfbeta,
        lambda: spline.jackknife().pseudovalues,
        wide.cov_params,
        lambda: ridge.jackknife(size=5),
        lambda: ridge.jackknife(size=1000, draws=10**6),
        lambda: ridge.get_influence().smoothing(),
        lambda: ridge.model.path(n=5000).influence(),
        lambda: penreg.ridge("y ~ C(id)", data),
        lambda: penreg.ridge("y ~ C(id % 4000) * C(id % 3001)", data),
        lambda: penreg.gam("y ~ s(x, k=2000)", data),
        lambda: penreg.thin_plate_spline("y ~ x + z", data, rank=1500),
    ]
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
    for request in requests:
        try:
            request()
        except penreg.errors.LimitError as error:
            print(error)
