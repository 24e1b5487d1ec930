"""The factors after a |: telling them from an "or", and the rows that they use up."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._formulas import reading, syntax
from penreg._formulas.evaluation import evaluator
from penreg._formulas.parsing import parse
from penreg.errors import PenregError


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
    return not (right.dtype == bool or (len(right) and np.isin(right, (0, 1)).all()))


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
