"""Memory for mini-batches, allocated once and used again."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from queue import LifoQueue
from typing import TypeAlias

import numpy as np

from stochcal.arrays import F32
from stochcal.jones.layout import aligned
from stochcal.util.thread_pool import TaskGroup
from stochcal.visibilities.arena import Arena


class Buffer:
    """A block of memory, and a note of what it holds."""

    def __init__(self, arena: Arena) -> None:
        self._arena, self._floats = arena, aligned((0,))
        self.key: object = None

    def take(self, *shapes: tuple[int, ...]) -> list[F32]:
        """Arrays of these shapes, in place of whatever the buffer held."""
        ends = np.cumsum([prod(shape) for shape in shapes])
        self.key = None
        if ends[-1] > len(self._floats):
            self.release()
            self._floats = self._arena.take(int(ends[-1]))
        parts = np.split(self._floats[: ends[-1]], ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def release(self) -> None:
        """Give the memory up."""
        self._floats, self.key = aligned((0,)), None


BufferSet: TypeAlias = defaultdict[tuple[str, int], Buffer]
"""BufferSet by what they are for, and by mini-batch."""


class BufferPool:
    """Sets of buffers that windows borrow in turn, since only some are read at any one time."""

    def __init__(self, sets: int = 1, arena: Arena | None = None) -> None:
        self.arena = arena or Arena()
        self.prefetching: TaskGroup[object] | None = None
        """Tasks that write to buffers which nobody has acquired. Only for a pool with one user."""
        self._free: LifoQueue[BufferSet] = LifoQueue()
        for _ in range(sets):
            self._free.put(self.new_set())

    def new_set(self) -> BufferSet:
        """A set for the caller to keep."""
        return defaultdict(partial(Buffer, self.arena))

    def stop_prefetching(self) -> None:
        """Leave the buffers as far filled as they are."""
        if self.prefetching:
            self.prefetching.drop()
            self.prefetching = None

    @contextmanager
    def acquire(self) -> Iterator[BufferSet]:
        """A set, as soon as one is free."""
        self.stop_prefetching()
        buffers = self._free.get()
        try:
            yield buffers
        finally:
            self._free.put(buffers)
