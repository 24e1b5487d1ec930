"""The directions that no row informs, and an engine that fits all the others.

A penalty on one column of each such direction costs nothing, since the direction can
bring that column to zero. It so leaves every estimable function as it was.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import linalg, sparse

from penreg import _limits
from penreg._matrices.arrowhead import LevelDesign
from penreg._matrices.structured import StructuredDesign
from penreg._selection.engines import Engine, PenalizedLeastSquares
from penreg._selection.iterative import Iterative, for_penalties
from penreg._selection.one_lam import Choice
from penreg._selection.ridge import Shrinkage
from penreg._solvers.absorbed.smoother import AbsorbedProblem
from penreg._solvers.absorbed.solver import can_absorb
from penreg._solvers.hessian import NULL_EIGENVALUE
from penreg._solvers.null_space import CANCELLED, NullSpace
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._types import Array, Matrix
from penreg.errors import IdentifiabilityError


def _penalties(engine: Engine) -> tuple[Array, Array | None] | None:
    """The diagonal penalties as rows, and their rotation; None for a full spline."""
    if isinstance(engine, PenalizedLeastSquares):
        return engine.penalty.weights[None], engine.penalty.rotation
    if isinstance(engine, Iterative):
        return engine.penalties, engine.solver.total.rotation
    return None


def find(engine: Engine, choice: Choice) -> NullSpace | None:
    """The null space; None if it is empty, or columns are only nearly aliased."""
    data, found = engine.data, _penalties(engine)
    if found is None or not data.in_memory or not data.n:
        return None
    in_force = np.broadcast_to(choice.lam, len(found[0])) > 0
    penalty = Penalty(in_force @ found[0], found[1])
    absorbed = penalty.rotation is None and can_absorb(data.x)
    if not absorbed and data.x.p > _limits.SIDE:
        return None
    empty = (penalty.weights == 0) & (data.x.column_squares() == 0)
    empty &= penalty.rotation is None
    penalty = replace(penalty, weights=penalty.weights + empty)
    unit, norms, to_raw = (_by_levels if absorbed else _by_svd)(data, penalty)
    unit[np.abs(unit) < CANCELLED] = 0.0
    scaled = unit / norms[:, None]
    directions = to_raw @ scaled
    directions[np.abs(directions) < CANCELLED * (abs(to_raw) @ np.abs(scaled))] = 0.0
    if (intercept := data.free_intercept(penalty)) is not None:
        unit[intercept] = 0.0  # the solvers centre by it, so it stays free
    pivots = linalg.qr(unit.T, mode="r", pivoting=True)[1] if unit.size else []
    pinned = np.append(np.flatnonzero(empty), pivots[: unit.shape[1]]).astype(int)
    null_space = NullSpace(empty, directions, pinned)
    # A small singular value is not enough: the direction must vanish in each row.
    return null_space if len(pinned) and not null_space.hides(data.x).any() else None


def _by_svd(data: Observations, penalty: Penalty) -> tuple[Array, Array, Matrix]:
    """The null space of unit columns, their norms, and the map to coefficients."""
    factor, free = data.factor(penalty), penalty.weights == 0
    axes = np.eye(data.x.p) if penalty.rotation is None else penalty.rotation
    norms = np.sqrt(factor.column_norms**2 @ axes**2)
    norms[norms == 0] = 1.0
    _, values, vt = np.linalg.svd(factor.r @ axes[:, free] / norms[free])
    null = vt[np.count_nonzero(values > 1e-12) :].T
    unit = np.zeros((len(free), null.shape[1]))
    unit[free] = null
    return unit, norms, factor.design.centred(np.eye(len(free))) @ axes


def _by_levels(data: Observations, penalty: Penalty) -> tuple[Array, Array, Matrix]:
    """As `_by_svd`, from the Schur complement that is left by a large factor."""
    design = LevelDesign(cast(StructuredDesign, data.x), data.free_intercept(penalty))
    problem = AbsorbedProblem(design, data.response, data.weights, penalty.weights)
    hessian = problem.hessian(np.inf)
    values, vectors = hessian.spectrum
    norms = np.sqrt(hessian.gram.diagonal())
    norms[norms == 0] = 1.0
    rest = vectors[:, values < NULL_EIGENVALUE] / norms[design.others, None]
    unit = hessian.gram.joined(-hessian.ratios @ rest, rest) * norms[:, None]
    parts = design.parts(sparse.eye_array(data.x.p, format="csr"))
    order = np.argsort(np.r_[np.arange(data.x.p)[design.block], design.others])
    to_raw = sparse.hstack([sparse.csr_array(v) for v in parts], "csr")[:, order]
    return unit, norms, to_raw


def pinning(
    engine: Engine, choice: Choice, null_space: NullSpace
) -> tuple[Engine, Choice]:
    """An engine and a choice that give the same fit, with `null_space` held at zero."""
    data, found = engine.data, _penalties(engine)
    assert found is not None
    penalties, rotation = found
    lam = np.broadcast_to(choice.lam, len(penalties))
    # A penalty whose lam is zero gives way to one of the pinned columns alone.
    penalties, lam = penalties * (lam > 0)[:, None], np.where(lam > 0, lam, 1.0)
    sizes = data.x.column_squares()
    sizes = sizes if rotation is None else sizes @ rotation**2
    sizes = (
        np.where(sizes > 0, sizes, 1.0)[null_space.pinned] * data.total_weight / data.n
    )
    penalties[:, null_space.pinned] = sizes / np.clip(lam, 1e-12, 1e12)[:, None]
    fixed_lams = getattr(engine, "fixed_lams", None)
    if fixed_lams is not None:
        fixed_lams = np.where(np.isnan(fixed_lams), fixed_lams, lam)
    if isinstance(engine, Shrinkage) and choice.lam > 0:
        return engine.under(Penalty(penalties[0])), choice
    family = getattr(engine, "family", None)
    return (
        for_penalties(data, penalties, family, rotation, fixed_lams),
        replace(choice, lam=lam if len(lam) > 1 else float(lam[0]), factors=None),
    )


def identified(engine: Engine) -> tuple[Engine, NullSpace | None]:
    """An engine that fits at every lam > 0, and the null space that it pins."""
    if not engine.data.in_memory or _penalties(engine) is None:
        return engine, None
    try:
        _ = (
            engine.deviance
            if isinstance(engine, Iterative)
            else cast(PenalizedLeastSquares, engine).problem
        )
    except IdentifiabilityError:
        choice = Choice(np.nan_to_num(getattr(engine, "fixed_lams", 1.0), nan=1.0))
        if (found := find(engine, choice)) is None:
            raise
        return pinning(engine, choice, found)[0], found
    return engine, None
