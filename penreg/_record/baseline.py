"""The least-squares fit to the same columns, by which Kim and Obenchain scale."""

from penreg._diagnostics.cases import Cases
from penreg._fitting.fit import Fit
from penreg._lazy import cached_property
from penreg._record.description import Description
from penreg._solvers.protocol import Problem
from penreg.errors import NotDefinedError


def require_gaussian(model: Description, what: str, instead: str = "") -> None:
    if model.family is not None:
        raise NotDefinedError(
            f"{what} is defined for least squares, not for the "
            f"{model.family.name} family. {instead}".strip()
        )


class Baseline:
    def __init__(self, model: Description, problem: Problem) -> None:
        self._model, self._problem = model, problem

    @property
    def exists(self) -> bool:
        """Whether the fit is unique, and leaves residuals."""
        coefficients, problem = self._model.coefficients, self._problem
        full_rank = coefficients.width == problem.rank < problem.n
        return self._model.family is None and full_rank and not coefficients.at_sites

    def cases(self, what: str) -> Cases:
        """Its deletion statistics. `what` is the measure that needs them."""
        require_gaussian(self._model, what)
        if not self.exists:
            raise NotDefinedError(
                f"{what} is scaled by the least-squares fit, which does not exist "
                "here: that needs more rows than columns and no aliased columns, and "
                "a full spline has a column for each distinct x. Use summary_frame()."
            )
        return self._cases

    @cached_property
    def _cases(self) -> Cases:
        data = self._model.data
        return Cases(Fit(self._problem.at(0.0)), data.rounding, data.n)
