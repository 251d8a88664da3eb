"""Carrying good solutions along one axis, time or frequency, to points that lack their own.

Values are (cell, station, direction, element) as in `interpolate`.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.solutions.interpolation.mixing import Mixer
from stochcal.terms.types import Values


@dataclass(frozen=True)
class Carrying:
    """How solutions reach other times and frequencies."""

    linear: bool = False  # or else the nearest good one
    most_seconds: float = math.inf
    most_hz: float = math.inf
    replace_bad: bool = False  # on the data that were solved, too


@dataclass(frozen=True)
class Side:
    """For each element, the first good value in one direction along an axis."""

    values: Values
    index: Int  # where along the axis each is from; −1 if there is none


@dataclass(frozen=True)
class Axis:
    """The cells along an axis, ascending, and the rule for points between them."""

    edges: F64  # (cell, 2), from which distances are measured
    centres: F64  # (cell,)
    linear: bool
    largest_gap: float

    def previous(self, points: F64, home: Int) -> Int:
        """The cell from which to look backwards; the next is that from which to look forwards."""
        cells = np.searchsorted(self.centres, points, side="right") - 1
        return cells if self.linear else np.where(home >= 0, home, cells)

    def distance(self, points: F64, home: Int, cells: Int) -> F64:
        """From points to cells: none to the `home` that a point lies in, and infinite to −1."""
        apart = np.maximum(self.edges[cells, 0] - points, points - self.edges[cells, 1])
        return np.where(cells < 0, np.inf, np.where(cells == home, 0, np.maximum(apart, 0)))

    def blend(
        self,
        between: Callable[[Values, Values, F64, F64], Values],
        points: F64,
        home: Int,
        before: Side,
        after: Side,
    ) -> tuple[Values, Int]:
        """The values at points, and the nearest cell that each draws on.

        `points` and `home` broadcast against the values.
        """
        share, nearest = self._share(points, home, before.index, after.index)
        last = before.index.max((1, 3), keepdims=True)
        ahead = np.where(after.index < 0, len(self.centres), after.index).min((1, 3), keepdims=True)
        gauge_share, _ = self._share(
            points, home, last, np.where(ahead < len(self.centres), ahead, -1)
        )
        if not share.any() and not gauge_share.any():
            values = before.values
        elif ((share == 1) & (gauge_share == 1) | (nearest < 0)).all():
            values = after.values
        else:
            values = between(before.values, after.values, share, gauge_share)
        return np.where(nearest < 0, np.nan, values), nearest

    def _share(self, points: F64, home: Int, before: Int, after: Int) -> tuple[F64, Int]:
        back, ahead = (self.distance(points, home, cells) for cells in (before, after))
        back, ahead = (np.where(side > self.largest_gap, np.inf, side) for side in (back, ahead))
        later = ahead < back
        nearest = np.where(later, after, np.where(np.isfinite(back), before, -1))
        share = later.astype(np.float64)
        if self.linear:
            start, step = self.centres[before], self.centres[after] - self.centres[before]
            np.divide(points - start, step, out=share, where=np.isfinite(back + ahead))
        return share, nearest


class TimeSearch:
    """Finds the first good values from a time cell on, in one direction. Thread-safe.

    It holds a few cells' worth of values however long the file is, and remembers its last
    answer, so that a long run of bad values is crossed once.
    """

    def __init__(
        self, mixer: Mixer, read: Callable[[int], Values], ever_good: Bool, count: int, step: int
    ) -> None:
        """`read` gives each of `count` cells, and `step` is +1 for later ones or −1 for earlier."""
        self._mixer, self._read, self._ever_good = mixer, read, ever_good
        self._count, self._step = count, step
        self._last: tuple[int, Int] | None = None
        self._lock, self._cached = threading.Lock(), lru_cache(2)(self._search)

    def side(self, start: int) -> Side:
        """The values from the cell `start` on, which may be just beyond either end."""
        with self._lock:
            return self._cached(start)

    def _search(self, start: int) -> Side:
        index = self._indices(start)
        self._last = start, index
        values: Values = np.full(index.shape, np.nan)
        for cell in np.unique(index[index >= 0])[:: self._step]:
            values = self._mixer.filled(values, self._read(int(cell)))
        return Side(values, index)

    def _indices(self, cell: int) -> Int:
        index, missing, last = (
            np.full(self._ever_good.shape, -1),
            self._ever_good.copy(),
            self._last,
        )
        while missing.any() and 0 <= cell < self._count:
            if last is not None and (cell - last[0]) * self._step >= 0:
                known = missing & ((last[1] < 0) | ((last[1] - cell) * self._step >= 0))
                index[known], last = last[1][known], None
            else:
                known = missing & np.isfinite(self._read(cell))
                index[known], cell = cell, cell + self._step
            missing &= ~known
        return index


def sides(mixer: Mixer, values: Values, previous: Int) -> tuple[Side, Side]:
    """The first good values back from the cells `previous`, and on from those that follow them."""
    found = []
    for step, start in ((-1, previous), (1, previous + 1)):
        # One more cell, all bad, stands for what lies beyond either end.
        own = np.concatenate([values, np.full_like(values[:1], np.nan)])
        index = np.where(np.isnan(own), -1, np.arange(len(own))[:, None, None, None])
        holes = (np.isnan(values) & ~np.isnan(values).all(0)).any((1, 2, 3))
        for cell in np.flatnonzero(holes)[::-step]:
            index[cell] = np.where(index[cell] < 0, index[cell + step], index[cell])
            own[cell] = mixer.filled(own[None, cell], own[None, cell + step])[0]
        found.append(Side(own[start], index[start]))
    return found[0], found[1]
