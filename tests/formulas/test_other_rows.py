"""Expressions that look at other rows, at gaps, or at dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from zoo import close

import penreg
from penreg.errors import DataError, FormulaError


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 5, (60, 3)), columns=list("xyz"))
    frame["g"] = np.resize(list("abc"), 60)
    frame["t"] = pd.date_range("2020-01-01", periods=60)
    frame["q"] = pd.period_range("2020Q1", periods=60, freq="Q-MAR")
    frame["span"] = pd.to_timedelta(np.arange(60) % 7, "h")
    frame.loc[5::4, "y"] = frame.loc[[10, 31], "x"] = np.nan
    return frame.set_axis(rng.permutation(60))


def demeaned(v):
    return v - v.mean()


def capped(v):
    return v.clip(upper=v.mean() + 3 * v.std())


def orthogonal(v, degree):
    return np.linalg.qr(np.vander(v - v.mean(), degree + 1, increasing=True))[0][:, 1:]


def holiday(t):
    return t.isin([pd.Timestamp("2020-01-03")]) * 1.0


cut, hour = pd.Timestamp("2020-01-20"), pd.Timedelta(hours=1)
EXPRESSIONS = {
    "x.shift(1, fill_value=0)": lambda d: d.x.shift(1, fill_value=0),
    "x.diff()": lambda d: d.x.diff(),
    "np.log(x).diff(2)": lambda d: np.log(d.x).diff(2),
    "z.cumsum()": lambda d: d.z.cumsum(),
    "np.cumsum(z)": lambda d: d.z.cumsum(),
    "x.rolling(3).mean()": lambda d: d.x.rolling(3).mean(),
    "x.groupby(g).transform('mean')": lambda d: d.x.groupby(d.g).transform("mean"),
    "z.groupby(g).shift()": lambda d: d.z.groupby(d.g).shift(),
    "I(x - x.mean())": lambda d: d.x - d.x.mean(),
    "I(z / max(z))": lambda d: d.z / d.z.max(),
    "I(z * x.shift())": lambda d: d.z * d.x.shift(),
    "demeaned(z)": lambda d: d.z - d.z.mean(),
    "x.fillna(0)": lambda d: d.x.fillna(0),
    "x.fillna(x.median())": lambda d: d.x.fillna(d.x.median()),
    "x.ffill()": lambda d: d.x.ffill(),
    "np.where(x.isna(), z, x)": lambda d: d.x.fillna(d.z),
    "I(x.shift() > 3)": lambda d: (1.0 * (d.x > 3)).where(d.x.notna()).shift(),
    "I((x > 3).shift())": lambda d: (1.0 * (d.x > 3)).where(d.x.notna()).shift(),
    "np.where(t == cut, 1, 0)": lambda d: d.t == cut,
    "I(t > cut)": lambda d: d.t > cut,
    "I(t == 18263)": lambda d: d.t == "2020-01-02",
    "t.between('2020-01-05', cut)": lambda d: d.t.between("2020-01-05", cut),
    "I((t - cut).dt.days ** 2)": lambda d: (d.t - cut).dt.days ** 2,
    "log(t - t.min() + 1)": lambda d: np.log((d.t - d.t.min()).dt.days + 1),
    "t.astype(int)": lambda d: (d.t - pd.Timestamp(0)).dt.days,
    "holiday(t)": lambda d: d.t == "2020-01-03",
    "q.dt.quarter": lambda d: d.q.dt.quarter,
    "I(q > '2025Q1')": lambda d: d.q > "2025Q1",
    "I(span == hour)": lambda d: d.span == hour,
}


@pytest.mark.parametrize("code", EXPRESSIONS)
def test_an_expression_equals_the_column_made_beforehand(d, code):
    res = penreg.ridge(f"y ~ {code}", d).fit(0)
    expected = smf.ols("y ~ v", d.assign(v=EXPRESSIONS[code](d).astype(float))).fit()
    assert res.resid.index.equals(expected.resid.index)
    close(res.params, expected.params, 1e-7)
    assert pickle.loads(pickle.dumps(res)).params.equals(res.params)
    try:
        alone = [res.predict(d.loc[[row]]).iloc[0] for row in res.resid.index[:9]]
    except FormulaError as error:
        assert "depends on the other rows" in str(error)
    else:
        close(alone, res.fittedvalues[:9])


def test_transforms_learn_from_the_rows_that_are_kept(d):
    assert abs(penreg.ridge("y ~ center(x.shift())", d).exog[:, 1].mean()) < 1e-12
    made = penreg.gam("y ~ s(v)", d.assign(v=d.x.shift())).fit(1)
    close(penreg.gam("y ~ s(x.shift())", d).fit(1).fittedvalues, made.fittedvalues)


def test_a_log_of_a_negative_is_not_passed_off_as_a_gap(d):
    with pytest.raises(DataError, match="undefined in rows"):
        penreg.ridge("y ~ np.log(x - 2).diff()", d)


def test_a_cap_and_a_fill_keep_their_fitted_values(d):
    res = penreg.ridge("y ~ z.clip(upper=z.mean() + 3 * z.std())", d).fit(0)
    close(res.predict({"z": [100, 1]})[0], res.params @ [1, d.z.mean() + 3 * d.z.std()])
    res = penreg.ridge("y ~ x.fillna(x.mean())", d).fit(0)
    close(res.predict({"x": [np.nan, 9]})[0], res.params @ [1, d.x.mean()])


@pytest.mark.parametrize("new", [[100], [1] * 20 + [5]])
def test_a_function_that_looks_at_the_new_rows_is_refused(d, new):
    with pytest.raises(FormulaError, match="depends on the other rows"):
        penreg.ridge("y ~ capped(z)", d).fit(0).predict({"z": new})


def test_a_function_whose_width_depends_on_the_rows(d):
    res = penreg.ridge("y ~ orthogonal(x, 2)", d).fit(0)
    close(res.fittedvalues, smf.ols("y ~ x + I(x**2)", d).fit().fittedvalues)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        res.predict({"x": [2]})
