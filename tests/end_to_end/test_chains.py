"""Chains of terms, injected by plain NumPy and recovered from nothing."""

import numpy as np
import pytest

from stochcal import SettingsError
from support.chains import Field, normal

TEC = "tec:time=1slot:smooth=time"
SLOW = "diagonal:time=all:freq=all"
EFFICIENCY_DB = 1.5  # by which the Student's t cost and chance may exceed least squares


def ionosphere(field, **noise):
    beam = 1 + 0.1 * (field.draw(2) + 1j * field.draw(2))
    return field.observe([("diagonal", beam), ("tec", 0.05 * field.drift())], **noise)


def one_term(field, kind):
    """Values that differ wholly from slot to slot or wander by many radians."""
    if kind in ("full", "diagonal", "scalar"):
        elements = {"full": 4, "diagonal": 2, "scalar": 1}[kind]
        start = [1, 0, 0, 1] if kind == "full" else 1
        return start + 0.3 * (
            field.draw(elements, time=True) + 1j * field.draw(elements, time=True)
        )
    if kind == "amplitude":
        return np.exp(0.3 * field.draw(2, time=True))
    if kind == "diagonal-phase":
        return 2 * field.drift() + 0.5 * field.draw(2, time=True)
    return {"delay": 5e-9, "tec": 0.07, "faraday": 0.15, "rotation": 0.6}.get(
        kind, 3
    ) * field.drift()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "kind",
    [
        "full",
        "diagonal",
        "scalar",
        "diagonal-phase",
        "scalar-phase",
        "amplitude",
        "delay",
        "tec",
        "rotation",
        "faraday",
    ],
)
def test_each_type_is_recovered_to_the_noise(kind, seed):
    field = Field(seed, slots=6, feeds="circular" if seed else "linear")
    values = one_term(field, kind)
    field.observe([(kind, values)])
    parameters = values.size * (1 + np.iscomplexobj(values))
    assert field.solve(f"{kind}:time=1slot:freq=all") < field.noise_db(parameters) + EFFICIENCY_DB
    assert not field.result.counts["diverged"] + field.result.counts["stalled"]


@pytest.mark.parametrize("seed", range(3))
def test_raw_data_are_solved_through_clocks_a_bandpass_and_rotation(seed):
    field, common = Field(seed), {"common": True}
    bandpass = np.exp(0.2 * field.draw(2, freq=True, **common) + 6j * field.draw(2, **common))
    tec = 0.05 * field.drift()
    field.observe([("diagonal", bandpass), ("delay", 50e-9 * field.draw(**common)), ("tec", tec)])
    found = field.solve("diagonal:common:time=all:freq=1channel", TEC)
    assert found < field.noise_db(2 * bandpass.size + tec.size) + EFFICIENCY_DB


@pytest.mark.parametrize("seed", range(3))
def test_a_cable_delay_is_found_beside_a_phase_that_hides_its_fringe(seed):
    field = Field(seed, directions=1, channels=32)
    field.freq_hz = 1.4e9 + 1e6 * np.arange(32)
    phase, delay = 6 * field.draw(2) + field.drift(), 60e-9 * field.draw()
    field.observe([("delay", delay), ("diagonal-phase", phase)])
    found = field.solve("delay:time=all", "diagonal-phase:time=1slot:freq=all")
    assert found < field.noise_db(phase.size + delay.size) + EFFICIENCY_DB


@pytest.mark.parametrize("seed", range(3))
def test_smoothing_gains_on_slow_values_and_loses_nothing_on_fast_ones(seed):
    field = Field(seed, slots=24, channels=4, directions=1)
    field.observe([("tec", 0.005 * field.drift())], noise=1)
    options = {"interval_slots": 24}
    assert field.solve(TEC, **options) < field.solve("tec:time=1slot", **options) - 3
    field.observe([("tec", 0.01 * field.draw(time=True))], noise=0.3)
    assert field.solve(TEC, **options) < field.solve("tec:time=1slot", **options) + 0.3


def smooth_beam_and_tec(field, noise, *effects):
    """The error of the chain that `--auto` tries first, under a steady beam and other effects."""
    beam = 1 + 0.1 * (field.draw(2) + 1j * field.draw(2))
    field.observe([("diagonal", beam), *effects], noise=noise)
    return field.solve("diagonal:time=4slots:freq=6MHz:smooth=both", TEC, interval_slots=24)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_term_is_not_taken_for_rough_because_of_a_fast_terms_errors(seed):
    field = Field(seed, slots=24)
    tec = 0.03 * field.drift() + 0.003 * field.draw(time=True)
    found = smooth_beam_and_tec(field, 0.1, ("tec", tec))
    assert found < field.noise_db(tec.size + 4 * tec[0].size, 0.1) + 2 * EFFICIENCY_DB
    assert field.result.counts["passes"] < 60  # 110 or more if it is


@pytest.mark.parametrize("seed", range(3))
def test_bright_data_follow_phases_that_only_the_slow_term_can(seed):
    """At first a TEC stands in for them, which leaves all the misfit at the edges of the band."""
    field = Field(seed, slots=24, channels=8)
    phase = np.repeat(field.draw(time=True)[::4], 4, 0)
    found = smooth_beam_and_tec(field, 0.003, ("scalar-phase", phase))
    assert found < field.noise_db(2 * field.signal.size, 0.003)  # Less is left than the noise.


def test_tied_stations_share_their_values():
    field = Field(0)
    tec = 0.05 * field.drift()
    tec[..., :6, :] = tec[..., :1, :]
    field.observe([("tec", tec)], noise=1)
    free = field.solve("tec:time=1slot")
    assert field.solve("tec:time=1slot:tie=[0-5]") < free - 1.5
    jones = field.result.solutions.jones
    assert np.array_equal(jones[:, :, 0], jones[:, :, 5])
    assert not np.allclose(jones[:, :, 0], jones[:, :, 6], atol=0.1)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_units_of_the_data_do_not_matter(scale):
    field = ionosphere(Field(0))
    plain = field.solve(SLOW, TEC)
    field.data, field.signal = field.data * scale, field.signal * scale
    assert field.solve(SLOW, TEC) == pytest.approx(plain, abs=0.5)


@pytest.mark.parametrize("seed", range(2))
def test_interference_does_not_move_the_solution(seed):
    field = ionosphere(Field(seed))
    clean = field.solve(SLOW, TEC)
    hit = field.rng.random(field.data.shape[:2]) < 0.1
    field.data[hit] += 300 * normal(field.rng, hit.sum(), 4)
    assert field.solve(SLOW, TEC) < clean + 2


def test_neither_threads_nor_memory_change_the_result():
    field = ionosphere(Field(0))
    whole = field.solve(SLOW, TEC)
    first = field.result.output
    field.solve(SLOW, TEC, threads=3)
    assert np.array_equal(field.result.output, first)
    assert field.solve(SLOW, TEC, memory="66MB") == pytest.approx(whole, abs=0.3)
    assert not any("fit in memory" in text for text in field.result.warnings)


@pytest.mark.parametrize("terms", [(SLOW, TEC), (TEC,)], ids=["amplitudes", "phases only"])
def test_what_the_data_do_not_bear_out_is_marked_and_not_subtracted(terms):
    field = Field(0, directions=1)
    field.observe([("tec", 0.05 * field.drift())])
    dead, flagged = ((field.antenna1 == n) | (field.antenna2 == n) for n in (2, 7))
    lost = dead | (field.slot == 5)
    field.data[lost] -= field.signal[lost]
    field.flags[flagged] = True
    field.solve(*terms)
    bad = np.isnan(field.result.solutions.jones).any((1, 3, 4, 5))
    assert bad.tolist() == [[slot == 5 or n in (2, 7) for n in range(12)] for slot in range(12)]
    assert np.array_equal(field.result.output[lost], field.data[lost].astype(np.complex64))
    assert field.error_db(~lost & ~flagged) < -45


def test_noise_alone_is_called_so():
    field = ionosphere(Field(0))
    field.data -= field.signal
    field.solve(SLOW, TEC)
    assert np.isnan(field.result.solutions.jones).all()
    assert any("No solution is good" in text for text in field.result.warnings)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"term": [TEC], "gains": "diagonal"}, "--gains has no meaning with --term"),
        ({"term": [TEC], "scheme": "paper"}, "--scheme has no meaning"),
        ({"term": [TEC], "auto": True}, "--term has no meaning with --auto"),
        ({"term": ["tec:tie=CS*"]}, "matches no station"),
        ({"term": ["tec:fixed=tec000", SLOW]}, "--initial-solutions"),
        ({"term": ["diagonal:freq=1Hz"]}, "wider cells"),
    ],
)
def test_what_would_be_ignored_is_refused(options, advice):
    with pytest.raises(SettingsError, match=advice):
        ionosphere(Field(0, slots=2)).solve(*options.pop("term"), **options)
