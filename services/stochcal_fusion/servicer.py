"""The job API."""

import copy
import os
from collections.abc import Iterator

import grpc

from stochcal.errors import SettingsError, StorageError
from stochcal.rpc.codec import job_status
from stochcal.rpc.server.middleware import Service
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.rpc.v1.fusion_pb2_grpc import FusionServiceServicer
from stochcal_fusion.attempt import check_federation
from stochcal_fusion.discovery import Directory
from stochcal_fusion.scheduler import DONE, Scheduler
from stochcal_fusion.settings import FusionSettings
from stochcal_fusion.store import JobStore
from stochcal_fusion.submission import admit

_Context = grpc.ServicerContext

_FETCH_BYTES = 2**20  # Within the 4 MiB that a gRPC client takes by default.


class _Servicer(FusionServiceServicer):
    def __init__(
        self, settings: FusionSettings, directory: Directory, store: JobStore, scheduler: Scheduler
    ) -> None:
        self._settings, self._directory = settings, directory
        self._store, self._scheduler = store, scheduler

    def Inventory(
        self, request: wire.InventoryRequest, context: _Context
    ) -> wire.InventoryResponse:
        agents = [
            wire.AgentStatus(address=a.address, name=a.name, measurement_sets=a.sets, error=a.error)
            for a in self._directory.look(list(request.patterns))
        ]
        return wire.InventoryResponse(agents=agents)

    def Upload(self, request: wire.UploadRequest, context: _Context) -> wire.UploadResponse:
        self._store.upload(request)
        return wire.UploadResponse()

    def Submit(self, request: wire.SubmitRequest, context: _Context) -> wire.SubmitResponse:
        check_federation(request, self._settings)
        request.id = request.id or job_status.new_id()
        with admit(request, self._store) as (checked, inputs):
            return wire.SubmitResponse(job=self._scheduler.submit(checked, inputs))

    def Watch(self, request: wire.WatchRequest, context: _Context) -> Iterator[wire.WatchResponse]:
        for status in self._scheduler.watch(request.id, context.is_active):
            yield wire.WatchResponse(job=status)

    def List(self, request: wire.ListRequest, context: _Context) -> wire.ListResponse:
        if request.id:
            return wire.ListResponse(jobs=[self._scheduler.status(request.id)])
        jobs = copy.deepcopy(self._scheduler.statuses())
        for job in jobs:
            job.ClearField("owners")
        return wire.ListResponse(jobs=jobs)

    def Cancel(self, request: wire.CancelRequest, context: _Context) -> wire.CancelResponse:
        return wire.CancelResponse(job=self._scheduler.cancel(request.id))

    def Resume(self, request: wire.ResumeRequest, context: _Context) -> wire.ResumeResponse:
        return wire.ResumeResponse(job=self._scheduler.resume(request.id))

    def Federate(self, request: wire.FederateRequest, context: _Context) -> wire.FederateResponse:
        return wire.FederateResponse(job=self._scheduler.federate(request.id))

    def Remove(self, request: wire.RemoveRequest, context: _Context) -> wire.RemoveResponse:
        self._scheduler.remove(request.id)
        return wire.RemoveResponse()

    def Fetch(self, request: wire.FetchRequest, context: _Context) -> Iterator[wire.FetchResponse]:
        if (state := self._scheduler.status(request.id).state) != DONE:
            raise SettingsError(
                f"Job {request.id} is {job_status.state_name(state)}. Its solutions can be fetched "
                "once it is done."
            )
        try:
            with self._store.solutions(request.id).open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                file.seek(min(request.offset, size))
                while data := file.read(_FETCH_BYTES):
                    yield wire.FetchResponse(data=data, size=size)
        except OSError as error:
            raise StorageError(f"Cannot read the solutions of job {request.id}: {error}.") from None


def service(
    settings: FusionSettings, directory: Directory, store: JobStore, scheduler: Scheduler
) -> Service:
    """The service, open to its own centre's client certificates only."""
    descriptor = wire.DESCRIPTOR.services_by_name["FusionService"]
    return Service(descriptor, _Servicer(settings, directory, store, scheduler), allow={"client"})
