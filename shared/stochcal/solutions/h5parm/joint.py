"""Terms that were solved together, as one table of their product.

Only the product of such terms is determined, so they must come from the same time and band, and
be bad together. `joint_values` says what the table holds.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stochcal.arrays import F64, Bool, Feeds, Int
from stochcal.solutions.grid import common_cells, containing, nearest, unbounded
from stochcal.solutions.h5parm.table import Table, TermTable
from stochcal.solutions.inputs import SolvedWindow
from stochcal.solutions.interpolation.joint_values import JointMixer
from stochcal.terms.term import Term, elements_of
from stochcal.terms.types import Values

_ON_GRID = 1e-3  # of the channels' spacing
_TURN_SHOWS_RAD = 0.5  # If a further turn moves the band's edges by less, a solve may end in any.


def solved_together(
    tables: Sequence[TermTable], feeds: Feeds, is_chain: bool
) -> list[list[TermTable]]:
    """Groups of the terms, whose products in order give the same gains as the terms do."""
    groups: list[list[TermTable]] = []
    for table in tables:
        for group in reversed(groups):
            if all(_belong_together(table, other, is_chain) for other in group):
                group.append(table)
                break
            sizes = [elements_of(_kinds(part), feeds) for part in (group, [table])]
            if min(sizes) > 1 and max(sizes) == 4:  # They do not commute.
                groups.append([table])
                break
        else:
            groups.append([table])
    return groups


class JointTable(Table):
    """The product of a group of terms, on cells in which each of them is constant."""

    def __init__(
        self,
        tables: Sequence[TermTable],
        windows: Sequence[SolvedWindow],
        feeds: Feeds,
        middle_hz: float,
    ) -> None:
        """`windows` were solved. `middle_hz` stands for the frequency of terms that have none."""
        self._tables = tables
        self.stations = tuple(dict.fromkeys(name for table in tables for name in table.stations))
        self.directions = tuple(dict.fromkeys(n for table in tables for n in table.directions))
        self.wideband = all(table.wideband for table in tables)
        self.exact = set[str]()
        time_edges = self._join_times(windows)
        by_channel = False
        several = len(tables) > 1 or tables[0].term.type.dispersive
        if several and windows and all(t.channel_cells is not None for t in tables):
            freq_edges, centres, by_channel = self._join_channels(windows)
        else:
            freq_edges, centres = self._follow_finest_bands()
            self._channels = np.full((len(self.bands), 3), np.nan)
            self._channels[:, 0] = np.where(centres > 0, centres, middle_hz)[self.bands]
        sure_turns = not windows or all(_shows_turns(table, windows) for table in tables)
        self.mixer: JointMixer = JointMixer(_kinds(tables), feeds, by_channel, sure_turns)
        self.term = Term(
            self.mixer.kind, time_edges, freq_edges, not self.directions, freq_hz=centres
        )

    def read(self, time: int, cells: Int | None = None) -> Values:
        cells = np.arange(len(self.term.freq_edges)) if cells is None else cells
        values = []
        for table, times, own in zip(self._tables, self._times, self._cells, strict=True):
            distinct, places = np.unique(own[cells], return_inverse=True)
            found = table.read(int(times[time]), distinct)
            values.append(table.select(found, self.stations, self.directions)[places])
        return self.mixer.joined(values, self._channels[cells])

    def check(self, cells: Int) -> None:
        for table, own in zip(self._tables, self._cells, strict=True):
            table.check(own[cells[cells >= 0]])

    @cached_property
    def ever_good(self) -> Bool:
        """(cell, station, direction, element) whether each term's part is good at some time."""
        good = [t.select(t.ever_good, self.stations, self.directions) for t in self._tables]
        return np.stack(
            [
                self.mixer.good([own[None, at] for own, at in zip(good, cells, strict=True)])[0]
                for cells in zip(*self._cells, strict=True)
            ]
        )

    def _join_times(self, windows: Sequence[SolvedWindow]) -> F64:
        """(time, 2) the cells. Another tool's have no edges, so those of the fastest term serve."""
        tables = self._tables
        fastest = max(tables, key=lambda table: len(table.centres_s))
        edges, self.centres_s = fastest.term.time_edges, fastest.centres_s
        self.estimated_time_edges = fastest.estimated_time_edges
        self.exact |= fastest.exact & {"time"}
        self._times = [nearest(table.centres_s, self.centres_s) for table in tables]
        if len(tables) > 1 and all("time" in table.exact for table in tables):
            cells = common_cells([table.term.time_edges for table in tables])
            times = np.array([containing(t.term.time_edges, cells.mean(1)) for t in tables])
            kept = (times >= 0).all(0)
            if windows and not unbounded(cells):
                kept &= np.any([window.present(cells) for window in windows], axis=0)
            if kept.any():
                edges, self._times = cells[kept], list(times[:, kept])
                self.centres_s, self.estimated_time_edges = edges.mean(1), edges
        return edges

    def _join_channels(self, windows: Sequence[SolvedWindow]) -> tuple[F64, F64, bool]:
        """The edges and centres of the bands, and whether each was solved from one frequency."""
        tables = self._tables
        hz = np.concatenate([window.freq_hz for window in windows])
        half = np.concatenate([window.width_hz for window in windows]) / 2
        own = np.column_stack([t.channel_cells for t in tables if t.channel_cells is not None])
        solved = (own >= 0).all(1)
        hz, half = hz[solved], half[solved]
        cells, of_channel = np.unique(own[solved], axis=0, return_inverse=True)
        bands = np.column_stack(
            [table.bands[at] for table, at in zip(tables, cells.T, strict=True)]
        )
        _, first, of_cell = np.unique(bands, axis=0, return_index=True, return_inverse=True)
        of_cell, of_channel = of_cell.ravel(), of_channel.ravel()
        of_band = of_cell[of_channel]
        parts = np.split(np.argsort(of_band), np.cumsum(np.bincount(of_band))[:-1])
        edges = np.array([((hz[at] - half[at]).min(), (hz[at] + half[at]).max()) for at in parts])
        centres = np.array([hz[at].mean() for at in parts])
        # As in a soltab, the bands ascend, and are followed by those that repeat one.
        ascending = np.argsort(centres, kind="stable")
        order = np.r_[first[ascending], np.delete(np.arange(len(cells)), first)]
        self._cells, self.bands = list(cells[order].T), np.argsort(ascending)[of_cell[order]]
        self.channel_cells = np.full(len(own), -1)
        self.channel_cells[solved] = np.argsort(order)[of_channel]
        self.exact.add("freq")
        grids = np.array([_grid(hz[at], 2 * half[at].min()) for at in parts])
        self._channels = grids[of_cell[order]]
        return edges[ascending], centres[ascending], not grids[:, 2].any()

    def _follow_finest_bands(self) -> tuple[F64, F64]:
        """The edges and centres of the bands of the term that has most."""
        finest = max(
            self._tables, key=lambda t: (len(t.bands), not t.wideband, t.term.centres_hz[0])
        )
        self.bands, self.channel_cells = finest.bands, finest.channel_cells
        self.exact |= finest.exact & {"freq"}
        centres = finest.term.centres_hz
        self._cells = [
            np.arange(len(self.bands))
            if table is finest
            else nearest(table.term.centres_hz, centres[self.bands])
            for table in self._tables
        ]
        return finest.term.freq_edges, centres


def _grid(freq_hz: F64, width_hz: float) -> tuple[float, float, float]:
    """The channels of a band, as `JointMixer.joined` takes them."""
    distinct = np.unique(freq_hz)
    middle = distinct[np.abs(distinct - distinct.mean()).argmin()]
    spacing = np.diff(distinct).min() if len(distinct) > 1 else width_hz
    steps = (distinct - middle) / spacing
    even = np.abs(steps - np.rint(steps)).max() < _ON_GRID
    return middle, spacing if even else np.nan, np.ptp(distinct) / 2


def _shows_turns(table: TermTable, windows: Sequence[SolvedWindow]) -> bool:
    """False for a dispersive term whose bands were too narrow to count its whole turns."""
    hz = np.concatenate([window.freq_hz for window in windows])
    edges = table.term.freq_edges.clip(hz.min(), hz.max())
    wide = np.pi * np.ptp(edges, axis=1) > _TURN_SHOWS_RAD * edges.mean(1)
    return bool(wide.all()) or not table.term.type.dispersive


def _kinds(tables: Sequence[TermTable]) -> list[tuple[str, int]]:
    return [(table.term.kind, table.elements) for table in tables]


def _belong_together(first: TermTable, second: TermTable, is_chain: bool) -> bool:
    """Other tools do not say. Their phases are taken to, if they are from the same data."""
    pair = first, second
    if is_chain and all(table.exact == {"time", "freq"} for table in pair):
        return True
    if not all(table.term.type.has_phase or table.term.type.rotates for table in pair):
        return False
    bands = [table.term.centres_hz for table in pair]
    same_bands = min(map(len, bands)) == 1 or _nested(*bands)
    return same_bands and _nested(first.centres_s, second.centres_s)


def _nested(first: F64, second: F64) -> bool:
    """Whether each of the coarser of two ascending axes stands for a stretch of the finer."""
    coarse, fine = sorted((first, second), key=len)
    if len(coarse) == len(fine):
        return bool(np.abs(coarse - fine).max() <= 0.5 * np.diff(fine).min(initial=np.ptp(fine)))
    owners = nearest(coarse, fine)
    counts = np.bincount(owners, minlength=len(coarse))
    if len(coarse) == 1 or not counts.all():
        return False
    # A last interval may be short, and yet have the centre of a whole one.
    apart = np.abs(np.bincount(owners, fine) / counts - coarse)
    return bool((apart[:-1] <= np.diff(fine).min()).all() and apart[-1] < np.diff(coarse).min() / 2)
