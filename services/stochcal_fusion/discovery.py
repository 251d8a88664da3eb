"""Finding a centre's agents, and finding one again that a job has lost."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from stochcal.errors import InputError, StochcalError, UnavailableError
from stochcal.roles.fusion.agents import fan_out
from stochcal.rpc.clients.agent import HeartbeatLink, RemoteAgent
from stochcal.rpc.options import resolve
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.status import RefusedError
from stochcal.rpc.v1 import agent_pb2 as wire


@dataclass(frozen=True)
class Listing:
    """What was found at one address."""

    address: str
    name: str = ""
    instance: str = ""
    sets: Mapping[str, str] = field(default_factory=dict)  # each MS's stamp, by name
    unmatched: frozenset[str] = frozenset()
    error: str = ""
    unresolved: bool = False  # the error is that the name has no address
    copies: Mapping[str, str] = field(default_factory=dict)  # which files each MS is; may be ""
    faults: Mapping[str, str] = field(default_factory=dict)  # why a name cannot be read


class Directory:
    """The agents behind some addresses, whose names are resolved anew at each look."""

    def __init__(
        self, addresses: Sequence[str], credentials: Credentials, silence_seconds: float
    ) -> None:
        self._addresses = addresses
        self.credentials, self.silence_seconds = credentials, silence_seconds

    def look(self, patterns: Sequence[str]) -> list[Listing]:
        """One listing for each agent and for each address without an answer, in name order."""
        targets: dict[str, str] = {}
        found: dict[str, Listing] = {}
        for given in self._addresses:
            try:
                targets |= dict.fromkeys(resolve(given), given)
            except UnavailableError as error:
                found[given] = Listing(given, error=str(error), unresolved=True)
        if targets:
            for agent in fan_out(partial(self._ask, patterns), list(targets.items())):
                found.setdefault(agent.instance or agent.address, agent)
        return sorted(found.values(), key=lambda agent: (agent.name, agent.address))

    def _ask(self, patterns: Sequence[str], target: tuple[str, str]) -> Listing:
        address, given = target
        link = HeartbeatLink(address, self.credentials, self.silence_seconds)
        request = wire.FindRequest(patterns=patterns)
        try:
            reply = link.run(lambda stub, seconds: stub.Find(request, timeout=seconds))
        except StochcalError as error:
            if isinstance(error, InputError) and not isinstance(error, RefusedError):
                raise
            return Listing(address, error=f"{given}: {error}" if given != address else str(error))
        finally:
            link.close()
        return Listing(
            address,
            reply.agent,
            reply.instance,
            sets={ms.name: ms.stamp for ms in reply.sets if not ms.fault},
            unmatched=frozenset(reply.unmatched),
            copies={ms.name: ms.copy for ms in reply.sets},
            faults={ms.name: ms.fault for ms in reply.sets if ms.fault},
        )


class JobAgents:
    """A job's agents, each of which is looked for again if it is lost."""

    def __init__(self, directory: Directory, shares: Sequence[tuple[Listing, list[str]]]) -> None:
        self._directory, self._lock = directory, threading.Lock()
        self._current = [agent for agent, _ in shares]
        link = (directory.credentials, directory.silence_seconds)
        self.assignments = [
            (RemoteAgent(a.name, a.address, *link, partial(self._relocate, index, names)), names)
            for index, (a, names) in enumerate(shares)
        ]

    def hang_up(self) -> None:
        """Close every link."""
        for agent, _ in self.assignments:
            agent.hang_up()

    def _relocate(self, index: int, names: Sequence[str]) -> str:
        listings = self._directory.look(names)
        with self._lock:
            last, others = self._current[index], self._current[:index] + self._current[index + 1 :]
            taken = {other.name for other in others} - {last.name}
            taken |= {other.instance for other in others}
            # An agent is replaced only once its address has gone, as it may still be writing.
            gone = all(agent.address != last.address for agent in listings)
            fitting = [
                agent
                for agent in listings
                if all(agent.sets.get(name) == last.sets[name] for name in names)
                and not taken & {agent.instance, agent.name}
                and (gone or agent.address == last.address or agent.name == last.name)
            ]
            if not fitting:
                why = [a.error for a in listings if a.error and a.address == last.address]
                raise UnavailableError(
                    f"Agent {last.name}, last seen at {last.address}, is away. "
                    + (why[0] if why else f"No other free agent has {names[0]} and the rest.")
                )
            best = max(fitting, key=lambda a: (a.name == last.name, a.address == last.address))
            self._current[index] = best
            return best.address
