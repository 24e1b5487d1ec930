"""A program written against a release keeps working, and keeps its answers."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import record

RECORDS = {
    file.stem: json.loads(file.read_text())
    for file in sorted(Path(__file__).parent.glob("*.json"))
}
CASES = RECORDS["eee0463"]["results"]
every_release = pytest.mark.parametrize("release", RECORDS)
REQUIRED = "<class 'inspect._empty'>"
# Values of eee0463 that were wrong: (case, reading), and the fault.
CORRECTED = {
    **{
        (case, "leverage_bounds"): "Corollary 2's factor was lost beside an intercept"
        for case in CASES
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


@every_release
def test_every_name_is_still_there(release):
    assert not set(RECORDS[release]["interface"]) - set(record.interface())


@every_release
def test_every_call_still_binds(release):
    now = record.interface()
    for name, old in RECORDS[release]["interface"].items():
        if old is None:
            continue
        # A parameter that was required may have gained a default.
        required = {p[0] for p in old if p[2] == REQUIRED}
        new = [[*p[:2], REQUIRED] if p[0] in required else p for p in now[name]]
        assert all(parameter in new for parameter in old), name
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert all(p[2] != REQUIRED for p in new if p not in old), name


@functools.cache
def fitted(case):
    return record.fits()[case]()


@pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
@pytest.mark.parametrize("case", CASES)
@every_release
def test_results_are_unchanged(release, case):
    for name, old in RECORDS[release]["results"][case].items():
        if release == "eee0463" and (case, name) in CORRECTED:
            continue
        new = record.reading(fitted(case), name)
        if (case, name) == ("poisson", "scalars"):
            # llf, aic and bic took the weights of counts as frequencies.
            old, new = (
                {"values": np.delete(v["values"], [8, 9, 10])} for v in (old, new)
            )
        found, expected = np.array(new["values"]), np.array(old["values"])
        if "columns" in old:  # a table may gain columns
            found = found[:, [new["columns"].index(c) for c in old["columns"]]]
        # A chosen lam is known to about six digits.
        floor = 1e-9 * np.nanmax(np.abs(expected))
        assert_allclose(found, expected, 1e-5, floor, err_msg=name)
