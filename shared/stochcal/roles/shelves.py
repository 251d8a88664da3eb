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
from stochcal.pool import Backlog
from stochcal.roles.stock import Stock


class Shelf:
    """A block of memory, and a note of what it holds."""

    def __init__(self, stock: Stock) -> None:
        self._stock, self._floats = stock, aligned((0,))
        self.holder: object = None

    def take(self, *shapes: tuple[int, ...]) -> list[F32]:
        """Arrays of these shapes, in place of whatever the shelf held."""
        ends = np.cumsum([prod(shape) for shape in shapes])
        self.holder = None
        if ends[-1] > len(self._floats):
            self._floats = aligned((0,))
            self._floats = self._stock.take(int(ends[-1]))
        parts = np.split(self._floats[: ends[-1]], ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


Shelves: TypeAlias = defaultdict[tuple[str, int], Shelf]
"""Shelves by what they are for, and by mini-batch."""


class Depot:
    """Sets of shelves that windows borrow in turn, since only some are read at any one time."""

    def __init__(self, sets: int = 1, stock: Stock | None = None) -> None:
        self.stock = stock or Stock()
        self.filling: Backlog[object] | None = None
        """Tasks that write to shelves which are not on loan. Only for a depot with one user."""
        self._free: LifoQueue[Shelves] = LifoQueue()
        for _ in range(sets):
            self._free.put(self.new_shelves())

    def new_shelves(self) -> Shelves:
        """A set for the caller to keep."""
        return defaultdict(partial(Shelf, self.stock))

    def stop_filling(self) -> None:
        """Leave the shelves as far filled as they are."""
        if self.filling:
            self.filling.drop()
            self.filling = None

    @contextmanager
    def lend(self) -> Iterator[Shelves]:
        """A set, as soon as one is free."""
        self.stop_filling()
        shelves = self._free.get()
        try:
            yield shelves
        finally:
            self._free.put(shelves)
