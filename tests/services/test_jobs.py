"""The job API, through the client, the command line and the examples."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from stochcal.errors import CancelledError, MeasurementSetError, SettingsError, SolutionsError
from stochcal.solutions.h5parm import read_solutions
from support.cluster import assert_same_output, assert_same_solutions, run, start_site

pytestmark = pytest.mark.slow

PROJECT = Path(__file__).parents[2]


def test_agents_on_one_volume_share_the_sets_and_match_an_embedded_run(site, data, reference):
    before = site.fusion.metric("stochcal_fusion_visibilities_total")
    summary = site.client.wait(site.submit(data))
    owners = site.client.status(data.name).owners
    assert [owners[name] for name in sorted(owners)] == ["north-0", "north-1"] * 2
    assert abs(data.score() - reference.score()) < 0.05
    assert_same_output(data, reference)
    site.client.fetch(data.name, data.solutions)
    assert_same_solutions(data.solutions, reference.solutions)

    solved = site.fusion.metric("stochcal_fusion_visibilities_total") - before
    assert solved == summary.counts["visibilities"] == 66 * 24 * 8 * 4
    assert site.fusion.metric("stochcal_fusion_residual", kind="primal") > 0
    assert site.fusion.metric("stochcal_link_bytes_total", peer="agent", direction="sent") > 0
    assert all(agent.metric("stochcal_agent_visibilities_total") for agent in site.agents)


def test_agents_with_volumes_of_their_own_match_too(services, pristine, reference, tmp_path):
    data = pristine.copy(tmp_path / "obs")
    homes = {path: tmp_path / ("one" if path.name == "sb2.ms" else "three") for path in data.ms}
    for path, home in homes.items():
        home.mkdir(exist_ok=True)
        path.rename(home / path.name)
    site = start_site(services, "north", sorted(set(homes.values())))
    site.client.wait(site.client.submit([], data.settings(), min_agents=2).id)
    for path, home in homes.items():
        (home / path.name).rename(path)
    assert abs(data.score() - reference.score()) < 0.05
    assert_same_output(data, reference)

    for path, home in zip(data.ms[:2], sorted(set(homes.values())), strict=True):
        shutil.copytree(path, home / "same.ms")
    with pytest.raises(MeasurementSetError, match=r"north-0.*north-1.*different MSs"):
        site.client.wait(site.client.submit(["same.ms"], data.settings()).id)
    assert [process.stop() for process in (site.fusion, *site.agents)] == [0, 0, 0]


def test_submitting_twice_runs_once_and_another_job_cannot_take_the_id(site, data):
    job = site.submit(data, "sb0.ms")
    assert site.submit(data, "sb0.ms") == job
    summary = site.client.wait(job)
    site.submit(data, "sb0.ms")
    assert site.client.status(job).summary == summary
    with pytest.raises(SettingsError, match="Choose another id"):
        site.submit(data, "sb1.ms")
    site.client.remove(job)
    assert job not in [job.id for job in site.client.jobs()]
    assert not (site.state / "jobs" / job).exists()


def test_jobs_queue_and_a_cancelled_one_resumes_unless_it_was_changed(site, data, reference):
    client, job = site.client, site.submit(data)
    site.await_progress(job)
    with site.agents[0].frozen():
        waiting = site.submit(data, id=f"{job}-next")
        assert client.status(waiting).state == "queued"
        assert client.cancel(waiting).state == "cancelled"
        with pytest.raises(SettingsError, match="once it is done"):
            client.fetch(job, data.solutions)
        with pytest.raises(SettingsError, match="Cancel it first"):
            client.remove(job)
        client.cancel(job)
    with pytest.raises(CancelledError):
        client.wait(job)
    assert not data.solutions.exists()

    with pytest.raises(SolutionsError, match="differs in --rho"):
        client.wait(site.submit(data, rho=3))
    assert client.wait(site.submit(data)).resumed >= 1
    assert_same_output(data, reference)


def test_a_job_may_lower_an_agents_limits_but_not_raise_them(site, data):
    for name, memory, budget in (("low", "50MB", 50e6), ("high", "900GB", 200e6)):
        job = f"{data.name}-{name}"
        changes = {"memory": memory, "threads": 64, "solutions_only": True, "interval_slots": 24}
        site.client.wait(site.submit(data, "sb0.ms", id=job, **changes))
        (opened,) = (record for record in site.agents[0].logged("Opened") if record["job"] == job)
        assert (opened["budget_bytes"], opened["threads"]) == (budget, 2)
    assert "RESIDUAL_DATA" not in data.columns()


def test_large_initial_solutions_travel_with_the_job(site, data, pristine, reference, tmp_path):
    initial = Path(shutil.copy(reference.solutions, tmp_path / "initial.h5"))
    with h5py.File(initial, "r+") as file:
        file["sol000/padding"] = np.ones(20 * 2**20, np.uint8)
    twin = pristine.copy(tmp_path / "twin")
    twin.embedded(initial_solutions=initial)
    job = site.submit(data, initial_solutions=initial)
    initial.unlink()
    site.client.wait(job)
    assert_same_output(data, twin)
    site.client.fetch(job, data.solutions)
    assert "initial-solutions" in read_solutions(data.solutions).provenance["settings"]


def test_the_command_line(site, data, reference):
    submit = ("submit", f"{data.name}/*.ms", "--sky", data.sky, "--interval-slots", 2)
    submit += ("--id", data.name, "--agents", 2, "--wait", "--solutions", data.solutions)
    for _ in range(2):  # as when Kubernetes starts a Job's pod again
        done = site.job(*submit)
        assert done.returncode == 0, done.stderr
        assert done.stdout.startswith(f"{data.name}\nCalibrated 12 interval(s)")
    assert_same_solutions(data.solutions, reference.solutions)

    last = json.loads(site.job("list", "--json").stdout.splitlines()[-1])
    assert (last["id"], last["state"], last["done"]) == (data.name, "done", 12)
    copy = data.folder / "copy.h5"
    assert site.job("fetch", data.name, copy).returncode == 0
    assert copy.read_bytes() == data.solutions.read_bytes()

    again = site.submit(data, id=f"{data.name}-again")
    refused = site.job("watch", again)
    assert refused.returncode == 2
    assert "already has a column RESIDUAL_DATA" in refused.stderr
    assert site.job("cancel", again).stdout == f"Job {again} is failed.\n"


def test_the_example_with_the_typed_client(site, data):
    link = (site.fusion.address, site.client_certs)
    script = PROJECT / "examples/client_submit.py"
    done = run(sys.executable, script, *link, data.sky, data.solutions, f"{data.name}/*")
    assert done.returncode == 0, done.stderr
    assert read_solutions(data.solutions).axes.shape[:2] == (3, 8)


def test_the_example_with_generated_stubs_only(site, data, tmp_path):
    outputs = (f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}")
    protos = f"--proto_path={PROJECT / 'proto/stochcal/v1'}"
    made = run(sys.executable, "-m", "grpc_tools.protoc", protos, *outputs, "fusion.proto")
    assert made.returncode == 0, made.stderr
    (tmp_path / "stochcal.py").write_text("raise ImportError('The example must not need this.')")
    script = PROJECT / "examples/client_stubs.py"
    words = (site.fusion.address, "north", site.client_certs, data.sky, data.solutions)
    subprocess.run(
        [sys.executable, script, *words, f"{data.name}/*"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        check=True,
        timeout=120,
    )
    assert read_solutions(data.solutions).axes.shape[:2] == (3, 8)
