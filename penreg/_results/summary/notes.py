"""The sentences beneath a summary."""

import operator
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from penreg import _thresholds
from penreg._arguments import listing
from penreg._assessment import checks
from penreg._diagnostics import flags
from penreg._families import registry as families
from penreg._fitting.fit import LikelihoodFit
from penreg._matrices.sets import Groups, Windows
from penreg._record.components import estimated_parts
from penreg._record.record import FitRecord
from penreg._record.undefined import sole_informants
from penreg._report.table import label
from penreg._results.summary.choosing import incidental, unpenalized, width
from penreg._types import Array

METHODS = {
    "given": "the user",
    "edf": "the given edf",
    "extent": "the given extent",
    "factors": "the given factors",
    "gcv": "GCV",
    "loocv": "leave-one-out",
    "reml": "REML",
    "undersmooth": "undersmoothing",
    "cp": "Mallows' Cp",
    "ml": "maximum likelihood",
    "2/p": "the 2/p rule",
}


def family_name(record: FitRecord) -> str:
    family = record.family
    return (
        "Gaussian" if family is None else f"{family.name} ({family.link.name.lower()})"
    )


def covariance_name(record: FitRecord) -> str:
    """With no penalty, the Bayesian and sampling covariances are the classical one."""
    plain = record.model.kind in ("ols", "glm")
    classical = plain and record.cov_type in ("bayes", "sampling")
    return "classical" if classical else record.cov_type


def sets_name(record: FitRecord) -> str:
    sets = record.data.sets
    if isinstance(sets, Windows):
        return f"window {sets.width}"
    return "rows" if sets is None else f"{len(sets):,} groups"


def absorbed(record: FitRecord) -> dict[str, int]:
    """The number of levels of each absorbed factor."""
    terms = record.sample.design.terms
    return {
        label(term.name): width(term) + 1
        for term in terms
        if term.absorbed and term.has_levels
    }


def df_range(df: Array | float) -> str:
    """Degrees of freedom: one figure, or the least and the greatest if they differ."""
    ends = (f"{round(float(v), 1):,.10g}" for v in (np.min(df), np.max(df)))
    return " to ".join(dict.fromkeys(ends))


def chooser(record: FitRecord) -> str:
    if record.choice.method != "loocv" or record.data.sets is None:
        return METHODS[record.choice.method]
    return f"leave-{'window' if isinstance(record.data.sets, Windows) else 'group'}-out"


def findings(record: FitRecord) -> list[str]:
    """A small basis can cause the other findings, so it comes first."""
    if not record.data.in_memory:
        return []
    found = sorted(checks.findings(record).items(), key=lambda v: "basis" not in v[0])
    return [finding.advice for _, finding in found if finding.flagged]


def unlike(named: Sequence[tuple[str, FitRecord]]) -> list[str]:
    """A sentence for each fit whose rows or response are not those of the first."""
    (first, base), found = named[0], []
    rows = base.labels.of(np.arange(base.cases.n)).to_flat_index()
    for name, record in named[1:]:
        own = record.labels.of(np.arange(record.cases.n)).to_flat_index()
        if len(own) != len(rows) or len(own.symmetric_difference(rows, sort=False)):
            how = f"use different rows ({len(rows):,} and {len(own):,})"
        elif not np.allclose(np.sort(base.data.y), np.sort(record.data.y), 1e-9, 0):
            how = "have different responses"
        else:
            continue
        found.append(
            f"The fits {first!r} and {name!r} {how}, so their AIC and other scores "
            "cannot be compared."
        )
    return found


def cutoffs(record: FitRecord, names: Sequence[str]) -> str:
    cases, limit = (
        record.checked_cases,
        flags.cutoffs(record.checked_cases, "eubank-gunst"),
    )
    low, high = flags.typical_limits(cases, "fvaratio", "eubank-gunst")
    t = flags.typical_limits(cases, "student_resid", "eubank-gunst")
    # Enough places to show how far from 1 the limits of FVARATIO lie.
    places = int(np.clip(2 - np.log10(1 - low), 2, 12))
    texts = {
        "hat_diag": f"leverage > {limit['hat_diag']:.3g}"
        if limit["hat_diag"] < 1
        else "no leverage (twice their mean is past 1)",
        "student_resid": f"|t| > about {t[1]:.3g}"
        if t
        else "t where the response lies in a 2.5% tail",
        "dffits": f"|DFFITS| > {limit['dffits']:.3g}",
        "cooks_d": f"Cook > {limit['cooks_d']:.3g}",
        "fvaratio": f"FVARATIO outside about {low:.{places}f} to {high:.{places}f}",
    }
    return ", ".join(texts[name] for name in names) + "."


def unconverged(record: FitRecord) -> str:
    said, fit, plain = [], record.fit, unpenalized(record)
    if isinstance(fit, LikelihoodFit) and not fit.converged:
        said.append("The fit did not converge.")
        if not record.sample.present or fit.irls.rows.sums.at_edge:
            said.append(
                "The data may be separated: a term, such as a level without events, "
                "predicts some rows perfectly. "
                + ("Remove it." if plain else "Penalize it more, or remove it.")
            )
        if fit.family.redescends:
            said.append(
                "Its likelihood may have many maxima, as when the few rows of a level "
                f"disagree. Try {'' if plain else 'a larger lam or '}fewer terms."
            )
        if fit.family.fragile_link:
            said.append("The log or logit link may be steadier than this one.")
    if not record.choice.converged:
        said.append("The search for lam did not converge, so lam may not be the best.")
    return " ".join(said)


def informants(record: FitRecord) -> dict[int, Array]:
    """The groups that alone inform a regressor, by the position of its coefficient."""
    which = record.ordinary_columns
    which = which[~incidental(record)[which]]
    if record.left_out is None or not len(which):
        return {}
    found = record.left_out.informants(record.params.part(which))
    return {int(which[j]): groups for j, groups in found.items()}


def cautions(record: FitRecord) -> list[str]:
    cases, sample = record.checked_cases, record.sample
    found, shrinkage = list(record.model.notes), record.model.shrinkage
    plain = unpenalized(record)
    if shrinkage and shrinkage.shape and record.choice.factors is None:
        extent = record.smoother.problem.rank - record.fit.edf
        found.append(
            f"The shrinkage has shape {shrinkage.shape:g} and extent {extent:.3g}."
        )
    if not cases.exact:
        refit = "delete() refits."
        if record.data.in_memory:
            refit = "get_influence(exact=True) and delete() refit."
        found.append(
            "Deletion statistics and the jackknife are one-step approximations, unless "
            f"marked exact. {refit}"
        )
    if record.family is not None and record.family.note:
        note = record.family.note
        found += [
            note.replace("by REML", "from the data") if plain else note,
            *_discounted(record),
        ]
        if record.family.redescends and record.data.sets is not None and not plain:
            found.append(
                "In this family REML chooses lam by default, though it takes the rows "
                "as independent: the one-step error of left-out sets can mislead."
            )
    if len(record.fit.separated):
        found.append("A coefficient that runs to infinity has no jackknife (nan).")
    found += _grouped_rows(record)
    if record.left_out is not None and (lone := informants(record)):
        found.append(sole_informants(record.left_out, lone, record.coefficients.names))
    by_sets = record.data.sets is not None and record.choice.method == "loocv"
    if by_sets and estimated_parts(record.model, record.fit, record.choice):
        found.append(
            f"REML chose the variances of random terms, and the {chooser(record)} "
            "error the other lams."
        )
    if not record.converged:
        found.append(unconverged(record))
    if families.takes_trials(record.family) and record.choice.method == "gcv":
        found.append("GCV often penalizes a binomial fit too little; REML is steadier.")
    if (
        not plain
        and record.fit.edf < record.smoother.problem.rank - 1e-6
        and record.coefficients.of_columns
    ):
        found.append(
            "Under a penalty, tests and intervals are approximate, given lam. They "
            "cover on average over coefficients that follow the penalty's prior, and "
            "can miss any one. For one coefficient, see debiased()."
        )
    if (
        not plain
        and record.choice.edge
        and record.smoother.problem.null_dim < record.smoother.problem.rank
    ):
        which = "lam is" if np.size(record.choice.lam) == 1 else "At least one lam is"
        found.append(
            f"{which} at the upper end of its range: only the unpenalized part is left."
            if record.choice.edge > 0
            else f"{which} at the lower end of its range: the penalty has no effect."
        )
    found += _approximations(record)
    if record.fit.df_resid < 1:
        found.append(
            "The fit nearly interpolates the data, so its scale and intervals mean "
            "little. "
            + ("Try fewer terms." if plain else "Try lam='reml' or a larger lam.")
        )
    if cases.perfect:
        found.append(
            "The fit is perfect, so statistics that divide by its scale are nan."
        )
    if len(record.unit_leverage_labels):
        rows = listing([label(v) for v in record.unit_leverage_labels[:9]])
        found.append(
            f"Rows {rows} have leverage 1, so some statistics do not exist (nan)."
        )
    if record.idle_rows:
        found.append(f"Rows with zero weight, not counted: {record.idle_rows:,}.")
    found += record.remarks()
    if sample.design.dates:
        names = listing([label(name) for name in sample.design.dates])
        found.append(f"Dates in {names} are time in days since 1970-01-01.")
    if sample.event is not None:
        found.append(f"The model is for the probability of {label(sample.event)!r}.")
    return found + _fragile_lam(record)


def _least_weighted(record: FitRecord) -> list[tuple[float, Any]]:
    """The share and label of each row that keeps under a quarter of its weight."""
    at = (fit := cast(LikelihoodFit, record.fit)).likelihood
    shares = at.family.robustness(at.y, at.mean(fit.eta), at.weights)
    rows = np.flatnonzero(shares < 0.25)
    return list(zip(shares[rows], record.labels.of(rows), strict=True))


def _discounted(record: FitRecord) -> list[str]:
    """The rows that a robust family discounts most. Finding them needs the rows."""
    if not (record.fit.robust and record.sample.present):
        return []
    found = sorted(record.total(_least_weighted, operator.add), key=lambda v: v[0])
    if not found:
        return []
    names = listing([label(name) for _, name in found], 15)
    return [
        f"These rows keep under a quarter of their weight, the least first: {names}."
    ]


def _approximations(record: FitRecord) -> list[str]:
    """A sentence for each approximation that the number of rows brought in."""
    if not record.data.in_memory:
        return []
    found, many = [], record.fit.n >= _thresholds.APPROXIMATE_CV_ROWS
    if many and record.data.sets is not None and record.choice.method == "loocv":
        found.append(
            f"lam minimizes an approximation to the {chooser(record)} error. The "
            "deletions at that lam are not affected."
        )
    if names := checks.sampled(record):
        found.append(f"check() tested {listing(names, 3)} on a sample of the rows.")
    return found


def _grouped_rows(record: FitRecord) -> list[str]:
    """Deleting one of a subject's rows says little of effects that span subjects."""
    if isinstance(record.data.sets, Groups):
        return [
            f"The jackknife leaves out each of {sets_name(record)}. Its t points have "
            "Satterthwaite's degrees of freedom."
        ]
    if isinstance(record.data.sets, Windows):
        return [
            "The jackknife allows for dependence among rows up to "
            f"{record.data.sets.width} apart."
        ]
    smooths = (term.smooth for term in record.sample.design.terms if term.smooth)
    names = [
        v.name for s in smooths if s.random for v in s.variables if v.levels is not None
    ]
    return [
        f"The jackknife deletes rows, not levels of {name}, so its errors can be far "
        f"too small. To delete levels, use jackknife(groups={name!r}), or give the "
        f"model groups={name!r}."
        for name in names[:1]
    ]


def _fragile_lam(record: FitRecord) -> list[str]:
    fit, problem = record.fit, record.smoother.problem
    spare = problem.n >= problem.null_dim + 2 and not record.checked_cases.perfect
    if not (
        record.lams_in_closed_form
        and spare
        and problem.n * fit.smoother.row_cost <= _thresholds.SUMMARY_RECHOOSE_WORK
    ):
        return []
    edf = record.rechosen.edf
    row = int(np.abs(edf - fit.edf).argmax())
    if abs(edf[row] - fit.edf) <= max(1.5, 0.2 * fit.edf):
        return []
    name = label(record.labels.of(np.array([row]))[0])
    return [
        f"Warning: lam rests on single rows. Without row {name} the chosen edf moves "
        f"from {fit.edf:.3g} to {edf[row]:.3g}. See get_influence().smoothing()."
    ]
