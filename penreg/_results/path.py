"""A model's fits along lam."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penreg import _limits
from penreg._checks import known_keywords, warn
from penreg._progress import progress
from penreg._results import named
from penreg._results.caching import View, cached
from penreg._results.influence import Influence
from penreg._results.state import State
from penreg._selection.engines import PenaltyPath
from penreg._types import Array
from penreg.errors import ConvergenceWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from penreg._models.base import Model


class Path(View):
    """Fits along lam, from ``model.path``. Its tables are labelled by lam.

    With several penalties, lam here is a common multiplier of the chosen ones.
    """

    def __init__(self, model: "Model", line: PenaltyPath, lams: Array) -> None:
        self._model, self._line, self._lams = model, line, lams

    def _states(self) -> Iterator[State]:
        said: set[str] = set()
        for lam in progress(self._lams, "path"):
            state = self._model._state(self._line.choice(lam), "bayes", limit=True)
            state.said = said  # one warning for the whole path
            yield state

    @cached
    def criteria(self) -> pd.DataFrame:
        """``lam, edf, gcv, loocv, reml`` and, for ridge, ``extent``.

        ``reml`` is -2 times the restricted log likelihood, up to a constant. For
        other families ``loocv`` is a one-step approximation to the mean deleted
        deviance, and ``attrs["exact"]`` is False.
        """
        frame = pd.DataFrame(
            {"lam": self._lams, **self._line.criteria(self._lams)}, self._lams
        )
        if self._model._family is not None and frame["reml"].isna().any():
            warn(
                f"The fit does not converge at {frame['reml'].isna().sum()} of these "
                "lams. There reml is NaN, and the other figures are unreliable.",
                ConvergenceWarning,
            )
        if self._model._kind == "ridge":
            frame["extent"] = np.maximum(self._line.problem.rank - frame["edf"], 0.0)
        frame.attrs["exact"] = self._model._family is None
        return frame

    @cached
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each lam."""
        names = self._model._param_index.view()
        _limits.check_cells("The path", len(self._lams), len(names), "Use fewer lams.")
        values = [state.coefficients.value for state in self._states()]
        return pd.DataFrame(np.array(values), pd.Index(self._lams, name="lam"), names)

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
        index = self._model._sample.index.view()
        _limits.check_cells("The path", len(index), len(self._lams), "Use fewer lams.")
        values = [
            named.statistic(Influence(s), name).to_numpy() for s in self._states()
        ]
        frame = pd.DataFrame(
            np.column_stack(values), index, pd.Index(self._lams, name="lam")
        )
        frame.attrs["exact"] = self._model._family is None
        return frame

    @known_keywords
    def plot(
        self,
        x: str = "lam",
        criterion: str | None = None,
        name: str | None = None,
        fig: Any = None,
    ) -> "Figure":
        """Draw the ridge trace above a criterion, with the chosen point marked.

        Parameters
        ----------
        x : {"lam", "edf", "extent"}
            The horizontal axis.
        criterion : {"gcv", "loocv", "reml"}, optional
            By default, the one by which the model chooses lam.
        name : str, optional
            Trace this statistic of :meth:`influence`, and not the coefficients.
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from penreg._plots import estimates

        return estimates.trace(self, x, criterion, name, fig)
