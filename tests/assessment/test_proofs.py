"""overturn's proofs, against planted sets and against refits by plain NumPy."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from zoo import close, shared

import penreg
from penreg import _thresholds
from penreg._assessment.overturning import audit
from penreg.errors import ArgumentError, IdentifiabilityError

pytestmark = pytest.mark.filterwarnings("ignore::penreg.PenregWarning")

CODES = [999, 99_999, 9_999_999, 1e9, 1e12]


def confounded(seed, n, slope=-0.4):
    """Without its control z, the slope of x is positive."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(2, n))
    x = 0.7 * z + 0.7 * rng.normal(size=n)
    y = slope * x + 2 * z + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "v": v, "g": np.arange(n) // 4})


def slope_and_reach(data, columns):
    """Of the first column, by least squares; None if the rest of them explain it."""
    x = np.column_stack([data[columns].to_numpy(float), np.ones(len(data))])
    x /= np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1)
    u, s, _ = np.linalg.svd(x[:, 1:], full_matrices=False)
    u = u[:, s > 1e-14]
    own, y = (v - u @ (u.T @ v) for v in (x[:, 0], data.y.to_numpy()))
    if own @ own < 1e-26:
        return None
    b, df = own @ y / (own @ own), len(y) - u.shape[1] - 1
    error = np.linalg.norm(y - b * own) / np.sqrt(max(df, 1) * (own @ own))
    return b, special.stdtrit(max(df, 1), 0.975) * error


def overturns(data, gone, columns, change, side):
    found = slope_and_reach(data[~gone], columns)
    if found is None:
        return change != "reverse"
    b, reach = side * found[0], found[1]
    return {"sign": b <= 0, "significance": abs(b) <= reach, "reverse": b < -reach}[
        change
    ]


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("n", "k"), [(100, 1), (2_000, 2), (3_000, 5), (13_000, 40)])
def test_a_planted_clump_of_codes_is_found(n, k, code):
    data = confounded(k, n)
    data.loc[: k - 1, "z"] = code
    data["v"] *= 1e-9 if k % 2 else 1e9
    res = penreg.ridge("y ~ x + z + v", data).fit(0)
    assert res.params["x"] > 0
    for change in ("sign", "reverse"):
        found = res.overturn("x", change, max_size=2 * k)
        assert found.at_least <= found.size <= k
        assert not found.undetermined
        assert overturns(data, data.index.isin(found.rows), list("xzv"), change, 1)
    rest = penreg.ridge("y ~ x + z + v", data[k:]).fit(0)
    for deleted in found.deleted, res.delete(range(k)):
        np.testing.assert_allclose(deleted.params, rest.params, rtol=1e-6)
        np.testing.assert_allclose(deleted.bse, rest.bse, rtol=1e-6)


MODELS = {
    "ridge": lambda d: penreg.ridge("y ~ x + z", d).fit(1e-27),
    "penalized": lambda d: penreg.penalized("y ~ x + z + v", d, {"v": 1}).fit(3),
    "gam": lambda d: penreg.gam("y ~ x + z + s(v)", d).fit(),
    "levels": lambda d: penreg.ridge("y ~ x + z + C(g)", d).fit(0),
    "logit": lambda d: penreg.ridge("I(y > 0) ~ x + z", d, family="binomial").fit(0),
}


@pytest.mark.parametrize("code", [99_999, 1e12])
@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("kind", MODELS)
def test_planted_codes_on_each_kind_of_model(kind, groups, code):
    data = confounded(0, 1_200)
    data.loc[[0, 5, 6], ["z", "y"]] = [[code, 1], [code, 1], [code, -1]]
    found = MODELS[kind](data).overturn("x", groups=groups, max_size=6)
    assert found.at_least <= found.size <= (2 if groups else 3)
    assert found.deleted.params["x"] < 0


def awkward(seed):
    """Twelve rows, with codes, duplicates, a rare dummy or a wild response."""
    rng = np.random.default_rng(seed)
    data = confounded(seed, 12, rng.uniform(-2, 2)).assign(g=np.arange(12) // 2)
    some = rng.choice(12, rng.integers(1, 4), replace=False)
    kind, code = seed % 6, rng.choice(CODES)
    if kind < 3:
        data.loc[some, "zxy"[kind]] = code
    elif kind == 3:
        data.loc[some, list("yxzv")] = data.loc[some[0], list("yxzv")].to_numpy() * 30
    else:
        data["vx"[kind - 4]] = data.index.isin(some) * code
    return data


@pytest.mark.parametrize("seed", range(18))
def test_no_size_is_ruled_out_that_some_set_has(seed):
    data, columns = awkward(seed), list("xzv")
    res = penreg.ridge("y ~ x + z + v", data).fit(0)
    side = np.sign(res.params["x"])
    for change, groups in itertools.product(audit.CHANGES, [None, "g"]):
        if change == "significance" and res.pvalues["x"] > 0.05:
            continue
        found = res.overturn("x", change, groups=groups, max_size=3)
        units = data.g.to_numpy() if groups else data.index.to_numpy()
        for size in range(1, found.at_least):
            for chosen in itertools.combinations(np.unique(units), size):
                assert not overturns(
                    data, np.isin(units, chosen), columns, change, side
                )
        if found.size:
            gone = np.isin(units, found.rows)
            assert overturns(data, gone, columns, change, side)
            assert found.undetermined == (slope_and_reach(data[~gone], columns) is None)


def test_a_failed_refit_ends_the_proof(monkeypatch):
    res = penreg.ridge("y ~ x + z", confounded(1, 14)).fit(0)
    least = res.overturn("x").size

    def fail(*_):
        raise IdentifiabilityError("There is no fit.")

    monkeypatch.setattr(audit.Audit, "_judge", fail)
    found = res.overturn("x", max_size=least + 2)
    assert (found.size, found.at_least) == (None, least)
    assert "could not be judged" in " ".join(str(found.summary()).split())


def test_a_deletion_that_leaves_an_exact_fit():
    data = {"x": [0, 1, 2, 3, 4, 1, 3], "y": [0, 1, 2.2, 3, 4, 3, 2]}
    res = penreg.ridge("y ~ x", pd.DataFrame(data)).fit(0)
    found = res.overturn("x", groups=list("aaaaabc"))
    assert (found.size, found.at_least, found.undetermined) == (1, 1, False)
    close([found.deleted.params["x"], found.path.estimate[1]], [-0.5, -0.5])


def test_large_sets_of_a_spline_are_refitted():
    data = confounded(0, 4_500).eval("y = 20 + y")
    prediction = (
        penreg.smoothing_spline("y ~ x", data).fit(edf=3).get_prediction(data[:1])
    )
    assert prediction.overturn(groups=np.arange(4_500) % 3).size is None


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("eliminated", [False, True])
@pytest.mark.parametrize("gone", [[3], [0, 7]])
@pytest.mark.parametrize("smooth", [False, True])
def test_groups_go_with_their_own_effects(
    smooth, gone, eliminated, family, monkeypatch
):
    monkeypatch.setattr(_thresholds, "ABSORBED_LEVELS", 5 if eliminated else 10**6)
    data = confounded(2, 160).assign(g=np.arange(160) // 8, w=1 + np.arange(160) % 3)
    data["y"] = np.exp(2 + data.y / 4).round()

    def fit(rows):
        options = {"groups": "g", "weights": "w", "family": family}
        if smooth:
            return penreg.penalized("y ~ x + z + C(g)", rows, {"z": 1}, **options).fit(
                9
            )
        return penreg.ridge("y ~ x + z + C(g)", rows, **options).fit(0)

    kept = ~data.g.isin(gone)
    deleted, rest = fit(data).delete(groups=gone), fit(data[kept])
    assert deleted.nobs == rest.nobs
    close([deleted.edf, deleted.scale], [rest.edf, rest.scale])
    close(deleted.params[["x", "z"]], rest.params[["x", "z"]])
    close(deleted.bse[["x", "z"]], rest.bse[["x", "z"]])
    close(deleted.conf_int().loc["x"], rest.conf_int().loc["x"])
    assert deleted.params.isna().sum() == (20 if 0 in gone else 1)
    assert deleted.fittedvalues.isna().equals(~kept)
    close(deleted.fittedvalues[kept], rest.fittedvalues)
    assert deleted.get_prediction().predicted_mean.isna().equals(~kept)


def test_the_groups_of_an_overturn_are_not_taken_for_rows():
    data, formula = shared("panels/castle"), "l_homicide ~ post + C(sid) + C(year)"
    res = penreg.ridge(formula, data, groups="sid", weights="popwt").fit(0)
    found = res.overturn("post")
    with pytest.raises(ArgumentError, match="groups, not of rows"):
        res.delete(found.rows)
    rest = data[~data.sid.isin(found.rows)]
    rest = penreg.ridge(formula, rest, groups="sid", weights="popwt").fit(0)
    for deleted in (
        found.deleted,
        pickle.loads(pickle.dumps(res.delete(groups=found.rows))),
    ):
        assert deleted.nobs == rest.nobs == 473
        close(
            [deleted.params.post, deleted.bse.post], [rest.params.post, rest.bse.post]
        )


def test_weights_by_name_are_one_sum():
    res = penreg.ridge("y ~ x + z", confounded(0, 40)).fit(0)
    for weights in {"x": 2, "z": 0.5}, pd.Series({"z": 0.5, "x": 2}):
        found = res.overturn(weights, max_size=3)
        close(found.path.estimate[0], 2 * res.params.x + 0.5 * res.params.z)
        assert "weighted sum of 'x', 'z'" in " ".join(str(found.summary()).split())


def test_the_table_goes_on_past_a_coefficient_with_no_error():
    data = confounded(0, 40).eval("own = 1.0 * (g == 0)")
    res = penreg.ridge("y ~ x + z + own", data, groups="g").fit(0)
    with pytest.warns(penreg.PenregWarning, match="own has no standard error"):
        table = res.overturn_table(["own", "x"])
    assert table.significance_size["x"] > 0
    assert pd.isna(table.significance_size["own"])
    assert table.sign_size["own"] == 1


def test_groups_that_cannot_be_deleted_are_refused():
    res = penreg.ridge("y ~ x + C(g)", confounded(0, 12), groups="g").fit(0)
    with pytest.raises(IdentifiabilityError, match="not determined"):
        res.delete(groups=[0, 1, 2])
    with pytest.raises(ArgumentError, match="no group 7"):
        res.delete(groups=7)


def test_cooks_distance_of_a_nearly_singular_set():
    data = confounded(0, 100)
    data.loc[:1, "z"] = 1e6
    res = penreg.ridge("y ~ x + z", data).fit(0)
    move = penreg.ridge("y ~ x + z", data[2:]).fit(0).predict(data) - res.fittedvalues
    close(res.delete([0, 1]).cooks_distance / (move @ move / 3 / res.scale), 1)


def test_the_overlay_leaves_out_what_is_undetermined():
    res = penreg.ridge("y ~ x + C(g)", confounded(0, 16), groups="g").fit(0)
    deleted = res.delete(groups=2)
    drawn = {v.get_text() for v in deleted.plot().axes[0].get_yticklabels()}
    assert drawn == set(deleted.params.dropna().index)


def test_sets_known_to_be_undeletable_leave_worst_sets_exhaustive():
    data = confounded(0, 15).assign(g=[0, 1, 1] + [2] * 12)
    influence = penreg.ridge("y ~ x + C(g)", data).fit(0).get_influence()
    for size in 1, 2, 3:
        assert set(influence.worst_sets(size).method) == {"exhaustive"}
