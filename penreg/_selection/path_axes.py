"""One set of axes for a whole least-squares path: ``H(t) = U diag(factors(t)) U'``."""

from dataclasses import replace

import numpy as np

from penreg._selection.fitter import Fitter
from penreg._selection.iterative import Iterative
from penreg._solvers.dense.decompose import decompose
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.protocol import Problem
from penreg._types import Array

_DECADES = 2.5  # of lam, between the fits from which a spline's axes are found


def dense_problem(fitter: Fitter) -> DenseProblem | None:
    """The problem whose lam is the path's t; None for a full smoothing spline.

    The part of the penalty that t does not scale joins the design as further rows.
    """
    engine, path = fitter.engine, fitter.path
    if not isinstance(engine, Iterative):
        return path.problem if isinstance(path.problem, DenseProblem) else None
    held, whole = (np.atleast_1d(path.choice(t).lam) for t in (0.0, 1.0))
    moving = np.subtract(whole, held, np.zeros(len(held)), where=whole != held)
    held = np.minimum(held, 1e100) @ engine.penalties
    total = engine.solver.total
    factor, rows = engine.data.factor(total), np.diag(np.sqrt(held))[held > 0]
    factor = replace(
        factor,
        triangle=np.vstack([factor.r, rows]),
        z=np.append(factor.z, np.zeros(len(rows))),
    )
    penalty = replace(total, weights=moving @ engine.penalties)
    return decompose(factor, penalty, engine.data.names)


def spline_axes(problem: Problem, x: Array, lams: Array) -> tuple[Array, Array]:
    """Each axis at the distinct values of x, and the factors at each of the lams.

    One hat matrix blurs the axes that it hardly shrinks, and those that it removes.
    A sum of hat matrices along the path has the same axes, and tells them all apart.
    """
    sites, site = np.unique(x, return_inverse=True)
    root = np.sqrt(np.bincount(site, problem.weights))[:, None]
    logs = np.log10(lams)
    anchors = np.linspace(logs.min(), logs.max(), int(np.ptp(logs) / _DECADES) + 2)
    hats = [
        root * problem.at(10**a).readout(sites[:, None]).posterior(True) * root.T
        for a in anchors
    ]
    axes = np.linalg.eigh(np.sum(hats, axis=0))[1]
    known = np.clip([(axes * (hat @ axes)).sum(axis=0) for hat in hats], 0, 1)
    nearest = np.abs(logs[:, None] - anchors).argmin(axis=1)
    known, ratio = known[nearest], 10 ** (logs - anchors[nearest])[:, None]
    return axes / root, known / (known + ratio * (1 - known))
