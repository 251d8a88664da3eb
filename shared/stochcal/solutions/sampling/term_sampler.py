"""One term's values at the slots and channels of one window.

The data that were solved take their own solution, good or bad. Other data take good solutions
from the nearest times, and then from the nearest frequencies.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.solutions.grid import unbounded
from stochcal.solutions.h5parm.table import Table
from stochcal.solutions.interpolation.carry import Axis, Carrying, TimeSearch, sides
from stochcal.solutions.sampling.matching import Match, inside
from stochcal.solutions.sampling.window_cells import WindowCells
from stochcal.terms.types import Values

_FAR = 0.01  # Of its frequency, or its band's width if that is less: further is far.


@dataclass
class Distances:
    """How far solutions were carried."""

    seconds: float = 0.0
    hz: float = 0.0
    far_in_frequency: bool = False

    def add(self, other: "Distances") -> None:
        """Keep the larger of each."""
        self.seconds, self.hz = max(self.seconds, other.seconds), max(self.hz, other.hz)
        self.far_in_frequency |= other.far_in_frequency


class TermSampler:
    """A term's values for one window. Thread-safe."""

    def __init__(
        self,
        table: Table,
        match: Match,
        stations: Sequence[str],
        directions: Sequence[str],
        carrying: Carrying,
        overview: int = 0,
    ) -> None:
        """`directions` are the file's names. Refuses a window that several solutions fit alike.

        So many cells of an `overview` of all the file's bands are read beside the window's own.
        """
        self.table, self._match, self._carrying = table, match, carrying
        self._names, self._overview = (stations, directions), min(overview, len(table.bands))
        self.distances, self._lock = Distances(), threading.Lock()
        self._cells = WindowCells(table, match, carrying)
        self.home_cells = self._cells.home
        self.piecewise = (
            not (carrying.linear or carrying.replace_bad) and self.home_cells.min() >= 0
        )
        """Whether every channel takes the values of its own cell, where those are good."""

    def fixed_bytes(self, carried: bool) -> int:
        """About the most memory that `at` takes, whatever its channels."""
        table, cells = self.table, len(np.unique(self.home_cells))
        if carried:  # One look at every band, and then two time cells on either side.
            cells = len(table.bands) + 4 * min(cells + self._overview, len(table.bands))
        return (
            table.mixer.value_bytes
            * cells
            * (len(table.stations) or 1)
            * (len(table.directions) or 1)
        )

    def matrix_bytes(self) -> int:
        """About the most that `at` takes for each matrix that it carries."""
        return self.table.mixer.value_bytes * (3 if self._carrying.linear else 2)

    def own_cell(self, time: float) -> int | None:
        """The time cell whose values hold as they are at `time`, if any does."""
        home, solved = self._home(time)
        return home if solved and self.piecewise else None

    def within_reach(self, times: F64) -> bool:
        """Whether any of the times, and any channel, lies within the largest gap of a cell."""
        seconds, hz = self._carrying.most_seconds, self._carrying.most_hz
        if (
            self.home_cells.max() < 0
            and _least(self._cells.axis(self._cells.usable), self._cells.points_hz) > hz
        ):
            return False
        if _least(self._time_axis, times) <= seconds:
            return True
        return any(self._home(time)[1] for time in times.tolist())

    def at(self, time: float, channels: Int) -> Values:
        """(channel, station, direction, element); an axis that the term lacks has length 1."""
        (home, solved), cells = self._home(time), self.home_cells[channels]
        if solved and self.piecewise:
            if not self.table.mixer.slopes:
                return self._read(home, cells)
            every = np.unique(self.home_cells)
            return self.table.mixer.sloped(self._read(home, every))[_places(every, cells)]
        values, seconds, hz, far = self._carry(time, home if solved else -1, channels)
        if solved and not self._carrying.replace_bad and (own := cells >= 0).any():
            values[own] = np.where(np.isnan(self._read(home, cells[own])), np.nan, values[own])
        good = ~np.isnan(values)
        most_seconds, most_hz = (float(gaps.max(initial=0, where=good)) for gaps in (seconds, hz))
        with self._lock:
            self.distances.add(Distances(most_seconds, most_hz, bool((far & good).any())))
        return values

    def _carry(self, time: float, home: int, channels: Int) -> tuple[Values, F64, F64, Bool]:
        """The values, how far each came in time and in frequency, and whether the latter is far."""
        mixer, axis, (cells, earlier, later) = self.table.mixer, self._time_axis, self._searches
        point, own = np.array(time), np.array(home)
        previous = int(axis.previous(point, own))
        values, source = axis.blend(
            mixer.in_time, point, own, earlier.side(previous), later.side(previous + 1)
        )
        seconds = axis.distance(point, own, source)
        axis, points = self._cells.axis(cells), self._cells.points_hz[channels]
        homes = _places(cells, self.home_cells[channels])
        before, after = sides(mixer, mixer.sloped(values), axis.previous(points, homes))
        points, homes = points[:, None, None, None], homes[:, None, None, None]
        values, source = axis.blend(mixer.in_frequency, points, homes, before, after)
        hz, widths = axis.distance(points, homes, source), np.diff(axis.edges)[source, 0]
        far = hz > np.minimum(widths, _FAR * points)
        return values, np.take_along_axis(seconds, source, 0), hz, far

    def _read(self, time: int, cells: Int) -> Values:
        return self.table.select(self.table.read(time, cells), *self._names)

    def _home(self, time: float) -> tuple[int, bool]:
        """The time cell that `time` lies in, and whether it was solved from these very data."""
        edges, point = self._time_edges, np.array([time])
        if not edges.any():
            return 0, True
        home = max(int(np.searchsorted(edges[:, 0], time, side="right")) - 1, 0)
        if not (edges[home, 0] <= time <= edges[home, 1] or unbounded(edges)):
            return -1, False
        if "time" not in self.table.exact or unbounded(edges):
            return home, bool(self._centred_in_data[home])
        solved = self._match.solved
        return home, not solved.windows or bool(inside(self._match.solved_spans, point)[0])

    @cached_property
    def _time_edges(self) -> F64:
        table = self.table
        return table.term.time_edges if "time" in table.exact else table.estimated_time_edges

    @cached_property
    def _centred_in_data(self) -> Bool:
        """(time,) whether another tool's solution seems to be from these data.

        The centre of a short first or last interval may lie outside them, so the neighbours of
        such a solution count too, unless a gap parts them.
        """
        edges, centres = self._time_edges, self.table.centres_s
        within = inside(self._match.window.spans, centres)
        touching = edges[1:, 0] - edges[:-1, 1] <= 1e-3 * np.diff(centres)
        beside = np.r_[False, within[:-1] & touching] | np.r_[within[1:] & touching, False]
        return np.asarray(within | beside)

    @cached_property
    def _time_axis(self) -> Axis:
        edges, solved = self.table.term.time_edges, self._match.solved
        if "time" not in self.table.exact:  # How long such a solution lasted is not known.
            edges = np.column_stack([self.table.centres_s] * 2)
        elif solved.windows:  # An interval keeps its full length though the data end sooner.
            spans = solved.spans
            first = np.searchsorted(spans[:, 1], edges[:, 0], side="right").clip(max=len(spans) - 1)
            last = (np.searchsorted(spans[:, 0], edges[:, 1]) - 1).clip(min=0)
            trimmed = np.column_stack([spans[first, 0], spans[last, 1]])
            edges = np.sort(trimmed.clip(edges[:, :1], edges[:, 1:]))
        return Axis(edges, edges.mean(axis=1), self._carrying.linear, self._carrying.most_seconds)

    @cached_property
    def _searches(self) -> tuple[Int, TimeSearch, TimeSearch]:
        """The frequency cells that can be some channel's nearest good one, and searches in them."""
        table, cells = self.table, self._cells.usable
        good = table.select(table.ever_good[cells], *self._names)
        previous = self._cells.axis(cells).previous(
            self._cells.points_hz, _places(cells, self.home_cells)
        )
        low, high = max(int(previous.min()), 0), min(int(previous.max()) + 1, len(cells) - 1)
        low -= int(good[low::-1].argmax(axis=0).max())
        high += int(good[high:].argmax(axis=0).max())
        wanted = np.arange(low, high + 1)
        if self._overview:
            wanted = np.union1d(wanted, np.linspace(0, len(cells) - 1, self._overview, dtype=int))
        cells, good = cells[wanted], good[wanted]
        search = table.mixer, lambda time: self._read(time, cells), good, len(self._time_edges)
        return cells, TimeSearch(*search, -1), TimeSearch(*search, 1)


def _places(cells: Int, wanted: Int) -> Int:
    """Where each wanted cell is among the cells; −1 if it is not."""
    order = np.argsort(cells)
    places = order[np.searchsorted(cells, wanted, sorter=order).clip(max=len(cells) - 1)]
    return np.where(cells[places] == wanted, places, -1)


def _least(axis: Axis, points: F64) -> float:
    """The least distance from any of the points to any cell."""
    home = np.array(-1)
    previous = axis.previous(points, home)
    both = np.stack([previous, np.minimum(previous + 1, len(axis.centres) - 1)])
    return float(axis.distance(points, home, both).min())
