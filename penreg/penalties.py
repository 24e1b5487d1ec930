"""Ready-made penalty matrices for :func:`penreg.penalized`."""

import numpy as _np

from penreg import _arguments, _limits
from penreg._types import Array as _Array

__all__ = ["difference"]


def difference(p: int, order: int = 2) -> _Array:
    """Penalize the squared differences of neighbouring coefficients.

    Parameters
    ----------
    p : int
        The number of coefficients.
    order : int
        The order of the differences. Polynomials of lower degree in the
        coefficient's position go unpenalized; 0 gives the identity.

    Returns
    -------
    ndarray
        The p-by-p matrix ``D.T @ D``.

    Examples
    --------
    >>> import penreg
    >>> penreg.penalties.difference(3, order=1)
    array([[ 1., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  1.]])
    """
    p = _arguments.integer("p", p, 1)
    order = _arguments.integer("order", order, 0, p - 1)
    _limits.check_side("A difference penalty", p, "Use fewer coefficients.", 3)
    d = _np.diff(_np.eye(p), order, axis=0)
    return d.T @ d
