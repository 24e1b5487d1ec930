"""How much of a posterior variance is owed to one part of a diagonal penalty."""

from typing import Any

import numpy as np
from scipy import sparse

from penreg._lazy import cached_property
from penreg._solvers.absorbed.readout import AbsorbedReadout
from penreg._solvers.protocol import Readout
from penreg._types import Array


class PriorShares:
    """The shares of some parts of the penalty, given the readout of all coefficients.

    For functions C b and a part P_k, that is diag(C A^-1 P_k A^-1 C'), which is also
    minus the derivative of their posterior variances in the log of that part's lam.
    """

    def __init__(self, params: Readout, parts: Array) -> None:
        self._params, self._parts = params, parts

    @cached_property
    def _inverse(self) -> Array:
        return self._params.posterior(True)

    @cached_property
    def _arrowheads(self) -> list[Any]:
        assert isinstance(self._params, AbsorbedReadout)
        return [self._params._hessian.sandwich(part) for part in self._parts]

    def of(self, readout: Any, mix: Array | None = None) -> tuple[Array, Array]:
        """The variances of the functions, or of `mix` times them, and the shares."""
        if not isinstance(readout, AbsorbedReadout):
            if mix is not None:
                readout = readout.smoother.readout(mix @ readout.points[:])
            return readout.posterior(), readout._each(
                lambda points: np.square(points @ self._inverse) @ self._parts.T,
                len(self._parts),
            )
        if mix is not None:
            readout = readout._smoother.readout(sparse.csr_array(mix) @ readout._points)
        if (rows := readout._one_level_each) is not None:
            shares = np.transpose([rows.quadratic_forms(a) for a in self._arrowheads])
        else:
            shares = readout._in_parts(lambda s: (self._parts @ s**2).T, 0)
        return readout.posterior(), shares
