"""Solutions at other times and frequencies than those that were solved."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import unitary_group

from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.sampling.gains import GainSampler, distance_warnings
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import TermSampler
from support.soltabs import add_soltab, cells, draw, header, store, window

TIMES, FREQS = 5e9 + 10.0 * np.arange(12), 1.2e8 + 1e5 * np.arange(8)
HEADER = header([window(TIMES, FREQS)], stations=20, directions=["east"])
ELSEWHERE = (2.0, 0.1)  # the phase centre of another field


def drawn(kind, seed=0, slots=1, channels=1):
    rng = np.random.default_rng(seed)
    return draw(rng, kind, HEADER, cells(TIMES, slots), cells(FREQS, channels))


def carried(path, times, freqs, centre=ELSEWHERE, **rule):
    """(time, channel, station, direction, element) and the warnings."""
    with SolutionFile(path) as file:
        match = Match(SolvedWindows(file.windows), window(np.sort(times), freqs, centre=centre))
        sampler = TermSampler(file.terms[0], match, HEADER.stations, ["east"], Carrying(**rule))
        with ThreadPoolExecutor(2) as pool:
            values = list(pool.map(lambda time: sampler.at(time, np.arange(len(freqs))), times))
    return np.array(values), distance_warnings(path, sampler.distances)


def along(axis, values, known, wanted, linear, gap, half):
    """The plain definition, one series at a time, for cells of half-width `half`."""

    def one(series):
        result = []
        for point in wanted:
            near = np.isfinite(series) & (abs(known - point) - half <= gap)
            if not near.any():
                result.append(np.nan)
            elif linear:
                result.append(np.interp(point, known[near], series[near]))
            else:
                result.append(series[near][abs(known[near] - point).argmin()])
        return result

    return np.apply_along_axis(one, axis, values)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_against_the_plain_definition(tmp_path, seed, linear):
    rng, term = np.random.default_rng(seed), drawn("amplitude", seed)
    term.values[rng.random(term.values.shape) < 0.6] = np.nan
    term.values[:, 2:5, 0] = term.values[3:9, :, 1] = term.values[:, :, 2, :, 1] = np.nan
    times = rng.permutation(TIMES[0] - 33 + 17.1 * np.arange(12))
    freqs = (FREQS[0] - 2.3e5 + 1.37e5 * np.arange(9))[:: (-1) ** seed]
    seconds = 12.0 if seed == 3 else np.inf
    hz = 1.1e5 if seed >= 2 else np.inf
    path = store(tmp_path / "s.h5", HEADER, [term])
    found, _ = carried(path, times, freqs, linear=linear, most_seconds=seconds, most_hz=hz)
    expected = along(0, term.values, TIMES, times, linear, seconds, 5)
    assert_allclose(found, along(1, expected, FREQS, freqs, linear, hz, 5e4), 1e-6)


@pytest.mark.parametrize("linear", [False, True])
def test_a_bad_solution_stays_bad_on_the_data_that_were_solved(tmp_path, linear):
    term = drawn("amplitude")
    term.values[4, 3, 2, 0, 1] = term.values[0] = np.nan
    path, own = store(tmp_path / "s.h5", HEADER, [term]), HEADER.windows[0].phase_centre
    assert_allclose(carried(path, TIMES, FREQS, own, linear=linear)[0], term.values, 1e-6)
    finer, _ = carried(path, np.repeat(TIMES, 2) + np.tile([-2.5, 2.5], 12), FREQS, own)
    assert_array_equal(finer, np.repeat(term.values, 2, axis=0))
    for found in (carried(path, TIMES, FREQS), carried(path, TIMES, FREQS, own, replace_bad=True)):
        assert_allclose(found[0][0], term.values[1])


@pytest.mark.parametrize("kind", ["full", "diagonal", "scalar-phase", "rotation", "tec", "delay"])
def test_linear_follows_amplitude_and_unwrapped_phase(tmp_path, kind):
    rng, term = np.random.default_rng(0), drawn(kind, channels=8 if kind in ("tec", "delay") else 1)
    start, in_time, in_freq = rng.uniform(-1, 1, (3, *term.values.shape[2:]))

    def truth(times, freqs):
        t = ((times - TIMES[0]) / 10)[:, None, None, None, None]
        f = ((freqs - FREQS[0]) / 1e5)[:, None, None, None] * (len(term.term.freq_edges) > 1)
        phase = 3 * start + 2.5 * in_time * t + 2.5 * in_freq * f
        if kind in ("tec", "delay"):
            return 10 * phase  # Steps of more than π, which must not be unwrapped.
        wave = np.exp(1j * phase)
        return (2 + 0.1 * in_time * t) * wave if term.values.dtype == complex else np.angle(wave)

    term.values = truth(TIMES, term.term.centres_hz)
    term.values[:, :, 3, :, -1] = np.nan
    times, freqs = TIMES[:-1] + 3, FREQS[:-1] + 7e4
    found, _ = carried(store(tmp_path / "s.h5", HEADER, [term]), times, freqs, linear=True)
    expected = truth(times, freqs)
    expected[:, :, 3, :, -1] = np.nan
    if kind in ("scalar-phase", "rotation"):
        found, expected = np.exp(1j * found), np.exp(1j * expected)
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("kind", ["full", "diagonal", "scalar-phase", "tec"])
@pytest.mark.parametrize("seed", range(3))
def test_solutions_in_different_gauges_are_not_mixed(tmp_path, seed, kind, linear):
    """The gains are steady, each solution has a gauge of its own, and some are bad."""
    rng, term = np.random.default_rng(seed), drawn(kind, seed)
    steady = (
        term.values[0, 0] * np.exp(6j * rng.random((20, 1, 1)))
        if kind[0] in "fd"
        else term.values[0, 0].copy()
    )
    for at in np.ndindex(term.values.shape[:2]):
        if kind == "full":
            turned = steady.reshape(20, 1, 2, 2) @ unitary_group.rvs(2, random_state=rng)
            term.values[at] = turned.reshape(steady.shape)
        else:
            shift = rng.uniform(-3, 3, steady.shape[-1])
            term.values[at] = steady * np.exp(1j * shift) if kind == "diagonal" else steady + shift
    term.values[rng.random(term.values.shape[:3]) < 0.2] = term.values[:, 3:5, 0] = np.nan
    path = store(tmp_path / "s.h5", HEADER, [term])
    found, _ = carried(path, TIMES + 4, FREQS + 3e4, linear=linear)

    def baselines(values):
        if kind == "full":
            jones = values.reshape(*values.shape[:-1], 2, 2)
            return jones @ jones[..., :1, :, :, :].conj().swapaxes(-1, -2)
        gains = values if kind == "diagonal" else np.exp(1j * values)
        return gains * gains[..., :1, :, :].conj()

    assert abs(baselines(found) - baselines(steady)).max() < 1e-6


def test_an_interval_is_centred_on_its_data(tmp_path):
    """Scans of 5 slots in intervals of 10, as when a calibrator's scans are short."""
    slots = 5e9 + np.r_[0:5, 100:105]
    head = header([window(slots, FREQS)], stations=20, directions=["east"])
    edges = slots[[0, 5], None] + [-0.5, 9.5]
    term = draw(np.random.default_rng(0), "amplitude", head, edges, cells(FREQS, 8))
    found, _ = carried(
        store(tmp_path / "s.h5", head, [term]), 5e9 + np.r_[27, 52], FREQS, linear=True
    )
    assert_allclose(found[1, 0], term.values[:, 0].mean(axis=0))


def test_windows_are_not_interpolated_into_each_other(tmp_path):
    head = header([window(TIMES, half) for half in np.split(FREQS, 2)], 20, ["east"])
    term = draw(np.random.default_rng(0), "amplitude", head, cells(TIMES, 12), cells(FREQS, 2))
    found, _ = carried(store(tmp_path / "s.h5", head, [term]), TIMES[:1], FREQS[:4], linear=True)
    assert_allclose(found[0, 2], np.average(term.values[0, :2], 0, [1, 3]))
    assert_allclose(found[0, 3], term.values[0, 1])


def test_the_distance_is_given_when_it_is_far(tmp_path):
    path = store(tmp_path / "s.h5", HEADER, [drawn("diagonal", channels=4)])
    assert not carried(path, TIMES + 600, FREQS + 2e5)[1]
    late, high = carried(path, TIMES + 3 * 3600, FREQS + 5e6)[1]
    assert "up to 3.0 h away" in late and "up to 4.95 MHz away" in high
    tec = store(tmp_path / "tec.h5", HEADER, [drawn("tec", channels=8)])
    assert not carried(tec, TIMES, FREQS * 2)[1]
    with SolutionFile(path) as file:
        match = Match(SolvedWindows(file.windows), window(TIMES + 600, FREQS))
        sampler = GainSampler(file, match, ["ST0"], ["east"], "linear", Carrying(most_seconds=60))
        with pytest.raises(SolutionsError, match="--max-time-gap"):
            sampler.check_reach(TIMES + 600)


def test_another_tools_scans_serve_the_target_between_them(tmp_path):
    """Such a file has no edges, so whose data a solution is from must be told from its time."""
    phases = np.random.default_rng(0).uniform(-3, 3, (2, 20))
    phases[0, 4] = np.nan
    scans = 5e9 + np.array([0.0, 7200])
    path = add_soltab(tmp_path / "s.h5", "s/p", "phase", phases, time=scans, ant=HEADER.stations)
    found, warnings = carried(path, 5e9 + np.array([3000.0, 3010]), FREQS)
    assert_allclose(found[0, 0, :, 0, 0], np.where(np.arange(20) == 4, phases[1], phases[0]))
    assert "70.0 min" in warnings[0]
    found, warnings = carried(path, 5e9 + np.array([-5.0, 5]), FREQS)
    assert_array_equal(found[1, 0, :, 0, 0], phases[0])
    assert not warnings


def test_a_long_run_of_bad_solutions_takes_neither_memory_nor_many_reads(tmp_path):
    times = 5e9 + np.arange(200.0)
    head = header([window(times, FREQS)], stations=200, directions=["east"])
    term = draw(np.random.default_rng(0), "amplitude", head, cells(times, 1), cells(FREQS, 1))
    term.values[1:-1, :, 0] = term.values[:, :, 1] = np.nan
    with SolutionFile(store(tmp_path / "s.h5", head, [term])) as file:
        table, reads = file.terms[0], []
        read = table.read
        table.read = lambda *at: reads.append(None) or read(*at)
        match = Match(SolvedWindows(file.windows), window(times, FREQS, centre=ELSEWHERE))
        sampler = TermSampler(table, match, head.stations, ["east"], Carrying(linear=True))
        tracemalloc.start()
        for time in times[:100:9]:
            values = sampler.at(time, np.arange(8))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_allclose(values[:, 0], np.average(term.values[[0, -1], :, 0], 0, [100, 99]))
    assert peak < term.values.nbytes / 3
    assert len(reads) < 3 * len(times)
