"""Ridge regression of many responses on the same predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import numbers_in
from penreg._blocks import small_algebra
from penreg._models.ridge import Ridge
from penreg._results.by_model import RidgeResults
from penreg._selection import one_lam
from penreg._selection.responses import Responses
from penreg._types import Array
from penreg.errors import ArgumentError


class RidgeFits(Sequence[RidgeResults[Ridge]]):
    """The results for each column of `y`, each made when it is first read.

    `x` has a column of ones. `lam` is for all responses, or lists a number for each.
    """

    def __init__(self, y: pd.DataFrame, x: Any, lam: Any, **options: Any) -> None:
        self._y, self._x, self._options = y, x, options
        self._made: dict[int, RidgeResults[Ridge]] = {}
        if lam is not None and not isinstance(lam, str):
            if np.ndim(lam) and len(lam) != len(self):
                raise ArgumentError(
                    f"lam needs one number, or one for each of the {len(self)} "
                    f"responses; got {len(lam)}."
                )
            lam = np.resize(numbers_in("lam", lam, 0), len(self))
        self._lam = lam

    def __len__(self) -> int:
        return self._y.shape[1]

    def __getitem__(self, which: Any) -> Any:
        j = range(len(self))[which]
        if isinstance(j, range):
            return [self[i] for i in j]
        if j not in self._made:
            lam = self._lam[j] if np.ndim(self._lam) else self._lam
            self._made[j] = self._model(j).fit(lam)
        return self._made[j]

    def __repr__(self) -> str:
        return f"<penreg ridge results for each of {len(self):,} responses>"

    def _model(self, j: int) -> Ridge:
        return Ridge(self._y.iloc[:, j], self._x, **self._options)

    def estimates(self) -> tuple[Array, Array]:
        """Each response's lam, and its coefficients as a row."""
        model = self._model(0)
        lam = model._default_criterion if self._lam is None else self._lam
        # At lam = 0 the columns may be aliased, which only a whole fit finds out.
        shared = lam in one_lam.CRITERIA if isinstance(lam, str) else lam.all()
        if not shared or model._factor is None:
            return np.array([r.lam for r in self]), np.array([r.params for r in self])
        y = model._sample.active(self._y.to_numpy())
        with small_algebra(model._side):
            responses = Responses(model._obenchain.problem, model._data, y)
            lams = responses.choose(lam) if isinstance(lam, str) else lam.copy()
            return lams, responses.coefficients(lams)
