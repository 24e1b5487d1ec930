"""Smoothing splines of one predictor, and thin-plate splines of several."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg import _limits
from penreg._arguments import integer, known_keywords, listing, warn
from penreg._data.arrays import from_arrays
from penreg._data.sample import Dependence
from penreg._formulas.design import from_formula
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix
from penreg._models.base import Model
from penreg._models.spline_coefficients import BasisWeights, CurveValues, SurfaceValues
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._results.base import Results
from penreg._results.by_model import SplineResults
from penreg._selection.engines import Engine, LeastSquares, PenalizedLeastSquares
from penreg._solvers.dense.sites import site_spectrum
from penreg._solvers.dense.smoother import DenseProblem
from penreg._solvers.observations import Observations
from penreg._solvers.penalty import Penalty
from penreg._solvers.spline.smoother import SplineProblem
from penreg._types import ByRow, MatrixLike, TableLike
from penreg.errors import BasisWarning, DataError, IdentifiabilityError

_AUTOMATIC_RANK = 300


class SmoothingSpline(Model["SplineResults[SmoothingSpline]"]):
    """A smoothing spline on arrays. See :func:`penreg.smoothing_spline`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The one predictor: numbers or dates, in any order, with or without ties.
    penalty_order, weights, missing, groups, window, time
        As in :func:`penreg.smoothing_spline`.
    """

    _kind, _title, _results = "smoothing_spline", "Smoothing Spline", SplineResults
    _formula_use = "points"

    @known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: MatrixLike,
        *,
        penalty_order: int = 2,
        weights: ByRow | None = None,
        missing: str = "drop",
        groups: ByRow | None = None,
        window: int | None = None,
        time: ByRow | None = None,
    ) -> None:
        self._start(
            from_arrays(
                endog, exog, weights, None, missing, Dependence(groups, window, time)
            ),
            penalty_order=penalty_order,
        )

    @classmethod
    def from_formula(
        cls, formula: str, data: TableLike, **options: Any
    ) -> "SmoothingSpline":
        """The same as :func:`penreg.smoothing_spline`."""
        return smoothing_spline(formula, data, **options)

    def _configure(self, penalty_order: int) -> dict[str, Any]:
        self._order = integer("penalty_order", penalty_order, 1, 4)
        if self._data.x.p != 1:
            raise DataError(
                "A smoothing spline has one predictor; got "
                f"{listing(self.exog_names)}. For more, use thin_plate_spline or gam."
            )
        _limits.check_memory("The spline", 26 * self._data.x.n, "Use gam.")
        return {"penalty_order": self._order}

    @cached_property
    def _engine(self) -> LeastSquares:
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
    def _coefficients(self) -> Coefficients:
        return CurveValues(self._sample, self._data.x, self._order)

    def _describe(self, common: Description) -> Description:
        note = (
            f"The penalty is on derivative {self._order} in {self.exog_names[0]}, with "
            f"a knot at each of its {self._engine.problem.rank:,} distinct values."
        )
        return replace(common, notes=(note,))


class ThinPlateSpline(Model["Results[ThinPlateSpline]"]):
    """A thin-plate spline on arrays. See :func:`penreg.thin_plate_spline`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The sites, with two or more columns.
    penalty_order, rank, weights, missing, groups, window, time
        As in :func:`penreg.thin_plate_spline`.
    """

    _kind, _title, _results = "thin_plate_spline", "Thin-Plate Spline", Results
    _formula_use = "points"

    @known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: MatrixLike,
        *,
        penalty_order: int | None = None,
        rank: int | None = None,
        weights: ByRow | None = None,
        missing: str = "drop",
        groups: ByRow | None = None,
        window: int | None = None,
        time: ByRow | None = None,
    ) -> None:
        sample = from_arrays(
            endog, exog, weights, None, missing, Dependence(groups, window, time)
        )
        self._start(sample, penalty_order=penalty_order, rank=rank)

    @classmethod
    def from_formula(
        cls, formula: str, data: TableLike, **options: Any
    ) -> "ThinPlateSpline":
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
            _limits.check_cells("The thin-plate basis", n, rank, "Lower rank.", 2)
        else:
            _limits.check_side("An exact thin-plate spline", count, "Give a rank.", 6)
        self._rank = rank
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

    @cached_property
    def _engine(self) -> Engine:
        from penreg._bases import thinplate

        if self._rank is not None:
            data = replace(
                self._data, x=self._basis_rows, names=self._coefficients.names
            )
            return PenalizedLeastSquares(data, Penalty(self._basis.penalties[0]))
        order, what = self._order, listing(self.exog_names)

        def build(data: Observations) -> DenseProblem:
            sites, site = thinplate.distinct_sites(data.x[:])
            mass = np.bincount(site, data.weights).astype(float)
            basis = thinplate.ThinPlateBasis(sites, order, what, mass=mass)
            return site_spectrum(basis, site, data.response, data.weights)

        return LeastSquares(self._data, build)

    @cached_property
    def _basis_rows(self) -> DesignMatrix:
        x = self._basis.evaluate(self._data.x[:])
        x[:, 0] = x[0, 0]  # the constant, without its rounding
        return DenseDesign(x)

    @cached_property
    def _coefficients(self) -> Coefficients:
        if self._rank is None:
            return SurfaceValues(self._sample, self._data.x, self._sites)
        return BasisWeights(self._sample, self._basis_rows, self._basis)

    def _describe(self, common: Description) -> Description:
        sites = f"{len(self._sites):,} distinct sites"
        note = f"The spline is exact, with penalty order {self._order} and {sites}."
        if self._rank is not None:
            note = (
                f"The spline is an approximation of rank {len(self._coefficients)}, "
                f"for {sites}. The diagnostics are exact for that basis."
            )
        return replace(common, notes=(note,))


@known_keywords
def smoothing_spline(
    formula: str,
    data: TableLike,
    *,
    penalty_order: int = 2,
    weights: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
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
    weights, missing, groups, window, time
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
    sample = from_formula(
        formula,
        data,
        weights,
        None,
        missing,
        Dependence(groups, window, time),
        use="points",
    )
    return SmoothingSpline._from_sample(sample, penalty_order=penalty_order)


@known_keywords
def thin_plate_spline(
    formula: str,
    data: TableLike,
    *,
    penalty_order: int | None = None,
    rank: int | None = None,
    weights: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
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
    weights, missing, groups, window, time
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
    sample = from_formula(
        formula,
        data,
        weights,
        None,
        missing,
        Dependence(groups, window, time),
        use="points",
    )
    return ThinPlateSpline._from_sample(sample, penalty_order=penalty_order, rank=rank)
