"""Additive models."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from penreg._arguments import known_keywords, listing, numbers_in, warn
from penreg._blocks import slices
from penreg._data.sample import Dependence
from penreg._families import registry as families
from penreg._formulas.design import FormulaDesign
from penreg._lazy import cached_property
from penreg._models.base import Model, sample_of, weighted
from penreg._record.coefficients import Coefficients
from penreg._record.description import Description
from penreg._record.record import FitRecord
from penreg._results.by_model import GAMResults
from penreg._selection import one_lam
from penreg._selection.engines import Engine
from penreg._selection.iterative import for_penalties
from penreg._selection.one_lam import Choice
from penreg._selection.undersmoothing import Curve
from penreg._types import Array, ByRow, FamilyLike, LinkLike, Matrix, TableLike
from penreg.errors import ArgumentError, BasisWarning

_CROWDED = 0.9  # the share of its greatest edf from which a smooth looks cramped

_Raw = Callable[[slice], Matrix]  # some rows of a smooth's basis


def _raw_basis(basis: Any, points: Array, by: Array, rows: slice) -> Matrix:
    return sparse.csr_array(basis.raw(points[rows]) * by[rows, None])


class _AdditiveCoefficients(Coefficients):
    """In the estimating equations a smooth counts by its B-splines, before centring."""

    raw_copies = 2.2

    def _parts(self, columns: slice | Array) -> tuple[Array, list[tuple[str, _Raw]]]:
        """The plain columns among these, and the raw basis of each whole smooth."""
        sample, design = self.sample, cast(FormulaDesign, self.sample.design)
        smooths: list[tuple[str, _Raw]] = []
        plain = np.zeros(self.width, bool)
        plain[columns] = True
        for term in design.terms:
            if term.smooth and plain[term.columns].all():
                plain[term.columns] = False
                points, by = map(sample.active, design.smooth_inputs(term))
                raw = functools.partial(_raw_basis, term.smooth.basis, points, by)
                smooths.append((term.name, raw))
        return np.flatnonzero(plain), smooths

    def _raw_rows(self, columns: slice | Array) -> tuple[Array, pd.Index]:
        plain, bases = self._parts(columns)
        smooths = [(name, raw(slice(None))) for name, raw in bases]
        names = [f"{name}.B{j}" for name, raw in smooths for j in range(raw.shape[1])]
        start = len(plain)
        rows = np.empty((self.x.n, start + len(names)))
        rows[:, :start] = self.x.columns(plain)
        for _, raw in smooths:
            rows[:, start : start + raw.shape[1]] = raw.toarray()
            start += raw.shape[1]
        return rows, pd.Index([*self._names[plain], *names])

    def _row_norms(self, columns: slice | Array) -> Array:
        plain, smooths = self._parts(columns)
        squares = super()._row_norms(plain) ** 2
        for _, raw in smooths:
            for rows in slices(self.x.n, 2**14):
                squares[rows] += raw(rows).power(2).sum(axis=1)
        return np.sqrt(squares)


def _penalty_diagonal(penalties: Array, choice: Choice) -> Array:
    parts = map(weighted, penalties, np.ravel(choice.lam))
    return sum(parts, np.zeros(penalties.shape[1]))


class GAM(Model["GAMResults[GAM]"]):
    """An additive model. It is made by :func:`penreg.gam` or :meth:`from_formula`."""

    _kind, _title, _results = "gam", "Additive Model", GAMResults
    _formula_use = "additive"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ArgumentError(
            "An additive model needs a formula: use penreg.gam(formula, data)."
        )

    @classmethod
    def from_formula(cls, formula: str, data: TableLike, **options: Any) -> "GAM":
        """The same as :func:`penreg.gam`."""
        return gam(formula, data, **options)

    def _configure(self) -> dict[str, Any]:
        terms = [term for term in self._sample.design.terms if term.smooth]
        own = {term.name: term.smooth.penalties(term.name) for term in terms}
        self._names_by_term = {name: list(found) for name, found in own.items()}
        self._lam_names = [name for found in own.values() for name in found]
        self._penalties = np.zeros((len(self._lam_names), self._data.x.p))
        parts = (
            (term, weights) for term in terms for weights in own[term.name].values()
        )
        for row, (term, weights) in zip(self._penalties, parts, strict=True):
            row[term.columns] = weights
        self._fixed_lams = np.concatenate(
            [[], *(t.smooth.held(len(own[t.name])) for t in terms if own[t.name])]
        )
        return {}

    @property
    def penalties(self) -> pd.DataFrame:
        """Each penalty matrix as a row: the bases make them diagonal."""
        own = self._coefficients
        return pd.DataFrame(
            self._penalties[:, own.reported], self._lam_names, own.names
        )

    @cached_property
    def _engine(self) -> Engine:
        return for_penalties(
            self._data, self._penalties, self._family, fixed_lams=self._fixed_lams
        )

    @cached_property
    def _coefficients(self) -> Coefficients:
        return _AdditiveCoefficients(self._sample, self._data.x)

    @property
    def _curves(self) -> list[Curve]:
        """The smooths that undersmoothing loosens, each with its free lams."""
        return [
            Curve(
                term.columns,
                np.flatnonzero(
                    self._penalties[:, term.columns].any(axis=1)
                    & np.isnan(self._fixed_lams)
                ),
            )
            for term in self._sample.design.terms
            if term.smooth and not (term.smooth.random or term.smooth.fixed)
        ]

    @property
    def _variances(self) -> Array:
        random = np.zeros(self._data.x.p, bool)
        for term in self._sample.design.terms:
            random[term.columns] = bool(term.smooth and term.smooth.random)
        return self._penalties[:, random].any(axis=1) & np.isnan(self._fixed_lams)

    def _describe(self, common: Description) -> Description:
        diagonal = functools.partial(_penalty_diagonal, self._penalties)
        return replace(
            common,
            penalty_matrix=lambda choice: np.diag(diagonal(choice)),
            penalty_diagonal=diagonal,
            penalties=self._names_by_term,
        )

    def _given(self, lam: Any) -> Any:
        """The user's lam, as one value for each penalty in order."""
        names = self._lam_names
        if isinstance(lam, Mapping | pd.Series):
            lam = {
                k if k in names else self._sample.term(k).name: v
                for k, v in lam.items()
            }
            lam = {**pd.Series(self._fixed_lams, names).dropna(), **lam}
            if set(lam) != set(names):
                raise ArgumentError(
                    f"lam must name exactly these penalties: {listing(names, 20)}."
                )
            lam = [lam[name] for name in names]
        if not names and not np.size(lam):
            return 1.0
        values = numbers_in("lam", lam, 0)
        if np.ndim(lam) and len(values) != len(names):
            raise ArgumentError(
                f"lam needs one number, or one for each of the {len(names)} penalties "
                f"({listing(names)}); got {len(values)}."
            )
        if not np.ndim(lam) and names:  # one number leaves those of sp= as they are
            values = np.where(np.isnan(self._fixed_lams), values, self._fixed_lams)
        return np.resize(values, len(names)) if len(names) > 1 else float(values[0])

    def _warn(self, record: FitRecord) -> None:
        if not record.converged or record.choice.method not in one_lam.CRITERIA:
            super()._warn(record)
            return
        cramped = [
            f"{term.name} has edf {edf:.1f} of at most {size}"
            for term in self._sample.design.terms
            if term.smooth and term.smooth.could_grow and not term.smooth.fixed
            if (size := term.columns.stop - term.columns.start) > 2
            if (edf := record.smoother.column_edf[term.columns].sum()) > _CROWDED * size
        ]
        if cramped:
            warn(
                f"{'; '.join(cramped)}. With edf this close to k, the basis may be "
                "too small: raise k and see whether the fit changes.",
                BasisWarning,
            )


@known_keywords
def gam(
    formula: str,
    data: TableLike,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    weights: ByRow | None = None,
    offset: ByRow | None = None,
    missing: str = "drop",
    groups: ByRow | None = None,
    window: int | None = None,
    time: ByRow | None = None,
    knots: Mapping[str, ArrayLike] | None = None,
    select: bool = False,
) -> GAM:
    """An additive model, with smooths in the formula as in mgcv.

    Parameters
    ----------
    formula : str
        Ordinary terms, and any of these:

        - ``s(x, k=10)``: a curve; ``bs="cr"``, ``"ps"`` and ``"tp"`` are mgcv's
        - ``s(x, bs="cc", knots=[0, 24])``: cyclic; the period defaults to x's range
        - ``s(g, bs="re")``, ``s(x, g, bs="re")``: random intercepts, and slopes
        - ``s(x, g, bs="fs")``: a random curve for each level
        - ``s(x, by=g)``: a curve for each level, or one multiplied by a number
        - ``s(x, z, k=30)``: a thin-plate surface, for variables that share a unit
        - ``te(x, z, k=5)``: a tensor product; ``ti`` is one without main effects

        Their options ``m``, ``d``, ``fx`` and ``sp`` are in the manual's :doc:`data`.
    data, family, link, weights, offset, missing, groups, window, time
        As in :func:`penreg.ridge`.
    knots : dict, optional
        By variable: the two ends of its range or period, or all its knots.
    select : bool
        Also penalize the straight part of each smooth, so that a term can vanish.

    Returns
    -------
    GAM

    Examples
    --------
    >>> import penreg
    >>> ozone = penreg.datasets.load("ozone")
    >>> res = penreg.gam("log(ozone) ~ s(temperature) + s(wind)", ozone).fit()
    >>> list(res.term_edf.index)
    ['Intercept', 's(temperature)', 's(wind)']
    """
    resolved = families.resolve(family, link)
    return GAM._from_sample(
        sample_of(
            formula,
            data,
            weights,
            offset,
            missing,
            Dependence(groups, window, time),
            resolved,
            use="additive",
            knots=knots,
            select=select,
        ),
        resolved,
    )
