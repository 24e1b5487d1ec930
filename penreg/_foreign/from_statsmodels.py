"""The results of statsmodels, refitted as a penreg model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.elastic_net import RegularizedResults
from statsmodels.base.model import Results as TheirResults
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod import generalized_linear_model
from statsmodels.regression import linear_model

from penreg._arguments import listing, warn
from penreg._data.arrays import from_arrays
from penreg._data.sample import Dependence, Sample
from penreg._diagnostics import sandwich
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._foreign import formulas, ridge_penalty
from penreg._foreign.agreement import check_agreement
from penreg._models.penalized import PenalizedRegression
from penreg._models.unpenalized import GLM, OLS
from penreg._results.base import Results
from penreg._solvers.penalty import diagonal_matrix
from penreg._types import Array
from penreg.errors import ArgumentError, DataError, DataWarning

_LINEAR = linear_model.OLS, linear_model.WLS
_DISCRETE = {
    Logit: ("binomial", "logit"),
    Probit: ("binomial", "probit"),
    Poisson: ("poisson", "log"),
}


def convert(given: Any) -> Results[Any]:
    """Our results for those of statsmodels, checked to agree with them."""
    fit = _checked(given)
    model, params = fit.model, np.asarray(fit.params, float)
    linear, family = type(model) in _LINEAR, _family(fit)
    cov_type, groups = _covariance(fit)
    penalty, tol = np.zeros(len(params)), None if linear else ridge_penalty.GTOL
    if isinstance(fit, RegularizedResults):
        penalty, tol = ridge_penalty.recovered(fit)
    sample, places = _sample(model, groups, family, bool(penalty.any()))
    if len(places) < len(params):
        # The columns that are left span the others, and so take over their parts.
        rest = np.delete(model.exog, places, 1) @ np.delete(params, places)
        params = params[places] + np.linalg.lstsq(sample.exog, rest, rcond=None)[0]
    else:
        params = params[places]
    res: Results[Any]
    if lam := float((penalty := penalty[places]).max()):
        shape = diagonal_matrix(penalty / lam)
        res = PenalizedRegression._from_sample(sample, family, penalty=shape).fit(lam)
    else:
        res = (
            (OLS if linear else GLM)._from_sample(sample, family).fit(cov_type=cov_type)
        )
    check_agreement(
        res,
        params,
        penalty,
        tol=tol,
        rule="gradient",
        converged=getattr(fit, "mle_retvals", vars(fit)).get("converged", True),
        causes="its data or parameters were changed after the fit",
    )
    if isinstance(fit, generalized_linear_model.GLMResults) and cov_type == "bayes":
        _check_scale(fit, res)
    return res


def _checked(given: Any) -> Any:
    """The results inside statsmodels' wrapper, if penreg has their model."""
    fit = getattr(given, "_results", given)
    if not isinstance(fit, TheirResults):
        raise ArgumentError(
            "from_fitted takes the results that a model's fit() returns; got "
            f"{type(given).__name__}."
        )
    model = fit.model
    # Subclasses, such as GEE and GLMGam, are other estimators.
    if type(model) not in (*_LINEAR, generalized_linear_model.GLM, *_DISCRETE):
        raise ArgumentError(
            f"from_fitted does not take statsmodels' {type(model).__name__}. It takes "
            "OLS, WLS, GLM, Logit, Probit and Poisson."
        )
    if model.endog is None or model.exog is None:
        raise DataError(
            "These results have no data, as after remove_data(). Fit again."
        )
    if getattr(fit, "regularized", False) or type(fit).__name__.startswith("L1"):
        raise ridge_penalty.lasso()
    if hasattr(fit, "constraints"):
        raise ArgumentError(
            "from_fitted does not take fit_constrained. Write the constraint into the "
            "columns and the offset."
        )
    if np.ndim(fit.params) != 1:
        raise ArgumentError("from_fitted takes one response; this fit has several.")
    if np.any(getattr(model, "freq_weights", 1) != 1):
        raise ArgumentError(
            "from_fitted does not take freq_weights, since penreg's weights are "
            "precisions. Repeat the rows, as in data.loc[data.index.repeat(counts)]."
        )
    return fit


def _family(fit: Any) -> Family | None:
    model = fit.model
    if type(model) in _DISCRETE:
        return families.resolve(*_DISCRETE[type(model)])
    if type(model) in _LINEAR:
        return None
    name = type(model.family).__name__
    if name in ("Binomial", "Poisson") and getattr(fit, "scale", 1) != 1:
        return families.resolve(f"quasi{name}", model.family.link)
    return families.resolve(model.family)


def _check_scale(fit: Any, res: Results[Any]) -> None:
    """Refuse a GLM whose standard errors rest on a scale that penreg does not have."""
    model = fit.model
    weighted = model.var_weights > 0
    pearson = res.ssr / (res.df_resid + (~weighted).sum())
    known = 1.0 if res._record.cases.known_scale else pearson
    if not (np.isclose(fit.scale, known, 1e-3, 0) or res._record.cases.perfect):
        raise ArgumentError(
            f"This fit has scale={float(fit.scale):.4g}, where penreg has {known:.4g}. "
            "from_fitted takes the default scale, or Pearson's for the Poisson and "
            "binomial families."
        )


def _covariance(fit: Any) -> tuple[str, Array | None]:
    """Our name for the covariance type, and the groups of the fitted rows."""
    name = getattr(fit, "cov_type", "nonrobust")
    options, known = (
        getattr(fit, "cov_kwds", {}),
        {k.lower(): k for k in sandwich.KINDS},
    )
    kind = {"nonrobust": "bayes", **known}.get(name.lower())
    groups = np.asarray(options["groups"]) if kind == "cluster" else None
    if kind is None:
        what = f"cov_type={name!r}"
    elif options.get("scaling_factor") is not None:
        what = "scaling_factor"
    elif groups is not None and groups.ndim > 1:
        what = "two-way clusters"
    elif groups is not None and not options["use_correction"]:
        what = "use_correction=False"
    else:
        return kind, groups
    raise ArgumentError(
        f"from_fitted does not take {what}. It takes nonrobust, HC0 to HC3, and "
        "cluster by one column with the usual correction. For serial dependence, "
        "penreg's models take window=; for two ways, use jackknife(groups=[a, b])."
    )


def _by_row(model: Any, groups: Array | None) -> dict[str, Any]:
    """The precision weights, whole offset and groups of the fitted rows."""
    ones = np.ones(len(model.endog))
    if type(model) in _LINEAR:
        weights = ones * model.weights
    else:
        weights = (
            ones * getattr(model, "var_weights", 1) * getattr(model, "n_trials", 1)
        )
    # statsmodels holds the exposure as its log.
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    offsets = [ones * np.asarray(part) for part in parts if part is not None]
    return {
        "weights": None if (weights == 1).all() else weights,
        "offset": sum(offsets) if offsets and type(model) not in _LINEAR else None,
        "groups": groups,
    }


def _sample(
    model: Any, groups: Array | None, family: Family | None, penalized: bool
) -> tuple[Sample, Array]:
    """The fitted rows, and the position of each of our columns among statsmodels'."""
    data, by_row = model.data, _by_row(model, groups)
    dropped = list(getattr(data, "missing_row_idx", []))
    kept = np.ones(len(model.endog) + len(dropped), bool)
    kept[dropped] = False
    binary, names = families.takes_trials(family), list(model.exog_names)
    spec = formulas.specification(model) if hasattr(data, "frame") else None
    if spec is not None and (found := formulas.reread(model, kept, by_row, binary)):
        absent = np.delete(np.arange(len(names)), found[1])
        if not model.exog[:, absent].any():
            return found
        if not penalized:  # a penalty depends on the baseline
            warn(
                "No fitted row has the baseline level of a factor, so statsmodels' "
                "coefficients are not unique. Here the first level that occurs is the "
                f"baseline, and {listing([names[j] for j in absent])} is left out.",
                DataWarning,
            )
            return found
    index = np.flatnonzero(kept) if data.row_labels is None else data.row_labels
    x = model.exog
    if not isinstance(data.orig_exog, np.ndarray) or spec is not None:
        x = pd.DataFrame(x, index, names)
    y = pd.Series(model.endog, index, name=formulas.response_name(model))
    extras = by_row["weights"], by_row["offset"], "raise", Dependence(groups)
    sample = from_arrays(y, x, *extras, binary)
    if spec is not None:
        warn(
            f"penreg does not get statsmodels' columns from {model.formula!r}: it "
            "reads the formula otherwise, or the data have changed. The fit uses those "
            "columns as they are. predict still takes raw data, but once the fit is "
            "saved or pickled it needs the columns, and effect moves only one column.",
            DataWarning,
        )
        sample = replace(sample, design=formulas.BuiltDesign(names, spec))
    return sample, np.arange(len(names))
