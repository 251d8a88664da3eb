"""`stochcal cluster`."""

import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochcal.errors import UnavailableError
from stochcal_cli.console import printable

if TYPE_CHECKING:
    from stochcal_cli.cluster.engine import Member

app = typer.Typer(help="Run the services in Docker containers on this machine.")

Name = Annotated[str, typer.Option(help="The cluster's name. Several can run at once.")]


def _say(*lines: str) -> None:
    print(printable("\n".join(lines)), flush=True)


def _show(members: "list[Member]") -> None:
    from stochcal_cli.cluster.plan import FEDERATION

    width = max(len(member.container) for member in members)
    _say(f"{'CONTAINER':<{width}}  {'STATE':<10}  {'MS':>4}  ADDRESS")
    for member in members:
        sets = len(member.measurement_sets) or ""
        _say(
            f"{member.container:<{width}}  {member.state:<10}  {sets:>4}  "
            f"{member.address or ''}".rstrip()
        )
    federated = any(member.role == "aggregator" for member in members)
    _say(
        "", "Submit a job at every centre, with the same settings:" if federated else "Submit with"
    )
    for member in members:
        if member.address and member.client_certs:
            words = ["--fusion", member.address, "--certs", member.client_certs]
            words += ["--federation", FEDERATION] * federated
            _say(f"  stochcal job submit {shlex.join(words)} --sky SKY")


@app.command()
def up(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="Folder with MSs, at any depth.")
    ],
    centres: Annotated[
        int, typer.Option(min=1, help="Centres to split the MSs among, in frequency order.")
    ] = 1,
    agents: Annotated[int, typer.Option(min=1, help="Agents in each centre.")] = 1,
    name: Name = "stochcal",
    image: Annotated[
        str, typer.Option(envvar="STOCHCAL_IMAGE", help="An image built from the Dockerfile.")
    ] = "stochcal:local",
    state_dir: Annotated[
        Path | None,
        typer.Option(help="Folder for certificates, jobs and solutions. By default NAME-cluster."),
    ] = None,
    memory: Annotated[
        str | None,
        typer.Option(help="Budget that the agents share. By default a quarter of the machine's."),
    ] = None,
    threads: Annotated[
        int | None,
        typer.Option(min=1, help="Threads that the agents share. By default one for each core."),
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=0, help="Seconds to wait for the services to answer.")
    ] = 300.0,
) -> None:
    """Start a cluster over the MSs in a folder, and show how to submit a job to it."""
    from stochcal.config import ResourceSettings
    from stochcal_cli.cluster.engine import Cluster
    from stochcal_cli.cluster.plan import make_plan

    with Cluster(name) as cluster:
        resources = ResourceSettings(memory=memory, threads=threads)
        plan = make_plan(folder, centres, agents, state_dir or Path(f"{name}-cluster"), resources)
        cluster.up(plan, image, timeout)
        _show(cluster.members())


@app.command()
def status(
    name: Name = "stochcal",
    as_json: Annotated[
        bool, typer.Option("--json", help="One JSON object for each container.")
    ] = False,
) -> None:
    """Show a cluster's containers. The exit status is 1 unless all are up."""
    from stochcal_cli.cluster.engine import Cluster

    with Cluster(name) as cluster:
        members = cluster.members()
    if not members:
        raise UnavailableError(f"You have no cluster {name}. `stochcal cluster up` starts one.")
    if as_json:
        for member in members:
            print(json.dumps(asdict(member)))
    else:
        _show(members)
    if ill := [member for member in members if member.state != "running"]:
        raise UnavailableError(
            f"{ill[0].container} is {ill[0].state}. See `docker logs {ill[0].container}`."
        )


@app.command()
def down(name: Name = "stochcal") -> None:
    """Remove a cluster's containers and networks. The MSs and the state folder stay."""
    from stochcal_cli.cluster.engine import Cluster

    with Cluster(name) as cluster:
        containers, networks = cluster.down()
    _say(f"Removed {containers} container(s) and {networks} network(s) of cluster {name}.")
