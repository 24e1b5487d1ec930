"""Where curves and surfaces are evaluated, for still and live plots alike."""

import numpy as np

from penreg._types import Array

POINTS = 300


def line(x: Array) -> Array:
    return np.linspace(x.min(), x.max(), POINTS)


def plane(x: Array, z: Array, side: int = 60) -> tuple[Array, Array, Array]:
    """Both axes with a small margin, and all their pairs with `x` varying fastest."""
    gx, gz = (
        np.linspace(v.min() - 0.04 * np.ptp(v), v.max() + 0.04 * np.ptp(v), side)
        for v in (x, z)
    )
    return gx, gz, np.column_stack([v.ravel() for v in np.meshgrid(gx, gz)])


def spread(x: Array) -> Array:
    """Positions of some rows that cover the distinct values of `x`, in order."""
    first = np.unique(x, return_index=True)[1]
    picks = np.linspace(0, len(first) - 1, min(len(first), POINTS))
    return first[picks.round().astype(int)]
