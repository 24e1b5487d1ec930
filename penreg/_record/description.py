"""All that results know of their model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from penreg._data.sample import Sample
from penreg._families.base import Family
from penreg._record.coefficients import Coefficients
from penreg._selection.fitter import Fitter
from penreg._selection.one_lam import Choice
from penreg._selection.ridge import Shrinkage
from penreg._solvers.observations import Observations
from penreg._types import Array


@dataclass(frozen=True)
class Description:
    """Plain values and lower-level objects, with no reference to the model itself."""

    kind: str  # the name under which the model is saved
    title: str
    sample: Sample
    family: Family | None
    options: Mapping[str, Any]
    data: Observations
    coefficients: Coefficients
    fitter: Fitter
    notes: tuple[str, ...] = ()
    penalty_matrix: Callable[[Choice], Array] | None = None
    penalty_diagonal: Callable[[Choice], Array] | None = None
    # For each smooth term, the names of its penalties.
    penalties: Mapping[str, list[str]] = field(default_factory=dict)
    shrinkage: Shrinkage | None = None  # the engine, if Obenchain's theory applies

    @property
    def diagonal_penalty(self) -> bool:
        shaped = self.shrinkage is not None and self.shrinkage.shape
        return self.kind == "gam" or (self.kind == "ridge" and not shaped)

    @property
    def lam_names(self) -> list[str]:
        return [name for names in self.penalties.values() for name in names]
