"""Overturning a t test under its own covariance, against plain refits."""

import itertools

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg._assessment.overturning.studentized import Studentized

BY_GROUPS = ["jackknife", "jackknife-bias", "cluster"]
BY_ROWS = ["jackknife", "jackknife-bias", "HC0", "HC1", "HC2", "HC3", "bayes"]
CASES = [(True, kind) for kind in BY_GROUPS] + [(False, kind) for kind in BY_ROWS]


def problem(seed, grouped, kind, lam=0.0):
    """The fit of a small panel, and a function that refits it without some units."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(9), rng.integers(3, 7, 9)) if grouped else np.arange(11)
    x, u, noise = rng.normal(size=(3, len(g)))
    y = (0.2, 0.9)[seed % 2] * x + u + noise * np.exp(x / 3)
    data = pd.DataFrame({"g": g, "x": x, "u": u, "y": y})
    formula = "y ~ x + u" + " + C(g)" * (grouped and not lam)

    def fit(gone=()):
        rest = data[~data.g.isin(gone)]
        model = penreg.ridge(formula, rest, groups="g" if grouped else None)
        return model.fit(lam, cov_type=kind)

    return fit, g.max() + 1


@pytest.mark.parametrize("lam", [0.0, 2.0])
@pytest.mark.parametrize(("grouped", "kind"), CASES)
def test_the_tests_are_those_of_refits(grouped, kind, lam):
    audit = problem(0, grouped, kind, lam)[0]().overturn(
        "x", "significance", max_size=1
    )
    audit = audit._audit
    record, sets = audit.record, np.array([[0, 3], [2, 7]])
    tests = Studentized(record, audit._statistic, audit.groups).without(sets, True)
    for k, units in enumerate(sets):
        estimate, error, multiple = audit.without(units)
        assert audit.side * tests.theta[k] == pytest.approx(estimate)
        assert tests.low[k] * (1 - 1e-8) <= error <= tests.high[k] * (1 + 1e-8)
        if not (grouped and lam and kind == "jackknife-bias"):
            assert tests.error[k] == pytest.approx(error)
        found = penreg._diagnostics.inference.critical(0.05, tests.df[k])
        assert found == pytest.approx(multiple)


@pytest.mark.filterwarnings("ignore:A coefficient that a group alone informs")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("grouped", "kind"), [(True, "jackknife"), (True, "cluster"), (False, "HC1")]
)
def test_refits_neither_beat_the_search_nor_break_the_proof(grouped, kind, seed):
    fit, count = problem(seed, grouped, kind)
    full = fit()
    losing, found = full.pvalues["x"] < 0.05, full.overturn("x", "significance")

    def distance(gone):
        return (0.05 - fit(gone).pvalues["x"]) * (1 if losing else -1)

    taken = []
    while len(taken) < 4 and distance(taken) > 0:
        rest = set(range(count)) - set(taken)
        taken.append(min(rest, key=lambda unit: distance([*taken, unit])))
    if distance(taken) <= 0:
        assert found.size <= len(taken)
    assert found.at_least >= min(found.size or 3, 3)
    for size in range(1, min(found.at_least, 3)):
        assert min(map(distance, itertools.combinations(range(count), size))) > 0
