"""Warnings that some statistics do not exist, each given once for a fit."""

from typing import cast

import numpy as np
import pandas as pd

from penreg._arguments import listing, warn
from penreg._data.sample import Design
from penreg._diagnostics.cases import Cases
from penreg._diagnostics.dependence import LeftOut
from penreg._matrices.sets import Groups
from penreg._record.coefficients import Coefficients
from penreg._record.labels import Labels
from penreg._solvers.protocol import Readout
from penreg._types import Array
from penreg.errors import UndefinedValueWarning


def sole_informants(left_out: LeftOut, found: dict[int, Array], names: pd.Index) -> str:
    """A sentence that names the coefficients and groups of `LeftOut.informants`."""
    groups = cast(Groups, left_out.sets).names
    said = "; ".join(
        f"{listing(names[[j]])} cannot be estimated without group"
        f"{' ' if len(codes) == 1 else 's '}{listing(groups[codes], 3)}"
        for j, codes in found.items()
    )
    return (
        "A coefficient that a group alone informs has no jackknife, so what rests on "
        f"it is NaN: {said}."
    )


class Undefined:
    muted = False

    def __init__(self, cases: Cases, labels: Labels, said: set[str]) -> None:
        self._cases, self._labels, self._said = cases, labels, said

    def once(self, topic: str, message: str) -> None:
        if topic not in self._said and not self.muted:
            self._said.add(topic)
            warn(message, UndefinedValueWarning)

    def if_aliased(self, design: Design, constant: int | None) -> None:
        """Name the terms that cannot be estimated, unless all are absorbed effects."""
        if (null := self._cases.fit.smoother.null_space) is None:
            return
        touched = [
            term
            for term in design.terms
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

    def no_jackknife(
        self, left_out: LeftOut, readout: Readout, params: Readout, own: Coefficients
    ) -> None:
        """Say why the jackknife over the model's sets fails for some functions."""
        if self.muted:
            return
        asked, named = left_out.informants(readout), left_out.informants(params)
        groups, known = ({g for v in d.values() for g in v} for d in (asked, named))
        if own.absorbs and groups - known:
            self.once(
                "own effects",
                "These errors are NaN: they rest on a group's own absorbed effect, "
                "which has no jackknife, since that group alone informs it. Use the "
                "coefficients, or effect(..., which='linear'). cov_type='cluster' is "
                "no remedy: it leaves out the noise of those effects.",
            )
        elif asked and named:
            self.once("sets", sole_informants(left_out, named, own.names))
        else:
            self.once(
                "sets",
                "Some jackknife errors are NaN: they rest on a coefficient that is "
                "infinite, or that one group or window alone informs.",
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
