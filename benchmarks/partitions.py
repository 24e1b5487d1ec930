"""A fit to Parquet files that its two workers cannot hold, beside Dask's own times."""

import pickle
import random
import resource
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import penreg
from penreg._dask.moments import Moments
from penreg._matrices.dense import DenseDesign

ROWS, PART = 30_000_000, 250_000
# Each basis would pass the limit on an array's cells, if it were built whole.
ADDITIVE = {"y ~ s(x0)": 51_000_000, "y ~ te(x0, x1, k=10)": 6_000_000}
COLUMNS = [f"x{j}" for j in range(20)]
FORMULA = "y ~ " + " + ".join(COLUMNS)


def write(folder, part):
    rng = np.random.default_rng(part)
    x = rng.normal(size=(PART, len(COLUMNS)))
    x += 0.5 * x[:, :1]
    frame = pd.DataFrame(x, np.arange(PART) + part * PART, COLUMNS)
    frame["y"] = x.mean(axis=1) + rng.normal(size=PART)
    frame.to_parquet(folder / f"{part:03}.parquet", use_dictionary=False)


def timed(job, runs=3):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return times


def reordered(files):
    """A new task each time, so that the cluster cannot return its last answer."""
    return dd.read_parquet(random.sample(files, len(files)))


def dask_ml(data):
    from dask_ml.linear_model import LinearRegression

    both = data.to_dask_array(lengths=True)  # selecting first changes the partitions
    LinearRegression(solver="newton").fit(both[:, :-1], both[:, -1])


def additive(formula, rows):
    """The partitions are simulated as they are read, since files would be large."""

    def part(seed):
        rng = np.random.default_rng(seed)
        x0, x1 = rng.uniform(size=(2, PART))
        y = np.sin(6 * x0) + x0 * x1 + rng.normal(size=PART)
        return pd.DataFrame({"x0": x0, "x1": x1, "y": y})

    data = dd.from_map(part, range(rows // PART), meta=part(0)[:0])
    (summing,) = timed(lambda: data.sum().compute(), 1)
    (fitting,) = timed(lambda: penreg.gam(formula, data).fit(), 1)
    print(f'   "{formula}", "{rows:,}", {fitting:.3g}, {fitting / summing:.2g}')


def triangle_bytes():
    x = np.random.default_rng(0).normal(size=(100, len(COLUMNS) + 1))
    return len(pickle.dumps(Moments.of(DenseDesign(x), x.sum(axis=1), None, None)))


def main(folder):
    parts = ROWS // PART
    dask.compute(*(dask.delayed(write)(folder, part) for part in range(parts)))
    files = sorted(folder.glob("*.parquet"))
    data, tenth = dd.read_parquet(files), dd.read_parquet(files[: parts // 10])
    penreg.ridge(FORMULA, tenth).fit()  # the workers' imports
    res = penreg.ridge(FORMULA, data).fit()
    table = res.get_influence().summary_frame(dfbetas=False)
    jobs = {
        "Dask: read and sum the columns": (lambda: reordered(files).sum().compute(), 3),
        "penreg: fit": (lambda: penreg.ridge(FORMULA, data).fit(), 3),
        "penreg: fit to a tenth of the rows": (
            lambda: penreg.ridge(FORMULA, tenth).fit(),
            3,
        ),
        "penreg: summary(), after the fit": (res.summary, 1),
        "penreg: influence table to Parquet": (
            lambda: table.to_parquet(folder / "table"),
            1,
        ),
        "dask-ml: fit to that tenth, by Newton": (lambda: dask_ml(tenth), 1),
    }
    print(f".. csv-table:: Ridge on Dask, {ROWS:,} x 20, two workers of 1 GB")
    print("   :header: Job, Seconds, Time ratio, Its range, Client's peak MB\n")
    first = None
    for name, (job, runs) in jobs.items():
        times = timed(job, runs)
        first, seconds = first or times, np.median(times)
        spread = f"{min(times) / max(first):.2g} to {max(times) / min(first):.2g}"
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        cells = f"{seconds:.3g}, {seconds / np.median(first):.2g}"
        spread = "" if times is first else spread
        print(f'   "{name}", {cells}, {spread}, {peak}', flush=True)
    print(f"\nEach partition of that fit sends back {triangle_bytes():,} bytes.\n")
    print(".. csv-table:: Additive models on Dask, beside summing their columns")
    print("   :header: Formula, Rows, Seconds, Time ratio\n")
    for formula, rows in ADDITIVE.items():
        additive(formula, rows)
    print()


if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit="1GB", **options) as cluster,
        Client(cluster),
    ):
        main(Path(folder))
