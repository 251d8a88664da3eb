"""Adding flags to FLAG so that it can be undone, whatever other programs do meanwhile.

The original flags are FLAG without those in any `marks.FLAGGED` column, so these are written before
FLAG is set, and FLAG is cleared before they change. Each step may be repeated. A row's checksums
are those of its added flags and of its original ones.

The caller holds `CASACORE`.
"""

import re
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import Bool, Int
from stochcal.ms import marks
from stochcal.ms.records import checksums
from stochcal.ms.records.checksums import Sums
from stochcal.ms.tables.cells import Cells, fitting_cells
from stochcal.ms.tables.opening import Table
from stochcal.ms.tables.scan import run_starts
from stochcal.ms.writing.new_column import CHECKSUM_SHAPE, NewColumn
from stochcal.ms.writing.part import Part, Shape

_ADDED, _ORIGINAL = 0, 1  # places among a row's checksums
_PENDING = 2  # in place of a checksum: the row's flags have not been added to FLAG yet
_WITNESSES = 2  # baselines; one alone says nothing about the others


def flag_column(output_column: str) -> NewColumn:
    """The column of the flags that are added for an output."""
    return NewColumn(marks.FLAGGED + output_column, "flag", keywords={marks.VERSION: 1})


def flag_columns(table: Table) -> list[str]:
    """The names of the `marks.FLAGGED` columns."""
    names = [
        name
        for name in table.colnames()
        if name.startswith(marks.FLAGGED)
        and table.coldatatype(name) == "boolean"
        and not re.search(r"_REPLACED(_\d+)?$", name)
    ]
    for name in names:
        checksums.require_known(table, name, marks.VERSION)
    return names


@dataclass(frozen=True)
class Added:
    """Some rows of a `marks.FLAGGED` column."""

    flags: Bool  # (row, channel, correlation)
    pending: Bool  # (row,) not in FLAG yet
    disowned: Bool  # (row,) another program has averaged the row, or flagged the whole of it
    reflagged: Bool  # (row,) another program has changed its flags in any way
    covered: Bool  # like `flags`: another program has flagged this channel of the whole slot

    @property
    def ours(self) -> Bool:
        """The flags that FLAG has on stochcal's account alone."""
        return self.flags & ~(self.pending | self.disowned)[:, None, None] & ~self.covered


class FlagState:
    """FLAG in some rows, and the flags that were added to it for each output."""

    def __init__(self, table: Table, rows: Int, cell: Shape) -> None:
        self.flags: Bool = fitting_cells(table, "FLAG", rows, cell, np.bool_)
        self._intervals = fitting_cells(table, "INTERVAL", rows, (), np.float32)
        found = {
            name: (
                fitting_cells(table, name, rows, cell, np.bool_),
                checksums.stored(table, name, rows),
            )
            for name in flag_columns(table)
        }
        self.original = self.flags.copy()
        for flags, sums in found.values():
            self.original &= ~flags | (sums[:, _ADDED] == _PENDING)[:, None, None]
        row_flags = fitting_cells(table, "FLAG_ROW", rows, (), np.bool_)
        self.added: dict[str, Added] = {}
        for name, (flags, sums) in found.items():
            differs = (sums != self.checksums(flags)) & (sums % 2 == 1)
            reflagged = differs[:, _ORIGINAL]
            disowned = differs[:, _ADDED] | row_flags | reflagged & self.flags.all((1, 2))
            covered = self._covered(table, rows, reflagged)
            pending = sums[:, _ADDED] == _PENDING
            self.added[name] = Added(flags, pending, disowned, reflagged, covered)

    def _covered(self, table: Table, rows: Int, reflagged: Bool) -> Bool:
        """Where every baseline of a slot is flagged, and some of them anew by another program."""
        covered = np.zeros(self.flags.shape, bool)
        if reflagged.any():
            keys = [Cells(table, name).get(rows) for name in ("TIME", "DATA_DESC_ID")]
            order = np.lexsort(keys)
            starts = run_starts(*(key[order] for key in keys))
            theirs = (self.original & reflagged[:, None, None])[order]
            whole = np.logical_and.reduceat(self.flags[order], starts)
            whole &= np.add.reduceat(theirs, starts, dtype=np.int32) >= _WITNESSES
            covered[order] = np.repeat(whole, np.diff(starts, append=len(rows)), 0)
        return covered

    def checksums(self, added: Bool) -> Sums:
        """(row, 4) for these added flags. With INTERVAL in them, they show averaging in time."""
        sums = np.zeros((len(added), *CHECKSUM_SHAPE), np.int32)
        sums[:, _ADDED] = checksums.of_values(checksums.of_rows(added), self._intervals)
        sums[:, _ORIGINAL] = checksums.of_rows(self.original)
        return sums


def withdraw(part: Part, column: str, rows: Int, cell: Shape) -> None:
    """Take a column's flags out of FLAG, except those that were added for other outputs too."""
    added = FlagState(part.table, rows, cell).added
    ours = added.pop(column).ours
    for other in added.values():
        ours &= ~other.flags | other.pending[:, None, None]
    change(part, "FLAG", rows, ours, False)


def mark_pending(part: Part, column: str, rows: Int) -> None:
    """Record that FLAG has none of a column's flags in some rows."""
    sums = np.full((len(rows), *CHECKSUM_SHAPE), _PENDING, np.int32)
    part.cells(column + marks.CHECKSUM).write(rows, CHECKSUM_SHAPE, sums)


def drop_foreign(part: Part, column: str, rows: Int, cell: Shape) -> None:
    """Take from a column's pending flags those that another program has set meanwhile."""
    state = FlagState(part.table, rows, cell)
    added = state.added[column]
    change(part, column, rows, state.original & added.flags & added.pending[:, None, None], False)


def record(part: Part, column: str, rows: Int, cell: Shape) -> None:
    """Store the checksums of a column's pending flags, which are about to be added to FLAG."""
    state = FlagState(part.table, rows, cell)
    added = state.added[column]
    _store(part, column, rows, state.checksums(added.flags), added.pending)


def publish(part: Part, column: str, rows: Int, cell: Shape) -> None:
    """Add a column's flags to FLAG."""
    change(part, "FLAG", rows, fitting_cells(part.table, column, rows, cell, np.bool_), True)


def adopt(part: Part, rows: Int, flags: Bool) -> None:
    """Add flags (row, channel, correlation) to FLAG for good: no undo will clear them."""
    if not flag_columns(part.table):
        change(part, "FLAG", rows, flags, True)
        return
    state = FlagState(part.table, rows, flags.shape[1:])
    change(part, "FLAG", rows, flags, True)
    state.original |= flags
    for column, added in state.added.items():
        change(part, column, rows, flags & added.flags, False)
        checked = checksums.stored(part.table, column, rows)[:, _ADDED] % 2 == 1
        _store(part, column, rows, state.checksums(added.flags & ~flags), checked & ~added.disowned)


def change(part: Part, column: str, rows: Int, where: Bool, value: bool) -> None:
    """Set or clear a column of flags `where` (row, channel, correlation) says."""
    if (own := where.any((1, 2))).any():
        cells, rows, where = part.cells(column), rows[own], where[own]
        flags = cells.get(rows, where.shape[1:])
        if (flags[where] != value).any():
            flags[where] = value
            cells.write(rows, where.shape[1:], flags)


def _store(part: Part, column: str, rows: Int, sums: Sums, chosen: Bool) -> None:
    if chosen.any():
        part.cells(column + marks.CHECKSUM).write(rows[chosen], CHECKSUM_SHAPE, sums[chosen])
