"""Rows in any order, time stamps, windows and fields."""

import tracemalloc

import numpy as np
import pytest

from stochcal.errors import MeasurementSetError
from stochcal.ms.tables import cells, scan
from support.ms_builder import (
    START,
    Band,
    build,
    check_against_casacore,
    edit,
    grid,
    join,
    open_ms,
    take,
)

FREQ = 150e6 + 1e5 * np.arange(8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "set.ms"


@pytest.mark.parametrize("seed", range(16))
def test_every_row_lands_in_its_own_slot_whatever_the_layout(path, seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(scan, "CHUNK_ROWS", int(random.choice([37, 100, 1000])))
    monkeypatch.setattr(cells, "CALL_BYTES", int(random.choice([1000, 1 << 20])))
    numbers = np.r_[0:9, 11, 12, 300:304]
    rows = grid(numbers, 5, autos=seed % 3 == 0, bands=(0, 1))
    rows["FIELD_ID"][:] = 1
    rows = join(rows, grid([20, 21], 7))
    count = len(rows["TIME"])
    rows = take(rows, np.r_[0:count, random.integers(count, size=9 * (seed % 2))])
    rows = take(rows, random.random(len(rows["TIME"])) > 0.1)
    order = [
        ("DATA_DESC_ID", "TIME"),
        ("DATA_DESC_ID", "ANTENNA2", "ANTENNA1", "TIME"),
        ("TIME", "ANTENNA2", "ANTENNA1"),
        (),
    ][seed // 4]
    rows = take(rows, np.lexsort([random.random(len(rows["TIME"])), *(rows[k] for k in order)]))
    swap = random.random(len(rows["TIME"])) < 0.5
    rows["ANTENNA1"][swap], rows["ANTENNA2"][swap] = rows["ANTENNA2"][swap], rows["ANTENNA1"][swap]
    nominal = rows["TIME"].copy()
    if seed % 4 == 2:
        rows["TIME"] += random.uniform(-1, 1, len(nominal))
    bands = [Band(), Band(FREQ[5:0:-1], width_hz=-1e5)]
    build(path, rows, bands, fields=("other", "target"))

    ms, row_blocks = check_against_casacore(path, field="target")

    assert ms.row_count == (rows["FIELD_ID"] == 1).sum()
    assert ms.stations == ("S0", "S1", "S2", "S3", "S4")
    np.testing.assert_allclose(ms.slot_times - START, 10 * numbers, atol=0.5)
    assert ms.slot_seconds == pytest.approx(10, rel=0.02)
    assert all((nominal[s.rows] == START + 10 * numbers[s.slot]).all() for s in row_blocks)
    assert [len(window.freq_hz) for window in ms.windows] == [8, 5]
    assert all((window.width_hz == 1e5).all() for window in ms.windows)


@pytest.mark.parametrize("stated", [0.0, 0.04, 1000.0, np.nan, -1.0])
def test_a_wrong_interval_is_not_believed(path, stated):
    rows = grid()
    rows["INTERVAL"][:] = rows["EXPOSURE"][:] = stated
    ms, row_blocks = check_against_casacore(build(path, rows))
    assert (len(ms.slot_times), ms.slot_seconds) == (6, 10)
    assert 0 < row_blocks[0].exposure <= 10
    assert "INTERVAL" in ms.notes[0]


@pytest.mark.parametrize(
    ("numbers", "seconds"),
    [([0], 10), ([0, 1, 60, 61, 120, 121], 10), ([0, 1, 3, 5, 6, 8], 10), ([0, 6, 12], 60)],
)
def test_slot_spacing(path, numbers, seconds):
    ms, _ = check_against_casacore(build(path, grid(numbers)))
    assert (len(ms.slot_times), ms.slot_seconds) == (len(numbers), seconds)


def test_short_integrations_among_long_ones_stay_apart(path):
    ms, _ = check_against_casacore(build(path, grid([*range(8), 8, 8.25, 8.5, 8.75])))
    assert (len(ms.slot_times), ms.windows[0].row_blocks_per_slot) == (12, 1)


def test_unused_antennas_are_left_out_and_names_made_unique(path):
    rows = grid(antennas=7)
    rows = take(rows, (rows["ANTENNA1"] != 0) & (rows["ANTENNA1"] != 3) & (rows["ANTENNA2"] != 3))
    build(path, rows, names=["x", "A", "A", "y", "", "A#1", "B", "B"])
    with edit(path, "ANTENNA") as table:
        table.putcell("STATION", 6, "pad")
        positions = table.getcol("POSITION")
    ms, _ = check_against_casacore(path)
    assert ms.stations == ("A#1#1", "A#2", "ANT4", "A#1", "B@pad")
    assert np.array_equal(ms.positions, positions[[1, 2, 4, 5, 6]])


def test_baseline_dependent_averaging_gives_one_window(path):
    fine, coarse, autos = grid(), grid([0.5, 2.5, 4.5], bands=(1,)), grid(autos=True, bands=(2,))
    coarse["INTERVAL"] *= 2
    coarse["EXPOSURE"] *= 2
    rows = join(
        take(coarse, coarse["ANTENNA1"] > 1),
        take(fine, fine["ANTENNA1"] <= 1),
        take(autos, autos["ANTENNA1"] == autos["ANTENNA2"]),
    )
    halves, whole = FREQ.reshape(2, 4).mean(axis=1), FREQ.mean(keepdims=True)
    build(path, rows, [Band(), Band(halves, width_hz=4e5), Band(whole, width_hz=8e5)])
    ms, row_blocks = check_against_casacore(path)
    (window,) = ms.windows
    assert np.array_equal(window.freq_hz, FREQ)
    assert np.array_equal(ms.slot_times, START + 10 * np.arange(6))
    assert ms.row_count == len(rows["TIME"])
    assert row_blocks[0].channel_map is None
    assert (row_blocks[1].channel_map.tolist(), row_blocks[1].exposure) == ([1, 5], 20)


def test_averaging_that_changes_with_time_gives_one_window(path):
    rows = grid()
    rows["DATA_DESC_ID"] = (rows["ANTENNA1"] + (rows["TIME"] > START + 25)) % 2
    build(path, rows, [Band(), Band(FREQ.reshape(4, 2).mean(axis=1), width_hz=2e5)])
    assert len(check_against_casacore(path)[0].windows) == 1


@pytest.mark.parametrize("later", [0, 100])
def test_the_same_baselines_in_one_band_are_separate_windows(path, later):
    rows = join(grid(), grid(np.arange(6) + later, bands=(1,)))
    build(path, rows, [Band(), Band(FREQ.mean(keepdims=True), width_hz=8e5)])
    ms, row_blocks = check_against_casacore(path)
    assert len(ms.windows) == 2
    assert all(row_block.channel_map is None for row_block in row_blocks)


def test_subarrays_at_neighbouring_frequencies_are_separate_windows(path):
    rows = grid()
    rows["DATA_DESC_ID"] = (rows["ANTENNA1"] > 1).astype(int)
    build(path, rows, [Band(FREQ[:1]), Band(FREQ[1:2])])
    assert len(check_against_casacore(path)[0].windows) == 2


@pytest.mark.parametrize(
    ("codes", "feeds", "products"),
    [
        ((9, 12, 10, 11), "linear", (0, 3, 1, 2)),
        ((5, 6, 7, 8), "circular", (0, 1, 2, 3)),
        ((8, 5), "circular", (3, 0)),
        ((12,), "linear", (3,)),
        ((1,), "stokes", (0,)),
    ],
)
def test_correlations(path, codes, feeds, products):
    ms, _ = check_against_casacore(build(path, bands=[Band(corr_types=codes)]))
    assert (ms.windows[0].feeds, ms.windows[0].products) == (feeds, products)


@pytest.mark.parametrize(
    ("band", "cause"),
    [
        (Band(corr_types=(10,)), "only XY"),
        (Band(corr_types=(1, 2, 3, 4)), "I, Q, U, V"),
        (Band(corr_types=(9, 9)), "XX, XX"),
        (Band(corr_types=(13, 14)), "code 13"),
        (Band(FREQ * 0), "CHAN_FREQ"),
        (Band(FREQ * np.nan), "CHAN_FREQ"),
    ],
)
def test_an_unsolvable_window_is_skipped_or_refused(tmp_path, band, cause):
    ms, _ = check_against_casacore(build(tmp_path / "two", grid(bands=(0, 1)), [band, Band()]))
    assert len(ms.windows) == 1
    assert cause in ms.warnings[0]
    with pytest.raises(MeasurementSetError, match=cause):
        open_ms(build(tmp_path / "one", bands=[band]))


def test_a_radiometer_window_sets_neither_slots_nor_stations(path):
    water = grid(40, 6, autos=True, bands=(1,), step=1.152)
    rows = join(grid(), take(water, water["ANTENNA1"] == water["ANTENNA2"]))
    ms, _ = check_against_casacore(build(path, rows, [Band(), Band(FREQ[:4] * 1e3, (1,))]))
    assert (len(ms.windows), len(ms.slot_times), len(ms.stations)) == (1, 6, 5)
    assert "only autocorrelations" in ms.notes[0]


@pytest.mark.parametrize("width", [0.0, np.nan, 1.0, 8e5, 1e12])
def test_absurd_channel_widths_are_inferred(path, width):
    with open_ms(build(path, bands=[Band(width_hz=width)])) as ms:
        assert (ms.windows[0].width_hz == 1e5).all()
        assert "CHAN_WIDTH" in ms.notes[0]


def test_fields_are_never_mixed(path):
    rows = grid(8)
    rows["FIELD_ID"] = 1 + np.arange(80) // 10 % 4
    build(path, rows, fields=("unused", "3C48", 'it\'s "x"', "twin", "twin"))
    for wanted, found in [("3c48", 1), ('it\'s "x"', 2), ("4", 4)]:
        ms, _ = check_against_casacore(path, field=wanted)
        assert (ms.field_id, ms.phase_centre, ms.row_count) == (found, (found, 0.5), 20)
    for wanted, message in [(None, "--field"), ("unused", r"1 \(3C48\)"), ("twin", "an id")]:
        with pytest.raises(MeasurementSetError, match=message):
            open_ms(path, field=wanted)


@pytest.mark.parametrize(
    ("frame", "direction", "refusal"),
    [
        ("ICRS", [[0, np.pi / 2 + 1e-9]], None),
        ("APP", [[0, 1.0]], "APP frame"),
        ("AZEL", [[0, 1.0]], "AZEL frame"),
        ("J2000", [[0, 1], [1e-7, 0]], "polynomial"),
        ("J2000", [[0, 48.0]], "no direction"),
    ],
)
def test_phase_centres(path, frame, direction, refusal):
    with edit(build(path), "FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
        table.putcell("PHASE_DIR", 0, np.array(direction))
    with open_ms(path) as ms:
        if refusal:
            with pytest.raises(MeasurementSetError, match=refusal):
                ms.require_fixed_centre()
        else:
            assert ms.phase_centre == (0, np.pi / 2)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_opening_takes_no_memory_for_each_row(tmp_path, monkeypatch, jitter):
    monkeypatch.setattr(scan, "CHUNK_ROWS", 4096)
    peaks = []
    for slots in (8, 8, 40):  # The first run also pays for imports.
        rows = grid(slots, 45)
        rows["TIME"] += np.random.default_rng(0).uniform(0, jitter, len(rows["TIME"]))
        path = build(tmp_path / f"{len(peaks)}.ms", rows, [Band(FREQ[:1], (1,))])
        tracemalloc.start()
        open_ms(path).close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2 * 32 * 990, "more than two bytes for each further row"
