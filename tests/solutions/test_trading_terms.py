"""Terms that trade phase with each other are carried by their product.

A calibrator is solved in two scans, and the gains are wanted for a target between them. The truth
goes linearly with time. Errors are those of baselines, which no gauge changes.
"""

import tracemalloc

import numpy as np
import pytest

from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.sampling.fixed_terms import FixedSampler
from stochcal.solutions.sampling.gains import GainSampler
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import Distances
from stochcal.terms.term import Term
from support.chains import jones_of
from support.soltabs import Drawn, add_soltab, cells, header, store, window

STATIONS, TEC, LIGHT = 14, -8.44797245e9, 299_792_458.0
SLOTS = 5e9 + np.r_[0:4, 100:104]
SCANS = 5e9 + np.array([[-0.5, 3.5], [99.5, 103.5]])
BETWEEN = 5e9 + np.array([20.0, 48, 55, 90])
L_BAND, HBA = 1.4e9 + 1e6 * np.arange(32), 120e6 + 1.5e6 * np.arange(32)
EXACT = 1e-4  # The gains are single precision, and phases reach 10⁴ rad.
SEEDS = pytest.mark.parametrize("seed", range(3))


def spread(rng, limit, times=1, bands=1, elements=1):
    """(time, freq, station, direction, element) within ±limit."""
    return rng.uniform(-limit, limit, (times, bands, STATIONS, 1, elements))


def gauge(rng, times, bands=1, elements=1):
    return rng.uniform(-np.pi, np.pi, (times, bands, 1, 1, elements))


def on(freq_hz):
    return freq_hz[:, None, None, None]


def term(kind, values, freq_hz, time_edges=SCANS):
    return Drawn(Term(kind, time_edges, cells(freq_hz, len(freq_hz) // values.shape[1])), values)


def share(times):
    return ((times - SCANS[0].mean()) / 100)[:, None, None, None, None]


def chain_file(folder, chain, *bands, feeds="linear"):
    windows = [window(SLOTS, hz, index=index) for index, hz in enumerate(bands)]
    return store(folder / "s.h5", header(windows, STATIONS, ["east"], feeds), chain)


def sampler_of(file, times, freq_hz, feeds="linear", centre=(2.0, 0.1), **rule):
    match = Match(SolvedWindows(file.windows), window(times, freq_hz, centre=centre))
    return GainSampler(file, match, file.axes.stations, ["east"], feeds, Carrying(**rule))


def carried(path, times, freq_hz, soltabs=None, **rule):
    """(time, channel, station, direction, 2, 2)."""
    with SolutionFile(path, soltabs=soltabs) as file:
        sampler = sampler_of(file, times, freq_hz, **rule)
        found = (sampler.at(time, np.arange(len(freq_hz))) for time in times)
        return np.array([jones[bands] for jones, bands in found])


def error(found, truth):
    """The largest on any baseline, for an unpolarised source."""
    seen = [np.einsum("...pdij,...qdkj->...pqdik", j, j.conj()) for j in (found, truth)]
    return np.abs(seen[0] - seen[1]).max()


def phases(angle):
    return np.exp(1j * angle)[..., None] * np.eye(2)


@SEEDS
@pytest.mark.parametrize("bands", [1, 4, 32])
@pytest.mark.parametrize("offset_hz", [0, 3e5])
def test_a_drifting_delay_wraps_at_the_edge_of_the_band(tmp_path, seed, bands, offset_hz):
    """The gain has taken up a part of the delay, differently in each scan, and its own gauge."""
    rng, middle = np.random.default_rng(seed), L_BAND.mean()
    start, drift = spread(rng, 3, elements=2), spread(rng, 1.2, elements=2)
    delay, delay_drift = spread(rng, 5e-8), spread(rng, 6e-8)

    def truth(size, hz):
        return start + size * drift + 2 * np.pi * (delay + size * delay_drift) * (on(hz) - middle)

    ends, centres = share(SCANS.mean(1)), L_BAND.reshape(bands, -1).mean(1)
    found_delay = delay + ends * delay_drift + spread(rng, 5e-8 if bands == 32 else 0, 2)
    found_delay = found_delay + rng.uniform(-1e-8, 1e-8, (2, 1, 1, 1, 1))
    rest = truth(ends, centres) - 2 * np.pi * found_delay * on(centres) + gauge(rng, 2, bands, 2)
    chain = [term("diagonal", np.exp(1j * rest), L_BAND), term("delay", found_delay, L_BAND)]
    hz = L_BAND + offset_hz
    found = carried(chain_file(tmp_path, chain, L_BAND), BETWEEN, hz, linear=True)
    assert error(found, phases(truth(share(BETWEEN), hz))) < EXACT


@SEEDS
@pytest.mark.parametrize(("kind", "limit"), [("tec", 0.4), ("delay", 2e-8), ("faraday", 1.0)])
@pytest.mark.parametrize("bands", [1, 32])
def test_whole_turns_are_followed_where_the_gain_stood_still(tmp_path, seed, kind, limit, bands):
    rng = np.random.default_rng(seed)
    steady, start, drift = spread(rng, 3, 1, bands, 2), spread(rng, limit), spread(rng, limit)
    noise = 0.01
    gain = np.exp(1j * (steady + spread(rng, noise, 2, 1) + gauge(rng, 2)))
    chain = [term("diagonal", gain, HBA), term(kind, start + share(SCANS.mean(1)) * drift, HBA)]
    found = carried(chain_file(tmp_path, chain, HBA), BETWEEN, HBA, linear=True)
    truth = phases(steady) @ jones_of(kind, start + share(BETWEEN) * drift, HBA)
    assert error(found, truth) < 2 * noise


@SEEDS
@pytest.mark.parametrize("linear", [False, True])
def test_a_tec_that_a_bandpass_cancels_at_finer_channels(tmp_path, seed, linear):
    """The TEC has a value in each slot, the bandpass in each scan, and some of both are bad."""
    rng = np.random.default_rng(seed)
    start, delay = spread(rng, 3, elements=2), spread(rng, 5e-8)
    tec = spread(rng, 25, 2)
    gain = np.exp(1j * (start + 2 * np.pi * delay * on(L_BAND) - TEC * tec / on(L_BAND)))
    gain, tec = gain * np.exp(1j * gauge(rng, 2)), tec.repeat(4, 0)
    tec[:4, :, 1] = tec[3, :, 2] = gain[1, :, 3] = gain[:, 7:10, 4] = gain[0, 20] = np.nan
    gain[0, :, 5, :, 1] = np.nan
    slots = SLOTS[:, None] + [-0.5, 0.5]
    chain = [term("diagonal", gain, L_BAND), term("tec", tec, L_BAND, slots)]
    hz = L_BAND[0] - 3.75e5 + 2.5e5 * np.arange(128)
    found = carried(chain_file(tmp_path, chain, L_BAND), BETWEEN, hz, linear=linear)
    # Across the 2 MHz to a good channel, 50 TECU bend the phase by 0.0006 rad.
    assert error(found, phases(start + 2 * np.pi * delay * on(hz))) < 0.002


@SEEDS
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("times", [BETWEEN, SLOTS], ids=["target", "calibrator"])
def test_a_delay_that_is_aliased_by_the_channels(tmp_path, seed, linear, times):
    rng = np.random.default_rng(seed)
    start, delay = spread(rng, 3, elements=2), spread(rng, 1e-7)
    aliased = delay + 1e-6 * rng.integers(-2, 3, (2, 1, STATIONS, 1, 1)) + 5e-7
    chain = [term("diagonal", np.exp(1j * start).repeat(2, 0), L_BAND)]
    path = chain_file(tmp_path, [*chain, term("delay", aliased, L_BAND)], L_BAND)
    hz = L_BAND[0] + 3e5 * np.arange(100)
    found = carried(path, times, hz, linear=linear, centre=(1.0, 0.5))
    assert error(found, phases(start + 2 * np.pi * delay * on(hz))) < EXACT


@SEEDS
@pytest.mark.parametrize("gain", ["diagonal", "full"])
def test_each_receptors_delay_has_its_own_alias(tmp_path, seed, gain):
    rng = np.random.default_rng(seed)
    start, delay = spread(rng, 3, elements=2), spread(rng, 1e-7, elements=2)
    aliased = delay + 1e-6 * rng.integers(-2, 3, (2, 1, STATIONS, 1, 2)) + 5e-7
    steady = phases(start).reshape(1, 1, STATIONS, 1, 4)[..., :: 1 if gain == "full" else 3]
    chain = [term("diagonal-delay", aliased, L_BAND), term(gain, steady.repeat(2, 0), L_BAND)]
    hz = L_BAND[0] + 3e5 * np.arange(100)
    found = carried(chain_file(tmp_path, chain, L_BAND), BETWEEN, hz, linear=True)
    assert error(found, phases(start + 2 * np.pi * delay * on(hz))) < EXACT


@SEEDS
@pytest.mark.parametrize("kind", ["tec", "delay"])
def test_turns_that_a_narrow_band_cannot_count_are_not_followed(tmp_path, seed, kind):
    """The term has taken up a drift of phase, and some whole turns with it."""
    rng, hz = np.random.default_rng(seed), 1.4e9 + 1e4 * np.arange(32)
    start, drift = spread(rng, 3, elements=2), spread(rng, 1.4)
    turns = 2 * np.pi * rng.integers(-2, 3, (2, 1, STATIONS, 1, 1))
    rate = TEC / hz.mean() if kind == "tec" else 2 * np.pi * hz.mean()
    values = (share(SCANS.mean(1)) * drift + turns) / rate
    chain = [term("diagonal", np.exp(1j * start).repeat(2, 0), hz), term(kind, values, hz)]
    found = carried(chain_file(tmp_path, chain, hz), BETWEEN, hz, linear=True)
    slope = (4 * np.pi + 1.4) * np.ptp(hz) / hz.mean()
    assert error(found, phases(start + share(BETWEEN) * drift)) < slope


@SEEDS
def test_a_tec_that_is_nearly_aliased_by_the_channels(tmp_path, seed):
    """1,480 TECU turn the phase once in each channel. Gains of four channels take up the rest."""
    rng = np.random.default_rng(seed)
    start, tec = spread(rng, 3, elements=2), 1480.0 * rng.integers(-1, 2, (2, 1, STATIONS, 1, 1))
    ionosphere = np.exp(1j * TEC * tec / on(L_BAND))
    rest = ionosphere.reshape(2, 8, 4, *ionosphere.shape[2:]).sum(2).conj()
    gain = np.exp(1j * start) * rest / abs(rest)
    path = chain_file(tmp_path, [term("diagonal", gain, L_BAND), term("tec", tec, L_BAND)], L_BAND)
    solved = phases(np.angle(gain.repeat(4, 1) * ionosphere))
    found = carried(path, BETWEEN, L_BAND, linear=True)
    assert error(found, phases(start)) < error(solved, phases(start))


@SEEDS
def test_turns_are_counted_in_noise(tmp_path, seed):
    rng, noise = np.random.default_rng(seed), 0.25
    start, drift = spread(rng, 3, 1, 32, 2), spread(rng, 1.4, elements=2)
    drift = drift + spread(rng, 5) * on(np.linspace(-1, 1, 32))
    angle = start + share(SCANS.mean(1)) * drift + gauge(rng, 2)
    gain = np.exp(1j * rng.normal(angle, noise))
    path = chain_file(tmp_path, [term("diagonal", gain, L_BAND)], L_BAND)
    found = carried(path, BETWEEN[1:2], L_BAND, linear=True)
    assert error(found, phases(start + share(BETWEEN[1:2]) * drift)) < 5 * noise


@pytest.mark.parametrize("stations", [3, 4, 6])
def test_few_stations_go_the_short_way_in_any_gauge(tmp_path, stations):
    """The second scan has another gauge, and no baseline changes by half a turn."""
    rng = np.random.default_rng(stations)
    start, drift = spread(rng, 3, elements=2), spread(rng, 1.5, elements=2)
    drift[0, 0, :2, 0] = [[-1.5], [1.5]]
    for turn in np.linspace(-np.pi, np.pi, 9)[1:]:
        gain = np.exp(1j * (start + share(SCANS.mean(1)) * (drift + turn)))
        gain[:, :, stations:] = np.nan
        path = chain_file(tmp_path, [term("diagonal", gain, L_BAND)], L_BAND)
        found = carried(path, BETWEEN[1:2], L_BAND[:2], linear=True)
        truth = phases(start + share(BETWEEN[1:2]) * drift)
        assert error(found[:, :, :stations], truth[:, :, :stations]) < EXACT


def test_a_steep_tec_across_a_wide_band_is_no_alias(tmp_path):
    rng, solved = np.random.default_rng(0), HBA[::4]
    start, tec = spread(rng, 3, elements=2), spread(rng, 3)
    chain = [term("diagonal", np.exp(1j * start).repeat(2, 0), solved)]
    path = chain_file(tmp_path, [*chain, term("tec", tec.repeat(2, 0), solved)], solved)
    assert error(carried(path, BETWEEN, HBA), phases(start + TEC * tec / on(HBA))) < EXACT


@SEEDS
@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize("kind", ["rotation", "faraday"])
def test_a_rotation_trades_with_a_gain(tmp_path, seed, feeds, kind):
    """Half a turn is a sign. On circular feeds, and for a full gain, any turn can be taken up."""
    rng = np.random.default_rng(seed)
    unit = 1 if kind == "rotation" else (L_BAND.mean() / LIGHT) ** 2
    start, angle, drift = spread(rng, 3, elements=2), spread(rng, 0.3), spread(rng, 0.6)

    def truth(times):
        return phases(start) @ jones_of(kind, (angle + share(times) * drift) * unit, L_BAND, feeds)

    ends = angle + share(SCANS.mean(1)) * drift
    halves = np.pi * rng.integers(-1, 2, (2, 1, STATIONS, 1, 1))
    trades = [("full" if feeds == "linear" else "diagonal", spread(rng, 3, 2))]
    for gain, taken in trades + [("diagonal", halves)] * (kind == "rotation"):
        turn = (ends + taken) * unit
        rest = truth(SCANS.mean(1)) @ np.linalg.inv(jones_of(kind, turn, L_BAND, feeds))
        rest = rest.reshape(*rest.shape[:-2], 4)[..., :: 1 if gain == "full" else 3]
        chain = [term(gain, rest, L_BAND), term(kind, turn, L_BAND)]
        path = chain_file(tmp_path, chain, L_BAND, feeds=feeds)
        found = carried(path, BETWEEN, L_BAND, feeds=feeds, linear=True)
        assert error(found, truth(BETWEEN)) < EXACT


@SEEDS
def test_a_bad_value_is_replaced_together_with_its_partners(tmp_path, seed):
    rng = np.random.default_rng(seed)
    start, delay = spread(rng, 3, elements=2), spread(rng, 1e-9, 2)
    gain = np.exp(1j * (start - 2 * np.pi * delay * L_BAND.mean() + gauge(rng, 2)))
    delay[0, :, 1] = gain[1, :, 2] = np.nan
    chain = [term("diagonal", gain, L_BAND), term("delay", delay, L_BAND)]
    path, own = chain_file(tmp_path, chain, L_BAND), {"centre": (1.0, 0.5)}
    assert np.isnan(carried(path, SLOTS, L_BAND, **own)[:4, :, 1]).all()
    found = carried(path, SLOTS, L_BAND, replace_bad=True, **own)
    assert error(found, phases(start)) < 2 * np.pi * 2e-9 * np.ptp(L_BAND) / 2


@SEEDS
def test_windows_count_the_same_turns(tmp_path, seed):
    """One gain for each channel of four windows, under a delay that drifts by two turns."""
    rng = np.random.default_rng(seed)
    start, slope = spread(rng, 3, 1, 32, 2), spread(rng, 2 * np.pi) * on(np.linspace(-1, 1, 32))
    gain = np.exp(1j * (start + share(SCANS.mean(1)) * slope + gauge(rng, 2, 32, 2)))
    path = chain_file(tmp_path, [term("diagonal", gain, L_BAND)], *np.split(L_BAND, 4))
    found = carried(path, BETWEEN, L_BAND[:8], linear=True)
    assert error(found, phases(start + share(BETWEEN) * slope)[:, :8]) < EXACT


@SEEDS
def test_another_tools_tec_and_phase(tmp_path, seed):
    """The phase has one time for each scan, and the TEC one for each slot."""
    rng, names = np.random.default_rng(seed), [f"ST{k}" for k in range(STATIONS)]
    hz = 150e6 + 1e4 * np.arange(4)
    start, tec = spread(rng, 3), spread(rng, 0.05, 2)
    for kind, values, times in (
        ("phase", start - TEC * tec / hz.mean(), SCANS.mean(1)),
        ("tec", tec.repeat(4, 0), SLOTS),
    ):
        axes = {"time": times, "freq": [hz.mean()], "ant": names}
        path = add_soltab(tmp_path / "s.h5", f"sol000/{kind}", kind, values[..., 0, 0], **axes)
    found = carried(path, BETWEEN, hz, ["phase", "tec"], linear=True)
    assert error(found, phases(start)) < 0.1 * abs(TEC) * (1 / hz[0] - 1 / hz.mean()) + EXACT


@SEEDS
@pytest.mark.parametrize("kind", ["diagonal", "diagonal-phase"])
def test_fixed_terms_keep_their_product(tmp_path, seed, kind):
    """Bad values make the two terms come from different scans, and the delay is aliased."""
    rng = np.random.default_rng(seed)
    start, delay = spread(rng, 3, elements=2), spread(rng, 1e-9, 2)
    angle = start - 2 * np.pi * delay * L_BAND.mean() + gauge(rng, 2)
    gain = np.exp(1j * angle) if kind == "diagonal" else angle
    delay += 1e-6 * rng.integers(-1, 2, delay.shape)
    delay[0, :, 1] = gain[1, :, 2] = np.nan
    path = chain_file(tmp_path, [term("delay", delay, L_BAND), term(kind, gain, L_BAND)], L_BAND)
    target = window(BETWEEN, L_BAND + 3e5, centre=(2.0, 0.1))
    with SolutionFile(path) as file:
        chain, names = [table.soltabs for table in file.terms], (file.axes.stations, None)
    found = np.eye(2)
    for own, soltabs in zip(("delay", kind), chain, strict=True):
        sampler = FixedSampler(path, soltabs, chain, [target])
        with sampler.open() as file:
            values = np.array([sampler.at(file, t, target, names, Distances()) for t in BETWEEN])
        found = found @ jones_of(own, values, target.freq_hz)
    assert sampler.by_channel
    assert error(found, phases(start)) < 2 * np.pi * 2e-9 * (np.ptp(L_BAND) / 2 + 3e5)


def test_the_footprint_covers_the_memory_however_long_the_file(tmp_path):
    rng, slots = np.random.default_rng(0), 5e9 + np.arange(300.0)
    head = header([window(slots, L_BAND)], STATIONS, ["east"])
    gain = term("diagonal", np.exp(1j * spread(rng, 1, 5, 32, 2)), L_BAND, cells(slots, 60))
    tec = term("tec", spread(rng, 1, 300), L_BAND, cells(slots, 1))
    tec.values[1:-1, :, 0] = np.nan
    with SolutionFile(store(tmp_path / "s.h5", head, [gain, tec])) as file:
        sampler = sampler_of(file, slots + 0.3, L_BAND, linear=True)
        tracemalloc.start()
        for time in slots[:40:13] + 0.3:
            sampler.at(time, np.arange(32))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        declared = sampler.footprint(slots + 0.3)[0] + sampler.matrix_bytes(slots) * 32 * STATIONS
        assert peak < declared < 300 * gain.values[0].nbytes
