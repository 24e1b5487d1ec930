"""Which coefficients a table or a plot shows, and what it says of the others."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from penreg._arguments import listing, suggestion
from penreg._data.sample import Term
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._types import Array
from penreg.errors import ArgumentError

MOST_LINES = 30  # of coefficients or smooths in one table


class Shown(NamedTuple):
    """Positions in the coefficients, in the design's order, and notes on the rest."""

    columns: Array
    notes: list[str]


def reported_terms(record: FitRecord) -> list[Term]:
    return record.coefficients.terms if record.coefficients.of_columns else []


def width(term: Term) -> int:
    return int(term.columns.stop - term.columns.start)


def placed_terms(record: FitRecord) -> list[Term]:
    """The reported terms, with their places among the coefficients as their columns."""
    placed, start = [], 0
    for term in reported_terms(record):
        placed.append(replace(term, columns=slice(start, start := start + width(term))))
    return placed


def factors(record: FitRecord) -> list[Term]:
    """The terms of several dummies. A factor of two levels counts as a regressor."""
    terms = placed_terms(record)
    return [t for t in terms if t.has_levels and not t.smooth and width(t) > 1]


def incidental(record: FitRecord) -> Array:
    """Marks the dummies and the intercept, whose meaning depends on the dummies."""
    marked = np.zeros(len(record.coefficients), bool)
    for term in factors(record):
        marked[term.columns] = True
    return marked | ~record.coefficients.slopes if marked.any() else marked


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several else [given]


def named(names: Sequence[Any], wanted: Any, terms: Sequence[Term] = ()) -> Array:
    """Marks what one name or pattern picks. A name that exists is no pattern."""
    texts = [label(name) for name in names]
    if isinstance(wanted, re.Pattern):
        return np.array([bool(wanted.search(text)) for text in texts], bool)
    wanted = label(wanted)
    marked = np.array([text == wanted for text in texts], bool)
    for term in terms:
        if not marked.any() and wanted in (label(term.name), *term.aliases):
            marked[term.columns] = True
    if marked.any():
        return marked
    # Only * and ? are special, since the names of dummies hold brackets.
    pattern = re.escape(wanted).replace(r"\*", ".*").replace(r"\?", ".")
    return named(texts, re.compile(f"^{pattern}$"))


def picked(
    tables: Sequence[tuple[Sequence[Any], Sequence[Term]]], keep: Any, drop: Any
) -> list[Array]:
    """For each table's names and terms, marks what `keep` and `drop` leave."""
    left = [np.full(len(names), keep is None) for names, _ in tables]
    for argument, given in (("keep", keep), ("drop", drop)):
        for wanted in _listed(given):
            found = [named(names, wanted, terms) for names, terms in tables]
            if not any(marked.any() for marked in found):
                known = (name for names, _ in tables for name in names[:1000])
                raise ArgumentError(
                    f"{argument}={wanted!r} matches no coefficient or term."
                    f"{suggestion(wanted, known)} In a pattern, * stands for any text. "
                    "Absorbed factors have no coefficients."
                )
            for own, marked in zip(left, found, strict=True):
                own[marked] = argument == "keep"
    return left


def allowed(records: Sequence[FitRecord], keep: Any, drop: Any) -> list[Array]:
    """For each fit, the positions of the printable coefficients that are asked for."""
    if keep is None and drop is None:
        return [record.ordinary_columns for record in records]
    tables = [(r.coefficients.names, placed_terms(r)) for r in records]
    return [
        r.ordinary_columns[marked[r.ordinary_columns]]
        for r, marked in zip(records, picked(tables, keep, drop), strict=True)
    ]


def shown(
    record: FitRecord, which: Array, whole: bool, most: int = MOST_LINES
) -> Shown:
    """Of the columns `which`, those to show: all if `whole`, or else about `most`.

    Factors give way first, the longest first, so no dummy displaces a regressor.
    """
    if not len(which):
        return Shown(which, [])
    names, said, long = record.coefficients.names, [], []
    for term in sorted(factors(record), key=width, reverse=True):
        inside = (which >= term.columns.start) & (which < term.columns.stop)
        if not whole and len(which) > most and inside.any():
            which = which[~inside]
            long.append(label(term.name))
    if long:
        said.append(
            f"The dummies of {listing(long)} are not shown. They are in params, "
            "and keep= shows them."
        )
    aliased = np.isnan(record.params.value[which])
    if aliased.any():
        said.append(
            f"Absorbed by other terms, and so not estimated: "
            f"{listing(names[which[aliased]])}."
        )
        which = which[~aliased]
    if not len(which):
        return Shown(which, said)
    readout = record.params.part(which)
    error = np.sqrt(record.variance(readout))
    lost = np.isnan(error) & incidental(record)[which]
    if lost.any():
        said.append(
            f"Not shown, since they have no standard error: "
            f"{listing(names[which[lost]], 3)}. Their estimates are in params."
        )
    size = np.nan_to_num(np.abs(record.t_ratio(readout.value, error)))[~lost]
    which = which[~lost]
    if not whole and len(which) > most and not unpenalized(record):
        said.append(
            f"Of {len(which):,} coefficients, the {most} with the largest |t| are "
            "shown. All are in params, and keep= shows others."
        )
        free = _listed(record.model.options.get("unpenalized"))
        if free:  # such as a treatment among many controls
            said[-1] += " Unpenalized ones come first."
        for name in free:
            size[named(names, name, placed_terms(record))[which]] = np.inf
        which = which[np.sort(largest(np.minimum(size, 1e300), most))]
    return Shown(which, said)


def unpenalized(record: FitRecord) -> bool:
    """Whether the model is one that has no penalty to speak of."""
    return record.model.kind in ("ols", "glm")
