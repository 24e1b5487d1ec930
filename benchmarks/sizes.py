"""The time of a fit with its influence table, from 100 to a million rows."""

import time
import warnings

import jobs
import numpy as np

SIZES = [100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 10**5, 10**6]
JOBS = {
    "Ridge of 20 columns": (jobs.ridge, "linear", 20, {}),
    "Spline": (jobs.spline, "curve", 1, {}),
    "Four smooths": (jobs.gam, "additive", 4, {"k": 10}),
    "Four binomial": (jobs.gam, "binary", 4, {"k": 10, "family": "binomial"}),
    "Smooth and random effect": (jobs.levels, "levels", 2, {}),
}


def milliseconds(job, kind, p, options, n):
    """The median over 3 to 45 samples, since the steps of a search vary with them."""
    times = []
    while len(times) < 3 or (len(times) < 45 and sum(times) < 1):
        rows = jobs.simulate(kind, n, p, seed=len(times))
        y, x = rows[:, 0].copy(), rows[:, 2:].copy()
        start = time.perf_counter()
        job(y, x, **options)
        times.append(time.perf_counter() - start)
    return 1000 * np.median(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(".. csv-table:: Milliseconds for a fit and its influence table, by rows")
    print(f"   :header: Rows, {', '.join(JOBS)}\n")
    # The largest size goes first, so that no small one pays for loading compiled code.
    table = [[milliseconds(*job, n) for job in JOBS.values()] for n in SIZES[::-1]][
        ::-1
    ]
    for n, row in zip(SIZES, table, strict=True):
        print(f"   {n}, " + ", ".join(f"{v:.{int(v < 100)}f}" for v in row))
    least = (table / np.maximum.accumulate(table)).min(axis=0)
    print(
        "   Least ratio to fewer rows, " + ", ".join(f"{v:.2f}" for v in least) + "\n"
    )
