"""Columns as users bring them. Each kind of fault is tried on every model."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from zoo import close, every_model, influence, make, same_fit, table

import penreg
from penreg.errors import DataError

ARRAY_MODELS = {
    "ridge": lambda y, x, **o: penreg.Ridge(y, x, **o),
    "penalized": lambda y, x, **o: penreg.PenalizedRegression(y, x, np.eye(2), **o),
    "spline": lambda y, x, **o: penreg.SmoothingSpline(y, _first(x), **o),
    "thin_plate": lambda y, x, **o: penreg.ThinPlateSpline(y, x, **o),
}
array_models = pytest.mark.parametrize("build", ARRAY_MODELS.values(), ids=ARRAY_MODELS)


def _first(x):
    return x[:, 0] if isinstance(x, np.ndarray | pl.DataFrame) else x["x"]


def whole_numbers():
    data = table()
    return data.assign(
        x=(data.x * 100).round(), z=(data.z * 100).round(), w=1.0 + (data.w > 1)
    )


@every_model
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    "dtype",
    ["Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", "float32", object],
)
def test_other_numeric_types(kind, dtype, missing):
    data = whole_numbers()
    if missing:
        data.loc["r2", "x"] = data.loc["r5", "w"] = np.nan
    other = data.astype(dict.fromkeys("xzw", dtype))
    same_fit(*(make(kind, d, weights="w").fit(1) for d in (other, data)))


@every_model
def test_other_containers_and_objects(kind):
    data = whole_numbers().reset_index(drop=True)
    data.loc[2, "x"] = np.nan
    expected = make(kind, data).fit(1)
    objects = [None if np.isnan(v) else int(v) for v in data.x]
    for other in (
        data.to_dict("list"),
        pl.DataFrame(data.to_dict("list")),
        data.assign(x=pd.Series(objects, dtype=object)),
        data.assign(x=[v and Decimal(v) for v in objects]),
    ):
        res = make(kind, other).fit(1)
        same_fit(res, expected)
        close(res.predict(other).drop(2), expected.fittedvalues)


@pytest.mark.parametrize("fitter", [penreg.ridge, penreg.gam])
@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
def test_nullable_labels_and_booleans(fitter, dtype):
    data = table().assign(b=lambda d: 1.0 * (d.z > 3))
    other = data.astype({"g": dtype, "b": "boolean"})
    other.loc["r1", "g"], other.loc["r2", "b"] = None, pd.NA
    fits = (fitter("y ~ x + g + b", d).fit(1) for d in (other, data.drop(["r1", "r2"])))
    same_fit(*fits)


@array_models
def test_arrays_of_any_type(build):
    data = whole_numbers()
    y, x = (data.y > 2).to_numpy(), data[["x", "z"]]
    expected = build(1.0 * y, x.to_numpy()).fit(1)
    assert expected.resid.index.equals(pd.RangeIndex(40))
    for other in (
        x.to_numpy(int),
        x.to_numpy("float32"),
        np.asfortranarray(x),
        x.astype("Int64"),
        x.to_dict("list"),
        pl.DataFrame(x.to_dict("list")),
    ):
        same_fit(build(y, other).fit(1), expected)


@array_models
def test_faults_in_arrays(build):
    data = table()
    x = data[["x", "z"]].copy()
    x.loc["r2", "x"] = np.nan
    res = build(data.y, x, weights=data.w[::-1]).fit(1)
    clean = data.drop("r2")
    same_fit(res, build(clean.y, clean[["x", "z"]], weights=clean.w).fit(1))
    with pytest.raises(DataError, match="'x' is missing in rows 'r2'"):
        build(data.y, x, missing="raise")
    with pytest.raises(DataError, match=r"'x' is infinite .* 'r2'"):
        build(data.y, x.fillna(np.inf))
    with pytest.raises(DataError, match="numbers as text"):
        build(data.y, data[["x", "z"]].astype(str))
    with pytest.raises(DataError, match="39 rows"):
        build(data.y.to_numpy()[1:], x)


@every_model
@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize(
    ("spell", "shown"),
    [
        (lambda v: str(v), r"'\d"),
        (lambda v: str(v).replace(".", ","), r"'\d+,\d"),
        (lambda v: f"{v * 1000:,.0f}", r"'\d,\d\d\d"),
        (lambda v: f"{v}%", "%'"),
        (lambda v: "n/a" if v > 3 else v, "'n/a'"),
        (lambda v: "?" if v > 3.4 else str(v), r"'\?'"),
    ],
)
def test_numbers_as_text(kind, column, spell, shown):
    data = table().assign(x=lambda d: d.x / 2.5)
    data[column] = data[column].map(spell)
    with pytest.raises(
        DataError, match=f"'{column}'.*{shown}.*to_numeric.*decimal.*C()"
    ):
        make(kind, data)


@every_model
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_days(kind, zone):
    data = table()
    dates = pd.Timestamp("2021-03-04", tz=zone) + pd.to_timedelta(data.x, "D")
    res = make(kind, data.assign(x=dates)).fit(1)
    same_fit(res, make(kind, data).fit(1), 1e-7)
    close(res.predict(data.assign(x=dates)), res.fittedvalues)
    assert "time in days" in " ".join(res.summary().notes)
    with pytest.raises(DataError, match="needs dates"):
        res.predict(data)


@every_model
@pytest.mark.parametrize(
    ("column", "value", "formula", "message"),
    [
        ("x", np.inf, "y ~ x", "x is infinite"),
        ("y", -np.inf, "y ~ x", "y.* is infinite"),
        ("x", 0, "y ~ log(x)", r"log\(x\) is infinite"),
        ("x", -1, "y ~ log(x)", r"log\(x\) is infinite or undefined"),
        ("w", np.inf, "y ~ x", "weights is infinite"),
        ("w", -1, "y ~ x", "weights are negative"),
    ],
)
def test_values_that_cannot_be_used(kind, column, value, formula, message):
    data = table()
    data.loc["r7", column] = value
    with pytest.raises(DataError, match=f"{message}.*'r7'"):
        make(kind, data, formula, weights="w")


@pytest.fixture
def saved(gnp):
    return gnp.reset_index().to_csv(index=False)


def fit_file(text, formula):
    data = pd.read_csv(io.BytesIO(text.encode()))
    return penreg.ridge(formula, data).fit(0.08)


FORMULAS = ["log(GNP) ~ . - country", "log(GNP) ~ INFD + PHYS + LIT"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_files_that_give_the_clean_result(saved, formula):
    expected = fit_file(saved, formula)
    for text in (
        "\ufeff" + saved,
        saved.replace("\n", "\r\n\r\n"),
        saved.replace("\nIndia", "\n,,,,,,,\nIndia") + ",,,,,,,\n",
    ):
        res = fit_file(text, formula)
        close(res.params, expected.params)
        close(influence(res), influence(expected))


@pytest.mark.parametrize("formula", FORMULAS)
def test_files_that_get_their_cause_named(saved, formula):
    header, rest = saved.split("\n", 1)
    commas = saved.replace(",", ";").replace(".", ",")
    for text, cause in (
        (commas, "sep=';'"),
        (saved.replace(",", "\t"), r"sep='\\t'"),
        ("Gross national product\n" + saved, "skiprows"),
        ("Gross national product,,,,,,,\n" + saved, "skiprows"),
        (header.replace(",", ", ") + "\n" + rest, "strip"),
    ):
        with pytest.raises(DataError, match=cause):
            fit_file(text, formula)
    with pytest.raises(DataError, match=r"INFD.*decimal"):
        penreg.ridge(formula, pd.read_csv(io.StringIO(commas), sep=";"))


def test_an_arrow_dictionary_is_a_factor():
    data = table().assign(g=pd.Categorical(np.arange(40) % 3, [2, 0, 1], ordered=True))
    arrow = data.assign(g=pd.arrays.ArrowExtensionArray(pa.array(data.g)))
    close(penreg.ridge("y ~ g", arrow).exog, penreg.ridge("y ~ g", data).exog)


def test_several_kinds_of_blank_do_not_outvote_the_numbers():
    data = table().assign(x=["?", "n/a", "-", "", *"01" * 18])
    with pytest.raises(DataError, match="numbers as text"):
        make("ridge", data)
