"""The robust solve of small and sparse arrays, against a plain least-squares fit."""

import numpy as np
import pytest

import stochcal
from stochcal.config.tuning import BAND_SOLVE
from stochcal.jones.gains import KINDS
from stochcal.simulate import Scenario, score, simulate
from support.twins.least_squares import Calibrator

# On Gaussian noise the robust cost is about 85% efficient, and it does not minimise the power of
# baseline errors either. A solve that stalls leaves from several times to a million times more.
MOST_EXCESS = 1.4

CASES = {
    "three stations": {"stations": 3, "slots": 4, "gains": "diagonal"},
    "four stations": {"stations": 4, "closure": 0.02},
    "one sample": {"stations": 5, "band_channels": 1},
    "high signal-to-noise": {"noise": 1e-5},
    "empty cross-hands": {"cross_hands": 0.01, "leakage": 0},
    "closure errors": {"closure": 0.02, "noise": 1e-4, "leakage": 1e-3},
    "twenty stations": {"stations": 20, "band_channels": 1, "closure": 0.02, "bands": 4},
    "heavy flagging": {"stations": 12, "flagged": 0.8, "closure": 0.01},
    "a jump in a small array": {"stations": 8, "slots": 3, "jumped": 2, "cross_hands": 0.01},
    "a jump of one station in many": {"stations": 14, "band_channels": 1, "jumped": 1},
    "a jump of all": {"stations": 7, "jumped": 7, "gains": "scalar"},
    "two directions": {"stations": 8, "slots": 2, "directions": 2, "jumped": 1},
}


def drawn(seed):
    """Any mixture of the hard cases in which the data determine the gains several times over."""
    rng = np.random.default_rng(seed)
    choices = {
        "stations": [3, 4, 5, 6, 7, 8, 10, 12, 14, 20],
        "slots": [1, 1, 2, 5],
        "band_channels": [1, 2, 4],
        "gains": ["full", *KINDS],
        "noise": [1e-4, 1e-3, 0.03],
        "cross_hands": [1, 1, 0.01],
        "leakage": [0, 0.02],
        "closure": [0, 0, 0.02],
        "flagged": [0, 0, 0.3, 0.7],
        "jumped": [0, 0, 1, 2, 20],
        "directions": [1, 1, 1, 2],
    }
    while True:
        case = {name: values[rng.integers(len(values))] for name, values in choices.items()}
        samples = case["slots"] * case["band_channels"] * (1 - case["flagged"])
        if samples * (case["stations"] - 1) >= 4 * case["directions"] ** 2:
            return case | {"bands": 6}


def check(calibrator):
    excess, solved = calibrator.excess()
    assert excess < MOST_EXCESS
    assert solved > 0.9
    assert not calibrator.result.counts["stalled"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CASES)
def test_misfit_is_not_taken_for_outliers(name, seed):
    check(Calibrator(seed, **{"bands": 8} | CASES[name]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_any_mixture_of_hard_cases_is_fitted_as_by_least_squares(seed):
    check(Calibrator(seed, **drawn(seed)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("stations", "gains", "hit"), [(3, "scalar", 0.025), (4, "diagonal", 0.05), (6, "full", 0.08)]
)
def test_small_arrays_still_reject_interference(stations, gains, hit, seed):
    """The plain fit is told which samples were hit, and the robust one is not.

    The share that is hit is a quarter of that at which the noise scale's quantile gives way.
    """
    shape = {"stations": stations, "gains": gains, "slots": 5, "bands": 6}
    check(Calibrator(seed, **shape, noise=0.01, interference=hit))


@pytest.mark.parametrize("seed", range(2))
def test_many_directions_settle_sooner_from_the_solution_of_all_bands(tmp_path, monkeypatch, seed):
    field = {"stations": 16, "slots": 12, "directions": 24, "noise": 0.35, "unmodelled": 20}
    flux = tuple(np.geomspace(5, 0.3, field["directions"]))
    made = simulate(Scenario(preset="survey", seed=seed, flux=flux, **field), tmp_path)
    options = {"gains": "scalar-phase", "interval_slots": 4, "band_channels": 2, "threads": 1}

    def solve():
        summary = stochcal.calibrate(made.ms, sky=made.sky, overwrite=True, **options)
        return len(stochcal.read_solutions(summary.solutions).trace["step"]), score(made)

    steps, error_db = solve()
    monkeypatch.setattr(BAND_SOLVE, "many_directions", 25)
    steps_from_last, error_db_from_last = solve()
    assert steps < 0.85 * steps_from_last
    assert error_db < error_db_from_last + 0.1


@pytest.mark.parametrize("seed", range(2))
def test_bands_whose_gains_are_unrelated_keep_their_own_start(monkeypatch, seed):
    case = Calibrator(seed, stations=12, slots=2, directions=2, bands=6, jumped=1)
    case.solve()
    passes = case.result.counts["passes"]
    monkeypatch.setattr(BAND_SOLVE, "many_directions", 2)
    check(case)
    assert case.result.counts["passes"] == passes + 1  # that for all bands as one


def test_a_solve_that_runs_out_of_passes_says_so(monkeypatch):
    monkeypatch.setattr(BAND_SOLVE, "most_passes", 2)
    case = Calibrator(0, stations=12, noise=1e-5, bands=3)
    assert case.excess()[0] > MOST_EXCESS
    assert case.result.counts["stalled"] == 36
    assert sum("stalled for 36 of 36 solutions" in text for text in case.result.warnings) == 1
