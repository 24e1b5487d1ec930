"""Designs whose rows are spread over partitions: the whole, and one part of it."""

from typing import Any

from penreg._matrices.design import DesignMatrix, scale_rows
from penreg._types import Array
from penreg.errors import NotDefinedError


def out_of_reach() -> NotDefinedError:
    return NotDefinedError(
        "This needs all rows on one machine, and the data are a Dask DataFrame. Use "
        "summary(), get_influence().summary_frame(), jackknife() or delete(); for a "
        "curve, predict or partial_effect on a grid. Or fit the model to "
        "data.sample(frac=...).compute()."
    )


class RemoteDesign(DesignMatrix):
    """All that is known without the rows."""

    remote = True

    def __init__(
        self, n: int, centre: Array, intercept: int | None, constants: dict[int, float]
    ) -> None:
        self.n, self.p, self.weights = n, len(centre), None
        self.centre, self.intercept, self._constants = centre, intercept, constants

    @property
    def constants(self) -> dict[int, float]:
        return self._constants

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise out_of_reach()

    __getitem__ = columns = column_squares = whitened = subset = _refuse
    times = transpose_times = gram = root_of_gram = quadratic_forms = _refuse


class PartDesign(RemoteDesign):
    """The rows of one partition, centred as the `whole` is; times `axes`, if given."""

    remote = False

    def __init__(
        self,
        rows: DesignMatrix,
        weights: Array | None,
        whole: DesignMatrix,
        axes: Array | None = None,
    ) -> None:
        super().__init__(rows.n, whole.centre, whole.intercept, whole.constants)
        self._rows, self.weights, self._axes = rows, weights, axes
        self.p = self.p if axes is None else axes.shape[1]

    def __getitem__(self, which: slice | Array) -> Array:
        block = self._rows[which] - self.centre
        block = block if self._axes is None else block @ self._axes
        return block if self.root is None else scale_rows(block, self.root[which])

    times, transpose_times = DesignMatrix.times, DesignMatrix.transpose_times
    gram, quadratic_forms = DesignMatrix.gram, DesignMatrix.quadratic_forms
