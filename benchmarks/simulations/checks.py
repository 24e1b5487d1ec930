"""How often check() flags clean data, and data with each fault."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from simulations.dependence import covered, series
from simulations.undersmoothing import CURVES, sample

import penreg

REPLICATES, FAULTY = 100, 40  # samples of each clean case, and of each fault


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


def wide(rng, n, p):
    x = rng.normal(size=(n, p))
    y = x @ rng.normal(0, p**-0.5, p) + rng.normal(size=n)
    return penreg.Ridge(y, np.c_[np.ones(n), x])


def drawn(rng, family, f):
    """A response about the linear predictor f."""
    if family == "binomial":
        return rng.binomial(1, special.expit(2 * f))
    return rng.poisson(np.exp(f + 1)) if family else f + rng.normal(size=len(f))


def misshapen(rng, mean, formula="y ~ x + z", family=None, model=penreg.ridge):
    d = pd.DataFrame(rng.uniform(-1.7, 1.7, (200, 2)), columns=["x", "z"])
    d["y"] = drawn(rng, family, d.eval(mean).to_numpy())
    return model(formula, d, family=family)


def clustered(rng, sd, formula="y ~ x + z", family=None, model=penreg.ridge):
    """Twenty clusters of ten shuffled rows, which share x and noise of this s.d."""
    g = rng.permutation(200) // 10
    d = pd.DataFrame({"g": g, "x": rng.normal(size=20)[g], "z": rng.normal(size=200)})
    d["y"] = drawn(rng, family, 0.5 * d.x + sd * rng.normal(size=20)[g])
    return model(formula, d, family=family)


def surface(rng, reach, thin_plate=False, n=300):
    """The noise has the correlation exp(-distance / reach), in a unit square."""
    d = pd.DataFrame(points := rng.uniform(size=(n, 2)), columns=["x", "z"])
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    root = np.linalg.cholesky(np.exp(-apart / (reach or 1e-9)))
    d["y"] = np.sin(3 * d.x) + d.z**2 + 0.5 * root @ rng.normal(size=n)
    if thin_plate:
        return penreg.thin_plate_spline("y ~ x + z", d)
    return penreg.gam("y ~ s(x, z)", d)


def spoiled(rng, family=None, model=penreg.gam, formula="y ~ s(x) + z"):
    """Nine gross outliers in 88 rows."""
    d = pd.DataFrame(rng.uniform(size=(88, 2)), columns=["x", "z"])
    f, bad = np.sin(3 * d.x) + 0.1 * d.z, np.arange(88) % 10 == 0
    if family:
        return model(
            formula, d.assign(y=rng.poisson(np.exp(f + 2 + 2 * bad))), family=family
        )
    return model(formula, d.assign(y=f + 0.3 * rng.normal(size=88) + 4 * bad))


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
    "clean: ridge, 60 x 200": ("", lambda r: wide(r, 60, 200)),
    "clean: ridge, 100 x 150": ("", lambda r: wide(r, 100, 150)),
    "clean: ridge, 50 x 1,000": ("", lambda r: wide(r, 50, 1000)),
    "clean: tied x": ("", lambda r: clustered(r, 0)),
    "clean: tied x, binomial": ("", lambda r: clustered(r, 0, family="binomial")),
    "clean: random effect": (
        "",
        lambda r: clustered(r, 1, "y ~ x + z + s(g, bs='re')", model=penreg.gam),
    ),
    "clean: surface": ("", lambda r: surface(r, 0)),
    "clean: thin plate": ("", lambda r: surface(r, 0, True, 150)),
    "AR(1) of 0.6, 400 rows": ("serial", lambda r: spline(series(r, 0.6))),
    "uneven noise, 100 rows": (
        "spread",
        lambda r: spline(sample(r, CURVES["sine"], True)),
    ),
    "overdispersed counts": ("dispersion", overdispersed),
    "a wave in a thin tail": ("basis", tail),
    "a line for a parabola": ("form", lambda r: misshapen(r, "x + x**2 / 2")),
    "a line for a wave": ("form", lambda r: misshapen(r, "sin(2 * x)")),
    "a line for a parabola, Poisson": (
        "form",
        lambda r: misshapen(r, "z / 2 - x**2 / 2", family="poisson"),
    ),
    "no interaction": ("form", lambda r: misshapen(r, "x + x * z / 2")),
    "no interaction, binomial": (
        "form",
        lambda r: misshapen(r, "x * z / 2", family="binomial"),
    ),
    "no interaction, additive": (
        "form",
        lambda r: misshapen(r, "x**2 + x * z / 2", "y ~ s(x) + s(z)", model=penreg.gam),
    ),
    "shuffled clusters": ("clusters", lambda r: clustered(r, 1)),
    "shuffled clusters, binomial": (
        "clusters",
        lambda r: clustered(r, 1, family="binomial"),
    ),
    "9 outliers in 88": ("outliers", spoiled),
    "9 outliers in 88, spline": (
        "outliers",
        lambda r: spoiled(r, None, penreg.smoothing_spline, "y ~ x"),
    ),
    "9 outliers in 88, Poisson": ("outliers", lambda r: spoiled(r, "poisson")),
}
# Faults that a flexible fit partly absorbs, so that they are found less often.
ABSORBED = {
    "shuffled clusters, s(x)": (
        "clusters",
        lambda r: clustered(r, 1, "y ~ s(x) + z", model=penreg.gam),
    ),
    **{
        f"spatial noise, range {reach}": ("spatial", partial(surface, reach=reach))
        for reach in (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
    },
    "range 0.1, thin plate": ("spatial", lambda r: surface(r, 0.1, True)),
}


def rate(name, replicates=REPLICATES):
    (which, make), rng = (CASES | ABSORBED)[name], np.random.default_rng(0)
    checks = (make(rng).fit().check() for _ in range(replicates))
    flags = [
        c.flagged[c.index.str.startswith(which) & (c.index != "shrinkage")]
        for c in checks
    ]
    return np.mean([(f.any(), f.drop("lam", errors="ignore").any()) for f in flags], 0)


def after_lam_flags(replicates=2 * REPLICATES):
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
    print(f"Per cent flagged, of {REPLICATES} samples if clean and {FAULTY} if not.")
    rates = {
        name: 100 * rate(name, FAULTY if which else REPLICATES)
        for name, (which, _) in (CASES | ABSORBED).items()
    }
    table = pd.DataFrame(rates, ["all", "but lam"])
    table["clean: all together"] = table.filter(like="clean").mean(axis=1)
    order = sorted(table, key=lambda name: not name.startswith("clean"))
    print(table[order].T.round(1).to_string())
    print(f"\nThe lam flag, in {len(CURVES) * REPLICATES:,} clean splines.")
    print(after_lam_flags().round(2).to_string())
