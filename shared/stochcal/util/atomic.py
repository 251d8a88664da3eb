"""File writes that happen whole or not at all, and that survive a power cut."""

import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from stochcal.errors import StorageError
from stochcal.util import file_lock

_DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{12}\.partial", re.DOTALL)
_DRAFT_STEM = 56  # Characters of up to 4 bytes: a draft's name stays under 255 bytes.


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` met while writing `path` into a `StorageError`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the folder and its permissions"
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. {remedy}, then run again."
        ) from error


@contextmanager
def atomic_file(
    path: Path,
    *,
    overwrite: bool = True,
    mode: int = 0o666,
    sweep: bool = True,
    durable: bool = True,
) -> Iterator[BinaryIO]:
    """Yield a seekable draft that becomes `path` if the block ends without an error.

    A symbolic link is followed. `mode` is subject to the umask. With `sweep`, drafts of this path
    that killed processes left are deleted first, at the cost of listing the folder. A file
    that is not `durable` may be lost or damaged by a power cut, but never waits for the disk.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:_DRAFT_STEM]}.{secrets.token_hex(6)}.partial")
    with storage_errors(path):
        if sweep:
            _sweep(target)
        descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        try:
            with os.fdopen(descriptor, "r+b") as file:
                file_lock.lock(descriptor)  # It tells a live draft from an abandoned one.
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
                _publish(draft, target, overwrite)
            if durable:
                sync_folder(target.parent)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_bytes(path: Path, data: bytes, *, overwrite: bool = True, mode: int = 0o666) -> None:
    """Write a whole file atomically."""
    with atomic_file(path, overwrite=overwrite, mode=mode) as file:
        file.write(data)


def write_text(path: Path, text: str, *, overwrite: bool = True, mode: int = 0o666) -> None:
    """Write a whole file atomically, in UTF-8."""
    write_bytes(path, text.encode(), overwrite=overwrite, mode=mode)


def draft_of(name: str) -> str | None:
    """The start of the name that the draft `name` was to take, or None if it is no draft."""
    match = _DRAFT.fullmatch(name)
    return match[1] if match else None


def sync_folder(folder: Path) -> None:
    """Make the folder's entries durable, where its file system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(draft, target)  # Unlike a rename, it fails if the target has appeared.
        except OSError:
            if target.exists():
                raise FileExistsError(errno.EEXIST, "it exists already") from None
        else:
            return
    draft.replace(target)


def _sweep(target: Path) -> None:
    with suppress(OSError):
        for entry in target.parent.iterdir():
            if draft_of(entry.name) == target.name[:_DRAFT_STEM]:
                with suppress(OSError), entry.open("r+b") as file:
                    if file_lock.lock(file.fileno(), lockless=False):
                        entry.unlink()
