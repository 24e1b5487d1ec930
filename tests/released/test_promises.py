"""A program written against a release keeps working, and keeps its answers."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import record

RECORD = json.loads(Path(__file__).with_name("eee0463.json").read_text())
REQUIRED = "<class 'inspect._empty'>"
# Recorded values that were wrong: (case, reading), and the fault.
CORRECTED = {
    **{
        (case, "leverage_bounds"): "Corollary 2's factor was lost beside an intercept"
        for case in RECORD["results"]
    },
    **{
        (case, "norms"): "a statistic that depends on units"
        for case in ("ridge", "factors", "shape", "wide", "logit", "negative")
    },
    **{
        (case, "outlier_test"): "a test whose reference distribution does not hold"
        for case in ("poisson", "gamma", "logit", "negative")
    },
}


def test_every_name_is_still_there():
    assert not set(RECORD["interface"]) - set(record.interface())


def test_every_call_still_binds():
    now = record.interface()
    for name, old in RECORD["interface"].items():
        if old is None:
            continue
        new = now[name]
        assert all(parameter in new for parameter in old), name
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert all(p[2] != REQUIRED for p in new if p not in old), name


@functools.cache
def fitted(case):
    return record.fits()[case]()


@pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
@pytest.mark.parametrize("case", RECORD["results"])
def test_results_are_unchanged(case):
    for name, old in RECORD["results"][case].items():
        if (case, name) in CORRECTED:
            continue
        new = record.reading(fitted(case), name)
        found, expected = np.array(new["values"]), np.array(old["values"])
        if "columns" in old:  # a table may gain columns
            found = found[:, [new["columns"].index(c) for c in old["columns"]]]
        # A chosen lam is known to about six digits.
        floor = 1e-9 * np.nanmax(np.abs(expected))
        assert_allclose(found, expected, 1e-5, floor, err_msg=name)
