import numpy as np
import pytest

from stochcal.consensus import detection

pytestmark = pytest.mark.parametrize("seed", range(4))


@pytest.mark.parametrize("unknowns", [3, 24, 500])
def test_a_fit_to_noise_stays_below_the_least_signal_and_a_source_rises_above(seed, unknowns):
    rng, noise = np.random.default_rng(seed), detection.parameter_noise(0.7, np.ones(1))
    least = detection.least_signal(noise, np.array([unknowns]))
    assert (0.7 * rng.chisquare(unknowns, 2000) < least).all()
    assert (0.7 * rng.noncentral_chisquare(unknowns, 30 * unknowns, 2000) > least).all()


def test_consensus_lowers_the_noise_but_never_to_nothing(seed):
    freedom = np.append(0, np.sort(np.random.default_rng(seed).random(5)))
    noise = detection.parameter_noise(2.0, freedom)
    assert noise[0] > 0
    np.testing.assert_allclose(noise - noise[0], 2 * freedom)


def test_a_direction_is_confirmed_only_if_the_cost_falls(seed):
    rng, least = np.random.default_rng(seed), np.array([400.0, 900.0])
    found = rng.random((50, 2)) < 0.7
    assert np.array_equal(detection.confirmed(found, least, rng.uniform(900, 1e4, 50)), found)
    assert not detection.confirmed(found, least, rng.uniform(-300, 300, 50)).any()
    only_enough_for_the_first = detection.confirmed(found, least, np.full(50, 410.0))
    assert np.array_equal(only_enough_for_the_first, found & found[:, :1])


def test_a_station_is_dead_only_if_it_is_both_noise_and_far_below_the_others(seed):
    rng, shape = np.random.default_rng(seed), (40, 2, 12)
    curvature = np.broadcast_to([[1e6], [10.0]], shape)  # a bright direction and a faint one
    power = rng.uniform(1, 3, shape)
    power[:, 0, 0] = rng.chisquare(8, 40) / 1e6
    power[:, 0, 1] = 1e-3  # weak, but well measured
    dead = detection.dead_stations(power, curvature, np.ones(2), 8)
    assert dead[:, 0, 0].all()
    assert dead.sum() == 40


def test_a_gain_is_outsize_only_beside_both_the_other_stations_and_the_other_bands(seed):
    rng, shape = np.random.default_rng(seed), (9, 2, 12)
    power, good = rng.uniform(0.3, 3, shape) * 10 ** rng.uniform(-9, 9), rng.random(shape) < 0.9
    power[:, :, 0] *= 1e4  # a large dish
    power[3] *= 1e4  # a strong band
    power[5, 1, 7:10] *= 1e4
    good[5, 1, 7:10], good[3, :, 0], good[8] = [True, True, False], False, False
    found = detection.outsize_gains(np.where(good, power, np.nan), good)
    assert np.argwhere(found).tolist() == [[5, 1, 7], [5, 1, 8]]
    assert not detection.outsize_gains(power[5:6], good[5:6]).any()
