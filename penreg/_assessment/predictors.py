"""The rows and the variables along which ``check()`` looks at the residuals."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._data import columns
from penreg._record.record import FitRecord
from penreg._types import Array

TERMS = 12  # how many of a model's terms are searched, from the first


def some_rows(n: int, most: int) -> Array:
    if n <= most:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def noise_may_follow(record: FitRecord, rows: Array) -> dict[Any, Array]:
    """The predictors, fitted values and weights at these rows, by name."""
    design, sample = record.sample.design, record.sample
    along: dict[Any, Array] = {}
    for term in design.terms[:TERMS]:
        for name, column in design.inputs(sample, term).items():
            text = columns.is_text(column[rows])
            values = (
                pd.factorize(column[rows])[0]
                if text
                else columns.as_numbers(column[rows], name)
            )
            if not text or values.max() < 3:
                along[name] = values
    if len(along) != 1:
        along["the fitted values"] = _fitted_without_own_noise(record, rows)
    if record.data.weights is not None:
        along["the weights"] = record.data.weights[rows]
    return along


def _fitted_without_own_noise(record: FitRecord, rows: Array) -> Array:
    """The fitted values, less their regression on each row's own residual.

    Under a penalty the two share noise, so that in a wide fit the extreme fitted values
    have the largest residuals even if the noise is even.
    """
    h, _, g, c, _, _ = record.smoother.diagonals
    fitted, resid = (
        record.sample.active(v)[rows] for v in (record.fitted, record.resid)
    )
    found = fitted
    # A narrow fit shares little, and may have ties that the residuals must not break.
    if record.smoother.problem.rank > record.fit.n / 5:
        found = fitted - (h[rows] - g[rows]) / np.maximum(c[rows], 1e-12) * resid
        # The residuals also hold the signal that shrinkage left out.
        weighted = record.root[rows] ** 2 * (resid - resid.mean())
        found -= weighted @ (found - found.mean()) / (weighted @ resid or 1.0) * resid
    # Rounding must not rank the rows of equal fitted values.
    return np.round((found - found[0]) / (resid.std() or 1.0), 9)
