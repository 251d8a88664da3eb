"""Memory for mini-batches, allocated once and used again."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from queue import LifoQueue
from typing import TypeAlias

import numpy as np

from stochcal.arrays import F32
from stochcal.jones.layout import aligned

_PAGE, _TOUCHED_AT_ONCE = 1 << 10, 1 << 24  # floats


class Shelf:
    """A block of memory, and a note of what it holds."""

    def __init__(self) -> None:
        self._floats = aligned((0,))
        self.holder: object = None
        self._untouched = self._floats  # what `reserve` has yet to write to
        self._lock = threading.Lock()

    def take(self, *shapes: tuple[int, ...]) -> list[F32]:
        """Arrays of these shapes, in place of whatever the shelf held."""
        ends = np.cumsum([prod(shape) for shape in shapes])
        with self._lock:
            self.holder, self._untouched = None, aligned((0,))
            self._grow(int(ends[-1]))
        parts = np.split(self._floats[: ends[-1]], ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def reserve(self, *shapes: tuple[int, ...]) -> list[Callable[[], None]]:
        """Room for these shapes on a shelf not yet used, and optional tasks that make it ready.

        The system provides memory only when it is first written to, which takes as long as reading
        an MS does. The tasks do that, up to the first `take`.
        """
        with self._lock:
            if len(self._floats):
                return []
            self._grow(sum(map(prod, shapes)))
            self._untouched = self._floats
            return [self._touch] * -(-len(self._floats) // _TOUCHED_AT_ONCE)

    def _touch(self) -> None:
        with self._lock:
            self._untouched[:_TOUCHED_AT_ONCE:_PAGE] = 0
            self._untouched = self._untouched[_TOUCHED_AT_ONCE:]

    def _grow(self, size: int) -> None:
        if size > len(self._floats):
            self._floats = aligned((0,))
            self._floats = aligned((size,))


Shelves: TypeAlias = defaultdict[tuple[str, int], Shelf]
"""Shelves by what they are for, and by mini-batch."""


class Depot:
    """Sets of shelves that windows borrow in turn, since only some are read at any one time."""

    def __init__(self, sets: int = 1) -> None:
        self._free: LifoQueue[Shelves] = LifoQueue()
        for _ in range(sets):
            self._free.put(defaultdict(Shelf))

    @contextmanager
    def lend(self) -> Iterator[Shelves]:
        """A set, as soon as one is free."""
        shelves = self._free.get()
        try:
            yield shelves
        finally:
            self._free.put(shelves)
