"""REML, GCV and Cp as functions of several log lams, with their derivatives.

Penalty k is diagonal, so ``parts[k] = lam[k] * penalties[k]`` is both its share of
the total and the derivative of the total in log lam[k].
"""

from typing import Any

import numpy as np

from penreg._fitting.irls import Deviance
from penreg._lazy import cached_property
from penreg._solvers.deviance import Solution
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

    def _sum(self, each: Array) -> Any:
        """The sum over the coefficients (the last axis), with their multiplicities."""
        return (each * self.model.counts).sum(axis=-1)

    @cached_property
    def b_slopes(self) -> Array:
        """The derivative of b in each log lam, as rows."""
        return -self.fit.hessian.solve((self.parts * self.fit.b).T).T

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
        """The Hessian that steers Newton's method. It need not be exact."""
        return self.hessian()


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
        prior = self._sum(np.log(self._positive))
        return float(self._restricted[0] + self.fit.hessian.log_det - prior)

    @property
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
        traces = self._sum(self.parts * self.fit.hessian.inverse.diagonal())
        return self._roughness + traces - self._sum(self._shares)

    @cached_property
    def gradient(self) -> Array:
        trace_gradient = self.model.trace_gradient(
            self.fit, self.fit.hessian.inverse, observed=True
        )
        return self._fixed_weight_gradient + self.b_slopes @ trace_gradient

    def hessian(self) -> Array:
        return (
            self._working_hessian() if self.model.fixed_weights else super().hessian()
        )

    def search_hessian(self) -> Array:
        return self._working_hessian() if self.model.large else self.hessian()

    def _working_hessian(self) -> Array:
        """The Hessian with the weights held, which is exact for least squares."""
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
        return hessian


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
        return max(float(unpenalized_df + shrunk), 1e-12)

    def _score(self) -> float:
        deviance = max(self.fit.deviance, 1e-300)
        return self.model.n * float(np.log(deviance) - 2 * np.log(self.df_resid))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The gradients of the deviance and of the edf, in the log lams."""
        middle = self._hessian.sandwich(self.penalty)
        trace_gradient = self.model.trace_gradient(self.fit, middle, observed=False)
        own = middle.diagonal() - self._hessian.inverse.diagonal()
        edf = self._sum(self.parts * own) + self.b_slopes @ trace_gradient
        return -2 * self.b_slopes @ (self.penalty * self.fit.b), edf

    @property
    def gradient(self) -> Array:
        deviance, edf = self._slopes
        relative = deviance / max(self.fit.deviance, 1e-300)
        return self.model.n * (relative + 2 * edf / self.df_resid)


class Cp(Gcv):
    """deviance / scale + 2 edf, with the scale held; at scale 1, mgcv's UBRE."""

    def _score(self) -> float:
        return self.fit.deviance / self.scale + 2 * (self.model.n - self.df_resid)

    @property
    def gradient(self) -> Array:
        deviance, edf = self._slopes
        return deviance / self.scale + 2 * edf
