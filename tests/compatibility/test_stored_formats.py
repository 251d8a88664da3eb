"""What a release stored opens whole, and a run that it left unfinished goes on."""

import json
import tarfile
import tomllib

import numpy as np
import pytest
from casacore.tables import table

import stochcal
from compatibility import fake_engine
from compatibility.archives import (
    INTERVALS,
    assert_reads_as_recorded,
    assert_same_residual,
    calibration,
    column,
    sets_in,
    unpack,
)
from compatibility.record import SOLUTIONS
from compatibility.versions import CURRENT, FIRST
from stochcal.simulate import Observation, score
from stochcal_cli.main import main

RECORDED = 2  # intervals of an interrupted run
RESUMED = f"{RECORDED} of them from checkpoints"


def marks(folder):
    """The keywords that call a residual column unfinished."""
    names = set()
    for path in sets_in(folder):
        with table(str(path), ack=False) as ms:
            names.update(ms.colkeywordnames("RESIDUAL_DATA"))
    return {name for name in names if name.startswith("STOCHCAL_UNFINISHED")}


def history(path):
    with table(str(path / "HISTORY"), ack=False) as rows:
        return [row["MESSAGE"] for row in rows]


@pytest.mark.parametrize("name", ["solutions", *SOLUTIONS])
def test_an_h5parm_reads_as_the_release_read_it(finished, name):
    assert_reads_as_recorded(finished / f"{name}.h5")


def test_a_new_h5parm_has_the_released_provenance_and_trace(release, finished, tmp_path):
    folder = unpack(release, "finished", tmp_path)
    assert main(calibration(folder, "--overwrite")) == 0
    new, old = (stochcal.read_solutions(run / "solutions.h5") for run in (folder, finished))
    assert set(old.provenance) <= set(new.provenance) and set(old.trace) <= set(new.trace)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("RESIDUAL_DATA", {}),
        ("CORRECTED_DATA", {"output": "corrected-data", "correct_towards": "D0"}),
    ],
)
def test_applying_an_h5parm_gives_the_released_column(release, tmp_path, name, options):
    folder = unpack(release, "finished", tmp_path)
    files = {"solutions": folder / "solutions.h5", "sky": folder / "sky.txt"}
    stochcal.apply(sets_in(folder), output_column="AGAIN", **files, **options)
    np.testing.assert_allclose(column(folder, "AGAIN"), column(folder, name), atol=1e-4)


@pytest.mark.parametrize("config", ["options.toml", "solutions.h5"])
def test_stored_options_repeat_the_run(release, finished, tmp_path, config):
    folder = unpack(release, "finished", tmp_path)
    words = [*sets_in(folder), "--config", folder / config, "--overwrite"]
    if config.endswith(".h5"):  # Its paths are absolute.
        words += ["--sky", folder / "sky.txt", "--solutions", folder / "solutions.h5"]
    assert main(["calibrate", *map(str, words)]) == 0
    used = tomllib.loads(stochcal.read_solutions(folder / "solutions.h5").provenance["settings"])
    stored = tomllib.loads((folder / "options.toml").read_text())
    differing = {name for name, value in stored.items() if used[name] != value}
    assert differing - {"version"} == {"sky", "solutions", "overwrite"}
    assert_same_residual(column(folder), column(finished))


def test_simulation_json_gives_the_same_truth(finished):
    stored = json.loads((finished / "simulation.json").read_text())["scenario"]
    assert stored.items() <= Observation.open(finished).scenario.model_dump(mode="json").items()
    assert score(finished) == pytest.approx(float((finished / "score.txt").read_text()), abs=1e-3)


@pytest.mark.parametrize("rebooted", [False, True])
def test_an_interrupted_run_resumes(release, finished, tmp_path, capsys, rebooted):
    folder = unpack(release, "interrupted", tmp_path, rebooted=rebooted)
    assert len(marks(folder)) == 2
    assert main(calibration(folder)) == 0
    assert RESUMED in capsys.readouterr().out
    found, wanted = (stochcal.read_solutions(run / "solutions.h5") for run in (folder, finished))
    np.testing.assert_array_equal(found.jones[:RECORDED], wanted.jones[:RECORDED])
    assert len(found.jones) == INTERVALS
    assert_same_residual(column(folder), column(finished))
    np.testing.assert_array_equal(column(folder, "DATA"), column(finished, "DATA"))
    assert not marks(folder) and not (folder / "solutions.h5.checkpoints").exists()


def test_an_interrupted_run_is_kept_from_other_settings(release, tmp_path, capsys):
    folder = unpack(release, "interrupted", tmp_path)
    assert main(calibration(folder, "--rho", 2)) == 2
    assert "--rho" in capsys.readouterr().err
    assert main(calibration(folder, "--solutions", folder / "other.h5")) == 2
    assert "unfinished" in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_run_over_grpc_resumes(release, finished, tmp_path):
    folder = unpack(release, "interrupted-grpc", tmp_path)
    assert RESUMED in CURRENT.run(*calibration(folder, "--transport", "grpc", "--centres", 2))
    assert_same_residual(column(folder), column(finished))
    assert not marks(folder)


def test_a_journal_gives_back_a_half_removed_column(tmp_path):
    folder = unpack(FIRST, "journal-column", tmp_path)
    (ms,) = sets_in(folder)
    journal = ms / "stochcal-journal-1"
    lost = [file.name for file in journal.iterdir() if not (ms / file.name).exists()]
    assert lost
    assert main(calibration(folder, "--solutions-only", "--overwrite")) == 0
    assert all((ms / name).exists() for name in lost)
    assert score(folder) < -25
    assert main(calibration(folder, "--overwrite")) == 0
    assert score(folder) < -25 and not journal.exists()


def test_a_journal_gives_back_the_history(tmp_path, capsys):
    folder = unpack(FIRST, "journal-history", tmp_path)
    (ms,) = sets_in(folder)
    before = history(ms / "stochcal-journal-1")
    assert not (ms / "HISTORY").exists()
    assert main(calibration(folder)) == 0
    assert f"{INTERVALS} of them from checkpoints" in capsys.readouterr().out
    *kept, added = history(ms)
    assert kept == before and "calibrate" in added
    assert score(folder) < -25 and not marks(folder)


def test_a_cluster_is_shown_removed_and_started_on_the_same_folders(release, tmp_path, capsys):
    folder = unpack(release, "cluster", tmp_path)
    engine = folder / "containers.json"
    released = json.loads(engine.read_text())
    assert fake_engine.run(engine, "cluster", "status", "--json") == 0
    shown, wanted = capsys.readouterr().out, (folder / "status.json").read_text()
    for new, old in zip(shown.splitlines(), wanted.splitlines(), strict=True):
        assert json.loads(old).items() <= json.loads(new).items()

    assert fake_engine.run(engine, "cluster", "down") == 0
    assert json.loads(engine.read_text()) == {}
    options = ("--centres", 2, "--state-dir", folder / "state", "--memory", "1GB", "--threads", 2)
    assert fake_engine.run(engine, "cluster", "up", folder, *options) == 0
    started = json.loads(engine.read_text())
    for name, container in released.items():
        for part in ("mounts", "environment"):
            assert container[part].items() <= started[name][part].items()


def test_the_records_hold_no_key_and_no_path_of_a_checkout(release):
    archives = sorted(release.records.glob("*.tar.xz"))
    assert archives
    for archive in archives:
        with tarfile.open(archive) as tar:
            for member in filter(tarfile.TarInfo.isfile, tar):
                content = tar.extractfile(member).read().replace(bytes(release.home), b"")
                for text in (b"PRIVATE KEY", b"/tmp/", b"/home/", b"/build/", b"site-packages"):
                    assert text not in content, member.name
