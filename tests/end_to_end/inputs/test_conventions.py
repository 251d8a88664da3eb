"""Other telescopes' and programs' conventions for feeds, and what the user is warned of."""

import numpy as np
import pytest

from support import geometry
from support import ms_builder as builder
from support.inputs import command, refusal
from support.pipeline import column, mismatch, run

POSITIONS = geometry.site(10)
POLARISED, PLAIN = (1, 0.3, 0.1, 0.05), (1, 0, 0, 0)


def write_sky(folder, stokes=POLARISED, **others):
    """A direction at the phase centre, and `others` at their RA and Dec in radians."""
    lines = ["FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V"]
    for name, (ra, dec) in ({"main": (0, 0.5)} | others).items():
        fluxes = ", ".join(map(str, stokes if name == "main" else PLAIN))
        lines.append(f"{name}, POINT, {name}, {ra}rad, {dec}rad, {fluxes}")
    (folder / "sky.txt").write_text("\n".join(lines))
    return "--sky", folder / "sky.txt"


def brightness(i, q, u, v):
    return np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]])


def said(*words):
    status, text = command(*words)
    assert status == 0, text
    return " ".join(text.split())


@pytest.fixture
def dishes(part, store):
    """Equatorial dishes whose FEED table has these angles in degrees, (2,) or (station, 2)."""

    def make(degrees, telescope="DISHES", part=part):
        ms = builder.equip(store(part), POSITIONS, "EQUATORIAL", telescope=telescope)
        builder.put(ms, "FEED", RECEPTOR_ANGLE=np.radians(np.broadcast_to(degrees, (10, 2))))
        return ms

    return make


@pytest.mark.parametrize(
    ("stated", "meant", "types"),
    [
        ((-90, 180), (-90, 180), "XY"),
        ((90, 0), (90, 0), "XY"),
        ((10, 85), (10, 85), "XY"),
        ([(20, 110), (20, -70)] * 5, [(20, 110), (20, -70)] * 5, "XY"),
        ((20, 110), (110, 20), "YX"),
        ((-90, -90), (-90, 0), "XY"),
        ((45, 0), (45, 135), "XY"),
    ],
)
def test_each_receptor_has_its_own_angle(dishes, part, tmp_path, stated, meant, types):
    angles = np.radians(np.broadcast_to(meant, (10, 2)))
    dipoles = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    sky = np.broadcast_to(brightness(*POLARISED).ravel(), part["DATA"].shape)
    rows = (
        dipoles[part["ANTENNA1"]]
        @ brightness(*POLARISED)
        @ dipoles[part["ANTENNA2"]].swapaxes(1, 2)
    )
    seen = np.broadcast_to(rows.reshape(-1, 1, 4), sky.shape).astype(np.complex64)
    noise = np.random.default_rng(0).normal(0, 1e-4, (*sky.shape, 2)) @ [1, 1j]
    ms = dishes(stated, part=part.put(DATA=seen + noise))
    with builder.edit(ms, "FEED") as table:
        for row in range(10):
            table.putcell("POLARIZATION_TYPE", row, list(types))
    options = (*write_sky(tmp_path), "--parallactic-angle")
    run("predict", ms, *options)
    assert mismatch(column(ms, "MODEL_DATA"), seen) < 1e-5
    run("calibrate", ms, *options, "--gains", "diagonal", "--output", "corrected-data")
    assert mismatch(column(ms, "CORRECTED_DATA"), sky) < 1e-3


@pytest.mark.parametrize(("second", "warned"), [(90, False), (0, False), (-90, True)])
def test_mirrored_feeds_change_stokes_v(dishes, tmp_path, second, warned):
    text = said("predict", dishes((0, second)), *write_sky(tmp_path, (1, 0, 0, 0.1)))
    assert ("--parallactic-angle" in text) == warned


@pytest.mark.parametrize("degrees", [45, 90, -20])
def test_askap_as_fixms_documents_it(dishes, tmp_path, degrees):
    ms = dishes((degrees, degrees + 90), "ASKAP")
    run("predict", ms, *write_sky(tmp_path), "--parallactic-angle")
    xx, xy, yx, yy = column(ms, "MODEL_DATA")[0, 0] / 2  # ASKAP's Stokes I is XX + YY.
    axis = np.radians(45 - degrees)
    linear = (xx - yy + 1j * (xy + yx)) * (np.sin(2 * axis) - 1j * np.cos(2 * axis))
    assert np.allclose([xx + yy, linear.real, linear.imag, 1j * (yx - xy)], POLARISED, atol=1e-5)


def test_a_set_that_fixms_corrected_is_not_turned_again(dishes, part, tmp_path):
    def fixed(**columns):
        ms = dishes((45, 135), "ASKAP", part.put(**columns))
        with builder.edit(ms, "FEED") as table:
            builder.add_column(table, "INSTRUMENT_RECEPTOR_ANGLE", "double", None, 1)
        return "calibrate", ms, *write_sky(tmp_path), "--dry-run"

    words = fixed()
    assert "Warning" not in said(*words)
    assert "FixMS has already" in refusal(tmp_path, *words, "--parallactic-angle")
    for other, original, corrected in (
        ("CORRECTED_DATA", "DATA", "CORRECTED_DATA"),
        ("INSTRUMENT_DATA", "INSTRUMENT_DATA", "DATA"),
    ):
        words = fixed(**{other: part["DATA"]})
        assert "Warning" not in said(*words, "--data-column", corrected)
        text = said(*words, "--data-column", original)
        assert "FixMS usually leaves" in text and "parallactic" not in text


@pytest.mark.parametrize(
    ("stokes", "warned"), [((1, 0.1, 0, 0), True), ((1, 0, 0, 0.1), True), ((1, 0, 0.1, 0), False)]
)
def test_the_mwa_has_x_east_west(dishes, tmp_path, stokes, warned):
    text = said("predict", dishes((0, 90), "MWA"), *write_sky(tmp_path, stokes))
    assert ("east-west" in text) == warned


@pytest.mark.parametrize(
    ("stokes", "options", "warned"),
    [
        (PLAIN, "--output corrected-data", True),
        (PLAIN, "--output corrected-residual --term tec --term full", True),
        (PLAIN, "--output corrected-data --term tec --term diagonal", False),
        (PLAIN, "--output corrected-data --gains diagonal", False),
        (PLAIN, "--output residual", False),
        (POLARISED, "--output corrected-data", False),
    ],
)
def test_full_gains_on_an_unpolarised_sky(dishes, tmp_path, stokes, options, warned):
    text = said(
        "calibrate", dishes((0, 90)), *write_sky(tmp_path, stokes), *options.split(), "--dry-run"
    )
    assert text.count("can mix Stokes Q, U and V") == warned


@pytest.mark.parametrize(
    ("stokes", "gains", "warned"),
    [(PLAIN, "full", True), (PLAIN, "diagonal", False), (POLARISED, "full", False)],
)
def test_stored_full_gains_of_an_unpolarised_sky(dishes, tmp_path, stokes, gains, warned):
    sky, path = write_sky(tmp_path, stokes), tmp_path / "gains.h5"
    ms, phrase = dishes((0, 90)), "can mix Stokes Q, U and V"
    run("calibrate", ms, *sky, "--gains", gains, "--solutions", path)
    applying = "apply", ms, "--solutions", path, "--overwrite"
    assert said(*applying, "--output", "corrected-data").count(phrase) == warned
    assert phrase not in said(*applying)
    sky[1].unlink()
    assert phrase not in said(*applying, "--output", "corrected-data")


def test_only_the_direction_that_is_corrected_for_counts(dishes, tmp_path):
    words = ("calibrate", dishes((0, 90)), *write_sky(tmp_path, other=(0.02, 0.5)), "--dry-run")
    for name, warned in (("main", False), ("[other]", True)):
        text = said(*words, "--output", "corrected-data", "--correct-towards", name)
        assert ("can mix Stokes" in text) == warned


def test_directions_below_the_horizon_are_named(dishes, part, tmp_path):
    times = builder.START + 1200.0 * np.arange(10)
    ms = dishes((0, 90), part=part.put(TIME=times[part.slot], MODEL_DATA=part["SIGNAL"]))
    places = {"south": (1.0, -1.2), "setting": (-1.2, 0.0), "pole": (2.0, 1.5)}
    below = {
        name: np.mean([geometry.horizontal(POSITIONS[0], t, place)[1] < 0 for t in times])
        for name, place in places.items()
    }
    assert below["south"] == 1 > below["setting"] > 0 == below["pole"]
    text = said("calibrate", ms, *write_sky(tmp_path, **places), "--solutions-only")
    assert "horizon throughout: south. Solutions" in text and "made up" not in text
    assert f"part of the time: setting ({below['setting']:.0%}). Solutions" in text
    column_at = ("--model-column", "MODEL_DATA", "--model-position", "MODEL_DATA=0deg,-70deg")
    text = said("calibrate", ms, *column_at, "--dry-run", "--overwrite")
    assert "throughout: MODEL_DATA. Solutions" in text


def test_made_up_places_do_not_stop_a_run(dishes, part, store, tmp_path):
    sky = (*write_sky(tmp_path), "--solutions-only")
    assert "horizon" not in said("calibrate", store(part), *sky)
    for telescope, warned in (("DISHES", True), ("SIMULATED", False)):
        ms = dishes((0, 90), telescope)
        builder.put(ms, "ANTENNA", POSITION=-POSITIONS)
        assert ("made up" in said("calibrate", ms, *sky)) == warned
