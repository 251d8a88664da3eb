"""A job's part in its run, over a network that may fail."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import grpc
import numpy as np

from stochcal.arrays import F64
from stochcal.errors import (
    CancelledError,
    FederationError,
    InputError,
    LostStateError,
    StochcalError,
)
from stochcal.protocol.aggregator import Contribution, Description, OutOfStepError, Sum
from stochcal.protocol.runs import (
    Admission,
    Agreement,
    Answer,
    Assignment,
    Call,
    Enrolment,
    History,
    Needs,
    Offer,
)
from stochcal.rpc.clients.aggregator import (
    ROUNDS,
    SLOWEST_BYTES_PER_SECOND,
    ConnectionSettings,
    connect,
)
from stochcal.rpc.codec import runs as codec
from stochcal.rpc.status import UntrustedError
from stochcal.rpc.v1 import aggregator_pb2 as wire

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.2
_ROTATION_SECONDS = 5.0  # for which certificates may mismatch, while both ends are given new ones
_INTERVALS_OFFLINE = 4  # begun without the aggregator before it is tried again, so the job gets on


class _AwayError(Exception):
    """The aggregator has been away for the whole patience."""


class NoRunError(Exception):
    """The federation can have no runs. With an empty `admission`, the aggregator knows none."""

    def __init__(self, admission: Admission) -> None:
        super().__init__("The aggregator knows no runs.")
        self.admission = admission


class RunLink:
    """The calls of one job in its run. `agree` and `begin` may raise `NoRunError`."""

    def __init__(
        self, settings: ConnectionSettings, job: str, history: History, answers: Callable[[], bool]
    ) -> None:
        self._settings, self._job, self._history, self._answers = settings, job, history, answers
        self._connection = connect(settings.address, settings.credentials)
        self._assignment: Assignment | None = None  # None while suspended
        self._offline: int | None = None  # intervals begun since the aggregator was given up
        self._left = threading.Event()
        threading.Thread(target=self._connect_ahead, name="greeting", daemon=True).start()

    def agree(self, offer: Offer) -> Agreement | None:
        return self._enrol(offer, None, None, None).agreement

    def begin(
        self, offer: Offer, axes: Agreement, description: Description, needs: Needs
    ) -> Assignment:
        if self._offline and self._answers():
            self._offline = None
        if assignment := self._enrol(offer, axes, description, needs).assignment:
            if not assignment.solve.shape == assignment.centres.shape == needs.missing.shape:
                raise FederationError("The aggregator's answer does not fit this job's intervals.")
            self._history.record_partners(self._job, assignment.partners)
        else:
            away = f"it could not be reached for {self._settings.patience_seconds:g} s"
            assignment = Assignment.alone(needs, {"the aggregator": away})
        absent = "; ".join(f"{name} ({why})" for name, why in sorted(assignment.absent.items()))
        if absent and ((needs.missing | needs.alone) & (assignment.centres < 2)).any():
            self._settings.check_optional(f"without {absent}")
        if absent:
            _log.warning("Going on without %s.", absent)
        self._assignment = assignment
        return assignment

    def meet(self, call: Call, part: Contribution | F64) -> Answer:
        assignment = self._assignment
        if assignment is None:
            raise OutOfStepError("The session has ended.")
        centres = len(assignment.partners) + 1
        if call.interval >= 0:
            centres = int(assignment.centres[call.interval])
        if centres > 1:
            answer = self._meet(assignment, call, part)
        else:
            answer = Answer() if call.serial else self._look_for_others(assignment, call)
            answer = replace(
                answer, sum=None if isinstance(part, Contribution) else Sum(part + 0, 1)
            )
        met = answer.average or (answer.sum and centres > 1)
        ROUNDS.labels("averaged" if met else "alone" if assignment.session else "missed").inc()
        return answer

    def suspend(self) -> None:
        self._assignment = None

    def finish(self) -> None:
        if self._offline and self._answers():
            raise OutOfStepError("The aggregator is back.")
        session = self._assignment.session if self._assignment else ""
        federation, key = self._settings.federation, self._history.position(self._job).job.key
        request = wire.FinishRequest(federation=federation, session=session, key=key)
        try:
            while session and not self._call("Finish", request).finished:
                pass
        except (_AwayError, NoRunError) as error:
            raise OutOfStepError(str(error)) from None

    @property
    def warnings(self) -> list[str]:
        unlike = self._assignment.unlike if self._assignment else ()
        return [
            f"This job was paired, by its place in the queue, with one at {', '.join(unlike)} that "
            "has other options. If that is as meant, give both the same --run NAME."
        ] * bool(unlike)

    def leave(self) -> None:
        self._left.set()
        self._connection.close()

    def _connect_ahead(self) -> None:
        """Spend the round trips of the handshake while the job opens its MSs."""
        request = wire.AttendRequest(federation=self._settings.federation)
        with suppress(StochcalError), self._connection.stub() as stub:
            stub.Attend(request, timeout=self._settings.silence_seconds)

    def _enrol(
        self,
        offer: Offer,
        axes: Agreement | None,
        description: Description | None,
        needs: Needs | None,
    ) -> Admission:
        """What was asked for; or an empty admission if there is no aggregator."""
        attempt, awaited, federation = secrets.token_hex(8), None, self._settings.federation
        while self._offline is None:
            position = self._history.position(self._job)
            enrolment = Enrolment(attempt, position, offer, axes, description, needs)
            request = codec.encode(enrolment, wire.EnrolRequest(federation=federation))
            try:
                admission = codec.decode(self._call("Enrol", request), Admission)
            except _AwayError:
                break
            if admission.first_release or admission.outside:
                raise NoRunError(admission)
            if admission.agreement or admission.assignment:
                return admission
            if admission.waiting_for and admission.waiting_for != awaited:
                _log.info("Waiting for %s.", ", ".join(awaited := admission.waiting_for))
        return Admission()

    def _look_for_others(self, assignment: Assignment, call: Call) -> Answer:
        """Begin an interval alone, unless a centre or the aggregator has come back."""
        if self._offline is not None:
            self._offline += 1
            if self._offline > _INTERVALS_OFFLINE and self._answers():
                raise OutOfStepError("The aggregator is back.")
            return Answer()
        answer = self._meet(assignment, call, np.empty(0))
        return Answer() if assignment.absent else answer

    def _meet(self, assignment: Assignment, call: Call, part: Contribution | F64) -> Answer:
        request = wire.MeetRequest(federation=self._settings.federation, session=assignment.session)
        codec.encode(call, request.call)
        codec.encode_part(request, part)
        size = request.ByteSize()
        try:
            while (reply := self._call("Meet", request, size, assignment)).pending:
                for name in ("z", "weight", "values"):
                    request.ClearField(name)
        except (_AwayError, NoRunError) as error:
            raise OutOfStepError(str(error)) from None
        return codec.decode_answer(reply, part)

    def _call(
        self, method: str, request: Any, size: int = 0, during: Assignment | None = None
    ) -> Any:
        """Make a call, again and again while the aggregator is away. `size` is its answer's."""
        settings, patience, since = self._settings, self._settings.patience_seconds, None
        timeout = codec.POLL_SECONDS + settings.silence_seconds
        timeout += (request.ByteSize() + size) / SLOWEST_BYTES_PER_SECOND
        while not self._left.is_set():
            if during and during is not self._assignment:
                raise OutOfStepError("The session has ended.")
            try:
                with self._connection.stub() as stub:
                    return _invoke(getattr(stub, method), request, timeout)
            except LostStateError as error:
                raise OutOfStepError(str(error)) from None
            except StochcalError as error:
                if self._left.is_set():
                    break
                waited = time.monotonic() - since if since else 0.0
                passing = isinstance(error, UntrustedError) and waited < _ROTATION_SECONDS
                if isinstance(error, InputError) and not (passing and patience):
                    raise FederationError(str(error)) from None
                if since is None:
                    since = time.monotonic()
                    _log.warning("%s Trying again for up to %g s.", error, patience)
                if waited >= patience and not passing:
                    self._offline = 0
                    raise _AwayError(str(error)) from None
                self._left.wait(_RETRY_SECONDS)
        raise CancelledError("The job was stopped; submitting it again resumes it.")


def _invoke(method: Any, request: Any, timeout: float) -> Any:
    try:
        return method(request, timeout=timeout)
    except grpc.RpcError as error:
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            raise NoRunError(Admission()) from None
        raise
