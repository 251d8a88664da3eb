"""Today's services take over the state folder and the members file of the released ones."""

import json
import math
import shutil
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import stochcal
from compatibility import surface
from compatibility.archives import INTERVALS, OPTIONS, assert_same_residual, column, unpack
from compatibility.record import NOISE
from compatibility.versions import CURRENT, LATER, SECONDS
from stochcal.client import Client, Settings
from stochcal.simulate import score
from stochcal_cli.main import main


@pytest.fixture(scope="module")
def centre(release, tmp_path_factory, finished):
    """Its jobs were `done`, `failed`, `running`, `cancelled` and `queued`, and are so named.

    Later releases also left a federated `chain` in the queue, on a sky of flux lists.
    """
    home = tmp_path_factory.mktemp("centre")
    folder, certs = unpack(release, "fusion", home), home / "certs"
    record = folder / "state" / "runs.json"
    places = json.loads(record.read_text())["jobs"] if release in LATER else []
    assert main(["certs", "init", str(certs), "--centre", "north"]) == 0
    with ExitStack() as stack:

        def serve(role, holder, *options):
            return stack.enter_context(CURRENT.serve(role, "--certs", certs / holder, *options))

        members = home / "federations.toml"
        deep = '[federations.deep]\nmembers = ["north"]\n'  # as given to the release by --member
        members.write_text((finished / members.name).read_text() + deep)
        shutil.copy(finished / "solutions.h5", home)
        aggregator = serve("aggregator", "aggregator", "--federations", members)
        agent = serve("agent", "north-agent", "--data-root", folder, "--name", "agent")
        fusion = serve(
            *("fusion", "north-fusion", "--agent", agent.address, "--state-dir", folder / "state"),
            *("--aggregator", aggregator.address, "--silence-seconds", SECONDS),
        )
        link = ["--fusion", fusion.address, "--certs", str(certs / "north-client")]
        with Client(fusion.address, certs / "north-client") as client:
            services = {"agent": agent, "fusion": fusion, "aggregator": aggregator}
            yield SimpleNamespace(
                folder=folder, client=client, link=link, places=places, services=services
            )


def test_ended_jobs_are_listed_as_they_were(centre, capsys):
    assert main(["job", "list", "--json", *centre.link]) == 0
    shown = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    stored = [json.loads(line) for line in (centre.folder / "jobs.json").read_text().splitlines()]
    assert [job["id"] for job in shown] == [job["id"] for job in stored]
    assert [job["id"] for job in shown[:5]] == ["done", "failed", "running", "cancelled", "queued"]
    assert [surface.breaks(stored[n], shown[n]) for n in (0, 1)] == [[], []]
    assert isinstance(centre.client.status("failed").error, stochcal.InputError)


def test_the_running_job_goes_on_from_its_checkpoints(centre, finished):
    summary = centre.client.wait("running")
    assert (summary.resumed, summary.intervals) == (2, INTERVALS)
    assert_same_residual(column(centre.folder), column(finished))


def test_queued_and_cancelled_jobs_run_with_their_settings(release, centre, tmp_path):
    centre.client.resume("cancelled")
    for job, gains in (("queued", "diagonal"), ("cancelled", "full")):
        centre.client.wait(job)
        centre.client.fetch(job, tmp_path / job)
        read = stochcal.read_solutions(tmp_path / job)
        assert (read.axes.gains, len(read.jones)) == (gains, INTERVALS)
    if release in LATER:
        assert centre.client.wait("chain").intervals == INTERVALS
        assert score(centre.folder, "CHAIN") < 20 * math.log10(NOISE)
        assert_places_are_kept(centre)


def assert_places_are_kept(centre):
    """Jobs keep their keys, and a request has the digests by which other sites recognise it."""
    words = ["--id=again", "--federation=deep", "--term=full", "--output-column=CHAIN", *OPTIONS]
    words += ["--sky", centre.folder / "lists.txt", "--overwrite", "--wait", *centre.link]
    assert main(["job", "submit", *map(str, words), f"--solutions={centre.folder}/again.h5"]) == 0
    *kept, again = json.loads((centre.folder / "state" / "runs.json").read_text())["jobs"]
    assert [job["id"] for job in centre.places] == ["done", "chain"]
    assert [job["key"] for job in kept] == [job["key"] for job in centre.places]
    for digest in ("recipe", "work", "sets"):
        assert again[digest] == centre.places[-1][digest]


def test_repeating_the_released_command_fetches_the_finished_job(centre, tmp_path):
    words = ["--id", "done", "--federation", "deep", "--solutions-only", "--wait", *OPTIONS]
    words += ["--sky", centre.folder / "sky.txt", "--solutions", tmp_path / "done.h5"]
    assert main(["job", "submit", *map(str, words), *centre.link]) == 0
    stored = centre.folder / "state" / "jobs" / "done" / "solutions.h5"
    assert (tmp_path / "done.h5").read_bytes() == stored.read_bytes()


def test_the_members_file_admits_and_refuses_and_metrics_keep_their_names(release, centre):
    settings = Settings(sky=centre.folder / "sky.txt", interval_slots=2, solutions_only=True)
    with pytest.raises(stochcal.FederationError):
        centre.client.wait(centre.client.submit([], settings, federation="unlisted").id)
    summary = centre.client.wait(centre.client.submit([], settings, federation="cycle.2").id)
    assert summary.unfederated == ()  # A lone centre gets an average only from `outside`.

    released = json.loads((release.records / "metrics.json").read_text())
    current = {role: service.metrics() for role, service in centre.services.items()}
    assert surface.breaks(released, current) == []
