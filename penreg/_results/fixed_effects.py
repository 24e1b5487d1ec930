"""The effects of absorbed factors, by level and free of their coding."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._formulas.design import FormulaDesign
from penreg._formulas.parametric import Parametric
from penreg._record.record import FitRecord


def fixed_effects(record: FitRecord) -> dict[str, pd.Series]:
    """Each factor's effects. The first factor takes up the absorbed intercept."""
    terms = [term for term in record.sample.design.terms if term.absorbed]
    if not terms:
        return {}
    encoding = cast(FormulaDesign, record.sample.design).encoding
    parts = dict(zip(encoding.starts, encoding.parts, strict=False))
    null, own = record.smoother.null_space, record.coefficients
    if null is not None and not null.directions[own.reported].any():
        null = None  # factors that are aliased only with each other keep one solution
    unit = sparse.eye_array(own.width, format="csr")
    found: dict[str, pd.Series] = {}
    constant = sparse.csr_array((1, own.width))
    b = record.all_params.value
    for term in terms:
        if not term.has_levels:
            constant = unit[term.columns]
            continue
        [[(factor, coding)]] = cast(Parametric, parts[term.columns.start]).blocks
        levels = cast(pd.Index, factor.levels).rename(term.name)
        rows = sparse.csr_array(coding.matrix) @ unit[term.columns]
        if not found:
            rows += sparse.csr_array(np.ones((len(levels), 1))) @ constant
        found[term.name] = pd.Series(rows @ b, levels, name=term.name)
        if null is not None:
            found[term.name] = found[term.name].mask(null.hides(rows))
    if not found:  # a factor of one level has no columns of its own
        return {"Intercept": pd.Series(constant @ b, name="Intercept")}
    return found
