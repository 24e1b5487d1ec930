import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import dense
from zoo import close, every_model, gaussian_models, make, table

import penreg


def planted(n, size):
    """The last rows lie together far out, and hold the line for each other."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=n - size), np.full(size, 12 * np.sqrt(n))]
    y = np.r_[x[:-size] * 3 / np.sqrt(n) + rng.normal(size=n - size), np.zeros(size)]
    return penreg.Ridge(y, np.column_stack([np.ones(n), x])).fit(1e-4)


@pytest.mark.parametrize(
    ("n", "size", "method"),
    [(60, 2, "exhaustive"), (6000, 2, "search"), (400, 3, "search")],
)
def test_a_planted_set_that_single_rows_miss(n, size, method):
    found, rows = planted(n, size).get_influence(), tuple(range(n - size, n))
    assert (
        not found.flags().loc[list(rows), ["student_resid", "cooks_d"]].any(axis=None)
    )
    worst = found.worst_sets(size)
    assert worst.rows[0] == rows
    assert set(worst.method) == {method}
    assert worst.cooks_d[0] > 100 * found.cooks_distance[0].max()


@every_model
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_ranking_is_that_of_exact_deletions(kind, size):
    data = table(16 if size < 3 else 12)
    res = make("thin_plate" if kind == "low_rank" and size == 3 else kind, data).fit(2)
    exact = {
        rows: res.delete(list(rows)).cooks_distance
        for rows in itertools.combinations(data.index, size)
    }
    found = res.get_influence().worst_sets(size, top=3)
    close(found.cooks_d, [exact[rows] for rows in found.rows])
    assert set(found.method) == {"exhaustive"}
    close(found.cooks_d, sorted(exact.values())[:-4:-1])


@gaussian_models
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_outlier_statistic_is_the_drop_in_the_penalized_squares(kind, size):
    data = table(16)
    res = make(kind, data, weights="w").fit(2)
    truth = dense(res)

    def least(fit):
        return fit.w @ fit.resid**2 + np.square(fit.root @ fit.b).sum()

    drops = {
        rows: least(truth) - least(truth.without(rows))
        for rows in itertools.combinations(range(16), size)
    }
    rows = max(drops, key=drops.get)
    found = res.get_influence().worst_sets(size, top=3, by="outlier")
    assert found.rows[0] == tuple(data.index[list(rows)])
    close(found.outlier, sorted(drops.values())[:-4:-1])
    close(found.F[0], drops[rows] / size / truth.without(rows).scale)


def test_the_outlier_statistic_of_a_likelihood_is_the_drop_in_deviance():
    data = table(20).eval("n = (3 * abs(y)) // 1")
    found = penreg.ridge("n ~ x", data, family="poisson").fit(0).get_influence()
    best = found.worst_sets(2, by="outlier").iloc[0]
    fits = (
        smf.glm("n ~ x", d, family=sm.families.Poisson()).fit(tol=1e-13)
        for d in (data, data.drop(list(best.rows)))
    )
    close(best.outlier, next(fits).deviance - next(fits).deviance)


def test_a_large_likelihood_fit_is_searched():
    found = make("poisson", table(300)).fit(2).get_influence().worst_sets()
    assert set(found.method) == {"search"}


def test_a_set_passed_over_as_nearly_singular_is_no_exhaustive_search():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 2)), rng.normal(size=40)
    x[:2, 1] = 1e10
    found = penreg.Ridge(y, x).fit(0).get_influence().worst_sets(2)
    assert set(found.method) == {"search"}
