import numpy as np
import pytest

from stochcal.jones import gauge
from support.kernel_twin import normal


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bands", [1, 2, 7])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_chained_rotations_align_each_band_with_what_came_before(seed, bands, missing):
    rng, ambiguity = np.random.default_rng(seed), np.array(list(gauge.Ambiguity))
    present = rng.random((bands, 3, 9, 1, 1)) >= missing
    jones = normal(rng, bands, 3, 9, 2, 2) * present
    found = gauge.rotate(jones, gauge.chain(jones, ambiguity))
    last = found[0]
    np.testing.assert_allclose(abs(last), abs(jones[0]))
    for band in range(1, bands):
        np.testing.assert_allclose(found[band], gauge.align(jones[band], last, ambiguity), 0, 1e-9)
        last = np.where(present[band], found[band], last)
