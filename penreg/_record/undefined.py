"""Warnings that some statistics do not exist, each given once for a fit."""

import numpy as np

from penreg._arguments import listing, warn
from penreg._diagnostics.cases import Cases
from penreg._record.labels import Labels
from penreg.errors import UndefinedValueWarning


class Undefined:
    muted = False

    def __init__(self, cases: Cases, labels: Labels, said: set[str]) -> None:
        self._cases, self._labels, self._said = cases, labels, said

    def once(self, topic: str, message: str) -> None:
        if topic not in self._said and not self.muted:
            self._said.add(topic)
            warn(message, UndefinedValueWarning)

    def if_perfect(self) -> None:
        if self._cases.perfect:
            self.once(
                "perfect",
                "The fit is perfect, so statistics that divide by its scale are NaN.",
            )

    def for_deletions(self) -> None:
        cases = self._cases
        self.if_perfect()
        if len(cases.unit_leverage):
            self.once(
                "lone",
                f"Rows {listing(self._labels.of(cases.unit_leverage))} have leverage "
                "1: each alone determines an unpenalized coefficient. Statistics that "
                "need that coefficient without the row are NaN.",
            )
        if cases.fit.df_resid < 1.5 and np.isnan(cases.scale_without).any():
            self.once(
                "spare",
                "With one row fewer no residual would be left, so statistics that "
                "need the deleted scale are NaN.",
            )
