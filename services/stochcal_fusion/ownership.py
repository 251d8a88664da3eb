"""Giving each Measurement Set of a job one owner, and leaving none out in silence."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from stochcal.config import Settings
from stochcal.config.federation import SITE_ONLY
from stochcal.errors import CancelledError, MeasurementSetError, UnavailableError
from stochcal.protocol.agent import Dataset
from stochcal.rpc.clients.agent import RemoteAgent
from stochcal.rpc.v1.fusion_pb2 import SubmitRequest
from stochcal.util.names import abridge
from stochcal_fusion.discovery import Directory, Listing

_log = logging.getLogger(__name__)

ALL = "**"

_LOOK_AGAIN_SECONDS = 0.25
_STARTING_SECONDS = 10.0  # Agents that are restarted together come up within this of each other.


def share(agents: Sequence[Listing]) -> list[tuple[Listing, list[str]]]:
    """Deal each MS to one of the agents that see it: the least loaded, then the first."""
    holders = defaultdict(list)
    for index, agent in enumerate(agents):
        for name in agent.sets:
            holders[name].append(index)
    load: Counter[int] = Counter()
    owned = defaultdict(list)
    for name in sorted(holders, key=lambda name: (len(holders[name]), name)):
        if len(unlike := {agents[i].sets[name]: agents[i] for i in holders[name]}) > 1:
            raise _ambiguous(name, [*unlike.values()])
        owner = min(holders[name], key=lambda index: load[index])
        load[owner] += 1
        owned[owner].append(name)
    return [(agents[index], sorted(names)) for index, names in sorted(owned.items())]


def choose(
    listings: Sequence[Listing],
    least: int,
    owners: Mapping[str, str],
    spare: Callable[[Listing], bool] = lambda _: False,
) -> list[tuple[Listing, list[str]]]:
    """Share out what was found. `owners` are those of a job that has started before.

    Raises `UnavailableError` while an agent is missing, lest its MSs be left out unnoticed. A job
    that has started knows its MSs, and does without the missing agents that it can `spare`.
    """
    agents = [listing for listing in listings if not listing.error]
    unmatched = sorted(frozenset.intersection(*(a.unmatched for a in agents))) if agents else []
    for agent in agents:
        if faults := sorted(agent.faults):
            others = f" The same goes for {abridge(faults[1:])}." if faults[1:] else ""
            raise MeasurementSetError(
                f"Agent {agent.name} cannot read {faults[0]}: {agent.faults[faults[0]]}.{others} "
                "Mend that, or name the job's MSs so that it is not among them."
            )
    problems = [agent.error for agent in listings if agent.error and not (owners and spare(agent))]
    if len(agents) < least and not (owners and spare(Listing(""))):
        problems.append(f"Only {len(agents)} of {least} agents answer.")
    lost = [name for name in owners if not any(name in agent.sets for agent in agents)]
    problems += [f"No agent has {name}, which agent {owners[name]} had." for name in lost[:3]]
    if problems:
        raise UnavailableError(" ".join(problems))
    if unmatched:
        what = "any MS" if unmatched == [ALL] else f"an MS that matches {unmatched[0][:200]!r}"
        raise MeasurementSetError(
            f"No agent has {what} under its data root. `stochcal job agents` lists what they have."
        )
    return share(agents)


def await_agents(
    directory: Directory,
    request: SubmitRequest,
    settings: Settings,
    owners: Mapping[str, str],
    patience_seconds: float,
    stop: threading.Event,
) -> list[tuple[Listing, list[str]]]:
    """Look until `choose` is content, for up to `patience_seconds` or until `stop` is set."""
    patterns = list(owners or request.measurement_sets or [ALL])
    since, waited = None, 0.0

    def spare(listing: Listing) -> bool:
        # An agent that refuses connections is dead. A silent one may be frozen with MSs open.
        error = listing.error.lower()
        dead = not error or "connection refused" in error or listing.unresolved
        return waited >= min(patience_seconds, _STARTING_SECONDS if dead else patience_seconds)

    while not stop.is_set():
        try:
            listings = directory.look(patterns)
            waited = 0.0 if since is None else time.monotonic() - since
            shares = choose(listings, request.min_agents, owners, spare)
            if not owners:  # Otherwise the checkpoints know each MS by its content.
                _compare_copies(directory, listings, request.id, settings)
        except UnavailableError as error:
            if since is None:
                since = time.monotonic()
                _log.warning("%s Trying again for up to %g s.", error, patience_seconds)
            if waited >= patience_seconds:
                raise UnavailableError(
                    f"{error} Gave up after {patience_seconds:g} s; the job can be resumed."
                ) from None
            stop.wait(_LOOK_AGAIN_SECONDS)
        else:
            for error_text in (listing.error for listing in listings if listing.error):
                _log.warning("%s The other agents have all the MSs, and take over.", error_text)
            return shares
    raise CancelledError("The job was stopped before it started.")


def _compare_copies(
    directory: Directory, listings: Sequence[Listing], job: str, settings: Settings
) -> None:
    """Where agents have files of their own under one name, make sure that the data are the same."""
    holders: dict[str, dict[str, Listing]] = defaultdict(dict)
    for listing in listings:
        for name in listing.sets:
            holders[name].setdefault(listing.copies.get(name) or listing.instance, listing)
    settings = settings.model_copy(update=SITE_ONLY)
    link = (directory.credentials, directory.silence_seconds)
    for name, copies in holders.items():
        described: list[Dataset] = []
        for listing in copies.values() if len(copies) > 1 else ():
            agent = RemoteAgent(listing.name, listing.address, *link)
            try:
                described += agent.open(job, [name], settings, None)
                agent.close(job, ())
            finally:
                agent.hang_up()
            if not _same_data(described[0], described[-1]):
                raise _ambiguous(name, [next(iter(copies.values())), listing])


def _same_data(first: Dataset, second: Dataset) -> bool:
    return (
        first.stations == second.stations
        and np.array_equal(first.slot_times, second.slot_times)
        and len(first.spectra) == len(second.spectra)
        and all(
            np.array_equal(a.freq_hz, b.freq_hz) and len({a.digest, b.digest} - {""}) < 2
            for a, b in zip(first.spectra, second.spectra, strict=True)
        )
    )


def _ambiguous(name: str, agents: Sequence[Listing]) -> MeasurementSetError:
    who = " and ".join(f"{agent.name} ({agent.address})" for agent in agents)
    return MeasurementSetError(
        f"Agents {who} have different MSs that are all called {name}. Rename them, or put them in "
        "folders of different names."
    )
