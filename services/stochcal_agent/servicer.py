"""The agent's role behind gRPC."""

import functools
import secrets
from collections.abc import Callable
from typing import Any

import grpc
import prometheus_client as prometheus

from stochcal.planning.plan import model_directions
from stochcal.protocol.agent import Plan
from stochcal.rpc.codec import agent as codec
from stochcal.rpc.codec import chain, job_settings
from stochcal.rpc.codec.fields import fields_of
from stochcal.rpc.codec.fragments import Reassembler
from stochcal.rpc.server.middleware import Service
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import agent_pb2 as wire
from stochcal.sky.pack import from_bytes
from stochcal_agent.holder import HeldJob, JobHolder
from stochcal_agent.root import DataRoot

_Context = grpc.ServicerContext

_VISIBILITIES = prometheus.Counter("stochcal_agent_visibilities", "Visibilities solved.")
_WRITTEN = prometheus.Counter("stochcal_agent_written_values", "Values written to output columns.")


def _in_job(method: Callable[[Any, Any, HeldJob], Any]) -> Callable[[Any, Any, _Context], Any]:
    """Give a method its whole request and the job that this names."""

    @functools.wraps(method)
    def handler(self: "_Servicer", request: Any, _: _Context) -> Any:
        request = self.reassembler.unwrap(request)
        with self.holder.beside(request.ticket) as held:
            return self.reassembler.wrap(method(self, request, held))

    return handler


class _Servicer:
    def __init__(self, name: str, root: DataRoot, holder: JobHolder) -> None:
        self._name, self._root, self._instance = name, root, secrets.token_hex(8)
        self.holder, self.reassembler = holder, Reassembler()

    def Find(self, request: wire.FindRequest, _: _Context) -> wire.FindResponse:
        found = {pattern: self._root.find(pattern) for pattern in request.patterns}
        names = sorted({name for own in found.values() for name in own})
        return wire.FindResponse(
            agent=self._name,
            instance=self._instance,
            sets=map(self._root.describe, names),
            unmatched=[pattern for pattern, own in found.items() if not own],
        )

    def Heartbeat(self, request: wire.HeartbeatRequest, _: _Context) -> wire.HeartbeatResponse:
        self.holder.renew(request.ticket)
        return wire.HeartbeatResponse()

    def PutPiece(self, request: wire.PutPieceRequest, _: _Context) -> wire.PutPieceResponse:
        self.reassembler.put(request)
        return wire.PutPieceResponse()

    def GetPiece(self, request: wire.GetPieceRequest, _: _Context) -> wire.GetPieceResponse:
        return wire.GetPieceResponse(data=self.reassembler.get(request))

    def Open(self, request: wire.OpenRequest, _: _Context) -> Any:
        request = self.reassembler.unwrap(request)
        if not request.paths or len(set(request.paths)) < len(request.paths):
            raise MessageError("A job needs at least one MS, and each only once.")
        settings = job_settings.from_json(request.settings_json)
        sky = from_bytes(request.sky) if request.sky else None
        datasets = self.holder.admit(request.ticket, request.caller, request.paths, settings, sky)
        return self.reassembler.wrap(
            wire.OpenResponse(datasets=map(codec.encode_dataset, datasets))
        )

    def Close(self, request: wire.CloseRequest, _: _Context) -> wire.CloseResponse:
        request = self.reassembler.unwrap(request)
        self.holder.release(request.ticket, list(request.history))
        if not self.holder.occupied:
            self.reassembler.clear()
        return wire.CloseResponse()

    @_in_job
    def Prepare(self, request: wire.PrepareRequest, held: HeldJob) -> wire.PrepareResponse:
        plan, basis = codec.decode_plan(request.plan), codec.decode_basis(request.basis)
        _check_fit(plan, held)
        shapes = codec.Shapes.of(plan, basis, held.datasets, held.settings)
        held.prepared = None
        job, owner = request.ticket.job, request.owner
        readiness = held.agent.prepare(job, plan, basis, owner, request.replace)
        held.prepared = shapes
        return codec.encode_prepare_result(readiness)

    @_in_job
    def Claim(self, request: wire.ClaimRequest, held: HeldJob) -> wire.ClaimResponse:
        _ = held.shapes  # Only a plan names the columns' owner.
        return wire.ClaimResponse(kept=held.agent.claim(request.ticket.job))

    @_in_job
    def Start(self, request: wire.StartRequest, held: HeldJob) -> wire.StartResponse:
        seeds = held.shapes.gains(request.seeds)
        return codec.encode_initial_fit(
            held.agent.start(request.ticket.job, request.interval, seeds)
        )

    @_in_job
    def Assess(self, request: wire.AssessRequest, held: HeldJob) -> wire.AssessResponse:
        z = held.shapes.z(request.z)
        misfit = held.agent.assess(request.ticket.job, request.interval, z)
        return wire.AssessResponse(**fields_of(misfit))

    @_in_job
    def Step(self, request: wire.StepRequest, held: HeldJob) -> wire.StepResponse:
        step = codec.decode_step(request, held.shapes)
        moments = held.agent.step(request.ticket.job, request.interval, step)
        return wire.StepResponse(**fields_of(moments))

    @_in_job
    def Conclude(self, request: wire.ConcludeRequest, held: HeldJob) -> wire.ConcludeResponse:
        consensus = codec.decode_consensus_result(request, held.shapes)
        conclusion = held.agent.conclude(request.ticket.job, request.interval, consensus)
        _VISIBILITIES.inc(conclusion.tally.get("visibilities", 0))
        return codec.encode_interval_solutions(conclusion)

    @_in_job
    def Write(self, request: wire.WriteRequest, held: HeldJob) -> wire.WriteResponse:
        jones = held.shapes.gains(request.jones)
        tally = held.agent.write(request.ticket.job, request.interval, jones)
        _WRITTEN.inc(tally.get("written", 0))
        return wire.WriteResponse(tally=tally)

    @_in_job
    def QueryChain(self, request: wire.QueryChainRequest, held: HeldJob) -> wire.QueryChainResponse:
        query = chain.decode_query(request, held.shapes)
        answer = held.agent.query_chain(request.ticket.job, query)
        _VISIBILITIES.inc(answer.tally.get("visibilities", 0))
        _WRITTEN.inc(answer.tally.get("written", 0))
        return chain.encode_answer(answer)


def _check_fit(plan: Plan, held: HeldJob) -> None:
    own = model_directions(held.settings, held.sky, (0.0, 0.0))
    if [direction.name for direction in own] != [direction.name for direction in plan.directions]:
        raise MessageError("The plan's directions are not those of the job's model.")
    if any(not set(dataset.stations) <= set(plan.stations) for dataset in held.datasets):
        raise MessageError("The plan lacks stations that the job's MSs have.")


def service(name: str, root: DataRoot, holder: JobHolder) -> Service:
    """The service, open to its own centre's fusion certificate only."""
    descriptor = wire.DESCRIPTOR.services_by_name["AgentService"]
    return Service(descriptor, _Servicer(name, root, holder), allow={"fusion"})
