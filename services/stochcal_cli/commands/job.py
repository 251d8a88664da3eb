"""`stochcal job`."""

import json
import logging
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochcal.config import Settings
from stochcal.errors import SettingsError, UnavailableError
from stochcal.rpc.options import PORTS
from stochcal_cli.console import printable
from stochcal_cli.options import with_settings

if TYPE_CHECKING:
    from stochcal.client import Client, JobStatus
    from stochcal.protocol.summary import Summary

log = logging.getLogger(__name__)

app = typer.Typer(help="Run calibrations at a centre's fusion service.")

_LOCAL = f"127.0.0.1:{PORTS['fusion']}"
_BRIEF, _LONG = 10.0, 300.0

Id = Annotated[str, typer.Argument(metavar="ID", help="The job's id.")]
Fusion = Annotated[
    str, typer.Option(envvar="STOCHCAL_FUSION", metavar="HOST:PORT", help="The fusion service.")
]
Certs = Annotated[
    Path | None, typer.Option(envvar="STOCHCAL_CERTS", help="Folder of a client certificate.")
]
Plaintext = Annotated[
    bool, typer.Option("--plaintext", envvar="STOCHCAL_PLAINTEXT", help="Use no TLS.")
]
Timeout = Annotated[
    float, typer.Option(min=0, help="Seconds to wait for services that are starting or away.")
]
Wait = Annotated[
    bool, typer.Option("--wait", help="Follow the job to its end, and exit as `calibrate` would.")
]


def _client(fusion: str, certs: Path | None, plaintext: bool, timeout: float) -> "Client":
    from stochcal.client import Client

    return Client(fusion, certs, plaintext=plaintext, patience_seconds=timeout)


def _follow(client: "Client", job: str) -> "Summary":
    from stochcal_cli.progress import show_progress

    with show_progress() as on_progress:
        return client.wait(job, on_progress)


def _say(*lines: str) -> None:
    print(printable("\n".join(lines)), flush=True)


def _await_agents(client: "Client", least: int, seconds: float) -> None:
    deadline, said = time.monotonic() + seconds, None
    while least:
        agents = client.agents(())
        if (count := sum(not agent.error for agent in agents)) >= least:
            return
        if time.monotonic() > deadline:
            errors = "".join(f" {agent.error}" for agent in agents if agent.error)
            raise UnavailableError(f"Only {count} of {least} agents answer.{errors}")
        if count != said:
            log.info("Waiting for agents: %d of %d answer.", said := count, least)
        time.sleep(0.5)


@app.command()
@with_settings(Settings, exclude=("centres", "transport"))
def submit(
    settings: Settings,
    ms: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MS]...",
            help="Paths under the agents' data roots, or quoted glob patterns. By default all.",
        ),
    ] = None,
    id: Annotated[
        str | None,
        typer.Option(help="A name for the job, under which the same command resumes it."),
    ] = None,
    federation: Annotated[
        str | None, typer.Option(help="The federation to join at the service's aggregator.")
    ] = None,
    agents: Annotated[int, typer.Option(min=0, max=10**6, help="Wait for this many agents.")] = 0,
    wait: Wait = False,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="Seconds to wait for services that are starting or away. "
            f"By default {_BRIEF:g}, or {_LONG:g} with --wait or --agents.",
        ),
    ] = None,
) -> None:
    """Queue a calibration and print its id. With --wait, --solutions fetches its H5parm."""
    from stochcal.solutions.target import check_target

    if target := settings.solutions:
        if not wait:
            raise SettingsError("--solutions fetches the H5parm when the job is done; add --wait.")
        check_target(target, overwrite=True)
    if timeout is None:
        timeout = _LONG if wait or agents else _BRIEF
    with _client(fusion, certs, plaintext, timeout) as client:
        if target and not settings.overwrite and id not in [job.id for job in client.jobs()]:
            check_target(target, overwrite=False)
        _await_agents(client, agents, timeout)
        sent = settings.model_copy(update={"solutions": None})
        job = client.submit(ms or (), sent, id=id, federation=federation, min_agents=agents)
        if job.error:
            client.resume(job.id)
        _say(job.id)
        if wait:
            summary = _follow(client, job.id)
            if target:
                _fetch_once(client, job.id, target, settings.overwrite)
                summary = replace(summary, solutions=str(target))
            _say(*summary.lines())


def _fetch_once(client: "Client", job: str, target: Path, overwrite: bool) -> None:
    """Fetch the solutions, unless an earlier run of the same command has."""
    import filecmp
    import tempfile

    if target.is_file() and not overwrite:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            client.fetch(job, copy := Path(folder, "solutions.h5"))
            if filecmp.cmp(copy, target, shallow=False):
                return
    client.fetch(job, target, overwrite=overwrite)


@app.command()
def watch(
    id: Id,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _LONG,
) -> None:
    """Follow a job to its end, and exit as `calibrate` would. Ctrl-C leaves the job running."""
    with _client(fusion, certs, plaintext, timeout) as client:
        _say(*_follow(client, id).lines())


@app.command("list")
def list_(
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object for each job.")] = False,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _BRIEF,
) -> None:
    """Show every job, oldest first."""
    with _client(fusion, certs, plaintext, timeout) as client:
        jobs = client.jobs()
    if as_json:
        for job in jobs:
            print(json.dumps(_plain(job)))
        return
    width = max((len(job.id) for job in jobs), default=2)
    _say(f"{'ID':<{width}}  {'STATE':<9}  {'INTERVALS':<11}  SUBMITTED (UTC)")
    for job in jobs:
        done = f"{job.progress.done}/{job.progress.total}" if job.progress else "-"
        why = f"  {job.error}".splitlines()[0] if job.state == "failed" else ""
        _say(f"{job.id:<{width}}  {job.state:<9}  {done:<11}  {job.submitted:%F %T}{why}")


def _plain(job: "JobStatus") -> dict[str, object]:
    return {
        "id": job.id,
        "state": job.state,
        "submitted": job.submitted.isoformat(),
        "federation": job.federation,
        "done": job.progress and job.progress.done,
        "total": job.progress and job.progress.total,
        "summary": job.summary and asdict(job.summary),
        "error": job.error and str(job.error),
    }


@app.command()
def cancel(
    id: Id,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _BRIEF,
) -> None:
    """Stop a job, keeping its checkpoints."""
    with _client(fusion, certs, plaintext, timeout) as client:
        client.cancel(id)
        *_, last = client.watch(id)
        _say(f"Job {id} is {last.state}.")


@app.command()
def resume(
    id: Id,
    wait: Wait = False,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _LONG,
) -> None:
    """Take up a failed or cancelled job from its checkpoints."""
    with _client(fusion, certs, plaintext, timeout) as client:
        _say(f"Job {id} is {client.resume(id).state}.")
        if wait:
            _say(*_follow(client, id).lines())


@app.command()
def federate(
    id: Id,
    wait: Wait = False,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _LONG,
) -> None:
    """Federate the intervals of a finished job that were solved alone. Run it at every site."""
    with _client(fusion, certs, plaintext, timeout) as client:
        job = client.federate(id)
        if job.state == "done":
            _say(f"Job {id} is done, and no site was missing from any of its intervals.")
            return
        _say(f"Job {id} is {job.state}.")
        if wait:
            _say(*_follow(client, id).lines())


@app.command()
def fetch(
    id: Id,
    path: Annotated[
        Path | None, typer.Argument(help="Where to write it. By default ID.solutions.h5.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _BRIEF,
) -> None:
    """Download the H5parm of a job that is done."""
    path = path or Path(f"{id}.solutions.h5")
    with _client(fusion, certs, plaintext, timeout) as client:
        client.fetch(id, path, overwrite=overwrite)
    _say(f"Wrote {path}.")


@app.command()
def remove(
    id: Id,
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _BRIEF,
) -> None:
    """Delete a job that has ended, with the service's copy of its solutions."""
    with _client(fusion, certs, plaintext, timeout) as client:
        client.status(id)
        client.remove(id)
    _say(f"Removed job {id}.")


@app.command("agents")
def agents_(
    fusion: Fusion = _LOCAL,
    certs: Certs = None,
    plaintext: Plaintext = False,
    timeout: Timeout = _BRIEF,
) -> None:
    """Show the centre's agents and their Measurement Sets."""
    with _client(fusion, certs, plaintext, timeout) as client:
        for agent in client.agents():
            head = (
                agent.error
                or f"{agent.name} at {agent.address}: {len(agent.measurement_sets)} MS(s)"
            )
            _say(head, *(f"  {name}" for name in agent.measurement_sets))
