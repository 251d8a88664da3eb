"""Whole calibrations of simulated observations, scored against the truth."""

import numpy as np
import pytest
from casacore import tables

import stochcal
from stochcal.jones.gauge import align, ambiguities
from stochcal.simulate import Scenario, score, simulate

CLEAN = {"unmodelled": 0, "rfi_baselines": 0, "bandpass": 0}
SMALL = {"preset": "tiny", "stations": 14, "channels": 8, "slots": 10}
SEEDS = range(3)
FAINT = {"preset": "faint", "stations": 20, "channels": 16, "slots": 10, "noise": 3}


class Trial:
    def __init__(self, folder, extra=None, **scenario):
        self.observation = simulate(Scenario(**scenario), folder / "obs", extra=extra)

    def run(self, **options):
        """Calibrate, and return the score in dB."""
        observation = self.observation
        self.summary = stochcal.calibrate(
            observation.ms, sky=observation.sky, overwrite=True, **options
        )
        self.solutions = stochcal.read_solutions(self.summary.solutions)
        self.rough = any("not smooth" in warning for warning in self.summary.warnings)
        return score(observation, "RESIDUAL_DATA")

    def column(self, name):
        with tables.table(str(self.observation.ms[0]), ack=False) as ms:
            return ms.getcol(name)

    def change(self, name, values):
        with tables.table(str(self.observation.ms[0]), ack=False, readonly=False) as ms:
            ms.putcol(name, values)


@pytest.fixture
def trial(tmp_path_factory):
    return lambda **scenario: Trial(tmp_path_factory.mktemp("trial"), **scenario)


@pytest.mark.parametrize("seed", range(4))
def test_noise_free_data_are_fitted_to_rounding(trial, seed):
    case = trial(
        preset="micro",
        noise=0,
        gain_spectrum=0,
        stations=10,
        seed=seed,
        directions=1 + seed % 2,
        gain_mean=seed // 2,
    )
    assert case.run() < -85


@pytest.mark.parametrize("kind", ["full", "diagonal", "scalar", "diagonal-phase", "scalar-phase"])
@pytest.mark.parametrize("centres", [1, 4])
def test_every_gain_type_is_recovered_and_gains_from_consensus(trial, kind, centres):
    case = trial(preset="tiny", gains=kind, slots=10, gain_spectrum=0.03, noise=0.3, **CLEAN)
    alone = case.run(gains=kind, rho=0)
    assert case.run(gains=kind, centres=centres) < alone - 3
    assert not case.rough
    truth = np.concatenate([case.observation.truth.gains(sb, 0)[1::4] for sb in range(4)]).swapaxes(
        1, 2
    )
    found = align(
        case.solutions.jones[0].swapaxes(1, 2).astype(complex),
        truth,
        ambiguities(kind, [False] * 2),
    )
    assert np.linalg.norm(found - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_federation_matches_one_centre_and_beats_centres_alone(trial, seed):
    case = trial(**FAINT, seed=seed)
    alone, single, federated = case.run(centres=8, alpha=0), case.run(), case.run(centres=8)
    assert federated < alone - 2
    assert federated < single + 1.5
    assert not case.rough


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_clock_errors_relax_the_consensus_with_a_message(trial, seed):
    case = trial(**SMALL, subbands=8, clock_ns=50, seed=seed)
    alone = case.run(rho=0)
    for centres in (1, 2, 8):
        assert case.run(centres=centres) < alone + 0.2
        assert any("not smooth across subbands" in warning for warning in case.summary.warnings)


def test_phases_that_wrap_within_one_window_are_followed(trial):
    case = trial(
        preset="tiny", subbands=1, channels=48, channel_khz=500, slots=10, clock_ns=50, **CLEAN
    )
    assert case.run(band_channels=1) < -35
    assert case.rough


@pytest.mark.parametrize("seed", SEEDS)
def test_the_units_of_data_and_weights_do_not_matter(trial, seed):
    plain = trial(**SMALL, subbands=1, seed=seed).run()
    for scale in (1e9, 1e-6):
        scaled = trial(**SMALL, subbands=1, seed=seed, scale=scale)
        scaled.change("WEIGHT", scaled.column("WEIGHT") * np.float32(1e-3 / scale))
        assert scaled.run() == pytest.approx(plain, abs=0.1)


@pytest.mark.parametrize("scheme", ["adaptive", "paper"])
def test_threads_do_not_change_the_result(trial, scheme):
    case, results = trial(preset="tiny", slots=20), []
    for threads in (1, 3):
        case.run(threads=threads, centres=2, scheme=scheme, batch_slots=3)
        results.append((case.solutions.jones, case.column("RESIDUAL_DATA")))
    for alone, together in zip(*results, strict=True):
        np.testing.assert_array_equal(alone, together)


@pytest.mark.parametrize("seed", SEEDS)
def test_small_mini_batches_reach_the_whole_intervals_solution(trial, seed):
    case = trial(preset="tiny", subbands=1, seed=seed, **CLEAN)
    assert case.run(batch_slots=1) == pytest.approx(case.run(), abs=0.5)


def test_a_fifth_of_the_data_may_be_interference(trial):
    rng = np.random.default_rng(0)

    def interference(slot):
        shape = slot.point(*slot.centre_rad).shape
        return 300 * np.exp(2j * np.pi * rng.random(shape)) * (rng.random(shape) < 0.2)

    scenario = {"preset": "tiny", "subbands": 1, **CLEAN}
    assert trial(**scenario, extra=interference).run() < trial(**scenario).run() + 3


@pytest.mark.parametrize("batch_slots", [10, 2])
def test_stations_whose_phase_jumps_are_caught_up(trial, batch_slots):
    case = trial(preset="tiny", subbands=1, noise=0.01, **CLEAN)
    case.run()
    before, time = np.linalg.norm(case.column("RESIDUAL_DATA")), case.column("TIME")
    jump = np.ones(20, complex)
    jump[[3, 11]] = -1, 1j
    turn = jump[case.column("ANTENNA1")] * jump[case.column("ANTENNA2")].conj()
    case.change("DATA", case.column("DATA") * np.where(time > time.mean(), turn, 1)[:, None, None])
    case.run(batch_slots=batch_slots)
    assert np.linalg.norm(case.column("RESIDUAL_DATA")) < 1.02 * before


@pytest.mark.parametrize("seed", range(3))
def test_an_interval_of_noise_is_marked_left_alone_and_seeds_nothing(trial, seed):
    case = trial(preset="tiny", subbands=1, slots=30, seed=seed, **CLEAN)
    case.run()
    data, good = case.column("DATA"), case.column("RESIDUAL_DATA").reshape(3, -1)
    middle = slice(len(data) // 3, 2 * len(data) // 3)
    data[middle] = np.random.default_rng(seed).standard_normal((*data[middle].shape, 2)) @ [1, 1j]
    case.change("DATA", data)
    case.run()
    residual = case.column("RESIDUAL_DATA")
    assert np.isnan(case.solutions.jones[1]).all()
    assert np.isfinite(case.solutions.jones[[0, 2]]).all()
    assert np.array_equal(residual[middle], data[middle])
    assert np.linalg.norm(residual.reshape(3, -1)[2]) < 1.01 * np.linalg.norm(good[2])
    assert case.summary.counts["diverged"] == case.solutions.jones[1].size // 4


def test_a_direction_with_chunks_follows_faster_gains(trial):
    case = trial(preset="tiny", subbands=2, gain_slots=5, slots=10, **CLEAN)
    names = case.observation.truth.direction_names
    chunked = case.run(direction_chunks=[f"{name}=2" for name in names], centres=2)
    assert case.solutions.jones.shape[0] == 2
    assert chunked < case.run(interval_slots=5, centres=2) + 1
    assert chunked < case.run(direction_chunks=[f"{names[1]}=2"]) - 5
    assert np.array_equal(*case.solutions.jones[:, :, :, 0])


def test_a_direction_with_rho_zero_is_not_smoothed(trial):
    case = trial(preset="tiny", subbands=1, slots=10, noise=1, **CLEAN)
    case.run(direction_rho=[f"{case.observation.truth.direction_names[0]}=0"], band_channels=1)
    jones = case.solutions.jones[0]
    roughness = np.linalg.norm(np.diff(jones, 3, axis=0).swapaxes(0, 2).reshape(2, -1), axis=1)
    assert roughness[0] > 3 * roughness[1]


@pytest.fixture(scope="module", params=SEEDS)
def without_consensus(request, tmp_path_factory):
    """An observation, and its score when each band is solved alone."""
    case = Trial(tmp_path_factory.mktemp("trial"), **SMALL, seed=request.param)
    return case, case.run(rho=0)


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "polynomial"},
        {"basis_terms": 5},
        {"averaging": "plain"},
        {"federation_cadence": 3},
        {"rounds": 1, "epochs": 1},
        {"nu": 10, "lbfgs_steps": 8, "lbfgs_history": 3},
        {"basis_range": "100MHz:200MHz"},
    ],
    ids=str,
)
def test_no_option_makes_it_clearly_worse_than_no_consensus(without_consensus, options):
    case, alone = without_consensus
    assert case.run(centres=4, **options) < alone + 0.3


def test_the_papers_scheme_takes_every_step_and_records_its_residuals(trial):
    case = trial(preset="tiny", slots=10)
    assert (
        case.run(scheme="paper", centres=4, rounds=6, epochs=2, batch_slots=5, federation_cadence=2)
        < -28
    )
    trace = case.solutions.trace
    own = {name: column[trace["centre"] == 0] for name, column in trace.items()}
    assert own["round"].tolist() == np.repeat(range(6), 4).tolist()
    assert np.flatnonzero(np.diff(np.nan_to_num(own["federated"]))).tolist() == [6, 14, 22]
    assert own["primal"][-1] < own["primal"][0]
    assert own["dual"][-1] < own["dual"][0]


@pytest.mark.parametrize("kind", ["full", "scalar-phase"])
def test_a_short_interval_of_noise_is_marked_under_any_gain_type(trial, kind):
    case = trial(preset="micro", stations=10, slots=30, gain_slots=3, gains=kind)
    data = case.column("DATA").reshape(10, -1, 8, 4)
    data[1::2] = np.random.default_rng(0).standard_normal((*data[1::2].shape, 2)) @ [1, 1j]
    case.change("DATA", data.reshape(-1, 8, 4))
    case.run(interval_slots=3, gains=kind)
    assert np.isnan(case.solutions.jones[1::2]).all()
    assert np.isfinite(case.solutions.jones[::2]).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_dead_station_is_marked(trial, seed):
    case = trial(preset="micro", stations=10, seed=seed)
    data, dead = (
        case.column("DATA"),
        (case.column("ANTENNA1") == 4) | (case.column("ANTENNA2") == 4),
    )
    data[dead] = np.random.default_rng(seed).normal(0, 0.02, (*data[dead].shape, 2)) @ [1, 1j]
    case.change("DATA", data)
    case.run()
    bad = np.isnan(case.solutions.jones).any((3, 4, 5))[0]
    assert bad.tolist() == [[station == 4 for station in range(10)]] * 2
    assert case.summary.counts["undetected"] == 2
    assert np.linalg.norm(case.column("RESIDUAL_DATA")[~dead]) < 0.011 * np.linalg.norm(data[~dead])


@pytest.mark.parametrize(
    ("stations", "bands"),
    [([2], [0, 1, 2]), ([2, 7], [1]), (range(10), [0, 1, 2]), (range(10), [2])],
    ids=["one station", "in one band", "all stations", "all in one band"],
)
@pytest.mark.parametrize("gains", ["full", "diagonal"])
@pytest.mark.parametrize("scheme", ["adaptive", "paper"])
def test_x_is_subtracted_and_corrected_where_y_is_flagged(trial, scheme, gains, stations, bands):
    case = trial(preset="micro", stations=10, channels=12, field_deg=0, gains="diagonal")
    lacking = np.zeros((3, 10, 2), bool)  # (band, station, receptor)
    lacking[np.ix_(bands, stations, [1])] = True
    p, q = (np.repeat(lacking, 4, 0)[:, case.column(name)] for name in ("ANTENNA1", "ANTENNA2"))
    flags = (p[..., :, None] | q[..., None, :]).reshape(12, -1, 4).swapaxes(0, 1)
    data = np.where(flags, 1e3, case.column("DATA"))
    case.change("DATA", data)
    case.change("FLAG", flags)
    case.run(scheme=scheme, gains=gains)

    assert np.array_equal(np.isnan(case.solutions.jones[0, :, :, 0]).any(-1), lacking)
    assert case.summary.counts["one_receptor"] == lacking.sum()
    assert any("one receptor" in line for line in case.summary.lines())
    affected = flags[..., 3]
    residual = case.column("RESIDUAL_DATA")
    assert np.array_equal(residual[flags], data[flags])
    for part in (affected, ~flags[..., 0]):
        assert np.linalg.norm(residual[part, 0]) < 0.011 * np.linalg.norm(data[part, 0])

    case.run(scheme=scheme, gains=gains, output="corrected-data")
    # Full gains leave leakage in a parallel hand that has a lone receptor at both ends.
    both = (p[..., 1] & q[..., 1]).T
    corrected = case.column("CORRECTED_DATA")[affected & ~(both & (gains == "full")), 0]
    np.testing.assert_allclose(corrected, 3, rtol=0.08)


@pytest.mark.parametrize("centres", [1, 8])
def test_consensus_works_on_a_polarised_direction(trial, centres):
    """Its ambiguity is no rotation, so ADMM itself must bring the subbands to one gauge."""

    scenario = {"preset": "tiny", "directions": 1, "subbands": 8, "slots": 10, "spectral_index": 0}
    sources = trial(**scenario).observation.truth.sources
    ra, dec, part = sources.ra_rad[0], sources.dec_rad[0], np.array([[0.6, 0.9], [0.9, -0.6]])

    def polarised_part(slot):
        return slot.corrupt(slot.point(ra, dec)[..., None, None] * part, 0)

    case = trial(extra=polarised_part, noise=1, **scenario, **CLEAN)
    text = (
        f"FORMAT = Name, Type, Ra, Dec, I, Q, U, V\ns, POINT, {ra}rad, {dec}rad, 3, 0.6, 0.9, 0\n"
    )
    case.observation.sky.write_text(text)
    case.run(rho=0)
    alone = np.linalg.norm(np.diff(case.solutions.jones[0, :4], axis=0))
    case.run(centres=centres)
    assert not case.rough
    assert np.linalg.norm(np.diff(case.solutions.jones[0, :4], axis=0)) < 0.3 * alone


def test_noise_alone_is_not_blamed_on_rough_gains(trial):
    case = trial(preset="tiny", subbands=8, slots=20)
    for seed, path in enumerate(case.observation.ms):
        with tables.table(str(path), ack=False, readonly=False) as ms:
            half = ms.nrows() // 2
            noise = np.random.default_rng(seed).standard_normal((half, 16, 4, 2)) @ [1, 1j]
            ms.putcol("DATA", noise, half)
    case.run(centres=8)
    assert np.isnan(case.solutions.jones[1]).all()
    assert not case.rough
