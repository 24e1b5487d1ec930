"""The data that a model is fitted to, whether from a formula or from arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits, _thresholds
from penreg._arguments import integer, listing, one_of, suggestion
from penreg._blocks import fill_blocks
from penreg._data import columns, frames
from penreg._data.columns import Column
from penreg._data.levels import Screen
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._matrices.design import DesignMatrix
from penreg._matrices.sets import Groups, RowSets, Windows
from penreg._matrices.structured import StructuredDesign
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError, DataError


@dataclass(frozen=True)
class Term:
    """A model term: its name, and its adjacent columns of the model matrix."""

    name: str
    columns: slice
    aliases: tuple[str, ...] = ()
    smooth: Any = None  # the Smooth that made it, if one did
    has_levels: bool = False
    absorbed: bool = False  # a fixed effect that is fitted, and not reported


class NewRows(NamedTuple):
    """Rows to predict at. `exog` and `offset` hold only those that are `complete`."""

    index: pd.Index
    complete: Array
    exog: Matrix
    offset: Array | None = None
    novel: Matrix | None = None  # rows for random effects' unseen levels


def as_points(x: Matrix) -> Matrix:
    """A model matrix for prediction, made sparse if it is structured and very wide."""
    if not isinstance(x, StructuredDesign) or x.p < _thresholds.ABSORBED_LEVELS:
        return x
    if x.n * x.p > _limits.CELLS // 100:
        some = x.sparse(slice(None, None, x.n // 100 + 1))
        numbers = 2 * x.n * some.nnz / some.shape[0]  # each with its index
        _limits.check_memory("The design for prediction", numbers, "Use fewer rows.")
    return x.sparse()


def only_terms(x: Matrix, terms: Sequence[Term]) -> Matrix:
    """A copy of a model matrix that is zero outside the columns of these terms."""
    kept = np.zeros(x.shape[1])
    for term in terms:
        kept[term.columns] = 1.0
    return sparse.csr_array(x * kept) if sparse.issparse(x) else x * kept


class Setter(NamedTuple):
    """One variable's part in a design, so that it can be set to other values."""

    name: Any
    reads: list[Any]  # the columns of the data that `design` needs
    design: Callable[
        [pd.DataFrame], tuple[Matrix, Any]
    ]  # the `columns`, and the offset
    terms: list[Term]  # those that hold the variable
    columns: Array | None  # those terms' columns; None if `design` makes whole rows
    levels: pd.Index | None = None  # if the variable is a factor
    in_offset: bool = False
    computed: bool = False  # whether a term holds a function of it, which may jump
    only_steps: bool = False  # whether every term holds it as a factor


class Design(Protocol):
    """The rule that makes the model matrix, for the fitted rows and for new ones."""

    names: Sequence[Any]
    dates: dict[Any, str]
    text: str | None  # the formula, if there is one

    @property
    def terms(self) -> list[Term]: ...

    def rows(
        self, new: Any, terms: Sequence[Term] | None = None, offset: bool = True
    ) -> NewRows:
        """The design at new rows; with `terms`, zero outside their columns."""

    def setter(self, name: Any, whole: bool) -> Setter:
        """How a variable enters the design. With `whole`, all columns are made."""

    def as_frame(self, new: Any) -> pd.DataFrame:
        """New rows as a frame, whose columns have the variables' names."""

    def inputs(self, sample: "Sample", term: Term) -> dict[Any, Column]:
        """The columns of the data that a term reads, at the rows with weight."""

    def recipe(self, sample: "Sample") -> dict[str, Any]:
        """Plain values from which the sample can be read again."""


class Dependence(NamedTuple):
    """The arguments that say which rows are dependent, and so are deleted together.

    The field names are keys of the saved recipe, so they must not change.
    """

    groups: Any = None
    window: int | None = None
    time: Any = None

    def checked(self) -> "Dependence":
        if self.window is None:
            if self.time is not None:
                raise ArgumentError("time orders the rows for window; pass that too.")
            return self
        if self.groups is not None:
            raise ArgumentError("Pass groups or window, but not both.")
        return self._replace(window=integer("window", self.window, 0, _limits.WINDOW))

    @classmethod
    def of(cls, recipe: Mapping[str, Any]) -> "Dependence":
        return cls(*map(recipe.get, cls._fields))

    def recipe(self) -> dict[str, Any]:
        return {k: v for k, v in self._asdict().items() if v is not None}


INDEPENDENT = Dependence()


@dataclass(frozen=True)
class CompleteCases:
    """All rows that the user gave, with a mask `kept` of the complete ones."""

    index: pd.Index
    kept: Array
    weights: Array | None
    offset: Array | None
    labelled: bool  # False if the index is ours, and only counts the rows
    dependence: Dependence = INDEPENDENT  # with its columns read
    # How many complete rows the absorbed factors leave no say, by reason. None is kept.
    uninformative: Mapping[str, int] = field(default_factory=dict)
    screen: Screen | None = None  # of the kept rows, if factors are absorbed

    def keep(self, values: Any) -> Any:
        """The entries of `values` for the complete rows."""
        return values if values is None or self.kept.all() else values[self.kept]

    @cached_property
    def active(self) -> Any:
        """The positions of positive weights among the kept rows; a slice if all are."""
        weights = self.keep(self.weights)
        return (
            slice(None) if weights is None or weights.all() else np.flatnonzero(weights)
        )


def complete_cases(
    index: pd.Index,
    absent: Mapping[str, Array],
    weights: Column | None,
    offset: Column | None,
    missing: str,
    labelled: bool,
    dependence: Dependence,
    whole: bool = True,
) -> CompleteCases:
    """Find the rows that are complete in all inputs, and check weights and offset.

    `absent` marks each column's missing values. If these rows are one partition, and
    not the `whole` of the data, it is no error that none is left.
    """
    one_of("missing", missing, ("drop", "raise"))
    if not len(index):
        raise DataError("The data have no rows.")
    absent, extras = dict(absent), []
    for name, column in (("weights", weights), ("offset", offset)):
        if column is not None:
            if columns.is_date(column):
                raise DataError(f"{name} must be numbers, not dates.")
            column = columns.as_numbers(column, name)
            absent[name] = np.isnan(column)
        extras.append(column)
    for name in ("groups", "time"):
        if (column := getattr(dependence, name)) is not None:
            absent[name] = pd.isna(column)
    kept = np.ones(len(index), bool)
    for name, gaps in absent.items():
        if missing == "raise" and gaps.any():
            raise DataError(
                f"{name} is missing in rows {listing(index[gaps])}. Fill them in, or "
                "pass missing='drop'."
            )
        kept &= ~gaps
    if whole and not kept.any():
        worst = max(absent, key=lambda name: absent[name].sum())
        raise DataError(
            f"No rows are left after dropping those with missing values. {worst} is "
            f"missing in {absent[worst].sum():,} of {len(index):,}: leave it out, "
            "or fill it in."
        )
    found = CompleteCases(index, kept, extras[0], extras[1], labelled, dependence)
    for name, values in zip(("weights", "offset"), extras, strict=True):
        if values is not None:
            columns.require_finite(values[kept], name, found.keep(index))
    if found.weights is not None:
        negative = kept & (found.weights < 0)
        if negative.any():
            raise DataError(f"weights are negative in rows {listing(index[negative])}.")
        if whole and not found.weights[kept].any():
            raise DataError("All weights are zero, so no rows are left to fit.")
    return found


@dataclass(frozen=True)
class Sample:
    """The complete rows as read-only float arrays, with their labels."""

    complete_cases: CompleteCases
    design: Design
    endog: Array
    endog_name: Any
    matrix: Matrix  # an array, or a StructuredDesign
    offset: Array | None  # the argument and any offset(...) terms together
    offset_name: Any = None  # the column that the argument named
    event: Any = None  # the level of a two-level response that counts as 1
    frame: pd.DataFrame | None = field(default=None, repr=False)
    sums: Array | None = None  # the matrix's `column_sums`, if reading it gave them

    def __post_init__(self) -> None:
        for values in (self.endog, self.matrix, self.offset, self.weights):
            if isinstance(values, np.ndarray):
                values.setflags(write=False)

    @cached_property
    def exog(self) -> Array:
        """The model matrix as a dense array. A structured one is expanded on demand."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        n, p = self.matrix.shape
        _limits.check_cells("The design as an array", n, p, "Use predict or params.")
        found = fill_blocks(self.matrix.__getitem__, np.empty((n, p)), p)
        found.setflags(write=False)
        return found

    @property
    def points(self) -> Matrix:
        """The model matrix in the form that prediction takes."""
        return as_points(self.matrix)

    def operator(self) -> DesignMatrix:
        """The model matrix of the rows with weight, in the form that solvers take."""
        x, active = self.matrix, self.complete_cases.active
        if isinstance(x, np.ndarray):
            sums = self.sums if isinstance(active, slice) else None
            return DenseDesign(x[active], sums=sums)
        return x if isinstance(active, slice) else x.subset(active)

    @property
    def absorbed(self) -> list[Term]:
        """The terms after a formula's |. A matrix's many terms are not made to ask."""
        return [t for t in self.design.terms if t.absorbed] if self.design.text else []

    @cached_property
    def index(self) -> pd.Index:
        return self.complete_cases.keep(self.complete_cases.index).copy()

    @cached_property
    def weights(self) -> Array | None:
        return self.complete_cases.keep(self.complete_cases.weights)

    @property
    def present(self) -> bool:
        """Whether the rows are at hand. A Dask fit is saved and loaded without them."""
        return True

    @property
    def dropped(self) -> int:
        return len(self.complete_cases.index) - len(self.endog)

    def active(self, values: Any) -> Any:
        """The entries for rows that have weight."""
        return None if values is None else values[self.complete_cases.active]

    def grouped(self, column: Column) -> Groups:
        """Group the rows with weight by `column`, which has a label a complete row."""
        codes, names = pd.factorize(self.active(column))
        if (codes < 0).any():
            raise DataError(
                "groups is missing in rows "
                f"{listing(self.active(self.index)[codes < 0])}. Give them a group, "
                "or drop them before the fit."
            )
        if len(names) < 2:
            raise DataError("Leaving groups out needs at least two groups.")
        return Groups(codes, pd.Index(names, tupleize_cols=False))

    def row_sets(self, default_time: Array | None) -> RowSets | None:
        """The model's groups or windows, among the rows with weight."""
        groups, window, time = self.complete_cases.dependence
        if groups is not None:
            return self.grouped(self.complete_cases.keep(groups))
        if window is None:
            return None
        n = len(self.active(self.endog))
        if 2 * window + 2 >= n:
            raise DataError(f"window={window} would leave out nearly all {n:,} rows.")
        if time is None:
            time = np.arange(n) if default_time is None else default_time
        elif isinstance(time, pd.Categorical) and time.ordered:
            time = self.active(self.complete_cases.keep(time.codes))
        else:
            time = columns.as_numbers(
                self.active(self.complete_cases.keep(time)), "time"
            )
        return Windows(np.argsort(time, kind="stable"), window)

    def silenced(self, rows: Array) -> "Sample":
        """A copy of the sample in which these complete rows have weight zero."""
        old = self.complete_cases
        weights = np.ones(len(old.index)) if old.weights is None else old.weights.copy()
        weights[np.flatnonzero(old.kept)[rows]] = 0.0
        return replace(self, complete_cases=replace(old, weights=weights))

    def stranded(self, rows: Array) -> Array:
        """The other rows with weight that a fresh fit without `rows` would drop."""
        if (screen := self.complete_cases.screen) is None:
            return np.empty(0, int)
        rest = np.zeros(len(self.endog), bool)
        rest[self.complete_cases.active] = True
        rest[rows] = False
        left = screen.passed(rest)[0]
        # Where no level would stay there is no fresh fit to follow.
        return np.flatnonzero(rest & ~left & left.any())

    def without(self, rows: Any) -> tuple["Sample", Any]:
        """The `silenced` sample, and a mask of the rows with weight that remain."""
        sample = self.silenced(rows)
        return sample, self.active(sample.weights) > 0

    @property
    def has_offset_argument(self) -> bool:
        return self.complete_cases.offset is not None

    def term(self, name: Any) -> Term:
        """A term by its name, by how the formula spelt it, or by its variable."""
        if not pd.api.types.is_hashable(name):
            raise ArgumentError(f"A term is given by name; got {type(name).__name__}.")
        terms, key = self.design.terms, _canonical(name)
        found = (
            [t for t in terms if t.name == name]
            or [t for t in terms if _canonical(t.name) == key]
            or [t for t in terms if key in map(_canonical, (t.name, *t.aliases))]
        )
        if len(found) != 1:
            names = [t.name for t in found or terms]
            problem = (
                "is ambiguous; say which of" if found else "is not among the terms"
            )
            raise ArgumentError(
                f"{name!r} {problem} {listing(names, 12)}."
                + ("" if found else suggestion(name, names))
            )
        return found[0]

    def terms_but(self, names: Any) -> list[Term]:
        """All terms but those named. A smooth's name covers each level of its `by`."""
        terms, gone = self.design.terms, set()
        for name in names if pd.api.types.is_list_like(names) else [names]:
            alike = {
                t.name
                for t in terms
                if t.smooth and _canonical(name) in map(_canonical, t.aliases[:2])
            }
            exact = any(_canonical(t.name) == _canonical(name) for t in terms)
            gone |= alike if alike and not exact else {self.term(name).name}
        return [term for term in terms if term.name not in gone]

    def columns(self, names: Any) -> Array:
        """The positions of one or more terms or columns."""
        position = {name: j for j, name in enumerate(self.design.names)}
        every = np.arange(len(position))
        parts = [
            [position[name]] if name in position else every[self.term(name).columns]
            for name in (names if pd.api.types.is_list_like(names) else [names])
        ]
        if not parts:
            raise ArgumentError("At least one term or column must be named.")
        return np.unique(np.concatenate(parts))

    def table(self, names: list[Any], rows: Any = slice(None)) -> pd.DataFrame:
        """Some variables, at some of the complete rows."""
        if self.frame is None:
            x, position = self.rows_of_design(rows), list(self.design.names).index
            return pd.DataFrame(
                x.columns(np.array([*map(position, names)])), columns=names
            )
        kept = self.complete_cases.kept
        return self.frame[names].iloc[
            rows if kept.all() else np.flatnonzero(kept)[rows]
        ]

    def variable(self, name: Any) -> Column:
        return frames.take(self.table([name]), name)

    def rows_of_design(self, rows: Any) -> DesignMatrix:
        x = self.matrix
        return DenseDesign(x[rows]) if isinstance(x, np.ndarray) else x.subset(rows)

    def by_row(self, values: Any, what: str) -> Column:
        """A value for each complete row.

        `values` is a column name, or has an entry for each complete or each original
        row.
        """
        rows = self.complete_cases
        if isinstance(values, str):
            if self.frame is None:
                if values in self.design.names:
                    return self.variable(values)
                raise ArgumentError(
                    f"{what} can name a column only in a formula model."
                )
            return rows.keep(frames.take(self.frame, values))
        if pd.api.types.is_list_like(values) and len(values) == len(rows.index):
            return rows.keep(frames.aligned(values, rows.index, what, rows.labelled))
        return frames.aligned(values, self.index, what, rows.labelled)


def no_such_variable(name: Any, names: list[Any]) -> ArgumentError:
    return ArgumentError(
        f"{name!r} is not a predictor of this model. They are {listing(names, 12)}."
        + suggestion(name, names)
    )


def require_distinct(names: Sequence[Any]) -> None:
    if isinstance(names, list) and len({v for v in names if type(v) is str}) == len(
        names
    ):
        return
    index = pd.Index(names, tupleize_cols=False)
    if index.has_duplicates:
        raise DataError(
            "More than one column of the design is named "
            f"{listing(index[index.duplicated()])}. Rename it in the data."
        )


def _canonical(name: Any) -> str:
    """A term's name in a canonical spelling, for matching."""
    return "".join(str(name).split()).replace('"', "'").replace("^", "**")


def response(
    column: Column, name: Any, binary: bool, outcomes: pd.Index | None = None
) -> tuple[Array, Any]:
    """The response as floats and, if it has two labels, the one that counts as 1."""
    what = f"The response {name!r}"
    if not (binary and columns.is_text(column)):
        return columns.as_numbers(column, what), None
    factor = pd.Categorical(column).remove_unused_categories()
    factor = factor if outcomes is None else factor.set_categories(outcomes)
    if len(factor.categories) != 2:
        raise DataError(
            f"{what} must have two levels for the binomial family; it has "
            f"{listing(factor.categories)}."
        )
    return np.where(factor.codes < 0, np.nan, factor.codes), str(factor.categories[1])
