"""The influence of each row on the choice of lam."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penreg import _thresholds
from penreg._blocks import in_threads, slices
from penreg._diagnostics.cases import Cases
from penreg._fitting.fit import Fit
from penreg._progress import progress
from penreg._selection import curves, one_lam
from penreg._selection.fitter import Fitter
from penreg._solvers.protocol import Problem, Readout, Smoother, Totals
from penreg._types import Array


class Rechosen(NamedTuple):
    """The lam and edf that are chosen without each row.

    `band` is that fit's mean Bayesian variance at all n rows.
    """

    lam: Array
    edf: Array
    band: Array


def closed_form(problem: Problem, criterion: str) -> Rechosen:
    """Every row's deleted GCV or REML curve from the same few dozen fits."""
    n = problem.n

    def deleted(lam: float, full: Totals, which: Array | None) -> Array:
        cases = Cases(Fit(problem.at(lam)))
        _, m, g, _, e, _ = cases.smoother.diagonals
        rss, df = cases.sums_without()
        df, unit_leverage = np.maximum(df, one_lam.TINY**0.5), m == 0
        m = np.where(unit_leverage, 1.0, m)
        totals = Totals(
            rss, df, full.penalized_rss - e * e / m, full.log_det + np.log(m)
        )
        value = one_lam.objective(
            criterion, n - 1, problem.null_dim - unit_leverage, totals
        )
        if which is None:
            return value
        band = np.log(np.maximum(rss / df * (cases.fit.edf + g / m) / n, one_lam.TINY))
        return np.stack([value[which], cases.edf_without[which], band[which]])

    def evaluate(log_lams: Array, which: Array | None) -> Array:
        lams = np.exp(log_lams)
        totals = [Totals(*values) for values in zip(*problem.totals(lams), strict=True)]
        rows: list[Array] = []
        for part in progress(slices(len(lams), 16), "deleted criteria"):
            tasks = list(zip(lams[part], totals[part], strict=True))
            if n > _thresholds.THREADED_ROWS:
                rows += in_threads(lambda task: deleted(*task, which), tasks)
            else:
                rows += [deleted(*task, which) for task in tasks]
        return np.stack(rows, axis=-2)

    found = curves.minimize(evaluate, problem.log_range, problem.log_step)
    return Rechosen(np.exp(found.log_lam), found.values[1], np.exp(found.values[2]))


def by_refits(
    fitter: Fitter,
    smoother: Smoother,
    criterion: str,
    rows: Array,
    at_rows: Callable[[Smoother], Readout],
) -> Rechosen:
    """Choose lam again without each of `rows`, for criteria with no closed form."""
    weights = smoother.problem.weights
    lams, edfs, bands = [], [], []
    for row in progress(rows, "choosing lam again"):
        reduced = fitter.of(fitter.engine.subset(np.arange(smoother.problem.n) != row))
        refit, choice = reduced.solve(reduced.chosen(criterion))
        variance = Cases(refit).scale * at_rows(refit.smoother).posterior()
        lams.append(choice.lam)
        edfs.append(refit.edf)
        bands.append(np.mean(variance if weights is None else variance * weights))
    return Rechosen(np.array(lams), np.array(edfs), np.array(bands))
