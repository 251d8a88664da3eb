import numpy as np
import pytest
from scipy.linalg import polar

from stochcal.jones import gauge
from support.gauges import GROUPS, in_groups
from support.twins.kernel import normal


@pytest.mark.parametrize("seed", range(5))
def test_procrustes_is_the_polar_factor_and_stays_in_its_group(seed):
    rng = np.random.default_rng(seed)
    overlaps = normal(rng, 3, 2, 2) * 10.0 ** rng.integers(-100, 100)
    best = gauge.procrustes(overlaps, GROUPS)
    np.testing.assert_allclose(best[0], polar(overlaps[0])[0], atol=1e-10)
    assert best[1, 0, 1] == best[1, 1, 0] == 0
    np.testing.assert_allclose(best[2], best[2, 0, 0] * np.eye(2))
    gain = (np.stack([best, *in_groups(rng, 200)]).conj() * overlaps).real.sum((2, 3))
    assert not gain.argmax(0).any()


def test_procrustes_of_singular_matrices_is_unitary():
    singular = np.array([np.zeros((2, 2)), [[1, 2j], [2, 4j]], [[0, 1], [0, 0]]], complex)
    best = gauge.procrustes(singular, np.full(3, gauge.Ambiguity.UNITARY))
    np.testing.assert_allclose(best @ best.conj().swapaxes(1, 2), [np.eye(2)] * 3, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_gauge_is_fixed_to_diagonal_and_runs_on_in_time_and_frequency(seed):
    rng = np.random.default_rng(seed)
    truth = (
        np.exp(2j * np.pi * rng.random((3, 9, 2, 1)))
        * np.eye(2)
        * np.linspace(1, 2, 6).reshape(6, 1, 1, 1, 1)
    )
    first, second = (gauge.rotate(truth, in_groups(rng, 6)) for _ in range(2))
    first[2], second[:, :, 4] = np.nan, np.nan
    first = gauge.continuous(first, np.full_like(first, np.nan), GROUPS)
    second = gauge.continuous(second, first, GROUPS)
    assert np.nanmax(np.abs(first[..., [0, 1], [1, 0]])) < 1e-9
    assert np.nanmax(np.abs(first[5] - 2 * first[0])) < 1e-9
    assert np.nanmax(np.abs(second - first)) < 1e-9
    assert np.nanmax(np.abs(second[2] - 1.4 * first[0])) < 1e-9
    assert np.isnan(second[:, :, 4]).all()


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
