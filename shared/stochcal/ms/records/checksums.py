"""Checksums, which tell whether another program has changed what stochcal left in a set.

They are kept in the rows that they describe, and depend on neither the number nor the time of a
row, so they survive selection, sorting and concatenation. A checksum is odd. Zero, which other
programs put in the columns that they do not know, therefore means that there is none.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Int
from stochcal.errors import MeasurementSetError
from stochcal.ms import marks
from stochcal.ms.tables.cells import fitting_cells
from stochcal.ms.tables.opening import Table
from stochcal.ms.writing.new_column import CHECKSUM_SHAPE, NewColumn

Sums: TypeAlias = NDArray[np.int32]

FORMAT = {marks.CHECKSUM_VERSION: 1}

_SPREAD = np.uint32(0x9E3779B1)  # the prime nearest to 2³² over the golden ratio


def of_values(first: NDArray[Any], second: NDArray[Any]) -> Sums:
    """A checksum of each pair of 32-bit values, from two arrays of one shape."""
    mixed = _mix(_mix(first.view(np.uint32) + _SPREAD) + second.view(np.uint32))
    return (mixed | np.uint32(1)).view(np.int32)


def of_rows(values: NDArray[Any]) -> Sums:
    """(row,) a checksum of each row of flags, or of numbers of at least 32 bits."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    words = np.packbits(flat, axis=1).astype(np.uint32) if flat.dtype == bool else flat
    words = words.view(np.uint32)
    places = _mix(np.arange(1, words.shape[1] + 1, dtype=np.uint32) + np.uint32(flat.shape[1]))
    total = _mix(words + places).sum(1, dtype=np.uint32)
    return np.asarray(total | np.uint32(1)).view(np.int32)


def column_for(name: str) -> NewColumn:
    """The column that holds the checksums of the rows of another."""
    return NewColumn(name + marks.CHECKSUM, "checksum", keywords=FORMAT)


def stored(table: Table, name: str, rows: Int) -> Sums:
    """(row, 4) the checksums that were left for a column; zero where there are none."""
    require_known(table, name + marks.CHECKSUM)
    return fitting_cells(table, name + marks.CHECKSUM, rows, CHECKSUM_SHAPE, np.int32)


def require_known(table: Table, column: str, keyword: str = marks.CHECKSUM_VERSION) -> None:
    """Refuse a column if `keyword` gives a later version of its format."""
    if column in table.colnames() and table.getcolkeywords(column).get(keyword, 1) != 1:
        raise MeasurementSetError(
            f"{table.name()}: {column} was written by a later version of stochcal. Upgrade, or "
            "run `stochcal restore` with that version."
        )


def _mix(words: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Spread each bit over its word, in place and without losing any."""
    for shift in (16, 15):
        words ^= words >> np.uint32(shift)
        words *= _SPREAD
    return words
