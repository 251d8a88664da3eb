"""One term of an H5parm, read from its soltabs in its natural form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import cells_at, common_cells, edges_with_gaps, unbounded
from stochcal.solutions.h5parm.soltab import Soltab
from stochcal.solutions.interpolation.mixing import Mixer
from stochcal.terms.term import Term
from stochcal.terms.types import TYPES, Values, stored_as


class Table(ABC):
    """Values on cells in time and frequency. Thread-safe.

    Frequency cells are numbered as `Soltab` numbers them, and `term` lists the bands among them.
    """

    term: Term
    mixer: Mixer
    stations: tuple[str, ...]
    """Empty if the values serve every station."""
    directions: tuple[str, ...]
    """Empty if they are common to all directions."""
    exact: set[str]
    """Of "time" and "freq", the axes whose edges are known and not estimated."""
    channel_cells: Int | None
    """(channel,) the cell of each channel of the file's windows, if that is known."""
    bands: Int
    """(cell,) the band of each frequency cell."""
    wideband: bool
    """Whether one band alone holds at every frequency."""
    centres_s: F64
    """(time,) in MJD seconds."""
    estimated_time_edges: F64
    """(time, 2) for when they are not known."""

    @abstractmethod
    def read(self, time: int, cells: Int | None = None) -> Values:
        """(cell, station, direction, element) values in a time cell; by default of every band."""

    @abstractmethod
    def check(self, cells: Int) -> None:
        """Raise `SolutionsError` if any of the cells is a repeat that no longer holds."""

    @cached_property
    @abstractmethod
    def ever_good(self) -> Bool:
        """(cell, station, direction, element) false where a value is bad at all times."""

    def select(self, values: Values, stations: Sequence[str], directions: Sequence[str]) -> Values:
        """What `read` gave, for these names: NaN where one is lacking, length 1 if common."""
        return _pick(_pick(values, 1, self.stations, stations), 2, self.directions, directions)


class TermTable(Table):
    """One term. Other tools' amplitudes may have one element, and their delays and TECs two."""

    def __init__(
        self, name: str, tables: Sequence[Soltab], guard: Callable[[], AbstractContextManager[None]]
    ) -> None:
        """`tables` are one soltab, or an amplitude and a phase. All reads go through `guard`."""
        self._tables, self._guard, first = tables, guard, tables[0]
        self.soltabs = tuple(table.name for table in tables)
        self.stations = tuple(dict.fromkeys(name for table in tables for name in table.stations))
        self.directions = tuple(dict.fromkeys(name for own in tables for name in own.directions))
        self.pols = tuple(pol for table in tables for pol in table.pols)
        self.elements = max(len(first.pols), 1)
        time_edges = common_cells([table.time_edges for table in tables])
        freq_edges = common_cells([table.freq_edges for table in tables])
        if not (len(time_edges) and len(freq_edges)):
            names = " and ".join(self.soltabs)
            raise SolutionsError(f"soltabs {names} have no time or no frequency in common.")
        same = all(np.array_equal(table.freq_edges, freq_edges) for table in tables)
        same_times = all(np.array_equal(table.time_edges, time_edges) for table in tables)
        self.exact = set.intersection(*(table.exact for table in tables))
        self.channel_cells = first.channel_cells if "freq" in self.exact and same else None
        repeated = max((table.repeated for table in tables), key=len)
        self.bands = np.r_[np.arange(len(freq_edges)), repeated if same else repeated[:0]]
        centres = first.freq_hz if same else None
        kind = stored_as({table.kind for table in tables}, self.elements)
        self.term = Term(
            kind, time_edges, freq_edges, not self.directions, freq_hz=centres, name=name
        )
        self.mixer, self.wideband = Mixer(kind), TYPES[kind].dispersive or not freq_edges.any()
        self.centres_s = first.time_s if same_times else time_edges.mean(axis=1)
        self.estimated_time_edges = edges_with_gaps(self.centres_s)
        self._rows = [
            (
                cells_at(table.time_edges, time_edges),
                None if same else cells_at(table.freq_edges, freq_edges),
            )
            for table in tables
        ]

    def read(self, time: int, cells: Int | None = None) -> Values:
        cells = np.arange(len(self.term.freq_edges)) if cells is None else cells
        self.check(cells)
        parts = {}
        with self._guard():
            for table, (times, bands) in zip(self._tables, self._rows, strict=True):
                values = table.read(int(times[time]), cells if bands is None else bands[cells])
                if len(self._tables) > 1:
                    values = _pick(values, 1, table.stations, self.stations)
                    values = _pick(values, 2, table.directions, self.directions)
                parts[table.kind] = values
        return parts["amplitude"] * np.exp(1j * parts["phase"]) if len(parts) > 1 else values

    def check(self, cells: Int) -> None:
        if (cells >= len(self.term.freq_edges)).any():
            with self._guard():
                if not all(table.repeats_hold for table in self._tables):
                    raise SolutionsError(
                        f"another tool has changed {' or '.join(self.soltabs)}, in which windows "
                        "at the same frequencies share their bands, so the change cannot be told "
                        "apart for each. From the file as it was, make one for each MS with "
                        "`stochcal convert --ms`, and change those."
                    )

    @cached_property
    def ever_good(self) -> Bool:
        cells: Int = np.arange(len(self.bands))
        with self._guard():
            if not all(table.repeats_hold for table in self._tables):
                cells = self.bands
        good = np.isfinite(self.read(0, cells))
        for time in range(1, len(self.term.time_edges)):
            if good.all():
                break
            good |= np.isfinite(self.read(time, cells))
        return np.asarray(good)


def share_lone_directions(tables: Sequence[TermTable]) -> None:
    """Make common each term whose only direction is none of the widest term's, as DP3 takes it."""
    widest = max((table.directions for table in tables), key=len)
    for table in tables:
        if len(table.directions) == 1 and table.directions[0] not in widest:
            table.directions, table.term = (), replace(table.term, common=True)


def widen_lone_bands(tables: Sequence[TermTable]) -> None:
    """Let a phase that was fitted across the band with a TEC or a delay hold wherever that does."""
    fitted = [table.term.freq_edges for table in tables if table.wideband]
    for table in tables:
        edges = table.term.freq_edges
        if unbounded(edges) and any(np.array_equal(edges, other) for other in fitted):
            table.wideband = True


def indices(known: Sequence[str], wanted: Sequence[str]) -> Int:
    """Where each wanted name is among the known; −1 if it is not."""
    where = {name: index for index, name in enumerate(known)}
    return np.array([where.get(name, -1) for name in wanted], dtype=np.intp)


def _pick(values: Values, axis: int, known: Sequence[str], wanted: Sequence[str]) -> Values:
    if not known or not wanted or tuple(known) == tuple(wanted):
        return values
    places = indices(known, wanted)
    picked = values.take(places, axis)
    picked.swapaxes(0, axis)[places < 0] = False if values.dtype == bool else np.nan
    return picked
