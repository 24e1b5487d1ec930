"""The numbers behind the interactive page: a model at each stop of its slider."""

import numpy as np
import pandas as pd

from penreg._diagnostics import distances
from penreg._diagnostics.cases import Cases
from penreg._plots.inputs import LISTED, PageData
from penreg._ranking import largest
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._results import along
from penreg._results.figures.explorer_fit import FitReader
from penreg._selection import one_lam
from penreg._types import Array

_MOST_ROWS = 2_000  # with 61 stops, these take about 5 MB of the page


def page_data(model: Description) -> PageData:
    data, design = model.data, model.sample.design
    by_extent = model.shrinkage is not None and model.shrinkage.axes > 0
    stops, lams, start, chosen = _stops(model, by_extent)
    (first,) = along.records(model, lams[[start]])
    # Obenchain's measures need a least-squares fit of the user's own columns.
    obenchain = model.kind in ("ridge", "penalized") and first.baseline.exists
    plain = first.baseline.cases("") if obenchain else None
    rows = _shown_rows(model, lams, plain)
    fit = FitReader(first, rows)
    found = [_read(fit.read(r), rows, plain) for r in along.records(model, lams)]
    by_stop, by_row = (
        {key: np.array([stop[i][key] for stop in found]) for key in found[0][i]}
        for i in range(2)
    )
    return PageData(
        title=model.title,
        formula=design.text,
        n=len(data.y),
        exact=model.family is None,
        obenchain=obenchain,
        by_extent=by_extent,
        stops=stops,
        start=start,
        chosen=chosen,
        lams=_titled(model, by_stop.pop("lams")),
        by_stop=by_stop,
        by_row=by_row,
        labels=first.labels.of(rows),
        standardized_y=_standardized(first)[1][rows],
        response=model.sample.endog_name,
        fit=fit.views(lams),
    )


def _stops(model: Description, by_extent: bool) -> tuple[Array, Array, int, int]:
    """The slider's values, their lams, its first stop, and that of the chosen lam."""
    fitter, engine, problem = model.fitter, model.shrinkage, model.fitter.path.problem
    most = 60 if problem.n <= 100_000 else 24
    chosen = 1.0 if np.ndim(fitter.chosen().lam) else fitter.chosen().lam
    if engine is not None and by_extent:
        # Whole extents are among the stops, where there is room for them.
        each = next((k for k in (10, 4, 2, 1) if k * engine.axes <= most), 0)
        stops = np.linspace(0, engine.axes, (each * engine.axes or most) + 1)
        lams = np.array([engine.lam_for_extent(m) for m in stops])
        at = int(np.searchsorted(lams, chosen))
        if chosen not in lams:
            edf = fitter.path.edf(np.array([chosen]))[0]
            stops = np.insert(stops, at, max(problem.rank - edf, 0.0))
            lams = np.insert(lams, at, chosen)
        return stops, lams, 0 if problem.rank < problem.n else len(stops) // 2, at
    low, high = np.log10(one_lam.spanning(problem, 2))
    if not model.coefficients.of_columns:  # a spline's rough end would be all noise
        edf = max(4 * fitter.path.edf(np.array([chosen]))[0], 50)
        if edf < problem.rank - 1:
            low = np.log10(fitter.lam_for_edf(edf))
    if np.size(fitter.chosen().lam) > 1:
        # One straight term has a vast lam, which would stretch the slider for all.
        low, high = np.clip([low, high], -5, 8)
    centre = np.clip(np.log10(chosen), low, high)
    step = (high - low) / most
    start = round((centre - low) / step)
    stops = centre + step * (np.arange(most + 1) - start)
    lams = 10.0**stops
    lams[start] = chosen
    return stops, lams, start, start


def _titled(model: Description, lams: Array) -> pd.DataFrame:
    """The lams of each stop, with 0 and infinity in place of their stand-ins."""
    names = [f"lam of {v}" for v in model.lam_names] if model.kind == "gam" else ["lam"]
    ends = [lams <= one_lam.TINY, lams >= 1 / one_lam.TINY]
    return pd.DataFrame(np.select(ends, [0.0, np.inf], lams), columns=names)


def _measures(record: FitRecord, plain: Cases | None) -> tuple[Array, Array, float]:
    """Leverage ratios and residuals; Cook is ratio * resid^2 over the number."""
    cases = record.checked_cases
    if plain is None:
        ratio, resid, divisor = cases.odds, cases.standard_score, record.fit.edf or 1.0
    else:
        found = distances.obenchain(cases, plain)
        ratio, resid = found["leverage_ratio"], found["standard_resid"]
        divisor = plain.fit.edf
    # At the limit that stands for lam = 0, a leverage of 1 is missed by a hair.
    defined = ratio < 1 / np.finfo(float).eps
    return np.where(defined, ratio, np.nan), np.where(defined, resid, np.nan), divisor


def _shown_rows(model: Description, lams: Array, plain: Cases | None) -> Array:
    """All rows; or of many, those that are extreme at any stop, and a sample."""
    n = len(model.data.y)
    if n <= _MOST_ROWS:
        return np.arange(n)
    extremes = []
    for record in along.records(model, lams):
        ratio, resid, _ = _measures(record, plain)
        extremes.append(largest(ratio * resid**2, 2 * LISTED))
        extremes += [largest(ratio, 5), largest(np.abs(resid), 5)]
    kept = np.unique(np.concatenate(extremes))
    sample = np.random.default_rng(0).choice(n, _MOST_ROWS - len(kept), False)
    return np.union1d(kept, sample)


def _standardized(record: FitRecord) -> tuple[Array, Array, float, float]:
    data = record.data
    y = data.response if record.family is None else data.y
    weights = np.ones(len(y)) if data.weights is None else data.weights
    return distances.standardized(y - record.sample.active(record.resid), y, weights)


def _read(
    record: FitRecord, rows: Array, plain: Cases | None
) -> tuple[dict[str, object], dict[str, Array]]:
    composite, _, ridge, revised = _standardized(record)
    ratio, resid, divisor = _measures(record, plain)
    lam = record.choice.lam
    stop = {
        "lam": np.nan if np.ndim(lam) else lam,
        "lams": np.ravel(record.lam),
        "limit": np.all(lam == one_lam.TINY),
        "edf": record.fit.edf,
        "slope_ridge": ridge,
        "slope_vrr": revised,
        "divisor": divisor,
    }
    return stop, {
        "composite": composite[rows],
        "ratio": ratio[rows],
        "resid": resid[rows],
    }
