"""Coverage of effects, of bands for curves, and of an interval for a peak."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import penreg

ROWS, SAMPLES = 300, 200
GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})


def sample(rng):
    return pd.DataFrame({"x": rng.uniform(size=ROWS), "t": rng.integers(2, size=ROWS)})


def covered(effect, truth, simultaneous=False):
    frame = effect.summary_frame(simultaneous=simultaneous)
    inside = (frame.ci_lower < truth) & (truth < frame.ci_upper)
    return inside.all() if simultaneous else inside.mean()


def bands(name, effect, truth):
    yield f"{name}, pointwise", covered(effect, truth)
    yield f"{name}, simultaneous", covered(effect, truth, simultaneous=True)


def binary(rng):
    d = sample(rng)
    before, after, risk = (expit(np.sin(4 * d.x) - 0.8 + t) for t in (0, 1, d.t))
    d["y"] = rng.binomial(1, risk)
    res = penreg.gam("y ~ s(x) + t", d, family="binomial").fit()
    ratio, slopes = (
        after.mean() / before.mean(),
        4 * np.cos(4 * d.x) * risk * (1 - risk),
    )
    yield "risk difference", covered(res.effect("t"), np.mean(after - before))
    yield "risk ratio", covered(res.effect("t", kind="ratio"), ratio)
    yield "average slope of a risk", covered(res.effect("x"), slopes.mean())


def two_curves(rng):
    d = sample(rng)
    d["y"] = np.sin(6 * d.x) + d.t * d.x**2 + rng.normal(0, 0.3, ROWS)
    res = penreg.gam("y ~ t + s(x, by=C(t))", d).fit()
    gap = res.effect("t", values=[0, 1], at=GRID)
    yield from bands("difference of curves", gap, GRID.x**2)


def one_curve(rng):
    d = sample(rng)
    d["y"] = np.sin(6 * d.x) + rng.normal(0, 0.3, ROWS)
    slope = penreg.smoothing_spline("y ~ x", d).fit("reml").effect("x", at=GRID)
    yield from bands("spline's derivative", slope, 6 * np.cos(6 * GRID.x))
    res, x = penreg.gam("y ~ s(x)", d).fit(), np.linspace(0, 1, 501)
    curves = res.design_matrix(pd.DataFrame({"x": x}, x)) @ res.sample_params(1000).T
    low, high = curves.idxmax().quantile([0.025, 0.975])
    yield "place of a peak", low <= np.pi / 12 <= high


def clustered(rng):
    """Thirty groups, each of which shares its treatment and half its noise."""
    d = sample(rng).assign(g=np.arange(ROWS) % 30, t=np.arange(ROWS) % 2)
    noise = rng.normal(0, 0.3, 30)[d.g] + rng.normal(0, 0.3, ROWS)
    d["y"] = np.sin(6 * d.x) + d.t + noise
    for name, groups in {"ignored": None, "with groups": "g"}.items():
        res = penreg.gam("y ~ s(x) + t", d, groups=groups).fit()
        yield f"difference, clusters {name}", covered(res.effect("t"), 1)


def uneven(rng):
    """A fifth of the rows are treated, and their noise has three times the s.d."""
    d = sample(rng).assign(t=rng.binomial(1, 0.2, ROWS))
    d["y"] = np.sin(6 * d.x) + d.t + rng.normal(0, 0.3 + 0.6 * d.t)
    model = penreg.gam("y ~ s(x) + t", d)
    for cov_type in ("bayes", "jackknife-bias"):
        effect = model.fit(cov_type=cov_type).effect("t")
        yield f"difference, uneven noise, {cov_type}", covered(effect, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.PenregWarning)
    print(f"Coverage of 95% intervals; {SAMPLES} samples of {ROWS}")
    for study in (binary, two_curves, one_curve, clustered, uneven):
        trials = [dict(study(np.random.default_rng(seed))) for seed in range(SAMPLES)]
        for name, rate in pd.DataFrame(trials).mean().items():
            print(f"{name:42}{rate:.3f}")
