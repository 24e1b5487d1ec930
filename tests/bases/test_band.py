import numpy as np
import pytest
from scipy import sparse

from penreg._matrices.band import Band


@pytest.mark.parametrize("n", [0, 1, 40])
@pytest.mark.parametrize("width", [7, 12, 24, 25, 60])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_band_of_any_width_multiplies_as_its_full_matrix(n, width, form):
    rng = np.random.default_rng(width)
    offsets = np.array([0, 1, 5, 6])
    first = rng.integers(width - 6, size=n).astype(np.int32)
    values, c = rng.normal(size=(n, 4)), rng.normal(size=(width, 3))
    full = np.zeros((n, width))
    for row, start, own in zip(full, first, values, strict=True):
        row[start + offsets] = own
    found = Band(first, offsets, values, width).times(form(c))
    np.testing.assert_allclose(found, full @ c, atol=1e-13)
