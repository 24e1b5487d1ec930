"""Formulas as users write them."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoo import close, every_model, lines_of, make, same_fit, table

import penreg
from penreg.errors import DataError, FormulaError


def design(formula, data=None):
    return penreg.ridge(formula, table() if data is None else data).exog


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("y ~ .", "x + z + g + w"),
        ("y ~ . - g - w", "x + z"),
        ("y ~ log(x) + sqrt(z) + exp(w)", "np.log(x) + np.sqrt(z) + np.exp(w)"),
        ("y ~ factor(round(w)) + as.factor(g)", "C(np.round(w)) + C(g)"),
        ("y ~ I(x^2) + I(-x^2 + 2^w)", "I(x**2) + I(-x**2 + 2**w)"),
        ("y ~ (x + z + g)^2", "(x + z + g)**2"),
        ("y ~ 0 + g / x", "0 + g / x"),
        ("y ~ C(g, Sum) + bs(x, df=4)", "C(g, Sum) + bs(x, df=4)"),
        ("y ~ `x` + Q('z') + np.log(w)", "x + z + np.log(w)"),
        ("y ~ I(x > 3 & !(z > 4) | g == '&')", "I((x > 3) & (z <= 4))"),
        (
            "y ~ I((x > 3) + (x > 6)) + C(x // 4)",
            "I(1 * (x > 3) + (x > 6)) + C(x // 4)",
        ),
        ("y ~ log(x, 10) + I(1_000 * pi * z)", "np.log10(x) + I(1000 * np.pi * z)"),
        ("y ~ factor(g, c('c', 'b', 'a'))", "C(g, levels=['c', 'b', 'a'])"),
        ("y ~ I(g == 'a') + I(x > 2)", "I(g == 'a') + I(x > 2)"),
    ],
)
def test_r_habits(ours, patsys):
    close(design(ours), patsy.dmatrix(patsys, table()))


@every_model
def test_quoted_names_and_the_callers_functions(kind):
    data = table().assign(**{"my col": table().x ** 2})
    expected = make(kind, data, "y ~ I(x^2)").fit(1)
    for formula in ("y ~ `my col`", 'y ~ Q("my col")', "y ~ np.square(x)"):
        res = make(kind, data, formula).fit(1)
        same_fit(res, expected)
        close(res.predict(data), expected.fittedvalues)


def test_the_callers_own_names():
    s, power = 5, 2  # noqa: F841

    def twice(v):
        return 2 * v

    res = penreg.gam("y ~ penreg.s(twice(x), k=s) + I(z ** power)", table()).fit(1)
    power = 3  # noqa: F841
    expected = penreg.gam("y ~ s(I(2 * x), k=5) + I(z^2)", table()).fit(1)
    close(res.predict(table()), expected.fittedvalues)


@every_model
@pytest.mark.parametrize(
    "name",
    ["C", "Q", "s", "I", "log", "class", "Intercept", "1B", "a.b", "größe", "np"],
)
def test_awkward_names(kind, name):
    data = table().rename(columns={"x": name})
    if name == "Intercept" and kind in ("ridge", "penalized"):
        with pytest.raises(DataError, match=r"named 'Intercept'. Rename"):
            make(kind, data, f"y ~ {name}")
        return
    for ours, plain in ((name, "x"), (f"log({name})", "log(x)")):
        res = make(kind, data, f"y ~ {ours}").fit(1)
        close(res.predict(data), make(kind, None, f"y ~ {plain}").fit(1).fittedvalues)


@every_model
@pytest.mark.parametrize("name", ["heigth", "Height", "height "])
def test_a_near_name_is_suggested(kind, name):
    with pytest.raises(DataError, match=f"Did you mean '{name}'"):
        make(kind, table().rename(columns={"x": name}), "y ~ height")


@pytest.mark.parametrize(
    "formula", ["y ~ g", "y ~ s(g, bs='re')", "y ~ g + s(x, by=g)"]
)
def test_unused_and_unseen_levels(formula):
    data = table()
    unused = data.assign(g=pd.Categorical(data.g, ["0", "a", "b", "c"]))
    res = penreg.gam(formula, unused).fit(1)
    close(res.params, penreg.gam(formula, data).fit(1).params)
    if "'re'" in formula:
        with pytest.warns(penreg.PenregWarning, match="new levels"):
            close(res.predict(data.assign(g="d")), res.params["Intercept"])
    else:
        with pytest.raises(DataError, match="level 'd'"):
            res.predict(data.assign(g="d"))


def test_five_thousand_predictors():
    values = np.random.default_rng(0).normal(size=(20, 5001))
    data = pd.DataFrame(values).add_prefix("v")
    res = penreg.ridge("v0 ~ .", data).fit(1)
    close(res.model.exog[:, 1:], values[:, 1:])
    close(res.predict(data), res.fittedvalues)
    assert lines_of(res.summary()) < 120
    close(
        design("v0 ~ " + " + ".join(data.columns[1:800]), data)[:, 1:], values[:, 1:800]
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x - x.iloc[0])",
        "I(x - x[z > 4].mean())",
        "I(x > x.quantile(0.9))",
        "x.clip(upper=x.quantile(0.95))",
    ],
)
def test_a_term_that_looks_at_other_rows_does_not_predict(term):
    res = penreg.ridge(f"y ~ {term}", table()).fit(1)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        res.predict(table(5))


@pytest.mark.parametrize("left", ["y - z", "y^2", "y - 1", "y / w"])
def test_arithmetic_on_the_response(left):
    close(
        penreg.ridge(f"{left} ~ x", table()).endog,
        table().eval(left.replace("^", "**")),
    )


@pytest.mark.parametrize("right", ["x:b", "x + b - 1", "g:b", "x + b"])
def test_a_boolean_column_is_coded_as_patsy_codes_it(right):
    data = table().eval("b = z > 3")
    assert sorted(design(f"y ~ {right}", data).T.tolist()) == sorted(
        patsy.dmatrix(right, data).T.tolist()
    )


def test_a_factor_with_one_level_is_a_warning():
    with pytest.warns(penreg.errors.DataWarning, match="False in every row"):
        design("y ~ x + I(g == 'B')")


def test_dates_can_be_compared_with_dates():
    data = table().assign(t=pd.date_range("2020-01-01", periods=40))
    x = design("y ~ I(t > '2020-01-31') + t.isin([pd.Timestamp('2020-01-02')])", data)
    assert x.sum(axis=0).tolist() == [40, 9, 1]


def test_new_columns_take_the_fitted_type():
    data = table().assign(
        g=lambda d: pd.Categorical(d.g, ["c", "a", "b"], ordered=True),
        t=pd.date_range("2020", periods=40, freq="5h", tz="America/New_York"),
        k=np.arange(40) % 4,
    )
    res = penreg.ridge("y ~ I(g > 'a') + t.dt.hour + I(k == 1)", data).fit(1)
    new = data.assign(g=data.g.astype(str), t=data.t.dt.tz_convert("UTC"))
    close(res.predict(new), res.fittedvalues)
    with pytest.raises(DataError, match="numbers as text"):
        res.predict(data.astype({"k": str}))


def test_the_levels_of_a_binary_response_say_which_is_the_event():
    data = table().assign(y=np.resize([1, 2, 2], 40))
    a, b = (
        penreg.ridge(f"factor(y, {levels}) ~ x", data, family="binomial").fit(1)
        for levels in ([1, 2], [2, 1])
    )
    close(a.params, -b.params)
    close(a.fittedvalues.mean(), 26 / 40)


def test_a_series_to_predict_at_must_be_the_predictor():
    data, res = table(), penreg.ridge("y ~ x", table()).fit(1)
    for new in (data.x, data.x.rename("grid"), data.to_dict("records")):
        close(res.predict(new), res.fittedvalues)
    close(res.predict(data.loc["r3"]), res.fittedvalues[["r3"]])
    for new in (data.z, data.loc["r3"].rename({"x": "X"})):
        with pytest.raises(DataError, match="no column 'x'"):
            res.predict(new)


@pytest.mark.parametrize(
    ("fitter", "formula", "message"),
    [
        (penreg.ridge, "x + z", "response ~ terms"),
        (penreg.ridge, "y ~ x +", "cannot be read"),
        (penreg.ridge, "y + z ~ x", "one response"),
        (penreg.ridge, "y ~ x + y", "response as a term"),
        (penreg.ridge, "y ~ x + (1 | g)", "bs='re'"),
        (penreg.ridge, "y ~ d$x", "columns alone"),
        (penreg.ridge, "y ~ nothing(x)", "not defined"),
        (penreg.ridge, "y ~ I(x - x[1])", "does not see row labels"),
        (penreg.ridge, "y ~ I(x - x.loc['r3'])", "does not see row labels"),
        (penreg.ridge, "y ~ s(x)", "use penreg.gam"),
        (penreg.gam, "y ~ s(x):g", "by=g"),
        (penreg.gam, "y ~ s(g)", "bs='re'"),
        (penreg.gam, "y ~ s(x, kk=3)", "no argument 'kk'"),
        (penreg.smoothing_spline, "y ~ g", "use gam"),
        (penreg.smoothing_spline, "y ~ x + z", "one predictor"),
        (penreg.thin_plate_spline, "y ~ x", "two or more"),
    ],
)
def test_mistakes_are_named(fitter, formula, message):
    with pytest.raises(penreg.PenregError, match=message):
        fitter(formula, table())


TERMS = st.recursive(
    st.sampled_from(["x", "z", "g", "w", "C(g)", "I(x**2)", "np.log(w)"]),
    lambda inner: st.builds(
        "({} {} {})".format, inner, st.sampled_from("+-*:/"), inner
    ),
    max_leaves=4,
)


@given(
    st.lists(
        st.tuples(st.sampled_from("++-"), TERMS | st.sampled_from("01")), max_size=70
    )
)
def test_our_rewriting_means_what_patsy_reads(parts):
    right = " ".join(f"{sign} {term}" for sign, term in parts) + " + x"
    expected = patsy.dmatrix(f"1 {right}", table(), return_type="dataframe")
    model = penreg.ridge(f"y ~ 1 {right.replace('**', '^')}", table())
    ours = pd.DataFrame(model.exog, columns=model.exog_names)
    assert sorted(ours) == sorted(expected)
    close(ours[expected.columns], expected)


@given(
    st.text(
        st.characters(exclude_characters="`", codec="utf-8"), min_size=1, max_size=8
    )
)
def test_any_name_can_be_quoted(name):
    data = table().rename(columns={"x": f"<{name}"})
    close(design(f"y ~ `<{name}` + I(`<{name}`^2)", data), design("y ~ x + I(x^2)"))


def test_a_subtracted_offset_is_not_dropped_in_silence():
    with pytest.warns(penreg.errors.DataWarning, match=r"offset\(-x\)"):
        penreg.ridge("y ~ x - offset(z)", table())
