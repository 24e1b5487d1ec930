"""Stage 3: learn transforms, levels, knots and centres, a chunk at a time.

Each pass maps the chunks to small summaries and adds them up, so the answer does not
depend on how the rows were split.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from penreg._arguments import listing, warn
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._formulas import side_constraints
from penreg._formulas.evaluation import Evaluator, evaluator
from penreg._formulas.namespace import Categories
from penreg._formulas.parametric import Parametric, code_terms
from penreg._formulas.parsing import Expression, Plan, SmoothCall
from penreg._formulas.reading import Chunk
from penreg._formulas.sites import Covariates, Sites
from penreg._formulas.smooths import Smooth
from penreg._formulas.variables import ValueSummary, Variable, summarize_values
from penreg._lazy import cached_property
from penreg.errors import DataError, DataWarning, FormulaError

T = TypeVar("T")


@dataclass(frozen=True)
class Encoding:
    """The learned state from which the model matrix is built, at any rows."""

    plan: Plan
    response: Evaluator
    outcomes: pd.Index | None  # the two labels of a binary response
    offsets: list[Variable]
    parts: list[Parametric | Smooth]

    @cached_property
    def starts(self) -> list[int]:
        """The first column of each part, and then the number of columns."""
        return np.cumsum([0, *(part.width for part in self.parts)]).tolist()


Job = tuple[Callable[[Chunk], Any], Callable[[Any, Any], Any]]  # (summarize, add)


class Chunks:
    """The chunks to learn from, in memory.

    Dask has a `remote` subclass. A pass over partitions is costly, so `learn` then does
    several jobs in each pass.
    """

    remote = False

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._chunks = [chunk for chunk in chunks if len(chunk.index)]
        self.first = self._chunks[0]

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self._chunks)

    def totals(self, jobs: Sequence[Job]) -> list[Any]:
        """For each job, the sum of its summaries of the chunks, all in one pass."""
        return [functools.reduce(add, map(summarize, self)) for summarize, add in jobs]

    def total(self, summarize: Callable[[Chunk], T], add: Any = operator.add) -> T:
        return self.totals([(summarize, add)])[0]


def learn(plan: Plan, chunks: Iterable[Chunk], binary: bool, points: bool) -> Encoding:
    """Learn the encoding of a plan from the chunks.

    `binary` allows a response of two labels. With `points`, the terms are a spline's
    coordinates, and the intercept gets no column.
    """
    source = chunks if isinstance(chunks, Chunks) else Chunks(chunks)
    evaluators = {
        e: evaluator(e, source.first) for e in (plan.response, *plan.predictors)
    }
    for step in range(max(v.passes for v in evaluators.values())):
        learning = [v for v in evaluators.values() if step < v.passes]
        for chunk in source:
            for evaluate in learning:
                evaluate.observe(step, chunk)
        for evaluate in learning:
            evaluate.finish(step)
    variables, sites, outcomes = _learn_variables(plan, evaluators, source, binary)
    smooths = [
        _smooth(plan, call, variables, sites.get(call), source) for call in plan.smooths
    ]
    terms = [tuple(variables[e] for e in term) for term in plan.terms]
    offsets = [variables[e] for e in plan.offsets]
    _check(terms, offsets, points)
    if not plan.saved:
        _warn_of_spellings(variables.values())
    # Coded apart, a regressor never takes over a part of an absorbed factor.
    fixed = [(variables[e],) for e in plan.absorbed]
    parametric = code_terms([t for t in terms if (t or not points) and t not in fixed])
    parametric += [part for term in fixed for part in code_terms([(), term])[1:]]
    side_constraints.constrain(parametric, smooths, source.total)
    found = Encoding(
        plan, evaluators[plan.response], outcomes, offsets, [*parametric, *smooths]
    )
    if not found.starts[-1]:
        raise FormulaError(f"The formula {plan.text!r} has no terms to fit.")
    return found


def _learn_variables(
    plan: Plan, evaluators: Mapping[Expression, Evaluator], source: Chunks, binary: bool
) -> tuple[dict[Expression, Variable], dict[SmoothCall, Sites], pd.Index | None]:
    """Learn factor levels and the response's labels, in one pass.

    For partitions, that pass also finds the covariate values of each smooth.
    """
    first, response = source.first, evaluators[plan.response]
    # Where its coding matters, a boolean column is a factor, as in R and patsy.
    coded = {e for t in plan.terms if len(t) > 1 or () not in plan.terms for e in t}
    if plan.context.dialect > 1:
        coded |= {call.by for call in plan.smooths if call.by}
    random = {e for call in plan.smooths if call.random for e in call.variables}
    grouping = _grouping_variables(plan, evaluators, source)

    def count(e: Expression, chunk: Chunk) -> ValueSummary:
        found = summarize_values(evaluators[e], chunk, e in grouping, e in coded)
        return (
            replace(found, contrast=None)
            if source.remote and chunk is not first
            else found
        )

    jobs: dict[Any, Job] = {
        e: (functools.partial(count, e), operator.add) for e in plan.predictors
    }
    if binary and columns.is_text(response_column(response, first)):
        jobs["outcomes"] = functools.partial(_outcomes, response), operator.add
    seen = {e: count(e, first) for e in plan.predictors if source.remote}
    for e in (
        e for e, found in seen.items() if found.distinct is None and not e.opaque
    ):
        del jobs[e]  # a numeric variable has no levels to learn
    for call in plan.smooths if source.remote else []:
        known = {
            e: Variable(
                evaluators[e], replace(seen[e], explicit=True, contrast=None), True
            )
            for e in call.expressions
        }
        jobs[call] = (
            functools.partial(_sketch, Covariates(call, known)),
            lambda a, b: (a + b).sketched(),
        )
    found = dict(
        zip(jobs, source.totals(list(jobs.values())) if jobs else [], strict=True)
    )
    for e, own in seen.items():
        found[e] = replace(found.get(e, own), contrast=own.contrast)
    variables = {
        e: Variable(evaluators[e], found[e], e in random) for e in plan.predictors
    }
    return (
        variables,
        {c: found[c] for c in plan.smooths if c in found},
        _labels(found["outcomes"]) if "outcomes" in found else None,
    )


def _sketch(inputs: Covariates, chunk: Chunk) -> Sites:
    return inputs.sites(chunk).sketched()


def _smooth(
    plan: Plan,
    call: SmoothCall,
    variables: Mapping[Expression, Variable],
    sites: Sites | None,
    source: Chunks,
) -> Smooth:
    """Build a smooth's basis, and apply its sum-to-zero constraint.

    As in mgcv, an ordered `by` factor beside the main smooth gives difference smooths.
    """
    inputs, own = Covariates(call, variables), call.name.partition("(")[2]
    beside_main = any(
        not c.by and c.name.partition("(")[2] == own for c in plan.smooths
    )
    difference = beside_main and inputs.by is not None and inputs.by.ordered
    sites = sites or source.total(inputs.sites)
    smooth = Smooth(call, inputs, sites, difference)
    if smooth.centred:
        sums = smooth.site_sums(sites) if source.remote else None
        smooth.centre(source.total(smooth.column_sums) if sums is None else sums)
    return smooth


def _grouping_variables(
    plan: Plan, evaluators: Mapping[Expression, Evaluator], source: Chunks
) -> set[Expression]:
    """The variables of random effects whose whole numbers are to be read as levels.

    Beside a factor, a number is a random slope. If all are numbers, the grouping
    variable is one that also has a random effect alone, or else the last that no other
    term uses.
    """
    calls = [call for call in plan.smooths if call.random]
    alone = {call.variables[0].name for call in calls if len(call.variables) == 1}
    used = {e.name for term in plan.terms for e in term}
    used |= {e.name for call in plan.smooths if not call.random for e in call.variables}

    def has_fractions(e: Expression) -> bool:
        evaluate = evaluators[e]
        return source.total(lambda c: columns.has_fractions(evaluate(c)), operator.or_)

    found = set()
    for call in calls:
        values = [evaluators[e](source.first) for e in call.variables]
        if len(values) > 1 and any(
            isinstance(v, Categories) or columns.is_text(v) for v in values
        ):
            continue
        whole = [e for e in call.variables if len(values) == 1 or not has_fractions(e)]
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


def _outcomes(response: Evaluator, chunk: Chunk) -> ValueSummary:
    """A binary response's labels in a chunk, and their declared order."""
    column = response_column(response, chunk)
    return ValueSummary(
        len(column),
        True,
        distinct=pd.Categorical(column).remove_unused_categories().categories,
        order=getattr(column, "categories", None),
        ordered=getattr(column, "ordered", False),
    )


def _labels(found: ValueSummary) -> pd.Index:
    """The response's labels that occur, in their declared order or else sorted."""
    order = found.order
    if order is None:
        return pd.Categorical(found.distinct).categories
    return order[order.isin(found.distinct)]


def _warn_of_spellings(variables: Iterable[Variable]) -> None:
    """Warn of near-duplicate levels once for each column, unless they were listed."""
    factors = {
        tuple(v.expression.mentions): v
        for v in variables
        if v.levels is not None and not v.declared
    }
    for read, v in factors.items():
        name = v.expression.context.display(f"_v{read[0]}_")
        columns.warn_of_spellings(v.levels, name if len(read) == 1 else v.name)


def _check(
    terms: list[tuple[Variable, ...]], offsets: list[Variable], points: bool
) -> None:
    """Refuse terms and offsets that the model cannot take; warn of constant factors."""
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
