"""Stage 3: learn transforms, levels, knots and centres, a chunk at a time.

Each pass maps the chunks to small summaries and adds them up, so the answer does not
depend on how the rows were split.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from penreg._checks import listing, warn
from penreg._design import columns, frames
from penreg._design.columns import Column
from penreg._formulas import overlap
from penreg._formulas.evaluation import Evaluator, evaluator
from penreg._formulas.namespace import Categories
from penreg._formulas.parametric import Parametric, code_terms
from penreg._formulas.parsing import Expression, Plan
from penreg._formulas.reading import Chunk
from penreg._formulas.sites import Inputs
from penreg._formulas.smooths import Smooth
from penreg._formulas.variables import Variable, tally
from penreg._lazy import cached_property
from penreg.errors import DataError, DataWarning, FormulaError

T = TypeVar("T")


@dataclass(frozen=True)
class Encoding:
    """All that is needed to build the design, at any rows."""

    plan: Plan
    response: Evaluator
    outcomes: pd.Index | None  # the two labels of a binary response
    offsets: list[Variable]
    parts: list[Parametric | Smooth]

    @cached_property
    def starts(self) -> list[int]:
        """The first column of each part, and then the number of columns."""
        return np.cumsum([0, *(part.width for part in self.parts)]).tolist()


def learn(plan: Plan, chunks: Iterable[Chunk], binary: bool, points: bool) -> Encoding:
    """`chunks` is read several times. With `points`, the terms are coordinates."""

    def total(summarize: Callable[[Chunk], T], add: Any = operator.add) -> T:
        return functools.reduce(add, (summarize(c) for c in chunks if len(c.index)))

    first = next(chunk for chunk in chunks if len(chunk.index))

    def learned(expression: Expression) -> Evaluator:
        evaluate = evaluator(expression, first)
        for step in range(evaluate.passes):
            total(functools.partial(evaluate.observe, step), lambda *_: None)
            evaluate.finish(step)
        return evaluate

    response, outcomes = learned(plan.response), None
    if binary:
        outcomes = total(lambda c: _labels(response_column(response, c)), _union)

    # Where its coding matters, a boolean column is a factor, as in R and patsy.
    coded = {e for t in plan.terms if len(t) > 1 or () not in plan.terms for e in t}
    if plan.context.dialect > 1:
        coded |= {call.by for call in plan.smooths if call.by}
    evaluators = {e: learned(e) for e in plan.predictors}
    random = {e for call in plan.smooths if call.random for e in call.variables}
    grouping = _grouping(plan, lambda e: evaluators[e](first))
    variables = {}
    for e, evaluate in evaluators.items():
        count = functools.partial(
            tally, evaluate, as_levels=e in grouping, logical=e in coded
        )
        variables[e] = Variable(evaluate, total(count), e in random)
    curved, mains = (
        [],
        {call.name[call.name.index("(") :] for call in plan.smooths if not call.by},
    )
    for call in plan.smooths:
        inputs = Inputs(call, variables)
        beside_main = call.name[call.name.index("(") :] in mains
        difference = beside_main and inputs.by is not None and inputs.by.ordered
        smooth = Smooth(call, inputs, total(inputs.sites), difference)
        if smooth.centred:
            smooth.centre(total(smooth.column_sums))
        curved.append(smooth)
    terms = [tuple(variables[e] for e in term) for term in plan.terms]
    offsets = [variables[e] for e in plan.offsets]
    _check(terms, offsets, points)
    terms = [term for term in terms if term or not points]
    plain = code_terms(terms)
    overlap.constrain(plain, curved, total)
    found = Encoding(plan, response, outcomes, offsets, [*plain, *curved])
    if not found.starts[-1]:
        raise FormulaError(f"The formula {plan.text!r} has no terms to fit.")
    return found


def _grouping(plan: Plan, value: Callable[[Expression], Any]) -> set[Expression]:
    """The variables of random effects whose whole numbers are to be read as levels.

    Beside a factor, a number is a slope. Among numbers, the levels are those of one
    that has a random effect alone, or else of the last that no other term uses.
    """
    calls = [call for call in plan.smooths if call.random]
    alone = {call.variables[0].name for call in calls if len(call.variables) == 1}
    used = {e.name for term in plan.terms for e in term}
    used |= {e.name for call in plan.smooths if not call.random for e in call.variables}
    found = set()
    for call in calls:
        values = [value(e) for e in call.variables]
        if len(values) > 1 and any(
            isinstance(v, Categories) or columns.is_text(v) for v in values
        ):
            continue
        whole = [
            e
            for e, v in zip(call.variables, values, strict=True)
            if getattr(v, "dtype", None) != np.dtype(float) or not (v % 1).any()
        ]
        whole = whole or call.variables
        ranked = (
            [e for e in whole if e.name in alone]
            or [e for e in whole if e.name not in used]
            or whole
        )
        found.add(ranked[-1])
    return found


def response_column(response: Evaluator, chunk: Chunk) -> Column:
    value = response(chunk)
    if isinstance(value, Categories):
        return value.as_factor(response.name)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return frames.vector(value, f"The response {response.name!r}")
    return value


def _labels(column: Column) -> pd.Index | None:
    if not columns.is_text(column):
        return None
    return pd.Categorical(column).remove_unused_categories().categories


def _union(a: pd.Index | None, b: pd.Index | None) -> pd.Index | None:
    if a is None or b is None:
        return b if a is None else a
    return a if b.isin(a).all() else b if a.isin(b).all() else a.union(b)


def _check(
    terms: list[tuple[Variable, ...]], offsets: list[Variable], points: bool
) -> None:
    if points and () not in terms:
        raise FormulaError(
            "A spline always holds a constant; do not remove the intercept."
        )
    for term in terms if points else []:
        if len(term) > 1 or any(v.levels is not None for v in term):
            raise FormulaError(
                f"A spline's predictors are plain numbers or dates, which "
                f"{':'.join(v.name for v in term)!r} is not. For factors, use gam."
            )
    for v in dict.fromkeys(v for term in terms for v in term):
        if v.levels is not None and len(v.levels) == 1 and () in terms:
            warn(
                f"{v.name} is {listing(v.levels)} in every row, so it adds nothing to "
                "the model.",
                DataWarning,
            )
    for v in offsets:
        if v.levels is not None or v.width > 1:
            raise DataError(f"The offset {v.name!r} must be one numeric column.")
