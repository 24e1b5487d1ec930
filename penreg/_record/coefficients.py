"""A model's coefficients: their readouts, their labels and their size limits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits
from penreg._arguments import listing
from penreg._blocks import fill_blocks, slices
from penreg._data.frames import COPY_ON_WRITE
from penreg._data.sample import Sample, Term
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix
from penreg._matrices.nonzeros import dense
from penreg._matrices.structured import StructuredDesign
from penreg._solvers.penalty import diagonal_matrix
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError

# Without copy-on-write, a cached table is lent to the user as a copy.
CACHED_COPIES = 1 if COPY_ON_WRITE else 2


class Coefficients:
    """One for each column of a design matrix. The spline models subclass this.

    Those of absorbed terms are not reported: `names`, the length and the readouts leave
    them out, so a *position* among the coefficients need not be the design's *column*.
    """

    of_columns = True  # False if the model's exog holds points, not basis functions
    at_sites = False  # True if each is the fitted value at a distinct point
    raw_copies = 1.0  # of the table that `raw_rows` holds while it forms it

    def __init__(self, sample: Sample, x: DesignMatrix) -> None:
        self.sample, self.x = sample, x

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self.sample.design.names), tupleize_cols=False)

    @property
    def width(self) -> int:
        """How many there are, with the absorbed ones."""
        return len(self._names)

    @cached_property
    def reported(self) -> Array:
        """The column of each reported coefficient."""
        shown = np.ones(self.width, bool)
        for term in self.sample.absorbed:
            shown[term.columns] = False
        return np.flatnonzero(shown)

    @property
    def absorbs(self) -> bool:
        return len(self) < self.width

    @property
    def terms(self) -> list[Term]:
        """The terms that are reported."""
        return [term for term in self.sample.design.terms if not term.absorbed]

    @property
    def slopes(self) -> Array:
        """A mask of the coefficients other than the intercept."""
        return self.reported != self.x.constant

    def positions(self, names: Any) -> Array:
        """Where the coefficients of one or more terms or columns are."""
        columns = self.sample.columns(names)
        if len(absorbed := np.setdiff1d(columns, self.reported)):
            raise ArgumentError(
                f"Absorbed effects, here {listing(self._names[absorbed], 3)}, are not "
                "among the coefficients. Read fixed_effects, or write the factor "
                "before the | of the formula."
            )
        return np.searchsorted(self.reported, columns)

    def __len__(self) -> int:
        return len(self.reported)

    @cached_property
    def _reported_names(self) -> pd.Index:
        return self._names[self.reported] if self.absorbs else self._names

    @property
    def names(self) -> pd.Index:
        # A view, so that renaming one table's index renames no other.
        return self._reported_names.view()

    def points(self, exog: Matrix) -> Matrix:
        """Rows of the model's exog, as its solver takes them."""
        return exog

    def every(self, fit: Smoother) -> Readout:
        """The readout of all coefficients, by column."""
        return fit.readout(diagonal_matrix(np.ones(self.width)))

    def readout(self, fit: Smoother) -> Readout:
        return self.shown(self.every(fit))

    def shown(self, by_column: Readout) -> Readout:
        """The reported part of a readout that has a function for each column."""
        wider = by_column.size > len(self)
        return by_column.part(self.reported) if wider else by_column

    def widened(self, rows: Matrix) -> Matrix:
        """Weights of the coefficients as rows of the design: zero where absorbed."""
        if not self.absorbs:
            return rows
        return rows @ sparse.eye_array(self.width, format="csr")[self.reported]

    def summed(self, fit: Smoother, exog: Matrix, mix: Matrix, slope: bool) -> Readout:
        """Weighted sums of the fit at rows of exog; with `slope`, of near pairs."""
        rows, mix = self.points(exog), sparse.csc_array(mix)
        blocks = slices(rows.shape[0], 2**14)
        return fit.readout(sum(mix[:, b] @ rows[b] for b in blocks))

    def design_matrix(self, fit: Smoother, exog: Matrix) -> Matrix:
        """A new array that turns the coefficients into the fit at rows of exog."""
        return self._gathered(
            self.points(exog).__getitem__, exog.shape[0], self._chosen(None)
        )

    def _gathered(
        self, rows: Callable[[slice], Matrix], n: int, columns: slice | Array
    ) -> Array:
        """A new array of some columns, of which `rows` gives all, a block at a time."""
        out = np.empty((n, len(self._names[columns])))
        return fill_blocks(lambda b: dense(rows(b)[:, columns]), out, self.width)

    def scaled_readout(self, fit: Smoother) -> Readout:
        raise ArgumentError("scaled=True applies to ridge, which scales its columns.")

    def contrasts(self, fit: Smoother, r: Array) -> tuple[Readout, Array]:
        """A readout, and the matrix that turns it into ``r @ coefficients``."""
        return fit.readout(self.widened(r)), np.eye(len(r))

    def estimating_rows(self) -> tuple[Array, pd.Index]:
        """The estimating equations' design as a new array, and its columns' names."""
        return self._columns(self._chosen(None))

    def raw_rows(self, term: Any) -> tuple[Array, pd.Index]:
        """The rows whose lengths `row_norms` gives, and the names of their columns."""
        chosen = self._chosen(term)
        chosen = chosen if self.of_columns else slice(None)
        width = len(self._names[chosen])
        self.check_by_row(
            "The table of estimating residuals", None, width, self.raw_copies
        )
        return self._raw_rows(chosen)

    def row_norms(self, term: Any) -> Array:
        return self._row_norms(self._chosen(term))

    def _chosen(self, term: Any) -> slice | Array:
        """The columns of these terms; by default, of all that are reported."""
        if term is None:
            return self.reported if self.absorbs else slice(None)
        return self.sample.columns(term)

    def _raw_rows(self, columns: slice | Array) -> tuple[Array, pd.Index]:
        return self._columns(columns) if self.of_columns else self.estimating_rows()

    def _columns(self, columns: slice | Array) -> tuple[Array, pd.Index]:
        if self.absorbs:
            return self.x.columns(columns), self._names[columns]
        x = self._gathered(self.x.__getitem__, self.x.n, columns)
        return x, self._names[columns]

    def _row_norms(self, columns: slice | Array) -> Array:
        if isinstance(x := self.x, StructuredDesign):
            return fill_blocks(
                lambda b: np.sqrt(x.sparse(b, columns).power(2).sum(axis=1)),
                np.empty(x.n),
                8,
            )
        if self.absorbs:
            return np.linalg.norm(self.x.columns(columns), axis=1)
        return fill_blocks(
            lambda b: np.linalg.norm(self.x[b][:, columns], axis=1),
            np.empty(self.x.n),
            self.x.p,
        )

    def series(self, values: Array, name: Any = None) -> pd.Series:
        return pd.Series(values, self.names, name=name)

    def square(
        self, what: str, values: Callable[[], Array], copies: float = 4
    ) -> pd.DataFrame:
        self.check_square(what, len(self), copies)
        return pd.DataFrame(values(), self.names, self.names)

    def check_square(self, what: str, side: int, copies: float = 4) -> None:
        """Refuse a matrix of which the solver holds `copies` while it forms it."""
        instead = "Use bse, or t_test for a few contrasts."
        _limits.check_side(what, side, instead, copies)
        if self.at_sites:
            _limits.check_cells(f"{what} of a spline", self.x.n, side, instead, 0)

    def check_by_row(
        self,
        what: str,
        rows: int | None = None,
        width: int = 0,
        copies: float = 1,
        more: int = 0,
    ) -> None:
        """Refuse a table, by default of rows by coefficients, held `copies` times.

        The request holds `more` numbers besides.
        """
        if rows is None:
            rows = len(self.sample.endog)
            # Rows of no weight are filled in on a copy.
            copies = max(copies, 1 + (self.x.n < rows))
        instead = "Use summary_frame(dfbetas=False), bse, or delete() for chosen rows."
        more += 16 * rows  # the measures of each row, which are formed on the way
        _limits.check_cells(what, rows, width or len(self), instead, copies, more)
