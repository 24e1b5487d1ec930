"""Fixed effects with a jackknife over groups: time beside fereg, and agreement."""

import time
import warnings
from pathlib import Path

import fereg
import numpy as np
import pandas as pd
import pyfixest
from threadpoolctl import threadpool_limits

import penreg

PANELS = Path(__file__).resolve().parents[2] / "shared" / "data" / "panels"
STUDIES = {  # the formula, and the clusters
    "castle": ("l_homicide ~ post + poverty | sid + year", "sid"),
    "driving": ("totfatrte ~ bac08 + bac10 + perse + unem | state + year", "state"),
    "card": ("educ ~ nearc4 + black + smsa | south", "age"),
}
GROUPED = {  # the formula, and the groups
    "crossed groups": ("y ~ z + s(x) + C(unit)", "period"),
    "random effect under its groups": ("y ~ z + s(x) + s(unit, bs='re')", "unit"),
}


def seconds(job, *arguments, **options):
    """The least CPU time of three runs, of which the first is also a warm-up."""
    found = []
    for _ in range(3):
        start = time.process_time()
        job(*arguments, **options)
        found.append(time.process_time() - start)
    return min(found)


def table(title, header):
    print(f"\n.. csv-table:: {title}\n   :header: {header}\n")


def panel(units, years):
    """Each unit lies in one of 50 states, and has ten rows in random years."""
    rng, unit = np.random.default_rng(0), np.arange(units).repeat(10)
    d = pd.DataFrame({"unit": unit, "state": rng.integers(50, size=units)[unit]})
    d["year"], d["x"] = rng.integers(years, size=len(d)), rng.normal(size=len(d))
    return d.assign(y=d.x + rng.normal(size=units)[unit] + rng.normal(size=len(d)))


def beside_fereg():
    def ours(d):
        return penreg.ols("y ~ x | unit + year", d, groups="state").fit().conf_int()

    def theirs(d):
        return fereg.feols("y ~ x | unit + year", d, vcov={"CRV3": "state"}).confint()

    table(
        "Unit and year effects, with intervals from a jackknife over 50 states",
        "Rows, Units, Years, CPU seconds, fereg's, Ratio (aim: 0.5)",
    )
    for units, years in (30_000, 20), (2_000, 200):
        d = panel(units, years)
        own, peer = seconds(ours, d), seconds(theirs, d)
        print(f"   {len(d)}, {units}, {years}, {own:.2g}, {peer:.2g}, {own / peer:.2g}")


def beside_plain_fit():
    def fit(formula, d, groups=None, lam=None):
        return penreg.gam(formula, d, groups=groups).fit(lam)

    def interval(*arguments):
        res = fit(*arguments)
        return res.t_test(1.0 * (res.params.index == "z")).conf_int()

    table(
        "Groups beside units of 40 rows, as a ratio to the CPU time of a plain fit",
        "Model, Rows, Plain seconds, Given lam with an interval (aim: 5), "
        "Choosing lam (aim: 5)",
    )
    for name, (formula, groups) in GROUPED.items():
        for n in 20_000, 80_000:
            rng, row = np.random.default_rng(0), np.arange(n)
            d = pd.DataFrame({"unit": row // 40, "period": row % 40})
            d["x"], d["z"] = rng.uniform(size=(2, n))
            d["y"] = np.sin(3 * d.x) + rng.normal(size=n)[d.unit] + rng.normal(size=n)
            plain = seconds(fit, formula, d)
            given = seconds(interval, formula, d, groups, fit(formula, d).lam) / plain
            chosen = seconds(fit, formula, d, groups) / plain
            print(f"   {name}, {n}, {plain:.2g}, {given:.2g}, {chosen:.2g}")


def gaps(peer, formula, groups, d):
    """The largest relative differences in the coefficients and in their errors.

    The peers sum the squared shifts about the full fit. penreg takes them about their
    mean and multiplies by (G - 1) / G, so its variance is converted to theirs.
    """
    res = penreg.ols(formula, d, groups=groups).fit()
    ssc = peer.ssc(k_adj=False, G_adj=False)
    other = peer.feols(formula, d, vcov={"CRV3": groups}, ssc=ssc)
    names, count = other.coef().index, d[groups].nunique()
    jackknife = res.jackknife(groups=d[groups].to_numpy()).summary_frame().loc[names]
    squares = jackknife.std_err**2 * count / (count - 1)
    errors = np.sqrt(squares + count * (jackknife.bias / (count - 1)) ** 2)
    pairs = (res.params[names], other.coef()), (errors, other.se())
    return [np.abs(ours / theirs - 1).max(skipna=False) for ours, theirs in pairs]


def agreement():
    if not PANELS.exists():
        print("\nThe published panels are absent, so agreement was not measured.")
        return
    table(
        "The largest relative difference from the peers' CRV3, on published data",
        "Data, Peer, Coefficients, Standard errors",
    )
    for name, study in STUDIES.items():
        d = pd.read_csv(PANELS / f"{name}.csv")
        for peer in fereg, pyfixest:
            params, errors = gaps(peer, *study, d)
            print(f"   {name}, {peer.__name__}, {params:.1g}, {errors:.1g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    with threadpool_limits(1):
        beside_fereg()
        beside_plain_fit()
        agreement()
