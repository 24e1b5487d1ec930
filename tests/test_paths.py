"""A size may change how a number is computed, and never the number.

Each path that large data take is forced on small data, and every public number is
compared with that of the dense solver.
"""

import functools
import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.genmod import families

import penreg
from penreg import _thresholds
from penreg._matrices.sets import Groups
from penreg._solvers.spline.smoother import SplineProblem

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
N = 96
BLOCKED = (
    "THREADED_CELLS THREADED_ROWS SERIAL_SIDE DENSE_SIDE FORMED_ROWS SUBSAMPLE_ROWS "
    "COARSE_GRID_ROWS STORED_AXES_CELLS "
    "GROUP_GRAM_ROWS GROUP_GRAMS GROUP_GRAM_CELLS SWEPT_SETS SWEPT_CELLS "
    "SWEPT_BLOCK_CELLS SPARSE_INPUT_CELLS SERIES_TERMS"
)
STRUCTURED = {"STRUCTURED_CELLS": 0, "STRUCTURED_SHARE": 9, "STORED_AXES_CELLS": 0}
PATHS = {
    "blocked": dict.fromkeys(BLOCKED.split(), 0),
    "structured": STRUCTURED,
    "sparse": {**STRUCTURED, "BANDED_COLUMNS": 0, "DENSE_SIDE": 0},
    "absorbed": {
        "ABSORBED_LEVELS": 20,
        "LOCAL_SEARCH_WORK": 0,
        "SET_BLOCK_ROWS": 12,
        "ABSORBED_RANDOM_LEVELS": 20,
        "ABSORBED_RANDOM_WORK": 0,
    },
}
INTERPRETED = "LOADED_WORK", "COMPILED_WORK"
FAMILIES = {
    "gaussian": ("y", None),
    "binomial": ("share", families.Binomial(families.links.Probit())),
    "poisson": ("count", "poisson"),
    "quasi": ("count", "quasipoisson"),
    "nb": ("count", "nb"),
    "gamma": ("size", families.Gamma(families.links.Log())),
}
MODELS = {
    "ridge": (penreg.ridge, "x + z + unit"),
    "fixed": (penreg.gam, "z + s(x, k=5) + unit"),
    "random": (penreg.gam, "z + s(unit, bs='re') + s(school, bs='re')"),
}
DEPENDENCE = {
    "rows": {},
    "nested": {"groups": "school"},
    "crossed": {"groups": "wave"},
    "window": {"window": 2},
}


@functools.cache
def frame():
    """24 units of 4 rows in 8 schools. One unit has a single row with weight."""
    rng = np.random.default_rng(3)
    unit = np.arange(N) // 4
    d = pd.DataFrame({"x": rng.uniform(size=N).round(2), "z": rng.normal(size=N)})
    f = np.sin(5 * d.x) + 0.3 * d.z + rng.normal(0, 0.6, 24)[unit]
    f += rng.normal(0, 0.6, 8)[unit // 3]
    return d.assign(
        unit=[f"u{j:02}" for j in unit],
        school=unit // 3,
        wave=rng.permutation(N) % 7,
        w=np.r_[rng.integers(1, 4, N - 3), 0, 0, 0],
        y=f + rng.normal(0, 0.5, N),
        count=rng.negative_binomial(6, 6 / (6 + np.exp(2.5 + f / 2))),
        size=rng.gamma(6, np.exp(f / 2)),
        share=np.clip(rng.binomial(10, 1 / (1 + np.exp(-f))), 1, 9) / 10,
    )


def properties(view):
    lazy = (property, functools.cached_property)
    return [
        name
        for name, member in inspect.getmembers(type(view))
        if name[0] != "_"
        and isinstance(member, lazy)
        and name not in ("model", "spline")
    ]


def readings(res, new):
    """Every property of every view, and a call of every method that gives numbers."""
    d, found, last = frame(), res.get_influence(), res.params.index[-1]
    first = np.eye(len(res.params))[1:3]
    views = {
        "fit": lambda: res,
        "influence": lambda: found,
        "jackknife": res.jackknife,
        "by school": lambda: res.jackknife(groups=d.school.to_numpy()),
        "by pairs": lambda: res.jackknife(size=2, draws=30, seed=0),
        "deleted": lambda: res.delete([1, 6, 50]),
        "prediction": lambda: res.get_prediction(new),
    }
    if np.size(res.lam) == 1 or res.cov_type == "bayes":
        # A path of several lams multiplies the chosen ones, and sets pin those loosely.
        views["path"] = lambda: res.model.path([0.3, 3])
    calls = {
        "conf_int": res.conf_int,
        "cov_params": res.cov_params,
        "t_test": lambda: res.t_test(first[0] - first[1]).summary_frame(),
        "f_test": lambda: res.f_test(first).pvalue,
        "term_tests": res.term_tests,
        "outlier_test": res.outlier_test,
        "check": lambda: res.check().iloc[:, :3],
        "concurvity": lambda: res.concurvity(),
        "partial_effect": lambda: res.partial_effect("z", new),
        "bands": lambda: res.get_prediction(new).summary_frame(),
        "jackknife_plus": lambda: res.get_prediction(new).jackknife_plus(),
        "jackknife intervals": lambda: res.jackknife().summary_frame(),
        "deleted intervals": lambda: res.delete([1]).conf_int(),
        "table": found.summary_frame,
        "exact table": lambda: res.get_influence(exact=True).summary_frame(),
        "flags": found.flags,
        "distances": found.distances,
        "influence_curve": lambda: found.influence_curve("deleted"),
        "hat_row": lambda: found.hat_row(5),
        "norms": found.estimating_residual_norms,
        "by_term": found.by_term,
        "by_group nested": lambda: found.by_group(d.school.to_numpy()),
        "by_group crossed": lambda: found.by_group(d.wave.to_numpy()),
        "worst_sets": lambda: found.worst_sets(1, 3).cooks_d,
        "local contrast": lambda: found.local(contrast=last).eigenvalues,
        "local curve": lambda: found.local(1).curve([0.5]),
    }
    for metric in ("fit", "design", "cov"):
        calls[f"local {metric}"] = lambda m=metric: found.local(metric=m).eigenvalues
    for kind, make in views.items():
        if not isinstance(view := attempt(make), str):
            for name in properties(view):
                calls[f"{kind}.{name}"] = functools.partial(getattr, view, name)
    return {name: attempt(call) for name, call in calls.items()}


def attempt(call):
    """A refusal is an answer too, and must be the same on every path."""
    try:
        return call()
    except (penreg.PenregError, AttributeError) as error:
        return type(error).__name__


def numbers(value):
    if isinstance(value, dict | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([[], *(numbers(part).ravel() for part in parts)])
    return np.asarray(value, float)


def differences(found, expected, tolerance):
    wrong = {}
    for name, old in expected.items():
        if isinstance(new := found[name], str) or isinstance(old, str):
            if not (type(new) is type(old) and new == old):
                wrong[name] = f"{new!s:.30} for {old!s:.30}"
            continue
        new, old = numbers(new), numbers(old)
        size = np.where(np.isfinite(old), np.abs(old), 0)
        floor = tolerance * size.max(axis=0 if old.ndim else None, initial=0) + 1e-10
        same = new.shape == old.shape and np.isclose(new, old, 0, floor, True).all()
        if not same:
            wrong[name] = f"{new.ravel()[:3]} for {old.ravel()[:3]}"
    return wrong


def build(model, family, dependence):
    (make, terms), (y, family) = MODELS[model], FAMILIES[family]
    options = {"family": family, "weights": "w", **DEPENDENCE[dependence]}
    return make(f"{y} ~ {terms}", frame(), **options)


@functools.cache
def dense(*case):
    return readings(build(*case).fit(0.5), frame()[:9])


def force(path, monkeypatch):
    for name, value in PATHS[path].items():
        monkeypatch.setattr(_thresholds, name, value)


# Least squares meets every model and kind of dependence. Each other family meets
# independent rows and groups, with the models taken in turn.
CASES = [(model, "gaussian", kind) for model in MODELS for kind in DEPENDENCE] + [
    (list(MODELS)[(i + j) % 3], family, kind)
    for i, family in enumerate(list(FAMILIES)[1:])
    for j, kind in enumerate(["rows", ("nested", "crossed")[i % 2]])
]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_every_number_is_the_same_on_every_path(case, path, monkeypatch):
    expected = dense(*case)
    force(path, monkeypatch)
    res = build(*case).fit(0.5)
    assert res._record.data.x.structured == (path != "blocked")
    assert not differences(readings(res, frame()[:9]), expected, 1e-6)
    assert sum(not isinstance(v, str) for v in expected.values()) > 90


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_path_chooses_the_same_lam(family, path, monkeypatch):
    def chosen():
        res = build("random", family, "rows").fit()
        names = "params", "alpha", "edf", "aic_corrected", "reml_score"
        return {k: attempt(functools.partial(getattr, res, k)) for k in names}

    expected = chosen()
    force(path, monkeypatch)
    assert not differences(chosen(), expected, 1e-4)


def test_a_random_effect_is_absorbed_sooner_than_a_fixed_one(monkeypatch):
    rng = np.random.default_rng(5)
    d = pd.DataFrame({"x": rng.uniform(size=3000), "g": rng.integers(70, size=3000)})
    d["y"] = np.sin(5 * d.x) + rng.normal(size=70)[d.g] + rng.normal(size=3000)
    assert not penreg.gam("y ~ s(x) + C(g)", d)._data.x.block.stop
    quick = penreg.gam("y ~ s(x) + s(g, bs='re')", d).fit()
    monkeypatch.setattr(_thresholds, "ABSORBED_RANDOM_WORK", np.inf)
    plain = penreg.gam("y ~ s(x) + s(g, bs='re')", d).fit(quick.lam)
    assert quick._record.data.x.block.stop and not plain._record.data.x.structured
    tables = (res.get_influence().summary_frame() for res in (quick, plain))
    np.testing.assert_allclose(*tables, rtol=1e-6, atol=1e-10)


def by_row(found):
    """The readings that do not depend on how the coefficients are defined."""
    names = """fit.edf fit.scale fit.fittedvalues fit.press fit.llf fit.gcv outlier_test
    influence.hat_matrix_diag influence.cooks_distance influence.dffits flags hat_row
    influence.cov_ratio influence.fvaratio influence.sigma2_not_obsi worst_sets bands
    deleted.fittedvalues deleted.scale deleted.edf deleted.cooks_distance"""
    return {k: found[k] for k in [*names.split(), "local fit", "local curve"]}


@pytest.mark.parametrize("dependence", ["rows", "crossed"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_wide_solver_agrees(family, dependence):
    """Columns of zeros make the design wider than tall, and change no fitted value."""
    d, (y, family) = frame(), FAMILIES[family]
    options = {k: d[v] for k, v in DEPENDENCE[dependence].items()}
    found = []
    for zeros in (0, N):
        x = np.c_[np.ones(N), d.x, d.z, d.x**2, np.zeros((N, zeros))]
        res = penreg.Ridge(d[y], x, family=family, weights=d.w, **options).fit(0.5)
        every = readings(res, x[:9])
        first = {k: every[k][:4] for k in ("fit.params", "fit.bse", "conf_int")}
        found.append(by_row(every) | first)
    assert not differences(*found, 1e-6)


def roughness(knots):
    """The integral of f''^2, as a quadratic form in a natural spline's values."""
    null = linalg.null_space(np.vander(knots, 2).T)
    kernel = np.abs(np.subtract.outer(knots, knots)) ** 3 / 12
    return null @ np.linalg.solve(null.T @ kernel @ null, null.T)


@pytest.mark.parametrize("path", [None, "blocked"])
@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_the_state_space_solver_agrees(dependence, path, monkeypatch):
    """A cubic spline is a penalized regression on indicators of its distinct x."""
    d = frame().assign(w=lambda d: d.w + 1)
    knots, place = np.unique(d.x, return_inverse=True)
    options = {k: d.get(v, v) for k, v in DEPENDENCE[dependence].items()}
    options |= {"weights": d.w, "time": d.x if dependence == "window" else None}
    x = np.eye(len(knots))[place]
    plain = penreg.PenalizedRegression(d.y, x, roughness(knots), **options)
    expected = readings(plain.fit(1e-3), x[:9])
    if path:
        force(path, monkeypatch)
    spline = penreg.SmoothingSpline(d.y, d.x, **options).fit(1e-3)
    found = readings(spline, d.x[:9].to_numpy())
    shared = (
        "fit.p",
        "fit.bse",
        "conf",
        "cov",
        "t_",
        "f_",
        "jack",
        "by ",
        "del",
        "pre",
    )
    own = ("fit.penalty_matrix",)
    same = {k: v for k, v in expected.items() if k.startswith(shared) and k not in own}
    assert not differences(found, by_row(expected) | same, 1e-6)


def recursions(order, x, w):
    """The output of every recursion, from interpolation to a polynomial."""
    rng, n = np.random.default_rng(0), len(x)
    y, sets = rng.normal(size=n), Groups(np.arange(n) % 3, pd.RangeIndex(3))
    problem, lams = SplineProblem(x, y, w, order), np.array([0, 1e-9, 1, 1e300, np.inf])
    found = list(problem.totals(lams))
    for lam in lams:
        fit = problem.at(lam)
        at = fit.readout(np.array([-3, x[0], 0.5, 1e6]))
        found += [*fit.diagonals, fit.curve.c, at.posterior(), at.sandwich(y**2)]
        if order == 2:  # the chain has no primitives, and is slow to compile
            chain, rows = (
                problem.chain(fit.q, problem.steps, problem.noise),
                np.arange(n),
            )
            parts = problem.noise**-0.5, fit.diagonals.m[problem.sort], y
            found += [chain.covariances(rows), chain.paired(rows, sets, y)]
            found += [chain.deleted(rows, sets, *parts)]
    # Rows without noise divide by zero, and rows of vast noise overflow.
    for noise in (0.0, 1e308, 1e308 + 1e308j):
        found += problem.sweep(1.0, problem.steps, y, np.full(n, noise))
    return found


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_spline_has_the_same_bits_interpreted_and_compiled(order, monkeypatch):
    rng = np.random.default_rng(order)
    x = rng.uniform(size=9)
    x, w = np.r_[x, x[:3], x[:2] + 1e-12], 10 ** rng.uniform(-6, 6, 14)
    found = []
    for work in (np.inf, 0):
        for name in INTERPRETED:
            monkeypatch.setattr(_thresholds, name, work)
        found.append(recursions(order, x, w))
    for interpreted, compiled in zip(*found, strict=True):
        np.testing.assert_array_equal(interpreted, compiled)


def test_every_threshold_between_exact_paths_is_forced():
    source = inspect.getsource(_thresholds).partition("# Approximations")[0]
    named = {name for name in vars(_thresholds) if f"\n{name} = " in source}
    assert named == set().union(*PATHS.values(), INTERPRETED)


def test_approximations_are_named_in_the_result(monkeypatch):
    def fit():
        return penreg.gam("y ~ s(x, k=5)", frame(), groups="unit").fit()

    exact = fit()
    assert not exact.check().attrs["sampled"]
    assert "an approximation" not in " ".join(exact.summary().notes)
    monkeypatch.setattr(_thresholds, "APPROXIMATE_CV_ROWS", 0)
    monkeypatch.setattr(_thresholds, "CHECKED_ROWS", 50)
    rough = fit()
    assert rough.check().attrs["sampled"] == ["outliers", "spread", "basis: s(x)"]
    notes = " ".join(rough.summary().notes)
    assert "an approximation to the leave-group-out" in notes and "a sample" in notes
    assert rough.edf == pytest.approx(exact.edf, rel=0.03)


@pytest.mark.parametrize("parent", ["s(school, bs='re')", "C(school)"])
@pytest.mark.parametrize("giant", [0, 400])
def test_a_nested_random_effect_has_one_test_at_any_size(parent, giant, monkeypatch):
    rng = np.random.default_rng(0)
    room = np.r_[np.arange(300).repeat(rng.integers(1, 7, 300)), np.zeros(giant, int)]
    d = pd.DataFrame({"room": room, "school": room // 4})
    d["y"] = rng.normal(size=75)[d.school] + rng.normal(0, 0.3, 300)[room]
    d["y"] += rng.normal(size=len(d))

    def test():
        res = penreg.gam(f"y ~ s(room, bs='re') + {parent}", d).fit()
        frame = res.term_tests()
        return frame.filter(like="room", axis=0).iloc[0], frame.attrs["approximate"]

    exact, none = test()
    monkeypatch.setattr(_thresholds, "FORMED_LEVELS", 0)
    matched, named = test()
    assert not none and named == [exact.name] and 1e-6 < exact.p_value < 0.5
    assert matched.statistic == pytest.approx(exact.statistic, rel=1e-8)
    assert matched.p_value == pytest.approx(exact.p_value, rel=0.03 if giant else 0.01)


@pytest.mark.parametrize("family", ["poisson", "nb"])
def test_a_likelihood_with_no_penalty_needs_no_search(family, monkeypatch):
    expected = penreg.ridge("count ~ z", frame(), family=family).fit(0).params
    force("blocked", monkeypatch)
    found = penreg.gam("count ~ z", frame(), family=family).fit().params
    np.testing.assert_allclose(found, expected, 1e-6)
