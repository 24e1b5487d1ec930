"""Textbook models by REML, beside mgcv. It needs R, and data that we may not ship."""

import sys
import warnings
from pathlib import Path

import pandas as pd
from reference.terms import CR, by_mgcv, distances
from statsmodels.genmod import families

import penreg

BOOKS = Path(__file__).parents[2] / "shared" / "data" / "books"
GAMMA = {"family": families.Gamma(families.links.Log())}
WESDR = ("dur", "gly", "bmi")
CASES = {
    "trees": (f"Volume ~ s(Height, {CR}) + s(Girth, {CR})", GAMMA),
    "brain": (f"medFPQ ~ s(Y, k=10, {CR}) + s(X, k=10, {CR}) + ti(X, Y, k=10)", GAMMA),
    "cairo": (f"temp ~ s(day.of.year, bs='cc', k=20) + s(time, {CR})", {}),
    "chicago": (
        f"death ~ s(time, {CR}, k=200) + s(pm10median, {CR}) + s(so2median, {CR}) + "
        f"s(o3median, {CR}) + s(tmpd, {CR})",
        {"family": "poisson"},
    ),
    "co2s": (
        f"co2 ~ s(c.month, {CR}, k=50) + s(month, bs='cc', k=12)",
        {"knots": {"month": [1, 13]}},
    ),
    "wesdr": (
        "ret ~ "
        + " + ".join(f"s({v}, {CR}, k=7)" for v in WESDR)
        + " + ti(dur, gly, k=7) + ti(dur, bmi, k=7) + ti(gly, bmi, k=7)",
        {"family": "binomial", "select": True},
    ),
    "mack": (
        f"egg.count ~ te(lon, lat, {CR}, k=7) + s(I(b.depth^0.5), {CR}) + s(temp.20m, "
        f"{CR}) + offset(log(net.area))",
        {"family": "nb"},
    ),
    "mack, tp": (
        "egg.count ~ s(lon, lat, k=60) + s(temp.20m, bs='tp') + offset(log(net.area))",
        {"family": "nb"},
    ),
    "Wage": (f"wage ~ s(year, {CR}, k=5) + s(age, bs='ps') + education", {}),
    "sleepstudy": (
        "Reaction ~ Days + s(Subject, bs='re') + s(Days, Subject, bs='re')",
        {},
    ),
    "cbpp": (
        "cbind(incidence, size - incidence) ~ period + s(herd, bs='re')",
        {"family": "binomial"},
    ),
    "CO2": (
        f"log(uptake) ~ s(log(conc), {CR}, k=5) + s(log(conc), Plant, bs='fs', k=5)",
        {},
    ),
    "quine": ("Days ~ Eth + Sex + Age + Lrn", {"family": "nb"}),
}

if __name__ == "__main__":
    if not BOOKS.exists():
        sys.exit("The textbook data are not distributed with penreg.")
    warnings.simplefilter("ignore", penreg.errors.BasisWarning)
    cases = {
        name: (pd.read_csv(BOOKS / f"{name.split(',')[0]}.csv"), *case)
        for name, case in CASES.items()
    }
    theirs, table = by_mgcv(cases), {}
    for name, (data, formula, options) in cases.items():
        res = penreg.gam(formula, data, **options).fit()
        gap, edf, shared = distances(res, theirs.loc[name])
        table[name] = f"{res.edf:.2f}", f"{100 * edf:+.2f}%", f"{gap:.3f}", shared
    heads = ["edf", "against mgcv's", "gap in s.e.", "top 5 shared"]
    print(pd.DataFrame(table, heads).T.to_string())
