"""overturn, against trying every set by refits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import dense
from scipy import special
from zoo import close, every_model, make, shared, table

import penreg
from penreg._assessment.overturning import audit, bounds
from penreg._matrices.sets import Groups

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")


def small(seed, n):
    """Weights, ties and a factor; the slope of x is of any strength."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n).round(seed % 2), "z": rng.normal(size=n)})
    d["g"], d["w"] = np.arange(n) % 3, rng.choice([0.5, 1, 3], n) if seed % 3 else 1.0
    return d.assign(y=rng.uniform(0, 1.5) * d.x + d.g + rng.normal(size=n).round(1))


def fewest(res, j, change, units, most):
    """By refits of every set; one that leaves the slope undetermined counts."""
    truth, side = dense(res), np.sign(res.params.iloc[j])
    for size in range(1, most + 1):
        for chosen in itertools.combinations(units, size):
            keep = ~np.isin(np.arange(len(truth.y)), np.concatenate(chosen))
            x, w, y = truth.x[keep], truth.w[keep], truth.y[keep]
            a = x.T * w @ x + truth.root.T @ truth.root
            inverse = np.linalg.pinv(a, 1e-11)
            b = inverse @ (x.T @ (w * y))
            df = len(y) - np.trace(inverse @ (x.T * w @ x))
            reach = 0
            if change != "sign":
                reach = special.stdtrit(df, 0.975) * np.sqrt(
                    w @ (y - x @ b) ** 2 / df * inverse[j, j]
                )
            works = {
                "sign": side * b[j] <= 1e-12,
                "significance": abs(b[j]) <= reach,
                "reverse": side * b[j] < -reach,
            }
            if works[change] or ((inverse @ a)[j, j] < 0.999 and change != "reverse"):
                return size
    return None


@settings(max_examples=40)
@given(
    st.integers(0, 10**6), st.sampled_from([0, 0.5, 5]), st.sampled_from(audit.CHANGES)
)
def test_the_size_is_that_of_exhaustive_search(seed, lam, change):
    res = penreg.penalized(
        "y ~ C(g) + x + z", small(seed, 13), {"x": seed % 2, "z": 1}, weights="w"
    ).fit(lam)
    if change == "significance" and res.pvalues["x"] > 0.05:
        return
    found = res.overturn("x", change, max_size=4)
    least = fewest(res, 3, change, [[i] for i in range(13)], 4)
    assert found.at_least <= (least or 5) <= (found.size or 5)
    if change == "sign":
        assert found.size == least
        assert found.at_least == (least or 5)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0, 2]))
def test_each_bound_alone_is_a_proof(seed, lam):
    data = small(seed, 30)
    res = penreg.penalized(
        "y ~ C(g) + x + z", data, {"x": seed % 2, "z": 1}, weights="w"
    ).fit(lam)
    found = res.overturn("x", value=res.params["x"] - (2 + seed % 3) * res.bse["x"])
    fit, statistic = res._record.smoother, found._audit._statistic
    problem = bounds.Constrained(fit, statistic)
    root = problem.root(fit.hat_root(np.arange(30)))
    levels = bounds.ByLevels(
        problem, root, Groups(*pd.factorize(data.g)), data.w.to_numpy(), 12
    )
    for proved in (
        problem.by_rows,
        bounds.ByPairs(problem, root, 12).proved,
        levels.proved,
    ):
        assert bounds.first_unproved(proved, 1, 12) <= found.size


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z + C(f)"])
def test_whole_groups(seed, formula):
    data = small(seed, 32).assign(f=np.arange(32) // 4).eval("y = y - 0.7 * x")
    res = penreg.penalized(formula, data, {"z": 1}, groups="f").fit(1)
    found = res.overturn("x", max_size=4)
    assert found.size == fewest(
        res, list(res.params.index).index("x"), "sign", np.arange(32).reshape(8, 4), 4
    )
    if found.size:
        assert found.deleted.params["x"] * res.params["x"] <= 0


@every_model
@pytest.mark.parametrize("cov_type", ["bayes", "jackknife-bias"])
@pytest.mark.parametrize("change", audit.CHANGES)
def test_a_prediction_on_every_model(kind, cov_type, change):
    res, new = (
        make(kind, weights="w").fit("reml", cov_type=cov_type),
        {"x": [4.0], "z": [4.0]},
    )
    before = res.get_prediction(new)
    value = (
        before.predicted_mean
        - (2.5 if change == "significance" else 0.4) * before.se_mean
    ).item()
    found = before.overturn(change, value=value)
    if (kind, change) == ("thin_plate", "reverse"):
        assert found.size is None  # between sites, the prior keeps the band too wide
        return
    after = res.delete(found.rows).get_prediction(new)
    (low, high), mean = after.conf_int().iloc[0], after.predicted_mean.item()
    assert {
        "sign": mean <= value,
        "significance": low <= value <= high,
        "reverse": high < value,
    }[change]
    assert 1 <= found.at_least <= found.size == len(found.path) - 1
    assert found.holds_with_new_lam in (True, False)


def test_an_undetermined_estimate_is_marked():
    data = table().assign(
        rare=lambda d: 1.0 * (np.arange(40) < 2), y=lambda d: d.y + 20 * d.rare
    )
    found = penreg.ridge("y ~ x + rare", data).fit(0).overturn("rare")
    assert (found.size, found.undetermined, found.deleted) == (2, True, None)
    assert "no longer determined" in " ".join(str(found.summary()).split())


def test_the_summary_table_plot_and_pickle():
    res = make("ridge").fit(0.1)
    found, none = res.overturn("x"), res.overturn("z", max_size=2)
    assert f"x changes sign if {found.size} of 40 rows" in str(found.summary())
    assert (none.size, none.at_least) == (None, 3)
    assert "No set of up to 2 rows" in str(none.summary())
    assert res.overturn_table().sign_size["x"] == found.size
    close(found.plot().axes[0].lines[0].get_ydata(), found.path.estimate)
    close(found.path.std_err.iloc[-1], res.delete(found.rows).bse["x"])
    assert pickle.loads(pickle.dumps(found)).rows.equals(found.rows)


def test_rugged_closes_at_five():
    formula = (
        "log_gdp ~ (rugged + diamonds + soil + tropical + dist_coast) * cont_africa"
    )
    found = (
        penreg.ridge(formula, shared("audit/rugged"))
        .fit(0)
        .overturn("rugged:cont_africa")
    )
    assert (found.size, found.at_least) == (5, 5)
