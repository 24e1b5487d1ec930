"""Generated formulas and frames give statsmodels' fit at lam = 0, or our own error."""

import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import close

import penreg

cut = pd.Timestamp("2020-02-01")
TERMS = [
    *("x", "z", "np.log(z)", "I(x * z)", "x:g", "g", "g:h", "C(k)", "h"),
    *("C(k, Poly)", "C(g, Sum)", "C(g, Helmert)", "C(g, Diff)", "C(g, Treatment('b'))"),
    *("x.shift(1)", "z.diff()", "z.cumsum()", "x.fillna(0)", "x.rolling(2).mean()"),
    *("z.groupby(k).transform('mean')", "I(t > cut)", "t.dt.dayofweek"),
]


@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.integers(0, 999),
    st.booleans(),
    st.booleans(),
)
def test_least_squares_agrees_with_statsmodels(terms, seed, weighted, polars):
    rng, n = np.random.default_rng(seed), 90
    d = pd.DataFrame(rng.uniform(1, 3, (n, 3)), columns=list("xyz"))
    d["g"], d["k"] = rng.choice(list("abc"), n), rng.choice([1, 4, 9], n)
    d["h"], d["t"] = rng.random(n) < 0.5, pd.date_range("2020", periods=n)
    d["w"] = rng.choice([0, 1, 2.5], n, p=[0.1, 0.5, 0.4]) if weighted else 1.0
    for name in "xyz":
        d.loc[rng.random(n) < 0.05, name] = np.nan
    formula = "y ~ " + " + ".join(terms)
    design = smf.ols(formula, d)
    rows = design.data.row_labels
    expected = sm.WLS(design.endog, design.exog, d.w[rows].to_numpy())
    try:
        res = penreg.ridge(
            formula, pl.from_pandas(d) if polars else d, weights="w"
        ).fit(0)
    except (penreg.PenregError, penreg.errors.UndefinedValueWarning):  # aliased columns
        assert np.linalg.matrix_rank(expected.wexog) < design.exog.shape[1]
    else:
        assert res.resid.index.equals(rows)
        # A boolean on its own is a number here, and a factor in patsy.
        params = res.params.rename({"h": "h[T.True]"})
        close(params[design.exog_names], expected.fit().params, 1e-7)
