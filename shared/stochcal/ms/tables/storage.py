"""Flushing and closing a table on a disk that may be full.

casacore aborts the process if it runs out of space while writing table.dat or a header. So a
writer keeps a little space to itself, in a spare file, and gives it up just for those moments.
"""

import ctypes
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from stochcal.errors import StorageError
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables import journal
from stochcal.ms.tables.opening import Table, out_of_files

_SPARE = "stochcal-spare"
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
            out_of_files(path, error)
            or f"{path}: cannot write {what}: {error}. If the disk is full, free some space "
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


def abandon(table: Table) -> None:
    """Keep a table open past the process's end, since casacore aborts if closing it fails."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))


class Storage:
    """The spare space of one writable table, and the operations that need it."""

    def __init__(self, path: Path) -> None:
        self._path, self._spare = path.resolve(), path.resolve() / _SPARE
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

    def commit(self, table: Table) -> None:
        """Flush the table."""
        with self.room(), journal.guarding(self._path):
            table.flush()

    def close(self, table: Table | None) -> None:
        """Close the table, or with no room for that keep it open."""
        try:
            if table is not None:
                waiting = _unclosed.setdefault(self._path, [])
                waiting.append(table)
                self._claim()
                self._release()
                with journal.guarding(self._path):
                    while waiting:
                        waiting[-1].close()
                        waiting.pop()
                del _unclosed[self._path]
        except (OSError, RuntimeError):
            abandon(table)
            raise
        finally:
            self._release()

    def _claim(self) -> None:
        if self._spare.is_file() and self._spare.stat().st_size >= _SPARE_BYTES:
            return
        size = _SPARE_BYTES + 3 * (self._path / "table.dat").stat().st_size
        self._release()
        try:
            with self._spare.open("xb") as spare:
                if not reserve(spare, size):
                    spare.write(os.urandom(size))
        except FileExistsError:  # Another writer's, whose lock will turn this one away.
            pass
        except OSError:
            self._release()
            raise

    def _release(self) -> None:
        with suppress(OSError):
            self._spare.unlink()
