"""The check that a refit solves the problem that another library solved.

With H the penalized information and d the difference of the two sets of coefficients,
d'Hd / scale is, to second order, how far their penalized deviance lies above its
minimum. Its root is the most model-based standard errors by which any linear function
of the coefficients differs. Omitting a share f of the rows gives about sqrt(f * edf).
"""

from typing import Any, Literal

import numpy as np
from scipy import sparse

from penreg._arguments import warn
from penreg._matrices.structured import StructuredDesign
from penreg._results.base import Results
from penreg._types import Array, Matrix
from penreg.errors import ConvergenceWarning, DataError

Rule = Literal["gradient", "lsqr", "cg", "sag", "liblinear"]

# The standard errors by which a direct and an iterative solver may always differ.
_DIRECT, _ITERATIVE = 1e-4, 1e-2
# A solver that met its stopping rule earns a warning beyond this many standard errors.
_NOTABLE = 0.1
# A stopping rule is met only roughly when it is checked afresh, from the coefficients.
_SLACK = 3.0


def check_agreement(
    res: Results[Any],
    params: Array,
    penalty: Array | float = 0.0,
    *,
    tol: float | None = None,
    rule: Rule | None = None,
    converged: bool = True,
    centred: bool = False,
    eps: float = float(np.finfo(float).eps),
    causes: str = "the data or the weights are not those that it was fitted to",
) -> None:
    """Raise unless `params` minimize the objective of `res`, as far as a solver can.

    `params` multiply the columns of ``res.model.exog``, and the objective is the
    deviance plus ``sum(penalty * params**2)``. `tol` is None for a direct solver. An
    iterative one that `converged` may lie far from the optimum if its stopping `rule`
    holds on these data, and the user is warned if the gap matters. One that `centred`
    the data got its intercept exactly, so its residuals must still sum to zero. `eps`
    is the precision that the solver worked in, and `causes` says what else may explain
    a disagreement.
    """
    model, family = res.model, res._record.family
    x, y, w = res._record.sample.matrix, model.endog, model.weights
    x = x.sparse() if isinstance(x, StructuredDesign) else x
    params = np.asarray(params, float)
    ours = res.predict(which="linear").to_numpy()
    theirs = x @ params + (0.0 if model.offset is None else model.offset)
    with np.errstate(all="ignore"):
        if family is None:
            gap, score, information = theirs - ours, w * (y - theirs), w
        else:
            link = family.link
            mean, their_mean = link.inverse(ours), link.inverse(theirs)
            gap = their_mean - mean
            score = family.score(y, their_mean, w)[0] * link.slope(theirs)
            information = family.score(y, mean, w)[1] * link.slope(ours) ** 2
            # A mean that has rounded to an end of its range carries no information.
            information = np.where(np.isfinite(information), information, 0.0)
            score = np.where(their_mean == y, 0.0, score)
        # Only unpenalized coefficients can be aliased, and so NaN.
        shift = params - np.nan_to_num(res.params.to_numpy())
        excess = information @ (theirs - ours) ** 2 + np.sum(penalty * shift**2)
        rounding = information @ (100 * eps * (abs(x) @ np.abs(params))) ** 2
        distance = np.sqrt(excess / res.scale)
    if excess <= rounding or distance <= (_DIRECT if tol is None else _ITERATIVE):
        return
    how_far = (
        f"fitted means differ by up to {np.abs(gap[w > 0]).max():.3g} in the "
        f"response's units, and estimates by up to {distance:.3g} standard errors"
    )
    # The gradient of the intercept shows wrong data where loose slopes would hide them.
    allowed = _DIRECT**2 * res.scale + rounding
    balanced = not centred or score.sum() ** 2 <= allowed * information.sum()
    if tol is not None and rule is not None and converged and balanced:
        gradient = x.T @ score - penalty * params
        if _stops(rule, _SLACK * tol, gradient, x, y, w, params, score):
            if distance <= _NOTABLE:
                return
            warn(
                f"The original solver met its tolerance of {tol:g} short of the "
                f"optimum: {how_far}. These results are those of the exact optimum. A "
                "smaller tol, or scaled columns, would bring the original closer. This "
                "far from the optimum, slightly different data could go unnoticed.",
                ConvergenceWarning,
            )
            return
    if not converged:
        causes = (
            f"its solver did not converge, so allow it more iterations; or {causes}"
        )
    elif tol is not None:
        causes += "; or its solver stopped early, so fit it with a smaller tolerance"
    if not res.converged:
        causes = "the refit did not converge, as when a predictor separates the classes"
    raise DataError(
        f"The refit does not agree with the original fit: {how_far}. Probably {causes}."
    )


def _stops(
    rule: Rule,
    tol: float,
    gradient: Array,
    x: Matrix,
    y: Array,
    w: Array,
    params: Array,
    score: Array,
) -> bool:
    """Whether a solver would stop at this gradient of half the penalized deviance."""
    if rule == "gradient":  # Newton and quasi-Newton methods, on the mean loss
        return bool(np.abs(gradient).max() <= tol * w.sum())
    if (
        rule == "liblinear"
    ):  # against the gradient at zero, times the rarer class's share
        start = np.linalg.norm(x.T @ (w * (y - 0.5))) * min(y.mean(), 1 - y.mean())
        return bool(np.linalg.norm(gradient) <= tol * start)
    squares = x.multiply(x) if sparse.issparse(x) else x * x
    if rule == "sag":
        # An epoch moves the coefficients by the gradient over the largest squared row.
        longest = (w * (squares @ np.ones(x.shape[1]))).max()
        # Each coefficient also wanders by that much, which its own curvature magnifies.
        reach = (longest + squares.T @ w) * np.abs(params).max()
        return bool((np.abs(gradient) <= tol * reach).all())
    means = x.T @ w / w.sum()
    spread = squares.T @ w - w.sum() * means**2
    if (spread <= 1e-12 * w.sum() * means**2).any():  # an intercept, so they centre
        y = y - w @ y / w.sum()
    else:
        spread = squares.T @ w
    right = np.linalg.norm(x.T @ (w * y))
    if rule == "cg":  # the residual of the normal equations, against their right side
        return bool(np.linalg.norm(gradient) <= tol * right)
    residual = np.linalg.norm(score[w > 0] / np.sqrt(w[w > 0]))
    return bool(np.linalg.norm(gradient) <= tol * np.sqrt(spread.sum()) * residual)
