"""`stochcal federation`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochcal.rpc.options import PORTS
from stochcal_cli.console import printable

if TYPE_CHECKING:
    from stochcal.protocol.runs import CentreState, FederationState, RunState

app = typer.Typer(help="Look at the federations of an aggregator.")

_MJD_ZERO = datetime(1858, 11, 17)
_CALL_SECONDS = 20.0
_NAMES_SHOWN = 4


@app.callback()
def _group() -> None:
    """Keeps `status` a subcommand."""


@app.command()
def status(
    name: Annotated[
        str | None,
        typer.Argument(help="The federation. By default all that list the certificate's centre."),
    ] = None,
    aggregator: Annotated[
        str, typer.Option(envvar="STOCHCAL_AGGREGATOR", metavar="HOST:PORT", help="The aggregator.")
    ] = f"127.0.0.1:{PORTS['aggregator']}",
    certs: Annotated[
        Path | None,
        typer.Option(
            envvar="STOCHCAL_CERTS",
            help="Folder of a member's client or fusion certificate, or of the aggregator's.",
        ),
    ] = None,
    plaintext: Annotated[
        bool, typer.Option("--plaintext", envvar="STOCHCAL_PLAINTEXT", help="Use no TLS.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="One JSON object for each federation.")
    ] = False,
) -> None:
    """Show the members, the runs, and who is waiting for whom."""
    from stochcal.protocol.runs import FederationState
    from stochcal.rpc.clients.aggregator import connect
    from stochcal.rpc.codec.runs import decode
    from stochcal.rpc.security.credentials import Credentials
    from stochcal.rpc.v1.aggregator_pb2 import StatusRequest

    credentials = Credentials(certs, "aggregator" if plaintext else None, plaintext=plaintext)
    connection = connect(aggregator, credentials)
    try:
        with connection.stub() as stub:
            reply = stub.Status(StatusRequest(federation=name or ""), timeout=_CALL_SECONDS)
    finally:
        connection.close()
    states = [decode(federation, FederationState) for federation in reply.federations]
    for state in states:
        print(json.dumps(asdict(state)) if as_json else printable("\n".join(_federation(state))))
    if not states and not as_json:
        print(f"No federation of this aggregator lists centre {credentials.identity.centre}.")


def _federation(state: "FederationState") -> Iterator[str]:
    yield f"Federation {state.name}: a silent member is waited for {state.patience_seconds:g} s"
    width = max(map(len, state.members), default=0)
    for member in state.members:
        silent = state.silent_seconds.get(member)
        heard = "has had no job" if silent is None else f"heard {silent:.0f} s ago"
        yield f"  {member:<{width}}  {heard}"
    for run in state.runs:
        yield f"  Run {_title(run)}: {'solving' if run.solving else 'gathering'}"
        for centre in run.centres:
            job = f"job {centre.job}, " if centre.job else ""
            yield f"    {centre.centre:<{width}}  {job}{_doing(centre)}"
        for member, why in sorted(run.absent.items()):
            yield f"    {member:<{width}}  is not waited for, since {why}"
        yield from (f"    Warning: {remark}" for remark in run.remarks)
    if not state.runs:
        yield "  No run."


def _title(run: "RunState") -> str:
    if run.subject is None:
        return run.name
    names, more = run.subject.directions[:_NAMES_SHOWN], run.subject.directions[_NAMES_SHOWN:]
    towards = ", ".join(names) + (f" and {len(more)} more" if more else "")
    try:
        start = f"{_MJD_ZERO + timedelta(seconds=run.subject.span[0]):%F %T} UTC"
    except OverflowError:
        start = f"MJD second {run.subject.span[0]:.0f}"
    return f"{run.name} of {start} towards {towards}".lstrip()


def _doing(centre: "CentreState") -> str:
    doing = f"at interval {centre.interval}" if centre.interval >= 0 else f"{centre.left} to solve"
    doing = "finished" if centre.finished else doing
    return doing + (f", waiting for {', '.join(centre.waiting_for)}" if centre.waiting_for else "")
