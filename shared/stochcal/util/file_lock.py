"""Exclusive locks between processes, which hold on NFS too.

NFS grants one only on a descriptor that is open for writing, which that of a folder never is.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

log = logging.getLogger(__name__)


def lock(
    descriptor: int, *, wait: bool = False, name: object = None, lockless: bool = True
) -> bool:
    """Lock a file until it is closed. False if another has the lock, and this does not `wait`.

    Where the file system has no locks the result is `lockless`, with a warning if `name` is given.
    """
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise ValueError("only a file that is open for writing can be locked")
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError as error:
        if name is not None:
            log.warning("Cannot lock %s (%s): start no second process on it.", name, error.strerror)
        return lockless
    return True


@contextmanager
def holding(path: Path) -> Iterator[None]:
    """Wait for the lock of a file that exists only for that, and only while it is held."""
    while True:
        with ExitStack() as stack:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, descriptor)
            lock(descriptor, wait=True, name=path.parent)
            if is_at(descriptor, path):  # Otherwise the last holder has deleted it meanwhile.
                stack.callback(path.unlink, missing_ok=True)
                yield
                return


def is_at(descriptor: int, path: Path) -> bool:
    """Whether an open file still has this path."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False
