"""The state folder.

lock                  held by the one service that uses the folder
runs.json             the order of the federated jobs, and whom each has met
uploads/SHA256        large files on their way into a job
jobs/ID/job.json      the request and the status
jobs/ID/inputs/SHA256 the packed sky and the initial solutions
jobs/ID/checkpoints/, jobs/ID/solutions.h5
"""

import hashlib
import json
import logging
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from google.protobuf import json_format

from stochcal.errors import SettingsError
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.util import atomic, file_lock
from stochcal.util.stored_format import check_format

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_UPLOAD_BYTES = 16 * 2**30

_ID = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
_SHA256 = re.compile(r"[0-9a-f]{64}")
_UPLOAD_SECONDS = 86_400
_LOCK_SECONDS = 10  # for a predecessor that is still stopping


@dataclass
class Record:
    """A job. The request's files are named by their digests, and its sky is packed."""

    request: wire.SubmitRequest
    status: wire.JobStatus
    queued: float  # when it last joined the queue, Unix seconds


def check_id(name: str) -> str:
    """Return the name if a job can have it. It becomes a folder's name."""
    if not _ID.fullmatch(name):
        raise SettingsError(
            f"{name[:80]!r} cannot be a job's id. Use up to 64 lower-case letters, digits, dots, "
            "hyphens and underscores, with a letter or digit first."
        )
    return name


def digest_of(file: BinaryIO) -> str:
    """The SHA-256 of an open file, which is left at its start."""
    file.seek(0)
    digest = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
    file.seek(0)
    return digest


class JobStore:
    """The files of all jobs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._jobs, self._uploads = self._folder / "jobs", self._folder / "uploads"

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make the folder, and keep other services out of it."""
        with atomic.storage_errors(self._folder):
            self._jobs.mkdir(parents=True, exist_ok=True)
            self._uploads.mkdir(exist_ok=True)
            file = (self._folder / "lock").open("ab")
        with file:
            deadline = time.monotonic() + _LOCK_SECONDS
            while not file_lock.lock(file.fileno(), name=file.name):
                if time.monotonic() > deadline:
                    raise SettingsError(
                        f"Another fusion service is using {self._folder}. Give each its own "
                        "--state-dir."
                    )
                time.sleep(0.05)
            yield

    @property
    def runs(self) -> Path:
        return self._folder / "runs.json"

    def solutions(self, job: str) -> Path:
        return self._jobs / check_id(job) / "solutions.h5"

    def checkpoints(self, job: str) -> Path:
        return self._jobs / check_id(job) / "checkpoints"

    def input(self, job: str, sha256: str) -> Path:
        return self._jobs / check_id(job) / "inputs" / _check_digest(sha256)

    def records(self) -> list[Record]:
        """Every stored job. A damaged one is logged and left alone; a newer format is refused."""
        found = []
        for path in sorted(self._jobs.glob("*/job.json")):
            try:
                stored = json.loads(path.read_bytes())
                check_format(
                    path,
                    stored["version"],
                    FORMAT_VERSION,
                    "use another --state-dir",
                    SettingsError,
                )
                request = json_format.ParseDict(stored["request"], wire.SubmitRequest())
                status = json_format.ParseDict(stored["status"], wire.JobStatus())
                if status.id != path.parent.name:
                    raise ValueError(f"it describes job {status.id!r}")
                found.append(Record(request, status, float(stored["queued"])))
            except (OSError, ValueError, KeyError, TypeError, json_format.ParseError) as error:
                _log.error("%s cannot be read (%s). Submit its job again.", path, error)
        return found

    def save(self, record: Record, inputs: Mapping[str, BinaryIO] | None = None) -> None:
        """Store a job atomically, and with `inputs`, by digest, those in place of its old ones."""
        job = record.status.id
        folder = self.solutions(job).parent
        with atomic.storage_errors(folder):
            if inputs is not None:
                (folder / "inputs").mkdir(parents=True, exist_ok=True)
                atomic.sync_folder(self._jobs)
                for sha256, source in inputs.items():
                    with atomic.atomic_file(self.input(job, sha256)) as file:
                        source.seek(0)
                        shutil.copyfileobj(source, file)
            stored = {
                "version": FORMAT_VERSION,
                "queued": record.queued,
                "request": json_format.MessageToDict(record.request),
                "status": json_format.MessageToDict(record.status),
            }
            atomic.write_text(folder / "job.json", json.dumps(stored))
            if inputs is not None:
                for old in (folder / "inputs").iterdir():
                    if old.name not in inputs:
                        old.unlink()

    def remove(self, job: str) -> None:
        """Delete all of a job's files."""
        folder = self.solutions(job).parent
        with atomic.storage_errors(folder):
            shutil.rmtree(folder)

    def upload(self, request: wire.UploadRequest) -> None:
        """Store a piece of a file."""
        path, data = self._uploads / _check_digest(request.sha256), request.data
        if request.offset + len(data) > MAX_UPLOAD_BYTES:
            raise MessageError(f"A file may have {MAX_UPLOAD_BYTES >> 30} GiB at most.")
        with atomic.storage_errors(path):
            if request.offset == 0:
                self._sweep_uploads()
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                if request.offset > file.seek(0, os.SEEK_END):
                    raise MessageError("The pieces of a file must be sent in order.")
                file.seek(request.offset)
                file.write(data)

    def uploaded(self, sha256: str) -> BinaryIO:
        """Open a file that has arrived whole."""
        path = self._uploads / _check_digest(sha256)
        with suppress(FileNotFoundError):
            file = path.open("rb")
            if digest_of(file) == sha256:
                return file
            file.close()
            path.unlink()
        raise MessageError(f"No whole file with the SHA-256 {sha256} is here. Upload it again.")

    def _sweep_uploads(self) -> None:
        for path in self._uploads.iterdir():
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < time.time() - _UPLOAD_SECONDS:
                    path.unlink()


def _check_digest(text: str) -> str:
    if not _SHA256.fullmatch(text):
        raise MessageError(f"{text[:80]!r} is not a SHA-256 in lower-case hexadecimal.")
    return text
