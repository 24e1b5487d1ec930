"""Models from arrays, and the shapes in which new rows come."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from zoo import close, same_fit, table

import penreg
from penreg.errors import DataError

X = table()[["x", "z"]].assign(const=1.0)
Y = table().y


@pytest.mark.parametrize(
    "x",
    [X.to_numpy(), X.to_numpy().tolist(), sparse.csr_array(X), X.astype("Float64")],
    ids=["array", "lists", "sparse", "nullable"],
)
def test_any_container_gives_the_formulas_fit(x):
    same_fit(
        penreg.Ridge(Y.to_frame(), x).fit(), penreg.ridge("y ~ x + z", table()).fit()
    )


def test_a_masked_value_drops_its_row():
    x = np.ma.masked_array(X.to_numpy(), np.arange(X.size).reshape(X.shape) == 6)
    same_fit(penreg.Ridge(Y, x).fit(), penreg.Ridge(Y.drop("r2"), X.drop("r2")).fit())


def test_one_new_row_in_any_shape():
    res, row = penreg.Ridge(Y, X).fit(), X.loc["r5"]
    for new in (row, row[::-1], list(row), row.to_numpy(), X.loc[["r5"], ::-1]):
        close(res.predict(new), [res.fittedvalues["r5"]])
    curve = penreg.SmoothingSpline(Y, X.x).fit()
    close(curve.predict(row.x), [curve.fittedvalues["r5"]])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (X[["x", "const"]], "'z'"),
        (np.ones((4, 2)), "has 2 columns; the model has 3"),
        ([[1, 2, 3], [1, 2]], "differ in length"),
        (np.ones((2, 3, 3)), "one or two dimensions"),
    ],
)
def test_new_rows_of_the_wrong_shape(new, message):
    with pytest.raises(DataError, match=message):
        penreg.Ridge(Y, X).fit().predict(new)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_in_any_form(zone):
    days = pd.date_range("2020-01-01", periods=40, tz=zone)
    res = penreg.SmoothingSpline(Y.to_numpy(), days).fit()
    close(res.lam, penreg.SmoothingSpline(Y.to_numpy(), range(40)).fit().lam, 1e-6)
    for new in (days, list(days), [day.isoformat() for day in days]):
        close(res.predict(new), res.fittedvalues)
    with pytest.raises(DataError, match="dates"):
        res.predict([1.0, 2.0])
    with pytest.raises(DataError, match="fitted to numbers"):
        penreg.SmoothingSpline(Y, X.x).fit().predict(days)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (penreg.Ridge, "y ~ x + z", {"scaling": "std"}),
        (penreg.PenalizedRegression, "y ~ x + z", {"penalty": {"z": 1}}),
        (penreg.SmoothingSpline, "y ~ x", {"penalty_order": 3}),
        (penreg.ThinPlateSpline, "y ~ x + z", {"rank": 15}),
    ],
)
def test_from_formula_equals_the_arrays_it_makes(kind, formula, options):
    model = kind.from_formula(formula, table(), weights="w", **options)
    x = pd.DataFrame(model.exog, columns=model.exog_names)
    again = kind(model.endog, x, weights=model.weights, **options)
    same_fit(model.fit(0.5), again.fit(0.5))
