"""The factors after a |: telling them from an "or", and the rows that they use up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._data.levels import Screen
from penreg._data.sample import CompleteCases, response
from penreg._formulas import reading, syntax
from penreg._formulas.evaluation import evaluator
from penreg._formulas.learning import response_column
from penreg._formulas.namespace import values_of
from penreg._formulas.parsing import Expression, Plan, parse
from penreg._formulas.reading import Chunk
from penreg.errors import DataError, FormulaError, PenregError


def bar_absorbs(text: str, frame: pd.DataFrame, labelled: bool) -> bool:
    """Whether the formula has a | among its terms that is not the "or" of logicals.

    After a logical, a column of zeros and ones counts as a logical too.
    """
    operands = syntax.beside_bar(text)
    if not operands:
        return False
    left = _values(operands[0], frame, labelled)
    if getattr(left, "dtype", None) != "bool":
        return True
    right = _values(operands[1], frame, labelled)
    if not isinstance(right, np.ndarray):
        return True
    if not len(frame) and right.dtype.kind in "if":  # Dask shows only the types
        raise FormulaError(
            "A | between a logical and a number has two readings. Write a | C(g) to "
            "absorb g, or I(a | g) for their 'or'."
        )
    return not (right.dtype == bool or (len(right) and np.isin(right, (0, 1)).all()))


def informative(
    plan: Plan, rows: CompleteCases, chunk: Chunk, ends: Sequence[float], binary: bool
) -> CompleteCases:
    """The rows, less the levels that say nothing of any coefficient but their own.

    Such a level has one row, or all its responses at one of the `ends` that only an
    infinite effect reaches.
    """

    def learned(e: Expression) -> Any:
        return evaluator(e, chunk).learned(chunk)

    values = [values_of(learned(e)(chunk)) for e in plan.absorbed]
    # A matrix, or a missing level, is refused when the design is built.
    factors = [pd.factorize(v)[0] + 1 for v in values if v.ndim == 1]
    weighted = np.zeros(len(chunk.index), bool)
    weighted[chunk.active] = True
    tests = [("alone in a level", weighted, 1)]
    if len(ends):
        name = plan.response.name
        y = response(response_column(learned(plan.response), chunk), name, binary)[0]
        tests[:0] = [
            (f"in levels where {name} is always {end:g}", weighted & (y != end), 0)
            for end in ends
        ]
    screen = Screen(factors, tests)
    left, counts = screen.passed(np.ones(len(weighted), bool))
    if not left.any():
        raise DataError(
            "No rows are left to fit: all are "
            f"{' or '.join(counts)}. Absorb factors "
            "with fewer levels."
        )
    kept = rows.kept.copy()
    kept[rows.kept] = left
    return replace(rows, kept=kept, uninformative=counts, screen=screen.subset(left))


def _values(text: str, frame: pd.DataFrame, labelled: bool) -> Any:
    """The values of a formula's one term; None if it has none, as a smooth has not."""
    try:
        plan = parse(text, frame, [], None, labelled)
        (term,) = plan.predictors
        read = reading.read(plan, frame.assign(**plan.vectors), [term], "the data")
        chunk = reading.complete(frame.index, read, reading.known(frame.index, read))
        return evaluator(term, chunk).learned(chunk)(chunk)
    except PenregError:
        return None
