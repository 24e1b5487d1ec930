"""Time every public method against the fit, on five shapes at two sizes.

Each call runs in a copy of a process that holds a new fit, so it finds nothing cached.
Arguments select shapes, or calls by part of their text; every figure is then printed.
"""

import contextlib
import inspect
import os
import pickle
import signal
import sys
import tempfile
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import penreg
from penreg import _thresholds

SIZES = 10_000, 100_000
BAR = 10  # fits
PATIENCE = 4  # seconds after which a call that is far past the bar is stopped
SHAPES = {
    "ridge": (penreg.ridge, "y ~ x + " + " + ".join(f"v{j}" for j in range(19))),
    "spline": (penreg.smoothing_spline, "y ~ x"),
    "smooths": (penreg.gam, "y ~ s(x) + s(v0) + s(v1) + s(v2)"),
    "random": (penreg.gam, "y ~ v0 + s(x) + s(g, bs='re')"),
    "crossed": (penreg.gam, "y ~ v0 + s(x) + s(g, bs='re') + s(h, bs='re')"),
}

# How to reach each kind of result from the fit `res`.
OWNERS = {
    "res": "res",
    "model": "res.model",
    "influence": "res.get_influence()",
    "jackknife": "res.jackknife()",
    "deleted": "res.delete([1, 2, 3])",
    "prediction": "res.get_prediction(new)",
    "at_rows": "res.get_prediction()",
    "effect": "res.effect('x')",
    "local": "res.get_influence().local()",
    "path": "res.model.path(n=6)",
    "reregression": "res.visual_reregression()",
}
# The arguments of the methods that need some, and further calls worth timing.
ARGUMENTS = {
    "delete": ["[1, 2, 3]", "[1, 2, 3], reselect=True"],
    "design_matrix": ["new"],
    "distance": ["identity()"],
    "effect": ["'x'"],
    "f_test": ["contrast"],
    "t_test": ["contrast"],
    "hat_row": ["1"],
    "by_group": ["data.state"],
    "jackknife": ["", "groups=data.state"],
    "partial_effect": ["'s(x)'"],
    "path": ["n=6"],
    "predict": ["new"],
    "sample_params": ["100"],
    "save": ["file"],
}
SEARCHES = "overturn", "overturn_table", "worst_sets", "smoothing"


def simulate(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(n, 19))).add_prefix("v")
    data["x"] = rng.uniform(size=n)
    data["y"] = np.sin(3 * data.x) + data.v0 + np.cos(5 * data.v1) + rng.normal(size=n)
    for name, levels in (("g", n // 50), ("h", n // 500), ("state", 50)):
        data[name] = rng.integers(levels, size=n)
        data["y"] += rng.normal(0, 0.5, levels)[data[name]] * (name != "state")
    return data


def calls(names):
    """Every public method and property of every kind of result, as source text."""
    for owner, reach in OWNERS.items():
        try:
            kind = type(eval(reach, names))
        except (penreg.PenregError, AttributeError):  # this shape has no such result
            continue
        for name, member in inspect.getmembers_static(kind):
            if name.startswith("_") or name in SEARCHES:
                continue
            if not inspect.isfunction(member):
                yield f"{owner}.{name}", f"{reach}.{name}"
                continue
            for arguments in ARGUMENTS.get(name, [""]):
                yield f"{owner}.{name}({arguments})", f"{reach}.{name}({arguments})"


def cost(text, fit, names):
    """The call's CPU time in fits, and the numbers that it returns.

    The time is infinite if the call was stopped, and NaN if it was refused.
    """
    source, sink = os.pipe()
    if not (child := os.fork()):
        signal.setitimer(signal.ITIMER_PROF, max(2 * BAR * fit, PATIENCE))
        start = time.thread_time()
        try:
            size = np.prod(getattr(eval(text, names), "shape", ()))
            found = (time.thread_time() - start) / fit, int(size)
        except penreg.PenregError:
            found = np.nan, 0
        except Exception as error:
            found = RuntimeError(f"{text}: {error!r}")
        os.write(sink, pickle.dumps(found))
        os._exit(0)
    os.close(sink)
    with os.fdopen(source, "rb") as file:
        said = file.read()
    os.waitpid(child, 0)
    found = pickle.loads(said) if said else (np.inf, 0)
    if isinstance(found, Exception):
        raise found
    return found


def prepared(shape, n, folder):
    """The least time of a model with its fit, and the names that calls may use."""
    (make, formula), data, times = SHAPES[shape], simulate(n), []
    for _ in range(5):
        start = time.thread_time()
        res = make(formula, data).fit()
        times.append(time.thread_time() - start)
    p = len(res.params)
    return min(times), {
        "res": res,
        "data": data,
        "new": data[:100],
        "contrast": np.eye(1, p, 1),
        "identity": lambda: np.eye(p if p <= SIZES[0] // 2 else 1),
        "file": os.path.join(folder, "saved"),
    }


def measure(shape, words, folder):
    """The seconds of the fits, and a row of costs for each call that holds a word."""
    names = prepared(shape, 2000, folder)[1]
    texts = {k: v for k, v in calls(names) if any(word in k for word in words)}
    for text in texts.values():  # imports and compiling are not timed
        with contextlib.suppress(penreg.PenregError):
            eval(text, names)
    plt.close("all")
    fits, rows = [prepared(shape, n, folder) for n in SIZES], {}
    for call, text in texts.items():
        (small, _), (large, size) = (cost(text, *fit) for fit in fits)
        rows[call] = {"small": small, "large": large, "size": size}
    return [seconds for seconds, _ in fits], pd.DataFrame(rows).T


def report(found):
    """Count the calls by shape, and list those that pass the bar on the larger data."""
    print(
        ".. csv-table:: Public methods and properties, against the model with its fit"
    )
    print(
        f"   :header: Shape, Fit's seconds, On ten times the rows, Calls, Over {BAR} "
        "fits on the larger data, Only on the smaller, Their most seconds\n"
    )
    for shape, ((first, second), table) in found.items():
        only = table.small[(table.small > BAR) & (table.large <= BAR)]
        counts = table.large.count(), (table.large > BAR).sum(), len(only)
        most = f"{first * only.max():.2g}" if len(only) else ""
        print(f"   {shape}, {first:.2g}, {second:.2g}", *counts, most, sep=", ")
    print(f"\n.. csv-table:: The calls that cost over {BAR} fits on {SIZES[1]:,} rows")
    print("   :header: Call, Shape, Fits on a tenth, Fits, Numbers returned\n")
    table = pd.concat({k: v for k, (_, v) in found.items()}).swaplevel().sort_index()
    for (call, shape), (*costs, size) in table[table.large > BAR].iterrows():
        fits = ("stopped" if v == np.inf else f"{v:.0f}" for v in costs)
        size = f'"{size:,.0f}"' if size > 1 else ""
        print(f'   "``{call}``", {shape}', *fits, size, sep=", ")
    print()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    # BLAS's idle threads spin after a fork, so only the working thread is timed.
    threadpool_limits(1)
    _thresholds.COMPILED_WORK = 0  # so that the warm-up loads every compiled loop
    shapes = [v for v in sys.argv[1:] if v in SHAPES] or SHAPES
    words = [v for v in sys.argv[1:] if v not in SHAPES] or [""]
    with tempfile.TemporaryDirectory() as folder:
        found = {shape: measure(shape, words, folder) for shape in shapes}
    if sys.argv[1:]:
        print(pd.concat({k: v for k, (_, v) in found.items()}).round(1).to_string())
    report(found)
