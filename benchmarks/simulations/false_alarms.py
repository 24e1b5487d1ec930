"""How often each test and flag of a likelihood fit goes off on clean data."""

import warnings

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

import penreg

REPLICATES, CHECKED = 400, 30
GAMMA = families.Gamma(families.links.Log())
# For each case: the family, and a response drawn about the curve f.
CASES = {
    "binomial, rare": ("binomial", lambda r, f: r.binomial(1, special.expit(f - 2.5))),
    "binomial": ("binomial", lambda r, f: r.binomial(1, special.expit(f))),
    "Poisson, low": ("poisson", lambda r, f: r.poisson(np.exp(f - 1.5))),
    "Poisson": ("poisson", lambda r, f: r.poisson(np.exp(f + 2))),
    "neg. binomial": (
        "nb",
        lambda r, f: r.poisson(np.exp(f + 1) * r.gamma(2, 0.5, len(f))),
    ),
    "gamma, shape 1": (GAMMA, lambda r, f: np.exp(f) * r.gamma(1, 1, len(f))),
    "gamma, shape 10": (GAMMA, lambda r, f: np.exp(f) * r.gamma(10, 0.1, len(f))),
    "quasi-Poisson": (
        "quasipoisson",
        lambda r, f: r.poisson(r.gamma(np.exp(f + 1), 2)),
    ),
}


FURTHER = {
    "t": ("t", lambda r, f: f + r.standard_t(4, len(f))),
    "Tweedie": ("tweedie", lambda r, f: r.gamma(r.poisson(np.exp(f)), 1)),
}


def fitted(family, draw, rng, n=300):
    d = pd.DataFrame(rng.uniform(size=(n, 3)), columns=list("xuv"))
    d["y"] = draw(rng, 0.6 * np.sin(2 * np.pi * d.x.to_numpy()))
    return penreg.gam("y ~ s(x, k=6) + u + v", d, family=family).fit()


def checks_that_flag():
    """For each family, how many clean samples get each flag of check()."""
    rng, lines = np.random.default_rng(1), []
    for name, case in (CASES | FURTHER).items():
        runs = pd.DataFrame(fitted(*case, rng).check().flagged for _ in range(CHECKED))
        runs = runs.drop(columns=["lam", "shrinkage"], errors="ignore").eq(True)
        which = ", ".join(f"{k} {v}" for k, v in runs.sum().items() if v)
        lines.append(f"{name:16}{runs.any(axis=1).sum():3}  {which}".rstrip())
    title = f"Clean samples that check() flags, of {CHECKED}, and by which checks."
    return "\n".join(["", title, *lines])


def alarms(family, draw, rng):
    res = fitted(family, draw, rng)
    low, high = res.jackknife().conf_int().loc["u"]
    flags = res.get_influence().flags().mean()
    quasi = family == "quasipoisson"
    return {
        "outlier": np.nan if quasi else len(res.outlier_test(cutoff=0.05)) > 0,
        "z or t": res.pvalues["u"] < 0.05,
        "F": res.f_test("u = 0, v = 0").pvalue < 0.05,
        "jackknife": not low < 0 < high,
        **dict(zip(("leverage", "t", "DFFITS", "Cook", "FVAR"), flags, strict=True)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rng, table = np.random.default_rng(0), {}
    for name, case in CASES.items():
        runs = [alarms(*case, rng) for _ in range(REPLICATES)]
        table[name] = 100 * pd.DataFrame(runs).astype(float).mean()
    print(
        f"{REPLICATES} clean samples of 300 rows. Four tests at 5%, in per cent of "
        "samples;"
    )
    print("then the five flags, in per cent of rows.")
    print(pd.DataFrame(table).T.round(1).to_string(na_rep="none"))
    print(checks_that_flag())
