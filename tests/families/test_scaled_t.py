import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from reference.scaled_t import STORED, heavy, models
from scipy import optimize, stats
from zoo import close, shared

import penreg
from penreg import _thresholds

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")
MGCV = pd.read_csv(STORED, index_col=0)


def sigma(res):
    return np.sqrt(res._record.family.dispersion)


@pytest.mark.parametrize("case", MGCV.index.unique())
def test_it_is_mgcvs_scat(case):
    res, theirs = models()[case].fit(), MGCV.loc[case]
    gap = (res.fittedvalues.to_numpy()[::5] - theirs["mean"]) / theirs.se
    assert gap.abs().max() < 0.1
    close([res.nu, sigma(res)] / theirs.iloc[0, 2:], 1, 0.01)


def test_the_fit_and_its_deletions_maximize_the_likelihood():
    d = heavy(40).assign(w=np.arange(40) % 3 + 1.0)
    res = penreg.ridge("y ~ x + z", d, family="t", weights="w").fit(0.1)
    x, unit = res.model.exog, sigma(res) / np.sqrt(d.w.to_numpy())
    penalty = res.penalty_matrix.to_numpy() / sigma(res) ** 2

    def density(b):
        return stats.t.logpdf(d.y, res.nu, x @ b, unit)

    def best(kept):
        def loss(b):
            return b @ penalty @ b / 2 - density(b) @ kept

        return optimize.minimize(loss, [5, 0, 0], jac="3-point", tol=1e-10).x

    close(res.params, best(np.ones(40)), 1e-7)
    close(res.llf, density(res.params).sum())
    close(res.aic, 2 * (res.edf + 1 - res.llf))
    exact = res.get_influence(exact=True).params_not_obsi
    for row in (0, int(res.resid.abs().argmax())):
        expected = best(1.0 * (d.index != row))
        close(res.delete(row).params, expected, 1e-7)
        close(exact.loc[row], expected, 1e-7)


def test_gross_outliers_are_discounted_and_listed():
    d, bad = shared("books/ethanol"), np.random.default_rng(0).choice(88, 9, False)
    clean = penreg.gam("NOx ~ s(E) + C", d).fit().fittedvalues
    d.loc[bad, "NOx"] += 4
    res = penreg.gam("NOx ~ s(E) + C", d, family="t").fit()
    assert np.sqrt(np.mean((res.fittedvalues - clean) ** 2)) < 0.1
    (note,) = (v for v in res.summary().notes if "a quarter of their weight" in v)
    assert all(f"'{row}'" in note for row in bad)


@pytest.mark.parametrize("change", ["y * 1e-6", "y * 1e6", "y + 1e7"])
def test_units_do_not_matter(change):
    a, b = (
        penreg.gam(f"I({y}) ~ s(x) + z", heavy(100), family="t").fit()
        for y in ("y + 0", change)
    )
    close([b.edf, b.nu, b.tvalues["z"]], [a.edf, a.nu, a.tvalues["z"]], 1e-3)


def test_a_coded_value_moves_nothing_much():
    d = heavy(100)
    clean = penreg.gam("y ~ s(x) + z", d[1:], family="t").fit()
    d.loc[0, "y"] = 999999
    res = penreg.gam("y ~ s(x) + z", d, family="t").fit()
    assert (res.fittedvalues - clean.fittedvalues).abs().max() < 0.06


def test_normal_noise_gives_least_squares():
    d = heavy(200).assign(y=lambda d: d["mean"] + np.cos(np.arange(200) ** 2) / 3)
    robust, plain = (penreg.gam("y ~ s(x) + z", d, family=f).fit() for f in ("t", None))
    assert robust.nu > 1000 and plain.nu is None
    close([*robust.lam, *robust.bse], [*plain.lam, *plain.bse], 2e-3)


def test_every_solver_and_dask_agree(monkeypatch):
    def fit(d):
        return penreg.gam("y ~ z + s(g, bs='re')", d, family="t").fit()

    d = heavy(100).eval("y = y + sin(7 * g)")
    plain = fit(d)
    with dask.config.set(scheduler="synchronous"):
        lazy = fit(dd.from_pandas(d.sort_values("y"), npartitions=2, sort=False))
        others = [lazy, pickle.loads(pickle.dumps(lazy))]
        table = lazy.get_influence().summary_frame().compute().sort_index()
    close(table.cooks_d, plain.get_influence().summary_frame().cooks_d, 1e-4)
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 20)
    for res in (*others, fit(d), pickle.loads(pickle.dumps(plain))):
        close(
            [*res.params, *res.bse, res.llf],
            [*plain.params, *plain.bse, plain.llf],
            1e-5,
        )


def test_a_link_is_given_by_name():
    d = heavy(50)
    named = penreg.ridge("y ~ x", d, family="gamma", link="log").fit(0)
    theirs = penreg.ridge("y ~ x", d, family=named.model.family).fit(0)
    assert type(named.model.family.link).__name__ == "Log"
    close(named.params, theirs.params, 0)
    for wrong in ({"link": "logg"}, {"link": "log", "family": named.model.family}):
        with pytest.raises(penreg.errors.ArgumentError, match="link"):
            penreg.ridge("y ~ x", d, **wrong)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_of_outliers_does_not_hold_the_fit_at_a_poor_maximum(seed):
    x = np.arange(24.0)
    y = np.exp(2.2 + 0.07 * x) + np.random.default_rng(seed).normal(size=24)
    y[14:20] = np.linspace(120, 210, 6)
    d = pd.DataFrame({"x": x, "y": y})
    res = penreg.gam("y ~ x", d, family="t", link="log").fit()

    def loss(b):
        return -stats.t.logpdf(y, res.nu, np.exp(b[0] + b[1] * x), sigma(res)).sum()

    close(
        res.llf, -optimize.minimize(loss, [2.2, 0.07], method="Nelder-Mead").fun, 1e-6
    )


def test_with_groups_reml_chooses_lam_and_the_summary_says_so():
    grouped, plain = (
        penreg.gam("y ~ s(x)", heavy(100), family="t", groups=g).fit()
        for g in ("g", None)
    )
    close(grouped.lam, plain.lam)
    assert any("REML chooses lam by default" in v for v in grouped.summary().notes)


@pytest.mark.parametrize(
    ("family", "link", "y", "advised"),
    [("gaussian", "log", "-y", "identity"), ("tweedie", "logit", "y", "log")],
)
def test_a_link_that_cannot_reach_the_response_is_told_one_that_can(
    family, link, y, advised
):
    formula, d = f"I({y}) ~ x", heavy(50)
    with pytest.raises(penreg.errors.DataError, match=f"link='{advised}'"):
        penreg.ridge(formula, d, family=family, link=link).fit(0)
    assert penreg.ridge(formula, d, family=family, link=advised).fit(0).converged


def test_residuals_grow_with_the_distance_and_influence_does_not():
    d = heavy(60).assign(w=np.arange(60) % 3 + 1.0)
    d.loc[7, "y"] = 999
    res = penreg.gam("y ~ s(x) + z", d, family="t", weights="w").fit()
    close([res.scale, res.delete(7).scale], [sigma(res) ** 2] * 2)
    close(res.resid_pearson, np.sqrt(d.w) * res.resid)
    for exact in (False, True):
        found = res.get_influence(exact=exact)
        table = found.summary_frame()
        expected = res.resid_pearson / np.sqrt(res.scale * (1 - table.hat_diag))
        close(table.student_resid, expected)
        assert table.cooks_d[7] < 1e-3 and abs(table.dffits[7]) < 0.01
    for row in (0, 7):
        gap = d.y[row] - res.delete(row).fittedvalues[row]
        close(found.resid_press[row], np.sqrt(d.w[row]) * gap, 1e-7)
    assert res.outlier_test().student_resid.idxmax() == 7
    for ax, name in zip(res.plot_terms().axes, "zx", strict=True):
        (beyond,) = (c for c in ax.collections if c.get_gid() == "beyond")
        ((place, edge),) = beyond.get_offsets()
        assert place == d[name][7] and 0 < edge <= ax.get_ylim()[1] < 900
    assert res.plot_diagnostics().axes[1].get_xlabel() == f"t({res.nu:.3g}) quantile"


def test_dask_lists_the_discounted_rows():
    def note(d):
        notes = penreg.ridge("y ~ x", d, family="t").fit(0).summary().notes
        return [v for v in notes if "a quarter of their weight" in v]

    d = heavy(60)
    d.loc[[7, 50], "y"] = 99, 999
    with dask.config.set(scheduler="synchronous"):
        assert note(dd.from_pandas(d, npartitions=2)) == note(d) != []


def test_a_deleted_fit_has_the_tests_of_a_refit():
    d = heavy(40)
    deleted = penreg.ridge("y ~ x + z", d).fit(0).delete([1, 2])
    refit = penreg.ridge("y ~ x + z", d.drop([1, 2])).fit(0)
    close([deleted.tvalues, deleted.pvalues], [refit.tvalues, refit.pvalues])
