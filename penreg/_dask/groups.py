"""Groups whose rows are in partitions, each condensed to the triangle of its QR.

Leaving a group out depends on its rows only through their cross products, which an
orthogonal rotation keeps. So the code for groups in memory serves on the triangles.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import listing
from penreg._dask.sample import DaskSample
from penreg._data.sample import Sample
from penreg._diagnostics.dependence import LeftOut
from penreg._fitting.fit import Fit
from penreg._fitting.rows import observations
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._matrices.sets import Groups, RowSets
from penreg._solvers.dense.axes import Orthonormal
from penreg._solvers.dense.smoother import DenseReadout, DenseSmoother
from penreg._solvers.observations import Observations
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array
from penreg.errors import DataError, NotDefinedError


def no_left_out_lam() -> NotDefinedError:
    return NotDefinedError(
        "lam='loocv', the default with groups, needs all rows on one machine unless "
        "the model is Gaussian and has groups, and the data are a Dask DataFrame. Use "
        "'gcv' or 'reml'."
    )


class _Triangles(NamedTuple):
    """Rows of the whitened [1, X, y], rotated within each group."""

    names: pd.Index
    counts: Array  # of the rows that each group had
    codes: Array
    rows: Array

    def reduced(self) -> "_Triangles":
        """With no more rows in any group than there are columns."""
        groups, width = Groups(self.codes, self.names), self.rows.shape[1]
        _limits.check(
            "The groups of a Dask DataFrame",
            int(np.minimum(groups.sizes, width).sum()) * width,
            _limits.CELLS // 10,
            "numbers",
            "Use fewer groups or columns, or call compute() on the data.",
        )
        tall = groups.sizes > width
        codes, rows = [self.codes[~tall[self.codes]]], [self.rows[~tall[self.codes]]]
        for which, size in groups.batches(width, tall):
            r = np.linalg.qr(self.rows[groups.rows(which, size)], mode="r")
            codes.append(np.repeat(which, width))
            rows.append(np.reshape(r, (-1, width)))
        return self._replace(codes=np.concatenate(codes), rows=np.vstack(rows))

    def joined(self, other: "_Triangles") -> "_Triangles":
        places, names = self.names.append(other.names).factorize()
        counts = np.bincount(places, np.r_[self.counts, other.counts]).astype(int)
        codes = np.r_[self.codes, places[len(self.names) :][other.codes]]
        rows = np.vstack([self.rows, other.rows])
        return _Triangles(names, counts, codes, rows).reduced()


class CondensedGroups(Groups):
    """The groups of a column, found in one pass. They index the triangles' rows.

    Columns are taken about `origin`, so that those far from zero keep their digits.
    `working` gives a partition's working rows, for a family other than the Gaussian.
    """

    def __init__(
        self,
        sample: DaskSample,
        column: Any,
        origin: Array,
        working: Callable[[Observations], Observations] = lambda rows: rows,
    ) -> None:
        partitions, name = sample.partitions.with_column(column, "groups")

        def triangles(part: Sample) -> _Triangles | None:
            if not (data := observations(part)).n:
                return None
            codes, names = pd.factorize(part.active(part.by_row(name, "groups")))
            if (codes < 0).any():
                raise DataError(
                    "groups is missing in rows "
                    f"{listing(part.active(part.index)[codes < 0])}. Drop them "
                    "before the fit."
                )
            data = working(data)
            rows = np.column_stack([np.ones(data.n), data.x[:], data.response])
            rows[:, 1:] -= origin
            rows = scale_rows(rows, np.sqrt(data.precisions))
            index = pd.Index(np.asarray(names, object), object, tupleize_cols=False)
            return _Triangles(index, np.bincount(codes), codes, rows).reduced()

        found = sample.total(triangles, _Triangles.joined, partitions)
        if len(found.names) < 2:
            raise DataError("Leaving groups out needs at least two groups.")
        super().__init__(found.codes, found.names.infer_objects())
        self._found, self._origin = found, origin
        self._last: tuple[Any, Any] = None, None

    @property
    def counts(self) -> Array:
        return self._found.counts

    def smoother(self, whole: Smoother) -> Smoother:
        """The smoother of all rows, with the diagonals of the triangles."""
        problem: Any = whole.problem
        if self._last[0] is not problem:  # one problem may serve every lam
            factor, rows = problem.axes.factor, self._found.rows
            centre = np.append(factor.design.centre, factor.level)
            rows = rows[:, 1:] + np.outer(rows[:, 0], self._origin - centre)
            u = Orthonormal(DenseDesign(rows[:, :-1] @ problem.axes.transform))
            own = replace(problem, u=u, y=rows[:, -1], all_rows=problem.n)
            self._last = problem, own
        return _CondensedSmoother(self._last[1], whole.lam)

    def on_rows(self, fit: Any) -> Any:
        if not fit.exact:  # its working rows would take a pass at every lam
            raise no_left_out_lam()
        return Fit(self.smoother(fit.smoother))


class _CondensedSmoother(DenseSmoother):
    def group_scales(self, groups: Groups, d: Array) -> Array:
        """The residual df without a group fall by its rows, not by its triangle's."""
        twin: Any = copy.copy(self)
        twin.df_resid = self.df_resid - (groups.counts - groups.sizes)
        return DenseSmoother.group_scales(twin, groups, d)

    def quick_error(self, sets: RowSets, fixed_weights: bool) -> None:
        """On triangles the exact error is cheap."""


class CondensedLeftOut(LeftOut):
    """It takes the cases and the readouts of the whole fit."""

    def __init__(self, cases: Any, sets: Any, *options: Any) -> None:
        cases = copy.copy(cases)
        cases.fit = copy.copy(cases.fit)
        cases.smoother = cases.fit.smoother = sets.smoother(cases.smoother)
        super().__init__(cases, sets, *options)

    def _design(self, data: Observations) -> DesignMatrix:
        sets = cast(CondensedGroups, self.sets)
        rows = sets._found.rows
        return DenseDesign(rows[:, 1:-1] + np.outer(rows[:, 0], sets._origin[:-1]))

    def _on_rows(self, readout: Readout) -> Readout:
        return self.cases.smoother.readout(cast(DenseReadout, readout).points)
