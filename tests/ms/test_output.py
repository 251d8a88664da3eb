"""Output columns: what is refused, what is defined, and what survives."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from casacore import tables

from stochcal.errors import InputError, MeasurementSetError, StorageError
from stochcal.ms.describe import describe
from stochcal.ms.tables import journal
from support.ms_builder import (
    Band,
    add_column,
    all_sheets,
    build,
    cells,
    edit,
    grid,
    look,
    open_ms,
    same_cells,
    take,
)
from support.ms_runs import make


@pytest.fixture
def path(tmp_path):
    return build(tmp_path / "set.ms")


def files(path):
    return {f: f.read_bytes() for f in path.rglob("*") if f.is_file() and f.name != "table.lock"}


def negate(path, *, overwrite=False, **settings):
    """A whole run, which writes −DATA to OUT."""
    with open_ms(path, writable=True, **settings) as ms:
        ms.create_output("OUT", overwrite=overwrite, owner="run", fill="DATA", source="DATA")
        for row_block in all_sheets(ms):
            ms.write(row_block, "OUT", -ms.read(row_block, "DATA"))
        ms.add_history("negated", ["a=1", "b=é\udcff"])
        ms.release_output("OUT")


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
def test_every_cell_is_defined(tmp_path, mixed, shuffled):
    rows = grid(bands=(0, 1, 2))
    rows["FIELD_ID"] = np.arange(180) // 30 % 2
    rows = take(rows, np.random.default_rng(0).permutation(180)) if shuffled else rows
    others = [Band(1e8 + 1e5 * np.arange(5), (9, 12)), Band(corr_types=(10,))]
    bands = [Band(), *(others if mixed else [Band(), Band(corr_types=(1, 2, 3, 4))])]
    path = build(tmp_path / "set.ms", rows, bands, fields=("a", "b"))
    data, weights = cells(path, "DATA"), cells(path, "WEIGHT")
    used = (rows["FIELD_ID"] == 1) & (rows["DATA_DESC_ID"] < 2)

    negate(path, field="b")
    with open_ms(path, writable=True, field="b") as ms:
        ms.create_output("ZERO", overwrite=False)
        ms.create_output("W", overwrite=False, kind="weight", fill="WEIGHT")

    assert same_cells(cells(path, "DATA"), data)
    assert same_cells(cells(path, "OUT"), [-d if u else d for d, u in zip(data, used, strict=True)])
    assert same_cells(cells(path, "ZERO"), [0 * d for d in data])
    spread = [np.ones(d.shape) * w * (not u) for d, w, u in zip(data, weights, used, strict=True)]
    assert same_cells(cells(path, "W"), spread)


@pytest.mark.parametrize(
    ("column", "overwrite", "message"),
    [
        ("OLD", False, "--overwrite"),
        ("INPUT", True, "is an input"),
        ("MODEL", True, "is an input"),
        ("DATA", True, "never overwritten"),
        ("FLAG", True, "never overwritten"),
        ("WEIGHT_SPECTRUM", True, "never overwritten"),
        ("SIGMA_SPECTRUM", True, "never overwritten"),
        ("STOCHCAL_SAVED_WEIGHT", True, "never overwritten"),
        ("UVW", True, "never overwritten"),
        ("COUNTS", True, "something else"),
        ("", True, "cannot name"),
        ("a b; DROP", True, "cannot name"),
    ],
)
def test_refusals_touch_nothing(path, column, overwrite, message):
    with edit(path) as table:
        for name in ("OLD", "INPUT", "MODEL"):
            add_column(table, name)
        add_column(table, "COUNTS", "int")
        table.putcol("INPUT", table.getcol("DATA"))
    before = files(path)
    with open_ms(path, writable=True, data_column="INPUT") as ms:
        with pytest.raises(InputError, match=message):
            ms.check_output(column, overwrite=overwrite, protected=["MODEL"])
        with pytest.raises(InputError, match=message):
            ms.create_output(column, overwrite=overwrite, fill="MODEL")
    assert files(path) == before


def test_only_outputs_can_be_written(path):
    with open_ms(path, writable=True) as ms:
        (row_block,) = ms.row_blocks(0, 0)
        with pytest.raises(ValueError, match="not an output"):
            ms.write(row_block, "DATA", ms.read(row_block, "DATA"))
        ms.create_output("OUT", overwrite=False)
        with pytest.raises(ValueError, match="shape"):
            ms.write(row_block, "OUT", np.zeros((10, 4, 8), np.complex64))
    with pytest.raises(MeasurementSetError, match="closed"):
        ms.read(row_block, "DATA")


def test_a_read_only_set_gives_solutions_only(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind the superuser.
    with pytest.raises(MeasurementSetError, match="--solutions-only"):
        open_ms(path, writable=True)
    with open_ms(path) as ms, pytest.raises(MeasurementSetError, match="--solutions-only"):
        ms.check_output("OUT", overwrite=False)


def test_a_run_resumes_only_its_own_unfinished_column(path):
    with open_ms(path, writable=True) as ms:
        assert not ms.create_output("OUT", overwrite=False, owner="one")
        (row_block,) = ms.row_blocks(0, 1)
        ms.write(row_block, "OUT", np.ones((10, 8, 4), np.complex64))
    assert [column.name for column in describe(path).columns if column.unfinished] == ["OUT"]
    with open_ms(path, writable=True) as ms:
        for owner in (None, "two"):
            with pytest.raises(MeasurementSetError, match="unfinished"):
                ms.create_output("OUT", overwrite=False, owner=owner)
        assert ms.create_output("OUT", overwrite=False, owner="one")
        assert (ms.read(row_block, "OUT") == 1).all()
        ms.release_output("OUT")
        with pytest.raises(MeasurementSetError, match="--overwrite"):
            ms.create_output("OUT", overwrite=False, owner="one")
        assert not ms.create_output("OUT", overwrite=True, owner="one")


@pytest.mark.parametrize("manager", ["StandardStMan", "TiledShapeStMan", None])
def test_a_column_that_fits_is_written_in_place(path, manager):
    with edit(path) as table:
        add_column(table, "OUT", manager=manager)
        table.putcol("OUT", table.getcol("DATA"))
        before = table.colnames(), table.getdminfo("OUT")["SEQNR"]
    negate(path, overwrite=True)
    with look(path) as table:
        assert (table.colnames(), table.getdminfo("OUT")["SEQNR"]) == before
        assert np.array_equal(table.getcol("OUT"), -table.getcol("DATA"))


@pytest.mark.parametrize("manager", ["StandardStMan", "TiledShapeStMan", None])
@pytest.mark.parametrize("defined", [60, 10])
def test_other_fields_keep_their_rows(tmp_path, manager, defined):
    rows = grid()
    rows["FIELD_ID"] = np.arange(60) // 20 % 2
    path = build(tmp_path / "set.ms", rows, fields=("a", "b"))
    with edit(path) as table:
        expected, names = table.getcol("DATA"), table.colnames()
        add_column(table, "OUT", manager=manager)
        table.putcol("OUT", 3 * expected[:defined], 0, defined)
    expected *= np.where(rows["FIELD_ID"], -1, np.where(np.arange(60) < defined, 3, 1))[
        :, None, None
    ]
    negate(path, overwrite=True, field="b")
    with look(path) as table:
        aside = {"OUT_REPLACED"} if defined < 60 and not manager else set()
        assert set(table.colnames()) - set(names) == {"OUT"} | aside
        assert np.array_equal(table.getcol("OUT"), expected)


def test_the_old_column_outlasts_a_failure_to_make_the_new_one(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with edit(path) as table:
        add_column(table, "OUT")
        table.putcell("OUT", 0, table.getcell("DATA", 0))
        names = table.colnames()
    monkeypatch.setattr("stochcal.ms.writing.new_column.reserve", full)
    with pytest.raises(StorageError, match="No space left"):
        negate(path, overwrite=True)
    with look(path) as table:
        assert table.colnames() == names
        assert np.array_equal(table.getcell("OUT", 0), table.getcell("DATA", 0))


def test_keywords_carry_over_and_stale_ones_go(path):
    direction = {"type": "direction", "m0": {"value": 1.5, "unit": "rad"}}
    given = {"LOFAR_APPLIED_BEAM_DIR": direction, "QuantumUnits": "Jy"}
    with edit(path) as table:
        table.putcolkeywords("DATA", given)
    negate(path)
    with edit(path) as table:
        assert table.getcolkeywords("OUT") == given
        table.removecolkeyword("DATA", "LOFAR_APPLIED_BEAM_DIR")
        table.putcolkeyword("OUT", "NOTE", "mine")
    negate(path, overwrite=True)
    with look(path) as table:
        assert table.getcolkeywords("OUT") == {"QuantumUnits": "Jy", "NOTE": "mine"}


def test_dysco_is_read_but_never_written(path):
    spec = {
        "dataBitCount": 10,
        "weightBitCount": 12,
        "distribution": "TruncatedGaussian",
        "normalization": "AF",
        "distributionTruncation": 2.5,
        "studentTNu": 0.0,
    }
    with edit(path) as table:
        data = table.getcol("DATA")
        table.removecols("DATA")
        for name in ("DATA", "OUT"):
            column = tables.makearrcoldesc(name, 0j, shape=[8, 4], options=5, valuetype="complex")
            table.addcols(column, {"TYPE": "DyscoStMan", "NAME": f"dysco{name}", "SPEC": spec})
            table.putcol(name, data)
    with open_ms(path) as ms:
        before = ms.fingerprint()
    negate(path, overwrite=True)
    with look(path) as table:
        assert table.getdminfo("OUT")["TYPE"] == "TiledColumnStMan"
        assert np.array_equal(table.getcol("OUT"), -table.getcol("DATA"))
        assert np.abs(table.getcol("OUT") + data).mean() < 0.02
    with open_ms(path) as ms:
        assert ms.fingerprint() == before


@pytest.mark.parametrize("tiled", [False, True])
def test_the_fingerprint_follows_the_inputs_alone(tmp_path, tiled):
    path = build(tmp_path / "set.ms", tiled=tiled)

    def fingerprint():
        with open_ms(path) as ms:
            return ms.fingerprint()

    seen = {fingerprint()}
    negate(path)
    negate(path, overwrite=True)
    assert fingerprint() in seen
    for subtable, column, row in [
        *(("", name, 14) for name in ("DATA", "FLAG", "WEIGHT_SPECTRUM", "UVW", "ANTENNA1")),
        ("SPECTRAL_WINDOW", "CHAN_FREQ", 0),
    ]:
        with edit(path, subtable) as table:
            cell = table.getcell(column, row)
            table.putcell(column, row, ~cell if column == "FLAG" else cell + 1)
        assert fingerprint() not in seen, column
        seen.add(fingerprint())


def test_flags_are_added_on_request(path):
    expected = np.array(cells(path, "FLAG"))
    expected[10:20, 2:4] = True
    with open_ms(path, writable=True) as ms:
        ms.add_flags(ms.row_blocks(0, 1)[0], np.isin(np.arange(8), (2, 3))[:, None])
    assert same_cells(cells(path, "FLAG"), expected)


@pytest.mark.parametrize("exchanges", [True, False])
def test_a_linked_history_stays_a_link(path, monkeypatch, exchanges):
    if not exchanges:
        monkeypatch.setattr(journal, "_exchange", lambda *_: False)
    (path / "HISTORY").rename(path.parent / "HISTORY")
    (path / "HISTORY").symlink_to("../HISTORY")
    negate(path)
    assert (path / "HISTORY").is_symlink()
    assert cells(path.parent / "HISTORY", "MESSAGE") == ["negated"]
    assert sorted(entry.name for entry in path.parent.iterdir()) == ["HISTORY", "set.ms"]


@pytest.mark.parametrize("away", [".stochcal-old-HISTORY", "stochcal-journal-1/HISTORY"])
def test_a_history_that_was_moved_away_is_put_back(path, away):
    negate(path)
    (path / away).parent.mkdir(exist_ok=True)
    if "journal" in away:  # as a link, which leads nowhere from there
        (path / "HISTORY").rename(path.parent / "HISTORY")
        (path / "HISTORY").symlink_to("../HISTORY")
    (path / "HISTORY").rename(path / away)
    describe(path)
    assert cells(path / "HISTORY", "MESSAGE") == ["negated"]


def test_history(path):
    negate(path)
    negate(path, overwrite=True)
    with look(path, "HISTORY") as table:
        assert table.getcol("MESSAGE") == ["negated"] * 2
        assert table.getcell("APP_PARAMS", 1) == ["a=1", "b=é\\udcff"]
    shutil.rmtree(path / "HISTORY")
    with open_ms(path, writable=True) as ms:
        ms.add_history("nowhere", [])
        assert "HISTORY" in ms.notes[-1]


def test_an_emptied_table_info_is_restored(path):
    before = (path / "table.info").read_bytes()
    with pytest.raises(KeyboardInterrupt), journal.guarding(path):
        (path / "table.info").write_bytes(b"")
        raise KeyboardInterrupt
    negate(path)
    assert (path / "table.info").read_bytes() == before


def test_the_emptied_table_info_of_a_part_is_restored_with_its_multi_ms(tmp_path):
    whole, _ = make(tmp_path, "multi")
    before = (info := tmp_path / "1.ms" / "table.info").read_bytes()
    with pytest.raises(KeyboardInterrupt), journal.guarding(info.parent):
        info.write_bytes(b"")
        raise KeyboardInterrupt
    open_ms(whole).close()
    assert info.read_bytes() == before


def test_casacore_is_not_asked_to_write_its_catalogue_without_room(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    ms = open_ms(path, writable=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", full, raising=False)
        ms.add_history("takes the spare space", [])
        with pytest.raises(StorageError, match="No space left"):
            open_ms(path, writable=True)
        before = (path / "table.dat").stat().st_mtime_ns
        for step in (lambda: ms.create_output("OUT", overwrite=False), ms.close):
            with pytest.raises(StorageError, match="No space left"):
                step()
        assert (path / "table.dat").stat().st_mtime_ns == before
    negate(path)
    assert same_cells(cells(path, "OUT"), [-cell for cell in cells(path, "DATA")])


def with_faults(mode, path):
    """Run support.ms_faults in a process of its own, and give the lines it printed."""
    done = subprocess.run(
        [sys.executable, "-m", "support.ms_faults", mode, path],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("mode", ["full-at-creation", "full-at-write", "full-at-flush"])
def test_a_full_disk_is_an_error_and_the_run_resumes(tmp_path, mode, mixed):
    bands = [Band(1e8 + 1e5 * np.arange(n)) for n in (128, 100 if mixed else 128)]
    path = build(tmp_path / "set.ms", grid(20, bands=(0, 1)), bands)
    data = cells(path, "DATA")
    (message,) = with_faults(mode, path)
    assert "set.ms: cannot write" in message
    assert same_cells(cells(path, "DATA"), data)
    assert same_cells(cells(path, "OUT"), [-cell for cell in data])
