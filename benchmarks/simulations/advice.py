"""What comes of following the printed advice of check() to its end."""

import ast
import re
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special

import penreg

REPLICATES = 30
MOST_STEPS = 5


def noise(rng, n, rho=0.0):
    found = signal.lfilter([1], [1, -rho], rng.normal(size=n + 50))[50:]
    return np.sqrt(1 - rho**2) * found


def curve(rng, make, rho=0.0, uneven=False, season=0.0, n=300):
    x = np.linspace(0, 1, n)
    f = np.sin(2 * np.pi * x) + season * np.sin(24 * np.pi * x)
    y = f + (0.1 + x if uneven else 0.5) * noise(rng, n, rho)
    formula = "y ~ s(x, k=20)" if make is penreg.gam else "y ~ x"
    return make, formula, pd.DataFrame({"x": x, "f": f, "y": y}), {}


def linear(rng, fault=None, n=200):
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    e = rng.normal(size=n)
    if fault == "serial":
        d["a"], e = noise(rng, n, 0.6), noise(rng, n, 0.6)
    elif fault == "clusters":
        d["g"] = rng.permutation(n) % 20
        d[list("abc")] = rng.normal(size=(20, 3))[d.g]
        e = 0.7 * (e + rng.normal(size=20)[d.g])
    elif fault == "uneven":
        e *= np.exp(d.a / 2)
    elif fault == "outliers":
        e[rng.choice(n, n // 10, replace=False)] += 10
    bend = {"curve": d.a**2 / 2, "product": d.a * d.b}.get(fault, 0)
    d["f"] = d.a + d.b - d.c / 2 + bend
    return penreg.ridge, "y ~ a + b + c", d.assign(y=d.f + e), {}


def penalized(rng, rho=0.0, n=200):
    d = pd.DataFrame({name: noise(rng, n, rho) for name in "abcde"})
    d["f"] = d.to_numpy() @ [0.2, 0.3, 0.4, 0.5, 0.6]
    steps = pd.DataFrame(np.diff(np.eye(5), axis=0), columns=list("abcde"))
    options = {"penalty": steps.T @ steps}
    d["y"] = d.f + noise(rng, n, rho)
    return penreg.penalized, "y ~ 0 + a + b + c + d + e", d, options


def counts(rng, family, spread=False, n=200):
    d = pd.DataFrame({"x": rng.uniform(size=n)})
    if family == "binomial":
        d["f"] = special.expit(2 * np.sin(3 * d.x) - 1)
        d["y"] = rng.binomial(1, d.f)
    else:
        d["f"] = np.exp(1 + np.sin(3 * d.x))
        d["y"] = rng.poisson(d.f * (rng.gamma(2, 0.5, n) if spread else 1))
    return penreg.gam, "y ~ s(x)", d, {"family": family}


def tail(rng, n=400):
    d = pd.DataFrame({"x": rng.lognormal(size=n)})
    d["f"] = np.sin(np.minimum(d.x, 4 * np.pi))
    return penreg.gam, "y ~ s(x)", d.assign(y=d.f + 0.3 * rng.normal(size=n)), {}


def scattered(rng, n=100):
    d = pd.DataFrame({"x": rng.uniform(size=n)})
    d["f"] = np.sin(2 * np.pi * d.x)
    return penreg.smoothing_spline, "y ~ x", d.assign(y=d.f + noise(rng, n) / 2), {}


def subjects(rng, rho=0.0):
    d = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "t": np.tile(range(8), 30)})
    d["x"] = d.g % 2
    d["f"] = d.x + d.t / 4 + rng.normal(0, 0.6, 30)[d.g]
    d["y"] = d.f + 0.3 * np.concatenate([noise(rng, 8, rho) for _ in range(30)])
    return penreg.gam, "y ~ x + t + s(g, bs='re')", d, {}


def field(rng, reach=0.0, n=300):
    d = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "z"])
    e = rng.normal(size=n)
    if reach:
        apart = np.hypot(*(d[v].to_numpy() - d[[v]].to_numpy() for v in "xz"))
        e = np.linalg.cholesky(np.exp(-apart / reach)) @ e
    d["f"] = np.sin(3 * d.x) + d.z
    return penreg.gam, "y ~ s(x, z)", d.assign(y=d.f + e / 2), {}


spline, gam = penreg.smoothing_spline, penreg.gam
CASES = {
    "clean: ridge": (linear,),
    "clean: penalized": (penalized,),
    "clean: spline": (scattered,),
    "clean: gam": (curve, gam),
    "clean: binomial": (counts, "binomial"),
    "clean: Poisson": (counts, "poisson"),
    "clean: subjects": (subjects,),
    "clean: surface": (field,),
    "uneven: ridge": (linear, "uneven"),
    "uneven: spline": (curve, spline, 0.0, True),
    "AR 0.6: ridge": (linear, "serial"),
    "AR 0.6: penalized": (penalized, 0.6),
    "AR 0.6: spline": (curve, spline, 0.6),
    "AR 0.9: spline": (curve, spline, 0.9),
    "AR 0.6: gam": (curve, gam, 0.6),
    "AR 0.5: season": (curve, spline, 0.5, False, 1.5),
    "AR 0.8: subjects": (subjects, 0.8),
    "overdispersed": (counts, "poisson", True),
    "small basis": (tail,),
    "missed curve": (linear, "curve"),
    "missed product": (linear, "product"),
    "shuffled clusters": (linear, "clusters"),
    "spatial noise": (field, 0.05),
    "outliers": (linear, "outliers"),
}


def heeded(advice, make, formula, data, options):
    """The call after one sentence of advice, or None if that names no refit."""
    if found := re.search(r"basis of (.*) is too small.*refit with (.*)\.$", advice):
        term = re.escape(found[1][:-1]) + r"[^)]*\)"
        return make, re.sub(term, found[2], formula), data, options
    if found := re.search(r"refit with (.*) added\.$", advice):
        return make, f"{formula} + {found[1]}", data, options
    if found := re.search(r"refit with (.*) in place of (.*)\.$", advice):
        term = rf"(?<= ){re.escape(found[2])}(?= |$)"
        return make, re.sub(term, found[1], formula), data, options
    if found := re.search(r"groups=data.groupby\((.*?)\).ngroup", advice):
        groups = data.groupby(ast.literal_eval(found[1])).ngroup()
        return make, formula, data, {**options, "groups": groups}
    if names := re.findall(r"pd.qcut\((\w+), 4", advice):
        across, up = (pd.qcut(data[name], 4, labels=False) for name in names)
        return make, formula, data, {**options, "groups": 4 * across + up}
    make = gam if "gam()" in advice else make
    if found := re.search(r"(\w+)=('[^']*'|\"[^\"]*\"|\d+)", advice):
        return make, formula, data, {**options, found[1]: ast.literal_eval(found[2])}
    return None


def fitted(make, formula, data, options):
    to_fit = {k: v for k, v in options.items() if k in ("lam", "cov_type")}
    to_model = {k: v for k, v in options.items() if k not in to_fit}
    return make(formula, data, **to_model).fit(**to_fit)


def follow(*call):
    """The fits that come of heeding the first note each time, and if a flag is left."""
    fits = [fitted(*call)]
    while True:
        advice = set(fits[-1].check().drop("shrinkage", errors="ignore").advice) - {""}
        if not advice or len(fits) > MOST_STEPS:
            return fits, bool(advice)
        first = next(note for note in fits[-1].summary().notes if note in advice)
        if (call := heeded(first, *call)) is None:
            return fits, True
        fits.append(fitted(*call))


def judged(res, truth):
    """The coverage of the mean at the rows, and the root mean square error."""
    lower, upper = res.get_prediction().conf_int().to_numpy().T
    error = np.sqrt(np.mean(np.square(res.fittedvalues - truth)))
    return np.mean((lower <= truth) & (truth <= upper)), error


def study(name, replicates=REPLICATES):
    (case, *arguments), rng, rows = CASES[name], np.random.default_rng(0), []
    for _ in range(replicates):
        call = case(rng, *arguments)
        fits, left = follow(*call)
        ends = (judged(res, call[2].f) for res in (fits[0], fits[-1]))
        rows.append((len(fits) - 1, left, *next(ends), *next(ends)))
    steps, left, before, error_before, after, error_after = np.transpose(rows)
    return {
        "advised": int(np.count_nonzero(steps + left)),
        "most steps": int(steps.max()),
        "flag left": int(left.sum()),
        "covered": before.mean(),
        "then": after.mean(),
        "error ratio": error_after.mean() / error_before.mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else REPLICATES
    print(f"{count} samples each.")
    table = {name: study(name, count) for name in CASES}
    print(pd.DataFrame.from_dict(table, "index").round(2).to_string())
