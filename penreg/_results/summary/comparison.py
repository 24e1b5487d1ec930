"""What goes into the comparison of several fits."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._arguments import warn
from penreg._diagnostics import flags
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.summary import Summary
from penreg._report.table import Figure, Table, bracketed, figure, fixed, label
from penreg._results.estimates import Estimates
from penreg._results.summary import choosing, notes, tables
from penreg._types import Array
from penreg.errors import PenregWarning

_ABREAST = 6  # fits in a table that gives each one column
_COMPARED = ("hat_diag", "student_resid", "dffits")


class _Column(NamedTuple):
    """One fit of the comparison."""

    name: str
    res: Estimates[object]
    frame: pd.DataFrame  # its coefficients, with NaN for the aliased
    factors: dict[str, bool]  # for each, whether its levels have no rows
    notes: list[str]


def compare(
    fits: Mapping[Any, Estimates[object]],
    alpha: float,
    top: int,
    scaled: bool,
    keep: Any,
    drop: Any,
) -> Summary:
    records = [res._record for res in fits.values()]
    remarks = notes.unlike(list(zip(map(label, fits), records, strict=True)))
    for remark in remarks:
        warn(remark, PenregWarning)
    held = "" if all(map(choosing.unpenalized, records)) else ", at the same lam"
    remarks.append(
        "The leave-one-out score is -2 times the log likelihood of each row under the "
        f"fit without it{held}. Lower is better, as for AIC."
    )
    columns = _columns(fits, alpha, scaled, keep, drop)
    found = []
    for start in range(0, len(columns), _ABREAST):
        some = columns[start : start + _ABREAST]
        found += [_fits(some), *_estimates(some, scaled)]
    rows, row_labels = _shared_rows(records, top)
    for start in range(0, len(columns), 2):
        pair = columns[start : start + 2]
        names = " | ".join(column.name for column in pair)
        found += _intervals(pair, names, alpha, scaled)
        if top:
            cells = [
                cell
                for column, at in zip(pair, rows[start:], strict=False)
                for cell in _marked(column.res._record, at)
            ]
            header = ["", *(tables.HEADS[v] + " " for _ in pair for v in _COMPARED)]
            body = list(zip(map(label, row_labels), *cells, strict=True))
            found.append(Table(f"Influential rows: {names}", header, body))
    whose: dict[str, list[str]] = {}
    for column, record in zip(columns, records, strict=True):
        marks = [f"* marks {notes.cutoffs(record, _COMPARED)}"] if top else []
        said = *column.notes, *marks, *notes.findings(record), *notes.cautions(record)
        for note in dict.fromkeys(said):
            whose.setdefault(note, []).append(column.name)
    remarks += [f"{', '.join(names)}: {note}" for note, names in whose.items()]
    return Summary(found, remarks)


def _columns(
    fits: Mapping[Any, Estimates[object]],
    alpha: float,
    scaled: bool,
    keep: Any,
    drop: Any,
) -> list[_Column]:
    """A regressor that one fit shows is shown for all that have it."""
    records = [res._record for res in fits.values()]
    asked = choosing.allowed(records, keep, drop)
    own = [
        choosing.shown(record, which, keep is not None)
        for record, which in zip(records, asked, strict=True)
    ]
    wanted = {
        name
        for record, shown in zip(records, own, strict=True)
        for name in record.coefficients.names[shown.columns]
    }
    columns = []
    for (name, res), which, shown in zip(fits.items(), asked, own, strict=True):
        record, frame = res._record, pd.DataFrame()
        readout, incidental = record.params_readout(scaled), choosing.incidental(record)
        aliased = np.isnan(record.params.value)[which]
        also = record.coefficients.names[which].to_flat_index().isin(wanted) | aliased
        which = np.union1d(shown.columns, which[also & ~incidental[which]])
        if len(which):
            frame = tables.coefficients(record, readout.part(which), which, alpha)
            frame["incidental"] = incidental[which]
        unseen = dict.fromkeys(notes.absorbed(record), True)
        for term in choosing.factors(record):
            inside = (which >= term.columns.start) & (which < term.columns.stop)
            unseen[label(term.name)] = not inside.any()
        # C(firm) among the regressors and an absorbed firm share a line.
        factors = {re.sub(r"^C\((\w+)\)$", r"\1", k): v for k, v in unseen.items()}
        columns.append(_Column(label(name), res, frame, factors, shown.notes))
    return columns


def _beside(facts: Sequence[Mapping[str, str]]) -> list[list[str]]:
    keys = dict.fromkeys(key for own in facts for key in own)
    return [[key.rstrip(":"), *(own.get(key, "") for own in facts)] for key in keys]


def _fits(columns: Sequence[_Column]) -> Table:
    facts = [tables.facts(c.res) | _deleted_fact(c.res._record) for c in columns]
    return Table("Fits", ["", *(c.name for c in columns)], _beside(facts), wraps=True)


def _deleted_fact(record: FitRecord) -> dict[str, str]:
    score = tables.score(-2 * record.deleted_log_likelihood())
    rough = score != "none" and not record.cases.exact
    return {"Leave-one-out score:": f"{score} (one-step)" if rough else score}


def _names(columns: Sequence[_Column]) -> list[Any]:
    return list(dict.fromkeys(name for c in columns for name in c.frame.index))


def _estimates(columns: Sequence[_Column], scaled: bool) -> list[Table]:
    """The table of a paper: estimates over their errors, and the design beneath."""

    def cells(frame: pd.DataFrame, name: Any) -> tuple[str, str]:
        if name not in frame.index:
            return "", ""
        b, error = frame.at[name, "coef"], frame.at[name, "se"]
        if np.isnan(b):
            return "absorbed", ""
        return figure(b), "(none)" if np.isnan(error) else bracketed(error)

    rows = []
    for name in _names(columns):
        above, below = zip(*(cells(c.frame, name) for c in columns), strict=True)
        rows += [[label(name), *above], ["", *below]]
    if not rows:
        return []
    beneath = []
    for factor in dict.fromkeys(v for c in columns for v in c.factors if c.factors[v]):
        held = ("yes" if factor in c.factors else "no" for c in columns)
        beneath.append([f"{factor} effects", *held])
    beneath.append(
        ["Covariance", *(notes.covariance_name(c.res._record) for c in columns)]
    )
    sets = [c.res._record.data.sets for c in columns]
    if any(own is not None for own in sets):
        counts = (notes.sets_name(c.res._record) for c in columns)
        beneath.append(
            ["Groups", *(v.removesuffix(" groups").replace("rows", "") for v in counts)]
        )
    beneath.append(["n", *(Figure(c.res.nobs) for c in columns)])
    title = f"Estimates{' (scaled)' * scaled}, over their standard errors"
    header = ["", *(c.name for c in columns)]
    return [Table(title, header, rows + beneath, wraps=True, footer=len(beneath))]


def _intervals(
    pair: Sequence[_Column], names: str, alpha: float, scaled: bool
) -> list[Table]:
    """Each fit takes three columns here, so a table holds two."""

    def cells(frame: pd.DataFrame, name: Any, keys: list[str]) -> list[str]:
        if name not in frame.index:
            return [""] * 3
        values = [frame.at[name, key] for key in keys]
        blank = frame.at[name, "incidental"] or np.isnan(frame.at[name, "coef"])
        return [""] * 3 if blank and np.isnan(values).any() else [*map(figure, values)]

    found = []
    for title, head, keys in (
        ("Coefficients", "coef", ["coef", "low", "high"]),
        ("Jackknifed", "estimate", ["jack", "jack_low", "jack_high"]),
    ):
        rows = [
            [label(name), *(v for c in pair for v in cells(c.frame, name, keys))]
            for name in _names(pair)
        ]
        header = ["", *[head, *tables.ends(alpha)] * len(pair)]
        if rows := [row for row in rows if any(row[1:])]:
            found.append(Table(f"{title}{' (scaled)' * scaled}: {names}", header, rows))
    return found


def _marked(record: FitRecord, rows: Array) -> list[list[str]]:
    """For each measure, its cells at these rows. A row of -1 is not in the fit."""
    columns = []
    for name in _COMPARED:
        values, marks = (
            flags.measure(record.checked_cases, name),
            flags.flag(record.checked_cases, name, "eubank-gunst"),
        )
        cells = [
            fixed(values[i], "*" if marks[i] else " ") if i >= 0 else "" for i in rows
        ]
        columns.append(cells)
    return columns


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
            [flags.flag(cases, name, "eubank-gunst") for name in _COMPARED], axis=0
        )
        scores.append(flagged + size / (1 + size))
    best: dict[Any, float] = {}
    for key, score in zip(keys, scores, strict=True):
        for i in largest(score, top) if top else []:
            best[key[i]] = max(best.get(key[i], 0.0), np.nan_to_num(score[i], nan=2.0))
    chosen = sorted(best, key=lambda key: -best[key])[:top]
    rows = [np.array([key.get_indexer([c])[0] for c in chosen], int) for key in keys]
    return rows, [name for name, _ in chosen]
