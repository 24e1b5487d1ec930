"""Coverage of intervals for a new observation, in each quarter of a predictor."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import penreg

SAMPLES = 40
MODELS = {
    "ridge": lambda d: penreg.ridge("y ~ x + z", d),
    "penalized": lambda d: penreg.penalized("y ~ x + z", d, {"z": 1.0}),
    "spline": lambda d: penreg.smoothing_spline("y ~ x", d),
    "thin plate": lambda d: penreg.thin_plate_spline("y ~ x + z", d, rank=20),
    "gam": lambda d: penreg.gam("y ~ s(x) + z", d),
}
# The s.d. of the noise, the rows, and the models that are tried.
NOISE = {
    "rising": (lambda d: 0.2 + d.x, 200, MODELS),
    "hump": (lambda d: 0.2 + np.sin(np.pi * d.x) ** 2, 200, ["ridge", "gam"]),
    "even": (lambda d: 0.5, 200, ["ridge"]),
    "rising, 50 rows": (lambda d: 0.2 + d.x, 50, ["ridge"]),
    "tenfold step": (lambda d: np.where(d.x > 0.75, 2, 0.2), 200, ["ridge"]),
}


def amounts(rng, eta):
    return rng.gamma(2 * rng.poisson(np.exp(eta / 2)), np.exp(eta / 2) / 2)


# The family that is fitted, and responses at a linear predictor.
RESPONSES = {
    "Poisson": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta + 2))),
    "negative binomial": (
        "nb",
        lambda rng, eta: rng.poisson(np.exp(eta + 2) * rng.gamma(3, 1 / 3, len(eta))),
    ),
    "binomial, 30 trials": (
        "binomial",
        lambda rng, eta: rng.binomial(30, special.expit(eta - 1)) / 30,
    ),
    "gamma": ("gamma", lambda rng, eta: rng.gamma(3, np.exp(eta))),
    "Tweedie": ("tweedie", amounts),
    "t": ("t", lambda rng, eta: eta + rng.standard_t(4, len(eta))),
    "Poisson, but overdispersed": (
        "poisson",
        lambda rng, eta: rng.poisson(np.exp(eta + 2) * rng.gamma(3, 1 / 3, len(eta))),
    ),
    "gamma, but lognormal": ("gamma", lambda rng, eta: rng.lognormal(eta, 1)),
    "t, but uneven": ("t", lambda rng, eta: rng.normal(eta, 0.2 + eta / 2)),
}


def rows(rng, n):
    return pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n)})


def by_quarter(ends, y, x):
    inside = (ends.lower <= y) & (y <= ends.upper)
    return inside.groupby(np.ceil(4 * x).astype(int).rename(None)).mean()


def jackknife(model, noise, n, seed):
    rng = np.random.default_rng(seed)
    d = rows(rng, n + 1000)
    d["y"] = d.x + 0.2 * d.z + noise(d) * rng.normal(size=len(d))
    found, new = MODELS[model](d[:n]).fit().get_prediction(d[n:]), d[n:]
    return pd.concat(
        {
            name: by_quarter(found.jackknife_plus(local=local), new.y, new.x)
            for name, local in (("plain", False), ("local", True))
        }
    )


def observation(family, draw, seed, n=100):
    rng = np.random.default_rng(seed)
    d = rows(rng, n + 100).assign(w=30 if family == "binomial" else 1)
    d["y"] = draw(rng, 2 * d.x.to_numpy())
    link = "log" if family == "gamma" else None
    res = penreg.ridge("y ~ x + z", d[:n], family=family, link=link, weights="w").fit(0)
    ends = res.get_prediction(d[n:], weights="w").conf_int(obs=True)
    return by_quarter(ends, d.y[n:], d.x[n:])


def mcycle():
    """Each row's interval comes from a fit without it."""
    d, ends = penreg.datasets.load("mcycle"), {"plain": [], "local": []}
    for row in d.index:
        res = penreg.smoothing_spline("accel ~ times", d.drop(row)).fit()
        for name, found in ends.items():
            at = res.get_prediction(d.loc[[row]])
            found.append(at.jackknife_plus(local=name == "local"))
    x = d.times.rank(pct=True)
    return pd.concat({k: by_quarter(pd.concat(v), d.accel, x) for k, v in ends.items()})


def mean(trial, *arguments, samples=SAMPLES):
    return pd.DataFrame([trial(*arguments, seed) for seed in range(samples)]).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    table = {
        f"{name}: {model}": mean(jackknife, model, noise, n)
        for name, (noise, n, models) in NOISE.items()
        for model in models
    }
    table["mcycle, each row held out"] = mcycle()
    print(f"Coverage of 95% intervals in each quarter of x; {SAMPLES} samples")
    print("\njackknife_plus, by the noise and the model; 200 rows")
    print(pd.DataFrame(table).T.round(3).to_string(), flush=True)
    table = {k: mean(observation, *case, samples=15) for k, case in RESPONSES.items()}
    print("\nconf_int(obs=True); 15 samples of 100 rows")
    print(pd.DataFrame(table).T.round(3).to_string())
