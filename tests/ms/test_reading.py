"""Columns, weights, storage, locks and files that are not what they should be."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from casacore import tables

from stochcal.config import DataSettings
from stochcal.errors import MeasurementSetError
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.describe import describe
from stochcal.ms.tables import cells, scan
from support.ms_builder import (
    Band,
    add_column,
    all_sheets,
    build,
    check_against_casacore,
    edit,
    grid,
    look,
    open_ms,
    take,
)

WIDE = Band(150e6 + 1e5 * np.arange(70))


@pytest.fixture
def path(tmp_path):
    return build(tmp_path / "set.ms")


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("tiled", [False, True])
def test_channel_slices_and_buffers(tmp_path, shuffled, tiled):
    rows = take(grid(), np.random.default_rng(0).permutation(60)) if shuffled else grid()
    path = build(tmp_path / "set.ms", rows, [WIDE], tiled=tiled)
    with open_ms(path, writable=True) as ms:
        (row_block,) = ms.row_blocks(0, 2)
        ms.create_output("OUT", overwrite=False)
        data, weights, flags = (
            ms.read(row_block, "DATA"),
            ms.read_weights(row_block),
            ms.read_flags(row_block),
        )
        room, written = np.empty(data.size, np.complex64), np.zeros_like(data)
        for part in (np.s_[3:5], np.s_[69:99], np.s_[10:50], np.s_[4:4], np.s_[8::-2]):
            found = ms.read(row_block, "DATA", part, out=room)
            assert found.flags.c_contiguous and found.base is room
            assert np.array_equal(found, data[:, part])
            assert np.array_equal(ms.read_weights(row_block, part), weights[:, part])
            assert np.array_equal(ms.read_flags(row_block, part), flags[:, part])
            ms.write(row_block, "OUT", found, part)
            written[:, part] = found
            assert np.array_equal(ms.read(row_block, "OUT"), written)
        with pytest.raises(ValueError, match="room"):
            ms.read(row_block, "DATA", out=room[:5])


def test_reads_are_bounded(path, monkeypatch):
    sizes = []
    real = tables.table.getcolnp

    def recording(self, column, buffer, *rows):
        sizes.append(buffer.nbytes)
        real(self, column, buffer, *rows)

    monkeypatch.setattr(cells, "CALL_BYTES", 600)
    monkeypatch.setattr(tables.table, "getcolnp", recording)
    check_against_casacore(path)
    assert 0 < max(sizes) <= 600


def test_threads_share_a_set(tmp_path):
    rows = take(grid(12), np.random.default_rng(0).permutation(120))
    path = build(tmp_path / "set.ms", rows)
    with open_ms(path, writable=True) as ms, ThreadPoolExecutor(6) as pool:
        ms.create_output("OUT", overwrite=False)

        def double(slot):
            (row_block,) = ms.row_blocks(0, slot % 12)
            ms.write(row_block, "OUT", 2 * ms.read(row_block, "DATA"))

        list(pool.map(double, range(120)))
    with look(path) as table:
        assert np.array_equal(table.getcol("OUT"), 2 * table.getcol("DATA"))


def test_double_precision_columns_are_converted(path):
    with edit(path) as table:
        data, weights = table.getcol("DATA"), table.getcol("WEIGHT")
        add_column(table, "WIDE", "dcomplex")
        add_column(table, "MINE", "double", ndim=1)
        table.putcol("WIDE", data)
        table.putcol("MINE", weights)
    with open_ms(path, data_column="WIDE", weight_column="MINE") as ms:
        (row_block,) = ms.row_blocks(0, 0)
        assert np.array_equal(ms.read(row_block, "WIDE"), data[:10])
        assert np.array_equal(ms.read_weights(row_block, slice(2, 4)), weights[:10, None])


@pytest.mark.parametrize("defined", [None, 0, 30])
def test_weight_is_used_where_the_spectrum_is_not_filled(path, defined):
    with edit(path) as table:
        table.removecols("WEIGHT_SPECTRUM")
        if defined is not None:
            add_column(table, "WEIGHT_SPECTRUM", "float")
        if defined:
            table.putcol("WEIGHT_SPECTRUM", np.ones((defined, 8, 4)), 0, defined)
    ms, _ = check_against_casacore(path)
    assert ms.weight_column == "WEIGHT"
    assert len(ms.notes) == (defined is not None)
    with pytest.raises(MeasurementSetError, match="one of WEIGHT, or 'none'"):
        open_ms(path, weight_column="WEIGHT_SPECTRUM")


def test_equal_weights(path):
    with open_ms(path, weight_column="none") as ms:
        assert ms.weight_column is None
        assert np.array_equal(ms.read_weights(ms.row_blocks(0, 0)[0]), np.ones((10, 1, 4)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weight_column": "TYPO"}, "does not exist.*WEIGHT, WEIGHT_SPECTRUM"),
        ({"weight_column": "UVW"}, "does not hold weights"),
        ({"data_column": "data"}, r"does not exist.*: DATA\.$"),
        ({"data_column": "FLAG"}, "does not hold complex"),
        ({"data_column": "EMPTY"}, r"undefined cells.*: DATA\.$"),
    ],
)
def test_a_wrong_column_lists_the_real_ones(path, settings, message):
    with edit(path) as table:
        add_column(table, "EMPTY")
    with pytest.raises(MeasurementSetError, match=message):
        open_ms(path, **settings)


@pytest.mark.parametrize("shape", [None, (4, 8), (7, 4)])
def test_one_bad_cell_is_never_read_as_something_else(path, shape):
    with edit(path) as table:
        add_column(table, "ODD", manager="StandardStMan")
        for row in range(60):
            if row != 14 or shape:
                table.putcell("ODD", row, np.ones(shape if row == 14 else (8, 4), np.complex64))
    with open_ms(path, data_column="ODD") as ms:
        (row_block,) = ms.row_blocks(0, 1)
        for rows in (row_block, row_block.part(slice(4, 5))):
            with pytest.raises(MeasurementSetError, match="column ODD in rows"):
                ms.read(rows, "ODD")


def test_single_dish_data_are_named_and_prediction_needs_none(path):
    with edit(path) as table:
        table.removecols(["DATA", "WEIGHT_SPECTRUM"])
        add_column(table, "FLOAT_DATA", "float")
    with pytest.raises(MeasurementSetError, match="FLOAT_DATA"):
        open_ms(path)
    with open_ms(path, needs_data=False) as ms:
        assert len(all_sheets(ms)) == 6


@pytest.mark.parametrize(
    ("subtable", "column", "value", "message"),
    [
        ("", "ANTENNA2", 99, "ANTENNA table has 5 rows"),
        ("", "ANTENNA1", -1, "antennas -1"),
        ("", "TIME", np.nan, "TIME is nan"),
        ("", "DATA_DESC_ID", 3, "row 3 of the DATA_DESCRIPTION"),
        ("", "FIELD_ID", -1, "row -1 of the FIELD"),
        ("SPECTRAL_WINDOW", "CHAN_FREQ", np.array([1e8, 2e8]), r"shape \(8, 4\).*\(2, 4\)"),
    ],
)
def test_inconsistent_sets_are_refused_but_described(path, subtable, column, value, message):
    with edit(path, subtable) as table:
        table.putcell(column, 0, value)
    with pytest.raises(MeasurementSetError, match=message):
        open_ms(path)
    assert describe(path).rows == 60


def test_what_is_not_a_measurement_set(path, tmp_path):
    tables.default_ms(str(tmp_path / "empty.ms")).close()
    for other, message in [
        (tmp_path / "absent", "does not exist"),
        (path / "table.dat", "is a file"),
        (tmp_path, "inside it: empty.ms, set.ms"),
        (path / "FIELD", "lacks"),
        (tmp_path / "empty.ms", "no rows"),
    ]:
        with pytest.raises(MeasurementSetError, match=message):
            open_ms(other)


def test_missing_and_damaged_parts(path):
    shutil.rmtree(path / "POINTING")
    check_against_casacore(path)
    shutil.rmtree(path / "ANTENNA")
    with pytest.raises(MeasurementSetError, match="no ANTENNA table"):
        open_ms(path)
    catalogue = (path / "table.dat").read_bytes()
    (path / "table.dat").write_bytes(catalogue.replace(b"TiledShapeStMan", b"ObservatryStMan"))
    with pytest.raises(MeasurementSetError, match=r"(?i)stored with ObservatryStMan"):
        open_ms(path)
    (path / "table.dat").write_bytes(catalogue[:100])
    with pytest.raises(MeasurementSetError, match="damaged"):
        open_ms(path)


def test_a_truncated_data_file_is_an_error(path):
    for file in path.glob("table.f1_TSM*"):
        file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(MeasurementSetError, match="DATA"), open_ms(path) as ms:
        ms.read(ms.row_blocks(0, 5)[0], "DATA")


@pytest.mark.parametrize("name", ["it's a [set] é.ms", "a::b.ms", "~set.ms", "cost$5.ms"])
def test_odd_paths(path, name):
    with open_ms(path.rename(path.with_name(name)), writable=True) as ms:
        ms.create_output("OUT", overwrite=False)
        ms.add_history("done", [])
        assert "OUT" in ms.columns


def test_a_path_is_not_expanded(path, monkeypatch):
    monkeypatch.setenv("OTHER", "set")
    with pytest.raises(MeasurementSetError, match="environment variable"):
        open_ms(shutil.copytree(path, path.with_name("$OTHER.ms")))


@pytest.mark.parametrize("kind", ["selection", "multi"])
def test_tables_that_refer_to_others_are_read(path, tmp_path, kind):
    view = tmp_path / "view.ms"
    if kind == "selection":
        with look(path) as table:
            table.query("ANTENNA1 > 0", name=str(view)).close()
    else:
        later = build(tmp_path / "later.ms", grid(range(6, 9)))
        with tables.table([str(path), str(later)], ack=False) as table:
            table.rename(str(view))
    with open_ms(view) as ms:
        data = np.concatenate([ms.read(row_block, "DATA") for row_block in all_sheets(ms)])
        assert ms.fingerprint() == ms.fingerprint()
    with look(view) as table:
        assert np.array_equal(data, table.getcol("DATA"))
    assert describe(view).rows == len(data)


def test_locks_between_processes(path):
    holder = (
        "import sys; from casacore.tables import table\n"
        "t = table(sys.argv[1], readonly=False, lockoptions='usernoread', ack=False)\n"
        "for line in sys.stdin:\n"
        "    try: t.lock(True, 1)\n"
        "    except RuntimeError: pass\n"
        "    print(t.haslock(), flush=True)\n"
    )
    command = [sys.executable, "-c", holder, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:

        def other_gets_the_lock():
            other.stdin.write(b"\n")
            other.stdin.flush()
            return other.stdout.readline().strip() == b"True"

        with open_ms(path, writable=True) as ms:
            ms.read(ms.row_blocks(0, 0)[0], "DATA")
            ms.fingerprint()
            ms.add_history("still locked", [])
            open_ms(path).close()
            assert not other_gets_the_lock()
        assert other_gets_the_lock()
        for writable in (False, True):
            with pytest.raises(MeasurementSetError, match=r"set\.ms is locked by another process"):
                open_ms(path, writable=writable, lock_timeout=0.1)
        with open_ms(path, locking=False) as ms:
            assert ms.read(ms.row_blocks(0, 0)[0], "DATA").any()
        unlocked = (
            "import sys; from stochcal.ms.dataset import MeasurementSet\n"
            "from stochcal.config import DataSettings\n"
            "s = DataSettings(locking=False, lock_timeout=0)\n"
            "with MeasurementSet(sys.argv[1], s, writable=True, needs_data=False) as ms:\n"
            "    ms.create_output('OUT', overwrite=False)\n"
        )
        subprocess.run([sys.executable, "-c", unlocked, path], check=True, timeout=60)
        other.kill()
        with open_ms(path, writable=True, lock_timeout=30) as ms:
            assert "OUT" in ms.columns


@pytest.mark.parametrize("limit", [0, 12_000, 1 << 20])
def test_reading_ahead_gives_the_same_values_and_sees_new_flags(tmp_path, limit):
    rows = take(grid(21), np.random.default_rng(0).permutation(210))
    path = build(tmp_path / "set.ms", rows)
    with edit(path) as table:
        data = table.getcol("DATA")
        table.removecols("FLAG")
        add_column(table, "FLAG", "boolean")
        table.putcol("FLAG", np.zeros(data.shape, bool))
    with MeasurementSet(path, DataSettings(), writable=True, read_ahead_bytes=limit) as ms:
        assert ms.read_ahead_bytes == limit
        for row_block in np.random.default_rng(1).permutation(all_sheets(ms)):
            assert np.array_equal(
                ms.read(row_block, "DATA", slice(2, 5)), data[row_block.rows, 2:5]
            )
            ms.add_flags(row_block, np.ones_like(ms.read_flags(row_block)))
            assert ms.read_flags(row_block).all()


@pytest.mark.parametrize("seed", range(3))
def test_columns_gathered_in_blocks_are_casacores_and_its_cache_size_is_not_stored(
    tmp_path, monkeypatch, seed
):
    rng, path = np.random.default_rng(seed), build(tmp_path / "a.ms", grid(slots=40))
    monkeypatch.setattr(scan, "_BLOCK_ROWS", int(rng.integers(1, 70)))
    names, rows = ("ANTENNA2", "UVW", "TIME"), np.flatnonzero(rng.random(400) < (1, 0.9, 0.1)[seed])
    with edit(path) as table:
        usual = table.getdmprop("TIME")["MaxCacheSize"]
        found = scan.Scan(path, table).gather(names, rows)
        np.testing.assert_equal(found, [table.getcol(name)[rows] for name in names])
        assert table.getdmprop("TIME")["MaxCacheSize"] > usual
        table.putcell("TIME", 0, 0.0)
    with look(path) as table:
        assert table.getdmprop("TIME")["MaxCacheSize"] == usual
