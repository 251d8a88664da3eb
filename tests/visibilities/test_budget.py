"""An interval that stays in memory lends its room to the threads, and the budget still holds."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from stochcal.config import Settings
from stochcal.planning.arguments import sky_of
from stochcal.planning.plan import basis_of, make_plan
from stochcal.roles.agent.local import LocalAgent
from stochcal.util.thread_pool import Pool

STATIONS, DIRECTIONS, CHANNELS = 32, 40, 128
SLOT_MODEL_BYTES = 8 * DIRECTIONS * CHANNELS * STATIONS * (STATIONS - 1) // 2


@pytest.fixture
def prepared(observe):
    """Makes an agent for two intervals of two slots, with its footprint and gains to start from."""
    observation = observe(
        stations=STATIONS, directions=DIRECTIONS, channels=CHANNELS, slots=4, subbands=1
    )
    grid = {"interval_slots": 2, "band_channels": CHANNELS}
    settings = Settings(sky=observation.sky, gains="scalar-phase", **grid)
    sky, gains = (
        sky_of(settings),
        np.tile(np.eye(2, dtype=np.complex64), (1, DIRECTIONS, STATIONS, 1, 1)),
    )

    @contextmanager
    def prepare(threads, budget):
        with Pool(threads) as pool:
            agent = LocalAgent("agent", pool, budget)
            datasets = agent.open("job", [str(observation.ms[0])], settings, sky)
            try:
                given = make_plan(settings, sky, datasets), basis_of(settings, datasets)
                yield agent, agent.prepare("job", *given, "owner", True).footprint, gains
            finally:
                agent.close("job", ())

    return prepare


def test_a_second_thread_needs_no_model_of_its_own(prepared):
    with prepared(1, 10**9) as (_, alone, _):
        assert alone.cached
    with prepared(2, alone.needed_bytes + SLOT_MODEL_BYTES // 2) as (_, shared, _):
        assert shared.cached


def test_writing_another_interval_than_the_one_in_memory_keeps_to_the_budget(prepared):
    def solve_one_and_write_the_other(agent, gains):
        agent.claim("job")
        agent.start("job", 1, [gains])
        return agent.write("job", 0, [gains])

    with prepared(2, 10**9) as (agent, footprint, gains):  # This loads the kernels too.
        expected = solve_one_and_write_the_other(agent, gains)
    tracemalloc.start()
    try:
        with prepared(2, footprint.needed_bytes) as (agent, tight, gains):
            assert tight.cached and solve_one_and_write_the_other(agent, gains) == expected
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 2 * SLOT_MODEL_BYTES < peak < footprint.needed_bytes
