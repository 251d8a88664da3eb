"""Station beams against DP3, and against EveryBeam without the grid."""

import subprocess
import sys
import threading

import numpy as np
import pytest

from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.sky import beam as beam_module
from stochcal.sky.beam import StationBeam
from stochcal.sky.beam_library import Telescope
from stochcal.sky.predict.predictor import Predictor
from support.skies import predict_rows, read_sky
from support.twins.predict import make_sky

pytest.importorskip("everybeam")

MODEL = """FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V
, , plain, 01:42:00.0, +34.00.00
, , polarised, 01:30:00.0, +31.30.00
a, POINT, plain, 01:42:00.0, +34.00.00, 1, 0, 0, 0
b, POINT, polarised, 01:30:00.0, +31.30.00, 2, 0.5, -0.4, 0.3
"""


def beam_of(observed, sky, mode, seconds=120.0, ids=None):
    ids = np.arange(len(observed.column("NAME", "ANTENNA"))) if ids is None else ids
    return StationBeam(observed.path, ids, sky.directions, mode, seconds, threading.Lock())


def test_published_prediction(lofar, reference, public_data):
    sky = read_sky(public_data / "sky/bbs/dp3_tNDPPP-generic.txt")
    ours = lofar.predict(sky, beam=beam_of(lofar, sky, "full"))
    assert lofar.mismatch(ours, reference("PREDICT_beam")) < 0.01


@pytest.mark.parametrize(("mode", "terms"), [("full", 8), ("element", 8), ("array-factor", 5)])
def test_modes_against_dp3(lofar, dp3_predict, tmp_path, mode, terms):
    path = tmp_path / "two.skymodel"
    path.write_text(MODEL)
    sky = read_sky(path)
    beam = beam_of(lofar, sky, mode)
    assert len(Predictor(sky, lofar.centre, "linear", beam=beam).summand_product) == terms
    theirs = dp3_predict(lofar, path, "usebeammodel=true", f"beammode={mode.replace('-', '_')}")
    assert lofar.mismatch(lofar.predict(sky, beam=beam), theirs) < 2e-3


def test_array_factor_that_differs_between_dipoles(lofar, monkeypatch):
    """LOFAR's never does in EveryBeam 0.9, so made-up responses stand in for the library's."""
    rng = np.random.default_rng(0)
    jones = (rng.normal(size=(8, 2, 1)) + 1j * rng.normal(size=(8, 2, 1))) * np.eye(2)
    monkeypatch.setattr(Telescope, "_same_dipoles", lambda _: False)
    monkeypatch.setattr(Telescope, "response", lambda _, _t, f, *_d: np.array([jones] * len(f)))
    sky = make_sky([lofar.centre] * 2, [0, 1], stokes=[[1, 0, 0, 0], [1, 0.1, 0.2, 0.3]])
    beam = beam_of(lofar, sky, "array-factor")
    assert len(Predictor(sky, lofar.centre, "linear", beam=beam).summand_product) == 6
    first, second = jones[lofar.column("ANTENNA1")], jones[lofar.column("ANTENNA2")]
    expected = first @ np.array([[2.1, 0.2 + 0.3j], [0.2 - 0.3j, 1.9]]) @ second.conj()
    assert np.allclose(lofar.predict(sky, beam=beam), expected.reshape(-1, 1, 4), atol=1e-5)


def test_grid_follows_a_far_source_across_a_wide_band(lofar, monkeypatch):
    monkeypatch.setattr(beam_module, "CACHE_BYTES", 0)
    where = np.add(lofar.centre, (0.4, 0.3))
    sky, ids = make_sky(where), np.array([5, 2, 0])
    beam = beam_of(lofar, sky, "full", ids=ids)
    predictor = Predictor(sky, lofar.centre, "linear", beam=beam)
    exact = Telescope(lofar.path, ids, "full", 0, threading.Lock())
    freq = np.array([170e6, 120e6, 120.1e6, 143.3e6])
    first, second = np.array([0, 2, 1]), np.array([1, 0, 1])
    for time in lofar.column("TIME")[0] + np.array([0.0, 50.0, 1000.0, 10.0]):
        ours = predict_rows(predictor, np.zeros((3, 3)), first, second, time, 1.0, freq, freq * 0)
        jones = exact.response(time, freq, *where).swapaxes(0, 1)
        expected = jones[first] @ jones[second].conj().swapaxes(-1, -2)
        assert np.abs(ours[0] - expected).max() < 5e-3 * np.abs(expected).max()
    assert len(beam._nodes) <= 8 * 4 * len(freq)


@pytest.mark.parametrize("mode", ["full", "element", "array-factor"])
def test_source_below_the_horizon_is_dark(lofar, mode):
    sky = make_sky([0.0, -1.4])
    assert not lofar.predict(sky, beam=beam_of(lofar, sky, mode)).any()


def test_refusals(lofar, observation, monkeypatch):
    sky = make_sky(lofar.centre)
    with pytest.raises(SettingsError, match="linear feeds"):
        Predictor(sky, lofar.centre, "circular", beam=beam_of(lofar, sky, "full"))
    with pytest.raises(SettingsError, match="positive time"):
        beam_of(lofar, sky, "full", seconds=0.0)
    with pytest.raises(MeasurementSetError, match="antenna 99"):
        beam_of(lofar, sky, "full", ids=np.array([0, 99]))
    with pytest.raises(ValueError, match="stations"):
        lofar.predict(sky, beam=beam_of(lofar, sky, "full", ids=np.arange(2)))
    with pytest.raises(MeasurementSetError, match=r"EveryBeam cannot model .*wsrt"):
        beam_of(observation("wsrt_tNDPPP.MS"), sky, "full")
    monkeypatch.setitem(sys.modules, "everybeam", None)
    with pytest.raises(SettingsError, match=r"stochcal\[beam\]"):
        beam_of(lofar, sky, "full")


def test_fresh_process_needs_no_set_up_and_raises_no_alarm(lofar):
    script = """
import contextlib, logging, sys, numpy as np
from stochcal.sky.beam import StationBeam
from stochcal.sky.model import Direction
logging.basicConfig(level="INFO")
for _ in range(2):
    towards, guard = [Direction("a", 0.4, 1.2)], contextlib.nullcontext()
    beam = StationBeam(sys.argv[1], np.arange(2), towards, "full", 120.0, guard)
    print(np.abs(beam.sample(float(sys.argv[2]), np.array([1.3e8]))[0]).max())
"""
    command = [sys.executable, "-c", script, lofar.path, str(lofar.column("TIME")[0])]
    done = subprocess.run(command, capture_output=True, text=True, env={}, check=True)
    assert float(done.stdout.split()[0]) > 0
    assert "SEVERE" not in done.stderr
    assert done.stderr.count("leap seconds") <= 1
