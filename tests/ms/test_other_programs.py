"""What stochcal left in a set is used only as far as another program has left it alone."""

import numpy as np
import pytest
from casacore import tables

from stochcal.config import ApplySettings, DataSettings
from stochcal.errors import MeasurementSetError
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.reading.meaning import POLARISATION_FRAME
from stochcal.ms.records import saved_weights, unfinished
from stochcal.ms.restore import restore
from stochcal.ms.tables.alias import alias_of
from support.ms_builder import all_sheets, build, edit, grid, look, open_ms, put, same_cells
from support.ms_runs import make, run, state
from support.pipeline import column

SPECTRUM = "WEIGHT_SPECTRUM"


@pytest.fixture
def path(tmp_path):
    """Four slots of four antennas, with no flags."""
    path, _ = make(tmp_path, "tiled")
    put(path, FLAG=column(path, "FLAG") & False, FLAG_ROW=column(path, "FLAG_ROW") & False)
    return path


def on(path, antenna):
    """(row, 1, 1) the baselines of an antenna."""
    own = (column(path, "ANTENNA1") == antenna) | (column(path, "ANTENNA2") == antenna)
    return own[:, None, None]


def names(path):
    with look(path) as table:
        return table.colnames()


def without_checksums(path):
    """Leave the set as the versions did that kept none."""
    with edit(path) as table:
        table.removecols([n for n in table.colnames() if "_SEAL_" in n or "_CHECKSUM" in n])


def append_night(path, ours):
    """Repeat the rows a day later. stochcal's columns are 'kept', 'zero' or 'undefined' there."""
    with edit(path) as table:
        count = table.nrows()
        filled = [name for name in table.colnames() if table.iscelldefined(name, 0)]
        table.addrows(count)
        for name in filled:
            if ours == "kept" or name == "OUT" or not name.startswith(("STOCHCAL", "OUT")):
                for row in range(count):
                    cell = table.getcell(name, row)
                    table.putcell(name, count + row, cell + 86400 if "TIME" in name else cell)
            elif ours == "zero":
                for row in range(count):
                    table.putcell(name, count + row, np.zeros_like(table.getcell(name, row)))


def as_read(path, **settings):
    """The weights and flags that a run gets, and its warnings."""
    weights, flags = column(path, SPECTRUM), column(path, "FLAG")
    with open_ms(path, **settings) as ms:
        for block in all_sheets(ms):
            weights[block.rows], flags[block.rows] = ms.read_weights(block), ms.read_flags(block)
            assert np.array_equal(ms.read_weights(block, slice(2, 5)), weights[block.rows, 2:5])
        return weights, flags, " ".join(ms.warnings)


@pytest.mark.parametrize("checksums", [True, False])
@pytest.mark.parametrize(
    ("layout", "ours"),
    [("tiled", "zero"), ("tiled", "kept"), ("mixed", "undefined"), ("no spectrum", "zero")],
)
def test_a_night_that_was_added_loses_nothing(tmp_path, caplog, layout, ours, checksums):
    path, _ = make(tmp_path, layout)
    before = state(path)
    before.setdefault(SPECTRUM, [np.ones((8, 1)) * cell for cell in before["WEIGHT"]])
    run(path)
    updated = state(path)
    if not checksums:
        without_checksums(path)
    append_night(path, ours)
    run(path, bad=1, factor=2)
    restore(path, DataSettings())
    for name in ("FLAG", "WEIGHT", SPECTRUM):
        second = before if ours == "kept" else updated
        assert same_cells(state(path)[name], [*before[name], *second[name]]), name
    assert not caplog.text


@pytest.mark.parametrize("checksums", [True, False])
@pytest.mark.parametrize("changed", ["station", "channel", "all"])
def test_restore_leaves_another_programs_weights_and_says_so(path, caplog, changed, checksums):
    original = column(path, SPECTRUM)
    run(path)
    if not checksums:
        without_checksums(path)
    theirs = {"station": on(path, 2), "channel": (np.arange(8) == 3)[:, None], "all": True}[changed]
    put(path, WEIGHT_SPECTRUM=np.where(theirs, 7.0 * (changed == "all"), 4 * original))
    expected = np.where(theirs, column(path, SPECTRUM), original)
    weights, _, warnings = as_read(path)
    assert np.array_equal(weights, expected) and "Another program" in warnings
    assert (SPECTRUM in restore(path, DataSettings())) == (changed != "all")
    assert np.array_equal(column(path, SPECTRUM), expected)
    assert np.array_equal(column(path, "WEIGHT_SPECTRUM_ORIGINAL"), original)
    assert f"{12 if changed == 'station' else 24} of 24 rows of {SPECTRUM}" in caplog.text
    assert not any(name.startswith("STOCHCAL") for name in names(path))


@pytest.mark.parametrize("layout", ["tiled", "standard"])
def test_rows_that_only_the_lock_file_counts_are_read_and_restored(tmp_path, layout):
    path, _ = make(tmp_path, layout)
    before = state(path)
    run(path)
    append_night(path, "kept")
    with open_ms(path), alias_of(path) as alias, look(alias) as table:
        assert table.nrows() == 48
    restore(path, DataSettings())
    for name in ("DATA", "FLAG", "WEIGHT", SPECTRUM):
        assert same_cells(state(path)[name], [*before[name]] * 2)


@pytest.mark.parametrize("checksums", [True, False])
def test_a_spectrum_that_was_dropped_starts_anew_from_the_original_weights(path, checksums):
    """CASA's initweights(wtmode='delwtsp') leaves only the updated WEIGHT."""
    original = column(path, "WEIGHT")
    run(path)
    if not checksums:
        without_checksums(path)
    with edit(path) as table:
        table.removecols(SPECTRUM)
    run(path, factor=2)
    assert (column(path, SPECTRUM) == 2 * original[:, None]).all()
    restore(path, DataSettings())
    assert (column(path, SPECTRUM) == original[:, None]).all()
    assert np.array_equal(column(path, "WEIGHT"), original)


def test_a_users_column_is_not_taken_for_checksums(path):
    """Earlier versions let an output have any such name."""
    run(path, output_column="OUT_CHECKSUM")
    run(path)
    assert np.array_equal(column(path, "OUT_CHECKSUM"), -column(path, "DATA"))


def test_a_saved_weight_that_was_changed_is_never_written(path):
    original = column(path, SPECTRUM)
    run(path)
    put(path, STOCHCAL_SAVED_WEIGHT_SPECTRUM=original + on(path, 1))
    restore(path, DataSettings())
    assert np.array_equal(column(path, SPECTRUM), np.where(on(path, 1), 4, 1) * original)


def test_weights_of_nothing_in_a_field_that_was_never_updated_stay(tmp_path):
    rows = grid()
    rows["FIELD_ID"] = np.arange(60) // 30
    path = build(tmp_path / "set.ms", rows, fields=("a", "b"))
    first = (rows["FIELD_ID"] == 0)[:, None, None]
    original = column(path, SPECTRUM)
    run(path, field="a", factor=2)
    without_checksums(path)
    put(path, WEIGHT_SPECTRUM=column(path, SPECTRUM) * first)
    restore(path, DataSettings())
    assert np.array_equal(column(path, SPECTRUM), original * first)


def test_an_old_set_restores_after_its_output_was_written_again(path):
    original = column(path, SPECTRUM)
    run(path)
    without_checksums(path)
    run(path, factor=2, update_weights=False)
    restore(path, DataSettings())
    assert np.array_equal(column(path, SPECTRUM), original)


@pytest.mark.parametrize("manager", ["StandardStMan", "IncrementalStMan"])
def test_a_copy_of_some_rows_in_another_order_and_storage_restores(path, manager):
    before, rows = state(path), np.random.default_rng(1).permutation(24)[:15]
    run(path)
    copy = path.with_name("copy.ms")
    with look(path) as table, table.selectrows(rows.tolist()) as some:
        stored = {"TYPE": manager, "NAME": "All", "SPEC": {}, "COLUMNS": table.colnames()}
        some.copy(str(copy), deep=True, valuecopy=True, dminfo={"*1": stored}).close()
    assert restore(copy, DataSettings()) == ["FLAG", "WEIGHT", SPECTRUM]
    assert restore(copy, DataSettings()) == []
    for name in ("DATA", "FLAG", "WEIGHT", SPECTRUM):
        assert np.array_equal(column(copy, name), np.array(before[name])[rows])


def test_averaged_rows_are_left_as_they_are(path, caplog):
    run(path)
    with edit(path) as table:
        for name in [n for n in table.colnames() if n.endswith(("WEIGHT", SPECTRUM, "INTERVAL"))]:
            values = table.getcol(name)
            table.putcol(name, values[:12] + values[12:], 0, 12)
    with look(path) as table, table.selectrows(list(range(12))) as half:
        half.copy(str(path := path.with_name("averaged.ms")), deep=True).close()
    before = state(path)
    assert restore(path, DataSettings()) == []
    assert all(same_cells(state(path)[name], before[name]) for name in before)
    assert "averaged" in caplog.text


@pytest.mark.parametrize("first", ["updated", "without checksums", "not updated"])
def test_a_second_round_keeps_the_weights_that_were_set_between(path, first):
    original = column(path, SPECTRUM)
    run(path, update_weights=first != "not updated")
    if first == "without checksums":
        without_checksums(path)
    put(path, WEIGHT_SPECTRUM=np.where(on(path, 2), 0, column(path, SPECTRUM)))
    second = {"data_column": "OUT", "output_column": "NEXT", "factor": 2}
    assert run(path, stop=True, **second) == run(path, **second) == run(path, **second)
    assert np.array_equal(column(path, SPECTRUM), 8 * original * ~on(path, 2))
    assert np.array_equal(as_read(path, data_column="NEXT")[0], column(path, SPECTRUM))
    restore(path, DataSettings())
    assert np.array_equal(column(path, SPECTRUM), original * ~on(path, 2))


def test_weights_that_change_during_an_interruption_change_the_fingerprint(path):
    before = run(path, stop=True)
    put(path, WEIGHT_SPECTRUM=column(path, SPECTRUM) * ~on(path, 2))
    assert run(path) != before


@pytest.mark.parametrize("step", range(4))
def test_an_update_that_stops_after_any_step_can_be_resumed_or_undone(path, monkeypatch, step):
    original = column(path, SPECTRUM)
    run(path)
    put(path, WEIGHT_SPECTRUM=np.where(on(path, 2), 5, column(path, SPECTRUM)))
    theirs, update = np.where(on(path, 2), 5, original), saved_weights.update

    def stopped(parts, source, names, selected):
        steps = iter([selected] * step)
        update(parts, source, names, lambda: next(steps)())

    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(saved_weights, "update", stopped)
        run(path, factor=2)
    assert np.array_equal(as_read(path)[0], theirs)
    run(path, factor=2)
    assert np.array_equal(column(path, SPECTRUM), 2 * theirs)
    restore(path, DataSettings())
    assert np.array_equal(column(path, SPECTRUM), theirs)


def test_rows_that_another_program_refilled_lose_their_own_weights(path):
    original = column(path, SPECTRUM)
    run(path)
    put(path, OUT=np.where(on(path, 1), column(path, "DATA"), column(path, "OUT")))
    weights, _, warnings = as_read(path, data_column="OUT")
    assert np.array_equal(weights, np.where(on(path, 1), 1, 4) * original)
    assert "In 12 of 24 rows" in warnings


def test_a_row_that_a_flagger_has_since_flagged_whole_stays_flagged(path, caplog):
    with open_ms(path, writable=True) as ms:
        ms.create_flags("OUT", "run")
        for block in all_sheets(ms):
            flags = np.broadcast_to((np.arange(8) < 2)[:, None], (len(block.rows), 8, 4))
            ms.write(block, "STOCHCAL_FLAGGED_OUT", flags)
        ms.publish_flags("OUT")
    theirs = on(path, 1) | (np.arange(8) == 5)[:, None] & np.ones(4, bool)
    put(path, FLAG=column(path, "FLAG") & ~on(path, 3) | theirs)
    assert np.array_equal(as_read(path)[1], theirs)
    restore(path, DataSettings())
    assert np.array_equal(column(path, "FLAG"), theirs)
    assert f"{12 * 2 * 4} flags" in caplog.text and "run it again" in caplog.text


@pytest.mark.parametrize("again", [True, False])
def test_a_channel_or_time_that_was_flagged_on_every_baseline_stays_flagged(path, again):
    run(path, bad=0)
    first = (column(path, "TIME") == column(path, "TIME")[0])[:, None, None]
    theirs = first | (np.arange(8) == 5)[:, None] & np.ones(4, bool)
    put(path, FLAG=column(path, "FLAG") | theirs)
    assert np.array_equal(as_read(path)[1], theirs)
    if again:
        assert run(path, bad=1) == run(path, bad=0)
    restore(path, DataSettings())
    assert np.array_equal(column(path, "FLAG"), theirs)


def test_rounds_of_stochcal_alone_draw_no_warning(path, caplog):
    put(path, WEIGHT_SPECTRUM=column(path, SPECTRUM) * ~on(path, 3))
    run(path)
    run(path, bad=1, data_column="OUT", output_column="NEXT")
    assert not any(as_read(path, data_column=name)[2] for name in ("DATA", "OUT", "NEXT"))
    without_checksums(path)
    assert not any(as_read(path, data_column=name)[2] for name in ("DATA", "OUT", "NEXT"))
    assert restore(path, DataSettings()) and not caplog.text


@pytest.mark.parametrize("resume", [True, False])
def test_flags_that_a_killed_run_never_set_are_not_cleared(path, resume):
    run(path, bad=0, stop=True)
    put(path, FLAG=(theirs := column(path, "FLAG") | on(path, 0) & on(path, 1)))
    if resume:
        run(path, bad=0)
    restore(path, DataSettings())
    assert np.array_equal(column(path, "FLAG"), theirs)


def write(path, name, *, slots=4, finish=True, overwrite=False, **keywords):
    """Write −DATA in the first slots. True if the column was an unfinished one's, and intact."""
    with open_ms(path, writable=True) as ms:
        resumed = ms.create_output(name, overwrite=overwrite, owner="run", marked=keywords)
        for block in all_sheets(ms)[:slots]:
            ms.write(block, name, -ms.read(block, "DATA"))
        ms.flush()
        if finish:
            ms.release_output(name)
    return resumed


def test_a_frame_holds_only_while_the_values_do(path):
    def frame(path):
        settings = ApplySettings(data_column="OUT", parallactic_angle=True)
        with MeasurementSet(path, settings) as ms:
            return ms.polarisation_frame("OUT"), any("rewritten" in text for text in ms.warnings)

    write(path, "OUT", **{POLARISATION_FRAME: "sky"})
    with look(path) as table, table.selectrows(list(range(17, 3, -1))) as some:
        some.copy(str(path.with_name("some.ms")), deep=True).close()
    assert frame(path) == frame(path.with_name("some.ms")) == ("sky", False)
    put(path, OUT=np.where(on(path, 1), column(path, "DATA"), column(path, "OUT")))
    with pytest.raises(MeasurementSetError, match="only 12 of 24 rows"):
        frame(path)
    put(path, OUT=column(path, "DATA"))
    assert frame(path) == (None, True)
    without_checksums(path)
    assert frame(path) == ("sky", False)


@pytest.mark.parametrize("row", [0, 23])
def test_an_unfinished_column_that_another_program_wrote_is_not_taken_up(path, row):
    write(path, "OUT", slots=2, finish=False)
    assert write(path, "OUT", slots=3, finish=False)
    with edit(path) as table:
        table.putcell("OUT", row, table.getcell("DATA", row) * (row > 0))
    with pytest.raises(MeasurementSetError, match="another program has written"):
        write(path, "OUT")
    assert not write(path, "OUT", overwrite=True)


def test_a_column_that_is_replaced_is_not_read_but_what_was_written_is_checked(path, monkeypatch):
    write(path, "OUT")
    with monkeypatch.context() as patch:
        patch.delattr(unfinished, "_read")
        write(path, "OUT", slots=2, finish=False, overwrite=True)
    assert write(path, "OUT", slots=3, finish=False)
    with edit(path) as table:
        table.putcell("OUT", 0, 0 * table.getcell("DATA", 0))
    with pytest.raises(MeasurementSetError, match="another program has written"):
        write(path, "OUT")


def test_a_placeholder_that_another_program_filled_is_not_overwritten(tmp_path):
    second, _ = make(tmp_path, "part")
    write(tmp_path / "0.ms", "MODEL_DATA")
    put(second, MODEL_DATA=2 * column(second, "DATA"))
    with pytest.raises(MeasurementSetError, match="--overwrite"):
        write(second, "MODEL_DATA")


@pytest.mark.parametrize("place", ["", "SOURCE"])
def test_a_virtual_model_is_noticed_where_it_hides_the_column(path, place):
    def warned(**settings):
        with MeasurementSet(path, ApplySettings(**settings)) as ms:
            return any("delmod" in text for text in ms.warnings)

    tables.default_ms_subtable("SOURCE", str(path / "SOURCE")).close()
    for field in (1, 0):
        with edit(path, place) as table:
            table.putkeyword(f"definedmodel_field_{field}", "model_0")
        assert warned(output="model") == warned(model_column=["MODEL_DATA"]) == (field == 0)
    assert not warned(output="model", output_column="OTHER")
