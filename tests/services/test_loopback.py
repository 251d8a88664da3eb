"""`calibrate --transport grpc`."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

from stochcal.solutions.h5parm import read_solutions
from support.cluster import assert_same_output, assert_same_solutions, run
from support.services import STOCHCAL, eventually

pytestmark = pytest.mark.slow

GRPC = ("--transport", "grpc", "--centres", 2)


def children(parent):
    tasks = Path(f"/proc/{parent}/task")
    return [int(pid) for file in tasks.glob("*/children") for pid in file.read_text().split()]


def alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def test_a_killed_run_leaves_no_process_and_resumes_to_the_embedded_result(data, federated):
    before = set(os.listdir(data.folder))  # noqa: PTH208
    with subprocess.Popen(data.command(*GRPC), stderr=subprocess.PIPE, text=True) as process:
        try:
            solved = (line.split()[1] for line in process.stderr if line.startswith("Solved"))
            assert any(int(count) >= 3 for count in solved)
            started = children(process.pid)
        finally:
            process.kill()
    assert len(started) == 5
    eventually(lambda: not any(map(alive, started)))

    changed = run(*data.command(*GRPC, "--rho", 2))
    assert changed.returncode == 2
    assert "differs in --rho" in changed.stderr

    done = run(*data.command(*GRPC))
    assert done.returncode == 0, done.stderr
    assert "of them from checkpoints" in done.stdout
    assert abs(data.score() - federated.score()) < 0.05
    assert_same_output(data, federated)
    assert {path.name for path in data.folder.iterdir()} == before | {data.solutions.name}

    found, wanted = read_solutions(data.solutions), read_solutions(federated.solutions)
    np.testing.assert_allclose(found.jones, wanted.jones, atol=1e-2)  # in the same gauge too
    assert found.provenance.keys() == wanted.provenance.keys()
    counts = [
        json.loads(solutions.provenance["summary"])["counts"] for solutions in (found, wanted)
    ]
    assert counts[0]["written"] == counts[1]["written"]
    for name in ("centre", "interval", "step"):
        np.testing.assert_array_equal(found.trace[name], wanted.trace[name])


def test_centres_with_other_stations_times_and_flags_are_solved_as_embedded(data, tmp_path):
    for path in data.ms[2:]:  # The upper centre starts three slots late, without one station.
        whole = path.rename(tmp_path / path.name)
        with table(str(whole), ack=False) as ms:
            late = ms.getcol("TIME") >= np.unique(ms.getcol("TIME"))[3]
            rows = np.flatnonzero(late & (ms.getcol("ANTENNA2") != 11))
            with ms.selectrows(rows) as part:
                part.copy(str(path), deep=True).close()
    with table(str(data.ms[3]), ack=False, readonly=False) as ms:
        ms.putcol("FLAG", np.ones_like(ms.getcol("FLAG")))
    twin = data.copy(tmp_path / "twin")
    twin.embedded(centres=3, averaging="plain")
    done = run(*data.command(*GRPC, "--centres", 3, "--averaging", "plain"))
    assert done.returncode == 0, done.stderr
    assert_same_output(data, twin)
    assert_same_solutions(data.solutions, twin.solutions)


def test_what_one_centre_must_refuse_stops_all_before_any_has_written(data):
    assert run(*data.command()[:4], data.ms[3], "--sky", data.sky).returncode == 0
    refused = run(*data.command(*GRPC))
    assert refused.returncode == 2
    assert refused.stderr == run(*data.command("--centres", 2)).stderr
    with table(str(data.ms[0]), ack=False) as ms:
        assert "RESIDUAL_DATA" not in ms.colnames()
    assert not list(data.folder.glob("*.checkpoints"))


@pytest.mark.qualify
@pytest.mark.timeout(900)
def test_sites_that_ran_alone_federate_by_repeating_their_commands(services, data, federated):
    members = ("--member=deep/north", "--member=deep/south")
    hub = services.start("aggregator", *members, "--patience-seconds", 2)
    before = {path.name for path in data.folder.iterdir()}

    def site(centre, federation="deep"):
        sets = data.ms[:2] if centre == "north" else data.ms[2:]
        link = ("--aggregator", hub.address, "--certs", services.certs("fusion", centre))
        words = ("--sky", data.sky, "--interval-slots", 2, "--transport", "grpc", "--run", "one")
        command = (*STOCHCAL, "calibrate", *sets, *words, *link, "--federation", federation)
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=400)

    assert site("north", "misspelt").returncode == 2
    assert {path.name for path in data.folder.iterdir()} == before
    alone = site("north")
    assert alone.returncode == 0, alone.stderr
    assert "repeat this command" in alone.stdout

    hub.stop()
    hub = services.start("aggregator", *members)
    with ThreadPoolExecutor(2) as pool:
        for done in pool.map(site, ("north", "south")):
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stdout
    assert_same_output(data, federated)
    assert not list(data.folder.glob("*.checkpoints"))
    hub.stop()
