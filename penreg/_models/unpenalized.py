"""Least squares and generalized linear models, with no penalty."""

from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from penreg._arguments import known_keywords
from penreg._data.sample import Dependence
from penreg._families import registry as families
from penreg._lazy import cached_property
from penreg._models.base import USUAL, Model, sample_of
from penreg._record.description import Description
from penreg._results.by_model import PenalizedResults
from penreg._selection.engines import Engine
from penreg._selection.iterative import for_penalties
from penreg._selection.one_lam import Choice
from penreg._types import ByRow, FamilyLike, LinkLike, TableLike
from penreg.errors import ArgumentError, NotDefinedError

M = TypeVar("M", bound="_Unpenalized[Any]")


class _Unpenalized(Model[PenalizedResults[M]]):
    """A model whose penalty is zero, so that it has one fit and no lam to choose."""

    _results = PenalizedResults

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ArgumentError(
            f"{type(self).__name__} needs a formula: use penreg.{self._kind}(formula, "
            "data). For arrays, use penreg.Ridge(endog, exog).fit(0)."
        )

    @cached_property
    def _engine(self) -> Engine:
        return for_penalties(self._data, np.zeros((1, self._data.x.p)), self._family)

    @property
    def _default_criterion(self) -> str:
        return "reml"  # which estimates a family's further parameters

    def _describe(self, common: Description) -> Description:
        p = self._data.x.p
        return replace(
            common,
            penalty_matrix=lambda choice: np.zeros((p, p)),
            penalty_diagonal=lambda choice: np.zeros(p),
        )

    @known_keywords
    def fit(self, *, cov_type: str = USUAL) -> PenalizedResults[M]:  # type: ignore[override]
        """Fit the model.

        Parameters
        ----------
        cov_type : str
            The covariance behind standard errors and tests, as in
            :meth:`penreg.results.Model.fit`. The default is the classical one, and
            with groups or a window the jackknife.

        Returns
        -------
        PenalizedResults
        """
        return self._fitted(Choice(0.0), self._cov_type(cov_type, None))

    def path(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not defined, since there is no penalty to vary."""
        raise self._no_path()

    def explore(self) -> NoReturn:
        """Not defined, since there is no penalty to vary."""
        raise self._no_path()

    def _no_path(self) -> NotDefinedError:
        return NotDefinedError(
            f"{self._kind} has no penalty, and so no path of fits. Use penreg.ridge."
        )


class OLS(_Unpenalized["OLS"]):
    """Least squares. It is made by :func:`penreg.ols` or :meth:`from_formula`."""

    _kind, _title = "ols", "Least Squares"

    @classmethod
    def from_formula(cls, formula: str, data: TableLike, **options: Any) -> "OLS":
        """The same as :func:`penreg.ols`."""
        return ols(formula, data, **options)


class GLM(_Unpenalized["GLM"]):
    """A generalized linear model. It is made by :func:`penreg.glm`."""

    _kind, _title = "glm", "Generalized Linear Model"

    @classmethod
    def from_formula(
        cls, formula: str, data: TableLike, *args: Any, **options: Any
    ) -> "GLM":
        """The same as :func:`penreg.glm`."""
        return glm(formula, data, *args, **options)


@known_keywords
def ols(
    formula: str,
    data: TableLike,
    *,
    weights: ByRow | None = None,
    offset: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
) -> OLS:
    """Least squares from a formula, with no penalty.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + z"``, or with fixed effects ``"y ~ x | firm + year"``.
    data, weights, offset, missing, groups, window, time
        As in :func:`penreg.ridge`.

    Returns
    -------
    OLS

    Examples
    --------
    >>> import penreg
    >>> ozone = penreg.datasets.load("ozone")
    >>> round(penreg.ols("ozone ~ wind + temperature", ozone).fit().edf, 6)
    3.0
    """
    dependence = Dependence(groups, window, time)
    return OLS._from_sample(
        sample_of(formula, data, weights, offset, missing, dependence, None)
    )


@known_keywords
def glm(
    formula: str,
    data: TableLike,
    family: FamilyLike | None = None,
    *,
    link: LinkLike | None = None,
    weights: ByRow | None = None,
    offset: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
) -> GLM:
    """A generalized linear model from a formula, with no penalty.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + z"``, or with fixed effects ``"y ~ x | firm + year"``.
    data, family, link, weights, offset, missing, groups, window, time
        As in :func:`penreg.ridge`.

    Returns
    -------
    GLM

    Examples
    --------
    >>> import penreg
    >>> ozone = penreg.datasets.load("ozone")
    >>> penreg.glm("ozone ~ wind", ozone, "gamma", link="log").fit().converged
    True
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
    return GLM._from_sample(sample, resolved)
