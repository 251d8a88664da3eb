"""One field of a Measurement Set, read a row block at a time from any thread."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import C64, F32, Bool, Int
from stochcal.errors import MeasurementSetError, StochcalError
from stochcal.ms.layout import RowBlock
from stochcal.ms.locks import CASACORE
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.reading import columns, weights
from stochcal.ms.reading.meaning import Meaning
from stochcal.ms.reading.readahead import ReadAhead
from stochcal.ms.tables import open_files
from stochcal.ms.tables.cells import Cells
from stochcal.ms.tables.opening import Table, is_locked, reading
from stochcal.ms.tables.tiles import Tiles, find_tiles
from stochcal.ms.writing.multi import open_set

if TYPE_CHECKING:
    from stochcal.config import DataSettings

_ALL = slice(None)


class Reader(Meaning):
    """An open Measurement Set, which stays locked until it is closed.

    Arrays are (row, channel, correlation), C-contiguous and in stored order. `channels` index a
    row block's stored channels. An `out` buffer is C-contiguous, of the result's type and at
    least its size; the result is a view of its start. `read_ahead_bytes` bounds a cache that only
    sets with scattered rows use; the attribute of that name tells what this one may take.
    """

    def __init__(
        self,
        path: Path,
        settings: "DataSettings",
        *,
        writable: bool,
        needs_data: bool,
        read_ahead_bytes: int,
    ) -> None:
        self.path = Path(path)
        self._open: Table | None = None
        self._tiles: dict[str, Tiles | None] = {}  # None for a column that only casacore may read
        try:
            open_files.admit(id(self), self.path)
            self._open = open_set(
                self.path,
                writable=writable,
                locking=settings.locking,
                timeout=settings.lock_timeout,
            )
            with reading(self.path, "the main table"):
                self._table.flush()  # what another handle in this process has yet to write
            self._selection = selection = Selection(self.path, self._table, settings.field)
            self.weight_column: str | None = None
            self._spectral_weights = False
            self._inputs: list[str] = []
            self._default_weights = False
            if needs_data:
                self.require_column(settings.data_column)
                named = settings.data_column, settings.weight_column
                self._default_weights = named == ("DATA", None)
                columns.require_flags(selection)
                self.weight_column, self._spectral_weights = weights.choose(
                    selection, settings.weight_column
                )
                self._inputs = [settings.data_column, *filter(None, [self.weight_column])]
                with CASACORE, suppress(RuntimeError):  # The next set counts their files as open.
                    for column in (*self._inputs, "FLAG"):
                        self._table.getcell(column, int(selection.index.first_rows()[0]))
            self._row_flags = "FLAG_ROW" in self.columns
            with reading(self.path, "the main table"):
                self._ahead = ReadAhead(selection, read_ahead_bytes)
                if settings.locking and not is_locked(self._table):
                    selection.notes.append("Not locked: locks are off in this whole process.")
        except BaseException:
            self.close()
            raise
        self.notes = selection.notes
        """Things the user should be told. Creating an output may add to them."""
        self.read_ahead_bytes = self._ahead.limit
        self.stations = selection.stations
        self.antenna_ids = selection.antenna_ids
        """(station,) ANTENNA row of each."""
        self.positions = selection.positions
        """(station, 3) ITRF metres."""
        self.phase_centre = selection.phase_centre
        """Right ascension and declination, J2000 radians; see `require_fixed_centre`."""
        self.field_id = selection.field.id
        self.field_name = selection.field.name
        self.windows = selection.windows
        self.slot_times = selection.slots.times
        """(slot,) ascending MJD seconds."""
        self.slot_seconds = selection.slots.seconds
        self.slot_scans = selection.slot_scans
        """(slot,) scan numbers, or None if the set marks no scans."""
        self.warnings = selection.warnings
        """What may make any result wrong or incomplete, each with its remedy."""
        self.row_count = selection.index.row_count
        """Rows in all the row blocks together."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        # A failure to close must not hide the error that led here.
        with suppress(*(() if error is None else (StochcalError,))):
            self.close()

    def __del__(self) -> None:
        if getattr(self, "_open", None) is not None:
            with suppress(StochcalError):
                self.close()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the main table has now."""
        with CASACORE:
            return tuple(self._table.colnames())

    def slots_of(self, window: int) -> Int:
        """Ascending indices of the slots that hold rows of a window."""
        return self._selection.slots_of(window)

    def row_blocks(self, window: int, slot: int) -> list[RowBlock]:
        """The rows of one window in one slot; none if it has none there."""
        with reading(self.path, "the main table"):
            self._require_open()
            return self._selection.row_blocks(window, slot)

    def limit_read_ahead(self, most_bytes: int) -> int:
        """Empty the cache, and hold it to `most_bytes` from now on. Returns what it may take."""
        with CASACORE:
            self._ahead.clear()
            self._ahead.limit = min(most_bytes, self.read_ahead_bytes)
            return self._ahead.limit

    @contextmanager
    def expecting(self, window: int, slots: Int) -> Iterator[None]:
        """Say that just these ascending slots, (slot,), are read within the block."""
        self._ahead.expected[window] = slots
        try:
            yield
        finally:
            self._ahead.expected.pop(window, None)

    def require_column(self, name: str) -> None:
        """Refuse a column that does not hold visibilities, listing those that do."""
        columns.require_visibilities(self._selection, name)

    def read(
        self, row_block: RowBlock, column: str, channels: slice = _ALL, *, out: C64 | None = None
    ) -> C64:
        """Visibilities, as stored."""
        return self._read(row_block, column, channels, np.complex64, out)

    def read_weights(
        self, row_block: RowBlock, channels: slice = _ALL, *, out: F32 | None = None
    ) -> F32:
        """Weights, NaN and negatives too; (row, 1, correlation) unless per channel.

        They are 1/σ² if `weight_column` is SIGMA or SIGMA_SPECTRUM.
        """
        column, correlations = self.weight_column, self._cell(row_block)[1]
        if column is not None and self._spectral_weights:
            values = self._read(row_block, column, channels, np.float32, out)
        else:
            values = buffer_in(out, (len(row_block.rows), 1, correlations), np.float32)
            values.fill(1)
            if column is not None:
                with reading(self.path, f"column {column}"):
                    cells = Cells(self._table, column)
                    cells.read(row_block.rows, (correlations,), values.reshape(-1, correlations))
        return weights.from_sigma(values) if column in weights.SIGMAS.values() else values

    def read_flags(
        self, row_block: RowBlock, channels: slice = _ALL, *, out: Bool | None = None
    ) -> Bool:
        """FLAG, or FLAG_ROW."""
        flags = self._read(row_block, "FLAG", channels, np.bool_, out)
        if self._row_flags:
            flags[self._selection.scan.read("FLAG_ROW", row_block.rows)] = True
        return flags

    def close(self) -> None:
        """Unlock. Closing again does nothing."""
        with CASACORE:
            table, self._open = self._open, None
            open_files.release(id(self))
            if hasattr(self, "_ahead"):
                self._ahead.clear()
            self._close(table)

    def _close(self, table: Table | None) -> None:
        if table is not None:
            table.close()

    @property
    def _table(self) -> Table:
        self._require_open()
        return self._open

    def _require_open(self) -> None:
        if self._open is None:
            raise MeasurementSetError(f"{self.path} has been closed.")

    def _cell(self, row_block: RowBlock) -> tuple[int, int]:
        return len(row_block.freq_hz), len(self.windows[row_block.window].products)

    def _read(
        self,
        row_block: RowBlock,
        column: str,
        channels: slice,
        dtype: type,
        out: NDArray[Any] | None,
    ) -> NDArray[Any]:
        cell = self._cell(row_block)
        chosen = range(cell[0])[channels]
        values = buffer_in(out, (len(row_block.rows), len(chosen), cell[1]), dtype)
        what = f"column {column} in rows {row_block.rows[0]} to {row_block.rows[-1]}"
        try:
            if (tiles := self._tiles_of(column, what)) and tiles.cell == cell:
                tiles.read(row_block.rows, chosen, values)
                return values
        except OSError as error:
            raise MeasurementSetError(
                f"{self.path}: cannot read {what}; the set is incomplete or damaged: {error}"
            ) from None
        with reading(self.path, what):
            cells = Cells(self._table, column)
            if not self._ahead.read(row_block, column, channels, values):
                cells.read(row_block.rows, cell, values, chosen)
        return values

    def _tiles_of(self, column: str, what: str) -> Tiles | None:
        self._require_open()
        if column not in self._tiles:
            with reading(self.path, what):
                if column not in self._tiles:
                    self._tiles[column] = self._find_tiles(column)
        return self._tiles[column]

    def _find_tiles(self, column: str) -> Tiles | None:
        """None also where row blocks come in many runs of rows, which casacore gathers faster."""
        unbroken = self._selection.index.unbroken
        return find_tiles(self.path, self._table, column) if unbroken else None


def buffer_in(out: NDArray[Any] | None, shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """An array at the start of `out`, or a new one."""
    if out is None:
        return np.empty(shape, dtype)
    size = shape[0] * shape[1] * shape[2]
    if out.dtype != dtype or not out.flags.c_contiguous or out.size < size:
        raise ValueError(f"out must be C-contiguous {np.dtype(dtype)} with room for {shape}")
    return out.reshape(-1)[:size].reshape(shape)
