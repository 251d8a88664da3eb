"""The aggregator's role behind gRPC. The centre is always the one in the caller's certificate."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from stochcal.errors import LostStateError
from stochcal.protocol.aggregator import OutOfStepError
from stochcal.protocol.runs import Admission, Call, Enrolment
from stochcal.roles.aggregator.first_release.aggregator import Aggregator
from stochcal.roles.aggregator.roster import NotMemberError
from stochcal.roles.aggregator.runs import Runs
from stochcal.rpc.codec import aggregator as codec
from stochcal.rpc.codec import runs as run_codec
from stochcal.rpc.server.middleware import Service, caller
from stochcal.rpc.v1 import aggregator_pb2 as wire
from stochcal.rpc.v1.aggregator_pb2_grpc import AggregatorServiceServicer

_log = logging.getLogger(__name__)

_Context = grpc.ServicerContext


@contextmanager
def _in_session() -> Iterator[None]:
    try:
        yield
    except OutOfStepError as error:
        raise LostStateError(str(error)) from None


class _Servicer(AggregatorServiceServicer):
    def __init__(self, aggregator: Aggregator, runs: Runs) -> None:
        self._aggregator, self._runs = aggregator, runs

    def Join(self, request: wire.JoinRequest, context: _Context) -> wire.JoinResponse:
        centre, description = caller().centre, codec.decode_description(request.description)
        self._aggregator.join(request.federation, centre, description, request.knows_runs)
        _log.info("Joined", extra={"federation": request.federation, "member": centre})
        return wire.JoinResponse(round_seconds=self._aggregator.round_seconds)

    def Exchange(self, request: wire.ExchangeRequest, context: _Context) -> wire.ExchangeResponse:
        contribution = codec.decode_contribution(request)
        average = self._aggregator.exchange(request.federation, caller().centre, contribution)
        return codec.encode_average(average)

    def Leave(self, request: wire.LeaveRequest, context: _Context) -> wire.LeaveResponse:
        self._aggregator.leave(request.federation, caller().centre, may_return=True)
        _log.info("Left", extra={"federation": request.federation, "member": caller().centre})
        return wire.LeaveResponse()

    def Attend(self, request: wire.AttendRequest, context: _Context) -> wire.AttendResponse:
        self._runs.attend(request.federation, self._member(request.federation), request.keys)
        return wire.AttendResponse(patience_seconds=self._runs.patience_seconds)

    def Enrol(self, request: wire.EnrolRequest, context: _Context) -> wire.EnrolResponse:
        federation, centre = request.federation, self._member(request.federation)
        enrolment, runs = run_codec.decode(request, Enrolment), self._runs
        older = self._aggregator.without_runs(federation, centre, runs.patience_seconds)
        if federation in runs.roster.outside:
            admission = Admission(outside=True)
        elif older and not enrolment.place.job.partners:
            admission = Admission(first_release=tuple(older))
        else:
            admission = runs.enrol(federation, centre, enrolment, run_codec.POLL_SECONDS)
        if admission.assignment:
            fields = {"federation": federation, "member": centre, "job": enrolment.place.job.id}
            _log.info("Joined", extra=fields)
        return run_codec.encode(admission, wire.EnrolResponse())

    def Meet(self, request: wire.MeetRequest, context: _Context) -> wire.MeetResponse:
        where = (request.federation, self._member(request.federation), request.session)
        call, part = run_codec.decode(request.call, Call), run_codec.decode_part(request)
        with _in_session():
            answer = self._runs.meet(*where, call, part, run_codec.POLL_SECONDS)
        return run_codec.encode_answer(answer)

    def Finish(self, request: wire.FinishRequest, context: _Context) -> wire.FinishResponse:
        where = (request.federation, self._member(request.federation), request.key, request.session)
        with _in_session():
            return wire.FinishResponse(finished=self._runs.finish(*where, run_codec.POLL_SECONDS))

    def Status(self, request: wire.StatusRequest, context: _Context) -> wire.StatusResponse:
        who, reply = caller(), wire.StatusResponse()
        names = self._runs.roster.federations_of(None if who.role == "aggregator" else who.centre)
        if request.federation and request.federation not in names:
            self._member(request.federation)
        for name in [request.federation] if request.federation else names:
            run_codec.encode(
                self._aggregator.add_to(self._runs.state(name)), reply.federations.add()
            )
        return reply

    def _member(self, federation: str) -> str:
        if (centre := caller().centre) not in self._runs.roster.members.get(federation, ()):
            raise NotMemberError(federation, centre)
        return centre


def service(aggregator: Aggregator, runs: Runs) -> Service:
    """The service, open to fusion certificates only, but for its status."""
    descriptor = wire.DESCRIPTOR.services_by_name["AggregatorService"]
    allow = {method.name: {"fusion"} for method in descriptor.methods}
    allow["Status"] |= {"client", "aggregator"}
    return Service(descriptor, _Servicer(aggregator, runs), allow)
