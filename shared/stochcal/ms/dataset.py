"""One field of a Measurement Set, read and written a sheet at a time from any thread."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import C64, F32, Bool, Int
from stochcal.errors import MeasurementSetError, StochcalError
from stochcal.ms import columns, output, provenance
from stochcal.ms.cells import Cells
from stochcal.ms.layout import Sheet, Window
from stochcal.ms.locks import CASACORE
from stochcal.ms.readahead import ReadAhead
from stochcal.ms.selection import Selection
from stochcal.ms.storage import Storage, writing
from stochcal.ms.tables import Table, is_locked, open_main, reading, require_writable
from stochcal.ms.usable import why_unusable

if TYPE_CHECKING:
    from stochcal.config import DataSettings

__all__ = ["MeasurementSet", "Sheet", "Window"]

_ALL = slice(None)


class MeasurementSet:
    """An open Measurement Set, which stays locked until it is closed.

    Arrays are (row, channel, correlation), C-contiguous and in stored order. `channels` index a
    sheet's stored channels. An `out` buffer is C-contiguous, of the result's type and at least its
    size; the result is a view of its start. `read_ahead_bytes` bounds a cache that only sets with
    scattered rows use; the attribute of that name tells what this one may take.
    """

    def __init__(
        self,
        path: Path,
        settings: "DataSettings",
        *,
        writable: bool = False,
        needs_data: bool = True,
        read_ahead_bytes: int = 64 << 20,
    ) -> None:
        self.path = Path(path)
        self._storage: Storage | None = None
        self._outputs: set[str] = set()
        self._changed: set[str] = set()
        self._open: Table | None = None
        try:
            if writable:
                require_writable(self.path)
                with writing(self.path, "to it"):
                    self._storage = Storage(self.path)
            self._open = open_main(
                self.path,
                writable=writable,
                locking=settings.locking,
                timeout=settings.lock_timeout,
            )
            self._selection = selection = Selection(self.path, self._table, settings.field)
            self.weight_column: str | None = None
            self._spectral_weights = False
            self._inputs: list[str] = []
            if needs_data:
                self.require_column(settings.data_column)
                columns.require_flags(selection)
                self.weight_column, self._spectral_weights = columns.choose_weights(
                    selection, settings.weight_column
                )
                self._inputs = [settings.data_column, *filter(None, [self.weight_column])]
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
        """Right ascension and declination, J2000 radians."""
        self.field_id = selection.field.id
        self.field_name = selection.field.name
        self.windows = selection.windows
        self.slot_times = selection.slots.times
        """(slot,) ascending MJD seconds."""
        self.slot_seconds = selection.slots.seconds
        self.row_count = selection.index.row_count
        """Rows in all the sheets together."""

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

    def fingerprint(self, extra_columns: Sequence[str] = (), *, flags: bool = True) -> str:
        """A cheap digest of the inputs, which writing outputs and history leaves unchanged.

        Name model columns in `extra_columns`. A run that writes FLAG leaves `flags` out.
        """
        names = [*self._inputs, *extra_columns]
        if flags and self._inputs:
            names += ["FLAG", "FLAG_ROW"] if self._row_flags else ["FLAG"]
        return provenance.fingerprint(self._selection, names, flags_change=not flags)

    def slots_of(self, window: int) -> Int:
        """Ascending indices of the slots that hold rows of a window."""
        return self._selection.slots_of(window)

    def sheets(self, window: int, slot: int) -> list[Sheet]:
        """The rows of one window in one slot; none if it has none there."""
        with reading(self.path, "the main table"):
            self._require_open()
            return self._selection.sheets(window, slot)

    def require_column(self, name: str) -> None:
        """Refuse a column that does not hold visibilities, listing those that do."""
        columns.require_visibilities(self._selection, name)

    def require_usable_data(self) -> None:
        """Refuse, with the cause, a set without one usable visibility. Stops at the first found."""
        if cause := why_unusable(self, self._inputs[0]):
            raise MeasurementSetError(f"{self.path} holds nothing to solve: {cause}.")

    def read(
        self, sheet: Sheet, column: str, channels: slice = _ALL, *, out: C64 | None = None
    ) -> C64:
        """Visibilities, as stored."""
        return self._read(sheet, column, channels, np.complex64, out)

    def read_weights(self, sheet: Sheet, channels: slice = _ALL, *, out: F32 | None = None) -> F32:
        """Weights as stored, NaN and negatives too; (row, 1, correlation) unless per channel."""
        if self.weight_column is not None and self._spectral_weights:
            return self._read(sheet, self.weight_column, channels, np.float32, out)
        correlations = self._cell(sheet)[1]
        weights = _buffer(out, (len(sheet.rows), 1, correlations), np.float32)
        if self.weight_column is None:
            weights.fill(1)
        else:
            with reading(self.path, f"column {self.weight_column}"):
                cells = Cells(self._table, self.weight_column)
                cells.read(sheet.rows, (correlations,), weights.reshape(-1, correlations))
        return weights

    def read_flags(self, sheet: Sheet, channels: slice = _ALL, *, out: Bool | None = None) -> Bool:
        """FLAG, or FLAG_ROW."""
        flags = self._read(sheet, "FLAG", channels, np.bool_, out)
        if self._row_flags:
            flags[self._selection.scan.read("FLAG_ROW", sheet.rows)] = True
        return flags

    def check_output(
        self,
        column: str,
        *,
        overwrite: bool,
        owner: str | None = None,
        protected: Sequence[str] = (),
        kind: output.Kind | None = None,
    ) -> None:
        """Raise if `create_output` would refuse. Works on a set opened for reading too."""
        inputs = [*self._inputs, *protected]
        output.check(
            self._selection, column, overwrite=overwrite, owner=owner, inputs=inputs, kind=kind
        )

    def create_output(
        self,
        column: str,
        *,
        overwrite: bool,
        owner: str | None = None,
        kind: output.Kind = "visibility",
        fill: str | None = None,
        protected: Sequence[str] = (),
    ) -> bool:
        """Make an uncompressed column of zeros, with a copy of `fill` in the unselected rows.

        The column bears `owner` until `release_output`. If it does already, it is this run's own
        unfinished one: it is kept as it is, and the result is True.
        """
        with writing(self.path, f"column {column}"):
            storage = self._require_writable()
            protected = [*protected, *filter(None, [fill])]
            self.check_output(
                column, overwrite=overwrite, owner=owner, protected=protected, kind=kind
            )
            resumed = owner is not None and output.owner_of(self._table, column) == owner
            self._ahead.exclude(column)
            if not resumed:
                output.check_fill(self._selection, fill, kind)
                self.flush()
                if column in self.columns:
                    output.retire(self._selection, storage, column)
                output.create(self._selection, storage, column, kind, owner, fill)
            self._outputs.add(column)
        if (others := self._selection.scan.row_count - self.row_count) > 0:
            content = f"a copy of {fill}" if fill else "zeros"
            self.notes.append(f"In the {others} rows that are not used, {column} holds {content}.")
        return resumed

    def write(
        self, sheet: Sheet, column: str, values: NDArray[Any], channels: slice = _ALL
    ) -> None:
        """Store values in a column that `create_output` gave."""
        if column not in self._outputs:
            raise ValueError(f"{column} is not an output of {self.path}; call create_output first")
        self._write(sheet, column, values, channels)

    def write_flags(self, sheet: Sheet, flags: Bool, channels: slice = _ALL) -> None:
        """Replace FLAG. Only for when the user asks for it."""
        self._write(sheet, "FLAG", flags, channels)

    def flush(self) -> None:
        """Hand all that was written to the operating system, so that it outlives this process."""
        with writing(self.path, "its changes"):
            if self._changed:
                self._require_writable().commit(self._table, sorted(self._changed))
                self._changed.clear()

    def release_output(self, column: str) -> None:
        """Mark a column as finished: from now on only `overwrite` replaces it."""
        with writing(self.path, f"column {column}"):
            self._require_writable()
            self.flush()
            if output.owner_of(self._table, column) is not None:
                self._table.removecolkeyword(column, output.OWNER)
                self._require_writable().commit(self._table)

    def add_history(self, message: str, parameters: Sequence[str]) -> None:
        """Add a row to HISTORY; a set that lacks the table gets a note instead."""
        with writing(self.path, "the HISTORY table"):
            self._require_writable()
            if (self.path / "HISTORY" / "table.dat").exists():
                self.flush()
                provenance.append_history(self.path, self._require_writable(), message, parameters)
            else:
                self.notes.append("There is no HISTORY table to record this run in.")

    def close(self) -> None:
        """Flush and unlock. Closing again does nothing."""
        with writing(self.path, "its changes"):
            try:
                self.flush()
            finally:
                table, self._open = self._open, None
                storage, self._storage = self._storage, None
                self._changed.clear()
                if hasattr(self, "_ahead"):
                    self._ahead.clear()
                if storage is not None:
                    storage.close(table)
                elif table is not None:
                    table.close()

    @property
    def _table(self) -> Table:
        self._require_open()
        return self._open

    def _require_open(self) -> None:
        if self._open is None:
            raise MeasurementSetError(f"{self.path} has been closed.")

    def _require_writable(self) -> Storage:
        self._require_open()
        if self._storage is None:
            raise ValueError(f"{self.path} was not opened with writable=True")
        return self._storage

    def _cell(self, sheet: Sheet) -> tuple[int, int]:
        return len(sheet.freq_hz), len(self.windows[sheet.window].products)

    def _read(
        self, sheet: Sheet, column: str, channels: slice, dtype: type, out: NDArray[Any] | None
    ) -> NDArray[Any]:
        cell = self._cell(sheet)
        chosen = range(cell[0])[channels]
        values = _buffer(out, (len(sheet.rows), len(chosen), cell[1]), dtype)
        with reading(self.path, f"column {column} in rows {sheet.rows[0]} to {sheet.rows[-1]}"):
            cells = Cells(self._table, column)
            if not self._ahead.read(sheet, column, channels, values):
                cells.read(sheet.rows, cell, values, chosen)
        return values

    def _write(self, sheet: Sheet, column: str, values: NDArray[Any], channels: slice) -> None:
        self._require_writable()
        cell = self._cell(sheet)
        chosen = range(cell[0])[channels]
        if values.shape != (shape := (len(sheet.rows), len(chosen), cell[1])):
            raise ValueError(f"{column} takes shape {shape} here, not {values.shape}")
        with writing(self.path, f"column {column}"):
            self._changed.add(column)
            self._ahead.exclude(column)
            Cells(self._table, column).write(sheet.rows, cell, values, chosen)


def _buffer(out: NDArray[Any] | None, shape: tuple[int, int, int], dtype: type) -> NDArray[Any]:
    if out is None:
        return np.empty(shape, dtype)
    size = shape[0] * shape[1] * shape[2]
    if out.dtype != dtype or not out.flags.c_contiguous or out.size < size:
        raise ValueError(f"out must be C-contiguous {np.dtype(dtype)} with room for {shape}")
    return out.reshape(-1)[:size].reshape(shape)
