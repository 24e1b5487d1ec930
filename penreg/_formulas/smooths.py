"""The terms s(...), te(...) and ti(...): their columns, names and penalties."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _arguments, _thresholds
from penreg._bases import Basis
from penreg._data.sample import Term
from penreg._formulas.options import BasisConstructor
from penreg._formulas.parsing import SmoothCall
from penreg._formulas.reading import Chunk
from penreg._formulas.sites import Covariates, Sites
from penreg._matrices.band import Band
from penreg._matrices.nonzeros import dense
from penreg._types import Array, Matrix
from penreg.errors import FormulaError, PenregError


def _fixed(call: SmoothCall) -> bool:
    """Whether fx=True asks for an unpenalized smooth."""
    each = np.ravel(call.options.get("fx", False))
    if each.any() != each.all():
        raise FormulaError(
            f"fx in {call.written} is for all margins. For one, use sp=c(0, -1)."
        )
    return bool(each.any())


class Smooth:
    """One s(), te() or ti() of a formula. A factor `by` gives a term for each level.

    A `difference` smooth has no term for the first level. The columns are the basis's
    local functions times `mixing`, and `weights` has the diagonal of each penalty.
    """

    def __init__(
        self, call: SmoothCall, inputs: Covariates, sites: Sites, difference: bool
    ) -> None:
        self._describe(call, inputs)
        maker = BasisConstructor(call, inputs, sites)
        # With this many distinct values, partitions take their knots from a subsample.
        self.sketched = any(
            len(places.points) > _thresholds.SKETCH_POINTS for places in sites.margins
        )
        self.basis, self.could_grow = maker.basis(), maker.could_grow
        self.mixing = self.basis.mixing
        self.weights = self.basis.penalties[:, int(self.centred) :] * (not self.fixed)
        self.size = self.weights.shape[1]
        # For each term, the basis functions that side constraints leave in it.
        self.kept = {
            label: np.arange(self.size)
            for label in list(self._level_of)[int(difference) :]
        }

    def _describe(self, call: SmoothCall, inputs: Covariates) -> None:
        """Set the attributes that do not depend on the basis."""
        self.call, self.name, self.written = call, call.name, call.written
        self.inputs, self.factors = inputs, inputs.all
        self.variables, self.by = inputs.variables, inputs.by
        self.random, self.curved = call.random, not call.random
        self.fixed = _fixed(call)
        self.levels = None if self.by is None else self.by.levels
        # A numeric `by` makes the constant a slope, which is no longer redundant.
        whole = self.by is None or self.levels is not None
        self.centred = whole and not self.random and call.function != "ti"
        labels = [self.name]
        if self.by is not None:
            suffixes = [""] if self.levels is None else [f"[{v}]" for v in self.levels]
            labels = [f"{self.name}:{self.by.name}{suffix}" for suffix in suffixes]
        self._level_of = {label: i for i, label in enumerate(labels)}

    @property
    def width(self) -> int:
        return sum(map(len, self.kept.values()))

    @property
    def nonzeros(self) -> int:
        """The number of entries that a row has in the band of `factored`."""
        return self.basis.local(np.zeros((0, len(self.variables)))).values.shape[1]

    @property
    def one_hot(self) -> bool:
        """Whether each row has at most one column that is not zero."""
        return self.call.kind == "re"

    @property
    def unpenalized(self) -> Array:
        """A mask of the basis functions that span the penalties' null space."""
        return self.weights.sum(axis=0) == 0

    def penalties(self, label: str) -> dict[str, Array]:
        """A term's diagonal penalties, by name. `select` adds one on the null space."""
        if self.fixed:
            return {}
        parts = [
            ", ".join(self.variables[j].name for j in own)
            for own in self.inputs.margins
        ]
        if self.call.kind == "fs":
            parts = ["curve", *(f"null {j}" for j in range(1, len(self.weights)))]
        names = [label] if len(self.weights) == 1 else [f"{label}[{v}]" for v in parts]
        found = dict(zip(names, self.weights[:, self.kept[label]], strict=True))
        if self.call.select and (free := self.unpenalized[self.kept[label]]).any():
            found[f"{label}[null]"] = 1.0 * free
        return found

    def held(self, count: int) -> Array:
        """The term's `count` lams as sp= fixes them, with NaN for those to estimate."""
        given = _arguments.numbers_in(
            f"sp in {self.written}", self.call.options.get("sp", -1)
        )
        if len(given) == 1:
            given = given.repeat(min(len(self.weights), count))
        if len(given) not in (count, len(self.weights)):
            raise FormulaError(f"sp in {self.written} needs one value or {count}.")
        held = np.full(count, np.nan)
        held[: len(given)] = np.where(given < 0, np.nan, given)[:count]
        return held

    @property
    def effects(self) -> pd.Index:
        """The levels, or their combinations, of a random effect's columns."""
        factors = [v for v in self.variables if v.levels is not None]
        if len(factors) == 1:
            return pd.Index(
                factors[0].levels, name=factors[0].name, tupleize_cols=False
            )
        if not factors:
            return pd.RangeIndex(1)
        return pd.MultiIndex.from_product(
            [v.levels for v in factors], names=[v.name for v in factors]
        )

    @property
    def names(self) -> list[str]:
        inner = self.effects if self.call.kind == "re" else np.arange(self.size)
        return [
            f"{label}[{j}]"
            for label, kept in self.kept.items()
            for j in inner[kept].tolist()
        ]

    def terms(self, start: int) -> list[Term]:
        aliases = (self.written, self.name, ", ".join(f.name for f in self.variables))
        edges = np.cumsum([start, *map(len, self.kept.values())]).tolist()
        return [
            Term(label, slice(*ends), aliases, self, self.random)
            for label, ends in zip(self.kept, itertools.pairwise(edges), strict=True)
        ]

    def larger(self, sites: Sites) -> Iterator[tuple[str, Basis]]:
        """Bases that could replace this one, smallest first, each with its call."""
        call, margins = self.call, sites.margins
        now = round(self.basis.penalties.shape[1] ** (1 / len(margins))) + (
            call.function == "ti"
        )
        most = min(len(places.points) for places in margins)
        # Quantile knots leave a thin tail bare, where a thin plate does not.
        plain = len(self.variables) == 1 and call.kind not in ("cc", "tp")
        factors = (1.6, 2.4) if len(margins) > 1 else (2, 4, 8)
        for k in sorted({min(round(factor * now), most) for factor in factors} - {now}):
            for change in [{"k": k}, {"k": k, "bs": "tp"}][: 1 + plain]:
                twin = replace(call, options={**call.options, **change})
                given = [f"{key}={value!r}" for key, value in twin.options.items()]
                given += [] if self.by is None else [f"by={self.by.name}"]
                with contextlib.suppress(PenregError):
                    basis = BasisConstructor(twin, self.inputs, sites).basis()
                    yield f"{self.name[:-1]}, {', '.join(given)})", basis

    def _local(self, chunk: Chunk) -> Band:
        return chunk.once(self, lambda: self.basis.local(self.inputs.points(chunk)))

    def column_sums(self, chunk: Chunk) -> Array:
        """The sum of each basis function over the chunk's rows with weight."""
        return self._local(chunk)[chunk.active].column_sums() @ self.basis.mixing

    def site_sums(self, sites: Sites) -> Array | None:
        """`column_sums` from the counts of distinct points, if there is one margin."""
        if len(sites.margins) != 1:
            return None
        points, counts = sites.margins[0]
        return counts @ self.basis.local(points).matrix() @ self.basis.mixing

    def centre(self, sums: Array) -> None:
        """Absorb the sum-to-zero constraint, given the basis's column sums.

        The first function is the constant. It is dropped, and the others are centred.
        """
        mixing = dense(self.basis.mixing)
        self.mixing = mixing[:, 1:] - np.outer(mixing[:, 0], sums[1:] / sums[0])

    def multiplier(self, chunk: Chunk, label: str) -> Array:
        """A term's `by` variable at each row: a number, or its level's indicator."""
        if self.by is None:
            return np.ones(len(chunk.index))
        by = self.by(chunk)
        return by[:, 0] if self.levels is None else by == self._level_of[label]

    def functions(self, points: Array, label: str) -> Array:
        """A term's centred basis functions at the points, not multiplied by `by`."""
        return self.basis.local(points).times(self.mixing)[:, self.kept[label]]

    def novel(self, chunk: Chunk) -> Array:
        """A mask of the rows with a random effect's level that the fit has not seen."""
        codes = self.inputs.points(chunk)[:, self.inputs.factors]
        return codes.min(axis=1, initial=0) < 0

    def factored(self, chunk: Chunk) -> list[tuple[Band, Matrix]]:
        """The columns, as a band times a small matrix."""
        band, mixing = self._local(chunk), self.mixing
        if self.by is not None and self.levels is None:
            band = Band.dense(self.by(chunk)) * band
        elif self.by is not None:
            band = Band.indicator(self.by(chunk), len(self._level_of)) * band
            mixing = sparse.csr_array(
                sparse.kron(sparse.eye_array(len(self._level_of)), mixing)
            )
        if self.width < mixing.shape[1]:
            kept = [
                self._level_of[label] * self.size + own
                for label, own in self.kept.items()
            ]
            mixing = mixing[:, np.concatenate(kept)]
        return [(band, mixing)]

    def columns(self, chunk: Chunk) -> Callable[[slice], Array]:
        """A function that gives the columns for a block of the chunk's rows."""
        ((band, mixing),) = self.factored(chunk)
        return lambda rows: band[rows].times(mixing)
