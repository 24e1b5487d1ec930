"""The fits that are kept as fixtures. Run, it writes those of the current format.

A committed fixture is never written again: it stands for what a user has saved.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from zoo import influence, table

import penreg
from penreg._storage.migrations import FORMAT


def data(seed=0):
    frame = table(30, seed)
    frame["day"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(frame.x, "D")
    frame["count"] = (3 * frame.y.abs()).round().astype("Int64")
    frame.loc["r3", "z"] = np.nan
    return frame


def fits():
    d, cut = data(), 3  # noqa: F841
    probit = families.Binomial(families.links.Probit())
    x = d[["x", "z"]]
    return {
        "ridge": penreg.ridge("y ~ g + center(x) + I(z > cut)", d, weights="w").fit(),
        "ridge_factors": penreg.Ridge(d.y, x, shape=-1).fit(factors=[0.9, 0]),
        "ridge_probit": penreg.ridge("I(y > 2) ~ x + z", d, family=probit).fit(0.1),
        "penalized": penreg.penalized(
            "y ~ bs(x, df=5) + z", d, {"bs(x, df=5)": 1}
        ).fit(),
        "penalized_arrays": penreg.PenalizedRegression(d.y, x, np.ones((2, 2))).fit(2),
        "spline": penreg.smoothing_spline("y ~ day", d).fit(cov_type="jackknife"),
        "spline_arrays": penreg.SmoothingSpline(d.y, d.x, penalty_order=3).fit(edf=5),
        "thin_plate": penreg.thin_plate_spline("y ~ x + z", d).fit("reml"),
        "low_rank": penreg.ThinPlateSpline(d.y, x, rank=12).fit(1),
        "gam": penreg.gam("y ~ s(x) + s(z, bs='cc') + s(g, bs='re')", d).fit([1, 2, 3]),
        "gam_tensor": penreg.gam("y ~ te(x, z, k=4) + s(w, by=g, k=4)", d).fit(1),
        "gam_surface": penreg.gam("y ~ s(x, z, by=w, k=8)", d).fit(1),
        "gam_poisson": penreg.gam(
            "count ~ s(x)", d, family="poisson", offset="w"
        ).fit(),
    }


def readings(res):
    new = data(seed=1).drop("r3")
    return {
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        "cooks_d": influence(res).cooks_d.tolist(),
        "predicted": res.predict(new).tolist(),
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()
    made = fits()
    for name, res in made.items():
        res.save(folder / f"{name}.penreg")
    (folder / "ridge.pickle").write_bytes(pickle.dumps(made["ridge"]))
    expected = {name: readings(res) for name, res in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
