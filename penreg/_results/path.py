"""A model's fits along lam."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._arguments import known_keywords
from penreg._lazy import cached_property
from penreg._record.description import Description
from penreg._results import along
from penreg._results.caching import View, cached
from penreg._results.statistics import statistic
from penreg._selection import shrinkage
from penreg._types import Array
from penreg.errors import NotDefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


class Path(View):
    """Fits along lam, from ``model.path``. Its tables are labelled by lam.

    With several penalties, lam here is a common multiplier of the chosen ones.
    """

    def __init__(self, model: Description, lams: Array) -> None:
        self._model, self._lams = model, lams

    @cached
    def criteria(self) -> pd.DataFrame:
        """``lam, edf, gcv, loocv, reml`` and, for ridge, ``extent``.

        ``reml`` is -2 times the restricted log likelihood, up to a constant. For
        other families ``loocv`` is a one-step approximation to the mean deleted
        deviance, and ``attrs["exact"]`` is False.
        """
        return along.criteria(self._model, self._lams)

    @cached
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each lam."""
        names = self._model.coefficients.names
        _limits.check_cells(
            "The path", len(self._lams), len(names), "Use fewer lams.", 3
        )
        values = [
            record.params.value for record in along.records(self._model, self._lams)
        ]
        return pd.DataFrame(np.array(values), pd.Index(self._lams, name="lam"), names)

    @cached_property
    def _risks(self) -> list[shrinkage.Risk]:
        engine = self._model.shrinkage
        if engine is None:
            raise NotDefinedError(
                "Obenchain's traces of risk belong to ridge regression with a "
                "Gaussian response. Use criteria, or influence()."
            )
        _limits.check_side("The matrix of risks", engine.axes, "Use criteria.", 4)
        factors = engine.problem.factors(self._lams)[0][:, engine.problem.null_dim :]
        return [shrinkage.risk(engine.ordinary, engine.directions, d) for d in factors]

    def _by_slope(self, rows: list[Array]) -> pd.DataFrame:
        assert self._model.shrinkage is not None
        own = self._model.coefficients
        names = own.names[self._model.shrinkage.penalty.weights[own.reported] > 0]
        return pd.DataFrame(rows, pd.Index(self._lams, name="lam"), names)

    @cached
    def scaled_risk(self) -> pd.DataFrame:
        """Each scaled slope's estimated mean squared error, over sigma^2."""
        return self._by_slope([found.scaled for found in self._risks])

    @cached
    def excess_eigenvalues(self) -> pd.DataFrame:
        """Those of the scaled risk matrix of least squares less that of ridge.

        They ascend. While none is negative, ridge seems better in every direction.
        """
        values = np.array([found.excess for found in self._risks])
        axes = pd.RangeIndex(1, values.shape[1] + 1)
        return pd.DataFrame(values, pd.Index(self._lams, name="lam"), axes)

    @cached
    def inferior_direction(self) -> pd.DataFrame:
        """The unit direction in which least squares seems better, or zeros."""
        rows = [found.inferior for found in self._risks]
        last = np.ones(len(rows[0]))
        for i in np.argsort(self._lams):  # a sign that does not flip along the path
            if rows[i].any():
                last = rows[i] = rows[i] * np.copysign(1, rows[i] @ last)
        return self._by_slope(rows)

    @known_keywords
    def influence(self, name: str = "cooks_d") -> pd.DataFrame:
        """Follow a statistic along the path: influence can grow with shrinkage.

        Parameters
        ----------
        name : str
            A column of ``summary_frame()`` or ``distances()``; ``"resid_press"``,
            ``"sigma2_not_obsi"``, ``"edf_not_obsi"`` or
            ``"estimating_residual_norms"``; or Obenchain's ``"leverage_ratio"``,
            ``"vrr_standard_resid"`` or ``"vrr_cooks_d"``.

        Returns
        -------
        DataFrame
            The data's rows, with a column for each lam.
        """
        index = self._model.sample.index.view()
        _limits.check_cells(
            "The path", len(index), len(self._lams), "Use fewer lams.", 3
        )
        values = [
            statistic(s, name).to_numpy()
            for s in along.records(self._model, self._lams)
        ]
        frame = pd.DataFrame(
            np.column_stack(values), index, pd.Index(self._lams, name="lam")
        )
        frame.attrs["exact"] = self._model.family is None
        return frame

    @known_keywords
    def plot(
        self,
        x: str = "lam",
        criterion: str | None = None,
        name: str | None = None,
        fig: "FigureBase | None" = None,
    ) -> "Figure":
        """Draw the ridge trace above a criterion, with the chosen point marked.

        Parameters
        ----------
        x : {"lam", "edf", "extent"}
            The horizontal axis.
        criterion : {"gcv", "loocv", "reml"}, optional
            By default, the one by which the model chooses lam.
        name : str, optional
            Trace this statistic of :meth:`influence`, and not the coefficients; or
            "scaled_risk", "excess_eigenvalues" or "inferior_direction".
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._results.figures import estimates

        lines = None
        if name in ("scaled_risk", "excess_eigenvalues", "inferior_direction"):
            lines = estimates.of_table(name, getattr(self, name))
        elif name is not None:
            lines = estimates.extreme_rows(name, self.influence(name))
        return estimates.trace(self._model, self.criteria, x, criterion, lines, fig)
