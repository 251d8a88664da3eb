"""Agents, fusion services and embedded runs that are killed, frozen, or out of disk space.

STOCHCAL_TEST_SEEDS=N repeats the random kills with N seeds.
"""

import json
import os
import random
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest
from casacore.tables import table

from stochcal.errors import SolutionsError, StorageError, UnavailableError
from stochcal.rpc.clients.agent import RemoteAgent
from support.cluster import assert_same_output, assert_same_solutions, run, start_site
from support.services import STOCHCAL, eventually

pytestmark = pytest.mark.slow

SEEDS = range(int(os.environ.get("STOCHCAL_TEST_SEEDS", "1")))
SILENCE, PATIENCE = 1.5, 1.0


@pytest.fixture(scope="module")
def hasty(services, root):
    """A centre that gives up quickly."""
    fusion = ("--silence-seconds", SILENCE, "--patience-seconds", PATIENCE)
    site = start_site(services, "north", [root], agent=("--lease-seconds", 2), fusion=fusion)
    yield site
    for service in (site.fusion, *site.agents):
        service.kill()


def strike(rng, data, running):
    """Wait for a random moment: often one at which an MS is being changed."""
    writing = rng.random() < 0.6
    time.sleep(rng.uniform(0, 0.25))
    names = ("stochcal-journal-2", ".stochcal-new-HISTORY")
    marks = [path / name for path in data.ms for name in names]
    deadline = time.monotonic() + 2
    while writing and time.monotonic() < deadline and running():
        if any(mark.exists() for _ in range(200) for mark in marks):
            return


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("victim", ["agent", "fusion"])
def test_a_service_is_killed_at_random_moments(site, data, reference, victim, seed):
    rng, job = random.Random(f"{victim} {seed}"), site.submit(data)
    for least in (0, rng.randint(2, 11)):
        for status in site.client.watch(job):
            if (status.progress.done if status.progress else 0) >= least:
                break
        strike(rng, data, lambda: not site.client.status(job).ended)
        (site.fusion if victim == "fusion" else rng.choice(site.agents)).restart()
    site.client.wait(job)
    assert_same_output(data, reference)
    site.client.fetch(job, data.solutions)
    assert_same_solutions(data.solutions, reference.solutions)


def kill_embedded(data, after, pause=lambda process: None):
    """Kill a run once it has said that it solves, or has solved so many intervals."""
    cue = f"Solved {after} " if after else "Memory:"
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(data.command(), text=True, **pipes) as process:
        for line in process.stderr:
            if line.startswith(cue):
                pause(process)
                break
        process.kill()
    assert process.returncode in (0, -9)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_embedded_run_is_killed_at_random_moments(data, reference, seed):
    rng, manifests = random.Random(seed), "*.checkpoints/*manifest*"

    def finished():
        return data.solutions.exists() and not list(data.folder.glob(manifests))

    for after in (0, rng.randint(4, 11)):
        if not finished():
            kill_embedded(data, after, lambda p: strike(rng, data, lambda: p.poll() is None))
    if not finished():
        data.embedded()
    assert_same_output(data, reference)
    assert_same_solutions(data.solutions, reference.solutions)


def test_changed_settings_and_inputs_are_noticed(data, reference, tmp_path):
    kill_embedded(data, 2)
    with pytest.raises(SolutionsError, match="differs in --band-channels"):
        data.embedded(band_channels=2)
    sky = tmp_path / "sky.txt"
    sky.write_text(data.sky.read_text().replace("D1", "D2"))
    with pytest.raises(SolutionsError, match="differs in the sky model"):
        data.embedded(sky=sky)
    with table(str(data.ms[2]), readonly=False, ack=False) as ms:
        cell = ms.getcell("DATA", 777)
        ms.putcell("DATA", 777, cell + 1)
    with pytest.raises(SolutionsError, match=r"differs in the contents of .*sb2\.ms"):
        data.embedded()
    with table(str(data.ms[2]), readonly=False, ack=False) as ms:
        ms.putcell("DATA", 777, cell)
    assert data.embedded(overwrite=True).resumed == 0
    assert_same_output(data, reference)


def test_a_removed_column_is_written_again_even_if_that_is_interrupted(
    data, reference, monkeypatch
):
    kill_embedded(data, 2)
    with table(str(data.ms[1]), readonly=False, ack=False) as ms:
        ms.removecols("RESIDUAL_DATA")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("stochcal.roles.fusion.plain.solver.PlainSolver.write", interrupt)
        data.embedded()
    assert data.embedded().resumed >= 2
    assert_same_output(data, reference)


def test_a_frozen_agent_fails_the_job_by_name_and_the_job_resumes(hasty, data, reference):
    job = hasty.submit(data)
    hasty.await_progress(job)
    with hasty.agents[0].frozen():
        with pytest.raises(UnavailableError, match=r"Agent north-0.*Gave up after 1 s"):
            hasty.client.wait(job)
        hasty.client.resume(job)
        with pytest.raises(UnavailableError, match="which agent north-0 had"):
            hasty.client.wait(job)
    hasty.client.resume(job)
    assert hasty.client.wait(job).resumed >= 1
    assert_same_output(data, reference)


def test_a_long_call_is_not_taken_for_silence(hasty, data):
    with table(str(data.ms[0]), readonly=False, ack=False, lockoptions="permanent"):
        job = hasty.submit(data, "sb0.ms", lock_timeout=60, interval_slots=24)
        time.sleep(2 * SILENCE + PATIENCE)  # The agent spends it inside one call.
        assert hasty.client.status(job).state == "running"
    hasty.client.wait(job)


def test_an_agent_unlocks_the_sets_of_a_fusion_that_has_gone(services, hasty, data, reference):
    other = RemoteAgent("it", hasty.agents[0].address, services.credentials("fusion", "north"))

    def taken_over():  # Asking does not prolong the old job's lease.
        with suppress(UnavailableError):
            return other.open("next", [f"{data.name}/sb1.ms"], data.settings(), None)

    job = hasty.submit(data)
    hasty.await_progress(job)
    with hasty.fusion.frozen():
        with pytest.raises(RuntimeError, match="lock"):
            table(str(data.ms[0]), readonly=False, ack=False, lockoptions="permanent")
        eventually(taken_over)
        other.close("next", ())
        assert hasty.agents[0].logged(f"Freed job {job}")
        table(str(data.ms[0]), readonly=False, ack=False, lockoptions="permanent").close()
    hasty.client.wait(job)
    assert_same_output(data, reference)


def test_sigterm_stops_services_cleanly_and_the_job_goes_on_with_fewer_agents(
    services, root, data, reference
):
    site = start_site(services, "north", [root, root])
    job = site.submit(data)
    site.await_progress(job)
    assert site.agents[1].stop() == 0
    assert site.client.status(job).state == "running"
    assert site.fusion.stop() == 0
    assert site.agents[0].stop() == 0
    site = start_site(services, "north", [root], state=site.state)
    assert site.client.wait(job).resumed >= 1
    assert_same_output(data, reference)
    site.client.fetch(job, data.solutions)
    assert_same_solutions(data.solutions, reference.solutions)

    site.fusion.stop()
    record = site.state / "jobs" / job / "job.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 2}))
    options = ("--certs", site.fusion.certs, "--state-dir", site.state, "--listen", "127.0.0.1:0")
    refused = run(*STOCHCAL, "fusion", "--agent", site.agents[0].address, *options)
    assert refused.returncode == 2
    assert "has format 2" in refused.stderr
    site.agents[0].stop()


@contextmanager
def small_disk(folder):
    """A real file system of 32 MB. Gives a function that leaves only so many bytes free."""
    folder.mkdir()
    if run("mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", folder).returncode:
        pytest.skip("Mounting a small file system needs root")

    def leave(free):
        (folder / "ballast").write_bytes(b"")
        if free is not None:
            (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free - free))

    try:
        yield leave
    finally:
        run("umount", "--lazy", folder)


def test_a_full_disk_under_an_embedded_run(pristine, reference, tmp_path):
    with small_disk(tmp_path / "disk") as leave:
        data = pristine.copy(tmp_path / "disk/obs")
        leave(0)
        full = run(*data.command())
        assert full.returncode == 1
        assert "No space left on device" in full.stderr
        assert "Traceback" not in full.stderr
        failures = 0
        for free in (500_000, 40_000, 40_000, 100_000) * 4:  # It fills at ever later steps.
            leave(free)
            try:
                data.embedded()
                break
            except StorageError as error:
                assert "space" in str(error)
                failures += 1
        else:
            leave(None)
            data.embedded()
        assert failures >= 3
        assert_same_output(data, reference)


def test_a_full_disk_under_an_agent_and_then_under_the_fusion(
    services, pristine, reference, tmp_path
):
    with small_disk(tmp_path / "root") as for_data, small_disk(tmp_path / "state") as for_state:
        data = pristine.copy(tmp_path / "root/obs")
        site = start_site(services, "north", [tmp_path / "root"], state=tmp_path / "state")
        for_data(500_000)
        job = site.submit(data)
        with pytest.raises(StorageError, match=r"Agent north-0.*No space left on device"):
            site.client.wait(job)
        for_data(None)
        for_state(50_000)
        site.client.resume(job)
        with pytest.raises(StorageError, match=r"checkpoints.*No space left on device"):
            site.client.wait(job)
        for_state(None)
        site.client.resume(job)
        assert site.client.wait(job).resumed >= 1
        assert_same_output(data, reference)
        for service in (site.fusion, *site.agents):
            service.stop()
