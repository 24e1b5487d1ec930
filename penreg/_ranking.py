"""Picking the largest values, for tables and plots alike."""

import numpy as np

from penreg._types import Array


def largest(values: Array, count: int) -> Array:
    """The positions of the `count` largest values, in order, with NaN first."""
    keys = -np.nan_to_num(values, nan=np.inf)
    count = min(count, len(keys))
    found = np.sort(np.argpartition(keys, count - 1)[:count])
    return found[np.argsort(keys[found], kind="stable")]
