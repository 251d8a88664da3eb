"""A lock that serves its waiting threads in an order of their own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class RankedLock:
    """Of the threads that wait, the one with the lowest rank gets the lock next."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._held = False
        self.waiting: list[int] = []  # ranks

    @contextmanager
    def hold(self, rank: int) -> Iterator[None]:
        """Wait for the lock, and keep it for the block."""
        with self._changed:
            self.waiting.append(rank)
            try:
                self._changed.wait_for(lambda: not self._held and rank == min(self.waiting))
            finally:
                self.waiting.remove(rank)
                self._changed.notify_all()
            self._held = True
        try:
            yield
        finally:
            with self._changed:
                self._held = False
                self._changed.notify_all()
