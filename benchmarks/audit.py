"""overturn on published studies, beside the best known sets and a peer's proofs."""

import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import penreg

STUDIES = Path(__file__).parents[2] / "shared" / "data" / "audit"


def study(name):
    case = pd.read_csv(STUDIES / "cases.csv", index_col="file").loc[name]
    res = penreg.ridge(case.formula, pd.read_csv(STUDIES / name)).fit(0)
    start = time.perf_counter()
    found = res.overturn(case.term)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    reverse = res.overturn(case.term, "reverse").size if "micro" in name else ""
    size = f"{found.size}{'u' * found.undetermined}"
    cells = (
        size,
        case.best_known_set,
        found.at_least,
        case.peer_lower_bound,
        reverse,
        f"{seconds:.1f}",
        peak,
    )
    print(f"   {name[:-4]}, " + ", ".join(map(str, cells)).replace(" ,", ","))


def large():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1_000_000, 20))
    y = x[:, 1] + 0.0065 * x[:, 0] + rng.normal(size=len(x))
    for _ in range(2):  # the first is a warm-up
        start = time.perf_counter()
        res = penreg.Ridge(y, x).fit()
        res.get_influence().summary_frame()
        plain = time.perf_counter() - start
    found = res.overturn("x1")
    ratio = (time.perf_counter() - start) / plain - 1
    print(f"\nOn 1,000,000 x 20, ``overturn`` finds a set of {found.size} and proves")
    print(f"{found.at_least}, in the time of {ratio:.1f} fits with their tables.\n")


if __name__ == "__main__":
    if sys.argv[1:]:
        study(sys.argv[1])
        sys.exit()
    if STUDIES.exists():
        heads = (
            "Study, Set, Best known, Proved, Peer's proof, Reverse, Seconds, Peak MB"
        )
        print(".. csv-table:: Rows that change a sign (u: leave it undetermined)")
        print(f"   :header: {heads}\n", flush=True)
        for name in pd.read_csv(STUDIES / "cases.csv").file:
            subprocess.run([sys.executable, __file__, name], check=True)
    else:
        print("The studies are not distributed with penreg, and are left out.")
    large()
