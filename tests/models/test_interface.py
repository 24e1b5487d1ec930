"""The public names, imports, limits and progress bars."""

import gc
import inspect
import io
import sys
import weakref

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col
from zoo import ROOT, every_model, make, python, table

import penreg
from penreg import _limits, _progress
from penreg.errors import ArgumentError

MODULES = [penreg, penreg.datasets, penreg.errors, penreg.penalties, penreg.results]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_only_the_listed_names_are_public_and_all_are_documented(module):
    # A star import must work without scikit-learn, so `estimators` is not listed.
    public = {name for name in vars(module) if name[0] != "_"} - {"estimators"}
    assert public == set(module.__all__)
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.getdoc(value), name
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member in dir(value):
                assert member[0] == "_" or inspect.getdoc(getattr(value, member)), (
                    member
                )


def test_import_loads_neither_numba_nor_a_plotting_library():
    code = (
        "import sys, penreg\n"
        "str(penreg.ridge('GNP ~ .', penreg.datasets.load('gnp')).fit().summary())\n"
        "print({'numba', 'matplotlib', 'bokeh'} & set(sys.modules))"
    )
    assert python(code) == "set()\n"


@pytest.mark.parametrize("name", penreg.datasets.names())
def test_data_sets(name):
    assert len(penreg.datasets.load(name)) >= 16
    assert "Source: " in penreg.datasets.describe(name)


@every_model
def test_an_unknown_keyword_is_an_error(kind):
    with pytest.raises(ArgumentError, match="Did you mean 'weights'"):
        make(kind, weight="w")
    with pytest.raises(ArgumentError, match="Did you mean 'lam'"):
        make(kind).fit(lamb=1)
    with pytest.raises(ArgumentError, match="only one of lam and edf"):
        make(kind).fit(1, edf=3)


def test_summary_col_accepts_our_results():
    fits = [make(kind).fit(1) for kind in ("ridge", "penalized", "poisson")]
    text = str(summary_col(fits, stars=True, info_dict={"n": lambda res: res.nobs}))
    assert f"{fits[0].params['x']:.4f}" in text
    assert f"({fits[1].bse['z']:.4f})" in text


def test_array_names_are_those_of_statsmodels():
    x = np.column_stack([table().x, np.ones(40), table().z])
    assert penreg.Ridge(table().y, x).exog_names == ["x1", "const", "x2"]


def test_a_fits_data_is_freed_without_waiting_for_the_collector():
    x = table()[["x", "z"]]
    gc.disable()
    try:
        res = penreg.Ridge(table().y, x).fit()
        res.get_influence().summary_frame()
        held = weakref.ref(res.model.exog)
        del res
        assert held() is None
    finally:
        gc.enable()


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize(
    "part, count", [("past_limits", 12), ("near_the_cap", 19), ("many_rows", 4)]
)
def test_requests_succeed_or_are_refused_under_a_memory_cap(part, count):
    code = f"from models.vast_requests import {part}; {part}()"
    # Threads and Arrow's allocator map address space, whether they use it or not.
    one = dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MALLOC_ARENA_MAX"], "1"
    )
    said = python(
        code, ROOT / "tests", ARROW_DEFAULT_MEMORY_POOL="system", **one
    ).splitlines()
    assert len(said) == count
    why = "past the limit of" if part == "past_limits" else "GB is free"
    assert all(why in line and line.endswith(".") for line in said)


def test_a_request_is_refused_by_all_its_copies_and_a_small_one_asks_nothing(
    monkeypatch,
):
    monkeypatch.setattr(_limits, "free_memory", lambda: 10**9)
    _limits.check_cells("The table", 10**6, 100, "Use fewer.")
    said = r"needs 1.67 GB of memory at once, and 1.00 GB is free. Use fewer."
    with pytest.raises(penreg.errors.LimitError, match=said):
        _limits.check_cells("The table", 10**6, 100, "Use fewer.", copies=2)
    monkeypatch.setattr(_limits, "free_memory", lambda: pytest.fail("It asked."))
    make("ridge").fit().get_influence().summary_frame()


@pytest.mark.parametrize(
    "listed, folder, cap, use, prefix",
    [
        ("0::/a/b", "", "memory.max", "memory.current", ""),
        (
            "5:cpu:/c\n4:memory:/a/b\n0::/",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
    ],
)
def test_a_control_group_has_its_limit_less_what_it_cannot_reclaim(
    tmp_path, listed, folder, cap, use, prefix
):
    assert not list(_limits._room_in_cgroups(tmp_path))
    group = f"sys/fs/cgroup/{folder}/a"
    files = {
        "proc/self/cgroup": listed,
        f"{group}/b/{cap}": "max",
        f"{group}/{cap}": "1000",
        f"{group}/{use}": "900",
        f"{group}/memory.stat": f"{prefix}inactive_file 20\n{prefix}active_file 3",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(_limits._room_in_cgroups(tmp_path)) == [123]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_logs(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "DELAY", 0)
    make("spline").fit("loocv").get_influence().smoothing(["r1", "r2"])
    assert ("choosing lam again" in stream.getvalue()) == terminal
