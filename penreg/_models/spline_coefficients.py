"""The coefficients of the spline models, whose exog holds points and not columns."""

from typing import Any, cast

import numpy as np
import pandas as pd

from penreg._bases import Basis
from penreg._data.sample import Sample
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix
from penreg._record.coefficients import Coefficients
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array, Matrix


class _SiteValues(Coefficients):
    """The fitted values at the distinct points."""

    of_columns, at_sites = False, True

    @property
    def sites(self) -> Array:
        raise NotImplementedError

    def readout(self, smoother: Smoother) -> Readout:
        return smoother.readout(self.sites)

    def summed(self, fit: Smoother, exog: Matrix, mix: Matrix, slope: bool) -> Readout:
        return cast(Any, fit.readout(exog)).summed(mix, slope)

    def contrasts(self, smoother: Smoother, r: Array) -> tuple[Readout, Array]:
        used = np.flatnonzero(r.any(axis=0))
        return smoother.readout(self.sites[used]), r[:, used]


class CurveValues(_SiteValues):
    """A smoothing spline's values. Its estimating equations are in B-splines."""

    def __init__(self, sample: Sample, x: DesignMatrix, order: int) -> None:
        super().__init__(sample, x)
        self._order = order

    @cached_property
    def sites(self) -> Array:
        return np.unique(self.x[:])[:, None]

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.sites[:, 0], name=self.sample.design.names[0])

    def design_matrix(self, fit: Smoother, exog: Matrix) -> Matrix:
        """The natural splines that are 1 at one site and 0 at the others."""
        from penreg._bases.bspline import cardinal_design

        sites = self.sites[:, 0]
        at, x = ((v - sites[0]) / np.ptp(sites) for v in (sites, exog[:, 0]))
        return cardinal_design(at, x, self._order)

    def _bsplines(self) -> Matrix:
        from penreg._bases.bspline import natural_design

        return natural_design(self.x[:][:, 0], self._order)

    def estimating_rows(self) -> tuple[Array, pd.Index]:
        rows = self._bsplines().toarray()
        return rows, pd.Index([f"B{j}" for j in range(rows.shape[1])])

    def _row_norms(self, columns: slice | Array) -> Array:
        return np.sqrt(self._bsplines().power(2).sum(axis=1))


class SurfaceValues(_SiteValues):
    """An exact thin-plate spline's values. Each row picks out its own site."""

    def __init__(self, sample: Sample, x: DesignMatrix, sites: Array) -> None:
        super().__init__(sample, x)
        self._sites = sites

    @property
    def sites(self) -> Array:
        return self._sites

    @cached_property
    def _names(self) -> pd.Index:
        names = self.sample.design.names
        return pd.MultiIndex.from_arrays(list(self.sites.T), names=names)

    def design_matrix(self, fit: Smoother, exog: Matrix) -> Matrix:
        known, new = (cast(Any, fit.readout(v)).loadings for v in (self.sites, exog))
        return np.linalg.solve(known.T, new.T).T

    def estimating_rows(self) -> tuple[Array, pd.Index]:
        from penreg._bases.thinplate import distinct_sites

        return distinct_sites(self.x[:])[1][:, None] == np.arange(len(self)), self.names

    def _row_norms(self, columns: slice | Array) -> Array:
        return np.ones(self.x.n)


class BasisWeights(Coefficients):
    """The coefficients of a low-rank basis, whose values at the rows are `x`."""

    of_columns = False

    def __init__(self, sample: Sample, x: DesignMatrix, basis: Basis) -> None:
        super().__init__(sample, x)
        self._basis = basis

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([f"tp[{j}]" for j in range(self.x.p)])

    def points(self, exog: Matrix) -> Matrix:
        return _BasisRows(self._basis, exog)

    def _row_norms(self, columns: slice | Array) -> Array:
        return super()._row_norms(slice(None))


class _BasisRows:
    """A basis at some points, evaluated only a block at a time."""

    def __init__(self, basis: Any, points: Array) -> None:
        self._basis, self._points = basis, points
        self.shape = len(points), basis.penalties.shape[1]

    def __getitem__(self, which: Any) -> Array:
        return self._basis.evaluate(self._points[which])
