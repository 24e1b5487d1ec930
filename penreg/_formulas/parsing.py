"""Stage 1: sort the terms of a formula. No value of the data is read."""

import ast
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from penreg import _arguments
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._formulas import namespace, operators, syntax
from penreg._lazy import cached_property
from penreg.errors import ArgumentError, DataError, DataWarning, FormulaError

# The version of the formula language. A saved fit is read in its own dialect.
DIALECT = 3
_NUMERIC = "."  # among the captured values, the columns that s(.) stood for
_ABSORBS = "|"  # among the captured values, if | was not read as "or"
_SHOWN = "~"  # among the captured values, the names that another library gave factors
_SMOOTH_OPTIONS = ("k", "bs", "by", "fx", "m", "knots", "sp", "d", "xt")
_R_EQUIVALENTS = {
    "t2": "te() or ti()",
    "lo": "s()",
    "pspline": "s(x, bs='ps')",
    "rcs": "ns()",
    "ifelse": "np.where()",
    "pmax": "np.maximum()",
    "pmin": "np.minimum()",
    "is.na": "x.isna()",
    "as.numeric": "I(1 * x)",
    "as.integer": "x.astype(int)",
    "relevel": "C(g, Treatment('b'))",
    "interaction": "a:b",
    "mean": "x.mean()",
    "sd": "x.std()",
    "sum": "x.sum()",
}


@dataclass(frozen=True, eq=False)
class Context:
    """The state that all expressions of one formula share."""

    display: Callable[[str], str]
    scope: Mapping[str, Any]
    dialect: int
    # The original types of periods and time spans, which are held as dates and days.
    native: Mapping[int, str]

    def as_python(self, code: str) -> str:
        return operators.as_python(code, self.dialect, self.scope)


@dataclass(frozen=True, eq=False)
class Expression:
    """Python code over column placeholders, perhaps rewritten from a `source`."""

    code: str
    context: Context
    source: "Expression | None" = None
    opaque: bool = False  # whether it calls a function that may not be row-wise
    fixed_effect: str | None = None  # its name, if it stands after the |

    @cached_property
    def name(self) -> str:
        written = self.source or self
        code = self.context.display(written.code)
        shown = self.context.scope.get(_SHOWN, {})
        return written.fixed_effect or shown.get(code, code)

    @property
    def absorbed(self) -> bool:
        return (self.source or self).fixed_effect is not None

    @cached_property
    def reads(self) -> list[int]:
        """The positions of the columns that the code reads, derived ones included."""
        return syntax.positions(self.code)

    @property
    def mentions(self) -> list[int]:
        """The positions of the data's columns that the user's own code names."""
        return (self.source or self).reads

    @property
    def is_column(self) -> bool:
        return self.source is None and bool(syntax.PLACEHOLDER.fullmatch(self.code))


@dataclass(frozen=True, eq=False)
class SmoothCall:
    """One s(...), te(...) or ti(...), as it was written."""

    function: str
    written: str
    variables: list[Expression]
    by: Expression | None
    options: dict[str, Any]
    knots: Mapping[str, Any] = field(default_factory=dict)  # the argument of gam()
    select: bool = False  # the argument of gam()

    @property
    def name(self) -> str:
        return f"{self.function}({', '.join(v.name for v in self.variables)})"

    @property
    def kind(self) -> str | None:
        """The `bs` of an s(...)."""
        kind = self.options.get("bs")
        return kind if self.function == "s" and isinstance(kind, str) else None

    @property
    def random(self) -> bool:
        return self.kind in ("re", "fs")

    @property
    def expressions(self) -> list[Expression]:
        return [*self.variables, *filter(None, [self.by])]


@dataclass(frozen=True)
class Plan:
    """A parsed formula: its response, offsets, parametric terms and smooths."""

    text: str
    labels: list[Any]  # the table's column names; expressions use their positions
    mentioned: list[int]
    captured: dict[str, Any]  # values of the names that are not columns
    vectors: dict[str, Column]  # the captured values that have an entry for each row
    response: Expression
    offsets: list[Expression]
    terms: list[tuple[Expression, ...]]  # the intercept is the empty tuple
    smooths: list[SmoothCall]
    saved: bool = False  # a loaded fit does not repeat its warnings

    @property
    def context(self) -> Context:
        return self.response.context

    @property
    def absorbed(self) -> list[Expression]:
        """The factors after the |. Each is one of `terms`."""
        return [e for term in self.terms for e in term if e.absorbed]

    @cached_property
    def trials(self) -> Expression | None:
        """The number of trials, if the response is cbind(successes, failures)."""
        if not self.response.code.startswith("cbind(") or "cbind" in self.captured:
            return None
        call = operators.tree_of(self.response.code)
        if not isinstance(call, ast.Call) or len(call.args) != 2:
            raise FormulaError("Write the response as cbind(successes, failures).")
        code = "1.0 * ({}) + ({})".format(*map(ast.unparse, call.args))
        return Expression(code, self.context, self.response.source or self.response)

    def with_settings(self, knots: Any = None, select: bool = False) -> "Plan":
        """The plan, with the knots and select of gam() passed to each smooth."""
        knots = {} if knots is None else knots
        known = [v.name for call in self.smooths for v in call.variables]
        if not isinstance(knots, Mapping):
            raise ArgumentError("knots must be a dict, such as {'month': [0.5, 12.5]}.")
        for name in (name for name in knots if name not in known):
            raise ArgumentError(
                f"knots names {name!r}, which is in no smooth."
                + _arguments.suggestion(name, known)
            )
        return replace(
            self, smooths=[replace(s, knots=knots, select=select) for s in self.smooths]
        )

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> "Plan":
        """The plan, with `rewrite` applied once to each expression."""
        new = functools.cache(rewrite)
        return replace(
            self,
            response=new(self.response),
            offsets=list(map(new, self.offsets)),
            terms=[tuple(map(new, term)) for term in self.terms],
            smooths=[
                replace(s, variables=list(map(new, s.variables)), by=s.by and new(s.by))
                for s in self.smooths
            ],
        )

    @property
    def predictors(self) -> list[Expression]:
        plain = [*self.offsets, *(e for term in self.terms for e in term)]
        return [
            *dict.fromkeys(plain),
            *(e for s in self.smooths for e in s.expressions),
        ]


def parse(
    text: str,
    frame: pd.DataFrame,
    reserved: Collection[Any],
    stored: Mapping[str, Any] | None,
    labelled: bool,
    absorbs: bool = False,
) -> Plan:
    """Parse a formula against the column names of a frame.

    A `.` leaves out the `reserved` columns. `stored` is the recipe of a saved fit,
    which also says whether a | `absorbs` factors.
    """
    absorbs = _ABSORBS in stored["names"] if stored else absorbs
    dialect = stored["dialect"] if stored else DIALECT
    numeric = dict.fromkeys(stored["names"].get(_NUMERIC, ()) if stored else ())

    def is_numeric(j: int) -> bool:
        """Whether s(.) covers column j. The answer is saved, since dtypes are not."""
        if not stored and columns.holds_numbers(frame.iloc[:, j]):
            numeric[str(frame.columns[j])] = None
        return str(frame.columns[j]) in numeric

    labels, reading = frame.columns.tolist(), (dialect, is_numeric, absorbs)
    try:
        formula = syntax.parse(text, labels, reserved, *reading)
    except syntax.UnknownColumn as error:
        raise DataError(frames.no_such_column(error.args[0], frame)) from None
    captured = stored["names"] if stored else namespace.capture(formula.outside)
    vectors = _row_vectors(formula, captured, frame, labelled)
    labels = [*labels, *(name for name in vectors if name not in frame.columns)]
    if vectors:
        formula = syntax.parse(text, labels, [*reserved, *vectors], *reading)
    captured = {**captured, **vectors, **({_NUMERIC: list(numeric)} if numeric else {})}
    if absorbs:
        captured[_ABSORBS] = True
    scope = {**namespace.BUILT_IN, **captured}
    if "cbind" in captured:
        scope[syntax.COLUMNS] = captured["cbind"]
    scope.update(
        {k: v for k, v in namespace.RESERVED.items() if formula.outside.get(k)}
    )
    if stored:
        native = {labels.index(name): kind for name, kind in stored["native"].items()}
    else:
        types = list(frame.dtypes)
        kinds = {
            j: columns.native(types[j]) for j in formula.spelling if j < len(types)
        }
        native = {j: kind for j, kind in kinds.items() if kind}
        _warn_of_powers(formula)
        if formula.removes_offset:
            _arguments.warn(
                "- offset(...) removes a term, and subtracts nothing. To subtract x, "
                "write + offset(-x).",
                DataWarning,
            )
    terms = _sort_terms(formula, Context(formula.display, scope, dialect, native))
    mentioned = sorted(formula.spelling)
    return Plan(text, labels, mentioned, captured, vectors, *terms, bool(stored))


def _warn_of_powers(formula: syntax.Formula) -> None:
    powers = {
        formula.display("^".join(power)): None for power in formula.ignored_powers
    }
    if powers:
        _arguments.warn(
            "Outside I(), ^ asks for interactions, so the power is ignored in "
            f"{' and '.join(powers)}, as in R. To fit it, write "
            f"{' and '.join(f'I({power})' for power in powers)}.",
            DataWarning,
        )


def _row_vectors(
    formula: syntax.Formula,
    captured: dict[str, Any],
    frame: pd.DataFrame,
    labelled: bool,
) -> dict[str, Column]:
    """Check the names that are not columns, and return those with a value a row."""
    vectors = {}
    for name, called in formula.outside.items():
        value: Any = captured.get(name)
        known = name in captured or name in namespace.BUILT_IN
        if called and not (known or name in namespace.RESERVED):
            near = (
                f" The nearest is {_R_EQUIVALENTS[name]}."
                if name in _R_EQUIVALENTS
                else ""
            )
            raise FormulaError(
                f"The formula calls {name}(), which is not defined.{near}"
            )
        bare = (name,) in (
            *formula.terms,
            *formula.absorbed,
        ) or name == formula.response
        shape = (
            (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        )
        if (
            not called
            and isinstance(shape, tuple)
            and len(frame)
            and shape[:1] == (len(frame),)
        ):
            if shape[1:] not in ((), (1,)):
                raise FormulaError(
                    f"{name} in the formula is a whole table. Pass it as data, and "
                    "name its columns alone, as in 'y ~ x'."
                )
            vectors[name] = frames.aligned(value, frame.index, name, labelled)
        elif not called and (bare or not known):
            raise DataError(frames.no_such_column(name, frame))
    return vectors


def _sort_terms(
    formula: syntax.Formula, context: Context
) -> tuple[
    Expression, list[Expression], list[tuple[Expression, ...]], list[SmoothCall]
]:
    """Split a formula into its response, offsets, parametric terms and smooths."""
    display = formula.display
    expression = functools.partial(_expression, context=context)
    shared = functools.cache(expression)
    response, offsets, plain, smooths = expression(formula.response), [], [], []
    for term in formula.terms:
        calls = [_special_call(code, context) for code in term]
        if not any(calls):
            plain.append(tuple(map(shared, term)))
        elif len(term) > 1 or calls[0] is None:
            raise FormulaError(
                f"{display(':'.join(term))} puts a smooth or offset in an "
                "interaction. Use s(x, by=g) or te(x, z)."
            )
        elif not term[0].startswith("offset"):
            smooths.append(_smooth(term[0], calls[0], context))
        elif len(calls[0].args) == 1 and not calls[0].keywords:
            offsets.append(expression(ast.unparse(calls[0].args[0])))
        else:
            raise FormulaError(f"{display(term[0])} must have one argument.")
    for term in formula.absorbed:
        name = display(":".join(term))
        if any(_special_call(code, context) for code in term):
            raise FormulaError(f"Only factors are absorbed: put {name} before the |.")
        if term in formula.terms:
            raise FormulaError(f"{name} is on both sides of the |. Keep one of them.")
        raw = (syntax.as_it_came(code) for code in term)
        code = term[0] if len(term) == 1 else f"{syntax.CELLS}({', '.join(raw)})"
        plain.append((replace(expression(code), fixed_effect=name),))
    return response, offsets, plain, smooths


def _expression(code: str, context: Context) -> Expression:
    found = Expression(code, context)
    if not found.reads:
        raise FormulaError(f"{found.name!r} in the formula uses no column of the data.")
    return found


def _special_call(code: str, context: Context) -> ast.Call | None:
    """The call, if the whole expression is a smooth or an offset."""
    ours = ("s(", "te(", "offset(", *["ti("] * (context.scope["ti"] is None))
    if not code.startswith(ours):
        return None
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise FormulaError(f"A term cannot be read: {error.msg}.") from None
    return (
        node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    )


def _smooth(code: str, call: ast.Call, context: Context) -> SmoothCall:
    written = context.display(code)
    given = {str(k.arg): ast.unparse(k.value) for k in call.keywords}
    _arguments.reject_unknown(written, given, _SMOOTH_OPTIONS)
    for arg in call.args[1:]:
        if isinstance(arg, ast.Constant):
            raise FormulaError(
                f"{written} has a bare number. For that many degrees of freedom, "
                f"fixed, write s(x, k={ast.unparse(arg)} + 1, fx=True); k= alone sets "
                "their greatest number."
            )
    variables = [_expression(ast.unparse(arg), context) for arg in call.args]
    if not variables:
        raise FormulaError(f"{written} needs a variable, as in s(x).")
    by = _expression(given.pop("by"), context) if "by" in given else None
    literal = {
        k.arg: k.value.value for k in call.keywords if isinstance(k.value, ast.Constant)
    }
    try:
        options = {
            k: literal[k]
            if k in literal
            else eval(context.as_python(v), dict(context.scope))
            for k, v in given.items()
        }
    except Exception as error:
        reason = context.display(str(error))
        raise FormulaError(
            f"The options of {written} cannot be read: {reason}"
        ) from None
    options = {
        k: v[0] if isinstance(v, list) and len(v) == 1 else v
        for k, v in options.items()
    }
    return SmoothCall(code.partition("(")[0], written, variables, by, options)
