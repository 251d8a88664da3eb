"""Dirty images: position, orientation, flux and weights."""

import subprocess

import numpy as np
import pytest

from stochcal.errors import InputError
from stochcal.report import dirty_image, imaging
from stochcal.simulate import Scenario, simulate
from support.ms_builder import Band, build, edit, grid, look

PIXEL = np.radians(0.02)
EAST, NORTH = 41, -17  # pixels


def offset(centre, east, north):
    """The position with these direction cosines, by spherical trigonometry."""
    ra, dec = centre
    ahead = np.sqrt(1 - east**2 - north**2)
    return (
        ra + np.arctan2(east, ahead * np.cos(dec) - north * np.sin(dec)),
        np.arcsin(north * np.cos(dec) + ahead * np.sin(dec)),
    )


@pytest.fixture(scope="module")
def lone_source(tmp_path_factory):
    """2 Jy to the south-east in the first two slots of four, and next to nothing else."""
    scenario = Scenario(preset="micro", stations=14, array_radius_km=2, slots=4, flux=(1e-9,))
    place = offset(np.radians([scenario.ra_deg, scenario.dec_deg]), EAST * PIXEL, NORTH * PIXEL)

    def source(slot):
        return 2 * slot.point(*place) if slot.index < 2 else None

    return simulate(scenario, tmp_path_factory.mktemp("lone"), extra=source), place


def test_a_source_has_its_flux_at_its_position(lone_source):
    observation, place = lone_source
    image = dirty_image(observation.ms, "DATA", pixels=128, pixel_rad=PIXEL, slots=slice(2))
    peak = np.unravel_index(image.values.argmax(), image.values.shape)
    assert peak == (64 + NORTH, 64 - EAST)
    assert image.pixel_of(*place) == pytest.approx(peak)
    assert image.values[peak] == pytest.approx(2, abs=1e-3)
    assert np.isnan(image.pixel_of(place[0] + np.pi, -place[1])).all()


def test_an_image_can_be_centred_anywhere(lone_source):
    observation, place = lone_source
    centre = offset(place, 0.0, 5 * PIXEL)
    image = dirty_image(observation.ms, "DATA", pixels=32, pixel_rad=PIXEL, centre=centre)
    assert image.values[11, 16] == image.peak == pytest.approx(1, abs=1e-3)


def test_the_image_is_wscleans(lone_source, peer, tmp_path):
    observation, _ = lone_source
    options = "-size 128 128 -scale 0.02deg -weight natural -use-wgridder -j 1 -quiet"
    subprocess.run([peer("wsclean"), *options.split(), observation.ms[0]], cwd=tmp_path, check=True)
    fits = (tmp_path / "wsclean-dirty.fits").read_bytes()
    start = -(-(fits.index(b"END" + b" " * 77) + 80) // 2880) * 2880
    theirs = np.frombuffer(fits, ">f4", 128 * 128, start).reshape(128, 128)
    ours = dirty_image(observation.ms, "DATA", pixels=128, pixel_rad=PIXEL)
    assert np.abs(ours.values - theirs).max() < 0.01


def test_weights_flags_and_batches_match_a_direct_sum(tmp_path, monkeypatch):
    monkeypatch.setattr(imaging, "_BATCH", 500)
    freq_hz = 150e6 - 1e6 * np.arange(8)
    path = build(tmp_path / "a.ms", grid(autos=True), [Band(freq_hz, (9, 12, 10, 11))])
    with edit(path) as table:
        table.putcell("DATA", 1, np.full((8, 4), np.nan, complex))
    with look(path) as table:
        names = ("DATA", "WEIGHT_SPECTRUM", "FLAG", "FLAG_ROW", "UVW", "ANTENNA1", "ANTENNA2")
        data, weight, flag, flag_row, uvw, antenna1, antenna2 = map(table.getcol, names)
    weight = 1 / (1 / weight[..., :2]).sum(axis=2) * ~flag[..., :2].any(axis=2)
    weight[flag_row | (antenna1 == antenna2)] = weight[1] = 0
    intensity = np.nan_to_num(data[..., :2].mean(axis=2))
    image = dirty_image([path], "DATA", pixels=32, pixel_rad=0.01)
    for row, column in ((16, 16), (3, 28), (30, 9)):
        east, north = (16 - column) * 0.01, (row - 16) * 0.01
        metres = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        turned = intensity * np.exp(-2j * np.pi * np.outer(metres, freq_hz) / 299792458)
        expected = np.average(turned.real, weights=weight)
        assert image.values[row, column] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"pixels": 33}, {"pixel_rad": 0.1}, {"pixel_rad": np.nan}, {"slots": slice(9, 12)}]
)
def test_impossible_images_are_refused(lone_source, options):
    with pytest.raises(InputError):
        dirty_image(lone_source[0].ms, "DATA", **({"pixels": 32, "pixel_rad": PIXEL} | options))
