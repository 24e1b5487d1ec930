import itertools

import numpy as np
import pytest
from zoo import close, every_model, make, table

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
    if kind == "poisson":
        assert set(found.method) == {"search"}
    else:
        close(found.cooks_d, sorted(exact.values())[:-4:-1])
