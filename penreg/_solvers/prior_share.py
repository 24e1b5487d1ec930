"""How much of a posterior variance is owed to one part of a diagonal penalty."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from penreg._blocks import slices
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


class UnseenBias:
    """The squared bias at unit scale, less what a jackknife over subjects sees.

    With s = A^-1 c, the bias of c'b is s'P s. Let k be the `nested` columns, of the
    subjects' random effects, and r the rest. Then s_k is A_kk^-1 c_k, the shrinkage of
    the function's own subjects, plus a part that comes through b_r. Leaving subjects
    out moves b_r and so measures that second part, which is therefore dropped here.
    """

    def __init__(self, params: Any, penalty: Array, nested: Array) -> None:
        self._params, self._nested = params, nested
        # An infinite penalty leaves its coefficient no variance, and so no bias.
        self._root = np.sqrt(np.where(np.isfinite(penalty), penalty, 0.0))[:, None]
        rest = self._covariances(params.part(np.flatnonzero(~nested)))
        size = np.sqrt(np.maximum(rest[~nested].diagonal(), 0.0))
        size[size == 0] = 1.0
        inverse = linalg.pinvh(rest[~nested] / np.outer(size, size))
        self._through = (rest[nested] / size) @ inverse / size

    @cached_property
    def _inverse(self) -> Array:
        return self._params.posterior(True)

    def _covariances(self, readout: Any) -> Array:
        """A^-1 C'."""
        if isinstance(readout, AbsorbedReadout):
            return self._params._times(readout._solved())
        return (readout.points[:] @ self._inverse).T

    def _factor(self, readout: Readout) -> Array:
        s = self._covariances(readout)
        s[self._nested] -= self._through @ s[~self._nested]
        return self._root * s

    def __call__(self, readout: Readout, full: bool) -> Array:
        if full:
            factor = self._factor(readout)
            return factor.T @ factor
        out = np.empty(readout.size)
        for block in slices(readout.size, 2**21 // len(self._nested) + 1):
            out[block] = np.square(self._factor(readout.part(block))).sum(axis=0)
        return out
