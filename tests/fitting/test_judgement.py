"""How candidates for a chain are compared, and when the data refute a gain."""

import numpy as np
import pytest

from stochcal.fitting.candidates import Score
from stochcal.fitting.marks import ran_away, refuted


def score(cost, power, seed):
    return Score(
        cost / 16 * (1 + 0.002 * np.random.default_rng(seed).standard_normal(16)), power, 0
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("cost", "power", "wins"),
    [
        (1.0, 1.0, False),
        (0.9, 1.0, True),
        (0.9, 1.2, False),  # better only on the fainter samples
        (1.1, 0.6, True),  # far better on the brightest
        (2.5, 0.1, False),  # but not at the price of all the others
        (0.4, 10.0, True),
    ],
)
def test_the_power_decides_only_between_costs_of_one_size(cost, power, wins, seed):
    assert score(cost, power, seed).beats(score(1.0, 1.0, seed + 9), 0.03) == wins


@pytest.mark.parametrize("seed", range(3))
def test_a_model_is_refuted_where_it_is_over_twice_the_data_and_not_by_noise(seed):
    rng, factors = np.random.default_rng(seed), np.array([0.1, 1, 1.5, 3, 1000, 1e-3])[:, None]
    signal = rng.standard_normal((len(factors), 400))
    model, data = factors * signal, signal + rng.standard_normal(signal.shape)
    found = refuted(model**2, model * (model - data), 1.0, (1,))
    assert found.ravel().tolist() == [False, False, False, True, True, False]


@pytest.mark.parametrize("seed", range(3))
def test_an_outsize_gain_has_run_away_only_if_it_fits_worse_than_nothing(seed):
    values = np.random.default_rng(seed).uniform(0.5, 1.5, (1, 20, 1, 4, 5))
    values[0, 3, 0, 0, 2] = values[0, 7, 0, 1, 4] = 50  # the second is a strong channel
    values[0, 12:, 0, :, 0] = 1e3  # which no data bear on
    curvature, gradient = np.ones_like(values), np.zeros_like(values)
    curvature[0, 12:, 0, :, 0] = 0
    for cell in (3, 9):  # With no signal in the data, the gradient is that of ½ curvature x².
        gradient[0, cell] = values[0, cell]
    assert np.argwhere(ran_away(values, gradient, curvature)).tolist() == [[0, 3, 0, 0, 2]]
