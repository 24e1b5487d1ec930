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


def milliseconds(job, kind, p, options):
    """By size, the median over samples, since the steps of a search vary with them.

    The sizes take turns, so that a slow spell of the machine falls on all alike.
    """
    times = {n: [] for n in SIZES}
    for seed in range(25):
        for n in SIZES[::-1] if seed < 3 else SIZES[-2::-1]:
            rows = jobs.simulate(kind, n, p, seed)
            y, x = rows[:, 0].copy(), rows[:, 2:].copy()
            start = time.perf_counter()
            job(y, x, **options)
            times[n].append(time.perf_counter() - start)
    return [1000 * np.median(times[n]) for n in SIZES]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(".. csv-table:: Milliseconds for a fit and its influence table, by rows")
    print(f"   :header: Rows, {', '.join(JOBS)}\n")
    table = np.transpose([milliseconds(*job) for job in JOBS.values()])
    for n, row in zip(SIZES, table, strict=True):
        print(f"   {n}, " + ", ".join(f"{v:.{int(v < 100)}f}" for v in row))
    least = (table / np.maximum.accumulate(table)).min(axis=0)
    print(
        "   Least ratio to fewer rows, " + ", ".join(f"{v:.2f}" for v in least) + "\n"
    )
