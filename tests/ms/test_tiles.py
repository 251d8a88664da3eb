"""Reading and writing tiled columns without casacore, checked against casacore."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from casacore import tables

from stochcal.errors import MeasurementSetError
from stochcal.ms.tables import cells
from stochcal.ms.tables.tiles import Tiles, find_tiles
from support.ms_builder import Band, all_sheets, build, edit, grid, look, open_ms

TYPES = {"complex": "c8", "dcomplex": "c16", "float": "f4", "double": "f8", "boolean": "?"}


def tiled_table(
    path, values, kind, tile, *, manager="TiledColumnStMan", names="X", endian="little"
):
    """`tile` is (row, channel, correlation), like `values`."""
    shape = {"shape": values.shape[1:]} if manager == "TiledColumnStMan" else {"ndim": 2}
    columns = [tables.makearrcoldesc(name, 0, valuetype=kind, **shape) for name in names]
    spec = {"DEFAULTTILESHAPE": np.array(tile[::-1], "i4")}
    info = {"*1": {"TYPE": manager, "NAME": "own", "SPEC": spec, "COLUMNS": list(names)}}
    description = tables.maketabdesc(columns)
    return tables.table(str(path), description, len(values), dminfo=info, endian=endian, ack=False)


def random_values(rng, shape, kind):
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    if kind == "boolean":
        return values.real > 0
    return (values if "complex" in kind else values.real).astype(TYPES[kind])


def assert_reads_agree(rng, tiles, values):
    for step in (1, 1, 1, -2, 3):
        rows = np.flatnonzero(rng.random(len(values)) < rng.choice([0.2, 1]))[rng.integers(9) :]
        low, high = sorted(rng.integers(0, values.shape[1] + 1, 2))
        for channels in (range(low, high)[::step], range(values.shape[1])):
            expected = values[rows][:, list(channels)]
            out = np.empty(expected.shape, values.dtype)
            tiles.read(rows, channels, out)
            assert out.tobytes() == expected.tobytes()


@pytest.mark.parametrize("seed", range(60))
def test_any_tiling_reads_as_casacore_wrote_it(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    kind = list(TYPES)[seed % len(TYPES)]
    shape = (rng.integers(150, 300), rng.integers(1, 14), rng.choice([1, 2, 4]))
    tile = (rng.integers(32, 100), rng.choice([shape[1], rng.integers(1, 16)]), shape[2])
    options = {
        "manager": str(rng.choice(["TiledColumnStMan", "TiledShapeStMan"])),
        "endian": str(rng.choice(["little", "big"])),
    }
    values = random_values(rng, shape, kind)
    with tiled_table(tmp_path / "t", values, kind, tile, **options) as table:
        table.putcol("X", values)
    monkeypatch.setattr(cells, "CALL_BYTES", rng.choice([2000, 1 << 22]))
    with look(tmp_path / "t") as table:
        assert_reads_agree(rng, find_tiles(tmp_path / "t", table, "X"), values)


@pytest.mark.parametrize("oddity", ["order", "shapes", "undefined", "shared", "split", "reference"])
def test_other_layouts_are_left_to_casacore(tmp_path, oddity):
    path, values = tmp_path / "t", np.zeros((200, 3, 4), np.complex64)
    rows, tile = list(range(200)), (40, 3, 2 if oddity == "split" else 4)
    if oddity == "order":
        rows[5], rows[90] = 90, 5
    names = "XY" if oddity == "shared" else "X"
    with tiled_table(
        path, values, "complex", tile, manager="TiledShapeStMan", names=names
    ) as table:
        for row in rows:
            if (row, oddity) != (7, "undefined"):
                table.putcell("X", row, values[row, : 2 if (row, oddity) == (7, "shapes") else 3])
        if oddity == "reference":
            table.selectrows(rows[::-1]).copy(str(path := tmp_path / "reversed")).close()
    with look(path) as table:
        assert find_tiles(path, table, "X") is None


@pytest.mark.parametrize(
    "name", ["askap_SB39400.ms", "lofar_tDemix.MS", "ovro-lwa_2018.ms", "wsrt_tNDPPP.MS"]
)
def test_real_sets(public_ms, name):
    path = public_ms(name)
    with look(path) as table:
        for column in ("DATA", "FLAG"):
            tiles = find_tiles(path, table, column)
            assert_reads_agree(np.random.default_rng(0), tiles, table.getcol(column))


@pytest.fixture
def path(tmp_path):
    """A set whose DATA, and whose outputs, have several tiles."""
    path = build(tmp_path / "set.ms", grid(40, 8), [Band(150e6 + 1e5 * np.arange(70))])
    with edit(path) as table:
        data = table.getcol("DATA")
        table.removecols("DATA")
        description = tables.makearrcoldesc("DATA", 0j, shape=data.shape[1:], valuetype="complex")
        spec = {"DEFAULTTILESHAPE": np.array([4, 70, 50], "i4")}
        table.addcols(description, {"TYPE": "TiledColumnStMan", "NAME": "data", "SPEC": spec})
        table.putcol("DATA", data)
    return path


@pytest.fixture
def written(monkeypatch):
    """The files that are written without casacore."""
    files, real = set(), Tiles.write
    monkeypatch.setattr(Tiles, "write", lambda own, *rest: (files.add(own.file), real(own, *rest)))
    return files


def test_threads_write_a_new_column_and_no_other_file(path, written):
    before = {file: file.read_bytes() for file in path.glob("table.f*")}
    with open_ms(path, writable=True) as ms, ThreadPoolExecutor(6) as pool:
        ms.create_output("OUT", overwrite=False)

        def double(row_block):
            for part in (
                [np.s_[:]] if row_block.slot % 2 else [np.s_[:9], np.s_[9::2], np.s_[10::2]]
            ):
                ms.write(row_block, "OUT", 2 * ms.read(row_block, "DATA", part), part)
            assert np.array_equal(ms.read(row_block, "OUT"), 2 * ms.read(row_block, "DATA"))

        list(pool.map(double, all_sheets(ms)))
    assert len(written) == 1 and not written & set(before)
    assert all(file.read_bytes() == content for file, content in before.items())
    with look(path) as table:
        assert np.array_equal(table.getcol("OUT"), 2 * table.getcol("DATA"))


def test_flags_go_through_casacore_and_a_resumed_column_does_not(path, written):
    with open_ms(path, writable=True) as ms:
        ms.create_output("OUT", overwrite=False, owner="run")
    with open_ms(path, writable=True) as ms:
        assert ms.create_output("OUT", overwrite=False, owner="run")
        for row_block in all_sheets(ms):
            ms.add_flags(row_block, ms.read_flags(row_block) | True)
            ms.write(row_block, "OUT", ms.read(row_block, "DATA"))
            assert ms.read_flags(row_block).all() and ms.read(row_block, "OUT").all()
    assert len(written) == 1


@pytest.mark.parametrize("peeked", [0, 500, -1])
def test_another_handle_in_this_process_sees_the_same(path, written, peeked):
    with edit(path) as other:
        row, changed = peeked % other.nrows(), np.full((70, 4), 7, np.complex64)
        other.putcell("DATA", row, changed)
        with open_ms(path, writable=True) as ms:
            ms.create_output("OUT", overwrite=False)
            assert not other.getcell("OUT", row).any()
            for row_block in all_sheets(ms):
                ms.write(row_block, "OUT", ms.read(row_block, "DATA"))
            ms.flush()
            assert written and np.array_equal(other.getcell("OUT", row), changed)
            assert np.array_equal(other.getcol("OUT"), other.getcol("DATA"))


def test_a_file_cut_short_is_an_error(path):
    with open_ms(path) as ms:
        row_blocks = all_sheets(ms)
        ms.read(row_blocks[0], "DATA")
        os.truncate(ms._tiles["DATA"].file, 10_000)
        with pytest.raises(MeasurementSetError, match=r"DATA in rows.*incomplete or damaged"):
            ms.read(row_blocks[5], "DATA")


def test_a_failed_write_is_an_error_and_the_run_can_be_repeated(path):
    command = [sys.executable, "-m", "support.ms_faults", "full-at-write", path]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True)
    assert b"cannot write column OUT" in done.stdout
    with look(path) as table:
        assert np.array_equal(table.getcol("OUT"), -table.getcol("DATA"))
