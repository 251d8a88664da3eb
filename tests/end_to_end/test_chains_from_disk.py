"""Chains whose data are compressed, or held a stretch at a time, and read only a few times."""

import numpy as np
import pytest

import stochcal
from stochcal.simulate import Scenario, score, simulate
from stochcal.visibilities import budget, describe, packing
from support.chains import Field, normal
from support.cluster import run
from support.services import STOCHCAL

SLOW, TEC = "diagonal:time=10slots:freq=12MHz", "tec:time=1slot:smooth=time"
EFFICIENCY_DB = 0.6  # of the Student's t cost against least squares
LOST_DB = 0.5  # by a stretch at a time, against all at once
JUMP_DB = 4.0  # above the noise after a jump of radians in a slow term, which is a known limit
TIGHT = {"memory": "12MB", "batch_slots": 4}


@pytest.fixture
def reads(monkeypatch):
    """Gives how often each row block has been read for solving since it was last called."""
    counts, read = {}, packing.read_packed

    def counted(model, block, *rest):
        key = model, block.row_block.slot, block.first
        counts[key] = counts.get(key, 0) + 1
        return read(model, block, *rest)

    def most():
        found = max(counts.values())
        counts.clear()
        return found

    monkeypatch.setattr(packing, "read_packed", counted)
    monkeypatch.setattr(describe, "read_packed", read)  # Its look at one block is not for solving.
    monkeypatch.setattr(budget, "_SEARCH_BYTES", 0)  # so that small data can exceed a budget
    return most


def bound_db(field, parameters, noise):
    """What least squares leaves, with 3 σ of its χ²."""
    return field.noise_db(parameters * (1 + 3 * np.sqrt(2 / parameters)), noise) + EFFICIENCY_DB


def ionosphere(seed, noise=0.5, more=()):
    field = Field(seed, stations=14, slots=40, channels=24)
    beam = 1 + 0.1 * (field.draw(2) + 1j * field.draw(2))
    effects = [("diagonal", beam), ("tec", 0.05 * field.drift()), *(make(field) for make in more)]
    return field.observe(effects, noise)


def in_stretches_and_at_once(field, *terms, **options):
    whole = field.solve(*terms, interval_slots=40)
    return field.solve(*terms, interval_slots=40, **TIGHT | options), whole


@pytest.mark.parametrize("seed", range(2))
def test_stretches_lose_little_and_are_read_once_in_each_epoch(seed, reads):
    field = ionosphere(seed)
    whole = field.solve(SLOW, TEC, interval_slots=40)
    assert reads() == 1
    for epochs in (2, 3):
        assert field.solve(SLOW, TEC, interval_slots=40, epochs=epochs, **TIGHT) < whole + LOST_DB
        assert reads() == epochs + 1  # The last finds the bad solutions.
        assert not any("fit in memory" in warning for warning in field.result.warnings)


@pytest.mark.parametrize("seed", range(2))
def test_smoothing_reaches_across_stretches_that_are_shorter_than_its_cells(seed, reads):
    field = ionosphere(seed)
    free = field.solve(SLOW, TEC, interval_slots=40)
    found, whole = in_stretches_and_at_once(field, f"{SLOW}:smooth=both", TEC)
    assert reads() == 3
    assert found < (free + whole) / 2 < free - 2


@pytest.mark.parametrize("seed", range(3))
def test_a_bandpass_and_delays_for_all_time_gather_every_stretch(seed, reads):
    field = Field(seed, stations=14, slots=40, channels=24, directions=1)
    field.freq_hz = 1.4e9 + 1e6 * np.arange(24)
    bandpass, delay = np.exp(0.1 * field.draw(2, freq=True)), 6e-8 * field.draw()
    phase = 6 * field.draw(2) + field.drift()
    field.observe([("amplitude", bandpass), ("delay", delay), ("diagonal-phase", phase)], 0.5)
    terms = (
        "amplitude:time=all:freq=1channel",
        "delay:time=all",
        "diagonal-phase:time=1slot:freq=all",
    )
    found = field.solve(*terms, **TIGHT | {"memory": "8MB"})
    assert found < bound_db(field, bandpass.size + delay.size + phase.size, 0.5)
    assert reads() == 3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("trouble", ["flagged start", "late station", "late storm"])
def test_stretches_follow_what_sets_in_later(seed, trouble, reads):
    late = (np.arange(40) >= 20)[:, None, None, None, None]
    storm = [lambda field: ("tec", 0.01 * late * field.draw(time=True).cumsum(0))]
    field = ionosphere(seed, more=storm if trouble == "late storm" else ())
    if trouble == "flagged start":
        field.flags[field.slot < 9] = True
    if trouble == "late station":
        field.flags[(field.slot < 20) & ((field.antenna1 == 3) | (field.antenna2 == 3))] = True
    found, whole = in_stretches_and_at_once(field, SLOW, TEC)
    assert found < whole + LOST_DB
    assert reads() == 3


@pytest.mark.parametrize("seed", range(3))
def test_stretches_follow_a_jump_in_the_slow_term(seed, reads):
    late = (np.arange(40) >= 20)[:, None, None, None, None]
    jump = [lambda field: ("diagonal-phase", 2 * late * field.draw(2, common=True))]
    field = ionosphere(seed, more=jump)
    parameters = 2 * 14 * (40 + 4 * 4 * 4)  # a TEC in each slot, and four numbers in each cell
    found = field.solve(SLOW, TEC, interval_slots=40, **TIGHT)
    assert found < bound_db(field, parameters, 0.5) + JUMP_DB
    assert reads() == 3


def narrow_channels(seed, noise=1.0):
    """Four subbands of 16 channels of 3 kHz, and a TEC that holds for four slots."""
    field = Field(seed, slots=16, channels=64)
    field.freq_hz = (np.linspace(120e6, 168e6, 4)[:, None] + 3e3 * np.arange(16)).ravel()
    delays = 2e-6 * field.rng.standard_normal((2, 12, 1))
    turns = (delays[:, field.p] - delays[:, field.q]) * field.freq_hz
    field.coherency = np.abs(field.coherency) * np.exp(2j * np.pi * turns)
    tec, beam = 0.01 * field.drift()[::4], 1 + 0.1 * normal(field.rng, 1, 1, 2, 12, 2)
    effects = [("diagonal", beam), ("tec", tec.repeat(4, 0))]
    return field.observe(effects, noise), tec.size + 2 * beam.size


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("interference", [0, 300])
def test_compressed_data_are_read_once_and_solved_to_the_noise(seed, interference, reads):
    field, parameters = narrow_channels(seed)
    hit = field.rng.random(field.data.shape[:2]) < 0.02
    field.data[hit] += interference * normal(field.rng, hit.sum(), 4)
    terms = "diagonal:time=all:freq=all", "tec:time=4slots"
    found = field.solve(*terms, memory="12MB")
    assert found < bound_db(field, parameters, 1.0)
    assert reads() == 1
    assert field.result.counts["visibilities"] == 16 * 64 * 66
    assert field.solve(*terms) == pytest.approx(found, abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_values_too_steep_for_the_compressed_cells_are_solved_again_on_the_samples(
    seed, monkeypatch
):
    field = Field(seed, slots=8, channels=64, directions=1)
    field.freq_hz = 1.4e9 + 2e3 * np.arange(64)
    delay, phase = 6e-6 * field.draw(), 6 * field.draw()
    field.observe([("delay", delay), ("scalar", np.exp(1j * phase))], 0.01)
    terms = "delay:time=all", "scalar:time=all:freq=all"
    assert field.solve(*terms) < bound_db(field, 3 * delay.size, 0.01)
    monkeypatch.setattr("stochcal.roles.fusion.chain.solver.is_too_steep", lambda *_: False)
    assert field.solve(*terms) > bound_db(field, 3 * delay.size, 0.01) + 10


def fine(folder, seed, **changes):
    sizes = {"stations": 16, "subbands": 4, "channels": 16, "slots": 80, "directions": 2}
    scenario = Scenario(preset="survey-fine", seed=seed, unmodelled=0, **sizes | changes)
    return simulate(scenario, folder)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_auto_gives_oversampled_data_the_same_chain_in_any_memory(seed, tmp_path, reads):
    data, found = fine(tmp_path, seed), []
    for options in ({"auto": True}, {"auto": True, "memory": "16MB"}, {"gains": "diagonal"}):
        result = stochcal.calibrate(data.ms, sky=data.sky, overwrite=True, threads=1, **options)
        found.append((result.choice, score(data)))
    assert found[0][0] == found[1][0]
    assert "--interval-slots 240 --term diagonal:time=40slots" in found[0][0]
    assert found[1][1] < found[0][1] + LOST_DB < found[2][1] - 3


@pytest.mark.slow
def test_the_services_compress_and_take_stretches_as_one_process_does(tmp_path):
    data, scores = fine(tmp_path, 1, stations=24, channels=32), []
    words = ["calibrate", *data.ms, "--sky", data.sky, "--interval-slots", 80, "--overwrite"]
    words += ["--term", "diagonal:time=40slots:freq=12MHz", "--term", "tec:time=2slots"]
    for transport in ("embedded", "grpc"):
        done = run(*STOCHCAL, *words, "--threads", 1, "--memory", "71MB", "--transport", transport)
        assert done.returncode == 0, done.stderr
        assert "Compression: " in done.stderr and "Stretches: " in done.stderr
        scores.append(score(data))
    assert scores[1] == pytest.approx(scores[0], abs=1e-3)
