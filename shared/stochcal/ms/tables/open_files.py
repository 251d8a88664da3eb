"""Keeping within the limit on open files, of which every open set holds several for its lock.

The soft limit is often 1,024 for the sake of programs that use select(). A process may raise it up
to the hard limit, which this module does once there are enough sets to need it.
"""

import os
import resource
import threading
from contextlib import suppress
from pathlib import Path

from stochcal.errors import MeasurementSetError

_MOST_EACH = 64  # files of a set, with a storage manager for every column
_LATER_EACH = 2  # files of an open set that are yet to be opened, such as its output's
_OTHER = 48  # subtables, solutions, checkpoints, sockets, and the files that threads are reading

_lock = threading.Lock()
_sets: set[int] = set()


def admit(key: int, path: Path) -> None:
    """Make room for one more set, known by `key` until `release`, or refuse it."""
    with _lock:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        used, count = _in_use(soft), len(_sets)
        ample = used + _OTHER + _MOST_EACH * (count + 1)
        if 0 <= soft < ample:
            with suppress(ValueError, OSError):
                wanted = 2 * ample if hard == resource.RLIM_INFINITY else min(2 * ample, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
        if count and 0 <= soft < used + _OTHER + _LATER_EACH * count:
            each = -(-used // count) + _LATER_EACH
            raise MeasurementSetError(
                f"{path} cannot be opened: the {count} sets before it take nearly all of the "
                f"{soft} open files that this process may have. Raise the hard limit (ulimit -Hn, "
                f"or nofile for a service or container) to {each} for each set, or share the sets "
                "among more agents or runs."
            )
        _sets.add(key)


def release(key: int) -> None:
    """Forget a set that has been closed."""
    _sets.discard(key)


def _in_use(limit: int) -> int:
    """About how many files are open: descriptors are handed out from the lowest that is free."""
    try:
        descriptor = os.open(os.devnull, os.O_RDONLY)
    except OSError:
        return limit
    os.close(descriptor)
    return descriptor
