"""When code is compiled, a broken compiler cache, threads, and a fork in mid-fit."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits
from zoo import python

import penreg
from penreg import _thresholds
from penreg._blocks import in_threads
from penreg._solvers.spline import kalman


def test_a_small_spline_is_interpreted_and_a_loop_of_them_is_not(mcycle, monkeypatch):
    monkeypatch.setattr(_thresholds, "COMPILED_WORK", 0)
    expected = penreg.smoothing_spline("accel ~ times", mcycle).fit()  # fills the cache
    code = """
import sys, penreg
from penreg._solvers.spline import kalman
mcycle = penreg.datasets.load("mcycle")
for _ in range(4):
    res = penreg.smoothing_spline("accel ~ times", mcycle).fit()
    res.get_influence().summary_frame()
    print("numba" in sys.modules, res.lam, res.edf)
print(len(kalman._forward.dispatcher.signatures))
"""
    first, *_, last, loaded = python(code).splitlines()
    digits = f"{expected.lam} {expected.edf}"
    assert (first, last, loaded) == (f"False {digits}", f"True {digits}", "1")


def test_a_spline_survives_a_damaged_cache_and_a_disabled_compiler(
    mcycle, tmp_path, monkeypatch
):
    monkeypatch.setattr(_thresholds, "COMPILED_WORK", 0)
    expected = penreg.smoothing_spline("accel ~ times", mcycle).fit(1).edf
    cache = Path(kalman._two_filter.dispatcher.stats.cache_path)
    indexes = [index.name for index in cache.glob("*.nbi")]
    assert indexes
    code = f"""
import pathlib, penreg
from penreg._solvers.spline import kalman
penreg._thresholds.COMPILED_WORK = 0
for name in {indexes}:
    pathlib.Path(kalman._two_filter.dispatcher.stats.cache_path, name).write_bytes(b"")
mcycle = penreg.datasets.load("mcycle")
print(penreg.smoothing_spline("accel ~ times", mcycle).fit(1).edf)
"""
    said = python(code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DISABLE_JIT="1")
    assert said == f"{expected}\n"
    # Had numba overlooked the damaged indexes, it would have written new ones.
    assert {index.stat().st_size for index in tmp_path.rglob("*.nbi")} == {0}


def test_compiling_is_announced_once_and_only_to_a_person(tmp_path):
    code = """
import io, os, sys, numpy as np
from penreg._matrices import kernels
sys.stderr = io.StringIO()
sys.stderr.isatty = lambda: os.environ["TERMINAL"] == "yes"
one, index = np.ones((1, 1)), np.zeros(1, int)
kernels.times(index[None], one, index, index, 0, one[0])
kernels.transpose_times(index[None], one, index, index, 0, one[0], np.zeros(1))
print(sys.stderr.getvalue(), end="")
"""

    def said(terminal, cache):
        return python(code, TERMINAL=terminal, NUMBA_CACHE_DIR=str(tmp_path / cache))

    first = said("yes", "a")
    assert first.count("compiling") == 1 and "is cached" in first
    assert said("yes", "a") == said("no", "b") == ""


def test_threads_keep_order_errors_and_numpy_settings():
    both = threading.Barrier(2, timeout=30)

    def setting(i):
        both.wait()
        return i, np.geterr()["over"]

    with threadpool_limits(2), np.errstate(over="raise"):
        assert in_threads(setting, range(6)) == [(i, "raise") for i in range(6)]
        with pytest.raises(ValueError, match="'a'"):
            in_threads(int, ["1", "a", "b"])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_fits_while_its_parent_is_inside_a_cached_property():
    code = """
import os, signal, threading, penreg
from penreg._selection import engines
gnp, inside, go = penreg.datasets.load("gnp"), threading.Event(), threading.Event()
def build(data):
    inside.set(), go.wait()
    raise SystemExit
threading.Thread(target=lambda: engines.LeastSquares(None, build).problem).start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    penreg.penalized("GNP ~ LIT", gnp, {"LIT": 1}).fit()
    os._exit(0)
print(os.wait()[1]), go.set()
"""
    assert python(code) == "0\n"
