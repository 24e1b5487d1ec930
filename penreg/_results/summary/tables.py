"""What goes into the summary of one fit."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import listing
from penreg._assessment import checks, debiasing, term_tests
from penreg._diagnostics import inference
from penreg._matrices.sets import Groups
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.summary import Summary
from penreg._report.table import Figure, Table, figure, fixed, label
from penreg._results import additive
from penreg._results.estimates import Estimates
from penreg._results.statistics import groups_table
from penreg._results.summary import choosing, notes
from penreg._results.summary.choosing import MOST_LINES
from penreg._types import Array

HEADS = {
    "hat_diag": "leverage",
    "student_resid": "t",
    "dffits": "DFFITS",
    "cooks_d": "Cook",
    "fvaratio": "FVARATIO",
}


def summarize(
    res: Estimates[object],
    alpha: float,
    top: int,
    scaled: bool,
    keep: Any = None,
    drop: Any = None,
) -> Summary:
    record = res._record
    readout = record.params_readout(scaled)
    step = "" if record.checked_cases.exact else " (one-step)"
    tables, later = [_header(res)], []
    (asked,) = choosing.allowed([record], keep, drop)
    which, remarks = choosing.shown(record, asked, keep is not None)
    if levels := notes.absorbed(record):
        cells = [[name, Figure(count)] for name, count in levels.items()]
        tables.append(Table("Absorbed fixed effects", ["", "levels"], cells))
    if len(which):
        frame = coefficients(record, shown := readout.part(which), which, alpha)
        if record.left_out and not record.left_out.degrees(shown).exact:
            remarks.append("The degrees of freedom of these intervals are approximate.")
        if record.components is not None:
            remarks.append(
                "The coefficients have Satterthwaite's degrees of freedom, "
                f"{notes.df_range(record.df(shown))}, since "
                "the variances of random effects are estimated."
            )
        t = "t" if res.use_t else "z"
        header = ["", "coef", "std err", t, f"P>|{t}|", *ends(alpha)]
        title = "Coefficients" + " (scaled predictors)" * scaled
        tables.append(
            _table(title, header, frame[["coef", "se", "t", "p", "low", "high"]])
        )
        tables += _debiased(record, asked, alpha, scaled)
        header = ["", "jackknifed", "bias", "std err", *ends(alpha)]
        columns = ["jack", "bias", "jack_se", "jack_low", "jack_high"]
        by = "" if record.data.sets is None else f" by {notes.sets_name(record)}"
        if isinstance(record.data.sets, Groups):
            df = notes.df_range(record.jackknife_df(shown))
            by += f", {df} df"
            remarks.append(f"The jackknife's intervals have {df} degrees of freedom.")
        lost = frame["jack_se"].isna().to_numpy() & choosing.incidental(record)[which]
        if lost.any():
            remarks.append(f"There is no jackknife of {listing(frame.index[lost], 3)}.")
        if not lost.all():
            later.append(_table(f"Jackknife{by}{step}", header, frame[columns][~lost]))
        remarks.append("Jackknife intervals are centred on the jackknifed estimates.")
    tables += _terms(record, remarks) + later
    if top and isinstance(record.data.sets, Groups):
        tables.append(_groups(record, min(top, 5), step))
    if top and not record.sample.present:
        remarks.append("The fit was saved without its rows, so none are listed.")
    elif top:
        tables.append(_rows(record, top))
        remarks.insert(0, "* marks " + notes.cutoffs(record, list(HEADS)))
    return Summary(tables, [*notes.findings(record), *remarks, *notes.cautions(record)])


def _debiased(
    record: FitRecord, asked: Array, alpha: float, scaled: bool
) -> list[Table]:
    """The coefficients for which check() flags shrinkage."""
    found = checks.findings(record).get("shrinkage") if record.data.in_memory else None
    if found is None or not found.flagged:
        return []
    rows = []
    for j in (j for j in debiasing.moved(record) if j in asked):
        own, which = debiasing.fit_for(record, j), np.array([j])
        own.undefined.muted = True  # the user did not ask for this fit
        rows.append(coefficients(own, own.params.part(which), which, alpha))
    if not rows:
        return []
    title = "Debiased coefficients" + " (in the data's units)" * scaled
    header = ["", "coef", "std err", *ends(alpha), "p"]
    frame = pd.concat(rows)[["coef", "se", "low", "high", "p"]]
    return [_table(title, header, frame)]


def _rows(record: FitRecord, top: int) -> Table:
    """For a likelihood, the leading rows are refitted if that is quick."""
    cases, kind = record.checked_cases, ""
    if not cases.exact:
        kind, count = " (one-step)", min(2 * top + 5, cases.n)
        quick = count * record.refit_work <= _thresholds.SUMMARY_REFIT_WORK
        if record.fit.converged and quick:
            exact = record.refitted(rows := largest(cases.cooks_d, count))
            failed = rows[np.isnan(exact.cases.cooks_d[rows])]
            places = record.sample.active(np.arange(record.labels.n))[failed, None]
            # A row whose deletion separates its absorbed level moves infinitely far.
            if not any(len(record.sample.stranded(row)) for row in places):
                record, kind = exact, " (exact refits)"
    values, marks = record.leading(top)
    columns = [
        map(fixed, values[name], np.where(marks[name], "*", " ")) for name in HEADS
    ]
    header = ["", *(head + " " for head in HEADS.values())]
    return Table(
        f"Most influential rows{kind}",
        header,
        list(zip(map(label, values.index), *columns, strict=True)),
    )


def _groups(record: FitRecord, top: int, step: str) -> Table:
    frame = groups_table(record, None, dfbetas=False)
    # Cook's distance omits what is lost with a group, so such groups lead without one.
    for groups in notes.informants(record).values():
        frame.loc[frame.index[groups], "cooks_d"] = np.nan
    frame = frame.iloc[largest(frame["cooks_d"].to_numpy(), top)]
    cells = [
        [label(name), Figure(size), fixed(h), fixed(cook)]
        for name, size, h, cook in frame.itertuples()
    ]
    return Table(
        f"Most influential groups{step}", ["", "rows", "leverage", "Cook"], cells
    )


def ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"]


def _lam_fact(res: Estimates[object]) -> dict[str, str]:
    lam = np.ravel(res.lam)
    if len(lam) > 1:
        return {"Penalties:": Figure(len(lam))}
    none = res._record.choice.factors is not None or not len(lam)
    return {"lam:": "none" if none else Figure(f"{lam[0]:.5g}")}


def score(value: float) -> str:
    """Scores are compared by their differences, so they keep two decimals."""
    return Figure(f"{value:.2f}") if np.isfinite(value) else "none"


def facts(res: Estimates[object]) -> dict[str, str]:
    record, gaussian = res._record, res._record.family is None
    quasi = record.family is not None and not record.family.has_likelihood
    explained = "R-squared:" if gaussian else "Deviance explained:"
    common = {
        "Dep. Variable:": label(record.sample.endog_name),
        "Model:": record.model.title,
        "Family:": notes.family_name(record),
        "No. Observations:": Figure(res.nobs),
        "Rows dropped:": Figure(record.sample.dropped),
        "Covariance Type:": notes.covariance_name(res._record),
    }
    if choosing.unpenalized(record):
        return common | {
            "Df Residuals:": Figure(round(res.df_resid)),
            "Df Model:": Figure(round(res.df_model)),
            "Scale:": figure(res.scale),
            explained: figure(res.rsquared),
            "Log-Likelihood:": score(np.nan if quasi else res.llf),
            "AIC:": score(np.nan if quasi else res.aic),
        }
    return common | {
        "AIC, corrected:": score(np.nan if quasi else res.aic_corrected),
        **_lam_fact(res),
        "lam chosen by:": notes.chooser(record),
        "edf:": figure(res.edf),
        "Scale:": figure(res.scale),
        explained: figure(res.rsquared),
        "GCV:": figure(res.gcv),
        "REML score:": score(res.reml_score),
    }


def _header(res: Estimates[object]) -> Table:
    pairs = list(facts(res).items())
    half = len(pairs) // 2
    rows = [[*a, *b] for a, b in zip(pairs[:half], pairs[half:], strict=True)]
    formula = label(" ".join((res._record.sample.design.text or "").split()))
    formula = textwrap.shorten(formula, 300, placeholder=" ...")
    return Table(f"{res._record.model.title} Results", [], rows, formula)


def coefficients(
    record: FitRecord, readout: Any, which: Array, alpha: float
) -> pd.DataFrame:
    b, se = readout.value, np.sqrt(record.variance(readout))
    df = record.df(readout)
    t, reach = record.t_ratio(b, se), inference.critical(alpha, df) * se
    sums = record.jackknife(readout)
    jack, jack_se = b - sums.bias, np.sqrt(sums.variance())
    jack_reach = inference.critical(alpha, record.jackknife_df(readout)) * jack_se
    columns = {
        "coef": b,
        "se": se,
        "t": t,
        "p": inference.two_sided(t, df),
        "low": b - reach,
        "high": b + reach,
        "jack": jack,
        "bias": sums.bias,
        "jack_se": jack_se,
        "jack_low": jack - jack_reach,
        "jack_high": jack + jack_reach,
    }
    return pd.DataFrame(columns, record.coefficients.names[which])


def _table(title: str, header: Sequence[str], frame: pd.DataFrame) -> Table:
    rows = [
        [
            label(name),
            *(fixed(v) if k in ("t", "p") else figure(v) for k, v in row.items()),
        ]
        for name, row in frame.iterrows()
    ]
    return Table(title, header, rows)


def _terms(record: FitRecord, remarks: list[str]) -> list[Table]:
    """The smooths, and then the other terms that have several columns."""
    every = choosing.reported_terms(record)
    wide = [t for t in every if t.smooth or choosing.width(t) > 1]
    if not wide:
        return []
    if len(wide) > MOST_LINES:
        remarks.append(
            f"Of {len(wide)} terms, {MOST_LINES} are shown. See term_tests()."
        )
    tests = term_tests.table(record, wide[:MOST_LINES])
    remarks += term_tests.reasons(tests)
    if rough := tests.attrs["approximate"]:
        remarks.append(f"The null distribution of {listing(rough)} is approximated.")
    lam = dict(zip(record.model.lam_names, np.ravel(record.choice.lam), strict=False))
    smooths, effects, factors = [], [], []
    random = {term.name for term in additive.random_terms(record)}
    sd = additive.variance_components(record)["sd"] if random else {}
    for term, (edf, f, p) in zip(wide, tests.to_numpy(), strict=False):
        name, size = label(term.name), Figure(choosing.width(term))
        if term.name in random:
            effects.append(
                [name, figure(edf), size, figure(sd[term.name]), fixed(f), fixed(p)]
            )
        elif term.smooth:
            own = [f"{lam[name]:.3g}" for name in record.model.penalties[term.name]]
            smooths.append(
                [name, figure(edf), size, ", ".join(own) or "fixed", fixed(f), fixed(p)]
            )
        elif not np.isnan(f):  # a note says why a test is withheld
            factors.append([name, figure(edf), fixed(f), fixed(p)])
    if "Residual" in sd:
        effects.append(["Residual", "", "", figure(sd["Residual"]), "", ""])
    df = "df" if choosing.unpenalized(record) else "edf"
    tables = [
        Table("Smooth terms", ["", "edf", "max edf", "lam", "F", "P>F"], smooths),
        Table("Random effects", ["", "edf", "levels", "std dev", "F", "P>F"], effects),
        Table("Terms of several columns", ["", df, "F", "P>F"], factors),
    ]
    return [table for table in tables if table.rows]
