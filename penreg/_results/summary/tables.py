"""What goes into the summary of one fit, and into the comparison of several."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from penreg import _thresholds
from penreg._arguments import listing, warn
from penreg._assessment import checks, debiasing, term_tests
from penreg._diagnostics import flags, inference
from penreg._matrices.sets import Groups
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.summary import Summary
from penreg._report.table import Figure, Table, figure, fixed, label
from penreg._results import additive
from penreg._results.estimates import Estimates
from penreg._results.statistics import groups_table
from penreg._results.summary import notes
from penreg._types import Array
from penreg.errors import PenregWarning

_MOST_LINES = 30  # of coefficients or smooths in one table
_RULES = "eubank-gunst"
_HEADS = {
    "hat_diag": "leverage",
    "student_resid": "t",
    "dffits": "DFFITS",
    "cooks_d": "Cook",
    "fvaratio": "FVARATIO",
}
_COMPARED = ("hat_diag", "student_resid", "dffits")


def summarize(res: Estimates[object], alpha: float, top: int, scaled: bool) -> Summary:
    record = res._record
    readout = record.params_readout(scaled)
    step = "" if record.checked_cases.exact else " (one-step)"
    tables, later, remarks = [_header(res)], [], []
    which = record.ordinary_columns
    block = record.data.x.block
    if len(which) > 5_000 and block.stop - block.start > 5_000:
        which = which[(which < block.start) | (which >= block.stop)]
        remarks.append(
            "The coefficients of the largest factor are not shown. They are in params."
        )
    if len(which):
        frame = _coefficients(record, shown := readout.part(which), which, alpha)
        if len(frame) > _MOST_LINES:
            size = np.nan_to_num(frame["t"].abs().to_numpy())
            frame = frame.iloc[np.sort(np.argsort(-size, kind="stable")[:_MOST_LINES])]
            remarks.append(
                f"Of {len(which):,} coefficients, the {_MOST_LINES} with the largest "
                "|t| are shown. All are in params."
            )
        if record.left_out and not record.left_out.degrees(shown).exact:
            remarks.append("The degrees of freedom of these intervals are approximate.")
        if record.components is not None:
            remarks.append(
                "The coefficients have Satterthwaite's degrees of freedom, "
                f"{notes.df_range(record.df(shown))}, since "
                "the variances of random effects are estimated."
            )
        t, ends = "t" if res.use_t else "z", _ends(alpha)
        header = ["", "coef", "std err", t, f"P>|{t}|", *ends]
        title = "Coefficients" + " (scaled predictors)" * scaled
        tables.append(
            _table(title, header, frame[["coef", "se", "t", "p", "low", "high"]])
        )
        tables += _debiased(record, alpha, scaled)
        header = ["", "jackknifed", "bias", "std err", *ends]
        columns = ["jack", "bias", "jack_se", "jack_low", "jack_high"]
        by = "" if record.data.sets is None else f" by {notes.sets_name(record)}"
        if isinstance(record.data.sets, Groups):
            df = notes.df_range(record.jackknife_df(shown))
            by += f", {df} df"
            remarks.append(f"The jackknife's intervals have {df} degrees of freedom.")
        later.append(_table(f"Jackknife{by}{step}", header, frame[columns]))
        remarks.append("Jackknife intervals are centred on the jackknifed estimates.")
    tables += _terms(record, remarks) + later
    if top and isinstance(record.data.sets, Groups):
        tables.append(_groups(record, min(top, 5), step))
    if top and not record.sample.present:
        remarks.append("The fit was saved without its rows, so none are listed.")
    elif top:
        tables.append(_rows(record, top))
        remarks.insert(0, "* marks " + notes.cutoffs(record, list(_HEADS)))
    return Summary(tables, [*notes.findings(record), *remarks, *notes.cautions(record)])


def _debiased(record: FitRecord, alpha: float, scaled: bool) -> list[Table]:
    """The coefficients for which check() flags shrinkage."""
    found = checks.findings(record).get("shrinkage") if record.data.in_memory else None
    if found is None or not found.flagged:
        return []
    rows = []
    for j in debiasing.moved(record):
        own, which = debiasing.fit_for(record, j), np.array([j])
        own.undefined.muted = True  # the user did not ask for this fit
        rows.append(_coefficients(own, own.params.part(which), which, alpha))
    title = "Debiased coefficients" + " (in the data's units)" * scaled
    header = ["", "coef", "std err", *_ends(alpha), "p"]
    frame = pd.concat(rows)[["coef", "se", "low", "high", "p"]]
    return [_table(title, header, frame)]


def _rows(record: FitRecord, top: int) -> Table:
    """For a likelihood, the leading rows are refitted if that is quick."""
    cases, kind = record.checked_cases, ""
    if not cases.exact:
        kind, count = " (one-step)", min(2 * top + 5, cases.n)
        quick = count * record.refit_work <= _thresholds.SUMMARY_REFIT_WORK
        if record.fit.converged and quick:
            record, kind = (
                record.refitted(largest(cases.cooks_d, count)),
                " (exact refits)",
            )
    values, marks = record.leading(top)
    columns = [
        map(fixed, values[name], np.where(marks[name], "*", " ")) for name in _HEADS
    ]
    header = ["", *(head + " " for head in _HEADS.values())]
    return Table(
        f"Most influential rows{kind}",
        header,
        list(zip(map(label, values.index), *columns, strict=True)),
    )


def _groups(record: FitRecord, top: int, step: str) -> Table:
    frame = groups_table(record, None, dfbetas=False)
    frame = frame.iloc[largest(frame["cooks_d"].to_numpy(), top)]
    cells = [
        [label(name), Figure(size), fixed(h), fixed(cook)]
        for name, size, h, cook in frame.itertuples()
    ]
    return Table(
        f"Most influential groups{step}", ["", "rows", "leverage", "Cook"], cells
    )


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"]


def _lam_fact(res: Estimates[object]) -> dict[str, str]:
    lam = np.ravel(res.lam)
    if len(lam) > 1:
        return {"Penalties:": Figure(len(lam))}
    none = res._record.choice.factors is not None or not len(lam)
    return {"lam:": "none" if none else Figure(f"{lam[0]:.5g}")}


def _score(value: float) -> str:
    """Scores are compared by their differences, so they keep two decimals."""
    return Figure(f"{value:.2f}") if np.isfinite(value) else "none"


def _facts(res: Estimates[object]) -> dict[str, str]:
    record, gaussian = res._record, res._record.family is None
    quasi = record.family is not None and not record.family.has_likelihood
    return {
        "Dep. Variable:": label(record.sample.endog_name),
        "Model:": record.model.title,
        "Family:": notes.family_name(record),
        "No. Observations:": Figure(res.nobs),
        "Rows dropped:": Figure(record.sample.dropped),
        "Covariance Type:": res.cov_type,
        "AIC, corrected:": _score(np.nan if quasi else res.aic_corrected),
        **_lam_fact(res),
        "lam chosen by:": notes.chooser(record),
        "edf:": figure(res.edf),
        "Scale:": figure(res.scale),
        "R-squared:" if gaussian else "Deviance explained:": figure(res.rsquared),
        "GCV:": figure(res.gcv),
        "REML score:": _score(res.reml_score),
    }


def _deleted_fact(record: FitRecord) -> dict[str, str]:
    score = _score(-2 * record.deleted_log_likelihood())
    rough = score != "none" and not record.cases.exact
    return {"Leave-one-out score:": f"{score} (one-step)" if rough else score}


def _header(res: Estimates[object]) -> Table:
    pairs = list(_facts(res).items())
    half = len(pairs) // 2
    rows = [[*a, *b] for a, b in zip(pairs[:half], pairs[half:], strict=True)]
    formula = label(" ".join((res._record.sample.design.text or "").split()))
    formula = textwrap.shorten(formula, 300, placeholder=" ...")
    return Table(f"{res._record.model.title} Results", [], rows, formula)


def _coefficients(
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
    every = record.sample.design.terms if record.coefficients.of_columns else []
    wide = [t for t in every if t.smooth or t.columns.stop - t.columns.start > 1]
    if not wide:
        return []
    if len(wide) > _MOST_LINES:
        remarks.append(
            f"Of {len(wide)} terms, {_MOST_LINES} are shown. See term_tests()."
        )
    tests = term_tests.table(record, wide[:_MOST_LINES])
    remarks += term_tests.reasons(tests)
    if rough := tests.attrs["approximate"]:
        remarks.append(f"The null distribution of {listing(rough)} is approximated.")
    lam = dict(zip(record.model.lam_names, np.ravel(record.choice.lam), strict=False))
    smooths, effects, factors = [], [], []
    random = {term.name for term in additive.random_terms(record)}
    sd = additive.variance_components(record)["sd"] if random else {}
    for term, (edf, f, p) in zip(wide, tests.to_numpy(), strict=False):
        name, size = label(term.name), Figure(term.columns.stop - term.columns.start)
        if term.name in random:
            effects.append(
                [name, figure(edf), size, figure(sd[term.name]), fixed(f), fixed(p)]
            )
        elif term.smooth:
            own = [f"{lam[name]:.3g}" for name in record.model.penalties[term.name]]
            smooths.append(
                [name, figure(edf), size, ", ".join(own) or "fixed", fixed(f), fixed(p)]
            )
        else:
            factors.append([name, figure(edf), fixed(f), fixed(p)])
    if "Residual" in sd:
        effects.append(["Residual", "", "", figure(sd["Residual"]), "", ""])
    tables = [
        Table("Smooth terms", ["", "edf", "max edf", "lam", "F", "P>F"], smooths),
        Table("Random effects", ["", "edf", "levels", "std dev", "F", "P>F"], effects),
        Table("Terms of several columns", ["", "edf", "F", "P>F"], factors),
    ]
    return [table for table in tables if table.rows]


def _marked(record: FitRecord, rows: Array, names: Any) -> list[list[str]]:
    """For each measure, its cells at these rows. A row of -1 is not in the fit."""
    columns = []
    for name in names:
        values, marks = (
            flags.measure(record.checked_cases, name),
            flags.flag(record.checked_cases, name, _RULES),
        )
        cells = [
            fixed(values[i], "*" if marks[i] else " ") if i >= 0 else "" for i in rows
        ]
        columns.append(cells)
    return columns


def compare(
    fits: Mapping[Any, Estimates[object]], alpha: float, top: int, scaled: bool
) -> Summary:
    """Two fits to a table, so that each table stays within 80 columns."""
    named = [(label(name), res) for name, res in fits.items()]
    rows, row_labels = _shared_rows([res._record for _, res in named], top)
    tables: list[Table] = []
    remarks = notes.unlike([(name, res._record) for name, res in named])
    for remark in remarks:
        warn(remark, PenregWarning)
    remarks.append(
        "The leave-one-out score is -2 times the log likelihood of each row under the "
        "fit without it, at the same lam. Lower is better, as for AIC."
    )
    for start in range(0, len(named), 2):
        pair = named[start : start + 2]
        names = " | ".join(name for name, _ in pair)
        facts = [_facts(res) | _deleted_fact(res._record) for _, res in pair]
        keys = dict.fromkeys(key for found in facts for key in found)
        cells = [
            [key.rstrip(":"), *(f.get(key, "")[:28] for f in facts)] for key in keys
        ]
        tables.append(Table("Fits", ["", *(name[:28] for name, _ in pair)], cells))
        tables += _compared_coefficients(pair, names, alpha, scaled, remarks)
        if top:
            columns = [
                column
                for (_, res), at in zip(pair, rows[start:], strict=False)
                for column in _marked(res._record, at, _COMPARED)
            ]
            header = ["", *(_HEADS[name] + " " for _ in pair for name in _COMPARED)]
            body = list(zip(map(label, row_labels), *columns, strict=True))
            tables.append(Table(f"Influential rows: {names}", header, body))
    for name, res in named:
        if top:
            remarks.append(f"{name}: * marks {notes.cutoffs(res._record, _COMPARED)}")
        remarks += [
            f"{name}: {note}"
            for note in (*notes.findings(res._record), *notes.cautions(res._record))
        ]
    return Summary(tables, list(dict.fromkeys(remarks)))


def _compared_coefficients(
    pair: Sequence[tuple[str, Estimates[object]]],
    names: str,
    alpha: float,
    scaled: bool,
    remarks: list[str],
) -> list[Table]:
    frames = []
    for _, res in pair:
        record, which = res._record, res._record.ordinary_columns
        readout = record.params_readout(scaled)
        frames.append(
            _coefficients(record, readout.part(which), which, alpha)
            if len(which)
            else pd.DataFrame()
        )
    shown = list(dict.fromkeys(name for frame in frames for name in frame.index))
    if len(shown) > _MOST_LINES:
        remarks.append(f"Coefficients {listing(shown[_MOST_LINES:], 2)} are not shown.")
    tables = []
    for title, head, columns in (
        ("Coefficients", "coef", ["coef", "low", "high"]),
        ("Jackknifed", "estimate", ["jack", "jack_low", "jack_high"]),
    ):
        rows = [
            [label(name)]
            + [
                figure(f.at[name, c]) if name in f.index else ""
                for f in frames
                for c in columns
            ]
            for name in shown[:_MOST_LINES]
        ]
        header = ["", *[head, *_ends(alpha)] * len(pair)]
        tables.append(Table(f"{title}{' (scaled)' * scaled}: {names}", header, rows))
    return tables if shown else []


def _shared_rows(
    records: Sequence[FitRecord], top: int
) -> tuple[list[Array], list[Any]]:
    """The rows that stand out most in any fit: where each fit has them, and labels."""
    # Counting repeats of a label lets rows be matched where labels are shared.
    keys, scores = [], []
    for record in records:
        cases, index = (
            record.checked_cases,
            record.labels.of(np.arange(record.checked_cases.n)).to_flat_index(),
        )
        repeat = np.zeros(cases.n, int)
        if not index.is_unique:
            codes = pd.Series(pd.factorize(index)[0])
            repeat = codes.groupby(codes).cumcount().to_numpy()
        keys.append(pd.MultiIndex.from_arrays([index, repeat]))
        size = np.abs(cases.dffits)
        flagged = np.any(
            [flags.flag(cases, name, _RULES) for name in _COMPARED], axis=0
        )
        scores.append(flagged + size / (1 + size))
    best: dict[Any, float] = {}
    for key, score in zip(keys, scores, strict=True):
        for i in largest(score, top) if top else []:
            best[key[i]] = max(best.get(key[i], 0.0), np.nan_to_num(score[i], nan=2.0))
    chosen = sorted(best, key=lambda key: -best[key])[:top]
    rows = [np.array([key.get_indexer([c])[0] for c in chosen], int) for key in keys]
    return rows, [name for name, _ in chosen]
