import numpy as np
import pytest

from stochcal.config.chain_tuning import FIT
from stochcal.terms.priors import Prior


def smoothed(seen, in_time=True, in_freq=False):
    prior = Prior(in_time, in_freq)
    modes = prior.to_modes(seen)
    return prior.from_modes(modes / (1 + prior.penalty(modes**2)))


@pytest.mark.parametrize("cells", [2, 3, 40, 600])
def test_the_modes_are_orthonormal(cells):
    values = np.random.default_rng(cells).standard_normal((cells, 3, 1, 2, 2))
    prior = Prior(True, True)
    modes = prior.to_modes(values)
    assert np.linalg.norm(modes) == pytest.approx(np.linalg.norm(values))
    np.testing.assert_allclose(prior.from_modes(modes), values, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("cycles", "most"), [(0, 0.12), (1, 0.25), (4, 0.6), (25, 1.01)])
def test_it_takes_out_noise_and_never_does_worse_than_nothing(seed, cycles, most):
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 60)[:, None, None, None, None]
    truth = 10 * np.sin(2 * np.pi * (cycles * time + rng.random((1, 1, 1, 1, 40))))
    noise = rng.standard_normal(truth.shape)
    assert ((smoothed(truth + noise) - truth) ** 2).sum() < most * (noise**2).sum()


@pytest.mark.parametrize("seed", range(3))
def test_each_axis_gets_a_strength_of_its_own(seed):
    rng = np.random.default_rng(seed)
    truth = 20 * rng.standard_normal((20, 1, 1, 1, 10)) + np.linspace(0, 5, 16)[:, None, None, None]
    seen = truth + rng.standard_normal(truth.shape)
    assert ((smoothed(seen, True, True) - truth) ** 2).mean() < 0.2
    assert ((smoothed(seen, True, False) - truth) ** 2).mean() > 0.8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("excess", "most"), [(1, 1.05), (1.5, 0.8)])
def test_caution_pays_where_the_noise_is_understated(monkeypatch, seed, excess, most):
    rng = np.random.default_rng(seed)
    slopes = (
        np.linspace(-1, 1, 6)[:, None, None, None, None],
        np.linspace(-1, 1, 8)[:, None, None, None],
    )
    truth = sum(2 * slope * rng.standard_normal((1, 4, 100)) for slope in slopes)
    seen = truth + np.sqrt(excess) * rng.standard_normal(truth.shape)
    cautious = ((smoothed(seen, True, True) - truth) ** 2).sum()
    monkeypatch.setattr(FIT, "smoothing_caution", 1.0)
    assert cautious < most * ((smoothed(seen, True, True) - truth) ** 2).sum()
