"""A job's status as a message, and back."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, TypeAlias, cast

from stochcal.errors import CancelledError, StochcalError
from stochcal.protocol.summary import Progress, Summary
from stochcal.rpc.codec.fields import from_fields
from stochcal.rpc.status import from_kind
from stochcal.rpc.v1 import fusion_pb2 as wire

State: TypeAlias = Literal["queued", "running", "done", "failed", "cancelled"]


@dataclass(frozen=True)
class JobStatus:
    """A job as it stands."""

    id: str
    state: State
    submitted: datetime
    federation: str | None
    owners: Mapping[str, str]
    """Each MS's agent, once the job has started. Empty in a list of all jobs."""
    progress: Progress | None
    summary: Summary | None
    """Set once the job is done."""
    error: StochcalError | None = field(compare=False)
    """Why it failed, or that it was cancelled."""

    @property
    def ended(self) -> bool:
        """Whether the job is done, has failed or was cancelled."""
        return self.state not in ("queued", "running")


def new_id() -> str:
    """An id that no other job has."""
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"


def state_name(state: int) -> State:
    name = wire.JobState.Name(wire.JobState.ValueType(state))
    return cast(State, name.removeprefix("JOB_STATE_").lower())


def encode_summary(summary: Summary) -> wire.JobSummary:
    """All but the path of the solutions, which means nothing to a client, and the owned MSs."""
    unsent = ("solutions", "measurement_sets")
    return wire.JobSummary(**{k: v for k, v in vars(summary).items() if k not in unsent})


def decode_status(message: wire.JobStatus) -> JobStatus:
    progress = summary = error = None
    if message.HasField("progress"):
        progress = from_fields(Progress, message.progress)
    if message.HasField("summary"):
        summary = from_fields(
            Summary,
            message.summary,
            solutions=f"job {message.id}",
            output_column=message.summary.output_column or None,
            counts=dict(message.summary.counts),
            measurement_sets=tuple(sorted(message.owners)),
        )
    if message.state == wire.JOB_STATE_FAILED:
        error = from_kind(message.error_kind, message.error)
    elif message.state == wire.JOB_STATE_CANCELLED:
        error = CancelledError(f"Job {message.id} was cancelled. It can be resumed.")
    return JobStatus(
        id=message.id,
        state=state_name(message.state),
        submitted=datetime.fromtimestamp(message.submitted, UTC),
        federation=message.federation or None,
        owners=dict(message.owners),
        progress=progress,
        summary=summary,
        error=error,
    )
