"""Formulas and data that could be read as something else."""

import pickle
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, special  # noqa: F401
from zoo import close, table

import penreg
from penreg.errors import DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::penreg.errors.BasisWarning")


def reopened(res):
    return pickle.loads(pickle.dumps(res))


@pytest.mark.parametrize(
    ("right", "plain", "advice"),
    [
        ("x + x^2", "x", "I(x^2)"),
        ("x**2", "x", "I(x^2)"),
        ("(x)^2", "x", "I((x)^2)"),
        ("log(x)^3", "log(x)", "I(log(x)^3)"),
        ("z + (x - w)^2", "z + x", "I((x - w)^2)"),
        ("g:x^2 + z^2", "g:x + z", "I(x^2) and I(z^2)"),
        ("(x:z)^2", "x:z", "I((x * z)^2)"),
        ("poly(x, 2)^2", "poly(x, 2)", "I(poly(x, 2)^2)"),
    ],
)
def test_a_power_of_one_term_is_fitted_as_in_r_with_a_warning(right, plain, advice):
    with pytest.warns(DataWarning, match=re.escape(advice)) as said:
        res = penreg.ridge(f"y ~ {right}", table()).fit(0)
    assert [w.category for w in said].count(DataWarning) == 1
    assert reopened(res).params.equals(
        penreg.ridge(f"y ~ {plain}", table()).fit(0).params
    )


@pytest.mark.parametrize(
    ("right", "spelt"),
    [
        ("s(.)", "s(x) + s(z) + s(w)"),
        ("s(., k=5) + g + b", "s(x, k=5) + s(z, k=5) + s(w, k=5) + g + b"),
        ("s(.) - w", "s(x) + s(z)"),
        ("s(., k=4) - s(w)", "s(x, k=4) + s(z, k=4)"),
        ("s(.) - (w + z + g) + z", "s(x) + z"),
        ("s(.) - x:z + abs(x - w)", "s(x) + s(z) + s(w) + abs(x - w)"),
        ("s(log(.), by=z)", "s(log(x), by=z) + s(log(w), by=z)"),
    ],
)
def test_a_dot_in_a_smooth_is_each_numeric_column(right, spelt):
    data = table(80).assign(b=lambda d: d.z > 4).astype({"x": object, "b": "boolean"})
    data.loc["r3", "b"] = pd.NA
    res, expected = (penreg.gam(f"y ~ {f}", data).fit(1) for f in (right, spelt))
    assert res.params.equals(expected.params)
    assert reopened(res).params.equals(expected.params)


def test_a_dot_in_a_smooth_on_dask():
    lazy = dd.from_pandas(table(), npartitions=2)
    res = reopened(reopened(penreg.gam("y ~ s(., k=4) + g", lazy, weights="w").fit(1)))
    expected = penreg.gam("y ~ s(x, k=4) + s(z, k=4) + g", table(), weights="w").fit(1)
    close(res.predict(table()), expected.fittedvalues, 1e-7)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *((f, "Name the columns") for f in ("te(.)", "log(.)", "I(.^2)", "s(., .)")),
        ("s(.) - x - z - w", "no numeric columns"),
        ("x %in% g", "g.isin"),
        ("I(x %% 2)", "x % 3"),
        ("I(x %/% 2)", "x // 3"),
        ("I(x %*% z)", "matrix product"),
        ("is.na(x)", r"x.isna\(\)"),
        ("ifelse(x > 2, x, z)", "np.where"),
        ("C(x, levels=0)", "levels must be a list"),
        ("c(x, z)", "one value for each row"),
    ],
)
def test_what_cannot_be_read_says_what_to_write(right, message):
    with pytest.raises(FormulaError, match=message):
        penreg.gam(f"y ~ {right}", table())


def test_cbind_is_columns_except_as_the_response():
    d = table().assign(hit=np.arange(40) % 5, miss=np.arange(40) % 3 + 1)
    res, expected = (
        penreg.ridge(f"cbind(hit, miss) ~ {right}", d, family="binomial").fit(0)
        for right in ("cbind(x, log(z), w)", "x + log(z) + w")
    )
    assert res.params.index[1] == "cbind(x, log(z), w)[0]"
    close(res.params, expected.params)
    close(reopened(res).predict(d[:3]), expected.predict(d[:3]))


ARITHMETIC = {
    "I(-a * z)": lambda d: -d.a * d.z,
    "I(-(x > 3) * z)": lambda d: -d.b * d.z,
    "I(+a)": lambda d: d.a,
    "abs(-a)": lambda d: d.a,
    "I(a + b + a)": lambda d: 2 * d.a + d.b,
    "I(a - b)": lambda d: d.a - d.b,
    "I(a * b):z": lambda d: d.a * d.b * d.z,
    "I(a / (b | !b))": lambda d: d.a,
    "I(2^-a)": lambda d: 2**-d.a,
    "I((10 * a)^20 / 1e20)": lambda d: d.a,
    "log1p(a)": lambda d: np.log(2) * d.a,
    "np.exp(a)": lambda d: np.e**d.a,
    "sin(x > 3)": lambda d: np.sin(d.b),
    "special.expit(a)": lambda d: 1 / (1 + np.exp(-d.a)),
    "np.add(a, b)": lambda d: d.a + d.b,
    "np.negative(a)": lambda d: -d.a,
    "a.sub(b)": lambda d: d.a - d.b,
    "a.diff()": lambda d: d.a.diff(),
    "a.groupby(g).diff()": lambda d: d.a.groupby(d.g).diff(),
    "I(-a.shift())": lambda d: -d.a.shift(),
    "center(a)": lambda d: d.a - d.a.mean(),
    "I(~a)": lambda d: 1 - d.a,
    "I(~(a * b))": lambda d: 1 - d.a * d.b,
    "I(np.invert(a) | b)": lambda d: 1 - d.a * (1 - d.b),
    "I((2 * a) & (1 * b))": lambda d: d.a * d.b,
    "I(x.astype(int) & 2)": lambda d: d.x.astype(int) & 2,
    "z.where(a * b, 0)": lambda d: d.a * d.b * d.z,
    "I(t.dt.year^3)": lambda d: (2000.0 + np.arange(40)) ** 3,
    "I(t.dt.year * 2000000)": lambda d: (2000.0 + np.arange(40)) * 2e6,
    "I(t.dt.isocalendar().day - 4)": lambda d: d.t.dt.day_of_week - 3.0,
    "I(short * short)": lambda d: (3.0 * np.arange(40)) ** 2,
    "I(cbind(1, x, a) @ c(1, 2, 3))": lambda d: 1 + 2 * d.x + 3 * d.a,
}


@pytest.mark.parametrize("code", ARITHMETIC)
def test_logicals_and_short_integers_are_plain_numbers(code):
    d = table().assign(
        a=lambda d: d.w > 1,
        b=lambda d: d.x > 3,
        t=pd.date_range("2000", periods=40, freq="YS"),
        short=3 * np.arange(40, dtype="int8"),
    )
    expected = ARITHMETIC[code](d.astype({"a": float, "b": float}))
    found = penreg.ridge(f"y ~ {code}", d).exog[:, 1:]
    close(found, pd.DataFrame(expected).dropna(), 1e-13)


def impute(v):
    return v.fillna(v.mean())


def zero(v):
    return v.where(v == v, 0)


def log_filled(v):
    return np.log(v.fillna(1))


def either(v, other):
    return np.where(np.isnan(v), other, v)


def commonest(v):
    return v.fillna(v.mode()[0]) if v.notna().any() else v


def flagged(v):
    return np.column_stack([v.fillna(0), v.isna()])


def high(v):
    return np.where(v > 3, 1.0, 0.0)


def gappy():
    d = table()
    d.loc[["r2", "r7", "r20"], "x"] = d.loc["r5", "g"] = np.nan
    return d


FILLS = {
    "impute(x)": lambda d: impute(d.x),
    "x.pipe(impute)": lambda d: impute(d.x),
    "log(impute(x))": lambda d: np.log(impute(d.x)),
    "high(impute(x))": lambda d: high(impute(d.x)),
    "commonest(g)": lambda d: commonest(d.g),
    "zero(x)": lambda d: d.x.fillna(0),
    "log_filled(x)": lambda d: log_filled(d.x),
    "either(x, z)": lambda d: d.x.fillna(d.z),
    "x.replace(np.nan, 0)": lambda d: d.x.fillna(0),
    "x.fillna(0).astype(int)": lambda d: d.x.fillna(0).astype(int),
    "high(x)": lambda d: pd.Series(high(d.x), d.index).where(d.x.notna()),
}


@pytest.mark.parametrize("code", FILLS)
def test_a_function_may_fill_a_gap_but_not_hide_it(code):
    d = gappy()
    res = reopened(penreg.ridge(f"y ~ {code}", d).fit(0))
    expected = penreg.ridge("y ~ v", d.assign(v=FILLS[code](d))).fit(0)
    assert res.nobs == (37 if code == "high(x)" else 40)
    close(res.params, expected.params)
    close(res.predict(d.dropna()), expected.fittedvalues[d.dropna().index])
    if "impute" in code or "commonest" in code:
        for new in (d, d.loc[["r2", "r5"]]):
            with pytest.raises(FormulaError, match="depends on the other rows"):
                res.predict(new)
    else:
        close(res.predict(d).dropna(), expected.fittedvalues)


def test_a_function_may_fill_gaps_with_several_columns():
    d = gappy()
    expected = penreg.ridge("y ~ x.fillna(0) + I(1 * x.isna())", d).fit(0)
    close(penreg.ridge("y ~ flagged(x)", d).fit(0).predict(d), expected.fittedvalues)


def test_a_fill_on_dask_is_as_in_memory_or_refused():
    d = gappy()
    lazy = dd.from_pandas(d, npartitions=3)
    res = reopened(penreg.ridge("y ~ log_filled(x)", lazy).fit(0))
    close(res.predict(d), penreg.ridge("y ~ log_filled(x)", d).fit(0).fittedvalues)
    with pytest.raises(FormulaError, match="other rows"):
        penreg.ridge("y ~ impute(x)", lazy).fit(0)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("other", ["café", " Café", "Café.", "Cafe\u0301", "Café\xa0"])
def test_levels_that_are_spelt_alike_get_one_warning_and_its_remedy(other, kind):
    data = table(60).assign(g=np.resize(["Café", other, "Tea"], 60)).astype({"g": kind})
    formula = "y ~ C(g) + g:z + s(x, by=g, k=4)"
    with pytest.warns(DataWarning, match="differ only") as said:
        res = penreg.gam(formula, data, groups="g").fit(1)
    (message,) = [str(w.message) for w in said if w.category is DataWarning]
    assert repr(other) in message or ascii(other) in message
    assert len(reopened(res).lam) == 3
    merged = eval(message.partition("use ")[2].removesuffix("."))
    assert len(penreg.gam(formula, data.assign(g=merged)).fit(1).lam) == 2


def test_spellings_of_groups_and_of_listed_levels():
    d = table().assign(g=np.resize(["AA", "Aa", "aa", "b"], 40))
    assert (
        penreg.ridge("y ~ C(g, levels=['aa', 'Aa', 'AA', 'b'])", d).exog.shape[1] == 4
    )
    with pytest.warns(DataWarning, match="'AA' and 'Aa' and 'aa'"):
        penreg.ridge("y ~ x", d, groups="g")
    with pytest.warns(DataWarning, match="'AA' and 'Aa' and 'aa'"):
        penreg.Ridge(d.y, d.x, groups=d.g)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this Polars has no Int128")
def test_polars_lazy_frames_and_long_integers():
    d = table().assign(k=np.arange(40) % 7).reset_index(drop=True)
    frame = pl.DataFrame(d.to_dict("list")).with_columns(
        pl.col("k").cast(pl.Int128),
        id=pl.Series([None, *[2**100] * 39], dtype=pl.Int128),
    )
    expected = penreg.ridge("y ~ x + k + g", d).fit(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (frame, frame.lazy()):
            res = penreg.ridge("y ~ x + k + g", data).fit(1)
            close(res.predict(data), expected.fittedvalues)
            res = penreg.Ridge(data.select("y"), data.select("x", "k")).fit(1)
            close(
                res.predict(data), penreg.Ridge(d.y, d[["x", "k"]]).fit(1).fittedvalues
            )


@pytest.mark.parametrize("width", [2, 3000])
@pytest.mark.parametrize("kind", ["dok", "lil", "coo", "dia", "bsr", "csc"])
@pytest.mark.parametrize("container", ["array", "matrix"])
def test_every_sparse_format(kind, container, width):
    d, convert = table(), getattr(sparse, f"{kind}_{container}")
    x = np.pad(d[["x", "z"]].to_numpy(), [(0, 0), (0, width - 2)])
    y = d[["y"]].to_numpy()
    res = penreg.Ridge(convert(y), convert(x), scaling="none").fit(1)
    expected = penreg.Ridge(y, x[:, :2], scaling="none").fit(1)
    close(res.get_prediction(convert(x)).predicted_mean, expected.fittedvalues)
