"""Missing rows, labels, weights and edits, on every model."""

import numpy as np
import pandas as pd
import pytest
from zoo import close, every_model, influence, make, same_fit, table

import penreg
from penreg.errors import ArgumentError, DataError


@every_model
@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ center(x)", "y ~ I(x * (x > 2) + x)"]
)
def test_one_mask_comes_before_any_transform(kind, formula):
    data = table().assign(unused=np.nan)
    data.loc["r1", "x"] = data.loc["r2", "y"] = data.loc["r3", "w"] = np.nan
    res = make(kind, data, formula, weights="w").fit(1)
    expected = make(kind, data.drop(["r1", "r2", "r3"]), formula, weights="w").fit(1)
    same_fit(res, expected)
    close(res.params, expected.params)
    assert ["Rows dropped:", "3"] in [row[:2] for row in res.summary().tables[0].data]
    with pytest.raises(DataError, match="missing in rows 'r"):
        make(kind, data, formula, missing="raise")
    with pytest.raises(ArgumentError, match="has missing values"):
        res.delete("r1")


@pytest.mark.parametrize(
    ("fitter", "formula"),
    [
        (penreg.ridge, "y ~ bs(x, df=5) + I(z > 2) + g"),
        (penreg.gam, "y ~ s(x) + z + s(g, bs='re')"),
    ],
)
def test_missing_offsets_and_groups(fitter, formula):
    data = table()
    data.loc["r1", "w"] = data.loc["r2", "z"] = data.loc["r3", "g"] = np.nan
    res, expected = (
        fitter(formula, d, offset="w").fit(1) for d in (data, data.dropna())
    )
    same_fit(res, expected)
    close(
        res.jackknife(groups=data.x > 4).bse, expected.jackknife(groups=data.x > 4).bse
    )
    with pytest.raises(DataError, match="groups is missing in rows 'r4'"):
        res.jackknife(groups=data.g.mask(data.index == "r4"))


@every_model
def test_missing_values_in_rows_to_predict(kind):
    res, new = make(kind).fit(1), table().iloc[:3].copy()
    new.loc["r1", "x"] = np.nan
    assert list(res.predict(new).isna()) == [False, True, False]
    frame = res.get_prediction(new).summary_frame()
    assert frame.loc["r1"].isna().all()
    close(frame.drop("r1"), res.get_prediction().summary_frame().loc[["r0", "r2"]])
    assert res.get_prediction(new.iloc[[1]]).summary_frame().isna().all(axis=None)


@every_model
@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 8] * 20),
        pd.Index(np.random.default_rng(0).permutation(40)),
        pd.date_range("2020", periods=40, tz="UTC"),
        pd.MultiIndex.from_product([list("ab"), range(20)], names=["u", "v"]),
    ],
    ids=["duplicate", "shuffled", "dates", "multi"],
)
def test_any_index_is_kept(kind, index):
    data = table().set_axis(index)
    res = make(kind, data, weights=data.w).fit(1)
    same_fit(res, make(kind, weights="w").fit(1))
    found = res.get_influence()
    for output in (
        *(res.resid, res.predict(data), res.get_prediction().summary_frame()),
        *(found.summary_frame(), found.flags(), found.local().directions),
        *(res.jackknife().pseudovalues, res.outlier_test()),
    ):
        assert output.index.equals(index)
    assert res.delete(index[3]).nobs == (39 if index.is_unique else 20)
    assert "Most influential rows" in str(res.summary())


@every_model
def test_a_series_aligns_by_label_or_is_refused(kind):
    data = table()
    res = make(kind, weights=data.w[::-1]).fit(1)
    same_fit(res, make(kind, weights="w").fit(1))
    close(res.jackknife(groups=data.g.sort_values()).bse, res.jackknife(groups="g").bse)
    with pytest.raises(DataError, match="cannot be matched"):
        make(kind, weights=data.w.reset_index(drop=True))
    with pytest.raises(DataError, match="cannot be matched"):
        res.jackknife(groups=data.g.reset_index(drop=True))


@every_model
def test_a_zero_weight_keeps_the_row_and_takes_its_say(kind):
    data, gone = table(), ["r0", table().x.idxmax()]
    data.loc[gone, ["w", "y"]] = 0, 1e3
    res, expected = (make(kind, d, weights="w").fit() for d in (data, data.drop(gone)))
    assert res.nobs == 38
    close(res.lam, expected.lam, 1e-6)
    close(res.fittedvalues, expected.predict(data), 1e-7)
    close(influence(res).drop(gone), influence(expected), 1e-7)
    close(res.jackknife().bse, expected.jackknife().bse, 1e-7)
    assert (
        not influence(res).loc[gone, ["cooks_d", "hat_diag", "dffits"]].any(axis=None)
    )
    assert not res.get_influence().flags().loc[gone].any(axis=None)


@every_model
def test_edits_reach_neither_way(kind):
    data, weights = table(), table().w.to_numpy(copy=True)
    model = make(kind, data, weights=weights)
    pd.testing.assert_frame_equal(data, table())
    data.loc[:, ["x", "y"]], data.loc["r0", "g"], weights[:] = 0.0, "new", 1.0
    res, expected = model.fit(1), make(kind, weights="w").fit(1)
    found = res.get_influence()
    for output in (res.params, res.resid, res.fittedvalues, found.hat_matrix_diag):
        output.iloc[:] = 99.0
    frame = found.summary_frame()
    frame.iloc[:, :] = 99.0
    same_fit(res, expected)
    close(res.params, expected.params)
    close(found.hat_matrix_diag, influence(expected).hat_diag)
    close(res.jackknife(groups="g").bse, expected.jackknife(groups="g").bse)
    assert not model.exog.flags.writeable


def test_arrays_are_copied():
    x, y = table()[["x", "z"]].to_numpy(copy=True), table().y.to_numpy(copy=True)
    expected, model = penreg.Ridge(y.copy(), x.copy()), penreg.Ridge(y, x)
    x[:] = y[:] = 0
    same_fit(model.fit(), expected.fit())


@every_model
def test_no_fit_changes_an_earlier_one(kind):
    model = make(kind)
    first = model.fit(1)
    model.fit(50).summary()
    same_fit(first, make(kind).fit(1))


def test_rows_without_labels_are_matched_by_position():
    data = table().reset_index(drop=True).sample(frac=1, random_state=0)
    expected, plain = make("ridge", data, weights="w").fit(1), data.to_dict("list")
    res = make("ridge", plain, weights=data.w).fit(1)
    same_fit(res, expected)
    close(res.jackknife(groups=data.g).bse, expected.jackknife(groups="g").bse)
    same_fit(*(penreg.Ridge(data.y, x).fit(1) for x in ({"x": plain["x"]}, data.x)))
    with pytest.raises(DataError, match="different indexes"):
        penreg.Ridge(data.y, pd.DataFrame({"x": plain["x"]}))


def test_ways_to_name_rows():
    data = table().set_axis(pd.date_range("2020-01-01", periods=40))
    res = make("ridge", data).fit(1)
    assert [res.delete(v).nobs for v in ("2020-01", "2020-02", "2020-01-01")] == [
        9,
        31,
        39,
    ]
    for rows in (np.where(data.x > 8), slice(3), (data.x > 8).astype(int)):
        with pytest.raises(ArgumentError, match="mask"):
            res.delete(rows)
