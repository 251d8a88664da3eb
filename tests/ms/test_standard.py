"""Flags and weights for imagers, on every kind of storage: changed once, and changed back."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from stochcal.config import DataSettings
from stochcal.errors import MeasurementSetError
from stochcal.ms.restore import restore
from support.ms_builder import all_sheets, build, edit, grid, look, open_ms, same_cells
from support.ms_runs import LAYOUTS, make, run, same, state
from support.pipeline import column


def on_antenna(path, antenna):
    """(row,) those of an antenna that FLAG_ROW does not cover."""
    own = (column(path, "ANTENNA1") == antenna) | (column(path, "ANTENNA2") == antenna)
    return own & ~column(path, "FLAG_ROW")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_repeated_run_starts_from_the_originals_and_restore_returns_to_them(tmp_path, layout):
    path, whole = make(tmp_path, layout)
    before, everything = state(path), state(whole)
    with look(whole) as table:
        names = set(table.colnames())
    first = run(path, bad=0, factor=2, stop=True)
    assert same_cells(state(path)["FLAG"], before["FLAG"])
    assert run(path, bad=0, factor=2) == first == run(path, bad=1, factor=4)

    after = state(path)
    old = before.get("WEIGHT_SPECTRUM") or [np.ones((8, 1)) * cell for cell in before["WEIGHT"]]
    assert same_cells(after["OUT"], [-cell for cell in before["DATA"]])
    assert same_cells(after["FLAG"], map(np.logical_or, before["FLAG"], on_antenna(path, 1)))
    assert same_cells(after["WEIGHT_SPECTRUM"], [4 * cell for cell in old])
    np.testing.assert_allclose(after["WEIGHT"], [4 * cell.mean(0) for cell in old], rtol=1e-5)

    assert restore(path, DataSettings()) == ["FLAG", "WEIGHT", "WEIGHT_SPECTRUM"]
    assert restore(path, DataSettings()) == []
    restored = state(whole)
    assert same(restored, everything | {"OUT": restored["OUT"]})
    assert same(state(path), before | {"OUT": after["OUT"]})
    with look(whole) as table:
        assert set(table.colnames()) - names == {"OUT", "OUT_WEIGHT", "OUT_STOCHCAL_CHECKSUM"}
    assert not list(tmp_path.rglob("*stochcal*"))


def test_the_same_holds_without_locks(tmp_path):
    path, _ = make(tmp_path, "tiled")
    expected, _ = make(tmp_path / "locked", "tiled")
    run(expected, bad=1)
    code = (
        "import sys, pathlib; from support.ms_runs import run\n"
        "for bad in 0, 1: run(pathlib.Path(sys.argv[1]), bad=bad, locking=False)"
    )
    subprocess.run([sys.executable, "-c", code, path], cwd=Path(__file__).parents[1], check=True)
    assert same(state(path), state(expected))
    with edit(path) as table:
        table.lock()


def test_each_column_is_read_with_its_own_flags_and_weights(tmp_path):
    path, _ = make(tmp_path, "tiled")
    flags, weights = column(path, "FLAG"), column(path, "WEIGHT_SPECTRUM")
    run(path, bad=0, factor=2)
    for _ in range(2):
        run(path, bad=1, factor=4, data_column="OUT", output_column="NEXT")
    assert np.array_equal(column(path, "WEIGHT_SPECTRUM"), 8 * weights)
    flags |= column(path, "FLAG_ROW")[:, None, None]
    for name, factor, bad in (("DATA", 1, None), ("OUT", 2, 0), ("NEXT", 8, 1)):
        flags |= on_antenna(path, bad)[:, None, None]
        with open_ms(path, data_column=name, weight_column="WEIGHT_SPECTRUM") as ms:
            for block in all_sheets(ms):
                assert np.array_equal(ms.read_flags(block), flags[block.rows])
                assert np.array_equal(ms.read_weights(block), factor * weights[block.rows])
            assert any("stochcal restore" in note for note in ms.notes)


def test_flags_of_another_output_or_program_outlast_a_repeat(tmp_path):
    path, _ = make(tmp_path, "tiled")
    flags = column(path, "FLAG")
    run(path, bad=0)
    run(path, bad=1, output_column="OTHER")
    with edit(path) as table:
        later = ~(on_antenna(path, 0) | on_antenna(path, 1))[:, None, None] & (np.arange(4) == 1)
        table.putcol("FLAG", table.getcol("FLAG") | later)
    with open_ms(path, writable=True) as ms:
        for block in all_sheets(ms):
            ms.add_flags(block, (np.arange(8) == 3)[:, None])
    flags |= later | (np.arange(8) == 3)[:, None]
    run(path, bad=2)
    ours = (on_antenna(path, 1) | on_antenna(path, 2))[:, None, None]
    assert np.array_equal(column(path, "FLAG"), flags | ours)
    restore(path, DataSettings())
    assert np.array_equal(column(path, "FLAG"), flags)


def test_fields_are_updated_one_after_the_other(tmp_path):
    rows = grid()
    rows["FIELD_ID"] = np.arange(60) // 20 % 2
    path = build(tmp_path / "set.ms", rows, fields=("a", "b"))
    before, second = state(path), rows["FIELD_ID"][:, None, None] == 1
    for field, bad, factor in (("a", 3, 8), ("b", 1, 4), ("a", 0, 2)):
        run(path, field=field, bad=bad, factor=factor)
    weights = np.where(second, 4, 2) * before["WEIGHT_SPECTRUM"]
    added = np.where(second, *(on_antenna(path, k)[:, None, None] for k in (1, 0)))
    assert np.array_equal(column(path, "WEIGHT_SPECTRUM"), weights)
    assert np.array_equal(column(path, "FLAG"), before["FLAG"] | added)
    assert np.array_equal(column(path, "OUT"), -column(path, "DATA"))
    restore(path, DataSettings())
    assert same(state(path), before | {"OUT": state(path)["OUT"]})


def test_sigma_follows_only_an_output_called_data(tmp_path):
    path, _ = make(tmp_path, "tiled")
    with edit(path) as table:
        table.renamecol("DATA", "RAW")
        table.putcol("SIGMA", sigma := table.getcol("WEIGHT") ** -0.5)
    run(path, data_column="RAW")
    assert np.array_equal(column(path, "SIGMA"), sigma)
    run(path, data_column="RAW", output_column="DATA")
    np.testing.assert_allclose(column(path, "SIGMA"), column(path, "WEIGHT") ** -0.5, rtol=1e-6)
    restore(path, DataSettings())
    assert np.array_equal(column(path, "SIGMA"), sigma)


def test_a_flag_from_elsewhere_changes_the_fingerprint(tmp_path):
    path, _ = make(tmp_path, "tiled")
    before = run(path)
    row = int(np.flatnonzero(~on_antenna(path, 0) & ~column(path, "FLAG_ROW"))[0])
    with edit(path) as table:
        table.putcell("FLAG", row, ~table.getcell("FLAG", row))
    assert run(path) != before


def test_a_later_format_is_refused(tmp_path):
    path, _ = make(tmp_path, "tiled")
    run(path)
    with edit(path) as table:
        table.putcolkeyword("STOCHCAL_SAVED_WEIGHT", "STOCHCAL_UNDO_VERSION", 2)
    with pytest.raises(MeasurementSetError, match="later version"):
        restore(path, DataSettings())
