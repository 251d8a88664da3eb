"""A delay for each receptor, which wraps many times across the band, recovered from nothing."""

import numpy as np
import pytest

from support.chains import Field

EFFICIENCY_DB = 0.6  # of the Student's t cost against least squares


def bound_db(field, parameters):
    """What least squares leaves, with 3 σ of its χ²."""
    return field.noise_db(parameters * (1 + 3 * np.sqrt(2 / parameters))) + EFFICIENCY_DB


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("directions", [1, 2])
def test_delays_alone_are_recovered(seed, directions):
    field = Field(seed, slots=4, directions=directions, feeds=["linear", "circular"][seed % 2])
    delay = 2e-8 * field.draw(2, common=True)
    field.observe([("diagonal-delay", delay)])
    assert field.solve("diagonal-delay:common:time=all") < bound_db(field, delay.size)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first_hz", [1.2e8, 1.4e9, 5e9])
def test_delays_are_found_beside_gains_that_hide_their_fringes(seed, first_hz):
    field = Field(seed, slots=6, directions=1, channels=32)
    field.freq_hz = first_hz + 1e6 * np.arange(32)
    gains = np.exp(0.1 * field.draw(2) + 1j * (6 * field.draw(2) + field.drift()))
    delay = 60e-9 * field.draw(2)
    field.observe([("diagonal-delay", delay), ("diagonal", gains)])
    found = field.solve("diagonal-delay:time=all", "diagonal:time=1slot:freq=all")
    assert found < bound_db(field, 2 * gains.size + delay.size)


@pytest.mark.parametrize("seed", range(3))
def test_leakage_between_the_delays_and_the_gains_is_not_turned(seed):
    field = Field(seed, slots=6, directions=1)
    leakage = [1, 0, 0, 1] + 0.05 * (field.draw(4) + 1j * field.draw(4))
    phase, delay = 0.1 * field.draw(2, time=True), 2e-9 * field.draw(2)
    field.observe([("diagonal-delay", delay), ("full", leakage), ("diagonal-phase", phase)])
    terms = (
        "diagonal-delay:time=all",
        "full:time=all:freq=all",
        "diagonal-phase:time=1slot:freq=all",
    )
    assert field.solve(*terms) < bound_db(field, delay.size + 2 * leakage.size + phase.size)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("order", [1, -1])
def test_delays_are_found_on_either_side_of_full_gains(seed, order):
    field = Field(seed, slots=6, directions=1, channels=32)
    field.freq_hz = 5e9 + 1e6 * np.arange(32)
    gains = np.exp(0.1 * field.draw(4) + 6j * field.draw(4)) * [1, 0, 0, 1]
    delay = 30e-9 * field.draw(2)
    field.observe([("diagonal-delay", delay), ("full", gains)][::order])
    found = field.solve(*["diagonal-delay:time=all", "full:time=all:freq=all"][::order])
    assert found < bound_db(field, delay.size + 2 * gains.size)
