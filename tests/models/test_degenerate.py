"""Problems at the edge of what can be fitted. NumPy's warnings are errors here."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracle import dense
from scipy import sparse
from zoo import close, every_model, gaussian_models, influence, make, same_fit, table

import penreg
from penreg.errors import (
    ArgumentError,
    BasisWarning,
    IdentifiabilityError,
    UndefinedValueWarning,
)


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("extra", ["5.0", "x", "x - 2 * z"])
def test_aliased_columns(extra, family):
    data = table().eval(f"more = {extra}").eval("y = abs(y)")
    model = penreg.ridge("y ~ x + z + more", data, family=family)
    for criterion in ("gcv", "loocv", "reml"):
        res = model.fit(criterion)
        assert np.isfinite(res.get_influence().summary_frame()).all(axis=None)
    if family is None:
        close(res.params, dense(res).b)
    with pytest.warns(UndefinedValueWarning, match="'more'"):
        assert np.isnan(model.fit(0).params["more"])
    with pytest.warns(UndefinedValueWarning, match="'more'"):
        penreg.penalized("y ~ x + z + more + w", data, {"w": 1}, family=family).fit(1)


@pytest.mark.parametrize("criterion", ["gcv", "loocv", "reml"])
def test_more_columns_than_rows(criterion):
    rng = np.random.default_rng(0)
    model = penreg.Ridge(rng.normal(size=10), rng.normal(size=(10, 50)))
    assert np.isfinite(influence(model.fit(criterion))).all(axis=None)
    with pytest.raises(IdentifiabilityError, match=r"too few rows.*'x1'"):
        model.fit(0)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: penreg.ridge("y ~ x + g", d).fit(0),
        lambda d: penreg.penalized("y ~ x + g", d, {"x": 1}).fit(),
        lambda d: penreg.gam("y ~ s(x) + g", d).fit(),
    ],
)
def test_a_row_with_leverage_1(build):
    data = table()
    data.loc["r5", "g"] = "lone"
    res = build(data)
    with pytest.warns(UndefinedValueWarning, match="'r5'") as said:
        frame, errors = res.get_influence().summary_frame(), res.jackknife().bse
        res.summary()
    assert len(said) == 1
    assert frame.hat_diag["r5"] == 1
    assert frame.loc["r5", ["cooks_d", "student_resid", "dfb_g[T.lone]"]].isna().all()
    assert frame.loc["r5", "dfb_g[T.b]"] == 0
    assert np.isfinite(frame.drop("r5")).all(axis=None)
    assert list(errors.index[errors.isna()]) == ["g[T.lone]"]


@gaussian_models
@pytest.mark.parametrize("response", ["0 * x", "0 * x + 1e9", "0.1 + 0 * x"])
def test_a_constant_response(kind, response):
    data = table().eval(f"y = {response}")
    res = make(kind, data).fit()
    close(res.fittedvalues + 1, data.y + 1)
    with pytest.warns(UndefinedValueWarning) as said:
        assert influence(res).cooks_d.isna().all()
        assert "perfect" in str(res.summary())
    assert len(said) == 1


@pytest.mark.parametrize("kind", ["penalized", "spline", "thin_plate", "gam"])
def test_a_perfect_fit(kind):
    data = table().eval("y = 3 - 0.7 * x")
    res = make(kind, data).fit()
    close(res.fittedvalues, data.y)
    with pytest.warns(UndefinedValueWarning, match="perfect"):
        assert influence(res).student_resid.isna().all()


@every_model
@pytest.mark.parametrize("n", range(7))
def test_few_rows_give_a_fit_or_a_reason(kind, n):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        try:
            res = make(kind, table().iloc[:n]).fit()
        except penreg.PenregError as error:
            assert n < 5
            assert any(word in str(error) for word in ("rows", "distinct"))
        else:
            assert np.isfinite(res.fittedvalues).all()
            assert "edf" in str(res.summary())


@every_model
def test_the_ends_of_lam(kind):
    model = make(kind, table(80).round({"x": 1, "z": 0}))
    for near, limit in ((1e-300, 0), (1e20, np.inf)):
        a, b = model.fit(near), model.fit(limit)
        close(a.fittedvalues, b.fittedvalues, 1e-7)
        close(a.edf, b.edf, 1e-7)
    assert round(b.edf, 6) == {"ridge": 1, "penalized": 2, "spline": 2}.get(kind, 3)
    for lam in (-1, np.nan):
        with pytest.raises(ArgumentError, match="lam must be"):
            model.fit(lam)


@pytest.mark.parametrize("kind", ["ridge", "spline", "gam"])
def test_a_lam_at_the_end_of_its_range_is_said(kind):
    data = table().assign(y=(-1.0) ** table().x.rank())
    assert "upper end of its range" in " ".join(
        make(kind, data).fit("reml").summary().notes
    )


@pytest.mark.parametrize("kind", ["spline", "gam"])
@pytest.mark.parametrize("crowd", [np.zeros(80), 1e-13 * np.arange(80)])
def test_x_that_is_mostly_one_value(kind, crowd):
    data = table(100)
    data.iloc[:80, 0] = 4 + crowd
    res = make(kind, data).fit()
    assert np.isfinite(influence(res)).all(axis=None)
    assert np.ptp(res.predict(data.assign(z=1.0)).iloc[:80]) < 1e-3
    without = res.delete("r0")
    assert without.nobs == 99
    close(
        without.fittedvalues["r0"], data.y["r0"] - res.get_influence().resid_press["r0"]
    )


def test_too_few_distinct_values():
    data = table().assign(x=np.arange(40) % 5)
    with pytest.warns(BasisWarning, match=r"5 distinct values.*from 10 to 5"):
        assert penreg.gam("y ~ s(x)", data).exog.shape == (40, 5)
    with pytest.raises(penreg.PenregError, match="there are 2"):
        penreg.gam("y ~ s(I(x % 2))", data)
    with pytest.raises(penreg.PenregError, match="there are 2"):
        penreg.smoothing_spline("y ~ I(x % 2)", data, penalty_order=3).fit()


@pytest.mark.parametrize("kind", ["thin_plate", "low_rank"])
def test_thin_plate_sites(kind):
    data = (table().drop(columns="g") * 64).round() / 64
    data = pd.concat([data, data.iloc[:5].eval("y = y + 0.3")])
    far = data.assign(x=data.x + 5e6, z=data.z + 5e6)
    same_fit(make(kind, far).fit(), make(kind, data).fit(), 1e-7)
    with pytest.raises(IdentifiabilityError, match="collinear"):
        make(kind, data.eval("z = 2 * x + 1")).fit()


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (np.triu(np.ones((3, 3))), "not symmetric"),
        ([[0, 0, 0], [0, 1, 2], [0, 2, 1]], "indefinite"),
        (-np.eye(3), "indefinite"),
        (np.eye(2), "wrong size"),
        (np.full((3, 3), np.nan), "missing"),
        ({"zz": 1}, "Did you mean 'z'"),
    ],
)
def test_a_bad_penalty(penalty, message):
    with pytest.raises(ArgumentError, match=message):
        penreg.penalized("y ~ x + z", table(), penalty)


def test_every_form_of_a_penalty():
    q, names = np.diag([0, 2.0, 2, 0, 5]), ["z", "g[T.c]", "g[T.b]"]
    labelled = pd.DataFrame(np.diag([5, 2, 2]), names, names)
    for form in (q, sparse.csr_array(q), labelled, {"g": 2, "z": 5}):
        close(
            penreg.penalized("y ~ g + x + z", table(), form).fit(3).penalty_matrix,
            3 * q,
        )


@every_model
def test_a_code_for_missing_that_cannot_be_squared(kind):
    data = table()
    data.loc["r5", "x"] = 8.99e307
    with pytest.raises(penreg.PenregError, match="too large to square in rows 'r5'"):
        make(kind, data)
    with pytest.raises(penreg.PenregError, match="too large to square in rows 5"):
        penreg.Ridge(data.y.to_numpy(), data[["x", "z"]].to_numpy())


@pytest.mark.parametrize("column", ["x", "y", "w"])
def test_huge_values_that_do_not_overflow_are_fitted(column):
    data = table().assign(w=np.linspace(1, 2, len(table())))
    plain, huge = (
        penreg.ridge("y ~ x + z", d, weights="w").fit()
        for d in (data, data.assign(**{column: data[column] * 1e151}))
    )
    close(huge.edf, plain.edf, 1e-7)


def test_a_prediction_may_be_at_any_finite_value():
    data = table()
    res = penreg.ridge("y ~ x", data).fit()
    close(res.predict({"x": [1e200]}) / 1e200, [res.params["x"]])
    res = penreg.Ridge(data.y, data[["x"]]).fit()
    close(res.predict(np.array([[1e200]])) / 1e200, res.params)


@pytest.mark.parametrize(
    ("model", "formula"),
    [(penreg.gam, "y ~ s(x)"), (penreg.smoothing_spline, "y ~ x")],
)
def test_a_span_whose_penalty_overflows(model, formula):
    with pytest.raises(penreg.PenregError, match="Rescale it"):
        model(formula, table().eval("x = x * 1e120")).fit()
