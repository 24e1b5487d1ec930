"""Ordinary terms: patsy decides their coding, and we fill in the columns."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._data.sample import Term
from penreg._formulas.reading import Chunk
from penreg._formulas.variables import Variable
from penreg._matrices.band import Band, row_products
from penreg._matrices.nonzeros import dense
from penreg._types import Array, Matrix
from penreg.errors import FormulaError

# The factors of one block of columns, each with its contrast matrix if it has levels.
Block = list[tuple[Variable, Any]]


class Parametric:
    """A parametric term: a product of variables, as one or more blocks of columns."""

    def __init__(self, factors: Sequence[Variable], blocks: list[Block]) -> None:
        self.factors, self.blocks = factors, blocks
        self.name = ":".join(f.name for f in factors) or "Intercept"
        self.width = sum(
            math.prod(f.width if c is None else c.matrix.shape[1] for f, c in block)
            for block in blocks
        )

    @property
    def names(self) -> list[str]:
        # As in patsy and R, the leftmost factor varies fastest.
        return [
            ":".join(reversed(parts)) or "Intercept"
            for block in self.blocks
            for parts in itertools.product(*(_names(f, c) for f, c in reversed(block)))
        ]

    def terms(self, start: int) -> list[Term]:
        variables = (
            self.name.removeprefix("C(").removeprefix("factor(").removesuffix(")")
        )
        columns = slice(start, start + self.width)
        has_levels = any(f.levels is not None for f in self.factors)
        return [Term(self.name, columns, (variables,), has_levels=has_levels)]

    @property
    def nonzeros(self) -> int:
        """The number of entries that a row has in the bands of `factored`."""
        return sum(
            math.prod(f.width for f, c in block if c is None) for block in self.blocks
        )

    @property
    def one_hot(self) -> bool:
        """Whether each row has at most one column that is not zero."""
        codings = (c.matrix for block in self.blocks for _, c in block if c is not None)
        return self.nonzeros == 1 and all(
            (m != 0).sum(axis=1).max() <= 1 for m in codings
        )

    def factored(self, chunk: Chunk) -> list[tuple[Band, Matrix]]:
        """The columns of each block, as a band times a sparse matrix."""
        found = []
        for block in self.blocks:
            band = Band.dense(np.broadcast_to(1.0, (len(chunk.index), 1)))
            mixing = sparse.eye_array(1)
            for f, c in reversed(block):
                if c is None:
                    own, coding = Band.dense(f(chunk)), sparse.eye_array(f.width)
                else:
                    own = Band.indicator(f(chunk), c.matrix.shape[0])
                    coding = sparse.csr_array(c.matrix)
                band, mixing = band * own, sparse.kron(mixing, coding, "csr")
            found.append((band, mixing))
        return found

    def columns(self, chunk: Chunk) -> Callable[[slice], Array]:
        """A function that gives the columns for a block of the chunk's rows."""
        values = {f: f(chunk) for f in self.factors}

        def at(rows: slice) -> Array:
            out = []
            for block in self.blocks:
                parts = [
                    values[f][rows] if c is None else dense(c.matrix[values[f][rows]])
                    for f, c in reversed(block)
                ]
                parts = parts or [np.ones((rows.stop - rows.start, 1))]
                out.append(functools.reduce(row_products, parts))
            return out[0] if len(out) == 1 else np.hstack(out)

        return at


def _names(factor: Variable, contrast: Any) -> list[str]:
    if contrast is not None:
        return [factor.name + suffix for suffix in contrast.column_suffixes]
    if factor.width == 1:
        return [factor.name]
    return [f"{factor.name}[{j}]" for j in range(factor.width)]


def code_terms(terms: Sequence[tuple[Variable, ...]]) -> list[Parametric]:
    """Code the terms without redundancy, in the order that statsmodels users know.

    Only terms with the same numeric factors can overlap, so patsy sees one such
    group at a time, and plain numeric terms not at all.
    """
    groups: dict[frozenset[Variable], list[tuple[Variable, ...]]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(f for f in term if f.levels is None)
        groups.setdefault(numeric, []).append(term)
    for term in filter(None, terms):
        sizes = (f.width if f.levels is None else len(f.levels) - 1 for f in term)
        what, instead = ":".join(f.name for f in term), "Use factors with fewer levels."
        _limits.check(
            f"The term {what}", math.prod(sizes), _limits.LEVELS, "columns", instead
        )
    coded = []
    for group in groups.values():
        if any(f.levels is not None for term in group for f in term):
            coded += _with_contrasts(group)
        else:
            coded += [Parametric(term, [[(f, None) for f in term]]) for term in group]
    return [term for term in coded if term.width]


def _plain(levels: Any) -> list[Any]:
    """Levels as text or numbers, since patsy would name a date by its repr."""
    return [v if isinstance(v, str | int | float) else str(v) for v in levels.tolist()]


class Dummies(NamedTuple):
    """A sparse stand-in for patsy's ContrastMatrix."""

    matrix: Matrix
    column_suffixes: list[str]


def _is_large(f: Variable) -> bool:
    """Whether a factor has so many levels that we build its sparse dummies.

    patsy then only decides whether the baseline level is dropped.
    """
    if f.levels is None or len(f.levels) < _thresholds.ABSORBED_LEVELS:
        return False
    if f.contrast in (None, patsy.Treatment) if np.ndim(f.contrast) == 0 else False:
        return True
    if not isinstance(f.contrast, patsy.Treatment):
        _limits.check_side(f"The contrast of {f.name}", len(f.levels), "Use Treatment.")
    return isinstance(f.contrast, patsy.Treatment)


def _example(f: Variable) -> Any:
    """One row of a factor, from which patsy works out its coding."""
    if _is_large(f):
        return patsy.builtins.C([0], None, [0, 1])
    return patsy.builtins.C(_plain(f.levels)[:1], f.contrast, _plain(f.levels))


def _coding(f: Variable, found: Any) -> Any:
    """patsy's contrast matrix, or for a large factor the equivalent `Dummies`."""
    if not _is_large(f):
        return found
    levels, whole = _plain(f.levels), found.matrix.shape[1] == 2
    base = getattr(f.contrast, "reference", None)
    kept = np.arange(len(levels))
    if not whole:
        kept = np.delete(kept, levels.index(base) if base in levels else base or 0)
    names = [f"[{'' if whole else 'T.'}{levels[j]}]" for j in kept.tolist()]
    return Dummies(sparse.eye_array(len(levels), format="csr")[:, kept], names)


def _with_contrasts(group: list[tuple[Variable, ...]]) -> list[Parametric]:
    """Code terms that share their numeric variables, with patsy's contrasts."""
    lookups = {f: patsy.LookupFactor(f.expression.code) for term in group for f in term}
    factors = {lookup: f for f, lookup in lookups.items()}
    example = {
        f.expression.code: np.zeros((1, f.width)) if f.levels is None else _example(f)
        for f in lookups
    }
    terms = {patsy.Term([lookups[f] for f in term]): term for term in group}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(terms)], lambda: iter([example]), 0
        )
    except Exception as error:  # a contrast may be any object of the user's
        names = ", ".join(f.name for f in lookups if f.levels is not None)
        raise FormulaError(
            f"The contrasts of {names} cannot be built: {error}"
        ) from None
    return [
        Parametric(
            terms[term],
            [
                [
                    (factors[f], _coding(factors[f], part.contrast_matrices.get(f)))
                    for f in part.factors
                ]
                for part in parts
            ],
        )
        for term, parts in info.term_codings.items()
    ]
