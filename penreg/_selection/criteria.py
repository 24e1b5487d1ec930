"""REML, GCV and Cp as functions of several log lams, with their derivatives.

Penalty k is diagonal, so ``parts[k] = lam[k] * penalties[k]`` is both its share of
the total and the derivative of the total in log lam[k].
"""

from typing import Any

import numpy as np

from penreg._fitting.irls import Deviance, Irls
from penreg._lazy import cached_property
from penreg._solvers.deviance import Solution, Sweep
from penreg._solvers.hessian import PenalizedHessian
from penreg._types import Array


class Criterion:
    """The fit at some log lams. Subclasses score it, in units of -2 log likelihood."""

    def __init__(
        self,
        model: Deviance,
        log_lam: Array,
        start: Solution | None = None,
        scale: float = 1.0,
    ):
        self.model, self.log_lam, self.scale = model, log_lam, scale
        self.parts = np.exp(log_lam)[:, None] * model.penalties
        self.penalty = self.parts.sum(axis=0) + model.floor
        self.fit = model.solve(self.penalty, start)

    def moved(self, log_lam: Array) -> "Criterion":
        """The criterion at other log lams, with this solution as a warm start."""
        return type(self)(self.model, log_lam, self.fit, self.scale)

    @cached_property
    def value(self) -> float:
        return self._score() if self.fit.converged else np.inf

    def _score(self) -> float:
        raise NotImplementedError

    def _scores(self, sweep: Sweep) -> Array:
        """`_score` at each point of a line."""
        raise NotImplementedError

    @property
    def dense(self) -> bool:
        return isinstance(self.fit.hessian, PenalizedHessian)

    def along(self, moving: Array, shifts: Array) -> Array:
        """The values as each of `shifts` is added to the log lams that are `moving`.

        The model must be one of least squares.
        """
        if not self.dense:
            lines = self.log_lam + shifts[:, None] * moving
            return np.array([self.moved(log_lam).value for log_lam in lines])
        return self._scores(Sweep(self.fit, moving @ self.parts, np.exp(shifts)))

    @cached_property
    def working(self) -> "Criterion":
        """A likelihood's criterion on its working model, which needs no more passes.

        Under a canonical link the two have the same gradient here.
        """
        assert isinstance(self.model, Irls)
        model = self.model.working(self.fit, pearson=False)
        model.tilt = self._tilt
        return type(self)(model, self.log_lam, None, self.scale)

    @property
    def _tilt(self) -> Array:
        """The gradient in b of the criterion's trace, which moves with the weights."""
        raise NotImplementedError

    def _sum(self, each: Array) -> Any:
        """The sum over the coefficients (the last axis), with their multiplicities."""
        counts = self.model.counts
        return each.sum(axis=-1) if isinstance(counts, float) else each @ counts

    @cached_property
    def shrunk(self) -> Array:
        """The degrees of freedom that each penalty takes away."""
        return self._sum(self.parts * self.fit.hessian.inverse.diagonal())

    @cached_property
    def b_slopes(self) -> Array:
        """The derivative of b in each log lam, as rows."""
        return -self.fit.hessian.solve((self.parts * self.fit.b).T).T

    def _b_bends(self, v: Array) -> Array:
        """The Hessian of v'b in the log lams, with the weights held."""
        half = self.parts * self.fit.hessian.solve(v) @ self.b_slopes.T
        return np.diag(self.b_slopes @ v) - half - half.T

    @property
    def gradient(self) -> Array:
        raise NotImplementedError

    def hessian(self) -> Array:
        """The Hessian in the log lams, by differences of the exact gradient."""
        steps = 1e-4 * np.eye(len(self.log_lam))
        rows = np.array([self.moved(self.log_lam + s).gradient for s in steps])
        rows = (rows - self.gradient) / 1e-4
        return (rows + rows.T) / 2

    def search_hessian(self) -> Array:
        """The Hessian with the weights held, which is exact for least squares."""
        raise NotImplementedError


class Reml(Criterion):
    """The restricted likelihood; Laplace's approximation for other families."""

    @cached_property
    def _null_dim(self) -> int:
        """The dimension of the penalty's null space."""
        return self.model.projected + int(self._sum(self.penalty == 0))

    @cached_property
    def _restricted(self) -> tuple[float, float]:
        penalized = self.fit.deviance + float(self.penalty @ self.fit.b**2)
        return self.model.restricted(penalized, self._null_dim)

    def _score(self) -> float:
        rest = self.model.drift(self.fit.b) - self._sum(np.log(self._positive))
        return float(self._restricted[0] + self.fit.hessian.log_det + rest)

    def _scores(self, sweep: Sweep) -> Array:
        prior = np.log(sweep.penalty[:, self.penalty > 0]).sum(axis=1)
        penalized: Any = sweep.penalized  # least squares takes an array here
        fitted = self.model.restricted(penalized, self._null_dim)[0]
        return fitted + sweep.log_det + self.model.drift(sweep.b) - prior

    @cached_property
    def _positive(self) -> Array:
        return np.where(self.penalty > 0, self.penalty, 1.0)

    @cached_property
    def _shares(self) -> Array:
        """The derivative of the log of each coefficient's penalty, in each log lam."""
        return self.parts / self._positive

    @cached_property
    def _roughness(self) -> Array:
        """lam_k b'S_k b / scale, for each penalty S_k."""
        return self.parts @ self.fit.b**2 / self._restricted[1]

    @cached_property
    def _fixed_weight_gradient(self) -> Array:
        return self._roughness + self.shrunk - self._sum(self._shares)

    @cached_property
    def _tilt(self) -> Array:
        inverse = self.fit.hessian.inverse
        return self.model.trace_gradient(self.fit, inverse, observed=True)

    @cached_property
    def gradient(self) -> Array:
        return self._fixed_weight_gradient + self.b_slopes @ self._tilt

    def hessian(self) -> Array:
        return self.search_hessian() if self.model.fixed_weights else super().hessian()

    def search_hessian(self) -> Array:
        scale = self._restricted[1]
        hessian = (
            np.diag(self._fixed_weight_gradient)
            + 2 * self.b_slopes @ (self.parts * self.fit.b).T / scale
            - self.fit.hessian.pair_traces(self.parts)
            + self._shares * self.model.counts @ self._shares.T
        )
        if scale != 1:
            df = self.model.n - self._null_dim
            hessian -= np.outer(self._roughness, self._roughness) / df
        return hessian + self._b_bends(self._tilt) if self._tilt.any() else hessian


class Gcv(Criterion):
    """n log(deviance / (n - edf)^2)."""

    @cached_property
    def _hessian(self) -> Any:
        return self.model.expected(self.fit)

    @cached_property
    def df_resid(self) -> float:
        unpenalized_df = (
            self.model.n - self.model.projected - self._sum(np.ones_like(self.penalty))
        )
        shrunk = self._sum(self.penalty * self._hessian.inverse.diagonal())
        drift = self.model.drift(self.fit.b)
        return max(float(unpenalized_df + shrunk - drift), 1e-12)

    def _of(self, deviance: Any, df_resid: Any) -> Any:
        """The criterion as a function of the deviance and of n - edf."""
        deviance = np.maximum(deviance, 1e-300)
        return self.model.n * (np.log(deviance) - 2 * np.log(df_resid))

    @property
    def _partials(self) -> tuple[Array, Array]:
        """The first and second derivatives of `_of`, in the deviance and the edf."""
        sizes = np.array([max(self.fit.deviance, 1e-150), self.df_resid])
        first = self.model.n * np.array([1, 2]) / sizes
        return first, first / sizes * [-1, 1]

    def _score(self) -> float:
        return float(self._of(self.fit.deviance, self.df_resid))

    def _scores(self, sweep: Sweep) -> Array:
        edf = self.model.projected + sweep.edf + self.model.drift(sweep.b)
        return self._of(sweep.deviance, np.maximum(self.model.n - edf, 1e-12))

    @cached_property
    def _middle(self) -> Any:
        return self._hessian.sandwich(self.penalty)

    @cached_property
    def _tilt(self) -> Array:
        return self.model.trace_gradient(self.fit, self._middle, observed=False)

    @cached_property
    def _fixed_weight_edf_slopes(self) -> Array:
        own = self._middle.diagonal() - self._hessian.inverse.diagonal()
        return self._sum(self.parts * own)

    @cached_property
    def _slopes(self) -> Array:
        """The gradients of the deviance and of the edf in the log lams, as rows."""
        edf = self._fixed_weight_edf_slopes + self.b_slopes @ self._tilt
        return np.array([-2 * self.b_slopes @ (self.penalty * self.fit.b), edf])

    @cached_property
    def gradient(self) -> Array:
        return self._partials[0] @ self._slopes

    def search_hessian(self) -> Array:
        if not self.dense:  # the traces below need more of A^-1 than its arrowhead
            return (self if self.model.fixed_weights else self.working).hessian()
        (first, second), slopes = self._partials, self.b_slopes
        inverse, parts = self._hessian.inverse, self.parts
        deviance = 2 * slopes @ self.fit.hessian.gram @ slopes.T
        edf = 2 * parts @ (inverse * (inverse - self._middle)) @ parts.T
        through_b = first[1] * self._tilt - 2 * first[0] * self.penalty * self.fit.b
        return (
            first[0] * deviance
            + first[1] * (edf + np.diag(self._fixed_weight_edf_slopes))
            + self._b_bends(through_b)
            + self._slopes.T * second @ self._slopes
        )


class Cp(Gcv):
    """deviance / scale + 2 edf, with the scale held; at scale 1, mgcv's UBRE."""

    def _of(self, deviance: Any, df_resid: Any) -> Any:
        return deviance / self.scale + 2 * (self.model.n - df_resid)

    @property
    def _partials(self) -> tuple[Array, Array]:
        return np.array([1 / self.scale, 2]), np.zeros(2)
