"""Whether an output is still what stochcal made it, row by row, and so what describes it.

A row's checksums are those of its values, of the weights that describe them, and of the original
standard weights that those came from. Its polarisation frame is stored beside them.

The caller holds `CASACORE`.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F32, Bool, Int
from stochcal.ms import marks
from stochcal.ms.reading.meaning import POLARISATION_FRAME
from stochcal.ms.records import checksums
from stochcal.ms.records.checksums import Sums
from stochcal.ms.records.saved_weights import SavedWeights, State, in_row
from stochcal.ms.tables.cells import fitting_cells
from stochcal.ms.tables.opening import Table
from stochcal.ms.writing.new_column import CHECKSUM_SHAPE
from stochcal.ms.writing.part import Shape

CHANGED, UNCHECKED, UNTURNED = "changed", "unchecked", "unturned"
"""What `count_frames` calls the rows that are not known to be in the sky's or the feeds' frame."""

_VALUES, _WEIGHTS, _ORIGINAL, _FRAME = range(4)  # places among a row's checksums
_FRAMES = (UNTURNED, "sky", "feed")  # by their stored numbers
_NO_WEIGHTS = 2  # in place of a checksum: no output's weights describe the row


def ancestry(table: Table, column: str) -> list[str]:
    """A column and those that it was made from, the latest first."""
    found = table.getcolkeywords(column) if column in table.colnames() else {}
    return [column, *filter(None, reversed(str(found.get(marks.MADE_FROM, "")).split(",")))]


def own_weights(table: Table, column: str) -> str | None:
    """The weights of a corrected column, or of the latest such column that it was made from."""
    for name in ancestry(table, column):
        own = f"{name}_WEIGHT"
        if own in table.colnames() and marks.PLACEHOLDER not in table.colkeywordnames(own):
            return own
    return None


def checksums_of(
    table: Table, column: str, rows: Int, cell: Shape, *, corrected: bool, source: str | None
) -> Sums:
    """(row, 4) for an output just made from `source`. A `corrected` one has new weights."""
    sums = np.zeros((len(rows), *CHECKSUM_SHAPE), np.int32)
    sums[:, _VALUES] = checksums.of_rows(fitting_cells(table, column, rows, cell, np.complex64))
    sums[:, _FRAME] = _FRAMES.index(table.getcolkeywords(column).get(POLARISATION_FRAME, UNTURNED))
    sums[:, _WEIGHTS] = _NO_WEIGHTS
    if own := f"{column}_WEIGHT" if corrected else source and own_weights(table, source):
        sums[:, _WEIGHTS] = checksums.of_rows(fitting_cells(table, own, rows, cell, np.float32))
        if corrected or source is None:
            original = SavedWeights(table, "WEIGHT_SPECTRUM").state(rows, cell).original
            sums[:, _ORIGINAL] = checksums.of_rows(original)
        else:
            sums[:, _ORIGINAL] = checksums.stored(table, source, rows)[:, _ORIGINAL]
            sums[_is_stale(table, source, own, rows, cell), _WEIGHTS] = _NO_WEIGHTS
    return sums


def count_frames(table: Table, column: str, groups: Iterable[tuple[Int, Shape]]) -> Counter[str]:
    """How many of these rows are in each frame. One that holds only zeros is in none."""
    counts: Counter[str] = Counter()
    for rows, cell in groups:
        sums = checksums.stored(table, column, rows)
        values = fitting_cells(table, column, rows, cell, np.complex64)
        frames = np.take(_FRAMES, sums[:, _FRAME], mode="clip")
        frames = np.where(sums[:, _VALUES] == checksums.of_rows(values), frames, CHANGED)
        frames = np.where(sums[:, _VALUES] == 0, UNCHECKED, frames)
        counts.update(frames[values.any((1, 2))].tolist())
    return counts


def was_turned(table: Table, column: str, groups: Iterable[tuple[Int, Shape]]) -> bool:
    """Whether stochcal wrote any of these rows in the sky's or the feeds' frame."""
    return any(checksums.stored(table, column, rows)[:, _FRAME].any() for rows, _ in groups)


@dataclass(frozen=True)
class Weights:
    """The weights for some rows of a data column, (row, channel or 1, correlation)."""

    values: F32
    foreign: Bool  # (row,) another program has changed standard weights in it
    stale: Bool  # (row,) it, or its own weights, are no longer what stochcal wrote
    irregular: bool  # whether any value is neither the first saved nor an output's own


class WeightFinder:
    """Gives a data column the weights that describe it, in place of a standard column's."""

    def __init__(self, table: Table, data_column: str, standard: str, own: str | None) -> None:
        """`own` is the data column's `own_weights`, if they are to be used where they hold."""
        self.table, self._data_column, self._own = table, data_column, own
        self._standard = SavedWeights(table, standard)
        self._spectrum = SavedWeights(table, "WEIGHT_SPECTRUM")

    def find(self, rows: Int, cell: Shape) -> Weights:
        """For ascending rows whose visibilities have the shape `cell`."""
        state = self._standard.state(rows, cell)
        shape = (len(rows), -1, cell[1])
        values, replaced = state.original.reshape(shape), state.foreign.reshape(shape)
        foreign, stale = in_row(replaced).ravel(), np.zeros(len(rows), bool)
        adopted = state.adopted.reshape(shape)
        if self._own is not None:
            stale = _is_stale(self.table, self._data_column, self._own, rows, cell)
            own = fitting_cells(self.table, self._own, rows, cell, np.float32)
            if stale.any():  # It does not matter where there never was any weight.
                stale &= (values != own).any((1, 2))
            reweighted = self._is_reweighted(state, rows, cell)
            # Without a record of which weights changed, it may have been all those in the row.
            unknown = reweighted & ~in_row(adopted | replaced)
            replaced = replaced | reweighted & adopted | unknown | stale[:, None, None]
            foreign |= unknown.ravel()
            values = np.where(replaced, values, own)
        return Weights(values, foreign, stale, bool(replaced.any() or adopted.any()))

    def _is_reweighted(self, state: State, rows: Int, cell: Shape) -> Bool:
        """(row, 1, 1) whether the original weights have changed since the output was written."""
        if self._standard.name != self._spectrum.name:
            state = self._spectrum.state(rows, cell)
        then = checksums.stored(self.table, self._data_column, rows)[:, _ORIGINAL, None, None]
        now = checksums.of_rows(state.original)[:, None, None]
        return np.where(then == 0, in_row(state.adopted), then != now)


def _is_stale(table: Table, column: str, own: str, rows: Int, cell: Shape) -> Bool:
    """(row,) where the weights `own` no longer describe a column."""
    sums = checksums.stored(table, column, rows)
    values = fitting_cells(table, column, rows, cell, np.complex64)
    weights = fitting_cells(table, own, rows, cell, np.float32)
    stale = sums[:, _VALUES] != checksums.of_rows(values)
    stale |= sums[:, _WEIGHTS] != checksums.of_rows(weights)
    if (unchecked := sums[:, _VALUES] == 0).any():
        # All that can be told is that whole, usable rows of data were never left without weight.
        usable = np.isfinite(values) & (values != 0)
        usable &= ~fitting_cells(table, "FLAG", rows, cell, np.bool_)
        usable[fitting_cells(table, "FLAG_ROW", rows, (), np.bool_)] = False
        stale[unchecked] = (usable.all(2).any(1) & ~weights.any((1, 2)))[unchecked]
    return np.asarray(stale)
