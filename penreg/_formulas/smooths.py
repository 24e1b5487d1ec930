"""The terms s(...) and te(...), spelt as in mgcv."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from penreg import _checks, _limits
from penreg._bases import Basis
from penreg._bases.products import LevelBasis, TensorBasis
from penreg._design.sample import Term
from penreg._formulas.parsing import Expression, SmoothCall
from penreg._formulas.reading import Chunk
from penreg._formulas.variables import Variable
from penreg._matrices.band import Band, row_products
from penreg._types import Array
from penreg.errors import BasisWarning, DataError, FormulaError, PenregError

_LEAST_K = 4  # a cubic has four coefficients


@dataclass(frozen=True)
class Sites:
    """Where the rows with weight lie. Those of any chunks can be added."""

    rows: int
    distinct: list[Array]  # for each margin of the basis, its sorted, distinct points

    def __add__(self, other: "Sites") -> "Sites":
        pairs = zip(self.distinct, other.distinct, strict=True)
        return Sites(self.rows + other.rows, [_distinct(np.vstack(p)) for p in pairs])


def _distinct(x: Array) -> Array:
    if x.shape[1] == 1:
        return np.unique(x)[:, None]
    from penreg._bases.thinplate import distinct_sites

    return distinct_sites(x)[0]


class Inputs:
    """The variables of one smooth, checked to be of the kinds that it takes."""

    def __init__(self, call: SmoothCall, known: Mapping[Expression, Variable]) -> None:
        self.variables = [known[e] for e in call.variables]
        self.by = None if call.by is None else known[call.by]
        self.all = [known[e] for e in call.expressions]
        d = len(self.variables)
        self._margins = (
            [[j] for j in range(d)] if call.function == "te" else [list(range(d))]
        )
        for v in self.all:
            labels = v.levels is not None and not call.random and v is not self.by
            if v.width > 1 or labels:
                raise FormulaError(
                    f"{call.spelt} needs one numeric column as {v.name!r}. For a "
                    f"factor, use s({v.name}, bs='re') or by={v.name}."
                )

    def points(self, chunk: Chunk) -> Array:
        return np.column_stack([variable(chunk) for variable in self.variables])

    def sites(self, chunk: Chunk) -> Sites:
        x = self.points(chunk)[chunk.active]
        return Sites(len(x), [_distinct(x[:, margin]) for margin in self._margins])


class Smooth:
    """One s(...) or te(...). With a factor as `by`, it makes a term for each level."""

    def __init__(self, call: SmoothCall, inputs: Inputs, sites: Sites) -> None:
        self.name, self.spelt, self.options = call.name, call.spelt, call.options
        self.inputs, self.factors = inputs, inputs.all
        self.variables, self.by = inputs.variables, inputs.by
        self.tensor, self.random = call.function == "te", call.random
        self.fixed = bool(self.options.get("fx", False))
        self.could_grow, self._rows = not self.random, sites.rows
        self.basis, self._sites = self._build(sites.distinct), sites.distinct
        self.curved = not self.random
        self.levels = None if self.by is None else self.by.levels
        # A numeric `by` makes the constant a slope, which is no longer redundant.
        self.centred = not self.random and (self.by is None or self.levels is not None)
        self.penalties = self.basis.penalties[:, int(self.centred) :]
        self.size = self.penalties.shape[1]
        self.width = self.size * (1 if self.levels is None else len(self.levels))
        self.means = np.zeros(self.size)

    def _build(self, sites: list[Array]) -> Basis:
        d = len(self.variables)
        if self.tensor:
            ks, kinds = self._each("k", 5, d), self._each("bs", "bs", d)
            self._only("k", "bs")
            size = math.prod(_checks.integer("k", k, _LEAST_K) for k in ks)
            self._check_size(size)
            return TensorBasis(
                [self._cubic(sites[j][:, 0], j, ks[j], kinds[j]) for j in range(d)]
            )
        choices = ("bs", "cc", "re", "tp") if d == 1 else ("tp",)
        kind = _checks.one_of(
            f"bs in {self.name}", self.options.get("bs", choices[0]), choices
        )
        if kind == "re":
            self._only("bs")
            return LevelBasis(
                [None if v.levels is None else len(v.levels) for v in self.variables]
            )
        if kind == "tp":
            self._only("k", "bs", "m")
            return self._thin_plate(sites[0])
        self._only("k", "bs", *["knots"] * (kind == "cc"))
        return self._cubic(sites[0][:, 0], 0, self.options.get("k", 10), kind)

    def larger(self) -> Iterator[tuple[str, Basis]]:
        """Bases that could replace this one, smallest first, each with its call."""
        d, now = len(self.variables), self.basis.penalties.shape[1]
        now = round(now ** (1 / d)) if self.tensor else now
        most = min(len(sites) for sites in self._sites)
        # Quantile knots leave a thin tail bare, where a thin plate does not.
        plain = d == 1 and self.options.get("bs") not in ("cc", "tp", "fs")
        factors = (1.6, 2.4) if self.tensor else (2, 4, 8)
        for k in sorted({min(round(factor * now), most) for factor in factors} - {now}):
            for change in [{"k": k}] + [{"k": k, "bs": "tp"}] * plain:
                twin = copy.copy(self)
                twin.options = {**self.options, **change}
                by = [] if self.by is None else [f"by={self.by.name}"]
                given = [f"{key}={value!r}" for key, value in twin.options.items()]
                call = f"{self.name[:-1]}, {', '.join(given + by)})"
                with contextlib.suppress(PenregError):
                    yield call, twin._build(self._sites)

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

    def _cubic(self, distinct: Array, j: int, k: Any, kind: str) -> Basis:
        from penreg._bases.bspline import CubicBasis

        period = None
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

    def _thin_plate(self, sites: Array) -> Basis:
        from penreg._bases import thinplate

        d = sites.shape[1]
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
        levels = self.variables[0].levels
        inner = range(self.size) if levels is None else levels
        return [f"{label}[{j}]" for label in self.labels for j in inner]

    def terms(self, start: int) -> list[Term]:
        aliases = (self.spelt, self.name, ", ".join(f.name for f in self.variables))
        starts = range(start, start + self.width, self.size)
        return [
            Term(label, slice(first, first + self.size), aliases, self, self.random)
            for label, first in zip(self.labels, starts, strict=True)
        ]

    def _local(self, chunk: Chunk) -> Band:
        return chunk.once(self, lambda: self.basis.local(self.inputs.points(chunk)))

    def column_sums(self, chunk: Chunk) -> Array:
        """Those of the basis, over the rows with weight."""
        if not self.centred:
            return np.zeros(0)
        return self._local(chunk)[chunk.active].column_sums() @ self.basis.mixing

    def centre(self, sums: Array) -> None:
        if self.centred:
            self.means = sums[1:] / self._rows

    def multiplier(self, chunk: Chunk, label: str) -> Array:
        """What each row's basis is multiplied by, in the term of this label."""
        if self.by is None:
            return np.ones(len(chunk.index))
        by = self.by(chunk)
        return by[:, 0] if self.levels is None else by == self.labels.index(label)

    def _functions(self, local: Band) -> Array:
        return local.times(self.basis.mixing)[:, int(self.centred) :] - self.means

    def functions(self, points: Array) -> Array:
        """The centred basis, before any `by`."""
        return self._functions(self.basis.local(points))

    def columns(self, chunk: Chunk) -> Callable[[slice], Array]:
        """A function that gives the columns for a block of the chunk's rows."""
        local = self._local(chunk)
        if self.by is None:
            return lambda rows: self._functions(local[rows])
        by, levels = self.by(chunk), self.levels

        def at(rows: slice) -> Array:
            each = (
                by[rows] if levels is None else by[rows, None] == np.arange(len(levels))
            )
            return row_products(each, self._functions(local[rows]))

        return at
