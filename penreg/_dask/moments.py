"""A least-squares problem as a triangle, which can be added to that of other rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg._dask.design import RemoteDesign
from penreg._matrices.design import DesignMatrix, triangle
from penreg._solvers.dense.factor import Factor, factorize
from penreg._types import Array

# The keys of the saved format, each with the field that it holds.
_FIELDS = "n weight log_weights r origin sums intercept constants"
_SAVED = {key: key for key in _FIELDS.split()}


@dataclass(frozen=True)
class Moments:
    """`r` is the R of the whitened [X, y], taken about `origin`."""

    n: int
    weight: float
    log_weights: float
    r: Array
    origin: Array
    sums: Array  # X'w and y'w
    intercept: int | None
    constants: dict[int, float]

    @classmethod
    def of(
        cls, x: DesignMatrix, y: Array, weights: Array | None, intercept: int | None
    ) -> "Moments":
        w = np.ones(x.n) if weights is None else weights
        factor = factorize(x.whitened(weights, intercept), y)
        r = np.column_stack([factor.r, factor.z])
        r = np.vstack([r, np.append(np.zeros(x.p), np.sqrt(factor.rss))])
        origin = np.append(factor.design.centre, factor.level)
        if intercept is None:
            sums = np.append(x.transpose_times(w), w @ y)
        else:
            sums = origin * w.sum()
            sums[intercept] = w.sum()
        log_weights = 0.0 if weights is None else float(np.log(w).sum())
        return cls(
            x.n,
            float(w.sum()),
            log_weights,
            r,
            origin,
            sums,
            intercept,
            dict(factor.design.constants),
        )

    def saved(self) -> dict[str, Any]:
        return {key: getattr(self, field) for key, field in _SAVED.items()}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Moments":
        return cls(**{field: saved[key] for key, field in _SAVED.items()})

    def _about(self, origin: Array, j: int | None) -> Array:
        if j is None:
            return self.r
        return self.r - np.outer(self.r[:, j] / self.constants[j], origin - self.origin)

    def __add__(self, other: "Moments") -> "Moments":
        """About their common mean, so that columns far from zero keep their digits."""
        weight, j = self.weight + other.weight, self.intercept
        origin = self.origin + (other.origin - self.origin) * (other.weight / weight)
        return Moments(
            self.n + other.n,
            weight,
            self.log_weights + other.log_weights,
            triangle(self._about(origin, j), other._about(origin, j)),
            origin,
            self.sums + other.sums,
            j,
            {k: v for k, v in self.constants.items() if other.constants.get(k) == v},
        )

    def factor(self, intercept: int | None) -> Factor:
        """Centred about a free `intercept`, or not at all."""
        origin = np.zeros(len(self.origin))
        if intercept is not None:
            origin = (
                self.sums / self.weight
                if self.intercept is None
                else self.origin.copy()
            )
            origin[list(self.constants)] = list(self.constants.values())
            origin[intercept] = 0.0
        r = self._about(
            origin, intercept if self.intercept is None else self.intercept
        ).copy()
        if intercept is not None:
            r[:, [j for j in self.constants if j != intercept]] = 0.0
        r = triangle(r, np.zeros((len(origin), len(origin))))
        design = RemoteDesign(self.n, origin[:-1], intercept, self.constants)
        return Factor(
            design,
            np.empty(0),
            float(origin[-1]),
            r[:-1, :-1],
            r[:-1, -1],
            float(r[-1, -1] ** 2),
        )
