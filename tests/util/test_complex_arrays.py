import numpy as np
import pytest

from stochcal.util import complex_arrays
from support.twins.kernel import normal


@pytest.mark.parametrize("seed", range(10))
def test_all_equal_plain_numpy_on_any_layout(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 5, 4))
    left, other = normal(rng, *shape), normal(rng, *shape[::-1]).T
    for axes in range(1, 4):
        expected = (left.conj() * other).real.sum(tuple(range(axes, 4)))
        np.testing.assert_allclose(complex_arrays.inner(left, other, axes), expected, atol=1e-12)
    factor = rng.standard_normal(np.where(rng.random(4) < 0.5, shape, 1))
    np.testing.assert_allclose(complex_arrays.times_real(other, factor), other * factor)
    np.testing.assert_allclose(complex_arrays.unit(other), np.exp(1j * np.angle(other)))


def test_zero_has_no_phase_and_a_mask_removes_nan():
    np.testing.assert_allclose(complex_arrays.unit(np.array([0, 2j])), [1, 1j], atol=1e-15)
    values = np.array([np.nan, 2j])
    assert complex_arrays.masked(values, np.isfinite(values)).tolist() == [0, 2j]
