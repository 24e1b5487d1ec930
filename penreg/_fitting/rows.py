"""The rows that a fit reads. In memory they are one partition; on Dask, many."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from penreg import _thresholds
from penreg._data.sample import Sample
from penreg._families.base import Family, ResponseSums
from penreg._fitting.likelihood import Likelihood, response_sums
from penreg._lazy import cached_property
from penreg._matrices.dense import DenseDesign
from penreg._solvers.observations import Observations, add_each
from penreg._types import Array

T = TypeVar("T")


def observations(sample: Sample, is_curve: bool = False) -> Observations:
    """The rows with weight. By default, a curve's windows follow its x."""
    x = sample.operator()
    y, weights, offset = map(
        sample.active, (sample.endog, sample.weights, sample.offset)
    )
    along = x[:][:, 0] if is_curve and x.p == 1 else None
    return Observations(
        x, y, weights, offset, sample.design.names, sample.row_sets(along)
    )


class Rows:
    """The rows under one family. `sums` are found in a pass, unless they are given."""

    def __init__(
        self,
        data: Observations,
        family: Family,
        sums: ResponseSums | None = None,
        factor: Array | None = None,
    ) -> None:
        self.data, self.family, self._factor = data, family, factor
        self._sums, self._saturated = sums, dict[float, float]()

    @property
    def sums(self) -> ResponseSums:
        if self._sums is None:
            family = self.family
            self._sums = ResponseSums._make(
                self.data.reduce(lambda part: response_sums(family, part), add_each)
            )
        return self._sums

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of all rows, which must be in memory."""
        return Likelihood.of(self.family, self.data, self.sums, self._factor)

    @cached_property
    def x(self) -> Any:
        """The design in memory. A small one is centred once, and not in each pass."""
        x = self.data.x
        if isinstance(x, DenseDesign) and x.n * x.p <= _thresholds.STORED_AXES_CELLS:
            return DenseDesign(x[:])
        return x

    def reduce(
        self,
        function: Callable[[Any, Likelihood], T],
        add: Callable[..., Any] = add_each,
    ) -> T:
        """Combine `function` of each partition's design and likelihood."""
        if self.data.in_memory:
            return function(self.x, self.likelihood)
        family, sums = self.family, self.sums
        return self.data.reduce(
            lambda part: function(part.x, Likelihood.of(family, part, sums)), add
        )

    def saturated(self, scale: float) -> float:
        """The log likelihood of the saturated model."""
        if scale not in self._saturated:
            self._saturated[scale] = self.reduce(
                lambda _, at: at.family.saturated(at.y, at.weights, scale), operator.add
            )
        return self._saturated[scale]

    def restricted(self, deviance: float, free: float) -> tuple[float, float]:
        return self.family.restricted(deviance, free, self.sums, self.saturated)
