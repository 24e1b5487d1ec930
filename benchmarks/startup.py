"""The one-off costs of a spline: compiling, and the first fit of a new process."""

import os
import subprocess
import sys
import tempfile

FIRST_FIT = """
import time
import numba, numpy as np, penreg
x = np.linspace(0, 1, 100)
start = time.perf_counter()
res = penreg.SmoothingSpline(np.sin(9 * x) + np.cos(999 * x), x).fit()
res.get_influence().summary_frame()
print(f"{time.perf_counter() - start:.2g}")
"""

if __name__ == "__main__":
    print(".. csv-table:: First 100-point spline of a process, beyond the imports")
    print("   :header: Compiled code, Seconds\n")
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        for name in ("not yet made: once for each penalty order", "cached"):
            command = [sys.executable, "-c", FIRST_FIT]
            seconds = subprocess.check_output(command, env=environment, text=True)
            print(f'   "{name}", {seconds.strip()}')
    print()
