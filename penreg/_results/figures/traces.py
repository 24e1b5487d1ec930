"""What is traced along a path, for still and live plots alike."""

import numpy as np

from penreg._plots.inputs import Traces
from penreg._ranking import largest
from penreg._record.description import Description
from penreg._report.table import label
from penreg._results import along
from penreg._types import Array

MOST_TRACES = 30


def traced_sites(model: Description, x: Array) -> tuple[Array, str, list[str]]:
    """A few of a spline's points `x` to trace the fit at, with a title and names."""
    picks = np.linspace(0, len(x) - 1, 7).round().astype(int)
    points = np.unique(x[np.argsort(x[:, 0])[picks]], axis=0)
    names = [", ".join(f"{v:.4g}" for v in point) for point in points]
    where = ", ".join(map(label, model.sample.design.names))
    return points, f"Fit at some values of {where}", names


def traces(model: Description, lams: Array) -> Traces:
    """The largest slopes along a path; for a spline, the fit at a few of its points."""
    records = along.records(model, lams)
    if not model.coefficients.of_columns:
        points, what, names = traced_sites(model, model.data.x[:])
        values = np.array([record.predictor.at(points).value for record in records])
        return Traces(what, names, values)
    scaled = model.kind == "ridge"
    values = np.array([record.params_readout(scaled).value for record in records])
    slopes = np.arange(values.shape[1])
    if len(slopes) > 1:
        slopes = slopes[model.coefficients.slopes]
    shown = np.sort(slopes[largest(np.abs(values[:, slopes]).max(axis=0), MOST_TRACES)])
    what = "Coefficient" + " of scaled predictor" * scaled
    if len(shown) < len(slopes):
        what += f" ({len(shown)} largest)"
    names = list(map(label, model.coefficients.names[shown]))
    return Traces(what, names, values[:, shown])
