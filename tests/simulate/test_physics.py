import json

import numpy as np
import pytest
from casacore import tables

from stochcal.config.loading import validate
from stochcal.errors import SettingsError
from stochcal.simulate import Observation, Scenario, Truth, geometry, simulate
from stochcal.simulate.ionosphere import Screen
from stochcal.terms.term import product


def small(**changes):
    return Scenario(**{"preset": "ionosphere", "stations": 6, "slots": 3, "channels": 8} | changes)


@pytest.mark.parametrize("seed", range(3))
def test_the_screen_has_kolmogorovs_structure_function(seed):
    random = np.random.default_rng(seed)
    places, bearings = random.uniform(-3e7, 3e7, (1500, 2)), np.linspace(0, np.pi, 8, False)
    lags = np.multiply.outer([0, 5e2, 5e3], np.c_[np.cos(bearings), np.sin(bearings)])
    tec = Screen(seed, 5e3, 0).tec(places, lags.reshape(-1, 2), 0).reshape(-1, 3, 8)
    near, far = np.mean((8.448e9 / 150e6 * (tec[:, 1:] - tec[:, :1])) ** 2, axis=(0, 2))
    assert far == pytest.approx(1, rel=0.1)
    assert np.log10(far / near) == pytest.approx(5 / 3, abs=0.15)


def test_the_screen_drifts_unchanged_at_the_speed_of_the_wind():
    screen, here = Screen(1, 5e3, 80), np.random.default_rng(1).uniform(-1e4, 1e4, (20, 2))
    bearings = np.radians(np.arange(0, 360, 0.5))
    later = screen.tec(here, 800 * np.c_[np.cos(bearings), np.sin(bearings)], 10)
    mismatch = abs(later - screen.tec(here, np.zeros((1, 2)), 0)).max(0)
    assert mismatch.min() < 0.02 * np.median(mismatch)


def test_rays_pierce_the_layer_as_the_thin_shell_formula_says():
    truth = Truth(small(dec_deg=5))
    up = truth.positions_m[0] / np.linalg.norm(truth.positions_m[0])
    sine = geometry.station_uvw(np.array([0 * up, up]), truth.centre_rad, truth.time_s[0])[1, 2]
    offset, slant = geometry.pierce_points(np.eye(3)[2:], truth.centre_rad, truth.time_s[0], 35e4)
    zenith = np.arcsin(6365 / 6715 * np.sqrt(1 - sine**2))
    assert slant[0] == pytest.approx(1 / np.cos(zenith), rel=1e-3)
    assert np.hypot(*offset[0]) == pytest.approx(6715e3 * np.sin(np.arccos(sine) - zenith), 1e-3)
    assert offset[0, 1] < 0  # The field is in the south.


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_the_true_terms_multiply_to_the_gains_with_the_signs_of_an_h5parm(feeds):
    truth = Truth(small(feeds=feeds, beam_error=0, clock_ns=40, rm_per_tecu=0.5, fast_rm=0.1))
    for slot in truth.slots():
        terms = [
            ("delay", truth.clock_s[:, None, None]),
            ("faraday", truth.rotation_measure(slot.index)[..., None]),
            ("tec", truth.tec(slot.index)[..., None]),
        ]
        np.testing.assert_allclose(slot.gains, product(terms, slot.freq_hz, feeds), atol=1e-5)
        np.testing.assert_array_equal(slot.gains, truth.gains(0, slot.index))
    assert abs(truth.tec(2) - truth.tec(0)).max() > 1e-3


def test_a_precalibrated_field_has_no_ionosphere_at_its_centre():
    assert abs(Truth(small(field_deg=0)).tec(1)).max() < 1e-12
    assert np.ptp(Truth(small(field_deg=0, precalibrated=False)).tec(1)) > 1e-3


def test_a_cable_ripples_by_its_amplitude_and_a_beam_changes_slowly():
    size = abs(Truth(small(channels=256, beam_error=0, cable_ripple=0.05)).gains()[..., 0, 0])
    np.testing.assert_allclose(np.ptp(size, axis=0), 0.1, rtol=0.02)
    truth = Truth(small(stations=100, diffractive_km=None, channels=1))
    start, soon, late = (np.log(truth.gains(0, slot)[..., 0, 0]) for slot in (0, 1, 340))
    assert start.std() == pytest.approx(0.08, rel=0.15)
    assert (soon - start).std() < 0.001 < 0.08 < (late - start).std()


def test_a_contiguous_band_is_the_same_however_it_is_cut():
    whole, cut = (
        Truth(small(preset="survey-raw", subbands=count, channels=12 // count)) for count in (1, 3)
    )
    np.testing.assert_allclose(cut.freq_hz.ravel(), 122e6 + 4e6 * np.arange(12))
    np.testing.assert_allclose(np.hstack([*map(cut.signal, range(3))]), whole.signal(), atol=1e-4)


def test_unmodelled_sources_have_the_gains_of_the_phase_centre():
    truth = Truth(small(preset="survey-raw", unmodelled=1, noise=0, spectral_index=0))
    weak = truth.unmodelled
    for slot, (_, data) in zip(truth.slots(), truth.observe(), strict=True):
        seen = slot.corrupt(weak.flux_jy[0] * slot.point(weak.ra_rad[0], weak.dec_rad[0]))
        found = data - truth.slot_signal(slot)
        np.testing.assert_allclose(found, seen.reshape(data.shape), atol=2e-6)
        assert abs(found[..., 1]).max() > 2e-5


def test_flags_are_written_and_the_scenario_is_found_again(tmp_path):
    made = simulate(small(flagged=0.3, beam_error=0), tmp_path)
    with tables.table(str(made.ms[0]), ack=False) as table:
        flags = table.getcol("FLAG")
    assert flags.mean() == pytest.approx(0.3, abs=0.08)
    assert np.array_equal(flags[..., 2], np.vstack([made.truth.flags(0, at) for at in range(3)]))
    assert Observation.open(tmp_path).scenario == made.scenario


def test_a_record_names_no_physical_effect_that_is_not_used(tmp_path):
    simulate(Scenario(preset="micro", slots=1), tmp_path)
    stored = json.loads((tmp_path / "simulation.json").read_text())["scenario"]
    assert not {"wind_m_s", "flagged", "contiguous"} & set(stored)


@pytest.mark.parametrize(
    "options",
    [
        {"rm_per_tecu": 1},
        {"contiguous": True, "channel_khz": 9},
        {"contiguous": True, "low_mhz": 185},
    ],
)
def test_options_that_would_do_nothing_are_refused(options):
    with pytest.raises(SettingsError, match="--"):
        validate(Scenario, options)
