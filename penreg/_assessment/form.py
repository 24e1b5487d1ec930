"""Look for a curve or an interaction that the model lacks."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from penreg import _thresholds
from penreg._assessment import departures
from penreg._assessment.predictors import TERMS, some_rows
from penreg._data.sample import Term
from penreg._fitting.fit import Fit
from penreg._formulas.design import FormulaDesign
from penreg._matrices.sets import Groups, RowSets, Windows
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._types import Array

_WIDEST = 5  # columns of a term that is still crossed with others


class _Main(NamedTuple):
    """A main effect, with its standardized columns; for a smooth, its covariate."""

    term: Term
    name: str
    x: Array


class _Candidate(NamedTuple):
    remedy: str
    x: Array
    curve: bool


def missing_term(
    record: FitRecord, fit: Fit, sets: RowSets | None
) -> tuple[float, float, str] | None:
    """The share of the residual variance that the best term explains, p, and a remedy.

    The test allows for noise that is shared within `sets`. None means that the model
    has no term to bend or cross.
    """
    if not record.coefficients.of_columns:
        return None
    rows = some_rows(fit.n, _thresholds.CHECKED_ROWS)
    mains, present = _main_effects(record, rows)
    candidates = list(_candidates(record, mains))
    if not candidates:
        return None
    weights = fit.smoother.problem.weights
    root = np.ones((len(rows), 1)) if weights is None else np.sqrt(weights[rows, None])
    # Residuals that the model's columns can fit come from shrinkage, not from form.
    own = departures.orthonormal(present * root)
    z = np.hstack([c.x for c in candidates]) * root
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    z -= own @ (own.T @ z)
    whole = len(rows) == fit.n
    mz = fit.smoother.residualize(z) if whole else z
    if sets is not None and not whole:
        sets = sets.subset(np.bincount(rows, minlength=fit.n) > 0)
    e, m = fit.smoother.diagonals.e[rows], fit.smoother.diagonals.m[rows]
    edges = np.cumsum([0, *(c.x.shape[1] for c in candidates)])
    kinds, best = [c.curve for c in candidates], (0.0, np.inf, "")
    for candidate, part in zip(candidates, map(slice, edges, edges[1:]), strict=True):
        share, p = _added(e, m, z[:, part], mz[:, part], fit.known_scale, sets)
        p *= kinds.count(candidate.curve) * len(set(kinds))
        if (p, -share) < (best[1], -best[0]):
            best = share, p, candidate.remedy
    return best[0], min(best[1], 1.0), best[2]


def _main_effects(record: FitRecord, rows: Array) -> tuple[list[_Main], Array]:
    """The first term of each variable, and columns that the model spans."""
    sample = record.sample
    mains: dict[tuple[Any, ...], _Main] = {}
    present = [np.ones((len(rows), 1))]
    for term in sample.design.terms[:TERMS]:
        smooth, name = term.smooth, label(term.name)
        if smooth is None and term.columns.stop - term.columns.start <= _WIDEST:
            x = record.data.x.columns(term.columns)[rows]
        elif smooth and smooth.curved and len(smooth.factors) == 1:
            points = cast(FormulaDesign, sample.design).smooth_inputs(term)[0]
            x, name = sample.active(points)[rows], smooth.variables[0].name
        else:
            continue
        x = x[:, np.ptp(x, axis=0) > 0]
        present.append(x := (x - x.mean(axis=0)) / x.std(axis=0))
        inputs = tuple(sample.design.inputs(sample, term))
        if x.size and len(inputs) == 1:
            mains.setdefault(inputs, _Main(term, name, x))
    return list(mains.values()), np.hstack(present)


def _candidates(record: FitRecord, mains: list[_Main]) -> Iterator[_Candidate]:
    sample, formula = record.sample, record.sample.design.text is not None
    # The columns of an array are each a term of their own.
    terms = sample.design.terms if formula else []
    reads = {t.name: set(sample.design.inputs(sample, t)) for t in terms[:200]}
    for term, name, x in mains:
        if term.smooth or term.has_levels or x.shape[1] > 1 or len(np.unique(x)) < 3:
            continue
        if not formula:
            remedies = f"the square of {name}", f"the square and cube of {name}"
        elif record.model.kind == "gam" and len(np.unique(x)) >= 10:
            if any(t.smooth and reads.get(t.name) == reads[term.name] for t in terms):
                continue
            remedies = (f"s({name}) in place of {name}",) * 2
        else:
            base = name[1:] if name.startswith("I(") else name
            remedies = f"I({base}**2)", f"I({base}**2) + I({base}**3)"
        added = "" if " in place of " in remedies[0] else " added"
        yield _Candidate(remedies[0] + added, x**2, True)
        yield _Candidate(remedies[1] + added, np.hstack([x**2, x**3]), True)
    for a, b in itertools.combinations(mains, 2):
        if any(reads[a.term.name] | reads[b.term.name] <= r for r in reads.values()):
            continue
        product = (a.x[:, :, None] * b.x[:, None]).reshape(len(a.x), -1)
        yield _Candidate(_interaction(a, b, formula), product, False)


def _interaction(a: _Main, b: _Main, formula: bool) -> str:
    if not formula:
        return f"the product of {a.name} and {b.name} added"
    if a.term.smooth and b.term.smooth:
        return f"ti({a.name}, {b.name}) added"
    for curve, other in ((a, b), (b, a)):
        if curve.term.smooth and other.term.has_levels:
            return f"s({curve.name}, by={other.name}) in place of {curve.term.name}"
    return f"{a.name}:{b.name} added"


def _added(
    e: Array, m: Array, z: Array, mz: Array, known_scale: bool, sets: RowSets | None
) -> tuple[float, float]:
    """The share of the residuals that unpenalized columns z explain, and its p-value.

    F is deflated for noise that is uneven or dependent once z is in the model.
    """
    values, vectors = np.linalg.eigh(z.T @ mz)
    axes = vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
    u, scores, k = mz @ axes, e @ z @ axes, axes.shape[1]
    rest, pull = e - u @ scores, np.square(u).sum(axis=1)
    left = np.maximum(m - pull, 1e-8)  # the diagonal of I - H, once z is added
    df = float(left.sum())
    if not k or df < 3 or not e.any():
        return 0.0, 1.0
    scale = max(rest @ rest / df, 1e-12 * (e @ e) / df, float(known_scale))
    variance = max(scale, pull @ np.square(rest / left) / k)
    effect = 1.0
    if isinstance(sets, Groups):
        rho = departures.intraclass(rest, sets)
        if rho * (len(e) / len(sets) - 1) > 0.25:
            df = min(df, max(len(sets) - k - 2, 1))
            together = np.square(sets.totals(u)).sum() / pull.sum()
            effect = 1 + rho * max(together * len(sets) / df - 1, 0)
    else:
        order = sets.order if isinstance(sets, Windows) else slice(None)
        rho = departures.lag_one(rest[order]) * departures.lag_one(u[order]).max()
        effect = (1 + max(rho, 0)) / (1 - max(rho, 0))
    f = scores @ scores / k / variance / effect
    return max(float(1 - rest @ rest / (e @ e)), 0.0), float(special.fdtrc(k, df, f))
