"""The queue of jobs, and the thread that runs them one at a time."""

import copy
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import BinaryIO

from stochcal.errors import SettingsError, StochcalError, StorageError, UnavailableError
from stochcal.protocol.summary import Progress, Summary
from stochcal.rpc.codec import job_status
from stochcal.rpc.status import kind_of
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.solutions.checkpoint import Checkpoints
from stochcal_fusion import metrics
from stochcal_fusion.attempt import Attempt
from stochcal_fusion.history import JobHistory, directions_of
from stochcal_fusion.store import JobStore, Record
from stochcal_fusion.submission import as_stored, is_same_job

_log = logging.getLogger(__name__)

QUEUED, RUNNING, DONE = wire.JOB_STATE_QUEUED, wire.JOB_STATE_RUNNING, wire.JOB_STATE_DONE
FAILED, CANCELLED = wire.JOB_STATE_FAILED, wire.JOB_STATE_CANCELLED


class Scheduler:
    """Every method is thread-safe. A status that has been handed out is never changed."""

    def __init__(self, store: JobStore, attempt: Callable[[wire.SubmitRequest], Attempt]) -> None:
        self._store, self._attempt = store, attempt
        self.history = JobHistory(store.runs, self.active)
        self._changed = threading.Condition()
        self._records = {record.status.id: record for record in store.records()}
        for record in self._records.values():
            if record.status.state == RUNNING:
                record.status.state = QUEUED
        for status in self.statuses():  # Those of a release that kept no such record.
            if status.federation and status.state != DONE and not self.history.knows(status.id):
                self._add_to_history(self._records[status.id].request)
        self._running: Attempt | None = None
        self._cancelled = self._stopping = False
        self._thread = threading.Thread(target=self._work, name="jobs", daemon=True)
        for state in (QUEUED, RUNNING, DONE, FAILED, CANCELLED):
            metrics.JOBS.labels(job_status.state_name(state)).set_function(
                partial(self._count, state)
            )

    def start(self) -> None:
        """Begin to run jobs, if that has not begun."""
        if self._thread.ident is None:
            self._thread.start()

    def stop(self, grace_seconds: float) -> None:
        """Interrupt the running job, which the next service on this state folder resumes."""
        with self._changed:
            self._stopping, running = True, self._running
            self._changed.notify_all()
        if running:
            running.interrupt()
            self._thread.join(grace_seconds)
            running.disconnect()
            self._thread.join(grace_seconds)

    def status(self, job: str) -> wire.JobStatus:
        with self._changed:
            return self._record(job).status

    def statuses(self) -> list[wire.JobStatus]:
        with self._changed:
            return sorted((r.status for r in self._records.values()), key=lambda s: s.submitted)

    def active(self) -> set[str]:
        """The ids of the jobs that are running or queued."""
        return {status.id for status in self.statuses() if status.state in (QUEUED, RUNNING)}

    def submit(self, request: wire.SubmitRequest, inputs: Mapping[str, BinaryIO]) -> wire.JobStatus:
        """Queue a checked request, unless it is here already."""
        with self._changed:
            old, now = self._records.get(request.id), time.time()
            request = as_stored(request, inputs, old.request) if old else request
            if old and old.request == request:
                return old.status
            if old and is_same_job(old.request, request):
                self._store.save(record := Record(request, old.status, old.queued))
                self._publish(record)
                return self.resume(request.id)
            if old and old.status.state not in (FAILED, CANCELLED):
                raise SettingsError(
                    f"Job {request.id} is {job_status.state_name(old.status.state)}, with other "
                    "settings or inputs. Choose another id."
                )
            status = wire.JobStatus(
                id=request.id,
                state=QUEUED,
                submitted=old.status.submitted if old else now,
                federation=request.federation,
            )
            record = Record(request, status, now)
            self._store.save(record, inputs)
            self._add_to_history(request)
            self._publish(record)
            _log.info("Queued", extra={"job": request.id})
            return status

    def resume(self, job: str) -> wire.JobStatus:
        with self._changed:
            if self._record(job).status.state in (FAILED, CANCELLED):
                self._update(job, wire.JobStatus(state=QUEUED), "error", "error_kind")
            return self.status(job)

    def federate(self, job: str) -> wire.JobStatus:
        """Queue a job that is done again, if its checkpoints were kept for that."""
        with self._changed:
            status = self.status(job)
            if not status.federation:
                raise SettingsError(f"Job {job} was submitted without --federation.")
            if status.state != DONE:
                return self.resume(job)
            self._changed.wait_for(lambda: not self._running or self._running.job != job)
            if self.history.knows(job) and Checkpoints(self._store.checkpoints(job)).manifest():
                self.history.mark(job, done=False)
                self._update(job, wire.JobStatus(state=QUEUED), "summary")
            elif status.summary.unfederated and not self.history.knows(job):
                raise SettingsError(
                    f"Job {job} was done by a release that kept no checkpoints for this. Submit it "
                    "again at every site, with --overwrite."
                )
            return self.status(job)

    def cancel(self, job: str) -> wire.JobStatus:
        with self._changed:
            record = self._record(job)
            if record.status.state == QUEUED:
                self._update(job, wire.JobStatus(state=CANCELLED), must_save=False)
            elif record.status.state == RUNNING and self._running:
                self._cancelled = True
                self._running.interrupt()
                # Watchers hear of it when the job has let go, but a restart must know at once.
                ended = copy.deepcopy(record)
                ended.status.state = CANCELLED
                self._try_to_save(ended)
            return self.status(job)

    def remove(self, job: str) -> None:
        with self._changed:
            if job not in self._records:
                return
            if self.status(job).state in (QUEUED, RUNNING):
                raise SettingsError(f"Job {job} has not ended. Cancel it first.")
            self._changed.wait_for(lambda: not self._running or self._running.job != job)
            self._store.remove(job)
            self.history.remove(job)
            del self._records[job]

    def watch(self, job: str, wanted: Callable[[], bool]) -> Iterator[wire.JobStatus]:
        """The job's statuses until it ends, or for as long as they are `wanted`."""
        last = None
        while wanted():
            with self._changed:
                if self.status(job) is last and not self._stopping:
                    self._changed.wait(1)
                if self._stopping:
                    raise UnavailableError("The fusion service is stopping.")
                status = self.status(job)
            if status is not last:
                yield (last := status)
            if status.state not in (QUEUED, RUNNING):
                return

    def _add_to_history(self, request: wire.SubmitRequest) -> None:
        directions = directions_of(request, self._store) if request.federation else ()
        self.history.submit(request, directions)

    def _count(self, state: int) -> int:
        return sum(status.state == state for status in self.statuses())

    def _record(self, job: str) -> Record:
        if job not in self._records:
            raise SettingsError(f"There is no job {job[:80]!r}. `stochcal job list` shows them.")
        return self._records[job]

    def _publish(self, record: Record) -> None:
        self._records[record.status.id] = record
        self._changed.notify_all()

    def _try_to_save(self, record: Record) -> None:
        try:
            self._store.save(record)
        except StorageError as error:
            _log.error("%s", error, extra={"job": record.status.id})

    def _update(
        self, job: str, change: wire.JobStatus, *cleared: str, must_save: bool | None = True
    ) -> None:
        """Change a status. It is stored first, or if possible, or with None not at all."""
        with self._changed:
            old = self._records[job]
            status = copy.deepcopy(old.status)
            for name in cleared:
                status.ClearField(name)  # type: ignore[arg-type]
            status.MergeFrom(change)
            record = Record(old.request, status, old.queued)
            if change.state == QUEUED:
                record.queued = time.time()
            if must_save is not None:
                (self._store.save if must_save else self._try_to_save)(record)
            self._publish(record)
        if change.state:
            state = job_status.state_name(change.state).capitalize()
            level = logging.ERROR if change.error else logging.INFO
            _log.log(level, "%s", f"{state}. {change.error}".rstrip(), extra={"job": job})

    def _work(self) -> None:
        while True:
            with self._changed:
                self._running = None
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._stopping or self._count(QUEUED))
                if self._stopping:
                    return
                waiting = [r for r in self._records.values() if r.status.state == QUEUED]
                record = min(waiting, key=lambda record: record.queued)
                self._running, self._cancelled = self._attempt(record.request), False
                self._update(record.status.id, wire.JobStatus(state=RUNNING), must_save=None)
            self._run(self._running, dict(record.status.owners))

    def _run(self, attempt: Attempt, owners: Mapping[str, str]) -> None:
        job, events = attempt.job, itertools.count()

        def on_owners(owners: Mapping[str, str]) -> None:
            with self._changed:
                if not self._cancelled:
                    self._update(job, wire.JobStatus(owners=owners), "owners")

        def on_progress(progress: Progress) -> None:
            metrics.record(progress, solved=next(events) > 0)
            change = wire.JobStatus(progress=wire.JobProgress(**vars(progress)))
            self._update(job, change, "progress", must_save=None)

        def on_finished(summary: Summary) -> None:
            self.history.mark(job, done=True)
            self._update(
                job, wire.JobStatus(state=DONE, summary=job_status.encode_summary(summary))
            )

        try:
            attempt.run(owners, on_owners, on_progress, on_finished)
        except Exception as error:
            if not isinstance(error, StochcalError):
                _log.exception("The job met an unexpected error", extra={"job": job})
                error = StochcalError(f"The fusion service met {error!r}; see its log.")
            with self._changed:
                if self.status(job).state == DONE:
                    _log.warning("%s", error, extra={"job": job})
                elif self._cancelled:
                    self._update(job, wire.JobStatus(state=CANCELLED), must_save=False)
                elif not self._stopping:
                    text = str(error).encode(errors="backslashreplace").decode()
                    failure = wire.JobStatus(state=FAILED, error=text, error_kind=kind_of(error))
                    self._update(job, failure, must_save=False)
