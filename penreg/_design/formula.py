"""Samples from a formula and a table."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._blocks import fill_blocks
from penreg._checks import listing, warn
from penreg._design import columns, frames, namespace, syntax
from penreg._design.columns import Column
from penreg._design.factors import Factor, Table
from penreg._design.parametric import Parametric, code_terms
from penreg._design.sample import (
    NewRows,
    Sample,
    Screen,
    Term,
    require_distinct,
    response,
    screen,
)
from penreg._design.smooths import Smooth, special_call
from penreg._types import Array
from penreg.errors import DataError, DataWarning, FormulaError, StorageError

Values = Mapping[Factor, Array]


class FormulaDesign:
    """A parsed formula, which learns from one table and then encodes any other."""

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        named: Mapping[str, Any],
        captured: dict[str, Any] | None,
        labelled: bool,
    ) -> None:
        self.text, self._named = text, dict(named)
        self.formula, self._captured, frame = _parse(
            text, frame, named.values(), captured, labelled
        )
        self._labels = list(frame.columns)
        self._scope = {**namespace.BUILT_IN, **self._captured}
        for name, value in namespace.RESERVED.items():
            if self.formula.outside.get(name):
                self._scope[name] = value
        self._sort_terms()
        factors = [self.response, *self._offsets, *(f for t in self._plain for f in t)]
        factors += [f for smooth in self.smooths for f in smooth.factors]
        self._columns = self._read(frame, factors, "the data")
        self.dates = {
            self._labels[j]: kind
            for j, column in self._columns.items()
            if (kind := columns.date_kind(column))
        }
        self._extras = {name: frames.take(frame, name) for name in named.values()}

    def _factor(self, code: str) -> Factor:
        return Factor(code, self.formula.display, self._scope)

    def _sort_terms(self) -> None:
        display, shared = self.formula.display, dict[str, Factor]()
        self.response = self._factor(self.formula.response)
        self._offsets: list[Factor] = []
        self.smooths: list[Smooth] = []
        self._plain: list[tuple[Factor, ...]] = []
        for term in self.formula.terms:
            calls = [special_call(code) for code in term]
            if not any(calls):
                for code in set(term) - set(shared):
                    shared[code] = self._factor(code)
                self._plain.append(tuple(shared[code] for code in term))
            elif len(term) > 1 or calls[0] is None:
                raise FormulaError(
                    f"{display(':'.join(term))} puts a smooth or offset in an "
                    "interaction. Use s(x, by=g) or te(x, z)."
                )
            elif not term[0].startswith("offset"):
                self.smooths.append(
                    Smooth(term[0], calls[0], self._factor, display, self._scope)
                )
            elif len(calls[0].args) == 1 and not calls[0].keywords:
                self._offsets.append(self._factor(ast.unparse(calls[0].args[0])))
            else:
                raise FormulaError(f"{display(term[0])} must have one argument.")

    def _read(
        self, frame: pd.DataFrame, factors: Sequence[Factor], where: str
    ) -> dict[int, Column]:
        used = sorted({j for factor in factors for j in factor.reads})
        return {j: frames.take(frame, self._labels[j], where) for j in used}

    def absent(self, read: Mapping[int, Column] | None = None) -> dict[str, Array]:
        read = self._columns if read is None else read
        return {f"Column {self._labels[j]!r}": pd.isna(c) for j, c in read.items()}

    def named_column(self, argument: str) -> Column:
        return self._extras[self._named[argument]]

    def learn(
        self, rows: Screen, binary: bool, points: bool
    ) -> tuple[Array, Any, Array, Array | None]:
        """The response and its event, the design matrix, and the formula's offset."""
        table, active = _complete(rows.index, self._columns, rows.kept), rows.active
        raw = self.response.evaluate_raw(table, active)
        if isinstance(raw, namespace.Categories):
            raw = raw.as_factor(self.response.name)
        if isinstance(raw, np.ndarray) and raw.ndim == 2:
            raw = frames.vector(raw, f"The response {self.response.name!r}")
        y, event = response(raw, self.response.name, binary)
        columns.require_finite(y, self.response.name, table.index)

        plain = dict.fromkeys([*self._offsets, *(f for t in self._plain for f in t)])
        # Where its coding matters, a boolean column is a factor, as in R and patsy.
        coded = {
            f for t in self._plain if len(t) > 1 or () not in self._plain for f in t
        }
        values = {f: f.learn(table, active, logical=f in coded) for f in plain}
        for smooth in self.smooths:
            values.update(smooth.learn(table, active))
        if points:
            self._keep_points()
        self._parts: list[Parametric | Smooth] = [
            *code_terms(self._plain),
            *self.smooths,
        ]
        for f in plain:
            if f.levels is not None and len(f.levels) == 1 and () in self._plain:
                warn(
                    f"{f.name} is {listing(f.levels)} in every row, so it adds nothing "
                    "to the model.",
                    DataWarning,
                )
        self._starts = np.cumsum([0, *(part.width for part in self._parts)]).tolist()
        if not self._starts[-1]:
            raise FormulaError(f"The formula {self.text!r} has no terms to fit.")
        x = self._matrix(values, len(y), self._parts)
        self.names: list[Any] = [name for part in self._parts for name in part.names]
        require_distinct(self.names)
        self.terms: list[Term] = []
        self._part_of: dict[str, Parametric | Smooth] = {}
        for part, start in zip(self._parts, self._starts, strict=False):
            self.terms += part.terms(start)
            self._part_of.update({term.name: part for term in part.terms(start)})
            if isinstance(part, Smooth):
                part.centre(x[:, start : start + part.width], values, active)
        self.values: Values = {f: values[f] for s in self.smooths for f in s.factors}
        return y, event, x, self._offset(values)

    def _keep_points(self) -> None:
        """A spline's predictors are coordinates: numeric, and with no intercept."""
        if () not in self._plain:
            raise FormulaError(
                "A spline always holds a constant; do not remove the intercept."
            )
        self._plain.remove(())
        for term in self._plain:
            if len(term) > 1 or term[0].levels is not None:
                raise FormulaError(
                    f"A spline's predictors are plain numbers or dates, which "
                    f"{':'.join(f.name for f in term)!r} is not. For factors, use gam."
                )

    def _matrix(
        self, values: Values, n: int, parts: Sequence[Parametric | Smooth]
    ) -> Array:
        p = self._starts[-1]
        _limits.check_cells(
            "The design matrix", n, p, "Use fewer terms, or factors with fewer levels."
        )
        x, wanted = np.zeros((n, p), order="F"), set(parts)
        for part, start in zip(self._parts, self._starts, strict=False):
            if part in wanted and n:
                out = x[:, start : start + part.width]
                fill_blocks(lambda b: part.columns(values, b), out, part.width)  # noqa: B023
        return x

    def _offset(self, values: Values) -> Array | None:
        for f in self._offsets:
            if f.levels is not None or f.width > 1:
                raise DataError(f"The offset {f.name!r} must be one numeric column.")
        parts = [values[f][:, 0] for f in self._offsets]
        return np.sum(parts, axis=0) if parts else None

    def inputs(self, term: Term) -> dict[Any, Column]:
        """The columns of the data that a term reads, before rows were dropped."""
        factors = self._part_of[term.name].factors
        return {self._labels[j]: self._columns[j] for f in factors for j in f.reads}

    def rows(self, new: Any, term: Term | None = None) -> NewRows:
        parts = self._parts if term is None else [self._part_of[term.name]]
        offsets = self._offsets if term is None else []
        factors = list(
            dict.fromkeys([*offsets, *(f for p in parts for f in p.factors)])
        )
        needed = [self._labels[j] for f in factors for j in f.reads]
        frame = _as_new_frame(new, list(dict.fromkeys(needed)), self._labels)
        read = {
            j: columns.recast(c, self._columns[j], f"Column {self._labels[j]!r}")
            for j, c in self._read(frame, factors, "the new data").items()
        }
        complete = np.ones(len(frame), bool)
        for gaps in self.absent(read).values():
            complete &= ~gaps
        if not complete.any():
            return NewRows(frame.index, complete, np.empty((0, len(self.names))))
        table = _complete(frame.index, read, complete)
        values = {f: f.evaluate(table) for f in factors}
        x = self._matrix(values, len(table.index), parts)
        if term is not None:
            x[:, : term.columns.start] = x[:, term.columns.stop :] = 0.0
        return NewRows(
            frame.index, complete, x, self._offset(values) if offsets else None
        )

    def fingerprint(self, sample: Sample) -> list[float]:
        """What the caller's functions gave, since they are stored only by name."""
        if not any(map(callable, self._captured.values())):
            return []
        parts = sample.endog, sample.exog, sample.offset
        return [float(np.linalg.norm(part)) for part in parts if part is not None]

    def recipe(self, sample: Sample) -> dict[str, Any]:
        # A column that the formula only removes is kept by name, without values.
        data = {
            self._labels[j]: self._columns.get(j) for j in sorted(self.formula.spelling)
        }
        return {
            "formula": self.text,
            "index": sample.screen.index,
            "data": {
                k: v
                for k, v in {**data, **self._extras}.items()
                if k not in self._captured
            },
            "labelled": sample.screen.labelled,
            "names": self._captured,
            "check": self.fingerprint(sample),
            "weights": self._named.get("weights", sample.screen.weights),
            "offset": self._named.get("offset", sample.screen.offset),
        }


def from_formula(
    text: str,
    data: Any,
    weights: Any,
    offset: Any,
    missing: str,
    binary: bool = False,
    use: str = "linear",
    stored: Mapping[str, Any] | None = None,
) -> Sample:
    """`use` is "linear", "additive" (with smooths) or "points" (for a spline)."""
    frame = frames.as_frame(data)
    labelled = stored["labelled"] if stored else frames.has_labels(data)
    given = {"weights": weights, "offset": offset}
    named = {k: v for k, v in given.items() if isinstance(v, str)}
    design = FormulaDesign(
        text, frame, named, stored["names"] if stored else None, labelled
    )
    if design.smooths and use != "additive":
        raise FormulaError(
            f"{design.smooths[0].spelt} is a smooth term: use penreg.gam."
        )
    for what, values in given.items():
        if what in named:
            given[what] = design.named_column(what)
        elif values is not None:
            given[what] = frames.aligned(values, frame.index, what, labelled)
    rows = screen(
        frame.index,
        design.absent(),
        given["weights"],
        given["offset"],
        missing,
        labelled,
    )
    y, event, x, total = design.learn(rows, binary, use == "points")
    if rows.offset is not None:
        total = rows.keep(rows.offset) + (0 if total is None else total)
    snapshot = frame.copy(deep=not frames.COPY_ON_WRITE)
    name = design.response.name
    return Sample(rows, design, y, name, x, total, named.get("offset"), event, snapshot)


def from_recipe(recipe: dict[str, Any], binary: bool, use: str) -> Sample:
    data = {k: np.nan if v is None else v for k, v in recipe["data"].items()}
    frame = pd.DataFrame(data, index=pd.RangeIndex(len(recipe["index"])))
    frame.index = recipe["index"]
    extras = recipe["weights"], recipe["offset"]
    sample = from_formula(
        recipe["formula"], frame, *extras, "drop", binary, use, recipe
    )
    assert sample.frame is not None and isinstance(sample.design, FormulaDesign)
    if not np.allclose(sample.design.fingerprint(sample), recipe["check"], 1e-8, 0):
        raise StorageError(
            f"A function in {recipe['formula']!r} now gives other values than when "
            "this was saved. Restore its definition."
        )
    for name in [k for k, v in recipe["data"].items() if v is None]:
        del sample.frame[name]
    return sample


def _parse(
    text: str,
    frame: pd.DataFrame,
    reserved: Any,
    captured: dict[str, Any] | None,
    labelled: bool,
) -> tuple[syntax.Formula, dict[str, Any], pd.DataFrame]:
    """Parse, taking the caller's vectors of one value a row as further columns."""
    try:
        formula = syntax.parse(text, list(frame.columns), list(reserved))
    except syntax.UnknownColumn as error:
        raise DataError(frames.no_such_column(error.args[0], frame)) from None
    captured = namespace.capture(formula.outside) if captured is None else captured
    vectors = {}
    for name, called in formula.outside.items():
        value: Any = captured.get(name)
        known = name in captured or name in namespace.BUILT_IN
        if called and not (known or name in namespace.RESERVED):
            raise FormulaError(f"The formula calls {name}(), which is not defined.")
        bare = (name,) in formula.terms or name == formula.response
        shape = (
            (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        )
        if not called and isinstance(shape, tuple) and shape[:1] == (len(frame),):
            if shape[1:] not in ((), (1,)):
                raise FormulaError(
                    f"{name} in the formula is a whole table. Pass it as data, and "
                    "name its columns alone, as in 'y ~ x'."
                )
            value = frames.aligned(value, frame.index, name, labelled)
            vectors[name] = captured[name] = value
        elif not called and (bare or not known):
            raise DataError(frames.no_such_column(name, frame))
    if vectors:
        frame = frame.assign(**vectors)
        formula = syntax.parse(text, list(frame.columns), [*reserved, *vectors])
    return formula, captured, frame


def _complete(index: pd.Index, read: Mapping[int, Column], kept: Array) -> Table:
    if kept.all():
        return Table(index, read)
    # Without its gaps, a column may have a plainer type.
    return Table(index[kept], {j: columns.clean(c[kept], "") for j, c in read.items()})


def _as_new_frame(new: Any, needed: list[Any], labels: list[Any]) -> pd.DataFrame:
    if frames.is_table(new):
        return frames.as_frame(new, "The new data")
    if isinstance(new, pd.Series):
        if frames.is_row(new, labels):
            return new.to_frame().T
        if new.name in labels and isinstance(new.name, str):
            return new.to_frame()
    if len(needed) == 1:
        listed = new if pd.api.types.is_list_like(new) else [new]
        values = frames.vector(listed, "The new data")
        index = new.index if isinstance(new, pd.Series) else None
        return pd.DataFrame({needed[0]: values}).set_axis(
            pd.RangeIndex(len(values)) if index is None else index
        )
    return frames.as_frame(new, "The new data")
