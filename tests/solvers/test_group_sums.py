"""The leave-group-out error from the groups' sums, beside an absorbed factor."""

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg import _thresholds
from penreg._solvers.absorbed.smoother import AbsorbedSmoother

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
FIXED, RANDOM = "y ~ z + s(x, k=6) + C(unit)", "y ~ z + s(x, k=6) + s(unit, bs='re')"
CASES = [(FIXED, "wave"), (RANDOM, "wave"), (RANDOM, "unit"), (RANDOM, "school")]


@pytest.fixture
def d(monkeypatch):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 20)
    rng, n = np.random.default_rng(0), 400
    d = pd.DataFrame({k: rng.uniform(0.2, 2, n) for k in "xzw"})
    d["unit"], d["wave"] = rng.integers(24, size=n), rng.integers(7, size=n)
    d["y"] = np.sin(4 * d.x) + rng.normal(size=24)[d.unit] + rng.normal(size=n)
    return d.assign(school=d.unit // 3, lone=1.0 * (d.wave == 0))


def from_sums(model, usual, lam):
    pilot, trial = model.fit(usual)._record, model.fit(lam)._record
    return pilot.smoother.quick_error(pilot.data.sets, True)(trial.smoother, None)


@pytest.mark.parametrize(("formula", "groups"), CASES)
@pytest.mark.parametrize(("usual", "lam"), [(1, 1e-4), (1e-3, 1e7), (1e9, 0.1)])
def test_the_error_is_that_of_refits(d, formula, groups, usual, lam):
    model = penreg.gam(formula, d, groups=groups, weights="w")
    usual, lam = ([v, 2.0] if formula == RANDOM else v for v in (usual, lam))
    fit, total = model.fit(lam)._record.smoother, 0.0
    x = fit.at_rows(np.eye(fit.rows.p))
    y = fit.problem.root * fit.problem.y
    for _, out in d.groupby(groups).indices.items():
        a = np.vstack([np.delete(x, out, axis=0), np.diag(np.sqrt(fit.penalty))])
        b = np.linalg.lstsq(a, np.r_[np.delete(y, out), np.zeros(x.shape[1])])[0]
        total += np.square(y[out] - x[out] @ b).sum()
    assert from_sums(model, usual, lam) == pytest.approx(total / len(d), rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "groups", "lams"),
    [
        (FIXED, "school", (1, 2)),  # a group holds whole levels
        (FIXED + " + lone", "wave", (1, 2)),  # a column is zero outside one group
        (RANDOM, "wave", ([1, 1], [1, 2])),  # the levels have another penalty
    ],
)
def test_the_sums_decline_what_they_cannot_tell(d, formula, groups, lams):
    assert from_sums(penreg.gam(formula, d, groups=groups), *lams) is None


@pytest.mark.parametrize(("formula", "groups"), CASES)
def test_the_rows_choose_the_same_lam(d, formula, groups, monkeypatch):
    found = penreg.gam(formula, d, groups=groups).fit().lam
    monkeypatch.setattr(AbsorbedSmoother, "quick_error", lambda *_: None)
    expected = penreg.gam(formula, d, groups=groups).fit().lam
    np.testing.assert_allclose(found, expected, 1e-4)
