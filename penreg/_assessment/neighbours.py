"""Look for noise that is shared by rows with tied or nearby predictors."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _thresholds
from penreg._assessment import departures
from penreg._assessment.predictors import TERMS, some_rows
from penreg._data import columns
from penreg._fitting.fit import Fit
from penreg._formulas.design import FormulaDesign
from penreg._matrices.sets import Groups
from penreg._ranking import largest
from penreg._record.record import FitRecord
from penreg._types import Array

_FEWEST_CLUSTERS = 8  # fewer values are a scale or a dose, and too few to leave out
_NEAREST = 4


class Shared(NamedTuple):
    """The correlation of residuals that are close in the variables `names`."""

    size: float
    p_value: float
    names: list[Any]
    groups: Groups | None = None  # the rows that are tied


def clusters(record: FitRecord, fit: Fit) -> Shared | None:
    """The ties under which residuals are most alike, or None if there are no ties."""
    ties = _ties(record)
    if not ties:
        return None
    test, found = departures.LinkedRows(fit), []
    for names, groups in ties.items():
        found.append(Shared(*test.in_groups(groups), list(names), groups))
    return _strongest(found)


def _strongest(found: list[Shared]) -> Shared:
    best = min(found, key=lambda shared: (shared.p_value, -shared.size))
    return best._replace(p_value=min(best.p_value * len(found), 1.0))


def _ties(record: FitRecord) -> dict[tuple[Any, ...], Groups]:
    """The rows by each numeric predictor that has ties, and by all of those at once."""
    sample, n = record.sample, record.fit.n
    rows = some_rows(n, 5 * _thresholds.CHECKED_ROWS)
    numeric: dict[Any, columns.Column] = {}
    factors: set[Any] = set()
    for term in sample.design.terms[:TERMS]:
        inputs = sample.design.inputs(sample, term)
        numeric.update(inputs)
        if len(inputs) == 1 and (
            term.has_levels or (term.smooth and term.smooth.random)
        ):
            factors.update(inputs)
    codes = {
        (name,): pd.factorize(column, sort=True)[0]
        for name, column in numeric.items()
        if name not in factors
        and not columns.is_text(column[rows])
        and len(pd.unique(column[rows])) < len(rows) * (1 - 0.2 * len(rows) / n)
    }
    if len(codes) > 1:
        joint = np.zeros(n, int)
        for code in codes.values():
            joint = pd.factorize(joint * (code.max() + 1) + code)[0]
        if joint.max() > max(code.max() for code in codes.values()):
            codes[tuple(name for (name,) in codes)] = joint
    return {
        names: Groups(code, pd.RangeIndex(code.max() + 1))
        for names, code in codes.items()
        if (np.bincount(code) > 1).sum() >= _FEWEST_CLUSTERS
    }


def follows_a_curve(fit: Fit, groups: Groups) -> bool:
    """Whether the mean residuals of consecutive groups are alike, as in lack of fit."""
    means = groups.totals(fit.pearson) / np.sqrt(groups.sizes)
    return bool(departures.lag_one(means) > 0.1)


def spatial(record: FitRecord, fit: Fit) -> Shared | None:
    """The correlation of neighbours under a surface, or None if there is no surface."""
    surfaces = _surfaces(record)
    if not surfaces:
        return None
    test = departures.LinkedRows(fit)
    return _strongest(
        [Shared(*test.on_graph(_nearest(x)), list(k)) for k, x in surfaces.items()]
    )


def _surfaces(record: FitRecord) -> dict[tuple[Any, ...], Array]:
    """The points of the first few smooths of several variables, by their names."""
    sample, x = record.sample, record.data.x
    if not record.coefficients.of_columns:
        return {tuple(sample.design.names): x.columns(slice(None))} if x.p > 1 else {}
    terms = {
        tuple(v.name for v in term.smooth.inputs.variables if v.levels is None): term
        for term in sample.design.terms
        if term.smooth and term.smooth.curved
    }
    return {
        names: sample.active(cast(FormulaDesign, sample.design).smooth_inputs(term)[0])
        for names, term in [(k, t) for k, t in terms.items() if len(k) > 1][:3]
    }


def _nearest(x: Array) -> sparse.csr_array:
    """The graph that joins each point to its nearest neighbours.

    Of many points it takes a strip, since a random sample would part the neighbours.
    """
    from scipy.spatial import KDTree

    n, most = len(x), _thresholds.CHECKED_ROWS
    scattered = x[some_rows(n, most)]
    middle = np.median(scattered[:, 0])
    rows = np.arange(n) if n <= most else np.sort(largest(-abs(x[:, 0] - middle), most))
    unit = np.where(np.ptp(scattered, axis=0) > 0, scattered.std(axis=0), 1.0)
    points = x[rows] / unit
    near = KDTree(points).query(points, _NEAREST + 1)[1]
    i, j = rows.repeat(_NEAREST + 1), rows[near.ravel()]
    graph = sparse.csr_array((np.ones((i != j).sum()), (i[i != j], j[i != j])), (n, n))
    return graph.maximum(graph.T)
