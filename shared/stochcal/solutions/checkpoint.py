"""A folder of records from which an interrupted run resumes.

A record is a zip file of .npy arrays and JSON notes. Its checksums reveal damage, and it carries
the token of the `begin` it followed, so that records of two runs are never mixed.
"""

import errno
import hashlib
import io
import json
import logging
import os
import re
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.errors import SolutionsError
from stochcal.util import file_lock
from stochcal.util.atomic import atomic_file, draft_of, storage_errors, sync_folder, write_text
from stochcal.util.stored_format import check_format

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

_MANIFEST = "stochcal-manifest.json"
_LOCK = "stochcal.lock"
_RECORD = re.compile(r"[\w-]{0,24}\.[0-9a-f]{16}\.ckpt")


class Checkpoints:
    """Records by key, under one manifest that says which run they belong to."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)
        self._token: str | None = None
        self._locked = False

    def manifest(self) -> dict[str, Any] | None:
        """What `begin` stored; None if it never ran, or if its file is damaged."""
        path = self.folder / _MANIFEST
        self._token = None
        try:
            stored = json.loads(path.read_bytes())
            what = f"The checkpoint folder {self.folder}"
            check_format(
                what, stored["format"], FORMAT_VERSION, "delete that folder", SolutionsError
            )
            manifest, self._token = dict(stored["manifest"]), stored["token"]
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise SolutionsError(
                f"Cannot read {path}: {error.strerror}. Mend that, or delete its folder."
            ) from error
        except (ValueError, KeyError, TypeError) as error:
            log.warning("%s is damaged (%s), so its checkpoints are not used.", path, error)
            return None
        return manifest

    def begin(self, manifest: Mapping[str, Any]) -> None:
        """Start afresh: drop earlier records and store `manifest`, which must suit JSON."""
        token = secrets.token_hex(8)
        text = _json({"format": FORMAT_VERSION, "token": token, "manifest": dict(manifest)})
        with storage_errors(self.folder):
            self._make_folder()
            self._clear()
        write_text(self.folder / _MANIFEST, text)
        self._token = token

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs out of the folder. The kernel frees the lock if the process dies."""
        with storage_errors(self.folder):
            descriptor = self._acquire()
        self._locked = True
        try:
            yield
        finally:
            self._locked = False
            with suppress(OSError):
                (self.folder / _LOCK).unlink()
            os.close(descriptor)
            with suppress(OSError):
                self.folder.rmdir()

    def save(self, key: str, arrays: Mapping[str, NDArray[Any]], notes: Mapping[str, Any]) -> None:
        """Store a record atomically, in place of any with that key.

        It is not forced to disk: one that a power cut damages fails its checksum, and is redone.
        """
        head = _json({"token": self._run(), "arrays": list(arrays), "notes": dict(notes)})
        with storage_errors(self.folder):
            self._make_folder()
        with (
            atomic_file(self._path(key), sweep=False, durable=False) as file,
            zipfile.ZipFile(file, "w") as zip_,
        ):
            zip_.writestr("record.json", head)
            for number, array in enumerate(arrays.values()):
                with zip_.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def load(self, key: str) -> tuple[dict[str, NDArray[Any]], dict[str, Any]] | None:
        """A record's arrays and notes; None if it is absent, damaged or another run's."""
        path, token = self._path(key), self._run()
        try:
            with zipfile.ZipFile(path) as zip_:
                head = json.loads(zip_.read("record.json"))
                if head["token"] != token:
                    raise ValueError("it belongs to another run")
                arrays = {
                    name: np.load(io.BytesIO(zip_.read(f"{number}.npy")), allow_pickle=False)
                    for number, name in enumerate(head["arrays"])
                }
                return arrays, dict(head["notes"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces as almost anything, from zlib's errors on.
            log.warning("Checkpoint %s cannot be used (%s). Its work is done again.", path, error)
            return None

    def remove(self) -> None:
        """Delete the manifest and the records, and the folder if that empties it."""
        if not self.folder.is_dir():
            return
        with storage_errors(self.folder):
            self._clear()
        if not self._locked:
            with suppress(SolutionsError), self.lock():
                pass  # Leaving the lock clears away a dead run's lock file, and an empty folder.

    def _run(self) -> str | None:
        if self._token is None:
            self.manifest()
        return self._token

    def _path(self, key: str) -> Path:
        label = re.sub(r"[^A-Za-z0-9_-]", "_", key)[:24]
        digest = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()[:16]
        return self.folder / f"{label}.{digest}.ckpt"

    def _make_folder(self) -> None:
        if not self.folder.is_dir():
            self.folder.mkdir(parents=True, exist_ok=True)
            sync_folder(self.folder.parent)

    def _clear(self) -> None:
        self._token = None
        (self.folder / _MANIFEST).unlink(missing_ok=True)
        for entry in list(self.folder.iterdir()):
            name = draft_of(entry.name) or entry.name
            if name == _MANIFEST or _RECORD.fullmatch(name):
                entry.unlink(missing_ok=True)

    def _acquire(self) -> int:
        path = self.folder / _LOCK
        for _ in range(100):  # Again only if the last holder deleted the file meanwhile.
            self._make_folder()
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                continue
            if not file_lock.lock(descriptor, name=path):
                os.close(descriptor)
                raise SolutionsError(
                    f"Another stochcal run is using {self.folder}. Wait for it to end, or write "
                    "the solutions to another path."
                )
            if file_lock.is_at(descriptor, path):
                return descriptor
            os.close(descriptor)
        raise OSError(errno.EBUSY, "its lock file keeps disappearing")


def _json(value: Mapping[str, Any]) -> str:
    def plain(item: object) -> object:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        if isinstance(item, Path):
            return str(item)
        raise TypeError(f"A checkpoint cannot hold a {type(item).__name__} as JSON")

    return json.dumps(value, default=plain)
