"""What a run has written to a column so far, which tells a resumed run if another program has too.

A file in the set holds checksums of the middle channel of each row, until the column is finished.
"""

import mmap
import threading
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from stochcal.arrays import C64, Int
from stochcal.ms.records import checksums
from stochcal.ms.records.checksums import Sums
from stochcal.ms.tables.cells import Cells
from stochcal.ms.tables.opening import Table
from stochcal.ms.tables.storage import reserve
from stochcal.ms.writing.part import Shape

# A row is recorded before it is written, after that, and after the next flush. A kill leaves it
# with the first or the last of these.
_STARTED, _WRITTEN, _FLUSHED = range(3)
_ROW_BYTES = 12
_ANY = 2  # in place of a checksum, which is odd: the row holds what is to be overwritten

Groups = Iterable[tuple[Int, Shape]]


def file_of(path: Path, column: str) -> Path:
    """Where a column's progress is kept. The number is the version of the format."""
    return path / f"stochcal-unfinished-1-{column}"


def is_unchanged(path: Path, table: Table, column: str, groups: Groups) -> bool | None:
    """Whether some rows hold what the run left there; None if it left no record of that."""
    file = file_of(path, column)
    if not file.is_file() or file.stat().st_size != _ROW_BYTES * table.nrows():
        return None
    for rows, cell in groups:
        recorded = np.memmap(file, np.int32, "r", shape=(table.nrows(), 3))[rows]
        found, kept = _read(table, column, rows, cell), recorded[:, [_STARTED, _FLUSHED]]
        if ((kept != found[:, None]) & (kept != _ANY)).all(1).any():
            return False
    return True


class Progress:
    """The record of one column, which any thread may add to."""

    def __init__(self, path: Path, table: Table, column: str, groups: Groups, read: bool) -> None:
        """Start from zeros, but in `groups`: from what those hold if `read`, or from anything."""
        draft = file_of(path, column).with_suffix(".new")
        with draft.open("w+b") as stream:
            reserve(stream, size := _ROW_BYTES * table.nrows())
            stream.truncate(size)
            self._map = mmap.mmap(stream.fileno(), size)
        self._sums = np.frombuffer(self._map, np.int32).reshape(-1, 3)
        for rows, cell in groups:
            self._sums[rows] = _read(table, column, rows, cell)[:, None] if read else _ANY
            self._map.madvise(mmap.MADV_DONTNEED)
        draft.replace(file_of(path, column))
        self._lock, self._low, self._high = threading.Lock(), len(self._sums), 0

    def start(self, rows: Int, cell: Shape, channels: range, values: C64) -> Int:
        """Record values that are about to be written. Gives the rows to `finish` afterwards."""
        if cell[0] // 2 not in channels:
            return rows[:0]
        self._sums[rows, _STARTED] = _checksums(values[:, channels.index(cell[0] // 2)])
        return rows

    def finish(self, rows: Int) -> None:
        """Record that ascending rows have been written."""
        if len(rows):
            with self._lock:
                self._sums[rows, _WRITTEN] = self._sums[rows, _STARTED]
                self._low, self._high = min(self._low, rows[0]), max(self._high, rows[-1] + 1)

    def flushed(self) -> None:
        """Record that all finished rows are with the operating system, and free their memory."""
        with self._lock:
            span = self._sums[self._low : self._high]
            span[:, _FLUSHED] = span[:, _WRITTEN]
            self._low, self._high = len(self._sums), 0
            self._map.madvise(mmap.MADV_DONTNEED)


def _read(table: Table, column: str, rows: Int, cell: Shape) -> Sums:
    # Whole cells, since casacore keeps in memory every tile from which it has read a slice.
    return _checksums(Cells(table, column).get(rows, cell)[:, cell[0] // 2])


def _checksums(values: C64) -> Sums:
    """(row,) from (row, correlation); zero for a row of zeros, as in a new file."""
    return np.where(values.any(1), checksums.of_rows(values.astype(np.complex64)), np.int32(0))
