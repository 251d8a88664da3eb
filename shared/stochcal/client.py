"""Submit and follow jobs at a fusion service.

    with Client("fusion.example.org:7441", certs="certs/north-client") as client:
        job = client.submit(["obs/*.ms"], Settings(sky=Path("sky.txt")))
        print(client.wait(job.id).lines())
        client.fetch(job.id, "solutions.h5")

Failures are raised as the errors of `stochcal.errors`.
"""

import hashlib
import io
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from stochcal.config import Settings
from stochcal.errors import SettingsError, StochcalError, UnavailableError
from stochcal.protocol.summary import Progress, Summary
from stochcal.rpc.clients.connection import Connection
from stochcal.rpc.codec import job_settings
from stochcal.rpc.codec.fields import from_fields
from stochcal.rpc.codec.job_status import JobStatus, decode_status, new_id
from stochcal.rpc.options import split_address
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.rpc.v1.fusion_pb2_grpc import FusionServiceStub
from stochcal.sky.load import repeat_warnings
from stochcal.solutions.target import check_target
from stochcal.util.atomic import atomic_file

__all__ = ["AgentStatus", "Client", "JobStatus", "Progress", "Settings", "Summary"]

_PIECE_BYTES = 8 * 2**20
_CALL_SECONDS = 600.0  # Keep-alive pings notice a frozen service much sooner.
_RETRY_SECONDS = 0.2


@dataclass(frozen=True)
class AgentStatus:
    """One of a centre's agents."""

    address: str
    name: str
    measurement_sets: tuple[str, ...]
    error: str | None
    """Why it did not answer."""


class Client:
    """A thread-safe link to one centre's fusion service.

    Args:
        address: The service's HOST:PORT.
        certs: The folder of a client certificate of the same centre.
        plaintext: Use no TLS, in place of `certs`.
        patience_seconds: How long a call keeps trying while the service cannot be reached.
    """

    def __init__(
        self,
        address: str,
        certs: str | Path | None = None,
        *,
        plaintext: bool = False,
        patience_seconds: float = 10.0,
    ) -> None:
        split_address(address)
        folder = None if certs is None else Path(certs)
        credentials = Credentials(folder, "client", plaintext=plaintext)
        fusion = Identity("fusion", credentials.identity.centre)
        self._connection = Connection(address, FusionServiceStub, credentials, fusion)
        self._patience = patience_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up. Jobs go on."""
        self._connection.close()

    def agents(self, patterns: Sequence[str] = ("**",)) -> list[AgentStatus]:
        """The centre's agents, each with those of its MSs that match."""
        reply = self._call("Inventory", wire.InventoryRequest(patterns=_names(patterns)))
        return [
            from_fields(AgentStatus, agent, error=agent.error or None) for agent in reply.agents
        ]

    def submit(
        self,
        measurement_sets: Sequence[str],
        settings: Settings,
        *,
        id: str | None = None,
        federation: str | None = None,
        min_agents: int = 0,
    ) -> JobStatus:
        """Queue a job. Submitting the same job under the same `id` again changes nothing.

        Args:
            measurement_sets: Paths under the agents' data roots, or glob patterns. Empty for all.
            settings: The files that these name are read here, and travel with the job.
            federation: The federation to join at the service's aggregator.
            min_agents: The job waits for this many agents before it shares out the MSs.
        """
        if settings.solutions is not None:
            raise SettingsError("A job's solutions stay with the service; fetch them from there.")
        request = wire.SubmitRequest(
            id=new_id() if id is None else id,
            measurement_sets=_names(measurement_sets),
            federation=federation or "",
            min_agents=min_agents,
        )
        status = self._submit(request, settings, job_settings.PATH_FIELDS)
        repeat_warnings(settings, settings.regularisation)
        return status

    def status(self, id: str) -> JobStatus:
        """A job as it stands."""
        if not id:
            raise SettingsError("The job's id is empty.")
        return decode_status(self._call("List", wire.ListRequest(id=id)).jobs[0])

    def jobs(self) -> list[JobStatus]:
        """Every job, oldest first."""
        return [decode_status(job) for job in self._call("List", wire.ListRequest()).jobs]

    def watch(self, id: str) -> Iterator[JobStatus]:
        """A job's status now and as it changes, until it ends, across restarts of the service."""
        request = wire.WatchRequest(id=id)
        for reply in self._replies(lambda stub: stub.Watch(request, timeout=_CALL_SECONDS)):
            yield decode_status(reply.job)

    def wait(self, id: str, on_progress: Callable[[Progress], None] | None = None) -> Summary:
        """The job's summary once it is done. If it fails or is cancelled, its error is raised."""
        last = None
        for status in self.watch(id):
            if on_progress and status.progress and status.progress.done != last:
                last = status.progress.done
                on_progress(status.progress)
            if status.error:
                raise status.error
            if status.summary:
                return status.summary
        raise StochcalError(f"The service stopped telling of job {id} before it had ended.")

    def cancel(self, id: str) -> JobStatus:
        """Tell a job to stop. Its checkpoints are kept; `watch` shows when it has stopped."""
        return decode_status(self._call("Cancel", wire.CancelRequest(id=id)).job)

    def resume(self, id: str) -> JobStatus:
        """Queue a failed or cancelled job again. Any other job is left as it is."""
        return decode_status(self._call("Resume", wire.ResumeRequest(id=id)).job)

    def federate(self, id: str) -> JobStatus:
        """Queue a job that is done again, to federate the intervals that some site solved alone.

        Call it at every site of the run. The job stays done if there are no such intervals.
        """
        return decode_status(self._call("Federate", wire.FederateRequest(id=id)).job)

    def remove(self, id: str) -> None:
        """Delete a job that has ended, with the service's copy of its solutions."""
        self._call("Remove", wire.RemoveRequest(id=id))

    def fetch(self, id: str, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the H5parm of a job that is done to `path`, whole or not at all."""
        check_target(path, overwrite=overwrite)
        with atomic_file(Path(path), overwrite=overwrite) as file:

            def rest(stub: FusionServiceStub) -> Iterator[wire.FetchResponse]:
                request = wire.FetchRequest(id=id, offset=file.tell())
                return stub.Fetch(request, timeout=_CALL_SECONDS)

            for reply in self._replies(rest):
                file.write(reply.data)

    def _submit(
        self, request: wire.SubmitRequest, settings: Settings, files: frozenset[str]
    ) -> JobStatus:
        """Add the settings, and the content of the `files` that they name, and send the request."""
        request.settings_json = job_settings.to_json(settings)
        for name in sorted(files):
            if (path := getattr(settings, name)) is not None:
                try:
                    with path.open("rb") as file:
                        whole = file if file.seekable() else io.BytesIO(file.read())
                        getattr(request, name).CopyFrom(self._send(path.name, whole))
                except OSError as error:
                    raise SettingsError(f"Cannot read {path}: {error.strerror}.") from None
        return decode_status(self._call("Submit", request).job)

    def _send(self, name: str, file: BinaryIO) -> wire.File:
        name = name.encode(errors="backslashreplace").decode()
        if len(content := file.read(_PIECE_BYTES)) < _PIECE_BYTES:
            return wire.File(name=name, content=content)
        file.seek(0)
        digest = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
        offset = file.seek(0)
        while data := file.read(_PIECE_BYTES):
            self._call("Upload", wire.UploadRequest(sha256=digest, offset=offset, data=data))
            offset += len(data)
        return wire.File(name=name, sha256=digest)

    def _call(self, method: str, request: object) -> Any:
        (reply,) = self._replies(
            lambda stub: iter([getattr(stub, method)(request, timeout=_CALL_SECONDS)])
        )
        return reply

    def _replies(self, call: Callable[[FusionServiceStub], Iterator[Any]]) -> Iterator[Any]:
        """The replies to a call, which is made again while the service is away."""
        deadline = None
        while True:
            heard = False
            try:
                with self._connection.stub() as stub:
                    for reply in call(stub):
                        deadline, heard = None, True
                        yield reply
                return
            except UnavailableError:
                deadline = deadline or time.monotonic() + self._patience
                if not heard and time.monotonic() >= deadline:
                    raise
                time.sleep(_RETRY_SECONDS)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]
