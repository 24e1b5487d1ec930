"""What a model's coefficients are, how they are labelled, and how many are too many."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import _limits
from penreg._blocks import fill_blocks, slices
from penreg._data.sample import Sample
from penreg._lazy import cached_property
from penreg._matrices.design import DesignMatrix
from penreg._solvers.penalty import diagonal_matrix
from penreg._solvers.protocol import Readout, Smoother
from penreg._types import Array, Matrix
from penreg.errors import ArgumentError


class Coefficients:
    """One for each column of a design matrix. The spline models subclass this."""

    of_columns = True  # False if the model's exog holds points, not basis functions
    at_sites = False  # True if each is the fitted value at a distinct point

    def __init__(self, sample: Sample, x: DesignMatrix) -> None:
        self.sample, self.x = sample, x

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self.sample.design.names), tupleize_cols=False)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def names(self) -> pd.Index:
        # A view, so that renaming one table's index renames no other.
        return self._names.view()

    def points(self, exog: Matrix) -> Matrix:
        """Rows of the model's exog, as its solver takes them."""
        return exog

    def readout(self, fit: Smoother) -> Readout:
        return fit.readout(diagonal_matrix(np.ones(len(self))))

    def summed(self, fit: Smoother, exog: Matrix, mix: Matrix, slope: bool) -> Readout:
        """Weighted sums of the fit at rows of exog; with `slope`, of near pairs."""
        rows, mix = self.points(exog), sparse.csc_array(mix)
        blocks = slices(rows.shape[0], 2**14)
        return fit.readout(sum(mix[:, b] @ rows[b] for b in blocks))

    def design_matrix(self, fit: Smoother, exog: Matrix) -> Matrix:
        """What multiplies the coefficients to give the fit at rows of exog."""
        return self.points(exog)[:]

    def scaled_readout(self, fit: Smoother) -> Readout:
        raise ArgumentError("scaled=True applies to ridge, which scales its columns.")

    def contrasts(self, fit: Smoother, r: Array) -> tuple[Readout, Array]:
        """A readout, and the matrix that turns it into ``r @ coefficients``."""
        return fit.readout(r), np.eye(len(r))

    def estimating_rows(self) -> tuple[Array, pd.Index]:
        """The design of the estimating equations, and the names of its columns."""
        return self.x[:], self.names

    def raw_rows(self, term: Any) -> tuple[Array, pd.Index]:
        """The rows whose lengths `row_norms` gives, and the names of their columns."""
        chosen = self._chosen(term)
        return self._raw_rows(chosen if self.of_columns else slice(None))

    def row_norms(self, term: Any) -> Array:
        return self._row_norms(self._chosen(term))

    def _chosen(self, term: Any) -> slice | Array:
        return slice(None) if term is None else self.sample.columns(term)

    def _raw_rows(self, columns: slice | Array) -> tuple[Array, pd.Index]:
        x, names = self.estimating_rows()
        return x[:, columns], names[columns]

    def _row_norms(self, columns: slice | Array) -> Array:
        return fill_blocks(
            lambda b: np.linalg.norm(self.x[b][:, columns], axis=1),
            np.empty(self.x.n),
            self.x.p,
        )

    def series(self, values: Array, name: Any = None) -> pd.Series:
        return pd.Series(values, self.names, name=name)

    def square(self, what: str, values: Callable[[], Array]) -> pd.DataFrame:
        self.check_square(what, len(self))
        return pd.DataFrame(values(), self.names, self.names)

    def check_square(self, what: str, side: int) -> None:
        instead = "Use bse, or t_test for a few contrasts."
        _limits.check_side(what, side, instead)
        if self.at_sites:
            _limits.check_cells(f"{what} of a spline", self.x.n, side, instead)

    def check_by_row(self, what: str, rows: int | None = None, width: int = 0) -> None:
        _limits.check_cells(
            what,
            rows or len(self.sample.endog),
            width or len(self),
            "Use summary_frame(dfbetas=False), bse, or delete() for chosen rows.",
        )
