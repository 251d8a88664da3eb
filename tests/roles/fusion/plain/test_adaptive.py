import numpy as np
import pytest

from stochcal.protocol.agent import Misfit
from stochcal.roles.fusion.plain.adaptive import misfit_ratio, rho_factor

pytestmark = pytest.mark.parametrize("seed", range(4))


def test_misfit_counts_against_the_noise_unless_it_is_negligible(seed):
    rng = np.random.default_rng(seed)
    noise, ratio = 10 ** rng.uniform(-6, 6, 8), rng.uniform(0.5, 50, 8)
    excess = ratio * noise
    np.testing.assert_allclose(misfit_ratio(Misfit(excess, noise, 100 * excess)), ratio)
    assert not misfit_ratio(Misfit(excess, noise, 1e6 * excess)).any()
    assert not misfit_ratio(Misfit(*np.zeros((3, 8)))).any()


def test_rho_falls_as_a_direction_brightens_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    noise, snr = 10 ** rng.uniform(-6, 6, 22), np.r_[0, np.sort(10 ** rng.uniform(0, 2, 20)), 1e9]
    factor = rho_factor(Misfit(noise, noise, snr * noise))
    np.testing.assert_allclose(factor, rho_factor(Misfit(np.ones(22), np.ones(22), snr)))
    assert (np.diff(factor) <= 0).all()
    assert factor[0] == 1
    assert 0 < factor[-1] < 0.5
    assert rho_factor(Misfit(*np.zeros((3, 1)))) == 1
