"""Bounded reads and writes of chosen rows of one column. The caller holds `CASACORE`."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Int
from stochcal.ms.tables.opening import Table

CALL_BYTES = 4 << 20
"""Most bytes in one casacore call, unless one row has more. Huge reads have come back unfilled,
and a call holds the GIL."""

DTYPES = {
    "boolean": np.bool_,
    "int": np.int32,
    "float": np.float32,
    "double": np.float64,
    "complex": np.complex64,
    "dcomplex": np.complex128,
}

_SHORT_RUN = 16  # Rows; on shorter runs a row selection beats one call for each run.
_NARROW = 32  # casacore's slicing costs about this many times more per value than whole cells.


class Cells:
    """One column, whose cells are addressed by ascending row numbers."""

    def __init__(self, table: Table, name: str) -> None:
        self._table = table
        self._name = name
        self.dtype = np.dtype(DTYPES.get(table.coldatatype(name), np.float64))

    def get(self, rows: Int, cell: tuple[int, ...] = ()) -> NDArray[Any]:
        """Read whole cells of shape `cell` into a new (row, *cell) array."""
        out = np.empty((len(rows), *cell), self.dtype)
        self.read(rows, cell, out)
        return out

    def read(
        self, rows: Int, cell: tuple[int, ...], out: NDArray[Any], channels: range | None = None
    ) -> None:
        """Fill the C-contiguous `out`, from `channels` of each cell's first axis if given."""
        whole = channels is None or channels == range(cell[0])
        for table, first, part in self._calls(rows, cell):
            target = out[part]
            count = len(target)
            if whole and out.dtype == self.dtype:
                table.getcolnp(self._name, target, first, count)
            elif channels is not None and _is_narrow(channels, cell):
                buffer = np.empty(target.shape, self.dtype)
                table.getcolslicenp(self._name, buffer, *_corners(channels, cell), first, count)
                target[...] = buffer
            else:
                buffer = np.empty((count, *cell), self.dtype)
                table.getcolnp(self._name, buffer, first, count)
                with np.errstate(over="ignore"):
                    target[...] = buffer if channels is None else buffer[:, as_slice(channels)]

    def write(
        self, rows: Int, cell: tuple[int, ...], values: NDArray[Any], channels: range | None = None
    ) -> None:
        """Store `values`, in `channels` of each cell's first axis if given."""
        for table, first, part in self._calls(rows, cell):
            source = np.ascontiguousarray(values[part], self.dtype)
            count = len(source)
            if channels is None or channels == range(cell[0]):
                table.putcol(self._name, source, first, count)
            elif _is_narrow(channels, cell):
                table.putcolslice(self._name, source, *_corners(channels, cell), first, count)
            else:
                buffer = np.empty((count, *cell), self.dtype)
                table.getcolnp(self._name, buffer, first, count)
                buffer[:, as_slice(channels)] = source
                table.putcol(self._name, buffer, first, count)

    def _calls(self, rows: Int, cell: tuple[int, ...]) -> Iterator[tuple[Table, int, slice]]:
        """Split into calls: the table to ask, the first row in it, and the part of `rows`."""
        most = rows_per_call(cell, self.dtype.itemsize)
        for start in range(0, len(rows), most):
            block = rows[start : start + most]
            stop = start + len(block)
            if block[-1] - block[0] == len(block) - 1:
                yield self._table, int(block[0]), slice(start, stop)
                continue
            breaks = start + 1 + np.flatnonzero(np.diff(block) != 1)
            if len(breaks) > max(4, len(block) // _SHORT_RUN):
                yield self._table.selectrows(block.tolist()), 0, slice(start, stop)
                continue
            for low, high in pairwise([start, *breaks.tolist(), stop]):
                yield self._table, int(rows[low]), slice(low, high)


def rows_per_call(cell: tuple[int, ...], itemsize: int = 8) -> int:
    """How many cells of this shape make one bounded call."""
    return max(1, CALL_BYTES // (prod(cell) * itemsize))


def cell_shape(table: Table, column: str, row: int) -> tuple[int, ...] | None:
    """The shape of one cell, or None if it is undefined."""
    if table.isscalarcol(column):
        return ()
    if not table.iscelldefined(column, row):
        return None
    (text,) = table.getcolshapestring(column, row, 1)
    return tuple(int(length) for length in text.strip("[]").split(",") if length.strip())


def fitting_cells(
    table: Table, column: str, rows: Int, cell: tuple[int, ...], dtype: type
) -> NDArray[Any]:
    """(row, *cell) values, with zeros wherever the column has no cell of that shape."""
    values: NDArray[Any] = np.zeros((len(rows), *cell), dtype)
    if column not in table.colnames():
        return values
    if all_fit(table, column, rows, cell):
        Cells(table, column).read(rows, cell, values)
    else:
        fits = np.array([cell_shape(table, column, row) == cell for row in rows.tolist()])
        values[fits] = Cells(table, column).get(rows[fits], cell)
    return values


def all_fit(table: Table, column: str, rows: Int, cell: tuple[int, ...]) -> bool:
    """Whether ascending rows all have cells of this shape. casacore may crash on reading others."""
    if cell_shape(table, column, int(rows[0])) != cell:
        return False
    if not cell or not table.isvarcol(column):
        return True
    first, count = int(rows[0]), len(rows)
    if rows[-1] - first >= count:
        table, first = table.selectrows(rows.tolist()), 0
    with suppress(RuntimeError):  # at an undefined cell
        return len(set(table.getcolshapestring(column, first, count))) == 1
    return False


def _is_narrow(channels: range, cell: tuple[int, ...]) -> bool:
    return channels.step == 1 and 0 < len(channels) * _NARROW <= cell[0]


def _corners(channels: range, cell: tuple[int, ...]) -> tuple[list[int], list[int], list[int]]:
    return [channels[0], 0], [channels[-1], cell[1] - 1], []


def as_slice(channels: range) -> slice:
    """The slice that picks these channels."""
    return slice(channels.start, channels.stop if channels.stop >= 0 else None, channels.step)
