"""The checks of ``check()``: their tests, their thresholds and their advice."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import listing
from penreg._assessment import (
    debiasing,
    departures,
    form,
    neighbours,
    outlying,
    predictors,
    serial,
)
from penreg._blocks import small_algebra
from penreg._data.sample import Term
from penreg._families import registry as families
from penreg._families.base import Family
from penreg._fitting.fit import Fit
from penreg._formulas.design import FormulaDesign
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._types import Array
from penreg.errors import IdentifiabilityError

# Shares of a false-alarm rate of 5%, and the least sizes that matter.
_LEVELS = {
    "form": 0.006,
    "outliers": 0.004,
    "clusters": 0.004,
    "spatial": 0.005,
    "serial": 0.015,
    "spread": 0.006,
    "dispersion": 0.005,
    "basis": 0.005,
}
_LEAST = {
    "form": 0.01,
    "outliers": 1.25,
    "clusters": 0.05,
    "spatial": 0.05,
    "serial": 0.1,
    "spread": 1.5,
    "dispersion": 1.2,
}
# The checks that each fault also sets off, though their advice would not mend it.
_EXPLAINS = {
    "form": ("outliers", "clusters", "spatial", "serial", "spread", "dispersion"),
    "outliers": ("spread", "dispersion", "lam"),
    "clusters": ("spatial", "serial", "spread", "dispersion", "lam", "basis"),
    "spatial": ("serial", "spread", "dispersion", "lam", "basis"),
    "basis": ("spread",),
}


class Finding(NamedTuple):
    statistic: float
    p_value: float
    flagged: bool = False
    advice: str = ""


def table(record: FitRecord) -> pd.DataFrame:
    found = findings(record)
    frame = pd.DataFrame(list(found.values()), list(found), list(Finding._fields))
    frame.attrs["sampled"] = sampled(record)
    return frame.astype({"statistic": float, "p_value": float, "flagged": bool})


def sampled(record: FitRecord) -> list[str]:
    """The checks that read a sample of the rows, and so are approximate."""
    n, most = record.fit.n, _thresholds.CHECKED_ROWS
    limits = dict.fromkeys(("form", "outliers", "spatial", "spread"), most)
    limits |= {"clusters": 5 * most, "basis": most // 2}
    return [k for k in findings(record) if n > limits.get(k.partition(":")[0], n)]


def findings(record: FitRecord) -> dict[str, Finding]:
    if "findings" not in record.memo:
        with small_algebra(1):
            record.memo["findings"] = _findings(record)
    return record.memo["findings"]


def _findings(record: FitRecord) -> dict[str, Finding]:
    fit, _ = record.fit, record.labels.n  # which refuses a Dask DataFrame
    if record.cases.perfect or fit.n < 10 or not fit.converged:
        return {}
    trusted, lam = _lam(record)
    tied = neighbours.clusters(record, trusted)
    found = {
        "form": _form(record, trusted, tied),
        "outliers": _outliers(record, trusted),
        "clusters": _clusters(record, tied),
        "spatial": _spatial(record, trusted),
        "serial": _serial(record, trusted),
    }
    if not fit.known_scale:
        found["spread"] = _spread(record, trusted)
    elif cast(Family, record.family).if_overdispersed:
        found["dispersion"] = _dispersion(record)
    if lam is not None:
        found["lam"] = lam
    if (shrinkage := debiasing.finding(record)) is not None:
        found["shrinkage"] = Finding(*shrinkage)
    terms = record.sample.design.terms
    smooths = [t for t in terms if t.smooth and t.smooth.curved][:30]
    for term in smooths:
        basis = found[f"basis: {term.name}"] = _basis(
            record, term, _LEVELS["basis"] / len(smooths)
        )
        for name in _mimicked(record, trusted, term, tied) if basis.flagged else []:
            if seen := found[name]:
                found[name] = Finding(*seen[:2])
    return _causes_only({k: v for k, v in found.items() if v is not None})


def _mimicked(
    record: FitRecord, fit: Fit, term: Term, tied: neighbours.Shared | None
) -> list[str]:
    """The earlier checks that this term's small basis is likely to have set off."""
    names, found = list(record.sample.design.inputs(record.sample, term)), ["outliers"]
    if len(term.smooth.variables) > 1:
        return found + ["clusters", "spatial"] * (term.smooth.size < 20)
    if tied and tied.groups and tied.names == names:
        return found + ["clusters"] * neighbours.follows_a_curve(fit, tied.groups)
    return found


def _causes_only(found: dict[str, Finding]) -> dict[str, Finding]:
    """Hold back the flags that another may explain, and name them in its advice."""
    for name in found:
        explains = _EXPLAINS.get(name.partition(":")[0], ()) * found[name].flagged
        held = [
            k for k, v in found.items() if v.flagged and k.partition(":")[0] in explains
        ]
        found.update({k: Finding(*found[k][:2]) for k in held})
        if held:
            kinds = " and ".join(dict.fromkeys(k.partition(":")[0] for k in held))
            fault, _, remedy = found[name].advice.rpartition(": ")
            advice = f"{fault}, which may be why {kinds} failed too: {remedy}"
            found[name] = found[name]._replace(advice=advice)
    return found


def _judged(
    name: str, size: float, p: float, allowed_for: bool, advice: str
) -> Finding:
    """Flag a departure that is significant, large, and not already allowed for."""
    flagged = p < _LEVELS[name] and size > _LEAST[name] and not allowed_for
    return Finding(size, p, flagged, advice * flagged)


def _lam(record: FitRecord) -> tuple[Fit, Finding | None]:
    """A fit whose residuals can be trusted, and the check of the edf against REML's."""
    fit, fitter, n = record.fit, record.model.fitter, record.fit.n
    picked = record.choice.method in ("gcv", "loocv", "cp") and record.data.sets is None
    if not picked and fit.edf < n / 4:
        return fit, None
    try:
        trusted = fitter.solve(fitter.chosen("reml"))[0]
        edf = fitter.edf(trusted)
    except IdentifiabilityError:
        return fit, None
    why = ""
    if fit.df_resid < 0.15 * n and n - edf > 2 * fit.df_resid + 1:
        why = "nearly interpolates the data"
    elif fit.edf > max(3 * edf, edf + 12):
        why = f"takes {fit.edf:.3g} edf where REML takes {edf:.3g}"
    advice = why and f"The fit {why}: refit with lam='reml'."
    finding = Finding(fit.edf / (edf or 1.0), np.nan, bool(why), advice)
    return trusted if fit.edf > edf + 0.02 * n else fit, finding if picked else None


def _form(
    record: FitRecord, fit: Fit, tied: neighbours.Shared | None
) -> Finding | None:
    """Check for a missing curve or interaction, allowing for any clusters found."""
    sets = record.data.sets
    if sets is None and tied and tied.p_value < 0.05:
        sets = tied.groups
    if (found := form.missing_term(record, fit, sets)) is None:
        return None
    share, p, remedy = found
    return _judged(
        "form", share, p, False, f"The model lacks a term: refit with {remedy}."
    )


def _outliers(record: FitRecord, fit: Fit) -> Finding | None:
    if (found := outlying.masked(record, fit)) is None:
        return None
    size, p, rows = found
    if record.family is not None and not record.family.normal:
        remedy = "check them, and see by delete() what rests on them"
    elif record.coefficients.of_columns:
        remedy = "unless the mean should follow them, refit with family='t'"
    else:
        remedy = "unless the mean should follow them, refit by gam() with family='t'"
    names = listing(record.labels.of(rows[:5]))
    advice = f"Several rows lie far from the rest, above all {names}: {remedy}."
    return _judged("outliers", size, p, False, advice)


def _clusters(record: FitRecord, tied: neighbours.Shared | None) -> Finding | None:
    if tied is None:
        return None
    names = " and ".join(map(label, tied.names))
    if record.sample.design.text is None:
        remedy = f"groups= set to the values of {names}"
    elif len(tied.names) > 1:
        remedy = f"groups=data.groupby({tied.names!r}).ngroup()"
    else:
        remedy = f"groups={tied.names[0]!r}"
    remedy += ", or the column that names their clusters"
    return _shared("clusters", record, tied, f"with the same {names}", remedy)


def _spatial(record: FitRecord, fit: Fit) -> Finding | None:
    if (near := neighbours.spatial(record, fit)) is None:
        return None
    x, z = map(label, near.names[:2])
    blocks = f"4 * pd.qcut({x}, 4, labels=False) + pd.qcut({z}, 4, labels=False)"
    remedy = f"blocks as groups, such as groups={blocks}, and not with a larger k"
    names = " and ".join(map(label, near.names))
    return _shared("spatial", record, near, f"that are close in {names}", remedy)


def _shared(
    name: str, record: FitRecord, found: neighbours.Shared, which: str, remedy: str
) -> Finding:
    if record.data.sets is not None:
        remedy = "cov_type='jackknife-bias'"
    advice = f"Rows {which} share their noise, or a misfit: refit with {remedy}."
    return _judged(name, found.size, found.p_value, record.by_sets, advice)


def _serial(record: FitRecord, fit: Fit) -> Finding | None:
    """Check for autocorrelation that the fit does not allow for."""
    if serial.sorted_by_outcome(record):
        return None
    size, p = departures.serial(fit, serial.order(record))
    if not _judged("serial", size, p, False, "").flagged:
        return Finding(size, p)
    advice = serial.advice(record, size)
    return Finding(size, p, bool(advice), advice)


def _spread(record: FitRecord, fit: Fit) -> Finding:
    """Check for heteroscedasticity along the predictors, fitted values and weights."""
    _, m, _, c, e, _ = fit.smoother.diagonals
    rows = predictors.some_rows(len(e), _thresholds.CHECKED_ROWS)
    rows = rows[m[rows] > 1e-6]
    if len(rows) < 10:
        return Finding(1.0, 1.0)
    along = predictors.noise_may_follow(record, rows)
    size, p, j = departures.spread(
        e[rows] / np.sqrt(np.maximum(c[rows], m[rows] ** 2)), list(along.values())
    )
    advice = (
        f"The noise varies with {label(list(along)[j])}: refit with "
        "cov_type='jackknife-bias'."
    )
    return _judged("spread", size, p, record.robust, advice)


def _dispersion(record: FitRecord) -> Finding | None:
    """Check for overdispersion, or for sampling weights, if the scale is known."""
    family, weights = cast(Family, record.family), record.data.weights
    # A mean of many observations is seldom whole, so these weights are of another kind.
    single = not (record.data.y % 1).any()
    weighted = weights is not None and bool((weights != 1).any())
    binary = families.takes_trials(family) and (
        single or weights is None or weights.max() <= 1
    )
    if binary and not (single and weighted):
        return None  # the variance of a 0/1 response follows from its mean
    mu = np.clip(record.sample.active(record.fitted), 1e-9, family.range[1] - 1e-9)
    size, p = departures.dispersion(
        record.fit, family.kurtosis(mu) / (1 if weights is None else weights)
    )
    advice = (
        f"The response varies {size:.3g} times as much as the family allows: refit "
        f"with family={family.if_overdispersed}."
    )
    if single and weighted and weights is not None:
        # Sampling weights multiply the variances by about this.
        effect = float(weights @ weights / weights.sum())
        if binary and (weights % 1).any():  # which cannot be numbers of trials
            size, p = max(effect, 1 / effect), 0.0
        if binary or effect > size / 2 > 1:
            advice = (
                "Each row counts as many times as its weight. If these are sampling "
                "weights, divide them by their mean and refit with "
                "cov_type='jackknife-bias'."
            )
    return _judged(
        "dispersion", size, p, record.robust or bool(family.estimated), advice
    )


def _basis(record: FitRecord, term: Term, level: float) -> Finding:
    """Check that a smooth's k is large enough, by lack of fit against a finer basis."""
    smooth, design = term.smooth, cast(FormulaDesign, record.sample.design)
    x, by = map(record.sample.active, design.smooth_inputs(term))
    rows = np.flatnonzero(by)
    if len(rows) < 10:
        return Finding(0.0, 1.0)
    ends = [rows[largest(sign * x[rows, 0], 30)] for sign in (-1, 1)]
    rows = np.unique(
        np.concatenate(
            [
                rows[predictors.some_rows(len(rows), _thresholds.CHECKED_ROWS // 2)],
                *ends,
            ]
        )
    )
    x, unit = x[rows], (by * record.root)[rows, None]
    e = record.smoother.diagonals.e[rows]
    if not record.fit.exact:  # one rare event in a thin tail is no lack of fit
        e = np.clip(e, -2.5 * e.std(), 2.5 * e.std())

    def test(functions: Array, resid: Array) -> tuple[float, float]:
        own = np.column_stack([np.ones(len(x)), functions]) * unit
        return departures.lack_of_fit(
            resid, own, departures.finer_basis(x, functions.shape[1]) * unit
        )

    own = smooth.functions(x, term.name)
    f, p = test(own, e)
    # Dependent or uneven noise inflates F, so more is asked of it then.
    inflation = (
        record.left_out.matched_scale / record.cases.scale if record.left_out else 1
    )
    if p >= level or f < (2 * inflation if record.data.sets is not None else 1.5):
        return Finding(f, p)
    partial_resid = e + unit[:, 0] * (own @ record.all_params.value[term.columns])
    call = None
    for call, basis in design.larger_bases(term, record.labels.active):  # noqa: B007
        if test(basis.evaluate(x), partial_resid)[1] > 0.05:
            break
    if call is None:
        return Finding(f, p)
    return Finding(
        f, p, True, f"The basis of {term.name} is too small: refit with {call}."
    )
