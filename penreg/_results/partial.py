"""The rows of the design that give one term's effect, or its derivative."""

from typing import Any, cast

import numpy as np
from scipy import sparse

from penreg import _thresholds
from penreg._data.sample import NewRows, Term, only_terms
from penreg._formulas.design import FormulaDesign
from penreg._record.record import FitRecord
from penreg._types import Array, Matrix
from penreg.errors import NotDefinedError

# Central differences, which are exact for a cubic piece up to rounding and step^2.
_STEPS = {1: (1e-6, (-0.5, 0.0, 0.5)), 2: (1e-4, (1.0, -2.0, 1.0))}


def term_rows(record: FitRecord, term: Term, new: Any, derivative: int) -> NewRows:
    sample, design = record.sample, cast(FormulaDesign, record.sample.design)
    if derivative:
        return _differentiated(record, design, term, new, derivative)
    if new is not None:
        return design.rows(new, [term], offset=False)
    return NewRows(
        record.labels.index,
        np.ones(record.labels.n, bool),
        only_terms(sample.points, [term]),
    )


def within(record: FitRecord, term: Term, block: Array) -> Matrix:
    """Rows that are `block` in the term's columns, and zero elsewhere."""
    n, p = block.shape[0], record.coefficients.width
    if sparse.issparse(block) or p > _thresholds.DENSE_SIDE:
        own = sparse.coo_array(block)
        return sparse.csr_array(
            (own.data, (own.row, own.col + term.columns.start)), (n, p)
        )
    exog = np.zeros((n, p))
    exog[:, term.columns] = block
    return exog


def _differentiated(
    record: FitRecord, design: FormulaDesign, term: Term, new: Any, order: int
) -> NewRows:
    smooth, (step, weights) = term.smooth, _STEPS[order]
    numeric = (
        []
        if smooth is None
        else [j for margin in smooth.inputs.margins for j in margin]
    )
    if len(numeric) != 1:
        raise NotDefinedError(
            f"derivative is for a smooth of one number, which {term.name} is not. "
            "Use effect(variable, at=...)."
        )
    step *= np.ptp(design.smooth_inputs(term)[0][:, numeric])
    index, complete, x, by = design.smooth_inputs_at(term, new)
    # The steps as they are rounded, which matters far from the origin.
    if (x[:, smooth.inputs.factors] < 0).any():
        raise NotDefinedError(f"A new level of {term.name} has no fitted curve.")
    along = np.isin(range(x.shape[1]), numeric)
    step = (x[:, along] + step) - x[:, along]
    block = sum(
        w * smooth.functions(x + (k - 1) * step * along, term.name)
        for k, w in enumerate(weights)
    )
    return NewRows(
        index, complete, within(record, term, block * by[:, None] / step**order)
    )
