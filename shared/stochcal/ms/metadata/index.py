"""Which rows belong to each slot and DATA_DESC_ID."""

from collections.abc import Iterator

import numpy as np

from stochcal.arrays import Int
from stochcal.ms.metadata.slots import Slots
from stochcal.ms.tables.scan import Census, Scan, pair_codes, run_starts

_LOCAL = 8  # Rows that lie within this many slots' worth of rows are found again on demand.


class RowIndex:
    """The row range of each group, a group being one slot of one DATA_DESC_ID.

    In time-ordered data a range holds just the group, or little else, so memory follows the number
    of slots. Only groups scattered over the table have their rows listed.
    """

    def __init__(
        self, scan: Scan, field_id: int, descriptions: list[int], slots: Slots, census: Census
    ) -> None:
        self._scan = scan
        self._field_id = field_id
        self._descriptions = sorted(descriptions)
        self._slots = slots
        self._census = census
        shape = (len(descriptions), len(slots.times))
        self._first = np.full(shape, scan.row_count, np.int64)
        self._last = np.full(shape, -1, np.int64)
        self._count = np.zeros(shape, np.int64)
        self._runs = np.zeros(shape, np.int64)
        for rows, groups, starts in self._pass():
            ends = np.append(starts[1:], len(rows))
            np.minimum.at(self._first.reshape(-1), groups, rows[starts])
            np.maximum.at(self._last.reshape(-1), groups, rows[ends - 1])
            np.add.at(self._count.reshape(-1), groups, ends - starts)
            np.add.at(self._runs.reshape(-1), groups, 1)
        self._listed = self._last - self._first >= _LOCAL * self._count.sum(axis=0)
        listed = np.where(self._listed, self._count, 0)
        self._offset = (np.cumsum(listed) - listed.reshape(-1)).reshape(shape)
        self._list = np.empty(listed.sum(), np.min_scalar_type(scan.row_count))
        if self.scattered:
            self._fill_list()

    @property
    def scattered(self) -> bool:
        """Whether the rows of some slot lie far apart."""
        return bool(self._listed.any())

    @property
    def unbroken(self) -> bool:
        """Whether every group is one row block of consecutive rows."""
        return not self._census.repeats and bool((self._last - self._first < self._count).all())

    @property
    def row_count(self) -> int:
        """The number of selected rows."""
        return int(self._count.sum())

    def layout(self) -> bytes:
        """Bytes that change when rows move between groups."""
        return np.stack([self._first, self._last, self._count]).tobytes()

    def slots_of(self, description: int) -> Int:
        """Ascending slots in which a DATA_DESC_ID has rows."""
        return np.flatnonzero(self._count[self._descriptions.index(description)])

    def first_rows(self) -> Int:
        """(slot,) a row of each slot, its lowest."""
        rows: Int = self._first.min(axis=0)
        return rows

    def most_rows(self, description: int) -> int:
        """The rows of a DATA_DESC_ID's largest group."""
        return int(self._count[self._descriptions.index(description)].max())

    def samples(self, description: int, most: int = 16) -> list[int]:
        """A few ascending rows of a DATA_DESC_ID from all over the set, its ends included."""
        place = self._descriptions.index(description)
        slots = self.slots_of(description)
        first, last = self._first[place, slots], self._last[place, slots]
        picks = np.linspace(0, len(slots) - 1, most // 2).astype(int)
        return sorted({*first[picks].tolist(), *last[picks].tolist(), int(last.max())})

    def rows(self, description: int, slot: int) -> Int:
        """The ascending rows of a group."""
        group = self._descriptions.index(description), slot
        count = self._count[group]
        if self._listed[group]:
            return self._list[self._offset[group] :][:count].astype(np.int64)
        if count == 0:
            return np.empty(0, np.int64)
        rows = np.arange(self._first[group], self._last[group] + 1)
        if len(rows) > count:
            rows = rows[self._scan.read("DATA_DESC_ID", rows) == description]
        if len(rows) > count:
            rows = rows[self._scan.read("FIELD_ID", rows) == self._field_id]
        if len(rows) > count:
            rows = rows[self._slots.of(self._scan.read("TIME", rows)) == slot]
        return rows

    def pairs(self, description: int, slot: int) -> Int:
        """(row,) the antenna pair codes of a group."""
        rows = self.rows(description, slot)
        antenna1, antenna2 = self._scan.gather(("ANTENNA1", "ANTENNA2"), rows)
        return pair_codes(antenna1, antenna2, self._census.antennas)

    def row_block_counts(self, description: int) -> Int:
        """(slot,) how often the most repeated pair of each of a DATA_DESC_ID's groups occurs."""
        runs = self._runs[self._descriptions.index(description)]
        counts: Int = np.minimum(runs, 1)
        # The census has looked for repeats within each run.
        for slot in np.flatnonzero(runs > (0 if self._census.repeats else 1)).tolist():
            counts[slot] = occurrences(self.pairs(description, slot)).max() + 1
        return counts

    def _pass(self) -> Iterator[tuple[Int, Int, Int]]:
        """For each chunk: its selected rows, the group of each run, and where the runs start."""
        for chunk in self._scan.chunks():
            chosen = np.flatnonzero(self._scan.selected(chunk, self._field_id, self._descriptions))
            if len(chosen):
                times = self._scan.column("TIME", chunk)[chosen]
                descriptions = self._scan.column("DATA_DESC_ID", chunk)[chosen]
                starts = run_starts(times, descriptions)
                places = np.searchsorted(self._descriptions, descriptions[starts])
                groups = places * len(self._slots.times) + self._slots.of(times[starts])
                yield chunk.start + chosen, groups, starts

    def _fill_list(self) -> None:
        free = self._offset.flatten()
        for rows, run_groups, starts in self._pass():
            groups = np.repeat(run_groups, np.diff(starts, append=len(rows)))
            listed = self._listed.reshape(-1)[groups]
            groups = groups[listed]
            self._list[free[groups] + occurrences(groups)] = rows[listed]
            np.add.at(free, groups, 1)


def occurrences(values: Int) -> Int:
    """For each element, how many equal ones come before it."""
    before = np.zeros(len(values), np.int64)
    if (values[1:] <= values[:-1]).any():
        order = np.argsort(values, kind="stable")
        starts = run_starts(values[order])
        lengths = np.diff(starts, append=len(values))
        before[order] = np.arange(len(values)) - np.repeat(starts, lengths)
    return before
