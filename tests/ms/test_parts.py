"""Outputs in multi-MSs and reference tables, which must open after every run."""

import logging
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from casacore import tables

from stochcal.errors import MeasurementSetError
from stochcal.ms.describe import describe
from stochcal.ms.writing import multi
from stochcal.ms.writing.new_column import COMMENT
from support.ms_builder import all_sheets, build, edit, grid, look, open_ms, take
from support.ms_runs import make
from support.pipeline import column, digest


def negate(*paths, overwrite=False):
    with ExitStack() as stack:
        sets = [stack.enter_context(open_ms(path, writable=True)) for path in paths]
        for ms in sets:
            ms.create_output("OUT", overwrite=overwrite, owner="run", fill="DATA")
        for ms in sets:
            for block in all_sheets(ms):
                ms.write(block, "OUT", -ms.read(block, "DATA"))
            ms.add_history("negated", [])
            ms.release_output("OUT")


def signs(path):
    return (column(path, "OUT") / column(path, "DATA")).real.mean((1, 2)).round().tolist()


@pytest.fixture(params=["beside", "inside"])
def joined(request, tmp_path):
    """A multi-MS of three parts of 6 rows, which are beside it or, as CASA has them, inside."""
    parts = [
        build(tmp_path / f"{k}.ms", take(grid(3, 4), np.s_[6 * k : 6 * k + 6])) for k in range(3)
    ]
    with tables.table([str(part) for part in parts], ack=False) as table:
        table.rename(str(whole := tmp_path / "all.mms"))
    if request.param == "inside":
        (whole / "SUBMSS").mkdir()
        content = (whole / "table.dat").read_bytes()
        for k, part in enumerate(parts):
            parts[k] = part.rename(whole / "SUBMSS" / part.name)
            old, new = f"./{k}.ms".encode(), f"././SUBMSS/{k}.ms".encode()
            content = content.replace(bytes([len(old)]) + old, bytes([len(new)]) + new)
        content = bytearray(content)
        for at in (4, content.rindex(b"ConcatTable") - 8):  # the lengths of the two objects
            grown = int.from_bytes(content[at : at + 4]) + 3 * (len(new) - len(old))
            content[at : at + 4] = grown.to_bytes(4)
        (whole / "table.dat").write_bytes(content)
    with look(whole) as table:
        assert (
            table.partnames() == list(map(str, parts)) == list(map(str, multi.listed_parts(whole)))
        )
    return whole, parts


def test_a_multi_ms_opens_after_each_part_is_written(joined):
    whole, parts = joined
    negate(parts[1])
    assert signs(whole) == [1] * 6 + [-1] * 6 + [1] * 6
    with pytest.raises(MeasurementSetError, match="--overwrite"):
        negate(whole)
    negate(parts[0], parts[2])
    assert signs(whole) == [-1] * 18
    for part in parts:
        with look(part) as table:
            assert not table.getcolkeywords("OUT")


def test_a_reference_to_a_multi_ms_writes_its_own_rows(joined, tmp_path):
    whole, _ = joined
    rows = [17, 2, 9, 3, 12, 4]
    with look(whole) as table, table.selectrows(rows) as some:
        some.rename(str(tmp_path / "some.ms"))
    negate(tmp_path / "some.ms")
    assert signs(tmp_path / "some.ms") == [-1] * 6
    assert signs(whole) == [-1 if row in rows else 1 for row in range(18)]


def test_uneven_parts_are_repaired_only_if_the_column_is_ours(joined):
    whole, parts = joined
    with edit(parts[0]) as table:
        for name, comment in (("OUT", COMMENT), ("THEIRS", "")):
            made = tables.makearrcoldesc(
                name, 0j, shape=[8, 4], valuetype="complex", comment=comment
            )
            table.addcols(made, {"TYPE": "TiledColumnStMan", "NAME": name})
        table.putcol("OUT", -table.getcol("DATA"))
    with pytest.raises(MeasurementSetError, match="do not all have the same columns"):
        describe(whole)
    with edit(parts[0]) as table:
        table.removecols("THEIRS")
    describe(whole)
    assert signs(whole) == [-1] * 6 + [0] * 12


def test_a_locked_part_is_named_in_a_warning_and_catches_up(tmp_path, caplog):
    part, whole = make(tmp_path, "part")
    holder = (
        "import sys; from casacore.tables import table\n"
        "t = table(sys.argv[1], lockoptions='permanent', ack=False)\n"
        "print(flush=True); sys.stdin.read()"
    )
    words = [sys.executable, "-c", holder, tmp_path / "0.ms"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with caplog.at_level(logging.WARNING):
            negate(part)
    assert str(whole) in caplog.text
    negate(tmp_path / "0.ms")
    assert signs(whole) == [-1] * 24


def test_a_reference_that_renames_a_column_is_refused(tmp_path):
    path = build(tmp_path / "set.ms")
    negate(path)
    with look(path) as table:
        names = [name for name in table.colnames() if name not in ("DATA", "OUT")]
        with table.query(columns=",".join([*names, "OUT AS DATA"])) as some:
            some.rename(str(tmp_path / "some.ms"))
    before = digest(tmp_path)
    with pytest.raises(MeasurementSetError, match="renames columns"):
        negate(tmp_path / "some.ms", overwrite=True)
    assert digest(tmp_path) == before
