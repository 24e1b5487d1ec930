"""Models that are typed alike here and in mgcv. Run, it writes terms.csv from R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import penreg

CR = "bs='cr'"
# For each case, the formula and any further arguments of gam. Where mgcv's penalty
# rests
# on an arbitrary choice of coordinates, fx=TRUE compares the functions that are
# spanned.
CASES = {
    "cr": (f"y ~ s(x, {CR}) + s(z, {CR}, k=3)", {}),
    "ps": ("y ~ s(x, bs='ps', k=12) + s(z, bs='ps', m=c(1, 1))", {}),
    "knots": (f"y ~ s(x, {CR}, k=5) + z", {"knots": {"x": [0, 0.2, 0.3, 0.7, 1]}}),
    "cyclic te": (
        "y ~ te(x, z, bs=c('cc', 'cr'), k=c(6, 4))",
        {"knots": {"x": [0, 1]}},
    ),
    "ps te": ("y ~ te(x, z, bs='ps', k=6)", {}),
    "ti": (f"y ~ s(x, {CR}) + s(z, {CR}) + ti(x, z)", {}),
    "x + s(x)": (f"y ~ x + s(x, {CR})", {}),
    "s + te": (f"y ~ s(x, {CR}) + te(x, z, {CR})", {}),
    "te + te": (f"y ~ te(x, z, {CR}, fx=TRUE) + te(z, v, {CR}, fx=TRUE)", {}),
    "te d": ("y ~ te(z, v, x, d=c(2, 1), bs=c('tp', 'cr'), k=c(8, 6), fx=TRUE)", {}),
    "difference": (f"y ~ g + s(x, {CR}) + s(x, by=ordered(g), {CR})", {}),
    "slopes": (f"y ~ z + s(x, {CR}) + s(r, bs='re') + s(z, r, bs='re')", {}),
    "fs": ("y ~ z + s(x, g, bs='fs', k=6, m=1)", {}),
    "select": (f"y ~ s(x, {CR}) + s(z, {CR}) + s(v, {CR})", {"select": True}),
    "select tp": (
        "y ~ s(x, bs='tp') + s(z, bs='tp') + s(v, bs='tp')",
        {"select": True},
    ),
    "cbind": (f"cbind(hit, miss) ~ s(x, {CR}) + z", {"family": "binomial"}),
    "quasi": (f"hit ~ s(x, {CR}) + z", {"family": "quasipoisson"}),
    "transforms": ("y ~ poly(x, 4) + ns(z, df=3) + cut(v, 3)", {}),
}


def simulated(n=150):
    rng = np.random.default_rng(1)
    d = pd.DataFrame(rng.uniform(size=(n, 3)).round(4), columns=list("xzv"))
    g, r = np.arange(n) % 3, rng.integers(10, size=n)
    f = np.sin(6 * d.x) + d.z**2 + 3 * (d.x - 0.5) * np.sin(4 * d.z) + (g == 1) * d.x**2
    f += rng.normal(0, 0.3, 10)[r] + rng.normal(0, 0.5, 10)[r] * d.z
    hit = rng.binomial(12, 1 / (1 + np.exp(-f)))
    y = (f + rng.normal(0, 0.3, n)).round(4)
    return d.assign(
        g=np.array(list("abc"))[g], r=[f"r{v}" for v in r], y=y, hit=hit, miss=12 - hit
    )


def in_r(value):
    if isinstance(value, dict):
        return f"list({', '.join(f'{k}={in_r(v)}' for k, v in value.items())})"
    if isinstance(value, list):
        return f"c({', '.join(map(str, value))})"
    if hasattr(value, "link"):
        return f"{type(value).__name__}({type(value.link).__name__.lower()})"
    return str(value).upper() if isinstance(value, bool) else value


def by_mgcv(cases):
    """`cases` has the data, the formula and the arguments, by name."""
    with tempfile.TemporaryDirectory() as folder:
        calls = {}
        for i, (name, (data, formula, options)) in enumerate(cases.items(), 1):
            data.to_csv(Path(folder, f"{i}.csv"), index=False)
            calls[name] = ", ".join(
                [formula, *(f"{k}={in_r(v)}" for k, v in options.items())]
            )
        pd.Series(calls, name="call").to_csv(
            Path(folder, "cases.csv"), index_label="name"
        )
        subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), folder], check=True
        )
        return pd.read_csv(Path(folder, "terms.csv"), index_col="case", dtype=str)


def distances(res, theirs):
    """Of the fits in standard errors, of the edfs, and of the five leading rows."""
    link, se, edf, top = (np.array(v.split(), float) for v in theirs)
    gaps = (res.predict(which="linear") - link) / se
    ours = np.argsort(-res.get_influence().cooks_distance[0].to_numpy())[:5]
    return np.sqrt(np.mean(gaps**2)), res.edf / edf[0] - 1, np.isin(ours, top).sum()


def model(name):
    formula, options = CASES[name]
    return penreg.gam(formula, simulated(), **options)


if __name__ == "__main__":
    found = by_mgcv({name: (simulated(), *case) for name, case in CASES.items()})
    found.to_csv(Path(__file__).with_suffix(".csv"))
