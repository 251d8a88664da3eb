"""Budgets, dry runs, locks and restarts."""

import os
import re
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from stochcal.config.quantities import parse_bytes
from stochcal.ms import marks
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.tables import cells
from stochcal.roles.fusion.plain.solver import PlainSolver
from support import ms_builder as builder
from support.inputs import CODES, calibrate, command, error, observe, stored
from support.pipeline import digest, mismatch


def memory_of(text):
    return [parse_bytes(n) for n in re.search(r"Memory: (.*) of a budget of (.*?),", text).groups()]


def test_a_dry_run_changes_nothing(part, store, sky, tmp_path):
    ms, before = store(part), digest(tmp_path)
    names = sorted(tmp_path.rglob("*"))
    status, text = command("calibrate", ms, "--sky", sky, "--dry-run", "--interval-slots", 3)
    assert (status, digest(tmp_path), sorted(tmp_path.rglob("*"))) == (0, before, names)
    for words in ("Intervals: 4", "Bands: 2", "Mini-batches:", "Memory:", " Jy"):
        assert words in text


@pytest.mark.parametrize("shuffled", [False, True])
def test_every_budget_is_kept_or_refused(tmp_path, store, shuffled):
    sky, (part,) = observe(tmp_path / "made", channels=30)
    part = part.take(np.random.default_rng(0).permutation(450)) if shuffled else part
    ms, options = store(part), ("--sky", sky, "--threads", 1, "--band-channels", 12, "--overwrite")
    status, text = command("calibrate", ms, *options, "--memory", "10kB")
    assert status == 2
    fitting, widths = parse_bytes(re.search(r"Use --memory (.*?),", text)[1]), []
    for share in (4, 1, 0.7, 0.45):
        result = calibrate([ms], *options, "--memory", f"{int(fitting * share)}B")
        needed, budget = memory_of(result.text)
        assert needed <= budget
        assert error(part, result.residual) < 0.003
        widths.append(int(re.search(r"× (\d+) channel", result.text)[1]))
    assert widths[:2] == [30, 30]
    assert widths[-1] < 12


def test_memory_does_not_follow_the_interval(tmp_path, store):
    sky, (part,) = observe(tmp_path / "made", slots=80, gain_slots=80, channels=32)
    words = ("calibrate", store(part), "--sky", sky, "--memory", "1MB", "--overwrite")
    assert command(*words, "--interval-slots", 80)[0] == 0  # Loads the kernels.
    tracemalloc.start()
    try:
        assert command(*words, "--interval-slots", 80)[0] == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e6 < part["DATA"].nbytes


def test_reading_ahead_counts_and_follows_the_mini_batches(tmp_path, store, monkeypatch):
    sky, (part,) = observe(tmp_path / "made", slots=60, gain_slots=60)
    options = ("--sky", sky, "--interval-slots", 60, "--batch-slots", 6, "--threads", 1)
    options += ("--memory", "1MB", "--solutions-only")
    plain = command("calibrate", store(part), *options, "--dry-run")[1]
    ms = store(part.take(np.lexsort((part["ANTENNA2"], part["ANTENNA1"]))))
    fetched, used, get, read = [], [], cells.Cells.get, MeasurementSet.read_weights
    monkeypatch.setattr(
        cells.Cells, "get", lambda *given: fetched.append(get(*given)) or fetched[-1]
    )
    monkeypatch.setattr(MeasurementSet, "read_weights", lambda *g: used.append(45) or read(*g))
    status, text = command("calibrate", ms, *options)
    assert status == 0
    assert memory_of(plain)[0] < memory_of(text)[0] <= 1e6
    rows = [len(values) for values in fetched if values.dtype == np.float32]
    assert len(rows) < len(used) / 4
    assert sum(rows) < 2 * sum(used)


def test_read_only(part, store, sky, refused, monkeypatch):
    ms, access = store(part), os.access
    monkeypatch.setattr(  # Permissions do not bind the superuser.
        os, "access", lambda p, m, **k: access(p, m, **k) and not (m & os.W_OK and ".ms" in str(p))
    )
    assert "--solutions-only" in refused([ms])
    before = digest(ms)
    status, text = command("calibrate", ms, "--sky", sky, "--solutions-only")
    assert (status, digest(ms)) == (0, before)
    assert "Solutions: 20 good" in text


def test_a_locked_set_among_free_ones(subbands, store, solve, refused):
    sets = [store(subband) for subband in subbands[:2]]
    holder = (
        "import sys; from casacore.tables import table\n"
        "t = table(sys.argv[1], readonly=False, lockoptions='permanent', ack=False)\n"
        "print(flush=True); sys.stdin.read()"
    )
    words = [sys.executable, "-c", holder, sets[1]]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert re.search(r"1\.ms.*lock", refused(sets, "--lock-timeout", 0.1))
    assert not solve(sets).bad.any()


def test_mistakes_are_told_the_real_names(part, subbands, store, refused):
    ms = store(part)
    assert "SIGNAL" in refused([ms], "--data-column", "TYPO")
    assert "SIGNAL" in refused([ms], "--model-column", "TYPO")
    assert "D0" in refused([ms], "--direction", "TYPO")
    assert "--interval-slots" in refused([ms], "--interval-slot", 3)
    assert "never overwritten" in refused([ms], "--output-column", "DATA", "--overwrite")
    assert "twice" in refused([ms, ms])
    assert "--uv-max" in refused([ms], "--uv-min", "2km", "--uv-max", "1km")
    other = subbands[1]
    assert "circular" in refused([ms, store(replace(other, corr_types=CODES["circular"]))])
    assert "baseline" in refused([store(part.take(part["ANTENNA2"] == 1))])


def test_a_second_run_replaces_nothing_unasked(part, store, solve, refused):
    solve([ms := store(part)])
    assert "--overwrite" in refused([ms])
    assert "--overwrite" in refused([ms], "--solutions-only", "--solutions", ms.with_suffix(".h5"))
    assert solve([ms], "--overwrite", "--interval-slots", 2).bad.shape[0] == 5


@pytest.fixture
def crash(monkeypatch):
    """Run a command until it is about to write an interval."""

    def run(interval, *words):
        def write(self, at, jones):
            if at == interval:
                raise KeyboardInterrupt
            return real(self, at, jones)

        real = PlainSolver.write
        with monkeypatch.context() as patch:
            patch.setattr(PlainSolver, "write", write)
            assert command(*words)[0] == 130

    return run


@pytest.mark.parametrize("again", [None, "killed", "restarted"])
def test_output_lost_in_a_power_cut_is_written_again(
    part, store, solve, sky, crash, monkeypatch, again
):
    expected, ms = solve(part, "--interval-slots", 2), store(part)
    words = ("calibrate", ms, "--sky", sky, "--interval-slots", 2)

    def power_cut(boot):
        with builder.edit(ms) as table:
            table.putcol("RESIDUAL_DATA", 0 * part["DATA"])
        monkeypatch.setattr(marks, "boot_id", lambda: boot)

    crash(3, *words)
    power_cut("second")
    if again:
        crash(1, *words)
    if again == "restarted":
        power_cut("third")
    status, text = command(*words)
    assert status == 0
    assert "3 of them from checkpoints" in text
    assert mismatch(stored(ms)[0], expected.residual) < 1e-3
    with builder.look(ms) as table:
        assert not table.colkeywordnames("RESIDUAL_DATA")


def test_a_changed_model_column_is_not_resumed(part, store, crash):
    ms = store(part.put(MODEL=part["SIGNAL"]))
    words = ("calibrate", ms, "--model-column", "MODEL", "--interval-slots", 5)
    crash(1, *words)
    with builder.edit(ms) as table:
        table.putcol("MODEL", 2 * part["SIGNAL"])
    status, text = command(*words)
    assert status == 2
    assert "differs in the contents of" in text
