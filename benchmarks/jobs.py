"""The data and the timed jobs. ``python jobs.py JOB FILE ROWS OPTIONS`` runs one.

A data file holds float64 rows: the response, the true mean, then the predictors.
OPTIONS is the job's keywords, as JSON. A job that returns fitted values has them scored
against the true mean.
"""

import io
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import penreg

INSTEVAL = Path(__file__).parents[2] / "shared" / "data" / "books" / "InstEval.csv"
RESPONSES = 200


def simulate(kind, n, p, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=n)
    if kind == "linear":
        x = rng.normal(size=(n, p))
        x += 0.5 * x[:, :1]  # correlated columns
        x[:, 0] = 1.0
        mean = x @ rng.normal(size=p) / np.sqrt(p)
        return np.column_stack([mean + noise, mean, x])
    if kind == "responses":  # they follow the predictors, with signals weak to strong
        x = simulate("linear", n, p + 1)[:, 3:]
        slopes = rng.normal(size=(p, RESPONSES)) * np.geomspace(0.01, 1, RESPONSES)
        y = x @ slopes + rng.normal(size=(n, RESPONSES))
        return np.column_stack([noise, noise, x, y])
    if kind == "InstEval":
        d = pd.read_csv(INSTEVAL)
        return np.column_stack(
            [d.y, d.y, d.service, *(pd.factorize(d[v])[0] for v in "ds")]
        ).astype(float)
    x = np.linspace(0, 1, n)[:, None] if kind == "even" else rng.uniform(size=(n, p))
    mean = np.sin(2 * np.pi * x[:, 0])
    if kind == "levels":
        x[:, 1] = rng.integers(n // 10, size=n)
        mean += rng.normal(0, 0.5, n // 10)[x[:, 1].astype(int)]
        return np.column_stack([mean + noise, mean, x])
    if kind in ("curve", "even"):
        return np.column_stack([mean + 0.3 * noise, mean, x])
    mean += (
        np.exp(x[:, 1]) - 1.7 + np.cos(9 * x[:, 2]) + 2 * np.abs(x[:, 3] - 0.5) - 0.5
    )
    if kind == "binary":
        mean = special.expit(mean)
        return np.column_stack([rng.uniform(size=n) < mean, mean, x])
    return np.column_stack([mean + noise, mean, x])


def diagnosed(model, dfbetas=False):
    res = model.fit()
    res.get_influence().summary_frame(dfbetas=dfbetas)
    return res


def ridge(y, x):
    diagnosed(penreg.Ridge(y, x))


def ridge_dfbetas(y, x):
    diagnosed(penreg.Ridge(y, x), dfbetas=True)


def ridge_cv(y, x):
    from sklearn.linear_model import RidgeCV

    RidgeCV().fit(x[:, 1:], y)


def predictors_and_responses(x):
    return np.split(x, [max(x.shape[1] - RESPONSES, x.shape[1] // 3)], axis=1)


def responses(y, x):
    from penreg.estimators import RidgeRegressor

    RidgeRegressor().fit(*predictors_and_responses(x))


def responses_cv(y, x, **options):
    from sklearn.linear_model import RidgeCV

    RidgeCV(alpha_per_target=True, **options).fit(*predictors_and_responses(x))


def responses_cv_grid(y, x):
    responses_cv(y, x, alphas=np.geomspace(0.01, 1e6, 50))


def responses_loop(y, x):
    x, each = predictors_and_responses(x)
    x = np.column_stack([np.ones(len(x)), x])
    for column in each.T:
        _ = penreg.Ridge(column, x).fit().params


def ols_influence(y, x):
    from statsmodels.regression.linear_model import OLS

    OLS(y, x).fit().get_influence().summary_frame()


def spline(y, x):
    return diagnosed(penreg.SmoothingSpline(y, x)).fittedvalues


def spline_fit(y, x):
    return penreg.SmoothingSpline(y, x).fit().fittedvalues


def scipy_spline(y, x):
    from scipy import interpolate

    order = np.argsort(x[:, 0])
    return interpolate.make_smoothing_spline(x[order, 0], y[order])(x[:, 0])


def csaps_spline(y, x):
    from csaps import csaps

    order = np.argsort(x[:, 0])
    return csaps(x[order, 0], y[order])(x[:, 0])


def spline_reml(y, x):
    res = penreg.SmoothingSpline(y, x).fit("reml")
    res.get_influence().summary_frame()
    return res.fittedvalues


def whittaker(y, x):
    from scipy.signal import whittaker_henderson

    return whittaker_henderson(y).x


def additive(y, x, k=20, **options):
    data = pd.DataFrame(x, columns=list("abcd")).assign(y=y)
    formula = "y ~ " + " + ".join(f"s({name}, k={k})" for name in "abcd")
    return penreg.gam(formula, data, **options)


def gam(y, x, **options):
    return diagnosed(additive(y, x, **options)).fittedvalues


def rust(y, x, k=20, family="gaussian", discrete=False):
    from mgcv_rust import Gam

    data = pd.DataFrame(x, columns=list("abcd"))
    fit = Gam(k_default=k, family=family, discrete=discrete).fit(data, y)
    return lambda: fit.predict(data)


def mixed(y, x, terms):
    data = pd.DataFrame(x, columns=list("xds")[: x.shape[1]]).assign(y=y)
    return penreg.gam(f"y ~ {terms}", data)


def one_factor(y, x):
    diagnosed(mixed(y, x, "x + s(d, bs='re')"))


def crossed_model(y, x):
    return mixed(y, x, "x + s(d, bs='re') + s(s, bs='re')")


def crossed(y, x):
    diagnosed(crossed_model(y, x))


def levels(y, x):
    return diagnosed(mixed(y, x, "s(x, k=14) + s(d, bs='re')")).fittedvalues


def gam_dfbetas(y, x):
    diagnosed(additive(y, x), dfbetas=True)


def grouped(model, count):
    def job(y, x):
        groups = np.random.default_rng(0).integers(count, size=len(y))
        model(y, x, groups=groups).fit().get_influence().by_group()

    return job


ridge_few, ridge_many, spline_few, spline_many, gam_few, gam_many = (
    grouped(model, count)
    for model in (penreg.Ridge, penreg.SmoothingSpline, additive)
    for count in (50, 100_000)
)


def in_runs(model):
    """Groups of 1 to 56,000 rows, which share noise and follow a predictor."""

    def job(y, x):
        u = x[:, -1] if x[:, -1].min() >= 0 else special.ndtr(x[:, -1])
        groups = (100_000 * u**4).astype(int)
        shared = np.random.default_rng(0).normal(0, 0.3, groups.max() + 1)[groups]
        model(y + shared, x, groups=groups).fit().get_influence().by_group()

    return job


ridge_runs, spline_runs, gam_runs = map(
    in_runs, (penreg.Ridge, penreg.SmoothingSpline, additive)
)


# These start from a fit, which is made before the clock starts.
def local(res):
    _ = res.get_influence().local().directions


def smoothing(res):
    res.get_influence().smoothing()


def diagnostic_plots(res):
    import matplotlib.pyplot as plt

    res.plot_diagnostics().savefig(io.BytesIO())
    plt.close("all")


def summary(res):
    res.summary()


def check(res):
    res.check()


FROM_FIT = {
    summary: crossed_model,
    check: penreg.SmoothingSpline,
    local: penreg.Ridge,
    diagnostic_plots: penreg.Ridge,
    smoothing: penreg.SmoothingSpline,
}
COMPILED_WHEN_LARGE = (
    gam,
    gam_dfbetas,
    gam_few,
    gam_many,
    spline,
    spline_fit,
    spline_reml,
    spline_few,
    spline_many,
    spline_runs,
    gam_runs,
    smoothing,
    check,
)


def megabytes(field):
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().split(field)[1].split()[0]) * 1024 / 1e6


def measure(job, options, y, mean, x):
    def once(y, x):
        arguments = [diagnosed(FROM_FIT[job](y, x))] if job in FROM_FIT else [y, x]
        start = time.perf_counter()
        fitted = job(*arguments, **options)
        return time.perf_counter() - start, fitted

    some = min(len(y) // 2, 50_000) if job in COMPILED_WHEN_LARGE else min(len(y), 1000)
    warmed = 0.0
    while warmed < 1:  # imports, and the compiled code that repeated small fits load
        warmed += once(y[:some], np.array(x[:some, :100]))[0]
    before = megabytes("VmRSS:")
    seconds, fitted = once(y, x)
    peak = megabytes("VmHWM:")
    fitted = fitted() if callable(fitted) else fitted  # scored after the clock stops
    error = np.nan if fitted is None else np.sqrt(np.mean((fitted - mean) ** 2))
    times = [seconds]
    while len(times) < 15 and sum(times) < (20 if len(times) < 3 else 4):
        times.append(once(y, x)[0])
    return [peak - before, peak, float(error), *times]


def read(file, n):
    """In pieces, so that reading sets no peak of memory."""
    width = Path(file).stat().st_size // (8 * n)
    y, mean, x = np.empty(n), np.empty(n), np.empty((n, width - 2))
    with open(file, "rb") as stream:
        for start in range(0, n, step := 2**16 // width + 1):
            rows = np.fromfile(stream, count=step * width).reshape(-1, width)
            part = slice(start, start + step)
            y[part], mean[part], x[part] = rows[:, 0], rows[:, 1], rows[:, 2:]
    return y, mean, x


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, file, n, options = sys.argv[1:]
    print(
        json.dumps(measure(globals()[name], json.loads(options), *read(file, int(n))))
    )
