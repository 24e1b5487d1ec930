"""Coverage of one coefficient by the fit's own interval, and by ``debiased()``."""

import sys
import warnings

import numpy as np
from scipy.special import expit

import penreg

SAMPLES = 400


def response(rng, eta, family, noise=1.0):
    if family == "binomial":
        return rng.binomial(1, expit(eta))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return eta + noise * rng.normal(size=len(eta))


def slopes(rng, n, p, family=None, rho=0.0, sd=0.05, first=1.0):
    x = (1 - rho) ** 0.5 * rng.normal(size=(n, p)) + rho**0.5 * rng.normal(size=(n, 1))
    b = rng.normal(0, sd, p)
    b[0] = first or b[0]
    y, q = response(rng, x @ b, family), np.diag([0] + [1.0] * p)
    return penreg.PenalizedRegression(y, np.c_[np.ones(n), x], q, family=family), b[0]


def confounded(rng, n, p, family=None, uneven=False):
    z = rng.normal(size=(n, p))
    f = z.sum(axis=1) / p**0.5
    t = f + 0.7 * rng.normal(size=n)
    y = response(rng, f, family, np.exp(t / 2) if uneven else 1.0)
    x, q = np.c_[np.ones(n), t, z], np.diag([0, 0] + [1.0] * p)
    return penreg.PenalizedRegression(y, x, q, family=family), 0.0


def curve(rng, n):
    u = rng.uniform(size=n)
    f = np.sin(4 * np.pi * u)
    t, y = f + 0.5 * rng.normal(size=n), 0.5 * f + rng.normal(size=n)
    return penreg.gam("y ~ t + s(u)", {"y": y, "t": t, "u": u}), 0.0


CASES = {
    "one large slope, 100 x 20": (slopes, 100, 20),
    "one large slope, 100 x 50": (slopes, 100, 50),
    "one large slope, 100 x 90": (slopes, 100, 90),
    "one large slope, 60 x 200": (slopes, 60, 200),
    "correlations of 0.7, 100 x 20": (slopes, 100, 20, None, 0.7),
    "as the prior assumes, 100 x 30": (slopes, 100, 30, None, 0.0, 0.2, None),
    "confounded, 100 x 30": (confounded, 100, 30),
    "confounded, 100 x 150": (confounded, 100, 150),
    "confounded, 300 x 100": (confounded, 300, 100),
    "confounded, uneven, 100 x 30": (confounded, 100, 30, None, True),
    "confounded by s(u), 200 rows": (curve, 200),
    "logistic, large slope, 100 x 20": (slopes, 100, 20, "binomial"),
    "Poisson, large slope, 100 x 20": (slopes, 100, 20, "poisson"),
    "logistic, confounded, 100 x 30": (confounded, 100, 30, "binomial"),
    "Poisson, confounded, 100 x 30": (confounded, 100, 30, "poisson"),
}


def trial(model, truth):
    res = model.fit("reml")
    low, high = res.conf_int().iloc[1]
    b, _, lower, upper, _ = res.debiased(res.params.index[1]).summary_frame().iloc[0]
    moved = abs(b - res.params.iloc[1]) > res.bse.iloc[1]
    covers = low < truth < high, lower < truth < upper
    return *covers, moved, (upper - lower) / (high - low)


def main(samples):
    warnings.simplefilter("ignore")
    print(f"Coverage of 95% intervals in {samples} samples; the fit's lam is REML's.")
    print("Moved: by over the fit's standard error. Width: the median ratio.\n")
    print(f"{'':32}{'own':>9}{'debiased':>9}{'moved':>9}{'width':>9}")
    for seed, (name, (case, *arguments)) in enumerate(CASES.items()):
        rng = np.random.default_rng(seed)
        found = np.array([trial(*case(rng, *arguments)) for _ in range(samples)])
        figures = *found[:, :3].mean(axis=0), np.median(found[:, 3])
        print(f"{name:32}" + "".join(f"{v:9.2f}" for v in figures), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else SAMPLES)
