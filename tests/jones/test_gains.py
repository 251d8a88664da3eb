"""The nearest gains of each type, against plain NumPy."""

import numpy as np
import pytest

from stochcal.jones import gains
from support.twins.kernel import normal


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
@pytest.mark.parametrize("name", sorted(set(gains.KINDS) - {"full"}))
def test_the_nearest_gains_at_any_size_and_in_any_memory_order(name, size):
    jones = size * normal(np.random.default_rng(0), 3, 4, 2, 2).swapaxes(0, 1)
    jones[0, 0], jones[1, 1] = 0, np.nan
    diagonal = jones.diagonal(0, 2, 3)
    if name.startswith("scalar"):
        diagonal = diagonal.mean(2, keepdims=True).repeat(2, 2)
    if name.endswith("phase"):
        diagonal = np.exp(1j * np.angle(diagonal))
    found = gains.nearest(gains.KINDS[name], jones)
    np.testing.assert_allclose(found.diagonal(0, 2, 3), diagonal)
    assert not found[..., [0, 1], [1, 0]].any()
