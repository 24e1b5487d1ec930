"""Time penreg beside its peers, and print the tables of docs/benchmarks.rst.

Each contestant runs in a process of its own, on the same data file. Words given
as arguments select the cases whose titles hold one of them.
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from jobs import INSTEVAL, simulate

HERE = Path(__file__).parent
M = 1_000_000
RATINGS = "InstEval", 73_421, 3
RESPONSES = "responses", 1000, 100
TABLE = "penreg: fit and influence table"


def four_smooths(family, n, k, *in_r):
    """The title and contestants of one additive model, with these jobs in R."""
    data = ("binary" if family == "binomial" else "additive"), n, 4
    options = {"k": k, "family": family}
    names = {"gam": "mgcv gam", "bam": "mgcv bam", "discrete": "mgcv bam, discrete"}
    discrete = "mgcv-rust, discrete: fit", "rust", data, {**options, "discrete": True}
    return f"Four smooths, {family}, {n:,} rows, k={k}", [
        (TABLE, "gam", data, options),
        ("mgcv-rust: fit", "rust", data, options),
        *([] if (family, n) == ("binomial", M) else [discrete]),  # it takes too long
        *((f"{names[job]}: fit", f"R:{job}", data, options) for job in in_r),
    ]


# Title, then contestants as (name, job, data), with any options for the job.
# Times are compared with the first.
CASES = {
    "Ridge, 1,000,000 x 50 (X is 400 MB)": [
        (TABLE, "ridge", ("linear", M, 50)),
        ("scikit-learn RidgeCV: fit", "ridge_cv", ("linear", M, 50)),
        ("penreg: the same on 100,000 rows", "ridge", ("linear", M // 10, 50)),
        ("penreg: local influence, after the fit", "local", ("linear", M, 50)),
        ("penreg: plot_diagnostics to PNG", "diagnostic_plots", ("linear", M, 50)),
    ],
    "Ridge with DFBETAS, 1,000,000 x 50": [
        (TABLE, "ridge_dfbetas", ("linear", M, 50)),
        ("R lm and influence.measures", "R:lm", ("linear", M, 50)),
    ],
    "Ridge with DFBETAS, 2,000 x 20": [
        (TABLE, "ridge_dfbetas", ("linear", 2000, 20)),
        ("statsmodels OLS summary_frame", "ols_influence", ("linear", 2000, 20)),
    ],
    "Wide ridge, 200 x 20,000 (X is 32 MB)": [
        (TABLE, "ridge", ("linear", 200, 20_000)),
        ("scikit-learn RidgeCV: fit", "ridge_cv", ("linear", 200, 20_000)),
    ],
    "Ridge of 200 responses, each with its own lam, 1,000 x 100": [
        ("penreg RidgeRegressor: fit, by GCV", "responses", RESPONSES),
        ("RidgeCV, its 3 alphas: 0.1, 1, 10", "responses_cv", RESPONSES),
        ("RidgeCV, 50 alphas: 0.01 to 1e6", "responses_cv_grid", RESPONSES),
        ("penreg: a loop over Ridge", "responses_loop", RESPONSES),
    ],
    "Smoothing spline, 1,000,000 unsorted points": [
        (TABLE, "spline", ("curve", M, 1)),
        ("R smooth.spline, all knots: fit", "R:smooth_spline", ("curve", M, 1)),
        ("csaps, its default smoothing: fit", "csaps_spline", ("curve", M, 1)),
        ("penreg: the same on 100,000 points", "spline", ("curve", M // 10, 1)),
        ("penreg: check(), after the fit", "check", ("curve", M, 1)),
    ],
    "Smoothing spline, 2,000 points": [
        (TABLE, "spline", ("curve", 2000, 1)),
        ("scipy make_smoothing_spline: fit", "scipy_spline", ("curve", 2000, 1)),
        ("R smooth.spline, all knots: fit", "R:smooth_spline", ("curve", 2000, 1)),
        ("csaps, its default smoothing: fit", "csaps_spline", ("curve", 2000, 1)),
    ],
    **{
        f"Smoothing by REML, {n:,} evenly spaced points": [
            (TABLE, "spline_reml", ("even", n, 1)),
            ("scipy whittaker_henderson: fit", "whittaker", ("even", n, 1)),
        ]
        for n in (2000, M)
    },
    "Influence on lam, spline of 100,000 points": [
        ("penreg: one GCV fit", "spline_fit", ("curve", M // 10, 1)),
        ("penreg: smoothing() for all rows", "smoothing", ("curve", M // 10, 1)),
        ("penreg: smoothing() on 10,000 points", "smoothing", ("curve", M // 100, 1)),
    ],
    **dict(
        four_smooths(family, *size)
        for family in ("gaussian", "binomial")
        for size in [
            (1000, 10, "gam"),
            (10_000, 10, "gam"),
            (M // 10, 20, "bam", "discrete"),
            (M, 20, "discrete"),
        ]
    ),
    "InstEval, one random effect of 1,128 levels": [
        (TABLE, "one_factor", RATINGS),
        ("lme4 lmer and hatvalues", "R:one_factor", RATINGS),
    ],
    "InstEval, crossed with another of 2,972": [
        (TABLE, "crossed", RATINGS),
        ("lme4 lmer and hatvalues", "R:crossed", RATINGS),
        ("penreg: summary(), after the fit", "summary", RATINGS),
    ],
    "A smooth and a random effect, 100,000 rows and 10,000 levels": [
        (TABLE, "levels", ("levels", M // 10, 2)),
        ("penreg: ten times the rows and levels", "levels", ("levels", M, 2)),
    ],
    **{
        f"Groups in {title}": [
            ("penreg: plain fit and its table", plain, data),
            ("penreg: fit and by_group, 50 groups", f"{model}_few", data),
            ("penreg: the same, 100,000 groups", f"{model}_many", data),
            ("penreg: those, unequal and sharing noise", f"{model}_runs", data),
        ]
        for title, model, plain, data in [
            ("ridge, 1,000,000 x 20", "ridge", "ridge_dfbetas", ("linear", M, 20)),
            ("a spline, 1,000,000 points", "spline", "spline", ("curve", M, 1)),
            ("four smooths, 1,000,000 rows", "gam", "gam_dfbetas", ("additive", M, 4)),
        ]
    },
}


def run(folder, job, data, options=None):
    """Extra and total peak memory, error, and each run's seconds; or why not."""
    if data == RATINGS and not INSTEVAL.exists():
        return "the data are not distributed with penreg"
    file = Path(folder) / "-".join(map(str, data))
    if not file.exists():
        simulate(*data).tofile(file)
    rows, options = str(data[1]), options or {}
    command = [sys.executable, HERE / "jobs.py", job, file, rows, json.dumps(options)]
    if job.startswith("R:"):
        if not shutil.which("Rscript"):
            return "R is not installed"
        values = map(str, options.values())
        command = ["Rscript", HERE / "jobs.R", job[2:], file, rows, *values]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        lines = [v for v in done.stderr.splitlines() if "Error" in v] or ["no message"]
        return "failed: " + lines[-1].replace('"', "'")[:45]
    return json.loads(done.stdout)


def report(title, contestants, folder):
    print(f".. csv-table:: {title}")
    print("   :header: Job, Seconds, Time ratio, Its range, Extra MB, Peak MB, Error\n")
    first = None
    for name, *job in contestants:
        found = run(folder, *job)
        if isinstance(found, str):
            print(f'   "{name} ({found})"', flush=True)
            continue
        extra, peak, error, *times = found
        first, seconds = first or times, np.median(times)
        ratios = (
            seconds / np.median(first),
            min(times) / max(first),
            max(times) / min(first),
        )
        ratio, low, high = (float(f"{v:.2g}") for v in ratios)
        spread = "" if times is first else f"{low:g} to {high:g}"
        cells = f"{seconds:.3g}, {ratio:g}, {spread}, {extra:.0f}, {peak:.0f}"
        scored = "" if math.isnan(error) else f" {error:.2g}"
        print(f'   "{name}", {cells},{scored}', flush=True)
    print()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for title, contestants in CASES.items():
            if any(word.lower() in title.lower() for word in sys.argv[1:] or [""]):
                report(title, contestants, folder)
