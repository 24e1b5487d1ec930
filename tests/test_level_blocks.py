"""Deleting groups beside an absorbed factor, against the pseudo-inverse of M."""

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg import _thresholds
from penreg._matrices.sets import Groups

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")


@pytest.mark.parametrize("lam", [0, 1e-8, 1e-3, 2])
@pytest.mark.parametrize("by", ["state", "year", "mixed"])
@pytest.mark.parametrize("terms", ["x + C(unit) + C(year)", "0 + C(unit)"])
def test_sets_are_solved_as_by_the_pseudo_inverse(terms, by, lam, monkeypatch):
    """States lose their units, years their own effects, and mixed groups some units."""
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 20)
    monkeypatch.setattr("penreg._solvers.absorbed.solver.MOST_CONDITION", np.inf)
    rng, row = np.random.default_rng(0), np.arange(160)
    d = pd.DataFrame({"unit": row // 4, "year": row % 4, "state": row // 32})
    d["mixed"] = np.where(row < 80, d.state, d.year)
    d["x"], d["y"] = rng.normal(size=(2, 160))
    d["w"] = rng.uniform(0.5, 2, 160)
    smoother = penreg.ridge(f"y ~ {terms}", d, weights="w").fit(lam)._record.smoother
    assert type(smoother).__name__ == "AbsorbedSmoother"
    groups, v = Groups(*pd.factorize(d[by])), rng.normal(size=(160, 2))
    m, found = smoother.residualize(np.eye(160)), smoother.without_sets(groups)
    floored, lost = smoother.solve_sets(groups, v, 1e-3), 0
    for rows in map(groups.members, range(len(groups))):
        values, vectors = np.linalg.eigh(m[np.ix_(rows, rows)])
        seen, null = vectors[:, values > 1e-10], vectors[:, values <= 1e-10]
        values, lost = values[values > 1e-10], lost + null.shape[1]
        expected = seen / np.maximum(values, 1e-3) @ seen.T @ v[rows]
        np.testing.assert_allclose(floored[rows], expected, atol=1e-7)
        if lam == 1e-8:  # the rank is in doubt, and the inverse has few digits
            continue
        expected = seen / values @ seen.T @ smoother.diagonals.e[rows]
        np.testing.assert_allclose(found.d[rows], expected, atol=1e-8)
        np.testing.assert_allclose(seen.T @ found.null_space[rows], 0, atol=1e-8)
        touched = np.square(null).sum(axis=1) > 1e-12
        assert (touched == (np.abs(found.null_space[rows]) > 1e-8)).all()
    assert found.lost == lost or lam == 1e-8
