"""Telling whether a Measurement Set's inputs changed, and recording what was done to it."""

import hashlib
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stochcal.ms import journal
from stochcal.ms.selection import Selection
from stochcal.ms.storage import Storage
from stochcal.ms.tables import manager_files, managers, open_table, parts_of, reading

_UNIX_EPOCH_MJD_SECONDS = 40587 * 86400.0


def fingerprint(selection: Selection, columns: Sequence[str], *, flags_change: bool) -> str:
    """A digest of the layout, of sampled cells of `columns`, and of their files' size and time."""
    path, table = selection.scan.path, selection.scan.table
    digest = hashlib.sha256(selection.index.layout())
    digest.update(selection.slots.times.tobytes() + selection.positions.tobytes())
    digest.update(repr((selection.stations, selection.phase_centre, list(columns))).encode())
    with reading(path, f"columns {', '.join(columns)}"):
        for key, own in selection.descriptions.items():
            digest.update(own.freq_hz.tobytes() + own.width_hz.tobytes())
            digest.update(repr(own.correlations).encode())
            for column in ("ANTENNA1", "ANTENNA2", "UVW", *columns):
                for row in selection.index.samples(key, 8):
                    digest.update(np.asarray(table.getcell(column, row)).tobytes())
        if parts := parts_of(path, table):
            files = {file for part in parts for file in part.glob("table.f*")}
        else:
            stored = managers(table)
            files = {file for name in columns for file in manager_files(path, stored[name])}
            if flags_change and "FLAG" in stored:
                files -= set(manager_files(path, stored["FLAG"]))
    for file in sorted(files):
        status = file.stat()
        digest.update(repr((file.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def append_history(path: Path, storage: Storage, message: str, parameters: Sequence[str]) -> None:
    """Add a row to the HISTORY table, wholly or not at all. The caller holds `CASACORE`."""
    cells = {
        "TIME": time.time() + _UNIX_EPOCH_MJD_SECONDS,
        "OBSERVATION_ID": 0,
        "MESSAGE": _storable(message),
        "PRIORITY": "NORMAL",
        "ORIGIN": "stochcal",
        "APPLICATION": "stochcal",
        "OBJECT_ID": 0,
        "APP_PARAMS": [_storable(text) for text in parameters] or [""],
        "CLI_COMMAND": [""],
    }
    with journal.replacing(path.resolve(), "HISTORY") as copy, storage.room():
        table = open_table(copy, writable=True, lock="permanent")
        try:
            row = table.nrows()
            table.addrows(1)
            for column in cells.keys() & table.colnames():
                value = cells[column]
                # Old LOFAR sets allow just one string in these cells.
                if isinstance(value, list) and "shape" in table.getcoldesc(column):
                    length = int(np.prod(table.getcoldesc(column)["shape"]))
                    value = ["\n".join(value)] + [""] * (length - 1)
                table.putcell(column, row, value)
        finally:
            table.close()


def _storable(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the stray bytes of a file name."""
    return text.encode(errors="backslashreplace").decode()
