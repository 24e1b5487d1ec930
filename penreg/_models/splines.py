"""Smoothing splines of one predictor, and thin-plate splines of several."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import integer, known_keywords, listing, warn
from penreg._design.arrays import from_arrays
from penreg._design.formula import from_formula
from penreg._design.sample import Sample
from penreg._matrices.dense import DenseDesign
from penreg._models.base import Model
from penreg._results.kinds import SplineResults
from penreg._results.state import State
from penreg._selection.engines import Engine, LeastSquares, PenalizedLeastSquares
from penreg._selection.observations import Observations
from penreg._solvers.dense import DenseProblem
from penreg._solvers.penalty import Penalty
from penreg._solvers.sites import site_spectrum
from penreg._solvers.statespace import SplineProblem
from penreg._types import Array, Matrix
from penreg.errors import BasisWarning, DataError, IdentifiabilityError

_AUTOMATIC_RANK = 300


class SmoothingSpline(Model):
    """A smoothing spline on arrays. See :func:`penreg.smoothing_spline`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The one predictor: numbers or dates, in any order, with or without ties.
    penalty_order, weights, missing
        As in :func:`penreg.smoothing_spline`.
    """

    _kind, _title, _results = "smoothing_spline", "Smoothing Spline", SplineResults
    _is_spline = _full_spline = True

    @known_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        penalty_order: int = 2,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self._start(
            from_arrays(endog, exog, weights, None, missing),
            penalty_order=penalty_order,
        )

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> "SmoothingSpline":
        """The same as :func:`penreg.smoothing_spline`."""
        return smoothing_spline(formula, data, **options)

    def _configure(self, penalty_order: int) -> dict[str, Any]:
        self._order = integer("penalty_order", penalty_order, 1, 4)
        if self.exog.shape[1] != 1:
            raise DataError(
                "A smoothing spline has one predictor; got "
                f"{listing(self.exog_names)}. For more, use thin_plate_spline or gam."
            )
        return {"penalty_order": self._order}

    def _build_engine(self) -> Engine:
        order, name = self._order, self.exog_names[0]

        def build(data: Observations) -> SplineProblem:
            problem = SplineProblem(data.x[:][:, 0], data.response, data.weights, order)
            if problem.rank < max(order, 2):
                raise IdentifiabilityError(
                    f"A spline of penalty order {order} needs at least {max(order, 2)} "
                    f"distinct values of {name!r}; there are {problem.rank}."
                )
            return problem

        return LeastSquares(self._data, build)

    @cached_property
    def _param_index(self) -> pd.Index:
        return pd.Index(np.unique(self._data.x[:]), name=self.exog_names[0])

    def _coefficient_points(self) -> Matrix:
        return self._param_index.to_numpy()[:, None]

    def _bsplines(self) -> Any:
        from penreg._bases.bspline import natural_design

        return natural_design(self._data.x[:][:, 0], self._order)

    def _estimating_rows(self) -> tuple[Array, pd.Index]:
        rows = self._bsplines().toarray()
        return rows, pd.Index([f"B{j}" for j in range(rows.shape[1])])

    def _row_norms(self, term: Any) -> Array:
        if term is not None:
            self._sample.columns(term)
        return np.sqrt(self._bsplines().power(2).sum(axis=1))

    def _notes(self, state: State) -> Iterator[str]:
        yield (
            f"The penalty is on derivative {self._order} in {self.exog_names[0]}, with "
            f"a knot at each of its {state.fit.problem.rank:,} distinct values."
        )


class _BasisRows:
    """A basis at some points, evaluated only a block at a time."""

    def __init__(self, basis: Any, points: Array) -> None:
        self._basis, self._points = basis, points
        self.shape = len(points), basis.penalties.shape[1]

    def __getitem__(self, which: Any) -> Array:
        return self._basis.evaluate(self._points[which])


class ThinPlateSpline(Model):
    """A thin-plate spline on arrays. See :func:`penreg.thin_plate_spline`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The sites, with two or more columns.
    penalty_order, rank, weights, missing
        As in :func:`penreg.thin_plate_spline`.
    """

    _kind, _title, _is_spline = "thin_plate_spline", "Thin-Plate Spline", True

    @known_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        penalty_order: int | None = None,
        rank: int | None = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        sample = from_arrays(endog, exog, weights, None, missing)
        self._start(sample, penalty_order=penalty_order, rank=rank)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> "ThinPlateSpline":
        """The same as :func:`penreg.thin_plate_spline`."""
        return thin_plate_spline(formula, data, **options)

    def _configure(self, penalty_order: int | None, rank: int | None) -> dict[str, Any]:
        from penreg._bases import thinplate

        n, d = self._data.x.shape
        if d < 2:
            raise DataError(
                "A thin-plate spline has two or more predictors. For one, use "
                "smoothing_spline."
            )
        order = thinplate.default_order(d) if penalty_order is None else penalty_order
        self._order = integer(
            f"With {d} predictors, penalty_order", order, d // 2 + 1, 10
        )
        self._sites = thinplate.distinct_sites(self._data.x[:])[0]
        free, count = thinplate.polynomial_count(d, self._order), len(self._sites)
        if rank is not None and integer("rank", rank, free + 1) >= count:
            if rank > count:
                warn(
                    f"There are only {count} distinct sites, so the fit is exact.",
                    BasisWarning,
                )
            rank = None
        if rank is None and (count > _limits.EXACT_SITES or n * count > _limits.CELLS):
            rank = min(free + _AUTOMATIC_RANK - 3, count)
        if rank is not None:
            _limits.check(
                "rank", rank, _limits.EXACT_SITES // 2, "functions", "Lower it."
            )
            _limits.check_cells("The thin-plate basis", n, rank, "Lower rank.")
        self._rank, self._full_spline = rank, rank is None
        return {
            "penalty_order": self._order,
            "rank": None if rank is None else int(rank),
        }

    @property
    def _side(self) -> int:
        return len(self._sites)

    @cached_property
    def _basis(self) -> Any:
        from penreg._bases import thinplate

        assert self._rank is not None
        return thinplate.low_rank(
            self._sites, self._order, self._rank, listing(self.exog_names)
        )

    def _build_engine(self) -> Engine:
        from penreg._bases import thinplate

        if not self._full_spline:
            x = self._basis.evaluate(self._data.x[:])
            x[:, 0] = x[0, 0]  # the constant, without its rounding
            data = replace(self._data, x=DenseDesign(x), names=self._param_index)
            return PenalizedLeastSquares(data, Penalty(self._basis.penalties[0]))
        order, what = self._order, listing(self.exog_names)

        def build(data: Observations) -> DenseProblem:
            sites, site = thinplate.distinct_sites(data.x[:])
            mass = np.bincount(site, data.weights).astype(float)
            basis = thinplate.ThinPlateBasis(sites, order, what, mass=mass)
            return site_spectrum(basis, site, data.response, data.weights)

        return LeastSquares(self._data, build)

    @cached_property
    def _param_index(self) -> pd.Index:
        if self._full_spline:
            return pd.MultiIndex.from_arrays(list(self._sites.T), names=self.exog_names)
        return pd.Index([f"tp[{j}]" for j in range(self._basis.penalties.shape[1])])

    def _points(self, exog: Array) -> Matrix:
        return exog if self._full_spline else _BasisRows(self._basis, exog)

    def _coefficient_points(self) -> Matrix:
        return self._sites if self._full_spline else super()._coefficient_points()

    def _estimating_rows(self) -> tuple[Array, pd.Index]:
        from penreg._bases import thinplate

        if not self._full_spline:
            return self._engine.data.x[:], self._param_index.view()
        # The coefficients are values at the sites, so each row picks out its own.
        site = thinplate.distinct_sites(self._data.x[:])[1]
        return site[:, None] == np.arange(len(self._sites)), self._param_index.view()

    def _row_norms(self, term: Any) -> Array:
        if term is not None:
            self._sample.columns(term)
        if self._full_spline:
            return np.ones(len(self._data.y))
        return np.linalg.norm(self._engine.data.x[:], axis=1)

    def _notes(self, state: State) -> Iterator[str]:
        sites = f"{len(self._sites):,} distinct sites"
        if self._full_spline:
            yield f"The spline is exact, with penalty order {self._order} and {sites}."
        else:
            yield (
                f"The spline is an approximation of rank {len(self._param_index)}, "
                f"for {sites}. The diagnostics are exact for that basis."
            )


def _points_from_formula(formula: str, data: Any, weights: Any, missing: str) -> Sample:
    return from_formula(formula, data, weights, None, missing, use="points")


@known_keywords
def smoothing_spline(
    formula: str,
    data: Any,
    *,
    penalty_order: int = 2,
    weights: Any = None,
    missing: str = "drop",
) -> SmoothingSpline:
    """A smoothing spline with a knot at each distinct x, in O(n) time and memory.

    It minimizes ``sum(w * (y - f(x))**2) + lam * integral(f^(m)(x)**2)`` in x's own
    units, as scipy's ``make_smoothing_spline`` does for m = 2.

    Parameters
    ----------
    formula : str
        ``"y ~ x"``, where x is a number or a date. Ties and any order are fine.
    data : DataFrame or dict
        pandas or Polars.
    penalty_order : {1, 2, 3, 4}
        The derivative m that is penalized; 2 gives the cubic spline.
    weights, missing
        As in :func:`penreg.ridge`.

    Returns
    -------
    SmoothingSpline

    Examples
    --------
    >>> import penreg
    >>> mcycle = penreg.datasets.load("mcycle")
    >>> res = penreg.smoothing_spline("accel ~ times", mcycle).fit()
    >>> round(res.edf, 2)
    12.25
    """
    sample = _points_from_formula(formula, data, weights, missing)
    return SmoothingSpline._from_sample(sample, penalty_order=penalty_order)


@known_keywords
def thin_plate_spline(
    formula: str,
    data: Any,
    *,
    penalty_order: int | None = None,
    rank: int | None = None,
    weights: Any = None,
    missing: str = "drop",
) -> ThinPlateSpline:
    """A thin-plate spline of two or more predictors.

    Distance is Euclidean, so the predictors should share a unit. lam is the
    ``smoothing`` of scipy's ``RBFInterpolator``.

    Parameters
    ----------
    formula : str
        Such as ``"z ~ x + y"``.
    data : DataFrame or dict
        pandas or Polars.
    penalty_order : int, optional
        The order of the penalized derivatives, above half the number of predictors.
        By default 2, or the least that will do.
    rank : int, optional
        Approximate the spline with this many basis functions. By default it is
        exact up to 4,000 distinct sites, and has about 300 beyond that.
    weights, missing
        As in :func:`penreg.ridge`.

    Returns
    -------
    ThinPlateSpline

    Examples
    --------
    >>> import penreg
    >>> res = penreg.thin_plate_spline("z ~ x + y", penreg.datasets.load("topo")).fit()
    >>> round(res.edf, 1)
    48.1
    """
    sample = _points_from_formula(formula, data, weights, missing)
    return ThinPlateSpline._from_sample(sample, penalty_order=penalty_order, rank=rank)
