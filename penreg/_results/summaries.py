"""What goes into the summary of one fit, and into the comparison of several."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penreg._checks import listing
from penreg._diagnostics import flags, inference
from penreg._diagnostics.jackknife import EachRow
from penreg._report.summary import Summary
from penreg._report.table import Figure, Table, figure, fixed, label
from penreg._results import notes
from penreg._results.state import State
from penreg._types import Array

if TYPE_CHECKING:
    from penreg._results.base import Results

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


def summarize(res: "Results", alpha: float, top: int, scaled: bool) -> Summary:
    state = res._state
    readout = state.coefficient_readout(scaled)
    step = "" if state.cases.exact else " (one-step)"
    tables, remarks = [_header(res)], []
    which = _ordinary_columns(state)
    if len(which):
        frame = _coefficients(state, readout.part(which), which, alpha)
        if len(frame) > _MOST_LINES:
            size = np.nan_to_num(frame["t"].abs().to_numpy())
            frame = frame.iloc[np.sort(np.argsort(-size, kind="stable")[:_MOST_LINES])]
            remarks.append(
                f"Of {len(which):,} coefficients, the {_MOST_LINES} with the largest "
                "|t| are shown. All are in params."
            )
        t, ends = "t" if res.use_t else "z", _ends(alpha)
        header = ["", "coef", "std err", t, f"P>|{t}|", *ends]
        title = "Coefficients" + " (scaled predictors)" * scaled
        tables.append(
            _table(title, header, frame[["coef", "se", "t", "p", "low", "high"]])
        )
        header = ["", "jackknifed", "bias", "std err", *ends]
        columns = ["jack", "bias", "jack_se", "jack_low", "jack_high"]
        tables.append(_table(f"Jackknife{step}", header, frame[columns]))
        remarks.append("Jackknife intervals are centred on the jackknifed estimates.")
    if state.model._kind == "gam":
        tables += _smooths(res, remarks)
    if top:
        rows = largest(state.cases.cooks_d, top)
        header = ["", *(head + " " for head in _HEADS.values())]
        names = map(label, state.labels.of(rows))
        cells = zip(names, *_marked(state, rows, _HEADS), strict=True)
        tables.append(Table(f"Most influential rows{step}", header, list(cells)))
        remarks.insert(0, "* marks " + notes.cutoffs(state, list(_HEADS)))
    return Summary(tables, [*remarks, *notes.cautions(res)])


def largest(values: Array, count: int) -> Array:
    """The positions of the largest values. One that does not exist comes first."""
    keys = -np.nan_to_num(values, nan=np.inf)
    count = min(count, len(keys))
    found = np.sort(np.argpartition(keys, count - 1)[:count])
    return found[np.argsort(keys[found], kind="stable")]


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.4g}]"]


def _lam_text(res: "Results") -> str:
    lam = np.ravel(res.lam)
    if res._state.choice.factors is not None or not len(lam):
        return "none"
    return Figure(f"{lam[0]:.5g}") if len(lam) == 1 else "one a penalty"


def _facts(res: "Results") -> dict[str, str]:
    state, gaussian = res._state, res._state.family is None
    return {
        "Dep. Variable:": label(state.sample.endog_name),
        "Model:": state.model._title,
        "Family:": "Gaussian" if gaussian else notes.family_name(state),
        "No. Observations:": Figure(res.nobs),
        "Rows dropped:": Figure(state.sample.dropped),
        "Covariance Type:": res.cov_type,
        "lam:": _lam_text(res),
        "lam chosen by:": notes.METHODS[state.choice.method],
        "edf:": figure(res.edf),
        "Scale:": figure(res.scale),
        "R-squared:" if gaussian else "Deviance explained:": figure(res.rsquared),
        "GCV:": figure(res.gcv),
    }


def _header(res: "Results") -> Table:
    pairs = list(_facts(res).items())
    half = len(pairs) // 2
    rows = [[*a, *b] for a, b in zip(pairs[:half], pairs[half:], strict=True)]
    return Table(f"{res.model._title} Results", [], rows)


def _ordinary_columns(state: State) -> Array:
    """The coefficients worth printing: not those of a spline basis."""
    if state.model._is_spline:
        return np.empty(0, int)
    shown = np.ones(len(state.model._param_index), bool)
    if state.model._kind == "gam":
        for term in state.sample.design.terms:
            shown[term.columns] = term.smooth is None
    return np.flatnonzero(shown)


def _coefficients(
    state: State, readout: Any, which: Array, alpha: float
) -> pd.DataFrame:
    b, se = readout.value, np.sqrt(state.variance(readout))
    t, reach = state.ratio(b, se), inference.critical(alpha, state.df) * se
    sums = EachRow(state.cases, readout)
    jack, jack_se = b - sums.bias, np.sqrt(sums.variance())
    jack_reach = inference.critical(alpha, sums.count - 1) * jack_se
    columns = {
        "coef": b,
        "se": se,
        "t": t,
        "p": inference.two_sided(t, state.df),
        "low": b - reach,
        "high": b + reach,
        "jack": jack,
        "bias": sums.bias,
        "jack_se": jack_se,
        "jack_low": jack - jack_reach,
        "jack_high": jack + jack_reach,
    }
    return pd.DataFrame(columns, state.model._param_index[which])


def _table(title: str, header: Sequence[str], frame: pd.DataFrame) -> Table:
    rows = [
        [
            label(name),
            *(fixed(v) if k in ("t", "p") else figure(v) for k, v in row.items()),
        ]
        for name, row in frame.iterrows()
    ]
    return Table(title, header, rows)


def _smooths(res: Any, remarks: list[str]) -> list[Table]:
    terms = [term for term in res._state.sample.design.terms if term.smooth]
    rows, edf, lam = [], res.term_edf, res.lam
    for term in terms[:_MOST_LINES]:
        own = [f"{lam[name]:.4g}" for name in res.model._lam_names_of(term)]
        size = Figure(term.smooth.size)
        rows.append(
            [label(term.name), figure(edf[term.name]), size, ", ".join(own) or "fixed"]
        )
    if len(terms) > _MOST_LINES:
        remarks.append(
            f"Of {len(terms)} smooths, {_MOST_LINES} are shown. See term_edf."
        )
    return [Table("Smooth terms", ["", "edf", "max edf", "lam"], rows)] if rows else []


def _marked(state: State, rows: Array, names: Any) -> list[list[str]]:
    """For each measure, its cells at these rows. A row of -1 is not in the fit."""
    columns = []
    for name in names:
        values, marks = (
            flags.measure(state.cases, name),
            flags.flag(state.cases, name, _RULES),
        )
        cells = [
            fixed(values[i], "*" if marks[i] else " ") if i >= 0 else "" for i in rows
        ]
        columns.append(cells)
    return columns


def compare(
    fits: Mapping[Any, "Results"], alpha: float, top: int, scaled: bool
) -> Summary:
    """Two fits to a table, so that each table stays within 80 columns."""
    named = [(label(name), res) for name, res in fits.items()]
    rows, row_labels = _shared_rows([res._state for _, res in named], top)
    tables: list[Table] = []
    remarks: list[str] = []
    for start in range(0, len(named), 2):
        pair = named[start : start + 2]
        names = " | ".join(name for name, _ in pair)
        facts = [_facts(res) for _, res in pair]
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
                for column in _marked(res._state, at, _COMPARED)
            ]
            header = ["", *(_HEADS[name] + " " for _ in pair for name in _COMPARED)]
            body = list(zip(map(label, row_labels), *columns, strict=True))
            tables.append(Table(f"Influential rows: {names}", header, body))
    for name, res in named:
        if top:
            remarks.append(f"{name}: * marks {notes.cutoffs(res._state, _COMPARED)}")
        remarks += [f"{name}: {note}" for note in notes.cautions(res)]
    return Summary(tables, list(dict.fromkeys(remarks)))


def _compared_coefficients(
    pair: Sequence[tuple[str, "Results"]],
    names: str,
    alpha: float,
    scaled: bool,
    remarks: list[str],
) -> list[Table]:
    frames = []
    for _, res in pair:
        state, which = res._state, _ordinary_columns(res._state)
        readout = state.coefficient_readout(scaled)
        frames.append(
            _coefficients(state, readout.part(which), which, alpha)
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


def _shared_rows(states: Sequence[State], top: int) -> tuple[list[Array], list[Any]]:
    """The rows that stand out most in any fit: where each fit has them, and labels."""
    # Counting repeats of a label lets rows be matched where labels are shared.
    keys, scores = [], []
    for state in states:
        cases, index = (
            state.cases,
            state.labels.of(np.arange(state.cases.n)).to_flat_index(),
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
