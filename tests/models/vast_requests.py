"""Large requests under a cap on the address space. Each refusal is printed."""

import mmap
import re
import resource
import tracemalloc
from operator import attrgetter, methodcaller

import numpy as np
import pandas as pd
import psutil

import penreg

CAP = 2 * 2**30


def mapped():
    return psutil.Process().memory_info().vms


def past_limits():
    """Requests that no machine is allowed, with only 1 GB to spare."""
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "y"])
    data["id"] = np.arange(n)
    spline = penreg.smoothing_spline("y ~ x", data).fit(1)
    ridge = penreg.ridge("y ~ x", data).fit("loocv")
    wide = penreg.Ridge(rng.normal(size=5), rng.normal(size=(5, 100_000))).fit(1)
    requests = [
        spline.cov_params,
        lambda: spline.get_influence().dfbeta,
        lambda: spline.jackknife().pseudovalues,
        wide.cov_params,
        lambda: ridge.jackknife(size=5),
        lambda: ridge.jackknife(size=1000, draws=10**6),
        lambda: ridge.get_influence().smoothing(),
        lambda: ridge.model.path(n=5000).influence(),
        lambda: penreg.ridge("y ~ C(id)", data),
        lambda: penreg.ridge("y ~ C(id % 4000) * C(id % 3001)", data),
        lambda: penreg.gam("y ~ s(x, k=2000)", data),
        lambda: penreg.thin_plate_spline("y ~ x + z", data, rank=1500),
    ]
    used = mapped()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
    for request in requests:
        try:
            request()
        except penreg.errors.LimitError as error:
            print(error)


def with_room(room, request, subject):
    """Make the request with all but `room` bytes of the cap taken up."""
    with mmap.mmap(-1, CAP - mapped() - int(room)):
        request(subject)


def refused_and_then_met(request, subject):
    """A refusal takes next to nothing, and the memory that it asks for is enough."""
    tracemalloc.start()
    try:
        with_room(90e6, request, subject)
    except penreg.errors.LimitError as error:
        said = str(error)
    else:
        raise AssertionError(f"{request} was not refused.")
    assert tracemalloc.get_traced_memory()[1] < 20e6, said
    tracemalloc.stop()
    needed = 1e9 * float(re.search(r"needs (\S+) GB", said)[1])
    with_room(needed + 30e6, request, subject)
    print(said)


def near_the_cap():
    """Tables of over 100 MB, so that one copy more than was stated does not fit."""
    rng, n = np.random.default_rng(0), 30_000
    x = rng.uniform(size=(n, 500))
    data = pd.DataFrame(x[:, :5], columns=[*"abcdy"])
    data["g"], data["h"] = rng.integers(500, size=n), rng.integers(40, size=n)
    ridge = penreg.Ridge(data.y, x[:, 5:]).fit(1)
    spline = penreg.smoothing_spline("y ~ a", data[:3700]).fit(1)
    smooths, random, crossed = (
        penreg.gam(f"y ~ {terms}", data, weights=1 + data.a).fit(1)
        for terms in (
            " + ".join(f"s({v}, k=120)" for v in "abcd"),
            "s(a) + s(g, bs='re')",
            "s(a) + s(g, bs='re') + s(h, bs='re')",
        )
    )
    tables = [
        lambda res: res.get_influence().summary_frame(),
        lambda res: res.get_influence().influence_curve("empirical"),
        lambda res: res.get_influence().estimating_residual_table(),
        lambda res: res.jackknife().estimates,
        methodcaller("design_matrix"),
    ]
    requests = [
        *((table, res) for res in (smooths, crossed) for table in tables),
        (tables[0], ridge),
        (tables[0], random),
        (methodcaller("cov_params"), spline),
        (methodcaller("sample_params", n), crossed),
        (methodcaller("get_prediction", x[:, 5:]), ridge),
        (lambda x: penreg.Ridge(data.y, x).fit(1), x),
        # These come last, since the fits keep them.
        (lambda res: res.get_influence().dfbeta, spline),
        (lambda res: res.get_influence().params_not_obsi, random),
        (attrgetter("model.exog"), random),
    ]
    # Compiling maps memory too, and is no part of a request.
    smooths.get_influence().summary_frame(dfbetas=False)
    penreg.smoothing_spline("y ~ a", data[:1500]).fit(1).cov_params()
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    for request, subject in requests:
        refused_and_then_met(request, subject)


def many_rows():
    """Requests whose vectors, of one number a row, are together over 100 MB."""
    rng, n = np.random.default_rng(0), 600_000
    data = pd.DataFrame(rng.uniform(size=(n, 5)), columns=[*"abcdy"])
    spline = penreg.smoothing_spline("y ~ a", data).fit(1)
    smooths = penreg.gam("y ~ s(a) + s(b) + s(c) + s(d)", data).fit(1)
    x = rng.uniform(size=(40_000, 300))
    ridge = penreg.Ridge(data.y[:40_000], x).fit(1)
    logistic = penreg.Ridge(data.y[:40_000] > 0.5, x, family="binomial")
    assert len(spline.params) == n
    penreg.smoothing_spline("y ~ a", data[:3000]).fit(1).delete([1]).conf_int()
    requests = [
        (methodcaller("conf_int"), spline.delete([1, 2, 3])),
        (attrgetter("pvalues"), spline),
        (methodcaller("by_group", np.arange(40_000) // 2), ridge.get_influence()),
        (methodcaller("fit", 1), logistic),
    ]
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with_room(90e6, methodcaller("estimating_residual_norms"), smooths.get_influence())
    for request, subject in requests:
        refused_and_then_met(request, subject)
