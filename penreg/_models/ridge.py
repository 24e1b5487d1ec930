"""Ridge regression."""

import functools
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like
from scipy import sparse

from penreg._arguments import known_keywords, listing, number, numbers_in, one_of
from penreg._blocks import fill_blocks
from penreg._data.arrays import from_arrays
from penreg._data.sample import Dependence, Sample
from penreg._families import registry as families
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix
from penreg._models.base import USUAL, Model, only_one, sample_of, weighted
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._results.by_model import RidgeResults
from penreg._results.caching import makes_view
from penreg._results.path import Path
from penreg._selection import shrinkage
from penreg._selection.engines import Engine
from penreg._selection.iterative import for_penalties
from penreg._selection.one_lam import Choice
from penreg._selection.ridge import Shrinkage
from penreg._solvers.absorbed.solver import can_absorb
from penreg._solvers.dense.factor import Factor
from penreg._solvers.penalty import Penalty, diagonal_matrix
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import (
    Array,
    ByRow,
    FamilyLike,
    LamLike,
    LinkLike,
    MatrixLike,
    Names,
    TableLike,
)
from penreg.errors import ArgumentError, NotDefinedError

_SCALINGS = {
    "correlation": "scaled to unit length",
    "std": "scaled to unit variance",
    "none": "in their own units",
}


class _ScaledCoefficients(Coefficients):
    """Coefficients that are penalized on columns centred and divided by `scale`."""

    def __init__(
        self, sample: Sample, centred: DesignMatrix, x: DesignMatrix, scale: Array
    ) -> None:
        super().__init__(sample, x)
        self._centred, self._scale = centred, scale

    def scaled_readout(self, smoother: Smoother) -> Readout:
        points, j = diagonal_matrix(self._scale), self._centred.intercept
        if j is not None:
            # The intercept of centred predictors is the fit at their means.
            means = self._centred.centre.copy()
            means[j] = self.x.constants[j]
            where = np.full(len(means), j), np.arange(len(means))
            points = points + sparse.csr_array((means, where), points.shape)
        return self.shown(smoother.readout(points))

    def _scaled(self, rows: slice) -> Array:
        """Some rows on the penalized scale, where the columns' units do not matter."""
        scale, j = np.where(self._scale > 0, self._scale, 1.0), self._centred.intercept
        if j is not None:
            scale[j] = self.x.constants[j]
        return (self.x[rows] - self._centred.centre) / scale

    def _raw_rows(self, columns: slice | Array) -> tuple[Array, pd.Index]:
        return self._gathered(self._scaled, self.x.n, columns), self._names[columns]

    def _row_norms(self, columns: slice | Array) -> Array:
        def norms(b: slice) -> Array:
            return np.linalg.norm(self._scaled(b)[:, columns], axis=1)

        return fill_blocks(norms, np.empty(self.x.n), self.x.p)


def _penalty_matrix(scale: Array, engine: Shrinkage | None, choice: Choice) -> Array:
    """The penalty matrix in the data's units, under any shape or shrinkage factors."""
    if engine is None or (choice.factors is None and not engine.shape):
        return weighted(np.diag(scale**2), choice.lam)
    ordinary = engine.ordinary
    values = shrinkage.principal_values(ordinary)
    if choice.factors is None:
        on_axes, lam = values**engine.shape, choice.lam
    elif choice.factors.all():
        on_axes, lam = values * (1 - choice.factors) / choice.factors, 1.0
    else:
        raise NotDefinedError(
            "A shrinkage factor of 0 is a constraint; no finite penalty gives it."
        )
    g, penalized = engine.directions, np.flatnonzero(scale)
    inner = (g * on_axes) @ g.T
    if len(values) < len(penalized):  # aliased directions keep the ordinary penalty
        inner += np.eye(len(penalized)) - g @ g.T
    matrix = np.zeros((len(scale), len(scale)))
    matrix[np.ix_(penalized, penalized)] = inner * np.outer(
        scale[penalized], scale[penalized]
    )
    return weighted(matrix, lam)


class Ridge(Model["RidgeResults[Ridge]"]):
    """Ridge regression on arrays. For a formula, see :func:`penreg.ridge`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The predictors. No intercept is added. A constant column is found and left
        unpenalized; without one nothing is centred.
    scaling, shape, unpenalized, family, link, weights, offset, missing
        As in :func:`penreg.ridge`.
    groups, window, time
        As in :func:`penreg.ridge`.

    Examples
    --------
    >>> import numpy as np, penreg
    >>> x = np.column_stack([np.ones(5), [1, 2, 3, 4, 5]])
    >>> penreg.Ridge([2, 4, 6, 8, 11], x).fit(lam=1).params.round(2).to_dict()
    {'const': 2.9, 'x1': 1.1}
    """

    _kind, _title, _results = "ridge", "Ridge Regression", RidgeResults
    _criteria = (*Model._criteria, "ml", "2/p")

    @known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: MatrixLike,
        *,
        scaling: str = "correlation",
        shape: float | str = 0.0,
        unpenalized: Names | None = None,
        family: FamilyLike | None = None,
        link: LinkLike | None = None,
        weights: ByRow | None = None,
        offset: ByRow | None = None,
        missing: str = "drop",
        groups: ByRow | None = None,
        window: int | None = None,
        time: ByRow | None = None,
    ) -> None:
        resolved = families.resolve(family, link)
        sample = from_arrays(
            endog,
            exog,
            weights,
            offset,
            missing,
            Dependence(groups, window, time),
            families.takes_trials(resolved),
        )
        self._start(
            sample, resolved, scaling=scaling, shape=shape, unpenalized=unpenalized
        )

    @classmethod
    def from_formula(cls, formula: str, data: TableLike, **options: Any) -> "Ridge":
        """The same as :func:`penreg.ridge`."""
        return ridge(formula, data, **options)

    def _configure(
        self, scaling: str, shape: float | str, unpenalized: Any = None
    ) -> dict[str, Any]:
        one_of("scaling", scaling, _SCALINGS)
        shape = (
            one_of("shape", shape, ["ml"])
            if isinstance(shape, str)
            else number("shape", shape, -10, 10)
        )
        if shape:
            self._require_gaussian("shape")
        options: dict[str, Any] = {"scaling": scaling, "shape": shape}
        self._free = np.zeros(self._data.x.p, bool)
        for term in self._sample.absorbed:
            self._free[term.columns] = True
        if unpenalized is not None:
            names = list(unpenalized) if is_list_like(unpenalized) else [unpenalized]
            if names:
                self._free[self._sample.columns(names)] = True
                options["unpenalized"] = names
        return options

    def _require_gaussian(self, what: str) -> None:
        if self._family is not None:
            raise NotDefinedError(
                f"{what} belongs to Obenchain's theory of least-squares shrinkage; "
                "it is not defined for other families."
            )

    @cached_property
    def _factor(self) -> Factor | None:
        """The design's triangular factor; None where a factor is absorbed instead."""
        if can_absorb(self._data.x) and not self._options["shape"]:
            return None
        return self._data.factor(Penalty(np.zeros(self._data.x.p)))

    @cached_property
    def _centred(self) -> DesignMatrix:
        if self._factor is not None:
            return self._factor.design
        return self._data.x.whitened(self._data.weights, self._data.x.constant)

    @cached_property
    def _scale(self) -> Array:
        """The divisor of each column before it is penalized; 0 for the intercept."""
        factor = self._factor
        scale = (
            factor.column_norms.copy()
            if factor
            else np.sqrt(self._centred.column_squares())
        )
        if self._options["scaling"] == "std":
            scale /= np.sqrt(self._data.total_weight)
        scale[(scale == 0) | (self._options["scaling"] == "none")] = 1.0
        if self._centred.intercept is not None:
            scale[self._centred.intercept] = 0.0
        return scale

    @cached_property
    def _penalized_scale(self) -> Array:
        """The square root of the penalty on each column."""
        return np.where(self._free, 0.0, self._scale)

    @cached_property
    def _obenchain(self) -> Shrinkage:
        return Shrinkage(
            self._data,
            Penalty(self._penalized_scale**2),
            self._options["shape"],
            self._factor,
        )

    @cached_property
    def _engine(self) -> Engine:
        penalties = self._penalized_scale[None] ** 2
        if self._family is not None:
            return for_penalties(self._data, penalties, self._family)
        if self._factor is not None:
            return self._obenchain
        dense = functools.partial(Shrinkage, penalty=Penalty(penalties[0]), shape=0.0)
        return for_penalties(self._data, penalties, None, dense=dense)

    def _shrinkage(self, what: str) -> Shrinkage:
        """Obenchain's engine. `what` names the request, for the error message."""
        self._require_gaussian(what)
        dense = self._factor is not None  # the fitter then has it, with aliases pinned
        return cast(Shrinkage, self._fitter.engine) if dense else self._obenchain

    @known_keywords
    def fit(
        self,
        lam: LamLike | None = None,
        *,
        edf: float | None = None,
        extent: float | None = None,
        factors: ArrayLike | None = None,
        cov_type: str = USUAL,
    ) -> "RidgeResults[Ridge]":
        """Fit the model. Further fits are cheap, and leave earlier results alone.

        Parameters
        ----------
        lam : float or str, optional
            The weight of the penalty, or how to choose it. "ml" is Obenchain's most
            likely extent, and "2/p" is 2/p times that extent, for p predictors. The
            others, and the default, are as in :meth:`penreg.results.Model.fit`.
        edf : float, optional
            Choose the lam that gives these effective degrees of freedom.
        extent : float, optional
            Choose the lam that takes away this many degrees of freedom.
        factors : array_like, optional
            A shrinkage factor from 0 to 1 for each principal axis, longest first.
        cov_type : str
            "bayes", "sampling", "jackknife", "jackknife-bias", "HC0" to "HC3", or
            "cluster", which is CR1 by the model's groups.
            The covariance behind standard errors, tests and bands.

        Returns
        -------
        RidgeResults
        """
        cov_type = self._cov_type(cov_type, lam)
        only_one(lam=lam, edf=edf, extent=extent, factors=factors)
        if extent is not None:
            choice = Choice(self._lams_for(number("extent", extent))[0], "extent")
        elif factors is not None:
            factors = numbers_in("factors", factors, 0, 1)
            axes = self._shrinkage("factors").axes
            if len(factors) != axes:
                raise ArgumentError(
                    f"factors needs one value for each of the {axes} principal axes; "
                    f"got {len(factors)}."
                )
            choice = Choice(np.nan, "factors", factors=factors)
        else:
            if isinstance(lam, str) and lam.lower() in ("ml", "2/p"):
                self._require_gaussian(f"lam={lam!r}")
            choice = self._choice(lam, edf)
        return self._fitted(choice, cov_type)

    def _lams_for(self, extents: Any) -> list[float]:
        engine = self._shrinkage("extent")
        return [
            engine.lam_for_extent(m)
            for m in numbers_in("extent", extents, 0, engine.axes)
        ]

    @makes_view
    def path(
        self,
        lam: LamLike | None = None,
        *,
        edf: ArrayLike | None = None,
        extent: ArrayLike | None = None,
        n: int = 50,
    ) -> Path:
        """Fit along a sequence of lams.

        Parameters
        ----------
        lam, edf, n
            As in :meth:`penreg.results.Model.path`.
        extent : array_like, optional
            Set the values by the degrees of freedom that they take away.

        Returns
        -------
        Path
        """
        only_one(lam=lam, edf=edf, extent=extent)
        return super().path(
            lam if extent is None else self._lams_for(extent), edf=edf, n=n
        )

    def shape_table(self) -> pd.DataFrame:
        """The most likely point on the path of each shape from -5 to 5 (Obenchain).

        Returns
        -------
        DataFrame
            By shape: ``crl``, the curlicue that the best shape maximizes; the
            ``extent`` and ``lam`` of the point; and ``chisq``, its likelihood-ratio
            statistic against unrestricted shrinkage.
        """
        spectrum = self._shrinkage("shape_table").ordinary
        rows = [shrinkage.most_likely(spectrum, q) for q in shrinkage.SHAPES]
        return pd.DataFrame(rows, pd.Index(shrinkage.SHAPES, name="shape", copy=True))

    @cached_property
    def _coefficients(self) -> Coefficients:
        return _ScaledCoefficients(
            self._sample, self._centred, self._data.x, self._scale
        )

    def _describe(self, common: Description) -> Description:
        centred = "" if self._centred.intercept is None else "centred and "
        scaled = _SCALINGS[self._options["scaling"]]
        engine = None
        if self._family is None:
            dense = self._factor is not None
            engine = cast(Shrinkage, common.fitter.engine) if dense else self._obenchain
        free = self._options.get("unpenalized")
        spared = f" It spares {listing(free)}." if free else ""
        return replace(
            common,
            notes=(f"The penalty is on predictors {centred}{scaled}.{spared}",),
            penalty_matrix=functools.partial(
                _penalty_matrix, self._penalized_scale, engine
            ),
            shrinkage=engine,
        )


@known_keywords
def ridge(
    formula: str,
    data: TableLike,
    *,
    scaling: str = "correlation",
    shape: float | str = 0.0,
    unpenalized: Names | None = None,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    weights: ByRow | None = None,
    offset: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
) -> Ridge:
    """Ridge regression from a formula. The intercept is not penalized.

    Parameters
    ----------
    formula : str
        Such as ``"log(y) ~ a + b:g"`` or ``"y ~ . - id"``. Factors after a bar, as in
        ``"y ~ x | firm + year"``, are absorbed and not penalized (:doc:`panels`).
    data : DataFrame or dict
        pandas or Polars, of which the model keeps its own copy; or Dask (:doc:`dask`).
    scaling : {"correlation", "std", "none"}
        The scale on which the centred predictors are penalized: unit length (as in
        the papers), unit variance (as in MASS), or their own (as in scikit-learn).
        Coefficients are reported in the data's units in every case.
    shape : float or "ml"
        Obenchain's shape q of the shrinkage path: 0 is ordinary ridge, and 1
        shrinks all axes alike. "ml" takes the most likely one.
    unpenalized : str or list, optional
        Terms or columns that are not shrunk, such as a treatment. The principal axes
        are then those of the other predictors, once these are regressed out.
    family : str or statsmodels family, optional
        "gaussian", "binomial", "poisson", "gamma", "quasibinomial", "quasipoisson",
        or one whose further parameters are estimated: "negativebinomial" ("nb"),
        "tweedie", or the robust "t". A statsmodels family keeps its link and its
        parameters.
    link : str or statsmodels link, optional
        In place of the family's default: "identity", "log", "logit", "probit",
        "cloglog", "loglog", "cauchy", "sqrt" or "inverse".
    weights : str, Series or array_like, optional
        Precision weights. A row of weight zero gets a fitted value and no say. They
        are not frequencies: for those, repeat the rows.
    offset : str, Series or array_like, optional
        A known part of the linear predictor.
    missing : {"drop", "raise"}
        What to do about rows with a missing value in anything that is used.
    groups : str, Series or array_like, optional
        Rows of one group may depend on each other. They are left out together in
        choosing lam and in the jackknife, which become the defaults.
    window : int, optional
        Neighbouring rows may depend on each other. In choosing lam and in the
        jackknife, each row is left out with this many on either side of it.
    time : str, Series or array_like, optional
        The order for `window`: by default a smoothing spline's x, or that of the rows.

    Returns
    -------
    Ridge

    Examples
    --------
    >>> import penreg
    >>> gnp = penreg.datasets.load("gnp")
    >>> res = penreg.ridge("log(GNP) ~ .", gnp).fit(lam=0.08)
    >>> round(res.edf, 3)
    5.628
    """
    resolved = families.resolve(family, link)
    sample = sample_of(
        formula,
        data,
        weights,
        offset,
        missing,
        Dependence(groups, window, time),
        resolved,
    )
    return Ridge._from_sample(
        sample, resolved, scaling=scaling, shape=shape, unpenalized=unpenalized
    )
