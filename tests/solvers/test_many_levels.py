"""What follows a fit with a large factor, against the dense solver and refits."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import penreg
from penreg import _thresholds
from penreg._matrices.sets import Groups
from penreg._solvers.absorbed.readout import AbsorbedReadout
from penreg._solvers.absorbed.smoother import AbsorbedSmoother
from penreg._solvers.dense.solver import DenseSolver

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
CROSSED = "y ~ s(x, k=5) + s(g, bs='re') + s(h, bs='re')"


@functools.cache
def frame():
    """Two crossed factors. The last level of `lone` has a single row."""
    rng, n = np.random.default_rng(5), 400
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(50, 1, n)})
    d["g"], d["h"], d["wave"] = (rng.permutation(n) % k for k in (40, 24, 7))
    d["lone"], d["school"] = np.r_[40, d.g[1:]], d.g // 5
    f = np.sin(5 * d.x) + rng.normal(0, 0.5, 40)[d.g] + rng.normal(0, 0.5, 24)[d.h]
    d["y"], d["count"] = f + rng.normal(size=n), rng.poisson(np.exp(1.5 + f / 2))
    return d.assign(w=np.r_[rng.uniform(0.5, 2, n - 2), 0, 0])


def both(read, monkeypatch):
    """`read()` by the absorbing solver, with no dense one at hand, and by the dense."""
    expected = read()
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 30)
    monkeypatch.delattr(DenseSolver, "__init__")
    return read(), expected


def agree(found, expected, tolerance=1e-8):
    for new, old in zip(found, expected, strict=True):
        new, old = np.asarray(new, float), np.asarray(old, float)
        size = np.nan_to_num(np.abs(old)).max(axis=0)
        size = np.where(size > 0, size, 1.0)
        assert_allclose(new / size, old / size, 0, tolerance)


@pytest.mark.parametrize(
    "formula",
    [
        CROSSED,
        "count ~ s(x, k=5) + s(g, bs='re') + s(h, bs='re')",
        "y ~ z + s(x, k=5) + C(lone) + C(h)",
        "y ~ s(x, k=5) + C(h) | lone",
        "y ~ s(x, k=5) + s(g, bs='re') + s(x, school, bs='fs', k=4)",
    ],
)
def test_terms_are_compared_without_a_table_of_rows_by_levels(formula, monkeypatch):
    family = "poisson" if formula[0] == "c" else None

    def read():
        res = penreg.gam(formula, frame(), weights="w", family=family).fit(0.7)
        found, p = res.get_influence(), len(res.params)
        metric = np.cov(np.random.default_rng(0).normal(size=(p, 2 * p)))
        return (
            found.by_term(),
            found.distance(metric),
            found.distance(np.diag(metric.diagonal()), 3, "sensitivity"),
            res.concurvity(),
        )

    def few_weights(readout, weights=AbsorbedReadout.weights):
        assert readout.size <= 20
        return weights(readout)

    monkeypatch.setattr(AbsorbedReadout, "weights", few_weights)
    agree(*both(read, monkeypatch))


@pytest.mark.parametrize("term", ["C(h)", "s(x, school, bs='fs', k=4)"])
def test_terms_move_alike_in_a_structured_design(term, monkeypatch):
    def read():
        return penreg.gam(f"y ~ C(lone) + s(z) + {term}", frame(), weights="w").fit(0.7)

    expected = read().get_influence().by_term()
    monkeypatch.setattr(_thresholds, "STRUCTURED_CELLS", 0)
    monkeypatch.setattr(_thresholds, "STORED_AXES_CELLS", 0)
    res = read()
    assert res._record.smoother.u.implicit == (term == "C(h)")
    assert expected.iloc[0].isna().any()
    agree([res.get_influence().by_term()], [expected])


@pytest.mark.parametrize("other", ["h", "school"])
def test_a_path_keeps_its_digits_as_random_effects_become_fixed(other, monkeypatch):
    def read():
        formula = f"y ~ z + s(g, bs='re') + s({other}, bs='re')"
        model = penreg.gam(formula, frame(), weights="w")
        tables = []
        for lam in (1e-14, 1e-10, 1e-6, [1e-9, 1e-4]):
            res = model.fit(lam)
            found = res.get_influence()
            tables += [res.params, res.bse, res.vif, [res.edf], res.delete([3]).params]
            tables += [found.summary_frame(dfbetas=False), found.by_term()]
            tables += [found.leverage_bounds, res.get_prediction(frame()[:5]).se_mean]
        return tables

    agree(*both(read, monkeypatch), 1e-7)


def test_no_point_of_a_path_needs_the_dense_solver(monkeypatch):
    def read():
        model = penreg.gam(CROSSED, frame())
        path = model.path([1e-12, 1e-7, 1, 1e4])
        criteria = path.criteria[["edf", "gcv", "loocv"]]
        return criteria, path.params.T, path.influence(), model.fit(edf=30).params

    agree(*both(read, monkeypatch), 1e-5)
    assert len(penreg.gam(CROSSED, frame()).path(n=6).criteria) == 6


def test_nearly_aliased_columns_are_not_taken_for_aliased(monkeypatch):
    d = frame().assign(near=lambda d: np.sin(d.g) + 1e-6 * d.x)
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 30)
    res = penreg.gam("y ~ near + s(g, bs='re')", d).fit(1e-9)
    assert not isinstance(res._record.smoother, AbsorbedSmoother)


@pytest.mark.parametrize("by", ["wave", "school", "g"])
@pytest.mark.parametrize("formula", [CROSSED, "y ~ x + C(g) + C(wave)"])
@pytest.mark.parametrize("outlier", [0, 1e4])
def test_groups_are_taken_from_the_sums(formula, by, outlier, monkeypatch):
    d = frame().assign(y=lambda d: d.y + outlier * (d.index == 9))

    def read():
        res = penreg.gam(formula, d, weights="w").fit(0.7)
        return res.get_influence().by_group(d[by]), res.jackknife().cov

    agree(*both(read, monkeypatch), 1e-6)


@pytest.mark.parametrize("by", ["wave", "school", "g", "pairs"])
@pytest.mark.parametrize(
    "formula, lam",
    [(CROSSED, 0.7), (CROSSED, 1e-3), ("y ~ z + s(g, bs='re')", 3)]
    + [(f"y ~ s(x, k=5) + {rest}", 0.7) for rest in ("C(wave) | g", "C(h) + C(lone)")],
)
def test_scales_without_groups_need_no_refits(formula, lam, by, monkeypatch):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 30)
    d = frame()[:-2].assign(pairs=lambda d: d.index // 2)
    smoother = penreg.gam(formula, d, weights="w").fit(lam)._record.smoother
    groups = Groups(*pd.factorize(d[by]))
    refits = [
        smoother._reweighted(groups.codes != g, pseudo=True) for g in range(len(groups))
    ]
    monkeypatch.delattr(AbsorbedSmoother, "_step")
    found = smoother.group_scales(groups, smoother.without_sets(groups).d)
    assert_allclose(found, [fit.rss / fit.df_resid for fit in refits], 1e-9)


@pytest.mark.parametrize("lam", [1e-7, 1e-8, 1e-9])
def test_df_keep_their_digits_where_groups_nearly_own_their_effects(lam, monkeypatch):
    def read():
        model = penreg.gam(f"{CROSSED} + z", frame(), weights="w", groups="school")
        res = model.fit(lam)
        return res.pvalues[["z"]], [res.f_test("z = 0").pvalue]

    agree(*both(read, monkeypatch), 1e-5)
