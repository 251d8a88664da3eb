"""--beam full on the MWA against ideal dipoles, and on SKA-MID against the Airy pattern."""

import h5py
import numpy as np
import pytest
from scipy.special import j1

from stochcal.arrays import LIGHT_SPEED
from support import geometry
from support import ms_builder as builder
from support.inputs import command, refusal
from support.pipeline import column, digest, run

pytest.importorskip("everybeam")

BRIGHTNESS = np.array([[1.3, 0.1 + 0.05j], [0.1 - 0.05j, 0.7]])


def beamed(ms, folder, place, stokes="1, 0.3, 0.1, 0.05"):
    """The words that predict a source at a place, on baselines that have no length."""
    builder.put(ms, UVW=0 * column(ms, "UVW"))
    sky = folder / "sky.txt"
    sky.write_text(f"FORMAT = Name, Ra, Dec, I, Q, U, V\na, {place[0]}rad, {place[1]}rad, {stokes}")
    return "predict", ms, "--sky", sky, "--beam", "full", "--overwrite"


@pytest.fixture
def mwa(public_ms):
    return public_ms("mwa_1090008640_birli_trunc.ms")


@pytest.fixture
def coefficients(tmp_path, monkeypatch):
    """A tile whose 16 dipoles are short and in one place: spherical waves of the first order."""
    with h5py.File(tmp_path / "tile.h5", "w") as file:
        file["modes"] = np.array([[1, 2] * 3, [-1, -1, 0, 0, 1, 1], [1] * 6], np.float32)
        for name, (minus, plus) in {"X": (0, 180), "Y": (90, 90)}.items():
            waves = np.array([[0, 1, 0, 0, 0, 1], [0, minus, 0, 0, 0, plus]], np.float32)
            for dipole in range(1, 17):
                file[f"{name}{dipole}_150000000"] = waves
    monkeypatch.setenv("MWA_BEAM_FILE", str(tmp_path / "tile.h5"))


@pytest.mark.parametrize("offset", [(0, 0), (0.6, 0.1), (-0.4, -0.7), (0.2, 0.8), (3, 0.5)])
def test_mwa_dipoles_lie_east_west_and_north_south(mwa, coefficients, tmp_path, offset):
    place = column(mwa, "PHASE_DIR", "FIELD")[0, 0] + offset
    status, text = command(*beamed(mwa, tmp_path, place))
    assert status == 0 and "Warning" not in text

    def seen(direction):
        position, time = column(mwa, "POSITION", "ANTENNA")[0], column(mwa, "TIME")[0]
        azimuth, elevation = geometry.horizontal(position, time, direction)
        across = np.cos(elevation)
        return np.array([across * np.sin(azimuth), across * np.cos(azimuth), np.sin(elevation)])

    steps = 1e-5 * np.array([[0, 1], [1 / np.cos(place[1]), 0]])  # north and east
    jones = np.array([seen(place + step) - seen(place) for step in steps]).T[:2] / 1e-5
    expected = jones @ BRIGHTNESS @ jones.T * (seen(place)[2] > 0)
    cross = column(mwa, "ANTENNA1") != column(mwa, "ANTENNA2")
    # EveryBeam's zenith angle leaves out the precession of the declination, here 5′.
    assert np.abs(column(mwa, "MODEL_DATA")[cross] - expected.ravel()).max() < 3e-3


def test_an_unpolarised_sky_is_warned_of_under_a_beam(public_ms, public_data):
    sky = ("--sky", public_data / "sky/bbs/prefactor_3c48-SH.skymodel", "--beam", "full")
    ms = public_ms("lofar_tNDPPP-generic.MS")
    output = ("--output", "corrected-data", "--output-column", "NEW")
    status, text = command("calibrate", ms, *sky, *output, "--dry-run")
    assert status == 0 and " ".join(text.split()).count("can mix Stokes") == 1


def test_the_mwa_needs_its_coefficients(mwa, tmp_path, monkeypatch):
    words = beamed(mwa, tmp_path, (0, -0.5))
    h5py.File(tmp_path / "empty.h5", "w").close()
    monkeypatch.delenv("MWA_BEAM_FILE", raising=False)
    assert "MWA_BEAM_FILE is not set" in refusal(mwa, *words)
    for name, cause in (("none", "no file"), ("sky.txt", "as HDF5"), ("empty.h5", "lacks")):
        monkeypatch.setenv("MWA_BEAM_FILE", str(tmp_path / name))
        assert cause in " ".join(refusal(mwa, *words).split())


@pytest.mark.parametrize("name", ["MID", "SKA-Mid"])
def test_ska_mid_has_an_airy_pattern(public_ms, tmp_path, name):
    ms = public_ms("wsrt_tNDPPP.MS")
    builder.put(ms, "OBSERVATION", TELESCOPE_NAME=[name])
    before = digest(ms / "OBSERVATION")
    ra, dec = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    x = np.pi * 15 * np.sin(0.008) * column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0] / LIGHT_SPEED
    cross = column(ms, "ANTENNA1") != column(ms, "ANTENNA2")
    for place, power in (((ra, dec + 0.008), (2 * j1(x) / x) ** 2), ((ra + np.pi, -dec), 0 * x)):
        for stokes, matrix in (("1, 0.3, 0.1, 0.05", BRIGHTNESS), ("1, 0, 0, 0", np.eye(2))):
            run(*beamed(ms, tmp_path, place, stokes))
            assert np.abs(column(ms, "MODEL_DATA")[cross] - np.outer(power, matrix)).max() < 2e-3
    assert digest(ms / "OBSERVATION") == before


def test_other_dishes_are_refused(public_ms, tmp_path):
    ms = public_ms("wsrt_tNDPPP.MS")
    builder.put(ms, "OBSERVATION", TELESCOPE_NAME=["MeerKAT"])
    text = " ".join(refusal(ms, *beamed(ms, tmp_path, (0, 0))).split())
    assert "TELESCOPE_NAME is none of" in text and "apparent fluxes" in text
