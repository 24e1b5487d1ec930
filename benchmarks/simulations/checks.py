"""How often check() flags clean data, and data with each fault."""

import warnings

import numpy as np
import pandas as pd
from scipy import special
from simulations.dependence import covered, series
from simulations.undersmoothing import CURVES, sample

import penreg

REPLICATES = 1_000


def additive(rng, family, n, skewed=False):
    d = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "z"])
    d["x"] = rng.lognormal(size=n) / 4 if skewed else d.x
    f = np.tanh(3 * d.x - 1) + d.z
    draws = {
        "gaussian": lambda: f + rng.normal(size=n),
        "binomial": lambda: rng.binomial(1, special.expit(f - 1)),
        "poisson": lambda: rng.poisson(np.exp(f)),
    }
    return penreg.gam("y ~ s(x) + s(z)", d.assign(y=draws[family]()), family=family)


def linear(rng):
    d = pd.DataFrame(rng.normal(size=(100, 6)), columns=list("abcdey"))
    return penreg.ridge("I(y + a + b) ~ a + b + c + d + e", d)


def spline(data):
    return penreg.smoothing_spline("y ~ x", data.rename(columns={"t": "x"}))


def overdispersed(rng):
    x = rng.uniform(size=150)
    y = rng.poisson(np.exp(1 + x) * rng.gamma(2, 0.5, 150))
    return penreg.gam("y ~ s(x)", {"x": x, "y": y}, family="poisson")


def tail(rng):
    x = rng.lognormal(size=400)
    y = np.sin(np.minimum(x, 4 * np.pi)) + 0.3 * rng.normal(size=400)
    return penreg.gam("y ~ s(x)", {"x": x, "y": y})


# Each case has the check that should find it; clean data count any flag.
CASES = {
    "clean: ridge": ("", linear),
    "clean: spline of a sine": ("", lambda r: spline(sample(r, CURVES["sine"], False))),
    "clean: spline of a line": ("", lambda r: spline(sample(r, CURVES["line"], False))),
    "clean: spline of a bump": ("", lambda r: spline(sample(r, CURVES["bump"], False))),
    "clean: that sine, 400 rows": (
        "",
        lambda r: spline(sample(r, CURVES["sine"], False, 400)),
    ),
    "clean: that line, 400 rows": (
        "",
        lambda r: spline(sample(r, CURVES["line"], False, 400)),
    ),
    "clean: additive": ("", lambda r: additive(r, "gaussian", 200)),
    "clean: additive, skewed x": ("", lambda r: additive(r, "gaussian", 200, True)),
    "clean: binomial, skewed x": ("", lambda r: additive(r, "binomial", 300, True)),
    "clean: Poisson": ("", lambda r: additive(r, "poisson", 200)),
    "AR(1) of 0.6, 400 rows": ("serial", lambda r: spline(series(r, 0.6))),
    "uneven noise, 100 rows": (
        "spread",
        lambda r: spline(sample(r, CURVES["sine"], True)),
    ),
    "overdispersed counts": ("dispersion", overdispersed),
    "a wave in a thin tail": ("basis", tail),
}


def rate(name, replicates=REPLICATES):
    (which, make), rng = CASES[name], np.random.default_rng(0)
    checks = (make(rng).fit().check() for _ in range(replicates))
    flags = [c.flagged[c.index.str.startswith(which)] for c in checks]
    return np.mean([(f.any(), f.drop("lam", errors="ignore").any()) for f in flags], 0)


def after_lam_flags(replicates=REPLICATES):
    """Whether clean splines that get the lam flag deserve it, beside REML's fits."""
    rng, found = np.random.default_rng(0), []
    for curve in [*CURVES.values()] * (replicates // 2):
        model = spline(data := sample(rng, curve, False))
        res = model.fit()
        if res.check().flagged["lam"]:
            fits = res, model.fit("reml")
            errors = [np.linalg.norm(fit.fittedvalues - data.f) for fit in fits]
            kind = "interpolates" if res.df_resid < 15 else "far from REML"
            found.append(
                (kind, *(covered(fit, data) for fit in fits), np.divide(*errors))
            )
    columns = ["flag", "coverage", "REML's", "error over REML's"]
    kinds = pd.DataFrame(found, columns=columns).groupby("flag")
    table = kinds.mean().rename_axis(None)
    table.insert(0, "per cent", 100 * kinds.size() / len(CURVES) / (replicates // 2))
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    print(f"Per cent flagged, of {REPLICATES:,} samples.")
    table = pd.DataFrame({name: 100 * rate(name) for name in CASES}, ["all", "but lam"])
    table["clean: all together"] = table.filter(like="clean").mean(axis=1)
    order = sorted(table, key=lambda name: not name.startswith("clean"))
    print(table[order].T.round(1).to_string())
    print(f"\nThe lam flag, in {len(CURVES) * (REPLICATES // 2):,} clean splines.")
    print(after_lam_flags().round(2).to_string())
