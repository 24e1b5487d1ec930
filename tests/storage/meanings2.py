"""Fits whose formulas meant something else in format 2. Run by eb3c761, it saves them.

A committed fixture is never written again: it stands for what a user has saved.
"""

import importlib
import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from zoo import influence, table

import penreg

FOLDER = Path(__file__).with_name("format2_meanings")
FORMULAS = {
    "power": "y ~ x + x^2 + log(w)^3",
    "cbind": "y ~ cbind(x, z)",
    "minus": "y ~ I(-(x > 3) * z)",
    "half_precision": "y ~ log1p(on):z + np.exp(on):x",
    "product": "y ~ I(on * (x > 3)):z",
    "difference": "y ~ on.diff() + np.add(on, x > 3)",
    "bitwise": "y ~ I((on + (x > 3)) & (on + (z > 3)))",
    "overflow": "y ~ I(t.dt.year^3 / 1e9)",
    "impute": "y ~ impute(gappy)",
    "inner_fill": "y ~ gappy.fillna(0).astype(int)",
    "spellings": "y ~ x + size",
}


def impute(v):
    return v.fillna(v.mean())


def data():
    frame = table(36).assign(
        on=np.arange(36) % 3 == 0,
        t=pd.date_range("2000-01-01", periods=36, freq="200D"),
        size=np.resize(["Small", "small", "Small ", "Large"], 36).astype(object),
    )
    return frame.assign(gappy=frame.x.where(np.arange(36) % 7 > 0))


def fits():
    d = data()
    numbers = d[["x", "z", "y"]]
    lazy = dd.from_pandas(d, npartitions=3)
    return {
        **{name: penreg.ridge(text, d).fit(0.01) for name, text in FORMULAS.items()},
        "dot_in_smooth": penreg.gam("y ~ s(., k=5)", numbers).fit(1),
        "dot_in_call": penreg.ridge("y ~ log(.)", numbers).fit(0),
        "dask": penreg.gam(
            "y ~ cbind(x, z) + I(-on * z) + w^2 + size + s(x, by=log1p(on), k=4)", lazy
        ).fit(1),
    }


def readings(name, res):
    found = {"params": res.params.to_dict(), "nobs": int(res.nobs)}
    if name != "dask":
        found["cooks_d"] = influence(res).cooks_d.tolist()
    if name != "difference":
        found["predicted"] = res.predict(data().dropna()).tolist()
    return found


if __name__ == "__main__":
    FOLDER.mkdir()
    made = importlib.import_module("storage.meanings2").fits()  # so impute is found
    for name, res in made.items():
        res.save(FOLDER / f"{name}.penreg")
    expected = {name: readings(name, res) for name, res in made.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
