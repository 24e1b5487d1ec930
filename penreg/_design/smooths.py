"""The terms s(...) and te(...), spelt as in mgcv."""

import ast
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from penreg import _checks, _limits
from penreg._bases import Basis
from penreg._bases.products import LevelBasis, TensorBasis
from penreg._design.factors import Factor, Table
from penreg._design.sample import Term
from penreg._types import Array
from penreg.errors import BasisWarning, DataError, FormulaError

_OPTIONS = ("k", "bs", "by", "fx", "m", "knots")
_LEAST_K = 4  # a cubic has four coefficients


def special_call(code: str) -> ast.Call | None:
    """The call, if the whole expression is s(...), te(...) or offset(...)."""
    if not code.startswith(("s(", "te(", "offset(")):
        return None
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise FormulaError(f"A term cannot be read: {error.msg}.") from None
    return (
        node if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    )


class Smooth:
    """One s(...) or te(...). With a factor as `by`, it makes a term for each level."""

    basis: Basis

    def __init__(
        self,
        code: str,
        call: ast.Call,
        factor: Callable[[str], Factor],
        display: Callable[[str], str],
        namespace: dict[str, Any],
    ) -> None:
        self.spelt, self.tensor = display(code), code.startswith("te")
        given = {str(k.arg): ast.unparse(k.value) for k in call.keywords}
        _checks.reject_unknown(self.spelt, given, _OPTIONS)
        self.variables = [factor(ast.unparse(arg)) for arg in call.args]
        if not self.variables:
            raise FormulaError(f"{self.spelt} needs a variable, as in s(x).")
        self.by = factor(given.pop("by")) if "by" in given else None
        self.factors = [*self.variables, *filter(None, [self.by])]
        try:
            self.options = {k: eval(v, dict(namespace)) for k, v in given.items()}
        except Exception as error:
            reason = display(str(error))
            raise FormulaError(
                f"The options of {self.spelt} cannot be read: {reason}"
            ) from None
        inside = ", ".join(f.name for f in self.variables)
        self.name = f"{'te' if self.tensor else 's'}({inside})"
        self.fixed = bool(self.options.get("fx", False))
        self.random = self.options.get("bs") == "re"
        self.could_grow = not self.random

    def learn(self, table: Table, active: Any) -> dict[Factor, Array]:
        """Build the basis on the rows with weight, and evaluate the variables."""
        values = {f: f.learn(table, active, self.random) for f in self.variables}
        if self.by is not None:
            values[self.by] = self.by.learn(table, active)
        for f in self.factors:
            if f.width > 1 or (
                f.levels is not None and not self.random and f is not self.by
            ):
                raise FormulaError(
                    f"{self.spelt} needs one numeric column as {f.name!r}. For a "
                    f"factor, use s({f.name}, bs='re') or by={f.name}."
                )
        self.basis = self._build(self.points(values)[active])
        self.levels = None if self.by is None else self.by.levels
        # A numeric `by` makes the constant a slope, which is no longer redundant.
        self.centred = not self.random and (self.by is None or self.levels is not None)
        self.penalties = self.basis.penalties[:, int(self.centred) :]
        self.size = self.penalties.shape[1]
        self.width = self.size * (1 if self.levels is None else len(self.levels))
        self.means = np.zeros(self.size)
        return values

    def points(
        self, values: Mapping[Factor, Array], rows: slice = slice(None)
    ) -> Array:
        return np.column_stack([values[f][rows] for f in self.variables])

    def _build(self, x: Array) -> Basis:
        n, d = x.shape
        self._rows = n
        if self.tensor:
            ks, kinds = self._each("k", 5, d), self._each("bs", "bs", d)
            self._only("k", "bs")
            size = math.prod(_checks.integer("k", k, _LEAST_K) for k in ks)
            self._check_size(size)
            return TensorBasis(
                [self._cubic(x[:, j], j, ks[j], kinds[j]) for j in range(d)]
            )
        choices = ("bs", "cc", "re", "tp") if d == 1 else ("tp",)
        kind = _checks.one_of(
            f"bs in {self.name}", self.options.get("bs", choices[0]), choices
        )
        if kind == "re":
            self._only("bs")
            levels = self.variables[0].levels
            assert levels is not None
            return LevelBasis(len(levels))
        if kind == "tp":
            self._only("k", "bs", "m")
            return self._thin_plate(x)
        self._only("k", "bs", *["knots"] * (kind == "cc"))
        return self._cubic(x[:, 0], 0, self.options.get("k", 10), kind)

    def _only(self, *allowed: str) -> None:
        _checks.reject_unknown(self.spelt, self.options, [*allowed, "by", "fx"])

    def _each(self, option: str, default: Any, d: int) -> list[Any]:
        value = self.options.get(option, default)
        values = list(value) if np.ndim(value) else [value] * d
        if len(values) != d:
            raise FormulaError(f"{option} in {self.spelt} needs one value or {d}.")
        return values

    def _lowered(self, k: Any, least: int, distinct: int, what: str) -> int:
        k = _checks.integer(f"k in {self.name}", k, least)
        if distinct < least:
            raise DataError(
                f"{self.name} needs at least {least} distinct values of {what}; there "
                f"are {distinct}. Use it as an ordinary term."
            )
        if distinct < k:
            _checks.warn(
                f"{what} has only {distinct} distinct values, so k in {self.name} is "
                f"lowered from {k} to {distinct}.",
                BasisWarning,
            )
        self.could_grow &= k < distinct
        self._check_size(min(k, distinct))
        return min(k, distinct)

    def _check_size(self, k: int) -> None:
        _limits.check_side(f"The penalty of {self.name}", k, "Lower k.")
        _limits.check_cells(f"The basis of {self.name}", self._rows, k, "Lower k.")

    def _cubic(self, x: Array, j: int, k: Any, kind: str) -> Basis:
        from penreg._bases.bspline import CubicBasis

        distinct, period = np.unique(x), None
        k = self._lowered(k, _LEAST_K, len(distinct), repr(self.variables[j].name))
        if _checks.one_of(f"bs in {self.name}", kind, ("bs", "cc")) == "cc":
            ends = _checks.numbers_in(
                "knots", self.options.get("knots", distinct[[0, -1]])
            )
            if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
                raise FormulaError(
                    f"knots in {self.spelt} must be the period's start and end."
                )
            period = (ends[0], ends[1])
        return CubicBasis(distinct, k, period)

    def _thin_plate(self, x: Array) -> Basis:
        from penreg._bases import thinplate

        d, sites = x.shape[1], thinplate.distinct_sites(x)[0]
        order = self.options.get("m", thinplate.default_order(d))
        order = _checks.integer(f"m in {self.name}", order, d // 2 + 1, 10)
        free = thinplate.polynomial_count(d, order)
        k = self.options.get("k", free + (8, 27, 100)[min(d, 3) - 1])
        k = self._lowered(k, free + 1, len(sites), self.name[1:])
        return thinplate.low_rank(sites, order, k, self.name)

    @property
    def labels(self) -> list[str]:
        if self.by is None:
            return [self.name]
        suffixes = [""] if self.levels is None else [f"[{v}]" for v in self.levels]
        return [f"{self.name}:{self.by.name}{suffix}" for suffix in suffixes]

    @property
    def names(self) -> list[str]:
        inner = self.variables[0].levels if self.random else range(self.size)
        assert inner is not None
        return [f"{label}[{j}]" for label in self.labels for j in inner]

    def terms(self, start: int) -> list[Term]:
        aliases = (self.spelt, self.name, ", ".join(f.name for f in self.variables))
        starts = range(start, start + self.width, self.size)
        return [
            Term(label, slice(first, first + self.size), aliases, self, self.random)
            for label, first in zip(self.labels, starts, strict=True)
        ]

    def multipliers(self, values: Mapping[Factor, Array], rows: slice) -> Array:
        """What each row's basis is multiplied by, with a column for each term."""
        if self.by is None:
            return np.ones((1, 1))
        by = values[self.by][rows]
        return by if self.levels is None else by[:, None] == np.arange(len(self.levels))

    def functions(self, points: Array) -> Array:
        """The centred basis, before any `by`."""
        return self.basis.evaluate(points)[:, int(self.centred) :] - self.means

    def columns(self, values: Mapping[Factor, Array], rows: slice) -> Array:
        x = self.functions(self.points(values, rows))
        if self.by is None:
            return x
        return np.hstack([x * by[:, None] for by in self.multipliers(values, rows).T])

    def centre(self, x: Array, values: Mapping[Factor, Array], active: Any) -> None:
        """Learn the means from this smooth's columns `x`, and subtract them there."""
        if not self.centred:
            return
        parts = np.split(x, len(self.labels), axis=1)
        self.means = np.sum([part[active].mean(axis=0) for part in parts], axis=0)
        for part, by in zip(
            parts, self.multipliers(values, slice(None)).T, strict=True
        ):
            for column, mean in zip(part.T, self.means, strict=True):
                column -= mean * by
