"""The meat of a sandwich covariance, summed over the partitions in one pass."""

from typing import Any, cast

import numpy as np
import pandas as pd

from penreg._diagnostics.sandwich import observed_meat, scores
from penreg._matrices.sets import Groups
from penreg._record.record import FitRecord
from penreg._types import Array


def summed_meat(record: FitRecord, column: Any) -> Array:
    """The meat on the fit's axes, by the groups in `column`, or by rows if None."""
    kind = record.cov_type
    total, name = record.reading(column, "groups")

    def sums(part: FitRecord) -> tuple[Any, Array]:
        u, e = cast(Any, part.smoother).u, scores(part.fit, kind)
        ratio = part.fit.weight_ratio
        excess = u.gram(ratio - 1) if np.ndim(ratio) else np.zeros((u.rank, u.rank))
        if name is None:
            return u.gram(e**2), excess
        sample = part.sample
        codes, names = pd.factorize(sample.active(sample.by_row(name, "groups")))
        index = pd.Index(np.asarray(names, object), object, tupleize_cols=False)
        return pd.DataFrame(u.by_group(e, Groups(codes, index)), index), excess

    def add(a: tuple[Any, Array], b: tuple[Any, Array]) -> tuple[Any, Array]:
        if name is None:
            return a[0] + b[0], a[1] + b[1]
        return pd.concat([a[0], b[0]]).groupby(level=0, sort=False).sum(), a[1] + b[1]

    found, excess = total(sums, add)
    meat = found if name is None else (found.T @ found).to_numpy()
    return observed_meat(meat, excess, cast(Any, record.smoother).delta)
