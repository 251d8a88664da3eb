"""An agent across the network, as its fusion service sees it."""

import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochcal.arrays import C64, C128
from stochcal.config import Settings
from stochcal.consensus.basis import Basis
from stochcal.errors import CancelledError, LostStateError, StochcalError, UnavailableError
from stochcal.protocol import agent as protocol
from stochcal.protocol.chain import ChainAnswer, ChainQuery
from stochcal.rpc.clients.connection import Connection
from stochcal.rpc.codec import agent as codec
from stochcal.rpc.codec import chain, fragments, job_settings
from stochcal.rpc.codec.arrays import encode
from stochcal.rpc.codec.fields import fields_of
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.v1 import agent_pb2 as wire
from stochcal.rpc.v1.agent_pb2_grpc import AgentServiceStub
from stochcal.sky.model import Sky
from stochcal.sky.pack import to_bytes

HEARTBEAT_SECONDS = 0.5
_CALL_SECONDS = 7 * 86_400.0  # Heartbeats, not this deadline, tell slow work from a dead agent.
_THIS_PROCESS = secrets.token_hex(8)


class HeartbeatLink:
    """A link to an agent of our own centre. If a heartbeat fails, it closes and ends its calls."""

    def __init__(
        self, address: str, credentials: Credentials, silence_seconds: float, job: str = ""
    ) -> None:
        self.ticket = wire.Ticket(job=job, session=secrets.token_hex(8))
        self.closed_for: str | None = None
        agent = Identity("agent", credentials.identity.centre)
        self._connection = Connection(address, AgentServiceStub, credentials, agent)
        self._ended = threading.Event()
        threading.Thread(target=self._beat, args=(silence_seconds,), daemon=True).start()

    def run(self, work: Callable[[AgentServiceStub, float], Any]) -> Any:
        """Give `work` the stub and a timeout for its calls."""
        try:
            with self._connection.stub() as stub:
                return work(stub, _CALL_SECONDS)
        except (CancelledError, UnavailableError) as error:
            reason = self.closed_for or str(error)
            self.close(reason)
            raise UnavailableError(reason) from None

    def close(self, reason: str = "The link was closed.") -> None:
        """Hang up."""
        self.closed_for = self.closed_for or reason
        self._ended.set()
        self._connection.close()

    def _beat(self, silence_seconds: float) -> None:
        request = wire.HeartbeatRequest(ticket=self.ticket)
        while not self._ended.wait(HEARTBEAT_SECONDS):
            try:
                with self._connection.stub() as stub:
                    stub.Heartbeat(request, timeout=silence_seconds)
            except StochcalError as error:
                self.close(str(error))


class RemoteAgent:
    """Meets `protocol.Agent` for one job at a time.

    Args:
        name: What messages call the agent.
        address: Its HOST:PORT.
        credentials: A fusion service's.
        silence_seconds: How long a heartbeat may go unanswered.
        relocate: Gives the agent's present address, once it has been lost.
    """

    def __init__(
        self,
        name: str,
        address: str,
        credentials: Credentials,
        silence_seconds: float = 30.0,
        relocate: Callable[[], str] | None = None,
    ) -> None:
        self.name, self._address, self._relocate = name, address, relocate
        self._credentials, self._silence_seconds = credentials, silence_seconds
        self._link: HeartbeatLink | None = None
        self._shapes = codec.Shapes(0, 0, 0, ())

    def open(
        self, job: str, paths: Sequence[str], settings: Settings, sky: Sky | None
    ) -> tuple[protocol.Dataset, ...]:
        if self._link is not None:
            lost = self._link.closed_for is not None
            self._link.close()
            if lost and self._relocate:
                self._address = self._relocate()
        self._link = HeartbeatLink(self._address, self._credentials, self._silence_seconds, job)
        request = wire.OpenRequest(
            paths=paths,
            settings_json=job_settings.to_json(settings),
            sky=to_bytes(sky) if sky else b"",
            caller=_THIS_PROCESS,
        )
        datasets = tuple(map(codec.decode_dataset, self._call("Open", request).datasets))
        self._inputs = (datasets, settings)
        return datasets

    def prepare(
        self, job: str, plan: protocol.Plan, basis: Basis, owner: str, replace: bool
    ) -> protocol.PrepareResult:
        self._shapes = codec.Shapes.of(plan, basis, *self._inputs)
        request = wire.PrepareRequest(
            plan=codec.encode_plan(plan),
            basis=codec.encode_basis(basis),
            owner=owner,
            replace=replace,
        )
        return codec.decode_prepare_result(self._call("Prepare", request))

    def claim(self, job: str) -> bool:
        return bool(self._call("Claim", wire.ClaimRequest()).kept)

    def start(self, job: str, interval: int, seeds: Sequence[C64]) -> protocol.InitialFit:
        request = wire.StartRequest(interval=interval, seeds=codec.encode_gains(seeds))
        return codec.decode_initial_fit(self._call("Start", request), self._shapes)

    def assess(self, job: str, interval: int, z: C128) -> protocol.Misfit:
        request = wire.AssessRequest(interval=interval, z=encode(z, np.complex128))
        return codec.decode_misfit(self._call("Assess", request), self._shapes)

    def step(self, job: str, interval: int, step: protocol.Step) -> protocol.Moments:
        request = wire.StepRequest(interval=interval, **fields_of(step))
        return codec.decode_moments(self._call("Step", request), self._shapes)

    def conclude(
        self, job: str, interval: int, consensus: protocol.ConsensusResult
    ) -> protocol.IntervalSolutions:
        request = wire.ConcludeRequest(interval=interval, **fields_of(consensus))
        return codec.decode_interval_solutions(self._call("Conclude", request), self._shapes)

    def write(self, job: str, interval: int, jones: Sequence[C64]) -> protocol.Tally:
        request = wire.WriteRequest(interval=interval, jones=codec.encode_gains(jones))
        return dict(self._call("Write", request).tally)

    def query_chain(self, job: str, query: ChainQuery) -> ChainAnswer:
        return chain.decode_answer(
            self._call("QueryChain", chain.encode_query(query)), query, self._shapes
        )

    def close(self, job: str, history: Sequence[str]) -> None:
        self._call("Close", wire.CloseRequest(history=history))
        self.hang_up()

    def hang_up(self) -> None:
        """End the heartbeats and any call in progress. Any thread may call this."""
        if self._link:
            self._link.close()

    def _call(self, method: str, request: Any) -> Any:
        if (link := self._link) is None:
            raise LostStateError(f"Agent {self.name} has opened no job.")
        request.ticket.CopyFrom(link.ticket)
        try:
            return link.run(lambda stub, seconds: fragments.call(stub, method, request, seconds))
        except StochcalError as error:
            raise type(error)(f"Agent {self.name}: {error}") from None
