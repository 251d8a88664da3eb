"""Metadata that change what the data mean: scans, frames, shifts, offsets and noise levels."""

import numpy as np
import pytest

from support import geometry
from support import ms_builder as builder
from support.inputs import command, error, refusal
from support.pipeline import column, mismatch
from support.twins.predict import LIGHT, frame

NOISE = 0.01
CENTRE, SOURCE = (0.0, 0.5), (0.004, 0.503)


def warnings(text):
    return [line for line in text.splitlines() if line.startswith("Warning")]


@pytest.fixture
def lone_source(tmp_path):
    path = tmp_path / "one.skymodel"
    ra, dec = np.degrees(SOURCE)
    path.write_text(
        f"FORMAT = Name, Type, Ra, Dec, I\none, POINT, {ra:.12f}deg, {dec:.12f}deg, 1\n"
    )
    return path


def point(ms, uvw, lmn):
    """XX of a 1 Jy source, (row, channel)."""
    freq_hz = column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]
    return np.exp(2j * np.pi * np.outer(uvw @ (lmn - [0, 0, 1]), freq_hz) / LIGHT)


def predicted(ms, sky):
    status, text = command("predict", ms, "--sky", sky)
    assert status == 0, text
    return column(ms, "MODEL_DATA")[..., 0], warnings(text)


def set_frame(ms, name, angles=CENTRE, code=None):
    with builder.edit(ms, "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.reshape(angles, (-1, 2)))
        measure = {"Ref": name}
        if code is not None:
            table.putcell("SOURCE_ID", 0, code)
            measure = {"VarRefCol": "SOURCE_ID"}
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", **measure})


def with_jump(part, where):
    """The gains jump for the rows `where`."""
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(10))
    jump = np.where(where, gains[part["ANTENNA1"]] / gains[part["ANTENNA2"]], 1)[:, None, None]
    return part.put(DATA=part["DATA"] * jump, SIGNAL=part["SIGNAL"] * jump)


@pytest.mark.parametrize("files", [1, 2])
def test_scans_are_warned_of_or_split(part, store, solve, files):
    later = part.slot >= 3
    part = with_jump(part, later)
    pieces = [np.ones(len(later), bool)] if files == 1 else [~later, later]
    sets = [store(part.take(rows)) for rows in pieces]
    for ms, rows in zip(sets, pieces, strict=True):
        builder.put(ms, SCAN_NUMBER=1 + later[rows])
    joined = solve(sets)
    assert sum("--split-scans" in line for line in warnings(joined.text)) == 1
    assert len(joined.solutions.jones) == 2
    split = solve(sets, "--split-scans", "--overwrite")
    assert not warnings(split.text) and len(split.solutions.jones) == 3
    assert error(part, np.concatenate(split.residuals)) < NOISE


@pytest.mark.parametrize("slots_a_scan", [1, 5])
def test_scans_that_count_slots_or_fit_the_grid_draw_no_warning(part, store, solve, slots_a_scan):
    builder.put(ms := store(part), SCAN_NUMBER=part.slot // slots_a_scan)
    assert not warnings(solve([ms]).text)


def test_nights_with_different_slot_lengths(part, store, solve):
    start = part["TIME"].min()
    other = with_jump(part, True).put(TIME=start + 86400 + 3 * (part["TIME"] - start))
    result = solve([store(part), store(other)])
    assert len(result.solutions.jones) == 4 and not warnings(result.text)
    assert max(map(error, (part, other), result.residuals)) < NOISE


@pytest.mark.parametrize(
    ("name", "code", "stored", "label", "located"),
    [
        ("B1950", None, "B1950", "ITRF", False),
        ("GALACTIC", 8, "GALACTIC", "GALACTIC", False),
        ("GALACTIC", None, "J2000", "J2000", False),
        ("ECLIPTIC", 15, "ECLIPTIC", "J2000", True),
        ("SUPERGAL", None, "J2000", "ITRF", True),
        ("J2000", 0, "GALACTIC", "GALACTIC", True),
        ("J2000", None, "J2000", "GALACTIC", True),
    ],
)
def test_fixed_frames(tmp_path, lone_source, name, code, stored, label, located):
    """UVW is in the frame `stored`. A wrong label is found out if the antennas are `located`."""
    rows, positions = builder.grid(1), geometry.site(5)
    ms = builder.build(tmp_path / "a.ms", rows)
    centre, source = (geometry.convert(place, "J2000", stored) for place in (CENTRE, SOURCE))
    stations = geometry.baselines(positions, builder.START, centre, stored)
    builder.put(ms, UVW=(uvw := stations[rows["ANTENNA2"]] - stations[rows["ANTENNA1"]]))
    with builder.edit(ms) as table:
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": label})
    set_frame(ms, name, geometry.convert(CENTRE, "J2000", name), code)
    if located:
        builder.equip(ms, positions)
    model, said = predicted(ms, lone_source)
    assert mismatch(model, point(ms, uvw, frame(*centre) @ frame(*source)[2])) < 1e-4
    assert not said


@pytest.mark.parametrize(
    ("name", "angles", "code", "cause"),
    [
        ("AZEL", CENTRE, None, "AZEL frame"),
        ("", CENTRE, 40, "SUN frame"),
        ("J2000", [CENTRE, (1e-7, 0)], None, "polynomial"),
        ("J2000", CENTRE, None, "ephemeris"),
    ],
)
def test_a_moving_centre_stops_only_a_sky_model(
    part, store, solve, refused, tmp_path, sky, name, angles, code, cause
):
    ms = store(part)
    set_frame(ms, name, angles, code)
    if cause == "ephemeris":
        with builder.edit(ms, "FIELD") as table:
            table.addcols(builder.tables.makescacoldesc("EPHEMERIS_ID", 0))
        (ms / "FIELD" / "EPHEM0_Sun.tab").mkdir()
    assert cause in refused([ms])
    assert cause in refusal(tmp_path, "predict", ms, "--sky", sky)
    status, text = command("calibrate", ms, "--model-column", "SIGNAL")
    assert status == 0 and not warnings(text)
    assert error(part, column(ms, "RESIDUAL_DATA")) < NOISE


def test_data_shifted_back_by_chgcentre(tmp_path, lone_source):
    """Shifted to the source's own l and m, only its w term is left."""
    ms = builder.build(tmp_path / "a.ms")
    lmn = frame(*CENTRE) @ frame(*SOURCE)[2]
    with builder.edit(ms, "FIELD") as table:
        table.putkeywords({"WSCLEAN_DL": lmn[0], "WSCLEAN_DM": lmn[1]})
    model, _ = predicted(ms, lone_source)
    assert mismatch(model, point(ms, column(ms, "UVW"), lmn * [0, 0, 1])) < 1e-5


def test_an_askap_beam_is_phased_to_its_offset(tmp_path, lone_source):
    ms = builder.build(tmp_path / "a.ms")
    offset = (-np.arcsin(np.sin(SOURCE[0]) * np.cos(SOURCE[1])), 0.0)
    offset = (offset[0], np.arcsin(np.sin(SOURCE[1]) / np.cos(offset[0])) - CENTRE[1])
    builder.equip(ms, geometry.site(5), "equatorial", offset=offset, telescope="ASKAP")
    with builder.edit(ms, "FEED") as table:  # another beam, which no row uses
        table.copyrows(table, nrow=5)
        table.putcol("FEED_ID", [7] * 5, 5)
        table.putcol("BEAM_OFFSET", np.full((5, 2, 2), 0.03), 5)
    model, (said,) = predicted(ms, lone_source)
    assert np.abs(model - 1).max() < 1e-5 and "BEAM_OFFSET" in said
    builder.put(ms, FEED1=np.arange(60) // 30 * 7)
    assert "FEED1" in refusal(tmp_path, "predict", ms, "--sky", lone_source, "--overwrite")


@pytest.mark.parametrize(("offset", "count"), [((0.01, 0), 1), (((1e-3, 0), (-1e-3, 0)), 0)])
def test_other_beam_offsets_are_warned_of_but_a_squint_is_not(tmp_path, lone_source, offset, count):
    ms = builder.equip(builder.build(tmp_path / "a.ms"), geometry.site(5), offset=offset)
    model, said = predicted(ms, lone_source)
    assert mismatch(model, point(ms, column(ms, "UVW"), frame(*CENTRE) @ frame(*SOURCE)[2])) < 1e-5
    assert len(said) == count and all("BEAM_OFFSET" in line for line in said)


@pytest.mark.parametrize("name", ["J2000", "AZELGEO"])
@pytest.mark.parametrize("offset", [0, 0.01])
def test_pointing_is_compared_with_the_field(tmp_path, name, offset):
    positions = geometry.site(5)
    ms = builder.equip(builder.build(tmp_path / "a.ms"), positions)
    builder.put(ms, "FIELD", DELAY_DIR=np.array([[CENTRE]]))
    pointed = (CENTRE[0], CENTRE[1] + offset)
    if name == "AZELGEO":
        pointed = geometry.horizontal(positions[0], builder.START, pointed)
    times, directions = builder.START + np.array([0, 1e4, 2e4]), [pointed, (1, 1), (1, 1)]
    builder.fill(ms, "POINTING", TIME=times, DIRECTION=np.array(directions, float)[:, None])
    with builder.edit(ms, "POINTING") as table:
        table.putcolkeyword("DIRECTION", "MEASINFO", {"type": "direction", "Ref": name})
    with builder.open_ms(ms) as opened:
        assert opened.pointing_error() == pytest.approx(offset, abs=3e-4)


def test_model_columns_of_different_fields_are_warned_of(subbands, store):
    sets = [store(subband) for subband in subbands[:2]]
    set_frame(sets[1], "J2000", (0.1, 0.5))
    _, text = command("calibrate", *sets, "--model-column", "SIGNAL", "--dry-run")
    assert ["5.03 deg from" in line for line in warnings(text)] == [True]


@pytest.mark.parametrize("name", ["SIGMA", "SIGMA_SPECTRUM"])
def test_noise_levels_give_weights(part, store, name):
    like = part[name.replace("SIGMA", "WEIGHT")]
    sigma = np.random.default_rng(0).uniform(0.5, 2, like.shape).astype(np.float32)
    sigma[:3] = np.reshape([0, -1, np.inf], (3,) + (1,) * (like.ndim - 1))
    with builder.open_ms(store(part.put(**{name: sigma})), weight_column=name) as ms:
        (block,) = ms.row_blocks(0, 0)
        weights = ms.read_weights(block).reshape(sigma[block.rows].shape)
    assert not weights[:3].any()
    assert np.allclose(weights[3:], sigma[block.rows[3:]] ** -2.0)


def test_weights_that_casa_calibrated_are_noticed(part, store, sky):
    gains = np.linspace(0.7, 1.3, 10)
    power = ((gains[part["ANTENNA1"]] * gains[part["ANTENNA2"]]) ** 2)[:, None] * part["WEIGHT"]

    def said(*options, **columns):
        ms = store(part.put(**{"SIGMA": part["WEIGHT"], "WEIGHT": power} | columns))
        status, text = command("calibrate", ms, "--sky", sky, "--dry-run", *options)
        assert status == 0, text
        return warnings(text)

    corrected = {"CORRECTED_DATA": part["DATA"]}
    assert ["--weight-column SIGMA" in line for line in said(**corrected)] == [True]
    assert not said("--weight-column", "SIGMA", **corrected)
    assert not said("--data-column", "CORRECTED_DATA", **corrected)
    assert not said(SIGMA=3 / np.sqrt(power), **corrected)
    assert not said()  # SIGMA is a placeholder


def test_many_empty_windows_are_one_warning(subbands, store, solve):
    empty = [subband.put(FLAG=np.ones_like(subband["FLAG"])) for subband in subbands[1:]]
    (said,) = warnings(solve([store(subbands[0], *empty)]).text)
    assert "window 1; " in said and "window 2: " in said and "100% are flagged" in said
