"""What a release promises: its public names, their signatures, and a spread of results.

``python tests/released/record.py NAME``, with the release and tests/ on PYTHONPATH,
writes NAME.json. A committed record is never written again.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
from statsmodels.genmod import families
from zoo import MAKERS, make, table

import penreg

MODULES = [penreg, penreg.datasets, penreg.errors, penreg.penalties, penreg.results]


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in found]


def interface():
    """For each name, its parameters if users call it, and else None."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            found[key] = parameters(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value):
                continue
            for base in value.__mro__[1:]:
                if base.__name__[0] != "_" and is_public(base):
                    found[f"{key} is a {base.__name__}"] = None
            if issubclass(value, Exception):
                continue
            if module is penreg:
                found[key] = parameters(value)
            for member in dir(value):
                if member[0] != "_":
                    thing = getattr(value, member)
                    called = inspect.isfunction(thing) or inspect.ismethod(thing)
                    found[f"{key}.{member}"] = parameters(thing) if called else None
    return found


def is_public(kind):
    exported = (getattr(m, name) for m in MODULES for name in m.__all__)
    return kind.__module__ == "builtins" or any(kind is value for value in exported)


def fits():
    d = table(24).eval("b = y > 2.2").eval("positive = y + 1")
    d["n"] = (3 * d.positive).round()
    log = families.links.Log()
    return {
        **{kind: lambda kind=kind: make(kind, d, weights="w").fit() for kind in MAKERS},
        "factors": lambda: penreg.ridge("y ~ g * x + bs(z, df=4) + b", d).fit("reml"),
        "shape": lambda: penreg.ridge("y ~ x + z + w", d, shape="ml").fit("ml"),
        "wide": lambda: penreg.Ridge(d.y, np.sin(np.outer(d.x, range(30)))).fit(0.5),
        "order_3": lambda: penreg.SmoothingSpline(d.y, d.x, penalty_order=3).fit(edf=6),
        "cyclic": lambda: penreg.gam("y ~ s(x, bs='cc') + s(g, bs='re')", d).fit(2),
        "tensor": lambda: penreg.gam("y ~ te(x, z, k=4)", d).fit("gcv"),
        "by": lambda: penreg.gam("y ~ g + s(x, by=g, k=4) + s(z, w, k=6)", d).fit(1),
        "logit": lambda: penreg.ridge("b ~ x + z", d, family="binomial").fit(
            0.1, cov_type="jackknife-bias"
        ),
        "gamma": lambda: penreg.gam(
            "positive ~ s(x, k=5) + offset(log(w))", d, family=families.Gamma(log)
        ).fit(1, cov_type="sampling"),
        "negative": lambda: penreg.ridge(
            "n ~ x + z", d, family=families.NegativeBinomial(alpha=0.2)
        ).fit(0.1, cov_type="jackknife"),
    }


SCALARS = "edf scale ssr deviance gcv press rsquared rsquared_adj llf aic bic df_model"
READINGS = {
    "scalars": lambda res: [getattr(res, name) for name in SCALARS.split()],
    "params": lambda res: res.params,
    "bse": lambda res: res.bse,
    "pvalues": lambda res: res.pvalues,
    "resid_deviance": lambda res: res.resid_deviance,
    "prediction": lambda res: res.get_prediction().summary_frame().iloc[:3],
    "influence": lambda res: res.get_influence().summary_frame().iloc[:3],
    "flags": lambda res: res.get_influence().flags().sum(),
    "leverage_bounds": lambda res: res.get_influence().leverage_bounds.iloc[:4],
    "norms": lambda res: res.get_influence().estimating_residual_norms().iloc[:6],
    "local": lambda res: res.get_influence().local().eigenvalues,
    "worst_sets": lambda res: res.get_influence().worst_sets(top=2)[["cooks_d"]],
    "outlier_test": lambda res: res.outlier_test().iloc[:4],
    "jackknife": lambda res: res.jackknife().summary_frame().iloc[:3],
    "jackknife_groups": lambda res: res.jackknife(groups=np.arange(24) % 5).bse,
    "delete": lambda res: res.delete(res.resid.index[:2]).fittedvalues.iloc[:6],
    "path": lambda res: res.model.path([0.5, 5]).criteria[["edf", "gcv", "loocv"]],
}


def reading(res, name):
    value = READINGS[name](res)
    found = {"values": np.asarray(value, float).tolist()}
    if hasattr(value, "columns"):
        found["columns"] = list(map(str, value.columns))
    return found


if __name__ == "__main__":
    results = {
        case: {name: reading(res, name) for name in READINGS}
        for case, fit in fits().items()
        for res in [fit()]
    }
    text = json.dumps({"interface": interface(), "results": results})
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text(text + "\n")
