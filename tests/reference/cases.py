"""The additive models that are checked against mgcv. Run, it writes them for mgcv.R."""

import sys
from pathlib import Path

import pandas as pd
from reference.terms import simulated
from statsmodels.genmod import families

import penreg

FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "Gamma(log)": families.Gamma(families.links.Log()),
}
OZONE = "s(radiation) + s(wind) + s(temperature)"
# Data, family, a formula that both packages read, and the lams of the fixed fit.
CASES = {
    "ozone": ("ozone", "gaussian", f"I(ozone^(1/3)) ~ {OZONE}", [1e5, 30, 400]),
    "mcycle": ("mcycle", "gaussian", "accel ~ s(times, k=20)", [20]),
    "kyphosis": (
        "kyphosis",
        "binomial",
        "I(Kyphosis == 'present') ~ s(Age, k=5) + s(Start, k=5) + Number",
        [1e4, 10],
    ),
    "counts": ("ozone", "poisson", "ozone ~ s(wind, k=8) + radiation", [100]),
    "vertebrae": ("kyphosis", "poisson", "Number ~ s(Age) + s(Start)", [1e4, 10]),
    "gamma": ("ozone", "Gamma(log)", "ozone ~ s(wind) + s(temperature)", [30, 400]),
    "tensor": ("ozone", "gaussian", "sqrt(ozone) ~ te(wind, temperature)", [30, 400]),
}

X, Z, V = (f"s({v}, bs='cr', k=8)" for v in "xzv")
# Family and formula of models for `terms.simulated`, which are the same in mgcv.
ALIKE = {
    "one": ("gaussian", f"y ~ {X} + z"),
    "several": ("gaussian", f"y ~ {X} + {Z}"),
    "idle": ("gaussian", f"y ~ {X} + {Z} + {V}"),
    "random": ("gaussian", "y ~ x + s(r, bs='re')"),
    "mixed": ("gaussian", f"y ~ {X} + z + s(r, bs='re')"),
    "poisson": ("poisson", f"miss ~ {X} + z"),
    "binomial": ("binomial", f"cbind(hit, miss) ~ {X} + {Z} + s(r, bs='re')"),
}


def model(name):
    data, family, formula, _ = CASES[name]
    return penreg.gam(formula, penreg.datasets.load(data), family=FAMILIES[family])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, (*_, lam) in CASES.items():
        m = model(name)
        parts = {"x": m.exog, "y": m.endog, "penalties": m.penalties, "lam": lam}
        for part, values in parts.items():
            pd.DataFrame(values).to_csv(folder / f"{name}-{part}.csv", index=False)
    listed = pd.DataFrame(CASES, ["data", "family", "formula", "lam"]).T
    listed.to_csv(folder / "cases.csv", index_label="name")
    listed = pd.DataFrame(ALIKE, ["family", "formula"]).T
    listed.to_csv(folder / "alike.csv", index_label="name")
    simulated().to_csv(folder / "simulated.csv", index=False)
