"""Fits whose formulas meant something else in format 1. Run by eee0463, it saves them.

A committed fixture is never written again: it stands for what a user has saved.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from zoo import influence, table

import penreg

FOLDER = Path(__file__).with_name("format1_meanings")


def data():
    frame = table(36).assign(
        on=np.arange(36) % 2 == 0,
        k=np.resize([1, 3, 5, 7], 36),
        half=np.resize([0.5, 1.5, 2.5], 36),
        t=pd.date_range("2020-01-01", periods=36),
        q=pd.period_range("2020Q1", periods=36, freq="Q-MAR"),
        n=lambda d: (d.y.abs() ** 2).round(),
    )
    frame.loc[["r4", "r9"], "y"] = frame.loc["r6", "z"] = np.nan
    return frame.assign(some=1.0 * (frame.k != 3))


def fits():
    d, cut, scores = data(), pd.Timestamp("2020-01-05"), [[1], [2], [3], [4]]  # noqa: F841
    answers = pl.Series(np.where(d.x > d.w * 4, "yes", "no"), dtype=pl.Categorical)
    years = d.set_axis(pd.period_range("1980", periods=36, freq="Y"))
    return {
        "lag": penreg.ridge("y ~ x.shift(1, fill_value=0) + z.cumsum()", d).fit(0.1),
        "mean": penreg.ridge("y ~ I(x - x.mean())", d).fit(0),
        "fillna": penreg.ridge("y ~ z.fillna(0)", d).fit(0),
        "contrast": penreg.ridge("y ~ C(k, scores)", d, weights="some").fit(0),
        "reference": penreg.ridge("y ~ C(k, Treatment(2))", d).fit(0),
        "date": penreg.ridge("y ~ x + np.where(t == cut, 1, 0)", d).fit(1),
        "quarter": penreg.ridge("y ~ q.dt.quarter", d).fit(0),
        "boolean_by": penreg.gam("y ~ s(x, by=on, k=5)", d).fit(1),
        "random": penreg.gam("y ~ x + s(half, bs='re')", d).fit(1),
        "negative": penreg.gam("n ~ s(x, k=5)", d, family="negativebinomial").fit(1),
        "polars": penreg.ridge(
            "y ~ x", pl.DataFrame({"y": answers, "x": list(d.x)}), family="binomial"
        ).fit(0.1),
        "periods": penreg.ridge("y ~ x", years).fit(1),
    }


def readings(name, res):
    found = {"params": res.params.tolist(), "cooks_d": influence(res).cooks_d.tolist()}
    if name not in ("lag", "mean"):
        found["predicted"] = res.predict(data().dropna()).tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    made = fits()
    for name, res in made.items():
        res.save(FOLDER / f"{name}.penreg")
    expected = {name: readings(name, res) for name, res in made.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
