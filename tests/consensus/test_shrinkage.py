import numpy as np
import pytest

from stochcal.consensus import shrinkage
from stochcal.util.thread_pool import Pool
from support.twins.kernel import normal

SPAN = (115e6, 185e6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strength", [0, 0.3, 1, 3, 30])
def test_shrinkage_is_never_worse_than_keeping_everything(strength, seed):
    rng, bands = np.random.default_rng(seed), 12
    weight = rng.uniform(0.5, 2, bands)
    modes, w = (
        shrinkage.Modes.over(np.linspace(*SPAN, bands), weight),
        weight.reshape(-1, 1, 1, 1, 1),
    )
    truth = strength * normal(rng, bands, 1, 40, 2, 2) / np.sqrt(w)
    seen = truth + normal(rng, *truth.shape) / np.sqrt(w)
    power = modes.power(seen, w * seen, Pool(1))
    kept = modes.keep(seen, shrinkage.fractions(power, 320 * modes.sizes[:, None]), Pool(1))
    assert power.sum() == pytest.approx((w * np.abs(seen) ** 2).sum())
    risk, free = ((w * np.abs(part - truth) ** 2).sum() for part in (kept, seen))
    assert risk <= min(1.01, 1.6 * strength**2 + 1e-9) * free


@pytest.mark.parametrize("seed", range(4))
def test_a_real_slope_is_kept_and_the_noise_around_it_is_not(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 16).reshape(-1, 1, 1, 1, 1)
    truth = 3 * x * normal(rng, 1, 2, 30, 2, 2) * np.reshape([1, 0], (2, 1, 1, 1))
    seen = truth + normal(rng, *truth.shape)
    modes = shrinkage.Modes.over(np.linspace(*SPAN, 16), np.ones(16))
    kept = shrinkage.fractions(modes.power(seen, seen, Pool(1)), 240 * modes.sizes[:, None])
    assert kept[1, 0] > 0.95
    assert np.count_nonzero(kept) == 1
    shrunk = modes.keep(seen, kept, Pool(1))
    assert np.linalg.norm(shrunk - truth) < 0.25 * np.linalg.norm(seen - truth)


@pytest.mark.parametrize("bands", [1, 3, 12])
@pytest.mark.parametrize("seed", range(3))
def test_keeping_the_first_modes_is_a_weighted_polynomial_fit(seed, bands):
    rng, freq_hz = np.random.default_rng(seed), np.linspace(*SPAN, bands + 1)
    weight = np.append(rng.uniform(0.1, 2, bands), 0)
    modes, residual = shrinkage.Modes.over(freq_hz, weight), normal(rng, bands + 1, 1, 2, 2, 2)
    terms = min(2, bands)
    kept = modes.keep(residual, (np.arange(len(modes.sizes)) < terms)[:, None] * 1.0, Pool(1))
    powers, root = np.vander(freq_hz / 1e8, terms), np.sqrt(weight)[:, None]
    fitted = powers @ np.linalg.lstsq(powers * root, residual.reshape(-1, 8) * root, rcond=None)[0]
    np.testing.assert_allclose(kept.reshape(-1, 8)[:-1], fitted[:-1], atol=1e-9)
    assert modes.sizes.sum() == bands


def test_noise_is_the_scatter_made_unbiased_and_at_least_thermal():
    scatter, thermal, unknowns = np.array([[4.0], [0.1]]), np.ones((2, 1)), np.array([10.0])
    bright, faint = (
        shrinkage.mode_noise(scatter, thermal, np.array([0.5]), unknowns, np.array([signal]))
        for signal in (1e12, 1.0)
    )
    np.testing.assert_allclose(bright, [[80], [10]])
    np.testing.assert_allclose(faint, 2 * bright)


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_over_bands_weights_each_receptor_by_itself(seed):
    rng = np.random.default_rng(seed)
    jones, curvature = normal(rng, 4, 1, 3, 2, 2), rng.random((4, 1, 3, 2))
    curvature[:, 0, 2, 1] = 0
    mean = shrinkage.mean_over_bands(jones, curvature)
    expected = np.average(jones[:, 0, 1, 0], axis=0, weights=curvature[:, 0, 1, 0])
    np.testing.assert_allclose(mean[:, 0, 1, 0], [expected] * 4)
    assert not mean[:, 0, 2, 1].any()
