"""A penalty that leaves so little bias that bands cover."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from penreg._selection.engines import Engine
from penreg._selection.one_lam import Choice
from penreg._types import Array


class Curve(NamedTuple):
    """One smooth of an additive model."""

    columns: slice
    lams: Array  # the positions of its smoothing parameters


def generous(edf: float) -> float:
    """The edf to fit, for a curve whose best estimate has `edf` with its constant."""
    return max(1.75 * edf, edf + 3)


def each_curve(engine: Engine, best: Choice, curves: Sequence[Curve]) -> Choice:
    """Lower the lams of each smooth until it has its generous edf, or nearly all."""
    from scipy.optimize import brentq

    lam = np.array(best.lam, float, ndmin=1)

    def choice(values: Array) -> Choice:
        return Choice(
            values if np.ndim(best.lam) else float(values[0]),
            parameters=best.parameters,
        )

    def gap(log_factor: float, curve: Curve, target: float) -> float:
        trial = lam.copy()
        trial[curve.lams] *= np.exp(log_factor)
        return (
            engine.solve(choice(trial)).smoother.column_edf[curve.columns].sum()
            - target
        )

    curves = [curve for curve in curves if len(curve.lams)]
    edfs = engine.solve(best).smoother.column_edf
    targets = [
        min(generous(own.sum() + 1) - 1, 0.99 * len(own))
        for own in (edfs[curve.columns] for curve in curves)
    ]
    for _ in range(1 + (len(curves) > 1)):  # smooths trade a little edf
        for pair in zip(curves, targets, strict=True):
            low = 0.0
            while low > -40 and gap(low, *pair) < 0:
                low -= 4
            if -40 < low < 0:
                low = brentq(gap, low, low + 4, pair, xtol=1e-6)
            lam[pair[0].lams] *= np.exp(low)
    return choice(lam)
