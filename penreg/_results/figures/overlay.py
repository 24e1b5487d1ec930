"""The numbers behind the plot of a fit with and without some rows."""

from typing import Any

import numpy as np

from penreg import _limits
from penreg._arguments import listing
from penreg._diagnostics import inference
from penreg._plots import overlay
from penreg._plots.inputs import Curves
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._report.table import label
from penreg._results.figures import curves, terms
from penreg._results.figures.rows import drawn
from penreg._types import Array

_MOST_LINES = 30


def both(
    full: FitRecord,
    reduced: FitRecord,
    rows: Array,
    alpha: float,
    fig: Any,
    hidden: Array | None = None,
) -> Any:
    """If some coefficients are `hidden`, being undetermined, it draws the others."""
    records = full, reduced
    without = f"without {listing([label(v) for v in full.labels.index[rows]], 4)}"
    names = [
        f"{name}: edf {r.fit.edf:.2f}"
        + (
            f", lam {r.lam:.3g}"
            if np.ndim(r.lam) == 0 and not full.model.shrinkage
            else ""
        )
        for name, r in zip(("all rows", without.replace("'", "")), records, strict=True)
    ]
    gone = np.isin(full.sample.active(np.arange(full.labels.n)), rows)
    note = curves.band_name(full, curves.Coverage(alpha))
    if hidden is None and (found := curves.one_predictor(full)):
        name, x, at, exog = found
        frames = [
            curves.summary_at(r, exog, curves.Coverage(alpha), False) for r in records
        ]
        shape = Curves(curves.axis_of(full, name), [(None, at, f) for f in frames], x)
        return overlay.fit(drawn(full), shape, full.data.y, gone, names, note, fig)
    panels: dict[str, Curves] = {}
    for term in (
        full.sample.design.terms if full.model.kind == "gam" and hidden is None else []
    ):
        if term.smooth and terms.drawable(full, term) and len(panels) < _limits.PANELS:
            first, second = (
                terms.term_shape(r, term, curves.Coverage(alpha)) for r in records
            )
            if isinstance(first, Curves) and isinstance(second, Curves):
                panels[term.name] = first._replace(lines=first.lines + second.lines)
    if panels:
        return overlay.terms(panels, names, note, fig)
    if full.coefficients.of_columns:
        readouts, index = [r.params for r in records], full.coefficients.names
    else:
        exog, index = full.sample.points, full.labels.index
        readouts = [r.predictor.at(exog) for r in records]
    errors = [np.sqrt(r.variance(v)) for r, v in zip(records, readouts, strict=True)]
    unit = np.where(errors[0] > 0, errors[0], 1.0)
    moves = np.abs(readouts[0].value - readouts[1].value) / unit
    known = np.arange(len(moves)) if hidden is None else np.flatnonzero(~hidden)
    shown = known[np.sort(largest(moves[known], _MOST_LINES))]
    # Fitted values are far from zero, so they are shown about the full fit's.
    origin = 0.0 if full.coefficients.of_columns else readouts[0].value
    series = {
        name: (
            ((v.value - origin) / unit)[shown],
            (inference.critical(alpha, r.df(v)) * error / unit)[shown],
        )
        for name, r, v, error in zip(names, records, readouts, errors, strict=True)
    }
    what = "Coefficient" if full.coefficients.of_columns else "Move of the fitted value"
    text = f"{100 * (1 - alpha):g}% {full.cov_type} intervals"
    return overlay.intervals(
        index[shown], series, f"{what}, in standard errors of the full fit", text, fig
    )
