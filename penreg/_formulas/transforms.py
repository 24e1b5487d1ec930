"""R's poly, ns and cut. They learn from the fitted rows, by patsy's protocol."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg import _limits
from penreg._arguments import integer
from penreg._types import Array


class _StatefulTransform:
    """A patsy stateful transform that collects all chunks' values for `learn`."""

    def __init__(self) -> None:
        self._seen: list[Array] = []

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        self._seen.append(np.asarray(x, float))
        self._given = args, kwargs

    def memorize_finish(self) -> None:
        x, self._seen = np.concatenate(self._seen), []
        self.learn(x[np.isfinite(x)], *self._given[0], **self._given[1])

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return self.apply(np.asarray(x, float))

    learn: Callable[..., None]
    apply: Callable[[Array], Any]


class Poly(_StatefulTransform):
    """Polynomials that are orthonormal on the fitted rows, or `raw` powers."""

    def learn(self, x: Array, degree: Any = 1, raw: bool = False) -> None:
        if np.ndim(degree):
            raise ValueError("it takes one variable. Write poly(x, 2) * poly(z, 2).")
        self._degree, self._raw = integer("The degree of poly", degree, 1), raw
        if not raw and self._degree >= len(np.unique(x)):
            raise ValueError(
                "the degree must be less than the number of distinct values."
            )
        self._mean, self._size, self._steps = x.mean(), len(x) ** -0.5, []
        x, before, now, norm = x - self._mean, 0 * x, np.full(len(x), self._size), 0.0
        for _ in range(0 if raw else self._degree):  # the three-term recurrence
            centre = x * now @ now
            following = (x - centre) * now - norm * before
            norm = float(np.linalg.norm(following))
            before, now = now, following / norm
            self._steps.append((centre, norm))

    def apply(self, x: Array) -> Array:
        if self._raw:
            return np.vander(x, self._degree + 1, True)[:, 1:]
        found, last = [np.zeros(len(x)), np.full(len(x), self._size)], 0.0
        for centre, norm in self._steps:
            found.append(
                ((x - self._mean - centre) * found[-1] - last * found[-2]) / norm
            )
            last = norm
        return np.column_stack(found[2:])


class NaturalSpline(_StatefulTransform):
    """A natural cubic spline's basis, which is linear beyond its boundary knots."""

    def learn(
        self,
        x: Array,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        boundary_knots: Any = None,
    ) -> None:
        from scipy.interpolate import BSpline

        low, high = self._ends = (
            (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        )
        if knots is None:
            least = 1 + intercept
            count = 0 if df is None else integer("df in ns", df, least) - least
            knots = np.quantile(
                x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1]
            )
        knots = np.r_[low, np.sort(np.ravel(knots)), high]
        if min(knots[1] - low, high - knots[-2]) <= 0:
            raise ValueError(
                "its knots must lie inside the range. Lower df, or give knots."
            )
        knots = np.pad(knots, 3, mode="edge")
        every = np.eye(len(knots) - 4)[:, int(not intercept) :]
        second_derivatives = BSpline(knots, every, 3)([low, high], nu=2)
        # A natural spline has zero second derivative at both boundary knots.
        natural = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]
        self._spline = knots, every @ natural, 3

    def apply(self, x: Array) -> Array:
        from scipy.interpolate import BSpline

        inside, spline = np.clip(x, *self._ends), BSpline(*self._spline)
        return spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)


class Cut(_StatefulTransform):
    """A factor of intervals. A number of `breaks` divides the fitted range evenly."""

    def learn(
        self,
        x: Array,
        breaks: Any,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
    ) -> None:
        if not np.ndim(breaks):
            count = integer("breaks in cut", breaks, 2, _limits.LEVELS)
            breaks = np.linspace(x.min(), x.max(), count + 1)
            breaks[[0, -1]] += np.ptp(x) / 1000 * np.array([-1, 1])
        self._breaks = np.sort(np.asarray(breaks, float))
        self._right, self._closed = right, include_lowest
        if labels is None:
            for digits in range(3, 18):
                ends = [f"{v:.{digits}g}".replace("inf", "Inf") for v in self._breaks]
                if len(set(ends)) == len(ends):
                    break
            marks = [["(", "]"] if right else ["[", ")"] for _ in ends[1:]]
            if include_lowest:
                marks[0 if right else -1] = ["[", "]"]
            labels = [
                f"{a}{low},{high}{b}"
                for (a, b), (low, high) in zip(
                    marks, itertools.pairwise(ends), strict=True
                )
            ]
        self._labels = labels

    def apply(self, x: Array) -> Any:
        if self._closed:
            end, inner = self._breaks[[0, 1] if self._right else [-1, -2]]
            x = np.where(x == end, np.nextafter(end, inner), x)
        found = pd.cut(x, self._breaks, self._right, labels=False)
        if self._labels is False:
            return found + 1
        return pd.Categorical.from_codes(
            np.nan_to_num(found, nan=-1).astype(int), self._labels
        )


poly, ns, cut = map(patsy.stateful_transform, (Poly, NaturalSpline, Cut))
