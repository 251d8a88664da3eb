"""Flushing and closing a table on a disk that may be full.

casacore aborts the process if it runs out of space while writing table.dat or a header. So a
writer keeps a little space to itself, and gives it up just for those moments.
"""

import ctypes
import errno
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from stochcal.errors import StorageError
from stochcal.ms import journal
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables import Table, managers

_SPARE_BYTES = 1 << 20

# Tables that there was no room to close; each is closed with the next writer of its path.
_unclosed: dict[Path, list[Table]] = {}


@contextmanager
def write_errors(path: Path, what: str) -> Iterator[None]:
    """Turn a failed write into an error that names `what`."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise StorageError(
            f"{path}: cannot write {what}: {error}. If the disk is full, free some space "
            "and run the same command again."
        ) from None


@contextmanager
def writing(path: Path, what: str) -> Iterator[None]:
    """Hold `CASACORE`, with `write_errors`."""
    with CASACORE, write_errors(path, what):
        yield


def reserve(stream: IO[bytes], size: int) -> bool:
    """Claim disk space for a file; False where the system has no way to."""
    if not hasattr(os, "posix_fallocate"):
        return False
    try:
        os.posix_fallocate(stream.fileno(), 0, size)
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
            return False
        raise OSError(error.errno, f"{error.strerror} ({size / 1e6:.1f} MB needed)") from None
    return True


@contextmanager
def discarding_writes(file: Path) -> Iterator[bool]:
    """Send to the null device what this process writes to a file that it has open just once.

    Gives False, and does nothing, where that descriptor cannot be found.
    """
    status, found = file.stat(), []
    with suppress(OSError):
        for entry in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                if entry.readlink().name == file.name and os.path.samestat(entry.stat(), status):
                    found.append(int(entry.name))
    if len(found) != 1:
        yield False
        return
    (descriptor,), inherited = found, os.get_inheritable(found[0])
    with ExitStack() as stack:
        stack.callback(os.close, original := os.dup(descriptor))
        stack.callback(os.dup2, original, descriptor, inherited)
        with Path(os.devnull).open("wb") as null:
            os.dup2(null.fileno(), descriptor, inherited)
        yield True


class Storage:
    """The spare space of one writable table, and the operations that need it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._spare: IO[bytes] | None = None
        self._claim()

    @contextmanager
    def room(self) -> Iterator[None]:
        """Free the spare space for the length of the block. Raises OSError if there is none."""
        self._claim()
        self._release()
        try:
            yield
        finally:
            with suppress(OSError):
                self._claim()

    def commit(self, table: Table, changed: Sequence[str] = ()) -> None:
        """Flush, guarding the headers of the tiled managers of the `changed` columns."""
        stored = managers(table) if changed else {}
        tiled = [stored[name] for name in changed if stored[name]["TYPE"].startswith("Tiled")]
        headers = [self._path / f"table.f{manager['SEQNR']}" for manager in tiled]
        with self.room(), journal.guarding(self._path, rewritten=headers):
            table.flush()

    def close(self, table: Table | None) -> None:
        """Close the table, or with no room for that keep it open, even past the process's end."""
        try:
            if table is not None:
                waiting = _unclosed.setdefault(self._path.resolve(), [])
                waiting.append(table)
                with self.room():
                    while waiting:
                        waiting[-1].close()
                        waiting.pop()
                del _unclosed[self._path.resolve()]
        except (OSError, RuntimeError):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))
            raise
        finally:
            self._release()

    def _claim(self) -> None:
        if self._spare is None:
            size = _SPARE_BYTES + 3 * (self._path / "table.dat").stat().st_size
            spare = tempfile.TemporaryFile(dir=self._path, buffering=0)  # noqa: SIM115
            try:
                if not reserve(spare, size):
                    spare.write(os.urandom(size))
            except OSError:
                spare.close()
                raise
            self._spare = spare

    def _release(self) -> None:
        if self._spare is not None:
            self._spare.close()
            self._spare = None
