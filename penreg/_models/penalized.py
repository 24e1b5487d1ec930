"""Regression under any quadratic penalty."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from penreg import _limits
from penreg._arguments import known_keywords, listing, number, suggestion
from penreg._data.arrays import from_arrays
from penreg._data.sample import Dependence, Sample
from penreg._families import registry as families
from penreg._lazy import cached_property
from penreg._models.base import Model, sample_of, weighted
from penreg._record.description import Description
from penreg._results.by_model import PenalizedResults
from penreg._selection.engines import Engine
from penreg._selection.iterative import for_penalties
from penreg._selection.one_lam import Choice
from penreg._solvers.penalty import diagonal_matrix, diagonalize
from penreg._types import (
    Array,
    ByRow,
    FamilyLike,
    LinkLike,
    Matrix,
    MatrixLike,
    TableLike,
)
from penreg.errors import ArgumentError


class PenalizedRegression(Model["PenalizedResults[PenalizedRegression]"]):
    """Penalized regression on arrays. For a formula, see :func:`penreg.penalized`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The predictors. No intercept is added.
    penalty, family, link, weights, offset, missing, groups, window, time
        As in :func:`penreg.penalized`.
    """

    _kind, _title, _results = "penalized", "Penalized Regression", PenalizedResults

    @known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: MatrixLike,
        penalty: MatrixLike | Mapping[Any, float] | None = None,
        *,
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
        self._start(sample, resolved, penalty=penalty)

    @classmethod
    def from_formula(
        cls, formula: str, data: TableLike, *args: Any, **options: Any
    ) -> "PenalizedRegression":
        """The same as :func:`penreg.penalized`."""
        return penalized(formula, data, *args, **options)

    def _configure(self, penalty: Any) -> dict[str, Any]:
        q = _as_matrix(penalty, self._sample)
        for term in self._sample.design.terms:
            if term.absorbed and q.diagonal()[term.columns].any():
                raise ArgumentError(
                    f"{term.name} is absorbed, and so cannot be penalized. Write the "
                    "factors before the |, and leave the | out."
                )
        self._penalty = diagonalize(q)
        return {"penalty": q}

    @cached_property
    def _engine(self) -> Engine:
        penalty = self._penalty
        return for_penalties(
            self._data, penalty.weights[None], self._family, penalty.rotation
        )

    def _describe(self, common: Description) -> Description:
        matrix = functools.partial(_penalty_matrix, self._options["penalty"])
        return replace(common, penalty_matrix=matrix)


def _penalty_matrix(q: Matrix, choice: Choice) -> Array:
    return weighted(q.toarray() if sparse.issparse(q) else q, choice.lam)


def _as_matrix(penalty: Any, sample: Sample) -> Matrix:
    """The user's penalty as a checked matrix, in the order of the design's columns."""
    names = list(sample.design.names)
    if penalty is None:
        raise ArgumentError(
            "penalty is needed: a matrix, or a dict of column to weight."
        )
    if isinstance(penalty, Mapping | pd.Series):
        diagonal = np.zeros(len(names))
        for name, weight in penalty.items():
            what = f"The penalty of {name!r}"
            diagonal[sample.columns([name])] = number(
                what, weight, 0, np.finfo(float).max
            )
        return diagonal_matrix(diagonal)
    if isinstance(penalty, pd.DataFrame):
        penalty = _by_label(penalty, names)
    try:
        if sparse.issparse(penalty):
            q = sparse.csr_array(penalty, dtype=float, copy=True)
        else:
            q = np.array(penalty, float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"The penalty must hold numbers: {error}") from None
    shown = [t.columns for t in sample.design.terms if not t.absorbed]
    if len(shown) < len(sample.design.terms) and q.shape != (len(names), len(names)):
        # Absorbed factors are unpenalized, so the user's matrix need not span them.
        picks = np.r_[(slice(0), *shown)].astype(int)
        if q.shape == (len(picks), len(picks)):
            spread = sparse.eye_array(len(names), format="csr")[picks]
            return _as_matrix(spread.T @ sparse.csr_array(q) @ spread, sample)
        names = [names[j] for j in picks]
    if q.shape != (len(names), len(names)):
        raise ArgumentError(
            f"The penalty has the wrong size: its shape is {q.shape}, but the design "
            f"has {len(names):,} columns ({listing(names, 5)}). Give it a row and a "
            "column for each, the intercept too, or label it as a DataFrame."
        )
    if not np.isfinite(q.data if sparse.issparse(q) else q).all():
        raise ArgumentError("The penalty has missing or infinite entries.")
    return q


def _by_label(penalty: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    if isinstance(penalty.index, pd.RangeIndex) and len(penalty) == penalty.shape[1]:
        penalty = penalty.set_axis(penalty.columns)
    if set(penalty.index) != set(penalty.columns) or not (
        penalty.index.is_unique and penalty.columns.is_unique
    ):
        raise ArgumentError(
            "The penalty's rows and columns must have the same labels, once each."
        )
    known = set(names)
    for name in penalty.columns:
        if name not in known:
            raise ArgumentError(
                f"The penalty names {name!r}, which is not among the design's columns "
                f"({listing(names)})." + suggestion(name, names)
            )
    _limits.check_side(
        "A labelled penalty", len(names), "Pass a dict or a sparse matrix."
    )
    return penalty.reindex(index=names, columns=names, fill_value=0.0)


@known_keywords
def penalized(
    formula: str,
    data: TableLike,
    penalty: MatrixLike | Mapping[Any, float] | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    weights: ByRow | None = None,
    offset: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
) -> PenalizedRegression:
    """Regression with the penalty ``lam * b'Qb``, from a formula.

    Nothing is scaled, and the intercept is penalized only if Q says so.

    Parameters
    ----------
    formula, data
        As in :func:`penreg.ridge`.
    penalty : array_like, sparse matrix, DataFrame or dict
        Q, symmetric and positive semi-definite. An array has a row and a column for
        each column of the design that is not absorbed.
        A DataFrame is matched by label, and a dict maps
        columns or terms to diagonal weights; what these leave out is unpenalized.
    family, link, weights, offset, missing, groups, window, time
        As in :func:`penreg.ridge`.

    Returns
    -------
    PenalizedRegression

    Examples
    --------
    >>> import penreg
    >>> ozone = penreg.datasets.load("ozone")
    >>> model = penreg.penalized("ozone ~ wind + temperature", ozone, {"wind": 1})
    >>> round(model.fit(lam=float("inf")).edf, 6)
    2.0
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
    return PenalizedRegression._from_sample(sample, resolved, penalty=penalty)
