"""Warnings that some statistics do not exist, each given once for a fit."""

from collections.abc import Sequence

import numpy as np

from penreg._arguments import listing, warn
from penreg._data.sample import Term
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

    def if_aliased(self, terms: Sequence[Term], constant: int | None) -> None:
        """Name the terms that cannot be estimated, unless all are absorbed effects."""
        if (null := self._cases.fit.smoother.null_space) is None:
            return
        touched = [
            term
            for term in terms
            if null.hidden[term.columns].any()
            and (term.columns.start, term.columns.stop - 1) != (constant, constant)
        ]
        reported = [term for term in touched if not term.absorbed]
        if not reported:
            return
        whole = [term.name for term in reported if null.absorbs(term.columns)]
        named = whole or [term.name for term in reported]
        others = [term.name for term in touched if term.name not in named]
        self.once(
            "aliased",
            f"{'The' if whole else 'Some columns of the'} terms {listing(named)} are "
            "constant or aliased"
            + (f", given {listing(others)}" if others else "")
            + ". Coefficients and predictions that the data do not determine are NaN; "
            "the others are not affected.",
        )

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
