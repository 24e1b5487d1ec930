"""The effects of absorbed factors, by level and free of their coding."""

from typing import cast

import pandas as pd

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
    found, constant = {}, 0.0
    for term in terms:
        b = record.all_params.value[term.columns]
        if not term.has_levels:
            constant = b[0]
            continue
        [[(factor, coding)]] = cast(Parametric, parts[term.columns.start]).blocks
        levels = cast(pd.Index, factor.levels).rename(term.name)
        found[term.name] = pd.Series(coding.matrix @ b, levels, name=term.name)
    if not found:  # a factor of one level has no columns of its own
        return {"Intercept": pd.Series([constant], name="Intercept")}
    found[next(iter(found))] += constant
    return found
