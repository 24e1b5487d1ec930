"""The level and power of term_tests(), and the choices of AIC, beside mgcv's."""

import io
import itertools
import multiprocessing
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import penreg

REPLICATES = 500
SAMPLES = {100: 2_000, 1_000: 500}  # by rows; levels are least sure on few
# u, g and r have no effect, and v has a faint one.
FORMULA = "y ~ s(x) + s(u) + s(v) + g + s(r, bs='re')"
TERMS = ["s(u)", "g", "s(r)", "s(v)"]


def sample(rng, family, n, skewed):
    d = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "u", "v"])
    strength = {"gaussian": 3.5, "binomial": 7, "poisson": 2.5}[family] / np.sqrt(n)
    f = 0.7 * np.sin(2 * np.pi * d.x) + strength * np.sin(4 * d.v)
    if skewed:
        d[["u", "v"]] = -np.log1p(-d[["u", "v"]])
    d["g"], d["r"] = rng.choice(list("abc"), n), rng.choice(list("abcdefghij"), n)
    if family == "gaussian":
        return d.assign(y=f + rng.normal(size=n))
    if family == "poisson":
        return d.assign(y=rng.poisson(np.exp(f + 0.5)))
    return d.assign(y=rng.binomial(1, special.expit(f - f.mean())))


def by_mgcv(job, family, samples):
    if not shutil.which("Rscript"):
        return np.nan
    text = pd.concat(samples, keys=range(len(samples)), names=["id"]).to_csv()
    command = ["Rscript", Path(__file__).with_suffix(".R"), job, family]
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, check=True
    )
    return np.loadtxt(io.StringIO(done.stdout)).mean(axis=0)


def rejections(family, samples):
    fits = (penreg.gam(FORMULA, d, family=family).fit() for d in samples)
    return np.mean([res.term_tests().p_value[TERMS] < 0.05 for res in fits], axis=0)


def with_levels(rng, sd):
    x, r = rng.uniform(size=400), np.resize(np.arange(40), 400)
    y = np.sin(2 * np.pi * x) + rng.normal(0, sd, 40)[r] + rng.normal(size=400)
    return pd.DataFrame({"x": x, "r": r, "y": y})


def prefers_levels(d):
    small, large = (
        penreg.gam(f"y ~ s(x){r}", d).fit() for r in ("", "+ s(r, bs='re')")
    )
    return (
        large.aic < small.aic - 1e-3,
        large.aic_corrected < small.aic_corrected - 1e-3,
    )


def setting(family, n, skewed):
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rng = np.random.default_rng(0)
    samples = [sample(rng, family, n, skewed) for _ in range(SAMPLES[n])]
    theirs = np.broadcast_to(by_mgcv("tests", family, samples), 4)
    pairs = zip(rejections(family, samples), theirs, strict=True)
    name = f"{family} {n}, {'skewed' if skewed else 'even'}"
    return name, [f"{100 * a:.1f} ({100 * b:.1f})" for a, b in pairs]


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    families, rng = ("gaussian", "binomial", "poisson"), np.random.default_rng(0)
    settings = itertools.product(families, SAMPLES, (False, True))
    with multiprocessing.Pool() as pool:
        table = dict(pool.starmap(setting, settings, chunksize=1))
    counts = " and ".join(f"{v:,} samples of {n:,} rows" for n, v in SAMPLES.items())
    print(f"Per cent rejected at 5%, of {counts};\nmgcv's in brackets.")
    print(pd.DataFrame(table, ["smooth", "factor", "random", "power"]).T.to_string())
    print(f"\nPer cent of {REPLICATES} that prefer a random effect of 40 levels.")
    table = {}
    for sd in (0, 0.3):
        samples = [with_levels(rng, sd) for _ in range(REPLICATES)]
        ours = np.mean([prefers_levels(d) for d in samples], axis=0)
        table[f"s.d. {sd}"] = 100 * np.append(ours, by_mgcv("aic", "gaussian", samples))
    print(pd.DataFrame(table, ["aic", "aic_corrected", "mgcv"]).T.round(1).to_string())
