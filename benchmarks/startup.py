"""The one-off costs of a spline: the first fit of a new process, and compiling."""

import os
import subprocess
import sys
import tempfile

FIRST_FIT = """
import sys, time
import numpy as np, penreg
data = penreg.datasets.load("mcycle")
if (n := int(sys.argv[1])) != len(data):
    x, noise = np.random.default_rng(0).uniform(size=(2, n))
    data = {"times": x, "accel": np.sin(9 * x) + noise}
start = time.process_time()
res = penreg.smoothing_spline("accel ~ times", data).fit()
res.get_influence().summary_frame()
middle = time.process_time()
str(res.summary()), res.get_prediction().summary_frame()
print(f"{middle - start:.2g}, {time.process_time() - middle:.2g}")
"""


def first_fit(n, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", FIRST_FIT, str(n)]
    return subprocess.check_output(command, env=environment, text=True).strip()


if __name__ == "__main__":
    print(".. csv-table:: First spline of a process: CPU seconds, beyond the import")
    print("   :header: Points, Cache, Fit and influence table, Then summary and band\n")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):  # only the large spline fills it
            for n in (133, 100_000):
                print(f'   "{n:,}", {state}, {first_fit(n, cache)}')
    print()
