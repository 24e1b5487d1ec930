"""The fits that are kept as fixtures. Run, it writes those of the current format.

A committed fixture is never written again: it stands for what a user has saved.
"""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from zoo import influence, table

import penreg
from penreg._storage.migrations import FORMAT


def data(seed=0):
    frame = table(30, seed)
    frame["day"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(frame.x, "D")
    frame["count"] = (3 * frame.y.abs()).round().astype("Int64")
    frame["firm"] = np.arange(30) % 6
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


def widened(x, width):
    zeros = sparse.csr_array((x.shape[0], width - x.shape[1]))
    return sparse.hstack([sparse.csr_array(x), zeros], format="csr")


def since_format_2():
    d = data()
    lazy = dd.from_pandas(d, npartitions=3)
    x = sparse.csr_array(d[["x", "z"]].fillna(0).to_numpy())
    counts = "I(count * (1 + firm % 3) ** 2) ~ s(x, k=5)"
    formulas = {
        "cr_ps": "y ~ x + s(x, bs='cr', k=5) + s(z, bs='ps', m=c(2, 1), k=6, sp=2)",
        "ti": "y ~ s(x, k=4) + s(z, k=4) + ti(x, z, k=3)",
        "random": "y ~ s(z, firm, bs='re') + s(x, g, bs='fs', k=4)",
        "ordered": "y ~ g + s(x, k=4) + s(x, by=ordered(g), k=4)",
        "boolean_by": "y ~ s(x, by=I(w > 1), k=4)",
    }
    return {
        **{name: penreg.gam(text, d).fit(1) for name, text in formulas.items()},
        "groups": penreg.ridge("y ~ x + z", d, groups="firm").fit(),
        "window": penreg.smoothing_spline("y ~ x", d, window=2).fit(),
        "undersmooth": penreg.smoothing_spline("y ~ x", d).fit("undersmooth"),
        "transforms": penreg.ridge("y ~ poly(x, 2) + ns(z, 2) + z.fillna(0)", d).fit(),
        "select": penreg.gam(
            "y ~ s(x, bs='cc') + s(z, k=4)", d, knots={"x": [-9, 19]}, select=True
        ).fit(),
        "nb": penreg.gam(counts, d, family="nb").fit(),
        "quasi": penreg.ridge(
            "cbind(count, firm + 1) ~ x", d, family="quasibinomial"
        ).fit(),
        "sparse": penreg.Ridge(d.y.to_numpy(), x).fit(),  # so small that it is dense
        "sparse_wide": penreg.Ridge(d.y.to_numpy(), widened(x, 3400)).fit(0.1),
        "dask_ridge": penreg.ridge(
            "y ~ g + center(x) + ns(z, 2)", lazy, weights="w"
        ).fit(cov_type="jackknife"),
        "dask_gam": penreg.gam(
            "count ~ s(x, k=5) + te(x, z, k=3) + s(g, bs='re')",
            lazy,
            family="poisson",
            offset="w",
        ).fit(1),
    }


def since_format_3():
    d = data()
    wide = "I(count * (1 + firm % 3) ** 2 / 3) ~ s(x, k=5)"
    return {
        "tweedie": penreg.gam(wide, d, family="tweedie").fit(),
        "scaled_t": penreg.ridge("y ~ x + z", d, family="t").fit(),
        "link": penreg.glm("count ~ x", d, "poisson", link="sqrt").fit(cov_type="HC1"),
        "absorbed": penreg.ols("y ~ x + z | g", d, groups="firm").fit(
            cov_type="cluster"
        ),
        "unpenalized": penreg.ridge("y ~ x + z", d, unpenalized=["x"]).fit(),
        "logicals": penreg.ridge("y ~ z + x > 5 | w > 1", d).fit(),
    }


def since_format_4():
    from sklearn.linear_model import LogisticRegression

    d = data().drop("r3")
    x, y = d[["x", "z"]], np.where(d.y > d.y.median(), "high", "low")
    fit = LogisticRegression(solver="liblinear", class_weight="balanced", tol=1e-9)
    return {"estimator": penreg.from_fitted(fit.fit(x, y), x, y)}


def pipeline():
    """A fit whose steps are pickled, and so may not run under other libraries."""
    from sklearn import compose, impute, linear_model, preprocessing
    from sklearn.pipeline import make_pipeline

    d = data()
    x = d.drop(columns="y")
    steps = compose.make_column_transformer(
        (impute.SimpleImputer(), ["x", "z"]), (preprocessing.OneHotEncoder(), ["g"])
    )
    return penreg.from_fitted(
        make_pipeline(steps, linear_model.Ridge()).fit(x, d.y), x, d.y
    )


def readings(res, rows=True):
    new = data(seed=1).drop("r3")
    if res.params.index[0] == "x1":  # the columns had no names
        new = widened(new[["x", "z"]].to_numpy(), len(res.params))
    return {
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        **({"cooks_d": influence(res).cooks_d.tolist()} if rows else {}),
        "predicted": res.predict(new).tolist(),
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()
    made = fits() | since_format_2() | since_format_3() | since_format_4()
    for name, res in made.items():
        res.save(folder / f"{name}.penreg")
    (folder / "ridge.pickle").write_bytes(pickle.dumps(made["ridge"]))
    expected = {name: readings(res, "dask" not in name) for name, res in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    pipeline().save(folder / "pipeline.penreg")
    (folder / "pipeline.json").write_text(json.dumps(readings(pipeline())) + "\n")
