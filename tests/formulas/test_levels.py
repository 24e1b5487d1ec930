"""Which values are levels, and in what order."""

import datetime
import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from zoo import close, table

import penreg
from penreg.errors import DataError, DataWarning, LimitError


def slope(data):
    return penreg.ridge("y ~ x", data, family="binomial").fit(0).params["x"]


def test_polars_levels_do_not_depend_on_the_order_of_rows():
    d = table().assign(y=lambda d: np.where(d.x > 3 * d.w, "yes", "no"))
    up = slope(d)
    for kind, sign in ((pl.Categorical, 1), (pl.Enum(["yes", "no"]), -1)):
        frame = pl.DataFrame({"y": pl.Series(list(d.y), dtype=kind), "x": list(d.x)})
        for data in (frame, frame.sort("x"), frame.sort("x", descending=True)):
            close([slope(data), slope(data.to_dict())], sign * up, 1e-8)
            x = np.column_stack([np.ones(40), data["x"]])
            close(
                penreg.Ridge(data["y"], x, family="binomial").fit(0).params.iloc[1],
                sign * up,
            )


def test_long_polars_ids_stay_distinct():
    ids = [2**60 + k % 3 for k in range(11)] + [None]
    model = penreg.ridge("y ~ C(id)", pl.DataFrame({"id": ids, "y": range(12)}))
    assert model.exog.shape == (11, 3)


def test_polars_dates_keep_their_zone():
    t = pl.Series(
        "t", pd.date_range("2020", periods=40).to_numpy()
    ).dt.replace_time_zone("Asia/Tokyo")
    res = penreg.smoothing_spline(
        "y ~ t", pl.DataFrame({"t": t, "y": list(table().y)})
    ).fit(1)
    close(res.predict(t), res.fittedvalues)
    close(
        penreg.SmoothingSpline(list(table().y), t).fit(1).predict(t), res.fittedvalues
    )


@pytest.mark.parametrize("contrast", ["Poly", "Helmert", "scores", "named"])
def test_a_level_of_zero_weight_keeps_its_place(contrast):
    scores = np.arange(4.0)[:, None]
    named = patsy.ContrastMatrix(scores, [".score"])  # noqa: F841
    d = table().assign(k=np.resize([1, 3, 5, 7], 40))
    model = penreg.ridge(f"y ~ C(k, {contrast})", d, weights=d.k != 3)
    assert np.array_equal(model.exog, penreg.ridge(f"y ~ C(k, {contrast})", d).exog)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).exog, model.exog)


def test_an_absent_baseline_or_level_is_an_error():
    d = table().assign(k=np.resize([1, 3, 5, 7], 40))
    with pytest.raises(DataError, match="baseline 2"):
        penreg.ridge("y ~ C(k, Treatment(2))", d)
    with pytest.raises(DataError, match="has 5 rows"):
        penreg.ridge("y ~ C(k, [[1], [2], [3], [4], [5]])", d)
    d["g"] = pd.Categorical(d.g, ["unused", "a", "b", "c"])
    assert "[T.a]" not in str(penreg.ridge("y ~ C(g, Treatment(1))", d).exog_names)


def test_a_boolean_by_gives_two_curves():
    d = table().assign(on=lambda d: d.z > 4)
    same = penreg.gam("y ~ s(x, by=on)", d.assign(on=d.on.astype(str))).fit(1)
    close(penreg.gam("y ~ s(x, by=on)", d).fit(1).fittedvalues, same.fittedvalues)


def test_a_random_effect_of_a_measurement_is_one_slope():
    d = table().assign(id=np.arange(40.0) % 5)
    same = penreg.penalized("y ~ z", d, {"z": 1}).fit(30)
    close(penreg.gam("y ~ s(z, bs='re')", d).fit(30).params, same.params)
    assert penreg.gam("y ~ s(id, bs='re')", d).exog.shape[1] == 6


@pytest.mark.parametrize(
    "levels",
    [
        ["<30", "30-60", ">60"],
        ["1", "2", "3+"],
        pd.Categorical(pd.date_range("2020", periods=3)),
        pd.Categorical(pd.date_range("2020", periods=3, tz="CET")),
        pd.Categorical([datetime.date(2020, 1, k) for k in (1, 2, 3)]),
    ],
)
def test_bands_and_categorical_dates_are_factors(levels):
    d = table(30).assign(g=pd.concat([pd.Series(levels)] * 10).array)
    res = penreg.ridge("y ~ g", d).fit(0)
    close(res.predict(d), d.groupby("g", observed=True).y.transform("mean"))


def test_the_cell_that_is_not_a_number_is_shown():
    d = table().assign(v=lambda d: d.x.astype(str))
    d.loc["r0", "v"] = "<5"
    with pytest.raises(DataError, match="'<5'"):
        penreg.ridge("y ~ v", d)
    d.loc["r0", ["v", "y"]] = "Total", np.nan
    with pytest.raises(DataError, match="'Total'"):
        penreg.ridge("y ~ v", d)


def test_a_row_of_totals_is_named():
    d = table()[["x", "y"]]
    d.loc["all"] = d.sum().round(1)
    for make in (lambda: penreg.ridge("y ~ x", d), lambda: penreg.Ridge(d.y, d.x)):
        with pytest.warns(DataWarning, match="'all', holds the sum"):
            make()
    penreg.ridge("y ~ x", table().assign(x=2.0 ** np.arange(40)))  # no warning


@pytest.mark.parametrize("term", ["C(a) * C(b)", "bs(x, df=6000)", "cr(x, 6000)"])
def test_a_vast_term_is_refused_before_it_is_built(term):
    k = np.arange(100_000)
    with pytest.raises(LimitError):
        penreg.ridge(f"y ~ {term}", {"y": k % 7, "x": k, "a": k % 4000, "b": k % 3000})
