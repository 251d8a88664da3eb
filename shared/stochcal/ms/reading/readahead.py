"""Reading several slots at once where their rows are scattered.

casacore loads a whole tile to give one row. When a slot's rows lie all over a tiled column, each
slot costs a pass over the file, and neighbouring slots come for nothing in the same pass.
"""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Int
from stochcal.ms.layout import RowBlock
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.tables.cells import Cells
from stochcal.ms.tables.opening import managers

_BYTES_PER_VALUE = 16  # A visibility, its weight and its flag, with room to spare.


class ReadAhead:
    """Keeps the latest blocks of slots, within `limit` bytes. The caller holds `CASACORE`."""

    def __init__(self, selection: Selection, limit: int) -> None:
        self._selection = selection
        self._blocks: dict[tuple[str, int, bytes], tuple[NDArray[Any], NDArray[Any]]] = {}
        self._columns: set[str] = set()
        self.expected: dict[int, Int] = {}
        """By window, the ascending slots that are about to be read, if not just the next ones."""
        self.limit = limit if selection.index.scattered else 0
        if self.limit:
            stored = managers(selection.scan.table)
            self._columns = {name for name in stored if stored[name]["TYPE"].startswith("Tiled")}

    def exclude(self, column: str) -> None:
        """Stop keeping a column, because it is about to change."""
        if column in self._columns:
            self._columns.remove(column)
            self._blocks.clear()

    def clear(self) -> None:
        """Free the blocks."""
        self._blocks.clear()

    def read(self, row_block: RowBlock, column: str, channels: slice, out: NDArray[Any]) -> bool:
        """Fill `out` and return True, unless reading ahead would gain nothing here."""
        if column not in self._columns:
            return False
        index = self._selection.index
        members = self._selection.members[row_block.window]
        owners = [own for own in members if own.freq_hz is row_block.freq_hz]
        slot_values = sum(index.most_rows(own.id) * prod(own.shape) for own in members)
        slots = self.limit // (slot_values * _BYTES_PER_VALUE)
        if slots < 2 or not owners:
            return False
        own, together = owners[0], self._companions(row_block, slots)
        key = column, own.id, together.tobytes()
        if (block := self._blocks.pop(key, None)) is None:
            rows = np.sort(np.concatenate([index.rows(own.id, s) for s in together.tolist()]))
            cells = Cells(self._selection.scan.table, column)
            self._make_room(len(rows) * prod(own.shape) * cells.dtype.itemsize)
            block = rows, cells.get(rows, own.shape)
        self._blocks[key] = block
        with np.errstate(over="ignore"):
            out[...] = block[1][np.searchsorted(block[0], row_block.rows), channels]
        return True

    def _companions(self, row_block: RowBlock, most: int) -> Int:
        """The slots, (slot,), of the block that holds a row block."""
        expected = self.expected.get(row_block.window)
        if expected is not None and row_block.slot in expected:
            first = int(np.searchsorted(expected, row_block.slot)) // most * most
            return expected[first : first + most]
        first = row_block.slot // most * most
        return np.arange(first, min(first + most, len(self._selection.slots.times)))

    def _make_room(self, size: int) -> None:
        while self._blocks and size + sum(v.nbytes for _, v in self._blocks.values()) > self.limit:
            del self._blocks[next(iter(self._blocks))]
