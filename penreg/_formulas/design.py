"""The four stages, run on a table in memory."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._arguments import listing
from penreg._bases import Basis
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._data.sample import (
    CompleteCases,
    Dependence,
    NewRows,
    Sample,
    Setter,
    Term,
    as_points,
    complete_cases,
    no_such_variable,
    only_terms,
    require_distinct,
)
from penreg._formulas import building, reading
from penreg._formulas.absorbing import bar_absorbs, informative
from penreg._formulas.derived import DerivedColumn, RowwisePlan
from penreg._formulas.evaluation import Evaluator
from penreg._formulas.learning import Encoding, learn
from penreg._formulas.parsing import Expression, Plan, parse
from penreg._formulas.reading import Chunk
from penreg._formulas.variables import Variable
from penreg._types import Array, Matrix
from penreg.errors import DataError, FormulaError, NotDefinedError, StorageError


class FormulaDesign:
    """The `Design` of a formula: an encoding, and the columns it was learned from."""

    def __init__(
        self,
        encoding: Encoding,
        rowwise_plan: RowwisePlan,
        chunk: Chunk,
        extras: Mapping[str, tuple[str, Column]],
        arguments: Mapping[str, Any],
    ) -> None:
        self._arguments = arguments  # weights, knots and select, for `recipe`
        self.encoding, self._plan = encoding, encoding.plan
        self._rowwise_plan, self._extras = rowwise_plan, extras
        read = self._read = {
            j: c
            for j, c in rowwise_plan.columns.items()
            if j not in rowwise_plan.derived
        }
        self._chunk = Chunk(chunk.index, chunk.columns)  # a copy without the cache
        self.text: str | None = self._plan.text
        # Beside cbind(), the column is only one factor of a row's weight.
        named = "weights" in extras and self._plan.trials is None
        self.weights_name = extras["weights"][0] if named else None
        self.dates = {
            self._plan.labels[j]: kind
            for j, column in read.items()
            if (kind := columns.date_kind(column))
        }
        self.names: Sequence[Any] = [
            name for part in encoding.parts for name in part.names
        ]
        require_distinct(self.names)
        owned = [
            (term, part)
            for part, start in zip(encoding.parts, encoding.starts, strict=False)
            for term in part.terms(start)
        ]
        absorbs = bool(self._plan.absorbed)
        self.terms = [
            replace(term, absorbed=True)
            if absorbs and all(v.expression.absorbed for v in part.factors)
            else term
            for term, part in owned
        ]
        self._part_of = {term.name: part for term, part in owned}

    def inputs(self, sample: Sample, term: Term) -> dict[Any, Column]:
        used = (j for v in self._part_of[term.name].factors for j in v.expression.reads)
        derived, labels = self._rowwise_plan.derived, self._plan.labels
        return {
            derived[j].evaluate.name if j in derived else labels[j]: sample.active(
                self._chunk.columns[j]
            )
            for j in used
        }

    def smooth_inputs(self, term: Term) -> tuple[Array, Array]:
        """A smooth's covariates and its `by` multiplier, at the complete rows."""
        smooth, chunk = term.smooth, self._chunk
        return smooth.inputs.points(chunk), smooth.multiplier(chunk, term.name)

    def larger_bases(self, term: Term, active: Any) -> Iterator[tuple[str, Basis]]:
        """Larger bases for a smooth, for the check of its basis dimension.

        The distinct covariate values are found again, since to keep them would double
        the memory of the covariates.
        """
        chunk = Chunk(self._chunk.index, self._chunk.columns, active)
        return term.smooth.larger(term.smooth.inputs.sites(chunk))

    def smooth_inputs_at(
        self, term: Term, new: Any
    ) -> tuple[pd.Index, Array, Array, Array]:
        """The index of new rows, a mask of the complete ones, and `smooth_inputs`."""
        if new is None:
            index = self._chunk.index.view()
            return index, np.ones(len(index), bool), *self.smooth_inputs(term)
        smooth = term.smooth
        index, complete, chunk = self._new_chunk(new, list(smooth.factors))
        if not complete.any():
            return index, complete, np.empty((0, 1)), np.empty(0)
        return (
            index,
            complete,
            smooth.inputs.points(chunk),
            smooth.multiplier(chunk, term.name),
        )

    def _new_chunk(
        self, new: Any, variables: list[Variable]
    ) -> tuple[pd.Index, Array, Chunk]:
        """Read new data: its index, a mask of complete rows, and a chunk of those."""
        labels = self._plan.labels
        expressions = [variable.expression for variable in variables]
        needed = dict.fromkeys(labels[j] for e in expressions for j in e.mentions)
        frame = reading.as_new_frame(new, list(needed), labels)
        strict = {j for v in variables if not v.random for j in v.expression.mentions}
        read = {
            j: columns.recast(
                c, self._read[j], f"Column {labels[j]!r}", j not in strict
            )
            for j, c in reading.read(
                self._plan, frame, expressions, "the new data"
            ).items()
        }
        read = self._rowwise_plan.at(expressions, frame.index, read)
        complete = reading.known(frame.index, read)
        chunk = reading.complete(frame.index, read, complete)
        for variable in variables if complete.any() else []:
            variable.require_rowwise(chunk, self._chunk)
            self._rowwise_plan.require_rowwise(variable.expression)
        return frame.index, complete, chunk

    def rows(
        self, new: Any, terms: Sequence[Term] | None = None, offset: bool = True
    ) -> NewRows:
        encoding = self.encoding
        chosen = self.terms if terms is None else terms
        parts = dict.fromkeys(self._part_of[term.name] for term in chosen)
        variables = [*encoding.offsets * offset, *(v for p in parts for v in p.factors)]
        index, complete, chunk = self._new_chunk(new, variables)
        if not complete.any():
            return NewRows(index, complete, np.empty((0, len(self.names))))
        x = as_points(building.matrix(encoding, chunk, parts))
        novel = building.new_levels(encoding, chunk, parts)
        if terms is not None:
            x = only_terms(x, terms)
            novel = None if novel is None else only_terms(novel, terms)
        return NewRows(
            index,
            complete,
            x,
            building.offset(encoding, chunk) if offset else None,
            novel,
        )

    def as_frame(self, new: Any) -> pd.DataFrame:
        labels = self._plan.labels
        needed = [labels[j] for e in self._plan.predictors for j in e.mentions]
        return reading.as_new_frame(new, list(dict.fromkeys(needed)), labels)

    def setter(self, name: Any, whole: bool) -> Setter:
        encoding, labels = self.encoding, self._plan.labels
        known = {labels[j]: j for e in self._plan.predictors for j in e.mentions}
        if not pd.api.types.is_hashable(name) or name not in known:
            raise no_such_variable(name, list(known))

        def holding(variables: Any) -> list[Variable]:
            return [v for v in variables if known[name] in v.expression.mentions]

        parts = [part for part in encoding.parts if whole or holding(part.factors)]
        narrow = replace(encoding, parts=parts, offsets=holding(encoding.offsets))
        variables = [*narrow.offsets, *(v for part in parts for v in part.factors)]

        def design(table: pd.DataFrame) -> tuple[Matrix, Any]:
            index, complete, chunk = self._new_chunk(table, variables)
            if not complete.all():
                raise DataError(
                    f"With {name!r} at these values, a term is undefined in rows "
                    f"{listing(index[~complete])}."
                )
            if building.has_new_levels(parts, chunk):
                raise NotDefinedError(
                    "A new level of a random effect has no effect to report."
                )
            x, offset = (
                as_points(building.matrix(narrow, chunk)),
                building.offset(narrow, chunk),
            )
            return x[:], 0.0 if offset is None else offset

        terms = [term for term in self.terms if self._part_of[term.name] in parts]
        every, own = np.arange(len(self.names)), holding(variables)
        factors = (
            v.baseline_first for v in own if v.levels is not None and v.keeps_labels
        )
        return Setter(
            name,
            list({labels[j]: 0 for v in variables for j in v.expression.mentions}),
            design,
            terms,
            None
            if whole
            else np.concatenate([every[:0], *(every[t.columns] for t in terms)]),
            next(factors, None),
            bool(narrow.offsets),
            any(not v.expression.is_column for v in own),
            all(v.levels is not None for v in own),
        )

    def fingerprint(self, sample: Sample) -> Array:
        """Two checksums of each computed column.

        A saved fit stores functions only by name. The checksums show on loading whether
        a function has changed.
        """
        encoding, rows = self.encoding, np.arange(len(sample.endog))
        chunk = Chunk(self._chunk.index, self._chunk.columns)
        variables = [*encoding.offsets, *(v for p in encoding.parts for v in p.factors)]
        computed = (
            v(chunk) for v in dict.fromkeys(variables) if not v.expression.is_column
        )
        mix = 1 + np.sin(rows) / 2
        parts = (part.reshape(len(rows), -1) for part in (sample.endog, *computed))
        return np.hstack([[mix @ np.abs(part), mix @ part] for part in parts])

    def recipe(self, sample: Sample) -> dict[str, Any]:
        named = {argument: name for argument, (name, _) in self._extras.items()}
        # A column that the formula only removes is kept by name, without values.
        data = {self._plan.labels[j]: self._read.get(j) for j in self._plan.mentioned}
        return {
            "formula": self.text,
            "index": sample.complete_cases.index,
            "data": {
                k: v
                for k, v in {**data, **dict(self._extras.values())}.items()
                if k not in self._plan.captured
            },
            "labelled": sample.complete_cases.labelled,
            "names": self._plan.captured,
            "check": self.fingerprint(sample),
            "dialect": self._plan.context.dialect,
            "native": {
                self._plan.labels[j]: kind
                for j, kind in self._plan.context.native.items()
            },
            **{k: named.get(k, v) for k, v in self._arguments.items()},
            "offset": named.get("offset", sample.complete_cases.offset),
            **{
                k: named.get(k, v)
                for k, v in sample.complete_cases.dependence.recipe().items()
            },
        }


def from_formula(
    text: str,
    data: Any,
    weights: Any,
    offset: Any,
    missing: str,
    dependence: Dependence,
    binary: bool = False,
    use: str = "linear",
    stored: Mapping[str, Any] | None = None,
    ends: Sequence[float] = (),
    **settings: Any,
) -> Sample:
    """Parse a formula, drop incomplete rows, and build the response and model matrix.

    `use` is "linear", "additive" (smooths are allowed) or "points" (the terms are a
    spline's coordinates). `stored` is the recipe of a saved fit, and `settings` are the
    knots and select of gam(). `ends` are the responses that no finite predictor fits.
    """
    frame = frames.as_frame(data)
    labelled = stored["labelled"] if stored else frames.has_labels(data)
    groups, window, time = dependence.checked()
    given = {"weights": weights, "offset": offset, "groups": groups, "time": time}
    named = {k: v for k, v in given.items() if isinstance(v, str)}
    plan = planned(text, frame, list(named.values()), stored, labelled, use, settings)
    table = frame.assign(**plan.vectors) if plan.vectors else frame
    read = reading.read(plan, table, [plan.response, *plan.predictors], "the data")
    extras = {what: (name, frames.take(table, name)) for what, name in named.items()}
    for what, values in given.items():
        if what in named:
            given[what] = extras[what][1]
        elif values is not None:
            given[what] = frames.aligned(values, frame.index, what, labelled)
    parts = RowwisePlan(plan, frame.index, read)
    plan = parts.plan
    used = {
        j: parts.columns[j] for e in (plan.response, *plan.predictors) for j in e.reads
    }
    rows, chunk = screened(
        parts, frame.index, used, {**given, "window": window}, missing, binary, labelled
    )
    with showing_odd_cells(plan, lambda: read):
        if plan.absorbed:
            rows = informative(plan, rows, chunk, ends, binary)
            if rows.uninformative:
                chunk = reading.complete(rows.index, used, rows.kept, rows.active)
        encoding = learn(plan, [chunk], binary, use == "points")
        arguments = {"weights": given["weights"], **saved_settings(settings)}
        if plan.absorbed:
            arguments["ends"] = list(ends)
        design = FormulaDesign(encoding, parts, chunk, extras, arguments)
        snapshot = frame.copy(deep=not frames.COPY_ON_WRITE)
        sample = built(design, rows, chunk, named.get("offset"), snapshot)
    shown = {plan.labels[j] for j in read}
    if groups is not None and not stored and named.get("groups") not in shown:
        columns.warn_of_spellings(given["groups"], named.get("groups", "groups"))
    if rows.kept[-1]:
        columns.warn_of_total(itertools.islice(read.values(), 50), frame.index)
    return sample


def planned(
    text: str,
    frame: pd.DataFrame,
    reserved: list[Any],
    stored: Any,
    labelled: bool,
    use: str,
    settings: Mapping[str, Any],
) -> Plan:
    """Parse a formula, and refuse smooth terms unless the model is additive."""
    absorbs = not stored and bar_absorbs(text, frame, labelled)
    plan = parse(text, frame, reserved, stored, labelled, absorbs)
    if plan.smooths and use != "additive":
        raise FormulaError(
            f"{plan.smooths[0].written} is a smooth term: use penreg.gam."
        )
    return plan.with_settings(**settings)


def saved_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The knots and select of gam() as plain values, where they were given."""
    knots = {
        k: frames.vector(v, "knots") for k, v in (settings.get("knots") or {}).items()
    }
    return {
        k: v
        for k, v in {"knots": knots, "select": bool(settings.get("select"))}.items()
        if v
    }


def screened(
    parts: RowwisePlan,
    index: pd.Index,
    used: Mapping[int, Column],
    given: Mapping[str, Any],
    missing: str,
    binary: bool,
    labelled: bool,
    whole: bool = True,
) -> tuple[CompleteCases, Chunk]:
    """Find the complete cases, and return them with a chunk of their columns.

    `given` has the weights, offset, groups, window and time.
    """
    gaps = {parts.label(j): reading.gaps(used[j]) for j in sorted(used)}
    weights = given.get("weights")
    if parts.plan.trials is not None:
        weights = _times_trials(parts.plan.trials, binary, index, used, weights)
    rows = complete_cases(
        index,
        gaps,
        weights,
        given.get("offset"),
        missing,
        labelled,
        Dependence.of(given),
        whole,
    )
    return rows, reading.complete(rows.index, used, rows.kept, rows.active)


def built(
    design: FormulaDesign,
    rows: CompleteCases,
    chunk: Chunk,
    offset_name: Any,
    frame: pd.DataFrame,
) -> Sample:
    """The sample of a chunk: its response, model matrix and total offset."""
    encoding = design.encoding
    y, event = building.response(encoding, chunk)
    building.require_finite_variances(encoding, chunk)
    x, total = building.matrix(encoding, chunk), building.offset(encoding, chunk)
    if rows.offset is not None:
        total = rows.keep(rows.offset) + (0 if total is None else total)
    return Sample(
        rows,
        design,
        y,
        encoding.plan.response.name,
        x,
        total,
        offset_name,
        event,
        frame,
    )


def _times_trials(
    trials: Expression,
    binary: bool,
    index: pd.Index,
    read: Mapping[int, Column],
    weights: Any,
) -> Array:
    """Prior weights times the number of trials, for cbind(successes, failures)."""
    if not binary:
        raise FormulaError(
            "cbind(successes, failures) needs family='binomial' or 'quasibinomial'."
        )
    counts = DerivedColumn(Evaluator(trials), sees_gaps=False, rowwise=True)(
        index, read
    )
    counts = columns.as_numbers(counts, trials.name)
    return (
        counts if weights is None else counts * columns.as_numbers(weights, "weights")
    )


@contextlib.contextmanager
def showing_odd_cells(
    plan: Plan, read: Callable[[], Mapping[int, Column]]
) -> Iterator[None]:
    """Make the error about numbers read as text quote the cell that is to blame.

    That cell may lie in a row that was dropped, so all rows are searched again.
    """
    try:
        yield
    except DataError as error:
        for j, column in read().items():
            if f"{plan.labels[j]!r} {columns.NUMBERS_AS_TEXT}" in str(error):
                cells = np.asarray(pd.unique(column[~pd.isna(column)]), object)
                columns.refuse_misread_text(cells, f"Column {plan.labels[j]!r}")
        raise


def _unchanged(
    sample: Sample, design: FormulaDesign, recipe: Mapping[str, Any]
) -> bool:
    """Whether the formula still gives the values that it gave when it was saved."""
    if "norms" in recipe:  # all that format 1 recorded
        size = np.sqrt(sample.operator().column_squares().sum())
        whole = size if isinstance(sample.complete_cases.active, slice) else sample.exog
        norms = [
            np.linalg.norm(v)
            for v in (sample.endog, whole, sample.offset)
            if v is not None
        ]
        return not recipe["norms"] or np.allclose(norms, recipe["norms"], 1e-8, 0)
    now, saved = design.fingerprint(sample), recipe["check"]
    return now.shape == saved.shape and bool(
        (abs(now - saved) <= 1e-9 * saved[:1]).all()
    )


def from_recipe(recipe: dict[str, Any], binary: bool, use: str) -> Sample:
    """Rebuild a saved sample from `FormulaDesign.recipe`."""
    data = {k: np.nan if v is None else v for k, v in recipe["data"].items()}
    frame = pd.DataFrame(data, index=pd.RangeIndex(len(recipe["index"])))
    frame.index = recipe["index"]
    settings = {k: recipe[k] for k in ("knots", "select", "ends") if k in recipe}
    extras = recipe["weights"], recipe["offset"], "drop", Dependence.of(recipe)
    sample = from_formula(
        recipe["formula"], frame, *extras, binary, use, recipe, **settings
    )
    assert sample.frame is not None and isinstance(sample.design, FormulaDesign)
    if not _unchanged(sample, sample.design, recipe):
        raise StorageError(
            f"A function in {recipe['formula']!r} now gives other values than when "
            "this was saved. Restore its definition."
        )
    for name in [k for k, v in recipe["data"].items() if v is None]:
        del sample.frame[name]
    return sample
